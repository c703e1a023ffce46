//! Steps in which each slot stands alone. They run in vectors, and choose by masks.

use std::f64::consts::{LN_2, LOG2_E, SQRT_2};

use veildraw_kernel::vectorised;

/// Larger values saturate, and nonzero values below its inverse become 0. No later step can then
/// meet an infinity or a subnormal, which some processors take far longer over.
pub(crate) const LARGEST: f64 = 1e150;

/// A tail is padded to this many, so that no slot takes a scalar path, where a mask may become a branch.
const LANES: usize = 8;
/// Adding it leaves a small whole number in the low bits.
const SHIFTER: f64 = (3u64 << 51) as f64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Unary {
    Tame,
    Not,
    IsNull,
    Negate,
    Absolute,
    Floor,
    /// Halves go away from 0.
    Round,
    /// NULL outside its domain, as is the logarithm.
    Root,
    Logarithm,
    Exponential,
    /// Of a word of text, for the letters of ASCII.
    Upper,
    Lower,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Binary {
    Less,
    Equal,
    And,
    Or,
    Add,
    Multiply,
    /// NULL where the divisor is 0, as is the remainder.
    Divide,
    Remainder,
    /// The other value where one is NULL.
    Least,
    Greatest,
    Coalesce,
}

impl Unary {
    pub(super) fn run(self, a: &[f64], out: &mut [f64]) {
        match self {
            Self::Tame => each([a], out, |[a]| tame(a)),
            Self::Not => each([a], out, |[a]| 1.0 - a),
            Self::IsNull => each([a], out, |[a]| choose(a.is_nan(), 1.0, 0.0)),
            Self::Negate => each([a], out, |[a]| -a),
            Self::Absolute => each([a], out, |[a]| a.abs()),
            Self::Floor => each([a], out, |[a]| a.floor()),
            Self::Round => each([a], out, |[a]| (a.abs() + 0.5f64.next_down()).floor().copysign(a)),
            Self::Root => each([a], out, |[a]| a.sqrt()),
            Self::Logarithm => each([a], out, |[a]| logarithm(a)),
            Self::Exponential => each([a], out, |[a]| exponential(a)),
            Self::Upper => each([a], out, |[a]| flip_case(a, b'a')),
            Self::Lower => each([a], out, |[a]| flip_case(a, b'A')),
        }
    }
}

impl Binary {
    pub(super) fn run(self, a: &[f64], b: &[f64], out: &mut [f64]) {
        let both = [a, b];
        match self {
            Self::Less => each(both, out, |[a, b]| truth(a < b, a, b)),
            Self::Equal => each(both, out, |[a, b]| truth(a == b, a, b)),
            Self::And => each(both, out, |[a, b]| choose((a == 0.0) | (b == 0.0), 0.0, a * b)),
            Self::Or => each(both, out, |[a, b]| choose((a == 1.0) | (b == 1.0), 1.0, a + b)),
            Self::Add => each(both, out, |[a, b]| tame(a + b)),
            Self::Multiply => each(both, out, |[a, b]| tame(a * b)),
            Self::Divide => each(both, out, |[a, b]| divide(a, b)),
            Self::Remainder => each(both, out, |[a, b]| tame(a - b * divide(a, b).trunc())),
            Self::Least => each(both, out, |[a, b]| choose((a < b) | b.is_nan(), a, b)),
            Self::Greatest => each(both, out, |[a, b]| choose((a > b) | b.is_nan(), a, b)),
            Self::Coalesce => each(both, out, |[a, b]| choose(a.is_nan(), b, a)),
        }
    }
}

pub(super) fn copy(a: &[f64], out: &mut [f64]) {
    each([a], out, |[a]| a);
}

pub(super) fn clamp(a: &[f64], low: f64, high: f64, out: &mut [f64]) {
    each([a], out, |[a]| choose(a < low, low, choose(a > high, high, a)));
}

pub(super) fn select(test: &[f64], yes: &[f64], no: &[f64], out: &mut [f64]) {
    each([test, yes, no], out, |[test, yes, no]| choose(test == 1.0, yes, no));
}

/// Only for loops that run in vectors. Elsewhere it may become a branch, which `pick` does not.
#[inline(always)]
pub(crate) fn choose(condition: bool, yes: f64, no: f64) -> f64 {
    let mask = u64::from(condition).wrapping_neg();
    f64::from_bits(yes.to_bits() & mask | no.to_bits() & !mask)
}

/// Brings a value into the range that [`LARGEST`] describes. NaN stays NaN.
#[inline(always)]
pub(crate) fn tame(x: f64) -> f64 {
    // Comparing bits keeps a subnormal away from the floating-point unit.
    let is_tiny = (x.abs().to_bits() as i64) < (1.0 / LARGEST).to_bits() as i64;
    let x = choose(is_tiny, 0.0, x);
    let x = if x < -LARGEST { -LARGEST } else { x };
    if x > LARGEST { LARGEST } else { x }
}

#[inline(always)]
fn each<const N: usize>(inputs: [&[f64]; N], out: &mut [f64], f: impl Fn([f64; N]) -> f64) {
    let (whole, tail) = out.as_chunks_mut::<LANES>();
    let start = whole.len() * LANES;
    let chunks = inputs.map(|input| input.as_chunks::<LANES>().0);
    in_lanes(chunks, whole, &f);
    if !tail.is_empty() {
        let padded = inputs
            .map(|input| [std::array::from_fn(|at| input.get(start + at).copied().unwrap_or(0.0))]);
        let mut last = [[0.0; LANES]];
        in_lanes(padded.each_ref().map(|lanes| &lanes[..]), &mut last, &f);
        tail.copy_from_slice(&last[0][..tail.len()]);
    }
}

#[inline(never)]
fn in_lanes<const N: usize>(
    inputs: [&[[f64; LANES]]; N],
    out: &mut [[f64; LANES]],
    f: &impl Fn([f64; N]) -> f64,
) {
    vectorised!({
        for (at, out) in out.iter_mut().enumerate() {
            let mut own = [[0.0; LANES]; N];
            for input in 0..N {
                own[input] = inputs[input].get(at).copied().unwrap_or([f64::NAN; LANES]);
            }
            for lane in 0..LANES {
                let mut values = [0.0; N];
                for input in 0..N {
                    values[input] = own[input][lane];
                }
                out[lane] = f(values);
            }
        }
    });
}

#[inline(always)]
fn truth(holds: bool, a: f64, b: f64) -> f64 {
    choose(a.is_nan() | b.is_nan(), f64::NAN, choose(holds, 1.0, 0.0))
}

#[inline(always)]
fn divide(a: f64, b: f64) -> f64 {
    tame(a / choose(b == 0.0, f64::NAN, b))
}

/// The library's branches on its argument. This is 2·atanh((m − 1)/(m + 1)) + e·ln 2, for x = m·2ᵉ.
#[inline(always)]
fn logarithm(x: f64) -> f64 {
    let exponent = f64::from_bits(x.to_bits() >> 52 | SHIFTER.to_bits()) - SHIFTER - 1023.0;
    let mantissa = f64::from_bits(x.to_bits() & ((1 << 52) - 1) | 1f64.to_bits());
    let is_high = mantissa > SQRT_2;
    let mantissa = choose(is_high, mantissa * 0.5, mantissa);
    let ratio = (mantissa - 1.0) / (mantissa + 1.0);
    let mut series = 0.0;
    for term in (0..12).rev() {
        series = series * ratio * ratio + 2.0 / f64::from(2 * term + 1);
    }
    let result = series * ratio + (exponent + choose(is_high, 1.0, 0.0)) * LN_2;
    choose(x > 0.0, result, f64::NAN)
}

/// Taylor's series, on what is left of x after a whole multiple of ln 2.
#[inline(always)]
fn exponential(x: f64) -> f64 {
    const LN_2_HIGH: f64 = f64::from_bits(LN_2.to_bits() & u64::MAX << 24);
    /// What the float leaves of the true ln 2 is 2.319·10⁻¹⁷.
    const LN_2_LOW: f64 = (LN_2 - LN_2_HIGH) + 2.319_046_813_846_3e-17;
    let x = choose(x < -400.0, -400.0, choose(x > 400.0, 400.0, x));
    let shifted = x * LOG2_E + SHIFTER;
    let rest = (x - (shifted - SHIFTER) * LN_2_HIGH) - (shifted - SHIFTER) * LN_2_LOW;
    let mut series = 1.0;
    for term in (1..15).rev() {
        series = 1.0 + series * rest * (1.0 / f64::from(term));
    }
    tame(series * f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52))
}

/// Changes the case of the 26 letters from `first` on, in all bytes of a word at once.
#[inline(always)]
fn flip_case(word: f64, first: u8) -> f64 {
    const ONES: u64 = 0x0101_0101_0101;
    let bytes = (word + SHIFTER).to_bits();
    let low = bytes & (0x7f * ONES);
    let from = low + u64::from(0x80 - first) * ONES;
    let past = low + u64::from(0x80 - first - 26) * ONES;
    let letters = from & !past & !bytes & (0x80 * ONES);
    f64::from_bits(bytes ^ letters >> 2) - SHIFTER
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn logarithms_and_exponentials_agree_with_the_library() {
        for step in -3000..3000 {
            let x = f64::from(step) * 0.113;
            assert!((exponential(x) / x.exp() - 1.0).abs() < 1e-15, "{x}");
            assert!((logarithm(x.exp()) - x.exp().ln()).abs() <= 1e-15 * x.abs(), "{x}");
        }
        assert!([0.0, -1.0, f64::NAN].iter().all(|&x| logarithm(x).is_nan()));
        assert_eq!([exponential(-1e9), exponential(1e9)], [0.0, LARGEST]);
    }

    #[test]
    fn no_arithmetic_leaves_a_subnormal_or_an_infinity() {
        let mut out = [0.0; 2];
        Binary::Multiply.run(&[1e-150, 1e150], &[1e-150, -1e150], &mut out);
        assert_eq!(out, [0.0, -LARGEST]);
        Unary::Tame.run(&[1e-320, f64::INFINITY], &mut out);
        assert_eq!(out, [0.0, LARGEST]);
    }
}
