//! Who pays for a job, and the record of what was paid.

mod balance;
mod bill;
mod ledger;
mod payer;
mod pools;
mod request;

pub use balance::{Balance, JobRecord, Privacy};
pub use bill::{Bill, Relation};
pub(crate) use bill::{Entry, EntryKind};
pub(crate) use ledger::{Latest, PoolTerms, Run, Slot, StoredAnswer};
pub use ledger::{Ledger, Loan, NewLoan};
pub(crate) use payer::Refund;
pub use payer::{Funds, Payer, Receipt};
pub(crate) use pools::{PoolLedger, Turn};
pub use request::{BudgetRequest, Warning};
