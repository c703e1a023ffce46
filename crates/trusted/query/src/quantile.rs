//! Quantiles and their intervals, by the exponential mechanism on a public grid.
//!
//! The values are put in order by a sorting network and then scanned, so the work is the same
//! whatever they are. The first pick is the estimate: a grid point whose rank is near the target
//! (Smith, STOC 2011). The second is a radius around it that reaches far enough past that rank on
//! both sides to cover the noise and the sampling error.

use std::hint::select_unpredictable as select;

use veildraw_dp::{Allowance, DiscreteLaplace, Exponential, Random};
use veildraw_kernel::{clamp_to_whole, opaque};

use crate::expression::Range;
use crate::moments::to_float;
use crate::{Error, Estimate};

/// A key is a group above these bits and a grid point in them, exactly held by a float.
const POINT_BITS: u32 = 33;
/// Four radii to each doubling, up to 2³³.
const RADII: usize = 128;
/// The shares of ε for the estimate, the radius and the count of values.
const SHARES: [f64; 3] = [0.7, 0.25, 0.05];

/// A quantile's place between 0 and 1, in lowest terms so that ranks are whole numbers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Fraction {
    above: i64,
    below: i64,
}

impl Fraction {
    pub(crate) const HALF: Self = Self { above: 1, below: 2 };

    pub(crate) fn new(value: f64) -> Option<Self> {
        let (mut above, mut below) = ((value * 1e6).round() as i64, 1_000_000);
        if !(1..below).contains(&above) {
            return None;
        }
        for factor in [2, 5] {
            while above % factor == 0 && below % factor == 0 {
                (above, below) = (above / factor, below / factor);
            }
        }
        Some(Self { above, below })
    }

    /// The rank, from 1, of the first value that has this share of `count` at or below it.
    pub(crate) fn rank_among(self, count: usize) -> usize {
        (self.above as u128 * count as u128).div_ceil(self.below as u128) as usize
    }

    pub(crate) fn get(self) -> f64 {
        self.above as f64 / self.below as f64
    }
}

/// The values of every group, as points of a grid.
pub(crate) struct Values {
    range: Range,
    /// Grid points to each unit of the value. It is a power of ten, so that decimals are on the grid.
    density: f64,
    last: u64,
    groups: usize,
    keys: Vec<f64>,
}

impl Values {
    pub(crate) fn new(range: Range, groups: usize) -> Self {
        let width = (range.high - range.low).max(1e-150);
        let density = 10f64.powi((2f64.powi(32) / width).log10().floor() as i32);
        let density = if range.is_whole() { density.min(1.0) } else { density };
        let last = (((range.high - range.low) * density).round() as u64).min(1 << 32);
        Self { range, density, last, groups, keys: Vec::new() }
    }

    pub(crate) fn reserve(&mut self, rows: u64) {
        self.keys.reserve_exact((rows as usize + self.groups).saturating_sub(self.keys.len()));
    }

    /// A row that does not count goes to one more group, which is never released.
    #[inline]
    pub(crate) fn push(&mut self, group: usize, x: f64, counts: bool) {
        let point = clamp_to_whole((x - self.range.low) * self.density + 0.5, 0, self.last as i64);
        let keep = opaque(u64::from(counts & !x.is_nan())).wrapping_neg() as usize;
        let group = (group & keep) | (self.groups & !keep);
        self.keys.push(((group as i64) << POINT_BITS | point) as f64);
    }

    /// Sorts the values, and leaves none behind once the result is dropped.
    pub(crate) fn sort(&mut self) -> Sorted<'_> {
        let mut counts = vec![0; self.groups + 1];
        self.keys.iter().for_each(|&key| counts[split(key).0] += 1);
        // One key past the grid's end closes each group's last gap, even in an empty group.
        let past = self.last as i64 + 1;
        self.keys.extend((0..self.groups as i64).map(|group| (group << POINT_BITS | past) as f64));
        veildraw_kernel::sort(&mut self.keys);
        Sorted { values: self, counts }
    }

    fn value(&self, point: f64) -> f64 {
        ((self.range.low * self.density + point) / self.density)
            .max(self.range.low)
            .min(self.range.high)
    }
}

pub(crate) struct Sorted<'a> {
    values: &'a mut Values,
    counts: Vec<i64>,
}

impl Drop for Sorted<'_> {
    fn drop(&mut self) {
        self.values.keys.clear();
    }
}

/// One quantile of every group, within one allowance.
#[derive(Clone, Debug)]
pub(crate) struct Quantile {
    fraction: Fraction,
    estimate: Exponential,
    radius: Exponential,
    count: Option<DiscreteLaplace>,
    /// The share of the population that the values miss.
    unseen: f64,
    most_values: f64,
}

impl Quantile {
    pub(crate) fn new(
        fraction: Fraction,
        allowance: Allowance,
        grouped: bool,
        unseen: f64,
        most_values: u64,
    ) -> Result<Self, Error> {
        let Fraction { above, below } = fraction;
        // A row moves a rank by `below`, or if it changes group, by up to this in each of two.
        let moved = if grouped { 2 * above.max(below - above) } else { below } as u64;
        let [estimate, radius, count] = SHARES;
        let epsilon = |share| allowance.pure().part(share);
        let sampled = unseen > 0.0;
        Ok(Self {
            fraction,
            estimate: Exponential::new(
                moved,
                epsilon(if sampled { estimate } else { estimate + count }),
            ),
            radius: Exponential::new(moved, epsilon(radius)),
            count: sampled
                .then(|| DiscreteLaplace::new(1 + u64::from(grouped), epsilon(count)))
                .transpose()?,
            unseen,
            most_values: most_values as f64,
        })
    }

    /// An estimate for each group.
    pub(crate) fn release(&self, sorted: &Sorted<'_>, random: &mut Random) -> Vec<Estimate> {
        let points = self.pick(sorted, random);
        let values = &*sorted.values;
        // For each group and radius: the values first reached below the estimate, and above it.
        let mut reached = vec![[[0i64; RADII]; 2]; values.groups + 1];
        for (group, point) in values.keys.iter().map(|&key| split(key)) {
            let (side, apart) =
                (usize::from(point >= points[group]), point.abs_diff(points[group]));
            reached[group][side][rung(apart)] += i64::from(point <= values.last);
        }
        let estimates = (0..values.groups).map(|group| {
            let (point, count) = (points[group], sorted.counts[group]);
            let radius = self.radius(&reached[group], count, [point, values.last - point], random);
            let reach = radius as f64
                + if values.range.is_whole() && values.density == 1.0 { 0.0 } else { 0.5 };
            Estimate::new(point as f64, point as f64 - reach, point as f64 + reach)
                .map(|point| values.value(point))
        });
        estimates.collect()
    }

    /// The ranks that an interval reaches on each side, among `count` values.
    pub(crate) fn margin(&self, count: f64) -> f64 {
        // Sampling may miss 2.5% of the time, the radius 2% and the count of values 0.5%.
        const Z: f64 = 2.25;
        let p = self.fraction.get();
        let sampling =
            Z * (self.unseen * count * p * (1.0 - p)).sqrt() + self.unseen.sqrt() * Z * Z / 3.0;
        sampling + self.radius.quantile(RADII as f64, 0.02) / self.fraction.below as f64
    }

    /// A grid point for each group. One scan adds up the weights, and another finds the pick.
    fn pick(&self, sorted: &Sorted<'_>, random: &mut Random) -> Vec<u64> {
        let mut totals = vec![0u128; sorted.counts.len()];
        self.scan(sorted, |group, _, _, weight| totals[group] += weight);
        let mut left: Vec<u128> =
            totals.iter().map(|&total| Exponential::point(total, random)).collect();
        let mut picked = vec![(0, 1); totals.len()];
        self.scan(sorted, |group, first, len, weight| {
            let (rest, here) = left[group].overflowing_sub(weight);
            // Once it has wrapped, it stays above every later weight.
            left[group] = rest;
            picked[group] = select(here, (first, len), picked[group]);
        });
        picked
            .into_iter()
            .map(|(first, len)| first + Exponential::point(len.into(), random) as u64)
            .collect()
    }

    /// Visits each stretch of grid points that share a rank, with its group, start, length and
    /// weight. Each value ends one stretch and is one itself. Some stretches are empty.
    fn scan(&self, sorted: &Sorted<'_>, mut visit: impl FnMut(usize, u64, u64, u128)) {
        let (keys, Fraction { above, below }) = (&sorted.values.keys, self.fraction);
        let (mut last_group, mut rank, mut run_start, mut next) = (usize::MAX, 0, 0, 0);
        for (at, &key) in keys.iter().enumerate() {
            let (group, point) = split(key);
            (rank, next) = select(group == last_group, (rank, next), (0, 0));
            run_start = select(point >= next, rank, run_start);
            let ends_run = keys.get(at + 1).map_or(1, |next| next.to_bits() ^ key.to_bits()).min(1);
            // Were it known to be 0 or 1, the compiler would skip the weight by a branch.
            let ends_run = opaque(ends_run & u64::from(point <= sorted.values.last));
            let target = above * sorted.counts[group];
            // It is 0 only for the first point that has the target's share at or below it.
            let weight = |under: i64, up_to: i64| {
                self.estimate
                    .weight((target - up_to * below).max(under * below + 1 - target).max(0) as u64)
            };
            let gap = opaque(point.saturating_sub(next));
            visit(group, next, gap, u128::from(gap) * weight(rank, rank));
            visit(group, point, 1, u128::from(ends_run) * weight(run_start, rank + 1));
            (last_group, rank, next) = (group, rank + 1, point + 1);
        }
    }

    /// `room` is how far the grid goes on each side of the estimate.
    fn radius(
        &self,
        reached: &[[i64; RADII]; 2],
        count: i64,
        room: [u64; 2],
        random: &mut Random,
    ) -> u64 {
        const AMPLE: i64 = 1 << 61;
        let Fraction { above, below } = self.fraction;
        let noisy = self
            .count
            .as_ref()
            .map_or(0.0, |noise| to_float(noise.add(count.into(), random)) + noise.quantile(0.01));
        let wanted = (self.margin(noisy.clamp(0.0, self.most_values)) * below as f64)
            .min((AMPLE / 2) as f64) as i64;
        let target = above * count;
        let mut under: i64 = reached[0].iter().sum();
        let (mut up_to, mut before, mut covered) = (under, -AMPLE, false);
        let distances = (0..RADII).map(|at| {
            (under, up_to) = (under - reached[0][at], up_to + reached[1][at]);
            let ends = room.map(|room| radius_of(at) >= room);
            let sides = [target - 1 - under * below, up_to * below - target];
            let past = select(ends[0], AMPLE, sides[0]).min(select(ends[1], AMPLE, sides[1]));
            // It is 0 only for the first radius that reaches far enough. Those after the first to
            // cover the whole grid are ruled out, which depends on the released estimate alone.
            let distance =
                select(covered, None, Some((wanted - past).max(before - wanted + 1).max(0) as u64));
            (before, covered) = (past, ends[0] & ends[1]);
            distance
        });
        radius_of(self.radius.choose(&distances.collect::<Vec<_>>(), random))
    }
}

#[inline]
fn split(key: f64) -> (usize, u64) {
    let key = key as i64 as u64;
    ((key >> POINT_BITS) as usize, key % (1 << POINT_BITS))
}

/// The first radius that reaches this far.
#[inline]
fn rung(distance: u64) -> usize {
    let shift = (distance | 4).ilog2() - 2;
    (4 * u64::from(shift) + (distance >> shift)) as usize
}

/// The furthest distance with this rung.
fn radius_of(rung: usize) -> u64 {
    let shift = (rung as u64 / 4).saturating_sub(1);
    ((rung as u64 - 4 * shift + 1) << shift) - 1
}

#[cfg(test)]
mod tests {
    use veildraw_dp::{Epsilon, Seed};

    use super::*;

    #[test]
    fn rungs_and_radii_agree() {
        for at in 0..RADII {
            assert_eq!((rung(radius_of(at)), rung(radius_of(at) + 1)), (at, at + 1));
        }
        assert!(radius_of(RADII - 1) > 1 << 32);
    }

    #[test]
    fn picks_follow_the_exponential_mechanism_in_every_group() {
        let data: [&[f64]; 3] = [&[2.0, 2.0, 2.0, 5.0, 9.0, f64::NAN], &[], &[0.0, 7.0]];
        let allowance = Allowance::Pure(Epsilon::new(4.0).unwrap());
        let quantile =
            Quantile::new(Fraction::new(0.75).unwrap(), allowance, true, 0.0, 9).unwrap();
        let (mut values, mut random) =
            (Values::new(Range::new(0.0, 9.0, true), 3), Seed::fixed(1).stream(0));
        for (group, data) in data.iter().enumerate() {
            data.iter().for_each(|&x| values.push(group, x, true));
        }
        let (sorted, mut seen) = (values.sort(), [[0.0; 10]; 3]);
        for _ in 0..20_000 {
            (0..3)
                .zip(quantile.pick(&sorted, &mut random))
                .for_each(|(group, point)| seen[group][point as usize] += 1.0);
        }
        let misfit = |epsilon: f64| -> f64 {
            let group = |(data, seen): (&&[f64], [f64; 10])| {
                let count =
                    |test: &dyn Fn(f64) -> bool| data.iter().filter(|&&x| test(x)).count() as f64;
                let target = 3.0 * count(&|x| !x.is_nan());
                let distance = |at: f64| {
                    (target - 4.0 * count(&|x| x <= at))
                        .max(4.0 * count(&|x| x < at) + 1.0 - target)
                        .max(0.0)
                };
                let weights: Vec<f64> =
                    (0..10).map(|at| (-epsilon * distance(at.into()) / 12.0).exp()).collect();
                let due =
                    weights.iter().map(|weight| 20_000.0 * weight / weights.iter().sum::<f64>());
                due.zip(seen).map(|(due, seen)| (seen - due).powi(2) / due).sum::<f64>()
            };
            data.iter().zip(seen).map(group).sum()
        };
        // χ² with 27 degrees of freedom exceeds 63 with probability 10⁻⁴.
        assert!(misfit(3.0) < 63.0 && misfit(3.5) > 63.0, "{}", misfit(3.0));
    }
}
