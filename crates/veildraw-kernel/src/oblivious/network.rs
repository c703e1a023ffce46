//! Batcher's bitonic network, three stages at a time.
//!
//! Three stages mix rows in groups of eight. A group's twelve exchanges are decided on its keys, and
//! then each vector of its rows is loaded once, exchanged in registers, and stored once. Recursion
//! finishes a block while it is in the cache. Every exchange puts the lesser key first, so rows past
//! the end act as infinities and are skipped.

use std::marker::PhantomData;
use std::ops::Range;

use super::lanes::{GRAIN, Lane, Vectors};
use super::{Merge, mask};

/// A block of at most this many bytes stays in the first cache, and needs no more recursion.
const SMALL: usize = 24 << 10;
/// A block of fewer bytes is not worth a thread.
const LARGE: usize = 512 << 10;

/// Rows that are borrowed for a sort. Its threads work on different ones.
pub(super) struct Network<'a> {
    keys: *mut u128,
    rows: *mut u8,
    stride: usize,
    len: usize,
    vectors: Vectors,
    borrow: PhantomData<&'a mut [u8]>,
}

// SAFETY: the only methods that other modules see take it by value, and give each thread other rows.
unsafe impl Sync for Network<'_> {}

/// One to three stages, on each block of 2^`top` rows in `rows`.
pub(super) struct Pass {
    rows: Range<usize>,
    top: u32,
    stages: u32,
    mirrored: bool,
    /// Which of a block's groups.
    groups: Range<usize>,
}

impl<'a> Network<'a> {
    pub(super) fn new(
        keys: &'a mut [u128],
        rows: &'a mut [u8],
        stride: usize,
        vectors: Vectors,
    ) -> Self {
        assert!(stride.is_multiple_of(GRAIN) && keys.len().saturating_mul(stride) <= rows.len());
        let (len, keys, rows) = (keys.len(), keys.as_mut_ptr(), rows.as_mut_ptr());
        Self { keys, rows, stride, len, vectors, borrow: PhantomData }
    }

    pub(super) fn sort(self, top: u32, threads: usize) {
        self.sort_block(0, top, threads);
    }

    pub(super) fn merge(self, merge: Merge, threads: usize) {
        self.merge_block(0, merge, threads);
    }

    fn sort_block(&self, first: usize, top: u32, threads: usize) {
        let whole = |top| Merge { top, bottom: 0, mirrored: true };
        if top == 0 || self.bytes(top) <= SMALL {
            return (1..=top)
                .for_each(|level| self.merge_each(first..first + (1 << top), whole(level)));
        }
        let half = 1 << (top - 1);
        if first + half >= self.len {
            return self.sort_block(first, top - 1, threads);
        }
        share(0..2, self.threads(top, threads), &|halves, threads| {
            halves.for_each(|at| self.sort_block(first + at * half, top - 1, threads));
        });
        self.merge_block(first, whole(top), threads);
    }

    fn merge_block(&self, first: usize, merge: Merge, threads: usize) {
        let rows = first..first + (1 << merge.top);
        if first >= self.len || merge.top <= merge.bottom || self.bytes(merge.top) <= SMALL {
            return self.merge_each(rows, merge);
        }
        let (rest, threads) = (merge.after_a_pass(), self.threads(merge.top, threads));
        share(0..1 << rest.top, threads, &|groups, _| self.pass(rows.clone(), merge, groups));
        share(0..1 << (merge.top - rest.top), threads, &|blocks, threads| {
            blocks.for_each(|at| self.merge_block(first + (at << rest.top), rest, threads));
        });
    }

    fn merge_each(&self, rows: Range<usize>, mut merge: Merge) {
        while merge.top > merge.bottom {
            self.pass(rows.clone(), merge, 0..1 << merge.after_a_pass().top);
            merge = merge.after_a_pass();
        }
    }

    fn pass(
        &self,
        rows: Range<usize>,
        merge @ Merge { top, mirrored, .. }: Merge,
        groups: Range<usize>,
    ) {
        let stages = top - merge.after_a_pass().top;
        // SAFETY: threads that run at once have different blocks, or different groups of one block.
        unsafe { self.vectors.run(self, Pass { rows, top, stages, mirrored, groups }) }
    }

    fn bytes(&self, top: u32) -> usize {
        (self.stride + size_of::<u128>()).saturating_mul(1 << top)
    }

    fn threads(&self, top: u32, most: usize) -> usize {
        if self.bytes(top) < LARGE { 1 } else { most }
    }
}

impl Merge {
    /// Four stages go as two and two, because a pass of one stage gains nothing from registers.
    fn after_a_pass(self) -> Self {
        let stages = match self.top - self.bottom {
            4 => 2,
            left => left.min(3),
        };
        Self { top: self.top - stages, mirrored: false, ..self }
    }
}

/// Gives each thread a part of `all`, and the threads that it may use in turn.
fn share(all: Range<usize>, threads: usize, work: &(impl Fn(Range<usize>, usize) + Sync)) {
    if threads < 2 || all.len() < 2 {
        return work(all, threads);
    }
    let middle = all.start + (all.len() * (threads / 2) / threads).max(1);
    let second = || share(middle..all.end, threads - threads / 2, work);
    std::thread::scope(|scope| {
        if std::thread::Builder::new().spawn_scoped(scope, second).is_err() {
            second();
        }
        share(all.start..middle, threads / 2, work);
    });
}

/// # Safety
///
/// The processor has the instructions of both lanes, and no other thread uses the rows of `pass`.
#[inline(always)]
pub(super) unsafe fn run<Wide: Lane, Narrow: Lane>(network: &Network<'_>, pass: Pass) {
    // SAFETY: the caller's.
    unsafe {
        match (pass.stages, pass.mirrored) {
            (1, false) => groups::<Wide, Narrow, 2, false>(network, pass),
            (1, true) => groups::<Wide, Narrow, 2, true>(network, pass),
            (2, false) => groups::<Wide, Narrow, 4, false>(network, pass),
            (2, true) => groups::<Wide, Narrow, 4, true>(network, pass),
            (_, false) => groups::<Wide, Narrow, 8, false>(network, pass),
            (_, true) => groups::<Wide, Narrow, 8, true>(network, pass),
        }
    }
}

#[inline(always)]
unsafe fn groups<Wide: Lane, Narrow: Lane, const N: usize, const MIRRORED: bool>(
    network: &Network<'_>,
    pass: Pass,
) {
    let (step, len) = ((1 << pass.top) / N, network.len);
    for first in (pass.rows.start..pass.rows.end.min(len)).step_by(step * N) {
        for group in pass.groups.clone() {
            let mut at = [0; N];
            for (member, at) in at.iter_mut().enumerate() {
                let mirror = MIRRORED && member >= N / 2;
                *at = first + member * step + if mirror { step - 1 - group } else { group };
            }
            // SAFETY: the rows are distinct, in rising order, and the last is checked to exist.
            unsafe {
                if at[N - 1] < len {
                    exchange::<Wide, Narrow, N, MIRRORED>(network, at);
                    continue;
                }
                for &(low, high) in pairs(N, MIRRORED) {
                    if at[high] < len {
                        exchange::<Wide, Narrow, 2, false>(network, [at[low], at[high]]);
                    }
                }
            }
        }
    }
}

/// Runs the stages on the group of these rows, which must exist.
#[inline(always)]
unsafe fn exchange<Wide: Lane, Narrow: Lane, const N: usize, const MIRRORED: bool>(
    &Network { keys, rows, stride, .. }: &Network<'_>,
    at: [usize; N],
) {
    let (mut held, mut masks, mut starts) = ([0u128; N], [0; 12], [rows; N]);
    // SAFETY: each row exists, and has `stride` bytes, which is a multiple of the narrow lane's.
    unsafe {
        for member in 0..N {
            (held[member], starts[member]) = (*keys.add(at[member]), rows.add(at[member] * stride));
        }
        for (slot, &(low, high)) in masks.iter_mut().zip(pairs(N, MIRRORED)) {
            *slot = mask(held[high] < held[low]);
            let difference =
                (held[low] ^ held[high]) & (u128::from(*slot) << 64 | u128::from(*slot));
            (held[low], held[high]) = (held[low] ^ difference, held[high] ^ difference);
        }
        for member in 0..N {
            *keys.add(at[member]) = held[member];
        }
        let wide = stride - stride % size_of::<Wide>();
        follow::<Wide, N, MIRRORED>(starts, 0..wide, &masks);
        follow::<Narrow, N, MIRRORED>(starts, wide..stride, &masks);
    }
}

/// Moves these `bytes` of each row as its key moved.
#[inline(always)]
unsafe fn follow<L: Lane, const N: usize, const MIRRORED: bool>(
    starts: [*mut u8; N],
    Range { start: mut byte, end }: Range<usize>,
    masks: &[u64; 12],
) {
    // SAFETY: the caller gives whole lanes within the rows, and has the lane's instructions.
    unsafe {
        while byte < end {
            let mut held = [L::splat(0); N];
            for member in 0..N {
                held[member] = starts[member].add(byte).cast::<L>().read_unaligned();
            }
            for (&mask, &(low, high)) in masks.iter().zip(pairs(N, MIRRORED)) {
                (held[low], held[high]) = L::splat(mask).exchange(held[low], held[high]);
            }
            for member in 0..N {
                starts[member].add(byte).cast::<L>().write_unaligned(held[member]);
            }
            byte += size_of::<L>();
        }
    }
}

/// The exchanges within a group, in order.
#[rustfmt::skip]
#[inline(always)]
const fn pairs(members: usize, mirrored: bool) -> &'static [(usize, usize)] {
    match (members, mirrored) {
        (2, _) => &[(0, 1)],
        (4, false) => &[(0, 2), (1, 3), (0, 1), (2, 3)],
        (4, true) => &[(0, 3), (1, 2), (0, 1), (2, 3)],
        (_, false) => &[
            (0, 4), (1, 5), (2, 6), (3, 7), (0, 2), (1, 3), (0, 1), (2, 3), (4, 6), (5, 7), (4, 5), (6, 7),
        ],
        (_, true) => &[
            (0, 7), (1, 6), (2, 5), (3, 4), (0, 2), (1, 3), (0, 1), (2, 3), (4, 6), (5, 7), (4, 5), (6, 7),
        ],
    }
}
