//! Sealed records.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use veildraw_schema::{Schema, Value};
use veildraw_store::manifest::{Kind, Unverified};
use veildraw_store::{Array, ArrayWriter, Destination, Id, Shape, Store, VaultKey};

use crate::{Error, Key, Location, Result, Sealed, manifest};

const DATA: &str = "data";

/// Records of one schema, sealed in an untrusted store. The records never change.
#[derive(Clone)]
pub struct Vault {
    pub(crate) location: Location,
    pub(crate) data: Array,
    pub(crate) key: VaultKey,
    id: Id,
    schema: Schema,
}

#[derive(Serialize, Deserialize)]
struct Manifest {
    schema: Schema,
    shape: Shape,
}

impl Vault {
    /// Starts a new vault. A directory must be missing or empty.
    pub fn create(location: impl Into<Location>, key: &Key, schema: Schema) -> Result<VaultWriter> {
        let (location, id) = (location.into(), Id::generate()?);
        let key = key.0.vault_key(id)?;
        let (store, claim) = location.claim("vault")?;
        let array =
            Array::new(store.clone(), key.domain(DATA)?, DATA, Shape::new(0, schema.width()));
        let row = vec![0; schema.width()];
        let writer = Some(ArrayWriter::new(array));
        Ok(VaultWriter { location, id, schema, key, store, row, writer, _claim: claim })
    }

    /// Opens a vault, and authenticates its manifest. Blocks are authenticated as they are read.
    pub fn open(location: impl Into<Location>, key: &Key) -> Result<Self> {
        let location = location.into();
        match Sealed::open(location.clone(), key)? {
            Sealed::Vault(vault) => Ok(vault),
            Sealed::Epoch(_) => Err(Error::input(format!(
                "{location}: this is an epoch; name the vault that it was drawn from"
            ))),
        }
    }

    /// The public, random identity that it got when it was sealed.
    pub fn id(&self) -> String {
        self.id.to_string()
    }

    /// The public schema.
    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// The public number of records.
    pub fn records(&self) -> u64 {
        self.data.shape().rows
    }

    /// The bytes that the records take in the store.
    pub fn sealed_bytes(&self) -> u64 {
        self.data.shape().sealed_bytes()
    }

    /// Authenticates every block.
    pub fn verify(&self) -> Result<()> {
        self.unseal(|_| Ok(()))
    }

    /// Hands every record to `visit`, in order. This is for the key holder, and is not private.
    ///
    /// A bad block stops it part of the way. Call [`verify`](Self::verify) first to learn that early.
    pub fn unseal<E: From<Error>>(
        &self,
        mut visit: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let (shape, mut buffer) = (self.data.shape(), Default::default());
        for block in 0..shape.blocks() {
            let rows = self.data.block(block, &mut buffer).map_err(Error::from)?;
            rows.chunks_exact(shape.width).try_for_each(&mut visit)?;
        }
        Ok(())
    }

    pub(crate) fn from_manifest(location: Location, key: &Key, sealed: Unverified) -> Result<Self> {
        let (id, key) = (sealed.id, key.0.vault_key(sealed.id)?);
        let Manifest { schema, shape } =
            manifest::read(&location, sealed, &key.domain(manifest::ROLE)?)?;
        if !shape.is_valid() || shape.width != schema.width() {
            return Err(manifest::malformed(&location));
        }
        let data = Array::new(location.store("vault"), key.domain(DATA)?, DATA, shape);
        Ok(Self { location, data, key, id, schema })
    }
}

impl fmt::Debug for Vault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Vault({}, {} records)", self.location, self.records())
    }
}

/// Seals records as they come, holding one block. Dropping it unfinished leaves no vault.
pub struct VaultWriter {
    location: Location,
    id: Id,
    schema: Schema,
    key: VaultKey,
    store: Arc<dyn Store>,
    row: Vec<u8>,
    /// `None` once the store has failed, since a vault with a hole must not be finished.
    writer: Option<ArrayWriter>,
    _claim: Option<Destination>,
}

impl VaultWriter {
    /// Adds a record of [`Schema::width`] bytes.
    #[inline]
    pub fn push(&mut self, record: &[u8]) -> Result<()> {
        if record.len() != self.row.len() {
            return Err(Error::input(format!(
                "a record has {} bytes, and the schema's have {}; lay it out with `Schema::set`",
                record.len(),
                self.row.len()
            )));
        }
        append(&mut self.writer, record)
    }

    /// Adds a record from one value for each column.
    pub fn push_values(&mut self, values: &[Value<'_>]) -> Result<()> {
        let columns = self.schema.columns().len();
        if values.len() != columns {
            let given = values.len();
            return Err(Error::input(format!("a record has {given} values; give {columns}")));
        }
        for (column, &value) in values.iter().enumerate() {
            self.schema.set(column, &mut self.row, value)?;
        }
        append(&mut self.writer, &self.row)
    }

    /// Writes the manifest. From then on the vault exists, and survives a crash.
    pub fn finish(self) -> Result<Vault> {
        let Self { location, id, schema, key, store, writer, _claim, .. } = self;
        let data = writer.ok_or_else(already_failed)?.finish()?;
        if !data.shape().is_valid() {
            return Err(Error::input(format!("{location}: a vault needs 1 to 2^40 records")));
        }
        let body = Manifest { schema, shape: data.shape() };
        manifest::write(&*store, Kind::Vault, id, &key.domain(manifest::ROLE)?, &body)?;
        Ok(Vault { location, data, key, id, schema: body.schema })
    }
}

/// Adds a record, and gives the writer up if the store fails.
#[inline]
fn append(writer: &mut Option<ArrayWriter>, record: &[u8]) -> Result<()> {
    let row = writer.as_mut().ok_or_else(already_failed)?.next_row();
    let written = row.map(|row| row.copy_from_slice(record));
    Ok(written.inspect_err(|_| *writer = None)?)
}

fn already_failed() -> Error {
    Error::input("an earlier write to this vault failed; start it again")
}
