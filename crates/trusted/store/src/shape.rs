//! How an array's rows are cut into blocks, and its blocks into parts.

use serde::{Deserialize, Serialize};

use crate::{BLOCK_BYTES, BLOCK_OVERHEAD};

/// The public dimensions of an [`Array`](crate::Array).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Shape {
    /// The number of rows.
    pub rows: u64,
    /// The bytes in a row.
    pub width: usize,
    /// The rows in each block but the last.
    pub block_rows: usize,
    /// The blocks in each part but the last.
    pub part_blocks: u64,
}

impl Shape {
    /// The widest row, and so the largest block.
    pub const MAX_WIDTH: usize = 1 << 28;
    /// The most rows in an array.
    pub const MAX_ROWS: u64 = 1 << 40;

    /// The usual shape: blocks of about 256 KiB in parts of about 256 MiB.
    pub fn new(rows: u64, width: usize) -> Self {
        let block_rows = (BLOCK_BYTES / width.max(1)).max(1);
        let part_blocks = ((1 << 28) / block_rows.saturating_mul(width).max(1)).max(1) as u64;
        Self { rows, width, block_rows, part_blocks }
    }

    /// For rows that are stored in stripes. Blocks of about 1 MiB keep each stripe worth a read.
    pub fn striped(rows: u64, width: usize) -> Self {
        let block_rows = (4 * BLOCK_BYTES / width.max(1)).max(1);
        Self { rows, width, block_rows, part_blocks: 128 }
    }

    /// Whether the dimensions are within the limits that keep all offsets from overflowing.
    pub fn is_valid(&self) -> bool {
        (1..=Self::MAX_ROWS).contains(&self.rows)
            && (1..=Self::MAX_WIDTH).contains(&self.block_rows.saturating_mul(self.width))
            && (1..=1 << 20).contains(&self.part_blocks)
            && self.rows.saturating_mul(self.width as u64) <= 1 << 56
    }

    /// The number of blocks.
    pub fn blocks(&self) -> u64 {
        self.rows.div_ceil(self.block_rows as u64)
    }

    /// The number of parts.
    pub fn parts(&self) -> u64 {
        self.blocks().div_ceil(self.part_blocks)
    }

    /// The plaintext in the largest block.
    pub fn block_bytes(&self) -> usize {
        self.rows.min(self.block_rows as u64) as usize * self.width
    }

    /// The size of all parts together, if rows are stored whole.
    pub fn sealed_bytes(&self) -> u64 {
        self.rows * self.width as u64 + self.blocks() * BLOCK_OVERHEAD as u64
    }

    pub(crate) fn rows_in(&self, block: u64) -> usize {
        let block_rows = self.block_rows as u64;
        (self.rows - block * block_rows).min(block_rows) as usize
    }
}
