//! Noisy histograms of how large persons' contributions are, from which limits are chosen.

use std::f64::consts::SQRT_2;

use veildraw_dp::{Allowance, IntegerNoise, Random};
use veildraw_kernel::{Public, mark_public};

use crate::Error;
use crate::moments::to_float;

/// Counts persons by one size. Each is in at most one bin.
pub(crate) struct Survey {
    /// The upper end of each bin, in rising order. The last also takes all that is larger.
    tops: Vec<f64>,
    /// For each bin, the persons in it or in a later one.
    at_least: Vec<u64>,
    noise: IntegerNoise,
}

/// What a survey released.
pub(crate) struct Histogram<'a> {
    pub(crate) tops: &'a [f64],
    pub(crate) counts: Vec<f64>,
    pub(crate) noise: &'a IntegerNoise,
}

impl Survey {
    pub(crate) fn new(mut tops: Vec<f64>, allowance: Allowance) -> Result<Self, Error> {
        // Out of order, they could put one person in several bins.
        tops.retain(|&top| top > 0.0);
        tops.sort_by(f64::total_cmp);
        // A replaced person leaves one bin and enters another.
        let noise = allowance.divided(2.0, SQRT_2).noise(1)?;
        Ok(Self { at_least: vec![0; tops.len()], tops, noise })
    }

    /// Every bin is touched, whichever it falls in. A size of 0 is in none.
    #[inline]
    pub(crate) fn add(&mut self, size: f64) {
        let floors = [0.0].iter().chain(&self.tops);
        for (count, &floor) in self.at_least.iter_mut().zip(floors) {
            *count += u64::from(size > floor);
        }
    }

    /// It then starts again from 0.
    pub(crate) fn release(&mut self, random: &mut Random) -> Histogram<'_> {
        let later = self.at_least.iter().skip(1).chain(&[0]);
        let counts = self.at_least.iter().zip(later).map(|(&here, &later)| {
            let mut noisy = [self.noise.add(here.wrapping_sub(later).into(), random)];
            mark_public(&mut noisy, Public::Noisy);
            to_float(noisy[0])
        });
        let counts = counts.collect();
        self.at_least.fill(0);
        Histogram { tops: &self.tops, counts, noise: &self.noise }
    }
}
