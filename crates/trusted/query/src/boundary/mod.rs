//! The boundary between one person's rows and what is released.
//!
//! ```text
//! a person's rows --> Contribution --> Survey: a noisy histogram of its norms, to choose a limit
//!                   (a vector over  \
//!                    the groups)     --> ClippedSums: clip to that limit, add up, add noise
//!                                    --> RowLimit: keep a few of the rows, for a quantile
//! ```
//!
//! For a query on persons, ε rests on this module and on the quantile's mechanism. It trusts nothing
//! about the values that it is handed, so a bug before it gives a wrong answer and never a larger
//! sensitivity. Its work depends only on the count of slots and of groups.

mod contribution;
mod row_limit;
mod sums;
mod survey;

pub(crate) use contribution::{Contribution, LARGEST_TERM, Metric, SUMS};
pub(crate) use row_limit::RowLimit;
pub(crate) use sums::{ClippedSums, NoisySums, Sum};
pub(crate) use survey::{Histogram, Survey};
