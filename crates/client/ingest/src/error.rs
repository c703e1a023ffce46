//! Errors, split by who is at fault: the user's input, or the machine.

use std::io;
use std::path::{Path, PathBuf};

/// Why input could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file is absent, malformed or ambiguous, or does not match the schema.
    #[error("{}{}: {problem}", path.display(), place(*line, unit, column.as_deref()))]
    #[non_exhaustive]
    Input {
        /// The file.
        path: PathBuf,
        /// The line, from 1.
        line: Option<u64>,
        /// Whether that is a `line` or a `row`.
        unit: &'static str,
        /// The column's name.
        column: Option<String>,
        /// What is wrong, and the mend.
        problem: String,
    },
    /// The options are wrong, whatever the files hold.
    #[error("{0}")]
    Usage(String),
    /// The operating system failed to read a file.
    #[error("{}: reading failed ({cause}); check the device and try again", path.display())]
    #[non_exhaustive]
    Io {
        /// The file.
        path: PathBuf,
        /// The system's error.
        cause: io::Error,
    },
    /// A stream could not be kept for its second reading.
    #[error("{}: cannot keep an encrypted copy ({cause}); set TMPDIR to a disk with room, or give a plain file", path.display())]
    #[non_exhaustive]
    Spool {
        /// The stream.
        path: PathBuf,
        /// The system's error.
        cause: io::Error,
    },
    /// Rows could not be kept while they were grouped by person.
    #[error("{}: cannot keep encrypted rows here to group them ({cause}); set TMPDIR to a disk with room", directory.display())]
    #[non_exhaustive]
    Spill {
        /// Where temporary files go.
        directory: PathBuf,
        /// The system's error.
        cause: io::Error,
    },
}

impl Error {
    /// Whether the user can mend this by changing the input or the options.
    pub fn is_input(&self) -> bool {
        !matches!(self, Self::Io { .. } | Self::Spool { .. } | Self::Spill { .. })
    }

    pub(crate) fn file(path: &Path, problem: impl Into<String>) -> Self {
        Self::at(path, None, None, problem.into())
    }

    pub(crate) fn line(path: &Path, line: u64, problem: impl Into<String>) -> Self {
        Self::at(path, Some(("line", line)), None, problem.into())
    }

    pub(crate) fn row(path: &Path, row: u64, problem: impl Into<String>) -> Self {
        Self::at(path, Some(("row", row)), None, problem.into())
    }

    pub(crate) fn at(
        path: &Path,
        place: Option<(&'static str, u64)>,
        column: Option<&str>,
        problem: String,
    ) -> Self {
        let (unit, line) = place.unzip();
        Self::Input {
            path: path.into(),
            line,
            unit: unit.unwrap_or_default(),
            column: column.map(String::from),
            problem,
        }
    }

    pub(crate) fn damaged(path: &Path, what: &str, cause: impl ToString) -> Self {
        let cause = cause.to_string();
        Self::file(
            path,
            format!(
                "the {what} is damaged, cut short or of a rare kind ({cause:.200}); get a fresh copy, or save it again"
            ),
        )
    }

    pub(crate) fn io(path: &Path, cause: io::Error) -> Self {
        use io::ErrorKind::*;
        let problem = match cause.kind() {
            NotFound | NotADirectory | InvalidFilename => "no such file; check the path".into(),
            PermissionDenied => "permission denied; make the file readable".into(),
            IsADirectory => "this is a directory; name a file in it".into(),
            FileTooLarge => cause.to_string(),
            // Only decompressors raise errors that the system did not.
            _ if cause.raw_os_error().is_none() => {
                return cause
                    .downcast()
                    .unwrap_or_else(|cause| Self::damaged(path, "compressed data", cause));
            }
            _ => return Self::Io { path: path.into(), cause },
        };
        Self::file(path, problem)
    }
}

/// A cell as a message shows it: short, and with nothing that a terminal would obey.
pub(crate) fn quote(text: &str) -> String {
    match text.char_indices().nth(40) {
        Some((cut, _)) => format!("{:?}...", &text[..cut]),
        None => format!("{text:?}"),
    }
}

fn place(line: Option<u64>, unit: &str, column: Option<&str>) -> String {
    let line = line.map(|line| format!(", {unit} {line}"));
    let column = column.map(|name| format!(", column {}", quote(name)));
    line.into_iter().chain(column).collect()
}
