//! What is publicly known of an expression's values, from the bounds of its columns.
//!
//! Privacy never rests on this arithmetic, since every statistic clamps its terms again.

use super::program::{LARGEST, floor};

/// Bounds on the values that are not NULL.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Range {
    pub(crate) low: f64,
    pub(crate) high: f64,
    grid: Option<Grid>,
    pub(crate) nullable: bool,
}

/// Every value is `offset` plus a multiple of `step`.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Grid {
    offset: f64,
    step: f64,
}

impl Grid {
    /// Inlined, this also runs on the unset bytes of a grid that is absent, which Memcheck cannot
    /// tell from a branch on a secret.
    #[inline(never)]
    fn is_whole(self) -> bool {
        self.offset.fract() == 0.0 && self.step.fract() == 0.0
    }
}

const WHOLE: Grid = Grid { offset: 0.0, step: 1.0 };

impl Range {
    pub(crate) fn new(low: f64, high: f64, whole: bool) -> Self {
        Self { low, high, grid: whole.then_some(WHOLE), nullable: true }
    }

    pub(crate) fn unbounded(whole: bool) -> Self {
        Self::new(-LARGEST, LARGEST, whole)
    }

    pub(crate) fn constant(x: f64) -> Self {
        Self { low: x, high: x, grid: Some(Grid { offset: x, step: 0.0 }), nullable: false }
    }

    /// Its ends, for showing. Adding 0 turns −0 into 0.
    pub(crate) fn ends(&self) -> (f64, f64) {
        (self.low + 0.0, self.high + 0.0)
    }

    pub(crate) fn is_bounded(&self) -> bool {
        -LARGEST < self.low && self.high < LARGEST
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.grid.is_some_and(Grid::is_whole)
    }

    /// The distance between neighbouring values, if they are evenly spaced.
    pub(crate) fn step(&self) -> Option<f64> {
        self.grid.map(|grid| if grid.step > 0.0 { grid.step } else { 1.0 })
    }

    pub(crate) fn either(self, other: Self) -> Self {
        let grid = self.grid.zip(other.grid).map(|(a, b)| Grid {
            offset: a.offset,
            step: common_step(common_step(a.step, b.step), a.offset - b.offset),
        });
        let nullable = self.nullable || other.nullable;
        Self { low: self.low.min(other.low), high: self.high.max(other.high), grid, nullable }
    }

    /// `LEAST` gives the other value where one is NULL.
    pub(crate) fn least(self, other: Self) -> Self {
        let without =
            |missing: Self, kept: Self| if missing.nullable { kept.high } else { -LARGEST };
        let high = self.high.min(other.high).max(without(self, other)).max(without(other, self));
        Self { high, nullable: self.nullable && other.nullable, ..self.either(other) }
    }

    pub(crate) fn clamped(self, low: f64, high: f64) -> Self {
        let grid = self.either(Self::constant(low)).either(Self::constant(high)).grid;
        Self { low, high, grid, ..self }
    }

    pub(crate) fn negated(self) -> Self {
        self.times(Self::constant(-1.0))
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        let grid = self
            .grid
            .zip(other.grid)
            .map(|(a, b)| Grid { offset: a.offset + b.offset, step: common_step(a.step, b.step) });
        self.corners(other, |a, b| a + b, grid)
    }

    pub(crate) fn times(self, other: Self) -> Self {
        let whole = (self.is_whole() && other.is_whole()).then_some(WHOLE);
        let grid = self.scaled(other, |a, b| a * b).or(other.scaled(self, |a, b| a * b)).or(whole);
        self.corners(other, |a, b| a * b, grid)
    }

    /// Division by 0 is NULL, so a whole divisor is at least 1 in size.
    pub(crate) fn over(self, other: Self) -> Self {
        if other.low > 0.0 || other.high < 0.0 {
            return self.corners(other, |a, b| a / b, self.scaled(other, |a, b| a / b));
        }
        if !other.is_whole() {
            return Self::unbounded(false);
        }
        let (low, high) =
            (if other.low < 0.0 { -1.0 } else { 1.0 }, if other.high > 0.0 { 1.0 } else { -1.0 });
        let furthest = self.corners(Self::new(low, high, false), |a, b| a / b, None);
        furthest.either(Self::constant(0.0))
    }

    /// The remainder has the sign of the dividend.
    pub(crate) fn modulo(self, other: Self) -> Self {
        let whole = self.is_whole() && other.is_whole();
        let most = (other.low.abs().max(other.high.abs()) - f64::from(u8::from(whole))).max(0.0);
        Self::new(self.low.clamp(-most, 0.0), self.high.clamp(0.0, most), whole)
    }

    pub(crate) fn absolute(self) -> Self {
        let low = self.low.max(-self.high).max(0.0);
        Self {
            nullable: self.nullable,
            ..Self::new(low, self.high.max(-self.low), self.is_whole())
        }
    }

    pub(crate) fn floored(self) -> Self {
        Self { nullable: self.nullable, ..Self::new(floor(self.low), floor(self.high), true) }
    }

    /// The grid after an operation with a constant.
    fn scaled(self, by: Self, operation: fn(f64, f64) -> f64) -> Option<Grid> {
        let Grid { offset, step } = self.grid.filter(|_| by.low == by.high)?;
        Some(Grid { offset: operation(offset, by.low), step: operation(step, by.low).abs() })
    }

    fn corners(self, other: Self, operation: fn(f64, f64) -> f64, grid: Option<Grid>) -> Self {
        // An end that is not known stays unknown, however far it is scaled down.
        let open = |x: f64| if x.abs() < LARGEST { x } else { x * f64::INFINITY };
        let [a, b] = [self, other].map(|range| [range.low, range.high].map(open));
        let corners = a.into_iter().flat_map(|a| b.map(|b| operation(a, b)));
        let corners = corners.map(|x| if x.is_nan() { 0.0 } else { x.clamp(-LARGEST, LARGEST) });
        Self {
            low: corners.clone().fold(LARGEST, f64::min),
            high: corners.fold(-LARGEST, f64::max),
            grid: grid.filter(|grid| grid.offset.abs() < LARGEST && grid.step < LARGEST),
            nullable: self.nullable || other.nullable,
        }
    }
}

/// Euclid's algorithm, which is exact on floats.
fn common_step(a: f64, b: f64) -> f64 {
    let (mut a, mut b) = (a.abs(), b.abs());
    while b > 0.0 {
        (a, b) = (b, a % b);
    }
    a
}
