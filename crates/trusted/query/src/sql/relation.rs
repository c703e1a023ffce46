//! A table in a query, and the names that an expression can see.

use std::rc::Rc;

use sqlparser::ast::{Expr, Function, NamedWindowDefinition};

use super::syntax::Path;
use super::value::Value;
use crate::program::{Program, Register, Space};
use crate::release::Sample;
use crate::{Error, refuse};

/// Slots of each record, or of a table that is public or released.
#[derive(Clone, Debug)]
pub(super) struct Relation {
    pub(super) space: Space,
    /// True for the slots that hold a row.
    pub(super) live: Register,
    pub(super) columns: Vec<Column>,
    pub(super) sample: Option<Sample>,
    /// In a subquery that names the query around it, the slot there that each row is for.
    pub(super) outer_row: Option<Register>,
    /// Registers that no two rows agree in.
    pub(super) unique: Option<Vec<Register>>,
    /// Whether some values are sums over a person's slots, whose ranges are far too wide.
    pub(super) regrouped: bool,
}

/// It gets registers only when it is named.
#[derive(Clone, Debug)]
pub(super) struct Column {
    pub(super) table: Rc<str>,
    pub(super) name: Rc<str>,
    pub(super) source: Source,
    /// The slot of the source that each row takes, unless it is the row's own.
    pub(super) via: Option<Register>,
    /// The place of its table after `FROM`.
    pub(super) item: usize,
    /// How many queries further out it is.
    pub(super) level: usize,
    /// Whether it needs its table's name, as the second of a pair after `USING` does.
    pub(super) hidden: bool,
    pub(super) optional: bool,
    /// For a time, what `WHERE` has left of its range.
    pub(super) limits: Option<(f64, f64)>,
}

#[derive(Clone, Debug)]
pub(super) enum Source {
    /// The place of a table of persons, and of a column.
    Stored(Option<usize>, usize),
    Computed(Rc<Value>),
}

/// What an expression is evaluated on.
#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    pub(super) rows: &'a Relation,
    pub(super) grouped: Option<&'a Grouped<'a>>,
    /// The select list. A name that is no column may be one of these.
    pub(super) aliases: &'a [(String, &'a Expr)],
    pub(super) windows: &'a [NamedWindowDefinition],
}

/// After grouping, the columns are the keys, the calls, and for each key whether it was rolled up.
pub(super) struct Grouped<'a> {
    pub(super) input: &'a Relation,
    pub(super) keys: Vec<Value>,
    pub(super) calls: Vec<&'a Function>,
}

impl Relation {
    pub(super) fn new(space: Space, live: Register, columns: Vec<Column>) -> Self {
        Self { space, live, columns, sample: None, outer_row: None, unique: None, regrouped: false }
    }

    /// The rows at `slots`. Where that is NULL there is none.
    pub(super) fn taken(&self, program: &mut Program, slots: Register) -> Self {
        let columns = self.columns.iter().map(|column| Column {
            via: Some(column.via.map_or(slots, |via| program.gather(via, slots))),
            ..column.clone()
        });
        Self {
            columns: columns.collect(),
            space: program.space(slots),
            live: program.gather(self.live, slots),
            outer_row: self.outer_row.map(|row| program.gather(row, slots)),
            unique: None,
            ..*self
        }
    }

    pub(super) fn filtered(self, program: &mut Program, test: Register) -> Self {
        Self { live: program.and(self.live, test), ..self }
    }

    /// `value` in the live slots, and NULL in the others.
    pub(super) fn only_live(&self, program: &mut Program, value: Register) -> Register {
        let kept = program.only_if(self.live, value);
        program.spread(kept, self.space)
    }

    /// Under this name, and with these for its first columns.
    pub(super) fn named(mut self, table: &str, names: &[&str]) -> Self {
        let table: Rc<str> = table.into();
        self.columns.iter_mut().for_each(|column| column.table = table.clone());
        self.columns.iter_mut().zip(names).for_each(|(column, &name)| column.name = name.into());
        self
    }
}

impl Column {
    pub(super) fn new(name: &str, source: Source) -> Self {
        Self {
            table: "".into(),
            name: name.into(),
            source,
            via: None,
            item: 0,
            level: 0,
            hidden: false,
            optional: false,
            limits: None,
        }
    }

    pub(super) fn computed(name: &str, value: Value) -> Self {
        Self::new(name, Source::Computed(value.into()))
    }
}

impl<'a> Scope<'a> {
    pub(super) fn of(rows: &'a Relation) -> Self {
        Self { rows, grouped: None, aliases: &[], windows: &[] }
    }
}

/// The place of the column that a path names. The innermost goes first, and then one of exactly that case.
pub(super) fn resolve<'a>(
    columns: impl Iterator<Item = &'a Column>,
    (table, name): Path<'_>,
) -> Result<Option<usize>, Error> {
    let folded = name.to_lowercase();
    let is_named = |column: &Column| {
        let is_same = *column.name == *name || column.name.to_lowercase() == folded;
        // The one table of a vault answers to any name, and so has none.
        is_same
            && table.map_or(!column.hidden, |table| {
                column.table.eq_ignore_ascii_case(table) || column.table.is_empty()
            })
    };
    let found = columns.enumerate().filter(|(_, column)| is_named(column));
    let mut found: Vec<_> = found
        .map(|(at, column)| ((column.level, *column.name != *name), at, &column.table))
        .collect();
    found.sort();
    match &found[..] {
        [first, second, ..] if first.0 == second.0 => refuse(format!(
            "{name:?} is in both {} and {}; say which, as in {}.{name}",
            first.2, second.2, first.2
        )),
        _ => Ok(found.first().map(|first| first.1)),
    }
}

pub(crate) fn no_column<'a>(name: &str, names: impl Iterator<Item = &'a str> + Clone) -> Error {
    let listed: Vec<_> = names.clone().take(40).map(|name| format!("{name:?}")).collect();
    let is_longer = |known: &str| {
        known.strip_prefix(name).is_some_and(|rest| rest.starts_with(['-', ' ', '.']))
    };
    let hint = match names.clone().any(is_longer) {
        true => "write a name with spaces or dashes in double quotes; ",
        false => "",
    };
    Error(format!("there is no column {name:?}; {hint}the columns are {}", listed.join(", ")))
}
