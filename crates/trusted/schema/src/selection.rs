//! The parts of a person's record that a job names, and rows made from them.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::Schema;
use crate::field::read_short;

/// Some stripes of a person's record. End to end, they are a narrower record.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selection(BTreeSet<usize>);

impl Selection {
    /// Every stripe.
    pub fn all(schema: &Schema) -> Self {
        Self((0..schema.persons.stripes.len()).collect())
    }

    /// With these columns of a private table too.
    pub fn with(
        mut self,
        schema: &Schema,
        table: usize,
        columns: impl IntoIterator<Item = usize>,
    ) -> Self {
        let first = schema.persons.firsts[table];
        self.0.insert(first);
        self.0.extend(columns.into_iter().map(|column| first + 1 + column));
        self
    }

    /// The number of each stripe, in order.
    pub fn stripes(&self) -> impl Iterator<Item = usize> + Clone {
        self.0.iter().copied()
    }

    /// The bytes of a narrowed record.
    pub fn width(&self, schema: &Schema) -> usize {
        self.stripes().map(|stripe| schema.persons.stripes[stripe].len()).sum()
    }

    /// Narrows whole records.
    pub fn narrow(&self, schema: &Schema, records: &[u8]) -> Vec<u8> {
        let mut narrowed = Vec::with_capacity(records.len() / schema.width() * self.width(schema));
        for record in records.chunks_exact(schema.width()) {
            for stripe in self.stripes() {
                narrowed.extend_from_slice(&record[schema.persons.stripes[stripe].clone()]);
            }
        }
        narrowed
    }

    /// Reads a private table from narrowed records, as rows of `into`. That has some or all of the
    /// table's columns, and those that are not selected stay missing.
    pub fn reader(&self, schema: &Schema, table: usize, into: &Schema) -> RowReader {
        let layout = &schema.persons;
        let place = |stripe: usize| {
            let start: usize = self.0.range(..stripe).map(|&at| layout.stripes[at].len()).sum();
            self.0.contains(&stripe).then(|| start..start + layout.stripes[stripe].len())
        };
        let first = layout.firsts[table];
        let definition = &layout.tables[table];
        let columns = into.columns().iter().enumerate().filter_map(|(column, wanted)| {
            let at = definition.schema().columns().iter().position(|known| known == wanted)?;
            let field = into.fields[column].clone();
            Some(Source { stripe: place(first + 1 + at)?, column, field })
        });
        RowReader {
            record_width: self.width(schema),
            row_width: into.width(),
            max_rows: definition.max_rows(),
            slots: place(first).unwrap_or_default(),
            slot_bytes: layout.slot_bytes(table),
            columns: columns.collect(),
        }
    }
}

/// Takes one table's rows out of persons' records. Its work is the same for any record.
#[derive(Clone, Debug)]
pub struct RowReader {
    record_width: usize,
    row_width: usize,
    max_rows: usize,
    slots: Range<usize>,
    slot_bytes: usize,
    columns: Vec<Source>,
}

/// Where a column is in a record, and where it goes in a row.
#[derive(Clone, Debug)]
struct Source {
    stripe: Range<usize>,
    column: usize,
    field: Range<usize>,
}

/// A row for every slot of some persons, filled or not.
#[derive(Default)]
pub struct Slots {
    rows: Vec<u8>,
    filled: Vec<bool>,
}

impl Slots {
    /// The rows, end to end.
    pub fn rows(&self) -> &[u8] {
        &self.rows
    }

    /// Which of them a person has. The others may hold any bytes.
    pub fn filled(&self) -> &[bool] {
        &self.filled
    }

    /// The rows that persons have. Its time shows how many, so it is for the key holder.
    pub fn real(&self) -> impl Iterator<Item = &[u8]> {
        let rows = self.rows.chunks_exact((self.rows.len() / self.filled.len().max(1)).max(1));
        rows.zip(&self.filled).filter(|(_, filled)| **filled).map(|(row, _)| row)
    }
}

impl RowReader {
    /// The bytes of each record that it takes.
    pub fn record_width(&self) -> usize {
        self.record_width
    }

    /// The slots of each.
    pub fn max_rows(&self) -> usize {
        self.max_rows
    }

    /// The bytes that one person takes in [`Slots`].
    pub fn person_bytes(&self) -> usize {
        self.max_rows * (self.row_width + 1)
    }

    /// Overwrites `out`, which no other reader may have used, with the slots of whole `records`.
    pub fn read(&self, records: &[u8], out: &mut Slots) {
        let persons = records.len() / self.record_width;
        out.rows.resize(persons * self.max_rows * self.row_width, 0);
        out.filled.resize(persons * self.max_rows, false);
        let rows = out.rows.chunks_exact_mut(self.max_rows * self.row_width);
        let slots = rows.zip(out.filled.chunks_exact_mut(self.max_rows));
        for (record, (rows, filled)) in records.chunks_exact(self.record_width).zip(slots) {
            let entries = record[self.slots.clone()].chunks_exact(self.slot_bytes);
            filled.iter_mut().zip(entries).for_each(|(is, entry)| *is = read_short(entry) != 0);
            for source in &self.columns {
                // A constant width makes each copy one instruction.
                match source.field.len() {
                    1 => self.copy(source, 1, record, rows),
                    2 => self.copy(source, 2, record, rows),
                    4 => self.copy(source, 4, record, rows),
                    8 => self.copy(source, 8, record, rows),
                    width => self.copy(source, width, record, rows),
                }
            }
        }
    }

    #[inline(always)]
    fn copy(&self, source: &Source, width: usize, record: &[u8], rows: &mut [u8]) {
        let (present, fields) = record[source.stripe.clone()].split_at(self.max_rows.div_ceil(8));
        let byte = source.column / 8;
        let shift = source.column % 8;
        let pairs = rows.chunks_exact_mut(self.row_width).zip(fields.chunks_exact(width));
        for (slot, (row, field)) in pairs.enumerate() {
            let has = present[slot / 8] >> (slot % 8) & 1;
            row[byte] = row[byte] & !(1 << shift) | has << shift;
            row[source.field.start..][..width].copy_from_slice(field);
        }
    }
}
