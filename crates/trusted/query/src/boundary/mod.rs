//! The boundary between one record's rows and what is released.
//!
//! ```text
//! a record's rows --> Contribution --> Survey: a noisy histogram of its norms, to choose a limit
//!                |    (a vector over \
//!                |     the groups)    --> ClippedSums: clip to that limit, add up, add noise
//!                +--> RowLimit: keep a few of the rows, for a quantile
//!                +--> Picks: a few of its distinct keys --> KeySelector: release those that many have
//!                                                       --> DistinctCounts: count them, add noise
//! ```
//!
//! A query's ε rests on this module, on the mechanisms for one bounded row (`moments`) and for a
//! quantile, and on the [evaluator](crate::program) seeing one record at a time. It trusts nothing
//! about the values that it is handed, so a bug before it gives a wrong answer and never a larger
//! sensitivity. Its work depends only on the counts of slots and of groups.

mod contribution;
mod keys;
mod row_limit;
mod sums;
mod survey;

pub(crate) use contribution::{Contribution, LARGEST_TERM, Metric, SUMS};
pub(crate) use keys::{DistinctCounts, KeySelector, Picks};
pub(crate) use row_limit::RowLimit;
pub(crate) use sums::{ClippedSums, NoisySums, Sum};
pub(crate) use survey::{Histogram, Survey};
