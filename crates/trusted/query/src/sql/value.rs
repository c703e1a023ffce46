//! What an expression gives: its type, its registers, and what is publicly known of it.

use std::sync::Arc;

use crate::program::{Binary, Program, Register};
use crate::range::Range;
use crate::table::UNKNOWN;

/// What NULL is in a key. It is above every value.
pub(crate) const NULL_KEY: f64 = 2e150;
pub(crate) const DAY: f64 = 86_400e6;

#[derive(Clone, Debug)]
pub(crate) struct Value {
    pub(crate) kind: Type,
    /// All are NULL together. A wide integer has a second, with what its float leaves out.
    pub(crate) parts: Vec<Register>,
    /// The first part, from columns that were clamped to their bounds. Only aggregates see it.
    pub(crate) clamped: Register,
    /// Of that.
    pub(crate) range: Range,
    /// For a statistic: the ends of its interval, and whether its group may be empty.
    pub(crate) ends: Option<[Register; 3]>,
    pub(crate) owner: Option<Owner>,
    /// For a time that was truncated, to what.
    pub(crate) grain: Option<Grain>,
    /// Whether it comes from the side of a left join that may be absent.
    pub(crate) optional: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Type {
    Null,
    Boolean,
    Number,
    /// Days since 1970.
    Date,
    /// Microseconds since 1970, in UTC.
    Timestamp,
    /// Microseconds, and so many months.
    Span(f64),
    /// An index into public texts.
    Label(Arc<Labels>),
    /// A length, and then words.
    Text,
    Tensor,
}

#[derive(Debug, Default)]
pub(crate) struct Labels {
    /// No two are equal.
    pub(crate) texts: Vec<String>,
    /// Whether they are a schema's categories, so that any other text is a slip.
    pub(crate) declared: bool,
    /// Whether they sort as they are listed.
    pub(crate) in_order: bool,
}

/// Marks a value that only one person has: their id, or the key of one of their rows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Owner {
    /// For a key, its table and column. Values of one class are equal only within one person.
    pub(crate) class: Option<(usize, usize)>,
    /// A number below `slots` that stands for the value within that person. There is none if that is 0.
    pub(crate) slot: Register,
    pub(crate) slots: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) enum Grain {
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Quarter,
    Year,
}

impl Value {
    pub(crate) fn new(kind: Type, register: Register, range: Range) -> Self {
        Self {
            kind,
            parts: vec![register],
            clamped: register,
            range,
            ends: None,
            owner: None,
            grain: None,
            optional: false,
        }
    }

    pub(crate) fn number(register: Register, range: Range) -> Self {
        Self::new(Type::Number, register, range)
    }

    pub(crate) fn boolean(register: Register) -> Self {
        Self::new(Type::Boolean, register, Range::new(0.0, 1.0, true))
    }

    /// Of a type that has no range.
    pub(crate) fn of(kind: Type, parts: Vec<Register>) -> Self {
        let first = parts[0];
        Self { parts, ..Self::new(kind, first, Range::unbounded(true)) }
    }

    pub(crate) fn constant(program: &mut Program, x: f64) -> Self {
        Self::number(program.constant(x), Range::constant(x))
    }

    pub(crate) fn null(program: &mut Program) -> Self {
        Self::new(Type::Null, program.null(), Range::new(0.0, 1.0, true))
    }

    pub(crate) fn label(program: &mut Program, text: &str) -> Self {
        let labels = Labels { texts: vec![text.into()], ..Labels::default() };
        Self::of(Type::Label(labels.into()), vec![program.constant(0.0)])
    }

    /// It is NULL where the value is.
    pub(crate) fn register(&self) -> Register {
        self.parts[0]
    }

    /// Its text, if that is the same everywhere.
    pub(crate) fn as_text(&self, program: &Program) -> Option<&str> {
        let Type::Label(labels) = &self.kind else { return None };
        let at = program.as_constant(self.register()).filter(|at| !at.is_nan())?;
        labels.texts.get(at as usize).map(String::as_str)
    }

    /// The same function of all its registers, which moves or hides them and computes nothing.
    pub(crate) fn moved(&self, mut f: impl FnMut(Register) -> Register) -> Self {
        Self {
            parts: self.parts.iter().map(|&part| f(part)).collect(),
            clamped: f(self.clamped),
            ends: self.ends.map(|ends| ends.map(&mut f)),
            owner: self.owner.map(|owner| Owner { slot: f(owner.slot), ..owner }),
            ..self.clone()
        }
    }

    /// A number from a function that never falls, so that it also gives the interval's ends.
    pub(crate) fn rising(&self, range: Range, mut f: impl FnMut(Register) -> Register) -> Self {
        Self {
            clamped: f(self.clamped),
            ends: self.ends.map(|[low, high, empty]| [f(low), f(high), empty]),
            ..Self::number(f(self.register()), range)
        }
    }

    /// Those of its interval, which for anything but a statistic is the value alone.
    pub(crate) fn ends_or_own(&self, program: &mut Program) -> [Register; 3] {
        self.ends.unwrap_or_else(|| [self.register(), self.register(), program.constant(0.0)])
    }

    pub(crate) fn is_noisy(&self) -> bool {
        self.ends.is_some_and(|[low, high, _]| low != high)
    }

    /// As a statistic that is exact, or of whose error nothing is known.
    pub(crate) fn measured(self, program: &mut Program, is_exact: bool) -> Self {
        let ends = match is_exact {
            true => [self.register(), self.register(), program.constant(0.0)],
            false => [-UNKNOWN, UNKNOWN, 0.0].map(|end| program.constant(end)),
        };
        Self { ends: Some(ends), ..self }
    }

    /// Parts without NULL, which are equal just where the values are the same.
    pub(crate) fn key(&self, program: &mut Program) -> Vec<Register> {
        self.parts.iter().map(|&part| program.with(Binary::Coalesce, part, NULL_KEY)).collect()
    }
}

impl Type {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Null => "NULL",
            Self::Boolean => "true or false",
            Self::Number => "a number",
            Self::Date => "a date",
            Self::Timestamp => "a timestamp",
            Self::Span(_) => "an interval",
            Self::Label(_) | Self::Text => "text",
            Self::Tensor => "a tensor",
        }
    }
}
