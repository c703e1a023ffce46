//! Batcher's bitonic sort. Which entries it compares depends on the length alone.

/// Sorts floats, none of them NaN, in a time that does not depend on them.
pub fn sort(keys: &mut [f64]) {
    crate::vectorised!(portable(keys));
}

/// Every exchange puts the lesser first, so entries past the end act as infinities and are skipped.
#[inline(always)]
fn portable(keys: &mut [f64]) {
    /// Short strides are finished on this many entries at a time, while they are in the cache.
    const TILE: usize = 4096;
    for run in (0..keys.len().next_power_of_two().ilog2()).map(|level| 1usize << level) {
        for pair in keys.chunks_mut(2 * run) {
            let (low, high) = pair.split_at_mut(run.min(pair.len()));
            low.iter_mut().rev().zip(high).for_each(exchange);
        }
        let strides = (0..run.ilog2()).rev().map(|level| 1usize << level);
        strides.clone().filter(|&stride| stride >= TILE).for_each(|stride| clean(keys, stride));
        for tile in keys.chunks_mut(TILE) {
            for stride in strides.clone().filter(|&stride| stride < TILE) {
                // A constant stride lets the compiler unroll the loop.
                match stride {
                    1 => clean(tile, 1),
                    2 => clean(tile, 2),
                    4 => clean(tile, 4),
                    _ => clean(tile, stride),
                }
            }
        }
    }
}

#[inline(always)]
fn clean(keys: &mut [f64], stride: usize) {
    let mut pairs = keys.chunks_exact_mut(2 * stride);
    for pair in &mut pairs {
        let (low, high) = pair.split_at_mut(stride);
        low.iter_mut().zip(high).for_each(exchange);
    }
    if let Some((low, high)) = pairs.into_remainder().split_at_mut_checked(stride) {
        low.iter_mut().zip(high).for_each(exchange);
    }
}

#[inline(always)]
fn exchange((low, high): (&mut f64, &mut f64)) {
    use std::hint::select_unpredictable as select;
    (*low, *high) = (select(*low < *high, *low, *high), select(*low > *high, *low, *high));
}

#[cfg(test)]
mod tests {
    #[test]
    fn any_length_is_sorted() {
        for len in (0..70).chain([4095, 4097, 20_000]) {
            let mut keys: Vec<f64> =
                (0..len).map(|at: u64| (at * at * 7919 % 1009) as f64).collect();
            let mut expected = keys.clone();
            expected.sort_by(f64::total_cmp);
            super::sort(&mut keys);
            assert_eq!(keys, expected);
        }
    }
}
