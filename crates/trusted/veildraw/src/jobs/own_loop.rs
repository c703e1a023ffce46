//! DP-SGD whose gradients the key holder's own code computes, as the Python package's does. The
//! samples, the noise, the accounting and the charge are still this crate's. It is not a stable interface.
//!
//! The caller sees the model after every step, so a step is spent once its sample is handed over.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use veildraw_dp::{GradientNoise, NoiseSource};
use veildraw_train::{Privacy, Sampling};

use super::refuse_persons;
use crate::run::{Catalog, GradientSteps, Job, Permit, Plan, Resumption, Runner, StepCount};
use crate::{Error, Ledger, Method, Options, Result, TrainingGuarantee, TrainingTerms, Vault};

pub use crate::run::Feed;

/// What a loop is to be.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LoopRequest {
    /// Poisson or SWO.
    pub method: Method,
    /// The (expected) size of a sample.
    pub size: u64,
    /// The epochs.
    pub epochs: u64,
    /// The most numbers that get noise in a step.
    pub parameters: u64,
    /// The bound on the norm of one record's gradient.
    pub clip: f64,
    /// The noise multiplier. With 0 there is no privacy, and no charge.
    pub noise: Option<f64>,
    /// In place of `noise`, the ε to meet.
    pub epsilon: Option<f64>,
    /// The δ.
    pub delta: f64,
}

/// Steps that have been paid for.
pub struct PaidSteps {
    terms: TrainingTerms,
    sampling: crate::Sampling,
    count: StepCount,
    /// The ledger's file. A connection to it must not be carried through a fork.
    ledger: PathBuf,
}

impl PaidSteps {
    /// Charges new steps to the ledger beside `key`, or resumes those of this `name` for nothing.
    /// Call [`take`](Self::take) before each of the feed's samples is used.
    pub fn open(
        vault: &Vault,
        request: &LoopRequest,
        name: Option<&str>,
        key: PathBuf,
        options: Options,
    ) -> Result<(Self, Feed)> {
        let LoopRequest { method, epochs, clip, noise, epsilon, delta, .. } = *request;
        if options.is_hardened() {
            return Err(Error::input(
                "gradients that your own code computes have no hardened form",
            ));
        }
        refuse_persons(
            vault.unit(),
            "a PyTorch loop clips each row",
            "train by recipe with `veildraw train`",
        )?;
        // A loop can be left and resumed at any step.
        if !method.has_independent_samples() || !(1..=100_000).contains(&epochs) {
            return Err(Error::input(
                "private training takes poisson or swo samples, for 1 to 100000 epochs",
            ));
        }
        let privacy =
            (noise != Some(0.0)).then(|| Privacy::new(clip, noise, epsilon, delta)).transpose()?;
        let name = name.filter(|_| privacy.is_some());
        let file = Ledger::path_beside(key);
        let ledger = &Ledger::open(&file)?;
        let runner = match name {
            Some(name) => {
                let text = serde_json::json!([request, options.is_private()]).to_string();
                let request = veildraw_store::digest(&[text.as_bytes()]);
                Runner::resumable(
                    vault,
                    Resumption::Named { ledger, file: file.clone(), name, request },
                    &options,
                )
            }
            None => Runner::new(vault, ledger, &options),
        };
        runner.run(&OwnLoop { request, privacy, name, ledger: &file })
    }

    /// What was paid for.
    pub fn terms(&self) -> TrainingTerms {
        self.terms
    }

    /// One epoch of its samples, for workers to draw in place of its [`Feed`].
    pub fn sampling(&self) -> &crate::Sampling {
        &self.sampling
    }

    /// The steps that have not been taken.
    pub fn left(&self) -> u64 {
        self.count.left()
    }

    /// The guarantee of the steps so far.
    pub fn so_far(&self) -> Result<Option<TrainingGuarantee>> {
        match self.terms.steps.saturating_sub(self.left()) {
            0 => Ok(self.terms.guarantee.map(|whole| TrainingGuarantee {
                epsilon: 0.0,
                delta: 0.0,
                ..whole
            })),
            steps => self.terms.after(steps),
        }
    }

    /// Spends one step, if there is one left. Processes that share a name share its steps.
    pub fn take(&mut self) -> Result<bool> {
        self.count.take()
    }

    /// Gives the ledger back the steps that this process holds, for whoever resumes the loop.
    pub fn pause(&mut self) -> Result<()> {
        self.count.pause()
    }

    /// Ends an attempt that has drawn no noise, and has left the model as it was. Gives true if
    /// every attempt has ended so, and the charge has therefore gone back to the budget.
    pub fn refund(&mut self) -> Result<bool> {
        self.count.end()?.map_or(Ok(false), |refund| Ledger::open(&self.ledger)?.refund(refund))
    }
}

/// The noise of a loop's steps, which may be added in another process than its samples are counted in.
pub struct LoopNoise {
    terms: TrainingTerms,
    options: Options,
    /// With a fixed seed, these keep each step's noise apart.
    first: u64,
    steps: u64,
}

impl LoopNoise {
    /// For a loop on these `terms` that has so many steps `left`.
    pub fn new(terms: TrainingTerms, left: u64, options: Options) -> Self {
        Self { terms, options, first: left, steps: 0 }
    }

    /// Adds one step's noise to the sum of the clipped gradients, which was made in doubles.
    pub fn add(&mut self, sums: &mut [f64]) -> Result<()> {
        let Some(TrainingGuarantee { clip, noise, .. }) = self.terms.guarantee else {
            return Ok(());
        };
        if sums.len() as u64 > self.terms.parameters {
            return Err(Error::input(
                "the model has grown since it was made private; make it private again",
            ));
        }
        // Rounding in a norm, and in the sums of two neighbouring samples, can lengthen a record's effect.
        let rows = self.terms.length() as f64;
        let sensitivity =
            clip * (1.0 + (self.terms.parameters as f64 + 2.0 * rows * rows + 16.0) * f64::EPSILON);
        self.steps += 1;
        let seed = self.options.draw_seed()?.child(1).child(self.first).child(self.steps);
        Ok(GradientNoise::new(noise * sensitivity).add(sums, &NoiseSource::new(seed)?, 0)?)
    }
}

struct OwnLoop<'a> {
    request: &'a LoopRequest,
    privacy: Option<Privacy>,
    name: Option<&'a str>,
    ledger: &'a Path,
}

impl Job for OwnLoop<'_> {
    type Ready = TrainingTerms;
    type Output = (PaidSteps, Feed);

    fn is_for_key_holder(&self) -> bool {
        true
    }

    fn plan<'c>(&self, public: &'c Catalog<'_>) -> Result<(Plan<'c>, TrainingTerms)> {
        let LoopRequest { method, size, epochs, parameters, .. } = *self.request;
        let sampling = Sampling { method, size, epochs };
        let steps = GradientSteps::calibrate(public, sampling, parameters, self.privacy)?;
        let terms = steps.terms();
        let description = format!("{}: {}", self.name.unwrap_or("PyTorch"), terms.description());
        Ok((steps.plan(&description, None, None, public.options().limits.memory)?, terms))
    }

    fn run(&self, terms: TrainingTerms, permit: Permit) -> Result<(PaidSteps, Feed)> {
        let (feed, count) = permit.into_loop()?;
        let sampling = feed.sampling().clone();
        Ok((PaidSteps { terms, sampling, count, ledger: self.ledger.into() }, feed))
    }
}
