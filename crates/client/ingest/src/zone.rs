//! The time zone of times that are written without one.

use jiff::SignedDuration;
use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, TimeZone};
use veildraw_schema::parse_timestamp;

use crate::Error;
use crate::error::quote;

const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);

/// Turns local times into instants. The default is UTC.
///
/// The zones' rules are built in, so a row gives the same record on every machine.
#[derive(Clone, Debug, Default)]
pub struct Zone(Option<TimeZone>);

impl Zone {
    /// The zone with this IANA name, such as `Europe/Oslo`, or without a name UTC.
    pub fn named(name: Option<&str>) -> Result<Self, Error> {
        let Some(name) = name else { return Ok(Self::default()) };
        match TimeZone::get(name) {
            Ok(zone) if !zone.is_unknown() => Ok(Self(Some(zone))),
            _ => Err(Error::Usage(format!(
                "there is no time zone {}; give --time-zone, or the schema's time_zone, \
                 a name such as Europe/Oslo or UTC",
                quote(name)
            ))),
        }
    }

    /// The instant at which its clocks show `local`. Both count microseconds from 1970-01-01.
    ///
    /// A time that a change of the clocks repeats or skips has the offset from before the change.
    /// The rows around it could tell better, but a record must depend only on its own row.
    pub fn to_utc(&self, local: i64) -> i64 {
        let Some(zone) = &self.0 else { return local };
        let time = EPOCH.saturating_add(SignedDuration::from_micros(local));
        let offset = match zone.to_ambiguous_timestamp(time).offset() {
            AmbiguousOffset::Unambiguous { offset } => offset,
            AmbiguousOffset::Gap { before, .. } | AmbiguousOffset::Fold { before, .. } => before,
        };
        local.saturating_sub(i64::from(offset.seconds()) * 1_000_000)
    }

    /// As [`parse_timestamp`], but a time that names no zone is in this one.
    pub fn read(&self, text: &str) -> Option<i64> {
        let time = parse_timestamp(text)?;
        Some(if names_zone(text) { time } else { self.to_utc(time) })
    }
}

/// Whether the time of day in a date or a timestamp is followed by `Z`, `UTC` or an offset.
pub(crate) fn names_zone(text: &str) -> bool {
    text.split_once(':').is_some_and(|(_, time)| time.contains(['Z', 'z', 'U', 'u', '+', '-']))
}
