//! A vault's records and its key. Both open only to a permit or a key holder.

use std::sync::Arc;

use veildraw_store::{Array, Shape, Store, VaultKey};

use crate::Result;

/// The role of the records' key, and what the names of their objects start with.
pub(crate) const DATA: &str = "data";

/// A right to see records. There are two: a `KeyHolder`, and the one inside a `Permit`.
pub(crate) trait Access {}

#[derive(Clone)]
pub(crate) struct Records {
    array: Array,
    key: VaultKey,
}

impl Records {
    /// `None` if the `pieces` do not add up to `shape`.
    pub(crate) fn stored(
        store: Arc<dyn Store>,
        key: VaultKey,
        shape: Shape,
        stripes: &[usize],
        pieces: &[u64],
    ) -> Result<Option<Self>> {
        let domain = key.domain(DATA)?;
        if pieces.is_empty() {
            return Ok(Some(Self {
                array: Array::new(store, domain, DATA, shape).striped(stripes),
                key,
            }));
        }
        let piece = |(number, &rows): (u64, &u64)| {
            let shape = Shape { rows, ..shape };
            let fits = number < Array::PIECE_PARTS && shape.parts() <= Array::PIECE_PARTS;
            fits.then(|| Array::piece(store.clone(), domain.clone(), DATA, shape, number))
        };
        let pieces: Option<Vec<_>> =
            (0..).zip(pieces).filter(|(_, rows)| **rows > 0).map(piece).collect();
        let joined = pieces.and_then(|pieces| Array::join(&pieces));
        Ok(joined
            .filter(|array| array.shape() == shape)
            .map(|array| Self { array: array.striped(stripes), key }))
    }

    /// All of `members`, end to end, or `None` if they are too many. What jobs store for them is
    /// under a fresh key, which derives from no owner's and exists only in memory.
    pub(super) fn join<'a>(members: impl Iterator<Item = &'a Self>) -> Result<Option<Self>> {
        let key = VaultKey::from_bytes(veildraw_store::random_secret()?);
        Ok(Array::join(members.map(|member| &member.array)).map(|array| Self { array, key }))
    }

    pub(crate) fn open(&self, _: &dyn Access) -> &Array {
        &self.array
    }

    /// It opens the records, and the pools and checkpoints that come from them.
    pub(crate) fn key(&self, _: &dyn Access) -> &VaultKey {
        &self.key
    }

    /// Finds an object that is missing or cut short, and reads none.
    pub(crate) fn check_objects(&self) -> Result<()> {
        Ok(self.array.check_parts()?)
    }

    pub(crate) fn shape(&self) -> Shape {
        self.array.shape()
    }

    /// The shape of each piece.
    pub(crate) fn shapes(&self) -> impl Iterator<Item = Shape> {
        self.array.shapes()
    }

    /// The name and length of each object.
    pub(crate) fn objects(&self) -> impl Iterator<Item = (String, u64)> {
        self.array.parts()
    }
}
