//! One bitonic sort of any number of rows. Those that do not fit in memory wait in the store.

use std::sync::Arc;

use veildraw_kernel::oblivious::{Table, Vectors};
use veildraw_store::{
    BLOCK_OVERHEAD, Block, Domain, ScratchKey, SealedReader, SealedWriter, Stop, Store,
};

use super::layout::{KEY, Pass, Tiling};
use crate::Error;

/// Takes a public number of rows, each with a secret key.
pub(super) struct Sorter {
    table: Table,
    threads: usize,
    stop: Stop,
    /// The first pass, and those after it, unless all rows fit in the table.
    stored: Option<(Layer, Vec<Pass>)>,
}

impl Sorter {
    pub(super) fn new(
        name: &'static str,
        (rows, width): (u64, usize),
        tiling: Tiling,
        store: &Arc<dyn Store>,
        stop: &Stop,
    ) -> Result<Self, Error> {
        let capacity = tiling.tile.map_or(rows, |tile| rows.min(1 << tile)) as usize;
        let stored = match tiling.passes(rows)[..] {
            [] => None,
            [first, ref later @ ..] => {
                let form =
                    Form { store: store.clone(), name, rows, width, block_rows: 1 << tiling.block };
                Some((Layer::new(form, 0, first)?, later.to_vec()))
            }
        };
        let table = Table::new(capacity, width, Vectors::best())?;
        Ok(Self { table, threads: tiling.threads, stop: stop.clone(), stored })
    }

    #[inline]
    pub(super) fn push(&mut self, key: u128, row: &[u8]) -> Result<(), Error> {
        self.table.push(key, row);
        match &mut self.stored {
            Some((first, _)) if self.table.keys().len() == first.next_len => {
                self.stop.check()?;
                self.table.sort(self.threads);
                first.write(&mut self.table)
            }
            _ => Ok(()),
        }
    }

    /// Call it after the last row.
    pub(super) fn finish(self) -> Result<Sorted, Error> {
        let Self { mut table, threads, stop, stored } = self;
        let Some((mut layer, later)) = stored else {
            stop.check()?;
            table.sort(threads);
            return Ok(Sorted { rows: Rows::Held(table), next: 0 });
        };
        for pass in later {
            let mut next = Layer::new(layer.form.clone(), layer.number + 1, pass)?;
            for tile in 0..pass.tiles() {
                stop.check()?;
                for row in pass.pieces(tile).flatten() {
                    layer.get(row).map(|(key, row)| table.push(key, row))?;
                }
                table.merge(pass.merge(), threads);
                next.write(&mut table)?;
            }
            std::mem::replace(&mut layer, next).delete()?;
        }
        Ok(Sorted { rows: Rows::Stored(Box::new(layer)), next: 0 })
    }
}

/// Rows in the order of their keys, to be read once.
pub(super) struct Sorted {
    rows: Rows,
    next: u64,
}

enum Rows {
    Held(Table),
    Stored(Box<Layer>),
}

impl Sorted {
    #[inline]
    pub(super) fn next(&mut self) -> Result<Option<(u128, &[u8])>, Error> {
        let at = self.next;
        self.next += 1;
        match &mut self.rows {
            Rows::Held(table) => {
                Ok(table.keys().get(at as usize).map(|&key| (key, table.row(at as usize))))
            }
            Rows::Stored(layer) => (at < layer.form.rows).then(|| layer.get(at)).transpose(),
        }
    }

    pub(super) fn delete(&self) -> Result<(), Error> {
        if let Rows::Stored(layer) = &self.rows { layer.delete() } else { Ok(()) }
    }
}

/// What the layers of one sort have in common.
#[derive(Clone)]
struct Form {
    store: Arc<dyn Store>,
    name: &'static str,
    rows: u64,
    width: usize,
    block_rows: u64,
}

/// What one pass wrote: an object for each tile, in blocks of rows that each follow their key.
struct Layer {
    form: Form,
    number: usize,
    pass: Pass,
    domain: Domain,
    /// The tiles that have been written, and the rows of the next.
    tiles: u64,
    next_len: usize,
    block: Block,
    /// The rows that are open in `block`.
    open: std::ops::Range<u64>,
}

impl Layer {
    fn new(form: Form, number: usize, pass: Pass) -> Result<Self, Error> {
        let (domain, next_len) = (ScratchKey::generate()?.domain(form.name)?, tile_len(pass, 0));
        Ok(Self {
            form,
            number,
            pass,
            domain,
            tiles: 0,
            next_len,
            block: Block::default(),
            open: 0..0,
        })
    }

    /// Stores the next tile, and empties the table.
    fn write(&mut self, table: &mut Table) -> Result<(), Error> {
        let (slot, block_rows) = (KEY + self.form.width, self.form.block_rows as usize);
        let len = self.next_len * slot + self.next_len.div_ceil(block_rows) * BLOCK_OVERHEAD;
        let object = self.form.store.create(&self.name(self.tiles), len as u64)?;
        let mut writer = SealedWriter::new(object, &self.domain, self.tiles)?;
        for (first, keys) in (0..).step_by(block_rows).zip(table.keys().chunks(block_rows)) {
            let slots = self.block.plaintext(keys.len() * slot).chunks_exact_mut(slot);
            for ((at, key), slot) in (first..).zip(keys).zip(slots) {
                slot[..KEY].copy_from_slice(&key.to_le_bytes());
                slot[KEY..].copy_from_slice(table.row(at));
            }
            writer.write(&mut self.block, keys.len() * slot)?;
        }
        table.clear();
        self.tiles += 1;
        self.next_len = tile_len(self.pass, self.tiles);
        Ok(writer.finish()?)
    }

    /// Reads the row's block, unless that is the one that is open.
    #[inline]
    fn get(&mut self, row: u64) -> Result<(u128, &[u8]), Error> {
        let slot = KEY + self.form.width;
        if !self.open.contains(&row) {
            let Form { ref store, rows, block_rows, .. } = self.form;
            let (first, (tile, place)) = (row - row % block_rows, self.pass.locate(row));
            let offset = place / block_rows * (block_rows * slot as u64 + BLOCK_OVERHEAD as u64);
            let len = (rows - first).min(block_rows);
            self.open = 0..0;
            SealedReader::new(&**store, self.name(tile), &self.domain, tile).read(
                offset,
                len as usize * slot,
                &mut self.block,
            )?;
            self.open = first..first + len;
        }
        let end = (row - self.open.start + 1) as usize * slot;
        let (key, row) =
            self.block.plaintext(end)[end - slot..].split_first_chunk().ok_or(Error::Failed)?;
        Ok((u128::from_le_bytes(*key), row))
    }

    fn delete(&self) -> Result<(), Error> {
        Ok(self
            .form
            .store
            .delete_all(&Vec::from_iter((0..self.tiles).map(|tile| self.name(tile))))?)
    }

    fn name(&self, tile: u64) -> String {
        format!("{}-{}-{tile}", self.form.name, self.number)
    }
}

fn tile_len(pass: Pass, tile: u64) -> usize {
    pass.pieces(tile).map(|piece| (piece.end - piece.start) as usize).sum()
}
