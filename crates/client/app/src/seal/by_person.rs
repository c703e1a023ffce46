//! Seals one table or a dataset by person.

use std::path::PathBuf;

use serde::Deserialize;
use veildraw::schema::Keep;
use veildraw::{Unit, Vault};
use veildraw_ingest::persons::{DatasetFile, Deletions, TableEntry};

use super::{NewVault, SealRequest};
use crate::context::Context;
use crate::error::{Error, Result, refuse_if};
use crate::persons::{Changes, PythonTable, Rows, Tables, group, write};
use crate::values::{Bytes, optional_path};
use crate::watch::Watch;

/// The name of a table that is sealed by itself. A file's name could say something private, and
/// would keep two owners' schemas from being equal.
const LONE_TABLE: &str = "data";

/// How rows belong to persons. With none of it, each row is a record.
#[derive(Default, Deserialize)]
#[expect(missing_docs)]
pub struct PersonOptions {
    pub person: Option<String>,
    pub max_rows: Option<u64>,
    pub keep_first: Option<String>,
    pub keep_last: Option<String>,
    #[serde(deserialize_with = "optional_path")]
    pub dataset: Option<PathBuf>,
    /// In place of a dataset's file.
    #[serde(skip)]
    pub tables: Vec<PythonTable>,
    pub slots: Option<u64>,
    pub memory: Option<Bytes>,
}

impl PersonOptions {
    /// `None` if the request is for rows.
    pub(crate) fn tables(request: &SealRequest) -> Result<Option<Tables>> {
        let SealRequest { source, persons, .. } = request;
        let Self { person, max_rows, keep_first, keep_last, dataset, tables, slots, .. } = persons;
        let describes_one = max_rows.is_some() || keep_first.is_some() || keep_last.is_some();
        if let Some(path) = dataset {
            refuse_if(
                person.is_some()
                    || describes_one
                    || source.schema.is_some()
                    || !source.input.paths.is_empty(),
                "a dataset's file names the inputs, their schemas and their persons; give --dataset without those",
            )?;
            return Ok(Some(Tables::of_file(DatasetFile::read(path)?)));
        } else if !tables.is_empty() {
            return Tables::of_python(tables).map(Some);
        } else if person.is_none() {
            refuse_if(
                describes_one || slots.is_some(),
                "say which column names the person with --person",
            )?;
            return Ok(None);
        }
        refuse_if(
            max_rows.is_none(),
            "give --max-rows, the most rows that one person may have; `veildraw schema --person` suggests one",
        )?;
        refuse_if(
            keep_first.is_some() && keep_last.is_some(),
            "give --keep-first or --keep-last, and not both",
        )?;
        let entry = TableEntry {
            name: LONE_TABLE.into(),
            input: source.input.paths.clone(),
            person: person.clone(),
            max_rows: max_rows.map(|rows| rows as usize),
            keep: keep_first.clone().map(Keep::First).or(keep_last.clone().map(Keep::Last)),
            given: source.schema.clone(),
            ..TableEntry::default()
        };
        Tables::of_entry(entry).map(Some)
    }
}

/// Seals a dataset's tables into a new vault.
pub(crate) fn seal(tables: &Tables, request: &SealRequest, context: &Context) -> Result<NewVault> {
    let SealRequest { source, persons: options, target, trace } = request;
    tables.file.check_links()?;
    let checked = target.check(Unit::Person, context)?;
    let mut common = source.input.options()?;
    common.ignore_extra_columns = source.ignore_extra_columns;
    let rows = (0..tables.file.tables.len()).map(|at| tables.open(at, &common, context));
    let rows = rows.collect::<Result<Vec<_>>>()?;
    let inferred = rows.iter().any(Rows::is_inferred);
    let schemas: Vec<_> = rows.iter().map(|rows| rows.schema().clone()).collect();
    let schema = &tables.file.schema(&schemas)?;

    let place = checked.open(context)?;
    let rows = rows.into_iter().map(Some).collect();
    let changes = Changes { schema, old: None, rows, memory: options.memory.clone() };
    let mut persons = group(&changes, Deletions::default(), place.key(), context)?;
    let count = persons.report.persons;
    if count == 0 && options.slots.is_none() {
        let reasons = persons.report.warnings().join("; ");
        return Err(Error::input(format!(
            "no row has a person ({reasons}); check the column that names them"
        )));
    }
    let slots = options.slots.unwrap_or(count);
    persons.check_room(slots, schema, &target.to)?;

    let watch = Watch::new("", trace.as_deref(), context)?;
    context.listener().begins_writing();
    let mut writer = Vault::create(watch.location(&target.to), place.key(), schema.clone())?;
    write(&changes, &mut persons, slots, &mut writer, context)?;
    options.slots.iter().try_for_each(|&slots| writer.pad_to(slots))?;
    let sealed = place.finish(writer, persons.warnings, context)?;
    watch.finish()?;
    Ok(NewVault { inferred, persons: Some(persons.report), ..sealed })
}
