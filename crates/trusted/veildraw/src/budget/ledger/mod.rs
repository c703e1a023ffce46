//! Budgets, and what has been spent of them. The ledger lives on the trusted side, never in a vault.

mod accounts;
mod answers;
mod checksum;
mod database;
mod fault;
mod following;
mod loans;
mod lock;
mod loops;
mod migrations;
mod payer;
mod runs;
mod slots;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use rusqlite::{Connection, TransactionBehavior};

use super::balance::{Balance, JobRecord};
use super::request::{BudgetRequest, Warning};
use crate::vault::{Location, Vault};
use crate::{Budget, Error, ErrorKind, Result};
use accounts::{Account, Tables};
pub(crate) use answers::StoredAnswer;
use fault::Fault;
pub use loans::{Loan, NewLoan};
pub(super) use lock::Held;
use lock::Lock;
pub(crate) use runs::{Latest, Run};
pub(super) use slots::Slots;
pub(crate) use slots::{PoolTerms, Slot};

/// The budgets of a key's vaults. Any number of threads and processes can share one.
#[derive(Clone)]
pub struct Ledger {
    database: Arc<Mutex<Database>>,
    name: String,
    pools: Lock,
    jobs: Lock,
}

struct Database {
    connection: Connection,
    /// SQLite's `data_version` at the last check. Until it changes, SQLite reads its own copy of the
    /// pages that were checked, and not the file.
    checked: Option<i64>,
}

impl Ledger {
    /// Opens the ledger beside a key file, `KEY.ledger`, making it if there is none.
    pub fn beside(key: impl AsRef<Path>) -> Result<Self> {
        Self::open(Self::path_beside(key))
    }

    /// Where [`beside`](Self::beside) keeps the ledger. Every link to one key leads to one ledger.
    #[doc(hidden)]
    pub fn path_beside(key: impl AsRef<Path>) -> PathBuf {
        let key = key.as_ref();
        let mut path = key.canonicalize().unwrap_or_else(|_| key.into()).into_os_string();
        path.push(".ledger");
        path.into()
    }

    /// Opens a ledger file, making it if there is none. Keep it on a local disk that you trust.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let ledger = Self::start(database::connect(path), path.display().to_string())?;
        let path = path.canonicalize().unwrap_or_else(|_| path.into());
        let lock = |extension| Lock::on(path.with_added_extension(extension));
        Ok(Self { pools: lock("lock"), jobs: lock("jobs.lock"), ..ledger })
    }

    /// A ledger that lasts only as long as this value and its clones.
    pub fn memory() -> Result<Self> {
        Self::start(database::in_memory(), "memory".into())
    }

    /// Gives a vault the budget that `request` describes, and says what its owner should know.
    ///
    /// Terms that the request leaves out are those of the vault's budget, or of the last one at its
    /// location. Otherwise this is [`set_budget`](Self::set_budget), or if the request says so
    /// [`start_afresh`](Self::start_afresh).
    pub fn request_budget(
        &self,
        vault: &Vault,
        request: &BudgetRequest,
    ) -> Result<(Balance, Vec<Warning>)> {
        let earlier = self.transact(|tables| tables.accounts_behind(vault))?;
        let budget = request.resolve(earlier.first().map(|account| account.budget))?;
        let give = if request.is_afresh() { Self::start_afresh } else { Self::set_budget };
        Ok((give(self, vault, budget)?, Warning::of(&budget, vault.records())))
    }

    /// The budget that `request` would give a new vault at `location`. Call it before sealing, to
    /// learn early that it would be refused.
    pub fn resolve_at(
        &self,
        location: impl Into<Location>,
        request: &BudgetRequest,
    ) -> Result<Budget> {
        let location = location.into();
        let earlier = self.balance_at(location.clone())?;
        let budget = request.resolve(earlier.map(|balance| balance.budget))?;
        match earlier.filter(|_| !request.is_afresh()) {
            Some(earlier) if earlier.jobs > 0 && earlier.budget != budget => {
                Err(Error::input(format!(
                    "{location}: an earlier vault here spent ε = {} of its budget of {}; \
                     give no budget to continue it, or --fresh-budget to start another on top of it",
                    earlier.spent.epsilon,
                    earlier.budget.epsilon()
                )))
            }
            _ => Ok(budget),
        }
    }

    /// Gives a budget to a vault that has none, or changes one from which nothing has been spent.
    /// It takes `budget` as it is, where [`request_budget`](Self::request_budget) also warns.
    ///
    /// If an earlier vault at the same location had a budget, this one continues it: sealing the
    /// same people's data again does not make them any less exposed.
    pub fn set_budget(&self, vault: &Vault, budget: Budget) -> Result<Balance> {
        self.transact(|tables| {
            let account = match tables.account_of(vault)? {
                Some(account) if account.budget == budget => {
                    tables.link(vault, account.id)?;
                    account
                }
                Some(account) if account.jobs > 0 => return Err(in_use(vault, &account).into()),
                unspent => tables.open_account(vault, budget, unspent.as_slice())?,
            };
            Ok(account.balance())
        })
    }

    /// Gives a vault a new budget with nothing spent, whatever was spent on it or at its location.
    /// The guarantees of the old and the new budget add up for anyone whose data is under both.
    pub fn start_afresh(&self, vault: &Vault, budget: Budget) -> Result<Balance> {
        self.transact(|tables| {
            Ok(tables.open_account(vault, budget, &tables.accounts_behind(vault)?)?.balance())
        })
    }

    /// Lets a new vault continue the budget of the earlier one at its location, if there was one.
    pub fn continue_budget(&self, vault: &Vault) -> Result<Option<Balance>> {
        self.balance(vault)
    }

    /// Makes a vault share the budget of another that holds the same people, with all that either
    /// has spent. If it had a budget of its own, the lower of the two limits holds.
    pub fn share_budget(&self, vault: &Vault, of: &Vault) -> Result<Balance> {
        self.share(vault, |tables| Ok(tables.account_of(of)?.ok_or_else(|| self.no_budget(of))?))
    }

    /// As [`share_budget`](Self::share_budget), of a vault that was at `location`.
    #[doc(hidden)]
    pub fn share_budget_at(&self, vault: &Vault, location: &Location) -> Result<Balance> {
        let unknown = || Error::input(format!("{location}: no vault here had a budget"));
        self.share(vault, |tables| Ok(tables.account_at(location)?.ok_or_else(unknown)?))
    }

    /// If the vault has been moved to where others were, it takes on their spending, as
    /// it would with its next job. This gives the ε that they spent, to tell the owner.
    #[doc(hidden)]
    pub fn follow_move(&self, vault: &Vault) -> Result<Option<f64>> {
        self.transact(|tables| {
            let others = match tables.own_account(vault)? {
                Some(own) => tables.to_follow(vault, &own)?,
                None => tables.accounts_behind(vault)?,
            };
            tables.account_of(vault)?;
            let followed = others.iter().filter(|other| other.unit == vault.unit());
            Ok(followed.map(|other| other.balance().spent.epsilon).reduce(|a, b| a + b))
        })
    }

    /// The budget that a new vault at `location` would continue.
    #[doc(hidden)]
    pub fn balance_at(&self, location: impl Into<Location>) -> Result<Option<Balance>> {
        let location = location.into();
        self.transact(|tables| Ok(tables.account_at(&location)?.map(|account| account.balance())))
    }

    /// The state of a vault's budget, if it has one. A vault that has been moved to where another
    /// was spent from continues that one's budget, as if it had been sealed there.
    pub fn balance(&self, vault: &Vault) -> Result<Option<Balance>> {
        self.transact(|tables| Ok(tables.account_of(vault)?.map(|account| account.balance())))
    }

    /// Every job that was charged to a vault's budget, oldest first.
    pub fn jobs(&self, vault: &Vault) -> Result<Vec<JobRecord>> {
        self.transact(|tables| tables.account_of(vault)?.map_or(Ok(vec![]), |a| tables.jobs(&a)))
    }

    fn share(
        &self,
        vault: &Vault,
        other: impl Fn(&Tables<'_>) -> Result<Account, Fault>,
    ) -> Result<Balance> {
        self.transact(|tables| {
            let shared = other(tables)?;
            let shared = match tables.own_account(vault)? {
                Some(own) if own.jobs > 0 || own.has_terms_of(&shared) => {
                    tables.join(vault, own, shared)?
                }
                _ => shared,
            };
            tables.link(vault, shared.id)?;
            Ok(tables.account_of(vault)?.unwrap_or(shared).balance())
        })
    }

    fn start(connection: Result<Connection, Fault>, name: String) -> Result<Self> {
        let connection = connection.map_err(|fault| fault.in_ledger(&name))?;
        // One job's statements would not fit in the default.
        connection.set_prepared_statement_cache_capacity(64);
        Ok(Self {
            database: Arc::new(Mutex::new(Database { connection, checked: None })),
            name,
            pools: Lock::default(),
            jobs: Lock::default(),
        })
    }

    /// Runs `work` while no other process can, and commits durably if it succeeds.
    fn transact<T>(&self, work: impl FnOnce(&Tables<'_>) -> Result<T, Fault>) -> Result<T> {
        let mut database = self.database.lock().unwrap_or_else(PoisonError::into_inner);
        let Database { connection, checked } = &mut *database;
        let outcome = (|| {
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            let version = transaction.pragma_query_value(None, "data_version", |row| row.get(0))?;
            // Another process, perhaps a later Veildraw, may have changed the file since it was opened.
            if checked.take() != Some(version) {
                migrations::check_current(&transaction)?;
            }
            let changes = transaction.total_changes();
            let value = work(&Tables(&transaction))?;
            if transaction.total_changes() != changes {
                checksum::write_state(&transaction)?;
            }
            transaction.commit()?;
            *checked = Some(version);
            Ok(value)
        })();
        outcome.map_err(|fault: Fault| fault.in_ledger(&self.name))
    }

    fn no_budget(&self, vault: &Vault) -> Error {
        let location = &vault.location;
        let name = &self.name;
        let mend =
            format!("its key holder can run `veildraw budget {location} --epsilon E --delta D`");
        Error::new(
            ErrorKind::Budget,
            format!("{location}: this vault has no budget in {name}; {mend}"),
        )
    }
}

impl fmt::Debug for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Ledger({})", self.name)
    }
}

fn in_use(vault: &Vault, account: &Account) -> Error {
    let Balance { budget, spent, .. } = account.balance();
    Error::input(format!(
        "{}: ε = {:?} of a budget of ε = {:?} has been spent here, so the budget cannot change; \
         --fresh-budget starts another, whose ε then adds to what was spent",
        vault.location,
        spent.epsilon,
        budget.epsilon()
    ))
}
