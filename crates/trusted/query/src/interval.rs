//! Estimates and their 95% intervals, from noisy sums alone. Nothing here can cost privacy.
//!
//! An interval holds each value that a normal test would not reject. The test's variance is the
//! one seen in the sample, plus what it would gain if the difference were rows at a bound. That is
//! Wilson's interval for a count, and it keeps rare large values from escaping a small sample.

use crate::moments::{Measure, Three};
use crate::{Estimate, Frame};

/// The test and the margins of the noise aim at 96%, since the normal shape is not exact.
pub(crate) const Z_SQUARED: f64 = 2.054 * 2.054;
/// With this weight on rows at a bound, seeing no such row allows for 3: the rule of three.
const AT_BOUND: f64 = 0.71;

/// The noisy sums of one measure in one group, added over one or more samples.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Evidence {
    measure: Measure,
    sums: Three<f64>,
    margins: Three<f64>,
    frame: Frame,
    samples: f64,
    /// z² times the share of the records that a sample misses.
    unseen: f64,
}

impl Evidence {
    /// `margins` are those of the noise on one sample.
    pub(crate) fn new(
        measure: Measure,
        sums: Three<f64>,
        margins: Three<f64>,
        frame: Frame,
        samples: u64,
    ) -> Self {
        let (samples, unseen) = (samples as f64, Z_SQUARED * (1.0 - frame.rate()));
        Self {
            measure,
            sums,
            margins: margins.map(|margin| margin * samples.sqrt()),
            frame,
            samples,
            unseen,
        }
    }

    /// As if the sample were typical of all records, which leaves only the noise.
    pub(crate) fn without_sampling_error(self) -> Self {
        Self { unseen: 0.0, ..self }
    }

    pub(crate) fn total(&self) -> Estimate {
        if self.measure.centred {
            return self.mean(false).map(|mean| mean * self.frame.records as f64);
        }
        let ([_, sum, spread], [_, noise, spread_noise]) = (self.sums, self.margins);
        let (low, high) = (self.measure.ends().0 as f64, self.measure.ends().1 as f64);
        // A Poisson sample's size varies too, so its rows vary around 0 and not around their mean.
        let mean = if self.frame.poisson { 0.0 } else { (sum / self.rows()).clamp(low, high) };
        let squares = (low + high - mean) * sum - spread;
        let doubt = spread_noise.hypot((low + high - 2.0 * mean) * noise);
        let variance = padded(squares, doubt).min(self.rows() * high.max(-low).powi(2));
        let reach = |room: f64| {
            root(1.0, self.unseen * AT_BOUND * room / 2.0, self.unseen * variance + noise * noise)
        };
        let (scale, records) = (self.frame.records as f64 / self.rows(), self.frame.records as f64);
        let total = Estimate::new(sum, sum - reach(mean - low), sum + reach(high - mean));
        let most = self.measure.greatest.max(0) as f64;
        total.map(|x| (x * scale).clamp(low * records, most * records) * self.measure.unit)
    }

    /// `complete` says that only a missing value can keep a row out.
    pub(crate) fn mean(&self, complete: bool) -> Estimate {
        let width = self.measure.width() as f64;
        let Measure { origin, unit, greatest, .. } = self.measure;
        self.centred_mean(complete)
            .map(|u| origin + ((u + 0.5) * width).min(greatest as f64) * unit)
    }

    pub(crate) fn variance(&self, complete: bool, population: bool) -> Estimate {
        let ([count, _, spread], [count_noise, sum_noise, spread_noise]) = self.scaled();
        let (mean, fewest) = (self.centred_mean(complete), count - count_noise);
        let likely = self.likely_count(complete);
        let value = if likely < 1.0 {
            1.0 / 12.0
        } else {
            (0.25 - mean.value.powi(2) - spread / likely).clamp(0.0, 0.25)
        };
        let (mut low, mut high) = (0.0, 0.25);
        if fewest >= 1.0 {
            let seen = (0.25 - (self.scaled().0[1] / count).powi(2) - spread / count).max(0.0);
            let furthest = mean.high.max(-mean.low);
            let linear = spread_noise
                .hypot(2.0 * furthest * sum_noise)
                .hypot((0.25 + furthest * furthest) * count_noise);
            let noise = (linear + sum_noise * sum_noise / fewest) / fewest;
            // The variance of a squared deviation is at most v times the largest that there can be.
            let slope = self.unseen * (0.5 + furthest).powi(2) / fewest;
            let reach = |side: f64| root(1.0, side * slope / 2.0, slope * seen + noise * noise);
            (low, high) = ((seen - reach(-1.0)).clamp(0.0, 0.25), (seen + reach(1.0)).min(0.25));
        }
        let unbiased =
            |count: f64| if population { 1.0 } else { count.max(2.0) / (count.max(2.0) - 1.0) };
        let most = (count + count_noise) * self.frame.records as f64 / self.rows();
        let span = self.measure.greatest as f64 * self.measure.unit;
        Estimate::new(value * unbiased(likely), low * unbiased(most), high * unbiased(fewest))
            .map(|v| v * span * span)
    }

    /// The mean from −½ to ½, with Fieller's interval for a ratio whose divisor is noisy too.
    fn centred_mean(&self, complete: bool) -> Estimate {
        let ([count, sum, spread], [count_noise, sum_noise, spread_noise]) = self.scaled();
        let likely = self.likely_count(complete);
        let value = if likely < 1.0 { 0.0 } else { sum / likely };
        if count < 1.0 || count <= count_noise {
            return Estimate::new(value, -0.5, 0.5).clamp(-0.5, 0.5);
        }
        let (ratio, mean) = (sum / count, (sum / count).clamp(-0.5, 0.5));
        let most = count * (0.25 - mean * mean);
        let doubt =
            spread_noise.hypot(2.0 * mean * sum_noise).hypot((0.25 + mean * mean) * count_noise);
        let variance = padded(most - spread, doubt).min(count / 4.0);
        let reach = |side: f64| {
            let at_bound = self.unseen * AT_BOUND * count * (0.5 - side * mean) / 2.0;
            let fixed = self.unseen * variance + sum_noise.powi(2) + (ratio * count_noise).powi(2);
            root(
                count.powi(2) - count_noise.powi(2),
                at_bound + side * ratio * count_noise.powi(2),
                fixed,
            )
        };
        Estimate::new(value, ratio - reach(-1.0), ratio + reach(1.0)).clamp(-0.5, 0.5)
    }

    /// Most columns have no missing values. A count that noise could have made of the public
    /// count of rows is taken to be that, which spares the estimate the count's noise.
    fn likely_count(&self, complete: bool) -> f64 {
        let near = self.sums[0] >= (self.rows() - 2.0 * self.margins[0]).max(self.rows() / 2.0);
        if complete && near && !self.frame.poisson { self.rows() } else { self.sums[0] }
    }

    /// The sums and margins of a centred measure, for values from −½ to ½.
    fn scaled(&self) -> (Three<f64>, Three<f64>) {
        let width = self.measure.width() as f64;
        let scale = |[count, sum, spread]: Three<f64>| {
            [count, sum / (2.0 * width), spread / (width * width)]
        };
        (scale(self.sums), scale(self.margins))
    }

    fn rows(&self) -> f64 {
        self.frame.size as f64 * self.samples
    }
}

/// A noisy sum of squares, raised by a part of its margin so that it is seldom far too small.
fn padded(squares: f64, margin: f64) -> f64 {
    squares.max(0.0) + margin / 6.0
}

/// The positive x with a·x² = 2b·x + c.
fn root(a: f64, b: f64, c: f64) -> f64 {
    (b + (b * b + a * c).sqrt()) / a
}
