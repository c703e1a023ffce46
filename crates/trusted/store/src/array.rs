//! A sealed array of fixed-width rows, cut into blocks, and the blocks into objects called parts.

use std::sync::Arc;

use crate::piece::Piece;
use crate::{Block, Domain, Error, SealedWriter, Shape, Stop, Store};

/// Sealed rows in a store, or those of several arrays one after another.
#[derive(Clone)]
pub struct Array {
    pieces: Arc<[Piece]>,
    shape: Shape,
    stop: Stop,
}

impl Array {
    /// The most parts in one of several pieces, and the most pieces.
    pub const PIECE_PARTS: u64 = 1_000_000;

    /// Describes the array whose parts are `PREFIX-000000` and so on. The shape must be trusted.
    pub fn new(store: Arc<dyn Store>, domain: Domain, prefix: &'static str, shape: Shape) -> Self {
        Self::piece(store, domain, prefix, shape, 0)
    }

    /// One of several that are written side by side under one key, and then joined. The parts of
    /// piece i are numbered from i·[`PIECE_PARTS`](Self::PIECE_PARTS).
    pub fn piece(
        store: Arc<dyn Store>,
        domain: Domain,
        prefix: &'static str,
        shape: Shape,
        number: u64,
    ) -> Self {
        let piece = Piece {
            store,
            domain,
            prefix,
            shape,
            first_part: number * Self::PIECE_PARTS,
            stripes: std::iter::once(0..shape.width).collect(),
            selected: [0].into(),
        };
        Self { pieces: [piece].into(), shape, stop: Stop::new() }
    }

    /// With each row stored in stripes of these `widths`, which must add up to its own.
    pub fn striped(&self, widths: &[usize]) -> Self {
        let stripes = widths.iter().scan(0, |end, width| {
            *end += width;
            Some(*end - width..*end)
        });
        let stripes: Arc<[_]> = stripes.collect();
        let pieces =
            self.pieces.iter().map(|piece| Piece { stripes: stripes.clone(), ..piece.clone() });
        Self { pieces: pieces.collect(), ..self.clone() }.select(0..widths.len())
    }

    /// Narrower rows, of these stripes alone. There must be at least one.
    pub fn select(&self, stripes: impl Iterator<Item = usize>) -> Self {
        let selected: Arc<[_]> = stripes.collect();
        let pieces =
            self.pieces.iter().map(|piece| Piece { selected: selected.clone(), ..piece.clone() });
        let pieces: Arc<[_]> = pieces.collect();
        let shape = Shape { width: pieces[0].width(), ..self.shape };
        Self { pieces, shape, stop: self.stop.clone() }
    }

    /// The name and the length of each part.
    pub fn parts(&self) -> impl Iterator<Item = (String, u64)> {
        self.pieces.iter().flat_map(Piece::parts)
    }

    /// Finds a part that is missing or cut short, and reads none.
    pub fn check_parts(&self) -> Result<(), Error> {
        self.pieces.iter().try_for_each(|piece| {
            piece.parts().try_for_each(|(name, length)| piece.store.check(&name, length))
        })
    }

    /// The shape of each piece.
    pub fn shapes(&self) -> impl Iterator<Item = Shape> {
        self.pieces.iter().map(|piece| piece.shape)
    }

    /// The rows of `arrays` in turn, if they have the same stripes and are not too many. Nothing is copied.
    pub fn join<'a>(arrays: impl IntoIterator<Item = &'a Self>) -> Option<Self> {
        let pieces: Arc<[_]> =
            arrays.into_iter().flat_map(|array| array.pieces.iter().cloned()).collect();
        let rows = pieces.iter().try_fold(0, |rows, piece| piece.shape.rows.checked_add(rows))?;
        let first = pieces.first()?;
        let shape = Shape { rows, width: first.width(), ..first.shape };
        let alike =
            |piece: &Piece| piece.stripes == first.stripes && piece.selected == first.selected;
        let fits = shape.is_valid() && pieces.iter().all(alike);
        fits.then(|| Self { pieces, shape, stop: Stop::new() })
    }

    /// The same rows, which refuse to be read once `stop` is set.
    pub fn until(&self, stop: &Stop) -> Self {
        Self { stop: stop.clone(), ..self.clone() }
    }

    /// What ends work on these rows.
    pub fn stop(&self) -> &Stop {
        &self.stop
    }

    /// The public dimensions.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// Fills `out` with the rows from `first` on. A block that it covers in part is read whole.
    pub fn read(
        &self,
        mut first: u64,
        mut out: &mut [u8],
        buffer: &mut Block,
    ) -> Result<(), Error> {
        for piece in self.pieces.iter() {
            let rows = piece.shape.rows;
            let len = (rows.saturating_sub(first) * self.shape.width as u64).min(out.len() as u64);
            let (here, rest) = out.split_at_mut(len as usize);
            if len > 0 {
                piece.read(first, here, buffer, &self.stop)?;
            }
            first = first.saturating_sub(rows);
            out = rest;
        }
        Ok(())
    }

    /// Lends `visit` the rows of each sealed block in turn.
    pub fn scan<E>(
        &self,
        failed: impl Fn(Error) -> E,
        mut visit: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut buffer = Block::default();
        let mut joined = Vec::new();
        for piece @ Piece { shape, .. } in self.pieces.iter() {
            for first in (0..shape.blocks()).step_by(shape.part_blocks as usize) {
                let mut reader = piece.reader(first, shape.blocks());
                for block in first..shape.blocks().min(first + shape.part_blocks) {
                    self.stop.check().map_err(&failed)?;
                    let rows = piece.open(&mut reader, block, &mut buffer, &mut joined);
                    visit(rows.map_err(&failed)?)?;
                }
            }
        }
        Ok(())
    }

    /// Opens one block of rows that are stored whole in `buffer`, and gives its rows.
    pub fn block<'b>(&self, mut block: u64, buffer: &'b mut Block) -> Result<&'b [u8], Error> {
        self.stop.check()?;
        for piece in self.pieces.iter() {
            if block < piece.shape.blocks() {
                let offset = piece.offset_in_part(block);
                let len = piece.shape.rows_in(block) * piece.shape.width;
                return piece.reader(block, block + 1).read(offset, len, buffer);
            }
            block -= piece.shape.blocks();
        }
        Ok(&[])
    }

    /// Removes every part.
    pub fn delete(&self) -> Result<(), Error> {
        self.pieces.iter().try_for_each(|piece| {
            (0..piece.shape.parts()).try_for_each(|part| piece.store.delete(&piece.part_name(part)))
        })
    }
}

/// Writes an [`Array`] a row at a time, holding one block.
pub struct ArrayWriter {
    array: Array,
    part: Option<SealedWriter>,
    block: Block,
    /// For one stripe of the block.
    stripe: Block,
    buffered: usize,
}

impl ArrayWriter {
    /// Starts to fill an array from [`Array::new`]. Its count of rows becomes the count written.
    pub fn new(mut array: Array) -> Self {
        array.shape.rows = 0;
        Self { array, part: None, block: Block::default(), stripe: Block::default(), buffered: 0 }
    }

    /// The room for the next row. It holds stale bytes, which the caller must all overwrite.
    #[inline]
    pub fn next_row(&mut self) -> Result<&mut [u8], Error> {
        let Shape { width, block_rows, .. } = self.array.shape;
        if self.buffered == block_rows {
            self.flush()?;
        }
        self.buffered += 1;
        Ok(&mut self.block.plaintext(block_rows * width)[(self.buffered - 1) * width..][..width])
    }

    /// Writes what is left, and gives the array.
    pub fn finish(mut self) -> Result<Array, Error> {
        if self.buffered > 0 {
            self.flush()?;
        }
        self.part.map(SealedWriter::finish).transpose()?;
        Arc::make_mut(&mut self.array.pieces)[0].shape = self.array.shape;
        Ok(self.array)
    }

    fn flush(&mut self) -> Result<(), Error> {
        let piece = &self.array.pieces[0];
        let shape = self.array.shape;
        let block = shape.blocks();
        let mut part = match self.part.take() {
            Some(part) if !block.is_multiple_of(shape.part_blocks) => part,
            full => {
                full.map(SealedWriter::finish).transpose()?;
                let index = block / shape.part_blocks;
                SealedWriter::new(
                    piece.store.create(&piece.part_name(index), 0)?,
                    &piece.domain,
                    piece.first_part + index,
                )?
            }
        };
        let len = self.buffered * shape.width;
        if piece.stripes.len() == 1 {
            part.write(&mut self.block, len)?;
        } else {
            for stripe in piece.stripes.iter() {
                let rows = self.block.plaintext(len).chunks_exact(shape.width);
                let parts = self.stripe.plaintext(self.buffered * stripe.len());
                for (part, row) in parts.chunks_exact_mut(stripe.len()).zip(rows) {
                    part.copy_from_slice(&row[stripe.clone()]);
                }
                part.write(&mut self.stripe, self.buffered * stripe.len())?;
            }
        }
        self.part = Some(part);
        self.array.shape.rows += std::mem::take(&mut self.buffered) as u64;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{MemoryStore, ScratchKey};

    fn numbered(rows: std::ops::Range<u8>) -> (Array, Arc<MemoryStore>) {
        let store = Arc::new(MemoryStore::default());
        let domain = ScratchKey::generate().unwrap().domain("data").unwrap();
        let shape = Shape { rows: 0, width: 2, block_rows: 3, part_blocks: 2 };
        let mut writer = ArrayWriter::new(Array::new(store.clone(), domain, "data", shape));
        rows.for_each(|row| writer.next_row().unwrap().fill(row));
        (writer.finish().unwrap(), store)
    }

    #[test]
    fn joined_arrays_read_as_one_over_every_range() {
        let joined = Array::join(&[0..7, 7..8, 8..21].map(|rows| numbered(rows).0)).unwrap();
        let (expected, mut scanned): (Vec<u8>, _) =
            ((0..21).flat_map(|row| [row; 2]).collect(), Vec::new());
        for (first, last) in (0..21).flat_map(|first| (first..=21).map(move |last| (first, last))) {
            let mut read = vec![0; 2 * (last - first)];
            joined.read(first as u64, &mut read, &mut Block::default()).unwrap();
            assert_eq!(read, expected[2 * first..2 * last]);
        }
        joined
            .scan(
                |error| error,
                |rows| {
                    scanned.extend_from_slice(rows);
                    Ok(())
                },
            )
            .unwrap();
        assert_eq!(scanned, expected);

        let stop = Stop::new();
        stop.set();
        assert!(matches!(
            joined.until(&stop).read(0, &mut [0; 2], &mut Block::default()),
            Err(Error::Stopped)
        ));
    }

    #[test]
    fn any_stripes_of_any_range_are_read_without_the_others() {
        let domain = ScratchKey::generate().unwrap().domain("data").unwrap();
        let shape = Shape { rows: 0, width: 6, block_rows: 3, part_blocks: 2 };
        let array = Array::new(Arc::new(MemoryStore::default()), domain, "data", shape);
        let mut writer = ArrayWriter::new(array.striped(&[1, 3, 2]));
        let row = |number: u8| [0, 1, 2, 3, 4, 5].map(|byte| 10 * number + byte);
        (0..14).for_each(|number| writer.next_row().unwrap().copy_from_slice(&row(number)));
        let array = writer.finish().unwrap();

        let cases: [(&[usize], &[usize]); 3] =
            [(&[0, 1, 2], &[0, 1, 2, 3, 4, 5]), (&[0, 2], &[0, 4, 5]), (&[1], &[1, 2, 3])];
        for (stripes, bytes) in cases {
            let narrow = array.select(stripes.iter().copied());
            for (first, last) in
                (0..14).flat_map(|first| (first..=14).map(move |last| (first, last)))
            {
                let expected = (first..last).flat_map(|n| bytes.iter().map(move |&at| row(n)[at]));
                let expected: Vec<u8> = expected.collect();
                let mut read = vec![0; expected.len()];
                narrow.read(first.into(), &mut read, &mut Block::default()).unwrap();
                assert_eq!(read, expected);
            }
        }
    }

    #[test]
    fn rows_come_back_at_every_boundary_of_block_and_part() {
        for rows in 1..=13u8 {
            let (array, store) = numbered(0..rows);
            let expected: Vec<u8> = (0..rows).flat_map(|row| [row; 2]).collect();

            let mut read = vec![0; expected.len()];
            array.read(0, &mut read, &mut Block::default()).unwrap();
            assert_eq!(read, expected);

            let open = |block| array.block(block, &mut Block::default()).unwrap().to_vec();
            let scanned: Vec<u8> = (0..array.shape().blocks()).flat_map(open).collect();
            assert_eq!(scanned, expected);

            assert_eq!(store.names().len() as u64, array.shape().parts());
            array.delete().unwrap();
            assert!(store.names().is_empty());
        }
    }
}
