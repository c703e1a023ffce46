//! Noisy histograms of how large persons' contributions are, from which limits are chosen.

use veildraw_dp::{Allowance, IntegerNoise, Random};
use veildraw_kernel::oblivious::mask;
use veildraw_kernel::{Public, mark_public, vectorised};

use crate::moments::to_float;
use crate::{Error, Terms};

/// Counts persons by one size, and perhaps by its sign. Each is in at most one bin.
pub(crate) struct Survey {
    /// The upper end of each bin, in rising order. The last also takes all that is larger.
    tops: Vec<f64>,
    /// The bits of their lower ends, which sort as the sizes do.
    floors: Vec<i64>,
    /// For each sign and bin, the persons in it or in a later one.
    at_least: Vec<Vec<u64>>,
    noise: IntegerNoise,
}

/// What a survey released.
pub(crate) struct Histogram<'a> {
    pub(crate) tops: &'a [f64],
    pub(crate) counts: Vec<f64>,
    /// Those of persons with a negative sum, if they were counted apart.
    pub(crate) negative: Option<Vec<f64>>,
    pub(crate) noise: &'a IntegerNoise,
}

impl Survey {
    pub(crate) fn new(
        mut tops: Vec<f64>,
        by_sign: bool,
        allowance: Allowance,
        terms: &Terms,
    ) -> Result<Self, Error> {
        // Out of order, they could put one person in several bins.
        tops.retain(|&top| top > 0.0);
        tops.sort_by(f64::total_cmp);
        let floors = [0.0].iter().chain(&tops).map(|floor: &f64| floor.to_bits() as i64).collect();
        let noise = terms.for_moves(allowance).noise(1)?;
        Ok(Self {
            at_least: vec![vec![0; tops.len()]; 1 + usize::from(by_sign)],
            tops,
            floors,
            noise,
        })
    }

    /// Every bin is touched, whichever it falls in. A size of 0 is in none.
    #[inline]
    pub(crate) fn add(&mut self, size: f64, is_negative: bool) {
        let is_negative = is_negative & (self.at_least.len() > 1);
        for (counts, is_own) in self.at_least.iter_mut().zip([!is_negative, is_negative]) {
            let size = (size.abs().to_bits() & mask(is_own)) as i64;
            vectorised!({
                for (count, &floor) in counts.iter_mut().zip(&self.floors) {
                    *count = count.wrapping_add(floor.wrapping_sub(size) as u64 >> 63);
                }
            });
        }
    }

    pub(crate) fn release(&mut self, random: &mut Random) -> Histogram<'_> {
        let mut signs = std::mem::take(&mut self.at_least).into_iter().map(|at_least| {
            let later = at_least.iter().skip(1).chain(&[0]);
            let counts = at_least.iter().zip(later).map(|(&here, &later)| {
                let mut noisy = [self.noise.add(here.wrapping_sub(later).into(), random)];
                mark_public(&mut noisy, Public::Noisy);
                to_float(noisy[0])
            });
            counts.collect()
        });
        let counts = signs.next().unwrap_or_default();
        Histogram { negative: signs.next(), tops: &self.tops, counts, noise: &self.noise }
    }
}
