//! The aggregates that a query may select.

use sqlparser::ast::{BinaryOperator, Expr, Function, OrderBySort, UnaryOperator};

use super::Treatment;
use crate::expression::{Compiler, Range, Register, View, arguments, literal};
use crate::quantile::Fraction;
use crate::{Error, Estimate, refuse};

/// A statistic of a value, and arithmetic with constants on its noisy result.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Aggregate {
    pub(crate) statistic: Statistic,
    /// NULL for a row that does not count.
    pub(crate) value: Register,
    pub(crate) range: Range,
    /// Whether it has a `FILTER` of its own.
    pub(crate) filtered: bool,
    /// Its value, if every row counts and has that same one, and the count of rows is public.
    pub(crate) constant: Option<f64>,
    /// Whether its exact value, as a quantile, may lie between two rows' values.
    pub(crate) interpolates: bool,
    pub(crate) scale: f64,
    shift: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Statistic {
    /// `COUNT(*)`.
    Rows,
    Count,
    Sum,
    Average,
    Variance {
        population: bool,
        root: bool,
    },
    Quantile(Fraction),
}

impl Aggregate {
    pub(super) fn new(
        compiler: &mut Compiler<'_>,
        expr: &Expr,
        name: &str,
        treatment: Treatment,
    ) -> Result<Self, Error> {
        let (inner, scale, shift) = match expr {
            Expr::Function(function) => return Self::call(compiler, function, name, treatment),
            Expr::Nested(inner) => (inner, 1.0, 0.0),
            Expr::UnaryOp { op: UnaryOperator::Minus, expr } => (expr, -1.0, 0.0),
            Expr::BinaryOp { left, op, right } => match (literal(left), op, literal(right)) {
                (_, BinaryOperator::Plus, Some(x)) => (left, 1.0, x),
                (_, BinaryOperator::Minus, Some(x)) => (left, 1.0, -x),
                (_, BinaryOperator::Multiply, Some(x)) => (left, x, 0.0),
                (_, BinaryOperator::Divide, Some(x)) if x != 0.0 => (left, x.recip(), 0.0),
                (Some(x), BinaryOperator::Plus, _) => (right, 1.0, x),
                (Some(x), BinaryOperator::Minus, _) => (right, -1.0, x),
                (Some(x), BinaryOperator::Multiply, _) => (right, x, 0.0),
                _ => return not_an_aggregate(expr),
            },
            _ => return not_an_aggregate(expr),
        };
        let inner = compiler.deeper(|compiler| Self::new(compiler, inner, name, treatment))?;
        let (scale, shift) = (inner.scale * scale, inner.shift * scale + shift);
        if compiler.alias_bounds(name).is_some() {
            return refuse(format!(
                "bounds on {name:?} would clamp each row, and not `{expr}`; use CLAMP inside the aggregate"
            ));
        }
        if scale.abs().max(shift.abs()) > 1e100 {
            return refuse(format!(
                "the constants in `{expr}` are too large; keep them within 1e100"
            ));
        }
        Ok(Self { scale, shift, ..inner })
    }

    /// Applies the constants. A result too large for a float saturates.
    pub(crate) fn transform(&self, estimate: Estimate) -> Estimate {
        estimate.map(|x| (x * self.scale + self.shift).clamp(-1e300, 1e300))
    }

    /// The exact result on so many `records`, if that follows from their count alone.
    pub(crate) fn public_estimate(&self, records: u64) -> Option<Estimate> {
        let each = self.constant?;
        let result = match self.statistic {
            Statistic::Rows | Statistic::Count => records as f64,
            Statistic::Sum => records as f64 * each,
            Statistic::Average | Statistic::Quantile(_) => each,
            Statistic::Variance { .. } => 0.0,
        };
        Some(self.transform(Estimate::new(result, result, result)))
    }

    /// What each row's value is clamped to. A count or a constant has nothing to clamp.
    pub(crate) fn bounds(&self) -> Option<(f64, f64)> {
        let is_count = matches!(self.statistic, Statistic::Rows | Statistic::Count);
        (!is_count && self.constant.is_none() && self.range.is_bounded()).then(|| self.range.ends())
    }

    fn call(
        compiler: &mut Compiler<'_>,
        function: &Function,
        name: &str,
        treatment: Treatment,
    ) -> Result<Self, Error> {
        let Some(arguments) = arguments(function) else { return not_an_aggregate(function) };
        let called = function.name.to_string().to_uppercase();
        let variance = |population, root| Statistic::Variance { population, root };
        let (statistic, argument) = match (
            called.as_str(),
            &arguments[..],
            &function.within_group[..],
        ) {
            ("COUNT", [], []) => (Statistic::Rows, None),
            ("COUNT", [x], []) if literal(x).is_some() => (Statistic::Rows, None),
            ("COUNT", &[x], []) => (Statistic::Count, Some(x)),
            ("SUM", &[x], []) => (Statistic::Sum, Some(x)),
            ("AVG" | "MEAN", &[x], []) => (Statistic::Average, Some(x)),
            ("VARIANCE" | "VAR_SAMP", &[x], []) => (variance(false, false), Some(x)),
            ("VAR_POP", &[x], []) => (variance(true, false), Some(x)),
            ("STDDEV" | "STDDEV_SAMP", &[x], []) => (variance(false, true), Some(x)),
            ("STDDEV_POP", &[x], []) => (variance(true, true), Some(x)),
            ("MEDIAN", &[x], []) => (Statistic::Quantile(Fraction::HALF), Some(x)),
            ("QUANTILE" | "QUANTILE_DISC" | "QUANTILE_CONT", &[x, at], []) => {
                (quantile(at)?, Some(x))
            }
            ("PERCENTILE_DISC" | "PERCENTILE_CONT", &[at], [by])
                if matches!(by.options.sort, None | Some(OrderBySort::Asc)) =>
            {
                (quantile(at)?, Some(&by.expr))
            }
            ("MIN" | "MAX", ..) => {
                return refuse(format!(
                    "`{function}` is one record's value, so it cannot be private; ask for a quantile, such as QUANTILE(x, 0.99)"
                ));
            }
            _ => return not_an_aggregate(function),
        };
        let (mut value, range) = match (statistic, argument) {
            (_, None) => (compiler.program.constant(0.0), Range::constant(1.0)),
            (Statistic::Count, Some(x)) => (compiler.presence(x)?, Range::constant(1.0)),
            (_, Some(x)) => {
                let number = match treatment {
                    Treatment::Rows => compiler.bounded(x, name)?,
                    Treatment::Persons => compiler.within_any_bounds(x, name)?,
                    Treatment::Exact => compiler.number(x, View::Sealed)?,
                };
                (number.register, number.range)
            }
        };
        if let Some(filter) = &function.filter {
            let test = compiler.condition(filter)?;
            value = compiler.only_if(test, value);
        }
        Ok(Self {
            statistic,
            value,
            range,
            filtered: function.filter.is_some(),
            constant: None,
            interpolates: called == "MEDIAN" || called.ends_with("_CONT"),
            scale: 1.0,
            shift: 0.0,
        })
    }
}

fn quantile(at: &Expr) -> Result<Statistic, Error> {
    literal(at).and_then(Fraction::new).map(Statistic::Quantile).ok_or_else(|| {
        Error(format!(
            "`{at}` is not a quantile; give a number from 0.000001 to 0.999999, such as 0.9"
        ))
    })
}

pub(super) fn not_an_aggregate<T>(item: &dyn std::fmt::Display) -> Result<T, Error> {
    refuse(format!(
        "`{item}` cannot be released; select a key of GROUP BY, or one COUNT, SUM, AVG, \
         VARIANCE, STDDEV, MEDIAN or QUANTILE, which may be scaled or shifted by a constant. Work out anything else from the answers"
    ))
}
