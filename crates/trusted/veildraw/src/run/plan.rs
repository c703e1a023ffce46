//! What a job will read, what noise it will add, and what those cost.

use std::marker::PhantomData;

use veildraw_dp::accounting::Draw;
use veildraw_dp::{Allowance, Binomial, Rate, Risk};
use veildraw_query::{Demand, Frame};
use veildraw_sample::Sampler;
use veildraw_schema::Selection;

use super::needs::Needs;
use super::pool::Pool;
use super::supply::Supply;
use super::terms::TrainingTerms;
use crate::budget::Bill;
use crate::{Error, Method, Result};

/// A job's stages, and their cost.
///
/// A job cannot write one. It asks [`Statistics`](super::Statistics) or the training code for one,
/// and those derive the bill from the samplers that the stages hold, which are the ones that run.
/// So a job cannot draw one way and be charged another. `'c` ties it to the catalog that it is for.
pub struct Plan<'c> {
    pub(super) stages: Vec<Stage>,
    /// The parts of each person that the job is handed. With none, it gets whole records.
    pub(super) selection: Option<Selection>,
    pub(super) cost: Cost,
    pub(super) catalog: PhantomData<&'c ()>,
}

pub(super) enum Cost {
    Bill(Bill),
    /// The ledger shows that an earlier attempt paid for these very terms.
    PaidEarlier,
    /// It adds no noise, and so is for the key holder alone.
    NotPrivate,
}

/// A sampler, a mechanism, and a count of steps.
pub struct Stage(pub(super) Mechanism);

pub(super) enum Mechanism {
    /// Each step releases anything that stays within its allowance.
    Statistic { source: Source, rows: Rows, allowance: Allowance },
    /// Each step releases a sum of clipped gradients, with Gaussian noise.
    Gradient { supply: Box<Supply>, terms: TrainingTerms },
}

/// Where a statistic's rows come from.
pub(super) enum Source {
    Everything,
    Pooled(Box<Pool>),
    Fresh { sampler: Box<Sampler>, epochs: u64 },
}

/// The public facts of a statistic's rows.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Rows {
    /// `None` for all records.
    pub method: Option<Method>,
    /// The size of each sample.
    pub frame: Frame,
    /// How many samples there are.
    pub samples: u64,
    /// How often the allowance is spent.
    pub steps: u64,
}

impl Plan<'_> {
    /// The stages, in the order that they were asked for.
    pub fn stages(&self) -> &[Stage] {
        &self.stages
    }

    /// `None` if there is nothing to pay.
    pub(crate) fn bill(&self) -> Option<&Bill> {
        match &self.cost {
            Cost::Bill(bill) => Some(bill),
            Cost::PaidEarlier | Cost::NotPrivate => None,
        }
    }

    pub(super) fn needs(&self) -> Needs {
        self.stages.iter().map(Stage::needs).fold(Needs::default(), Needs::or)
    }

    /// What the ledger keeps of a job that can be resumed.
    pub(super) fn training_terms(&self) -> Result<TrainingTerms> {
        match &self.stages[..] {
            [only] => only.training_terms(),
            _ => Err(wrong_stage()),
        }
    }
}

impl Stage {
    /// For a statistic, its rows and what each step may spend on them.
    pub fn statistic(&self) -> Result<(Rows, Allowance)> {
        match self.0 {
            Mechanism::Statistic { rows, allowance, .. } => Ok((rows, allowance)),
            Mechanism::Gradient { .. } => Err(wrong_stage()),
        }
    }

    fn needs(&self) -> Needs {
        match &self.0 {
            Mechanism::Statistic { source, .. } => match source {
                Source::Everything => Needs::pass(),
                Source::Pooled(pool) => pool.needs,
                Source::Fresh { sampler, .. } => Needs::epoch(sampler.cost()),
            },
            Mechanism::Gradient { supply, .. } => supply.needs(),
        }
    }

    fn training_terms(&self) -> Result<TrainingTerms> {
        match self.0 {
            Mechanism::Gradient { terms, .. } => Ok(terms),
            Mechanism::Statistic { .. } => Err(wrong_stage()),
        }
    }
}

impl Source {
    /// What the accountant is told.
    pub(super) fn accounted(&self) -> Result<Draw> {
        match self {
            Self::Everything => Ok(Draw::everything()),
            Self::Pooled(pool) => pool.accounted(),
            Self::Fresh { sampler, .. } => Ok(sampler.accounted()?),
        }
    }
}

impl Rows {
    /// What `demand` amounts to on so many `records`.
    pub fn new(demand: Demand, records: u64) -> Result<Self> {
        let (method, size, samples, steps) = match demand {
            Demand::Everything(steps) => (None, records, 0, steps),
            // Each sample of a shuffle is a block, and all of them together are one step.
            Demand::Samples { method, .. } if !method.has_independent_samples() => {
                return Err(Error::input(format!("{method} samples are not independent")));
            }
            Demand::Samples { method, size, count } => (Some(method), size, count, count),
            Demand::Blocks(count) => (Some(Method::Shuffle), records / count.max(1), count, 1),
        };
        if steps == 0 || (method.is_some() && samples == 0) {
            return Err(Error::input("a stage needs at least one step"));
        }
        let rate = Rate::new(size, records)?;
        let poisson = method.is_some_and(Method::has_random_size);
        // Cutting a sample at its cap costs no privacy here, since every allowance covers both
        // replacing and removing a row. It only has to be too rare to bias an answer.
        let length =
            if poisson { Binomial::new(records as f64, rate).bound(Risk::DEFAULT) } else { size };
        Ok(Self { method, frame: Frame { records, size, length, poisson }, samples, steps })
    }
}

pub(super) fn wrong_stage() -> Error {
    Error::input("this job has no such stage left in its plan; report this as a bug")
}
