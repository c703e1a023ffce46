//! Steps that move values between the slots of one record. Addresses follow the values, so they are
//! for the standard mode. The instructions that they take do not.

use veildraw_kernel::{clamp_to_whole, pick, sort_rows};

/// A way to make one value of many. It passes over NULL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Fold {
    /// Of nothing, it is 0.
    Sum,
    /// Of nothing, it is NULL.
    Least,
    Greatest,
}

impl Fold {
    pub(crate) fn start(self) -> f64 {
        if self == Self::Sum { 0.0 } else { f64::NAN }
    }

    #[inline(always)]
    pub(crate) fn with(self, so_far: f64, x: f64) -> f64 {
        match self {
            Self::Sum => so_far + pick(x.is_nan(), 0.0, x),
            Self::Least => pick((x < so_far) | so_far.is_nan(), x, so_far),
            Self::Greatest => pick((x > so_far) | so_far.is_nan(), x, so_far),
        }
    }

    pub(super) fn reduce(self, values: &[f64], targets: &[f64], out: &mut [f64]) {
        out.fill(self.start());
        let last = out.len() as i64 - 1;
        for (&x, &target) in values.iter().zip(targets) {
            let at = clamp_to_whole(target, 0, last);
            let out = &mut out[at as usize];
            *out = self.with(*out, pick(at as f64 == target, x, f64::NAN));
        }
    }

    pub(super) fn scan(self, values: &[f64], starts: &[f64], out: &mut [f64]) {
        let mut so_far = self.start();
        for ((out, &x), &starts) in out.iter_mut().zip(values).zip(starts) {
            so_far = self.with(pick(starts == 1.0, self.start(), so_far), x);
            *out = so_far;
        }
    }
}

pub(super) fn gather(values: &[f64], slots: &[f64], out: &mut [f64]) {
    veildraw_kernel::gather(values, slots, out);
}

/// As [`gather`], and every slot reads all the values.
pub(super) fn gather_by_scanning(values: &[f64], slots: &[f64], out: &mut [f64]) {
    out.fill(f64::NAN);
    for (at, &value) in (0..).zip(values) {
        for (out, &slot) in out.iter_mut().zip(slots) {
            *out = pick(slot == f64::from(at), value, *out);
        }
    }
}

/// Slots with equal keys keep their order.
pub(super) fn sort(keys: &[&[f64]], out: &mut [f64]) {
    let width = keys.len() + 1;
    let mut rows = vec![0; out.len() * width];
    for (at, row) in rows.chunks_exact_mut(width).enumerate() {
        row.iter_mut().zip(keys).for_each(|(word, key)| *word = ordered(key[at]));
        row[keys.len()] = at as u64;
    }
    sort_rows(&mut rows, width, width);
    for (out, row) in out.iter_mut().zip(rows.chunks_exact(width)) {
        *out = row[keys.len()] as i64 as f64;
    }
}

/// As [`sort`], for what is public or released.
pub(super) fn sort_openly(keys: &[&[f64]], out: &mut [f64]) {
    let mut order: Vec<usize> = (0..out.len()).collect();
    let words = |at: usize| keys.iter().map(move |key| ordered(key[at]));
    order.sort_by(|&a, &b| words(a).cmp(words(b)));
    out.iter_mut().zip(order).for_each(|(out, at)| *out = at as f64);
}

/// A word that sorts as the float does. Adding 0 makes one of 0 and −0.
#[inline(always)]
pub(crate) fn ordered(x: f64) -> u64 {
    let bits = (x + 0.0).to_bits();
    bits ^ ((bits as i64 >> 63) as u64 | 1 << 63)
}

pub(crate) fn from_ordered(word: u64) -> f64 {
    f64::from_bits(word ^ ((!word as i64 >> 63) as u64 | 1 << 63))
}
