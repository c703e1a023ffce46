//! What the key holder may do without privacy. None of it is charged, and a gate can do none of it.

pub mod cluster;
mod epoch;
mod exact;
mod model;
mod rewrite;
mod samples;
mod sealed;
mod test_set;
mod unseal;

pub use epoch::Epoch;
pub(crate) use model::score;
pub use model::{Evaluation, Model};
pub use samples::Samples;
pub use sealed::Sealed;
pub(crate) use test_set::TestSet;
