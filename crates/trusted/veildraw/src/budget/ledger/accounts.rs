//! Each budget's account, and the jobs that were charged to it. Amounts are exact decimals, kept
//! as text.

use std::time::{Duration, SystemTime};

use rusqlite::{Connection, OptionalExtension, Params, Row, params, params_from_iter};
use veildraw_dp::accounting::Order;
use veildraw_dp::{Amount, Charge};

use super::checksum;
use super::fault::Fault;
use crate::budget::balance::{Balance, JobRecord, Privacy};
use crate::vault::{Location, Vault};
use crate::{Budget, Delta, Epsilon, Error, ErrorKind, Neighbours, Result, Unit};

/// What is taken from an account, and what for.
pub(super) struct Debit<'a> {
    pub(super) kind: &'a str,
    pub(super) description: &'a str,
    pub(super) private: bool,
    /// Its own guarantee.
    pub(super) cost: Privacy,
    pub(super) charge: Charge,
}

/// One budget. Several vaults share it if they hold the same data.
pub(super) struct Account {
    pub(super) id: i64,
    pub(super) budget: Budget,
    pub(super) unit: Unit,
    pub(super) spent: Charge,
    pub(super) jobs: u64,
    pub(super) earlier: Privacy,
    pub(super) earlier_other_unit: Privacy,
}

impl Account {
    pub(super) fn left(&self) -> Charge {
        Charge::limit(&self.budget).minus(&self.spent).unwrap_or_default()
    }

    pub(super) fn balance(&self) -> Balance {
        let balance = Balance::of(
            self.budget,
            self.unit,
            &Charge::limit(&self.budget),
            &self.spent,
            self.jobs,
        );
        Balance { earlier: self.earlier, earlier_other_unit: self.earlier_other_unit, ..balance }
    }

    /// Refuses a `charge` that is more than is left. `what` is a job or a grant.
    pub(super) fn cover(&self, vault: &Vault, what: &str, charge: &Charge) -> Result<()> {
        if self.left().minus(charge).is_some() {
            return Ok(());
        }
        let left = self.left().describe(&self.budget);
        let needed = charge.describe(&self.budget);
        let message = format!(
            "{}: the budget has {left} left, and this {what} needs {needed}; nothing was charged",
            vault.location
        );
        Err(Error::new(ErrorKind::Budget, message))
    }

    fn read(row: &Row<'_>) -> Option<Self> {
        let text = |column| row.get::<_, String>(column).ok();
        let epsilon = Epsilon::new(row.get("epsilon").ok()?).ok()?;
        let delta = Delta::new(row.get("delta").ok()?).ok()?;
        let neighbours: Neighbours = serde_json::from_value(text("neighbours")?.into()).ok()?;
        let mut budget = Budget::new(epsilon, delta).under(neighbours);
        if let Some(order) = row.get("renyi_order").ok()? {
            budget = budget.renyi(Some(Order::new(order).ok()?)).ok()?;
        }
        let spent = Charge {
            loss: text("spent_loss")?.parse().ok()?,
            delta: text("spent_delta")?.parse().ok()?,
        };
        let jobs = row.get::<_, i64>("jobs").ok()?.try_into().ok()?;
        let earlier = Privacy {
            epsilon: row.get("earlier_epsilon").ok()?,
            delta: row.get("earlier_delta").ok()?,
        };
        let earlier_other_unit = Privacy {
            epsilon: row.get("other_epsilon").ok()?,
            delta: row.get("other_delta").ok()?,
        };
        let unit = serde_json::from_value(text("unit")?.into()).ok()?;
        Some(Self {
            id: row.get("id").ok()?,
            budget,
            unit,
            spent,
            jobs,
            earlier,
            earlier_other_unit,
        })
    }
}

/// The tables, inside a transaction.
pub(super) struct Tables<'a>(pub(super) &'a Connection);

impl Tables<'_> {
    /// Parsing a statement takes longer than running it, so the connection keeps them.
    pub(super) fn execute(&self, sql: &str, values: impl Params) -> rusqlite::Result<usize> {
        self.0.prepare_cached(sql)?.execute(values)
    }

    /// The account that the vault was last given, wherever it is now.
    pub(super) fn own_account(&self, vault: &Vault) -> Result<Option<Account>, Fault> {
        self.account("SELECT account FROM vaults WHERE id = ?", [vault.id()])
    }

    /// The latest account seen at a location. One that was spent from is never hidden by one that
    /// was not.
    pub(super) fn account_at(&self, location: &Location) -> Result<Option<Account>, Fault> {
        let latest = "SELECT account FROM locations JOIN accounts ON id = account
                      WHERE name IN (?, ?, ?) ORDER BY jobs > 0 DESC, locations.rowid DESC";
        self.account(latest, params_from_iter(location.names()))
    }

    /// Starts an account for the vault, in place of all that were `replaced` at its location. Any
    /// other vault of those accounts keeps its own as it is.
    pub(super) fn open_account(
        &self,
        vault: &Vault,
        budget: Budget,
        replaced: &[Account],
    ) -> Result<Account, Fault> {
        let unit = vault.unit();
        let mut earlier = Privacy::default();
        let mut earlier_other_unit = Privacy::default();
        for account in replaced {
            let mut spent =
                [account.balance().spent.plus(account.earlier), account.earlier_other_unit];
            if account.unit != unit {
                spent.reverse();
            }
            earlier = earlier.plus(spent[0]);
            earlier_other_unit = earlier_other_unit.plus(spent[1]);
            for name in vault.location.names() {
                let place = params![name, account.id];
                self.execute("DELETE FROM locations WHERE name = ? AND account = ?", place)?;
            }
        }
        let neighbours = budget.neighbours().to_string();
        let order = budget.order();
        self.execute(
            "INSERT INTO accounts (epsilon, delta, neighbours, renyi_order, unit, earlier_epsilon, earlier_delta)
             VALUES (?, ?, ?, ?, ?, 0, 0)",
            params![budget.epsilon(), budget.delta(), neighbours, order, unit.to_string()],
        )?;
        let id = self.0.last_insert_rowid();
        for account in replaced.iter().filter(|account| account.jobs > 0) {
            let insert = "REPLACE INTO replaced
                          SELECT ?1, ?2 UNION SELECT old, ?2 FROM replaced WHERE new = ?1";
            self.execute(insert, [account.id, id])?;
        }
        self.link(vault, id)?;
        let account = Account {
            id,
            budget,
            unit,
            spent: Charge::default(),
            jobs: 0,
            earlier,
            earlier_other_unit,
        };
        self.store(&account).map(|()| account)
    }

    /// Takes all of `debit` from the account or refuses it, and gives the id of its row in `jobs`.
    /// Nothing else adds to what an account has spent.
    pub(super) fn debit(
        &self,
        vault: &Vault,
        account: &mut Account,
        debit: &Debit<'_>,
    ) -> Result<i64, Fault> {
        let Debit { kind, description, private, cost, charge } = debit;
        account.cover(vault, if *kind == "grant" { kind } else { "job" }, charge)?;
        // The vault may have been moved here, and sealing here again has to find what it spent.
        self.link(vault, account.id)?;
        account.spent = account.spent.plus(charge);
        account.jobs += 1;
        self.store(account)?;
        let loss = charge.loss.to_string();
        self.execute(
            "INSERT INTO jobs (account, time, kind, description, private, epsilon, delta, loss)
             VALUES (?, unixepoch(), ?, ?, ?, ?, ?, ?)",
            params![account.id, kind, description, private, cost.epsilon, cost.delta, loss],
        )?;
        let job = self.0.last_insert_rowid();
        checksum::write_rows(self.0, "jobs", "id", job).map(|()| job)
    }

    /// Takes a job off the list, and gives back all of its charge, whose δ was `delta`.
    pub(super) fn cancel(&self, job: i64, delta: Amount) -> Result<(), Fault> {
        let mut account = self.account_of_job(job)?;
        let delete = "DELETE FROM jobs WHERE id = ? RETURNING loss";
        let loss: String = self.0.query_row(delete, [job], |row| row.get(0))?;
        let charge = Charge { loss: loss.parse().map_err(|_| Fault::Damaged)?, delta };
        account.spent = account.spent.minus(&charge).ok_or(Fault::Damaged)?;
        account.jobs = account.jobs.checked_sub(1).ok_or(Fault::Damaged)?;
        self.store(&account)
    }

    /// Gives part of a job's charge back to the account that paid it, and leaves `spent` on the job.
    pub(super) fn refund(&self, job: i64, unspent: &Charge, spent: &Charge) -> Result<(), Fault> {
        let mut account = self.account_of_job(job)?;
        account.spent = account.spent.minus(unspent).ok_or(Fault::Damaged)?;
        let Privacy { epsilon, delta } = Privacy::of(spent, &account.budget);
        let row = params![epsilon, delta, spent.loss.to_string(), job];
        self.execute("UPDATE jobs SET epsilon = ?, delta = ?, loss = ? WHERE id = ?", row)?;
        checksum::write_rows(self.0, "jobs", "id", job)?;
        self.store(&account)
    }

    pub(super) fn account_of_job(&self, job: i64) -> Result<Account, Fault> {
        self.0.query_row_and_then("SELECT * FROM jobs WHERE id = ?", [job], checksum::check_row)?;
        self.account("SELECT account FROM jobs WHERE id = ?", [job])?.ok_or(Fault::Damaged)
    }

    pub(super) fn jobs(&self, account: &Account) -> Result<Vec<JobRecord>, Fault> {
        let read = |row: &Row<'_>| {
            let seconds = row.get::<_, i64>("time").ok()?.try_into().ok()?;
            Some(JobRecord {
                time: SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds))?,
                kind: row.get("kind").ok()?,
                description: row.get("description").ok()?,
                cost: Privacy { epsilon: row.get("epsilon").ok()?, delta: row.get("delta").ok()? },
                charged: row.get::<_, String>("loss").ok()?.parse().ok()?,
                private: row.get("private").ok()?,
            })
        };
        let mut select = self.0.prepare("SELECT * FROM jobs WHERE account = ? ORDER BY id")?;
        let checked = |row: &Row<'_>| checksum::check_row(row).and(read(row).ok_or(Fault::Damaged));
        let jobs = select.query_and_then([account.id], checked)?.collect::<Result<Vec<_>, _>>()?;
        Fault::unless(jobs.len() as u64 == account.jobs).map(|()| jobs)
    }

    /// The accounts that were seen at a location, oldest first.
    pub(super) fn seen_at(&self, location: &Location) -> Result<Vec<Account>, Fault> {
        let select = "SELECT * FROM accounts
                      WHERE id IN (SELECT account FROM locations WHERE name IN (?, ?, ?)) ORDER BY id";
        let read = |row: &Row<'_>| Account::read(row).ok_or(Fault::Damaged);
        self.0
            .prepare_cached(select)?
            .query_and_then(params_from_iter(location.names()), read)?
            .collect()
    }

    fn account(&self, id_query: &str, key: impl Params) -> Result<Option<Account>, Fault> {
        let query = format!("SELECT * FROM accounts WHERE id = ({id_query})");
        let mut select = self.0.prepare_cached(&query)?;
        let found = select.query_row(key, |row| Ok(Account::read(row))).optional()?;
        found.map(|account| account.ok_or(Fault::Damaged)).transpose()
    }

    pub(super) fn store(&self, account: &Account) -> Result<(), Fault> {
        let Account { id, budget, spent, jobs, earlier, earlier_other_unit, .. } = account;
        let update = "UPDATE accounts SET epsilon = ?, delta = ?, spent_loss = ?, spent_delta = ?,
                          jobs = ?, earlier_epsilon = ?, earlier_delta = ?, other_epsilon = ?, other_delta = ?
                      WHERE id = ?";
        let row = params![
            budget.epsilon(),
            budget.delta(),
            spent.loss.to_string(),
            spent.delta.to_string(),
            *jobs as i64,
            earlier.epsilon,
            earlier.delta,
            earlier_other_unit.epsilon,
            earlier_other_unit.delta,
            id
        ];
        Ok(self.execute(update, row).map(drop)?)
    }

    pub(super) fn link(&self, vault: &Vault, account: i64) -> Result<(), Fault> {
        self.execute("REPLACE INTO vaults VALUES (?, ?)", params![vault.id(), account])?;
        for name in vault.location.names().into_iter().flatten() {
            self.execute("REPLACE INTO locations VALUES (?, ?)", params![name, account])?;
        }
        Ok(())
    }
}
