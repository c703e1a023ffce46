//! The public keys of a `GROUP BY`. They come from the query, the schema or a public table. A key
//! that came from the data without noise would show that some record has it.

use std::collections::HashMap;

use sqlparser::ast::BinaryOperator;

use super::Binder;
use super::grouping::Key;
use super::time::length;
use super::value::{DAY, Grain, Labels, Type, Value};
use crate::program::{Binary, Register, Space, Unary, ordered};
use crate::range::Range;
use crate::{Error, refuse};

pub(crate) const MAX_GROUPS: usize = 10_000;
/// Each listed key is a test on every row.
const MAX_LISTED: usize = 1000;

/// Some keys that vary together, and every combination that they can have.
pub(super) struct Dimension {
    pub(super) count: usize,
    /// Each row's place among those, or NULL.
    pub(super) index: Register,
    /// The place of each key in `GROUP BY`, and its value at each place here.
    pub(super) keys: Vec<(usize, Value)>,
    pub(super) is_listed: bool,
    /// If they are looked up in a public table: each row's row there, and each of those's place here.
    pub(super) root: Option<(Register, Vec<f64>)>,
}

impl Binder<'_> {
    /// `None` if it has no public keys, or too many.
    pub(super) fn dimension(
        &mut self,
        place: usize,
        key: &Key,
    ) -> Result<Option<Dimension>, Error> {
        let listed = self.listed_keys(key)?;
        let is_listed = listed.is_some();
        let value = &key.value;
        let found = match &value.kind {
            _ if is_listed => listed,
            Type::Tensor => {
                return refuse(format!("{:?} is a tensor; group by another column", key.names[0]));
            }
            _ if self.program.space(value.register()) == Space::Scalar => {
                Some((self.program.constant(0.0), value.clone()))
            }
            Type::Label(labels) if labels.texts.len() <= MAX_GROUPS => {
                Some(self.by_index(value, labels.texts.len()))
            }
            Type::Boolean => Some(self.by_index(value, 2)),
            Type::Number => self.evenly_spaced(key),
            Type::Date | Type::Timestamp => self.times(value)?,
            _ => None,
        };
        Ok(found.map(|(index, values)| Dimension {
            count: self.program.space(values.register()).slots(),
            index,
            keys: vec![(place, values)],
            is_listed,
            root: None,
        }))
    }

    /// The row of a public table that all of a key is looked up in.
    pub(super) fn root_of(&self, key: &Key) -> Option<(Register, Space)> {
        let is_listed = self.request.keys.keys().any(|given| names_it(given, key));
        let mut roots = key.value.parts.iter().map(|&part| {
            self.program.looked_up(part).map(|(table, row)| (row, self.program.space(table)))
        });
        let first = roots.next()??;
        let is_table = !self.request.schema.tables().is_empty() && self.is_row_of_table(first.0);
        (is_table && !is_listed && !key.value.optional && roots.all(|other| other == Some(first)))
            .then_some(first)
    }

    /// The combinations of `keys` in the rows of their public table that `live` can be true for.
    pub(super) fn looked_up_dimension(
        &mut self,
        keys: &[(usize, &Key)],
        (root, space): (Register, Space),
        live: Register,
    ) -> Result<Option<Dimension>, Error> {
        let in_table = |this: &Self, register| {
            this.program
                .looked_up(register)
                .filter(|&(table, row)| row == root && this.program.space(table) == space)
                .map(|found| found.0)
        };
        let tests: Vec<_> = self
            .program
            .conjuncts(live)
            .into_iter()
            .filter_map(|test| in_table(self, test))
            .collect();
        let mut values = Vec::new();
        let mut order = Vec::new();
        for (place, key) in keys {
            let value = self.bare(&key.value, |this, part| in_table(this, part).unwrap_or(part));
            order.extend(self.rising_keys(&value, false, false));
            values.push((*place, value));
        }
        let tests = self.known(&tests)?;
        let order = self.known(&order)?;
        let words = |row: usize| order.iter().map(|part| ordered(part[row])).collect::<Vec<_>>();
        let passing =
            || (0..space.slots()).filter(|&row| tests.iter().all(|test| test[row] == 1.0));
        let mut firsts = HashMap::new();
        for row in passing() {
            firsts.entry(words(row)).or_insert(row);
            if firsts.len() > MAX_GROUPS {
                return Ok(None);
            }
        }
        let mut classes: Vec<_> = firsts.into_iter().collect();
        classes.sort();
        let mut places = vec![f64::NAN; space.slots()];
        passing().for_each(|row| {
            places[row] = classes.partition_point(|class| class.0 < words(row)) as f64
        });
        let rows = self.program.table(classes.iter().map(|class| class.1 as f64));
        values.iter_mut().for_each(|(_, value)| {
            *value = value.moved(|register| self.program.gather(register, rows))
        });
        let index = self.program.look_up(places.clone(), root);
        Ok(Some(Dimension {
            count: classes.len().max(1),
            index,
            keys: values,
            is_listed: false,
            root: Some((root, places)),
        }))
    }

    /// Each row's place among the keys that the request lists for it, and those keys. A row goes to
    /// the first that it matches, so it is never in two groups.
    pub(super) fn listed_keys(&mut self, key: &Key) -> Result<Option<(Register, Value)>, Error> {
        key.names.iter().for_each(|name| _ = self.alias_bounds(name));
        let Some((given, texts)) = self.request.keys.iter().find(|(given, _)| names_it(given, key))
        else {
            return Ok(None);
        };
        self.used_keys.insert(given.clone());
        if !(1..=MAX_LISTED).contains(&texts.len()) {
            return refuse(format!(
                "{given:?} has {} listed keys; give 1 to {MAX_LISTED}",
                texts.len()
            ));
        }
        let value = &key.value;
        let is_ordered = matches!(value.kind, Type::Number | Type::Date | Type::Timestamp);
        let has_bins = is_ordered && texts.iter().any(|text| text.contains(".."));
        let is_text = has_bins || matches!(value.kind, Type::Label(_) | Type::Text);
        let mut labels = Labels { in_order: has_bins, ..Labels::default() };
        let mut shown = Vec::new();
        let mut tests = Vec::new();
        for text in texts {
            let (test, own) = self
                .listed_key(value, text)
                .map_err(|error| Error(format!("in the groups of {given:?}: {error}")))?;
            if tests.contains(&test) {
                return refuse(format!(
                    "the groups of {given:?} list {text:?} twice; list it once"
                ));
            }
            tests.push(test);
            shown.push(if is_text && !own.is_nan() { labels.texts.len() as f64 } else { own });
            labels.texts.extend(
                (!own.is_nan()).then(|| if has_bins { text.trim().into() } else { text.clone() }),
            );
        }
        let null = self.program.null();
        let index = tests.into_iter().enumerate().rev().fold(null, |later, (at, test)| {
            let at = self.program.constant(at as f64);
            self.program.choose(test, at, later)
        });
        let kind = if is_text { Type::Label(labels.into()) } else { value.kind.clone() };
        Ok(Some((index, Value::new(kind, self.program.table(shown), Range::unbounded(false)))))
    }

    /// A key's type, with other parts and nothing else.
    pub(super) fn bare(
        &mut self,
        key: &Value,
        mut part: impl FnMut(&mut Self, Register) -> Register,
    ) -> Value {
        let parts = key.parts.iter().map(|&own| part(self, own)).collect();
        Value { grain: key.grain, ..Value::of(key.kind.clone(), parts) }
    }

    /// Categories and the calendar are looked up too, but have no rows.
    fn is_row_of_table(&self, row: Register) -> bool {
        let made_from = self.program.for_records(&[row]);
        made_from.into_iter().any(|step| self.program.step(step).op == crate::program::Op::Find)
    }

    /// Whether a row has this key, and the key as a number: NaN for NULL, and 0 for text or a bin.
    fn listed_key(&mut self, value: &Value, text: &str) -> Result<(Register, f64), Error> {
        if text == "NULL"
            && !matches!(&value.kind, Type::Label(labels) if labels.texts.iter().any(|known| known == text))
        {
            return Ok((self.program.unary(Unary::IsNull, value.register()), f64::NAN));
        }
        let is_ordered = matches!(value.kind, Type::Number | Type::Date | Type::Timestamp);
        let Some((low, high)) = text.split_once("..").filter(|_| is_ordered) else {
            let key = self.written_key(value, text)?;
            let number = self.program.as_constant(key.register()).unwrap_or(0.0);
            return Ok((self.compare(value, &BinaryOperator::Eq, &key, &text)?, number));
        };
        let mut is_within = self.program.is_present(value.register());
        let mut ends = Vec::new();
        for (end, op) in [(low, BinaryOperator::GtEq), (high, BinaryOperator::Lt)] {
            if !end.trim().is_empty() {
                let end = self.written_key(value, end.trim())?;
                ends.extend(self.program.as_constant(end.register()));
                let side = self.compare(value, &op, &end, &text)?;
                is_within = self.program.and(is_within, side);
            }
        }
        match ends[..] {
            [low, high] if high <= low => {
                refuse(format!("the bin {text} is empty; put its lower end first"))
            }
            _ => Ok((is_within, 0.0)),
        }
    }

    fn written_key(&mut self, like: &Value, text: &str) -> Result<Value, Error> {
        let label = Value::label(&mut self.program, text);
        match &like.kind {
            Type::Number => match text.trim().parse::<f64>() {
                Ok(x) if x.is_finite() => {
                    Ok(self.literal_number(crate::program::tame(x), text.trim()))
                }
                _ => refuse(format!("{text:?} is not a number, a bin such as 0..10, or NULL")),
            },
            Type::Boolean => match text.trim().to_lowercase().parse::<bool>() {
                Ok(b) => Ok(Value::boolean(self.program.constant(u8::from(b).into()))),
                _ => refuse(format!("{text:?} is not true, false or NULL")),
            },
            Type::Date => self.as_date(label, &text),
            Type::Timestamp => self.as_timestamp(label, &text),
            _ => self.check_category(like, &label).map(|()| label),
        }
    }

    /// For a value that is its own place. One that may be absent after a left join gets NULL too.
    fn by_index(&mut self, value: &Value, count: usize) -> (Register, Value) {
        let places = (0..count).map(|at| at as f64).chain(value.optional.then_some(f64::NAN));
        let keys = self.program.table(places);
        let index = if value.optional {
            self.program.with(Binary::Coalesce, value.register(), count as f64)
        } else {
            value.register()
        };
        (index, Value::of(value.kind.clone(), vec![keys]))
    }

    /// Bounds say which keys there are. They never change a row's key, or a code such as 99 would
    /// be counted with the highest real value.
    fn evenly_spaced(&mut self, key: &Key) -> Option<(Register, Value)> {
        let mut range = key.value.range;
        if !range.is_bounded() {
            let (low, high) = key.names.iter().find_map(|name| self.alias_bounds(name))?;
            range = range.clamped(low, high);
        }
        let Range { low, high, .. } = range;
        let step = range.step()?;
        let last = Some(((high - low) / step).round()).filter(|&last| last < MAX_GROUPS as f64)?;
        let program = &mut self.program;
        let shifted = program.with(Binary::Add, key.value.register(), -low);
        let scaled = program.with(Binary::Multiply, shifted, step.recip());
        let rounded = program.unary(Unary::Round, scaled);
        let nearest = program.clamp(rounded, 0.0, last);
        // In steps: more than rounding puts between a value and its key, and less than parts two values.
        let rounding = 8.0 * f64::EPSILON * high.max(-low) / step;
        let apart = program.minus(scaled, nearest);
        let apart = program.unary(Unary::Absolute, apart);
        let is_key = program.with(Binary::Less, apart, (1e-3 / step.max(1.0) + rounding).min(0.5));
        let mut index = program.only_if(is_key, nearest);
        let keys = (0..=last as u32).map(|at| tidy(low + f64::from(at) * step, step));
        let keys = program.table(keys.chain(key.value.optional.then_some(f64::NAN)));
        if key.value.optional {
            let is_null = program.unary(Unary::IsNull, key.value.register());
            let after = program.constant(last + 1.0);
            index = program.choose(is_null, after, index);
        }
        Some((index, Value::number(keys, range)))
    }

    /// Every day within the bounds, or every start of the unit that the time was truncated to.
    fn times(&mut self, value: &Value) -> Result<Option<(Register, Value)>, Error> {
        let per_day = if matches!(value.kind, Type::Date) { 1.0 } else { DAY };
        let Some(grain) = value.grain.or((per_day == 1.0).then_some(Grain::Day)) else {
            return Ok(None);
        };
        let step =
            if grain < Grain::Day { (length(grain) * per_day / DAY).max(1.0) } else { per_day };
        let count = ((value.range.high - value.range.low) / step).ceil();
        if count > 1e6 {
            return Ok(None);
        }
        let times = self.program.table(
            (0..=count as u32)
                .map(|at| (value.range.low + f64::from(at) * step).min(value.range.high)),
        );
        let starts = self.truncated(&Value::of(value.kind.clone(), vec![times]), grain).register();
        let mut starts = self.known(&[starts])?.remove(0).to_vec();
        starts.dedup();
        if starts.len() > MAX_GROUPS {
            return Ok(None);
        }
        let keys = self.program.table(starts);
        let all = self.program.constant(1.0);
        let index = self.program.find(&[value.register()], &[keys], all, self.program.space(keys));
        Ok(Some((index, self.bare(value, |_, _| keys))))
    }
}

fn names_it(given: &str, key: &Key) -> bool {
    key.names.iter().any(|name| name.eq_ignore_ascii_case(given))
}

/// Drops the rounding error that steps such as 0.1 leave in a key.
fn tidy(key: f64, step: f64) -> f64 {
    let digits = (6.0 - step.log10()).clamp(0.0, 160.0) as usize;
    format!("{key:.digits$}").parse().unwrap_or(key) + 0.0
}
