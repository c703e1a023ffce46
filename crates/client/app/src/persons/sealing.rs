//! Groups rows by person, and writes their records.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use veildraw::schema::{Keep, Schema};
use veildraw::{Key, Location, Unit, Vault, VaultWriter, format_bytes, hosted};
use veildraw_ingest::persons::{DatasetFile, Deletions, Grouped, Grouper, TableEntry};
use veildraw_store::DirectoryStore;

use super::inputs::{PythonTable, Rows, Tables};
use super::report::Report;
use crate::context::Context;
use crate::error::{Error, Result, refuse_if};
use crate::seal::{NewVault, SealRequest};
use crate::text::grouped;
use crate::values::{Bytes, optional_path};
use crate::watch::Watch;

/// The name of a table that is sealed by itself. A file's name could say something private, and
/// would keep two owners' schemas from being equal.
const LONE_TABLE: &str = "data";
pub(super) const USUAL_MEMORY: u64 = 256 << 20;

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

/// What a vault of persons is made from.
pub(crate) struct Changes<'a> {
    pub(crate) schema: &'a Schema,
    /// An earlier version, and where it is.
    pub(crate) old: Option<(&'a Vault, &'a Path)>,
    /// For each table, any new rows. Those of a public table take the place of its old ones.
    pub(crate) rows: Vec<Option<Rows>>,
    pub(crate) memory: Option<Bytes>,
}

/// Persons whose records are ready to be written.
pub(crate) struct Persons {
    grouped: Grouped,
    pub(crate) report: Report,
    pub(crate) deletions: Deletions,
    pub(crate) warnings: Vec<String>,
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

/// Reads all private rows, and sorts them by person. The host is not written to.
pub(crate) fn group(
    changes: &Changes<'_>,
    deletions: Deletions,
    key: &Key,
    context: &Context,
) -> Result<Persons> {
    let Changes { schema, old, rows, memory } = changes;
    let memory = memory.as_ref().map_or(USUAL_MEMORY, |bytes| bytes.0).max(1 << 16);
    let secret = *hosted::identity_seed(key, "order of persons")?;
    let mut grouper = Grouper::new(schema, secret, memory as usize, deletions)?;
    let mut warnings = Vec::new();
    let keep_going = || Ok::<_, Error>(context.check_stop()?);
    for table in grouper.tables() {
        if let Some((old, path)) = old {
            grouper.begin(table, path.into());
            old.unseal_table(table, |row| {
                keep_going().and_then(|()| Ok(grouper.push(table, row)?))
            })?;
        }
        if let Some(rows) = &rows[table] {
            grouper.begin(table, rows.origin());
            warnings.extend(rows.each(context, |row| Ok(grouper.push(table, row)?))?);
        }
        grouper.end(table, keep_going)?;
    }
    let (grouped, deletions) = grouper.finish()?;
    let report = Report::new(schema, grouped.each_person(schema, |_| keep_going())?);
    warnings.extend(report.warnings());
    Ok(Persons { grouped, report, deletions, warnings })
}

/// Writes a record for every slot, and then the public tables.
pub(crate) fn write(
    changes: &Changes<'_>,
    persons: &mut Persons,
    slots: u64,
    writer: &mut VaultWriter,
    context: &Context,
) -> Result<()> {
    let Changes { schema, old, rows, .. } = changes;
    let progress = context.listener().progress("Sealing");
    let empty = vec![0; schema.width()];
    let mut written = 0u64;
    let mut fill_to = |end: u64, last: &[u8]| -> Result<()> {
        while written < end {
            context.check_stop()?;
            written += 1;
            writer.push(if written == end { last } else { &empty })?;
            if written.is_multiple_of(256) {
                progress.set(written, slots);
            }
        }
        Ok(())
    };
    // Empty slots are quicker to write. At the end, they would show the host where the persons stop.
    let mut done = 0;
    persons.grouped.each_person(schema, |record| {
        done += 1;
        fill_to((done * u128::from(slots) / u128::from(persons.report.persons)) as u64, record)
    })?;
    fill_to(slots, &empty)?;
    drop(progress);

    for table in (0..rows.len()).filter(|&at| schema.tables()[at].link().is_none()) {
        writer.write_public(table, |push| -> Result<()> {
            match (&rows[table], old) {
                (Some(rows), _) => {
                    persons.warnings.extend(rows.each(context, |row| Ok(push(row)?))?)
                }
                (None, Some((old, _))) => old.unseal_table(table, push)?,
                (None, None) => {}
            }
            Ok(())
        })?;
    }
    Ok(context.check_stop()?)
}

impl Persons {
    /// Checks that they fit in so many slots, and those on the disk at `to`.
    pub(crate) fn check_room(&self, slots: u64, schema: &Schema, to: &Path) -> Result<()> {
        let count = self.report.persons;
        if count > slots || slots == 0 {
            let step = 10u64.pow(count.max(1).ilog10());
            return Err(Error::input(format!(
                "{}: there are {} persons, and only {} slots; give --slots a larger round number, such as {}",
                to.display(),
                grouped(count),
                grouped(slots),
                (count / step + 2) * step
            )));
        }
        let needed = slots.saturating_mul(schema.width() as u64);
        let directory = Location::from(to).path().and_then(|path| std::path::absolute(path).ok());
        let free = directory.and_then(|path| path.ancestors().find_map(DirectoryStore::free_bytes));
        match free.filter(|&free| free < needed) {
            Some(free) => Err(Error::system(format!(
                "{}: {} slots take {}, and {} is free; make room, or lower --slots or `max_rows`",
                to.display(),
                grouped(slots),
                format_bytes(needed),
                format_bytes(free)
            ))),
            None => Ok(()),
        }
    }
}
