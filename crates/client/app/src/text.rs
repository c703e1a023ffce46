//! Numbers and tables for people, as warnings, reports and the command line show them.

use unicode_width::UnicodeWidthStr;
use veildraw::Unit;
use veildraw_dp::closed;

/// Goes with every result from a simulated TEE.
pub const SIMULATED: &str =
    "SIMULATED TEE: the gate's host could read the records, the samples and the results.";

/// What several records of a vault are called.
pub fn records_word(unit: Unit) -> &'static str {
    match unit.closed() {
        closed::Unit::Row => "records",
        closed::Unit::Person => "persons",
    }
}

/// Lines up cells. Columns from `first_number` on are set to the right.
pub fn table(rows: &[Vec<String>], first_number: usize) -> String {
    let rows: Vec<Vec<_>> =
        rows.iter().map(|row| row.iter().map(|c| printable(c)).collect()).collect();
    let widest =
        |column| rows.iter().filter_map(|row| row.get(column)).map(|c: &String| c.width()).max();
    let widths: Vec<usize> = (0..).map_while(widest).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, width))| {
            let padding = " ".repeat(width - cell.width());
            if column < first_number {
                format!("  {cell}{padding}")
            } else {
                format!("  {padding}{cell}")
            }
        });
        format!("{}\n", cells.collect::<String>().trim_end())
    };
    rows.iter().map(line).collect()
}

/// A table of labels and values.
pub fn facts(facts: &[(&str, String)]) -> String {
    let rows: Vec<_> =
        facts.iter().map(|(label, value)| vec![label.to_string(), value.clone()]).collect();
    table(&rows, 2)
}

/// Seconds since 1970, in UTC.
pub fn time(seconds: u64) -> String {
    let time =
        i64::try_from(seconds).ok().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
    time.map_or_else(|| "never".into(), |time| time.to_string())
}

/// A whole number with commas.
pub fn grouped(number: impl ToString) -> String {
    let text = number.to_string();
    let (sign, digits) = text.split_at(usize::from(text.starts_with('-')));
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    format!("{sign}{}", groups.collect::<Vec<_>>().join(","))
}

/// About four significant digits, and every digit before the point.
pub fn rounded(x: f64) -> String {
    match x.abs() {
        0.0 => "0".into(),
        1e3..1e15 => grouped(x.round()),
        1e-3..1e3 => {
            let text = format!("{x:.*}", (3.0 - x.abs().log10().floor()) as usize);
            text.trim_end_matches('0').trim_end_matches('.').into()
        }
        _ => format!("{x:.3e}").replace(".000e", "e"),
    }
}

/// As [`rounded`], but never above `x`, so that what is shown as left can be spent.
pub fn rounded_down(x: f64) -> String {
    rounded_towards(x, -1.0)
}

/// As [`rounded`], but never below `x`.
pub fn rounded_up(x: f64) -> String {
    rounded_towards(x, 1.0)
}

fn rounded_towards(x: f64, sign: f64) -> String {
    let shown: f64 = rounded(x).replace(',', "").parse().unwrap_or(x);
    let unit = 10f64.powf(x.abs().log10().floor() - 3.0);
    let unit = if x.abs() < 1e15 { unit.min(1.0) } else { unit };
    rounded(if (shown - x) * sign < 0.0 { shown + sign * unit } else { x })
}

/// Names and values can come from someone else's file, and a terminal obeys control characters.
pub fn printable(text: &str) -> String {
    // The marks of direction can make one name look like another.
    let is_obeyed =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let shown = |c: char| if is_obeyed(c) { c.escape_default().collect() } else { c.to_string() };
    text.chars().map(shown).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_short_and_tables_are_inert() {
        let printed = [0.0, 38.5816, -1234567.8, 0.25, 100.0, 1e-9, 2.0153e-19].map(rounded);
        assert_eq!(printed, ["0", "38.58", "-1,234,568", "0.25", "100", "1e-9", "2.015e-19"]);
        assert_eq!(
            [2.0 / 3.0, 0.1, 0.99999, 0.0].map(rounded_down),
            ["0.6666", "0.1", "0.9999", "0"]
        );
        assert_eq!([1.0 / 3.0, 0.1, 12345.1].map(rounded_up), ["0.3334", "0.1", "12,346"]);
        let rows = [vec!["\x1b[2J".into(), "1".into()], vec!["年齢".into(), "100".into()]];
        assert_eq!(table(&rows, 1), "  \\u{1b}[2J    1\n  年齢       100\n");
    }
}
