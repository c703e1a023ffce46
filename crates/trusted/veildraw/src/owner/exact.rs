//! SQL without privacy.

use std::collections::BTreeMap;

use veildraw_query::{Bounds, Request, Statement};

use crate::vault::{SqlTables, Vault};
use crate::{Options, Result, Table};

impl Vault {
    /// The exact answer to each query in `sql`. It is for the key holder, is **not private**, and
    /// spends no budget.
    ///
    /// Nothing is clamped, clipped or sampled. The groups are those that have rows, or those of them
    /// that `groups` lists, as [`Query::groups`](crate::Query::groups) does. SQL's NULL is NaN.
    pub fn query_without_privacy(
        &self,
        sql: &str,
        groups: &BTreeMap<String, Vec<String>>,
        options: &Options,
    ) -> Result<Vec<Table>> {
        let tables = SqlTables::new(self, Some(self.plaintext()?), &options.stop);
        let request = Request {
            schema: self.schema(),
            records: self.records(),
            bounds: &Bounds::new(),
            keys: groups,
            epsilon: 1.0,
            rows_per_person: None,
            bootstrap: None,
            hardened: false,
            unsampled: true,
            memory: options.limits.memory,
            tables: &tables,
        };
        let (statements, _) = tables.outcome(Statement::parse_all(sql, self.schema(), request))?;
        let mut answers: Vec<_> =
            statements.into_iter().filter_map(Statement::into_known).collect();
        answers.iter_mut().for_each(|table| table.public = false);
        Ok(answers)
    }
}
