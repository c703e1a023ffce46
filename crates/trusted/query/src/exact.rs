//! Answers a query without privacy: for the key holder, or on a public table.
//!
//! It clamps nothing, takes its groups from the data, and its time depends on the rows.

use std::collections::HashMap;

use veildraw_dp::Allowance;
use veildraw_schema::{Schema, Value, format_date};

use crate::expression::{BATCH, Registers, Term};
use crate::sql::{Aggregate, Grouping, Statistic};
use crate::{
    Cell, Demand, Error, Estimate, Extent, Frame, Question, Statement, Table, Task, refuse,
};

/// The exact state of a query over the rows so far.
pub struct Exact<'a> {
    statement: &'a Statement<'a>,
    registers: Registers,
    /// The most bytes that it may hold, and about how many it does.
    room: u64,
    held: u64,
    /// The place of each group in `groups`, by the bytes of its keys.
    places: HashMap<Vec<u8>, usize>,
    groups: Vec<(Vec<Cell>, Vec<Seen>)>,
}

/// The values of one aggregate in one group.
#[derive(Clone, Default)]
struct Seen {
    count: f64,
    sum: f64,
    /// What rounding has taken from the sum (Neumaier, 1974).
    lost: f64,
    /// The running mean, and the squared distances from it (Welford, 1962).
    mean: f64,
    squares: f64,
    /// Only for a quantile.
    values: Vec<f64>,
}

impl<'a> Exact<'a> {
    /// The statement must have been [parsed](Statement::parse_all) as an exact one.
    pub fn new(statement: &'a Statement<'a>, room: u64) -> Self {
        let registers = statement.program.registers();
        Self { statement, registers, room, held: 0, places: HashMap::new(), groups: Vec::new() }
    }

    /// Adds the rows that `mask` does not leave out.
    pub fn add(&mut self, rows: &[u8], mask: Option<&[bool]>) -> Result<(), Error> {
        let Statement { schema, program, group, groupings, aggregates, .. } = self.statement;
        let mut batches = rows.chunks(BATCH * schema.width());
        let mut key = Vec::new();
        let is_quantile = |one: &&Aggregate| matches!(one.statistic, Statistic::Quantile(_));
        let quantiles = aggregates.iter().filter(is_quantile).count() as u64;
        program.batches(schema, (rows, mask), &mut self.registers, |registers, mask| {
            let rows = batches.next().unwrap_or_default().chunks_exact(schema.width());
            for (at, row) in rows.enumerate() {
                if !mask[at] || registers.get(*group)[at].is_nan() {
                    continue;
                }
                self.held += 16 * quantiles;
                if self.held > self.room {
                    return;
                }
                let row = Row { schema, bytes: row, registers, at };
                key.clear();
                groupings.iter().for_each(|grouping| row.write_key(grouping, &mut key));
                let place = self.places.get(&key).copied().unwrap_or_else(|| {
                    self.held += (256 + 2 * key.len() + 256 * aggregates.len()) as u64;
                    let keys = groupings.iter().map(|grouping| row.key(grouping)).collect();
                    self.groups.push((keys, vec![Seen::default(); aggregates.len()]));
                    *self.places.entry(key.clone()).or_insert(self.groups.len() - 1)
                });
                for (seen, aggregate) in self.groups[place].1.iter_mut().zip(aggregates) {
                    seen.add(registers.get(aggregate.value)[at], aggregate.statistic);
                }
            }
        });
        if self.held > self.room {
            return refuse(
                "the answer from the public table does not fit in memory; group by less, or add WHERE",
            );
        }
        Ok(())
    }

    /// The bytes that it may still take.
    pub fn room_left(&self) -> u64 {
        self.room.saturating_sub(self.held)
    }

    /// The groups that have a row. Each interval is its value alone, and NULL is NaN.
    pub fn finish(mut self) -> Table {
        let Statement { groupings, aggregates, .. } = self.statement;
        if groupings.is_empty() && self.groups.is_empty() {
            self.groups.push((Vec::new(), vec![Seen::default(); aggregates.len()]));
        }
        let rows = self.groups.into_iter().map(|(keys, seen)| {
            (
                keys,
                seen.into_iter()
                    .zip(aggregates)
                    .map(|(seen, aggregate)| seen.result(aggregate))
                    .collect(),
            )
        });
        let mut rows: Vec<(Vec<Cell>, Vec<Estimate>)> = rows.collect();
        rows.sort_by(|(a, _), (b, _)| {
            let by_key = groupings.iter().zip(a.iter().zip(b)).map(|(grouping, (a, b))| {
                (*a == Cell::Missing).cmp(&(*b == Cell::Missing)).then(grouping.compare_cells(a, b))
            });
            by_key.fold(std::cmp::Ordering::Equal, std::cmp::Ordering::then)
        });
        self.statement.table_of(rows)
    }
}

/// One row of a batch.
struct Row<'a> {
    schema: &'a Schema,
    bytes: &'a [u8],
    registers: &'a Registers,
    at: usize,
}

impl Row<'_> {
    fn write_key(&self, grouping: &Grouping, key: &mut Vec<u8>) {
        let number = self.number(grouping);
        key.extend(if number.is_nan() { u64::MAX } else { number.to_bits() }.to_le_bytes());
        let text = self.text(grouping);
        key.extend(text.len().to_le_bytes());
        key.extend(text);
    }

    fn key(&self, grouping: &Grouping) -> Cell {
        let number = self.number(grouping);
        match &grouping.found {
            _ if number.is_nan() => Cell::Missing,
            None => grouping.keys[number as usize].clone(),
            Some(Term::Number(_) | Term::Null) => Cell::Number(number),
            Some(Term::Boolean(_)) => Cell::Boolean(number == 1.0),
            Some(Term::Date(_)) => Cell::Text(format_date(number as i32)),
            Some(Term::Label(_, texts)) => Cell::Text(texts[number as usize].clone()),
            Some(Term::Text(text)) => Cell::Text(text.clone()),
            Some(Term::Column(_)) => {
                Cell::Text(String::from_utf8_lossy(self.text(grouping)).into())
            }
        }
    }

    /// Adding 0 makes one key of 0 and −0.
    fn number(&self, grouping: &Grouping) -> f64 {
        self.registers.get(grouping.index)[self.at] + 0.0
    }

    fn text(&self, grouping: &Grouping) -> &[u8] {
        match grouping.found {
            Some(Term::Column(column))
                if let Value::Text(text) = self.schema.get(column, self.bytes) =>
            {
                text
            }
            _ => &[],
        }
    }
}

impl Seen {
    fn add(&mut self, x: f64, statistic: Statistic) {
        if x.is_nan() {
            return;
        }
        self.count += 1.0;
        match statistic {
            Statistic::Rows | Statistic::Count => {}
            Statistic::Sum | Statistic::Average => {
                let sum = self.sum + x;
                self.lost += if self.sum.abs() >= x.abs() {
                    (self.sum - sum) + x
                } else {
                    (x - sum) + self.sum
                };
                self.sum = sum;
            }
            Statistic::Variance { .. } => {
                let distance = x - self.mean;
                self.mean += distance / self.count;
                self.squares += distance * (x - self.mean);
            }
            Statistic::Quantile(_) => self.values.push(x),
        }
    }

    fn result(mut self, aggregate: &Aggregate) -> Estimate {
        let value = match aggregate.statistic {
            Statistic::Rows | Statistic::Count => self.count,
            _ if self.count == 0.0 => f64::NAN,
            Statistic::Sum => self.sum + self.lost,
            Statistic::Average => (self.sum + self.lost) / self.count,
            Statistic::Variance { population, root } => {
                let variance = self.squares / (self.count - f64::from(u8::from(!population)));
                if root { variance.sqrt() } else { variance }
            }
            Statistic::Quantile(fraction) => {
                self.values.sort_unstable_by(f64::total_cmp);
                if aggregate.interpolates {
                    let place = fraction.get() * (self.count - 1.0);
                    let [below, above] =
                        [place.floor(), place.ceil()].map(|at| self.values[at as usize]);
                    below + (above - below) * place.fract()
                } else {
                    self.values[fraction.rank_among(self.values.len()) - 1]
                }
            }
        };
        aggregate.transform(Estimate::new(value, value, value))
    }
}

/// A question that has been answered from a public table.
pub struct Known(pub Table);

impl Question for Known {
    fn demand(&self, _: u64) -> Result<Demand, Error> {
        Ok(Demand::Everything(1))
    }

    fn memory(&self, _: Frame) -> u64 {
        0
    }

    fn extent(&self) -> Extent {
        let text = |cell: &Cell| if let Cell::Text(text) = cell { text.len() } else { 0 };
        let Table { rows, columns, .. } = &self.0;
        let longest = rows.iter().map(|row| row.iter().map(text).sum()).max();
        Extent { estimates: columns.len(), ..Extent::named(rows.len(), longest.unwrap_or(0)) }
    }

    fn is_hardened(&self) -> bool {
        true
    }

    fn is_public(&self) -> bool {
        true
    }

    fn public_answer(&self, _: u64) -> Option<Table> {
        Some(Table { public: true, ..self.0.clone() })
    }

    fn start(&self, _: Frame, _: Allowance) -> Result<Box<dyn Task + '_>, Error> {
        refuse("a public answer has no task; report this as a bug")
    }
}
