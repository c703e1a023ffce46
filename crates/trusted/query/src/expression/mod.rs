//! Turns SQL expressions into steps, and checks their types against the schema.

mod arithmetic;
mod condition;
mod program;
mod range;

use std::collections::BTreeMap;
use std::fmt::Display;

use sqlparser::ast::{CaseWhen, DataType, Expr, UnaryOperator, Value};
use veildraw_schema::{Kind, Schema, parse_date};

pub(crate) use arithmetic::arguments;
use program::tame;
pub use program::{BATCH, Registers};
pub(crate) use program::{Binary, LARGEST, Program, Register, Step};
pub(crate) use range::Range;

use crate::{Error, refuse};

/// Bounds by the name of a column, in place of the schema's, or by the name of a result.
pub type Bounds = BTreeMap<String, (f64, f64)>;

/// It bounds the recursion over a long chain of operators.
const MAX_DEPTH: usize = 200;
const MAX_COPIED: usize = 64 << 20;

/// What an expression gives.
#[derive(Clone, Debug)]
pub(crate) enum Term {
    Number(Number),
    Boolean(Register),
    Date(Register),
    /// An index into public texts: a category, or a `CASE` over texts.
    Label(Register, Vec<String>),
    /// A text or tensor column.
    Column(usize),
    Text(String),
    Null,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Number {
    pub(crate) register: Register,
    pub(crate) range: Range,
    exact: Option<Exact>,
}

/// The forms in which integers beyond 2⁵³ still compare exactly.
#[derive(Clone, Copy, Debug)]
enum Exact {
    Column(usize),
    Literal(i64),
}

/// How an expression sees numeric columns. Conditions and keys see them as they were sealed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum View {
    Sealed,
    Clamped,
}

pub(crate) struct Compiler<'a> {
    pub(crate) schema: &'a Schema,
    pub(crate) program: Program,
    bounds: &'a Bounds,
    /// The entries of `bounds` that name columns.
    column_bounds: BTreeMap<usize, (f64, f64)>,
    /// The columns that it has clamped, and to what.
    pub(crate) clamped: Bounds,
    /// The last column that was to be clamped and had no bounds.
    unbounded: Option<usize>,
    depth: usize,
    /// The bytes of the lists of categories that it has copied.
    pub(crate) copied: usize,
}

impl<'a> Compiler<'a> {
    pub(crate) fn new(schema: &'a Schema, bounds: &'a Bounds) -> Result<Self, Error> {
        for (name, &(low, high)) in bounds {
            if !(-LARGEST < low && low <= high && high < LARGEST) {
                return refuse(format!(
                    "the bounds of {name:?} are {low:?}..{high:?}; give LO ≤ HI, both within ±1e150"
                ));
            }
        }
        let mut named = std::collections::BTreeSet::new();
        if let Some(name) =
            bounds.keys().find(|name| schema.find(name).is_some_and(|at| !named.insert(at)))
        {
            return refuse(format!("{name:?} is given bounds twice; give them once"));
        }
        let column_bounds =
            bounds.iter().filter_map(|(name, &ends)| Some((schema.find(name)?, ends)));
        Ok(Self {
            schema,
            program: Program::default(),
            bounds,
            column_bounds: column_bounds.collect(),
            clamped: Bounds::new(),
            unbounded: None,
            depth: 0,
            copied: 0,
        })
    }

    /// The column that `expr` names, if it is one.
    pub(crate) fn column(&self, expr: &Expr) -> Option<usize> {
        self.schema.find(name_of(expr)?)
    }

    /// A number on clamped columns that has bounds. Bounds that are given for `alias` clamp it too.
    /// They never come from the data, which would leak its extremes.
    pub(crate) fn bounded(&mut self, expr: &Expr, alias: &str) -> Result<Number, Error> {
        self.unbounded = None;
        let number = self.within_any_bounds(expr, alias)?;
        if number.range.is_bounded() {
            return Ok(number);
        }
        let danger = "so one record could move the answer without limit";
        refuse(match self.unbounded.map(|column| self.schema.columns()[column].name()) {
            Some(name) => format!(
                "{name:?} has no bounds, {danger}; give --bounds {name}=LO..HI, or put bounds in the schema"
            ),
            None => format!("`{expr}` has no bounds, {danger}; write it as CLAMP({expr}, LO, HI)"),
        })
    }

    /// As [`bounded`](Self::bounded), but it need not have bounds.
    pub(crate) fn within_any_bounds(&mut self, expr: &Expr, alias: &str) -> Result<Number, Error> {
        let number = self.number(expr, View::Clamped)?;
        Ok(self.alias_bounds(alias).map_or(number, |ends| self.clamp(number, ends)))
    }

    /// The values that a number takes while its columns are within their bounds, or failing those,
    /// within the bounds of `alias`. It adds no step, and so clamps nothing.
    pub(crate) fn range_within_bounds(&mut self, expr: &Expr, alias: &str) -> Result<Range, Error> {
        let steps = self.program.steps();
        let clamped = self.clamped.clone();
        let mut number = self.number(expr, View::Clamped)?;
        if !number.range.is_bounded() {
            number = self.bounded(expr, alias)?;
        }
        self.program.truncate(steps);
        self.clamped = clamped;
        Ok(number.range)
    }

    pub(crate) fn alias_bounds(&self, alias: &str) -> Option<(f64, f64)> {
        self.bounds.get(alias).copied().filter(|_| self.schema.find(alias).is_none())
    }

    pub(crate) fn term(&mut self, expr: &Expr, view: View) -> Result<Term, Error> {
        self.deeper(|compiler| compiler.any_term(expr, view))
    }

    /// Takes one step of a recursion over the query.
    pub(crate) fn deeper<T>(
        &mut self,
        step: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        if self.copied > MAX_COPIED {
            return refuse("the query names long lists of categories too often; make it simpler");
        }
        if self.depth == MAX_DEPTH {
            return refuse(format!(
                "an expression has more than {MAX_DEPTH} operators in a chain; shorten it, or use IN"
            ));
        }
        self.depth += 1;
        let result = step(self);
        self.depth -= 1;
        result
    }

    /// NULL for a row where `expr` is NULL, and some number otherwise.
    pub(crate) fn presence(&mut self, expr: &Expr) -> Result<Register, Error> {
        let term = self.term(expr, View::Sealed)?;
        Ok(self.register(&term))
    }

    /// A register that is NULL where the term is, and holds its value if that is a number.
    pub(crate) fn register(&mut self, term: &Term) -> Register {
        match *term {
            Term::Number(Number { register, .. })
            | Term::Boolean(register)
            | Term::Date(register)
            | Term::Label(register, _) => register,
            Term::Column(column) => self.program.push(Step::Load(column)),
            Term::Text(_) => self.program.constant(0.0),
            Term::Null => self.program.constant(f64::NAN),
        }
    }

    /// `yes` where `test` is true, and NULL elsewhere.
    pub(crate) fn only_if(&mut self, test: Register, yes: Register) -> Register {
        let null = self.program.constant(f64::NAN);
        self.program.push(Step::Choose(test, yes, null))
    }

    fn any_term(&mut self, expr: &Expr, view: View) -> Result<Term, Error> {
        if let Some(name) = name_of(expr) {
            return Ok(self.load(find(self.schema, name)?, view));
        }
        if let Some(value) = literal(expr) {
            let exact = expr.to_string().parse().ok().map(Exact::Literal);
            return Ok(Term::Number(Number { exact, ..self.constant(value) }));
        }
        match expr {
            Expr::Nested(inner) => self.term(inner, view),
            Expr::Value(value) => match &value.value {
                Value::SingleQuotedString(text) => Ok(Term::Text(text.clone())),
                Value::Boolean(b) => Ok(Term::Boolean(self.program.constant(u8::from(*b).into()))),
                Value::Null => Ok(Term::Null),
                _ => unsupported(expr),
            },
            Expr::TypedString(typed) if typed.data_type == DataType::Date => {
                let text = typed.value.value.clone().into_string().unwrap_or_default();
                Ok(Term::Date(self.date(&text)?))
            }
            Expr::Case { operand, conditions, else_result, .. } => {
                self.case(operand.as_deref(), conditions, else_result.as_deref(), view)
            }
            _ => match self.test(expr)? {
                Some(register) => Ok(Term::Boolean(register)),
                None => self.arithmetic(expr, view),
            },
        }
    }

    fn load(&mut self, column: usize, view: View) -> Term {
        let kind = self.schema.columns()[column].kind();
        if matches!(kind, Kind::Text { .. } | Kind::Tensor { .. }) {
            return Term::Column(column);
        }
        let register = self.program.push(Step::Load(column));
        let (declared, whole) = match kind {
            Kind::Integer { bounds } => (bounds.map(|(low, high)| (low as f64, high as f64)), true),
            Kind::Float { bounds } => (*bounds, false),
            Kind::Category { values } => {
                self.copied += values.iter().map(|value| 48 + value.len()).sum::<usize>();
                return Term::Label(register, values.clone());
            }
            Kind::Boolean => return Term::Boolean(register),
            _ => return Term::Date(register),
        };
        let exact = whole.then_some(Exact::Column(column));
        let sealed = Number { register, range: Range::unbounded(whole), exact };
        Term::Number(match (view, self.column_bounds.get(&column).copied().or(declared)) {
            (View::Sealed, _) => sealed,
            (View::Clamped, Some(ends)) => {
                let number = self.clamp(sealed, ends);
                let name = self.schema.columns()[column].name();
                self.clamped.insert(name.into(), number.range.ends());
                number
            }
            (View::Clamped, None) => {
                self.unbounded = Some(column);
                sealed
            }
        })
    }

    /// Every branch is evaluated on every row.
    fn case(
        &mut self,
        operand: Option<&Expr>,
        branches: &[CaseWhen],
        otherwise: Option<&Expr>,
        view: View,
    ) -> Result<Term, Error> {
        let operand = operand.map(|operand| self.term(operand, View::Sealed)).transpose()?;
        let mut result =
            otherwise.map_or(Ok(Term::Null), |otherwise| self.term(otherwise, view))?;
        for CaseWhen { condition, result: then } in branches.iter().rev() {
            let test = match &operand {
                Some(operand) => self.equals(operand, condition)?,
                None => self.condition(condition)?,
            };
            let yes = self.term(then, view)?;
            result = self.choose(test, yes, result, then)?;
        }
        Ok(result)
    }

    /// `yes` where `test` is true, and `no` elsewhere.
    fn choose(&mut self, test: Register, yes: Term, no: Term, place: &Expr) -> Result<Term, Error> {
        let [yes, no] = [yes, no].map(|term| match term {
            Term::Text(text) => Term::Label(self.program.constant(0.0), vec![text]),
            other => other,
        });
        let (mut on_yes, mut on_no) = (self.register(&yes), self.register(&no));
        let like = match (yes, no) {
            (Term::Number(n), Term::Null) | (Term::Null, Term::Number(n)) => {
                let mut range = n.range;
                range.nullable = true;
                Term::Number(Number { range, ..n })
            }
            (term, Term::Null) | (Term::Null, term) => term,
            (Term::Number(a), Term::Number(b)) => {
                Term::Number(Number { range: a.range.either(b.range), ..a })
            }
            (term @ Term::Boolean(_), Term::Boolean(_)) | (term @ Term::Date(_), Term::Date(_)) => {
                term
            }
            (Term::Label(_, mut texts), Term::Label(_, others)) => {
                on_no = self.relabel(on_no, &others, &mut texts);
                Term::Label(on_yes, texts)
            }
            _ => {
                return refuse(format!(
                    "`{place}` differs in type from the other choices; give them one type"
                ));
            }
        };
        on_yes = self.program.push(Step::Choose(test, on_yes, on_no));
        Ok(match like {
            Term::Number(Number { range, .. }) => {
                Term::Number(Number { register: on_yes, range, exact: None })
            }
            Term::Boolean(_) => Term::Boolean(on_yes),
            Term::Date(_) => Term::Date(on_yes),
            Term::Label(_, texts) => Term::Label(on_yes, texts),
            Term::Null => Term::Null,
            _ => {
                return refuse(format!(
                    "`{place}` chooses a text column; use a category or texts in quotes"
                ));
            }
        })
    }

    /// Turns indices into `from` to indices into `to`, which gains the texts that it lacks.
    fn relabel(&mut self, index: Register, from: &[String], to: &mut Vec<String>) -> Register {
        let mut places: BTreeMap<String, usize> = to.iter().cloned().zip(0..).collect();
        let table = from.iter().map(|text| {
            *places.entry(text.clone()).or_insert_with(|| {
                to.push(text.clone());
                to.len() - 1
            }) as u32
        });
        self.program.push(Step::Lookup(index, table.collect()))
    }

    fn date(&mut self, text: &str) -> Result<Register, Error> {
        match parse_date(text) {
            Some(day) => Ok(self.program.constant(day.into())),
            None => refuse(format!("{text:?} is not a date; write it like '2024-12-31'")),
        }
    }
}

/// The place in the schema of the column that `name` stands for.
pub fn find(schema: &Schema, name: &str) -> Result<usize, Error> {
    schema.find(name).ok_or_else(|| {
        let names = schema.columns().iter().take(40).map(|c| format!("{:?}", c.name()));
        let names = names.collect::<Vec<_>>().join(", ");
        let dashed = |c: &veildraw_schema::Column| {
            c.name().strip_prefix(name).is_some_and(|rest| rest.starts_with(['-', ' ', '.']))
        };
        let hint = match schema.columns().iter().any(dashed) {
            true => "write a name with spaces or dashes in double quotes; ",
            false => "",
        };
        Error(format!("there is no column {name:?}; {hint}the columns are {names}"))
    })
}

/// The name that `expr` is, without its table or quotes.
pub(crate) fn name_of(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Identifier(name) => Some(&name.value),
        Expr::CompoundIdentifier(names) if names.len() == 2 => Some(&names[1].value),
        _ => None,
    }
}

/// The value of a numeric literal, with its sign.
pub(crate) fn literal(expr: &Expr) -> Option<f64> {
    match expr {
        Expr::Value(value) => match &value.value {
            Value::Number(digits, _) => digits.parse().ok().map(tame),
            _ => None,
        },
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } => literal(expr).map(|x| -x),
        _ => None,
    }
}

fn unsupported<T>(expr: &dyn Display) -> Result<T, Error> {
    refuse(format!(
        "`{expr}` is not supported; an expression may use columns, values, + - * / %, comparisons, \
         AND, OR, NOT, IN, BETWEEN, IS NULL, CASE, CAST, ABS, CEIL, CLAMP, COALESCE, FLOOR, \
         GREATEST, LEAST, NULLIF and ROUND"
    ))
}
