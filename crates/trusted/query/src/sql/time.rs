//! Dates, timestamps and intervals, in UTC and the proleptic Gregorian calendar.
//!
//! The calendar is arithmetic on days, so it takes the same steps for any date. Its years start in
//! March, which puts the leap day last (Hinnant, "chrono-compatible low-level date algorithms").

use std::fmt::Display;

use sqlparser::ast::{Expr, Interval};
use veildraw_schema::{parse_date, parse_timestamp};

use super::Binder;
use super::relation::Scope;
use super::syntax;
use super::value::{DAY, Grain, Type, Value};
use crate::program::{Binary, Register};
use crate::range::Range;
use crate::{Error, refuse};

/// The days from March of the year 0 to 1970.
const EPOCH: f64 = 719_468.0;
/// The days in 400 years.
const CYCLE: u32 = 146_097;

impl Binder<'_> {
    /// `None` if it is no such function.
    pub(super) fn time_function(
        &mut self,
        name: &str,
        arguments: &[&Expr],
        scope: Scope<'_>,
    ) -> Result<Option<Value>, Error> {
        Ok(Some(match (name, arguments) {
            ("DATE_TRUNC" | "DATETRUNC", [unit, time]) => {
                let unit = unit_of(&self.unit_name(unit, scope)?)?;
                let time = self.time(time, scope)?;
                self.truncated(&time, unit)
            }
            ("DATE_PART" | "DATEPART", [part, time]) => {
                let part = self.unit_name(part, scope)?;
                self.extract(&part, time, scope)?
            }
            ("DATE_DIFF" | "DATEDIFF", [unit, start, end]) => {
                let unit = unit_of(&self.unit_name(unit, scope)?)?;
                let start = self.time(start, scope)?;
                let end = self.time(end, scope)?;
                let [start, end] = [start, end].map(|time| {
                    self.counted(&time, if unit == Grain::Week { Grain::Day } else { unit })
                });
                let start = self.negated(&start);
                let apart = self.arithmetic(Binary::Add, &end, &start);
                if unit != Grain::Week {
                    return Ok(Some(apart));
                }
                let rest = self.with(Binary::Remainder, &apart, 7.0);
                let rest = self.negated(&rest);
                let days = self.arithmetic(Binary::Add, &apart, &rest);
                self.with(Binary::Divide, &days, 7.0)
            }
            ("DATE", [time]) => {
                let value = self.value(time, scope)?;
                self.as_date(value, time)?
            }
            (
                "YEAR" | "QUARTER" | "MONTH" | "WEEK" | "DAY" | "HOUR" | "MINUTE" | "SECOND"
                | "EPOCH" | "DAYOFWEEK" | "ISODOW" | "DAYOFYEAR" | "DAYOFMONTH",
                [time],
            ) => self.extract(name, time, scope)?,
            _ => return Ok(None),
        }))
    }

    pub(super) fn extract(
        &mut self,
        part: &str,
        expr: &Expr,
        scope: Scope<'_>,
    ) -> Result<Value, Error> {
        let part = part.trim_matches('\'').to_uppercase();
        let part = part.trim_end_matches('S');
        let value = self.value(expr, scope)?;
        if let Type::Span(0.0) = value.kind {
            let number = Value { kind: Type::Number, ..value };
            return match part {
                "EPOCH" => Ok(self.with(Binary::Divide, &number, 1e6)),
                "DAY" => Ok(number.rising(Range::unbounded(true), |span| {
                    let rest = self.program.with(Binary::Remainder, span, DAY);
                    let whole = self.program.minus(span, rest);
                    self.program.with(Binary::Divide, whole, DAY)
                })),
                _ => refuse(format!(
                    "an interval such as `{expr}` has no {part} here; take its EPOCH, in seconds"
                )),
            };
        }
        let time = &self.time(expr, scope)?;
        // A count of units since some start, and how they go round.
        let (unit, shift, period, first) = match part {
            "YEAR" => return Ok(self.counted(time, Grain::Year)),
            "EPOCH" => {
                let instant =
                    Value { kind: Type::Number, ..self.as_timestamp(time.clone(), expr)? };
                return Ok(self.with(Binary::Divide, &instant, 1e6));
            }
            "DAY" | "DAYOFMONTH" => return Ok(self.day_within(time, Grain::Month, 31.0)),
            "DOY" | "DAYOFYEAR" => return Ok(self.day_within(time, Grain::Year, 366.0)),
            "WEEK" | "ISOWEEK" => {
                // A week belongs to the year of its Thursday.
                let date = self.as_date(time.clone(), expr)?;
                let monday = self.truncated(&date, Grain::Week);
                let thursday = Value { kind: Type::Date, ..self.with(Binary::Add, &monday, 3.0) };
                let day = self.day_within(&thursday, Grain::Year, 366.0).register();
                let shifted = self.program.with(Binary::Add, day, 6.0);
                return Ok(Value::number(
                    self.program.quotient(shifted, 7.0),
                    Range::new(1.0, 53.0, true),
                ));
            }
            "QUARTER" => (Grain::Quarter, 0.0, 4.0, 1.0),
            "MONTH" => (Grain::Month, 0.0, 12.0, 1.0),
            "DOW" | "DAYOFWEEK" => (Grain::Day, 4.0, 7.0, 0.0),
            "ISODOW" => (Grain::Day, 3.0, 7.0, 1.0),
            "HOUR" => (Grain::Hour, 0.0, 24.0, 0.0),
            "MINUTE" => (Grain::Minute, 0.0, 60.0, 0.0),
            "SECOND" => (Grain::Second, 0.0, 60.0, 0.0),
            _ => {
                return refuse(format!(
                    "a time has no part {part} here; take YEAR, QUARTER, MONTH, WEEK, DAY, DOW, ISODOW, DOY, HOUR, MINUTE, SECOND or EPOCH"
                ));
            }
        };
        let count = self.counted(time, unit).register();
        let shifted = self.program.with(Binary::Add, count, shift);
        let rounds = self.program.quotient(shifted, period);
        let before = self.program.with(Binary::Multiply, rounds, -period);
        let within = self.program.binary(Binary::Add, shifted, before);
        let part = self.program.with(Binary::Add, within, first);
        Ok(Value::number(part, Range::new(first, first + period - 1.0, true)))
    }

    pub(super) fn span(&mut self, interval: &Interval, scope: Scope<'_>) -> Result<Value, Error> {
        let amount = self.value(&interval.value, scope)?;
        let field = interval.leading_field.as_ref().map(ToString::to_string);
        let amounts = match (amount.as_text(&self.program), field) {
            _ if interval.last_field.is_some() => return syntax::unsupported(interval),
            (None, Some(field)) => vec![(self.number(&interval.value, scope)?, unit_of(&field)?)],
            (text, field) => {
                let text = format!("{} {}", text.unwrap_or_default(), field.unwrap_or_default());
                let words: Vec<_> = text.split_whitespace().collect();
                let pairs =
                    words.chunks(2).map(|pair| match (pair[0].parse::<f64>(), pair.get(1)) {
                        (Ok(amount), Some(unit)) if amount.abs() < 1e15 => {
                            Ok((Value::constant(&mut self.program, amount), unit_of(unit)?))
                        }
                        _ => refuse(format!(
                            "`{interval}` is not an interval; write it like INTERVAL '3 days'"
                        )),
                    });
                pairs.collect::<Result<_, _>>()?
            }
        };
        let mut total = Value::constant(&mut self.program, 0.0);
        let mut months = 0.0;
        for (amount, unit) in amounts {
            if unit < Grain::Month {
                let part = self.with(Binary::Multiply, &amount, length(unit));
                total = self.arithmetic(Binary::Add, &total, &part);
            } else if let Some(amount) = self.program.as_constant(amount.register()) {
                months += (amount * length(unit)).trunc();
            } else {
                return refuse(format!(
                    "the months of `{interval}` have to be a constant; count in days"
                ));
            }
        }
        Ok(Value { kind: Type::Span(months), ..total })
    }

    /// `None` if neither is a time or an interval.
    pub(super) fn time_arithmetic(
        &mut self,
        op: Binary,
        subtracts: bool,
        a: &Value,
        b: &Value,
    ) -> Result<Option<Value>, Error> {
        use Type::{Date, Label, Number, Span, Timestamp};
        let place = &"a sum of times";
        let sign = if subtracts { -1.0 } else { 1.0 };
        let (kind, a, b) = match (op, &a.kind, &b.kind) {
            (Binary::Add, Number | Span(_), Date | Timestamp) if !subtracts => {
                return self.time_arithmetic(op, false, b, a);
            }
            (Binary::Multiply, Number, Span(_)) => return self.time_arithmetic(op, false, b, a),
            (Binary::Add, Date, Number) => (Date, a.clone(), self.floored(b)),
            (Binary::Add, Date | Timestamp | Label(_), Date | Timestamp | Label(_))
                if subtracts =>
            {
                let [a, b] = self.unified(a.clone(), b.clone(), place)?;
                match a.kind {
                    Date => (Number, a, b),
                    Timestamp => (Span(0.0), a, b),
                    _ => return Ok(None),
                }
            }
            (Binary::Add, Date | Timestamp, &Span(months)) => {
                let moved = self.months_later(a, sign * months);
                match (&a.kind, self.program.as_constant(b.register())) {
                    (Date, Some(span)) if span % DAY == 0.0 => {
                        (Date, moved, Value::constant(&mut self.program, span / DAY))
                    }
                    _ => (Timestamp, self.as_timestamp(moved, place)?, b.clone()),
                }
            }
            (Binary::Add, Span(first), Span(second)) => {
                (Span(first + sign * second), a.clone(), b.clone())
            }
            (Binary::Multiply | Binary::Divide, Span(0.0), Number) => {
                (Span(0.0), a.clone(), b.clone())
            }
            (Binary::Divide, Span(0.0), Span(0.0)) => (Number, a.clone(), b.clone()),
            _ => return Ok(None),
        };
        let b = if subtracts { self.negated(&b) } else { b };
        Ok(Some(Value { kind, ..self.arithmetic(op, &a, &b) }))
    }

    pub(super) fn as_date(&mut self, value: Value, place: &dyn Display) -> Result<Value, Error> {
        match (&value.kind, value.as_text(&self.program)) {
            (Type::Date | Type::Null, _) => Ok(Value { kind: Type::Date, ..value }),
            (Type::Timestamp, _) => Ok(Value {
                kind: Type::Date,
                grain: value.grain,
                ..self.counted(&value, Grain::Day)
            }),
            (_, Some(text)) if let Some(day) = parse_date(text) => {
                Ok(Value { kind: Type::Date, ..Value::constant(&mut self.program, day.into()) })
            }
            (_, Some(text)) => {
                refuse(format!("{text:?} is not a date; write it like '2024-12-31'"))
            }
            (other, None) => Err(not_a_time(other, place)),
        }
    }

    pub(super) fn as_timestamp(
        &mut self,
        value: Value,
        place: &dyn Display,
    ) -> Result<Value, Error> {
        let instant = match (&value.kind, value.as_text(&self.program)) {
            (Type::Timestamp | Type::Null, _) => value,
            (Type::Date, _) => Value {
                grain: value.grain.or(Some(Grain::Day)),
                ..self.with(Binary::Multiply, &value, DAY)
            },
            (_, Some(text)) if let Some(instant) = parse_timestamp(text) => {
                Value::constant(&mut self.program, instant as f64)
            }
            (_, Some(text)) => {
                return refuse(format!(
                    "{text:?} is not a time; write it like '2024-12-31 13:30:00'"
                ));
            }
            (other, None) => return Err(not_a_time(other, place)),
        };
        Ok(Value { kind: Type::Timestamp, ..instant })
    }

    /// The start of the unit that each time is in.
    pub(super) fn truncated(&mut self, time: &Value, unit: Grain) -> Value {
        let per_day = if matches!(time.kind, Type::Date) { 1.0 } else { DAY };
        if per_day == 1.0 && unit < Grain::Day {
            return time.clone();
        }
        let count = self.counted(time, unit);
        let start = self.on_times(&count, |this, count| {
            let (units, size) = match unit {
                Grain::Week => {
                    let days = this.program.with(Binary::Multiply, count, 7.0);
                    (this.program.with(Binary::Add, days, -3.0), per_day)
                }
                _ if unit > Grain::Week => {
                    let months = this.program.with(Binary::Multiply, count, length(unit));
                    (this.first_day(months), per_day)
                }
                _ => (count, length(unit) * per_day / DAY),
            };
            this.program.with(Binary::Multiply, units, size)
        });
        Value { kind: time.kind.clone(), grain: Some(unit), ..start }
    }

    fn time(&mut self, expr: &Expr, scope: Scope<'_>) -> Result<Value, Error> {
        let value = self.value(expr, scope)?;
        if matches!(value.kind, Type::Date) { Ok(value) } else { self.as_timestamp(value, expr) }
    }

    /// Some dialects write it bare.
    fn unit_name(&mut self, expr: &Expr, scope: Scope<'_>) -> Result<String, Error> {
        syntax::path(expr).map_or_else(|| self.fixed_text(expr, scope), |(_, name)| Ok(name.into()))
    }

    /// The whole units since 1970, or for months and longer since the year 0.
    fn counted(&mut self, time: &Value, unit: Grain) -> Value {
        let per_day = if matches!(time.kind, Type::Date) { 1.0 } else { DAY };
        self.on_times(time, |this, time| {
            if unit < Grain::Day && per_day == 1.0 {
                return this.program.with(Binary::Multiply, time, DAY / length(unit));
            } else if unit < Grain::Day {
                return this.program.quotient(time, length(unit));
            }
            let days = if per_day == 1.0 { time } else { this.program.quotient(time, DAY) };
            match unit {
                Grain::Day => days,
                Grain::Week => {
                    let from_monday = this.program.with(Binary::Add, days, 3.0);
                    this.program.quotient(from_monday, 7.0)
                }
                _ => {
                    let months = this.months(days);
                    this.program.quotient(months, length(unit))
                }
            }
        })
    }

    /// A whole number from a function that never falls. The ends of a range go through it too.
    fn on_times(&mut self, time: &Value, f: impl Fn(&mut Self, Register) -> Register) -> Value {
        let [low, high] = [time.range.low, time.range.high].map(|end| {
            let constant = self.program.constant(end);
            let result = f(self, constant);
            self.program.as_constant(result).filter(|_| end.abs() < 1e18).unwrap_or(end)
        });
        Value {
            optional: time.optional,
            ..Value::number(f(self, time.register()), Range::new(low, high, true))
        }
    }

    /// From 1.
    fn day_within(&mut self, time: &Value, unit: Grain, most: f64) -> Value {
        let start = self.truncated(time, unit);
        let [day, first] = [time, &start].map(|time| self.counted(time, Grain::Day).register());
        let apart = self.program.minus(day, first);
        Value::number(self.program.with(Binary::Add, apart, 1.0), Range::new(1.0, most, true))
    }

    /// A day past the end of the new month becomes its last.
    fn months_later(&mut self, time: &Value, count: f64) -> Value {
        if count == 0.0 {
            return time.clone();
        }
        let per_day = if matches!(time.kind, Type::Date) { 1.0 } else { DAY };
        let later = self.on_times(time, |this, time| {
            let day = this.program.quotient(time, per_day);
            let months = this.months(day);
            let [own, new, next] = [0.0, count, count + 1.0].map(|shift| {
                let months = this.program.with(Binary::Add, months, shift);
                this.first_day(months)
            });
            let program = &mut this.program;
            let shift = program.minus(new, own);
            let room = program.minus(next, day);
            let room = program.with(Binary::Add, room, -1.0);
            let shift = program.binary(Binary::Least, shift, room);
            let shift = program.with(Binary::Multiply, shift, per_day);
            program.binary(Binary::Add, time, shift)
        });
        Value { kind: time.kind.clone(), ..later }
    }

    /// The months since January of the year 0.
    fn months(&mut self, days: Register) -> Register {
        let program = &mut self.program;
        let calendar = *self.calendar.get_or_insert_with(|| {
            program.table((0..CYCLE).map(|day| {
                let year = (day - day / 1460 + day / 36_524 - day / (CYCLE - 1)) / 365;
                let in_year = day - (365 * year + year / 4 - year / 100);
                f64::from(12 * year + (5 * in_year + 2) / 153 + 2)
            }))
        });
        let since = program.with(Binary::Add, days, EPOCH);
        let cycles = program.quotient(since, CYCLE.into());
        let before = program.with(Binary::Multiply, cycles, -f64::from(CYCLE));
        let in_cycle = program.binary(Binary::Add, since, before);
        let months = program.gather(calendar, in_cycle);
        let before = program.with(Binary::Multiply, cycles, 4800.0);
        program.binary(Binary::Add, months, before)
    }

    /// The day that each of those months starts on.
    fn first_day(&mut self, months: Register) -> Register {
        let program = &mut self.program;
        let from_march = program.with(Binary::Add, months, -2.0);
        let year = program.quotient(from_march, 12.0);
        let before = program.with(Binary::Multiply, year, -12.0);
        let month = program.binary(Binary::Add, from_march, before);
        let mut days =
            program.look_up((0..12).map(|month| f64::from((153 * month + 2) / 5) - EPOCH), month);
        for (every, extra) in [(1.0, 365.0), (4.0, 1.0), (100.0, -1.0), (400.0, 1.0)] {
            let times = program.quotient(year, every);
            let more = program.with(Binary::Multiply, times, extra);
            days = program.binary(Binary::Add, days, more);
        }
        days
    }
}

/// In microseconds, or from a month on, in months.
pub(super) fn length(unit: Grain) -> f64 {
    match unit {
        Grain::Second => 1e6,
        Grain::Minute => 60e6,
        Grain::Hour => 3600e6,
        Grain::Day => DAY,
        Grain::Week => 7.0 * DAY,
        Grain::Month => 1.0,
        Grain::Quarter => 3.0,
        Grain::Year => 12.0,
    }
}

pub(crate) fn show_span(months: f64, microseconds: f64) -> String {
    let amounts = [
        (months, "months"),
        ((microseconds / DAY).trunc(), "days"),
        (microseconds % DAY / 1e6, "seconds"),
    ];
    let shown: Vec<_> = amounts
        .iter()
        .filter(|(amount, _)| *amount != 0.0)
        .map(|(amount, unit)| format!("{amount} {unit}"))
        .collect();
    if shown.is_empty() { "0 seconds".into() } else { shown.join(" ") }
}

fn unit_of(name: &str) -> Result<Grain, Error> {
    Ok(match name.to_lowercase().trim_end_matches('s') {
        "second" | "sec" => Grain::Second,
        "minute" | "min" => Grain::Minute,
        "hour" => Grain::Hour,
        "day" => Grain::Day,
        "week" => Grain::Week,
        "month" | "mon" => Grain::Month,
        "quarter" => Grain::Quarter,
        "year" => Grain::Year,
        _ => {
            return refuse(format!(
                "{name:?} is no unit of time; give second, minute, hour, day, week, month, quarter or year"
            ));
        }
    })
}

fn not_a_time(kind: &Type, place: &dyn Display) -> Error {
    let mend = match kind {
        Type::Text | Type::Label(_) => "; seal that column with the type date or timestamp",
        _ => "",
    };
    Error(format!("`{place}` has {}, where a date or a timestamp is needed{mend}", kind.name()))
}
