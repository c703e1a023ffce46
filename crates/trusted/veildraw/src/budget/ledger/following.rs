//! A budget follows its data. Vaults that stand at one location in turn are taken to hold the same
//! people, whether they were sealed there or moved there.

use veildraw_dp::accounting::Order;

use super::accounts::{Account, Tables};
use super::checksum;
use super::fault::Fault;
use crate::vault::Vault;
use crate::{Budget, Delta, Epsilon, Error, ErrorKind};

impl Tables<'_> {
    /// The account that pays for the vault. From now on it has all that was spent at its location.
    pub(super) fn account_of(&self, vault: &Vault) -> Result<Option<Account>, Fault> {
        let mut account = match self.own_account(vault)? {
            Some(own) => own,
            None => {
                let earlier = self.account_at(&vault.location)?;
                let matters = |earlier: &Account| {
                    earlier.balance().has_history() || earlier.unit == vault.unit()
                };
                let Some(earlier) = earlier.filter(matters) else { return Ok(None) };
                self.link(vault, earlier.id)?;
                earlier
            }
        };
        while let Some(other) = self.to_follow(vault, &account)?.into_iter().next() {
            account = if self.was_replaced(&account, &other)? {
                self.link(vault, other.id).map(|()| other)?
            } else {
                self.join(vault, account, other)?
            };
        }
        // Failing here undoes all of the above, so a budget never pays for another unit than its own.
        if account.unit != vault.unit() {
            return Err(unlike(vault, &account).into());
        }
        Ok(Some(account))
    }

    /// The other accounts at the vault's location that sealing it there would have continued: those
    /// that were spent from, or that have the same terms.
    pub(super) fn to_follow(&self, vault: &Vault, own: &Account) -> Result<Vec<Account>, Fault> {
        let mut others = Vec::new();
        for other in self.seen_at(&vault.location)? {
            if other.id == own.id || self.was_replaced(&other, own)? {
                continue;
            }
            let is_alike = other.budget == own.budget && other.unit == own.unit;
            if other.jobs > 0 || is_alike || self.was_replaced(own, &other)? {
                others.push(other);
            }
        }
        Ok(others)
    }

    /// Whether the owner started `new` afresh, on top of `old`. No move undoes that.
    fn was_replaced(&self, old: &Account, new: &Account) -> Result<bool, Fault> {
        let select = "SELECT 1 FROM replaced WHERE old = ? AND new = ?";
        Ok(self.0.prepare_cached(select)?.exists([old.id, new.id])?)
    }

    /// The accounts that [`account_of`](Self::account_of) would join, with the vault's own first.
    pub(super) fn accounts_behind(&self, vault: &Vault) -> Result<Vec<Account>, Fault> {
        let first = match self.own_account(vault)? {
            Some(own) => Some(own),
            None => self.account_at(&vault.location)?,
        };
        let Some(first) = first else { return Ok(Vec::new()) };
        let others = self.to_follow(vault, &first)?;
        Ok([first].into_iter().chain(others).collect())
    }

    /// Makes one account of two, for all the vaults of either. What they spent adds up.
    ///
    /// It has the lower of their limits, since the host can move vaults too.
    pub(super) fn join(
        &self,
        vault: &Vault,
        kept: Account,
        other: Account,
    ) -> Result<Account, Fault> {
        if kept.id == other.id {
            return Ok(kept);
        }
        let budget = tighter(&kept.budget, &other.budget).filter(|_| kept.unit == other.unit);
        let budget = budget.ok_or_else(|| unlike(vault, &other))?;
        // Rows get new digests below, so any damage has to be found first.
        self.jobs(&kept)?;
        self.jobs(&other)?;
        for table in ["vaults", "locations", "jobs"] {
            let update = format!("UPDATE OR REPLACE {table} SET account = ? WHERE account = ?");
            self.execute(&update, [kept.id, other.id])?;
        }
        checksum::write_rows(self.0, "jobs", "account", kept.id)?;
        // No budget was started on top of all that the two have spent.
        self.execute("DELETE FROM replaced WHERE old IN (?, ?)", [kept.id, other.id])?;
        let update = "UPDATE OR REPLACE replaced SET new = ? WHERE new = ?";
        self.execute(update, [kept.id, other.id])?;
        // The other's row stays, empty, so that its id is never given again.
        self.store(&Account { spent: Default::default(), jobs: 0, ..other })?;
        let joined = Account {
            id: kept.id,
            budget,
            unit: kept.unit,
            spent: kept.spent.plus(&other.spent),
            jobs: kept.jobs + other.jobs,
            earlier: kept.earlier.plus(other.earlier),
            earlier_other_unit: kept.earlier_other_unit.plus(other.earlier_other_unit),
        };
        self.store(&joined).map(|()| joined)
    }
}

impl Account {
    /// Whether the two can be joined.
    pub(super) fn has_terms_of(&self, other: &Self) -> bool {
        tighter(&self.budget, &other.budget).is_some()
    }
}

/// `None` if what one has spent cannot be stated in the other's terms.
fn tighter(a: &Budget, b: &Budget) -> Option<Budget> {
    let epsilon = Epsilon::new(a.epsilon().min(b.epsilon())).ok()?;
    let delta = Delta::new(a.delta().min(b.delta())).ok()?;
    let limited = |budget: &Budget| {
        let basic = Budget::new(epsilon, delta).under(budget.neighbours());
        budget.order().map_or(Some(basic), |order| basic.renyi(Some(Order::new(order).ok()?)).ok())
    };
    limited(a).filter(|&one| Some(one) == limited(b))
}

fn unlike(vault: &Vault, other: &Account) -> Error {
    let location = &vault.location;
    let spent = other.balance().spent.epsilon;
    let epsilon = other.budget.epsilon();
    if other.unit != vault.unit() {
        let message = format!(
            "{location}: an earlier vault of this data spent ε = {spent} of {epsilon} for each {}, and this one protects each {}, \
             so it cannot continue that budget; run `veildraw budget {location} --epsilon E --fresh-budget` to start another on top of it",
            other.unit,
            vault.unit()
        );
        return Error::new(ErrorKind::Budget, message);
    }
    let neighbours = other.budget.neighbours();
    let filter = other.budget.filter();
    let message = format!(
        "{location}: an earlier vault of this data spent ε = {spent} of a budget of {epsilon}, under {neighbours} and the {filter} filter, \
         and this vault's budget has other terms; seal it here with no budget to continue that one, \
         or run `veildraw budget {location} --epsilon E --fresh-budget` to start another on top of it"
    );
    Error::new(ErrorKind::Budget, message)
}
