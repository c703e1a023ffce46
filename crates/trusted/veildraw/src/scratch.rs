//! Sealed working space on the host.

use std::sync::Arc;

use veildraw_store::{Array, ArrayWriter, ScratchKey, Shape, Store};

use crate::vault::{Location, Vault};
use crate::{Error, Options, Result, Stop};

/// Where the scratch objects of some work on a vault go.
#[derive(Clone)]
pub(crate) struct Scratch {
    location: Location,
    stop: Stop,
}

impl Scratch {
    /// It is `near`, unless the options name a place.
    pub(crate) fn new(vault: &Vault, near: &Location, options: &Options) -> Self {
        let location = options.scratch.as_ref().unwrap_or(near).clone();
        Self { location: location.inheriting(&vault.location), stop: options.stop.clone() }
    }

    /// A new, empty space, which goes when it is dropped.
    pub(crate) fn open(&self) -> Result<Arc<dyn Store>> {
        Ok(self.location.scratch()?.0)
    }

    /// Checks that it can be written, and has room for so many bytes.
    pub(crate) fn check(&self, bytes: u64) -> Result<()> {
        let space = self.open()?;
        let mut probe = space.create("probe", 1)?;
        probe.append(&[0])?;
        probe.finish()?;
        space.delete("probe")?;
        self.location.check_room(bytes, "scratch space", "name another directory with --scratch")
    }

    /// Seals the rows of `width` bytes that `map` makes of `source`, in order.
    pub(crate) fn map(
        &self,
        source: &Array,
        width: usize,
        batch: usize,
        mut map: impl FnMut(&[u8]) -> Vec<u8>,
    ) -> Result<Array> {
        let domain = ScratchKey::generate()?.domain("features")?;
        let mut writer =
            ArrayWriter::new(Array::new(self.open()?, domain, "features", Shape::new(0, width)));
        in_batches(&source.until(&self.stop), batch, |records| {
            for row in map(records).chunks_exact(width) {
                writer.next_row()?.copy_from_slice(row);
            }
            Ok::<_, Error>(())
        })?;
        Ok(writer.finish()?.until(&self.stop))
    }
}

/// Reads an array in order, at least `rows` rows at a time.
pub(crate) fn in_batches<E: From<Error>>(
    array: &Array,
    rows: usize,
    mut visit: impl FnMut(&[u8]) -> Result<(), E>,
) -> Result<(), E> {
    let shape = array.shape();
    let rows = rows.next_multiple_of(shape.block_rows).min(shape.rows.max(1) as usize);
    let mut block = Default::default();
    let mut buffer = vec![0; rows * shape.width];
    for first in (0..shape.rows).step_by(rows) {
        let batch = &mut buffer[..rows.min((shape.rows - first) as usize) * shape.width];
        array.read(first, batch, &mut block).map_err(Error::from)?;
        visit(batch)?;
    }
    Ok(())
}
