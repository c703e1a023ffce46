//! Samples in a store. Each is sealed under a key of its own, and can be read without the others.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use veildraw_sample::Lengths;
use veildraw_store::{
    BLOCK_BYTES, BLOCK_OVERHEAD, Block, Domain, SealedReader, SealedWriter, Store,
};

use crate::{Result, Sample, Samples};

const PART_BYTES: u64 = 256 << 20;

/// Where the samples of an epoch or a pool are, and how they are laid out.
pub(crate) struct Shelf {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) domain: Domain,
    /// What the names of its objects start with.
    pub(crate) prefix: String,
    pub(crate) width: usize,
    /// The lengths of the samples, which repeat in each epoch.
    pub(crate) lengths: Lengths,
    pub(crate) packing: Packing,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Packing {
    block_rows: usize,
    part_samples: u64,
}

impl Packing {
    pub(crate) fn new(width: usize, longest: u64) -> Self {
        let part_samples = (PART_BYTES / (longest * (width as u64 + 1))).max(1);
        Self { block_rows: (BLOCK_BYTES / (width + 1)).max(1), part_samples }
    }

    pub(crate) fn is_sane(self, width: usize) -> bool {
        (1..=1 << 29).contains(&self.block_rows.saturating_mul(width + 1))
            && (1..=PART_BYTES).contains(&self.part_samples)
    }
}

impl Shelf {
    /// Each block holds some rows of one sample, and then one byte of mask for each of them.
    pub(crate) fn write(&self, mut samples: Samples, count: u64) -> Result<()> {
        let Packing { block_rows, part_samples } = self.packing;
        let mut block = Block::default();
        for first in (0..count).step_by(part_samples as usize) {
            let object = self.store.create(&self.object_of(first), 0)?;
            let mut writer = SealedWriter::new(object, &self.domain, first)?;
            for _ in 0..part_samples {
                let Some(sample) = samples.next_sample()? else { break };
                writer.rekey(&self.domain, sample.number())?;
                let rows = sample.bytes().chunks(block_rows * self.width);
                for (rows, mask) in rows.zip(sample.mask().chunks(block_rows)) {
                    let len = rows.len() + mask.len();
                    let (row_bytes, mask_bytes) = block.plaintext(len).split_at_mut(rows.len());
                    row_bytes.copy_from_slice(rows);
                    mask_bytes.iter_mut().zip(mask).for_each(|(byte, &real)| *byte = real.into());
                    writer.write(&mut block, len)?;
                }
            }
            writer.finish()?;
        }
        Ok(())
    }

    /// Lends each of these samples to `visit`, in order.
    pub(crate) fn read<E: From<crate::Error>>(
        &self,
        numbers: Range<u64>,
        mut visit: impl FnMut(Sample<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let (mut buffer, mut offset) = (Buffer::default(), self.offset(numbers.start));
        for number in numbers {
            if number.is_multiple_of(self.packing.part_samples) {
                offset = 0;
            }
            visit(self.load(number, &mut offset, &mut buffer)?)?;
        }
        Ok(())
    }

    /// Lends one sample to `visit`.
    pub(crate) fn read_one<T>(
        &self,
        number: u64,
        visit: impl FnOnce(Sample<'_>) -> T,
    ) -> Result<T> {
        Ok(visit(self.load(number, &mut self.offset(number), &mut Buffer::default())?))
    }

    pub(crate) fn sealed_len(&self, samples: Range<u64>) -> u64 {
        let one = |number| {
            let (len, slot) = (self.len_of(number), self.width as u64 + 1);
            let blocks = len.div_ceil(self.packing.block_rows as u64);
            len.saturating_mul(slot).saturating_add(blocks * BLOCK_OVERHEAD as u64)
        };
        if self.lengths.total() == self.lengths.longest().saturating_mul(self.lengths.count()) {
            one(0).saturating_mul(samples.end - samples.start)
        } else {
            samples.map(one).fold(0, u64::saturating_add)
        }
    }

    /// The name of the object that holds a sample.
    pub(crate) fn object_of(&self, number: u64) -> String {
        object_name(&self.prefix, number / self.packing.part_samples)
    }

    /// Reads the sample at `offset` in its object, and moves `offset` past it.
    fn load<'b>(
        &self,
        number: u64,
        offset: &mut u64,
        buffer: &'b mut Buffer,
    ) -> Result<Sample<'b>> {
        let Buffer { rows, mask, block } = buffer;
        let (len, width) = (self.len_of(number) as usize, self.width);
        let mut reader =
            SealedReader::new(&*self.store, self.object_of(number), &self.domain, number);
        rows.clear();
        mask.clear();
        while mask.len() < len {
            let count = (len - mask.len()).min(self.packing.block_rows);
            let bytes = reader.read(*offset, count * (width + 1), block)?;
            rows.extend_from_slice(&bytes[..count * width]);
            mask.extend(bytes[count * width..].iter().map(|&byte| byte != 0));
            *offset += (bytes.len() + BLOCK_OVERHEAD) as u64;
        }
        Ok(Sample::new(number, rows, mask))
    }

    fn offset(&self, number: u64) -> u64 {
        self.sealed_len(number - number % self.packing.part_samples..number)
    }

    fn len_of(&self, number: u64) -> u64 {
        self.lengths.of(number % self.lengths.count())
    }
}

pub(crate) fn object_name(prefix: &str, part: u64) -> String {
    format!("{prefix}-{part:06}")
}

#[derive(Default)]
struct Buffer {
    rows: Vec<u8>,
    mask: Vec<bool>,
    block: Block,
}
