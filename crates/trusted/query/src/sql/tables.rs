//! The vault's tables, and the registers of their columns.

use std::collections::HashMap;
use std::sync::Arc;

use veildraw_schema::{ColumnReader, Kind, Link, Schema, Value as Stored, WORD_BYTES};

use super::Binder;
use super::relation::{Column, Relation, Source, no_column};
use super::value::{DAY, Labels, Owner, Type, Value};
use crate::program::{Binary, Field, LARGEST, Op, Register, Space, Unary};
use crate::range::Range;
use crate::{Bounds, Error, refuse};

/// The first day of the year 1, and the last of 9999.
const DAYS: (f64, f64) = (-719_162.0, 2_932_896.0);

impl<'a> Binder<'a> {
    pub(super) fn stored_table(&mut self, name: &str) -> Result<Relation, Error> {
        let schema = self.request.schema;
        let table = match schema.tables() {
            [] => None,
            _ => Some(schema.find_table(Some(name)).map_err(|error| Error(error.to_string()))?),
        };
        let columns = self.row_schema(table).columns().iter().enumerate();
        let columns =
            columns.map(|(at, column)| Column::new(column.name(), Source::Stored(table, at)));
        let space = self.space_of(table);
        let live = match table {
            Some(table) if space.is_private() => {
                let slots = self.load(Field::Slots(table));
                self.program.exceeds(slots, 0.0)
            }
            Some(table) if self.request.tables.public_rows(table) == 0 => {
                self.program.constant(0.0)
            }
            _ => self.program.constant(1.0),
        };
        Ok(Relation::new(space, live, columns.collect()))
    }

    /// Its value in each row of its relation.
    pub(super) fn column(&mut self, column: &Column) -> Result<Value, Error> {
        let mut value = match column.source {
            Source::Computed(ref value) => Value::clone(value),
            Source::Stored(Some(table), at) if !self.space_of(Some(table)).is_private() => {
                self.public_column(table, at)?
            }
            Source::Stored(table, at) => self.private_column(table, at),
        };
        if let Some(via) = column.via {
            // Once it meets a record, what was released is just a public number.
            value.ends.take_if(|_| self.program.space(via).is_private());
            value = value.moved(|register| self.program.gather(register, via));
        }
        if let Some((low, high)) = column.limits {
            value.range.low = value.range.low.max(low).min(high);
            value.range.high = value.range.high.min(high).max(value.range.low);
        }
        value.optional |= column.optional;
        value.range.nullable |= column.optional;
        Ok(value)
    }

    /// The bounds that were given for a result of this name, which is no column.
    pub(super) fn alias_bounds(&mut self, alias: &str) -> Option<(f64, f64)> {
        self.used_bounds.insert(alias.into());
        let is_column = check_name(self.request.schema, alias).is_ok();
        self.request.bounds.get(alias).copied().filter(|_| !is_column)
    }

    fn row_schema(&self, table: Option<usize>) -> &'a Schema {
        let schema = self.request.schema;
        table.map_or(schema, |at| schema.tables()[at].schema())
    }

    fn space_of(&self, table: Option<usize>) -> Space {
        match table.map(|at| (at, self.request.schema.tables()[at].max_rows())) {
            None => Space::Record(1),
            Some((at, 0)) => Space::Whole(self.request.tables.public_rows(at).max(1) as usize),
            Some((_, slots)) => Space::Record(slots),
        }
    }

    fn load(&mut self, field: Field) -> Register {
        self.program.push(Op::Load(field), &[], self.space_of(field.place().0))
    }

    fn private_column(&mut self, table: Option<usize>, at: usize) -> Value {
        let column = &self.row_schema(table).columns()[at];
        let stored = self.load(Field::Number(table, at));
        let mut value = self.decoded(column, stored);
        if let Kind::Text { max_bytes } = column.kind() {
            let words = 0..max_bytes.div_ceil(WORD_BYTES).max(1);
            value.parts.extend(words.map(|word| self.load(Field::Word(table, at, word))));
        } else if column.is_wide_integer() {
            value.parts.push(self.load(Field::Residue(table, at)));
        }
        value.owner = table.and_then(|table| self.owner(table, at));
        match (self.bounds_of(table, at), &value.kind) {
            (Some((low, high)), Type::Number) if !self.is_exact() => {
                value = self.clamped_to(value, (low, high));
                self.clamps.push((value.clamped, column.name().into(), value.range.ends()));
            }
            (Some((low, high)), Type::Date | Type::Timestamp) => {
                value.range = Range::new(low, high, true)
            }
            _ => {}
        }
        value
    }

    /// Gives every stored number a meaning, as the schema does.
    fn decoded(&mut self, column: &veildraw_schema::Column, stored: Register) -> Value {
        let program = &mut self.program;
        match column.kind() {
            Kind::Integer { .. } => Value::number(stored, Range::unbounded(true)),
            Kind::Float { .. } => {
                Value::number(program.unary(Unary::Tame, stored), Range::unbounded(false))
            }
            Kind::Boolean => Value::boolean(program.clamp(stored, 0.0, 1.0)),
            Kind::Category { values } => {
                self.copied += values.iter().map(|value| 48 + value.len() as u64).sum::<u64>();
                let is_listed = program.with(Binary::Less, stored, values.len() as f64);
                let labels = Labels { texts: values.clone(), declared: true, in_order: false };
                Value::of(Type::Label(labels.into()), vec![program.only_if(is_listed, stored)])
            }
            Kind::Date { .. } => Value::of(Type::Date, vec![program.clamp(stored, DAYS.0, DAYS.1)]),
            Kind::Timestamp { .. } => {
                let instant =
                    program.clamp(stored, DAYS.0 * DAY, ((DAYS.1 + 1.0) * DAY).next_down());
                Value::of(Type::Timestamp, vec![instant])
            }
            Kind::Text { .. } => Value::of(Type::Text, vec![stored]),
            _ => Value::of(Type::Tensor, vec![stored]),
        }
    }

    /// Those of the request, in which a time is a count of days, or else the schema's.
    fn bounds_of(&self, table: Option<usize>, at: usize) -> Option<(f64, f64)> {
        let mut given = self.request.bounds.iter();
        let given =
            given.find(|(name, _)| places(self.request.schema, name).contains(&(table, at)));
        let given = given.map(|(_, &ends)| ends);
        match *self.row_schema(table).columns()[at].kind() {
            Kind::Integer { bounds } => {
                given.or(bounds.map(|(low, high)| (low as f64, high as f64)))
            }
            Kind::Float { bounds } => given.or(bounds),
            Kind::Date { bounds } => given
                .map(|(low, high)| (low.floor(), high.floor()))
                .or(bounds.map(|(low, high)| (low.into(), high.into()))),
            Kind::Timestamp { bounds } => given
                .map(|(low, high)| ((low * DAY).round(), (high * DAY).round()))
                .or(bounds.map(|(low, high)| (low as f64, high as f64))),
            _ => None,
        }
    }

    fn owner(&mut self, table: usize, at: usize) -> Option<Owner> {
        let schema = self.request.schema;
        let class = class_of(schema, table, at)?;
        let space = self.space_of(Some(table));
        let (slot, slots) = match class {
            None if space.slots() == 1 => (self.program.positions(space), 1),
            None => (self.program.constant(0.0), 1),
            Some((own, _)) if own == table => (self.program.positions(space), space.slots()),
            Some((parent, _)) if schema.parent(table) == Some(parent) => {
                let entry = self.load(Field::Slots(table));
                (self.program.with(Binary::Add, entry, -1.0), schema.tables()[parent].max_rows())
            }
            Some(_) => (self.program.null(), 0),
        };
        Some(Owner { class, slot: self.program.spread(slot, space), slots })
    }

    /// One pass reads every column of the table that the query has a word for.
    fn public_column(&mut self, table: usize, wanted: usize) -> Result<Value, Error> {
        if let Some(value) = self.public.get(&(table, wanted)) {
            return Ok(value.clone());
        }
        let schema = self.row_schema(Some(table));
        let is_wanted = |&at: &usize| {
            let is_named = self.words.contains(&schema.columns()[at].name().to_lowercase());
            at == wanted || (is_named && !self.public.contains_key(&(table, at)))
        };
        let places = (0..schema.columns().len()).filter(is_wanted);
        let mut columns: Vec<_> = places.map(|at| PublicColumn::new(schema, at)).collect();
        self.make_room(24 * columns.len() as u64 * self.request.tables.public_rows(table))?;
        let room = self.request.memory.saturating_sub(self.copied);
        let mut copied = 0;
        self.request.tables.scan_public(table, &mut |rows| {
            copied += columns.iter_mut().map(|column| column.add(rows)).sum::<u64>();
            if copied > room { Err(super::out_of_memory()) } else { Ok(()) }
        })?;
        self.copied += copied;
        for column in columns {
            let at = column.place;
            let value = self.public_value(column);
            self.public.insert((table, at), value);
        }
        self.public_column(table, wanted)
    }

    fn public_value(&mut self, column: PublicColumn<'_>) -> Value {
        let PublicColumn { schema, place, numbers, residues, texts, .. } = column;
        let low = numbers.iter().copied().fold(LARGEST, f64::min).max(-LARGEST);
        let high = numbers.iter().copied().fold(low, f64::max).min(LARGEST);
        let stored = self.program.table(numbers);
        let mut value = self.decoded(&schema.columns()[place], stored);
        match value.kind {
            Type::Text => {
                let mut sorted = vec![String::new(); texts.len()];
                for (text, at) in texts {
                    sorted[at] = String::from_utf8_lossy(&text).into();
                }
                value.kind = Type::Label(Arc::new(Labels { texts: sorted, ..Labels::default() }));
            }
            Type::Number | Type::Date | Type::Timestamp => {
                value.range = Range::new(low, high, value.range.is_whole());
            }
            _ => {}
        }
        if !residues.is_empty() && high.max(-low) >= 2f64.powi(53) {
            value.parts.push(self.program.table(residues));
        }
        value
    }
}

/// A column of a public table, so far. Its text becomes indices into the texts that it has.
struct PublicColumn<'a> {
    schema: &'a Schema,
    place: usize,
    reader: ColumnReader,
    numbers: Vec<f64>,
    residues: Vec<f64>,
    texts: HashMap<Vec<u8>, usize>,
}

impl<'a> PublicColumn<'a> {
    fn new(schema: &'a Schema, place: usize) -> Self {
        let reader = ColumnReader::of_rows(schema, place);
        Self {
            schema,
            place,
            reader,
            numbers: Vec::new(),
            residues: Vec::new(),
            texts: HashMap::new(),
        }
    }

    /// Gives the bytes of the new texts.
    fn add(&mut self, rows: &[u8]) -> u64 {
        let start = self.numbers.len();
        let rows_apart = rows.chunks_exact(self.schema.width());
        self.numbers.resize(start + rows_apart.len(), 0.0);
        self.reader.numbers(rows, &mut self.numbers[start..]);
        let column = &self.schema.columns()[self.place];
        if column.is_wide_integer() {
            self.residues.resize(self.numbers.len(), 0.0);
            self.reader.residues(rows, &mut self.residues[start..]);
        }
        let mut copied = 0;
        let is_text = matches!(column.kind(), Kind::Text { .. });
        for (number, row) in self.numbers[start..].iter_mut().zip(rows_apart).filter(|_| is_text) {
            if let Stored::Text(text) = self.schema.get(self.place, row) {
                let next = self.texts.len();
                *number = self.texts.get(text).copied().unwrap_or_else(|| {
                    copied += 64 + 2 * text.len() as u64;
                    *self.texts.entry(text.into()).or_insert(next)
                }) as f64;
            }
        }
        copied
    }
}

/// See [`Owner::class`]. The outer `None` is for a column that names nobody.
fn class_of(schema: &Schema, table: usize, at: usize) -> Option<Option<(usize, usize)>> {
    let definition = &schema.tables()[table];
    match (definition.link(), schema.parent(table)) {
        (Some(Link::Via(via)), Some(parent)) if definition.place(&via.column) == Some(at) => {
            return class_of(schema, parent, schema.tables()[parent].place(&via.key)?);
        }
        (Some(link), _) if definition.place(link.column()) == Some(at) => return Some(None),
        _ => {}
    }
    let is_key = schema.tables().iter().any(|child| {
        matches!(child.link(), Some(Link::Via(via))
            if via.table == definition.name() && definition.place(&via.key) == Some(at))
    });
    is_key.then_some(Some((table, at)))
}

/// The columns that a name of the request stands for. It may start with a table and a point.
fn places(schema: &Schema, name: &str) -> Vec<(Option<usize>, usize)> {
    let of_tables = schema.tables().iter().enumerate().filter_map(|(at, table)| {
        let own = name.strip_prefix(table.name()).and_then(|rest| rest.strip_prefix('.'));
        Some((Some(at), table.schema().find(own.unwrap_or(name))?))
    });
    schema.find(name).map(|at| (None, at)).into_iter().chain(of_tables).collect()
}

pub(super) fn check_name(schema: &Schema, name: &str) -> Result<(), Error> {
    let of_tables = schema.tables().iter().flat_map(|table| table.schema().columns());
    let names = schema.columns().iter().chain(of_tables).map(|column| column.name());
    if places(schema, name).is_empty() { Err(no_column(name, names)) } else { Ok(()) }
}

pub(super) fn check_bounds(schema: &Schema, bounds: &Bounds) -> Result<(), Error> {
    let mut named = std::collections::HashSet::new();
    for (name, &(low, high)) in bounds {
        if !(-LARGEST < low && low <= high && high < LARGEST) {
            return refuse(format!(
                "the bounds of {name:?} are {low:?}..{high:?}; give LO ≤ HI, both within ±1e150"
            ));
        } else if !places(schema, name).into_iter().all(|place| named.insert(place)) {
            return refuse(format!("{name:?} is given bounds twice; give them once"));
        }
    }
    Ok(())
}
