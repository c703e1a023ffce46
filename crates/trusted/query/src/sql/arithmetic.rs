//! Operators and functions on numbers. Each gives the range of its result, and for a statistic an
//! interval that holds every result that values within the operands' intervals could give.

use sqlparser::ast::{DataType, Expr};

use super::Binder;
use super::relation::Scope;
use super::syntax::unsupported;
use super::value::{Type, Value};
use crate::program::{Binary, LARGEST, Register, Unary, tame};
use crate::range::Range;
use crate::table::UNKNOWN;
use crate::{Error, refuse};

impl Binder<'_> {
    pub(super) fn arithmetic(&mut self, op: Binary, a: &Value, b: &Value) -> Value {
        let range = match op {
            Binary::Add => a.range.plus(b.range),
            Binary::Multiply if a.clamped == b.clamped => {
                a.range.absolute().times(a.range.absolute())
            }
            Binary::Multiply => a.range.times(b.range),
            Binary::Divide => a.range.over(b.range),
            Binary::Remainder => a.range.modulo(b.range),
            Binary::Greatest => a.range.negated().least(b.range.negated()).negated(),
            _ => a.range.least(b.range),
        };
        let register = self.program.binary(op, a.register(), b.register());
        if let Some(x) = self.program.as_constant(register)
            && matches!(op, Binary::Add | Binary::Multiply)
            && x.abs() < 1e9
            && (a.clamped, b.clamped) == (a.register(), b.register())
        {
            // In SQL they are decimals, so 0.06 + 0.01 is the float nearest to 0.07.
            return Value::constant(&mut self.program, format!("{x:.14e}").parse().unwrap_or(x));
        }
        let value = Value {
            clamped: self.program.binary(op, a.clamped, b.clamped),
            optional: a.optional || b.optional,
            ..Value::number(register, range)
        };
        if self.program.space(register).is_private() || (a.ends.is_none() && b.ends.is_none()) {
            value
        } else if op == Binary::Remainder || !(a.is_noisy() || b.is_noisy()) {
            value.measured(&mut self.program, !(a.is_noisy() || b.is_noisy()))
        } else {
            Value { ends: Some(self.ends_of(op, a, b)), ..value }
        }
    }

    pub(super) fn negated(&mut self, a: &Value) -> Value {
        let negated = a.rising(a.range.negated(), |x| self.program.unary(Unary::Negate, x));
        Value { ends: negated.ends.map(|[low, high, empty]| [high, low, empty]), ..negated }
    }

    /// Clamps only what aggregates see.
    pub(super) fn clamped_to(&mut self, value: Value, (low, high): (f64, f64)) -> Value {
        let [low, high] = [low, high].map(tame);
        Value {
            clamped: self.program.clamp(value.clamped, low, high),
            range: value.range.clamped(low, high),
            ..value
        }
    }

    pub(super) fn floored(&mut self, a: &Value) -> Value {
        a.rising(a.range.floored(), |x| self.program.unary(Unary::Floor, x))
    }

    pub(super) fn with(&mut self, op: Binary, a: &Value, constant: f64) -> Value {
        let b = Value::constant(&mut self.program, constant);
        self.arithmetic(op, a, &b)
    }

    pub(super) fn numeric(
        &mut self,
        name: &str,
        arguments: &[&Expr],
        scope: Scope<'_>,
        call: &Expr,
    ) -> Result<Value, Error> {
        if let ("LEAST" | "GREATEST", [first, rest @ ..]) = (name, arguments) {
            let op = if name == "LEAST" { Binary::Least } else { Binary::Greatest };
            return rest.iter().try_fold(self.value(first, scope)?, |so_far, next| {
                let next = self.value(next, scope)?;
                self.extreme(op, so_far, next, call)
            });
        }
        #[rustfmt::skip]
        const NAMES: [&str; 17] = [
            "ABS", "FLOOR", "CEIL", "CEILING", "ROUND", "TRUNC", "SIGN", "CLAMP", "SQRT", "LN", "LOG",
            "LOG10", "LOG2", "EXP", "POW", "POWER", "MOD",
        ];
        let Some((first, rest)) = arguments.split_first().filter(|_| NAMES.contains(&name)) else {
            return unsupported(call);
        };
        let x = &self.number(first, scope)?;
        Ok(match (name, rest) {
            ("ABS", []) => self.absolute(x),
            ("FLOOR", []) => self.floored(x),
            ("CEIL" | "CEILING", []) => {
                let negated = self.negated(x);
                let floored = self.floored(&negated);
                self.negated(&floored)
            }
            ("ROUND", []) => self.rounded(x),
            ("ROUND", [digits]) => {
                let scale =
                    10f64.powi(self.fixed_number(digits, scope)?.clamp(-100.0, 100.0) as i32);
                let scaled = self.with(Binary::Multiply, x, scale);
                let rounded = self.rounded(&scaled);
                self.with(Binary::Divide, &rounded, scale)
            }
            ("TRUNC", []) => x.rising(mapped(x.range, f64::trunc, true), |x| {
                let fraction = self.program.with(Binary::Remainder, x, 1.0);
                self.program.minus(x, fraction)
            }),
            ("SIGN", []) => x.rising(Range::new(-1.0, 1.0, true), |x| {
                let is_positive = self.program.exceeds(x, 0.0);
                let is_negative = self.program.with(Binary::Less, x, 0.0);
                self.program.minus(is_positive, is_negative)
            }),
            ("CLAMP", [low, high]) => {
                let low = self.fixed_number(low, scope)?;
                let high = self.fixed_number(high, scope)?;
                if low > high {
                    return refuse(format!("`{call}` needs two numbers, the lesser first"));
                }
                x.rising(x.range.clamped(low, high), |x| self.program.clamp(x, low, high))
            }
            ("SQRT", []) => self.root(x),
            ("LN", []) => self.logarithm(x),
            ("LOG" | "LOG10" | "LOG2", []) => {
                let natural = self.logarithm(x);
                let scaled = self.with(
                    Binary::Divide,
                    &natural,
                    if name == "LOG2" { 2f64.ln() } else { 10f64.ln() },
                );
                self.snapped(&scaled)
            }
            ("EXP", []) => self.exponential(x),
            ("POW" | "POWER", [exponent]) => {
                let exponent = self.number(exponent, scope)?;
                self.power(x, &exponent)
            }
            ("MOD", [divisor]) => {
                let divisor = self.number(divisor, scope)?;
                self.arithmetic(Binary::Remainder, x, &divisor)
            }
            _ => {
                return refuse(format!(
                    "`{call}` has the wrong number of arguments for {name}; see docs/guides/queries.md"
                ));
            }
        })
    }

    pub(super) fn cast(
        &mut self,
        value: Value,
        to: &DataType,
        place: &Expr,
    ) -> Result<Value, Error> {
        let name = to.to_string().to_uppercase();
        let (name, rest) = name.split_at(name.find(['(', ' ']).unwrap_or(name.len()));
        let written = value.as_text(&self.program).and_then(|text| text.trim().parse().ok());
        let value = match written
            .filter(|x: &f64| x.is_finite() && !["VARCHAR", "TEXT", "STRING"].contains(&name))
        {
            Some(number) => Value::constant(&mut self.program, tame(number)),
            None => value,
        };
        let is_numeric = matches!(value.kind, Type::Number | Type::Boolean | Type::Null);
        match name {
            "INT" | "INTEGER" | "BIGINT" | "SMALLINT" | "TINYINT" if is_numeric => {
                Ok(self.rounded(&value))
            }
            "FLOAT" | "REAL" | "DOUBLE" if is_numeric => Ok(Value { kind: Type::Number, ..value }),
            "DECIMAL" | "NUMERIC" if is_numeric => {
                let scale = rest
                    .trim_end_matches(')')
                    .split_once(',')
                    .and_then(|(_, scale)| scale.trim().parse().ok());
                let scale =
                    10f64.powi(scale.unwrap_or(if rest.is_empty() { 3 } else { 0 }).min(30));
                let scaled = self.with(Binary::Multiply, &value, scale);
                let rounded = self.rounded(&scaled);
                Ok(self.with(Binary::Divide, &rounded, scale))
            }
            "BOOLEAN" | "BOOL" if is_numeric => {
                let is_zero = self.program.with(Binary::Equal, value.register(), 0.0);
                Ok(Value::boolean(self.negate_if(true, is_zero)))
            }
            "VARCHAR" | "TEXT" | "STRING"
                if matches!(value.kind, Type::Text | Type::Label(_) | Type::Null) =>
            {
                Ok(value)
            }
            "DATE" => self.as_date(value, place),
            "TIMESTAMP" | "TIMESTAMPTZ" | "DATETIME" => self.as_timestamp(value, place),
            _ => refuse(format!(
                "`{place}` is not supported for {}; cast numbers to INTEGER, DOUBLE or DECIMAL, and times to DATE or TIMESTAMP",
                value.kind.name()
            )),
        }
    }

    pub(super) fn root(&mut self, x: &Value) -> Value {
        let root = x.rising(mapped(x.range, |x| x.max(0.0).sqrt(), false), |x| {
            self.program.unary(Unary::Root, x)
        });
        self.with_least_end(root, 0.0)
    }

    /// The lesser or the greater, passing over NULL.
    fn extreme(&mut self, op: Binary, a: Value, b: Value, place: &Expr) -> Result<Value, Error> {
        let [a, b] = self.unified(a, b, place)?;
        if !matches!(a.kind, Type::Text | Type::Label(_)) {
            return Ok(Value { kind: a.kind.clone(), ..self.arithmetic(op, &a, &b) });
        }
        let order = if op == Binary::Least { [&a, &b] } else { [&b, &a] };
        let is_first =
            self.compare(order[0], &sqlparser::ast::BinaryOperator::Lt, order[1], place)?;
        let lacks_other = self.program.unary(Unary::IsNull, b.register());
        let test = self.program.binary(Binary::Or, is_first, lacks_other);
        self.chosen(test, a, b, place)
    }

    fn absolute(&mut self, x: &Value) -> Value {
        let value = x.rising(x.range.absolute(), |x| self.program.unary(Unary::Absolute, x));
        let Some([low, high, empty]) = x.ends.filter(|_| x.is_noisy()) else { return value };
        let [below, above] = [low, high].map(|end| self.program.unary(Unary::Negate, end));
        let nearest = self.program.binary(Binary::Greatest, low, above);
        let nearest = self.program.with(Binary::Greatest, nearest, 0.0);
        Value {
            ends: Some([nearest, self.program.binary(Binary::Greatest, high, below), empty]),
            ..value
        }
    }

    fn rounded(&mut self, x: &Value) -> Value {
        let mut range = mapped(x.range, f64::round, true);
        range.nullable = x.range.nullable;
        x.rising(range, |x| self.program.unary(Unary::Round, x))
    }

    fn logarithm(&mut self, x: &Value) -> Value {
        let least = if x.range.is_whole() { 1.0 } else { 0.0 };
        let range = mapped(x.range, |x| x.max(least).ln().max(-LARGEST), false);
        let logarithm = x.rising(range, |x| self.program.unary(Unary::Logarithm, x));
        self.with_least_end(logarithm, -UNKNOWN)
    }

    fn exponential(&mut self, x: &Value) -> Value {
        let range = mapped(x.range, |x| tame(x.exp()), false);
        let range = Range::new(range.low.max(0.0), range.high, false);
        x.rising(range, |x| self.program.unary(Unary::Exponential, x))
    }

    fn power(&mut self, x: &Value, exponent: &Value) -> Value {
        match self.program.as_constant(exponent.register()) {
            Some(0.5) => self.root(x),
            Some(times) if times.fract() == 0.0 && times.abs() <= 64.0 => {
                let zero = self.with(Binary::Multiply, x, 0.0);
                let one = self.with(Binary::Add, &zero, 1.0);
                let product = (0..7).rev().fold(one.clone(), |so_far, bit| {
                    let squared = self.arithmetic(Binary::Multiply, &so_far, &so_far);
                    let has_bit = times.abs() as u32 >> bit & 1 == 1;
                    if has_bit { self.arithmetic(Binary::Multiply, &squared, x) } else { squared }
                });
                if times < 0.0 { self.arithmetic(Binary::Divide, &one, &product) } else { product }
            }
            _ => {
                // The logarithm of 0 stands for one so low that its exponential is 0 again.
                let raised = x.rising(x.range, |x| {
                    let is_zero = self.program.with(Binary::Equal, x, 0.0);
                    let logarithm = self.program.unary(Unary::Logarithm, x);
                    let lowest = self.program.constant(-UNKNOWN);
                    self.program.choose(is_zero, lowest, logarithm)
                });
                let raised = Value {
                    range: self.logarithm(x).range,
                    ..self.with_least_end(raised, -UNKNOWN)
                };
                let scaled = self.arithmetic(Binary::Multiply, &raised, exponent);
                let power = self.exponential(&scaled);
                self.snapped(&power)
            }
        }
    }

    /// Makes a whole number of what misses one only by rounding, so that LOG10(1000) is 3.
    fn snapped(&mut self, x: &Value) -> Value {
        x.rising(x.range, |x| {
            let program = &mut self.program;
            let nearest = program.unary(Unary::Round, x);
            let apart = program.minus(x, nearest);
            let [apart, size] = [apart, x].map(|x| program.unary(Unary::Absolute, x));
            let slack = program.with(Binary::Multiply, size, 1e-14);
            let is_near = program.binary(Binary::Less, apart, slack);
            program.choose(is_near, nearest, x)
        })
    }

    /// For an interval whose lower end may have left a function's domain.
    fn with_least_end(&mut self, value: Value, least: f64) -> Value {
        let Some([low, high, empty]) = value.ends.filter(|_| value.is_noisy()) else {
            return value;
        };
        Value {
            ends: Some([self.program.with(Binary::Coalesce, low, least), high, empty]),
            ..value
        }
    }

    fn ends_of(&mut self, op: Binary, a: &Value, b: &Value) -> [Register; 3] {
        let program = &mut self.program;
        let [a_low, a_high, a_empty] = a.ends_or_own(program);
        let [b_low, b_high, b_empty] = b.ends_or_own(program);
        let corners = [(a_low, b_low), (a_low, b_high), (a_high, b_low), (a_high, b_high)];
        let [first, corners @ ..] = corners.map(|(a, b)| program.binary(op, a, b));
        let mut ends = [Binary::Least, Binary::Greatest].map(|pick| {
            corners.iter().fold(first, |so_far, &next| program.binary(pick, so_far, next))
        });
        if op == Binary::Divide {
            let product = program.binary(Binary::Multiply, b_low, b_high);
            let avoids_zero = program.exceeds(product, 0.0);
            for (end, unknown) in ends.iter_mut().zip([-UNKNOWN, UNKNOWN]) {
                let unknown = program.constant(unknown);
                *end = program.choose(avoids_zero, *end, unknown);
            }
        }
        [ends[0], ends[1], program.binary(Binary::Greatest, a_empty, b_empty)]
    }
}

/// Through a function that never falls. An end that is not known stays so.
fn mapped(range: Range, f: impl Fn(f64) -> f64, whole: bool) -> Range {
    let [low, high] =
        [range.low, range.high].map(|end| if end.abs() < LARGEST { f(end) } else { end });
    Range::new(low.min(high), high, whole)
}
