//! Counts, sums and sums of squares, as integer sums of bounded terms.
//!
//! A value becomes an integer k from `lo` to `hi`, and adds to up to three sums. With u and d
//! for k and a change in k as fractions of hi − lo, and u measured from the middle:
//!
//! | Sum | Term | Replacing a value moves it by | Removing one, when centred |
//! |---|---|---|---|
//! | `sum` | k, or 2k − lo − hi if centred | d | \|u\| |
//! | `spread` | k·(lo + hi − k) | at most d·(1 − d) | ¼ − u² |
//! | `count` | 1, if centred | 0 | ½, by the choice of its noise |
//!
//! Each column adds up to at most 1. So all three together cost what the sum alone would, and a
//! mean, its variance and its interval take one allowance between them. For a variance the
//! three are weighted 8/9, 16/9 and 8/9, with which the columns still peak at exactly 1.

use veildraw_dp::{Allowance, IntegerNoise, Random};
use veildraw_kernel::{Public, clamp_to_whole, mark_public, opaque, pick};

use crate::Error;
use crate::expression::{Range, Register};

/// One value for each of the three sums, in the order count, sum, spread.
pub(crate) type Three<T> = [T; 3];

/// How one value is added up. A row in which it is NULL adds 0 to every sum.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Measure {
    pub(crate) value: Register,
    /// Centring makes the noise follow the width of the bounds, however far they are from 0. It
    /// needs the count of values.
    pub(crate) centred: bool,
    /// Whether a NULL in a real row counts as the value 0.
    null_is_zero: bool,
    with_spread: bool,
    for_variance: bool,
    pub(crate) origin: f64,
    /// A power of two.
    pub(crate) unit: f64,
    per_unit: f64,
    /// The terms that a value can have.
    pub(crate) least: i64,
    pub(crate) greatest: i64,
    /// The low bits that the spread's terms drop, to stay within 2⁵⁶.
    shift: u32,
}

impl Measure {
    /// For a total. The spread is needed only to judge a sample's error.
    pub(crate) fn total(value: Register, range: Range, with_spread: bool) -> Self {
        Self { centred: false, with_spread, ..Self::new(value, range, 0.0) }
    }

    /// For a mean and a variance. Favouring the variance costs the mean an eighth more noise.
    pub(crate) fn mean(value: Register, range: Range, for_variance: bool) -> Self {
        Self { for_variance, ..Self::new(value, range, range.low) }
    }

    /// For the mean of all rows, which is a total over their public count.
    pub(crate) fn mean_of_all(value: Register, range: Range) -> Self {
        Self { null_is_zero: true, ..Self::mean(value, range.either(Range::constant(0.0)), false) }
    }

    fn new(value: Register, range: Range, origin: f64) -> Self {
        let largest = (range.low - origin).abs().max((range.high - origin).abs()).max(1e-150);
        let finest = 2f64.powi(largest.log2().ceil() as i32 - 52);
        let unit = if range.is_whole() { finest.max(1.0) } else { finest };
        let [least, greatest] =
            [range.low, range.high].map(|x| ((x - origin) / unit).round() as i64);
        let measure = Self {
            value,
            centred: true,
            null_is_zero: false,
            with_spread: true,
            for_variance: false,
            origin,
            unit,
            per_unit: unit.recip(),
            least,
            greatest,
            shift: 0,
        };
        Self { shift: u128::from(measure.width()).pow(2).ilog2().saturating_sub(55), ..measure }
    }

    /// The ends of the terms, among them the 0 of a row that is NULL or absent.
    pub(crate) fn ends(&self) -> (i64, i64) {
        let low = self.least.min(0);
        (low, self.greatest.max(0).max(low + 1))
    }

    pub(crate) fn width(&self) -> u64 {
        self.ends().1.abs_diff(self.ends().0)
    }

    /// What one row adds. Clamping comes last, to whole bounds, so neither a rounding error
    /// nor a NaN can carry a row past the sensitivity.
    #[inline]
    pub(crate) fn terms(&self, x: f64, counts: bool) -> Three<i64> {
        let x = pick(self.null_is_zero & x.is_nan(), 0.0, x);
        let scaled = (x - self.origin) * self.per_unit;
        let k =
            clamp_to_whole(scaled + 0.5f64.next_down().copysign(scaled), self.least, self.greatest);
        let ends = self.ends().0 + self.ends().1;
        let spread = ((i128::from(k) * i128::from(ends - k)) >> self.shift) as i64;
        let terms = [1, if self.centred { 2 * k - ends } else { k }, spread];
        let keep = opaque(u64::from(counts & !x.is_nan())).wrapping_neg() as i64;
        terms.map(|term| term & keep)
    }

    /// Whether, with groups, [`noise`](Self::noise) gives each group half of a pure allowance.
    /// A replaced row changes at most two groups.
    pub(crate) fn halves_by_group(&self) -> bool {
        let (low, high) = self.ends();
        self.centred || low == 0 || high == 0
    }

    /// The noise for each sum that is released.
    pub(crate) fn noise(&self, allowance: Allowance, grouped: bool) -> Result<Noises, Error> {
        let ((low, high), width) = (self.ends(), self.width());
        let with_spread = self.with_spread && width > 1;
        let share = high.max(-low) as f64 / width as f64;
        // What removing a row costs, in each norm.
        let (l1, l2) = match (self.centred, with_spread) {
            (true, _) => (1.0, 0.5f64.sqrt()),
            (false, true) => (share * (2.0 - share), share * 1f64.hypot(1.0 - share)),
            (false, false) => (share, share),
        };
        // A replaced row can leave one group and enter another.
        let allowance = match grouped {
            true => allowance.divided((2.0 * l1).max(1.0), (2f64.sqrt() * l2).max(1.0)),
            false => allowance.divided(1.0, 1.0),
        };
        let (linear, sixteenths) =
            if self.for_variance && with_spread { (1.125, 9) } else { (1.0, 16) };
        let scaled = allowance.divided(linear, linear);
        let square = (u128::from(width).pow(2) * sixteenths).div_ceil(16 << self.shift) as u64;
        let [count, sum, spread] = [
            self.centred.then(|| scaled.noise(2)),
            Some(scaled.noise(if self.centred { 2 * width } else { width })),
            with_spread.then(|| allowance.noise(square)),
        ]
        .map(Option::transpose);
        Ok(Noises { each: [count?, sum?, spread?], spread_unit: f64::from(self.shift).exp2() })
    }

    /// The sums of `rows` values that are spread evenly over the bounds.
    pub(crate) fn typical(&self, rows: f64) -> Three<f64> {
        let (least, greatest, ends) =
            (self.least as f64, self.greatest as f64, (self.ends().0 + self.ends().1) as f64);
        let (mean, span) = (least.midpoint(greatest), greatest - least);
        let square = mean * mean + span * (span + 2.0) / 12.0;
        [1.0, if self.centred { 2.0 * mean - ends } else { mean }, ends * mean - square]
            .map(|term| rows * term)
    }
}

/// The noise of a measure. A sum without any is not released.
#[derive(Clone, Debug)]
pub(crate) struct Noises {
    each: Three<Option<IntegerNoise>>,
    spread_unit: f64,
}

impl Noises {
    /// 2⁴⁰ rows of at most 2⁵⁶ cannot overflow the exact sums.
    pub(crate) fn release(&self, exact: Three<i128>, random: &mut Random) -> Three<f64> {
        self.map(|at, noise| {
            let mut noisy = [noise.add(exact[at], random)];
            mark_public(&mut noisy, Public::Noisy);
            to_float(noisy[0])
        })
    }

    /// A size that each noise exceeds at most 4% of the time.
    pub(crate) fn margins(&self) -> Three<f64> {
        self.map(|_, noise| noise.margin())
    }

    fn map(&self, mut f: impl FnMut(usize, &IntegerNoise) -> f64) -> Three<f64> {
        let [count, sum, spread] =
            [0, 1, 2].map(|at| self.each[at].as_ref().map_or(0.0, |noise| f(at, noise)));
        [count, sum, spread * self.spread_unit]
    }
}

/// The library's conversion branches on the size of its argument.
pub(crate) fn to_float(x: i128) -> f64 {
    const LIMB: u32 = 43;
    let limbs = [x >> (2 * LIMB), (x >> LIMB) & ((1 << LIMB) - 1), x & ((1 << LIMB) - 1)];
    limbs.into_iter().fold(0.0, |sum, limb| sum * (1u64 << LIMB) as f64 + limb as i64 as f64)
}

#[cfg(test)]
mod tests {
    use veildraw_dp::Epsilon;

    use super::*;
    use crate::expression::Program;

    fn worst_cost(
        measure: Measure,
        noise_is_grouped: bool,
        rows_are_grouped: bool,
        values: &[f64],
    ) -> f64 {
        costs(measure, noise_is_grouped, rows_are_grouped, values).into_iter().fold(0.0, f64::max)
    }

    /// The most that any two rows cost, as a share of a pure and of a Gaussian allowance. It finds
    /// each sum's scale from the noise that was made for it.
    fn costs(
        measure: Measure,
        noise_is_grouped: bool,
        rows_are_grouped: bool,
        values: &[f64],
    ) -> [f64; 2] {
        const SMALL: f64 = 1e-3;
        let costs =
            [(Allowance::Pure(Epsilon::new(SMALL).unwrap()), 1), (Allowance::Gaussian(SMALL), 2)];
        let cost = |(allowance, norm): (Allowance, i32)| {
            let noises = measure.noise(allowance, noise_is_grouped).unwrap();
            let scales = noises.each.map(|noise| {
                noise.map_or(f64::INFINITY, |n| {
                    n.deviation() / if norm == 1 { 2f64.sqrt() } else { 1.0 }
                })
            });
            let apart = |a: Three<i64>, b: Three<i64>| {
                (0..3).map(|at| (a[at].abs_diff(b[at]) as f64 / scales[at]).powi(norm)).sum::<f64>()
            };
            let terms: Vec<_> =
                values.iter().map(|&x| measure.terms(x, true)).chain([[0; 3]]).collect();
            let pairs = terms.iter().flat_map(|&a| terms.iter().map(move |&b| (a, b)));
            let moved =
                |a, b| if rows_are_grouped { apart(a, [0; 3]) + apart(b, [0; 3]) } else { 0.0 };
            pairs
                .map(|(a, b)| apart(a, b).max(moved(a, b)))
                .fold(0.0, f64::max)
                .powf(1.0 / f64::from(norm))
                / SMALL
        };
        costs.map(cost)
    }

    #[test]
    fn no_two_rows_cost_more_than_the_allowance_whatever_they_hold() {
        let value = Program::default().constant(0.0);
        let bounds = [
            (0.0, 1.0),
            (-7.0, 7.0),
            (-3.0, 40.0),
            (100.0, 101.0),
            (-9e18, 9e18),
            (1e15, 1e15 + 0.5),
            (1e100, 1e100f64.next_up()),
            (-1e149, -1e148),
            (1e-140, 2e-140),
            (5.0, 5.0),
        ];
        for ((low, high), whole) in
            bounds.into_iter().flat_map(|ends| [(ends, true), (ends, false)])
        {
            let range = Range::new(low, high, whole && low.fract() == 0.0 && high.fract() == 0.0);
            let inside = (0..=40).map(|at| low + (high - low) * f64::from(at) / 40.0);
            let hostile =
                [f64::NAN, f64::INFINITY, f64::MIN, low.next_down(), high.next_up(), 5e-324];
            let values: Vec<f64> = inside.chain(hostile).collect();
            for measure in [
                Measure::mean(value, range, false),
                Measure::mean(value, range, true),
                Measure::total(value, range, true),
                Measure::total(value, range, false),
            ] {
                for grouped in [false, true] {
                    let cost = worst_cost(measure, grouped, grouped, &values);
                    assert!(cost <= 1.000_001, "{measure:?} {grouped}: {cost}");
                    if grouped {
                        // Bounds on both sides of 0 are the control: there one group takes more.
                        let in_one_group = costs(measure, true, false, &values)[0];
                        assert!(
                            (in_one_group <= 0.500_001) == measure.halves_by_group()
                                || (in_one_group <= 0.500_001 && !range.is_whole()),
                            "{measure:?}: {in_one_group}"
                        );
                    }
                    assert!(
                        cost > 0.88 || !range.is_whole() || low == high,
                        "{measure:?} {grouped} wastes: {cost}"
                    );
                }
            }
        }
        // The negative control: noise that forgets that a row can change its group.
        assert!(
            worst_cost(
                Measure::mean(value, Range::new(0.0, 9.0, true), false),
                false,
                true,
                &[0.0, 9.0]
            ) > 1.9
        );
    }

    #[test]
    fn wide_integers_convert_as_the_library_does() {
        for x in [0, -1, 12345, -(1 << 53) + 1, 1 << 90, -(3 << 100), i128::MIN] {
            assert_eq!(to_float(x), x as f64);
        }
    }
}
