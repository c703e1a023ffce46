//! Rows that were sealed together, and where their blocks are.
//!
//! A row may be cut into stripes. A block then holds one sealed run for each stripe, with that part
//! of all its rows, so that a reader opens only the stripes that it wants.

use std::ops::Range;
use std::sync::Arc;

use crate::{BLOCK_OVERHEAD, Block, Domain, Error, SealedReader, Shape, Stop, Store};

#[derive(Clone)]
pub(crate) struct Piece {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) domain: Domain,
    pub(crate) prefix: &'static str,
    /// Of whole rows.
    pub(crate) shape: Shape,
    /// The number of its first part.
    pub(crate) first_part: u64,
    /// The bytes of a row that each stripe holds.
    pub(crate) stripes: Arc<[Range<usize>]>,
    /// The numbers of those that are read, in order.
    pub(crate) selected: Arc<[usize]>,
}

impl Piece {
    /// The bytes that are read of each row.
    pub(crate) fn width(&self) -> usize {
        self.selected.iter().map(|&stripe| self.stripes[stripe].len()).sum()
    }

    pub(crate) fn part_name(&self, part: u64) -> String {
        format!("{}-{:06}", self.prefix, self.first_part + part)
    }

    /// The name and the length of each part.
    pub(crate) fn parts(&self) -> impl Iterator<Item = (String, u64)> {
        (0..self.shape.parts()).map(|part| (self.part_name(part), self.end_in_part(part, u64::MAX)))
    }

    /// Fills `out` with the rows from `first` on.
    pub(crate) fn read(
        &self,
        first: u64,
        mut out: &mut [u8],
        buffer: &mut Block,
        stop: &Stop,
    ) -> Result<(), Error> {
        let Shape { block_rows, part_blocks, .. } = self.shape;
        let width = self.width();
        let mut block = first / block_rows as u64;
        let end = (first + (out.len() / width) as u64).div_ceil(block_rows as u64);
        let mut reader = self.reader(block, end);
        let mut skip = (first % block_rows as u64) as usize;
        while !out.is_empty() {
            stop.check()?;
            if block.is_multiple_of(part_blocks) {
                reader = self.reader(block, end);
            }
            let len = self.shape.rows_in(block) * width;
            let (rows, rest) = out.split_at_mut(out.len().min(len - skip * width));
            if rows.len() == len && self.stripes.len() == 1 {
                reader.read_into(self.offset_in_part(block), rows, buffer)?;
            } else {
                self.gather(&mut reader, block, skip, rows, buffer)?;
            }
            out = rest;
            block += 1;
            skip = 0;
        }
        Ok(())
    }

    /// Opens a block. Rows that are stored whole stay in `buffer`, and others are joined in `rows`.
    pub(crate) fn open<'b>(
        &self,
        reader: &mut SealedReader<'_>,
        block: u64,
        buffer: &'b mut Block,
        rows: &'b mut Vec<u8>,
    ) -> Result<&'b [u8], Error> {
        let len = self.shape.rows_in(block) * self.width();
        if self.stripes.len() == 1 {
            return reader.read(self.offset_in_part(block), len, buffer);
        }
        rows.resize(len, 0);
        self.gather(reader, block, 0, rows, buffer).map(|()| &rows[..])
    }

    /// A reader for the blocks from `block` up to `end`, or to the end of its part.
    pub(crate) fn reader(&self, block: u64, end: u64) -> SealedReader<'_> {
        let part = block / self.shape.part_blocks;
        let name = self.part_name(part);
        let reader = SealedReader::new(&*self.store, name, &self.domain, self.first_part + part);
        reader.expecting(self.offset_in_part(block)..self.end_in_part(part, end))
    }

    /// Fills `out` with a block's rows from `skip` on, a stripe at a time.
    fn gather(
        &self,
        reader: &mut SealedReader<'_>,
        block: u64,
        skip: usize,
        out: &mut [u8],
        buffer: &mut Block,
    ) -> Result<(), Error> {
        let rows = self.shape.rows_in(block);
        let width = self.width();
        let mut place = 0;
        for &number in self.selected.iter() {
            let stripe = &self.stripes[number];
            let before = rows * stripe.start + number * BLOCK_OVERHEAD;
            let offset = self.offset_in_part(block) + before as u64;
            let parts =
                reader.read(offset, rows * stripe.len(), buffer)?.chunks_exact(stripe.len());
            for (row, part) in out.chunks_exact_mut(width).zip(parts.skip(skip)) {
                row[place..][..part.len()].copy_from_slice(part);
            }
            place += stripe.len();
        }
        Ok(())
    }

    /// Where in `part` the blocks before `end` stop.
    fn end_in_part(&self, part: u64, end: u64) -> u64 {
        let last = end.min((part + 1) * self.shape.part_blocks).min(self.shape.blocks()) - 1;
        self.offset_in_part(last) + self.sealed_len(self.shape.rows_in(last))
    }

    pub(crate) fn offset_in_part(&self, block: u64) -> u64 {
        block % self.shape.part_blocks * self.sealed_len(self.shape.block_rows)
    }

    fn sealed_len(&self, rows: usize) -> u64 {
        (rows * self.shape.width + self.stripes.len() * BLOCK_OVERHEAD) as u64
    }
}
