//! What a job costs, and which datasets that makes hard to tell apart.

use std::cmp;

use veildraw_dp::{Charge, closed};

use crate::{Budget, Delta, Epsilon, Error, Neighbours, Result, Unit};

/// Two datasets are neighbours if they differ by one `change` to one `unit`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Relation {
    /// What is changed.
    pub unit: Unit,
    /// How.
    pub change: Neighbours,
}

impl Relation {
    /// Whether a guarantee under this relation also holds under `other`.
    fn implies(self, other: Self) -> bool {
        use closed::Neighbours::{Replace, ZeroOut};
        let covers_change = match (self.change.closed(), other.change.closed()) {
            // A zeroed record is one kind of replacement.
            (Replace, Replace | ZeroOut) | (ZeroOut, ZeroOut) => true,
            (ZeroOut, Replace) => false,
        };
        self.unit == other.unit && covers_change
    }
}

/// The cost of one job. Only a plan makes one, from its own samplers and mechanisms.
pub struct Bill {
    pub(crate) kind: &'static str,
    pub(crate) description: String,
    pub(crate) epsilon: Epsilon,
    pub(crate) delta: Delta,
    pub(crate) relation: Relation,
    /// False with a fixed seed.
    pub(crate) private: bool,
    /// Other bounds on its cost under Rényi filters than follow from ε and δ. A budget may have several.
    pub(crate) divergences: Vec<(Budget, Charge)>,
    pub(crate) entry: Option<Entry>,
}

impl Bill {
    /// The job's own ε.
    pub fn epsilon(&self) -> f64 {
        self.epsilon.get()
    }

    /// Its δ.
    pub fn delta(&self) -> f64 {
        self.delta.get()
    }

    /// What they hold under.
    pub fn relation(&self) -> Relation {
        self.relation
    }

    /// The cost in the currency of a `budget` for each `unit`, which need not be one that the job was planned for.
    ///
    /// Every bound that the plan found is valid, and so is the one that follows from ε and δ. This
    /// is the least of those that `left` covers, or of all if it covers none.
    pub fn charge(&self, budget: &Budget, unit: Unit, left: &Charge) -> Result<Charge> {
        if !self.relation.implies(Relation { unit, change: budget.neighbours() }) {
            return Err(Error::input(
                "the budget's unit or neighbour relation has just changed; try again",
            ));
        }
        let rank = |charge: &Charge| {
            (left.minus(charge).is_none(), charge.loss.clone(), charge.delta.clone())
        };
        let generic = Charge::of(budget, self.epsilon, self.delta)?;
        let found = self.divergences.iter().filter(|(known, _)| known == budget);
        Ok(found.fold(generic, |best, (_, next)| cmp::min_by_key(best, next.clone(), rank)))
    }
}

/// The record by which a job is resumed. A ledger writes it in the same transaction as the
/// charge, so that there is never one without the other.
#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) kind: EntryKind,
    /// A digest of all that a resumed job must have in common with this one.
    pub(crate) request: [u8; 32],
    /// What was paid for, as JSON.
    pub(crate) terms: String,
}

#[derive(Clone)]
pub(crate) enum EntryKind {
    /// A training run with checkpoints.
    Run { id: String },
    /// The key holder's own training loop.
    Loop { name: String, steps: u64 },
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guarantee_under_zero_out_does_not_pay_a_budget_under_replace() {
        let under = |change| Relation { unit: Unit::Row, change };
        assert!(under(Neighbours::Replace).implies(under(Neighbours::ZeroOut)));
        assert!(under(Neighbours::ZeroOut).implies(under(Neighbours::ZeroOut)));
        assert!(!under(Neighbours::ZeroOut).implies(under(Neighbours::Replace)));
    }
}
