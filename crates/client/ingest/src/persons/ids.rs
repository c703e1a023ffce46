//! Ids as bytes that are equal when the ids are, whatever the width or the list of their column.

use std::collections::HashMap;
use std::path::Path;

use veildraw_schema::{Kind, Link, Schema, Value, format_date, parse_date};

use crate::error::quote;
use crate::table::cell;
use crate::{Error, read_text};

/// Overwrites `id` with a row's value, and says whether it has one.
///
/// A marker such as `NA` is none, even in text. Otherwise the rows of all who lack an id would pass
/// for one person.
pub(super) fn read_id(schema: &Schema, column: usize, row: &[u8], id: &mut Vec<u8>) -> bool {
    id.clear();
    match (schema.get(column, row), schema.columns()[column].kind()) {
        (Value::Integer(number), _) => id.extend(number.to_be_bytes()),
        (Value::Date(day), _) => id.extend(i64::from(day).to_be_bytes()),
        (Value::Text(text), _) if !str::from_utf8(text).is_ok_and(cell::is_marker) => {
            id.extend(text)
        }
        (Value::Category(index), Kind::Category { values })
            if !cell::is_marker(&values[index as usize]) =>
        {
            id.extend(values[index as usize].bytes());
        }
        _ => {}
    }
    !id.is_empty()
}

/// An id as a message shows it.
pub(super) fn show_id(kind: &Kind, id: &[u8]) -> String {
    let number = i64::from_be_bytes(id.first_chunk().copied().unwrap_or_default());
    match kind {
        Kind::Integer { .. } => number.to_string(),
        Kind::Date { .. } => format_date(number as i32),
        _ => quote(&String::from_utf8_lossy(id)),
    }
}

/// The persons to leave out, and which of them have been met.
#[derive(Default)]
pub struct Deletions(HashMap<Vec<u8>, Wanted>);

struct Wanted {
    text: String,
    is_met: bool,
}

impl Deletions {
    /// Reads a file with one id on each line.
    pub fn read(path: &Path, schema: &Schema) -> Result<Self, Error> {
        let text = read_text(path)?;
        Self::parse(text.lines(), schema)
            .map_err(|(line, problem)| Error::line(path, line, problem))
    }

    /// An error has the place of the id, from 1.
    pub fn parse<'a>(
        ids: impl Iterator<Item = &'a str>,
        schema: &Schema,
    ) -> Result<Self, (u64, String)> {
        let columns = schema.tables().iter().filter_map(|table| match table.link() {
            Some(Link::Person(name)) => Some(&table.schema().columns()[table.place(name)?]),
            _ => None,
        });
        let columns: Vec<_> = columns.collect();
        let mut all = HashMap::new();
        for (line, text) in (1..).zip(ids) {
            let text = text.trim();
            let text =
                text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(text);
            let is_header =
                line == 1 && columns.iter().any(|column| column.name().eq_ignore_ascii_case(text));
            if text.is_empty() || is_header {
                continue;
            }
            let number = |number: Option<i64>, what| match number {
                Some(number) => Ok(number.to_be_bytes().to_vec()),
                None => Err((
                    line,
                    format!(
                        "{} is not {what}, as this vault's ids are; put one id on each line",
                        quote(text)
                    ),
                )),
            };
            let id = match columns.first().map(|column| column.kind()) {
                Some(Kind::Integer { .. }) => number(cell::integer(text), "an integer")?,
                Some(Kind::Date { .. }) => number(parse_date(text).map(i64::from), "a date")?,
                _ => text.as_bytes().to_vec(),
            };
            all.insert(id, Wanted { text: text.into(), is_met: false });
        }
        Ok(Self(all))
    }

    /// How many of them had rows.
    pub fn met(&self) -> usize {
        self.0.values().filter(|wanted| wanted.is_met).count()
    }

    /// The others, in order, as a message shows them.
    pub fn unmet(&self) -> Vec<String> {
        let unmet = self.0.values().filter(|wanted| !wanted.is_met);
        let mut unmet: Vec<_> = unmet.map(|wanted| quote(&wanted.text)).collect();
        unmet.sort();
        unmet
    }

    /// Whether this person is one of them.
    pub(super) fn meet(&mut self, id: &[u8]) -> bool {
        self.0.get_mut(id).map(|wanted| wanted.is_met = true).is_some()
    }
}
