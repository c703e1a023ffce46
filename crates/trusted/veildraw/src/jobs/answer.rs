//! What a job of questions releases.

use serde::{Deserialize, Serialize};

use crate::{Balance, Estimate, Neighbours, Table, Unit};

/// What a job released, and what that cost.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Answer {
    /// One for each query, scaled to the whole vault.
    pub tables: Vec<Table>,
    /// The ε spent. It is 0 if every table is [public](Table::public).
    pub epsilon: f64,
    /// The δ spent.
    pub delta: f64,
    /// Whom they protect.
    #[serde(default)]
    pub unit: Unit,
    /// The relation that they hold under.
    pub neighbours: Neighbours,
    /// False if the samples and the noise came from a fixed seed.
    pub private: bool,
    /// True if it comes from a gate in a simulated TEE, whose host could read everything.
    pub simulated: bool,
    /// The budget just after this job was charged. At a gate, it is the grant with the least left.
    pub balance: Balance,
    /// True if an earlier job of this [name](crate::Options::name) paid for it, and this one was free.
    #[serde(skip)]
    pub stored: bool,
    /// Why a job with a name could not leave this in the ledger, if it could not.
    #[doc(hidden)]
    #[serde(skip)]
    pub not_stored: Option<String>,
    /// A public bound on the bytes of all rows as JSON.
    #[serde(skip)]
    pub(super) room: u64,
}

impl Answer {
    /// Every estimate, table by table and row by row.
    pub fn estimates(&self) -> Vec<&Estimate> {
        self.tables.iter().flat_map(Table::estimates).collect()
    }
}
