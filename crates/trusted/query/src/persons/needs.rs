//! Which sums and quantiles a query on persons releases, and what is known of their sizes.

use veildraw_kernel::pick;

use super::limit::Size;
use crate::Statement;
use crate::boundary::{LARGEST_TERM, NoisySums, SUMS, Sum};
use crate::expression::{Range, Register};
use crate::quantile::Fraction;
use crate::sql::Statistic;
use crate::tally::place;

/// The places of a measure's sums.
pub(super) const COUNT: usize = 0;
pub(super) const SUM: usize = 1;
pub(super) const SQUARES: usize = 2;

/// Aggregates of one value share its sums, and their cost.
#[derive(Default)]
pub(super) struct Needs {
    pub(super) measures: Vec<Measure>,
    pub(super) columns: Vec<Column>,
    /// Each is of one of the columns.
    pub(super) quantiles: Vec<(usize, Fraction)>,
    /// One for each aggregate.
    pub(super) sources: Vec<Source>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    Measure(usize),
    Quantile(usize),
}

/// The count of a value, the sum of its distances from `centre`, and the sum of their squares.
pub(super) struct Measure {
    pub(super) value: Register,
    pub(super) range: Range,
    pub(super) centre: f64,
    /// For each sum that is released.
    pub(super) sizes: [Option<Size>; SUMS],
}

/// A value that quantiles are taken of.
pub(super) struct Column {
    pub(super) value: Register,
    pub(super) range: Range,
    /// A person's count of values.
    pub(super) rows: Size,
    /// A person's value that is furthest from 0, if the range does not bound it.
    pub(super) reach: Option<Size>,
}

impl Needs {
    /// With `fixed_rows`, whatever has bounds is clipped to what so many rows could add.
    pub(super) fn new(statement: &Statement<'_>, max_rows: usize, fixed_rows: Option<f64>) -> Self {
        let size = |each: Option<f64>, whole, power| {
            let each = each.map(|each| each.powi(power).max(1.0 / LARGEST_TERM));
            let most = each.map(|each| each * max_rows as f64);
            Size { most, whole, power, fixed: each.zip(fixed_rows).map(|(each, rows)| each * rows) }
        };
        let rows = size(Some(1.0), true, 1);
        let mut needs = Self::default();
        let mut measured = Vec::new();
        let mut sorted = Vec::new();
        let mut wanted = Vec::new();
        for aggregate in &statement.aggregates {
            let sums = match aggregate.statistic {
                Statistic::Rows | Statistic::Count => [true, false, false],
                Statistic::Sum => [false, true, false],
                Statistic::Average => [true, true, false],
                Statistic::Variance { .. } => [true; SUMS],
                Statistic::Quantile(fraction) => {
                    let column = place(&mut sorted, (aggregate.value, aggregate.range));
                    let at = place(&mut needs.quantiles, (column, fraction));
                    needs.sources.push(Source::Quantile(at));
                    continue;
                }
            };
            let at = place(&mut measured, aggregate.value);
            wanted.push((at, sums, aggregate.range));
            needs.sources.push(Source::Measure(at));
        }

        for (at, value) in measured.into_iter().enumerate() {
            let own = || wanted.iter().filter(|(measure, ..)| *measure == at);
            let is_wanted = |sum: usize| own().any(|(_, sums, _)| sums[sum]);
            let range = own().find(|(_, sums, _)| sums[SUM]).map(|(.., range)| *range);
            let range = range.unwrap_or(Range::constant(1.0));
            // Centring shrinks the sums if values fill their bounds, and swells them if they stay
            // near 0 inside loose ones. A total needs the plain sum.
            let is_far = range.low > range.high / 2.0 || range.high < range.low / 2.0;
            let has_total = own().any(|(_, sums, _)| sums[SUM] && !sums[COUNT]);
            let is_centred = is_bounded(range) && !has_total && (is_far || fixed_rows.is_some());
            let centre = if is_centred { range.low.midpoint(range.high) } else { 0.0 };
            let reach = is_bounded(range).then(|| (range.high - centre).max(centre - range.low));
            let whole = range.is_whole() && centre.fract() == 0.0;
            let sizes = [rows, size(reach, whole, 1), size(reach, whole, 2)];
            let sizes = std::array::from_fn(|sum| is_wanted(sum).then_some(sizes[sum]));
            needs.measures.push(Measure { value, range, centre, sizes });
        }
        for (value, range) in sorted {
            let reach = (!range.is_bounded()).then(|| size(None, range.is_whole(), 1));
            needs.columns.push(Column { value, range, rows, reach });
        }
        needs
    }

    /// The equal shares that the allowance is split into.
    pub(super) fn shares(&self) -> usize {
        self.measures.iter().flat_map(|measure| measure.sizes).flatten().count()
            + self.quantiles.len()
    }

    /// How many limits are chosen privately.
    pub(super) fn surveys(&self) -> usize {
        let of_sums = self.measures.iter().flat_map(|measure| measure.sizes);
        let of_columns = self.columns.iter().flat_map(|column| [Some(column.rows), column.reach]);
        of_sums.chain(of_columns).flatten().filter(|size| size.fixed.is_none()).count()
    }
}

impl Measure {
    pub(super) fn sums(&self) -> [Option<Sum>; SUMS] {
        let signed = [false, self.range.low < self.centre, false];
        std::array::from_fn(|at| self.sizes[at].map(|_| Sum { signed: signed[at] }))
    }

    /// The sums of so many `persons`, who have up to twice so many `rows` each, with values spread
    /// evenly over the bounds.
    pub(super) fn typical(&self, rows: f64, persons: f64) -> NoisySums {
        let low = self.range.low - self.centre;
        let high = self.range.high - self.centre;
        let moment = |power: usize| {
            let points = (0..16).map(|at| low + (high - low) * (f64::from(at) + 0.5) / 16.0);
            points.map(|x| x.powi(power as i32)).sum::<f64>() / 16.0
        };
        let product = |a: usize, b: usize| {
            persons
                * rows
                * (moment(a + b) + (4.0 / 3.0 * rows - 1.0).max(0.0) * moment(a) * moment(b))
        };
        NoisySums {
            sums: std::array::from_fn(|sum| persons * rows * moment(sum)),
            products: std::array::from_fn(|a| std::array::from_fn(|b| product(a, b))),
        }
    }

    /// What one slot adds.
    #[inline(always)]
    pub(super) fn terms(&self, x: f64, counts: bool) -> [f64; SUMS] {
        let counts = counts & !x.is_nan();
        let distance = pick(counts, x - self.centre, 0.0);
        [pick(counts, 1.0, 0.0), distance, distance * distance]
    }
}

/// Bounds so wide that their squares would saturate are as good as none.
pub(super) fn is_bounded(range: Range) -> bool {
    range.high.max(-range.low).powi(2) < LARGEST_TERM
}
