//! Pairs the rows of two tables. The result's slots follow from those of the two and from public
//! rows, and never from how many rows match.

use std::collections::{HashMap, HashSet};

use super::Binder;
use super::relation::{Column, Relation};
use super::value::Value;
use crate::program::{Binary, Fold, Register, Space, hash};
use crate::{Error, refuse};

/// The most slots that a join may give each record, and all records together.
const MAX_SLOTS: usize = 1 << 20;
const MAX_WORK: u64 = 1 << 34;

/// For each slot of a join, the row of either side, or `None` for that side's own slots.
pub(super) struct Pairs {
    pub(super) left: Option<Register>,
    pub(super) right: Option<Register>,
    /// The places of the equalities that hold in every pair. The others are still to be tested.
    pub(super) settled: Vec<usize>,
    /// The most pairs that a row on the left is in.
    pub(super) each: usize,
}

impl Binder<'_> {
    /// `None` if the two are private and no equality says that their rows are of one person.
    /// `right` has been [compacted](Self::compacted), and is private only if `left` is.
    pub(super) fn pairs(
        &mut self,
        left: &Relation,
        right: &Relation,
        equalities: &[[Value; 2]],
    ) -> Result<Option<Pairs>, Error> {
        if !right.space.is_private() {
            return self.public_pairs(left, right, equalities).map(Some);
        }
        let mut is_one_person = false;
        for (at, [a, b]) in equalities.iter().enumerate() {
            let Some((a, b)) = a.owner.zip(b.owner).filter(|(a, b)| a.class == b.class) else {
                continue;
            };
            is_one_person = true;
            // Where a side's slots are the key's own, the other side names its row outright.
            let settled = vec![at];
            if a.slots > 0 && b.slot == self.program.positions(right.space) {
                let row = self.program.spread(a.slot, left.space);
                return Ok(Some(Pairs { left: None, right: Some(row), settled, each: 1 }));
            } else if b.slots > 0 && a.slot == self.program.positions(left.space) {
                let row = self.program.spread(b.slot, right.space);
                return Ok(Some(Pairs {
                    left: Some(row),
                    right: None,
                    settled,
                    each: right.space.slots(),
                }));
            }
        }
        is_one_person.then(|| self.all_pairs(left.space, right.space.slots())).transpose()
    }

    pub(super) fn paired(
        &mut self,
        left: &Relation,
        right: &Relation,
        pairs: &Pairs,
    ) -> Result<Relation, Error> {
        let [left, right] = [(left, pairs.left), (right, pairs.right)].map(|(side, slots)| {
            slots.map_or_else(|| side.clone(), |slots| side.taken(&mut self.program, slots))
        });
        Ok(Relation {
            live: self.program.and(left.live, right.live),
            sample: shared_sample(&left, &right)?,
            regrouped: left.regrouped || right.regrouped,
            columns: [left.columns, right.columns].concat(),
            unique: None,
            ..left
        })
    }

    /// Every row of `left`, with each row of `right` that it meets where `met` is true.
    pub(super) fn with_unmatched(
        &mut self,
        left: &Relation,
        right: &Relation,
        pairs: &Pairs,
        met: Register,
    ) -> Result<Relation, Error> {
        let space = self.program.space(pairs.left.or(pairs.right).unwrap_or(met));
        let [own, other] = [pairs.left, pairs.right]
            .map(|slots| slots.unwrap_or_else(|| self.program.positions(space)));
        let mut other = self.program.only_if(met, other);
        let mut rows = left.clone();
        if pairs.left.is_some() {
            let own = self.program.only_if(met, own);
            let one = self.program.constant(1.0);
            let matches = self.program.reduce(Fold::Sum, one, own, left.space);
            let is_alone = self.program.with(Binary::Equal, matches, 0.0);
            let positions = self.program.positions(left.space);
            let alone = self.program.only_if(is_alone, positions);
            let null = self.program.null();
            let slots = self.end_to_end((own, space), (alone, left.space));
            other = self.end_to_end((other, space), (null, left.space));
            rows = left.taken(&mut self.program, slots);
        }
        let columns = right.taken(&mut self.program, other).columns.into_iter();
        rows.columns.extend(columns.map(|column| Column { optional: true, ..column }));
        Ok(Relation {
            sample: shared_sample(left, right)?,
            regrouped: left.regrouped || right.regrouped,
            ..rows
        })
    }

    /// The slots of one space, and then those of another.
    pub(super) fn end_to_end(
        &mut self,
        (a, first): (Register, Space),
        (b, second): (Register, Space),
    ) -> Register {
        let program = &mut self.program;
        let positions = program.positions(first.resized(first.slots() + second.slots()));
        let is_first = program.with(Binary::Less, positions, first.slots() as f64);
        let later = program.with(Binary::Add, positions, -(first.slots() as f64));
        let [a, b] = [
            (a, is_first, positions),
            (b, program.unary(crate::program::Unary::Not, is_first), later),
        ]
        .map(|(values, is_own, slots)| {
            if program.space(values) == Space::Scalar {
                return values;
            }
            let slots = program.only_if(is_own, slots);
            program.gather(values, slots)
        });
        program.choose(is_first, a, b)
    }

    /// Without its dead slots, if those can be known now.
    pub(super) fn compacted(&mut self, rows: Relation) -> Result<Relation, Error> {
        let is_known = !rows.space.is_private() && self.program.is_known(rows.live);
        if !is_known || self.program.as_constant(rows.live).is_some() {
            return Ok(rows);
        }
        let live = self.known(&[rows.live])?.remove(0);
        let slots: Vec<f64> =
            (0..live.len()).filter(|&at| live[at] == 1.0).map(|at| at as f64).collect();
        let live = self.program.constant(if slots.is_empty() { 0.0 } else { 1.0 });
        if slots.len() == rows.space.slots() {
            return Ok(Relation { live, ..rows });
        }
        let slots = self.program.table(slots);
        Ok(Relation { live, ..rows.taken(&mut self.program, slots) })
    }

    pub(super) fn check_size(&self, space: Space) -> Result<(), Error> {
        match space {
            Space::Record(slots)
                if slots > MAX_SLOTS
                    || (slots > 1 << 12
                        && (slots as u64).saturating_mul(self.request.records) > MAX_WORK) =>
            {
                refuse(format!(
                    "a join gives each {} {slots} slots, which would take too long; join on a key that does not repeat, or group one side first",
                    self.unit()
                ))
            }
            Space::Whole(slots) if slots as u64 > self.request.memory / 32 => {
                Err(super::out_of_memory())
            }
            _ => Ok(()),
        }
    }

    fn public_pairs(
        &mut self,
        left: &Relation,
        right: &Relation,
        equalities: &[[Value; 2]],
    ) -> Result<Pairs, Error> {
        let mut keys = Vec::new();
        for [a, b] in equalities {
            let [a, b] = self.comparable(a, b, true, &"a join")?;
            let spread = |this: &mut Self, parts: Vec<_>, space| {
                Vec::from_iter(parts.into_iter().map(|part| this.program.spread(part, space)))
            };
            keys.push([spread(self, a, left.space), spread(self, b, right.space)]);
        }
        let [own, other] =
            [0, 1].map(|side| keys.iter().flat_map(|key| key[side].clone()).collect::<Vec<_>>());
        let settled: Vec<_> = (0..keys.len()).collect();
        let is_known = other.iter().chain([&right.live]).all(|&part| self.program.is_known(part));
        let is_joined = |key: &Register| equalities.iter().any(|[_, b]| b.register() == *key);
        let is_unique = right.unique.as_ref().is_some_and(|unique| unique.iter().all(is_joined));
        if keys.is_empty() || !(is_known || is_unique) {
            return self.all_pairs(left.space, right.space.slots());
        }
        // One key is quicker to look up than several.
        for (at, [own, other]) in keys.iter().enumerate().filter(|_| is_known) {
            if self.never_repeats(other)? {
                let row = self.program.find(own, other, right.live, right.space);
                return Ok(Pairs { left: None, right: Some(row), settled: vec![at], each: 1 });
            }
        }
        let first = self.program.find(&own, &other, right.live, right.space);
        if is_unique || self.never_repeats(&other)? {
            return Ok(Pairs { left: None, right: Some(first), settled, each: 1 });
        }

        let values = self.known(&other)?;
        let values: Vec<&[f64]> = values.iter().map(|values| &**values).collect();
        let mut alike: HashMap<u64, Vec<usize>> = HashMap::new();
        for row in
            (0..right.space.slots()).filter(|&row| values.iter().all(|key| !key[row].is_nan()))
        {
            alike.entry(hash(&values, row)).or_default().push(row);
        }
        let mut order = Vec::new();
        let mut ends = [0, 1].map(|_| vec![f64::NAN; right.space.slots()]);
        let mut runs: Vec<_> = alike.into_values().collect();
        runs.sort();
        for rows in &runs {
            ends[0][rows[0]] = order.len() as f64;
            order.extend(rows.iter().map(|&row| row as f64));
            ends[1][rows[0]] = order.len() as f64;
        }
        let mut pairs =
            self.all_pairs(left.space, runs.iter().map(Vec::len).fold(1, usize::max))?;
        let first = pairs.left.map_or(first, |slots| self.program.gather(first, slots));
        let [start, end] = ends.map(|ends| self.program.look_up(ends, first));
        let place = pairs.right.map_or(start, |turn| self.program.binary(Binary::Add, start, turn));
        let is_inside = self.program.binary(Binary::Less, place, end);
        let place = self.program.only_if(is_inside, place);
        pairs.right = Some(self.program.look_up(order, place));
        Ok(Pairs { settled, ..pairs })
    }

    fn never_repeats(&mut self, parts: &[Register]) -> Result<bool, Error> {
        let values = self.known(parts)?;
        let values: Vec<&[f64]> = values.iter().map(|values| &**values).collect();
        let mut seen = HashSet::new();
        Ok((0..values[0].len())
            .all(|row| values[0][row].is_nan() || seen.insert(hash(&values, row))))
    }

    /// Each slot on the left, with each of so many.
    fn all_pairs(&mut self, left: Space, each: usize) -> Result<Pairs, Error> {
        let space = left.resized(left.slots().saturating_mul(each));
        self.check_size(space)?;
        let program = &mut self.program;
        let positions = program.positions(space);
        let own = program.quotient(positions, each as f64);
        let other = program.with(Binary::Remainder, positions, each as f64);
        Ok(Pairs { left: (each > 1).then_some(own), right: Some(other), settled: Vec::new(), each })
    }
}

/// A sample is of records, so it holds for all of a record's tables.
pub(super) fn shared_sample(
    a: &Relation,
    b: &Relation,
) -> Result<Option<crate::release::Sample>, Error> {
    match (a.sample, b.sample) {
        (Some(a), Some(b)) if a != b => refuse(
            "two tables that are used together have different samples; give TABLESAMPLE once",
        ),
        (a, b) => Ok(a.or(b)),
    }
}
