//! Sealed records, and where they are kept.

mod key;
mod location;
pub(crate) mod manifest;
mod new_vault;
mod public_tables;
mod records;
mod sample_store;
mod writer;

use std::fmt;
use std::sync::Arc;

use veildraw_schema::Schema;
use veildraw_store::manifest::{Kind, Unverified};
use veildraw_store::{Id, Store, VaultKey};

pub use key::Key;
pub(crate) use key::KeyHolder;
pub(crate) use location::Claim;
pub use location::Location;
use manifest::VaultManifest;
pub(crate) use new_vault::NewVault;
use public_tables::PublicTables;
pub(crate) use records::{Access, DATA, Records};
pub(crate) use sample_store::{Packing, SampleStore, object_name};
pub use writer::VaultWriter;

use crate::{Error, Result, Unit};

/// Records of one schema, sealed in an untrusted store. A record is a row or a person. The records
/// never change: an [update](Self::rewrite) puts another vault in this one's place.
#[derive(Clone)]
pub struct Vault {
    pub(crate) location: Location,
    pub(crate) data: Records,
    pub(crate) public: PublicTables,
    padded: bool,
    pub(crate) id: Id,
    fingerprint: [u8; 32],
    /// As in its manifest.
    pub(crate) pieces: Vec<u64>,
    schema: Schema,
    /// `None` at a gate.
    holder: Option<KeyHolder>,
}

impl Vault {
    /// Starts a new vault. A directory must be missing or empty.
    pub fn create(location: impl Into<Location>, key: &Key, schema: Schema) -> Result<VaultWriter> {
        VaultWriter::new(NewVault::claim(location.into(), key)?, schema)
    }

    /// Opens a vault, and authenticates its manifest. Blocks are authenticated as they are read.
    pub fn open(location: impl Into<Location>, key: &Key) -> Result<Self> {
        let location = location.into();
        let sealed = location.manifest("vault")?;
        match sealed.kind {
            Kind::Vault => Self::from_manifest(location, key, sealed),
            Kind::Epoch => {
                // The kind is the host's word until the manifest has opened.
                let domain = key.secret.epoch_key(sealed.id)?.domain(manifest::ROLE)?;
                sealed.open(&domain)?;
                Err(Error::input(format!(
                    "{location}: this is an epoch; name the vault that it was drawn from"
                )))
            }
        }
    }

    /// The public, random identity that it got when it was sealed.
    pub fn id(&self) -> String {
        self.id.to_string()
    }

    /// A public digest of its manifest, by which owners approve each other's vaults at a gate.
    pub fn fingerprint(&self) -> String {
        hex::encode(self.fingerprint)
    }

    /// The public schema.
    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// What each record is, and so whom the ε of its jobs protects.
    pub fn unit(&self) -> Unit {
        unit_of(&self.schema)
    }

    /// Whether it was [padded](VaultWriter::pad_to) to hide its count of persons.
    pub fn is_padded(&self) -> bool {
        self.padded
    }

    /// The public number of records. For persons it is that of slots, some of which may be empty.
    pub fn records(&self) -> u64 {
        self.data.shape().rows
    }

    /// The bytes that the records take in the store.
    pub fn sealed_bytes(&self) -> u64 {
        self.objects().map(|(_, length)| length).sum()
    }

    /// The name and length of each object but the manifest.
    pub(crate) fn objects(&self) -> impl Iterator<Item = (String, u64)> {
        self.data.objects().chain(self.public.arrays().flat_map(|array| array.parts()))
    }

    /// What reading records without privacy, or from a fixed seed, takes.
    pub(crate) fn key_holder(&self) -> Result<&KeyHolder> {
        self.holder
            .as_ref()
            .ok_or_else(|| Error::input("a gate runs nothing from a fixed seed or without privacy"))
    }

    pub(crate) fn from_manifest(location: Location, key: &Key, sealed: Unverified) -> Result<Self> {
        let vault = Self::with_own_key(location, key.secret.vault_key(sealed.id)?, sealed)?;
        Ok(Self { holder: Some(key.holder()), ..vault })
    }

    /// As a gate opens it: with the vault's own key, and not its owner's.
    pub(crate) fn with_own_key(
        location: Location,
        key: VaultKey,
        sealed: Unverified,
    ) -> Result<Self> {
        let id = sealed.id;
        let fingerprint = sealed.fingerprint;
        let body = manifest::read(&location, sealed, &key.domain(manifest::ROLE)?)?;
        let vault = Self::described(&location, &location.store("vault")?, id, key, &body)?;
        Ok(Self { fingerprint, ..vault.ok_or_else(|| manifest::malformed(&location))? })
    }

    /// `None` if the manifest does not add up. The vault has no fingerprint and no key holder yet.
    fn described(
        location: &Location,
        store: &Arc<dyn Store>,
        id: Id,
        key: VaultKey,
        body: &VaultManifest,
    ) -> Result<Option<Self>> {
        let VaultManifest { schema, shape, pieces, public, padded } = body;
        if !shape.is_valid() || shape.width != schema.width() {
            return Ok(None);
        }
        let public = PublicTables::stored(store, &key, schema, public)?;
        let data = Records::stored(store.clone(), key, *shape, &schema.stripes(), pieces)?;
        Ok(data.zip(public).map(|(data, public)| Self {
            location: location.clone(),
            data,
            public,
            padded: *padded,
            id,
            fingerprint: [0; 32],
            pieces: pieces.clone(),
            schema: schema.clone(),
            holder: None,
        }))
    }

    /// The records of `members`, which share one schema. What jobs store goes to `location`.
    pub(crate) fn union(members: &[Self], location: Location) -> Result<Self> {
        let data = Records::join(members.iter().map(|member| &member.data))?;
        let (Some(data), Some(first)) = (data, members.first()) else {
            return Err(Error::input("a union needs 1 to 2^40 records"));
        };
        Ok(Self {
            location,
            data,
            public: first.public.clone(),
            padded: false,
            id: Id::generate()?,
            fingerprint: [0; 32],
            pieces: Vec::new(),
            schema: first.schema.clone(),
            holder: None,
        })
    }
}

pub(crate) fn unit_of(schema: &Schema) -> Unit {
    if schema.tables().is_empty() { Unit::Row } else { Unit::Person }
}

impl fmt::Debug for Vault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Vault({}, {} records)", self.location, self.records())
    }
}
