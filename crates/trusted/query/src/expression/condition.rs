//! Comparisons and logic, in SQL's three values.

use sqlparser::ast::{BinaryOperator, Expr, InTarget, UnaryOperator};
use veildraw_schema::Kind;

use super::program::Unary;
use super::{Binary, Compiler, Exact, Number, Register, Step, Term, View};
use crate::{Error, refuse};

impl Compiler<'_> {
    /// Compiles an expression that is true, false or NULL.
    pub(crate) fn condition(&mut self, expr: &Expr) -> Result<Register, Error> {
        match self.term(expr, View::Sealed)? {
            term @ (Term::Boolean(_) | Term::Null) => Ok(self.register(&term)),
            _ => refuse(format!("`{expr}` is not true or false; compare it with a value")),
        }
    }

    /// Whether `term` equals `other`.
    pub(crate) fn equals(&mut self, term: &Term, other: &Expr) -> Result<Register, Error> {
        self.compare(term, &BinaryOperator::Eq, other)
    }

    pub(crate) fn is_null(&mut self, term: &Term) -> Register {
        let value = self.register(term);
        self.program.push(Step::Unary(Unary::IsNull, value))
    }

    /// `None` if `expr` is not a comparison or a logical operator.
    pub(super) fn test(&mut self, expr: &Expr) -> Result<Option<Register>, Error> {
        use BinaryOperator::{And, Eq, Gt, GtEq, Lt, LtEq, NotEq, Or};
        let (register, negated) = match expr {
            Expr::UnaryOp { op: UnaryOperator::Not, expr } => (self.condition(expr)?, true),
            Expr::IsNull(inner) | Expr::IsNotNull(inner) => {
                let term = self.term(inner, View::Sealed)?;
                (self.is_null(&term), matches!(expr, Expr::IsNotNull(_)))
            }
            Expr::IsTrue(inner)
            | Expr::IsNotTrue(inner)
            | Expr::IsFalse(inner)
            | Expr::IsNotFalse(inner) => {
                let test = self.condition(inner)?;
                let test =
                    self.negate_if(matches!(expr, Expr::IsFalse(_) | Expr::IsNotFalse(_)), test);
                let step = Step::Choose(test, test, self.program.constant(0.0));
                (self.program.push(step), matches!(expr, Expr::IsNotTrue(_) | Expr::IsNotFalse(_)))
            }
            Expr::BinaryOp { left, op: op @ (And | Or), right } => {
                let op = if *op == And { Binary::And } else { Binary::Or };
                let step = Step::Binary(op, self.condition(left)?, self.condition(right)?);
                (self.program.push(step), false)
            }
            Expr::BinaryOp { left, op: op @ (Eq | NotEq | Lt | LtEq | Gt | GtEq), right } => {
                let left = self.term(left, View::Sealed)?;
                (self.compare(&left, op, right)?, false)
            }
            Expr::Between { expr, negated, low, high } => {
                let term = self.term(expr, View::Sealed)?;
                let (above, below) =
                    (self.compare(&term, &GtEq, low)?, self.compare(&term, &LtEq, high)?);
                (self.program.push(Step::Binary(Binary::And, above, below)), *negated)
            }
            Expr::In { expr, target: InTarget::List(list), negated, .. } => {
                let (term, mut any) = (self.term(expr, View::Sealed)?, self.program.constant(0.0));
                for item in list {
                    let equal = self.equals(&term, item)?;
                    any = self.program.push(Step::Binary(Binary::Or, any, equal));
                }
                (any, *negated)
            }
            _ => return Ok(None),
        };
        Ok(Some(self.negate_if(negated, register)))
    }

    pub(crate) fn compare(
        &mut self,
        left: &Term,
        op: &BinaryOperator,
        right: &Expr,
    ) -> Result<Register, Error> {
        let (test, swap, negate) = match op {
            BinaryOperator::NotEq => (Binary::Equal, false, true),
            BinaryOperator::Lt => (Binary::Less, false, false),
            BinaryOperator::GtEq => (Binary::Less, false, true),
            BinaryOperator::Gt => (Binary::Less, true, false),
            BinaryOperator::LtEq => (Binary::Less, true, true),
            _ => (Binary::Equal, false, false),
        };
        let other = self.term(right, View::Sealed)?;
        let (a, b) = if swap { (&other, left) } else { (left, &other) };
        let (a, b) = match (a, b) {
            (Term::Number(a), Term::Number(b)) => self.exactly(a, b),
            (Term::Boolean(_) | Term::Number(_), Term::Boolean(_) | Term::Number(_))
            | (Term::Date(_), Term::Date(_))
            | (Term::Null, _)
            | (_, Term::Null) => (self.register(a), self.register(b)),
            (Term::Date(a), Term::Text(b)) => (*a, self.date(b)?),
            (Term::Text(a), Term::Date(b)) => (self.date(a)?, *b),
            (Term::Label(index, texts), Term::Text(text))
            | (Term::Text(text), Term::Label(index, texts))
                if test == Binary::Equal =>
            {
                let Some(place) = texts.iter().position(|known| known == text) else {
                    let known = &texts[..texts.len().min(40)];
                    return refuse(format!("there is no category {text:?}; there are {known:?}"));
                };
                (*index, self.program.constant(place as f64))
            }
            (&Term::Column(column), Term::Text(text))
            | (Term::Text(text), &Term::Column(column))
                if test == Binary::Equal
                    && matches!(self.schema.columns()[column].kind(), Kind::Text { .. }) =>
            {
                (
                    self.program.push(Step::TextIs(column, text.clone().into())),
                    self.program.constant(1.0),
                )
            }
            _ => {
                return refuse(format!(
                    "`… {op} {right}` is not supported for these types; compare numbers with numbers, \
                     and text or categories with a value in single quotes, by = or <>"
                ));
            }
        };
        let result = self.program.push(Step::Binary(test, a, b));
        Ok(self.negate_if(negate, result))
    }

    /// Registers that compare as the two numbers do.
    fn exactly(&mut self, a: &Number, b: &Number) -> (Register, Register) {
        match (a.exact, b.exact) {
            (Some(Exact::Column(column)), Some(Exact::Literal(literal)))
                if literal.unsigned_abs() >= 1 << 53 =>
            {
                (self.program.push(Step::Excess(column, literal)), self.program.constant(0.0))
            }
            (Some(Exact::Literal(_)), Some(Exact::Column(_))) => {
                let (b, a) = self.exactly(b, a);
                (a, b)
            }
            _ => (a.register, b.register),
        }
    }

    fn negate_if(&mut self, negate: bool, register: Register) -> Register {
        if negate { self.program.push(Step::Unary(Unary::Not, register)) } else { register }
    }
}
