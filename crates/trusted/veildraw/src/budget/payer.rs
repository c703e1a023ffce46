//! Whoever pays a bill: a ledger, or a gate's grants.

use veildraw_dp::Amount;
use veildraw_dp::accounting::Order;

use super::balance::Balance;
use super::bill::{Bill, Relation};
use crate::{Budget, Epsilon, Neighbours, Result};

/// Pays for jobs on some records.
pub trait Payer: Send + Sync {
    /// The budgets that might pay.
    fn funds(&self) -> Result<Funds>;

    /// Whether [`pay`](Self::pay) would succeed now.
    fn affords(&self, bill: &Bill) -> Result<bool>;

    /// Durably charges one budget for each vault, or none at all. Only the runner calls it.
    fn pay(&self, bill: &Bill) -> Result<Receipt>;
}

/// A payer's word that a bill has been paid.
#[derive(Debug)]
#[must_use]
#[non_exhaustive]
pub struct Receipt {
    /// The job's own ε.
    pub epsilon: f64,
    /// Its δ.
    pub delta: f64,
    /// What they hold under.
    pub relation: Relation,
    /// The budget just afterwards. Of several, it is the one with the least left.
    pub balance: Balance,
    /// Only the key holder's own loop can use it.
    pub(crate) refund: Option<Refund>,
}

impl Receipt {
    /// For a [`Payer`] that has recorded the charge.
    pub fn new(bill: &Bill, balance: Balance) -> Self {
        Self {
            epsilon: bill.epsilon(),
            delta: bill.delta(),
            relation: bill.relation,
            balance,
            refund: None,
        }
    }
}

/// The budgets behind some records, as a job's plan sees them.
pub struct Funds {
    pub(crate) budgets: Vec<Budget>,
    /// The δ that every vault can still pay.
    pub(crate) delta_left: f64,
    /// The best budget of the vault that has the least left.
    pub tightest: Option<Balance>,
}

impl Funds {
    /// From the budgets of each vault, any one of which may pay for it.
    pub fn new(vaults: &[Vec<Balance>]) -> Self {
        let by_loss =
            |a: &Balance, b: &Balance| a.remaining.epsilon.total_cmp(&b.remaining.epsilon);
        let best = vaults.iter().filter_map(|vault| vault.iter().copied().max_by(by_loss));
        Self {
            budgets: vaults.iter().flatten().map(|balance| balance.budget).collect(),
            delta_left: best.clone().map(|balance| balance.remaining.delta).fold(1.0, f64::min),
            tightest: best.min_by(by_loss),
        }
    }

    /// A bound on the ε of all that the budgets which `counts` accepts can pay for.
    pub(crate) fn epsilon(&self, counts: impl Fn(&Budget) -> bool) -> f64 {
        let counted = self.budgets.iter().filter(|budget| counts(budget));
        counted.map(Budget::epsilon).sum::<f64>().min(1e18)
    }

    /// Each budget that has a Rényi filter, with its order and its ε.
    pub(crate) fn renyi_filters(&self) -> Result<Vec<(Budget, Order, Epsilon)>> {
        let mut filters = Vec::new();
        for &budget in &self.budgets {
            if let Some(order) = budget.order() {
                let filter = (budget, Order::new(order)?, Epsilon::new(budget.epsilon())?);
                if !filters.contains(&filter) {
                    filters.push(filter);
                }
            }
        }
        Ok(filters)
    }

    /// The relation that all the budgets share. Otherwise `replace` is safe, as it implies the other.
    pub(crate) fn neighbours(&self) -> Neighbours {
        let mut all = self.budgets.iter().map(Budget::neighbours);
        let shared = all.next().filter(|&first| all.all(|other| other == first));
        shared.unwrap_or(Neighbours::Replace)
    }
}

/// The right of one attempt at a loop to say that it has released nothing.
#[derive(Debug)]
pub(crate) enum Refund {
    /// A loop without a name has only this attempt. `delta` is the δ of its job's charge.
    Only {
        job: i64,
        delta: Amount,
    },
    Named {
        vault_id: String,
        name: String,
    },
}
