//! Veildraw's differentially private statistics: what is computed on samples. It knows of no store.
//!
//! A [`Question`] is checked against what is public, so no error depends on a record. Its
//! [`Task`] then takes records, with the same work for each, and releases a noisy [`Table`] once.
//!
//! ```text
//! sql        SQL --> a program, and a release for each GROUP BY that crosses records
//! program    runs steps on one record at a time, and on what is public or released
//! release    chooses what to release, and makes estimates from the noisy sums
//! boundary   clips, adds up, selects keys and adds noise; with `moments` and `quantile`, all that ε rests on
//! statement  runs the releases in turn, and lays out the answer
//! ```
//!
//! This crate is internal to Veildraw. Programs should use the `veildraw` crate.

mod bootstrap;
mod boundary;
mod counting;
mod interval;
mod moments;
mod program;
mod quantile;
mod range;
mod regression;
mod release;
mod sql;
mod statement;
mod table;
mod task;

pub use counting::{Categories, NoisyCount, find};
pub use program::{BATCH, Machine};
pub use regression::Regression;
pub use sql::{Keys, Records, Request, Tables, Visit};
pub use statement::Statement;
pub use table::{Bounds, Cell, Clipping, Estimate, Extent, Table, number};
pub use task::{Demand, Frame, Question, Stage, Task, Terms};

/// A question that cannot be answered privately. The message says how to mend it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    /// One that says `message`.
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

impl From<veildraw_dp::Error> for Error {
    fn from(error: veildraw_dp::Error) -> Self {
        Self(error.to_string())
    }
}

/// An error that says `message`.
pub fn refuse<T>(message: impl Into<String>) -> Result<T, Error> {
    Err(Error(message.into()))
}
