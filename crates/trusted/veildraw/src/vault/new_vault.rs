//! A location that has been claimed for a new vault, or for a new version of one.

use std::collections::BTreeSet;
use std::sync::Arc;

use veildraw_store::manifest::Kind;
use veildraw_store::{Array, Id, Store, VaultKey};

use super::Vault;
use super::key::{Key, KeyHolder};
use super::location::{Claim, Location};
use super::manifest::{self, VaultManifest};
use crate::{Error, Result};

/// The claim, and the keys of the vault that is to be there.
pub(crate) struct NewVault {
    pub(crate) location: Location,
    pub(crate) id: Id,
    pub(crate) key: VaultKey,
    pub(super) store: Arc<dyn Store>,
    /// The number of its records' piece. Public tables take later ones, two apart.
    pub(super) piece: u64,
    holder: KeyHolder,
    /// The objects of the version that it replaces.
    replaced: Option<BTreeSet<String>>,
    claim: Claim,
}

impl NewVault {
    pub(crate) fn claim(location: Location, owner: &Key) -> Result<Self> {
        owner.check_destination(&location)?;
        let (store, claim) = location.claim("vault")?;
        Self::new(location, owner, store, claim)
    }

    /// Its objects go beside those of `old`, under other names. Replacing the manifest then swaps
    /// the whole of one version for the whole of the other. The id and key are new, or a host could
    /// splice the two and count a person twice.
    pub(crate) fn replace(old: &Vault, owner: &Key) -> Result<Self> {
        let location = &old.location;
        let (store, claim) = location.reclaim("vault")?;
        if Vault::open(location.clone(), owner)?.fingerprint != old.fingerprint {
            return Err(Error::input(format!(
                "{location}: this vault has been replaced since it was opened; open it again, and repeat the update"
            )));
        }
        let mut new = Self::new(location.clone(), owner, store, claim)?;
        let is_used = |piece: &u64| match old.pieces.get(*piece as usize) {
            Some(&rows) => rows > 0,
            None => *piece == 0,
        };
        new.piece =
            (0..Array::PIECE_PARTS).find(|piece| !is_used(piece)).unwrap_or(Array::PIECE_PARTS);
        new.replaced = Some(old.objects().map(|(name, _)| name).collect());
        new.remove_unlisted()?;
        Ok(new)
    }

    /// Writes the manifest of records that are all in place.
    pub(crate) fn publish<E: From<Error>>(
        mut self,
        body: VaultManifest,
        prepare: impl FnOnce(&Vault) -> Result<(), E>,
    ) -> Result<Vault, E> {
        let location = self.location.clone();
        let domain = self.key.domain(manifest::ROLE).map_err(Error::from)?;
        let vault = Vault::described(&location, &self.store, self.id, self.key.clone(), &body)?
            .ok_or_else(|| Error::input(format!("{location}: a vault needs 1 to 2^40 records")))?;
        let mut vault = Vault { holder: Some(self.holder.clone()), ..vault };
        prepare(&vault)?;
        self.claim.confirm()?;
        // A write that fails may still have happened, so from here on the new objects must stay.
        let replaced = self.replaced.take();
        let written =
            manifest::write(&*self.store, Kind::Vault, self.id, &domain, &body.schema, &body);
        vault.fingerprint = written.map_err(|error| match replaced {
            Some(_) => error.and(&format!(
                "The update is complete if `veildraw info` shows the id {}, and then do not repeat it",
                self.id
            )),
            None => error,
        })?;
        if let Some(replaced) = replaced {
            self.remove_replaced(replaced).map_err(|error| {
                error.and("The update itself is complete, so do not repeat it. The next one removes what is left")
            })?;
        }
        Ok(vault)
    }

    fn new(location: Location, owner: &Key, store: Arc<dyn Store>, claim: Claim) -> Result<Self> {
        let id = Id::generate()?;
        let key = owner.secret.vault_key(id)?;
        Ok(Self {
            location,
            id,
            key,
            store,
            piece: 0,
            holder: owner.holder(),
            replaced: None,
            claim,
        })
    }

    /// Removes the records that the present manifest does not list, which an unfinished update left.
    fn remove_unlisted(&self) -> Result<()> {
        let Some(listed) = &self.replaced else { return Ok(()) };
        let mut names = self.location.names_of_objects("data-")?;
        names.retain(|name| !listed.contains(name));
        Ok(self.store.delete_all(&names)?)
    }

    /// Pools go too, since they hold the records of persons who may have been deleted.
    fn remove_replaced(&self, replaced: BTreeSet<String>) -> Result<()> {
        let pools = self.location.names_of_objects("pool-")?;
        Ok(self.store.delete_all(&replaced.into_iter().chain(pools).collect::<Vec<_>>())?)
    }
}

impl Drop for NewVault {
    fn drop(&mut self) {
        // Whoever has taken the claim over may be writing objects of the same names.
        if self.replaced.is_some() && self.claim.confirm().is_ok() {
            let _ = self.remove_unlisted();
        }
    }
}
