//! Expressions on single rows, for jobs that are not whole queries.

use std::collections::HashSet;

use sqlparser::ast::{Expr, Ident};
use veildraw_schema::Schema;

use super::relation::{Relation, Scope};
use super::syntax::{has, is_subquery};
use super::{Binder, Keys, Records, Request, Tables, Visit, parse, tables};
use crate::program::{Layout, Machine, Program, Register, Space, Wholes};
use crate::range::Range;
use crate::{Bounds, Error, refuse};

/// Registers for each row of a vault of rows.
#[derive(Clone, Debug)]
pub(crate) struct RowExpressions<'a> {
    schema: &'a Schema,
    program: Program,
    /// Each of the numbers with its range, and then the conditions.
    pub(crate) values: Vec<(Register, Range)>,
    pub(crate) column_bounds: Bounds,
}

struct NoTables;

impl<'a> RowExpressions<'a> {
    /// Each text is a column or an SQL expression. Each of `numbers` is clamped, and needs bounds.
    pub(crate) fn new(
        schema: &'a Schema,
        bounds: &Bounds,
        numbers: &[&str],
        conditions: &[&str],
    ) -> Result<Self, Error> {
        tables::check_bounds(schema, bounds)?;
        bounds.keys().try_for_each(|name| tables::check_name(schema, name))?;
        Self::bound(schema, bounds, |binder, rows| {
            let mut values = Vec::new();
            for text in numbers {
                let number = binder.number(&parsed(schema, text)?, Scope::of(rows))?;
                if !number.range.is_bounded() {
                    let danger = "so one record could move the answer without limit";
                    return refuse(match schema.find(text) {
                        Some(_) => format!(
                            "{text:?} has no bounds, {danger}; give --bounds {text}=LO..HI, or put bounds in the schema"
                        ),
                        None => format!(
                            "`{text}` has no bounds, {danger}; give its columns --bounds, or write it as CLAMP({text}, LO, HI)"
                        ),
                    });
                }
                values.push((number.clamped, number.range));
            }
            for text in conditions {
                values.push((
                    binder.condition(&parsed(schema, text)?, Scope::of(rows))?,
                    Range::new(0.0, 1.0, true),
                ));
            }
            Ok(values)
        })
    }

    /// The index of each row's category in these columns. A boolean has one category, true.
    pub(crate) fn categories(schema: &'a Schema, places: &[usize]) -> Result<Self, Error> {
        Self::bound(schema, &Bounds::new(), |binder, rows| {
            let index = |&place: &usize| {
                let value = binder.column(&rows.columns[place])?;
                let zero = binder.program.constant(0.0);
                let is_boolean = matches!(value.kind, super::Type::Boolean);
                Ok((
                    if is_boolean {
                        binder.program.only_if(value.register(), zero)
                    } else {
                        value.register()
                    },
                    value.range,
                ))
            };
            places.iter().map(index).collect()
        })
    }

    pub(crate) fn memory(&self) -> u64 {
        self.program.machine_memory(&self.registers(), &Wholes::default())
    }

    pub(crate) fn machine(&self) -> Machine {
        let layout = Layout { schema: self.schema, selection: None };
        Machine::new(&self.program, &self.registers(), &mut Wholes::default(), layout, false)
    }

    fn registers(&self) -> Vec<Register> {
        self.values.iter().map(|value| value.0).collect()
    }

    fn bound(
        schema: &'a Schema,
        bounds: &Bounds,
        bind: impl FnOnce(&mut Binder<'_>, &Relation) -> Result<Vec<(Register, Range)>, Error>,
    ) -> Result<Self, Error> {
        let request = Request {
            schema,
            records: 1,
            bounds,
            keys: &Keys::new(),
            epsilon: 1.0,
            rows_per_person: None,
            bootstrap: None,
            hardened: false,
            unsampled: true,
            memory: 64 << 20,
            tables: &NoTables,
        };
        let mut binder = Binder::new(request, HashSet::new());
        let rows = binder.stored_table("")?;
        let mut values = bind(&mut binder, &rows)?;
        let Binder { mut program, clamps, .. } = binder;
        values.iter_mut().for_each(|value| value.0 = program.spread(value.0, Space::Record(1)));
        let used = program.for_records(&Vec::from_iter(values.iter().map(|value| value.0)));
        let clamps = clamps.into_iter().filter(|clamp| used.contains(&clamp.0));
        Ok(Self {
            schema,
            program,
            values,
            column_bounds: clamps.map(|(_, name, ends)| (name, ends)).collect(),
        })
    }
}

impl Tables for NoTables {
    fn public_rows(&self, _: usize) -> u64 {
        0
    }

    fn scan_public(&self, _: usize, _: Visit<'_>) -> Result<(), Error> {
        Ok(())
    }

    fn records(&self) -> Option<&dyn Records> {
        None
    }

    fn keep_going(&self) -> Result<(), Error> {
        Ok(())
    }
}

fn parsed(schema: &Schema, text: &str) -> Result<Expr, Error> {
    match schema.find(text) {
        Some(_) => Ok(Expr::Identifier(Ident::with_quote('"', text))),
        None => match parse::expression(text)? {
            expr if has(&expr, is_subquery) => refuse(format!(
                "`{text}` has a subquery; ask for its value first, and write that in"
            )),
            expr => Ok(expr),
        },
    }
}
