//! Veildraw's differentially private statistics: what is computed on samples. It knows of no store.
//!
//! A [`Question`] is checked against the schema alone, so no error depends on a record. Its
//! [`Task`] then takes rows, with the same work for each, and releases a noisy [`Table`] once.
//!
//! This crate is internal to Veildraw. Programs should use the `veildraw` crate.

mod bootstrap;
mod boundary;
mod counting;
mod exact;
mod expression;
mod interval;
mod moments;
mod persons;
mod quantile;
mod regression;
mod sql;
mod table;
mod tally;
mod task;

pub use counting::{Categories, NoisyCount};
pub use exact::{Exact, Known};
pub use expression::{BATCH, Bounds, Registers, find};
pub use persons::PersonQuery;
pub use regression::Regression;
pub use sql::{Keys, Privacy, Statement};
pub use table::{Cell, Clipping, Estimate, Extent, Table, number};
pub use task::{Demand, Frame, Question, Task};

/// A question that cannot be answered privately. The message says how to mend it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl From<veildraw_dp::Error> for Error {
    fn from(error: veildraw_dp::Error) -> Self {
        Self(error.to_string())
    }
}

/// An error that says `message`.
pub fn refuse<T>(message: impl Into<String>) -> Result<T, Error> {
    Err(Error(message.into()))
}
