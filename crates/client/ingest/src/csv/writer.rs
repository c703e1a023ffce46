//! Records to CSV, in a form that reads back to the same records.

use std::io::{self, Write};

use veildraw_schema::{Kind, Schema, Value, format_date};

use super::dialect::DELIMITERS;
use crate::header::{cell_count, header};
use crate::tensor::{self, Number};

const FLUSH_BYTES: usize = 64 << 10;

/// Writes records as CSV with a header. Output is buffered until [`finish`](Self::finish).
///
/// A missing value is an empty cell, floats read back exactly, and a tensor takes one cell for
/// each element. Errors are those of the output, with their kind unchanged.
pub struct CsvWriter<W: Write> {
    out: W,
    schema: Schema,
    has_leading: bool,
    buffer: Vec<u8>,
}

impl<W: Write> CsvWriter<W> {
    /// `leading_column` names a column of numbers that goes before the schema's own.
    pub fn new(out: W, schema: &Schema, leading_column: Option<&str>) -> Self {
        let mut buffer = Vec::new();
        for name in leading_column.into_iter().chain(header(schema).iter().map(String::as_str)) {
            push_text(&mut buffer, name.as_bytes());
            buffer.push(b',');
        }
        end_row(&mut buffer, 0);
        Self { out, schema: schema.clone(), has_leading: leading_column.is_some(), buffer }
    }

    /// Writes one record. `leading` goes in the leading column, if there is one.
    pub fn write(&mut self, leading: Option<u64>, record: &[u8]) -> io::Result<()> {
        let buffer = &mut self.buffer;
        let start = buffer.len();
        if self.has_leading {
            if let Some(number) = leading {
                push_integer(buffer, number);
            }
            buffer.push(b',');
        }
        for (index, column) in self.schema.columns().iter().enumerate() {
            push_cells(buffer, column.kind(), self.schema.get(index, record))?;
        }
        end_row(buffer, start);
        if buffer.len() >= FLUSH_BYTES {
            self.out.write_all(buffer)?;
            buffer.clear();
        }
        Ok(())
    }

    /// Writes what is buffered and flushes the output.
    pub fn finish(mut self) -> io::Result<()> {
        self.out.write_all(&self.buffer)?;
        self.out.flush()
    }
}

/// Puts a comma after every cell.
fn push_cells(buffer: &mut Vec<u8>, kind: &Kind, value: Value<'_>) -> io::Result<()> {
    match (value, kind) {
        (Value::Integer(n), _) => push_integer(buffer, n),
        (Value::Float(x), _) => write!(buffer, "{x:?}")?,
        (Value::Boolean(b), _) => write!(buffer, "{b}")?,
        (Value::Category(i), Kind::Category { values }) => {
            push_text(buffer, values[i as usize].as_bytes());
        }
        (Value::Text(text), _) => push_text(buffer, text),
        (Value::Date(days), _) => buffer.extend(format_date(days).bytes()),
        (Value::Tensor(bytes), Kind::Tensor { element, .. }) => {
            for number in tensor::numbers(*element, bytes) {
                match number {
                    Number::Integer(n) => push_integer(buffer, n),
                    Number::Single(x) => write!(buffer, "{x:?}")?,
                    Number::Double(x) => write!(buffer, "{x:?}")?,
                }
                buffer.push(b',');
            }
            return Ok(());
        }
        _ => buffer.resize(buffer.len() + cell_count(kind) - 1, b','),
    }
    buffer.push(b',');
    Ok(())
}

/// Turns the last comma of the row that begins at `start` into a line end.
fn end_row(buffer: &mut Vec<u8>, start: usize) {
    buffer.pop();
    // Bare commas would be read back as an empty row, not as a record with every value missing.
    if buffer[start..].iter().all(|&byte| byte == b',') {
        buffer.splice(start..start, *b"\"\"");
    }
    buffer.push(b'\n');
}

fn push_integer(buffer: &mut Vec<u8>, n: impl itoa::Integer) {
    buffer.extend_from_slice(itoa::Buffer::new().format(n).as_bytes());
}

/// Quotes whatever could be taken for a delimiter, so that detection finds the comma.
fn push_text(buffer: &mut Vec<u8>, text: &[u8]) {
    if !text.iter().any(|byte| DELIMITERS.contains(byte) || b"\"\r\n".contains(byte)) {
        return buffer.extend_from_slice(text);
    }
    buffer.push(b'"');
    for &byte in text {
        if byte == b'"' {
            buffer.push(b'"');
        }
        buffer.push(byte);
    }
    buffer.push(b'"');
}
