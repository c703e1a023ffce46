//! Records that the key holder gives a training run to score itself on.

use veildraw_schema::{Schema, Selection, Slots};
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

    /// The rows that [`map`](Self::map) writes.
    pub(crate) fn slots(&self, table: Option<&str>) -> u64 {
        let tables = self.0.schema().tables();
        match self.0.table_for(table).ok().flatten() {
            Some(at) if let Some(rows) = self.0.public.get(at) => rows.shape().rows,
            Some(at) => self.0.records() * tables[at].max_rows() as u64,
            None => self.0.records(),
        }
    }

    pub(crate) fn vault_id(&self) -> String {
        self.0.id()
    }

    /// That of its rows. If it holds persons, they are those of `table`.
    pub(crate) fn schema(&self, table: Option<&str>) -> Result<&Schema> {
        self.0.row_schema(table)
    }

    /// As [`Scratch::map`]. An empty slot becomes a row without a target, or the host would see the
    /// count of rows.
    pub(crate) fn map(
        &self,
        table: Option<&str>,
        scratch: &Scratch,
        width: usize,
        batch: usize,
        mut map: impl FnMut(&[u8]) -> Vec<u8>,
    ) -> Result<Array> {
        let schema = self.0.schema();
        let private = self.0.table_for(table)?.filter(|&at| schema.tables()[at].link().is_some());
        let Some(at) = private else { return scratch.map(&self.0.rows(table)?, width, batch, map) };
        let row = schema.tables()[at].schema();
        let selection = Selection::default().with(schema, at, 0..row.columns().len());
        let reader = selection.reader(schema, at, row);
        let persons = self.0.plaintext()?.select(selection.stripes());
        let mut slots = Slots::default();
        scratch.map(&persons, width, batch.div_ceil(reader.max_rows()), |persons| {
            reader.read(persons, &mut slots);
            map(slots.rows())
        })
    }
}
