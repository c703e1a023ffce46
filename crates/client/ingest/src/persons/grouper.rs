//! Finds the person of every row, and sorts the rows by person.

use std::io;
use std::path::PathBuf;

use veildraw_dp::{Random, Seed};
use veildraw_schema::{Keep, Link, Schema, Table, Value};
use veildraw_store::{digest, random_secret};

use super::grouped::{Grouped, TableCensus};
use super::ids::{Deletions, read_id, show_id};
use super::sorter::{Sorter, spill_failed};
use crate::Error;

/// What starts a value among a table's parents and children.
const PARENT: u8 = 0;
const CHILD: u8 = 1;
/// These stand where a person's key would. Real ones are longer.
const NOBODY: &[u8] = &[];
const DELETED: &[u8] = &[0];

/// Takes the rows of each private table in turn, in the order of [`tables`](Self::tables).
pub struct Grouper<'a> {
    schema: &'a Schema,
    secret: [u8; 32],
    deletions: Deletions,
    random: Random,
    order: Vec<usize>,
    /// A key is a person, the table's place in `order`, and the row's rank under the table's rule.
    /// A value is the row's number, and the row.
    by_person: Sorter,
    /// For each table with a `via`: its parents and then its own rows, by their shared key.
    by_parent: Vec<Option<Sorter>>,
    census: Vec<TableCensus>,
    /// For each table, where its rows came from, and the number of the first from there.
    origins: Vec<Vec<(PathBuf, u64)>>,
    /// The key of the last person, whose rows often come together.
    person: Vec<u8>,
    id: Vec<u8>,
    rank: Vec<u8>,
}

impl<'a> Grouper<'a> {
    /// Persons will come in an order that only `secret` gives away. So whoever times the writing of
    /// a block cannot tell whose rows are in it.
    pub fn new(
        schema: &'a Schema,
        secret: [u8; 32],
        memory: usize,
        deletions: Deletions,
    ) -> Result<Self, Error> {
        let count = schema.tables().len();
        let mut order: Vec<_> =
            (0..count).filter(|&at| schema.tables()[at].link().is_some()).collect();
        order.sort_by_key(|&at| {
            std::iter::successors(Some(at), |&child| schema.parent(child)).count()
        });
        let children = (0..count).filter(|&at| schema.parent(at).is_some()).count();
        // The rest is for reading files.
        let share = memory / 8 * 3;
        let seed = random_secret().map_err(|error| spill_failed(io::Error::other(error)))?;
        Ok(Self {
            schema,
            secret,
            deletions,
            random: Seed::new(seed).stream(0),
            order,
            by_person: Sorter::new(share),
            by_parent: (0..count)
                .map(|at| schema.parent(at).map(|_| Sorter::new(share / children)))
                .collect(),
            census: vec![TableCensus::default(); count],
            origins: vec![Vec::new(); count],
            person: Vec::new(),
            id: Vec::new(),
            rank: Vec::new(),
        })
    }

    /// The places of the private tables, with parents before their children.
    pub fn tables(&self) -> Vec<usize> {
        self.order.clone()
    }

    /// Says where a table's next rows come from, for errors to name.
    pub fn begin(&mut self, table: usize, origin: PathBuf) {
        self.origins[table].push((origin, self.census[table].read));
    }

    /// Adds a row.
    pub fn push(&mut self, table: usize, row: &[u8]) -> Result<(), Error> {
        let definition = &self.schema.tables()[table];
        let number = self.census[table].read;
        self.census[table].read += 1;
        let column = definition.link().and_then(|link| definition.place(link.column()));
        if !column.is_some_and(|column| read_id(definition.schema(), column, row, &mut self.id)) {
            self.census[table].without_link += 1;
            return self.place(table, NOBODY, number, row);
        }
        if let Some(sorter) = &mut self.by_parent[table] {
            let value: [&[u8]; 3] = [&[CHILD], &number.to_le_bytes(), row];
            return sorter.push(&[&self.id], &value).map_err(spill_failed);
        }
        if self.deletions.meet(&self.id) {
            return self.place(table, DELETED, number, row);
        }
        let mut person = std::mem::take(&mut self.person);
        if person.get(12..) != Some(&self.id) {
            let mixed = digest(&[&self.secret, &self.id]);
            person = [&mixed[..8], &(self.id.len() as u32).to_le_bytes(), &self.id].concat();
        }
        let placed = self.place(table, &person, number, row);
        self.person = person;
        placed
    }

    /// The rows of a table so far that belong to deleted persons.
    pub fn deleted(&self, table: usize) -> u64 {
        self.census[table].deleted
    }

    /// Call it after a table's last row. The rows of one with a `via` now meet their parents.
    pub fn end<E: From<Error>>(
        &mut self,
        table: usize,
        mut keep_going: impl FnMut() -> Result<(), E>,
    ) -> Result<(), E> {
        let Some(sorter) = self.by_parent[table].take() else { return Ok(()) };
        let mut parent_key = Vec::new();
        let mut parent_number = 0;
        let mut person = Vec::new();
        let failed = |error| E::from(spill_failed(error));
        sorter.finish().map_err(failed)?.scan(failed, |key, value| {
            keep_going()?;
            let (head, rest) = value.split_at(9);
            let number = u64::from_le_bytes(head.last_chunk().copied().unwrap_or_default());
            match (head[0], key == parent_key) {
                (PARENT, true) => {
                    return Err(self.repeated(table, key, [parent_number, number]).into());
                }
                (PARENT, false) => {
                    key.clone_into(&mut parent_key);
                    rest.clone_into(&mut person);
                    parent_number = number;
                }
                (_, has_parent) => {
                    let person = if has_parent { &person[..] } else { NOBODY };
                    self.census[table].without_link += u64::from(person == NOBODY);
                    self.place(table, person, number, rest)?;
                }
            }
            Ok(())
        })
    }

    /// Gives the rows by person, and the persons who were to be deleted.
    pub fn finish(self) -> Result<(Grouped, Deletions), Error> {
        let sorted = self.by_person.finish().map_err(spill_failed)?;
        Ok((Grouped { sorted, order: self.order, census: self.census }, self.deletions))
    }

    /// Takes a row whose person is known, and tells the tables of its children.
    fn place(&mut self, table: usize, person: &[u8], number: u64, row: &[u8]) -> Result<(), Error> {
        let definition = &self.schema.tables()[table];
        for (child, sorter) in self.schema.tables().iter().zip(&mut self.by_parent) {
            if let (Some(Link::Via(via)), Some(sorter)) = (child.link(), sorter)
                && via.table == definition.name()
                && let Some(column) = definition.place(&via.key)
                && read_id(definition.schema(), column, row, &mut self.id)
            {
                let value: [&[u8]; 3] = [&[PARENT], &number.to_le_bytes(), person];
                sorter.push(&[&self.id], &value).map_err(spill_failed)?;
            }
        }
        if person == NOBODY || person == DELETED {
            self.census[table].deleted += u64::from(person == DELETED);
            return Ok(());
        }
        write_rank(definition, number, row, &mut self.random, &mut self.rank);
        if definition.max_rows() == 1 && *definition.keep() == Keep::Random {
            // Where a person has one row, an update's row is a correction of the old one.
            let origin = self.origins[table].iter().filter(|(_, first)| *first <= number).count();
            self.rank.insert(0, !(origin as u8));
        }
        let turn = self.order.iter().position(|&at| at == table).unwrap_or(0) as u8;
        let pushed =
            self.by_person.push(&[person, &[turn], &self.rank], &[&number.to_le_bytes(), row]);
        pushed.map_err(spill_failed)
    }

    fn repeated(&self, child: usize, key: &[u8], mut numbers: [u64; 2]) -> Error {
        let tables = self.schema.tables();
        let (Some(parent), Some(Link::Via(via))) =
            (self.schema.parent(child), tables[child].link())
        else {
            return Error::Usage("a parent's key repeats; report this as a bug".into());
        };
        numbers.sort();
        let [(first_origin, first), (origin, second)] = numbers.map(|number| {
            let found = self.origins[parent].iter().rfind(|(_, first)| *first <= number);
            found
                .map_or((PathBuf::new(), 0), |(origin, first)| (origin.clone(), number - first + 1))
        });
        let other = if first_origin == origin {
            format!("record {first}")
        } else {
            format!("a row of {}", first_origin.display())
        };
        let kind =
            tables[parent].schema().columns()[tables[parent].place(&via.key).unwrap_or(0)].kind();
        let problem = format!(
            "the key {} is also that of {other}, so rows of {:?} would have two parents; \
             remove one of the two, or give `via` a key that does not repeat",
            show_id(kind, key),
            tables[child].name()
        );
        Error::at(&origin, Some(("record", second)), Some(&via.key), problem)
    }
}

/// Rows of a lower rank are kept first. It depends on that row alone, and on its place in the input.
fn write_rank(table: &Table, number: u64, row: &[u8], random: &mut Random, rank: &mut Vec<u8>) {
    rank.clear();
    let (Keep::First(column) | Keep::Last(column)) = table.keep() else {
        return rank.extend(random.bits().to_be_bytes());
    };
    let value =
        table.place(column).map_or(Value::Missing, |column| table.schema().get(column, row));
    let ordered = |number: i64| (number as u64 ^ 1 << 63).to_be_bytes();
    rank.push(u8::from(value == Value::Missing));
    match value {
        Value::Integer(number) => rank.extend(ordered(number)),
        Value::Text(text) => rank.extend(text.iter().chain(&[0])),
        other => {
            let bits = other.as_number().to_bits() as i64;
            rank.extend(ordered(bits ^ (bits >> 63 & i64::MAX)));
        }
    }
    rank.extend(number.to_be_bytes());
    if let Keep::Last(_) = table.keep() {
        rank[1..].iter_mut().for_each(|byte| *byte = !*byte);
    }
}
