//! SQL without privacy.

use std::collections::BTreeMap;

use veildraw_query::{Bounds, Exact, Privacy, Statement};

use crate::vault::Vault;
use crate::{Error, Options, Result, Table};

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
        let records = self.plaintext()?;
        let statements =
            Statement::parse_all(sql, self.schema(), &Bounds::new(), groups, Privacy::None)?;
        let answer = |statement: &Statement<'_>| {
            let mut exact = Exact::new(statement, u64::MAX);
            let mut add = |rows: &[u8], filled: Option<&[bool]>| -> Result<()> {
                options.stop.check()?;
                Ok(exact.add(rows, filled)?)
            };
            match statement.table_place() {
                Some(table) => self.scan_table(table, statement.columns(), add)?,
                None => records.scan(Error::from, |rows| add(rows, None))?,
            }
            Ok(exact.finish())
        };
        statements.iter().map(answer).collect()
    }
}
