//! Plans stages that release statistics, and share one ε and δ.

use std::marker::PhantomData;

use veildraw_dp::accounting::Shares;
use veildraw_dp::{Amount, Charge, Noise, Risk, closed};
use veildraw_query::{Demand, Frame};
use veildraw_sample::closed::Algorithm;
use veildraw_schema::Selection;
use veildraw_store::Shape;

use super::catalog::Catalog;
use super::plan::{Cost, Mechanism, Plan, Rows, Source, Stage};
use super::pool::Pool;
use crate::budget::{Bill, PoolTerms, Relation};
use crate::{Delta, Epsilon, Error, Method, Neighbours, Options, Result, Sampling};

/// The most stages in a job. Each gets this share of the δ that overflows may cost.
const MOST_STAGES: u64 = 1000;

/// The most that a job may spend.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Spend {
    /// All of it is spent.
    pub epsilon: Epsilon,
    /// It is spent only where it buys something.
    pub delta: Delta,
    /// The kind of every stage's allowance.
    pub noise: Noise,
}

impl Spend {
    /// With Laplace noise, and the δ that a query has by default.
    pub fn new(epsilon: Epsilon) -> Self {
        Self { epsilon, delta: Delta::QUERY_DEFAULT, noise: Noise::Laplace }
    }

    pub(crate) fn checked(epsilon: f64, delta: f64, noise: Noise) -> Result<Self> {
        Ok(Self { epsilon: Epsilon::new(epsilon)?, delta: Delta::new(delta)?, noise })
    }
}

/// A request for a [`Plan`] with one stage for each demand. Every step gets the same share of the
/// cost after amplification. A later stage may use what an earlier one released.
#[must_use]
pub struct Statistics {
    kind: &'static str,
    description: String,
    demands: Vec<Demand>,
    parts: Vec<u64>,
    weights: Vec<u64>,
    selection: Option<Selection>,
    spend: Spend,
    held: u64,
}

impl Statistics {
    /// `kind` and `description` are what the ledger lists.
    pub fn new(kind: &'static str, description: &str, demands: Vec<Demand>, spend: Spend) -> Self {
        Self {
            kind,
            description: description.into(),
            weights: vec![1; demands.len()],
            demands,
            parts: Vec::new(),
            selection: None,
            spend,
            held: 0,
        }
    }

    /// For each stage, a promise that its steps spend a pure allowance in so many equal parts. That
    /// lowers the cost under a Rényi filter. The default is 1, which any step keeps.
    pub(crate) fn in_parts(self, parts: Vec<u64>) -> Self {
        Self { parts, ..self }
    }

    /// For each stage, how large a share its steps get beside those of the others. The default is 1.
    pub(crate) fn weighted(self, weights: Vec<u64>) -> Self {
        Self { weights, ..self }
    }

    /// Reads and moves only these parts of each person.
    pub(crate) fn selecting(self, selection: Option<Selection>) -> Self {
        Self { selection, ..self }
    }

    /// Keeps so many bytes of private memory from the samplers, for the job's own use.
    pub fn holding(self, bytes: u64) -> Self {
        Self { held: bytes, ..self }
    }

    /// Chooses each stage's sampler, and then gives each what the accountant allows for those.
    pub fn plan<'c>(self, public: &'c Catalog<'_>) -> Result<Plan<'c>> {
        let Self { kind, description, demands, parts, weights, selection, spend, held } = self;
        if !(1..=MOST_STAGES).contains(&(demands.len() as u64)) || weights.len() != demands.len() {
            return Err(Error::input(format!("a job takes 1 to {MOST_STAGES} stages")));
        }
        let rows = demands.iter().map(|&demand| Rows::new(demand, public.records()));
        let rows = rows.collect::<Result<Vec<_>>>()?;
        let delta = match spend.noise.closed() {
            // It makes do with the δ that is left. With none, cells cannot overflow.
            closed::Noise::Laplace => spend.delta.get().min(public.funds.delta_left),
            closed::Noise::Gaussian => spend.delta.get(),
        };
        let memory = public.options.limits.memory.saturating_sub(held);
        let planner = Planner {
            public,
            options: public.options.clone().memory(memory),
            shape: public.shape(selection.as_ref()),
            stages: demands.len(),
            epsilon: spend.epsilon,
            whole_budget: Epsilon::new(public.funds.epsilon(|_| true).max(spend.epsilon.get()))?,
            delta: Delta::new(delta)?,
        };
        let mut sources = Vec::new();
        let mut runs = Vec::new();
        for rows in &rows {
            let source = planner.source(rows)?;
            runs.push((source.accounted()?, rows.steps));
            sources.push(source);
        }

        let stop = &public.options.stop;
        let epsilon = spend.epsilon.below_its_decimal();
        let shares =
            Shares::new(&runs, &weights, spend.noise, epsilon, Delta::new(0.998 * delta)?, || {
                stop.is_set()
            });
        stop.check()?;
        let shares = shares?;
        let own_delta = if shares.delta == Delta::ZERO {
            overflow_delta(&sources, spend.epsilon)
        } else {
            delta
        };
        let mut divergences = Vec::new();
        for (budget, order, whole) in public.funds.renyi_filters()? {
            let (loss, added) = shares.divergence(&runs, &parts, order, whole)?;
            // The divergence is that of an ideal sampler. Leaving it shows in all that the filter
            // pays for, so the ε in that charge is the whole budget's.
            let added = added + overflow_delta(&sources, whole);
            // In a very large budget that δ would outweigh what the divergence saves.
            if loss.is_finite() && added <= own_delta.max(delta / 1000.0) {
                let charge = Charge { loss: Amount::new(loss), delta: Amount::new(added) };
                divergences.push((budget, charge));
            }
            stop.check()?;
        }
        let bill = Bill {
            kind,
            description,
            epsilon: spend.epsilon,
            delta: Delta::new(own_delta)?,
            // Every allowance covers replacing a record, whatever the budget is under.
            relation: Relation { unit: public.unit(), change: Neighbours::Replace },
            private: public.options.is_private(),
            divergences,
            entry: None,
        };
        let stages = sources.into_iter().zip(rows).zip(shares.allowances);
        let stages = stages.map(|((source, rows), allowance)| {
            Stage(Mechanism::Statistic { source, rows, allowance })
        });
        Ok(Plan {
            stages: stages.collect(),
            selection,
            cost: Cost::Bill(bill),
            catalog: PhantomData,
        })
    }
}

/// What the chance that any of these samplers overflows adds to δ, beside this ε.
fn overflow_delta(sources: &[Source], epsilon: Epsilon) -> f64 {
    let each = sources.iter().map(|source| match source {
        Source::Everything => 0.0,
        // This is at the ε of every budget together.
        Source::Pooled(pool) => pool.delta(),
        Source::Fresh { sampler, epochs } => sampler.risk().charge(epsilon, *epochs).get(),
    });
    each.sum::<f64>() * (1.0 + 1e-12)
}

struct Planner<'a> {
    public: &'a Catalog<'a>,
    /// With the memory that the job leaves.
    options: Options,
    /// Of the records as the job gets them.
    shape: Shape,
    stages: usize,
    epsilon: Epsilon,
    whole_budget: Epsilon,
    delta: Delta,
}

impl Planner<'_> {
    /// Where the rows come from.
    fn source(&self, rows: &Rows) -> Result<Source> {
        self.options.stop.check()?;
        let Some(method) = rows.method else { return Ok(Source::Everything) };
        let Frame { size, length, poisson, .. } = rows.frame;
        let vault = self.public.vault;
        let mut sampling = Sampling::new(method, size);
        sampling.request.cap = poisson.then_some(length);

        // Samples from one pool serve different jobs, so they have to be independent.
        if rows.samples == 1 && method.has_independent_samples() && self.options.uses_pools() {
            // One overflow touches every job that the pool serves, so the ε in its charge is that
            // of all of them together.
            sampling.request.risk = Risk::for_job(self.whole_budget, self.delta, MOST_STAGES);
            let delta = sampling.request.risk.charge(self.whole_budget, 1).get();
            let terms = PoolTerms { method, size, length, delta };
            let pool = Pool::new(vault, sampling.clone(), terms, self.options.clone());
            if let Some(pool) = pool.check(&mut self.public.pools.turn(vault)?, self.stages)? {
                return Ok(Source::Pooled(pool.into()));
            }
        }
        let each = self.samples_an_epoch(method, rows);
        let epochs = rows.samples.div_ceil(each);
        sampling.request.risk = Risk::for_job(self.epsilon, self.delta, MOST_STAGES * epochs);
        let sampler = sampling.samples(each).sampler(self.shape, &self.options)?;
        Ok(Source::Fresh { sampler: sampler.into(), epochs })
    }

    fn samples_an_epoch(&self, method: Method, rows: &Rows) -> u64 {
        match self.options.chosen_algorithm().closed() {
            // The paper's scan draws at most about n rows an epoch. A shuffle is never split over
            // epochs, which would let a record into two of its blocks.
            Algorithm::TwoShuffle | Algorithm::Hardened if method.has_independent_samples() => {
                (rows.frame.records / rows.frame.length).clamp(1, rows.samples)
            }
            Algorithm::Direct | Algorithm::TwoShuffle | Algorithm::Hardened => rows.samples,
        }
    }
}
