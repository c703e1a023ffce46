//! `GROUP BY`. Groups that belong to one person, or have only public rows, are exact. Those that
//! cross persons are [released](super::releasing).

use super::Binder;
use super::aggregate::Call;
use super::relation::{Column, Relation};
use super::value::{Owner, Value};
use crate::Error;
use crate::program::{Binary, Fold, Register, Space};
use crate::range::Range;

/// One expression after `GROUP BY`.
#[derive(Clone)]
pub(super) struct Key {
    pub(super) value: Value,
    /// What results call it, and then the column that it is, if it is one.
    pub(super) names: Vec<String>,
}

/// Groups, before their aggregates.
pub(super) struct Groups {
    /// Its columns are the keys.
    pub(super) rows: Relation,
    /// For each row that was grouped, the slot of its group.
    pub(super) target: Register,
}

impl Binder<'_> {
    /// Has the columns that [`Grouped`](super::relation::Grouped) describes. Each of `sets` lists
    /// the keys of one grouping. With an `outer` query, each of its rows has groups of its own.
    pub(super) fn grouped(
        &mut self,
        rows: &Relation,
        keys: &[Key],
        sets: &[Vec<usize>],
        calls: &[Call],
        outer: Option<&Relation>,
    ) -> Result<Relation, Error> {
        let crosses = |set: &Vec<usize>| crosses_records(rows, set.iter().map(|&at| &keys[at]));
        let each = if sets.len() > 1
            && !self.is_exact()
            && sets.iter().all(crosses)
            && calls.iter().all(Call::adds_up)
        {
            self.released(rows, keys, sets, calls)?
        } else {
            let one = |set: &Vec<usize>| {
                let own: Vec<_> = set.iter().map(|&at| keys[at].clone()).collect();
                if !crosses(set) {
                    Ok(self.grouped_within(rows, &own, calls, outer))
                } else if self.is_exact() {
                    self.grouped_exactly(rows, &own, calls)
                } else {
                    Ok(self.released(rows, &own, &[(0..own.len()).collect()], calls)?.remove(0))
                }
            };
            sets.iter().map(one).collect::<Result<_, _>>()?
        };
        let mut all: Option<Relation> = None;
        for (set, mut own) in sets.iter().zip(each) {
            let results = own.columns.split_off(set.len());
            let places = (0..keys.len()).map(|key| set.iter().position(|&at| at == key));
            let columns: Vec<_> = places
                .clone()
                .map(|at| match at {
                    Some(at) => own.columns[at].clone(),
                    None => Column::computed("", Value::null(&mut self.program)),
                })
                .collect();
            let flags = places.map(|at| {
                Column::computed(
                    "",
                    Value::constant(&mut self.program, u8::from(at.is_none()).into()),
                )
            });
            own.columns = columns.into_iter().chain(results).chain(flags).collect();
            all = Some(match all {
                Some(earlier) => self.united(&earlier, &own)?,
                None => own,
            });
        }
        self.compacted(all.unwrap_or_else(|| rows.clone()))
    }

    /// Its columns are the keys, and then the calls.
    pub(super) fn grouped_within(
        &mut self,
        rows: &Relation,
        keys: &[Key],
        calls: &[Call],
        outer: Option<&Relation>,
    ) -> Relation {
        let values: Vec<_> = keys.iter().map(|key| key.value.clone()).collect();
        let Groups { rows: mut groups, target } = self.groups(rows, &values, outer);
        for call in calls {
            let value = self.aggregated(call, rows, target, groups.space);
            groups.columns.push(Column::computed("", value));
        }
        Relation { regrouped: rows.regrouped || !calls.is_empty(), ..groups }
    }

    pub(super) fn groups(
        &mut self,
        rows: &Relation,
        keys: &[Value],
        outer: Option<&Relation>,
    ) -> Groups {
        let only_owner =
            keys.first().and_then(|key| key.owner.filter(|owner| owner.slots > 0 && !key.optional));
        let (target, space) = match (keys, only_owner, rows.outer_row.zip(outer)) {
            ([], _, Some((row, outer))) => {
                let outer_row = Some(self.program.positions(outer.space));
                let groups = Relation {
                    outer_row,
                    sample: rows.sample,
                    ..Relation::new(outer.space, outer.live, Vec::new())
                };
                return Groups { rows: groups, target: rows.only_live(&mut self.program, row) };
            }
            ([], ..) => {
                let [zero, one] = [0.0, 1.0].map(|x| self.program.constant(x));
                let groups = Relation::new(Space::Whole(1), one, Vec::new());
                return Groups { rows: groups, target: rows.only_live(&mut self.program, zero) };
            }
            ([_], Some(owner), None) if rows.space.is_private() => {
                (rows.only_live(&mut self.program, owner.slot), Space::Record(owner.slots))
            }
            _ => {
                let mut parts = Vec::from_iter(
                    rows.outer_row.map(|row| self.program.with(Binary::Coalesce, row, -1.0)),
                );
                for key in keys {
                    parts.extend(
                        match key.owner.filter(|_| !key.optional && rows.space.is_private()) {
                            Some(owner) => self.owner_key(key, owner),
                            None => key.key(&mut self.program),
                        },
                    );
                }
                (self.leaders(rows, &parts), rows.space)
            }
        };
        let positions = self.program.positions(rows.space);
        let first = self.program.reduce(Fold::Least, positions, target, space);
        let mut values: Vec<_> = keys
            .iter()
            .map(|key| key.moved(|register| self.program.gather(register, first)))
            .collect();
        if let ([value], Some(owner), None) =
            (&mut values[..], only_owner.filter(|_| space.is_private()), rows.outer_row)
        {
            value.owner = Some(Owner { slot: self.program.positions(space), ..owner });
        }
        let groups = Relation {
            sample: rows.sample,
            outer_row: rows.outer_row.map(|row| self.program.gather(row, first)),
            unique: rows.outer_row.is_none().then(|| values.iter().map(Value::register).collect()),
            ..Relation::new(
                space,
                self.program.exceeds(first, -1.0),
                values.into_iter().map(|key| Column::computed("", key)).collect(),
            )
        };
        Groups { rows: groups, target }
    }

    /// What tells one person's values of a key apart, which for their own id is nothing.
    pub(super) fn owner_key(&mut self, key: &Value, owner: Owner) -> Vec<Register> {
        match owner.slots {
            0 => key.key(&mut self.program),
            1 => Vec::new(),
            _ => Value::number(owner.slot, Range::unbounded(true)).key(&mut self.program),
        }
    }
}

/// Whether a group can have the rows of several records.
pub(super) fn crosses_records<'a>(
    rows: &Relation,
    mut keys: impl Iterator<Item = &'a Key>,
) -> bool {
    rows.space.is_private()
        && rows.outer_row.is_none()
        && !keys.any(|key| key.value.owner.is_some() && !key.value.optional)
}
