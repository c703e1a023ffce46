//! Lays out what a query's last registers hold. All of it is public or released.

use std::sync::Arc;

use veildraw_schema::{WORD_BYTES, format_date, format_timestamp};

use super::Statement;
use crate::program::{Register, Wholes};
use crate::sql::{Bound, Type, Value, show_span};
use crate::table::UNKNOWN;
use crate::{Cell, Estimate, Extent, Table, bootstrap};

impl Statement<'_> {
    pub(super) fn shown(&self) -> Vec<Register> {
        shown(&self.bound)
    }

    /// `of_sample` puts one sample of a bootstrap in the place of what was released.
    pub(super) fn table(
        &self,
        wholes: &mut Wholes,
        of_sample: &dyn Fn(&mut Wholes, usize),
    ) -> Table {
        let Bound { program, columns, live, text, .. } = &self.bound;
        wholes.get_all(program, &self.shown());
        let live = wholes.get(program, *live);
        let slots: Vec<usize> = (0..live.len()).filter(|&slot| live[slot] == 1.0).collect();
        let mut rows = vec![Vec::new(); slots.len()];
        for (_, value) in columns {
            let parts = wholes.get_all(program, &value.parts);
            let ends = wholes.get_all(program, value.ends.as_ref().map_or(&[], |ends| ends));
            rows.iter_mut()
                .zip(&slots)
                .for_each(|(row, &slot)| row.push(cell(value, &parts, &ends, slot)));
        }
        if let Some(sample) = self.bound.sample.filter(|_| self.replicates > 1) {
            self.add_replicates(wholes, &slots, &mut rows, of_sample);
            let rate = sample.size(self.records) as f64 / self.records as f64;
            for cell in rows.iter_mut().flatten() {
                if let Cell::Estimate(estimate) = cell {
                    estimate.standard_error =
                        Some(bootstrap::standard_error(&estimate.replicates, rate));
                }
            }
        }
        let names = columns.iter().map(|column| column.0.clone()).collect();
        Table {
            bounds: self.bounds(),
            column_bounds: self.column_bounds(),
            ..Table::new(text, names, rows)
        }
    }

    pub(super) fn largest_table(&self) -> Extent {
        let Bound { columns, space, releases, .. } = &self.bound;
        let text = columns.iter().map(|(_, value)| match &value.kind {
            Type::Label(labels) => labels.texts.iter().map(String::len).max().unwrap_or(0),
            Type::Text => value.parts.len() * WORD_BYTES,
            Type::Date | Type::Timestamp => 2,
            Type::Span(_) => 100,
            _ => 0,
        });
        let estimates = columns.iter().filter(|(_, value)| value.ends.is_some()).count();
        let aggregates = releases.iter().flat_map(|release| &release.aggregates);
        let keys =
            releases.iter().flat_map(|release| &release.selection).flat_map(|keys| &keys.names);
        Extent {
            rows: self.known.as_ref().map_or(space.slots(), |table| table.rows.len()),
            keys: columns.len() - estimates,
            text: text.sum(),
            estimates,
            replicates: self.replicates,
            notes: 40
                + aggregates.map(|one| 6 * (220 + 6 * one.name.len())).sum::<usize>()
                + keys.map(|name| 3 + 6 * name.len()).sum::<usize>(),
        }
    }

    /// Each sample gives its own values, for the rows that the answer has, in their order.
    fn add_replicates(
        &self,
        wholes: &Wholes,
        slots: &[usize],
        rows: &mut [Vec<Cell>],
        of_sample: &dyn Fn(&mut Wholes, usize),
    ) {
        let program = &self.bound.program;
        let values: Vec<_> = self.bound.columns.iter().map(|(_, value)| value.register()).collect();
        let mut orders = program.needed(values.iter().copied(), |_| true);
        orders.retain(|&register| program.step(register).op == crate::program::Op::Sort);
        let mut fixed = wholes.clone();
        fixed.get_all(program, &orders);
        fixed.keep_known_and(program, &orders);
        for sample in 0..self.replicates as usize {
            let mut wholes = fixed.clone();
            of_sample(&mut wholes, sample);
            for (column, values) in wholes.get_all(program, &values).iter().enumerate() {
                for (row, &slot) in rows.iter_mut().zip(slots) {
                    if let Cell::Estimate(estimate) = &mut row[column] {
                        estimate.replicates.push(values[slot]);
                    }
                }
            }
        }
    }
}

/// The registers of the answer.
pub(super) fn shown(bound: &Bound) -> Vec<Register> {
    let values = bound
        .columns
        .iter()
        .flat_map(|(_, value)| value.parts.iter().chain(value.ends.iter().flatten()));
    values.chain([&bound.live]).copied().collect()
}

fn cell(value: &Value, parts: &[Arc<[f64]>], ends: &[Arc<[f64]>], slot: usize) -> Cell {
    // Adding 0 turns −0 into 0.
    let x = parts[0][slot] + 0.0;
    match (&value.kind, ends) {
        (Type::Number, [low, high, empty]) => {
            // What was worked out from an unknown end is unknown too.
            let is_unknown = [low, high].iter().all(|end| end[slot].abs() > UNKNOWN / 1e40)
                && low[slot] < 0.0
                && high[slot] > 0.0;
            let [low, high] =
                if is_unknown { [-UNKNOWN, UNKNOWN] } else { [low[slot] + 0.0, high[slot] + 0.0] };
            let [low, high] = if x.is_nan() { [x; 2] } else { [low, high] };
            Cell::Estimate(Estimate {
                may_be_empty: empty[slot] == 1.0,
                ..Estimate::new(x, low, high)
            })
        }
        _ if x.is_nan() => Cell::Missing,
        (Type::Null | Type::Tensor, _) => Cell::Missing,
        (Type::Boolean, _) => Cell::Boolean(x == 1.0),
        (Type::Number, _) => match parts.get(1) {
            // A float would not hold it.
            Some(residue) if residue[slot] != 0.0 => {
                Cell::Text((x as i128 + residue[slot] as i128).to_string())
            }
            _ => Cell::Number(x),
        },
        (Type::Date, _) => Cell::Text(format_date(x as i32)),
        (Type::Timestamp, _) => Cell::Text(format_timestamp(x as i64)),
        (&Type::Span(months), _) => Cell::Text(show_span(months, x)),
        (Type::Label(labels), _) => {
            labels.texts.get(x as usize).cloned().map_or(Cell::Missing, Cell::Text)
        }
        (Type::Text, _) => {
            let bytes = parts[1..].iter().flat_map(|word| {
                (word[slot] as u64).to_be_bytes().into_iter().skip(8 - WORD_BYTES)
            });
            Cell::Text(String::from_utf8_lossy(&Vec::from_iter(bytes.take(x as usize))).into())
        }
    }
}
