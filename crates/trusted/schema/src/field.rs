//! The bytes of one column's field in a record. This layout is a stored format.

use crate::date::{FIRST_DAY, LAST_DAY};
use crate::packing::Packing;
use crate::{Column, Kind};

/// The content of one column of one record.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value<'a> {
    /// No value.
    Missing,
    /// An integer, which may lie outside the column's bounds.
    Integer(i64),
    /// A float, which may lie outside the column's bounds or be infinite. NaN reads as missing.
    Float(f64),
    /// True or false.
    Boolean(bool),
    /// An index into the column's values.
    Category(u32),
    /// At most `max_bytes` bytes, which need not be UTF-8.
    Text(&'a [u8]),
    /// Days since 1970-01-01, in the years 1 to 9999. It may lie outside the column's bounds.
    Date(i32),
    /// Every element, little-endian. Float elements can be NaN or infinite.
    Tensor(&'a [u8]),
}

impl Value<'_> {
    /// A number, a boolean, a day or a category's index as a float, and anything else as 0.
    #[doc(hidden)]
    #[inline(always)]
    pub fn as_number(&self) -> f64 {
        match *self {
            Self::Integer(n) => n as f64,
            Self::Float(x) => x,
            // Hiding the integer keeps the compiler from choosing between two floats by a branch.
            Self::Boolean(b) => std::hint::black_box(i32::from(b)).into(),
            Self::Category(index) => index.into(),
            Self::Date(day) => day.into(),
            _ => 0.0,
        }
    }
}

/// Saturates, so that an absurd shape fails the limit on width.
pub(crate) fn field_width(column: &Column) -> usize {
    match column.kind() {
        Kind::Integer { .. } | Kind::Float { .. } => {
            column.packing.map_or(8, |packing| packing.bytes.into())
        }
        Kind::Boolean => 1,
        Kind::Category { values } => short_width(values.len().saturating_sub(1)),
        Kind::Text { max_bytes } => short_width(*max_bytes).saturating_add(*max_bytes),
        Kind::Date { .. } => 4,
        Kind::Tensor { element, shape } => {
            shape.iter().fold(element.size(), |bytes, &length| bytes.saturating_mul(length))
        }
    }
}

/// The field's value, and whether it means anything.
#[inline(always)]
pub(crate) fn decode<'a>(column: &Column, field: &'a [u8]) -> (Value<'a>, bool) {
    match column.kind() {
        Kind::Integer { .. } if column.packing.is_some() => {
            (Value::Integer(Packing::read(field)), true)
        }
        Kind::Float { .. } if let Some(packing) = column.packing => {
            (Value::Float(packing.to_float(Packing::read(field))), true)
        }
        Kind::Integer { .. } => (Value::Integer(i64::from_le_bytes(array(field))), true),
        Kind::Float { .. } => {
            let x = f64::from_le_bytes(array(field));
            (Value::Float(x), !x.is_nan())
        }
        Kind::Boolean => (Value::Boolean(field[0] != 0), true),
        Kind::Category { values } => {
            let index = read_short(field);
            (Value::Category(index.into()), usize::from(index) < values.len())
        }
        Kind::Text { max_bytes } => {
            let (length, text) = field.split_at(short_width(*max_bytes));
            (Value::Text(&text[..usize::from(read_short(length)).min(text.len())]), true)
        }
        Kind::Date { .. } => {
            (Value::Date(i32::from_le_bytes(array(field)).clamp(FIRST_DAY, LAST_DAY)), true)
        }
        Kind::Tensor { .. } => (Value::Tensor(field), true),
    }
}

/// Whether the value fitted.
#[inline(always)]
pub(crate) fn encode(column: &Column, value: Value<'_>, field: &mut [u8]) -> bool {
    match (column.kind(), value) {
        (Kind::Integer { .. }, Value::Integer(n)) if let Some(packing) = column.packing => {
            return packing.write(n, field);
        }
        (Kind::Float { .. }, Value::Float(x)) if let Some(packing) = column.packing => {
            return packing.to_units(x).is_some_and(|units| packing.write(units, field));
        }
        (Kind::Integer { .. }, Value::Integer(n)) => field.copy_from_slice(&n.to_le_bytes()),
        (Kind::Float { .. }, Value::Float(x)) => field.copy_from_slice(&x.to_le_bytes()),
        (Kind::Boolean, Value::Boolean(b)) => field[0] = b.into(),
        (Kind::Category { values }, Value::Category(i)) if (i as usize) < values.len() => {
            write_short(field, i as usize);
        }
        (Kind::Text { max_bytes }, Value::Text(text)) if text.len() <= *max_bytes => {
            let (length, room) = field.split_at_mut(short_width(*max_bytes));
            write_short(length, text.len());
            room[..text.len()].copy_from_slice(text);
            room[text.len()..].fill(0);
        }
        (Kind::Date { .. }, Value::Date(days)) if (FIRST_DAY..=LAST_DAY).contains(&days) => {
            field.copy_from_slice(&days.to_le_bytes());
        }
        (Kind::Tensor { .. }, Value::Tensor(bytes)) if bytes.len() == field.len() => {
            field.copy_from_slice(bytes);
        }
        _ => return false,
    }
    true
}

/// A short is a length or an index, in one byte if its greatest value allows and otherwise two.
pub(crate) fn short_width(greatest: usize) -> usize {
    if greatest <= u8::MAX.into() { 1 } else { 2 }
}

#[inline]
pub(crate) fn read_short(bytes: &[u8]) -> u16 {
    u16::from_le_bytes([bytes[0], bytes.get(1).copied().unwrap_or(0)])
}

#[inline]
pub(crate) fn write_short(bytes: &mut [u8], short: usize) {
    bytes[0] = short as u8;
    if let Some(high) = bytes.get_mut(1) {
        *high = (short >> 8) as u8;
    }
}

#[inline]
fn array<const N: usize>(field: &[u8]) -> [u8; N] {
    field.first_chunk().copied().unwrap_or([0; N])
}
