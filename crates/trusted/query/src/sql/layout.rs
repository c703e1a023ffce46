//! Lays estimates out as a table. `ORDER BY` and `LIMIT` see only what has been released.

use std::cmp::Ordering;

use super::{Order, Output, Statement};
use crate::{Cell, Estimate, Extent, Table};

/// A group's keys, and its estimates.
type Group = (Vec<Cell>, Vec<Estimate>);

impl Statement<'_> {
    /// From the estimates of every combination of public keys, in which the last varies fastest.
    pub(crate) fn table(&self, estimates: &[Vec<Estimate>]) -> Table {
        let keys = |mut group: usize| {
            let mut keys = Vec::new();
            for grouping in self.groupings.iter().rev() {
                keys.insert(0, grouping.keys[group % grouping.keys.len()].clone());
                group /= grouping.keys.len();
            }
            keys
        };
        let groups = (0..self.groups).map(keys).zip(estimates.iter().cloned());
        let column_bounds = self.column_bounds.clone();
        Table { bounds: self.bounds(), column_bounds, ..self.table_of(groups.collect()) }
    }

    pub(crate) fn table_of(&self, mut groups: Vec<Group>) -> Table {
        groups.sort_by(|a, b| {
            let by_each = self.order.iter().map(|order| self.compare(order, a, b));
            by_each.fold(Ordering::Equal, Ordering::then)
        });
        let row = |(keys, estimates): Group| {
            let cells = self.outputs.iter().map(|&(_, output)| match output {
                Output::Key(at) => keys[at].clone(),
                Output::Aggregate(at) => Cell::Estimate(estimates[at].clone()),
            });
            cells.collect()
        };
        let rows = groups.into_iter().skip(self.offset).take(self.limit).map(row).collect();
        let columns = self.outputs.iter().map(|output| output.0.clone()).collect();
        Table::new(&self.text, columns, rows)
    }

    pub(crate) fn largest_table(&self) -> Extent {
        let text = |key: &Cell| if let Cell::Text(text) = key { text.len() } else { 0 };
        let longest = self.groupings.iter().map(|grouping| grouping.keys.iter().map(text).max());
        Extent {
            rows: self.groups.min(self.limit),
            keys: self.groupings.len(),
            text: longest.flatten().sum(),
            estimates: self.aggregates.len(),
            replicates: self.replicates,
            notes: 0,
        }
    }

    fn compare(&self, order: &Order, a: &Group, b: &Group) -> Ordering {
        let (nulls, values) = match order.by {
            Output::Aggregate(at) => {
                let [a, b] = [a, b].map(|group| group.1[at].value);
                (a.is_nan().cmp(&b.is_nan()), a.total_cmp(&b))
            }
            Output::Key(at) => {
                let [a, b] = [a, b].map(|group| &group.0[at]);
                let nulls = (*a == Cell::Missing).cmp(&(*b == Cell::Missing));
                (nulls, self.groupings[at].compare_cells(a, b))
            }
        };
        let flip =
            |ordering: Ordering, flipped| if flipped { ordering.reverse() } else { ordering };
        flip(nulls, order.nulls_first).then(flip(values, order.descending))
    }
}
