//! A job's answer as a table or as CSV.

use std::collections::BTreeMap;

use serde_json::Value;
use veildraw::{Answer, Cell, Clipping, Estimate, Method, Table, Unit};
use veildraw_app::answer::{EXACT, cell_json, interval_meaning, is_in_blocks};
use veildraw_app::text::{self, grouped, printable, records_word, rounded};

use crate::failure::{Failure, Result};

const BAR_WIDTH: f64 = 30.0;

type Bounds = BTreeMap<String, (f64, f64)>;

pub(crate) fn tables_text(answer: &Answer) -> String {
    let shown = answer.tables.iter().map(|table| {
        let limits = limits_text(table);
        let gap = if limits.is_empty() || answer.tables.len() == 1 { "" } else { "\n" };
        let rows = if table.public && table.rows.len() > 1 { plain_text } else { table_text };
        format!("{}{}\n{limits}{gap}", title(&answer.tables, table), rows(table))
    });
    shown.collect::<String>() + &meaning_text(answer)
}

/// Answers without privacy, which have no intervals to show.
pub(crate) fn exact_text(tables: &[Table]) -> String {
    let shown =
        tables.iter().map(|table| format!("{}{}\n", title(tables, table), plain_text(table)));
    format!("{}{EXACT}\n", shown.collect::<String>())
}

/// A table of exact values.
fn plain_text(table: &Table) -> String {
    let cell = |cell: &Cell| match cell.estimate() {
        Some(estimate) if estimate.value.is_nan() => "NULL".into(),
        Some(estimate) => estimate.value.to_string(),
        None => key_text(cell, "NULL"),
    };
    let rows = table.rows.iter().map(|row| row.iter().map(cell).collect());
    let lines: Vec<_> = [table.columns.clone()].into_iter().chain(rows).collect();
    let first =
        table.rows.first().and_then(|row| row.iter().position(|cell| cell.estimate().is_some()));
    text::table(&lines, first.unwrap_or(0))
}

/// Lines on what values are clamped to, and persons clipped to.
fn limits_text(table: &Table) -> String {
    let bounds = bounds_text(&table.bounds, &table.column_bounds);
    if table.clipping.is_empty() {
        return bounds;
    }
    let lines: Vec<_> = table.clipping.iter().map(clipping_line).collect();
    format!(
        "{bounds}Each person's contribution, over all groups, is clipped to:\n{}",
        text::table(&lines, usize::MAX)
    )
}

fn clipping_line(limit: &Clipping) -> Vec<String> {
    let norm = rounded(limit.norm);
    let size = match limit.of.as_str() {
        "rows" => format!("{norm} {}", if limit.norm == 1.0 { "row" } else { "rows" }),
        "sum" => format!("a sum of {norm}"),
        "squares" => format!("a sum of squares of {norm}"),
        _ => format!("values within ±{norm}"),
    };
    let origin = if limit.chosen_privately { "chosen privately" } else { "from public bounds" };
    let effect = match limit.persons_above {
        _ if !limit.reliable => "; A GUESS, as there were too few persons: give --bounds".into(),
        Some(0) => "; nobody is above it".into(),
        Some(persons) => format!("; up to about {} persons are above it", grouped(persons)),
        None => String::new(),
    };
    vec![limit.aggregates.join(", "), size, format!("{origin}{effect}")]
}

/// What [`tables_text`] says beside the rows, which CSV has no place for.
pub(crate) fn notes_text(answer: &Answer) -> String {
    let limited =
        answer.tables.iter().filter(|table| !table.bounds.is_empty() || !table.clipping.is_empty());
    let notes = limited.map(|table| title(&answer.tables, table) + &limits_text(table));
    notes.collect::<String>() + &meaning_text(answer)
}

/// Lines on what values are clamped to, or none if nothing is.
pub(crate) fn bounds_text(bounds: &Bounds, columns: &Bounds) -> String {
    // A column's bounds are left out where they would only say the same again.
    let is_news = |(name, ends): &(&String, &(f64, f64))| {
        let says_it_all = columns.len() == 1 && bounds.values().all(|other| other == *ends);
        bounds.get(*name) != Some(ends) && !says_it_all
    };
    let values = bounds.iter().map(|(name, &ends)| (name.clone(), ends));
    let columns = columns.iter().filter(is_news);
    let columns = columns.map(|(name, &ends)| (format!("the column {name}"), ends));
    let lines: Vec<_> =
        values.chain(columns).map(|(name, ends)| vec![name, range_text(ends)]).collect();
    match &lines[..] {
        [] => String::new(),
        [only] => format!("The values of {} are clamped to {}.\n", printable(&only[0]), only[1]),
        _ => format!("Values are clamped to these bounds:\n{}", text::table(&lines, 2)),
    }
}

/// Bounds as `--bounds` takes them.
pub(crate) fn range_text((low, high): (f64, f64)) -> String {
    let [low, high] = [low, high].map(|end| format!("{end:?}"));
    format!("{}..{}", low.trim_end_matches(".0"), high.trim_end_matches(".0"))
}

fn title(tables: &[Table], table: &Table) -> String {
    match tables.len() {
        1 => String::new(),
        _ => format!("{}\n", printable(&table.question)),
    }
}

/// A line on what the intervals are for. Of several tables, one that clamps says the most.
fn meaning_text(answer: &Answer) -> String {
    let telling = answer.tables.iter().max_by_key(|table| {
        (
            !table.public,
            table.clipping.iter().any(|limit| limit.persons_above != Some(0)),
            table.bounds.len(),
        )
    });
    telling.map(|table| format!("{}\n", interval_meaning(table))).unwrap_or_default()
}

pub(crate) fn interval(estimate: &Estimate) -> String {
    if estimate.low <= -1e100 && estimate.high >= 1e100 {
        return "unknown".into();
    }
    let width = estimate.high - estimate.low;
    format!("{} to {}", within(estimate.low, width), within(estimate.high, width))
}

pub(crate) fn guarantee(answer: &Answer) -> String {
    if !answer.private {
        return "NOT PRIVATE: the samples and the noise come from a fixed seed.".into();
    }
    let cost = format!(
        "ε = {}, δ = {}, unit: {}, neighbours: {}.",
        answer.epsilon,
        rounded(answer.delta),
        answer.unit,
        answer.neighbours
    );
    match &answer.tables[..] {
        [Table { method, sample_size, samples, sample_epsilon, .. }] if method.is_some() => {
            format!(
                "{cost} From {}.",
                source(answer.unit, *method, *sample_size, *samples, *sample_epsilon)
            )
        }
        _ => cost,
    }
}

/// The rows behind a result, in words.
pub(crate) fn source(
    unit: Unit,
    method: Option<Method>,
    size: Option<u64>,
    samples: u64,
    on_sample: Option<f64>,
) -> String {
    let records = records_word(unit);
    let Some(method) = method else { return format!("all {records}") };
    let size = grouped(size.unwrap_or(0));
    let count = grouped(samples);
    let about = if method.has_random_size() { "about " } else { "" };
    let amplified = on_sample
        .map(|epsilon| format!(", amplified from ε₀ = {}", rounded(epsilon)))
        .unwrap_or_default();
    match samples {
        _ if is_in_blocks(method) => {
            format!("{count} random blocks of {size} records: these are the medians of their fits")
        }
        1 => format!("a secret sample of {about}{size} {records}{amplified}"),
        _ => format!(
            "{count} secret samples of {about}{size} {records}, each{}",
            amplified.replacen(',', "", 1)
        )
        .trim_end_matches(", each")
        .into(),
    }
}

fn key_text(cell: &Cell, missing: &str) -> String {
    match cell_json(cell) {
        Value::String(text) => text,
        Value::Null => missing.into(),
        other => other.to_string(),
    }
}

/// Without groups each result is a line. With them each group is, and a lone result gets bars.
fn table_text(table: &Table) -> String {
    let Some(first) = table.rows.first() else { return "  There are no rows.\n".into() };
    let repeated = table.estimates().any(|estimate| estimate.standard_error.is_some());
    let heading = |name: &str| {
        [name, "95% interval", "standard error"][..2 + usize::from(repeated)]
            .iter()
            .map(|text| text.to_string())
            .collect::<Vec<_>>()
    };
    let numbers = |estimate: &Estimate| {
        if estimate.value.is_nan() {
            return vec!["NULL".into(), String::new()];
        }
        let value = within(estimate.value, estimate.high - estimate.low);
        [value, interval(estimate)]
            .into_iter()
            .chain(estimate.standard_error.map(rounded))
            .collect::<Vec<_>>()
    };
    let is_key = |at: &usize| first[*at].estimate().is_none();
    let (keys, results): (Vec<usize>, Vec<usize>) = (0..first.len()).partition(is_key);
    if keys.is_empty() {
        let lines = table
            .columns
            .iter()
            .zip(table.estimates())
            .map(|(name, estimate)| [vec![name.clone()], numbers(estimate)].concat());
        let lines: Vec<_> = [[vec![String::new()], heading("estimate")].concat()]
            .into_iter()
            .chain(lines)
            .collect();
        return text::table(&lines, 1);
    }
    let names = keys.iter().map(|&at| table.columns[at].clone());
    let mut lines =
        vec![names.chain(results.iter().flat_map(|&at| heading(&table.columns[at]))).collect()];
    lines.extend(table.rows.iter().map(|row| {
        let keys = keys.iter().map(|&at| key_text(&row[at], "NULL"));
        keys.chain(row.iter().filter_map(Cell::estimate).flat_map(numbers)).collect::<Vec<_>>()
    }));
    let text = text::table(&lines, keys.len());
    let largest = table.estimates().map(|estimate| estimate.value).fold(0.0, f64::max);
    // A regression's coefficients are in different units, so bars would mislead.
    let comparable = !table.method.is_some_and(is_in_blocks)
        && table.estimates().all(|estimate| estimate.value >= 0.0);
    if results.len() > 1 || table.rows.len() < 2 || largest == 0.0 || !comparable {
        return text;
    }
    let bars = [String::new()]
        .into_iter()
        .chain(table.estimates().map(|estimate| bar(estimate.value / largest)));
    text.lines()
        .zip(bars)
        .map(|(line, bar)| format!("{}\n", format!("{line}  {bar}").trim_end()))
        .collect()
}

fn bar(share: f64) -> String {
    let eighths = (share * BAR_WIDTH * 8.0).round() as usize;
    "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8]
}

/// As [`rounded`], with more digits where those would hide an interval of this `width`.
fn within(x: f64, width: f64) -> String {
    if width > 0.0 && width < 0.003 * x.abs() && (1e-3..1e15).contains(&x.abs()) && width < 3.0 {
        let digits = (1.0 - width.log10().floor()).clamp(0.0, 6.0) as usize;
        return format!("{x:.digits$}");
    }
    rounded(x)
}

/// Several tables share one header, and a first column numbers them.
pub(crate) fn csv(tables: &[Table], simulated: bool) -> Result<Vec<u8>> {
    let mut header: Vec<String> = Vec::new();
    let mut lines = Vec::new();
    for (number, table) in (1..).zip(tables) {
        for row in &table.rows {
            let mut cells = if tables.len() > 1 {
                vec![("query".into(), format!("{number}"))]
            } else {
                Vec::new()
            };
            for (name, cell) in table.columns.iter().zip(row) {
                match cell {
                    Cell::Estimate(estimate) => {
                        let parts = [
                            ("", estimate.value),
                            ("_low", estimate.low),
                            ("_high", estimate.high),
                        ];
                        let parts = parts
                            .into_iter()
                            .chain(estimate.standard_error.map(|error| ("_standard_error", error)));
                        cells.extend(parts.map(|(suffix, x)| {
                            (
                                format!("{name}{suffix}"),
                                if x.is_nan() { String::new() } else { format!("{x:?}") },
                            )
                        }));
                    }
                    Cell::Text(text) => cells.push((name.clone(), inert(text))),
                    key => cells.push((name.clone(), key_text(key, ""))),
                }
            }
            cells.extend(simulated.then(|| ("tee".into(), "simulated".into())));
            let mut line: Vec<Option<String>> = vec![None; header.len()];
            for (name, cell) in cells {
                match header
                    .iter()
                    .zip(&line)
                    .position(|(known, cell)| *known == name && cell.is_none())
                {
                    Some(at) => line[at] = Some(cell),
                    None => {
                        header.push(name);
                        line.push(Some(cell));
                    }
                }
            }
            lines.push(line);
        }
    }
    let mut writer = csv::Writer::from_writer(Vec::new());
    let width = header.len();
    let header = header.iter().map(|name| Some(inert(name))).collect();
    for mut line in [header].into_iter().chain(lines).filter(|_| width > 0) {
        line.resize(width, None);
        writer
            .write_record(line.into_iter().map(Option::unwrap_or_default))
            .map_err(Failure::other)?;
    }
    writer.into_inner().map_err(Failure::other)
}

/// A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
pub(crate) fn inert(text: &str) -> String {
    let formula = text.starts_with(['\t', '\r', '\n'])
        || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    if formula { format!("'{text}") } else { text.into() }
}
