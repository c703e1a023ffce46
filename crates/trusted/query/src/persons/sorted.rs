//! The values of a column that quantiles are taken of, with a limited count from each person.

use veildraw_dp::{Allowance, Random};
use veildraw_kernel::pick;

use super::limit::Choice;
use super::needs::Column;
use crate::boundary::RowLimit;
use crate::expression::Range;
use crate::quantile::{Fraction, Quantile, Values};
use crate::{Error, Estimate, Frame};

pub(super) struct Sorted<'a> {
    column: &'a Column,
    pub(super) rows: Choice,
    pub(super) reach: Option<Choice>,
    limit: RowLimit,
    values: Values,
    /// Each quantile's place in the query's list, and its mechanism for the present limit.
    quantiles: Vec<(usize, Fraction, Quantile)>,
    terms: Terms,
}

/// What each of its quantiles is released under.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub(super) allowance: Allowance,
    pub(super) groups: usize,
    pub(super) frame: Frame,
    pub(super) max_rows: usize,
}

impl<'a> Sorted<'a> {
    pub(super) fn new(
        column: &'a Column,
        fractions: impl Iterator<Item = (usize, Fraction)>,
        terms: Terms,
    ) -> Result<Self, Error> {
        let rows = Choice::new(column.rows);
        let limit = RowLimit::new(rows.limit.norm);
        let quantiles =
            fractions.map(|(at, fraction)| Ok((at, fraction, terms.quantile(fraction, limit)?)));
        Ok(Self {
            column,
            rows,
            reach: column.reach.map(Choice::new),
            limit,
            values: Values::new(column.range, terms.groups),
            quantiles: quantiles.collect::<Result<_, Error>>()?,
            terms,
        })
    }

    /// Takes each slot's value and whether it counts, for one person.
    pub(super) fn survey(&mut self, slots: impl Iterator<Item = (f64, bool)>) {
        let mut rows = 0.0;
        let mut reach = 0.0;
        for (x, counts) in slots {
            rows += pick(counts & !x.is_nan(), 1.0, 0.0);
            reach = pick(counts & (x.abs() > reach), x.abs(), reach);
        }
        self.rows.survey(rows);
        self.reach.iter_mut().for_each(|choice| choice.survey(reach));
    }

    pub(super) fn end_survey(&mut self, random: &mut Random) {
        self.rows.end_survey(self.terms.groups, random);
        let limit = RowLimit::new(self.rows.limit.norm);
        let quantiles = self
            .quantiles
            .iter()
            .map(|&(at, fraction, _)| Ok((at, fraction, self.terms.quantile(fraction, limit)?)));
        // A limit and the mechanisms that are made for it change together, or not at all.
        if let Ok(quantiles) = quantiles.collect::<Result<_, Error>>() {
            self.quantiles = quantiles;
            self.limit = limit;
        }
        if let Some(reach) = &mut self.reach {
            reach.end_survey(1, random);
            let Range { low, high, .. } = self.column.range;
            let within = |end: f64| end.clamp(-reach.limit.norm, reach.limit.norm);
            let range = Range::new(within(low), within(high), self.column.range.is_whole());
            self.values = Values::new(range, self.terms.groups);
        }
    }

    /// Takes each slot's group, its value and whether it counts, for one person.
    pub(super) fn add(&mut self, slots: impl Iterator<Item = (usize, f64, bool)> + Clone) {
        self.values.reserve(self.terms.frame.length * self.terms.max_rows as u64);
        let kept = self.limit.thin(slots.clone().map(|(_, x, counts)| counts & !x.is_nan()));
        slots.zip(kept).for_each(|((group, x, _), kept)| self.values.push(group, x, kept));
    }

    /// Puts each of its quantiles, for every group, at its place in `out`.
    pub(super) fn release(&mut self, out: &mut [Vec<Estimate>], random: &mut Random) {
        let sorted = self.values.sort();
        for (at, _, quantile) in &self.quantiles {
            out[*at] = quantile.release(&sorted, random);
        }
    }

    /// How far the interval of the quantile at this place would reach, among so many even values.
    pub(super) fn margins(&self, place: usize, rows: f64) -> [f64; 2] {
        let range = self.column.range;
        let width = if range.is_bounded() { range.high - range.low } else { f64::NAN };
        let quantile = self.quantiles.iter().find(|(at, ..)| *at == place);
        let ranks = |count| quantile.map_or(f64::NAN, |(.., quantile)| quantile.margin(count));
        [rows, 0.0].map(|count| (ranks(count) / rows).min(0.5) * width)
    }
}

impl Terms {
    fn quantile(&self, fraction: Fraction, limit: RowLimit) -> Result<Quantile, Error> {
        // A person's rows are sampled together. At worst they are alike, which multiplies the variance.
        let unseen = (1.0 - self.frame.rate()) * limit.get();
        let most_values = self.frame.length * limit.get() as u64;
        let allowance = limit.for_each_row(self.allowance);
        Quantile::new(fraction, allowance, self.groups > 1, unseen, most_values)
    }
}
