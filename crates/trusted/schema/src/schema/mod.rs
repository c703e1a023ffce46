//! A checked list of columns, and where each lies in a record.

mod persons;
mod table;

use std::collections::HashSet;
use std::ops::Range;

use crate::field::field_width;
use crate::{Column, Error};
use persons::Layout;
pub use persons::{MAX_TABLES, Person};
pub use table::{Keep, Link, Table, Via};

/// The most columns that a schema can have.
pub const MAX_COLUMNS: usize = 16_384;
pub(crate) const MAX_WIDTH: usize = 1 << 20;

/// The public description of a dataset's records. A record is a row with [columns](Self::columns),
/// or a person with rows in [tables](Self::tables).
///
/// Its serde form is a stored format, and is checked as [`Schema::new`] checks when it is read.
#[derive(Clone, Debug, PartialEq)]
pub struct Schema {
    columns: Vec<Column>,
    pub(crate) fields: Vec<Range<usize>>,
    width: usize,
    /// Empty for rows.
    pub(crate) persons: Layout,
}

impl Schema {
    /// Checks the columns and lays them out: 1 to [`MAX_COLUMNS`] of them, with distinct names,
    /// in a record of at most 1 MiB.
    pub fn new(columns: Vec<Column>) -> Result<Self, Error> {
        if !(1..=MAX_COLUMNS).contains(&columns.len()) {
            let count = columns.len();
            return Err(Error::Size(format!(
                "the schema has {count} columns; give it 1 to {MAX_COLUMNS}"
            )));
        }
        let mut names = HashSet::new();
        let mut fields = Vec::with_capacity(columns.len());
        let mut width = columns.len().div_ceil(8);
        for (index, column) in columns.iter().enumerate() {
            let fail = |problem| Error::Column { index, name: column.name().into(), problem };
            column.check().map_err(fail)?;
            if !names.insert(column.name()) {
                return Err(fail("an earlier column has this name; rename one".into()));
            }
            let end = width.saturating_add(field_width(column));
            if end > MAX_WIDTH {
                return Err(fail(format!(
                    "it takes the record past the limit of {MAX_WIDTH} bytes; \
                     use fewer columns, shorter text or smaller tensors"
                )));
            }
            fields.push(width..end);
            width = end;
        }
        Ok(Self { columns, fields, width, persons: Layout::default() })
    }

    /// Checks the tables, and lays out a record for one person, of at most 1 MiB. It has no columns
    /// of its own, so that code for rows finds nothing in it.
    pub fn of_persons(tables: Vec<Table>) -> Result<Self, Error> {
        let persons = Layout::new(tables)?;
        Ok(Self { columns: Vec::new(), fields: Vec::new(), width: persons.width(), persons })
    }

    /// The tables of a dataset of persons. A dataset of rows has none.
    pub fn tables(&self) -> &[Table] {
        &self.persons.tables
    }

    /// Whether it has neither persons nor narrow numbers.
    #[doc(hidden)]
    pub fn has_plain_rows(&self) -> bool {
        self.tables().is_empty() && self.columns().iter().all(|column| column.packing.is_none())
    }

    /// The place of the table with this name, in any letter case. Without a name, it is the only
    /// private one. A lone table answers to any name, as a vault of rows does in SQL.
    pub fn find_table(&self, name: Option<&str>) -> Result<usize, Error> {
        let is_meant = |&at: &usize| match name {
            _ if self.tables().len() == 1 => true,
            Some(name) => self.tables()[at].name().to_lowercase() == name.to_lowercase(),
            None => self.tables()[at].link().is_some(),
        };
        let found: Vec<usize> = (0..self.tables().len()).filter(is_meant).collect();
        let names: Vec<_> =
            self.tables().iter().map(|table| format!("{:?}", table.name())).collect();
        let names = names.join(", ");
        Err(Error::Value(match (&found[..], name) {
            (&[only], _) => return Ok(only),
            _ if self.tables().is_empty() => "these are rows, and have no tables; name none".into(),
            (_, Some(name)) => format!("there is no table {name:?}; name one of {names}"),
            (_, None) => format!("there are several tables; name one of {names}"),
        }))
    }

    /// The place of the table that holds a table's parents, if it has a `via`.
    #[doc(hidden)]
    pub fn parent(&self, table: usize) -> Option<usize> {
        *self.persons.parents.get(table)?
    }

    /// The widths of the parts of a record that are stored apart. A row is one part.
    #[doc(hidden)]
    pub fn stripes(&self) -> Vec<usize> {
        match &self.persons.stripes[..] {
            [] => vec![self.width],
            stripes => stripes.iter().map(Range::len).collect(),
        }
    }

    /// The columns, in the order of their indices.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// The bytes in every record.
    pub fn width(&self) -> usize {
        self.width
    }

    /// The index of the column with this name, or else of the only one that differs from it in
    /// letter case alone.
    pub fn find(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.name() == name).or_else(|| {
            let name = name.to_lowercase();
            let mut matches =
                (0..self.columns.len()).filter(|&i| self.columns[i].name().to_lowercase() == name);
            matches.next().filter(|_| matches.next().is_none())
        })
    }

    /// A column and its bytes' place, if it exists and a record of this length can hold it.
    #[inline]
    pub(crate) fn field(&self, column: usize, length: usize) -> Option<(&Column, Range<usize>)> {
        let found = (self.columns.get(column)?, self.fields.get(column)?.clone());
        (length >= self.width).then_some(found)
    }
}
