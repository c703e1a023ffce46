//! Calls of aggregates, and their exact values among one person's rows or public ones.

use sqlparser::ast::{DuplicateTreatment, Expr, Function, FunctionArguments, OrderBySort};

use super::Binder;
use super::relation::{Relation, Scope};
use super::syntax::{arguments, function_name, literal, unsupported};
use super::value::{Type, Value};
use crate::program::{Binary, Fold, Program, Register, Space, Unary};
use crate::quantile::Fraction;
use crate::range::Range;
use crate::release::{Pairing, Statistic};
use crate::{Error, refuse};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// It can be released.
    Statistic(Statistic),
    /// `MIN` or `MAX`.
    Extreme(Fold),
}

/// An aggregate on the rows before grouping.
#[derive(Clone)]
pub(super) struct Call {
    pub(super) kind: Kind,
    /// They are NULL together, where a row does not count.
    pub(super) values: Vec<Value>,
    pub(super) is_distinct: bool,
    pub(super) is_filtered: bool,
    /// Whether its exact value, as a quantile, may lie between two rows' values.
    pub(super) interpolates: bool,
    pub(super) text: String,
    /// What an answer calls it.
    pub(super) name: String,
}

/// Folds a register of the rows into one of the groups.
pub(super) type Folder<'a> = &'a mut dyn FnMut(&mut Program, Fold, Register) -> Register;

pub(super) fn is_aggregate(expr: &Expr) -> bool {
    matches!(expr, Expr::Function(function) if function.over.is_none() && kind_of(&function_name(function)).is_some())
}

pub(super) fn kind_of(name: &str) -> Option<Kind> {
    let variance = |population, root| Statistic::Variance { population, root };
    Some(Kind::Statistic(match name {
        "COUNT" | "COUNT_IF" | "COUNTIF" => Statistic::Count,
        "SUM" => Statistic::Sum,
        "AVG" | "MEAN" => Statistic::Average,
        "VARIANCE" | "VAR_SAMP" => variance(false, false),
        "VAR_POP" => variance(true, false),
        "STDDEV" | "STDDEV_SAMP" => variance(false, true),
        "STDDEV_POP" => variance(true, true),
        "MEDIAN" | "QUANTILE" | "QUANTILE_DISC" | "QUANTILE_CONT" | "PERCENTILE_DISC"
        | "PERCENTILE_CONT" => Statistic::Quantile(Fraction::HALF),
        "COVAR_SAMP" => Statistic::Pair(Pairing::Covariance { population: false }),
        "COVAR_POP" => Statistic::Pair(Pairing::Covariance { population: true }),
        "CORR" => Statistic::Pair(Pairing::Correlation),
        "REGR_SLOPE" => Statistic::Pair(Pairing::Slope),
        "REGR_INTERCEPT" => Statistic::Pair(Pairing::Intercept),
        "MIN" | "BOOL_AND" | "ANY_VALUE" => return Some(Kind::Extreme(Fold::Least)),
        "MAX" | "BOOL_OR" => return Some(Kind::Extreme(Fold::Greatest)),
        _ => return None,
    }))
}

impl Call {
    /// Whether it follows from sums and extremes of the rows, which need not be kept for it.
    pub(super) fn is_running(&self) -> bool {
        !self.is_distinct
            && match self.kind {
                Kind::Statistic(statistic) => {
                    matches!(statistic, Statistic::Count | Statistic::Sum | Statistic::Average)
                }
                Kind::Extreme(_) => {
                    !matches!(self.values[0].kind, Type::Label(_) | Type::Text | Type::Tensor)
                }
            }
    }
}

impl Binder<'_> {
    /// `alias` is the name of a result that is this call and nothing more.
    pub(super) fn call(
        &mut self,
        function: &Function,
        alias: Option<&str>,
        scope: Scope<'_>,
    ) -> Result<Call, Error> {
        use Statistic::{Count, Pair, Quantile};
        let name = function_name(function);
        let (Some(mut kind), Some(arguments), FunctionArguments::List(list)) =
            (kind_of(&name), arguments(function), &function.args)
        else {
            return unsupported(function);
        };
        let mut filters = Vec::from_iter(function.filter.as_deref());
        let operands = match (&mut kind, name.as_str(), &arguments[..], &function.within_group[..])
        {
            (_, "COUNT", [], []) => Vec::new(),
            (_, "COUNT", [x], []) if literal(x).is_some() && list.duplicate_treatment.is_none() => {
                Vec::new()
            }
            (_, "COUNT_IF" | "COUNTIF", [test], []) => {
                filters.push(test);
                Vec::new()
            }
            (
                Kind::Statistic(Quantile(fraction)),
                "QUANTILE" | "QUANTILE_DISC" | "QUANTILE_CONT",
                &[x, at],
                [],
            ) => {
                *fraction = fraction_of(at)?;
                vec![x]
            }
            (
                Kind::Statistic(Quantile(fraction)),
                "PERCENTILE_DISC" | "PERCENTILE_CONT",
                [at],
                [by],
            ) if matches!(by.options.sort, None | Some(OrderBySort::Asc)) => {
                *fraction = fraction_of(at)?;
                vec![&by.expr]
            }
            (Kind::Statistic(Pair(_)), _, &[y, x], []) => vec![y, x],
            (Kind::Statistic(Quantile(_)), "MEDIAN", &[x], []) => vec![x],
            (kind, _, &[x], []) if !matches!(kind, Kind::Statistic(Quantile(_) | Pair(_))) => {
                vec![x]
            }
            _ => {
                return refuse(format!(
                    "`{function}` has the wrong arguments for {name}; see docs/guides/queries.md"
                ));
            }
        };
        let mut values = Vec::new();
        for operand in operands {
            let takes_any = matches!(kind, Kind::Statistic(Count) | Kind::Extreme(_));
            values.push(if takes_any {
                self.value(operand, scope)?
            } else {
                self.number(operand, scope)?
            });
        }
        if values.is_empty() {
            values.push(Value::constant(&mut self.program, 1.0));
        }
        if let Some(ends) = alias
            .and_then(|alias| self.alias_bounds(alias))
            .filter(|_| kind != Kind::Statistic(Count) && !self.is_exact())
        {
            values[0] = self.clamped_to(values[0].clone(), ends);
        }
        let mut counts = self.program.constant(1.0);
        for filter in &filters {
            let test = self.condition(filter, scope)?;
            counts = self.program.and(counts, test);
        }
        for value in values.iter().filter(|_| values.len() > 1) {
            let is_present = self.program.is_present(value.register());
            counts = self.program.and(counts, is_present);
        }
        Ok(Call {
            kind,
            values: values.iter().map(|value| self.only_where(counts, value)).collect(),
            is_distinct: list.duplicate_treatment == Some(DuplicateTreatment::Distinct),
            is_filtered: !filters.is_empty(),
            interpolates: name == "MEDIAN" || name.ends_with("_CONT"),
            text: function.to_string(),
            name: alias.map_or_else(|| function.to_string(), String::from),
        })
    }

    pub(super) fn only_where(&mut self, test: Register, value: &Value) -> Value {
        value.moved(|register| self.program.only_if(test, register))
    }

    /// Its exact value over the `rows` that name each slot of `groups` as their `target`.
    pub(super) fn aggregated(
        &mut self,
        call: &Call,
        rows: &Relation,
        target: Register,
        groups: Space,
    ) -> Value {
        let mut call = call.clone();
        if call.is_distinct {
            let mut keys = call.values[0].key(&mut self.program);
            keys.push(self.program.with(Binary::Coalesce, target, -1.0));
            let is_first = self.is_first(rows, &keys);
            call.values =
                call.values.iter().map(|value| self.only_where(is_first, value)).collect();
            call.is_distinct = false;
        }
        let fold =
            &mut |program: &mut Program, fold, values| program.reduce(fold, values, target, groups);
        let x = &call.values[0];
        let most = rows.space.slots() as f64;
        let value = match call.kind {
            _ if call.is_running() => self.running(&call, most, fold),
            Kind::Statistic(Statistic::Quantile(fraction)) => {
                self.ranked(&call, fraction, rows, target, groups)
            }
            Kind::Statistic(statistic) => {
                let [raw, clamped] = [|x: &Value| x.register(), |x: &Value| x.clamped].map(
                    |lane: fn(&Value) -> Register| {
                        self.spread_of(
                            statistic,
                            &Vec::from_iter(call.values.iter().map(lane)),
                            target,
                            fold,
                        )
                    },
                );
                Value { clamped, ..Value::number(raw, Range::unbounded(false)) }
            }
            Kind::Extreme(extreme) => {
                let order = self.rising_keys(x, extreme == Fold::Greatest, false);
                let group = self.program.with(Binary::Coalesce, target, -1.0);
                let sorted = self.sorted(rows, &[group], &order);
                let first = self.program.reduce(Fold::Least, sorted.place, target, groups);
                let slot = self.program.gather(sorted.slot, first);
                Value { owner: None, ..x.moved(|register| self.program.gather(register, slot)) }
            }
        };
        if groups.is_private() || !matches!(value.kind, Type::Number) {
            return Value { ends: None, ..value };
        }
        // Which released rows there are can depend on the noise.
        let is_doubtful =
            call.kind == Kind::Statistic(Statistic::Count) && !self.program.is_known(target);
        match (&value.ends, call.values.iter().any(Value::is_noisy)) {
            (Some(_), true) if !is_doubtful => value,
            (_, is_noisy) => value.measured(
                &mut self.program,
                !is_doubtful && (!is_noisy || call.kind == Kind::Statistic(Statistic::Count)),
            ),
        }
    }

    /// One that [is running](Call::is_running), over at `most` so many rows.
    pub(super) fn running(&mut self, call: &Call, most: f64, fold: Folder<'_>) -> Value {
        let program = &mut self.program;
        let x = &call.values[0];
        let is_present = program.is_present(x.register());
        let count = fold(program, Fold::Sum, is_present);
        let has_any = program.exceeds(count, 0.0);
        let mut value = match call.kind {
            Kind::Statistic(Statistic::Count) => {
                return Value::number(count, Range::new(0.0, most, true));
            }
            Kind::Extreme(extreme) => Value {
                kind: x.kind.clone(),
                grain: x.grain,
                ..x.rising(x.range, |x| fold(program, extreme, x))
            },
            Kind::Statistic(Statistic::Sum) => {
                x.rising(x.range.times(Range::new(1.0, most, true)), |x| {
                    let sum = fold(program, Fold::Sum, x);
                    program.only_if(has_any, sum)
                })
            }
            Kind::Statistic(_) => x.rising(Range::new(x.range.low, x.range.high, false), |x| {
                let sum = fold(program, Fold::Sum, x);
                program.binary(Binary::Divide, sum, count)
            }),
        };
        value.range.nullable = true;
        value.ends.iter_mut().for_each(|ends| ends[2] = program.constant(0.0));
        value
    }

    /// A variance, or a statistic of pairs. It takes each value from its group's mean first.
    fn spread_of(
        &mut self,
        statistic: Statistic,
        values: &[Register],
        target: Register,
        fold: Folder<'_>,
    ) -> Register {
        let program = &mut self.program;
        let is_present = program.is_present(values[0]);
        let count = fold(program, Fold::Sum, is_present);
        let [(y_mean, y), (x_mean, x)] = [values[0], values[values.len() - 1]].map(|values| {
            let sum = fold(program, Fold::Sum, values);
            let mean = program.binary(Binary::Divide, sum, count);
            let own = program.gather(mean, target);
            (mean, program.minus(values, own))
        });
        let [yy, xy, xx] = [(y, y), (x, y), (x, x)].map(|(a, b)| {
            let product = program.binary(Binary::Multiply, a, b);
            fold(program, Fold::Sum, product)
        });
        let slope = program.binary(Binary::Divide, xy, xx);
        match statistic {
            Statistic::Variance { population, .. }
            | Statistic::Pair(Pairing::Covariance { population }) => {
                let free = program.with(Binary::Add, count, if population { 0.0 } else { -1.0 });
                let free = program.with(Binary::Greatest, free, 0.0);
                let spread = program.binary(Binary::Divide, xy, free);
                if matches!(statistic, Statistic::Variance { root: true, .. }) {
                    program.unary(Unary::Root, spread)
                } else {
                    spread
                }
            }
            Statistic::Pair(Pairing::Correlation) => {
                let [a, b] = [xx, yy].map(|squares| program.unary(Unary::Root, squares));
                let scale = program.binary(Binary::Multiply, a, b);
                program.binary(Binary::Divide, xy, scale)
            }
            Statistic::Pair(Pairing::Intercept) => {
                let explained = program.binary(Binary::Multiply, slope, x_mean);
                program.minus(y_mean, explained)
            }
            _ => slope,
        }
    }

    fn ranked(
        &mut self,
        call: &Call,
        fraction: Fraction,
        rows: &Relation,
        target: Register,
        groups: Space,
    ) -> Value {
        let x = &call.values[0];
        let group = self.program.with(Binary::Coalesce, target, -1.0);
        let range =
            if call.interpolates { Range::new(x.range.low, x.range.high, false) } else { x.range };
        x.rising(range, |x| {
            let key = self.program.with(Binary::Coalesce, x, super::value::NULL_KEY);
            let sorted = self.sorted(rows, &[group], &[key]);
            let program = &mut self.program;
            let first = program.reduce(Fold::Least, sorted.place, target, groups);
            let is_present = program.is_present(x);
            let count = program.reduce(Fold::Sum, is_present, target, groups);
            let (above, below) = fraction.terms();
            let count =
                program.with(Binary::Add, count, if call.interpolates { -1.0 } else { 0.0 });
            let scaled = program.with(Binary::Multiply, count, above);
            // Counted from 0, the first value that has the share at or below it.
            let scaled =
                program.with(Binary::Add, scaled, if call.interpolates { 0.0 } else { -1.0 });
            let scaled = program.with(Binary::Greatest, scaled, 0.0);
            let rank = program.quotient(scaled, below);
            let place = program.binary(Binary::Add, first, rank);
            let [own, next] = [0.0, 1.0].map(|step| {
                let place = program.with(Binary::Add, place, step);
                let slot = program.gather(sorted.slot, place);
                program.gather(x, slot)
            });
            let part = program.with(Binary::Remainder, scaled, below);
            let is_between = program.exceeds(part, if call.interpolates { 0.0 } else { below });
            let gap = program.minus(next, own);
            let gap = program.binary(Binary::Multiply, gap, part);
            let gap = program.with(Binary::Divide, gap, below);
            let between = program.binary(Binary::Add, own, gap);
            program.choose(is_between, between, own)
        })
    }
}

fn fraction_of(at: &Expr) -> Result<Fraction, Error> {
    literal(at).and_then(Fraction::new).ok_or_else(|| {
        Error(format!(
            "`{at}` is not a quantile; give a number from 0.000001 to 0.999999, such as 0.9"
        ))
    })
}
