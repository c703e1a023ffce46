//! What every format of table is read into.

use std::fmt::{Display, Write};
use std::ops::Range;

use veildraw_schema::{Element, Kind};

use crate::Error;

/// One format's rows.
pub(crate) trait Grid: Send {
    /// Fills `row`, which comes empty, with the next one that is not blank.
    fn next(&mut self, row: &mut Row) -> Result<bool, Error>;

    /// The columns, unless the format leaves them to a header.
    fn heads(&self) -> Option<&[Head]> {
        None
    }

    fn delimiter(&self) -> Option<u8> {
        None
    }

    /// What was guessed or left out.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// What the rows so far have shown of how the file is written.
    fn habits(&self) -> Habits {
        Habits::default()
    }
}

/// What a schema may have to say about a file of text.
#[derive(Clone, Copy, Default)]
pub(crate) struct Habits {
    pub(crate) code_page: Option<&'static str>,
    /// Whether a cell such as `5"` could close a quote that an earlier row left open.
    pub(crate) has_loose_quote: bool,
    pub(crate) has_line_break: bool,
}

/// A column that its file describes.
#[derive(Clone, Debug)]
pub(crate) struct Head {
    pub(crate) name: String,
    /// Its element and shape, if each cell is an array of numbers.
    pub(crate) tensor: Option<(Element, Vec<usize>)>,
}

impl Head {
    pub(crate) fn kind(&self) -> Option<Kind> {
        self.tensor.clone().map(|(element, shape)| Kind::Tensor { element, shape })
    }
}

/// How a cell's text came about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Origin {
    /// As a person or a program spelt it, in whatever locale.
    Spelt,
    /// From a value with a type, so it is in the plain form.
    Typed,
    /// From a string, in a format that also has numbers. So it is not one.
    String,
    /// It is no text, but some of the row's numbers.
    Numbers,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Row {
    pub(crate) text: String,
    pub(crate) cells: Vec<Range<usize>>,
    /// One for each cell, or none if all are spelt.
    origins: Vec<Origin>,
    /// Doubles hold every element of a tensor exactly.
    numbers: Vec<f64>,
    /// Its line or its number, from 1.
    pub(crate) line: u64,
    /// The blank rows just before it.
    pub(crate) gap: u64,
}

impl Row {
    /// An empty row that takes so many short cells without growing.
    pub(crate) fn with_room(cells: usize) -> Self {
        Self {
            text: String::with_capacity(8 * cells),
            cells: Vec::with_capacity(cells),
            origins: Vec::with_capacity(cells),
            ..Self::default()
        }
    }

    pub(crate) fn clear(&mut self) {
        self.text.clear();
        self.cells.clear();
        self.origins.clear();
        self.numbers.clear();
        self.gap = 0;
    }

    pub(crate) fn push(&mut self, origin: Origin, value: impl Display) {
        let start = self.text.len();
        let _ = write!(self.text, "{value}");
        self.cells.push(start..self.text.len());
        self.origins.push(origin);
    }

    /// As [`push`](Self::push), without the cost of formatting.
    pub(crate) fn push_text(&mut self, origin: Origin, text: &str) {
        self.cells.push(self.text.len()..self.text.len() + text.len());
        self.text.push_str(text);
        self.origins.push(origin);
    }

    pub(crate) fn push_missing(&mut self) {
        self.push_text(Origin::Typed, "");
    }

    /// A float keeps its point, so that a column of whole ones stays a column of floats.
    pub(crate) fn push_float(&mut self, x: impl std::fmt::Debug) {
        self.push(Origin::Typed, format_args!("{x:?}"));
    }

    /// A time in nanoseconds since 1970. At midnight it is a date.
    pub(crate) fn push_time(&mut self, nanoseconds: i128) {
        const DAY: i128 = 86_400_000_000_000;
        let (days, rest) = (nanoseconds.div_euclid(DAY), nanoseconds.rem_euclid(DAY));
        let date = i32::try_from(days).map(|days| (days, veildraw_schema::format_date(days)));
        match date.ok().filter(|(days, date)| veildraw_schema::parse_date(date) == Some(*days)) {
            Some((_, date)) if rest == 0 => self.push(Origin::Typed, date),
            Some((_, date)) => self.push(Origin::Typed, format_args!("{date} {}", clock(rest))),
            None => self.push(Origin::Typed, format_args!("day {days} from 1970")),
        }
    }

    /// `fill` adds the elements of one tensor.
    pub(crate) fn push_numbers<T>(&mut self, fill: impl FnOnce(&mut Vec<f64>) -> T) -> T {
        let start = self.numbers.len();
        let outcome = fill(&mut self.numbers);
        self.cells.push(start..self.numbers.len());
        self.origins.push(Origin::Numbers);
        outcome
    }

    #[inline(always)]
    pub(crate) fn origin(&self, index: usize) -> Origin {
        self.origins.get(index).copied().unwrap_or(Origin::Spelt)
    }

    /// A cell without the spaces around it. A tensor has no text.
    #[inline(always)]
    pub(crate) fn cell(&self, index: usize) -> &str {
        if self.origin(index) == Origin::Numbers {
            return "";
        }
        let cell = &self.text[self.cells[index].clone()];
        match cell.as_bytes() {
            [b'!'..=b'~'] | [b'!'..=b'~', .., b'!'..=b'~'] => cell,
            _ => trim(cell),
        }
    }

    pub(crate) fn numbers(&self, index: usize) -> Option<&[f64]> {
        (self.origin(index) == Origin::Numbers).then(|| &self.numbers[self.cells[index].clone()])
    }

    pub(crate) fn cells(&self) -> impl ExactSizeIterator<Item = &str> {
        (0..self.cells.len()).map(|index| self.cell(index))
    }

    pub(crate) fn filled(&self) -> usize {
        self.cells().filter(|cell| !cell.is_empty()).count()
    }
}

/// Without the spaces around it, invisible ones included.
pub(crate) fn trim(cell: &str) -> &str {
    cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'))
}

/// So many nanoseconds as hours, minutes and seconds.
pub(crate) fn clock(nanoseconds: i128) -> String {
    let (sign, seconds) =
        (if nanoseconds < 0 { "-" } else { "" }, nanoseconds.abs() / 1_000_000_000);
    let fraction = format!(".{:09}", nanoseconds.abs() % 1_000_000_000);
    let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
    format!("{sign}{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}
