//! Makes a [`Release`] of groups that cross records, and a table of what it will give.

use super::Binder;
use super::aggregate::{Call, Kind};
use super::grouping::{Groups, Key};
use super::keys::{Dimension, MAX_GROUPS};
use super::narrowing::MAX_COMBINATIONS;
use super::relation::{Column, Relation};
use super::value::{NULL_KEY, Type, Value};
use crate::program::{Binary, Fold, Op, Output, Register, Space};
use crate::range::Range;
use crate::release::{Aggregate, KeySelection, Release, Statistic, View};
use crate::{Error, refuse};

/// The least room for selected keys that public ones have to leave.
const LEAST_SELECTED: usize = 40;

impl Call {
    /// Whether its value in a wider group follows from what is released of the narrower ones.
    pub(super) fn adds_up(&self) -> bool {
        !self.is_distinct && !matches!(self.kind, Kind::Statistic(Statistic::Quantile(_)))
    }
}

impl Binder<'_> {
    /// For each of `sets`, a table of those keys and then the calls. All come from one release.
    pub(super) fn released(
        &mut self,
        rows: &Relation,
        keys: &[Key],
        sets: &[Vec<usize>],
        calls: &[Call],
    ) -> Result<Vec<Relation>, Error> {
        let number = self.releases.len();
        let (public, unlisted) = self.public_keys(rows, keys, calls.is_empty())?;
        let in_public = self.program.only_if(rows.live, public.index);
        let mut release = Release::new(number, rows.space, in_public, public.count, rows.sample);
        let mut values: Vec<_> = public.keys;
        let mut live = self.program.constant(1.0);
        if !unlisted.is_empty() {
            live = self.select_keys(&mut release, keys, &unlisted, &mut values);
        }
        release.group = self.program.spread(release.group, rows.space);
        release.is_grouped = !keys.is_empty();
        release.is_filtered = self.program.as_constant(rows.live) != Some(1.0);
        release.is_regrouped = rows.regrouped;
        release.has_public_count =
            self.request.schema.tables().is_empty() && rows.space.slots() == 1;
        values.sort_by_key(|(place, _)| *place);
        let values: Vec<Value> = values.into_iter().map(|(_, value)| value).collect();

        let space = Space::Whole(release.groups);
        let finest = Relation::new(space, live, Vec::new());
        let mut known = Vec::new();
        for (id, call) in calls.iter().enumerate() {
            let aggregate = self.aggregate(id, call, rows, &release)?;
            known.push(self.public_result(&aggregate, &release));
            release.aggregates.extend(known[id].is_none().then_some(aggregate));
        }
        let mut tables = Vec::new();
        for set in sets {
            let own: Vec<Value> = set.iter().map(|&at| values[at].clone()).collect();
            let (mut table, view) = if own.len() == values.len() {
                let unique = Some(own.iter().map(Value::register).collect());
                let columns = own.into_iter().map(|key| Column::computed("", key)).collect();
                (Relation { columns, unique, ..finest.clone() }, 0)
            } else {
                let Groups { rows: table, target } = self.groups(&finest, &own, None);
                release.views.push(View { target, groups: table.space.slots() });
                (table, release.views.len())
            };
            for (aggregate, known) in known.iter().enumerate() {
                let [value, ends @ ..] = [0, 1, 2, 3].map(|lane| {
                    self.program.push(
                        Op::Released(number, Output::Estimate { aggregate, view, lane }),
                        &[],
                        table.space,
                    )
                });
                let noisy =
                    Value { ends: Some(ends), ..Value::number(value, Range::unbounded(false)) };
                let value = known.map_or(noisy, |x| {
                    Value::constant(&mut self.program, x).measured(&mut self.program, true)
                });
                table.columns.push(Column::computed("", value));
            }
            tables.push(table);
        }
        self.releases.push(release);
        Ok(tables)
    }

    /// All public keys as one dimension, and the places of the others. Without aggregates a public
    /// key's row would say nothing, so then only listed ones count.
    fn public_keys(
        &mut self,
        rows: &Relation,
        keys: &[Key],
        is_bare: bool,
    ) -> Result<(Dimension, Vec<usize>), Error> {
        let mut dimensions = Vec::new();
        let mut open: Vec<(usize, &Key)> = keys.iter().enumerate().rev().collect();
        while let Some((place, key)) = open.pop() {
            let root = self.root_of(key).filter(|_| !is_bare);
            let together: Vec<_> = [(place, key)]
                .into_iter()
                .chain(
                    open.extract_if(.., |(_, other)| root.is_some() && self.root_of(other) == root),
                )
                .collect();
            dimensions.extend(match root {
                Some(root) => self.looked_up_dimension(&together, root, rows.live)?,
                None => {
                    self.dimension(place, key)?.filter(|dimension| dimension.is_listed || !is_bare)
                }
            });
        }
        loop {
            let has = |place: usize| {
                dimensions
                    .iter()
                    .flat_map(|dimension: &Dimension| &dimension.keys)
                    .any(|key| key.0 == place)
            };
            let unlisted: Vec<usize> = (0..keys.len()).filter(|&place| !has(place)).collect();
            let room = if unlisted.is_empty() { MAX_GROUPS } else { MAX_GROUPS / LEAST_SELECTED };
            if dimensions.iter().map(|dimension| dimension.count).fold(1, usize::saturating_mul)
                <= MAX_COMBINATIONS
            {
                let all = self.combined(&dimensions, keys, rows.live)?;
                if all.count <= room
                    || (all.count <= MAX_GROUPS / 2
                        && dimensions.iter().all(|dimension| dimension.is_listed))
                {
                    return Ok((all, unlisted));
                }
            }
            match (0..dimensions.len())
                .filter(|&at| !dimensions[at].is_listed)
                .max_by_key(|&at| dimensions[at].count)
            {
                Some(largest) => _ = dimensions.remove(largest),
                None => {
                    return refuse(format!(
                        "the listed keys make more than {MAX_GROUPS} groups; list fewer with --groups"
                    ));
                }
            }
        }
    }

    /// Gives each public group a place for each key that may be selected, and says which have one.
    fn select_keys(
        &mut self,
        release: &mut Release,
        keys: &[Key],
        unlisted: &[usize],
        values: &mut Vec<(usize, Value)>,
    ) -> Register {
        // More than so many could hardly stand out from the noise.
        let likely = self.request.records as f64
            * release.space.slots().min(16).isqrt() as f64
            * (self.request.epsilon / 16.0).min(1.0);
        let room = (MAX_GROUPS / release.groups).min(likely as usize + 16);
        let space = Space::Whole(room);
        let public = release.groups;
        let [own, other] = [|at, public| at / public, |at, public| at % public].map(
            |place: fn(usize, usize) -> usize| {
                self.program.table((0..room * public).map(|at| place(at, public) as f64))
            },
        );
        values.iter_mut().for_each(|(_, value)| {
            *value = value.moved(|register| self.program.gather(register, other))
        });
        let mut parts = Vec::new();
        let mut selected = Vec::new();
        for &place in unlisted {
            parts.extend(
                keys[place]
                    .value
                    .key(&mut self.program)
                    .into_iter()
                    .map(|part| self.program.spread(part, release.space)),
            );
            let value = self.bare(&keys[place].value, |this, _| {
                let part = this.program.push(
                    Op::Released(release.number, Output::Key(selected.len())),
                    &[],
                    space,
                );
                selected.push(part);
                let is_value = this.program.with(Binary::Less, part, NULL_KEY);
                let part = this.program.only_if(is_value, part);
                this.program.gather(part, own)
            });
            values.push((place, value));
        }
        let is_selected =
            self.program.push(Op::Released(release.number, Output::Selected), &[], space);
        let counts = self.program.is_present(release.group);
        let place = self.program.find(&parts, &selected, is_selected, space);
        let first = self.program.with(Binary::Multiply, place, public as f64);
        release.group = self.program.binary(Binary::Add, first, release.group);
        release.groups *= room;
        let names = unlisted.iter().map(|&place| keys[place].names[0].clone()).collect();
        release.selection = Some(KeySelection {
            names,
            parts,
            live: self.program.spread(counts, release.space),
            room,
        });
        self.program.gather(is_selected, own)
    }

    fn aggregate(
        &mut self,
        id: usize,
        call: &Call,
        rows: &Relation,
        release: &Release,
    ) -> Result<Aggregate, Error> {
        let text = &call.text;
        let unit = self.unit();
        let Kind::Statistic(mut statistic) = call.kind else {
            return refuse(format!(
                "`{text}` is one {unit}'s value, so it cannot be private; ask for a quantile, such as QUANTILE(x, 0.99), or a count"
            ));
        };
        let first = &call.values[0];
        let mut values: Vec<_> =
            call.values.iter().map(|value| (value.clamped, value.range)).collect();
        let mut most_rows = rows.space.slots();
        if call.is_distinct {
            if statistic != Statistic::Count || matches!(first.kind, Type::Tensor) {
                return refuse(format!(
                    "in `{text}` one {unit}'s value could hide another's; leave out DISTINCT, or count the values"
                ));
            }
            match first.owner {
                Some(owner) => {
                    let is_first = self.is_first_of_person(first, rows, release);
                    values[0].0 = self.program.only_if(is_first, first.register());
                    most_rows = most_rows.min(if owner.slots == 0 {
                        most_rows
                    } else {
                        owner.slots * release.groups
                    });
                }
                None if rows.sample.is_some() => {
                    return refuse(format!(
                        "`{text}` cannot be scaled up from a sample; leave out TABLESAMPLE"
                    ));
                }
                None => {
                    statistic = Statistic::Distinct;
                    values = first.parts.iter().map(|&part| (part, first.range)).collect();
                }
            }
        }
        Ok(Aggregate {
            id,
            name: call.name.clone(),
            statistic,
            values,
            is_filtered: call.is_filtered,
            most_rows,
        })
    }

    /// Whether a row is the first in its group with a value that only one person has.
    fn is_first_of_person(
        &mut self,
        value: &Value,
        rows: &Relation,
        release: &Release,
    ) -> Register {
        let both = self.program.binary(Binary::Add, release.group, value.register());
        let counting = Relation { live: self.program.is_present(both), ..rows.clone() };
        let Some(owner) = value.owner.filter(|_| rows.space.slots() > 1) else {
            return counting.live;
        };
        if !(1..=rows.space.slots()).contains(&(owner.slots * release.groups)) {
            let mut keys = self.owner_key(value, owner);
            keys.push(self.program.with(Binary::Coalesce, release.group, -1.0));
            return self.is_first(&counting, &keys);
        }
        let program = &mut self.program;
        let start = program.with(Binary::Multiply, release.group, owner.slots as f64);
        let cell = program.binary(Binary::Add, start, owner.slot);
        let cell = counting.only_live(program, cell);
        let positions = program.positions(rows.space);
        let first = program.reduce(
            Fold::Least,
            positions,
            cell,
            Space::Record(owner.slots * release.groups),
        );
        let first = program.gather(first, cell);
        program.binary(Binary::Equal, first, positions)
    }

    /// In a vault of rows their count is public, under either relation, since a zeroed record keeps
    /// its place. What follows from it, such as a bare `COUNT(*)`, is exact and takes no share of ε.
    fn public_result(&self, aggregate: &Aggregate, release: &Release) -> Option<f64> {
        let each = self.program.as_constant(aggregate.values[0].0).filter(|each| !each.is_nan())?;
        let records = self.request.records as f64;
        match aggregate.statistic {
            _ if !release.has_public_count || release.is_grouped || release.is_filtered => None,
            Statistic::Count => Some(records),
            Statistic::Sum => Some(records * each),
            Statistic::Average | Statistic::Quantile(_) => Some(each),
            Statistic::Variance { .. } => Some(0.0),
            Statistic::Pair(_) | Statistic::Distinct => None,
        }
    }
}
