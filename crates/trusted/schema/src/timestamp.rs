//! Timestamps as microseconds since 1970-01-01 in UTC, without leap seconds.

use crate::date::{FIRST_DAY, LAST_DAY, format_date, parse_date};

const SECOND: i64 = 1_000_000;
/// The microseconds of one day.
pub const MICROSECONDS_PER_DAY: i64 = 86_400 * SECOND;
/// The start of 0001-01-01.
pub(crate) const FIRST_INSTANT: i64 = FIRST_DAY as i64 * MICROSECONDS_PER_DAY;
/// The last microsecond of 9999-12-31.
pub(crate) const LAST_INSTANT: i64 = (LAST_DAY as i64 + 1) * MICROSECONDS_PER_DAY - 1;

/// Reads a time of ISO 8601 or SQL as microseconds since 1970-01-01 in UTC.
///
/// It is `YYYY-MM-DD`, alone or followed by `T` or a space and `HH:MM[:SS[.fraction]]`. A time may
/// end with `Z`, `UTC` or an offset such as `+02`, `+02:00` or `-0500`, and is otherwise in UTC.
/// Digits past the microsecond are dropped. Anything else, or an instant outside the years 1 to
/// 9999, gives `None`.
pub fn parse_timestamp(text: &str) -> Option<i64> {
    let (date, rest) = text.split_at_checked(10)?;
    let midnight = i64::from(parse_date(date)?) * MICROSECONDS_PER_DAY;
    if rest.is_empty() {
        return Some(midnight);
    }
    let (time, zone) = time_of_day(rest.strip_prefix(['T', 't', ' '])?)?;
    let instant = midnight + time - offset(zone)?;
    (FIRST_INSTANT..=LAST_INSTANT).contains(&instant).then_some(instant)
}

/// Writes microseconds since 1970-01-01 as in `2013-01-01T10:00:00Z`, clamped to the years 1 to
/// 9999. The seconds have a fraction only if it is not zero.
pub fn format_timestamp(microseconds: i64) -> String {
    let instant = microseconds.clamp(FIRST_INSTANT, LAST_INSTANT);
    let date = format_date(instant.div_euclid(MICROSECONDS_PER_DAY) as i32);
    let seconds = instant.rem_euclid(MICROSECONDS_PER_DAY) / SECOND;
    let time = format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    let fraction = format!(".{:06}", instant.rem_euclid(SECOND));
    format!("{date}T{time}{}Z", fraction.trim_end_matches('0').trim_end_matches('.'))
}

/// The microseconds since midnight that `text` starts with, and what follows them.
fn time_of_day(text: &str) -> Option<(i64, &str)> {
    let (hours, rest) = two_digits(text, 23)?;
    let (minutes, rest) = two_digits(rest.strip_prefix(':')?, 59)?;
    let time = (hours * 60 + minutes) * 60 * SECOND;
    let Some(rest) = rest.strip_prefix(':') else { return Some((time, rest)) };
    let (seconds, rest) = two_digits(rest, 60)?;
    // A leap second counts as the second before it.
    let time = time + seconds.min(59) * SECOND;
    let Some(rest) = rest.strip_prefix('.') else { return Some((time, rest)) };
    let digits = rest.bytes().take_while(u8::is_ascii_digit).count();
    let padded = rest.bytes().take(digits).chain([b'0'; 6]).take(6);
    let fraction = padded.fold(0, |n, digit| n * 10 + i64::from(digit - b'0'));
    (digits > 0).then_some((time + fraction, &rest[digits..]))
}

/// By how many microseconds a zone is ahead of UTC.
fn offset(zone: &str) -> Option<i64> {
    if zone.is_empty() {
        return Some(0);
    }
    let zone = zone.strip_prefix(' ').unwrap_or(zone);
    if zone.eq_ignore_ascii_case("Z") || zone.eq_ignore_ascii_case("UTC") {
        return Some(0);
    }
    let sign = if zone.starts_with('-') { -1 } else { 1 };
    let (hours, mut rest) = two_digits(zone.strip_prefix(['+', '-'])?, 23)?;
    let mut seconds = hours * 3600;
    // The local mean times of the past have seconds in their offsets.
    for unit in [60, 1] {
        if !rest.is_empty() {
            let (count, after) = two_digits(rest.strip_prefix(':').unwrap_or(rest), 59)?;
            seconds += count * unit;
            rest = after;
        }
    }
    rest.is_empty().then_some(sign * seconds * SECOND)
}

fn two_digits(text: &str, greatest: i64) -> Option<(i64, &str)> {
    let (digits, rest) = text.split_at_checked(2)?;
    let &[tens @ b'0'..=b'9', ones @ b'0'..=b'9'] = digits.as_bytes() else { return None };
    let number = i64::from((tens - b'0') * 10 + (ones - b'0'));
    (number <= greatest).then_some((number, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_instants() {
        for (text, instant) in [
            ("0001-01-01T00:00:00Z", FIRST_INSTANT),
            ("1969-12-31T23:59:59.999999Z", -1),
            ("1970-01-01T00:00:00.25Z", 250_000),
            ("2013-01-01T10:00:00Z", 1_357_034_400 * SECOND),
            ("9999-12-31T23:59:59.999999Z", LAST_INSTANT),
        ] {
            assert_eq!(parse_timestamp(text), Some(instant));
            assert_eq!(format_timestamp(instant), text);
        }
        assert_eq!(format_timestamp(i64::MIN), "0001-01-01T00:00:00Z");
    }

    #[test]
    fn spellings_of_one_instant() {
        for text in [
            "2013-01-01",
            "2013-01-01 00:00",
            "2013-01-01T00:00:00.000000999",
            "2013-01-01 00:00:00 UTC",
            "2013-01-01 02:00+02",
            "2013-01-01T05:30:00+05:30",
            "2013-01-01T00:19:32+00:19:32",
            "2012-12-31 19:00:00 -0500",
        ] {
            assert_eq!(parse_timestamp(text), Some(1_356_998_400 * SECOND), "{text}");
        }
    }

    #[test]
    fn other_text_is_not_a_timestamp() {
        for text in [
            "",
            "10:00",
            "2013-01-01T",
            "2013-01-01T10",
            "2013-01-01T24:00",
            "2013-01-01T10:00:00.",
            "2013-01-01T10:00+2",
            "2013-01-01T10:00+02:",
            "2013-01-01T10:00 CET",
            "2013-01-0é 10:00",
            "0001-01-01T00:00+01",
        ] {
            assert_eq!(parse_timestamp(text), None, "{text}");
        }
    }
}
