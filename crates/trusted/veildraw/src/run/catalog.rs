//! What a job may know before it has been paid for.

use veildraw_schema::{Schema, Selection};
use veildraw_store::Shape;

use super::terms::TrainingTerms;
use crate::budget::{Funds, PoolLedger};
use crate::vault::Vault;
use crate::{Balance, Error, ErrorKind, Options, Result, Unit};

/// The public facts that a job is planned from. It leads to no record.
pub struct Catalog<'a> {
    pub(super) vault: &'a Vault,
    pub(super) pools: &'a PoolLedger,
    pub(super) funds: Funds,
    pub(super) options: Options,
    /// The terms that this job paid for in an earlier attempt.
    pub(super) paid_terms: Option<TrainingTerms>,
}

impl<'a> Catalog<'a> {
    /// The schema of the records.
    pub fn schema(&self) -> &'a Schema {
        self.vault.schema()
    }

    /// How many there are.
    pub fn records(&self) -> u64 {
        self.vault.records()
    }

    /// What each of them is.
    pub fn unit(&self) -> Unit {
        self.vault.unit()
    }

    /// The shape of the records, or of the parts of persons that are selected.
    pub(super) fn shape(&self, selection: Option<&Selection>) -> Shape {
        let whole = self.vault.data.shape();
        Shape { width: selection.map_or(whole.width, |some| some.width(self.schema())), ..whole }
    }

    pub(crate) fn vault_id(&self) -> String {
        self.vault.id()
    }

    /// The budget with the least left. A vault that has none answers no job, even a free one.
    pub(crate) fn balance(&self) -> Result<Balance> {
        self.funds.tightest.ok_or_else(|| {
            let location = &self.vault.location;
            let mend = format!("its key holder can run `veildraw budget {location} --epsilon E`");
            Error::new(ErrorKind::Budget, format!("{location}: this vault has no budget; {mend}"))
        })
    }

    pub(crate) fn funds(&self) -> &Funds {
        &self.funds
    }

    pub(crate) fn options(&self) -> &Options {
        &self.options
    }
}
