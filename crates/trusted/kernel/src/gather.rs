use crate::{clamp_to_whole, pick};

/// Fills `out` with the `values` at `places`, or NaN where a place is none of theirs. It takes the
/// same instructions whatever the places are.
pub fn gather(values: &[f64], places: &[f64], out: &mut [f64]) {
    let Some(last) = values.len().checked_sub(1) else { return out.fill(f64::NAN) };
    let mut done = 0;
    #[cfg(target_arch = "x86_64")]
    if let Ok(last) = i32::try_from(last)
        && is_x86_feature_detected!("avx2")
    {
        // SAFETY: the processor has AVX2, and `last` is a place in `values`.
        done = unsafe { with_avx2(values, last, places, out) };
    }
    for (out, &place) in out.iter_mut().zip(places).skip(done) {
        let at = clamp_to_whole(place, 0, last as i64);
        *out = pick(at as f64 == place, values[at as usize], f64::NAN);
    }
}

/// Gives the count that it did.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
unsafe fn with_avx2(values: &[f64], last: i32, places: &[f64], out: &mut [f64]) -> usize {
    use std::arch::x86_64::*;

    let mut done = 0;
    for (out, places) in out.as_chunks_mut::<4>().0.iter_mut().zip(places.as_chunks::<4>().0) {
        // SAFETY: both arrays have four floats, and each place is cut to `last`, as unsigned.
        unsafe {
            let places = _mm256_loadu_pd(places.as_ptr());
            let at = _mm_min_epu32(_mm256_cvttpd_epi32(places), _mm_set1_epi32(last));
            let is_none = _mm256_cmp_pd::<_CMP_NEQ_UQ>(_mm256_cvtepi32_pd(at), places);
            // Single loads beat the instruction for gathering on most processors.
            let found = std::mem::transmute::<__m128i, [u32; 4]>(at)
                .map(|at| *values.get_unchecked(at as usize));
            let found = _mm256_loadu_pd(found.as_ptr());
            _mm256_storeu_pd(out.as_mut_ptr(), _mm256_or_pd(found, is_none));
        }
        done += 4;
    }
    done
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_place_that_is_there_gives_a_value() {
        let places = [2.0, -1.0, 0.5, f64::NAN, 3.0, 1e30, 0.0, -1e30, 1.0, 3.0];
        let mut out = [0.0; 10];
        super::gather(&[7.0, 8.0, 9.0], &places, &mut out);
        let found = out.map(|x| if x.is_nan() { 0 } else { x as i32 });
        assert_eq!(found, [9, 0, 0, 0, 0, 0, 7, 0, 8, 0]);
    }
}
