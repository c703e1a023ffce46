//! The vectors in which rows are exchanged.
//!
//! Both rows are always loaded and stored whole. The mask is in a vector register, and never an
//! AVX-512 mask, with which a compiler could make a store that skips a page.

use super::network::{Network, Pass, run};

/// Rows lie a multiple of this many bytes apart.
pub(super) const GRAIN: usize = 32;

/// Instructions that this processor has.
#[derive(Clone, Copy, Debug)]
pub struct Vectors(Kind);

#[derive(Clone, Copy, Debug)]
enum Kind {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    Portable,
}

impl Vectors {
    /// The widest.
    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self(Kind::Portable))
    }

    /// All of them, from the widest down.
    pub fn available() -> impl Iterator<Item = Self> {
        let kinds = [
            #[cfg(target_arch = "x86_64")]
            (
                Kind::Avx512,
                is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512vl"),
            ),
            #[cfg(target_arch = "x86_64")]
            (Kind::Avx2, is_x86_feature_detected!("avx2")),
            (Kind::Portable, true),
        ];
        kinds.into_iter().filter_map(|(kind, present)| present.then_some(Self(kind)))
    }

    /// # Safety
    ///
    /// No other thread may be using the rows of `pass`.
    pub(super) unsafe fn run(self, network: &Network<'_>, pass: Pass) {
        // SAFETY: `available` has found the instructions, and the caller answers for the rows.
        unsafe {
            match self.0 {
                #[cfg(target_arch = "x86_64")]
                Kind::Avx512 => x86::with_avx512(network, pass),
                #[cfg(target_arch = "x86_64")]
                Kind::Avx2 => x86::with_avx2(network, pass),
                Kind::Portable => run::<[u64; 2], [u64; 2]>(network, pass),
            }
        }
    }
}

/// Some bytes of a row, in a register. The processor must have the type's instructions.
pub(super) trait Lane: Copy {
    unsafe fn splat(mask: u64) -> Self;
    /// Gives `a` and `b`, exchanged if `self` is all ones.
    unsafe fn exchange(self, a: Self, b: Self) -> (Self, Self);
}

impl Lane for [u64; 2] {
    #[inline(always)]
    unsafe fn splat(mask: u64) -> Self {
        [mask; 2]
    }

    #[inline(always)]
    unsafe fn exchange(self, a: Self, b: Self) -> (Self, Self) {
        let [low, high] = [(a[0] ^ b[0]) & self[0], (a[1] ^ b[1]) & self[1]];
        ([a[0] ^ low, a[1] ^ high], [b[0] ^ low, b[1] ^ high])
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{Lane, Network, Pass, run};

    #[target_feature(enable = "avx512f,avx512vl")]
    pub(super) unsafe fn with_avx512(network: &Network<'_>, pass: Pass) {
        // SAFETY: this has the instructions of both lanes, and the caller answers for the rows.
        unsafe { run::<__m512i, __m256i>(network, pass) }
    }

    #[target_feature(enable = "avx2")]
    pub(super) unsafe fn with_avx2(network: &Network<'_>, pass: Pass) {
        // SAFETY: as above.
        unsafe { run::<__m256i, __m256i>(network, pass) }
    }

    impl Lane for __m512i {
        #[inline(always)]
        unsafe fn splat(mask: u64) -> Self {
            // SAFETY: the caller has AVX-512.
            unsafe { _mm512_set1_epi64(mask as i64) }
        }

        #[inline(always)]
        unsafe fn exchange(self, a: Self, b: Self) -> (Self, Self) {
            /// The truth table of "the second if the first, and otherwise the third".
            const CHOOSE: i32 = 0xca;
            // SAFETY: the caller has AVX-512.
            unsafe {
                (
                    _mm512_ternarylogic_epi64::<CHOOSE>(self, b, a),
                    _mm512_ternarylogic_epi64::<CHOOSE>(self, a, b),
                )
            }
        }
    }

    impl Lane for __m256i {
        #[inline(always)]
        unsafe fn splat(mask: u64) -> Self {
            // SAFETY: the caller has AVX2.
            unsafe { _mm256_set1_epi64x(mask as i64) }
        }

        #[inline(always)]
        unsafe fn exchange(self, a: Self, b: Self) -> (Self, Self) {
            // SAFETY: the caller has AVX2.
            unsafe {
                let difference = _mm256_and_si256(_mm256_xor_si256(a, b), self);
                (_mm256_xor_si256(a, difference), _mm256_xor_si256(b, difference))
            }
        }
    }
}
