//! Numbers and dates as people write them. Each has up to two readings.

use veildraw_schema::parse_date;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// A cell in the plain form, under each of two conventions: a decimal point or a decimal comma, and
/// the day first or the month first.
#[derive(Debug, PartialEq)]
pub(super) struct Readings {
    pub(super) each: [Option<String>; 2],
    pub(super) form: Form,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Form {
    /// With its sign of currency, if it has one.
    Number(Option<char>),
    Date,
    /// Its year has two digits, and nobody has said which century.
    ShortDate,
}

impl Readings {
    /// Years of two digits are taken to be from `years_from` on.
    pub(super) fn of(cell: &str, years_from: Option<u16>) -> Option<Self> {
        let is_candidate = cell.len() <= 48 && cell.bytes().any(|byte| byte.is_ascii_digit());
        is_candidate.then(|| number(cell).or_else(|| date(cell, years_from)))?
    }

    /// The one convention under which it can be read, if there is only one.
    pub(super) fn vote(&self) -> Option<usize> {
        self.each.iter().position(Option::is_none).map(|other| 1 - other)
    }

    pub(super) fn is_ambiguous(&self) -> bool {
        matches!(&self.each, [Some(a), Some(b)] if a != b)
    }

    fn new(each: [Option<String>; 2], form: Form) -> Option<Self> {
        each.iter().any(Option::is_some).then_some(Self { each, form })
    }
}

fn number(cell: &str) -> Option<Readings> {
    let is_currency = |c: char| "$€£¥₹".contains(c);
    let currency = cell.chars().find(|&c| is_currency(c));
    // Accountants put a negative amount in brackets, or its sign last.
    let bracketed = cell
        .strip_prefix('(')
        .and_then(|rest| rest.strip_suffix(')'))
        .filter(|inner| currency.is_some() || inner.contains(['.', ',']));
    let bare = |text| str::trim(str::trim_matches(text, is_currency));
    let body = bare(bracketed.unwrap_or(cell));
    let (minus, body) = match body
        .strip_prefix(['-', '−'])
        .or(body.strip_suffix('-').filter(|rest| rest.contains(['.', ','])))
    {
        Some(rest) => (true, bare(rest)),
        None => (
            bracketed.is_some(),
            body.strip_prefix('+').filter(|rest| rest.contains(['.', ','])).unwrap_or(body),
        ),
    };
    let (body, exponent) = body.split_at(body.find(['e', 'E']).unwrap_or(body.len()));
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let read = |[point, other]: [char; 2]| {
        let (whole, fraction) = body.split_once(point).map_or((body, None), |(a, b)| (a, Some(b)));
        let separator =
            whole.chars().find(|&c| c == other || " '’\u{a0}\u{202f}\u{2009}".contains(c));
        let groups: Vec<&str> = whole.split(separator.unwrap_or(other)).collect();
        let is_grouped = match groups[..] {
            [only] => only == "0" || !only.starts_with('0'),
            // In India, the groups before the last have two digits.
            [first, ref middle @ .., last] => {
                let all = |len| middle.iter().all(|group| group.len() == len);
                let inner = all(3) || (all(2) && first.len() <= 2 && separator == Some(','));
                first.len() <= 3
                    && !first.starts_with('0')
                    && inner
                    && last.len() == 3
                    && exponent.is_empty()
            }
            [] => false,
        };
        let fraction = fraction.map_or(Some(String::new()), |digits| {
            is_digits(digits).then(|| format!(".{digits}"))
        })?;
        let plain =
            format!("{}{}{fraction}{exponent}", if minus { "-" } else { "" }, groups.concat());
        (is_grouped && groups.iter().all(|group| is_digits(group)) && plain.parse::<f64>().is_ok())
            .then_some(plain)
    };
    Readings::new([['.', ','], [',', '.']].map(read), Form::Number(currency))
}

fn date(cell: &str, years_from: Option<u16>) -> Option<Readings> {
    let cell = without_midnight(cell).to_lowercase();
    let parts: Vec<&str> =
        cell.split([' ', ',', '-', '/', '.']).filter(|part| !part.is_empty()).collect();
    let [a, b, c] = parts[..] else { return None };
    let whole = |text: &str, longest| {
        text.parse::<u16>().ok().filter(|_| text.len() <= longest && !text.starts_with('+'))
    };
    let named = |text: &str| {
        (1..)
            .zip(MONTHS)
            .find(|(_, name)| text.len() >= 3 && name.starts_with(text))
            .map(|found| found.0)
    };
    let short = c.len() == 2 && a.len() != 4;
    let plain = |year: &str, month: &str, day: &str| {
        let day =
            ["st", "nd", "rd", "th"].iter().find_map(|end| day.strip_suffix(end)).unwrap_or(day);
        let (first, written) = (years_from.unwrap_or(1950), whole(year, 4)?);
        let year = if short {
            first + (written + 100 - first % 100) % 100
        } else {
            (year.len() == 4).then_some(written)?
        };
        let text =
            format!("{year:04}-{:02}-{:02}", named(month).or(whole(month, 2))?, whole(day, 2)?);
        parse_date(&text).map(|_| text)
    };
    let separated_by = |mark: char| {
        cell.matches(mark).count() == 2 && cell.len() == a.len() + b.len() + c.len() + 2
    };
    let has_name = named(a).or(named(b)).is_some();
    let each = match () {
        _ if !has_name && !['-', '/', '.'].into_iter().any(separated_by) => return None,
        // These are more often versions or codes, such as 1.2.10 and 10-11-12.
        _ if short && !has_name && !separated_by('/') && (cell.len() < 8 || separated_by('-')) => {
            return None;
        }
        _ if a.len() == 4 && named(a).is_none() && whole(a, 4).is_some() => {
            [(); 2].map(|()| plain(a, b, c))
        }
        _ if named(a).is_some() => [(); 2].map(|()| plain(c, a, b)),
        // Nobody puts the month first with points.
        _ if has_name || separated_by('.') => [(); 2].map(|()| plain(c, b, a)),
        _ => [plain(c, b, a), plain(c, a, b)],
    };
    Readings::new(each, if short && years_from.is_none() { Form::ShortDate } else { Form::Date })
}

/// Programs that have only timestamps write a date with a time of zeros.
fn without_midnight(cell: &str) -> &str {
    let zeros = |time: &str| {
        time.contains(':') && time.trim_end_matches('Z').bytes().all(|byte| b"0:.+".contains(&byte))
    };
    let twelve = [" 12:00:00 AM", " 12:00 AM"].iter().find_map(|time| cell.strip_suffix(time));
    twelve
        .or(cell.rsplit_once([' ', 'T']).filter(|(_, time)| zeros(time)).map(|(date, _)| date))
        .unwrap_or(cell)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_has_its_readings() {
        for (cell, expected) in [
            ("1,5", "? 1.5"),
            ("1,234", "1234 1.234"),
            ("1.234", "1.234 1234"),
            ("0,125", "? 0.125"),
            ("-1.234.567,5", "? -1234567.5"),
            ("12,34,567.5", "1234567.5 ?"),
            ("1\u{a0}234,5 €", "? 1234.5"),
            ("($1,200.50)", "-1200.50 ?"),
            ("−$5", "-5 -5"),
            ("1'234", "1234 1234"),
            ("1,5E-03", "? 1.5e-03"),
            ("2024/2/9", "2024-02-09 2024-02-09"),
            ("2024-02-09T00:00:00.000Z", "2024-02-09 2024-02-09"),
            ("09.02.2024", "2024-02-09 2024-02-09"),
            ("9/2/2024 0:00", "2024-02-09 2024-09-02"),
            ("2/13/24", "? 2024-02-13"),
            ("9-Feb-51", "1951-02-09 1951-02-09"),
            ("June 3rd, 2024", "2024-06-03 2024-06-03"),
        ] {
            let each =
                Readings::of(cell, Some(1950)).unwrap().each.map(|one| one.unwrap_or("?".into()));
            assert_eq!(each.join(" ").to_lowercase(), expected, "{cell}");
        }
        for cell in [
            "1,23,4",
            "01,5",
            "1,2,3",
            "12%",
            "(12)",
            "1.2.10",
            "30/02/2024",
            "2024-02-09 10:00",
            "10.0.0.1",
            "1 2 2024",
        ] {
            assert_eq!(Readings::of(cell, None), None, "{cell}");
        }
    }
}
