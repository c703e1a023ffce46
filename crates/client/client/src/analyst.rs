//! Submitting jobs, and opening their results.

use std::time::Duration;

use veildraw::hosted::{JobSpec, Outcome};
use veildraw::schema::Schema;
use veildraw::{Error, Result};
use veildraw_protocol::{
    Attestation, Digest, Fingerprint, GrantStatus, JobId, JobStatus, LONGEST_MESSAGE,
    LONGEST_WEIGHTS, Name, PIECE, Receipt, Request, Signed, State, first_line, integrity, random,
    to_json,
};

use crate::channel::Body;
use crate::gate::Gate;

/// A job for a gate. The fields are those of [`Request`].
#[derive(Clone, Debug)]
#[expect(missing_docs)]
pub struct Submission<'a> {
    pub vaults: Vec<Name>,
    pub job: JobSpec,
    pub weights: &'a [u8],
    pub label: String,
    /// Whether to run in hardened mode, even if no grant requires it.
    pub hardened: bool,
}

/// A result, with a receipt that has been checked.
#[derive(Debug)]
pub struct Released {
    /// The result.
    pub outcome: Outcome,
    /// What the gate signed.
    pub receipt: Receipt,
    /// The gate's evidence with the signed receipt, which anyone can check later.
    pub proof: Attestation,
}

impl Gate {
    /// The open grants that the caller gave or may use.
    pub fn grants(&self) -> Result<Vec<GrantStatus>> {
        self.channel.latest("grants")
    }

    /// The schema of a vault in one of those grants.
    pub fn schema(&self, vault: Fingerprint) -> Result<Schema> {
        self.channel.latest(&format!("schemas/{vault}"))
    }

    /// The schema of the vault in those grants that has this name or fingerprint.
    pub fn schema_of(&self, name: &Name) -> Result<Schema> {
        let found = self.grants()?.into_iter().find(|grant| grant.terms.is_named(name));
        self.schema(found.ok_or_else(|| name.has_no_grant())?.terms.fingerprint)
    }

    /// Submits a job and waits for its result. See [`submit`](Self::submit) and [`wait`](Self::wait).
    pub fn run(
        &self,
        submission: &Submission<'_>,
        mut watch: impl FnMut(Option<&State>) -> Result<()>,
    ) -> Result<Released> {
        let id = self.submit(submission, || watch(None))?.id;
        self.wait(id, |state| watch(Some(state)))
    }

    /// Queues a job, unless the gate has it already. While the queue is full it calls `busy`, whose
    /// error ends the attempts.
    pub fn submit(
        &self,
        submission: &Submission<'_>,
        mut busy: impl FnMut() -> Result<()>,
    ) -> Result<JobStatus> {
        let line = to_json(&self.request(submission)?);
        let weights = submission.weights;
        if line.len() >= LONGEST_MESSAGE || weights.len() > LONGEST_WEIGHTS {
            return Err(Error::input(
                "a gate takes a job of at most 64 KiB, and weights of at most 32 MiB; make it smaller",
            ));
        }
        let body = [line.as_bytes(), b"\n", weights].concat();
        let mut pause = Duration::from_millis(20);
        loop {
            let reply = self.channel.send("POST", "/v1/jobs", Body::Bytes(&body))?;
            if !reply.is_busy() {
                return reply.json();
            }
            busy()?;
            std::thread::sleep(pause);
            pause = (2 * pause).min(Duration::from_secs(1));
        }
    }

    /// The id that a job has, or will have.
    pub fn id_of(&self, submission: &Submission<'_>) -> Result<JobId> {
        Ok(self.request(submission)?.id(self.identity.public(), submission.weights))
    }

    /// The state of one of the caller's jobs.
    pub fn status(&self, id: JobId) -> Result<JobStatus> {
        self.channel.json("GET", &format!("/v1/jobs/{id}"), &[])
    }

    /// Drops a job that waits, at no cost, or stops one that runs, which stays charged.
    pub fn cancel(&self, id: JobId) -> Result<JobStatus> {
        self.channel.json("DELETE", &format!("/v1/jobs/{id}"), &[])
    }

    /// Waits for a job to end. `watch` is told its state about once a second, and its error ends the
    /// wait but not the job.
    pub fn wait(&self, id: JobId, mut watch: impl FnMut(&State) -> Result<()>) -> Result<Released> {
        loop {
            match self.channel.json::<JobStatus>("GET", &format!("/v1/jobs/{id}/wait"), &[])?.state
            {
                State::Done { bytes, digest } => return self.fetch(id, bytes, digest),
                State::Failed { error, charged: true } => {
                    let mend = "this job was charged and does not run twice, so give it a new --label to pay for another";
                    return Err(Error::new(error.kind(), format!("{error}; {mend}")));
                }
                State::Failed { error, .. } => return Err(error),
                state => watch(&state)?,
            }
        }
    }

    fn request(&self, submission: &Submission<'_>) -> Result<Request> {
        let Submission { vaults, job, label, hardened, .. } = submission.clone();
        // An explanation is free, and changes with the grants, so each is a request of its own.
        let label = if job.is_explanation() { hex::encode(random::<16>()?) } else { label };
        Ok(Request { vaults, job, reply_key: self.identity.encryption_key(), label, hardened })
    }

    fn fetch(&self, id: JobId, length: u64, digest: Digest) -> Result<Released> {
        let mut sealed = Vec::new();
        for piece in 0..length.div_ceil(PIECE) {
            sealed.extend(
                self.channel
                    .send("GET", &format!("/v1/jobs/{id}/result/{piece}"), Body::Bytes(&[]))?
                    .ok()?,
            );
        }
        let changed = || {
            integrity(format!(
                "job {id}: the host has changed the stored result; ask it to restore the gate's disk"
            ))
        };
        let opened = self
            .identity
            .open("result", &id.0, &sealed)
            .filter(|_| Digest::of(&sealed) == digest)
            .ok_or_else(changed)?;
        let (line, result) = first_line(&opened);
        let signed: Signed<Receipt> = serde_json::from_slice(line).map_err(|_| changed())?;
        let receipt = signed.open(self.claims.signing_key)?;
        if (receipt.id, receipt.result, receipt.simulated)
            != (id, Digest::of(result), self.is_simulated())
        {
            return Err(changed());
        }
        let proof = Attestation { receipt: Some(signed), ..self.attestation.clone() };
        Ok(Released { outcome: Outcome::from_bytes(result)?, receipt, proof })
    }
}
