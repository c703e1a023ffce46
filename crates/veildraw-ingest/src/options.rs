//! What the owner says about the input.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use encoding_rs::UTF_8;
use veildraw_schema::Schema;

use crate::Error;

const MAX_TEXT_BYTES: u64 = 16 << 20;

/// How to read the input. Messages call each option by the flag that is given here.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// `--schema`. Without it, names and types are inferred.
    pub schema: Option<Schema>,
    /// `--labels`: one IDX file of labels for each IDX input, in the same order.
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
    /// `--ignore-extra-columns`: leave out the columns that the schema does not have.
    pub ignore_extra_columns: bool,
    /// `--resize`: the width and height that images are scaled to.
    pub resize: Option<(u32, u32)>,
}

/// Reads a small text file that a person wrote, such as a schema or a file of queries.
pub fn read_text(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_TEXT_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| Error::io(path, cause))?;
    if bytes.len() as u64 > MAX_TEXT_BYTES {
        return Err(Error::file(path, "this is over 16 MiB; check that it is the right file"));
    }
    // `decode` follows a byte-order mark, so UTF-16 is read too.
    let (text, _, malformed) = UTF_8.decode(&bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if malformed || text.contains('\0') {
        let line =
            text.lines().take_while(|line| !line.contains(['\u{fffd}', '\0'])).count() as u64 + 1;
        return Err(Error::line(path, line, "this is not UTF-8; save the file as UTF-8"));
    }
    Ok(text)
}

/// Reads a schema from a TOML file.
pub fn read_schema(path: &Path) -> Result<Schema, Error> {
    Schema::from_toml(&read_text(path)?).map_err(|error| match error {
        veildraw_schema::Error::Toml { line, problem } => Error::line(path, line as u64, problem),
        other => Error::file(path, other.to_string()),
    })
}
