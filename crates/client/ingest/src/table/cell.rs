//! How values are spelt. Inference and reading share these rules, so they cannot disagree.

use veildraw_schema::parse_date;

/// The usual spellings of a missing value, in any letter case.
const MARKERS: [&str; 14] =
    ["NA", "N/A", "#N/A", "<NA>", "NULL", "NaN", "NaT", "None", "\\N", "?", "-", ".", "n.a.", "--"];

/// Every integer of this many digits is exactly a float.
const EXACT_DIGITS: usize = 15;

/// What a cell looks like when no schema says what it is.
#[derive(Clone, Copy)]
pub(super) enum Guess {
    Marker,
    Integer(i64),
    Float(f64),
    Boolean,
    Date(i32),
    /// Digits that a number would not give back: `007`, `+442071234567`, or too many.
    Code,
    Text,
}

#[inline]
pub(super) fn guess(cell: &str) -> Guess {
    let digits = cell.strip_prefix(['-', '+']).unwrap_or(cell).as_bytes();
    if let Ok(n) = cell.parse() {
        let code = matches!(digits, [b'0', _, ..]) || (cell.starts_with('+') && digits.len() >= 8);
        if code { Guess::Code } else { Guess::Integer(n) }
    } else if !digits.is_empty() && digits.iter().all(u8::is_ascii_digit) {
        Guess::Code
    } else if is_marker(cell) {
        Guess::Marker
    } else if let Some(x) = float(cell) {
        if matches!(digits, [b'0', b'0'..=b'9', ..]) { Guess::Code } else { Guess::Float(x) }
    } else if let Some(days) = parse_date(cell) {
        Guess::Date(days)
    } else if cell.eq_ignore_ascii_case("true") || cell.eq_ignore_ascii_case("false") {
        Guess::Boolean
    } else {
        Guess::Text
    }
}

#[inline]
pub(super) fn is_absent(cell: &str, missing: &[String]) -> bool {
    // In a column of floats, -999 is written as -999.0.
    cell.is_empty()
        || missing.iter().any(|marker| marker == cell || Some(&**marker) == cell.strip_suffix(".0"))
}

#[inline]
pub(crate) fn is_marker(cell: &str) -> bool {
    cell.len() <= 4 && MARKERS.iter().any(|marker| marker.eq_ignore_ascii_case(cell))
}

/// Takes `517.0` too, which is how pandas writes integers in a column with gaps.
#[inline]
pub(crate) fn integer(cell: &str) -> Option<i64> {
    cell.parse().ok().or_else(|| {
        let (whole, fraction) = cell.split_once('.')?;
        whole.parse().ok().filter(|_| fraction.bytes().all(|digit| digit == b'0'))
    })
}

/// The nearest float, unless the cell is NaN, out of range, or would lose whole digits.
#[inline]
pub(super) fn float(cell: &str) -> Option<f64> {
    let x: f64 = cell.parse().ok()?;
    let faithful = if x == 0.0 {
        let mut mantissa = cell.bytes().take_while(|byte| !matches!(byte, b'e' | b'E'));
        !mantissa.any(|digit| matches!(digit, b'1'..=b'9'))
    } else if x.is_infinite() {
        !cell.bytes().any(|byte| byte.is_ascii_digit())
    } else if x.abs() >= 10_f64.powi(EXACT_DIGITS as i32) && !cell.contains(['e', 'E']) {
        let whole = cell.trim_start_matches(['+', '-', '0']).split('.').next();
        whole == Some(&format!("{:.0}", x.abs().trunc()))
    } else {
        !x.is_nan()
    };
    faithful.then_some(x)
}

pub(super) fn boolean(cell: &str) -> Option<bool> {
    let among = |words: [&str; 5]| words.iter().any(|word| word.eq_ignore_ascii_case(cell));
    let truth = among(["true", "t", "yes", "y", "1"]);
    (truth || among(["false", "f", "no", "n", "0"])).then_some(truth)
}

/// Whether it is no value of any type, in any spelling.
pub(super) fn is_name(cell: &str) -> bool {
    matches!(guess(cell), Guess::Text) && super::spelling::Readings::of(cell, None).is_none()
}

/// Whether text looks like a number or date in some local spelling: `1,5`, `$20`, `3 Feb 2024`.
pub(super) fn is_figure(cell: &str) -> bool {
    const MONTHS: [&str; 12] =
        ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
    let is_month = |word: &str| {
        word.get(..3).is_some_and(|start| MONTHS.iter().any(|m| m.eq_ignore_ascii_case(start)))
    };
    let is_symbol = |c: char| c.is_numeric() || c.is_whitespace() || ".,'+-−/()%$€£¥".contains(c);
    cell.contains(|c: char| c.is_ascii_digit())
        && cell.split(is_symbol).all(|word| word.is_empty() || is_month(word))
}

/// Whether a number would also be right with its point as a thousands separator, like `1.234`.
pub(super) fn may_be_thousands(cell: &str) -> bool {
    cell.trim_start_matches(['-', '+']).split_once('.').is_some_and(|(whole, rest)| {
        (1..=3).contains(&whole.len())
            && !whole.starts_with('0')
            && rest.len() == 3
            && rest.bytes().all(|byte| byte.is_ascii_digit())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_float_never_loses_whole_digits() {
        assert_eq!(float("9007199254740992"), Some(9_007_199_254_740_992.0));
        assert_eq!(float("1.000000000000000056e-01"), Some(0.1));
        assert_eq!(float("-0.0e5"), Some(0.0));
        assert_eq!(float("-Inf"), Some(f64::NEG_INFINITY));
        for cell in ["9007199254740993", "-9007199254740993.0", "1e999", "1e-999", "nan", "1,5"] {
            assert_eq!(float(cell), None, "{cell}");
        }
    }

    #[test]
    fn an_integer_has_no_fraction() {
        assert_eq!(["517.0", "-3", "1.5", "."].map(integer), [Some(517), Some(-3), None, None]);
    }
}
