//! Keys that come from the data. A hash table that grew would show how many there are, so each
//! record fills the same count of entries, and a sorting network brings equal keys together.

use veildraw_dp::{Allowance, IntegerNoise, Random};
use veildraw_kernel::oblivious::{mask, select};
use veildraw_kernel::sort_rows;

use crate::moments::to_float;
use crate::program::{from_ordered, hash, ordered};
use crate::{Error, Terms, refuse};

/// A record's whole weight.
const UNIT: u64 = 1 << 10;
/// Below this, the 2⁻⁶⁴ with which noise is uniform would be more than a hundredth of δ.
const LEAST_DELTA: f64 = 1e-15;

/// Up to so many distinct keys of each record. An entry is a key's words, and a weight.
pub(crate) struct Picks {
    each: usize,
    width: usize,
    /// The weight of each key, by the count of keys that its record gave.
    weights: Vec<u64>,
    entries: Vec<u64>,
    ranks: Vec<u64>,
}

/// Releases the keys whose noisy weight passes a threshold (Gopi and others, ICML 2020). A record's
/// weights have a norm of at most one unit, and the threshold covers all of its keys together.
pub(crate) struct KeySelector {
    pub(crate) picks: Picks,
    noise: IntegerNoise,
    threshold: i128,
}

/// Counts the distinct keys in each group, which is a key's first part.
pub(crate) struct DistinctCounts {
    pub(crate) picks: Picks,
    pub(crate) noise: IntegerNoise,
    groups: usize,
}

impl Picks {
    /// The bytes that so many entries take.
    pub(crate) fn bytes(parts: usize, entries: u64) -> u64 {
        8 * (parts as u64 + 2) * entries
    }

    pub(crate) fn each(&self) -> usize {
        self.each
    }

    pub(crate) fn reserve(&mut self, records: u64) {
        self.entries.reserve_exact(
            (records as usize * self.each * self.width).saturating_sub(self.entries.len()),
        );
    }

    /// Takes one record's slots: whether each is live, and its parts, none of them NaN there.
    pub(crate) fn add(&mut self, live: &[f64], parts: &[&[f64]], is_real: bool) {
        // Which keys are kept follows from this record alone, and differs between records.
        self.ranks.clear();
        self.ranks.extend((0..live.len()).map(|slot| hash(parts, slot) & mask(live[slot] == 1.0)));
        let salt = self.ranks.iter().fold(0u64, |sum, &rank| sum.wrapping_add(rank));
        for (rank, &live) in self.ranks.iter_mut().zip(live) {
            let mixed = (*rank ^ salt).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 1;
            *rank = select(is_real & (live == 1.0), mixed + 1, u64::MAX);
        }
        // Equal keys have equal ranks, and each round takes a higher one, so none is taken twice.
        let start = self.entries.len();
        let mut last = 0;
        let mut count = 0;
        for _ in 0..self.each {
            let mut next = u64::MAX;
            let mut slot = 0;
            for (at, &rank) in (0..).zip(&self.ranks) {
                let is_lower = (rank > last) & (rank < next);
                next = select(is_lower, rank, next);
                slot = select(is_lower, at, slot);
            }
            let is_found = next != u64::MAX;
            self.entries
                .extend(parts.iter().map(|part| ordered(part[slot as usize]) | !mask(is_found)));
            self.entries.push(is_found.into());
            count += usize::from(is_found);
            last = next;
        }
        for entry in self.entries[start..].chunks_exact_mut(self.width) {
            entry[self.width - 1] *= self.weights[count];
        }
    }

    fn new(each: usize, parts: usize, weight: impl Fn(f64) -> f64) -> Self {
        let weights = (0..=each).map(|count| weight(count.max(1) as f64) as u64).collect();
        Self { each, width: parts + 1, weights, entries: Vec::new(), ranks: Vec::new() }
    }

    /// Visits every entry in order, with its key's whole weight if it is that key's last, or else 0.
    fn each_total(&mut self, mut visit: impl FnMut(usize, &[u64], u64)) {
        let parts = self.width - 1;
        sort_rows(&mut self.entries, self.width, parts);
        let entries = self.entries.chunks_exact(self.width);
        let past = vec![u64::MAX; self.width];
        let mut total = 0;
        for (at, (entry, next)) in
            entries.clone().zip(entries.skip(1).chain([&past[..]])).enumerate()
        {
            total += entry[parts];
            let is_last =
                entry[..parts].iter().zip(next).fold(0, |differs, (a, b)| differs | a ^ b) != 0;
            visit(at, &entry[..parts], total & mask(is_last));
            total &= !mask(is_last);
        }
    }
}

impl KeySelector {
    pub(crate) fn new(each: usize, parts: usize, terms: &Terms) -> Result<Self, Error> {
        if terms.key_delta < LEAST_DELTA {
            return refuse(
                "selecting keys needs a δ of 1e-14 or more; raise --delta, or list them with --groups",
            );
        }
        let picks = Picks::new(each, parts, |count| match terms.allowance {
            Allowance::Pure(_) => UNIT as f64 / count,
            Allowance::Gaussian(_) => UNIT as f64 / count.sqrt(),
        });
        let noise = terms.for_moves(terms.allowance).noise(UNIT)?;
        // The noise's quantile is for both of its tails.
        let thresholds = (1..=each).map(|count| {
            picks.weights[count] as f64
                + noise.quantile(1.98 * terms.key_delta / count as f64).ceil()
        });
        let threshold = thresholds.fold(0.0, f64::max) as i128;
        Ok(Self { picks, noise, threshold })
    }

    /// The `room` keys with the most noisy weight, in order.
    pub(crate) fn release(mut self, room: usize, random: &mut Random) -> Vec<Vec<f64>> {
        let mut passed = vec![(0, 0); self.picks.entries.len() / self.picks.width + 1];
        let mut count = 0;
        self.picks.each_total(|at, _, total| {
            let noisy = self.noise.add(total.into(), random);
            passed[count] = ((to_float(noisy) as f32).to_bits(), at as u32);
            count += usize::from((total != 0) & (noisy > self.threshold));
        });
        // From here on there are only keys that passed, and their noisy weights.
        passed.truncate(count);
        passed.sort_by(|a, b| b.cmp(a));
        passed.truncate(room);
        passed.sort_by_key(|&(_, at)| at);
        let Picks { entries, width, .. } = &self.picks;
        let key = |&(_, at): &(u32, u32)| {
            entries[at as usize * width..][..width - 1]
                .iter()
                .map(|&word| from_ordered(word))
                .collect()
        };
        passed.iter().map(key).collect()
    }
}

impl DistinctCounts {
    /// A record adds at most `each` keys to those of all others.
    pub(crate) fn new(
        each: usize,
        parts: usize,
        groups: usize,
        allowance: Allowance,
        terms: &Terms,
    ) -> Result<Self, Error> {
        let allowance =
            if groups > 1 { terms.for_moves(allowance) } else { allowance.divided(1.0, 1.0) };
        Ok(Self {
            picks: Picks::new(each, parts, |_| 1.0),
            noise: allowance.noise(each as u64)?,
            groups,
        })
    }

    pub(crate) fn release(&mut self, random: &mut Random) -> Vec<f64> {
        let mut counts = vec![0u64; self.groups];
        let last = self.groups as i64 - 1;
        self.picks.each_total(|_, key, total| {
            let group = veildraw_kernel::clamp_to_whole(from_ordered(key[0]), 0, last);
            counts[group as usize] += u64::from(total != 0);
        });
        self.picks.entries = Vec::new();
        counts.into_iter().map(|count| to_float(self.noise.add(count.into(), random))).collect()
    }
}

#[cfg(test)]
mod tests {
    use veildraw_dp::Epsilon;

    use super::*;
    use crate::Frame;

    #[test]
    fn a_records_keys_are_distinct_and_weigh_at_most_one_unit() {
        let pure = Allowance::Pure(Epsilon::new(1.0).unwrap());
        for (allowance, power) in [(pure, 1), (Allowance::Gaussian(1.0), 2)] {
            for distinct in 0..30 {
                let terms = Terms {
                    frame: Frame::everything(9),
                    allowance,
                    replaces: true,
                    key_delta: 1e-6,
                };
                let mut picks = KeySelector::new(16, 1, &terms).unwrap().picks;
                let keys: Vec<f64> = (0..40)
                    .map(|at| f64::from(at % distinct.max(1)) * [1.0, -0.0][usize::from(at == 0)])
                    .collect();
                picks.add(&[f64::from(u8::from(distinct > 0)); 40], &[&keys], true);
                let mut totals = Vec::new();
                picks.each_total(|_, _, total| {
                    totals.extend(Some(total).filter(|&total| total > 0))
                });
                assert_eq!(totals.len(), distinct.min(16) as usize);
                assert!(
                    totals.iter().map(|total| total.pow(power)).sum::<u64>() <= UNIT.pow(power)
                );
            }
        }
    }
}
