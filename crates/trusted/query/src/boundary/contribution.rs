//! All that one person adds to some sums, in every group.

use veildraw_dp::Allowance;
use veildraw_kernel::{clamp, newton, pick};

/// The sums that are clipped together, such as a count, a sum and a sum of squares.
pub(crate) const SUMS: usize = 3;
/// Larger terms saturate, and those below its inverse count as 0. No norm then overflows, and no
/// step meets a subnormal number, whose time would show it.
pub(crate) const LARGEST_TERM: f64 = 1e60;
/// Up to this many groups, a row is added to every one, which is as quick as finding its own.
const FEW_GROUPS: usize = 4;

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

/// A vector over the groups for each sum.
pub(crate) struct Contribution {
    /// Each is a group and its sums. A group that is listed again has zeros there.
    cells: Vec<(usize, [f64; SUMS])>,
    groups: usize,
    /// Zeros between persons. It is empty if every group has a cell.
    by_group: Vec<[f64; SUMS]>,
}

impl Contribution {
    /// In `hardened` mode no address depends on a row's group.
    pub(crate) fn new(groups: usize, hardened: bool) -> Self {
        let is_dense = hardened || groups <= FEW_GROUPS;
        let by_group = vec![[0.0; SUMS]; if is_dense { 0 } else { groups }];
        Self { cells: Vec::new(), groups, by_group }
    }

    /// Takes the group and the terms of every slot of one person. An empty slot has zeros.
    #[inline]
    pub(crate) fn gather(&mut self, slots: impl Iterator<Item = (usize, [f64; SUMS])>) {
        let slots = slots.map(|(group, terms)| (group, terms.map(tame)));
        self.cells.clear();
        if self.by_group.is_empty() {
            self.cells.extend((0..self.groups).map(|group| (group, [0.0; SUMS])));
            for (group, terms) in slots {
                for (each, sums) in &mut self.cells {
                    add(sums, terms.map(|term| pick(*each == group, term, 0.0)));
                }
            }
            return;
        }
        for (group, terms) in slots {
            add(&mut self.by_group[group], terms);
            self.cells.push((group, [0.0; SUMS]));
        }
        for (group, sums) in &mut self.cells {
            *sums = std::mem::take(&mut self.by_group[*group]);
        }
    }

    /// The norm of each sum's vector, over all groups.
    pub(crate) fn norms(&self, metric: Metric) -> [f64; SUMS] {
        let mut totals = [0.0; SUMS];
        for (_, sums) in &self.cells {
            let sizes = match metric {
                Metric::L1 => sums.map(f64::abs),
                Metric::L2 => sums.map(|sum| sum * sum),
            };
            add(&mut totals, sizes);
        }
        match metric {
            Metric::L1 => totals,
            Metric::L2 => totals.map(newton::root),
        }
    }

    pub(super) fn cells(&self) -> &[(usize, [f64; SUMS])] {
        &self.cells
    }
}

/// NaN becomes 0 too.
#[inline(always)]
fn tame(term: f64) -> f64 {
    pick(term.abs() >= 1.0 / LARGEST_TERM, clamp(term, -LARGEST_TERM, LARGEST_TERM), 0.0)
}

#[inline(always)]
fn add(sums: &mut [f64; SUMS], terms: [f64; SUMS]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
}
