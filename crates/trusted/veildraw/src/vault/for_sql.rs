//! A vault's tables, as the planner of SQL reads them.

use std::cell::Cell;

use veildraw_query::{Records, Tables, Visit};
use veildraw_schema::Selection;
use veildraw_store::{Array, Stop};

use super::Vault;
use crate::{Error, Result};

/// It leads to no record unless it is given them.
pub(crate) struct SqlTables<'a> {
    vault: &'a Vault,
    records: Option<&'a Array>,
    stop: &'a Stop,
    /// The planner's errors are all about its input, so a fault of the store waits here.
    fault: Cell<Option<Error>>,
}

impl<'a> SqlTables<'a> {
    pub(crate) fn new(vault: &'a Vault, records: Option<&'a Array>, stop: &'a Stop) -> Self {
        Self { vault, records, stop, fault: Cell::new(None) }
    }

    /// A fault goes first, even where the planner has tried another way and succeeded.
    pub(crate) fn outcome<T>(&self, planned: Result<T, veildraw_query::Error>) -> Result<T> {
        self.fault.take().map_or_else(|| Ok(planned?), Err)
    }

    fn failed(&self, fault: impl Into<Error>) -> veildraw_query::Error {
        self.fault.set(Some(fault.into()));
        veildraw_query::Error::new("the vault could not be read")
    }
}

impl Tables for SqlTables<'_> {
    fn public_rows(&self, table: usize) -> u64 {
        self.vault.public.get(table).map_or(0, |rows| rows.shape().rows)
    }

    fn scan_public(&self, table: usize, visit: Visit<'_>) -> Result<(), veildraw_query::Error> {
        let rows = self.vault.public.get(table);
        rows.map_or(Ok(()), |rows| rows.until(self.stop).scan(|fault| self.failed(fault), visit))
    }

    fn records(&self) -> Option<&dyn Records> {
        self.records.map(|_| self as &dyn Records)
    }

    fn keep_going(&self) -> Result<(), veildraw_query::Error> {
        self.stop.check().map_err(|fault| self.failed(fault))
    }
}

impl Records for SqlTables<'_> {
    fn scan(
        &self,
        selection: Option<&Selection>,
        visit: Visit<'_>,
    ) -> Result<(), veildraw_query::Error> {
        let Some(records) = self.records.map(|records| records.until(self.stop)) else {
            return Ok(());
        };
        let records = selection.map_or(records.clone(), |some| records.select(some.stripes()));
        records.scan(|fault| self.failed(fault), visit)
    }
}
