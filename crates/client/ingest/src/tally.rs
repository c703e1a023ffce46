//! Counts what the owner should hear about while records are made.

use veildraw_schema::{Kind, Schema, Value};

use crate::error::quote;

pub(crate) struct Tally {
    columns: Vec<Counts>,
    records: u64,
    blank_records: u64,
}

#[derive(Clone, Default)]
struct Counts {
    outside: u64,
    markers: u64,
    first_marker: String,
}

impl Tally {
    pub(crate) fn new(schema: &Schema) -> Self {
        Self {
            columns: vec![Counts::default(); schema.columns().len()],
            records: 0,
            blank_records: 0,
        }
    }

    pub(crate) fn has_records(&self) -> bool {
        self.records > 0
    }

    /// Notes a record with every value missing, which a row of units or dashes gives.
    #[inline]
    pub(crate) fn check_blank(&mut self, record: &[u8]) {
        self.records += 1;
        self.blank_records += u64::from(record.iter().all(|&byte| byte == 0));
    }

    #[inline]
    pub(crate) fn check_bounds(&mut self, column: usize, kind: &Kind, value: Value<'_>) {
        let outside = match (kind, value) {
            (&Kind::Integer { bounds: Some((low, high)) }, Value::Integer(n)) => {
                n < low || n > high
            }
            (&Kind::Float { bounds: Some((low, high)) }, Value::Float(x)) => x < low || x > high,
            (&Kind::Date { bounds: Some((low, high)) }, Value::Date(d)) => d < low || d > high,
            _ => false,
        };
        self.columns[column].outside += u64::from(outside);
    }

    /// Notes a cell such as `NA` in a text or category column, where it could mean two things.
    pub(crate) fn marker(&mut self, column: usize, cell: &str) {
        let counts = &mut self.columns[column];
        if counts.markers == 0 {
            counts.first_marker = cell.into();
        }
        counts.markers += 1;
    }

    pub(crate) fn warnings(&self, schema: &Schema) -> Vec<String> {
        let mut warnings = Vec::new();
        for (column, counts) in schema.columns().iter().zip(&self.columns) {
            let (name, kind) = (quote(column.name()), column.kind());
            if counts.outside > 0 {
                let values = counted(counts.outside, "value");
                warnings.push(format!(
                    "column {name} has {values} outside its bounds ({kind}); \
                     such values are stored as they are, and jobs clamp them"
                ));
            }
            if counts.markers > 0 {
                let (cells, marker) = (counted(counts.markers, "cell"), &counts.first_marker);
                let outcome = match kind {
                    Kind::Text { .. } => {
                        format!("kept as text; if it means missing, pass --missing '{marker}'")
                    }
                    _ => "read as missing; if it is a category, list it in the schema".into(),
                };
                warnings.push(format!("column {name} has {cells} like {marker:?}, {outcome}"));
            }
        }
        if self.blank_records > 0 {
            let records = counted(self.blank_records, "record");
            warnings.push(format!("kept {records} in which every value is missing"));
        }
        warnings
    }
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
