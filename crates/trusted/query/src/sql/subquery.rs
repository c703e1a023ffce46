//! Subqueries in expressions. One that names the query around it is joined to each of that query's
//! rows, and folded back into them.

use sqlparser::ast::{BinaryOperator, Expr, Query};

use super::Binder;
use super::relation::{Relation, Scope};
use super::value::Value;
use crate::program::{Binary, Fold, Op, Register, Space};
use crate::{Error, refuse};

impl Binder<'_> {
    /// Of several rows it gives the first, since an error would show that there are several.
    pub(super) fn scalar_subquery(
        &mut self,
        query: &Query,
        scope: Scope<'_>,
    ) -> Result<Value, Error> {
        let rows = self.subquery(query, scope)?;
        let rows = self.over_all_records(rows, query)?;
        let value = self.only_column(&rows, query)?;
        let positions = self.program.positions(rows.space);
        let first = self.folded_back(&rows, Fold::Least, positions, scope);
        let mut value = value.moved(|register| self.program.gather(register, first));
        value.ends.take_if(|_| scope.rows.space.is_private());
        value.range.nullable = true;
        Ok(Value { optional: true, owner: None, ..value })
    }

    pub(super) fn exists(&mut self, query: &Query, scope: Scope<'_>) -> Result<Register, Error> {
        let rows = self.subquery(query, scope)?;
        let rows = self.over_all_records(rows, query)?;
        Ok(self.has_any(&rows, scope))
    }

    pub(super) fn is_in_subquery(
        &mut self,
        expr: &Expr,
        query: &Query,
        scope: Scope<'_>,
    ) -> Result<Register, Error> {
        let wanted = self.value(expr, scope)?;
        let mut rows = self.subquery(query, scope)?;
        let mut item = self.only_column(&rows, query)?;
        if let Some(row) = rows.outer_row {
            let wanted = wanted.moved(|register| self.program.gather(register, row));
            let equal = self.compare(&wanted, &BinaryOperator::Eq, &item, expr)?;
            let is_unknown = self.program.unary(crate::program::Unary::IsNull, equal);
            let [found, doubted] = [equal, is_unknown].map(|test| {
                let passing = rows.clone().filtered(&mut self.program, test);
                self.has_any(&passing, scope)
            });
            return Ok(self.true_or_unknown(found, doubted));
        }
        if rows.space.is_private() {
            let outer = Relation {
                outer_row: Some(self.program.positions(scope.rows.space)),
                ..scope.rows.clone()
            };
            let equality = [[wanted.clone(), item.clone()]];
            if outer.space.is_private()
                && let Some(pairs) = self.pairs(&outer, &rows, &equality)?
            {
                let mut both = self.paired(&outer, &rows, &pairs)?;
                if pairs.settled.is_empty() {
                    let [a, b] =
                        [(&wanted, pairs.left), (&item, pairs.right)].map(|(value, slots)| {
                            value.moved(|register| {
                                slots.map_or(register, |slots| self.program.gather(register, slots))
                            })
                        });
                    let equal = self.compare(&a, &BinaryOperator::Eq, &b, expr)?;
                    both = both.filtered(&mut self.program, equal);
                }
                let found = self.has_any(&both, scope);
                let is_present = self.program.is_present(wanted.register());
                return Ok(self.program.only_if(is_present, found));
            }
            rows = self.collected(rows, &self.not_one_person(&format!("`{expr} IN (…)`")))?;
            item = self.only_column(&rows, query)?;
        }
        let [keys, columns] = self.comparable(&wanted, &item, true, expr)?;
        let keys: Vec<_> =
            keys.into_iter().map(|key| self.program.spread(key, scope.rows.space)).collect();
        let row = self.program.find(&keys, &columns, rows.live, rows.space);
        let found = self.program.is_present(row);
        let [lacks_own, lacks_item] = [&wanted, &item]
            .map(|value| self.program.unary(crate::program::Unary::IsNull, value.register()));
        let has_rows = self.has_any(&rows, scope);
        let null_rows = rows.filtered(&mut self.program, lacks_item);
        let has_null = self.has_any(&null_rows, scope);
        let doubted = self.program.and(lacks_own, has_rows);
        let doubted = self.program.binary(Binary::Or, doubted, has_null);
        Ok(self.true_or_unknown(found, doubted))
    }

    /// By itself if it can be, and otherwise for each row of the scope.
    fn subquery(&mut self, query: &Query, scope: Scope<'_>) -> Result<Relation, Error> {
        self.lacks_column = false;
        match self.query(query, None, false) {
            Err(_) if self.lacks_column => self.query(query, Some(scope.rows), false),
            rows => rows,
        }
    }

    /// One value from the private rows of all records would be one record's.
    fn over_all_records(&mut self, rows: Relation, query: &Query) -> Result<Relation, Error> {
        if rows.outer_row.is_some() || !rows.space.is_private() {
            return Ok(rows);
        }
        let unit = self.unit();
        let reason = format!(
            "`{query}` would give every row a fact of one {unit}; make it an aggregate such as AVG, or tie it to the outer row's {unit} with an equality"
        );
        self.collected(rows, &reason)
    }

    fn only_column(&mut self, rows: &Relation, query: &Query) -> Result<Value, Error> {
        match &rows.columns[..] {
            [column] => self.column(column),
            columns => refuse(format!("`{query}` has {} columns; select one", columns.len())),
        }
    }

    fn has_any(&mut self, rows: &Relation, scope: Scope<'_>) -> Register {
        let one = self.program.constant(1.0);
        let count = self.folded_back(rows, Fold::Sum, one, scope);
        self.program.exceeds(count, 0.0)
    }

    /// One value for each outer row, or for them all.
    fn folded_back(
        &mut self,
        rows: &Relation,
        fold: Fold,
        values: Register,
        scope: Scope<'_>,
    ) -> Register {
        let target = rows.outer_row.unwrap_or_else(|| self.program.constant(0.0));
        let targets = rows.only_live(&mut self.program, target);
        if rows.outer_row.is_some() {
            return self.program.reduce(fold, values, targets, scope.rows.space);
        }
        let only = self.program.reduce(fold, values, targets, Space::Whole(1));
        self.program.push(Op::Copy, &[only], Space::Scalar)
    }

    fn true_or_unknown(&mut self, found: Register, doubted: Register) -> Register {
        let is_sure = self.negate_if(true, doubted);
        let is_sure = self.program.binary(Binary::Or, found, is_sure);
        self.program.only_if(is_sure, found)
    }
}
