//! What an owner lends a gate, and what the gate says of it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use veildraw::hosted::JobSpec;
use veildraw::{Balance, Budget, Error, Result, Unit};
use veildraw_dp::Charge;

use crate::crypto::Signable;
use crate::ids::{Fingerprint, GrantId, Name, PublicKey};
use crate::limits::MOST_PARTIES;
use crate::support::now;

/// All of a grant but the vault's key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GrantTerms {
    /// The gate remembers it for life, so a replay adds nothing.
    pub id: GrantId,
    /// Where the vault is in the gate's store.
    pub vault: Name,
    /// Which vault that must be.
    pub fingerprint: Fingerprint,
    /// The other vaults of the one union that it may be used in.
    pub with: Vec<Fingerprint>,
    /// The owner's whole budget, which sets the currency and the neighbour relation.
    pub budget: Budget,
    /// The part of it that the gate may spend.
    pub slice: Charge,
    /// Who may submit jobs.
    pub analysts: Vec<PublicKey>,
    /// Which of [`JobSpec::KINDS`].
    pub kinds: Vec<String>,
    /// The most jobs. Tiny ones cost next to no budget, and would let a host time many runs.
    pub jobs: u64,
    /// In seconds since 1970. It is advisory, since the host sets the gate's clock.
    pub expires: u64,
    /// Whether every job on its vault must run in hardened mode.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub hardened: bool,
}

impl GrantTerms {
    /// Every vault of its union, in order.
    pub fn union(&self) -> Vec<Fingerprint> {
        let mut union = [&self.with[..], &[self.fingerprint]].concat();
        union.sort();
        union
    }

    /// A name that is a fingerprint means that vault alone, whatever another is called.
    pub fn is_named(&self, name: &Name) -> bool {
        name.as_str()
            .parse()
            .map_or(self.vault == *name, |named: Fingerprint| named == self.fingerprint)
    }

    /// Checks the terms that an owner chooses, which a client does before it debits anything.
    pub fn check(
        with: &[Fingerprint],
        own: Fingerprint,
        analysts: &[PublicKey],
        kinds: &[String],
        jobs: u64,
    ) -> Result<()> {
        let unknown = kinds.iter().find(|kind| !JobSpec::KINDS.contains(&kind.as_str()));
        let distinct: BTreeSet<_> = with.iter().chain([&own]).collect();
        Err(Error::input(if distinct.len() <= with.len() {
            "one vault is named twice in the union; list each of the other vaults once".into()
        } else if analysts.iter().any(|analyst| distinct.contains(&Fingerprint(analyst.0))) {
            "a vault's fingerprint is given as an analyst; give what `veildraw identity` prints for the analyst".into()
        } else if with.len() >= MOST_PARTIES || !(1..=MOST_PARTIES).contains(&analysts.len()) {
            format!(
                "a grant takes 1 to {MOST_PARTIES} analysts, and a union of at most {MOST_PARTIES} vaults"
            )
        } else if unknown.is_some() || !(1..=JobSpec::KINDS.len()).contains(&kinds.len()) {
            format!(
                "give one or more of these kinds of job, once each: {}",
                JobSpec::KINDS.join(", ")
            )
        } else if jobs == 0 {
            "a grant for no jobs is of no use; allow at least 1".into()
        } else {
            return Ok(());
        }))
    }
}

/// An open grant, as its owner and its analysts see it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GrantStatus {
    /// Who gave it.
    pub owner: PublicKey,
    /// What it allows.
    pub terms: GrantTerms,
    /// The records in its vault.
    pub records: u64,
    /// What each of them is, and so whom its budget protects.
    #[serde(default)]
    pub unit: Unit,
    /// What jobs have been charged to it.
    pub spent: Charge,
    /// How many.
    pub jobs: u64,
}

impl GrantStatus {
    /// Why it can pay for no job at all, if that is so.
    pub fn why_over(&self) -> Option<String> {
        if now() >= self.terms.expires {
            Some("has expired".into())
        } else if self.jobs >= self.terms.jobs {
            Some(format!("has had all of its {} jobs", self.terms.jobs))
        } else {
            (self.spent.loss >= self.terms.slice.loss).then(|| "has nothing left".into())
        }
    }

    /// The state of its slice.
    pub fn balance(&self) -> Balance {
        Balance::of(self.terms.budget, self.unit, &self.terms.slice, &self.spent, self.jobs)
    }
}

/// A gate's word that a grant is closed for good.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Statement {
    /// Who gave it.
    pub owner: PublicKey,
    /// Which it was.
    pub grant: GrantId,
    /// All that was charged to it.
    pub spent: Charge,
    /// The jobs that were.
    pub jobs: u64,
}

impl Signable for Statement {
    const LABEL: &str = "statement";
}
