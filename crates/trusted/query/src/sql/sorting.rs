//! Puts a record's slots in order, to find the rows that belong together.

use sqlparser::ast::{OrderByExpr, OrderBySort};

use super::Binder;
use super::relation::Relation;
use super::syntax::unsupported;
use super::value::{NULL_KEY, Value};
use crate::Error;
use crate::program::{Binary, Fold, Op, Register, Unary};

/// Slots in order. Each register here is by a place in that order, except `place`.
pub(super) struct Sorted {
    /// The slot that is there.
    pub(super) slot: Register,
    /// For each slot, where it went.
    pub(super) place: Register,
    /// Whether a partition starts there.
    pub(super) starts: Register,
    /// The place where its partition starts.
    pub(super) first: Register,
}

impl Binder<'_> {
    /// Live rows come first. No register of `partition` or `order` has a NULL.
    pub(super) fn sorted(
        &mut self,
        rows: &Relation,
        partition: &[Register],
        order: &[Register],
    ) -> Sorted {
        let is_dead = self.is_dead(rows);
        let partition: Vec<_> = [is_dead]
            .iter()
            .chain(partition)
            .map(|&key| self.program.spread(key, rows.space))
            .collect();
        let order = order.iter().map(|&key| self.program.spread(key, rows.space));
        let keys = [partition.clone(), order.collect()].concat();
        let slot = self.program.push(Op::Sort, &keys, rows.space);
        let positions = self.program.positions(rows.space);
        let place = self.program.reduce(Fold::Sum, positions, slot, rows.space);
        let starts = self.changes(slot, &partition);
        Sorted { slot, place, starts, first: self.run_starts(starts) }
    }

    /// By place: whether any of these differs from the place before, or there is none.
    pub(super) fn changes(&mut self, slot: Register, keys: &[Register]) -> Register {
        let program = &mut self.program;
        let positions = program.positions(program.space(slot));
        let before = program.with(Binary::Add, positions, -1.0);
        let earlier = program.gather(slot, before);
        let is_same = keys.iter().fold(program.exceeds(positions, 0.0), |so_far, &key| {
            let [own, other] = [slot, earlier].map(|slot| program.gather(key, slot));
            let equal = program.binary(Binary::Equal, own, other);
            program.and(so_far, equal)
        });
        program.unary(Unary::Not, is_same)
    }

    /// By place: the last at which `starts` was true.
    pub(super) fn run_starts(&mut self, starts: Register) -> Register {
        let positions = self.program.positions(self.program.space(starts));
        self.scan(Fold::Least, positions, starts)
    }

    pub(super) fn scan(&mut self, fold: Fold, values: Register, starts: Register) -> Register {
        let space = self.program.space(starts);
        let values = self.program.spread(values, space);
        let scanned = self.program.push(Op::Scan(fold), &[values, starts], space);
        self.program.unary(Unary::Tame, scanned)
    }

    /// For each live row, the slot of the first that has the same keys, and NULL for the others.
    pub(super) fn leaders(&mut self, rows: &Relation, keys: &[Register]) -> Register {
        let sorted = self.sorted(rows, keys, &[]);
        let leader = self.program.gather(sorted.slot, sorted.first);
        let leader = self.program.gather(leader, sorted.place);
        rows.only_live(&mut self.program, leader)
    }

    /// Whether each row is live, and the first with its keys.
    pub(super) fn is_first(&mut self, rows: &Relation, keys: &[Register]) -> Register {
        let leader = self.leaders(rows, keys);
        let positions = self.program.positions(rows.space);
        self.program.binary(Binary::Equal, leader, positions)
    }

    /// Registers without NULL that rise in the order that is asked for.
    pub(super) fn order_keys(
        &mut self,
        value: &Value,
        order: &OrderByExpr,
    ) -> Result<Vec<Register>, Error> {
        if order.with_fill.is_some() || matches!(order.options.sort, Some(OrderBySort::Using(_))) {
            return unsupported(order);
        }
        let descending = matches!(order.options.sort, Some(OrderBySort::Desc));
        Ok(self.rising_keys(value, descending, order.options.nulls_first == Some(true)))
    }

    pub(super) fn rising_keys(
        &mut self,
        value: &Value,
        descending: bool,
        nulls_first: bool,
    ) -> Vec<Register> {
        let parts = self.sorting_parts(value).into_iter().map(|part| {
            let part = if descending { self.program.unary(Unary::Negate, part) } else { part };
            self.program.with(
                Binary::Coalesce,
                part,
                if nulls_first { -NULL_KEY } else { NULL_KEY },
            )
        });
        parts.collect()
    }

    fn is_dead(&mut self, rows: &Relation) -> Register {
        let is_live = self.program.with(Binary::Coalesce, rows.live, 0.0);
        self.program.unary(Unary::Not, is_live)
    }
}
