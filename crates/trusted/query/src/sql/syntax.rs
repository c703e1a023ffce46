//! Looks into parsed SQL, without any schema.

use std::fmt::Display;

use sqlparser::ast::{
    BinaryOperator, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, InTarget,
    UnaryOperator, Value, WindowType,
};

use crate::program::tame;
use crate::{Error, refuse};

/// A column as it is written: perhaps a table, and a name.
pub(super) type Path<'a> = (Option<&'a str>, &'a str);

pub(super) fn path(expr: &Expr) -> Option<Path<'_>> {
    match expr {
        Expr::Identifier(name) => Some((None, &name.value)),
        Expr::CompoundIdentifier(names) if let [.., table, name] = &names[..] => {
            Some((Some(&table.value), &name.value))
        }
        _ => None,
    }
}

/// What a result is called that has no alias.
pub(super) fn name_of(expr: &Expr) -> String {
    path(expr).map_or_else(|| expr.to_string(), |(_, name)| name.into())
}

pub(super) fn unnested(mut expr: &Expr) -> &Expr {
    while let Expr::Nested(inner) = expr {
        expr = inner;
    }
    expr
}

/// The value of a numeric literal, with its sign.
pub(super) fn literal(expr: &Expr) -> Option<f64> {
    match expr {
        Expr::Value(value) if let Value::Number(digits, _) = &value.value => {
            digits.parse().ok().map(tame)
        }
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } => literal(expr).map(|x| -x),
        _ => None,
    }
}

pub(super) fn whole(expr: &Expr) -> Option<u64> {
    literal(expr).filter(|x| *x >= 0.0 && x.fract() == 0.0).map(|x| x as u64)
}

pub(super) fn function_name(function: &Function) -> String {
    function.name.to_string().to_uppercase()
}

/// The arguments of a call, with none for `*`. `None` if it has a form that nothing here reads.
pub(super) fn arguments(function: &Function) -> Option<Vec<&Expr>> {
    let FunctionArguments::List(list) = &function.args else { return None };
    let is_plain = list.clauses.is_empty()
        && function.parameters == FunctionArguments::None
        && function.null_treatment.is_none();
    match &list.args[..] {
        _ if !is_plain => None,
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

/// An expression and all that are inside it, but not inside its subqueries, or inside one that
/// `enters` refuses.
pub(super) fn walk(expr: &Expr, enters: impl Fn(&Expr) -> bool) -> Vec<&Expr> {
    let mut all = Vec::new();
    let mut open = vec![expr];
    while let Some(next) = open.pop() {
        all.push(next);
        if enters(next) {
            open.extend(children(next).into_iter().rev());
        }
    }
    all
}

pub(super) fn has(expr: &Expr, test: impl Fn(&Expr) -> bool) -> bool {
    walk(expr, |_| true).into_iter().any(test)
}

pub(super) fn is_subquery(expr: &Expr) -> bool {
    matches!(
        expr,
        Expr::Subquery(_) | Expr::Exists { .. } | Expr::In { target: InTarget::Subquery(_), .. }
    )
}

/// Conditions that all hold when this one does. One that every branch of an `OR` has is among them,
/// so that a join is found there too.
pub(super) fn conjuncts(expr: &Expr) -> Vec<&Expr> {
    let mut all = Vec::new();
    for part in operands(expr, &BinaryOperator::And) {
        if let [first, rest @ ..] = &operands(part, &BinaryOperator::Or)[..]
            && !rest.is_empty()
        {
            let is_shared = |one: &&Expr| {
                rest.iter().all(|branch| operands(branch, &BinaryOperator::And).contains(one))
            };
            all.extend(operands(first, &BinaryOperator::And).into_iter().filter(is_shared));
        }
        all.push(part);
    }
    all
}

pub(super) fn unsupported<T>(what: &dyn Display) -> Result<T, Error> {
    refuse(format!("`{what}` is not supported; docs/guides/queries.md lists the SQL that is"))
}

fn operands<'a>(expr: &'a Expr, operator: &BinaryOperator) -> Vec<&'a Expr> {
    let is_link = |expr: &Expr| {
        matches!(expr, Expr::Nested(_))
            || matches!(expr, Expr::BinaryOp { op, .. } if op == operator)
    };
    walk(expr, is_link).into_iter().filter(|expr| !is_link(expr)).collect()
}

fn children(expr: &Expr) -> Vec<&Expr> {
    match expr {
        Expr::IsFalse(a) | Expr::IsNotFalse(a) | Expr::IsTrue(a) | Expr::IsNotTrue(a) => vec![a],
        Expr::IsNull(a) | Expr::IsNotNull(a) | Expr::Nested(a) => vec![a],
        Expr::UnaryOp { expr, .. } | Expr::Cast { expr, .. } | Expr::Extract { expr, .. } => {
            vec![expr]
        }
        Expr::Ceil { expr, .. } | Expr::Floor { expr, .. } | Expr::Trim { expr, .. } => vec![expr],
        Expr::IsDistinctFrom(a, b) | Expr::IsNotDistinctFrom(a, b) => vec![a, b],
        Expr::BinaryOp { left, right, .. } => vec![left, right],
        Expr::Like { expr, pattern, .. } | Expr::ILike { expr, pattern, .. } => vec![expr, pattern],
        Expr::Between { expr, low, high, .. } => vec![expr, low, high],
        Expr::Interval(interval) => vec![&interval.value],
        Expr::AtTimeZone { timestamp, .. } => vec![timestamp],
        Expr::In { expr, target: InTarget::List(list), .. } => {
            [&**expr].into_iter().chain(list).collect()
        }
        Expr::In { expr, .. } => vec![expr],
        Expr::Substring { expr, substring_from, substring_for, .. } => {
            [Some(&**expr), substring_from.as_deref(), substring_for.as_deref()]
                .into_iter()
                .flatten()
                .collect()
        }
        Expr::Case { operand, conditions, else_result, .. } => {
            let branches = conditions.iter().flat_map(|when| [&when.condition, &when.result]);
            operand.as_deref().into_iter().chain(branches).chain(else_result.as_deref()).collect()
        }
        Expr::Function(function) => {
            let mut all = arguments(function).unwrap_or_default();
            all.extend(function.filter.as_deref());
            all.extend(function.within_group.iter().map(|order| &order.expr));
            if let Some(WindowType::WindowSpec(window)) = &function.over {
                all.extend(&window.partition_by);
                all.extend(window.order_by.iter().map(|order| &order.expr));
            }
            all
        }
        _ => Vec::new(),
    }
}
