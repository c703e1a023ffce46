//! Chooses between the readings of a cell such as `1,234` or `01/02/2024`.
//!
//! The owner's word comes first: an option, or else the schema's file. Failing that, the choice is
//! guessed from the cells of the column that have only one reading, or else from those of its file.
//! Under a schema, a guess stands only if it is what the delimiter alone suggests. So other rows can
//! have the cell refused, and can never change its value.

use veildraw_schema::{Column, DateOrder, Element, Kind, Mark, Spelling};

use super::TableFile;
use super::cell::{self, Guess};
use super::spelling::{Form, Readings};
use crate::error::quote;
use crate::grid::{Origin, Row};
use crate::input::Input;
use crate::meter::Meter;
use crate::{Error, Options};

/// The two things that have conventions.
const NUMBERS: usize = 0;
const DATES: usize = 1;
/// The conventions for numbers, as indices of [`Readings::each`].
const POINT: usize = 0;
const COMMA: usize = 1;

/// Whether some cell can be read only under the first convention, and only under the second.
type Votes = [bool; 2];

pub(super) struct Locale {
    input: Input,
    options: Options,
    expected: Vec<String>,
    delimiter: Option<u8>,
    columns: Vec<ColumnState>,
    /// For each column, the votes of its numbers and of its dates, from a pass that was made for either.
    surveys: [Vec<[Votes; 2]>; 2],
    /// The warning for the first cell that was read by the delimiter alone.
    assumed: Option<String>,
    /// The first cell that other rows decided.
    guessed: Option<String>,
}

#[derive(Clone, Default)]
struct ColumnState {
    stated: Spelling,
    /// Whether the schema gives it a type that is no number or date.
    is_text: bool,
    holds_floats: bool,
    currency: Option<char>,
    /// Whether its cells like `1.234` have been found to be decimals.
    has_points: bool,
    dates: Votes,
    usage: Usage,
}

/// The conventions under which a column's cells have been read.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    chosen: [Votes; 2],
    /// Whether a point marked thousands in a cell that `unseal` could have written.
    needs_thousands: bool,
}

/// What a cell is in the plain form.
pub(super) enum Plain {
    Unchanged,
    Respelt(String),
    /// The problem, and the option that settles it.
    Ambiguous(String),
}

impl Locale {
    pub(super) fn new(
        input: &Input,
        options: &Options,
        expected: &[String],
        delimiter: Option<u8>,
    ) -> Self {
        Self {
            input: input.clone(),
            options: options.clone(),
            expected: expected.into(),
            delimiter,
            columns: Vec::new(),
            surveys: Default::default(),
            assumed: None,
            guessed: None,
        }
    }

    pub(super) fn set_width(&mut self, columns: usize) {
        self.columns.resize(columns, ColumnState::default());
        // A lone column shows no delimiter, so it says nothing about the decimal mark.
        if columns == 1 && self.options.is_strict() && self.options.delimiter.is_none() {
            self.delimiter = self.delimiter.and(Some(b','));
        }
    }

    /// Says which of the schema's columns the cells at `position` go to.
    pub(super) fn describe(&mut self, position: usize, column: &Column) {
        let state = &mut self.columns[position];
        state.stated = self.options.spellings.get(column.name()).copied().unwrap_or_default();
        state.is_text = matches!(column.kind(), Kind::Text { .. } | Kind::Category { .. });
        state.holds_floats = matches!(
            column.kind(),
            Kind::Float { .. } | Kind::Tensor { element: Element::F32 | Element::F64, .. }
        );
    }

    pub(super) fn usage(&self, position: usize) -> Usage {
        self.columns[position].usage
    }

    /// Whether a cell that is a float as it stands might mean another.
    #[inline]
    pub(super) fn doubts(&mut self, row: &Row, position: usize) -> bool {
        !self.columns[position].has_points
            && row.origin(position) != Origin::Typed
            && cell::may_be_thousands(row.cell(position))
    }

    pub(super) fn plain(&mut self, row: &Row, position: usize) -> Result<Plain, Error> {
        let cell = row.cell(position);
        let month_first = self.given(DATES).or(self.columns[position].stated(DATES)) == Some(1);
        let as_date = month_first
            .then(|| Readings::of(&cell.replace('.', "/"), self.options.years_from))
            .flatten()
            .filter(|found| !matches!(found.form, Form::Number(_)));
        let found = as_date
            .or_else(|| Readings::of(cell, self.options.years_from))
            .filter(|_| row.origin(position) != Origin::Typed);
        let Some(mut readings) = found else { return Ok(Plain::Unchanged) };
        let ambiguous = |problem: &str| Ok(Plain::Ambiguous(format!("{} {problem}", quote(cell))));
        let kind = if matches!(readings.form, Form::Number(_)) { NUMBERS } else { DATES };
        let given = self.given(kind);
        let column = &mut self.columns[position];
        match readings.form {
            Form::ShortDate => {
                return ambiguous(
                    "has a year of two digits; give the earliest year that it can be, as in --years-from 1930",
                );
            }
            Form::Number(Some(sign)) if *column.currency.get_or_insert(sign) != sign => {
                return ambiguous(
                    "is in another currency than the cells above; convert them to one, or make the column text with --schema",
                );
            }
            _ => {}
        }
        readings.vote().filter(|_| kind == DATES).inspect(|&choice| column.dates[choice] = true);
        let has_both_orders = column.dates == [true; 2];
        let choice = match (given, column.stated(kind)) {
            (Some(choice), _) => Some(choice),
            (_, Some(choice)) if readings.each[choice].is_none() => {
                let key = if kind == NUMBERS { "decimal" } else { "dates" };
                return ambiguous(&format!(
                    "is not written as the schema's `{key}` says; correct the cell, or that key"
                ));
            }
            (_, Some(COMMA)) if kind == NUMBERS && self.may_be_unsealed(cell) => {
                self.unsealed_or_thousands(position, cell)?
            }
            (_, Some(choice)) => Some(choice),
            _ if kind == DATES && has_both_orders => {
                return ambiguous(
                    "has its day and its month in the other order than a cell above; correct one of them",
                );
            }
            _ if readings.is_ambiguous() => self.convention(position, kind, cell)?,
            _ => readings.vote().or(Some(0)),
        };
        let Some(choice) = choice else { return ambiguous(&self.question(position, kind)) };
        let needs_thousands = kind == NUMBERS && choice == COMMA && self.may_be_unsealed(cell);
        let column = &mut self.columns[position];
        column.has_points |= kind == NUMBERS && readings.is_ambiguous() && choice == POINT;
        column.usage.chosen[kind][choice] |= readings.each[0] != readings.each[1];
        column.usage.needs_thousands |= needs_thousands;
        Ok(readings.each[choice].take().map_or(Plain::Unchanged, Plain::Respelt))
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        let guessed = self.guessed.as_ref().map(|cell| {
            format!(
                "other rows decided how {cell} was read, which privacy does not cover; \
                 say how with --decimal or --dates, or in a schema"
            )
        });
        self.assumed.clone().into_iter().chain(guessed)
    }

    fn given(&self, kind: usize) -> Option<usize> {
        [self.options.decimal_comma, self.options.month_first][kind].map(usize::from)
    }

    fn question(&self, position: usize, kind: usize) -> String {
        let (problem, key) = match (kind, self.columns[position].stated(NUMBERS)) {
            (DATES, _) => (
                "could have its day or its month first; say which with --dates dmy or --dates mdy",
                r#"dates = "dmy" or "mdy""#,
            ),
            (_, stated) => (
                "could have its thousands or its decimals marked; say which with --decimal point or --decimal comma",
                if stated.is_some() {
                    r#"thousands = "point""#
                } else {
                    r#"decimal = "point" or "comma""#
                },
            ),
        };
        match self.options.is_strict() && self.columns[position].stated.thousands.is_none() {
            true => format!("{problem}, or give the schema's column {key}"),
            false => problem.into(),
        }
    }

    /// Whether this is a cell like `1.234`, in a file with the layout that `unseal` writes.
    fn may_be_unsealed(&self, cell: &str) -> bool {
        let is_lone = self.delimiter.is_some() && self.columns.len() == 1;
        let has_commas =
            self.delimiter == Some(b',') || (is_lone && self.options.delimiter.is_none());
        has_commas && cell::may_be_thousands(cell)
    }

    /// What `unseal` writes has to seal again under a schema that names the decimal comma. So the
    /// schema alone fixes the reading of such a cell, and a file that belies it is refused.
    fn unsealed_or_thousands(
        &mut self,
        position: usize,
        cell: &str,
    ) -> Result<Option<usize>, Error> {
        let column = &self.columns[position];
        if !column.holds_floats {
            return Ok(Some(COMMA));
        } else if column.stated.thousands.is_some() {
            let has_decimal_points = self.survey(NUMBERS)?[position][NUMBERS][POINT];
            return Ok((!has_decimal_points).then_some(COMMA));
        }
        self.assumed.get_or_insert_with(|| {
            format!(
                "the point in {} was read as a decimal point, as `unseal` writes it; \
                 if it marks thousands, give the schema's column thousands = \"point\"",
                quote(cell)
            )
        });
        Ok(self.guess(position, NUMBERS, cell)?.filter(|&choice| choice == POINT))
    }

    /// The reading of an ambiguous cell about which the owner has said nothing.
    fn convention(
        &mut self,
        position: usize,
        kind: usize,
        cell: &str,
    ) -> Result<Option<usize>, Error> {
        let suggested = (kind == NUMBERS).then_some(usize::from(self.delimiter == Some(b';')));
        if self.options.is_strict() {
            let agrees = suggested.is_some() && self.guess(position, kind, cell)? == suggested;
            return Ok(suggested.filter(|_| agrees));
        }
        let guess = self.guess(position, kind, cell)?;
        if guess.is_some() && guess != suggested && self.options.schema.is_none() {
            self.guessed.get_or_insert_with(|| quote(cell));
        }
        Ok(guess)
    }

    /// What the whole file suggests.
    fn guess(&mut self, position: usize, kind: usize, cell: &str) -> Result<Option<usize>, Error> {
        let survey = self.survey(kind)?;
        let votes = match survey[position][kind] {
            [false, false] => [0, 1].map(|choice| survey.iter().any(|column| column[kind][choice])),
            own => own,
        };
        let own_is_silent = survey[position][kind] == [false; 2];
        Ok(match (votes, self.delimiter, cell.contains(',')) {
            ([true, false], Some(b';'), true) if kind == NUMBERS && own_is_silent => None,
            ([first, second], ..) if first != second => Some(usize::from(second)),
            _ if kind == DATES || !own_is_silent => None,
            // Semicolons are used where the comma is taken, and there a point marks thousands.
            ([false, false], Some(b';'), true) => {
                self.assumed.get_or_insert_with(|| {
                    format!(
                        "the comma in {} was read as a decimal comma; if it marks thousands, give --decimal point",
                        quote(cell)
                    )
                });
                Some(COMMA)
            }
            (_, Some(b';'), _) | (.., true) => None,
            _ => Some(POINT),
        })
    }

    fn survey(&mut self, kind: usize) -> Result<&[[Votes; 2]], Error> {
        if self.surveys[kind].is_empty() {
            self.surveys[kind] = self.take_survey(kind)?;
        }
        Ok(&self.surveys[kind])
    }

    /// A column with any other text in it has no vote.
    fn take_survey(&self, kind: usize) -> Result<Vec<[Votes; 2]>, Error> {
        let mut table =
            TableFile::open(&self.input, &self.options, &self.expected, &Meter::default())?;
        let mut columns = Vec::from_iter(
            self.columns.iter().map(|column| (!column.is_text).then_some([[false; 2]; 2])),
        );
        let is_usual =
            |columns: &[Option<[Votes; 2]>]| columns.iter().flatten().all(|votes| !votes[0][1]);
        while table.advance()? {
            // Most files are like this, and are spared the rest of the pass.
            if kind == NUMBERS
                && table.row.line == 10_000
                && self.delimiter == Some(b',')
                && is_usual(&columns)
            {
                break;
            }
            for (position, column) in columns.iter_mut().enumerate() {
                let (Some(votes), cell) = (&mut *column, table.row.cell(position)) else {
                    continue;
                };
                if table.row.origin(position) == Origin::Typed
                    || cell::is_absent(cell, &self.options.missing)
                {
                    continue;
                }
                match cell::guess(cell) {
                    Guess::Float(_) => {
                        votes[0][0] |= cell.contains('.') && !cell::may_be_thousands(cell)
                    }
                    Guess::Text | Guess::Code => {
                        match Readings::of(cell, self.options.years_from) {
                            Some(readings) => {
                                let kind = usize::from(!matches!(readings.form, Form::Number(_)));
                                readings.vote().inspect(|&choice| votes[kind][choice] = true);
                            }
                            None => *column = None,
                        }
                    }
                    _ => {}
                }
            }
        }
        Ok(columns.into_iter().map(Option::unwrap_or_default).collect())
    }
}

impl ColumnState {
    /// The convention that the schema's file names.
    fn stated(&self, kind: usize) -> Option<usize> {
        let Spelling { decimal, thousands, dates } = self.stated;
        let is_second = match kind {
            NUMBERS => decimal
                .map(|mark| mark == Mark::Comma)
                .or(thousands.map(|mark| mark == Mark::Point)),
            _ => dates.map(|order| order == DateOrder::Mdy),
        };
        is_second.map(usize::from)
    }
}

impl Usage {
    /// Adds the same column of another file.
    pub(super) fn add(&mut self, other: Self) {
        let pairs = self.chosen.as_flattened_mut().iter_mut().zip(other.chosen.as_flattened());
        pairs.for_each(|(own, other)| *own |= other);
        self.needs_thousands |= other.needs_thousands;
    }

    /// What a schema has to say for a column of this type to be read in the same way.
    pub(super) fn spelling(&self, kind: &Kind) -> Spelling {
        let mut spelling = Spelling::default();
        match (kind, self.chosen) {
            (Kind::Integer { .. } | Kind::Float { .. }, [[point, comma], _]) if point != comma => {
                spelling.decimal = Some(if comma { Mark::Comma } else { Mark::Point });
                let is_needed = self.needs_thousands && matches!(kind, Kind::Float { .. });
                spelling.thousands = is_needed.then_some(Mark::Point);
            }
            (Kind::Date { .. }, [_, [day, month]]) if day != month => {
                spelling.dates = Some(if month { DateOrder::Mdy } else { DateOrder::Dmy });
            }
            _ => {}
        }
        spelling
    }
}
