//! The bytes of a person's record. This layout is a stored format.
//!
//! A record is a run of **stripes**, which a vault stores apart. Each private table has one that says
//! which of its slots are filled, and then one for each column:
//!
//! | Stripe | Holds |
//! |---|---|
//! | Slots | For each slot, 0 if it is empty, and otherwise 1 plus its parent's slot |
//! | Column | A presence bit for each slot, and then a field for each slot |
//!
//! So its width follows from the schema alone, and a record of zeros is a slot without a person.

use std::ops::Range;

use super::table::check_links;
use crate::column::check_label;
use crate::field::{field_width, short_width, write_short};
use crate::schema::MAX_WIDTH;
use crate::{Error, Schema, Table, Value};

/// The most tables in a dataset.
pub const MAX_TABLES: usize = 64;
/// The greatest `max_rows`. A child names its parent's slot in two bytes.
const MAX_SLOTS: usize = 65_535;

/// Checked tables, and where their stripes lie.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Layout {
    pub(crate) tables: Vec<Table>,
    pub(crate) parents: Vec<Option<usize>>,
    /// For each table, the number of its first stripe.
    pub(crate) firsts: Vec<usize>,
    pub(crate) stripes: Vec<Range<usize>>,
}

impl Layout {
    pub(crate) fn new(tables: Vec<Table>) -> Result<Self, Error> {
        if tables.len() > MAX_TABLES || tables.iter().all(|table| table.link().is_none()) {
            return Err(Error::Size(format!(
                "a dataset needs 1 to {MAX_TABLES} tables, and one of them private; \
                 give a table `person` and `max_rows`"
            )));
        }
        for (at, table) in tables.iter().enumerate() {
            check_label("its name", table.name()).map_err(|problem| table.error(problem))?;
            let same = |other: &Table| other.name().to_lowercase() == table.name().to_lowercase();
            if tables[..at].iter().any(same) {
                return Err(table.error("an earlier table has this name; rename one"));
            } else if table.schema().columns().is_empty() {
                return Err(table.error("a table cannot hold tables; give it columns"));
            } else if table.link().is_some() && table.max_rows() == 0 {
                return Err(table.error("max_rows is 0; give at least 1"));
            }
        }
        let mut layout = Self { parents: check_links(&tables)?, tables, ..Self::default() };
        let mut widths = Vec::new();
        for at in 0..layout.tables.len() {
            layout.firsts.push(widths.len());
            widths.extend(layout.stripe_widths(at));
        }
        layout.check_width()?;
        for width in widths {
            let start = layout.width();
            layout.stripes.push(start..start + width);
        }
        Ok(layout)
    }

    pub(crate) fn width(&self) -> usize {
        self.stripes.last().map_or(0, |last| last.end)
    }

    /// The bytes of each entry in a table's stripe of slots.
    pub(crate) fn slot_bytes(&self, table: usize) -> usize {
        short_width(self.parents[table].map_or(1, |parent| self.tables[parent].max_rows()))
    }

    /// They saturate, so that an absurd `max_rows` fails the limit on width.
    fn stripe_widths(&self, table: usize) -> Vec<usize> {
        let slots = self.tables[table].max_rows();
        let columns = self.tables[table].schema().columns().iter().map(|column| {
            slots.saturating_mul(field_width(column)).saturating_add(slots.div_ceil(8))
        });
        let all = [slots.saturating_mul(self.slot_bytes(table))].into_iter().chain(columns);
        all.filter(|_| slots > 0).collect()
    }

    fn check_width(&self) -> Result<(), Error> {
        let of_table = |at| self.stripe_widths(at).into_iter().fold(0, usize::saturating_add);
        let widths: Vec<usize> = (0..self.tables.len()).map(of_table).collect();
        let width = widths.iter().copied().fold(0, usize::saturating_add);
        if width > MAX_WIDTH
            && let Some((table, share)) = self.tables.iter().zip(&widths).max_by_key(|pair| pair.1)
        {
            return Err(table.error(format!(
                "its {} slots take {share} bytes, which makes a person's record {width} bytes, past \
                 the limit of {MAX_WIDTH}; lower max_rows, keep fewer `columns`, or give narrower \
                 types in a schema",
                table.max_rows()
            )));
        }
        match self.tables.iter().find(|table| table.max_rows() > MAX_SLOTS) {
            Some(table) => {
                Err(table.error(format!("max_rows is too large; give 1 to {MAX_SLOTS}")))
            }
            None => Ok(()),
        }
    }
}

/// Builds one person's record, a row at a time.
///
/// ```
/// use veildraw_schema::{Column, Kind, Link, Person, Schema, Table, Value};
///
/// let visit = Schema::new(vec![Column::new("patient", Kind::Integer { bounds: None })])?;
/// let visits = Table::private("visits", visit, Link::Person("patient".into()), 10);
/// let schema = Schema::of_persons(vec![visits])?;
/// let mut person = Person::new(&schema);
/// person.push_values(0, &[Value::Integer(7)], None)?;
/// assert_eq!(person.record().len(), schema.width());
/// # Ok::<(), veildraw_schema::Error>(())
/// ```
pub struct Person<'a> {
    layout: &'a Layout,
    record: Vec<u8>,
    /// For each table, the slots that are filled.
    filled: Vec<usize>,
}

impl<'a> Person<'a> {
    /// A record without rows, which stands for no person.
    pub fn new(schema: &'a Schema) -> Self {
        let layout = &schema.persons;
        Self { layout, record: vec![0; layout.width()], filled: vec![0; layout.tables.len()] }
    }

    /// Adds a row to the table at this place in the schema, and gives its slot. A row of a table
    /// with a [`Via`](crate::Via) needs the slot that its `parent` was given.
    pub fn push(
        &mut self,
        table: usize,
        row: &[u8],
        parent: Option<usize>,
    ) -> Result<usize, Error> {
        let definition = self.table(table)?;
        let schema = definition.schema();
        let slot = self.filled[table];
        let has_parent = match self.layout.parents[table] {
            Some(parents) => parent.is_some_and(|parent| parent < self.filled[parents]),
            None => parent.is_none(),
        };
        if slot == definition.max_rows() {
            return Err(
                definition.error(format!("a person has {slot} slots here; give no more rows"))
            );
        } else if row.len() != schema.width() {
            return Err(definition.error(format!("give a row of {} bytes", schema.width())));
        } else if !has_parent {
            return Err(definition.error("give the slot of an earlier parent, for a `via` alone"));
        }

        let stripes = &self.layout.stripes[self.layout.firsts[table]..];
        let entry = self.layout.slot_bytes(table);
        let slots = &mut self.record[stripes[0].clone()];
        write_short(&mut slots[slot * entry..][..entry], 1 + parent.unwrap_or(0));
        for (column, (field, stripe)) in schema.fields.iter().zip(&stripes[1..]).enumerate() {
            let stripe = &mut self.record[stripe.clone()];
            let (present, fields) = stripe.split_at_mut(definition.max_rows().div_ceil(8));
            present[slot / 8] |= (row[column / 8] >> (column % 8) & 1) << (slot % 8);
            fields[slot * field.len()..][..field.len()].copy_from_slice(&row[field.clone()]);
        }
        self.filled[table] += 1;
        Ok(slot)
    }

    /// As [`push`](Self::push), from one value for each column.
    pub fn push_values(
        &mut self,
        table: usize,
        values: &[Value<'_>],
        parent: Option<usize>,
    ) -> Result<usize, Error> {
        let schema = self.table(table)?.schema();
        let mut row = vec![0; schema.width()];
        schema.set_all(&mut row, values)?;
        self.push(table, &row, parent)
    }

    /// The record so far.
    pub fn record(&self) -> &[u8] {
        &self.record
    }

    /// Empties it for the next person.
    pub fn clear(&mut self) {
        self.record.fill(0);
        self.filled.fill(0);
    }

    fn table(&self, at: usize) -> Result<&'a Table, Error> {
        self.layout.tables.get(at).ok_or_else(|| Error::Value(format!("there is no table {at}")))
    }
}
