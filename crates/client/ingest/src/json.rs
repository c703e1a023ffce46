//! Records as JSON.

use serde_json::Value as Json;
use veildraw_schema::{Kind, Schema, Value, format_date};

use crate::tensor::{self, Number};

/// A record as an object with one key for each column.
///
/// A missing value is `null` and a tensor is a flat array. JSON has no number for infinity or
/// NaN, so those are the strings `"inf"`, `"-inf"` and `"NaN"`.
pub fn to_json(schema: &Schema, record: &[u8]) -> Json {
    let columns = schema.columns().iter().enumerate();
    columns.map(|(i, column)| (column.name(), json(column.kind(), schema.get(i, record)))).collect()
}

fn json(kind: &Kind, value: Value<'_>) -> Json {
    match (value, kind) {
        (Value::Integer(n), _) => n.into(),
        (Value::Float(x), _) => float(x),
        (Value::Boolean(b), _) => b.into(),
        (Value::Category(i), Kind::Category { values }) => values[i as usize].as_str().into(),
        (Value::Text(bytes), _) => String::from_utf8_lossy(bytes).into(),
        (Value::Date(days), _) => format_date(days).into(),
        (Value::Tensor(bytes), Kind::Tensor { element, .. }) => tensor::numbers(*element, bytes)
            .map(|number| match number {
                Number::Integer(n) => n.into(),
                Number::Single(x) => float(x.into()),
                Number::Double(x) => float(x),
            })
            .collect(),
        _ => Json::Null,
    }
}

fn float(x: f64) -> Json {
    if x.is_finite() { x.into() } else { x.to_string().into() }
}
