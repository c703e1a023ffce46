//! One estimate from the estimates of several samples.

use crate::Estimate;

/// `pooled` is the estimate from all samples' sums together, if the statistic has such sums.
/// Otherwise it is the median of `each`.
pub(crate) fn combine(each: &[Estimate], pooled: Option<Estimate>) -> Estimate {
    if let [only] = each {
        return only.clone();
    }
    let median = |of: fn(&Estimate) -> f64| {
        let mut values: Vec<f64> = each.iter().map(of).collect();
        veildraw_kernel::sort(&mut values);
        values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
    };
    pooled.unwrap_or_else(|| {
        Estimate::new(median(|e| e.value), median(|e| e.low), median(|e| e.high))
    })
}

/// How much a statistic would vary between datasets, from its values on samples at this `rate`.
pub(crate) fn standard_error(replicates: &[f64], rate: f64) -> f64 {
    let count = replicates.len() as f64;
    let mean = replicates[0] + replicates.iter().map(|x| (x - replicates[0]) / count).sum::<f64>();
    let spread = replicates.iter().fold(0.0, |sum: f64, x| sum.hypot(x - mean));
    // A statistic's variance on m of n records is (n − m)/m times its variance on n fresh ones
    // (Politis and Romano, 1994).
    spread * (rate / (1.0 - rate) / (count - 1.0)).sqrt()
}
