//! The bytes of a record. This layout is a stored format.
//!
//! A record is a presence bitmap (bit `i % 8` of byte `i / 8` for column `i`) and then one field
//! per column, without alignment. Numbers are little-endian.

use crate::field::{Value, decode, encode, read_short, short_width};
use crate::{Column, Error, Kind, Schema};

impl Schema {
    /// Reads a column from the first [`width`](Self::width) bytes of `record`.
    ///
    /// Every byte pattern gives a value of the column's type or [`Value::Missing`], in a fixed
    /// number of steps. A column that does not exist, or too short a record, gives `Missing`.
    #[inline]
    pub fn get<'a>(&self, column: usize, record: &'a [u8]) -> Value<'a> {
        let (value, present) = self.decode(column, record);
        std::hint::select_unpredictable(present, value, Value::Missing)
    }

    /// A value of the column's type, and whether the record has it. Matching on that value takes
    /// the same branch for every record, so time does not show how many values are missing.
    #[doc(hidden)]
    #[inline(always)]
    pub fn decode<'a>(&self, column: usize, record: &'a [u8]) -> (Value<'a>, bool) {
        let Some((definition, place)) = self.field(column, record.len()) else {
            return (Value::Missing, false);
        };
        let (value, valid) = decode(definition, &record[place]);
        (value, valid & has(column, record))
    }

    /// Whether a text column holds exactly `wanted`, and whether the record has a value there. It
    /// looks at as many bytes as `wanted` has, however long the text is and however early they differ.
    #[doc(hidden)]
    #[inline(always)]
    pub fn text_is(&self, column: usize, record: &[u8], wanted: &[u8]) -> (bool, bool) {
        let Some((definition, place)) = self.field(column, record.len()) else {
            return (false, false);
        };
        let &Kind::Text { max_bytes } = definition.kind() else { return (false, false) };
        let (length, text) = record[place].split_at(short_width(max_bytes));
        let lengths = usize::from(read_short(length)).min(max_bytes) ^ wanted.len();
        let difference =
            text.iter().zip(wanted).fold(lengths, |sum, (a, b)| sum | usize::from(a ^ b));
        (difference == 0, has(column, record))
    }

    /// Writes a column into the first [`width`](Self::width) bytes of `record`.
    ///
    /// Nothing of the field's earlier content remains. NaN is stored as missing. A value of
    /// another type, or one that the field cannot hold, is an error and changes nothing.
    #[inline(always)]
    pub fn set(&self, column: usize, record: &mut [u8], value: Value<'_>) -> Result<(), Error> {
        let Some((definition, place)) = self.field(column, record.len()) else {
            let length = record.len();
            return Err(Error::Value(format!("no column {column} in a record of {length} bytes")));
        };
        let bit = 1 << (column % 8);
        if matches!(value, Value::Missing) || matches!(value, Value::Float(x) if x.is_nan()) {
            record[place].fill(0);
            record[column / 8] &= !bit;
        } else if encode(definition, value, &mut record[place]) {
            record[column / 8] |= bit;
        } else {
            return Err(misfit(definition, value));
        }
        Ok(())
    }

    /// Writes one value for each column.
    #[doc(hidden)]
    pub fn set_all(&self, record: &mut [u8], values: &[Value<'_>]) -> Result<(), Error> {
        let columns = self.columns().len();
        if !self.tables().is_empty() {
            return Err(Error::Value("this record is a person; build it with `Person`".into()));
        } else if values.len() != columns {
            let given = values.len();
            return Err(Error::Value(format!("a record has {given} values; give {columns}")));
        }
        values.iter().enumerate().try_for_each(|(column, &value)| self.set(column, record, value))
    }
}

#[cold]
fn misfit(column: &Column, value: Value<'_>) -> Error {
    Error::Value(match (column.packing, column.kind(), value) {
        (Some(packing), Kind::Integer { .. }, Value::Integer(n)) => format!(
            "{n} does not fit in bytes = {}, whose greatest is {}; raise `bytes` for {:?} in the schema",
            packing.bytes,
            packing.greatest(),
            column.name()
        ),
        (Some(packing), Kind::Float { .. }, Value::Float(x)) => format!(
            "{x:?} does not fit in bytes = {} with scale = {}; raise `{}` for {:?} in the schema, \
             or give it the type float",
            packing.bytes,
            packing.scale,
            if packing.to_units(x).is_some() { "bytes" } else { "scale" },
            column.name()
        ),
        _ => format!("the value does not fit column {:?}: {}", column.name(), column.kind()),
    })
}

#[inline(always)]
fn has(column: usize, record: &[u8]) -> bool {
    record[column / 8] >> (column % 8) & 1 == 1
}
