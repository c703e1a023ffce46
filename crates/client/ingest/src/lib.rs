//! An owner's files to records, and records back to CSV.
//!
//! This runs on the owner's side only, so errors and warnings may quote the data. Input is
//! streamed, and no plaintext is written to disk.
//!
//! Under a given schema, a record depends only on its own row, the header, the schema and the
//! options. Otherwise ε would hold between vaults, and not between the owner's files. So other rows
//! can have a file refused, but never change how a row is read. `Options::is_strict` marks each
//! place that keeps this rule.
//!
//! ```
//! use veildraw_ingest::{Dataset, Options};
//! use veildraw_schema::Value;
//!
//! # let directory = tempfile::tempdir()?;
//! # let path = directory.path().join("people.csv");
//! std::fs::write(&path, "name,age\nAda,36\n")?;
//! let dataset = Dataset::open(&[path], Options::default(), &|_, _| {})?;
//! let mut records = dataset.records()?;
//! let mut record = vec![0; dataset.schema().width()];
//! while records.next_into(&mut record)? {
//!     assert_eq!(dataset.schema().get(1, &record), Value::Integer(36));
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod arrow;
mod cifar;
mod csv;
mod dataset;
mod draft;
mod error;
mod folder;
mod foreign;
mod format;
mod gather;
mod grid;
mod header;
mod idx;
mod images;
mod input;
mod json;
mod json_lines;
mod meter;
mod numpy;
mod options;
pub mod persons;
mod source;
mod table;
mod tally;
mod tensor;
mod text;
mod text_file;
mod workbook;

pub use crate::csv::CsvWriter;
pub use dataset::{Dataset, Records};
pub use draft::{Draft, draft};
pub use error::Error;
pub use json::to_json;
pub use options::{Options, read_schema, read_schema_file};
pub use text_file::read_text;
pub use veildraw_schema::{DateOrder, Mark, SchemaFile};
