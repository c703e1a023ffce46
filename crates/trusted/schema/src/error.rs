//! What can be wrong with a schema or a value. All of it is the user's input.

/// A schema that is not valid, or a value that does not fit its column.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A mistake in the TOML form.
    #[error("line {line}: {problem}")]
    Toml {
        /// The line of the mistake, or of the column that holds it, from 1.
        line: usize,
        /// What is wrong, and the mend.
        problem: String,
    },
    /// A column's definition is not valid.
    #[error("column {} ({name:?}): {problem}", index + 1)]
    Column {
        /// The column's index, from 0.
        index: usize,
        /// The column's name.
        name: String,
        /// What is wrong, and the mend.
        problem: String,
    },
    /// A table of a dataset of persons is not valid.
    #[error("table {name:?}: {problem}")]
    Table {
        /// The table's name.
        name: String,
        /// What is wrong, and the mend.
        problem: String,
    },
    /// The schema has no columns, too many, or too wide a record.
    #[error("{0}")]
    Size(String),
    /// [`Schema::set`](crate::Schema::set) was given something that it cannot store.
    #[error("{0}")]
    Value(String),
}
