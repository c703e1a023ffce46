//! Estimates and 95% intervals from noisy sums over persons. Nothing here can cost privacy.
//!
//! Each statistic is a ratio of sums, or near one. Its error is that of a linear combination of the
//! sums: their noise, and on a sample the spread of that combination between persons.

use super::needs::{COUNT, Measure, SQUARES, SUM, is_bounded};
use crate::boundary::{NoisySums, SUMS};
use crate::interval::Z_SQUARED;
use crate::sql::Statistic;
use crate::{Estimate, Frame};

/// What was released of one measure in one group, added over `samples`.
pub(super) struct Evidence<'a> {
    pub(super) measure: &'a Measure,
    pub(super) noisy: NoisySums,
    /// Those of the noise on one sample.
    pub(super) margins: NoisySums,
    pub(super) limits: [f64; SUMS],
    pub(super) frame: Frame,
    pub(super) samples: f64,
    /// The share of the persons that a sample misses.
    pub(super) unseen: f64,
}

impl Evidence<'_> {
    pub(super) fn estimate(&self, statistic: Statistic) -> Estimate {
        match statistic {
            Statistic::Rows | Statistic::Count => self.total(COUNT).map(|x| x.round().max(0.0)),
            Statistic::Sum => self.sum(),
            Statistic::Variance { population, root } => {
                self.variance(population).map(|v| if root { v.sqrt() } else { v })
            }
            Statistic::Average | Statistic::Quantile(_) => {
                self.mean().map(|mean| mean + self.measure.centre)
            }
        }
    }

    fn sum(&self) -> Estimate {
        let range = self.measure.range;
        let low = if range.low < 0.0 { f64::MIN } else { 0.0 };
        let high = if range.high > 0.0 { f64::MAX } else { 0.0 };
        let total = self.total(SUM).clamp(low, high);
        if range.is_whole() { total.map(f64::round) } else { total }
    }

    fn total(&self, sum: usize) -> Estimate {
        let value = self.noisy.sums[sum];
        let reach = self.reach(std::array::from_fn(|at| u8::from(at == sum).into()));
        let scale = self.frame.records as f64 / self.persons();
        Estimate::new(value, value - reach, value + reach).map(|x| x * scale)
    }

    /// The mean distance from the centre.
    fn mean(&self) -> Estimate {
        let (low, high) = self.ends();
        let [count, sum, _] = self.noisy.sums;
        let Some(fewest) = self.fewest() else {
            let divisor = count.max(self.reach([1.0, 0.0, 0.0])).max(1.0);
            return Estimate::new(sum / divisor, low, high).clamp(low, high);
        };
        let mean = sum / count;
        let reach = self.reach([-mean, 1.0, 0.0]) / fewest;
        let estimate = Estimate::new(mean, mean - reach, mean + reach);
        estimate.clamp(
            self.measure.range.low - self.measure.centre,
            self.measure.range.high - self.measure.centre,
        )
    }

    fn variance(&self, population: bool) -> Estimate {
        let (low, high) = self.ends();
        let greatest = ((high - low) / 2.0).powi(2);
        let [count, sum, squares] = self.noisy.sums;
        let Some(fewest) = self.fewest() else {
            return Estimate::new(greatest / 3.0, 0.0, greatest);
        };
        let mean = sum / count;
        let variance = squares / count - mean * mean;
        let mean_reach = self.reach([-mean, 1.0, 0.0]) / fewest;
        let reach = self.reach([mean * mean - variance, -2.0 * mean, 1.0]) / fewest;
        let reach = reach + mean_reach * mean_reach;
        let rows = (count * self.frame.records as f64 / self.persons()).max(2.0);
        let unbiased = if population { 1.0 } else { rows / (rows - 1.0) };
        let greatest = if is_bounded(self.measure.range) { greatest } else { f64::MAX };
        let estimate = Estimate::new(variance, variance - reach, variance + reach);
        estimate.clamp(0.0, greatest).map(|variance| variance * unbiased)
    }

    /// The lower end of the count's interval, unless the group may be empty.
    fn fewest(&self) -> Option<f64> {
        let count = self.noisy.sums[COUNT];
        Some(count - self.reach([1.0, 0.0, 0.0])).filter(|&fewest| fewest > 0.0 && count > 0.5)
    }

    /// The least and greatest distance from the centre. Without bounds, the limit stands for them.
    fn ends(&self) -> (f64, f64) {
        let Measure { range, centre, .. } = *self.measure;
        let limit = if is_bounded(range) { f64::MAX } else { self.limits[SUM] };
        ((range.low - centre).clamp(-limit, limit), (range.high - centre).clamp(-limit, limit))
    }

    /// How far this combination of the sums may be from its mean.
    fn reach(&self, weights: [f64; SUMS]) -> f64 {
        let dot = |values: [f64; SUMS]| (0..SUMS).map(|at| weights[at] * values[at]).sum::<f64>();
        let noise = (0..SUMS).map(|at| (weights[at] * self.margins.sums[at]).powi(2)).sum::<f64>();

        let mut doubt: f64 = 0.0;
        for first in COUNT..=SQUARES {
            for second in COUNT..=first {
                let times = if first == second { 1.0 } else { 2.0 };
                let weight = times * weights[first] * weights[second];
                doubt = doubt.hypot(weight * self.margins.products[first][second]);
            }
        }
        // A Poisson sample's size varies too, so its persons vary around 0 and not around their mean.
        let centring =
            if self.frame.poisson { 0.0 } else { dot(self.noisy.sums).powi(2) / self.persons() };
        let spread = (dot(self.noisy.products.map(dot)) - centring).max(0.0);
        let spread = spread + doubt * self.samples.sqrt() / 2.0;
        // A sample can miss a few persons at the limit altogether. This allows for three.
        let extreme: f64 = (0..SUMS).map(|at| weights[at].abs() * self.limits[at]).sum();
        (self.samples * noise + Z_SQUARED * self.unseen * (spread + 2.0 * extreme * extreme)).sqrt()
    }

    fn persons(&self) -> f64 {
        self.frame.size as f64 * self.samples
    }
}
