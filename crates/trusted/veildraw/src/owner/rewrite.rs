//! Puts a new version of a vault in its place.

use crate::vault::{Key, NewVault, Vault, VaultWriter};
use crate::{Ledger, Result};

impl Vault {
    /// Starts a new version of this vault, with the same schema, at the same location. Push all the
    /// records that it is to have: this one can be read until the writer finishes.
    ///
    /// Finishing swaps the two at once, so a crash leaves one or the other, whole. The new version
    /// shares this one's budget in `ledger`. It has its own id and key, so no pool, stored answer,
    /// grant or unfinished run carries over.
    pub fn rewrite(&self, key: &Key, ledger: &Ledger) -> Result<VaultWriter> {
        self.key_holder()?;
        let has_budget = ledger.balance(self)?.is_some();
        let mut writer = VaultWriter::new(NewVault::replace(self, key)?, self.schema().clone())?;
        if has_budget {
            let old = self.clone();
            let ledger = ledger.clone();
            writer.preparation =
                Some(Box::new(move |new| ledger.share_budget(new, &old).map(drop)));
        }
        Ok(writer)
    }
}
