//! Operators and functions on numbers, each with the bounds of its result.

use sqlparser::ast::{
    BinaryOperator, CeilFloorKind, DateTimeField, Expr, Function, FunctionArg, FunctionArgExpr,
    FunctionArguments, UnaryOperator,
};

use super::program::Unary;
use super::{Binary, Compiler, Number, Range, Step, Term, View, literal, tame, unsupported};
use crate::{Error, refuse};

impl Compiler<'_> {
    /// True and false count as 1 and 0.
    pub(crate) fn number(&mut self, expr: &Expr, view: View) -> Result<Number, Error> {
        match self.term(expr, view)? {
            Term::Number(number) => Ok(number),
            term @ (Term::Boolean(_) | Term::Null) => Ok(Number {
                register: self.register(&term),
                range: Range::new(0.0, 1.0, true),
                exact: None,
            }),
            _ => refuse(format!(
                "`{expr}` is not a number, so it can only be counted, compared or grouped by; \
                 a comparison such as {expr} = 'A' counts as 1 or 0"
            )),
        }
    }

    pub(crate) fn constant(&mut self, value: f64) -> Number {
        self.emit(Step::Constant(value.to_bits()), Range::constant(value))
    }

    pub(crate) fn clamp(&mut self, number: Number, (low, high): (f64, f64)) -> Number {
        // A subnormal bound would make some rows slow to multiply, and an analyst could choose which.
        let [low, high] = [low, high].map(tame);
        self.emit(Step::Clamp(number.register, low, high), number.range.clamped(low, high))
    }

    pub(crate) fn binary(&mut self, op: Binary, a: Number, b: Number) -> Number {
        let range = match op {
            Binary::Add => a.range.plus(b.range),
            Binary::Multiply if a.register == b.register => {
                a.range.absolute().times(a.range.absolute())
            }
            Binary::Multiply => a.range.times(b.range),
            Binary::Divide => a.range.over(b.range),
            Binary::Remainder => a.range.modulo(b.range),
            _ => a.range.least(b.range),
        };
        self.emit(Step::Binary(op, a.register, b.register), range)
    }

    pub(crate) fn floor(&mut self, number: Number) -> Number {
        self.emit(Step::Unary(Unary::Floor, number.register), number.range.floored())
    }

    pub(crate) fn absolute(&mut self, number: Number) -> Number {
        self.emit(Step::Unary(Unary::Absolute, number.register), number.range.absolute())
    }

    pub(super) fn arithmetic(&mut self, expr: &Expr, view: View) -> Result<Term, Error> {
        const PLAIN: CeilFloorKind = CeilFloorKind::DateTimeField(DateTimeField::NoDateTime);
        Ok(Term::Number(match expr {
            Expr::UnaryOp { op: UnaryOperator::Plus, expr } => self.number(expr, view)?,
            Expr::UnaryOp { op: UnaryOperator::Minus, expr } => {
                let number = self.number(expr, view)?;
                self.negate(number)
            }
            Expr::BinaryOp { left, op, right } => {
                let binary = match op {
                    BinaryOperator::Plus | BinaryOperator::Minus => Binary::Add,
                    BinaryOperator::Multiply => Binary::Multiply,
                    BinaryOperator::Divide => Binary::Divide,
                    BinaryOperator::Modulo => Binary::Remainder,
                    _ => return unsupported(expr),
                };
                let (a, b) = (self.number(left, view)?, self.number(right, view)?);
                let b = if *op == BinaryOperator::Minus { self.negate(b) } else { b };
                self.binary(binary, a, b)
            }
            Expr::Floor { expr, field } if *field == PLAIN => {
                let number = self.number(expr, view)?;
                self.floor(number)
            }
            Expr::Ceil { expr, field } if *field == PLAIN => {
                let number = self.number(expr, view)?;
                self.mirrored(&[number], |this, numbers| this.floor(numbers[0]))
            }
            Expr::Cast { expr: inner, data_type, format: None, .. } => {
                let number = self.number(inner, view)?;
                match data_type.to_string().as_str() {
                    "INT" | "INTEGER" | "BIGINT" => self.round(number),
                    "FLOAT" | "REAL" | "DOUBLE" | "DOUBLE PRECISION" => number,
                    _ => {
                        return refuse(format!(
                            "`{expr}` is not supported; cast to INTEGER or DOUBLE"
                        ));
                    }
                }
            }
            Expr::Function(function) => return self.function(function, view),
            _ => return unsupported(expr),
        }))
    }

    fn function(&mut self, function: &Function, view: View) -> Result<Term, Error> {
        let plain = function.filter.is_none() && function.within_group.is_empty();
        let Some(arguments) = arguments(function).filter(|_| plain) else {
            return unsupported(function);
        };
        let name = function.name.to_string().to_uppercase();
        if let ("COALESCE" | "IFNULL", [earlier @ .., last]) = (name.as_str(), &arguments[..]) {
            return earlier.iter().rev().try_fold(self.term(last, view)?, |rest, expr| {
                let mut term = self.term(expr, view)?;
                let missing = self.is_null(&term);
                if let Term::Number(number) = &mut term {
                    number.range.nullable = false;
                }
                self.choose(missing, rest, term, expr)
            });
        }
        if let ("NULLIF", [value, unwanted]) = (name.as_str(), &arguments[..]) {
            let term = self.term(value, view)?;
            let sealed =
                if view == View::Sealed { term.clone() } else { self.term(value, View::Sealed)? };
            let equal = self.equals(&sealed, unwanted)?;
            return self.choose(equal, Term::Null, term, value);
        }
        if !["ABS", "ROUND", "CLAMP", "LEAST", "GREATEST"].contains(&name.as_str()) {
            return unsupported(function);
        }
        let numbers = arguments.iter().map(|argument| self.number(argument, view));
        let numbers = numbers.collect::<Result<Vec<_>, _>>()?;
        let least = |this: &mut Self, numbers: &[Number]| {
            numbers[1..].iter().fold(numbers[0], |a, &b| this.binary(Binary::Least, a, b))
        };
        Ok(Term::Number(match (name.as_str(), &numbers[..]) {
            ("ABS", &[x]) => self.absolute(x),
            ("ROUND", &[x]) => self.round(x),
            ("CLAMP", &[x, ..]) => {
                match arguments[1..].iter().map(|end| literal(end)).collect::<Vec<_>>()[..] {
                    [Some(low), Some(high)] if low <= high => self.clamp(x, (low, high)),
                    _ => {
                        return refuse(format!("`{function}` needs two numbers, the lesser first"));
                    }
                }
            }
            ("LEAST", [_, ..]) => least(self, &numbers),
            ("GREATEST", [_, ..]) => self.mirrored(&numbers, least),
            _ => {
                return refuse(format!(
                    "`{function}` has the wrong number of arguments; {name} takes one"
                ));
            }
        }))
    }

    fn round(&mut self, number: Number) -> Number {
        let Range { low, high, .. } = number.range;
        let mut range = Range::new(low.round(), high.round(), true);
        range.nullable = number.range.nullable;
        self.emit(Step::Unary(Unary::Round, number.register), range)
    }

    pub(crate) fn negate(&mut self, number: Number) -> Number {
        self.emit(Step::Unary(Unary::Negate, number.register), number.range.negated())
    }

    /// −f(−x), which makes a ceiling of a floor and a greatest of a least.
    fn mirrored(
        &mut self,
        numbers: &[Number],
        f: impl Fn(&mut Self, &[Number]) -> Number,
    ) -> Number {
        let negated: Vec<_> = numbers.iter().map(|&number| self.negate(number)).collect();
        let result = f(self, &negated);
        self.negate(result)
    }

    fn emit(&mut self, step: Step, range: Range) -> Number {
        Number { register: self.program.push(step), range, exact: None }
    }
}

/// The arguments of a call, with none for `*`. `None` if it has `DISTINCT`, `OVER` or the like.
pub(crate) fn arguments(function: &Function) -> Option<Vec<&Expr>> {
    let FunctionArguments::List(list) = &function.args else { return None };
    let plain = list.duplicate_treatment.is_none()
        && list.clauses.is_empty()
        && function.parameters == FunctionArguments::None
        && function.null_treatment.is_none()
        && function.over.is_none();
    match &list.args[..] {
        _ if !plain => None,
        [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)] => Some(Vec::new()),
        arguments => arguments
            .iter()
            .map(|argument| match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
                _ => None,
            })
            .collect(),
    }
}

#[cfg(test)]
mod tests {
    use veildraw_schema::{Column, Kind, Schema};

    use crate::{Bounds, Keys, Statement};

    #[test]
    fn no_bound_puts_a_subnormal_in_a_register() {
        let schema = Schema::new(vec![Column::new("x", Kind::Float { bounds: None })]).unwrap();
        let bounds = Bounds::from([("x".into(), (1e-320, 1.0))]);
        let statement = &Statement::parse_all(
            "SELECT SUM(x) FROM t",
            &schema,
            &bounds,
            &Keys::new(),
            crate::Privacy::Private,
        )
        .unwrap()[0];
        let (program, zero) = (&statement.program, [1, 0, 0, 0, 0, 0, 0, 0, 0]);
        let mut values = Vec::new();
        program.batches(&schema, (&zero, None), &mut program.registers(), |registers, _| {
            values.extend_from_slice(registers.get(statement.aggregates[0].value));
        });
        assert_eq!(values, [0.0]);
    }
}
