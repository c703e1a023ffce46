//! Groups the rows of several tables by person, in any order and beyond memory.
//!
//! ```text
//! rows with `person` ------------------------------+
//!                                                  +--> sorted by person --> records
//! rows with `via` --> sorted with their parents ---+
//! ```

mod draft;
mod file;
mod grouped;
mod grouper;
mod identifiers;
mod ids;
mod sorter;

pub use draft::{DatasetDraft, DraftOptions, draft_dataset};
pub use file::{DatasetFile, TableEntry};
pub use grouped::{Census, Grouped, TableCensus};
pub use grouper::Grouper;
pub use identifiers::Repeats;
pub use ids::Deletions;
