//! One sheet of an Excel workbook.

use std::io;
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, OnceLock};

use calamine::{DataRef, Dimensions, Reader, SheetType, SheetVisible, Xlsx, XlsxError};
use veildraw_schema::{MAX_COLUMNS, parse_date};

use crate::error::quote;
use crate::foreign::Piped;
use crate::grid::{Grid, Origin, Row, clock};
use crate::input::{BlobReader, Input};
use crate::meter::Meter;
use crate::source::Inflating;
use crate::tally::counted;
use crate::{Error, Options};

/// The most that the parts of a workbook may take unpacked. All but the sheets are held in memory.
const MAX_SHEET_BYTES: u64 = 8 << 30;
const MAX_OTHER_BYTES: u64 = 512 << 20;

pub(crate) struct Workbook {
    rows: Piped<Row>,
    /// It is known once the last row is read.
    warning: Arc<OnceLock<Option<String>>>,
}

impl Workbook {
    pub(crate) fn open(input: &Input, options: &Options, meter: &Meter) -> Result<Self, Error> {
        let (own, only, meter) = (input.clone(), options.only.clone(), meter.clone());
        let warning = Arc::new(OnceLock::new());
        let found = Arc::clone(&warning);
        let read = move |rows: &SyncSender<_>| {
            check_sizes(&own)?;
            let damaged = |cause: XlsxError| Error::damaged(&own, "workbook", cause);
            let reader = own.blob.reader(&meter).map_err(|cause| Error::io(&own, cause))?;
            let mut book = Xlsx::new(reader).map_err(damaged)?;
            let name = choose_sheet(&own, &mut book, &only)?;
            let (mut cells, mut row) =
                (book.worksheet_cells_reader(&name).map_err(damaged)?, Row::default());
            loop {
                let cell = cells.next_cell_with_formula().map_err(damaged)?;
                let line = cell.as_ref().map_or(0, |cell| u64::from(cell.pos.0) + 1);
                if line != row.line {
                    let (is_blank, last) = (row.filled() == 0, row.line);
                    let gap = line.saturating_sub(last + 1)
                        + if is_blank { row.gap + u64::from(last > 0) } else { 0 };
                    let done = std::mem::take(&mut row);
                    (row.line, row.gap) = (line, gap);
                    if !is_blank && rows.send(Ok(done)).is_err() {
                        return Ok(());
                    }
                }
                let Some(cell) = cell else { break };
                let column = cell.pos.1 as usize;
                if cell.value == DataRef::Empty && cell.formula.is_some() {
                    let problem = format!(
                        "the formula in column {} has no stored result; open the workbook in a spreadsheet, and save it",
                        column + 1
                    );
                    return Err(Error::row(&own, line, problem));
                } else if !(row.cells.len()..MAX_COLUMNS).contains(&column) {
                    return Err(Error::damaged(&own, "workbook", "its cells are out of order"));
                } else if cell.value != DataRef::Empty {
                    (row.cells.len()..column).for_each(|_| row.push_missing());
                    push(&mut row, cell.value);
                }
            }
            drop(cells);
            let merged = book.merge_cells_by_sheet_name(&name).map_err(damaged)?;
            found.get_or_init(|| merged_rows(&merged));
            Ok(())
        };
        Ok(Self { rows: Piped::start(input, "workbook", 256, read)?, warning })
    }
}

impl Grid for Workbook {
    fn next(&mut self, row: &mut Row) -> Result<bool, Error> {
        Ok(self.rows.next()?.map(|next| *row = next).is_some())
    }

    fn warnings(&self) -> Vec<String> {
        Vec::from_iter(self.warning.get().cloned().flatten())
    }
}

/// A cell that is merged downwards looks as if each of its rows had the value.
fn merged_rows(merged: &[Dimensions]) -> Option<String> {
    let mut tall = merged.iter().filter(|area| area.end.0 > area.start.0);
    let (row, column) = tall.next()?.start;
    Some(format!(
        "found {} over several rows, such as in row {}, column {}; only the top row has the value, \
         so unmerge and fill them if every row should",
        counted(1 + tall.count() as u64, "merged cell"),
        u64::from(row) + 1,
        u64::from(column) + 1,
    ))
}

/// The one that is named, or else the only one that is visible and has anything in it.
fn choose_sheet(
    input: &Input,
    book: &mut Xlsx<BlobReader>,
    only: &[String],
) -> Result<String, Error> {
    let mut sheets = book.sheets_metadata().to_vec();
    sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet);
    let shown = Vec::from_iter(sheets.iter().take(12).map(|sheet| quote(&sheet.name))).join(", ");
    let is_used = |book: &mut Xlsx<_>, name: &str| {
        let Ok(mut cells) = book.worksheet_cells_reader(name) else { return true };
        let mut cells = std::iter::from_fn(|| cells.next_cell().transpose());
        cells.any(|cell| !cell.is_ok_and(|cell| *cell.get_value() == DataRef::Empty))
    };
    sheets.retain(|sheet| match only {
        [] => sheet.visible == SheetVisible::Visible && is_used(book, &sheet.name),
        _ => only.iter().any(|name| name.to_lowercase() == sheet.name.to_lowercase()),
    });
    match &sheets[..] {
        [sheet] if only.len() < 2 => Ok(sheet.name.clone()),
        [] if only.is_empty() => {
            Err(Error::file(input, "the workbook is blank; give one that holds records"))
        }
        _ => Err(Error::file(
            input,
            format!("the workbook has the sheets {shown}; choose one with --only"),
        )),
    }
}

/// The sizes that an archive states can be false, so every part is unpacked.
fn check_sizes(input: &Input) -> Result<(), Error> {
    let (mut archive, mut totals) = (input.archive(&Meter::default())?, [0, 0]);
    for at in 0..archive.len() {
        let is_sheet = crate::input::member_name(&archive, at).starts_with("xl/worksheets");
        let part =
            archive.by_index(at).map_err(|cause| Error::damaged(input, "workbook", cause))?;
        let mut part = Inflating::new(part, input.blob.len(), totals[0] + totals[1]);
        totals[usize::from(is_sheet)] +=
            io::copy(&mut part, &mut io::sink()).map_err(|cause| Error::io(input, cause))?;
        if totals[0] > MAX_OTHER_BYTES || totals[1] > MAX_SHEET_BYTES {
            return Err(Error::file(input, "the workbook is too large to read; save it as CSV"));
        }
    }
    Ok(())
}

fn push(row: &mut Row, value: DataRef<'_>) {
    match value {
        DataRef::Int(n) => row.push(Origin::Typed, n),
        // A spreadsheet has only floats, and shows a whole one as an integer.
        DataRef::Float(x) if x.fract() == 0.0 && x.abs() < 1e15 => {
            row.push(Origin::Typed, x as i64)
        }
        DataRef::Float(x) => row.push_float(x),
        DataRef::Bool(truth) => row.push(Origin::Typed, truth),
        DataRef::DateTime(time) if time.is_duration() || time.as_f64() < 1.0 => {
            row.push(
                Origin::Typed,
                clock(i128::from((time.as_f64() * 864e5).round() as i64) * 1_000_000),
            );
        }
        DataRef::DateTime(time) if time.as_f64() < 3e6 => {
            let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
            let date = format!("{year:04}-{month:02}-{day:02}");
            let seconds = (i128::from(hour) * 60 + i128::from(minute)) * 60 + i128::from(second);
            match parse_date(&date) {
                Some(days) => row.push_time(
                    ((i128::from(days) * 86_400 + seconds) * 1000 + i128::from(milli)) * 1_000_000,
                ),
                None => row.push(Origin::Typed, date),
            }
        }
        DataRef::DateTime(time) => row.push_float(time.as_f64()),
        DataRef::SharedString(text) => row.push(Origin::Spelt, text),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            row.push(Origin::Spelt, text)
        }
        DataRef::Error(error) => row.push(Origin::Typed, error),
        DataRef::Empty => row.push_missing(),
    }
}
