//! What an analyst asks of a gate, and what the gate says of it.

use serde::{Deserialize, Serialize};
use veildraw::hosted::JobSpec;
use veildraw::{Error, Neighbours, Unit};
use veildraw_dp::Charge;

use crate::crypto::Signable;
use crate::ids::{Digest, EncryptionKey, Fingerprint, GrantId, JobId, Name, PublicKey};
use crate::level::Level;
use crate::support::to_json;

/// A job, and what to run it on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    /// Every vault of the union, by its name or its fingerprint.
    pub vaults: Vec<Name>,
    /// The job.
    pub job: JobSpec,
    /// What the result is encrypted to.
    pub reply_key: EncryptionKey,
    /// Makes it differ from a request that is otherwise the same, which is then paid for again.
    #[serde(default)]
    pub label: String,
    /// Whether to run in hardened mode, even if no grant requires it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub hardened: bool,
}

impl Request {
    /// The id that it has when `analyst` sends it with these weights.
    pub fn id(&self, analyst: PublicKey, weights: &[u8]) -> JobId {
        let mut sorted = self.clone();
        sorted.vaults.sort();
        let digest = veildraw_store::digest(&[&analyst.0, to_json(&sorted).as_bytes(), weights]);
        JobId(std::array::from_fn(|at| digest[at]))
    }
}

/// Where a job is. Nothing in it depends on a record, a sample or the noise.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobStatus {
    /// The job.
    pub id: JobId,
    /// Its state.
    #[serde(flatten)]
    pub state: State,
}

/// The states of a job.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "kebab-case")]
pub enum State {
    /// It has not been charged.
    Queued {
        /// The jobs that wait before it.
        ahead: usize,
    },
    /// It is being planned, charged and run.
    Running {
        /// The steps of training so far.
        step: u64,
        /// All of them, or 0.
        steps: u64,
    },
    /// Its result can be fetched.
    Done {
        /// The length of the encrypted result.
        bytes: u64,
        /// Its digest. The result itself is on the host's disk.
        digest: Digest,
    },
    /// It released nothing.
    Failed {
        /// Why.
        error: Error,
        /// If not, submitting it again runs it again.
        charged: bool,
    },
}

/// A gate's word on what it ran, on what, and at what cost.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Receipt {
    /// The job's id.
    pub id: JobId,
    /// Who asked.
    pub analyst: PublicKey,
    /// What was asked.
    pub job: JobSpec,
    /// The request's label.
    pub label: String,
    /// The starting weights, if there were any.
    pub weights: Option<Digest>,
    /// `None` for an explanation, and for an answer that is public.
    pub charge: Option<Payment>,
    /// The bytes of the result.
    pub result: Digest,
    /// The protection that it ran under.
    pub level: Level,
    /// Whether the TEE was simulated.
    pub simulated: bool,
}

impl Signable for Receipt {
    const LABEL: &str = "receipt";
}

/// What a job cost.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Payment {
    /// The job's own ε.
    pub epsilon: f64,
    /// Its δ.
    pub delta: f64,
    /// Whom they protect, at each owner. Someone at k owners counts k times.
    #[serde(default)]
    pub unit: Unit,
    /// The relation that they hold under.
    pub neighbours: Neighbours,
    /// Each vault of the union.
    pub vaults: Vec<Debit>,
}

/// What one grant paid.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Debit {
    /// The vault's name.
    pub name: Name,
    /// Which vault that was.
    pub fingerprint: Fingerprint,
    /// Its records.
    pub records: u64,
    /// Its owner.
    pub owner: PublicKey,
    /// The grant.
    pub grant: GrantId,
    /// The amount, in that grant's currency.
    pub charged: Charge,
}
