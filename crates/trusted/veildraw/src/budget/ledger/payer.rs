//! A ledger as the payer for one of its vaults.

use rusqlite::params;

use super::accounts::{Debit, Tables};
use super::fault::Fault;
use super::{Ledger, loops};
use crate::budget::balance::Privacy;
use crate::budget::bill::{Bill, Entry, EntryKind};
use crate::budget::payer::{Funds, Payer, Receipt, Refund};
use crate::vault::Vault;
use crate::{Error, Result};

struct LedgerPayer<'a> {
    ledger: &'a Ledger,
    vault: &'a Vault,
}

impl Ledger {
    pub(crate) fn payer<'a>(&'a self, vault: &'a Vault) -> impl Payer + 'a {
        LedgerPayer { ledger: self, vault }
    }

    /// Records a job that has no bill, because it claims no privacy.
    pub(crate) fn enter_unpaid(&self, vault: &Vault, entry: &Entry) -> Result<()> {
        self.transact(|tables| enter(tables, vault, entry).map(drop))
    }
}

impl Payer for LedgerPayer<'_> {
    fn funds(&self) -> Result<Funds> {
        let balance = self.ledger.balance(self.vault)?;
        Ok(Funds::new(balance.map(|balance| vec![balance]).as_slice()))
    }

    fn affords(&self, bill: &Bill) -> Result<bool> {
        match self.ledger.transact(|tables| tables.account_of(self.vault))? {
            Some(account) => {
                let left = account.left();
                Ok(left.minus(&bill.charge(&account.budget, account.unit, &left)?).is_some())
            }
            None => Ok(false),
        }
    }

    /// One transaction checks, charges and records.
    fn pay(&self, bill: &Bill) -> Result<Receipt> {
        let Self { ledger, vault } = *self;
        ledger.transact(|tables| {
            let mut account = tables.account_of(vault)?.ok_or_else(|| ledger.no_budget(vault))?;
            let is_new =
                bill.entry.as_ref().map_or(Ok(true), |entry| enter(tables, vault, entry))?;
            let mut refund = None;
            if is_new {
                let debit = Debit {
                    kind: bill.kind,
                    description: &bill.description,
                    private: bill.private,
                    cost: Privacy { epsilon: bill.epsilon(), delta: bill.delta() },
                    charge: bill.charge(&account.budget, account.unit, &account.left())?,
                };
                let job = tables.debit(vault, &mut account, &debit)?;
                let delta = debit.charge.delta;
                match bill.entry.as_ref().map(|entry| &entry.kind) {
                    Some(EntryKind::Loop { name, .. }) => {
                        let row = params![vault.id(), name, job, delta.to_string()];
                        tables.execute("INSERT INTO refundable VALUES (?, ?, ?, ?, 0)", row)?;
                    }
                    Some(EntryKind::Run { .. }) => {}
                    None => refund = Some(Refund::Only { job, delta }),
                }
            }
            Ok(Receipt { refund, ..Receipt::new(bill, account.balance()) })
        })
    }
}

/// Gives false if another process has just paid for this same loop. The two then share its steps.
fn enter(tables: &Tables<'_>, vault: &Vault, entry: &Entry) -> Result<bool, Fault> {
    let Entry { kind, request, terms } = entry;
    match kind {
        EntryKind::Run { id } => {
            let insert = "INSERT INTO runs (id, request, terms) VALUES (?, ?, ?)";
            tables.execute(insert, params![id, request, terms])?;
        }
        EntryKind::Loop { name, steps } => match loops::find(tables, vault, name, *request)? {
            Some(paid) if paid.terms == *terms => return Ok(false),
            Some(_) => {
                let problem = format!("another process has just begun the run {name:?}; try again");
                return Err(Error::input(problem).into());
            }
            None => {
                let row = params![vault.id(), name, request, terms, *steps as i64];
                tables.execute("INSERT INTO courses VALUES (?, ?, ?, ?, ?)", row)?;
            }
        },
    }
    Ok(true)
}
