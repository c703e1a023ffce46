//! Seals and updates vaults of persons.

mod draft;
mod inputs;
mod report;
mod sealing;

pub use draft::{DatasetDraft, DraftRequest, draft};
pub use inputs::PythonTable;
pub(crate) use inputs::{Rows, Tables};
pub use report::Report;
pub(crate) use sealing::{Changes, group, write};
