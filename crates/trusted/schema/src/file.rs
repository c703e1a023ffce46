//! What a schema's file says beside its columns: how the owner's files are written.
//!
//! None of this reaches a manifest. So owners who spell their numbers differently still have equal
//! schemas, and can form a union.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Schema;

/// A schema, and how to read files for it.
#[derive(Clone, Debug, PartialEq)]
pub struct SchemaFile {
    /// What a vault keeps.
    pub schema: Schema,
    /// The table `[reading]`.
    pub reading: Reading,
    /// By the name of their column.
    pub spellings: BTreeMap<String, Spelling>,
}

/// What holds for a whole file of text.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Reading {
    /// The code page of a file that is not Unicode.
    pub encoding: Option<String>,
    /// Whether each line is a row, so that no cell holds a line break.
    pub single_line: bool,
}

/// How one column's numbers or dates are written.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Spelling {
    /// The mark before the decimals.
    pub decimal: Option<Mark>,
    /// The mark between thousands, which is never the same.
    pub thousands: Option<Mark>,
    /// The order of the day and the month.
    pub dates: Option<DateOrder>,
}

/// A mark inside a number.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mark {
    /// `.`
    Point,
    /// `,`
    Comma,
}

/// Whether the day or the month comes first.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DateOrder {
    /// The day.
    Dmy,
    /// The month.
    Mdy,
}

impl From<Schema> for SchemaFile {
    fn from(schema: Schema) -> Self {
        Self { schema, reading: Reading::default(), spellings: BTreeMap::new() }
    }
}
