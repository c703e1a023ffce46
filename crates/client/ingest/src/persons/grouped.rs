//! Makes each person's record from rows that are sorted by person.

use std::collections::{BTreeMap, HashMap};

use veildraw_schema::{Link, Person, Schema};

use super::ids::read_id;
use super::sorter::{Sorted, spill_failed};
use crate::Error;

/// All rows that have a person, in order.
pub struct Grouped {
    pub(super) sorted: Sorted,
    pub(super) order: Vec<usize>,
    pub(super) census: Vec<TableCensus>,
}

/// What became of the rows. It describes the data, so it is for the owner alone.
#[derive(Clone, Debug, Default)]
pub struct Census {
    /// The persons who have a row.
    pub persons: u64,
    /// One for each table of the schema. Those of public tables are empty.
    pub tables: Vec<TableCensus>,
}

/// What became of one table's rows.
#[derive(Clone, Debug, Default)]
pub struct TableCensus {
    /// All of them.
    pub read: u64,
    /// Those that are in a record.
    pub kept: u64,
    /// Those with no person, or with no parent that has one.
    pub without_link: u64,
    /// Those past `max_rows`.
    pub past_limit: u64,
    /// The persons who lost some of those.
    pub persons_cut: u64,
    /// Those whose parent was past its own table's `max_rows`.
    pub parent_left_out: u64,
    /// Those of deleted persons.
    pub deleted: u64,
    /// How many persons have each count of rows, before any is left out.
    pub sizes: BTreeMap<u64, u64>,
}

impl Grouped {
    /// Hands `visit` each person's record. `schema` may differ from the grouper's in `max_rows`.
    pub fn each_person<E: From<Error>>(
        &self,
        schema: &Schema,
        mut visit: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<Census, E> {
        let mut builder = Builder {
            schema,
            person: Person::new(schema),
            census: Census { persons: 0, tables: self.census.clone() },
            table: 0,
            seen: 0,
            cut: 0,
            rows: Vec::new(),
            kept: Vec::new(),
            parents: vec![HashMap::new(); schema.tables().len()],
            id: Vec::new(),
        };
        let mut current = Vec::new();
        self.sorted.scan(
            |error| spill_failed(error).into(),
            |key, value| {
                let length = u32::from_le_bytes(key.as_chunks().0[2]) as usize;
                let (person, rest) = key.split_at(12 + length);
                let table = self.order[usize::from(rest[0])];
                if person != current {
                    if !current.is_empty() {
                        builder.end_person(&mut visit)?;
                    }
                    person.clone_into(&mut current);
                } else if table != builder.table {
                    builder.end_table()?;
                }
                builder.table = table;
                let (number, row) = value.split_first_chunk().unwrap_or((&[0; 8], value));
                builder.offer(u64::from_le_bytes(*number), row);
                Ok::<_, E>(())
            },
        )?;
        if !current.is_empty() {
            builder.end_person(&mut visit)?;
        }
        Ok(builder.census)
    }
}

struct Builder<'a> {
    schema: &'a Schema,
    person: Person<'a>,
    census: Census,
    /// The table whose rows are coming, how many of them have come, and how many found no slot.
    table: usize,
    seen: u64,
    cut: u64,
    /// Those that are kept, and for each its number, its place in `rows` and its parent's slot.
    rows: Vec<u8>,
    kept: Vec<(u64, usize, Option<usize>)>,
    /// For each table with a `via`, the slots of this person's parents by their keys.
    parents: Vec<HashMap<Vec<u8>, usize>>,
    id: Vec<u8>,
}

impl Builder<'_> {
    /// Rows come in the order of their rank, so the first that fit are the ones to keep.
    fn offer(&mut self, number: u64, row: &[u8]) {
        let table = &self.schema.tables()[self.table];
        self.seen += 1;
        let mut parent = None;
        if let Some(Link::Via(via)) = table.link() {
            read_id(table.schema(), table.place(&via.column).unwrap_or(0), row, &mut self.id);
            parent = self.parents[self.table].get(&self.id).copied();
            if parent.is_none() {
                self.census.tables[self.table].parent_left_out += 1;
                return;
            }
        }
        if self.kept.len() == table.max_rows() {
            self.cut += 1;
            return;
        }
        self.kept.push((number, self.rows.len(), parent));
        self.rows.extend_from_slice(row);
    }

    /// Gives the kept rows their slots, in the order of the input.
    fn end_table(&mut self) -> Result<(), Error> {
        let table = &self.schema.tables()[self.table];
        let census = &mut self.census.tables[self.table];
        census.kept += self.kept.len() as u64;
        census.persons_cut += u64::from(self.cut > 0);
        census.past_limit += std::mem::take(&mut self.cut);
        *census.sizes.entry(std::mem::take(&mut self.seen)).or_default() += 1;

        self.kept.sort_unstable();
        for (_, start, parent) in self.kept.drain(..) {
            let row = &self.rows[start..][..table.schema().width()];
            let slot = self.person.push(self.table, row, parent);
            let slot = slot.map_err(|error| Error::Usage(error.to_string()))?;
            for (child, slots) in self.schema.tables().iter().zip(&mut self.parents) {
                if let Some(Link::Via(via)) = child.link()
                    && via.table == table.name()
                    && read_id(
                        table.schema(),
                        table.place(&via.key).unwrap_or(0),
                        row,
                        &mut self.id,
                    )
                {
                    slots.insert(self.id.clone(), slot);
                }
            }
        }
        self.rows.clear();
        Ok(())
    }

    fn end_person<E: From<Error>>(
        &mut self,
        visit: impl FnOnce(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        self.end_table()?;
        self.census.persons += 1;
        visit(self.person.record())?;
        self.person.clear();
        self.parents.iter_mut().for_each(HashMap::clear);
        Ok(())
    }
}
