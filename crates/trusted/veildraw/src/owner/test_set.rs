//! Records that the key holder gives a training run to score itself on.

use veildraw_schema::Schema;
use veildraw_store::Array;

use crate::Result;
use crate::scratch::Scratch;
use crate::vault::Vault;

/// They get no privacy, so a job reads them without a permit.
#[derive(Clone)]
pub(crate) struct TestSet(Vault);

impl TestSet {
    pub(crate) fn new(records: Vault) -> Self {
        Self(records)
    }

    /// Refuses records that were only lent to a gate, or that are damaged.
    pub(crate) fn check(&self) -> Result<()> {
        self.0.verify()
    }

    /// How many rows it is known to have.
    pub(crate) fn least_rows(&self) -> u64 {
        if self.0.schema().tables().is_empty() { self.0.records() } else { 0 }
    }

    pub(crate) fn vault_id(&self) -> String {
        self.0.id()
    }

    /// That of its rows. If it holds persons, they are those of `table`.
    pub(crate) fn schema(&self, table: Option<&str>) -> Result<&Schema> {
        self.0.row_schema(table)
    }

    /// As [`Scratch::map`].
    pub(crate) fn map(
        &self,
        table: Option<&str>,
        scratch: &Scratch,
        width: usize,
        batch: usize,
        map: impl FnMut(&[u8]) -> Vec<u8>,
    ) -> Result<Array> {
        scratch.map(&self.0.rows(table)?, width, batch, map)
    }
}
