//! Seals records into a new vault.

use veildraw_schema::{Schema, Value};
use veildraw_store::{Array, ArrayWriter, Shape, digest};

use super::Vault;
use super::manifest::{PublicRows, VaultManifest, usual_shape};
use super::new_vault::NewVault;
use super::public_tables::PublicTables;
use super::records::DATA;
use crate::{Error, Result};

/// What has to be done just before a vault exists.
pub(crate) type Preparation = Box<dyn FnOnce(&Vault) -> Result<()> + Send>;

/// Seals records as they come, holding one block. Dropping it unfinished leaves no vault.
pub struct VaultWriter {
    schema: Schema,
    row: Vec<u8>,
    /// `None` once the store has failed, since a vault with a hole must not be finished.
    writer: Option<ArrayWriter>,
    records: u64,
    public: Vec<PublicRows>,
    padded: bool,
    pub(crate) preparation: Option<Preparation>,
    /// It is dropped last, since that clears what the writer leaves.
    vault: NewVault,
}

impl VaultWriter {
    /// Adds a record of [`Schema::width`] bytes: a row, or a [`Person`](crate::schema::Person).
    #[inline]
    pub fn push(&mut self, record: &[u8]) -> Result<()> {
        if record.len() != self.row.len() {
            return Err(Error::input(format!(
                "a record has {} bytes, and the schema's have {}; lay it out with `Schema::set`",
                record.len(),
                self.row.len()
            )));
        }
        self.records += 1;
        append(&mut self.writer, record)
    }

    /// Adds a row from one value for each column.
    pub fn push_values(&mut self, values: &[Value<'_>]) -> Result<()> {
        self.schema.set_all(&mut self.row, values)?;
        self.records += 1;
        append(&mut self.writer, &self.row)
    }

    /// Adds empty slots until a vault of persons has this many, which hides its count of persons.
    pub fn pad_to(&mut self, slots: u64) -> Result<()> {
        if self.schema.tables().is_empty() || self.records > slots {
            return Err(Error::input(
                "only persons can be padded, and to no fewer slots than they fill",
            ));
        }
        self.padded = true;
        let empty = vec![0; self.schema.width()];
        (self.records..slots).try_for_each(|_| self.push(&empty))
    }

    /// Writes the public table at this place in the schema. `fill` hands each row to its argument.
    pub fn write_public<E: From<Error>>(
        &mut self,
        table: usize,
        fill: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<(), E>,
    ) -> Result<(), E> {
        let is_new = self.public.iter().all(|written| written.table != table);
        let found =
            self.schema.tables().get(table).filter(|table| is_new && table.link().is_none());
        let width = found.map(|table| table.schema().width());
        let width =
            width.ok_or_else(|| Error::input("give each public table of the schema once"))?;
        let NewVault { store, key, piece, .. } = &self.vault;
        let piece = piece + 2 * (1 + table as u64);
        let array = PublicTables::array(store, key, Shape::new(0, width), piece)?;
        let mut writer = Some(ArrayWriter::new(array));
        let mut chained = [0; 32];
        fill(&mut |row| {
            if row.len() != width {
                return Err(Error::input(format!("give public rows of {width} bytes")));
            }
            chained = digest(&[&chained, row]);
            append(&mut writer, row)
        })?;
        let rows = writer.ok_or_else(already_failed)?.finish().map_err(Error::from)?.shape().rows;
        self.public.push(PublicRows { table, piece, rows, digest: chained });
        self.public.sort_by_key(|written| written.table);
        Ok(())
    }

    /// Writes the manifest. From then on the vault exists, and survives a crash.
    pub fn finish(self) -> Result<Vault> {
        self.finish_after(|_| Ok(()))
    }

    /// Runs `prepare` just before the vault exists, so that a crash cannot leave it without a budget.
    #[doc(hidden)]
    pub fn finish_after<E: From<Error>>(
        self,
        prepare: impl FnOnce(&Vault) -> Result<(), E>,
    ) -> Result<Vault, E> {
        let Self { schema, writer, public, padded, preparation, vault, .. } = self;
        if schema.tables().iter().filter(|table| table.link().is_none()).count() != public.len() {
            return Err(Error::input("a public table has no rows yet; call `write_public`").into());
        }
        let records =
            writer.ok_or_else(already_failed)?.finish().map_err(Error::from)?.shape().rows;
        let pieces = match vault.piece {
            0 => Vec::new(),
            piece => (0..piece).map(|_| 0).chain([records]).collect(),
        };
        let body = VaultManifest { public, padded, ..VaultManifest::new(schema, records, pieces) };
        vault.publish(body, |vault| {
            preparation.map_or(Ok(()), |preparation| preparation(vault))?;
            prepare(vault)
        })
    }

    pub(crate) fn new(vault: NewVault, schema: Schema) -> Result<Self> {
        let shape = usual_shape(&schema, 0);
        let array =
            Array::piece(vault.store.clone(), vault.key.domain(DATA)?, DATA, shape, vault.piece);
        Ok(Self {
            row: vec![0; schema.width()],
            writer: Some(ArrayWriter::new(array.striped(&schema.stripes()))),
            schema,
            records: 0,
            public: Vec::new(),
            padded: false,
            preparation: None,
            vault,
        })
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
