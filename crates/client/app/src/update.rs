//! Puts a new version of a vault in its place: with more rows, or without some persons.

use std::path::PathBuf;

use serde::Deserialize;
use serde_json::Value;
use veildraw::schema::{Link, Schema, Table};
use veildraw::{Ledger, Vault, VaultWriter};
use veildraw_client::Grant;
use veildraw_ingest::SchemaFile;
use veildraw_ingest::persons::{DatasetFile, Deletions, TableEntry};

use crate::context::Context;
use crate::error::{Error, Result, refuse_if};
use crate::persons::{self, Changes, PythonTable, Report, Rows, Tables};
use crate::reading::Source;
use crate::seal::NewVault;
use crate::text::grouped;
use crate::values::{Bytes, optional_path, path};
use crate::watch::Watch;

/// A vault, and what is to change in it.
#[derive(Deserialize)]
#[expect(missing_docs)]
pub struct UpdateRequest {
    #[serde(deserialize_with = "path")]
    pub vault: PathBuf,
    /// A schema here says only how the files are written. Its columns must be the vault's.
    pub source: Source,
    pub table: Option<String>,
    #[serde(deserialize_with = "optional_path")]
    pub dataset: Option<PathBuf>,
    /// In place of a dataset's file.
    #[serde(skip)]
    pub tables: Vec<PythonTable>,
    #[serde(deserialize_with = "optional_path")]
    pub delete: Option<PathBuf>,
    /// In place of that file.
    pub delete_ids: Vec<String>,
    pub slots: Option<u64>,
    pub memory: Option<Bytes>,
    #[serde(deserialize_with = "optional_path")]
    pub trace: Option<PathBuf>,
}

/// The new version.
pub struct Updated {
    /// The vault, and its budget.
    pub new: NewVault,
    /// The records of the version before.
    pub records_before: u64,
    /// The persons who were deleted.
    pub deleted: usize,
}

/// What has been written of the new version.
struct Written {
    writer: VaultWriter,
    warnings: Vec<String>,
    report: Option<Report>,
    deleted: usize,
}

/// Rewrites the whole vault, so that the host cannot tell what changed.
pub fn update(request: &UpdateRequest, context: &Context) -> Result<Updated> {
    let watch = Watch::new("", request.trace.as_deref(), context)?;
    let old = Vault::open(watch.location(&request.vault), &context.key()?)?;
    let has_ledger = Ledger::path_beside(context.key_path()?).exists();
    let ledger = if has_ledger { context.ledger_for(&old)? } else { Ledger::memory()? };
    let open = open_grants(&old, &ledger)?;
    let rows = request.rows(old.schema(), context)?;
    refuse_if(
        rows.iter().all(Option::is_none) && !request.deletes() && request.slots.is_none(),
        "there is nothing to change; give files of new rows, --dataset, --delete or --slots",
    )?;
    let Written { writer, mut warnings, report, deleted } = match old.schema().tables() {
        [] => append_rows(&old, rows, request, &ledger, context)?,
        _ => regroup(&old, rows, request, &ledger, context)?,
    };
    let vault = writer.finish()?;
    warnings.extend(open);
    warnings.iter().for_each(|warning| context.listener().warn(warning));
    let done = |error: Error| Error {
        message: format!("{error}. The update itself is complete, so do not repeat it."),
        ..error
    };
    watch.finish().map_err(done)?;
    let balance = ledger.balance(&vault).map_err(|error| done(error.into()))?;
    let new = NewVault { vault, balance, inferred: false, persons: report, warnings };
    Ok(Updated { new, records_before: old.records(), deleted })
}

/// A gate has its own copy of a vault, which no update reaches.
fn open_grants(old: &Vault, ledger: &Ledger) -> Result<Vec<String>> {
    let grants = Grant::all(ledger)?.into_iter().filter(|grant| {
        grant.spent.is_none() && grant.terms.fingerprint.to_string() == old.fingerprint()
    });
    let warning = |grant: Grant| {
        let id = grant.terms.id;
        format!(
            "the grant {id} still answers from the old version, with any deleted persons; run `veildraw grant close {id}`"
        )
    };
    Ok(grants.map(warning).collect())
}

fn append_rows(
    old: &Vault,
    rows: Vec<Option<Rows>>,
    request: &UpdateRequest,
    ledger: &Ledger,
    context: &Context,
) -> Result<Written> {
    refuse_if(
        request.deletes() || request.slots.is_some(),
        "this vault protects rows, which have no ids and no slots; for --delete and --slots, seal it with --person",
    )?;
    context.listener().begins_writing();
    let mut writer = old.rewrite(&context.key()?, ledger)?;
    old.unseal(|row| context.check_stop().and_then(|()| writer.push(row)))?;
    let mut warnings = Vec::new();
    for rows in rows.iter().flatten() {
        warnings.extend(rows.each(context, |row| Ok(writer.push(row)?))?);
    }
    context.check_stop()?;
    Ok(Written { writer, warnings, report: None, deleted: 0 })
}

fn regroup(
    old: &Vault,
    rows: Vec<Option<Rows>>,
    request: &UpdateRequest,
    ledger: &Ledger,
    context: &Context,
) -> Result<Written> {
    let key = context.key()?;
    let schema = old.schema();
    let deletions = match &request.delete {
        Some(path) => Deletions::read(path, schema)?,
        None => Deletions::parse(request.delete_ids.iter().map(String::as_str), schema)
            .map_err(|(at, problem)| Error::input(format!("id {at} of --delete: {problem}")))?,
    };
    let changes =
        Changes { schema, old: Some((old, &request.vault)), rows, memory: request.memory.clone() };
    let mut persons = persons::group(&changes, deletions, &key, context)?;
    let slots = match request.slots {
        Some(slots) => slots,
        // Growing to fit would publish the count of persons that its owner chose to hide.
        None if old.is_padded() => old.records(),
        None => old.records().max(persons.report.persons),
    };
    persons.check_room(slots, schema, &request.vault)?;

    context.listener().begins_writing();
    let mut writer = old.rewrite(&key, ledger)?;
    persons::write(&changes, &mut persons, slots, &mut writer, context)?;
    if old.is_padded() || request.slots.is_some() {
        writer.pad_to(slots)?;
    }
    let mut warnings = persons.warnings;
    if let unmet @ [first, ..] = &persons.deletions.unmet()[..] {
        warnings.push(format!(
            "{} of the ids to delete match nobody, such as {first}; check how they are written",
            grouped(unmet.len())
        ));
    }
    Ok(Written { writer, warnings, report: Some(persons.report), deleted: persons.deletions.met() })
}

impl UpdateRequest {
    fn deletes(&self) -> bool {
        self.delete.is_some() || !self.delete_ids.is_empty()
    }

    /// Any new rows of each table, or of a vault of rows. They are read under the vault's schema.
    fn rows(&self, schema: &Schema, context: &Context) -> Result<Vec<Option<Rows>>> {
        let mut rows: Vec<_> = (0..schema.tables().len().max(1)).map(|_| None).collect();
        let Some(mut tables) = self.tables(schema)? else { return Ok(rows) };
        let mut common = self.source.input.options()?;
        common.ignore_extra_columns = self.source.ignore_extra_columns;
        for at in 0..tables.file.tables.len() {
            let file = &mut tables.file;
            let place = match schema.tables() {
                [] => 0,
                _ => schema
                    .find_table(Some(&file.tables[at].name))
                    .map_err(|error| file.error(at, error))?,
            };
            let columns = schema.tables().get(place).map_or(schema, Table::schema);
            if let Some(problem) = disagreement(file, at, schema.tables().get(place), columns)? {
                let mend = "make them agree, or to change the vault, seal it anew with --budget-of";
                return Err(file.error(at, format!("{problem}; {mend}")).into());
            } else if rows[place].is_some() {
                return Err(file
                    .error(at, "this vault has one table; list all new files under one `input`")
                    .into());
            }
            let entry = &mut file.tables[at];
            let spelling = entry.given.take().unwrap_or_else(|| columns.clone().into());
            entry.given = Some(SchemaFile { schema: columns.clone(), ..spelling });
            if entry.columns.is_some() {
                entry.columns =
                    Some(columns.columns().iter().map(|column| column.name().into()).collect());
            }
            common.ids = schema
                .tables()
                .get(place)
                .and_then(Table::link)
                .map(|link| link.column().into())
                .into_iter()
                .collect();
            let opened = tables.open(at, &common, context)?;
            refuse_if(
                opened.schema() != columns,
                "the new rows have other columns than the vault; make them agree",
            )?;
            rows[place] = Some(opened);
        }
        Ok(rows)
    }

    fn tables(&self, schema: &Schema) -> Result<Option<Tables>> {
        let paths = &self.source.input.paths;
        if let Some(path) = &self.dataset {
            refuse_if(
                !paths.is_empty() || self.table.is_some(),
                "a dataset's file names the tables and their inputs; give --dataset without those",
            )?;
            refuse_if(
                schema.tables().is_empty(),
                "this vault protects rows, and has no tables; give its new files without --dataset",
            )?;
            return Ok(Some(Tables::of_file(DatasetFile::read(path)?)));
        } else if !self.tables.is_empty() {
            return Tables::of_python(&self.tables).map(Some);
        } else if paths.is_empty() {
            return Ok(None);
        }
        let name = match (schema.tables(), self.table.as_deref()) {
            ([], None) => "",
            (tables, name) => {
                let place = schema.find_table(name);
                tables[place.map_err(|error| Error::input(format!("{error} with --table")))?].name()
            }
        };
        let given = self.source.schema.clone();
        Tables::of_entry(TableEntry {
            name: name.into(),
            input: paths.clone(),
            given,
            ..TableEntry::default()
        })
        .map(Some)
    }
}

/// An update need only name a table and its input. Whatever else it says must be what the vault has.
fn disagreement(
    file: &DatasetFile,
    at: usize,
    table: Option<&Table>,
    columns: &Schema,
) -> Result<Option<String>> {
    let entry = &file.tables[at];
    let is_given = |name: &str| {
        entry
            .columns
            .as_ref()
            .is_none_or(|listed| listed.iter().any(|one| one.eq_ignore_ascii_case(name)))
    };
    if let Some(given) = &entry.given {
        let mut listed = given.schema.columns().iter().filter(|column| is_given(column.name()));
        if let Some(column) = listed.find(|column| !columns.columns().contains(column)) {
            return Ok(Some(format!(
                "the vault has no column {:?} of type {}",
                column.name(),
                column.describe()
            )));
        }
    }
    if let Some(name) = entry.columns.iter().flatten().find(|name| columns.find(name).is_none()) {
        return Ok(Some(format!("the vault has no column {name:?}")));
    }
    let Some(table) = table else { return Ok(None) };
    let folded = |link: &Link| link.to_string().to_lowercase();
    let is_linked_otherwise =
        file.link(at)?.is_some_and(|link| table.link().map(folded) != Some(folded(&link)));
    Ok(if is_linked_otherwise || (entry.public && table.link().is_some()) {
        Some(format!(
            "in the vault it is {}",
            table.link().map_or("public".into(), |link| format!("private, {link}"))
        ))
    } else if entry.max_rows.is_some_and(|rows| rows != table.max_rows()) {
        Some(format!("in the vault its max_rows is {}", table.max_rows()))
    } else {
        entry
            .keep
            .as_ref()
            .filter(|&keep| keep != table.keep())
            .map(|_| "in the vault it has another `keep`".into())
    })
}

impl Updated {
    /// What `--json` prints.
    pub fn to_json(&self) -> Value {
        let mut json = self.new.to_json();
        json["deleted"] = self.deleted.into();
        json
    }
}
