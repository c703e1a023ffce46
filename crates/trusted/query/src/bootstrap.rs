//! One estimate from the estimates of several samples.

use crate::{Estimate, Frame};

/// `pooled` is the estimate from all samples' sums together, if the statistic has such sums.
/// Otherwise it is the median of `each`.
pub(crate) fn combine(each: &[Estimate], pooled: Option<Estimate>, frame: Frame) -> Estimate {
    if let [only] = each {
        return only.clone();
    }
    let median = |of: fn(&Estimate) -> f64| {
        let mut values: Vec<f64> = each.iter().map(of).collect();
        veildraw_kernel::sort(&mut values);
        values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
    };
    let mut estimate = pooled.unwrap_or_else(|| {
        Estimate::new(median(|e| e.value), median(|e| e.low), median(|e| e.high))
    });
    estimate.replicates = each.iter().map(|replicate| replicate.value).collect();
    let count = each.len() as f64;
    let rate = frame.rate();
    let mean = estimate.value
        + estimate.replicates.iter().map(|x| (x - estimate.value) / count).sum::<f64>();
    let spread = estimate.replicates.iter().fold(0.0, |sum: f64, x| sum.hypot(x - mean));
    // A statistic's variance on m of n records is (n − m)/m times its variance on n fresh ones
    // (Politis and Romano, 1994).
    estimate.standard_error = Some(spread * (rate / (1.0 - rate) / (count - 1.0)).sqrt());
    estimate
}
