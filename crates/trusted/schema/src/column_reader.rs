//! Reads one column of many records as floats, with NaN for what is missing. No branch or address
//! depends on a record.

use crate::field::{field_width, read_short, short_width};
use crate::packing::Packing;
use crate::{Column, Kind, Schema, Selection};

/// The bytes of text that one float holds exactly.
pub const WORD_BYTES: usize = 6;

/// Where a column's fields are in each record, which has `slots` of them.
#[derive(Clone, Debug)]
pub struct ColumnReader {
    record_width: usize,
    slots: usize,
    /// The bit of the record that says whether the first slot has a value.
    presence: Option<usize>,
    start: usize,
    width: usize,
    form: Form,
}

#[derive(Clone, Copy, Debug)]
enum Form {
    Unsigned,
    Signed,
    Decimal(Packing),
    Float,
    Text(usize),
    Other,
}

impl ColumnReader {
    /// For records that are rows of `schema`.
    pub fn of_rows(schema: &Schema, column: usize) -> Self {
        let start = schema.fields[column].start;
        Self::new(&schema.columns()[column], schema.width(), 1, column, start)
    }

    /// For the `selection` of persons, which has to have that column. Without a column it reads the
    /// table's stripe of slots.
    pub fn of_persons(
        schema: &Schema,
        selection: &Selection,
        table: usize,
        column: Option<usize>,
    ) -> Self {
        let layout = &schema.persons;
        let definition = &layout.tables[table];
        let slots = definition.max_rows();
        let record_width = selection.width(schema);
        let start =
            selection.start_of(schema, layout.firsts[table] + column.map_or(0, |at| at + 1));
        let Some(column) = column else {
            let width = layout.slot_bytes(table);
            return Self {
                record_width,
                slots,
                presence: None,
                start,
                width,
                form: Form::Unsigned,
            };
        };
        let column = &definition.schema().columns()[column];
        Self::new(column, record_width, slots, 8 * start, start + slots.div_ceil(8))
    }

    /// The stored numbers, unchecked. For text it gives the length, and for a tensor 0.
    #[inline(always)]
    pub fn numbers(&self, records: &[u8], out: &mut [f64]) {
        match (self.form, self.width) {
            (Form::Unsigned, 1) => self.each(1, records, out, |field| field[0].into()),
            (Form::Unsigned, _) => self.each(2, records, out, |field| read_short(field).into()),
            (Form::Signed | Form::Decimal(_), 1) => {
                self.each(1, records, out, |field| (field[0] as i8).into());
            }
            (Form::Signed | Form::Decimal(_), 2) => {
                self.each(2, records, out, |field| i16::from_le_bytes(array(field)).into());
            }
            (Form::Signed | Form::Decimal(_), 4) => {
                self.each(4, records, out, |field| i32::from_le_bytes(array(field)).into());
            }
            (Form::Signed | Form::Decimal(_), 8) => {
                self.each(8, records, out, |field| i64::from_le_bytes(array(field)) as f64);
            }
            (Form::Signed | Form::Decimal(_), width) => {
                self.each(width, records, out, |field| Packing::read(field) as f64);
            }
            (Form::Float, _) => {
                self.each(8, records, out, |field| f64::from_le_bytes(array(field)))
            }
            (Form::Text(max_bytes), width) => {
                self.each(width, records, out, |field| length(field, max_bytes) as f64);
            }
            (Form::Other, width) => self.each(width, records, out, |_| 0.0),
        }
        if let Form::Decimal(packing) = self.form {
            out.iter_mut().for_each(|x| *x = packing.scale_down(*x));
        }
    }

    /// What rounding to a float takes from each integer.
    pub fn residues(&self, records: &[u8], out: &mut [f64]) {
        self.each(self.width, records, out, |field| {
            let integer = Packing::read(field);
            let high = (integer >> 32) as f64 * (1u64 << 32) as f64;
            (high - integer as f64) + (integer & 0xffff_ffff) as f64
        });
    }

    /// These bytes of each text, big-endian. They are zeros past its end, whatever is stored there.
    pub fn words(&self, word: usize, records: &[u8], out: &mut [f64]) {
        let Form::Text(max_bytes) = self.form else { return };
        let first = word * WORD_BYTES;
        self.each(self.width, records, out, |field| {
            let length = length(field, max_bytes);
            let text = &field[short_width(max_bytes)..];
            let bytes = (first..first + WORD_BYTES).map(|at| {
                let is_inside = (at as i64 - length) >> 63;
                i64::from(text.get(at).copied().unwrap_or(0)) & is_inside
            });
            bytes.fold(0, |word, byte| word << 8 | byte) as f64
        });
    }

    fn new(column: &Column, record_width: usize, slots: usize, bit: usize, start: usize) -> Self {
        let form = match column.kind() {
            Kind::Integer { .. } | Kind::Date { .. } | Kind::Timestamp { .. } => Form::Signed,
            Kind::Float { .. } => column.packing.map_or(Form::Float, Form::Decimal),
            Kind::Boolean | Kind::Category { .. } => Form::Unsigned,
            Kind::Text { max_bytes } => Form::Text(*max_bytes),
            Kind::Tensor { .. } => Form::Other,
        };
        Self { record_width, slots, presence: Some(bit), start, width: field_width(column), form }
    }

    #[inline(always)]
    fn each(&self, width: usize, records: &[u8], out: &mut [f64], read: impl Fn(&[u8]) -> f64) {
        let records = records.chunks_exact(self.record_width);
        if let (1, Some(bit)) = (self.slots, self.presence) {
            for (out, record) in out.iter_mut().zip(records) {
                *out = blank(read(&record[self.start..][..width]), record[bit / 8], bit % 8);
            }
            return;
        }
        for (out, record) in out.chunks_exact_mut(self.slots).zip(records) {
            let fields = record[self.start..][..self.slots * width].chunks_exact(width);
            out.iter_mut().zip(fields).for_each(|(out, field)| *out = read(field));
            let Some(bit) = self.presence else { continue };
            let (eights, rest) = out.as_chunks_mut::<8>();
            let flags = &record[bit / 8..];
            for (eight, &flags) in eights.iter_mut().zip(flags) {
                *eight = std::array::from_fn(|at| blank(eight[at], flags, at));
            }
            for (at, out) in rest.iter_mut().enumerate() {
                *out = blank(*out, flags[self.slots / 8], at);
            }
        }
    }
}

impl Column {
    /// Whether a float may round its integers.
    #[doc(hidden)]
    pub fn is_wide_integer(&self) -> bool {
        matches!(self.kind(), Kind::Integer { .. }) && field_width(self) > 6
    }
}

/// A float of all ones is NaN.
#[inline(always)]
fn blank(x: f64, flags: u8, bit: usize) -> f64 {
    f64::from_bits(x.to_bits() | (u64::from(flags) >> bit & 1).wrapping_sub(1))
}

#[inline(always)]
fn length(field: &[u8], max_bytes: usize) -> i64 {
    let excess = i64::from(read_short(&field[..short_width(max_bytes)])) - max_bytes as i64;
    max_bytes as i64 + (excess & excess >> 63)
}

#[inline(always)]
fn array<const N: usize>(field: &[u8]) -> [u8; N] {
    field.first_chunk().copied().unwrap_or([0; N])
}
