//! Clips each person's whole contribution, adds the persons up in integers, and adds noise.
//!
//! A contribution is divided by its limit, so that it lies in the unit ball, and is then counted in
//! units of 2⁻⁴⁸. The noise is therefore the same whatever limit is chosen later.

use std::f64::consts::SQRT_2;

use veildraw_dp::{Allowance, IntegerNoise, Random};
use veildraw_kernel::{Public, clamp_to_whole, mark_public, newton, pick};

use super::contribution::{Contribution, Metric, SUMS};
use crate::Error;
use crate::moments::to_float;

const ONE: i64 = 1 << 48;
/// The most that one person's integers amount to. A norm of 65,535 floats errs by under 2⁻³⁶, and
/// rounding them adds under 2¹⁵. In a product both count twice, which is still far within this.
const SPAN: u64 = (1 << 48) + (1 << 22);
/// On a sample, the share of the allowance that goes to judging its error.
const FOR_PRODUCTS: f64 = 0.25;

/// What is publicly known of one sum.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sum {
    /// If not, a negative contribution counts as 0.
    pub(crate) signed: bool,
}

/// The sums of one or more samples in one group, or how far noise may have moved them.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct NoisySums {
    pub(crate) sums: [f64; SUMS],
    /// Over the persons, the products of each two of their contributions.
    pub(crate) products: [[f64; SUMS]; SUMS],
}

/// Exact sums, which leave only with their noise.
pub(crate) struct ClippedSums {
    sums: [Option<Sum>; SUMS],
    metric: Metric,
    limits: [f64; SUMS],
    releases: Vec<Release>,
    /// For each group, one for each release.
    exact: Vec<i128>,
}

/// A sum, or the sum of its products with a `second`.
struct Release {
    first: usize,
    second: Option<usize>,
    noise: IntegerNoise,
}

impl ClippedSums {
    /// Each of `sums` that is there spends `each`, when a person is replaced or removed.
    pub(crate) fn new(
        sums: [Option<Sum>; SUMS],
        groups: usize,
        each: Allowance,
        with_products: bool,
    ) -> Result<Self, Error> {
        let used: Vec<(usize, Sum)> = (0..SUMS).filter_map(|at| Some((at, sums[at]?))).collect();
        let part = |share: f64| each.divided(share.recip(), share.recip().sqrt());
        let for_sum = if with_products { part(1.0 - FOR_PRODUCTS) } else { each };
        // Of d sums there are d(d + 1)/2 products.
        let for_product = part(FOR_PRODUCTS * 2.0 / (used.len() + 1) as f64);
        let mut releases = Vec::new();
        for (done, &(first, sum)) in used.iter().enumerate() {
            let noise = noise_for(for_sum, sum.signed, groups)?;
            releases.push(Release { first, second: None, noise });
            for &(second, other) in used[..=done].iter().filter(|_| with_products) {
                let signed = first != second && (sum.signed || other.signed);
                let noise = noise_for(for_product, signed, groups)?;
                releases.push(Release { first, second: Some(second), noise });
            }
        }
        let exact = vec![0; groups * releases.len()];
        Ok(Self { sums, metric: Metric::of(each), limits: [1.0; SUMS], releases, exact })
    }

    /// Sets the norms that later persons are clipped to. They must be public or released.
    pub(crate) fn set_limits(&mut self, limits: [f64; SUMS]) {
        self.limits = limits.map(|limit| if limit >= 1e-60 { limit.min(1e70) } else { 1e-60 });
    }

    pub(crate) fn limits(&self) -> [f64; SUMS] {
        self.limits
    }

    /// One factor scales all of the person's sums in all groups, so a mean stays a weighted mean.
    pub(crate) fn add(&mut self, person: &Contribution) {
        let mut factor = 1.0;
        for (at, norm) in person.norms(self.metric).into_iter().enumerate() {
            let limit = self.limits[at];
            let is_over = self.sums[at].is_some() & (norm > limit);
            let own = newton::quotient(limit, pick(is_over, norm, limit));
            factor = pick(is_over & (own < factor), own, factor);
        }
        let scales = self.limits.map(|limit| factor * newton::quotient(ONE as f64, limit));
        let least = self.sums.map(|sum| if sum.is_some_and(|sum| sum.signed) { -ONE } else { 0 });
        for (group, sums) in person.cells() {
            let units: [i64; SUMS] =
                std::array::from_fn(|at| round(sums[at] * scales[at], least[at]));
            let exact = &mut self.exact[group * self.releases.len()..];
            for (exact, release) in exact.iter_mut().zip(&self.releases) {
                let first = units[release.first];
                *exact += match release.second {
                    None => i128::from(first),
                    Some(second) => (i128::from(first) * i128::from(units[second])) >> 48,
                };
            }
        }
    }

    /// The noisy sums of each group. It then starts again from 0.
    pub(crate) fn release(&mut self, random: &mut Random) -> Vec<NoisySums> {
        let zeros = vec![0; self.exact.len()];
        let exact = std::mem::replace(&mut self.exact, zeros);
        let of_group = |exact: &[i128]| {
            self.in_own_units(|at, noise| {
                let mut noisy = [noise.add(exact[at], random)];
                mark_public(&mut noisy, Public::Noisy);
                to_float(noisy[0])
            })
        };
        exact.chunks_exact(self.releases.len()).map(of_group).collect()
    }

    /// A size that each noise exceeds at most 4% of the time.
    pub(crate) fn margins(&self) -> NoisySums {
        self.in_own_units(|_, noise| noise.margin())
    }

    fn in_own_units(&self, mut units: impl FnMut(usize, &IntegerNoise) -> f64) -> NoisySums {
        let mut all = NoisySums::default();
        for (at, &Release { first, second, ref noise }) in self.releases.iter().enumerate() {
            let value = units(at, noise) * (1.0 / ONE as f64) * self.limits[first];
            match second {
                None => all.sums[first] = value,
                Some(second) => {
                    all.products[first][second] = value * self.limits[second];
                    all.products[second][first] = value * self.limits[second];
                }
            }
        }
        all
    }
}

/// Two vectors in the unit ball differ by at most 2. Without negative entries they differ by at most
/// √2 in L2, and with one entry each by at most 1. Removing one moves the sum by at most 1.
fn noise_for(allowance: Allowance, signed: bool, groups: usize) -> Result<IntegerNoise, Error> {
    let allowance = match (signed, groups) {
        (true, _) => allowance.divided(2.0, 2.0),
        (false, 1) => allowance.divided(1.0, 1.0),
        (false, _) => allowance.divided(2.0, SQRT_2),
    };
    Ok(allowance.noise(SPAN)?)
}

#[inline(always)]
fn round(x: f64, least: i64) -> i64 {
    clamp_to_whole(x + 0.5f64.copysign(x), least, ONE)
}

#[cfg(test)]
mod tests {
    use veildraw_dp::{Epsilon, Seed};

    use super::*;

    /// Whatever it is handed, what one person leaves for the noise is within the span.
    #[test]
    fn no_values_carry_a_person_past_the_span() {
        let odd = [0.0, 1.0, -1.0, 1e-300, 3e-61, 0.1, 7e59, -1e300, f64::INFINITY, f64::NAN];
        let mut random = Seed::fixed(1).stream(0);
        let pure = Allowance::Pure(Epsilon::new(1.0).unwrap());
        for trial in 0..4000 {
            let allowance = if trial % 2 == 0 { pure } else { Allowance::Gaussian(1.0) };
            let groups = [1, 3, 40][trial % 3];
            let kinds = [false, true, false].map(|signed| Some(Sum { signed }));
            let mut sums = ClippedSums::new(kinds, groups, allowance, true).unwrap();
            let mut value = || odd[random.below(10) as usize] * (1 + random.below(9)) as f64;
            sums.set_limits([value(), value(), value()]);
            let terms: Vec<_> = (0..1 + trial % 50).map(|_| [value(), value(), value()]).collect();
            let mut person = Contribution::new(groups, false);
            person.gather(
                terms.into_iter().map(|terms| (random.below(groups as u64) as usize, terms)),
            );
            sums.add(&person);

            for at in 0..sums.releases.len() {
                let entries = sums.exact.iter().skip(at).step_by(sums.releases.len());
                let norm = match sums.metric {
                    Metric::L1 => entries.map(|&x| x.abs() as f64).sum(),
                    Metric::L2 => entries.map(|&x| (x as f64).powi(2)).sum::<f64>().sqrt(),
                };
                assert!(norm <= SPAN as f64, "trial {trial}, release {at}: {norm}");
            }
        }
    }
}
