//! Binds an expression: finds its names, and hands each form to the module that knows it.

use sqlparser::ast::{
    BinaryOperator, CaseWhen, CeilFloorKind, DateTimeField, Expr, Function, FunctionArguments,
    InTarget, UnaryOperator, Value as Literal,
};

use super::Binder;
use super::aggregate::is_aggregate;
use super::relation::{Grouped, Scope, no_column, resolve};
use super::syntax::{self, Path, arguments, function_name, has, is_subquery, unsupported};
use super::value::{Type, Value};
use crate::program::{Binary, Register, Unary};
use crate::{Error, refuse};

impl Binder<'_> {
    pub(super) fn value(&mut self, expr: &Expr, scope: Scope<'_>) -> Result<Value, Error> {
        self.deeper(|this| {
            match scope.grouped.and_then(|grouped| this.as_key(expr, grouped, scope)) {
                Some(key) => this.column(&scope.rows.columns[key]),
                None => this.any_value(expr, scope),
            }
        })
    }

    /// One that is true, false or NULL.
    pub(super) fn condition(&mut self, expr: &Expr, scope: Scope<'_>) -> Result<Register, Error> {
        let value = self.value(expr, scope)?;
        match value.kind {
            Type::Boolean | Type::Null => Ok(value.register()),
            _ => refuse(format!("`{expr}` is not true or false; compare it with a value")),
        }
    }

    /// True and false count as 1 and 0.
    pub(super) fn number(&mut self, expr: &Expr, scope: Scope<'_>) -> Result<Value, Error> {
        let value = self.value(expr, scope)?;
        as_number(value, expr)
    }

    /// A number that is the same everywhere.
    pub(super) fn fixed_number(&mut self, expr: &Expr, scope: Scope<'_>) -> Result<f64, Error> {
        let number = self.number(expr, scope)?;
        let fixed = self.program.as_constant(number.register()).filter(|x| !x.is_nan());
        fixed.ok_or_else(|| Error(format!("`{expr}` has to be a constant here; write a number")))
    }

    pub(super) fn fixed_text(&mut self, expr: &Expr, scope: Scope<'_>) -> Result<String, Error> {
        let text = self.value(expr, scope)?.as_text(&self.program).map(String::from);
        text.ok_or_else(|| {
            Error(format!("`{expr}` has to be a constant here; write text in single quotes"))
        })
    }

    /// Equal steps are one, so an expression is a key if it comes to that key's registers.
    fn as_key(&mut self, expr: &Expr, grouped: &Grouped<'_>, scope: Scope<'_>) -> Option<usize> {
        let is_later = |expr: &Expr| {
            is_aggregate(expr)
                || matches!(expr, Expr::Function(function) if function.over.is_some())
        };
        if grouped.keys.is_empty() || has(expr, is_later) {
            return None;
        }
        let is_constant = !has(expr, |expr| syntax::path(expr).is_some() || is_subquery(expr));
        let value = self.value(expr, Scope { rows: grouped.input, grouped: None, ..scope }).ok()?;
        grouped.keys.iter().position(|key| !is_constant && is_same(key, &value))
    }

    fn any_value(&mut self, expr: &Expr, scope: Scope<'_>) -> Result<Value, Error> {
        const PLAIN: CeilFloorKind = CeilFloorKind::DateTimeField(DateTimeField::NoDateTime);
        if let Some(path) = syntax::path(expr) {
            return self.named_value(path, scope);
        } else if let Some(number) = syntax::literal(expr) {
            return Ok(self.literal_number(number, &expr.to_string()));
        }
        match expr {
            Expr::Nested(inner) => self.value(inner, scope),
            Expr::Value(literal) => match &literal.value {
                Literal::SingleQuotedString(text) => Ok(Value::label(&mut self.program, text)),
                Literal::Boolean(b) => {
                    Ok(Value::boolean(self.program.constant(u8::from(*b).into())))
                }
                Literal::Null => Ok(Value::null(&mut self.program)),
                _ => unsupported(expr),
            },
            Expr::TypedString(typed) => {
                let text = typed.value.value.clone().into_string().unwrap_or_default();
                let text = Value::label(&mut self.program, &text);
                self.cast(text, &typed.data_type, expr)
            }
            Expr::Cast { expr: inner, data_type, format: None, .. } => {
                let value = self.value(inner, scope)?;
                self.cast(value, data_type, expr)
            }
            Expr::Case { operand, conditions, else_result, .. } => {
                self.case(operand.as_deref(), conditions, else_result.as_deref(), scope)
            }
            Expr::UnaryOp { op: UnaryOperator::Plus, expr } => self.number(expr, scope),
            Expr::UnaryOp { op: UnaryOperator::Minus, expr } => {
                let number = self.number(expr, scope)?;
                Ok(self.negated(&number))
            }
            Expr::Floor { expr, field } if *field == PLAIN => {
                self.numeric("FLOOR", &[expr], scope, expr)
            }
            Expr::Ceil { expr, field } if *field == PLAIN => {
                self.numeric("CEIL", &[expr], scope, expr)
            }
            Expr::BinaryOp { left, op, right } if let Some(binary) = arithmetic(op) => {
                let a = self.value(left, scope)?;
                let b = self.value(right, scope)?;
                let subtracts = *op == BinaryOperator::Minus;
                if let Some(time) = self.time_arithmetic(binary, subtracts, &a, &b)? {
                    return Ok(time);
                }
                let b = as_number(b, right)?;
                let b = if subtracts { self.negated(&b) } else { b };
                Ok(self.arithmetic(binary, &as_number(a, left)?, &b))
            }
            Expr::BinaryOp { left, op: BinaryOperator::StringConcat, right } => {
                self.joined_text(left, right, scope)
            }
            Expr::Interval(interval) => self.span(interval, scope),
            Expr::Extract { field, expr, .. } => self.extract(&field.to_string(), expr, scope),
            Expr::Substring { expr, substring_from, substring_for, .. } => {
                self.substring(expr, substring_from.as_deref(), substring_for.as_deref(), scope)
            }
            Expr::Function(function) => self.function(function, expr, scope),
            Expr::Subquery(query) => self.scalar_subquery(query, scope),
            _ => self.test(expr, scope).map(Value::boolean),
        }
    }

    fn named_value(&mut self, path: Path<'_>, scope: Scope<'_>) -> Result<Value, Error> {
        let (table, name) = path;
        let input = scope.grouped.map_or(scope.rows, |grouped| grouped.input);
        let column = resolve(input.columns.iter(), path)?;
        let mut aliases = scope.aliases.iter();
        let alias =
            aliases.position(|(alias, _)| table.is_none() && alias.eq_ignore_ascii_case(name));
        match (column, alias) {
            (Some(at), _) if scope.grouped.is_none() => self.column(&input.columns[at]),
            (_, Some(at)) => {
                self.value(scope.aliases[at].1, Scope { aliases: &scope.aliases[..at], ..scope })
            }
            (Some(_), None) => refuse(format!(
                "{name:?} differs between the rows of a group; add it to GROUP BY, or put it in an aggregate"
            )),
            (None, None) => {
                self.lacks_column = true;
                let name = table.map_or(name.into(), |table| format!("{table}.{name}"));
                Err(no_column(&name, input.columns.iter().map(|column| &*column.name)))
            }
        }
    }

    pub(super) fn literal_number(&mut self, number: f64, digits: &str) -> Value {
        let mut value = Value::constant(&mut self.program, number);
        if let Some(exact) =
            digits.parse::<i64>().ok().filter(|exact| exact.unsigned_abs() >= 1 << 53)
        {
            value.parts.push(self.program.constant((i128::from(exact) - number as i128) as f64));
        }
        value
    }

    fn function(
        &mut self,
        function: &Function,
        expr: &Expr,
        scope: Scope<'_>,
    ) -> Result<Value, Error> {
        if function.over.is_some() {
            return self.window(function, scope);
        } else if is_aggregate(expr) {
            let place = scope.grouped.and_then(|grouped| {
                Some(grouped.keys.len() + grouped.calls.iter().position(|&call| call == function)?)
            });
            return match place {
                Some(at) => self.column(&scope.rows.columns[at]),
                None => refuse(format!(
                    "`{function}` is an aggregate, and cannot stand in WHERE, ON, GROUP BY or another aggregate; use HAVING, or a subquery"
                )),
            };
        }
        let is_plain = function.filter.is_none()
            && function.within_group.is_empty()
            && matches!(&function.args, FunctionArguments::List(list) if list.duplicate_treatment.is_none());
        let Some(arguments) = arguments(function).filter(|_| is_plain) else {
            return unsupported(function);
        };
        let name = function_name(function);
        match (name.as_str(), &arguments[..], scope.grouped) {
            ("COALESCE" | "IFNULL", [earlier @ .., last], _) => {
                earlier.iter().rev().try_fold(self.value(last, scope)?, |rest, expr| {
                    let mut value = self.value(expr, scope)?;
                    let is_null = self.program.unary(Unary::IsNull, value.register());
                    value.range.nullable = false;
                    value.optional = false;
                    self.chosen(is_null, rest, value, expr)
                })
            }
            ("NULLIF", [value, unwanted], _) => {
                let value = self.value(value, scope)?;
                let equal = self.compare_with(&value, &BinaryOperator::Eq, unwanted, scope)?;
                let null = Value::null(&mut self.program);
                self.chosen(equal, null, value, expr)
            }
            ("IF" | "IIF", [test, yes, no], _) => {
                let test = self.condition(test, scope)?;
                let yes = self.value(yes, scope)?;
                let no = self.value(no, scope)?;
                self.chosen(test, yes, no, expr)
            }
            ("GROUPING", [key], Some(grouped))
                if let Some(at) = self.as_key(key, grouped, scope) =>
            {
                self.column(&scope.rows.columns[grouped.keys.len() + grouped.calls.len() + at])
            }
            _ => match self.text_function(&name, &arguments, scope)? {
                Some(value) => Ok(value),
                None => match self.time_function(&name, &arguments, scope)? {
                    Some(value) => Ok(value),
                    None => self.numeric(&name, &arguments, scope, expr),
                },
            },
        }
    }

    /// Every branch is evaluated on every row.
    fn case(
        &mut self,
        operand: Option<&Expr>,
        branches: &[CaseWhen],
        otherwise: Option<&Expr>,
        scope: Scope<'_>,
    ) -> Result<Value, Error> {
        let operand = operand.map(|operand| self.value(operand, scope)).transpose()?;
        let mut result = match otherwise {
            Some(otherwise) => self.value(otherwise, scope)?,
            None => Value::null(&mut self.program),
        };
        for CaseWhen { condition, result: then } in branches.iter().rev() {
            let test = match &operand {
                Some(operand) => {
                    self.compare_with(operand, &BinaryOperator::Eq, condition, scope)?
                }
                None => self.condition(condition, scope)?,
            };
            let yes = self.value(then, scope)?;
            result = self.chosen(test, yes, result, then)?;
        }
        Ok(result)
    }

    /// Comparisons and logic, in SQL's three values.
    fn test(&mut self, expr: &Expr, scope: Scope<'_>) -> Result<Register, Error> {
        use BinaryOperator::{And, Eq, Gt, GtEq, Lt, LtEq, NotEq, Or};
        let (register, negated) = match expr {
            Expr::UnaryOp { op: UnaryOperator::Not, expr } => (self.condition(expr, scope)?, true),
            Expr::IsNull(inner) | Expr::IsNotNull(inner) => {
                let value = self.value(inner, scope)?.register();
                (self.program.unary(Unary::IsNull, value), matches!(expr, Expr::IsNotNull(_)))
            }
            Expr::IsTrue(inner)
            | Expr::IsNotTrue(inner)
            | Expr::IsFalse(inner)
            | Expr::IsNotFalse(inner) => {
                let test = self.condition(inner, scope)?;
                let test =
                    self.negate_if(matches!(expr, Expr::IsFalse(_) | Expr::IsNotFalse(_)), test);
                let is_true = self.program.with(Binary::Coalesce, test, 0.0);
                (is_true, matches!(expr, Expr::IsNotTrue(_) | Expr::IsNotFalse(_)))
            }
            Expr::IsDistinctFrom(a, b) | Expr::IsNotDistinctFrom(a, b) => {
                let left = self.value(a, scope)?;
                let right = self.value(b, scope)?;
                let equal = self.compare(&left, &Eq, &right, expr)?;
                let [a, b] =
                    [left, right].map(|side| self.program.unary(Unary::IsNull, side.register()));
                let both_null = self.program.and(a, b);
                (
                    self.program.binary(Binary::Coalesce, equal, both_null),
                    matches!(expr, Expr::IsDistinctFrom(..)),
                )
            }
            Expr::BinaryOp { left, op: op @ (And | Or), right } => {
                let left = self.condition(left, scope)?;
                let right = self.condition(right, scope)?;
                (
                    self.program.binary(
                        if *op == And { Binary::And } else { Binary::Or },
                        left,
                        right,
                    ),
                    false,
                )
            }
            Expr::BinaryOp { left, op: op @ (Eq | NotEq | Lt | LtEq | Gt | GtEq), right } => {
                let left = self.value(left, scope)?;
                (self.compare_with(&left, op, right, scope)?, false)
            }
            Expr::Between { expr, negated, low, high } => {
                let value = self.value(expr, scope)?;
                let above = self.compare_with(&value, &GtEq, low, scope)?;
                let below = self.compare_with(&value, &LtEq, high, scope)?;
                (self.program.and(above, below), *negated)
            }
            Expr::In { expr, target: InTarget::List(list), negated, .. } => {
                (self.is_in_list(expr, list, scope)?, *negated)
            }
            Expr::In { expr, target: InTarget::Subquery(query), negated, .. } => {
                (self.is_in_subquery(expr, query, scope)?, *negated)
            }
            Expr::Exists { subquery, negated } => (self.exists(subquery, scope)?, *negated),
            Expr::Like { negated, any: false, expr: text, pattern, escape_char }
            | Expr::ILike { negated, any: false, expr: text, pattern, escape_char } => {
                let any_case = matches!(expr, Expr::ILike { .. });
                (self.like(text, pattern, escape_char.as_deref(), any_case, scope)?, *negated)
            }
            _ => return unsupported(expr),
        };
        Ok(self.negate_if(negated, register))
    }

    pub(super) fn negate_if(&mut self, negate: bool, register: Register) -> Register {
        if negate { self.program.unary(Unary::Not, register) } else { register }
    }
}

/// Whether two values are one and the same.
pub(super) fn is_same(a: &Value, b: &Value) -> bool {
    a.parts == b.parts
        && match (&a.kind, &b.kind) {
            (Type::Label(a), Type::Label(b)) => a.texts == b.texts,
            (a, b) => a.name() == b.name(),
        }
}

fn as_number(value: Value, expr: &Expr) -> Result<Value, Error> {
    let mend = match value.kind {
        Type::Number | Type::Boolean | Type::Null => {
            return Ok(Value { kind: Type::Number, ..value });
        }
        Type::Date | Type::Timestamp => {
            "take a part of it with EXTRACT, or DATE_DIFF('day', start, end)".into()
        }
        Type::Span(_) => "take its seconds with EXTRACT(EPOCH FROM …)".into(),
        _ => format!("a comparison such as {expr} = 'A' counts as 1 or 0"),
    };
    refuse(format!(
        "`{expr}` is not a number, so it can only be counted, compared or grouped by; {mend}"
    ))
}

fn arithmetic(op: &BinaryOperator) -> Option<Binary> {
    match op {
        BinaryOperator::Plus | BinaryOperator::Minus => Some(Binary::Add),
        BinaryOperator::Multiply => Some(Binary::Multiply),
        BinaryOperator::Divide => Some(Binary::Divide),
        BinaryOperator::Modulo => Some(Binary::Remainder),
        _ => None,
    }
}
