//! Brings two values to one type, to compare them or to choose between them.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;

use sqlparser::ast::{BinaryOperator, Expr};

use super::Binder;
use super::relation::Scope;
use super::value::{Labels, Owner, Type, Value};
use crate::program::{Binary, Register};
use crate::{Error, refuse};

impl Binder<'_> {
    /// As [`compare`](Self::compare). A category that the schema lacks is refused, before it costs ε.
    pub(super) fn compare_with(
        &mut self,
        left: &Value,
        op: &BinaryOperator,
        right: &Expr,
        scope: Scope<'_>,
    ) -> Result<Register, Error> {
        let other = self.value(right, scope)?;
        if matches!(op, BinaryOperator::Eq | BinaryOperator::NotEq) {
            self.check_category(left, &other)?;
            self.check_category(&other, left)?;
        }
        self.compare(left, op, &other, &format_args!("… {op} {right}"))
    }

    pub(super) fn is_in_list(
        &mut self,
        expr: &Expr,
        list: &[Expr],
        scope: Scope<'_>,
    ) -> Result<Register, Error> {
        let value = self.value(expr, scope)?;
        let mut any = self.program.constant(0.0);
        let mut checks = Vec::new();
        for item in list {
            let other = self.value(item, scope)?;
            checks.push(self.check_category(&value, &other));
            let equal = self.compare(&value, &BinaryOperator::Eq, &other, item)?;
            any = self.program.binary(Binary::Or, any, equal);
        }
        // A list that serves several datasets may well have values that this one lacks.
        checks.into_iter().reduce(Result::or).unwrap_or(Ok(())).map(|()| any)
    }

    pub(super) fn compare(
        &mut self,
        left: &Value,
        op: &BinaryOperator,
        right: &Value,
        place: &dyn Display,
    ) -> Result<Register, Error> {
        let (is_equality, swaps, negates) = match op {
            BinaryOperator::NotEq => (true, false, true),
            BinaryOperator::Lt => (false, false, false),
            BinaryOperator::GtEq => (false, false, true),
            BinaryOperator::Gt => (false, true, false),
            BinaryOperator::LtEq => (false, true, true),
            _ => (true, false, false),
        };
        let [a, b] = if swaps { [right, left] } else { [left, right] };
        let [a, b] = self.comparable(a, b, is_equality, place)?;
        let program = &mut self.program;
        let result = a.into_iter().zip(b).rev().fold(None, |later, (a, b)| {
            let equal = program.binary(Binary::Equal, a, b);
            let tied = later.map(|later| program.and(equal, later));
            if is_equality {
                return tied.or(Some(equal));
            }
            let less = program.binary(Binary::Less, a, b);
            Some(tied.map_or(less, |tied| program.binary(Binary::Or, less, tied)))
        });
        let result = result.unwrap_or_else(|| program.null());
        Ok(self.negate_if(negates, result))
    }

    /// As many registers of each, which compare in turn as the values do.
    pub(super) fn comparable(
        &mut self,
        a: &Value,
        b: &Value,
        is_equality: bool,
        place: &dyn Display,
    ) -> Result<[Vec<Register>; 2], Error> {
        let has_one_text =
            |value: &Value| matches!(&value.kind, Type::Label(labels) if labels.texts.len() == 1);
        if is_equality && has_one_text(a) && !has_one_text(b) {
            return self.comparable(b, a, true, place).map(|[b, a]| [a, b]);
        } else if let (true, Type::Label(labels), Some(text)) =
            (is_equality, &a.kind, b.as_text(&self.program))
        {
            let at = labels.texts.iter().position(|known| known == text);
            return Ok([
                a.parts.clone(),
                vec![self.program.constant(at.map_or(-1.0, |at| at as f64))],
            ]);
        }
        let shorter = a.parts.len().min(b.parts.len());
        let words = [a, b].map(|value| self.words_in(value));
        let [a, b] = self.unified(a.clone(), b.clone(), place)?;
        Ok(match a.kind {
            Type::Tensor => {
                return refuse(format!("`{place}` compares tensors; test them only with IS NULL"));
            }
            // Texts of one length have only zeros past the shorter's room.
            Type::Text if is_equality => {
                [a, b].map(|text| text.parts[..=words[0].min(words[1])].into())
            }
            Type::Number => [a, b].map(|number| number.parts[..shorter].into()),
            Type::Label(_) if is_equality => [a.parts, b.parts],
            _ => [self.sorting_parts(&a), self.sorting_parts(&b)],
        })
    }

    /// Registers that sort as the value does, and are NULL where it is.
    pub(super) fn sorting_parts(&mut self, value: &Value) -> Vec<Register> {
        match &value.kind {
            Type::Label(labels) if !labels.in_order => {
                let mut order: Vec<usize> = (0..labels.texts.len()).collect();
                order.sort_by_key(|&at| &labels.texts[at]);
                let mut ranks = vec![0.0; order.len()];
                order.into_iter().zip(0..).for_each(|(at, rank): (_, u32)| ranks[at] = rank.into());
                self.copied += 8 * ranks.len() as u64;
                vec![self.program.look_up(ranks, value.register())]
            }
            Type::Text => [&value.parts[1..], &value.parts[..1]].concat(),
            Type::Span(months) => vec![self.program.with(
                Binary::Add,
                value.register(),
                months * 30.0 * super::value::DAY,
            )],
            _ => value.parts.clone(),
        }
    }

    /// `yes` where `test` is true, and `no` elsewhere.
    pub(super) fn chosen(
        &mut self,
        test: Register,
        yes: Value,
        no: Value,
        place: &dyn Display,
    ) -> Result<Value, Error> {
        // A choice by a statistic is past the boundary, and one by a record is not.
        let is_private = self.program.space(test).is_private();
        let chosen =
            self.merged(yes, no, place, |this, yes, no| this.program.choose(test, yes, no))?;
        Ok(Value { ends: chosen.ends.filter(|_| !is_private), owner: None, ..chosen })
    }

    /// A value that is one or the other, by the same function of each pair of their registers.
    pub(super) fn merged(
        &mut self,
        a: Value,
        b: Value,
        place: &dyn Display,
        mut f: impl FnMut(&mut Self, Register, Register) -> Register,
    ) -> Result<Value, Error> {
        let [a, b] = self.unified(a, b, place)?;
        if matches!((&a.kind, &b.kind), (Type::Span(a), Type::Span(b)) if a != b) {
            return refuse(format!(
                "`{place}` chooses between intervals of months; add each to its time first"
            ));
        }
        let ends = a.ends.or(b.ends).map(|_| {
            let [a, b] = [&a, &b].map(|value| value.ends_or_own(&mut self.program));
            std::array::from_fn(|at| f(self, a[at], b[at]))
        });
        let owners = a.owner.zip(b.owner).filter(|(a, b)| (a.class, a.slots) == (b.class, b.slots));
        Ok(Value {
            parts: a.parts.iter().zip(&b.parts).map(|(&a, &b)| f(self, a, b)).collect(),
            clamped: f(self, a.clamped, b.clamped),
            range: a.range.either(b.range),
            ends,
            owner: owners.map(|(a, b)| Owner { slot: f(self, a.slot, b.slot), ..a }),
            grain: a.grain.filter(|_| a.grain == b.grain),
            optional: a.optional || b.optional,
            kind: a.kind,
        })
    }

    /// The two in one type, with as many parts.
    pub(super) fn unified(
        &mut self,
        a: Value,
        b: Value,
        place: &dyn Display,
    ) -> Result<[Value; 2], Error> {
        let mut both = match (&a.kind, &b.kind) {
            (Type::Null, _) => [self.null_like(&b), b],
            (_, Type::Null) => [a.clone(), self.null_like(&a)],
            (Type::Label(ours), Type::Label(theirs)) if !Arc::ptr_eq(ours, theirs) => {
                self.with_shared_labels(&a, ours, &b, theirs)
            }
            (Type::Label(_), Type::Label(_)) | (Type::Boolean, Type::Boolean) => [a, b],
            (Type::Span(_), Type::Span(_)) | (Type::Tensor, Type::Tensor) => [a, b],
            (Type::Label(_) | Type::Text, Type::Label(_) | Type::Text) => {
                [a, b].map(|text| self.as_words(text))
            }
            (Type::Number | Type::Boolean, Type::Number | Type::Boolean) => {
                [a, b].map(|number| Value { kind: Type::Number, ..number })
            }
            (Type::Date, Type::Date | Type::Label(_)) | (Type::Label(_), Type::Date) => {
                [self.as_date(a, place)?, self.as_date(b, place)?]
            }
            (
                Type::Date | Type::Timestamp | Type::Label(_),
                Type::Date | Type::Timestamp | Type::Label(_),
            ) => [self.as_timestamp(a, place)?, self.as_timestamp(b, place)?],
            (ours, theirs) => {
                return refuse(format!(
                    "`{place}` mixes {} and {}; give both sides one type",
                    ours.name(),
                    theirs.name()
                ));
            }
        };
        let count = both[0].parts.len().max(both[1].parts.len());
        for value in both.iter_mut().filter(|value| value.parts.len() < count) {
            let zero = self.program.with(Binary::Multiply, value.register(), 0.0);
            value.parts.resize(count, zero);
        }
        Ok(both)
    }

    pub(super) fn null_like(&mut self, value: &Value) -> Value {
        let null = self.program.null();
        let mut like = value.moved(|_| null);
        like.range.nullable = true;
        like
    }

    pub(super) fn check_category(&self, value: &Value, other: &Value) -> Result<(), Error> {
        match (&value.kind, other.as_text(&self.program)) {
            (Type::Label(labels), Some(text))
                if labels.declared
                    && !self.is_exact()
                    && labels.texts.iter().all(|known| known != text) =>
            {
                let known = &labels.texts[..labels.texts.len().min(40)];
                refuse(format!("there is no category {text:?}; there are {known:?}"))
            }
            _ => Ok(()),
        }
    }

    /// The first keeps its indices, and gains the texts that it lacks.
    fn with_shared_labels(
        &mut self,
        a: &Value,
        ours: &Labels,
        b: &Value,
        theirs: &Labels,
    ) -> [Value; 2] {
        let mut places: HashMap<&str, usize> =
            ours.texts.iter().map(String::as_str).zip(0..).collect();
        let mut texts = ours.texts.clone();
        let table = theirs.texts.iter().map(|text| {
            *places.entry(text).or_insert_with(|| {
                texts.push(text.clone());
                texts.len() - 1
            }) as f64
        });
        let table: Vec<f64> = table.collect();
        self.copied += texts.iter().map(|text| 48 + text.len() as u64).sum::<u64>();
        let is_unchanged = table.iter().zip(0..).all(|(&to, from): (_, u32)| to == f64::from(from));
        let index =
            if is_unchanged { b.register() } else { self.program.look_up(table, b.register()) };
        let kind =
            Type::Label(Arc::new(Labels { texts, declared: false, in_order: ours.in_order }));
        [
            Value { kind: kind.clone(), ..a.clone() },
            Value { kind, parts: vec![index], clamped: index, ..b.clone() },
        ]
    }
}
