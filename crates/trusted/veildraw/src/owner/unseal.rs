//! A vault's records, in the clear.

use std::sync::Arc;

use veildraw_schema::{Schema, Selection, Slots};
use veildraw_store::{Array, ArrayWriter, MemoryStore, ScratchKey, Shape};

use crate::vault::Vault;
use crate::{Error, Result};

impl Vault {
    /// Authenticates every block.
    pub fn verify(&self) -> Result<()> {
        let mut arrays = [self.plaintext()?].into_iter().chain(self.public.arrays());
        arrays.try_for_each(|array| array.scan(Error::from, |_| Ok(())))
    }

    /// Hands every record to `visit`, in order. This is for the key holder, and is not private.
    ///
    /// A bad block stops it part of the way. Call [`verify`](Self::verify) first to learn that early.
    pub fn unseal<E: From<Error>>(
        &self,
        mut visit: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let width = self.schema().width();
        self.plaintext()?.scan(
            |error| Error::from(error).into(),
            |rows| rows.chunks_exact(width).try_for_each(&mut visit),
        )
    }

    /// As [`unseal`](Self::unseal), for the rows of the table at this place in a schema of persons.
    /// Each person's rows come together.
    pub fn unseal_table<E: From<Error>>(
        &self,
        table: usize,
        mut visit: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let found = self.schema().tables().get(table);
        let schema =
            found.ok_or_else(|| Error::input(format!("there is no table {table}")))?.schema();
        self.scan_table(table, 0..schema.columns().len(), |rows, filled| {
            let rows = rows.chunks_exact(schema.width()).enumerate();
            let mut real = rows.filter(|(at, _)| filled.is_none_or(|filled| filled[*at]));
            real.try_for_each(|(_, row)| visit(row))
        })
    }

    pub(super) fn plaintext(&self) -> Result<&Array> {
        Ok(self.data.open(self.key_holder()?))
    }

    /// Lends `visit` runs of a table's rows, in which at least these `columns` are filled in. For a
    /// private table it also gets which of them are real.
    pub(super) fn scan_table<E: From<Error>>(
        &self,
        table: usize,
        columns: impl Iterator<Item = usize>,
        mut visit: impl FnMut(&[u8], Option<&[bool]>) -> Result<(), E>,
    ) -> Result<(), E> {
        let failed = |error| Error::from(error).into();
        if let Some(rows) = self.public.get(table) {
            return rows.scan(failed, |rows| visit(rows, None));
        }
        let schema = self.schema();
        let selection = Selection::default().with(schema, table, columns);
        let reader = selection.reader(schema, table, schema.tables()[table].schema());
        let mut slots = Slots::default();
        self.plaintext()?.select(selection.stripes()).scan(failed, |persons| {
            reader.read(persons, &mut slots);
            visit(slots.rows(), Some(slots.filled()))
        })
    }

    /// The schema of what [`rows`](Self::rows) gives.
    pub(super) fn row_schema(&self, table: Option<&str>) -> Result<&Schema> {
        Ok(self.table_for(table)?.map_or(self.schema(), |at| self.schema().tables()[at].schema()))
    }

    /// Its records, or if those are persons, a copy in memory of the rows of `table`.
    pub(super) fn rows(&self, table: Option<&str>) -> Result<Array> {
        let Some(at) = self.table_for(table)? else { return self.plaintext().cloned() };
        let shape = Shape::new(0, self.schema().tables()[at].schema().width());
        let domain = ScratchKey::generate()?.domain("rows")?;
        let copy = Array::new(Arc::new(MemoryStore::default()), domain, "rows", shape);
        let mut writer = ArrayWriter::new(copy);
        self.unseal_table(at, |row| {
            writer.next_row()?.copy_from_slice(row);
            Ok::<_, Error>(())
        })?;
        Ok(writer.finish()?)
    }

    pub(super) fn table_for(&self, name: Option<&str>) -> Result<Option<usize>> {
        match self.schema().tables() {
            [] => Ok(None),
            _ => Ok(Some(self.schema().find_table(name)?)),
        }
    }
}
