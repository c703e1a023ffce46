//! A dataset's file: its tables, their inputs, and how their rows belong to persons.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;
use veildraw_schema::{Column, Keep, Kind, Link, Schema, SchemaFile, Table, Via};

use crate::{Dataset, Error, Options, read_schema_file, read_text};

/// The tables of a dataset, before their files are opened.
#[derive(Clone, Debug)]
pub struct DatasetFile {
    /// What errors call it.
    pub path: PathBuf,
    /// In the file's order.
    pub tables: Vec<TableEntry>,
}

/// One `[[table]]`. `docs/guides/persons.md` describes the keys.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(missing_docs)]
pub struct TableEntry {
    pub name: String,
    #[serde(deserialize_with = "one_or_many")]
    pub input: Vec<PathBuf>,
    pub person: Option<String>,
    pub via: Option<Via>,
    #[serde(default)]
    pub public: bool,
    pub max_rows: Option<usize>,
    pub keep: Option<Keep>,
    pub columns: Option<Vec<String>>,
    #[serde(default)]
    pub missing: Vec<String>,
    #[serde(default, deserialize_with = "one_or_many")]
    pub only: Vec<String>,
    #[serde(rename = "schema")]
    pub schema_path: Option<PathBuf>,
    /// A schema that is written in place.
    pub column: Option<toml::Value>,
    pub reading: Option<toml::Value>,
    /// What either kind of schema says.
    #[serde(skip)]
    pub given: Option<SchemaFile>,
    #[serde(skip)]
    pub line: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Form {
    #[serde(default)]
    version: Option<u32>,
    #[serde(default, alias = "tables")]
    table: Vec<Spanned<TableEntry>>,
}

impl DatasetFile {
    /// Reads the file, and the schemas that it names. Paths in it are relative to it.
    pub fn read(path: &Path) -> Result<Self, Error> {
        let text = read_text(path)?;
        let line_at =
            |offset| 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count() as u64;
        let form: Form = toml::from_str(&text).map_err(|error| {
            Error::line(path, line_at(error.span().map_or(0, |span| span.start)), error.message())
        })?;
        if form.version.is_some_and(|version| version != 1) {
            return Err(Error::file(
                path,
                "this Veildraw reads version 1 of a dataset's file; upgrade Veildraw",
            ));
        } else if form.table.is_empty() {
            return Err(Error::file(
                path,
                "it has no [[table]]; draft one with `veildraw schema --person`",
            ));
        }
        let folder = path.parent().unwrap_or(Path::new(""));
        let tables = form.table.into_iter().map(|entry| {
            let line = Some(line_at(entry.span().start));
            let mut entry = TableEntry { line, ..entry.into_inner() };
            let paths = entry.input.iter_mut().chain(&mut entry.schema_path);
            paths
                .filter(|path| **path != Path::new("-"))
                .for_each(|path| *path = folder.join(&path));
            entry
        });
        Self::new(path.into(), tables.collect())
    }

    /// Reads the schemas that the tables name or hold.
    pub fn new(path: PathBuf, tables: Vec<TableEntry>) -> Result<Self, Error> {
        let mut file = Self { path, tables };
        for at in 0..file.tables.len() {
            let TableEntry { name, schema_path, column, reading, given, .. } = &file.tables[at];
            if file.tables[..at]
                .iter()
                .any(|other| other.name.to_lowercase() == name.to_lowercase())
            {
                return Err(file.error(at, "an earlier table has this name; rename one, or list both files under one `input`"));
            }
            file.tables[at].given = match (schema_path, column, reading) {
                (None, None, None) => given.clone(),
                (Some(path), None, None) => Some(read_schema_file(path)?),
                (None, Some(columns), reading) => {
                    let keys = [("columns", Some(columns)), ("reading", reading.as_ref())];
                    let keys = keys
                        .into_iter()
                        .filter_map(|(key, value)| Some((key.into(), value?.clone())));
                    let parsed = keys.collect::<toml::Table>().try_into();
                    Some(parsed.map_err(|error: toml::de::Error| file.error(at, error.message()))?)
                }
                _ => {
                    return Err(file.error(
                        at,
                        "give either `schema`, or [[table.column]] with any [table.reading]",
                    ));
                }
            };
        }
        Ok(file)
    }

    /// Finds what is wrong with the links before any input is read, which can take minutes.
    pub fn check_links(&self) -> Result<(), Error> {
        let stand_in = |at: usize| {
            let names = self.needed_columns(at).into_iter();
            let columns = names.map(|name| Column::new(name, Kind::Integer { bounds: None }));
            let filler = [Column::new("any other column", Kind::Boolean)];
            Schema::new(columns.chain(filler).collect()).map_err(|error| self.error(at, error))
        };
        let schemas = (0..self.tables.len()).map(stand_in).collect::<Result<Vec<_>, _>>()?;
        self.build(&schemas, |max_rows| max_rows.min(1)).map(drop)
    }

    /// Opens a table's files, under its schema or else an inferred one.
    pub fn open(
        &self,
        at: usize,
        common: &Options,
        progress: &dyn Fn(u64, u64),
    ) -> Result<Dataset, Error> {
        let entry = &self.tables[at];
        let mut options = common.clone();
        options.missing.extend(entry.missing.iter().cloned());
        options.only.extend(entry.only.iter().cloned());
        options.ids.extend(self.link(at)?.map(|link| link.column().into()));
        options.ignore_extra_columns |= entry.columns.is_some();
        // A month may bring a table no rows, but its types cannot be inferred from none.
        options.may_be_empty = entry.given.is_some();
        if let Some(given) = &entry.given {
            options.set_schema(SchemaFile {
                schema: self.chosen(at, &given.schema)?,
                ..given.clone()
            });
        }
        let dataset = Dataset::open(&entry.input, options, progress)?;
        let chosen = self.chosen(at, dataset.schema())?;
        Ok(dataset.narrowed(chosen))
    }

    /// The schema of persons, from that of each table's rows.
    pub fn schema(&self, rows: &[Schema]) -> Result<Schema, Error> {
        self.build(rows, |max_rows| max_rows)
    }

    /// How the table at `at` says that its rows belong to persons, if it says so.
    pub fn link(&self, at: usize) -> Result<Option<Link>, Error> {
        let TableEntry { person, via, public, .. } = &self.tables[at];
        match (person, via, public) {
            (Some(column), None, false) => Ok(Some(Link::Person(column.clone()))),
            (None, Some(via), false) => Ok(Some(Link::Via(via.clone()))),
            (None, None, _) => Ok(None),
            _ => Err(self.error(at, "give only one of `person`, `via` and `public`")),
        }
    }

    /// A problem with the table at `at`.
    pub fn error(&self, at: usize, problem: impl ToString) -> Error {
        let TableEntry { name, line, .. } = &self.tables[at];
        let problem = problem.to_string();
        // A table that the options alone describe has no name that its owner would know.
        let is_named = line.is_some() || self.tables.len() > 1;
        let problem = if is_named { format!("table {name:?}: {problem}") } else { problem };
        Error::at(&self.path, line.map(|line| ("line", line)), None, problem)
    }

    fn build(&self, rows: &[Schema], slots: impl Fn(usize) -> usize) -> Result<Schema, Error> {
        // Columns are found in any letter case, and stored as their schema spells them.
        let spelt = |table: usize, name: &String| {
            rows[table]
                .find(name)
                .map_or(name.clone(), |at| rows[table].columns()[at].name().into())
        };
        let mut tables = Vec::new();
        for (at, entry) in self.tables.iter().enumerate() {
            let link = match (self.link(at)?, entry.public) {
                (Some(Link::Via(via)), _) => {
                    let parent = self.tables.iter().position(|other| other.name == via.table);
                    let key = parent.map_or(via.key.clone(), |parent| spelt(parent, &via.key));
                    Link::Via(Via::new(spelt(at, &via.column), via.table, key))
                }
                (Some(link), _) => Link::Person(spelt(at, &link.column().into())),
                (None, true) if entry.max_rows.is_none() && entry.keep.is_none() => {
                    tables.push(Table::public(&entry.name, rows[at].clone()));
                    continue;
                }
                (None, true) => {
                    return Err(self
                        .error(at, "a public table is kept whole; remove `max_rows` and `keep`"));
                }
                (None, false) => {
                    return Err(self.error(at, "say whose its rows are with `person` or `via`, or give `public = true` if anyone may see them"));
                }
            };
            let max_rows = entry.max_rows.ok_or_else(|| {
                self.error(at, "give `max_rows`, the most rows that one person may have here; `veildraw schema --person` suggests one")
            })?;
            let keep = match &entry.keep {
                Some(Keep::First(column)) => Keep::First(spelt(at, column)),
                Some(Keep::Last(column)) => Keep::Last(spelt(at, column)),
                _ => Keep::Random,
            };
            tables.push(
                Table::private(&entry.name, rows[at].clone(), link, slots(max_rows)).keeping(keep),
            );
        }
        Schema::of_persons(tables).map_err(|error| match error {
            veildraw_schema::Error::Table { name, problem } => self.error(
                self.tables.iter().position(|table| table.name == name).unwrap_or(0),
                problem,
            ),
            other => Error::file(&self.path, other.to_string()),
        })
    }

    /// The columns of `schema` that the table keeps: those that it lists, and those that an update
    /// will need to find each row's person again.
    fn chosen(&self, at: usize, schema: &Schema) -> Result<Schema, Error> {
        let Some(listed) = &self.tables[at].columns else { return Ok(schema.clone()) };
        let mut places = Vec::new();
        for name in listed.iter().chain(self.needed_columns(at)) {
            places.push(schema.find(name).ok_or_else(|| {
                let names: Vec<_> =
                    schema.columns().iter().take(40).map(|c| format!("{:?}", c.name())).collect();
                self.error(
                    at,
                    format!("it has no column {name:?}; name some of {}", names.join(", ")),
                )
            })?);
        }
        let kept = (0..schema.columns().len()).filter(|place| places.contains(place));
        Schema::new(kept.map(|place| schema.columns()[place].clone()).collect())
            .map_err(|error| self.error(at, error))
    }

    fn needed_columns(&self, at: usize) -> Vec<&String> {
        let entry = &self.tables[at];
        let vias = self.tables.iter().filter_map(|child| child.via.as_ref());
        let keys = vias.filter(|via| via.table == entry.name).map(|via| &via.key);
        let order = entry.keep.iter().filter_map(|keep| match keep {
            Keep::First(column) | Keep::Last(column) => Some(column),
            _ => None,
        });
        let own = entry.person.iter().chain(entry.via.as_ref().map(|via| &via.column));
        let mut names: Vec<_> = own.chain(keys).chain(order).collect();
        names.sort();
        names.dedup();
        names
    }
}

fn one_or_many<'de, D, T>(source: D) -> Result<Vec<T>, D::Error>
where
    D: serde::Deserializer<'de>,
    T: From<String>,
{
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "give a name in quotes, or a list of them")]
    enum Texts {
        One(String),
        Many(Vec<String>),
    }
    Ok(match Texts::deserialize(source)? {
        Texts::One(text) => vec![text.into()],
        Texts::Many(texts) => texts.into_iter().map(T::from).collect(),
    })
}
