//! A query's clauses, in the order in which SQL applies them.

use sqlparser::ast::{
    Distinct, Expr, GroupByExpr, GroupByWithModifier, LimitClause, OrderByExpr, OrderByKind, Query,
    Select, SelectItem, SelectItemQualifiedWildcardKind, SetExpr, SetOperator, SetQuantifier,
};

use super::Binder;
use super::aggregate::is_aggregate;
use super::expression::is_same;
use super::from::renamed;
use super::grouping::Key;
use super::join::shared_sample;
use super::relation::{Column, Grouped, Relation, Scope, resolve};
use super::syntax::{self, has, name_of, unnested, unsupported, walk, whole};
use crate::program::Binary;
use crate::{Error, refuse};

/// `CUBE` of six keys.
const MAX_SETS: usize = 64;

/// Rows, of whose columns the later ones are only for `ORDER BY`.
struct Selected {
    rows: Relation,
    shown: usize,
    /// The column of each of its expressions.
    order: Vec<usize>,
}

impl Binder<'_> {
    /// A whole statement, whose rows are public or released.
    pub(super) fn outermost(&mut self, query: &Query) -> Result<Relation, Error> {
        self.query(query, None, true)
    }

    pub(super) fn query(
        &mut self,
        query: &Query,
        outer: Option<&Relation>,
        is_outermost: bool,
    ) -> Result<Relation, Error> {
        let in_sight = self.named.len();
        let rows = self.deeper(|this| this.any_query(query, outer, is_outermost));
        self.named.truncate(in_sight);
        rows
    }

    /// `UNION ALL`.
    pub(super) fn united(&mut self, a: &Relation, b: &Relation) -> Result<Relation, Error> {
        if a.columns.len() != b.columns.len() {
            return refuse(format!(
                "the sides of UNION have {} and {} columns; select as many in each",
                a.columns.len(),
                b.columns.len()
            ));
        } else if a.space.is_private() != b.space.is_private() {
            let reason = "one side of a union has private rows, and the other public or released ones; aggregate both, or neither";
            let [a, b] = [a, b].map(|side| {
                if side.space.is_private() {
                    self.collected(side.clone(), reason)
                } else {
                    Ok(side.clone())
                }
            });
            return self.united(&a?, &b?);
        }
        let space = a.space.resized(a.space.slots() + b.space.slots());
        self.check_size(space)?;
        let join = |this: &mut Self, x, y| this.end_to_end((x, a.space), (y, b.space));
        let mut columns = Vec::new();
        for (ours, theirs) in a.columns.iter().zip(&b.columns) {
            let x = self.column(ours)?;
            let y = self.column(theirs)?;
            columns.push(Column::computed(
                &ours.name,
                self.merged(x, y, &format_args!("UNION, in {}", ours.name), join)?,
            ));
        }
        Ok(Relation {
            sample: shared_sample(a, b)?,
            outer_row: a.outer_row.zip(b.outer_row).map(|(x, y)| join(self, x, y)),
            regrouped: a.regrouped || b.regrouped,
            ..Relation::new(space, join(self, a.live, b.live), columns)
        })
    }

    fn any_query(
        &mut self,
        query: &Query,
        outer: Option<&Relation>,
        is_outermost: bool,
    ) -> Result<Relation, Error> {
        let Query {
            with,
            body,
            order_by,
            locks,
            for_clause: None,
            settings: None,
            format_clause: None,
            pipe_operators,
            ..
        } = query
        else {
            return unsupported(query);
        };
        if !locks.is_empty() || !pipe_operators.is_empty() {
            return unsupported(query);
        } else if with.as_ref().is_some_and(|with| with.recursive) {
            return refuse(
                "WITH RECURSIVE takes a count of steps that depends on the rows; write the steps out",
            );
        }
        for table in with.iter().flat_map(|with| &with.cte_tables) {
            let rows = self.query(&table.query, None, false)?;
            self.named
                .push((table.alias.name.value.clone(), renamed(rows, "", Some(&table.alias))?));
        }
        let order = match order_by.as_ref().map(|order| (&order.kind, &order.interpolate)) {
            None => &[][..],
            Some((OrderByKind::Expressions(order), None)) => order,
            Some(_) => {
                return refuse("this ORDER BY is not supported; name the results to order by");
            }
        };
        let Selected { mut rows, shown, order: places } = match &**body {
            SetExpr::Select(select) => self.select(select, order, outer, is_outermost)?,
            other => {
                let rows = self.body(other, outer)?;
                let shown = rows.columns.len();
                self.with_order(rows.clone(), shown, order, Scope::of(&rows))?
            }
        };
        let (offset, limit) = limits(query)?;
        let is_cut = offset > 0 || limit < usize::MAX;
        if rows.space.is_private() && rows.outer_row.is_none() && (is_outermost || is_cut) {
            let unit = self.unit();
            let reason = match is_outermost {
                true => format!(
                    "this query's result lists {unit}s or their rows, which no noise can hide; select aggregates such as COUNT(*), and group by something that many {unit}s share"
                ),
                false => format!(
                    "LIMIT in a subquery lets one {unit} push out another's rows; number each person's rows with ROW_NUMBER, or use TABLESAMPLE"
                ),
            };
            rows.columns.iter_mut().for_each(|column| column.table = "".into());
            rows = self.collected(rows, &reason)?;
        }
        let mut keys = Vec::new();
        for (by, &at) in order.iter().zip(&places) {
            let value = self.column(&rows.columns[at])?;
            keys.extend(self.order_keys(&value, by)?);
        }
        rows.columns.truncate(shown);
        if let Some(row) = rows.outer_row.filter(|_| is_cut) {
            let row = self.program.with(Binary::Coalesce, row, -1.0);
            let sorted = self.sorted(&rows, &[row], &keys);
            let first = self.program.gather(sorted.first, sorted.place);
            let turn = self.program.minus(sorted.place, first);
            let has_begun = self.program.exceeds(turn, offset as f64 - 1.0);
            let goes_on = self.program.with(Binary::Less, turn, offset as f64 + limit as f64);
            let is_inside = self.program.and(has_begun, goes_on);
            return Ok(rows.filtered(&mut self.program, is_inside));
        } else if rows.space.is_private()
            || rows.outer_row.is_some()
            || (keys.is_empty() && !is_cut)
        {
            return Ok(rows);
        }
        let slot = self.sorted(&rows, &[], &keys).slot;
        let kept = self.program.table((offset..rows.space.slots()).take(limit).map(|at| at as f64));
        let slot = self.program.gather(slot, kept);
        Ok(rows.taken(&mut self.program, slot))
    }

    fn body(&mut self, body: &SetExpr, outer: Option<&Relation>) -> Result<Relation, Error> {
        match body {
            SetExpr::Select(select) => Ok(self.select(select, &[], outer, false)?.rows),
            SetExpr::Query(query) => self.query(query, outer, false),
            SetExpr::SetOperation { left, op: SetOperator::Union, set_quantifier, right } => {
                let left = self.deeper(|this| this.body(left, outer))?;
                let right = self.deeper(|this| this.body(right, outer))?;
                let rows = self.united(&left, &right)?;
                match set_quantifier {
                    SetQuantifier::All => Ok(rows),
                    SetQuantifier::Distinct | SetQuantifier::None => self.distinct(&rows, outer),
                    other => unsupported(other),
                }
            }
            SetExpr::SetOperation { op, .. } => {
                refuse(format!("{op} is not supported; use EXISTS or NOT EXISTS"))
            }
            other => unsupported(other),
        }
    }

    fn select(
        &mut self,
        select: &Select,
        order: &[OrderByExpr],
        outer: Option<&Relation>,
        is_outermost: bool,
    ) -> Result<Selected, Error> {
        check_clauses(select)?;
        let mut aliases = Vec::new();
        for item in &select.projection {
            match item {
                SelectItem::UnnamedExpr(expr) => aliases.push((name_of(expr), expr)),
                SelectItem::ExprWithAlias { expr, alias } => {
                    aliases.push((alias.value.clone(), expr))
                }
                SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options)
                    if options.to_string().is_empty() => {}
                other => return unsupported(other),
            }
        }
        let input = self.rows_from(&select.from, select.selection.as_ref(), outer, &aliases)?;
        let before =
            Scope { aliases: &aliases, windows: &select.named_window, ..Scope::of(&input) };

        let later =
            aliases.iter().map(|alias| alias.1).chain(&select.having).chain(&select.qualify);
        let mut functions = Vec::new();
        for expr in later
            .chain(order.iter().map(|by| &by.expr))
            .flat_map(|expr| walk(expr, |expr| !is_aggregate(expr)))
        {
            if let (true, Expr::Function(function)) = (is_aggregate(expr), expr)
                && !functions.contains(&function)
            {
                functions.push(function);
            }
        }
        let (keys, sets) = self.keys_of(&select.group_by, before)?;
        let is_grouped = !keys.is_empty() || !functions.is_empty() || select.having.is_some();
        let mut calls = Vec::new();
        for &function in &functions {
            let is_call =
                |expr: &Expr| matches!(unnested(expr), Expr::Function(own) if own == function);
            let alias = aliases.iter().find(|alias| is_call(alias.1)).map(|alias| &*alias.0);
            calls.push(self.call(function, alias, before)?);
        }
        let mut rows = if is_grouped {
            self.grouped(&input, &keys, &sets, &calls, outer)?
        } else {
            input.clone()
        };
        let grouped = Grouped {
            input: &input,
            keys: keys.iter().map(|key| key.value.clone()).collect(),
            calls: functions,
        };
        let grouped = Some(&grouped).filter(|_| is_grouped);
        if let Some(condition) = &select.having {
            let test = self.condition(condition, Scope { rows: &rows, grouped, ..before })?;
            rows = rows.filtered(&mut self.program, test);
        }

        let scope = Scope { rows: &rows, grouped, ..before };
        let mut columns = self.projected(select, scope)?;
        // A noisy row means nothing without its keys.
        let unnamed = keys
            .iter()
            .zip(&rows.columns)
            .filter(|_| is_outermost && !self.is_exact() && select.distinct.is_none())
            .rev();
        for (key, column) in unnamed.collect::<Vec<_>>() {
            let is_shown = |alias: &(String, &Expr)| {
                !has(alias.1, is_aggregate)
                    && walk(alias.1, |_| true).iter().any(|part| key.names.contains(&name_of(part)))
            };
            let value = self.column(column)?;
            if self.place_of(&value, &columns)?.is_none() && !aliases.iter().any(is_shown) {
                columns
                    .insert(0, Column { hidden: true, ..Column::computed(&key.names[0], value) });
            }
        }
        let shown = columns.len();
        let mut selected =
            self.with_order(Relation { columns, ..rows.clone() }, shown, order, scope)?;
        if let Some(condition) = &select.qualify {
            let test = self.condition(condition, scope)?;
            selected.rows = selected.rows.filtered(&mut self.program, test);
        }
        if select.distinct == Some(Distinct::Distinct) {
            if selected.rows.columns.len() > shown {
                return refuse(
                    "with DISTINCT, ORDER BY sees only the results; select what to order by",
                );
            }
            selected.rows = self.distinct(&selected.rows, outer)?;
        }
        Ok(selected)
    }

    fn projected(&mut self, select: &Select, scope: Scope<'_>) -> Result<Vec<Column>, Error> {
        let mut columns = Vec::new();
        let mut aliases = scope.aliases.iter().enumerate();
        for item in &select.projection {
            let table = match item {
                SelectItem::Wildcard(_) => None,
                SelectItem::QualifiedWildcard(
                    SelectItemQualifiedWildcardKind::ObjectName(name),
                    _,
                ) => Some(name.to_string().replace('"', "")),
                _ => {
                    let Some((at, (name, expr))) = aliases.next() else { return unsupported(item) };
                    let is_derived = has(expr, is_aggregate) && !is_aggregate(unnested(expr));
                    if self.alias_bounds(name).is_some() && is_derived {
                        return refuse(format!(
                            "bounds on {name:?} would clamp each row, and not `{expr}`; use CLAMP inside the aggregate"
                        ));
                    }
                    let value =
                        self.value(expr, Scope { aliases: &scope.aliases[..at], ..scope })?;
                    columns.push(Column::computed(name, value));
                    continue;
                }
            };
            if scope.grouped.is_some() {
                return refuse(format!(
                    "`{item}` has columns that differ within a group; select the keys of GROUP BY, and aggregates"
                ));
            }
            let own = scope.rows.columns.iter().filter(|column| {
                column.level == 0
                    && table.as_ref().map_or(!column.hidden, |table| {
                        column.table.eq_ignore_ascii_case(table) || column.table.is_empty()
                    })
            });
            columns.extend(own.map(|column| Column { hidden: false, ..column.clone() }));
        }
        if columns.is_empty() {
            refuse("the query selects nothing; add an aggregate, such as COUNT(*)")
        } else {
            Ok(columns)
        }
    }

    /// Finds the column of each expression to order by, and adds those that are not selected.
    fn with_order(
        &mut self,
        mut rows: Relation,
        shown: usize,
        order: &[OrderByExpr],
        scope: Scope<'_>,
    ) -> Result<Selected, Error> {
        let added = rows.columns.iter().filter(|column| column.hidden).count();
        let mut places = Vec::new();
        for by in order {
            let name = syntax::path(&by.expr).filter(|path| path.0.is_none());
            let named = name.and_then(|path| resolve(rows.columns[..shown].iter(), path).ok()?);
            places.push(match (numbered(&by.expr, shown - added)?, named) {
                (Some(at), _) => added + at,
                (_, Some(at)) => at,
                _ => {
                    let value = self.value(&by.expr, scope)?;
                    self.place_of(&value, &rows.columns)?.unwrap_or_else(|| {
                        rows.columns.push(Column::computed("", value));
                        rows.columns.len() - 1
                    })
                }
            });
        }
        Ok(Selected { rows, shown, order: places })
    }

    fn place_of(
        &mut self,
        value: &super::Value,
        columns: &[Column],
    ) -> Result<Option<usize>, Error> {
        for (at, column) in columns.iter().enumerate() {
            if is_same(&self.column(column)?, value) {
                return Ok(Some(at));
            }
        }
        Ok(None)
    }

    fn distinct(&mut self, rows: &Relation, outer: Option<&Relation>) -> Result<Relation, Error> {
        let key = |column: &Column| {
            Ok(Key { value: self.column(column)?, names: vec![column.name.to_string()] })
        };
        let keys = rows.columns.iter().map(key).collect::<Result<Vec<_>, Error>>()?;
        let mut distinct = self.grouped(rows, &keys, &[(0..keys.len()).collect()], &[], outer)?;
        distinct.columns.truncate(keys.len());
        distinct
            .columns
            .iter_mut()
            .zip(&rows.columns)
            .for_each(|(new, old)| new.name = old.name.clone());
        Ok(distinct)
    }

    /// The keys of `GROUP BY`, and which of them each of its groupings has.
    fn keys_of(
        &mut self,
        clause: &GroupByExpr,
        scope: Scope<'_>,
    ) -> Result<(Vec<Key>, Vec<Vec<usize>>), Error> {
        let mut keys = Vec::new();
        let (exprs, modifiers): (Vec<&Expr>, _) = match clause {
            GroupByExpr::All(modifiers) => (
                scope
                    .aliases
                    .iter()
                    .map(|alias| alias.1)
                    .filter(|expr| !has(expr, is_aggregate))
                    .collect(),
                modifiers,
            ),
            GroupByExpr::Expressions(exprs, modifiers) => (exprs.iter().collect(), modifiers),
        };
        let rolled_up = [Expr::Rollup(exprs.iter().map(|&expr| vec![expr.clone()]).collect())];
        let exprs = match &modifiers[..] {
            [] => exprs,
            [GroupByWithModifier::Rollup] => rolled_up.iter().collect(),
            _ => return unsupported(clause),
        };
        let mut sets = vec![Vec::new()];
        for expr in exprs {
            let alone = [vec![expr.clone()]];
            let lists =
                if let Expr::Rollup(lists) | Expr::Cube(lists) | Expr::GroupingSets(lists) = expr {
                    &lists[..]
                } else {
                    &alone
                };
            let mut places: Vec<Vec<usize>> = Vec::new();
            for list in lists {
                places.push(
                    list.iter()
                        .map(|expr| self.key_of(expr, &mut keys, scope))
                        .collect::<Result<_, _>>()?,
                );
            }
            let ways: Vec<Vec<usize>> = match expr {
                Expr::Rollup(_) => {
                    (0..=places.len()).rev().map(|count| places[..count].concat()).collect()
                }
                Expr::Cube(_) => {
                    let with = |bits: usize| {
                        (0..places.len().min(7))
                            .filter(|at| bits >> at & 1 == 1)
                            .flat_map(|at| places[at].clone())
                            .collect()
                    };
                    (0..1 << places.len().min(7)).rev().map(with).collect()
                }
                _ => places,
            };
            sets = sets
                .iter()
                .flat_map(|set| ways.iter().map(move |way| [&set[..], way].concat()))
                .collect();
            if !(1..=MAX_SETS).contains(&sets.len()) {
                return refuse(format!(
                    "`{clause}` has {} groupings; ask for 1 to {MAX_SETS}",
                    sets.len()
                ));
            }
        }
        for set in &mut sets {
            set.sort();
            set.dedup();
        }
        Ok((keys, sets))
    }

    /// As in SQL, a column goes before an alias here, and after it in `ORDER BY`.
    fn key_of(
        &mut self,
        expr: &Expr,
        keys: &mut Vec<Key>,
        scope: Scope<'_>,
    ) -> Result<usize, Error> {
        let expr = numbered(expr, scope.aliases.len())?.map_or(expr, |at| scope.aliases[at].1);
        let value = self.value(expr, scope)?;
        let mut names = Vec::new();
        for (name, selected) in scope.aliases.iter().filter(|alias| !has(alias.1, is_aggregate)) {
            if self.value(selected, scope).is_ok_and(|selected| is_same(&selected, &value)) {
                names.extend([name.clone(), name_of(selected)]);
            }
        }
        names.push(name_of(expr));
        Ok(keys.iter().position(|key| is_same(&key.value, &value)).unwrap_or_else(|| {
            keys.push(Key { value, names });
            keys.len() - 1
        }))
    }
}

/// The place of the result that a number stands for.
fn numbered(expr: &Expr, results: usize) -> Result<Option<usize>, Error> {
    match whole(expr).map(|number| number as usize) {
        Some(number) if !(1..=results).contains(&number) => {
            refuse(format!("there is no result number {number}; give 1 to {results}"))
        }
        number => Ok(number.map(|number| number - 1)),
    }
}

fn limits(query: &Query) -> Result<(usize, usize), Error> {
    let (offset, limit) = match &query.limit_clause {
        None => (None, None),
        Some(LimitClause::LimitOffset { limit, offset, limit_by }) if limit_by.is_empty() => {
            (offset.as_ref().map(|offset| &offset.value), limit.as_ref())
        }
        Some(other) => {
            return refuse(format!("`{other}` is not supported; write LIMIT N [OFFSET K]"));
        }
    };
    let limit = match &query.fetch {
        Some(fetch) if fetch.with_ties || fetch.percent || fetch.quantity.is_none() => {
            return unsupported(fetch);
        }
        fetch => fetch.as_ref().and_then(|fetch| fetch.quantity.as_ref()).or(limit),
    };
    let count = |expr: &Expr| {
        whole(expr)
            .map(|count| count as usize)
            .ok_or_else(|| Error(format!("`{expr}` is not a count of rows; give a whole number")))
    };
    Ok((offset.map_or(Ok(0), count)?, limit.map_or(Ok(usize::MAX), count)?))
}

/// With the known clauses taken out, whatever still prints would be ignored in silence.
fn check_clauses(select: &Select) -> Result<(), Error> {
    let rest = Select {
        projection: Vec::new(),
        from: Vec::new(),
        selection: None,
        group_by: GroupByExpr::Expressions(Vec::new(), Vec::new()),
        having: None,
        named_window: Vec::new(),
        qualify: None,
        distinct: select.distinct.clone().filter(|distinct| matches!(distinct, Distinct::On(_))),
        flavor: sqlparser::ast::SelectFlavor::Standard,
        ..select.clone()
    };
    match rest.to_string().trim_start_matches("SELECT").trim() {
        "" => Ok(()),
        extra => unsupported(&extra),
    }
}
