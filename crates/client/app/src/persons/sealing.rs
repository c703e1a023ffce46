//! Groups rows by person, and writes their records.

use std::path::Path;

use veildraw::schema::Schema;
use veildraw::{Key, Location, Vault, VaultWriter, format_bytes, hosted};
use veildraw_ingest::persons::{Deletions, Grouped, Grouper};
use veildraw_store::DirectoryStore;

use super::inputs::Rows;
use super::report::Report;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::text::grouped;
use crate::values::Bytes;

pub(super) const USUAL_MEMORY: u64 = 256 << 20;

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

/// Reads all private rows, and sorts them by person. The host is not written to.
pub(crate) fn group(
    changes: &Changes<'_>,
    deletions: Deletions,
    key: &Key,
    context: &Context,
) -> Result<Persons> {
    let Changes { schema, old, rows, memory } = changes;
    let memory = memory.as_ref().map_or(USUAL_MEMORY, |bytes| bytes.0).max(1 << 16);
    // Each version has another order, or the times of two updates could show which block has grown.
    let version = old.map_or(String::new(), |(old, _)| format!(" {}", old.id()));
    let secret = *hosted::identity_seed(key, &format!("order of persons{version}"))?;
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
            let deleted = grouper.deleted(table);
            warnings.extend(rows.each(context, |row| Ok(grouper.push(table, row)?))?);
            if let count @ 1.. = grouper.deleted(table) - deleted {
                warnings.push(format!(
                    "{}: left out {} of these rows, whose persons are being deleted; to replace a person's rows, delete in one update and add in the next",
                    rows.origin().display(),
                    grouped(count)
                ));
            }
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
                    let mut is_empty = true;
                    persons.warnings.extend(rows.each(context, |row| {
                        is_empty = false;
                        Ok(push(row)?)
                    })?);
                    if !is_empty && old.is_some() {
                        let name = schema.tables()[table].name();
                        persons.warnings.push(format!(
                            "the public table {name:?} now has only the rows of {}",
                            rows.origin().display()
                        ));
                    } else if old.is_some() {
                        return Err(Error::input(format!(
                            "{}: it has no rows, and would replace all of a public table; to keep that table, leave it out of the update",
                            rows.origin().display()
                        )));
                    }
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
