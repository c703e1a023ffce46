//! What has been spent of a budget, as callers see it.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use veildraw_dp::{Budget, Charge, Unit};

/// An amount of privacy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Privacy {
    /// Its ε.
    pub epsilon: f64,
    /// Its δ.
    pub delta: f64,
}

/// The state of one budget.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Balance {
    /// The whole budget.
    pub budget: Budget,
    /// Whom it protects.
    #[serde(default)]
    pub unit: Unit,
    /// The guarantee that all jobs so far have together.
    pub spent: Privacy,
    /// What is left. Under the Rényi filter, its ε is the divergence that jobs may still add.
    pub remaining: Privacy,
    /// The number of jobs that were charged.
    pub jobs: u64,
    /// What was spent under budgets that this one [replaced](crate::Ledger::start_afresh). It adds to
    /// `spent` for anyone whose data was under those too.
    pub earlier: Privacy,
    /// The same, for replaced budgets of the other unit. It cannot be restated in this one: an ε for
    /// each row is k times as large for a person with k rows.
    #[serde(default)]
    pub earlier_other_unit: Privacy,
}

impl Balance {
    /// Whether a job was charged to it, or to a budget that it replaced.
    #[doc(hidden)]
    pub fn has_history(&self) -> bool {
        self.jobs > 0 || self.earlier.epsilon > 0.0 || self.earlier_other_unit.epsilon > 0.0
    }
}

/// A job that was charged. It is listed whether or not it went on to release anything.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct JobRecord {
    /// When it was charged.
    pub time: SystemTime,
    /// The kind of job, such as `query`.
    pub kind: String,
    /// What it was asked, such as its SQL.
    pub description: String,
    /// Its own guarantee.
    pub cost: Privacy,
    /// What it took from the budget: its ε, or its divergence under the Rényi filter.
    pub charged: f64,
    /// False if it ran with a fixed seed.
    pub private: bool,
}

impl Balance {
    /// The state of `limit`, which is all of `budget` or a slice of it.
    #[doc(hidden)]
    pub fn of(budget: Budget, unit: Unit, limit: &Charge, spent: &Charge, jobs: u64) -> Self {
        let left = limit.minus(spent).unwrap_or_default();
        let remaining = Privacy { epsilon: left.loss.get(), delta: left.delta.get() };
        Self {
            budget,
            unit,
            spent: Privacy::of(spent, &budget),
            remaining,
            jobs,
            earlier: Privacy::default(),
            earlier_other_unit: Privacy::default(),
        }
    }
}

impl Privacy {
    pub(super) fn plus(self, other: Self) -> Self {
        Self { epsilon: self.epsilon + other.epsilon, delta: self.delta + other.delta }
    }

    pub(super) fn of(spent: &Charge, budget: &Budget) -> Self {
        let (epsilon, delta) = spent.as_guarantee(budget);
        Self { epsilon, delta }
    }
}
