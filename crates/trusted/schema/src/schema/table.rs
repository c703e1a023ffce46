//! The tables of a dataset of persons, and how each row comes to belong to a person.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Error, Kind, Schema};

/// One table of a vault of persons.
#[derive(Clone, Debug, PartialEq)]
pub struct Table {
    name: String,
    schema: Schema,
    /// `None` if it is public.
    link: Option<Link>,
    max_rows: usize,
    keep: Keep,
}

/// How a row of a private table says whose it is.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Link {
    /// This column holds the person's id.
    Person(String),
    /// It belongs to the person of its parent, a row of another table.
    Via(Via),
}

/// Finds a row's parent: the row of `table` whose `key` equals the row's own `column`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Via {
    /// The column of the child.
    pub column: String,
    /// The parent's table.
    pub table: String,
    /// The column of the parent, in which no value repeats.
    pub key: String,
}

/// Which rows a person keeps who has too many. Each rule looks at that person's rows alone.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Keep {
    /// A uniformly random subset.
    #[default]
    Random,
    /// Those with the least values of this column.
    First(String),
    /// Those with its greatest values.
    Last(String),
}

impl Table {
    /// A table that anyone may see, such as a list of wards.
    pub fn public(name: impl Into<String>, schema: Schema) -> Self {
        Self { name: name.into(), schema, link: None, max_rows: 0, keep: Keep::Random }
    }

    /// A table in which each person has `max_rows` slots.
    pub fn private(name: impl Into<String>, schema: Schema, link: Link, max_rows: usize) -> Self {
        Self { link: Some(link), max_rows, ..Self::public(name, schema) }
    }

    /// With another rule for the rows past `max_rows`.
    pub fn keeping(self, keep: Keep) -> Self {
        Self { keep, ..self }
    }

    /// Its name in SQL.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The columns of its rows.
    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// How its rows belong to persons, or `None` if it is public.
    pub fn link(&self) -> Option<&Link> {
        self.link.as_ref()
    }

    /// The slots that each person has in it, or 0 if it is public.
    pub fn max_rows(&self) -> usize {
        self.max_rows
    }

    /// Its rule for the rows past `max_rows`.
    pub fn keep(&self) -> &Keep {
        &self.keep
    }

    /// The place of the column that has exactly this name.
    #[doc(hidden)]
    pub fn place(&self, column: &str) -> Option<usize> {
        self.schema.columns().iter().position(|known| known.name() == column)
    }

    pub(crate) fn error(&self, problem: impl Into<String>) -> Error {
        Error::Table { name: self.name.clone(), problem: problem.into() }
    }

    /// The kind of a column that `setting` names.
    fn kind_of(&self, column: &str, setting: &str) -> Result<&Kind, Error> {
        let place = self.place(column).ok_or_else(|| {
            let names = self.schema.columns().iter().take(40).map(|c| format!("{:?}", c.name()));
            let names = names.collect::<Vec<_>>().join(", ");
            self.error(format!("it has no column {column:?} for {setting}; name one of {names}"))
        })?;
        Ok(self.schema.columns()[place].kind())
    }

    /// What the values of a column of ids are.
    fn id_type(&self, column: &str, setting: &str) -> Result<&'static str, Error> {
        match self.kind_of(column, setting)? {
            Kind::Integer { .. } => Ok("integers"),
            Kind::Text { .. } | Kind::Category { .. } => Ok("text"),
            Kind::Date { .. } => Ok("dates"),
            kind @ (Kind::Float { .. } | Kind::Boolean | Kind::Tensor { .. }) => {
                Err(self.error(format!(
                    "the column {column:?} of {setting} is of type {kind}, which cannot be an id; \
                     give it the type integer or text in a schema"
                )))
            }
        }
    }
}

impl Link {
    /// The table's own column that it reads.
    pub fn column(&self) -> &str {
        let (Self::Person(column) | Self::Via(Via { column, .. })) = self;
        column
    }
}

impl Via {
    /// From a child's `column` to the `key` of its parent's `table`.
    pub fn new(
        column: impl Into<String>,
        table: impl Into<String>,
        key: impl Into<String>,
    ) -> Self {
        Self { column: column.into(), table: table.into(), key: key.into() }
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Person(column) => write!(f, "by {column}"),
            Self::Via(Via { column, table, key }) => write!(f, "via {column} = {table}.{key}"),
        }
    }
}

/// Checks that every private row leads to a person, and gives each table's parent.
pub(crate) fn check_links(tables: &[Table]) -> Result<Vec<Option<usize>>, Error> {
    let parents = tables.iter().map(|table| parent_of(table, tables));
    let parents = parents.collect::<Result<Vec<_>, _>>()?;
    let mut first_person = None;
    for (at, table) in tables.iter().enumerate() {
        let chain = std::iter::successors(Some(at), |&child| parents[child]);
        if chain.clone().nth(tables.len()).is_some() {
            return Err(table.error(
                "its `via` leads round in a loop, and never to a person; \
                 give one table of the loop `person` in place of `via`",
            ));
        }
        if let Keep::First(column) | Keep::Last(column) = &table.keep
            && let Kind::Tensor { .. } = table.kind_of(column, "`keep`")?
        {
            return Err(table.error(format!("{column:?} has no order; keep by another column")));
        }
        let (column, setting, other) = match (&table.link, parents[at]) {
            (Some(Link::Person(column)), _) => {
                (column, "`person`", *first_person.get_or_insert((table, column)))
            }
            (Some(Link::Via(via)), Some(parent)) => {
                (&via.column, "`via`", (&tables[parent], &via.key))
            }
            _ => continue,
        };
        let own_type = table.id_type(column, setting)?;
        let other_type = other.0.id_type(other.1, "the key of a `via`")?;
        if own_type != other_type {
            return Err(table.error(format!(
                "the ids in {column:?} are {own_type}, and those in {:?} of table {:?} are \
                 {other_type}, so none would match; give both columns one type in a schema",
                other.1, other.0.name
            )));
        }
    }
    Ok(parents)
}

fn parent_of(table: &Table, tables: &[Table]) -> Result<Option<usize>, Error> {
    let Some(Link::Via(via)) = &table.link else { return Ok(None) };
    let private = || tables.iter().filter(|other| other.link.is_some());
    match tables.iter().position(|other| other.name == via.table) {
        Some(parent) if tables[parent].link.is_some() => Ok(Some(parent)),
        found => {
            let what = if found.is_some() { "is public" } else { "is no table" };
            let names: Vec<_> = private().map(|other| format!("{:?}", other.name)).collect();
            Err(table.error(format!(
                "its `via` names {:?}, which {what}; name a private table: {}",
                via.table,
                names.join(", ")
            )))
        }
    }
}
