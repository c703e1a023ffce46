//! All that one person adds to some sums, in every group.

use veildraw_dp::Allowance;
use veildraw_kernel::oblivious::select;
use veildraw_kernel::{clamp_to_whole, newton, vectorised};

use crate::program::choose;

/// The most sums that are clipped together: a count, and the sums, squares and products of two values.
pub(crate) const SUMS: usize = 6;
const LANES: usize = 8;
/// Larger terms saturate, and those below its inverse count as 0. No norm then overflows, and no
/// step meets a subnormal number, whose time would show it.
pub(crate) const LARGEST_TERM: f64 = 1e60;
/// Up to this many groups, a row is added to every one, which is as quick as finding its own.
const FEW_GROUPS: usize = 8;

/// How the size of a vector over the groups is measured.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Metric {
    L1,
    L2,
}

impl Metric {
    /// The one in which this kind of noise needs its sensitivity.
    pub(crate) fn of(allowance: Allowance) -> Self {
        match allowance {
            Allowance::Pure(_) => Self::L1,
            Allowance::Gaussian(_) => Self::L2,
        }
    }
}

/// A vector over the groups for each of some sums.
pub(crate) struct Contribution {
    /// The group of each cell. A group that is there again has zeros in its later cells.
    groups: Vec<usize>,
    /// For each sum, its cells.
    cells: Vec<Vec<f64>>,
    /// Zeros between records. It is empty if every group has a cell.
    by_group: Vec<f64>,
    /// Whether every slot is added to every group.
    scans: bool,
    count: usize,
    /// Each slot's group as a number and as a place, and its term.
    own_groups: Vec<[f64; LANES]>,
    places: Vec<usize>,
    terms: Vec<[f64; LANES]>,
}

impl Contribution {
    /// In `hardened` mode no address depends on a row's group.
    pub(crate) fn new(groups: usize, slots: usize, hardened: bool) -> Self {
        let scans = hardened || groups <= FEW_GROUPS;
        let is_dense = scans || groups <= slots;
        Self {
            groups: (0..if is_dense { groups } else { slots }).collect(),
            cells: Vec::new(),
            by_group: vec![0.0; if is_dense { 0 } else { groups }],
            scans,
            count: groups,
            own_groups: vec![[f64::NAN; LANES]; slots.div_ceil(LANES)],
            places: vec![0; slots],
            terms: vec![[0.0; LANES]; slots.div_ceil(LANES)],
        }
    }

    /// Starts a record, with the group of each slot. One in no group must have terms of 0 or NaN.
    pub(crate) fn begin(&mut self, groups: &[f64]) {
        self.own_groups.as_flattened_mut()[..groups.len()].copy_from_slice(groups);
        if self.scans {
            return;
        }
        let spares = (0..self.count as u64).cycle();
        for ((place, &group), spare) in self.places.iter_mut().zip(groups).zip(spares) {
            // If all empty slots met in one group, their time would show how many there are.
            let own = clamp_to_whole(group, 0, self.count as i64 - 1) as u64;
            *place = select(group.is_nan(), spare, own) as usize;
        }
        if !self.by_group.is_empty() {
            self.groups.copy_from_slice(&self.places);
        }
    }

    /// Takes that record's terms in every slot, for each sum.
    pub(crate) fn gather<'a>(&mut self, sums: impl ExactSizeIterator<Item = &'a [f64]>) {
        self.cells.resize_with(self.cells.len().max(sums.len()), || vec![0.0; self.groups.len()]);
        for (cells, given) in self.cells.iter_mut().zip(sums) {
            self.terms.as_flattened_mut()[..given.len()].copy_from_slice(given);
            tame_all(&mut self.terms);
            let slots = self.places.iter().zip(self.terms.as_flattened());
            if self.scans {
                for (group, cell) in (0..).zip(cells) {
                    *cell = sum_where(&self.own_groups, f64::from(group), &self.terms);
                }
            } else if self.by_group.is_empty() {
                cells.fill(0.0);
                slots.for_each(|(&place, term)| cells[place] += term);
            } else {
                slots.for_each(|(&place, term)| self.by_group[place] += term);
                for (cell, &place) in cells.iter_mut().zip(&self.places) {
                    *cell = std::mem::take(&mut self.by_group[place]);
                }
            }
        }
    }

    /// The norm of one sum's vector, over all groups.
    pub(crate) fn norm(&self, sum: usize, metric: Metric) -> f64 {
        let cells = self.cells[sum].iter();
        match metric {
            Metric::L1 => cells.map(|cell| cell.abs()).sum(),
            Metric::L2 => newton::root(cells.map(|cell| cell * cell).sum()),
        }
    }

    pub(crate) fn cells(&self, sum: usize) -> &[f64] {
        &self.cells[sum]
    }

    pub(super) fn groups(&self) -> &[usize] {
        &self.groups
    }
}

/// NaN becomes 0 too.
#[inline(never)]
fn tame_all(terms: &mut [[f64; LANES]]) {
    vectorised!({
        for terms in terms {
            for term in terms {
                let kept = choose(term.abs() >= 1.0 / LARGEST_TERM, *term, 0.0);
                let kept = if kept < -LARGEST_TERM { -LARGEST_TERM } else { kept };
                *term = if kept > LARGEST_TERM { LARGEST_TERM } else { kept };
            }
        }
    });
}

#[inline(never)]
fn sum_where(groups: &[[f64; LANES]], wanted: f64, terms: &[[f64; LANES]]) -> f64 {
    let sums = vectorised!({
        let mut sums = [0.0; LANES];
        for (groups, terms) in groups.iter().zip(terms) {
            for lane in 0..LANES {
                sums[lane] += choose(groups[lane] == wanted, terms[lane], 0.0);
            }
        }
        sums
    });
    sums.iter().sum()
}
