//! Brings private rows together without privacy, for the key holder. Its time and memory depend on them.

use std::collections::HashMap;

use veildraw_schema::Selection;

use super::aggregate::Call;
use super::grouping::Key;
use super::relation::{Column, Relation};
use super::value::{Type, Value};
use super::{Binder, out_of_memory};
use crate::program::{Fold, Layout, Machine, Program, Register, Space, ordered};
use crate::{Error, refuse};

impl Binder<'_> {
    /// Its live rows as a public table. In a private query that is refused, for this `reason`.
    pub(super) fn collected(
        &mut self,
        mut rows: Relation,
        reason: &str,
    ) -> Result<Relation, Error> {
        if !self.is_exact() || rows.outer_row.is_some() {
            return refuse(reason);
        }
        let values =
            rows.columns.iter().map(|column| self.column(column)).collect::<Result<Vec<_>, _>>()?;
        let is_named = |column: &Column| {
            let is_stored = matches!(column.source, super::relation::Source::Stored(..));
            !is_stored
                || column.table.is_empty()
                || self.words.contains(&column.name.to_lowercase())
        };
        let wanted = rows.columns.iter().zip(&values).filter(|(column, _)| is_named(column));
        let wanted: Vec<_> = wanted.map(|(_, value)| value).collect();
        // A column that no word names can only be reached through `*`.
        let wanted = if self.words.contains("*") { values.iter().collect() } else { wanted };
        let (public, moved) = self.copy_out(&rows, &wanted)?;
        for (column, value) in rows.columns.iter_mut().zip(&values) {
            let value = self.brought_out(value, &moved);
            *column = Column {
                table: column.table.clone(),
                item: column.item,
                hidden: column.hidden,
                ..Column::computed(&column.name, value)
            };
        }
        Ok(Relation { columns: rows.columns, ..public })
    }

    /// As [`grouped_within`](Self::grouped_within), over all records.
    pub(super) fn grouped_exactly(
        &mut self,
        rows: &Relation,
        keys: &[Key],
        calls: &[Call],
    ) -> Result<Relation, Error> {
        let mut rows = rows.clone();
        let mut keys = keys.to_vec();
        for key in &mut keys {
            if let Some((index, listed)) = self.listed_keys(key)? {
                let is_listed = self.program.is_present(index);
                rows = rows.filtered(&mut self.program, is_listed);
                key.value = listed.moved(|register| self.program.gather(register, index));
            }
        }
        if calls.iter().all(Call::is_running) {
            return self.folded_out(&rows, &keys, calls);
        }
        let values =
            keys.iter().map(|key| &key.value).chain(calls.iter().flat_map(|call| &call.values));
        let (public, moved) = self.copy_out(&rows, &values.collect::<Vec<_>>())?;
        let mut calls = calls.to_vec();
        let values = keys
            .iter_mut()
            .map(|key| &mut key.value)
            .chain(calls.iter_mut().flat_map(|call| &mut call.values));
        values.for_each(|value| *value = self.brought_out(value, &moved));
        let groups = self.grouped_within(&public, &keys, &calls, None);
        self.in_order_of_keys(groups, keys.len())
    }

    /// Keeps only each group's sums and extremes.
    fn folded_out(
        &mut self,
        rows: &Relation,
        keys: &[Key],
        calls: &[Call],
    ) -> Result<Relation, Error> {
        let mut folds: Vec<(Fold, Register)> = Vec::new();
        for call in calls {
            self.running(call, 1.0, &mut |program: &mut Program, fold, values| {
                folds.extend(Some((fold, values)).filter(|one| !folds.contains(one)));
                program.null()
            });
        }
        let parts: Vec<_> = keys.iter().flat_map(|key| key.value.parts.clone()).collect();
        let wanted = [parts.clone(), folds.iter().map(|fold| fold.1).collect()].concat();
        let start = |keys: &[f64]| {
            [keys, &Vec::from_iter(folds.iter().map(|fold| fold.0.start()))].concat()
        };
        let mut groups: Vec<Vec<f64>> =
            if parts.is_empty() { vec![start(&[])] } else { Vec::new() };
        let mut places: HashMap<Vec<u64>, usize> = groups.iter().map(|_| (Vec::new(), 0)).collect();
        let mut words = Vec::new();
        let room = self.request.memory / (128 + 32 * wanted.len() as u64);
        self.each_row(rows, &wanted, &mut |row| {
            let (own, values) = row.split_at(parts.len());
            words.clear();
            words.extend(
                own.iter().map(|&part| if part.is_nan() { u64::MAX } else { ordered(part) }),
            );
            let place = places.get(&words).copied().unwrap_or_else(|| {
                groups.push(start(own));
                *places.entry(words.clone()).or_insert(groups.len() - 1)
            });
            for ((so_far, &x), (fold, _)) in
                groups[place][own.len()..].iter_mut().zip(values).zip(&folds)
            {
                *so_far = fold.with(*so_far, x);
            }
            groups.len() as u64 <= room
        })?;

        let tables: Vec<_> = (0..wanted.len())
            .map(|at| self.program.table(groups.iter().map(|group| group[at])))
            .collect();
        let moved = parts.iter().copied().zip(tables.iter().copied()).collect();
        let mut values: Vec<_> =
            keys.iter().map(|key| self.brought_out(&key.value, &moved)).collect();
        for call in calls {
            let value = self.running(call, 1e18, &mut |program: &mut Program, fold, values| {
                folds
                    .iter()
                    .position(|&one| one == (fold, values))
                    .map_or_else(|| program.null(), |at| tables[parts.len() + at])
            });
            values.push(if matches!(value.kind, Type::Number) {
                value.measured(&mut self.program, true)
            } else {
                value
            });
        }
        let columns = values.into_iter().map(|value| Column::computed("", value)).collect();
        let public = Relation { columns, ..self.public_rows(groups.len()) };
        self.in_order_of_keys(public, keys.len())
    }

    fn in_order_of_keys(&mut self, rows: Relation, keys: usize) -> Result<Relation, Error> {
        let rows = self.compacted(rows)?;
        let mut order = Vec::new();
        for column in &rows.columns[..keys] {
            let key = self.column(column)?;
            order.extend(self.rising_keys(&key, false, false));
        }
        let slot = self.sorted(&rows, &[], &order).slot;
        Ok(rows.taken(&mut self.program, slot))
    }

    /// Gives a table without columns, and the table that each register of `values` became.
    fn copy_out(
        &mut self,
        rows: &Relation,
        values: &[&Value],
    ) -> Result<(Relation, HashMap<Register, Register>), Error> {
        let mut wanted: Vec<_> = values.iter().flat_map(|value| value.parts.clone()).collect();
        wanted.sort();
        wanted.dedup();
        let mut columns = vec![Vec::new(); wanted.len()];
        let mut count = 0;
        let room = self.request.memory / (64 + 16 * wanted.len() as u64);
        self.each_row(rows, &wanted, &mut |row| {
            columns.iter_mut().zip(row).for_each(|(column, &x)| column.push(x));
            count += 1;
            count as u64 <= room
        })?;
        let public = self.public_rows(count);
        let moved = wanted
            .into_iter()
            .zip(columns)
            .map(|(register, column)| (register, self.program.table(column)));
        Ok((public, moved.collect()))
    }

    fn brought_out(&mut self, value: &Value, moved: &HashMap<Register, Register>) -> Value {
        let value = value
            .moved(|register| moved.get(&register).copied().unwrap_or_else(|| self.program.null()));
        Value { clamped: value.register(), ends: None, owner: None, ..value }
    }

    fn public_rows(&mut self, count: usize) -> Relation {
        let live = self.program.constant(if count == 0 { 0.0 } else { 1.0 });
        Relation::new(Space::Whole(count.max(1)), live, Vec::new())
    }

    /// Hands `visit` these registers of each live row. It says whether there is room for more.
    fn each_row(
        &mut self,
        rows: &Relation,
        wanted: &[Register],
        visit: &mut dyn FnMut(&[f64]) -> bool,
    ) -> Result<(), Error> {
        let Some(records) = self.request.tables.records() else {
            return refuse("only the key holder can read rows");
        };
        let wanted: Vec<_> = [rows.live]
            .iter()
            .chain(wanted)
            .map(|&register| self.program.spread(register, rows.space))
            .collect();
        self.make_room(self.program.machine_memory(&wanted, &self.wholes))?;
        let schema = self.request.schema;
        let selection = self.program.select(&wanted, schema, Selection::least(schema));
        let selection = Some(&selection).filter(|_| !schema.tables().is_empty());
        let mut machine = Machine::new(
            &self.program,
            &wanted,
            &mut self.wholes,
            Layout { schema, selection },
            false,
        );
        let mut row = Vec::new();
        let mut has_room = true;
        records.scan(selection, &mut |records| {
            machine.batches(records, None, |machine, _| {
                let columns: Vec<_> =
                    wanted.iter().map(|&register| machine.get(register)).collect();
                for (at, _) in columns[0].iter().enumerate().filter(|(_, live)| **live == 1.0) {
                    row.clear();
                    row.extend(columns[1..].iter().map(|column| column[at]));
                    has_room = has_room && visit(&row);
                }
            });
            if has_room { Ok(()) } else { Err(out_of_memory()) }
        })
    }
}
