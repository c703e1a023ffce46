//! One vault from many workers. Each seals a piece, and the driver writes the manifest.

use serde::{Deserialize, Serialize};
use veildraw_store::{Array, ArrayWriter, Domain, Id, Shape, VaultKey};

use super::{other_key, read};
use crate::schema::Schema;
use crate::vault::manifest::VaultManifest;
use crate::vault::{DATA, Key, Location, NewVault, Vault};
use crate::{Error, Result};

/// The role of the key for what workers tell the driver. Their errors can quote the data.
const NOTES: &str = "notes";

#[derive(Serialize, Deserialize)]
struct Order {
    place: String,
    vault: Id,
    /// An empty note, by which a worker with the wrong key finds out before it seals anything.
    #[serde(with = "hex")]
    proof: Vec<u8>,
}

/// The driver's side. Dropping it unfinished leaves no vault.
pub struct Sealing(NewVault);

impl Sealing {
    /// Claims the destination.
    pub fn begin(location: Location, key: &Key) -> Result<Self> {
        NewVault::claim(location, key).map(Self)
    }

    /// What each task is given.
    pub fn order(&self) -> Result<String> {
        let NewVault { location, id, key, .. } = &self.0;
        let proof = key.domain(NOTES)?.seal(u64::MAX, &[])?;
        Ok(serde_json::json!(Order { place: location.address()?, vault: *id, proof }).to_string())
    }

    /// Opens what the task of `piece` sealed with [`Piece::note`].
    pub fn read_note(&self, piece: u64, sealed: &[u8]) -> Result<Vec<u8>> {
        self.0.key.domain(NOTES)?.open(piece, sealed).ok_or_else(other_key)
    }

    /// Writes the manifest, once each piece has been sealed with so many records.
    pub fn finish(self, schema: Schema, pieces: Vec<u64>) -> Result<Vault> {
        if !schema.tables().is_empty() {
            return Err(Error::input("workers seal only rows; seal persons on one machine"));
        }
        let records = pieces.iter().copied().fold(0, u64::saturating_add);
        self.0.publish(VaultManifest::new(schema, records, pieces), |_| Ok(()))
    }
}

/// A worker's side, for one piece.
pub struct Piece {
    place: Location,
    key: VaultKey,
    notes: Domain,
    number: u64,
}

impl Piece {
    /// Checks the worker's key against the order.
    pub fn open(order: &str, key: &Key, number: u64) -> Result<Self> {
        let Order { place, vault, proof } = read(order)?;
        let key = key.secret.vault_key(vault)?;
        let notes = key.domain(NOTES)?;
        notes.open(u64::MAX, &proof).ok_or_else(other_key)?;
        if number >= Array::PIECE_PARTS {
            return Err(Error::input("a vault takes at most 1000000 files; join some"));
        }
        Ok(Self { place: place.into(), key, notes, number })
    }

    /// Seals each record that `next` writes into its argument, until it gives false. Gives their count.
    pub fn fill<E: From<Error>>(
        &self,
        width: usize,
        mut next: impl FnMut(&mut [u8]) -> Result<bool, E>,
    ) -> Result<u64, E> {
        let domain = self.key.domain(DATA).map_err(Error::from)?;
        let array =
            Array::piece(self.place.shared(true)?, domain, DATA, Shape::new(0, width), self.number);
        let mut writer = ArrayWriter::new(array);
        let mut record = vec![0; width];
        while next(&mut record)? {
            writer.next_row().map_err(Error::from)?.copy_from_slice(&record);
        }
        Ok(writer.finish().map_err(Error::from)?.shape().rows)
    }

    /// Seals a message for the driver.
    pub fn note(&self, message: &[u8]) -> Result<Vec<u8>> {
        Ok(self.notes.seal(self.number, message)?)
    }
}
