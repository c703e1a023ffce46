//! Names and types from a pass over every row.
//!
//! The schema is public, so nothing else about the data may reach it: no bounds, no categories,
//! and only a coarse class for the length of text.

use std::collections::BTreeSet;

use veildraw_schema::{Column, Kind, MAX_TEXT_BYTES, Reading, Schema, Spelling, parse_date};

use super::cell::{self, Guess};
use super::locale::{Plain, Usage};
use super::{TableFile, no_rows, suggest};
use crate::error::quote;
use crate::grid::{Habits, Origin};
use crate::input::Input;
use crate::meter::Meter;
use crate::{Error, Options};

const MIN_TEXT_BYTES: usize = 16;
/// Limits on the values that a draft remembers: in one column, in all, and on the length of one.
const CATEGORIES_PER_COLUMN: usize = 256;
const CATEGORIES_IN_ALL: usize = 32_768;
const CATEGORY_BYTES: usize = 128;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Seal,
    /// Also collects each column's values, which is slower.
    Draft,
}

#[derive(Clone, Debug)]
pub(crate) struct Inference {
    pub(crate) schema: Schema,
    /// By column, a tighter type that comes from the data and so is not in the schema.
    pub(crate) suggestions: Vec<Option<Kind>>,
    /// By column, how its numbers or dates were found to be written.
    pub(crate) spellings: Vec<Spelling>,
    pub(crate) reading: Reading,
    pub(crate) warnings: Vec<String>,
    /// The columns that had no value.
    pub(crate) blank: Vec<String>,
}

impl Inference {
    pub(crate) fn of(schema: Schema, warnings: Vec<String>) -> Self {
        Self {
            schema,
            suggestions: Vec::new(),
            spellings: Vec::new(),
            reading: Reading::default(),
            warnings,
            blank: Vec::new(),
        }
    }
}

/// `paths` is not empty. The first file gives the names and their order.
pub(crate) fn infer(
    paths: &[Input],
    options: &Options,
    purpose: Purpose,
    progress: &dyn Fn(u64),
) -> Result<Inference, Error> {
    let first = TableFile::open(&paths[0], options, &[], &Meter::default())?;
    let names: Vec<String> = first.names().cloned().collect();
    let room = match purpose {
        Purpose::Seal => 0,
        Purpose::Draft => CATEGORIES_PER_COLUMN.min(CATEGORIES_IN_ALL / names.len()),
    };
    let mut profiles = Vec::from_iter(names.iter().map(|_| Profile::new(room)));
    let (meter, mut reported, mut has_rows) = (Meter::default(), 0, false);
    let mut habits = Vec::new();
    for path in paths {
        let mut table = TableFile::open(path, options, &names, &meter)?;
        let origin = paths[0].display().to_string();
        let positions = table.locate(&names, &origin, options.ignore_extra_columns)?;
        for (profile, &position) in profiles.iter_mut().zip(&positions) {
            profile.add_tensor(table.tensor(position));
        }
        while table.advance()? {
            has_rows = true;
            for (profile, &position) in profiles.iter_mut().zip(&positions) {
                let cell = table.row.cell(position);
                if cell.len() > MAX_TEXT_BYTES {
                    let problem = format!("the cell is over {MAX_TEXT_BYTES} bytes; shorten it");
                    return Err(table.cell_error(position, problem));
                }
                if cell::is_absent(cell, &options.missing) {
                    profile.has_gap = true;
                } else {
                    profile.add(&mut table, position)?;
                }
            }
            if meter.bytes() != reported {
                reported = meter.bytes();
                progress(reported);
            }
        }
        habits.push(table.grid.habits());
        for (profile, &position) in profiles.iter_mut().zip(&positions) {
            profile.usage.add(table.locale.usage(position));
        }
    }

    if !has_rows {
        return Err(no_rows(&paths[0]));
    }
    // It would be a number or a date if it were not ambiguous, so text would be the wrong answer.
    if let Some(error) =
        profiles.iter_mut().filter(|p| p.texts + p.codes == 0).find_map(|p| p.ambiguity.take())
    {
        return Err(error);
    }
    let columns = names.iter().zip(&profiles).map(|(name, p)| Column::new(name, p.kind()));
    let schema = Schema::new(columns.collect()).map_err(|e| first.header_error(e.to_string()))?;
    if options.header.is_none()
        && first.grid.heads().is_none()
        && header_is_data(&schema, &profiles)
    {
        return Err(first.header_error(
            "the first row looks like data, which as column names would become public; \
             pass --no-header if it is data, or --header if it is the names",
        ));
    }
    Ok(Inference {
        schema,
        suggestions: profiles.iter().map(Profile::suggestion).collect(),
        spellings: profiles.iter().map(|profile| profile.usage.spelling(&profile.kind())).collect(),
        reading: reading(&habits, options),
        warnings: names.iter().zip(&profiles).filter_map(|(name, p)| p.warning(name)).collect(),
        blank: names
            .iter()
            .zip(&profiles)
            .filter(|(_, p)| p.total() == 0 && p.tensor.is_none())
            .map(|(name, _)| name.clone())
            .collect(),
    })
}

/// What a schema has to say for files with these habits. It is silent where they disagree.
fn reading(habits: &[Habits], options: &Options) -> Reading {
    let code_pages: BTreeSet<&str> = habits.iter().filter_map(|file| file.code_page).collect();
    let has_loose_quote = habits.iter().any(|file| file.has_loose_quote);
    let has_line_break = habits.iter().any(|file| file.has_line_break);
    Reading {
        encoding: code_pages.first().filter(|_| code_pages.len() == 1).map(|&name| name.into()),
        single_line: options.single_line || (has_loose_quote && !has_line_break),
    }
}

/// Whether a column of figures is named by one, or each column that is not text by one of its values.
fn header_is_data(schema: &Schema, profiles: &[Profile]) -> bool {
    let is_figures = |name: &str| {
        let first = name.split([' ', 'T']).next().unwrap_or_default();
        let is_value = !cell::is_name(name)
            || parse_date(first).is_some()
            || name.split_whitespace().all(|word| cell::float(word).is_some());
        is_value && name.contains(|c: char| c.is_ascii_digit())
    };
    let named = schema.columns().iter().zip(profiles);
    if named.into_iter().any(|(column, profile)| is_figures(column.name()) && profile.total() > 0) {
        return true;
    }
    let mut typed =
        schema.columns().iter().filter(|c| !matches!(c.kind(), Kind::Text { .. })).peekable();
    typed.peek().is_some() && typed.all(|c| !cell::is_name(c.name()))
}

/// What one column's cells have looked like.
#[derive(Default)]
struct Profile {
    tensor: Option<Kind>,
    /// The first cell that has two readings, and nothing to choose by.
    ambiguity: Option<Error>,
    usage: Usage,
    integers: Span<i64>,
    floats: Span<f64>,
    dates: Span<i32>,
    booleans: u64,
    codes: u64,
    texts: u64,
    /// Whether a float would change one of the integers.
    wide_integer: bool,
    /// Whether a value is missing, and whether one of `floats` is not spelt like `36.0`.
    has_gap: bool,
    has_fraction: bool,
    /// The first cell of `texts`, and its place.
    first_text: String,
    /// Whether one of `texts` is no local spelling of a number or date.
    prose: bool,
    longest: usize,
    /// The distinct cells, until there are more than `room`.
    values: Option<BTreeSet<String>>,
    room: usize,
}

impl Profile {
    fn new(room: usize) -> Self {
        Self { values: Some(BTreeSet::new()), room, ..Self::default() }
    }

    #[inline]
    fn add(&mut self, table: &mut TableFile, position: usize) -> Result<(), Error> {
        let (TableFile { row, locale, .. }, respelt) = (&mut *table, &mut String::new());
        let (mut guess, is_string) =
            (cell::guess(row.cell(position)), row.origin(position) == Origin::String);
        let is_local = match guess {
            Guess::Float(_) => !is_string && locale.doubts(row, position),
            Guess::Text => self.texts == 0,
            _ => false,
        };
        match if is_local { locale.plain(row, position)? } else { Plain::Unchanged } {
            Plain::Unchanged => {}
            Plain::Respelt(plain) => (guess, *respelt) = (cell::guess(&plain), plain),
            Plain::Ambiguous(problem) => {
                self.ambiguity.get_or_insert_with(|| table.cell_error(position, problem));
                guess = Guess::Marker;
            }
        }
        let cell = table.row.cell(position);
        self.longest = self.longest.max(cell.len());
        match guess {
            Guess::Integer(_) | Guess::Float(_) if is_string => self.codes += 1,
            Guess::Marker => {}
            Guess::Integer(n) => {
                self.integers.add(n);
                self.wide_integer |= n.unsigned_abs() > 1 << 53
                    && cell::float(if respelt.is_empty() { cell } else { respelt }).is_none();
            }
            Guess::Float(x) => {
                self.floats.add(x);
                self.has_fraction |= table.row.origin(position) == Origin::Typed
                    || !cell.ends_with(".0")
                    || cell::integer(cell).is_none();
            }
            Guess::Date(days) => self.dates.add(days),
            Guess::Boolean => self.booleans += 1,
            Guess::Code => self.codes += 1,
            Guess::Text => {
                if self.texts == 0 {
                    let (path, unit, line) = (table.path.display(), table.unit, table.row.line);
                    self.first_text = format!("{} ({path}, {unit} {line})", quote(cell));
                }
                self.texts += 1;
                self.prose = self.prose || !cell::is_figure(cell);
            }
        }
        if let Some(values) = &mut self.values
            && !values.contains(cell)
        {
            if values.len() < self.room && cell.len() <= CATEGORY_BYTES {
                values.insert(cell.into());
            } else {
                self.values = None;
            }
        }
        Ok(())
    }

    /// Files can hold the same arrays in narrower and wider types.
    fn add_tensor(&mut self, kind: Option<Kind>) {
        let rank = |kind: &Kind| match kind {
            Kind::Tensor { element, .. } => {
                Some((crate::tensor::is_float(*element), element.size()))
            }
            _ => None,
        };
        self.tensor = kind.into_iter().chain(self.tensor.take()).max_by_key(rank);
    }

    fn typed(&self) -> u64 {
        self.integers.count + self.floats.count + self.dates.count + self.booleans
    }

    fn total(&self) -> u64 {
        self.typed() + self.codes + self.texts
    }

    fn kind(&self) -> Kind {
        let all = |count: u64| count > 0 && count == self.total();
        if let Some(tensor) = &self.tensor {
            tensor.clone()
        } else if all(self.integers.count)
            || (all(self.floats.count) && self.has_gap && !self.has_fraction)
        {
            // pandas writes a column of integers with a gap as floats.
            Kind::Integer { bounds: None }
        } else if all(self.integers.count + self.floats.count) && !self.wide_integer {
            Kind::Float { bounds: None }
        } else if all(self.dates.count) {
            Kind::Date { bounds: None }
        } else if all(self.booleans) {
            Kind::Boolean
        } else {
            let class = self.longest.next_power_of_two();
            Kind::Text { max_bytes: class.clamp(MIN_TEXT_BYTES, MAX_TEXT_BYTES) }
        }
    }

    fn suggestion(&self) -> Option<Kind> {
        match self.kind() {
            Kind::Integer { .. } => {
                let whole = self.floats.range.map(|(low, high)| (low as i64, high as i64));
                self.integers.range.or(whole).map(suggest::integer_bounds)
            }
            Kind::Float { .. } => {
                let mut all = self.floats;
                if let Some((low, high)) = self.integers.range {
                    all.add(low as f64);
                    all.add(high as f64);
                }
                all.range.and_then(suggest::float_bounds)
            }
            Kind::Date { .. } => self.dates.range.and_then(suggest::date_bounds),
            // Values that seldom repeat are names or identifiers, not categories.
            Kind::Text { .. } => (self.values.as_ref())
                .filter(|values| 2 * values.len() as u64 <= self.total())
                .map(|values| Kind::Category { values: values.iter().cloned().collect() }),
            _ => None,
        }
    }

    fn warning(&self, name: &str) -> Option<String> {
        let reason = match self.kind() {
            Kind::Text { .. } if self.texts > 0 && (!self.prose || self.typed() >= self.texts) => {
                format!(
                    "is text because of {}; write numbers as 1234.5 and dates as 2024-12-31, \
                     and name any marker of missing values with --missing",
                    self.first_text,
                )
            }
            Kind::Text { .. } if self.texts == 0 && self.codes > 0 => {
                "is text, since as numbers its values would lose leading zeros, a + or digits, or its file has them as strings; \
                 to choose another type, give a schema"
                    .into()
            }
            Kind::Text { .. } if self.texts == 0 && self.typed() > 0 => {
                "is text, since no other type holds all its values exactly".into()
            }
            _ => return None,
        };
        Some(format!("column {} {reason}", quote(name)))
    }
}

/// A count of values, and their least and greatest.
#[derive(Clone, Copy, Default)]
struct Span<T> {
    count: u64,
    range: Option<(T, T)>,
}

impl<T: Copy + PartialOrd> Span<T> {
    fn add(&mut self, value: T) {
        self.count += 1;
        let (low, high) = self.range.get_or_insert((value, value));
        *low = if value < *low { value } else { *low };
        *high = if value > *high { value } else { *high };
    }
}
