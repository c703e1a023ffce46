//! Finds rows of a public table by their keys, in the same instructions for any key.

use veildraw_kernel::{gather, pick};

/// The first live row with each key.
pub(super) enum Index {
    /// For small whole numbers, the row at each.
    Direct(Vec<f64>),
    /// Each key's hash and row are in one of two places (Pagh and Rodler, 2001).
    Cuckoo(Vec<(u64, f64)>),
}

impl Index {
    /// Of the columns of the keys, and then which rows are live. Released keys are hidden from the
    /// host, so unless they are public, its kind and its size follow from the count of slots.
    pub(super) fn new(columns: &[&[f64]], is_public: bool) -> Self {
        let Some((live, keys)) = columns.split_last() else { return Self::Direct(Vec::new()) };
        let is_there = |&row: &usize| live[row] == 1.0 && keys.iter().all(|key| !key[row].is_nan());
        let rows = (0..live.len()).filter(is_there);
        let room = (4 * live.len()).max(1024) as f64;
        if let [key] = keys
            && is_public
            && rows.clone().all(|row| key[row].fract() == 0.0 && (0.0..room).contains(&key[row]))
        {
            let length = rows.clone().map(|row| key[row] as usize + 1).max();
            let mut direct = vec![f64::NAN; length.unwrap_or(1)];
            rows.rev().for_each(|row| direct[key[row] as usize] = row as f64);
            return Self::Direct(direct);
        }
        let count = if is_public { rows.clone().count() } else { live.len() };
        let mut size = (count * 9 / 4 + 8).next_power_of_two();
        loop {
            let mut table = vec![(0, f64::NAN); size];
            let mut entries = rows.clone().map(|row| (hash(keys, row), row as f64));
            // Only keys that were made to collide could fail in so large a table. They go unfound.
            if entries.all(|entry| insert(&mut table, entry) || size > 32 * live.len()) {
                return Self::Cuckoo(table);
            }
            size *= 2;
        }
    }

    /// The most bytes that one takes for so many rows, as a rule.
    pub(super) fn bytes(rows: usize) -> u64 {
        16 * (rows * 9 / 4 + 8).next_power_of_two() as u64
    }

    pub(super) fn find(&self, keys: &[&[f64]], out: &mut [f64]) {
        match self {
            Self::Direct(rows) => gather(rows, keys[0], out),
            Self::Cuckoo(table) => {
                for (at, out) in out.iter_mut().enumerate() {
                    let hash = hash(keys, at);
                    let [first, second] = places(hash, table.len()).map(|place| table[place]);
                    *out =
                        pick(first.0 == hash, first.1, pick(second.0 == hash, second.1, f64::NAN));
                }
            }
        }
    }
}

/// Of one slot's keys. A collision can give a wrong answer, with a chance of 2⁻⁶⁴, and never a leak.
#[inline(always)]
pub(crate) fn hash(keys: &[&[f64]], at: usize) -> u64 {
    keys.iter().fold(0x243f_6a88_85a3_08d3, |hash, key| {
        let mixed = (hash ^ (key[at] + 0.0).to_bits()).rotate_left(29);
        let product = u128::from(mixed) * 0x9e37_79b9_7f4a_7c15;
        (product as u64 ^ (product >> 64) as u64).wrapping_mul(0xd6e8_feb8_6659_fd93)
    })
}

#[inline(always)]
fn places(hash: u64, size: usize) -> [usize; 2] {
    [hash >> 36, hash >> 8].map(|bits| bits as usize & (size - 1))
}

/// Whether it found a place.
fn insert(table: &mut [(u64, f64)], mut entry: (u64, f64)) -> bool {
    let [first, second] = places(entry.0, table.len());
    if table[first].0 == entry.0 || table[second].0 == entry.0 {
        return true;
    }
    let mut place = if table[first].1.is_nan() { first } else { second };
    for _ in 0..500 {
        std::mem::swap(&mut table[place], &mut entry);
        if entry.1.is_nan() {
            return true;
        }
        let [first, second] = places(entry.0, table.len());
        place = if place == first { second } else { first };
    }
    false
}
