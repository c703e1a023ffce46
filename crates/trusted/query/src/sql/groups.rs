//! `GROUP BY`. Keys come from the schema or the query: a key from the data would show that some
//! record has it.

use sqlparser::ast::{BinaryOperator, Expr, Value};
use veildraw_schema::Kind;

use super::Treatment;
use crate::expression::{Binary, Compiler, Number, Range, Register, Step, Term, View, name_of};
use crate::{Cell, Error, Keys, refuse};

pub(crate) const MAX_GROUPS: usize = 10_000;
/// Each listed key is a test on every row.
const MAX_LISTED: usize = 1000;

/// One expression after `GROUP BY`.
#[derive(Clone, Debug)]
pub(crate) struct Grouping {
    pub(crate) keys: Vec<Cell>,
    /// The name under which its keys were listed, if they were.
    pub(super) listed_as: Option<String>,
    /// Whether the keys are bins, which sort as they were listed.
    bins: bool,
    /// Each row's index into `keys`, or NULL.
    pub(crate) index: Register,
    /// In an exact answer, the term whose values are the keys. `index` is then its register.
    pub(crate) found: Option<Term>,
}

impl Grouping {
    pub(super) fn new(
        compiler: &mut Compiler<'_>,
        expr: &Expr,
        name: &str,
        listed: &Keys,
        treatment: Treatment,
    ) -> Result<Self, Error> {
        let column = compiler.column(expr);
        let names_it = |given: &str| {
            given == name || (column.is_some() && compiler.schema.find(given) == column)
        };
        if let Some((given, keys)) = listed.iter().find(|(given, _)| names_it(given)) {
            return Ok(Self {
                listed_as: Some(given.clone()),
                ..Self::listed(compiler, expr, name, keys)?
            });
        }
        if let Treatment::Exact = treatment {
            let term = compiler.term(expr, View::Sealed)?;
            if matches!(term, Term::Column(at) if matches!(compiler.schema.columns()[at].kind(), Kind::Tensor { .. }))
            {
                return refuse(format!("`{expr}` is a tensor; group by another column"));
            }
            let index = compiler.register(&term);
            return Ok(Self {
                keys: Vec::new(),
                listed_as: None,
                bins: false,
                index,
                found: Some(term),
            });
        }
        let name = name_of(expr).unwrap_or(name);
        let no_keys = || {
            Error(format!(
                "`{expr}` has no public keys, and keys from the data would show who is in it; list them \
                 with --groups {name}=A,B, or give bins with --groups {name}=0..10,10..20"
            ))
        };
        // Bounds say which keys there are. They never change a row's key, or a code such as 99
        // would be counted with the highest real value.
        let (keys, index) = match compiler.term(expr, View::Sealed)? {
            Term::Label(index, texts) => (texts.into_iter().map(Cell::Text).collect(), index),
            Term::Boolean(index) => (vec![Cell::Boolean(false), Cell::Boolean(true)], index),
            Term::Number(number) => {
                let range = compiler.range_within_bounds(expr, name).map_err(|_| no_keys())?;
                evenly_spaced(compiler, number, range, range.step().ok_or_else(no_keys)?)?
            }
            _ => return Err(no_keys()),
        };
        Ok(Self { keys, listed_as: None, bins: false, index, found: None })
    }

    /// A row goes to the first key that it matches, so it is never in two groups.
    fn listed(
        compiler: &mut Compiler<'_>,
        expr: &Expr,
        name: &str,
        texts: &[String],
    ) -> Result<Self, Error> {
        if !(1..=MAX_LISTED).contains(&texts.len()) {
            return refuse(format!(
                "{name:?} has {} listed keys; give 1 to {MAX_LISTED}",
                texts.len()
            ));
        }
        let term = compiler.term(expr, View::Sealed)?;
        let (mut keys, mut tests) = (Vec::new(), Vec::new());
        for text in texts {
            let (key, test) = listed_key(compiler, &term, text)
                .map_err(|error| Error(format!("in the groups of {name:?}: {error}")))?;
            if keys.contains(&key) {
                return refuse(format!("the groups of {name:?} list {text:?} twice; list it once"));
            }
            keys.push(key);
            tests.push(test);
        }
        let null = compiler.program.constant(f64::NAN);
        let index = tests.into_iter().enumerate().rev().fold(null, |later, (at, test)| {
            let at = compiler.program.constant(at as f64);
            compiler.program.push(Step::Choose(test, at, later))
        });
        let bins = matches!(term, Term::Number(_) | Term::Date(_))
            && texts.iter().any(|text| text.contains(".."));
        Ok(Self { keys, listed_as: None, bins, index, found: None })
    }

    /// About the bytes of its keys.
    pub(super) fn size(&self) -> usize {
        let text = |key: &Cell| if let Cell::Text(text) = key { text.len() } else { 0 };
        self.keys.iter().map(|key| size_of::<Cell>() + text(key)).sum()
    }

    /// How two of its keys sort.
    pub(crate) fn compare_cells(&self, a: &Cell, b: &Cell) -> std::cmp::Ordering {
        let place = |key: &Cell| self.keys.iter().position(|known| known == key);
        match (a, b) {
            _ if self.bins => place(a).cmp(&place(b)),
            (Cell::Number(a), Cell::Number(b)) => a.total_cmp(b),
            (Cell::Boolean(a), Cell::Boolean(b)) => a.cmp(b),
            (Cell::Text(a), Cell::Text(b)) => a.cmp(b),
            _ => std::cmp::Ordering::Equal,
        }
    }
}

/// Each row's index among all combinations of keys, in which the last varies fastest, and the
/// count of combinations.
pub(super) fn combine(compiler: &mut Compiler<'_>, groupings: &[Grouping]) -> (Register, usize) {
    let listed = groupings.iter().filter(|grouping| grouping.found.is_none());
    listed.fold((compiler.program.constant(0.0), 1usize), |(index, count), next| {
        let count = count * next.keys.len();
        let radix = compiler.program.constant(next.keys.len() as f64);
        let shifted = compiler.program.push(Step::Binary(Binary::Multiply, index, radix));
        (compiler.program.push(Step::Binary(Binary::Add, shifted, next.index)), count)
    })
}

/// Every key in `range`, and each row's index among them. It is NULL if `number` is none of them.
fn evenly_spaced(
    compiler: &mut Compiler<'_>,
    number: Number,
    range: Range,
    step: f64,
) -> Result<(Vec<Cell>, Register), Error> {
    let Range { low, high, .. } = range;
    let last = ((high - low) / step).round();
    if last >= MAX_GROUPS as f64 {
        return Err(too_many());
    }
    let [shift, scale, half] = [-low, step.recip(), 0.5].map(|x| compiler.constant(x));
    let shifted = compiler.binary(Binary::Add, number, shift);
    let scaled = compiler.binary(Binary::Multiply, shifted, scale);
    let raised = compiler.binary(Binary::Add, scaled, half);
    let rounded = compiler.floor(raised);
    let nearest = compiler.clamp(rounded, (0.0, last));

    // In steps: more than rounding puts between a value and its key, and less than parts two values.
    let rounding = 8.0 * f64::EPSILON * high.max(-low) / step;
    let slack = compiler.program.constant((1e-3 / step.max(1.0) + rounding).min(0.5));
    let negated = compiler.negate(nearest);
    let apart = compiler.binary(Binary::Add, scaled, negated);
    let apart = compiler.absolute(apart);
    let is_key = compiler.program.push(Step::Binary(Binary::Less, apart.register, slack));

    let key = |at: u32| Cell::Number(tidy(low + f64::from(at) * step, step));
    Ok(((0..=last as u32).map(key).collect(), compiler.only_if(is_key, nearest.register)))
}

/// A key as it is shown, and whether a row has it.
fn listed_key(
    compiler: &mut Compiler<'_>,
    term: &Term,
    text: &str,
) -> Result<(Cell, Register), Error> {
    if text == "NULL"
        && !matches!(term, Term::Label(_, texts) if texts.iter().any(|known| known == text))
    {
        return Ok((Cell::Missing, compiler.is_null(term)));
    }
    let value = |text: &str| match term {
        Term::Number(_) => match text.trim().parse::<f64>() {
            Ok(x) if x.is_finite() => {
                Ok((Cell::Number(x), Value::Number(text.trim().into(), false)))
            }
            _ => refuse(format!("{text:?} is not a number, a bin such as 0..10, or NULL")),
        },
        Term::Boolean(_) => match text.trim().to_lowercase().parse() {
            Ok(b) => Ok((Cell::Boolean(b), Value::Boolean(b))),
            _ => refuse(format!("{text:?} is not true, false or NULL")),
        },
        _ => Ok((Cell::Text(text.into()), Value::SingleQuotedString(text.into()))),
    };
    let bin = text.split_once("..").filter(|_| matches!(term, Term::Number(_) | Term::Date(_)));
    let Some((low, high)) = bin else {
        let (key, value) = value(text)?;
        return Ok((key, compiler.equals(term, &Expr::value(value))?));
    };
    if low
        .trim()
        .parse::<f64>()
        .is_ok_and(|low| high.trim().parse().is_ok_and(|high: f64| high <= low))
    {
        return refuse(format!("the bin {text} is empty; put its lower end first"));
    }
    let present = compiler.is_null(term);
    let never = compiler.program.constant(0.0);
    let mut within = compiler.program.push(Step::Binary(Binary::Equal, present, never));
    for (end, op) in [(low, BinaryOperator::GtEq), (high, BinaryOperator::Lt)] {
        if !end.trim().is_empty() {
            let side = compiler.compare(term, &op, &Expr::value(value(end.trim())?.1))?;
            within = compiler.program.push(Step::Binary(Binary::And, within, side));
        }
    }
    Ok((Cell::Text(text.trim().into()), within))
}

/// Drops the rounding error that steps such as 0.1 leave in a key.
fn tidy(key: f64, step: f64) -> f64 {
    let digits = (6.0 - step.log10()).clamp(0.0, 160.0) as usize;
    format!("{key:.digits$}").parse().unwrap_or(key) + 0.0
}

pub(super) fn too_many() -> Error {
    Error(format!(
        "the query has more than {MAX_GROUPS} groups, counting every evenly spaced key within the bounds; use bins such as FLOOR(x / 100) * 100, or list the keys with --groups"
    ))
}
