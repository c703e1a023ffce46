//! What the owner says about the input.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use veildraw_schema::{Reading, Schema, SchemaFile, Spelling};

use crate::{Error, read_text};

/// How to read the input. Messages call each option by the flag that is given here.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// `--schema`. Without it, names and types are inferred.
    pub schema: Option<Schema>,
    /// What the schema's file says about whole files. An option overrides it.
    pub reading: Reading,
    /// What the schema's file says about each column. An option overrides it.
    pub spellings: BTreeMap<String, Spelling>,
    /// Lets one row decide how others are read, as without a schema. It is for records that get no
    /// privacy, and for a schema that was itself inferred from these files.
    pub may_guess: bool,
    /// Whether files without any rows are no mistake.
    pub may_be_empty: bool,
    /// The columns that hold ids. In them a marker such as `NA` is missing, even as text.
    pub ids: Vec<String>,
    /// `--labels`: one file of labels for each IDX or `.npy` input, in the same order.
    pub labels: Vec<PathBuf>,
    /// `--delimiter`. Without it, one of comma, semicolon, tab and `|` is detected.
    pub delimiter: Option<char>,
    /// `--encoding`: a WHATWG label such as `windows-1252`. A byte-order mark overrides it.
    pub encoding: Option<String>,
    /// `--missing`: cells that mean a missing value in every column, text included.
    pub missing: Vec<String>,
    /// `--header` or `--no-header`. Without either, the first row is the header, and it is an
    /// error if it looks like data.
    pub header: Option<bool>,
    /// `--skip`: the rows above the header, blank ones included. Without it, a plain title is found.
    pub skip: Option<u64>,
    /// `--single-line`: no cell holds a line break.
    pub single_line: bool,
    /// `--decimal`, for every column.
    pub decimal_comma: Option<bool>,
    /// `--dates`, for every column.
    pub month_first: Option<bool>,
    /// `--years-from`: the earliest year that one of two digits can be.
    pub years_from: Option<u16>,
    /// `--only`: a sheet of a workbook, arrays of an `.npz` file, or files of a folder or an archive.
    pub only: Vec<String>,
    /// `--ignore-extra-columns`: leave out the columns that the schema does not have.
    pub ignore_extra_columns: bool,
    /// `--resize`: the width and height that images are scaled to.
    pub resize: Option<(u32, u32)>,
}

impl Options {
    /// Sets the schema, and all that its file says about reading.
    pub fn set_schema(&mut self, file: SchemaFile) {
        self.schema = Some(file.schema);
        self.reading = file.reading;
        self.spellings = file.spellings;
    }

    /// Whether no row may decide how another is read.
    pub(crate) fn is_strict(&self) -> bool {
        self.schema.is_some() && !self.may_guess
    }
}

/// Reads the columns of a schema from a TOML file.
pub fn read_schema(path: &Path) -> Result<Schema, Error> {
    Ok(read_schema_file(path)?.schema)
}

/// Reads a schema from a TOML file, with what that says about reading.
pub fn read_schema_file(path: &Path) -> Result<SchemaFile, Error> {
    SchemaFile::from_toml(&read_text(path)?).map_err(|error| match error {
        veildraw_schema::Error::Toml { line, problem } => Error::line(path, line as u64, problem),
        other => Error::file(path, other.to_string()),
    })
}
