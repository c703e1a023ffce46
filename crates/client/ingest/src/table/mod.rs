//! Tables of any format: a header, and rows that agree with it.
//!
//! Each format is a [`Grid`] of cells. `infer` and `reader` share the spellings in `cell`, and
//! `locale` brings local ones to those. So every format of the same data gives the same records.

pub(crate) mod cell;
mod infer;
mod keys;
mod locale;
mod reader;
mod spelling;
mod suggest;
mod title;

use std::collections::{HashMap, HashSet, VecDeque};
use std::path::{Path, PathBuf};

pub(crate) use infer::{Inference, Purpose, infer};
use locale::Locale;
pub(crate) use reader::Reader;
use veildraw_schema::Kind;

use crate::arrow::Columnar;
use crate::error::quote;
use crate::format::Format;
use crate::grid::{Grid, Origin, Row};
use crate::header::{count_names, tidy};
use crate::input::Input;
use crate::json_lines::JsonLines;
use crate::meter::Meter;
use crate::numpy::Arrays;
use crate::source::Source;
use crate::tally::counted;
use crate::workbook::Workbook;
use crate::{Error, Options, csv};

const TOTALS: [&str; 4] = ["total", "totals", "grand total", "sum"];

struct TableFile {
    path: PathBuf,
    /// What a place in it is called.
    unit: &'static str,
    grid: Box<dyn Grid>,
    row: Row,
    ahead: VecDeque<Row>,
    locale: Locale,
    /// One for each cell of a row. An unnamed column has an empty one.
    names: Vec<String>,
    header_line: Option<u64>,
    /// Unnamed columns after the first, as trailing delimiters make. They have to stay empty.
    unnamed: Vec<usize>,
    refuse_repeated_header: bool,
    blank_rows: u64,
    /// One of the latest lines, if it looks like a spreadsheet's sums or a note.
    total_line: Option<u64>,
    left_out: Vec<String>,
}

impl TableFile {
    /// `expected` names the columns of a file without a header. It is empty if they are unknown.
    fn open(
        input: &Input,
        options: &Options,
        expected: &[String],
        meter: &Meter,
    ) -> Result<Self, Error> {
        let grid: Box<dyn Grid> = match input.format {
            Format::Json => Box::new(JsonLines::open(input, options, meter)?),
            Format::Workbook => Box::new(Workbook::open(input, options, meter)?),
            Format::Parquet | Format::Arrow => Box::new(Columnar::open(input, meter)?),
            Format::Npy | Format::Npz => Box::new(Arrays::open(input, options, meter)?),
            _ => Box::new(csv::Rows::open(Source::open(input, meter)?, options, expected)?),
        };
        let mut table = Self {
            path: input.to_path_buf(),
            unit: if matches!(input.format, Format::Csv | Format::Json) { "line" } else { "row" },
            locale: Locale::new(input, options, expected, grid.delimiter()),
            grid,
            row: Row::default(),
            ahead: VecDeque::new(),
            names: Vec::new(),
            header_line: None,
            unnamed: Vec::new(),
            refuse_repeated_header: false,
            blank_rows: 0,
            total_line: None,
            left_out: Vec::new(),
        };
        match table.grid.heads() {
            Some(heads) => table.names = heads.iter().map(|head| tidy(&head.name)).collect(),
            None => table.read_header(options, expected)?,
        }
        table.check_names()?;
        table.locale.set_width(table.names.len());
        Ok(table)
    }

    fn read_header(&mut self, options: &Options, expected: &[String]) -> Result<(), Error> {
        let mut row = Row::default();
        while self.ahead.len() < title::LOOKAHEAD && self.grid.next(&mut row)? {
            let row = std::mem::take(&mut row);
            self.ahead.extend((row.line > options.skip.unwrap_or(0)).then_some(row));
        }
        self.blank_rows = row.gap;
        let Some(first) = self.ahead.front().cloned() else {
            return Err(Error::file(&self.path, "the file is blank; give one that holds records"));
        };
        self.header_line = Some(first.line);
        if options.header == Some(false) {
            let width = self
                .ahead
                .iter()
                .map(|row| row.cells.len())
                .max()
                .filter(|_| self.grid.delimiter().is_none());
            let numbered = || {
                (1..=width.unwrap_or(first.cells.len())).map(|i| format!("column_{i}")).collect()
            };
            self.names = if expected.is_empty() { numbered() } else { expected.into() };
            return Ok(());
        }
        let title = if options.skip.is_some() {
            Some(0)
        } else {
            title::length(self.ahead.make_contiguous(), expected)
        };
        let title = title.ok_or_else(|| self.header_error(
            "this has fewer cells than the rows below; if it is a title, give --skip the count of rows above the header, \
             and for a single column give --delimiter a character that the file lacks",
        ))?;
        // The rows below have a say in what looks like a title, but must not choose between headers.
        let has_names = |row: &Row| count_names(expected, row.cells()) == expected.len();
        if options.is_strict() && self.ahead.iter().take(title).any(has_names) {
            return Err(self.header_error(
                "more than one row here could be the header; give --skip the count of rows above it",
            ));
        }
        if title > 0 {
            let names = quote(&Vec::from_iter(self.ahead[title].cells()).join(", "));
            self.left_out.push(format!(
                "skipped {} above the header {names}, whose names become public; --skip chooses how many",
                counted(title as u64, "row")
            ));
        }
        let header = self.ahead.drain(..=title).next_back().unwrap_or(first);
        (self.names, self.header_line) = (header.cells().map(tidy).collect(), Some(header.line));
        self.refuse_repeated_header = options.header.is_none() && self.names().count() > 1;
        Ok(())
    }

    fn check_names(&mut self) -> Result<(), Error> {
        // A sheet's table need not start in its first column.
        let first = if self.grid.delimiter().is_none() && self.grid.heads().is_none() {
            (0..self.names.len()).find(|&at| {
                !self.names[at].is_empty()
                    || self
                        .ahead
                        .iter()
                        .any(|row| row.cells().nth(at).is_some_and(|cell| !cell.is_empty()))
            })
        } else {
            Some(0)
        };
        let mut seen = HashSet::new();
        for (at, name) in self.names.iter_mut().enumerate() {
            // pandas gives these names to an index that had none.
            if (Some(at) == first && (name.is_empty() || name == "Unnamed: 0"))
                || name.starts_with("__index_level_")
            {
                self.left_out.push(format!("column {} has no name of its own, so it was left out as a row index; to keep it, name it", at + 1));
                name.clear();
            } else if name.is_empty() {
                self.unnamed.push(at);
            } else if !seen.insert(name.clone()) {
                let problem = format!(
                    "two columns are named {}; rename one, or pass --no-header if this row is data",
                    quote(name)
                );
                return Err(self.header_error(problem));
            }
        }
        if seen.is_empty() {
            Err(self.header_error("no column has a name; name them"))
        } else {
            Ok(())
        }
    }

    fn names(&self) -> impl Iterator<Item = &String> + Clone {
        self.names.iter().filter(|name| !name.is_empty())
    }

    /// The type of the column at `position`, if each of its cells is an array.
    fn tensor(&self, position: usize) -> Option<Kind> {
        self.grid.heads()?[position].kind()
    }

    /// Moves to the next row, which then has a cell for every position that `locate` gives.
    fn advance(&mut self) -> Result<bool, Error> {
        self.row.clear();
        let found = match self.ahead.pop_front() {
            Some(row) => {
                self.row = row;
                true
            }
            None => self.grid.next(&mut self.row)?,
        };
        self.blank_rows += self.row.gap;
        if !found {
            return Ok(false);
        }
        let (width, delimiter) = (self.names.len(), self.grid.delimiter());
        if delimiter.is_none() {
            (self.row.cells.len()..width).for_each(|_| self.row.push_missing());
        }
        let row = &self.row;
        // An empty cell at the end can also be an unquoted delimiter that has moved the others along.
        if let Some(delimiter) = delimiter.filter(|_| row.cells.len() != width) {
            return Err(self.row_error(format!(
                "the row has {} where {width} are expected; put quotes round cells that hold {:?}, \
                 remove any footer, pass over any title with --skip, and in R write with row.names=FALSE",
                counted(row.cells.len() as u64, "cell"),
                char::from(delimiter),
            )));
        }
        let is_filled =
            |&index: &usize| !row.cell(index).is_empty() || row.origin(index) == Origin::Numbers;
        if let Some(index) =
            self.unnamed.iter().copied().chain(width..row.cells.len()).find(is_filled)
        {
            return Err(self.row_error(format!("column {} holds a value but has no name; name it, or pass over any title with --skip", index + 1)));
        }
        if self.refuse_repeated_header
            && row.cells().zip(&self.names).all(|(cell, name)| cell == name || name.is_empty())
        {
            return Err(self.row_error(
                "the header is repeated here; remove this row, or pass --header if it is data",
            ));
        }
        let first = self
            .names
            .iter()
            .position(|name| !name.is_empty())
            .map_or("", |at| row.cell(at))
            .trim_end_matches(':');
        let is_footer = TOTALS.iter().any(|t| t.eq_ignore_ascii_case(first))
            || (row.gap > 0 && width > 2 && row.filled() == 1);
        self.total_line =
            self.total_line.filter(|line| row.line < line + 6).or(is_footer.then_some(row.line));
        Ok(true)
    }

    /// The position in a row of each wanted column: by its exact name, or else in any letter case.
    /// `origin` says where the wanted names come from.
    fn locate(
        &self,
        wanted: &[String],
        origin: &str,
        ignore_extra: bool,
    ) -> Result<Vec<usize>, Error> {
        let named = self.names.iter().map(String::as_str).zip(0..).filter(|(n, _)| !n.is_empty());
        let mut free: HashMap<&str, usize> = named.collect();
        let exact: Vec<_> = wanted.iter().map(|name| free.remove(name.as_str())).collect();
        let mut folded: HashMap<String, Vec<usize>> = HashMap::new();
        for (name, position) in free {
            folded.entry(name.to_lowercase()).or_default().push(position);
        }
        let mut positions = Vec::with_capacity(wanted.len());
        for (name, exact) in wanted.iter().zip(exact) {
            let loose = || match folded.remove(&name.to_lowercase())?[..] {
                [only] => Some(only),
                _ => None,
            };
            let Some(position) = exact.or_else(loose) else {
                let mut shown: Vec<_> = self.names().take(8).map(|name| quote(name)).collect();
                shown.extend(self.names().nth(8).map(|_| "...".into()));
                return Err(self.header_error(format!(
                    "{origin} has a column {} that this header lacks (it has {}); \
                     make the names agree, or pass --no-header if this row is data",
                    quote(name),
                    shown.join(", "),
                )));
            };
            positions.push(position);
        }
        match folded.into_values().flatten().min() {
            Some(extra) if !ignore_extra => Err(self.header_error(format!(
                "column {} is not in {origin}; add it there, or pass --ignore-extra-columns",
                quote(&self.names[extra]),
            ))),
            _ => Ok(positions),
        }
    }

    fn header_error(&self, problem: impl Into<String>) -> Error {
        Error::at(&self.path, self.header_line.map(|line| (self.unit, line)), None, problem.into())
    }

    fn row_error(&self, problem: impl Into<String>) -> Error {
        Error::at(&self.path, Some((self.unit, self.row.line)), None, problem.into())
    }

    fn cell_error(&self, position: usize, problem: String) -> Error {
        Error::at(
            &self.path,
            Some((self.unit, self.row.line)),
            Some(&self.names[position]),
            problem,
        )
    }

    /// What was guessed or left out, and what perhaps should have been.
    fn warnings(&self) -> Vec<String> {
        let mut warnings = [self.grid.warnings(), self.left_out.clone()].concat();
        warnings.extend(self.locale.warnings());
        if self.blank_rows > 0 {
            let mend = "; to keep a row whose values are all missing, write \"\" in its first cell";
            let mend = if self.grid.delimiter().is_some() { mend } else { "" };
            warnings.push(format!("skipped {}{mend}", counted(self.blank_rows, "empty row")));
        }
        let total = self.total_line.map(|line| {
            format!(
                "{}, {} {line}: this row at the end looks like a total or a note, and was read as a record; \
                 remove it if it is one, since privacy covers one row for each person",
                self.path.display(),
                self.unit
            )
        });
        warnings
            .iter()
            .map(|warning| format!("{}: {warning}", self.path.display()))
            .chain(total)
            .collect()
    }
}

pub(crate) fn no_rows(path: &Path) -> Error {
    Error::file(path, "no rows follow the header; give at least one")
}
