//! Records to columns that NumPy can view, and back.
//!
//! A column is little-endian bytes. Integers, categories and dates take an `i64` for each row, and
//! floats an `f64`. Text is padded with zeros to its `max_bytes`.

use std::hint::select_unpredictable;

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use veildraw::Sample;
use veildraw::schema::{Kind, Schema, Selection, Slots, Table, Value};

use crate::errors::input;

/// A column's bytes, and for each row a byte that says whether it has a value.
pub(crate) type Given<'py> = (PyReadonlyArray1<'py, u8>, PyReadonlyArray1<'py, u8>);

type Flags<'py> = Bound<'py, PyArray1<bool>>;

/// A batch's number and mask, and the bytes and presence of each column.
pub(crate) type Arrays<'py> = (u64, Flags<'py>, Vec<(Bound<'py, PyArray1<u8>>, Flags<'py>)>);

/// Some columns of one sample.
pub(crate) struct Batch {
    number: u64,
    mask: Vec<bool>,
    columns: Vec<(Vec<u8>, Vec<bool>)>,
}

impl Batch {
    /// `wanted` has places in the list of [`parts`].
    pub(crate) fn new(
        (schema, wanted): (&Schema, &[usize]),
        number: u64,
        records: &[u8],
        mask: Vec<bool>,
    ) -> Self {
        let parts = parts(schema);
        let mut columns = Vec::new();
        for same_table in wanted.chunk_by(|&a, &b| parts[a].table == parts[b].table) {
            let places = same_table.iter().map(|&at| parts[at].column);
            let Some(table) = parts[same_table[0]].table else {
                columns.extend(places.flatten().map(|column| column_of(schema, column, records)));
                continue;
            };
            let rows = schema.tables()[table].schema();
            let mut slots = Slots::default();
            Selection::all(schema).reader(schema, table, rows).read(records, &mut slots);
            columns.extend(places.map(|place| match place {
                Some(column) => column_of(rows, column, slots.rows()),
                None => (Vec::new(), slots.filled().into()),
            }));
        }
        Self { number, columns, mask }
    }

    pub(crate) fn of(columns: (&Schema, &[usize]), sample: &Sample<'_>) -> Self {
        Self::new(columns, sample.number(), sample.bytes(), sample.mask().into())
    }

    /// The bytes that a batch of so many rows holds.
    pub(crate) fn bytes((schema, wanted): (&Schema, &[usize]), rows: u64) -> u64 {
        let parts = parts(schema);
        let of_part = |&Part { table, column }: &Part| {
            let table = table.map(|at| &schema.tables()[at]);
            let columns = table.map_or(schema, Table::schema).columns();
            table.map_or(1, Table::max_rows)
                * (1 + column.map_or(0, |at| width(columns[at].kind())))
        };
        let wanted = wanted.iter().filter_map(|&at| parts.get(at));
        rows.saturating_mul(1 + wanted.map(of_part).sum::<usize>() as u64)
    }

    /// NumPy takes the buffers over, without a copy.
    pub(crate) fn into_arrays(self, py: Python<'_>) -> Arrays<'_> {
        let columns = self
            .columns
            .into_iter()
            .map(|(bytes, present)| (bytes.into_pyarray(py), present.into_pyarray(py)));
        (self.number, self.mask.into_pyarray(py), columns.collect())
    }
}

/// A column of the records or of a private table, or without a `column` the table's filled slots.
struct Part {
    table: Option<usize>,
    column: Option<usize>,
}

/// All that a batch can hold, in the order in which Python's `parts_of` lists it too.
fn parts(schema: &Schema) -> Vec<Part> {
    let columns = |schema: &Schema| (0..schema.columns().len()).map(Some);
    let private = schema.tables().iter().enumerate().filter(|(_, table)| table.link().is_some());
    let of_tables = private.flat_map(|(at, table)| {
        [None]
            .into_iter()
            .chain(columns(table.schema()))
            .map(move |column| Part { table: Some(at), column })
    });
    columns(schema).map(|column| Part { table: None, column }).chain(of_tables).collect()
}

/// Every row takes the same steps. Padding and missing values become zeros.
fn column_of(schema: &Schema, column: usize, rows: &[u8]) -> (Vec<u8>, Vec<bool>) {
    let width = width(schema.columns()[column].kind());
    let rows = rows.chunks_exact(schema.width());
    let mut bytes = Vec::with_capacity(rows.len() * width);
    let mut present = Vec::with_capacity(rows.len());
    for row in rows {
        let (value, has) = schema.decode(column, row);
        let keep = select_unpredictable(has, u8::MAX, 0);
        let mut put = |field: &[u8]| bytes.extend(field.iter().map(|byte| byte & keep));
        match value {
            Value::Integer(number) => put(&number.to_le_bytes()),
            Value::Float(number) => put(&number.to_le_bytes()),
            Value::Boolean(flag) => put(&[flag.into()]),
            Value::Category(index) => put(&i64::from(index).to_le_bytes()),
            Value::Date(day) => put(&i64::from(day).to_le_bytes()),
            Value::Text(field) | Value::Tensor(field) => put(field),
            _ => {}
        }
        present.push(has);
        bytes.resize(present.len() * width, 0);
    }
    (bytes, present)
}

/// Lays columns out as records.
pub(crate) fn join(schema: &Schema, given: &[Given<'_>]) -> PyResult<Vec<u8>> {
    let rows = given.first().map_or(Ok(0), |(_, present)| present.as_slice().map(<[u8]>::len))?;
    let mut records = vec![0; rows * schema.width()];
    for (at, (column, (bytes, present))) in schema.columns().iter().zip(given).enumerate() {
        let (width, bytes, present) =
            (width(column.kind()), bytes.as_slice()?, present.as_slice()?);
        if (bytes.len(), present.len()) != (rows * width, rows) {
            return Err(input(format!(
                "the column {:?} has another length than the first",
                column.name()
            )));
        }
        let cells =
            records.chunks_exact_mut(schema.width()).zip(bytes.chunks_exact(width)).zip(present);
        for ((record, field), _) in cells.filter(|&(_, &has)| has != 0) {
            let word = field.first_chunk().copied().unwrap_or_default();
            let value = match (column.kind(), i64::from_le_bytes(word)) {
                (Kind::Integer { .. }, number) => Value::Integer(number),
                (Kind::Float { .. }, _) => Value::Float(f64::from_le_bytes(word)),
                (Kind::Boolean, _) => Value::Boolean(field[0] != 0),
                (Kind::Category { .. }, index) => {
                    Value::Category(index.try_into().unwrap_or(u32::MAX))
                }
                (Kind::Date { .. }, day) => Value::Date(day.try_into().unwrap_or(i32::MAX)),
                (Kind::Text { .. }, _) => Value::Text(
                    &field[..field.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)],
                ),
                _ => Value::Tensor(field),
            };
            schema.set(at, record, value).map_err(input)?;
        }
    }
    Ok(records)
}

pub(crate) fn check(schema: &Schema, columns: &[usize]) -> PyResult<()> {
    let count = parts(schema).len();
    if columns.iter().all(|&at| at < count) {
        Ok(())
    } else {
        Err(input("there is no such column"))
    }
}

fn width(kind: &Kind) -> usize {
    match kind {
        Kind::Boolean => 1,
        Kind::Text { max_bytes } => *max_bytes,
        Kind::Tensor { element, shape } => element.size() * shape.iter().product::<usize>(),
        _ => 8,
    }
}
