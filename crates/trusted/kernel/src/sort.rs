//! Batcher's bitonic sort. Which entries it compares depends on the length alone.

/// Sorts floats, none of them NaN, in a time that does not depend on them.
pub fn sort(keys: &mut [f64]) {
    crate::vectorised!(portable(keys));
}

/// Sorts rows of `width` words by their first `keys`, with the same network.
pub fn sort_rows(words: &mut [u64], width: usize, keys: usize) {
    // Constant sizes let the compiler unroll an exchange.
    match (width, keys) {
        (2, 2) => rows_network(words, 2, 2),
        (3, 3) => rows_network(words, 3, 3),
        (4, 4) => rows_network(words, 4, 4),
        (2, 1) => rows_network(words, 2, 1),
        (3, 2) => rows_network(words, 3, 2),
        _ => rows_network(words, width, keys),
    }
}

#[inline(always)]
fn rows_network(words: &mut [u64], width: usize, keys: usize) {
    let exchange = |(low, high): (&mut [u64], &mut [u64])| {
        let pairs = low[..keys].iter().zip(&high[..keys]).rev();
        let is_over = pairs.fold(false, |later, (a, b)| (a > b) | ((a == b) & later));
        let mask = crate::oblivious::mask(is_over);
        for (a, b) in low.iter_mut().zip(high) {
            let difference = (*a ^ *b) & mask;
            *a ^= difference;
            *b ^= difference;
        }
    };
    let levels = (words.len() / width).next_power_of_two().ilog2();
    for level in 0..levels {
        for stride in (0..=level).rev().map(|power| width << power) {
            for pair in words.chunks_mut(2 * stride) {
                let (low, high) = pair.split_at_mut(stride.min(pair.len()));
                let low = low.chunks_exact_mut(width);
                let high = high.chunks_exact_mut(width);
                if stride == width << level {
                    low.rev().zip(high).for_each(exchange);
                } else {
                    low.zip(high).for_each(exchange);
                }
            }
        }
    }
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
    fn rows_are_sorted_by_their_keys_and_stay_whole() {
        for len in 0..70u64 {
            let mut rows: Vec<[u64; 3]> =
                (0..len).map(|at| [at * 7 % 3, at * 31 % 71, at]).collect();
            let mut expected = rows.clone();
            expected.sort();
            super::sort_rows(rows.as_flattened_mut(), 3, 2);
            assert_eq!(rows, expected);
        }
    }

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
