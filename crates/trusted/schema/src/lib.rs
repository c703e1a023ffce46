//! Schemas, and the fixed-width layout of the records they describe.
//!
//! A schema is public. A record is not, and an owner can seal any bytes as one. So decoding is
//! total: a record that failed when it was drawn would reveal the sample.
//!
//! ```
//! use veildraw_schema::{Column, Kind, Schema, Value};
//!
//! let schema = Schema::new(vec![Column::new("age", Kind::Integer { bounds: Some((0, 120)) })])?;
//! let mut record = vec![0; schema.width()];
//! assert_eq!(schema.get(0, &record), Value::Missing);
//! schema.set(0, &mut record, Value::Integer(39))?;
//! assert_eq!(schema.get(0, &record), Value::Integer(39));
//! # Ok::<(), veildraw_schema::Error>(())
//! ```

mod column;
mod date;
mod error;
mod field;
mod file;
mod form;
mod packing;
mod record;
mod schema;
mod selection;
mod table_form;
mod text;

pub use column::{Column, Element, Kind, MAX_TEXT_BYTES};
pub use date::{format_date, parse_date};
pub use error::Error;
pub use field::Value;
pub use file::{DateOrder, Mark, Reading, SchemaFile, Spelling};
pub use form::TYPES;
pub use schema::{Keep, Link, MAX_COLUMNS, MAX_TABLES, Person, Schema, Table, Via};
pub use selection::{RowReader, Selection, Slots};
pub use text::decode_text;
