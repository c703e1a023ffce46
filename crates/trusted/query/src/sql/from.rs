//! `FROM` and `WHERE`: finds each condition's tables, and joins them in an order that adds few slots.

use sqlparser::ast::{
    BinaryOperator, Expr, Ident, Join, JoinConstraint, JoinOperator, TableAlias, TableFactor,
    TableWithJoins,
};

use super::join::Pairs;
use super::relation::{Relation, Scope, resolve};
use super::syntax::{self, conjuncts, has, is_subquery, unnested, unsupported, walk};
use super::value::{Type, Value};
use super::{Binder, parse};
use crate::program::Space;
use crate::{Error, refuse};

/// The bits of a word.
const MAX_TABLES: usize = 63;

/// Tables for an inner join, and its conditions.
#[derive(Default)]
struct Pool {
    tables: Vec<Relation>,
    conditions: Vec<Expr>,
}

/// A condition, with a bit for each table that it names. It has none if it must wait for them all.
struct Condition<'a> {
    expr: &'a Expr,
    tables: Option<u64>,
    /// For an equality, each side and its tables.
    sides: Option<[(&'a Expr, u64); 2]>,
}

/// A way to join one more table.
struct Next {
    table: usize,
    pairs: Pairs,
    /// The places of the conditions that it was given as equalities.
    equalities: Vec<usize>,
}

impl Binder<'_> {
    /// With an `outer` query, each of its rows is joined to these, and its names are in sight.
    pub(super) fn rows_from(
        &mut self,
        from: &[TableWithJoins],
        filter: Option<&Expr>,
        outer: Option<&Relation>,
        aliases: &[(String, &Expr)],
    ) -> Result<Relation, Error> {
        let mut all = Pool::default();
        if let Some(outer) = outer {
            let mut rows =
                Relation { outer_row: Some(self.program.positions(outer.space)), ..outer.clone() };
            rows.columns.iter_mut().for_each(|column| column.level += 1);
            all.tables.push(rows);
        }
        let mut count = 0;
        for entry in from {
            let pool = self.chain(entry, &mut count)?;
            all.tables.extend(pool.tables);
            all.conditions.extend(pool.conditions);
        }
        all.conditions.extend(filter.cloned());
        let mut rows = self.joined(all, aliases)?;
        rows.columns.sort_by_key(|column| column.item);
        Ok(rows)
    }

    /// Why two private tables cannot be joined as they are.
    pub(super) fn not_one_person(&self, what: &str) -> String {
        let tables = self.request.schema.tables().iter();
        let links: Vec<_> = tables
            .filter_map(|table| Some(format!("{}.{}", table.name(), table.link()?.column())))
            .collect();
        match &links[..] {
            [] => format!(
                "{what} would pair different records, so one of them could change what all others add; to relate one person's rows, seal them with --person"
            ),
            _ => format!(
                "{what} would pair the rows of different persons, so one of them could change what all others add; add an equality of the columns that link a person's rows: {}",
                links.join(", ")
            ),
        }
    }

    fn chain(&mut self, entry: &TableWithJoins, count: &mut usize) -> Result<Pool, Error> {
        use JoinOperator::{CrossJoin, Inner, Left, LeftOuter, Right, RightOuter};
        let mut pool =
            Pool { tables: vec![self.table(&entry.relation, count)?], conditions: Vec::new() };
        for join @ Join { relation, join_operator, .. } in &entry.joins {
            let (JoinOperator::Join(constraint)
            | Inner(constraint)
            | CrossJoin(constraint)
            | Left(constraint)
            | LeftOuter(constraint)
            | Right(constraint)
            | RightOuter(constraint)) = join_operator
            else {
                return refuse(format!(
                    "`{}` is not supported; use JOIN, LEFT JOIN, EXISTS or UNION ALL",
                    join.to_string().trim()
                ));
            };
            let mut table = self.table(relation, count)?;
            let keeps_right = matches!(join_operator, Right(_) | RightOuter(_));
            let conditions = match constraint {
                JoinConstraint::On(condition) => vec![condition.clone()],
                JoinConstraint::Using(names) => {
                    let names =
                        names.iter().map(|name| name.0.last().and_then(|part| part.as_ident()));
                    let each = names
                        .flatten()
                        .map(|name| using(&mut pool, &mut table, &name.value, keeps_right));
                    each.collect::<Result<_, _>>()?
                }
                JoinConstraint::None => Vec::new(),
                _ => {
                    return refuse(format!(
                        "`{}` is not supported; say what to join on with ON or USING",
                        join.to_string().trim()
                    ));
                }
            };
            if keeps_right || matches!(join_operator, Left(_) | LeftOuter(_)) {
                let earlier = self.joined(std::mem::take(&mut pool), &[])?;
                let [kept, other] = if keeps_right { [table, earlier] } else { [earlier, table] };
                pool.tables.push(self.left_joined(kept, other, &conditions)?);
            } else {
                pool.tables.push(table);
                pool.conditions.extend(conditions);
            }
        }
        Ok(pool)
    }

    fn table(&mut self, factor: &TableFactor, count: &mut usize) -> Result<Relation, Error> {
        *count += 1;
        let (mut rows, name, alias, sample) = match factor {
            TableFactor::Table {
                name,
                alias,
                sample,
                args: None,
                version: None,
                with_hints,
                ..
            } if with_hints.is_empty() => {
                let own = name.0.last().and_then(|part| part.as_ident());
                let name = own.map_or_else(|| name.to_string(), |name| name.value.clone());
                let named = self.named.iter().rfind(|(known, _)| known.eq_ignore_ascii_case(&name));
                let rows = named
                    .map(|(_, rows)| Ok(rows.clone()))
                    .unwrap_or_else(|| self.stored_table(&name))?;
                (rows, name, alias, sample)
            }
            TableFactor::Derived { lateral: false, subquery, alias, sample } => {
                (self.query(subquery, None, false)?, format!("table {count}"), alias, sample)
            }
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                let pool = self.deeper(|this| this.chain(table_with_joins, count))?;
                return self.joined(pool, &[]);
            }
            _ => return unsupported(factor),
        };
        if let Some(sample) = sample.as_ref().map(parse::sampling).transpose()? {
            if !rows.space.is_private() {
                return refuse(format!(
                    "{name} has no private rows, so a sample of it saves nothing; leave out TABLESAMPLE"
                ));
            }
            rows.sample = Some(sample).filter(|_| !self.request.unsampled && !self.is_exact());
            self.sample = Some(sample);
        }
        rows.columns.iter_mut().for_each(|column| column.item = *count);
        renamed(rows, &name, alias.as_ref())
    }

    fn joined(&mut self, pool: Pool, aliases: &[(String, &Expr)]) -> Result<Relation, Error> {
        let Pool { mut tables, conditions } = pool;
        if tables.len() > MAX_TABLES {
            return refuse(format!("a query joins more than {MAX_TABLES} tables; join fewer"));
        } else if tables.is_empty() {
            tables.push(Relation::new(Space::Whole(1), self.program.constant(1.0), Vec::new()));
        } else if let [only] = &mut tables[..] {
            // As a vault's one table answers to any name, so do its columns.
            let is_lone = self.request.schema.tables().is_empty() && self.depth <= 1;
            only.columns.iter_mut().filter(|_| is_lone).for_each(|column| column.table = "".into());
        }
        let mut conditions = analysed(&conditions, &tables)?;
        for (at, table) in tables.iter_mut().enumerate() {
            *table = self.filtered_by(table.clone(), &mut conditions, 1 << at)?;
        }
        let size = |&at: &usize| {
            (
                tables[at].outer_row.is_some(),
                tables[at].space.is_private(),
                tables[at].space.slots(),
            )
        };
        let first = (0..tables.len()).rev().max_by_key(size).unwrap_or(0);
        let mut rows = tables[first].clone();
        let mut done = 1u64 << first;
        while (done.count_ones() as usize) < tables.len() {
            let Some(Next { table, pairs, equalities }) =
                self.next_join(&rows, &tables, &conditions, done)?
            else {
                let at = (0..tables.len()).find(|&at| done >> at & 1 == 0).unwrap_or(0);
                let name = tables[at].columns.first().map_or("", |column| &column.table);
                let reason = match rows.space.is_private() {
                    true => self.not_one_person(&format!("the join of {name}")),
                    false => format!(
                        "a subquery reads the private table {name} for each public or released row, which needs all {}s at once; group {name} in a subquery of its own, and join to that",
                        self.unit()
                    ),
                };
                tables[at] = self.collected(tables[at].clone(), &reason)?;
                continue;
            };
            let mut settled: Vec<_> = pairs.settled.iter().map(|&at| equalities[at]).collect();
            settled.sort();
            settled.into_iter().rev().for_each(|at| _ = conditions.remove(at));
            done |= 1 << table;
            rows = self.paired(&rows, &tables[table], &pairs)?;
            rows = self.filtered_by(rows, &mut conditions, done)?;
        }
        for condition in conditions {
            let test = self.condition(condition.expr, Scope { aliases, ..Scope::of(&rows) })?;
            rows = rows.filtered(&mut self.program, test);
            rows = self.compacted(rows)?;
        }
        Ok(rows)
    }

    /// Private tables go first, and then the one that adds the fewest slots.
    fn next_join(
        &mut self,
        rows: &Relation,
        tables: &[Relation],
        conditions: &[Condition<'_>],
        done: u64,
    ) -> Result<Option<Next>, Error> {
        let mut open: Vec<usize> = (0..tables.len()).filter(|&at| done >> at & 1 == 0).collect();
        open.retain(|&at| rows.space.is_private() || !tables[at].space.is_private());
        open.sort_by_key(|&at| (!tables[at].space.is_private(), tables[at].space.slots()));
        let mut best: Option<Next> = None;
        let mut refusal = None;
        for crossing in [false, true] {
            for &table in &open {
                let (equalities, values) =
                    self.equalities(rows, &tables[table], conditions, [done, 1 << table])?;
                if values.is_empty() != crossing {
                    continue;
                }
                match self.pairs(rows, &tables[table], &values) {
                    Ok(Some(pairs))
                        if best.as_ref().is_none_or(|best| pairs.each < best.pairs.each) =>
                    {
                        best = Some(Next { table, pairs, equalities });
                    }
                    Err(error) => refusal = Some(error),
                    Ok(_) => {}
                }
                if best.as_ref().is_some_and(|best| {
                    best.pairs.each == 1 || tables[best.table].space.is_private()
                }) {
                    break;
                }
            }
            if best.is_some() {
                return Ok(best);
            }
        }
        refusal.map_or(Ok(None), Err)
    }

    /// The conditions that equate something of the `left` tables with something of the `right`.
    fn equalities(
        &mut self,
        left: &Relation,
        right: &Relation,
        conditions: &[Condition<'_>],
        tables: [u64; 2],
    ) -> Result<(Vec<usize>, Vec<[Value; 2]>), Error> {
        let mut places = Vec::new();
        let mut values = Vec::new();
        for (at, condition) in conditions.iter().enumerate() {
            let Some([a, b]) = condition.sides else { continue };
            let fits = |sides: &[(&Expr, u64); 2]| {
                (0..2).all(|at| sides[at].1 != 0 && sides[at].1 & !tables[at] == 0)
            };
            if let Some([(a, _), (b, _)]) = [[a, b], [b, a]].into_iter().find(fits) {
                places.push(at);
                values.push([self.value(a, Scope::of(left))?, self.value(b, Scope::of(right))?]);
            }
        }
        Ok((places, values))
    }

    /// Applies and removes the conditions that name only these `tables`.
    fn filtered_by(
        &mut self,
        mut rows: Relation,
        conditions: &mut Vec<Condition<'_>>,
        tables: u64,
    ) -> Result<Relation, Error> {
        for condition in conditions
            .extract_if(.., |condition| condition.tables.is_some_and(|own| own & !tables == 0))
        {
            let test = self.condition(condition.expr, Scope::of(&rows))?;
            self.narrow_times(&mut rows, condition.expr)?;
            rows = rows.filtered(&mut self.program, test);
        }
        self.compacted(rows)
    }

    /// A range of dates after `WHERE` says which years or months there can be, so those need not be selected.
    fn narrow_times(&mut self, rows: &mut Relation, condition: &Expr) -> Result<(), Error> {
        use BinaryOperator::{Gt, GtEq, Lt, LtEq};
        let (column, ends) = match condition {
            Expr::Between { expr, negated: false, low, high } => {
                (expr, [Some((low, 0.0)), Some((high, 0.0))])
            }
            Expr::BinaryOp { left, op: Gt | GtEq, right } => (left, [Some((right, 0.0)), None]),
            Expr::BinaryOp { left, op: op @ (Lt | LtEq), right } => {
                (left, [None, Some((right, f64::from(u8::from(*op == Lt))))])
            }
            _ => return Ok(()),
        };
        let Some(at) = syntax::path(column)
            .map(|path| resolve(rows.columns.iter(), path))
            .transpose()?
            .flatten()
        else {
            return Ok(());
        };
        let time = self.column(&rows.columns[at])?;
        if !matches!(time.kind, Type::Date | Type::Timestamp) {
            return Ok(());
        }
        let mut limits = [time.range.low, time.range.high];
        for (limit, (end, excluded)) in
            limits.iter_mut().zip(ends).filter_map(|(limit, end)| Some((limit, end?)))
        {
            let end = self.value(end, Scope::of(rows))?;
            let [same, end] = self.unified(time.clone(), end, condition)?;
            if let Some(end) = self
                .program
                .as_constant(end.register())
                .filter(|end| same.parts == time.parts && !end.is_nan())
            {
                *limit = (end - excluded).clamp(time.range.low, time.range.high);
            }
        }
        rows.columns[at].limits = Some((limits[0], limits[1]));
        Ok(())
    }

    fn left_joined(
        &mut self,
        left: Relation,
        mut right: Relation,
        conditions: &[Expr],
    ) -> Result<Relation, Error> {
        let mut conditions = analysed(conditions, &[left.clone(), right.clone()])?;
        right = self.filtered_by(right, &mut conditions, 0b10)?;
        let name = right.columns.first().map_or("".into(), |column| column.table.clone());
        if right.space.is_private() && !left.space.is_private() {
            let reason = format!(
                "whether a public row finds no row of {name} depends on all {}s at once; use an inner join, since every public key gets a row anyway",
                self.unit()
            );
            right = self.collected(right, &reason)?;
        }
        loop {
            let (places, values) = self.equalities(&left, &right, &conditions, [0b01, 0b10])?;
            let Some(pairs) = self.pairs(&left, &right, &values)? else {
                right =
                    self.collected(right, &self.not_one_person(&format!("the join of {name}")))?;
                continue;
            };
            let mut both = self.paired(&left, &right, &pairs)?;
            for (at, condition) in conditions.iter().enumerate() {
                if pairs.settled.iter().all(|&settled| places[settled] != at) {
                    let test = self.condition(condition.expr, Scope::of(&both))?;
                    both = both.filtered(&mut self.program, test);
                }
            }
            let rows = self.with_unmatched(&left, &right, &pairs, both.live)?;
            return self.compacted(rows);
        }
    }
}

pub(super) fn renamed(
    rows: Relation,
    name: &str,
    alias: Option<&TableAlias>,
) -> Result<Relation, Error> {
    let Some(alias) = alias else { return Ok(rows.named(name, &[])) };
    let names: Vec<&str> = alias.columns.iter().map(|column| &*column.name.value).collect();
    if names.len() > rows.columns.len() {
        return refuse(format!(
            "`{alias}` names {} columns, and its table has {}; name no more",
            names.len(),
            rows.columns.len()
        ));
    }
    Ok(rows.named(&alias.name.value, &names))
}

/// The equality that `USING (name)` stands for. The name alone then means the side that is kept.
fn using(
    pool: &mut Pool,
    table: &mut Relation,
    name: &str,
    keeps_right: bool,
) -> Result<Expr, Error> {
    let mut earlier: Vec<_> = pool.tables.iter_mut().flat_map(|table| &mut table.columns).collect();
    let left = resolve(earlier.iter().map(|column| &**column), (None, name))?;
    let Some((left, right)) = left.zip(resolve(table.columns.iter(), (None, name))?) else {
        return refuse(format!(
            "USING names {name:?}, which both sides need to have; join with ON instead"
        ));
    };
    earlier[left].hidden = keeps_right;
    table.columns[right].hidden = !keeps_right;
    let [left, right] = [&*earlier[left], &table.columns[right]].map(|column| {
        Box::new(Expr::CompoundIdentifier(vec![
            Ident::new(&*column.table),
            Ident::new(&*column.name),
        ]))
    });
    Ok(Expr::BinaryOp { left, op: BinaryOperator::Eq, right })
}

fn analysed<'a>(conditions: &'a [Expr], tables: &[Relation]) -> Result<Vec<Condition<'a>>, Error> {
    let columns = || tables.iter().flat_map(|table| &table.columns);
    let owners: Vec<usize> =
        (0..tables.len()).flat_map(|at| vec![at; tables[at].columns.len()]).collect();
    let named = |expr: &Expr| -> Result<Option<u64>, Error> {
        let mut bits = (!has(expr, is_subquery)).then_some(0);
        for path in walk(expr, |_| true).into_iter().filter_map(syntax::path) {
            bits = bits.zip(resolve(columns(), path)?).map(|(bits, at)| bits | 1 << owners[at]);
        }
        Ok(bits)
    };
    let each = conditions.iter().flat_map(conjuncts).map(|expr| {
        let sides = match unnested(expr) {
            Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => {
                named(left)?.zip(named(right)?).map(|(a, b)| [(&**left, a), (&**right, b)])
            }
            _ => None,
        };
        Ok(Condition { expr, tables: named(expr)?, sides })
    });
    each.collect()
}
