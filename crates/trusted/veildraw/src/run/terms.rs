//! What a run pays for. Its sampler is made from these terms, and its bill from that sampler.

use serde::{Deserialize, Serialize};
use veildraw_dp::accounting::{Draw, Training};
use veildraw_dp::{Amount, Charge, GradientNoise, Risk};
use veildraw_train::{Clipping, Privacy, Strength};

use crate::budget::{Bill, Funds, Relation};
use crate::{Budget, Delta, Epsilon, Error, Method, Neighbours, Result, Sampling, Unit};

/// The share of δ that the accountant gets. Overflow and the noise's tails get a thousandth each.
const ACCOUNTED: f64 = 0.998;
const LEAST_NOISE: f64 = 0.01;
/// The most that a run takes of the δ that is left, if its own δ is more than that.
const OF_DELTA_LEFT: f64 = 0.9;

/// The public terms of a training run.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TrainingTerms {
    /// How samples are drawn.
    pub method: Method,
    /// The records that they are drawn from.
    pub records: u64,
    /// What each of those is.
    #[serde(default)]
    pub unit: Unit,
    /// The (expected) size of each.
    pub sample_size: u64,
    /// The length that Poisson samples are padded or cut to.
    pub cap: Option<u64>,
    /// The epochs.
    pub epochs: u64,
    /// The steps in all of them.
    pub steps: u64,
    /// The parameters that are trained.
    pub parameters: u64,
    /// `None` for training without privacy.
    pub guarantee: Option<TrainingGuarantee>,
}

/// The privacy of a run, by the accountant of privacy loss distributions. Its unit is one record.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TrainingGuarantee {
    /// Its ε.
    pub epsilon: f64,
    /// Its δ.
    pub delta: f64,
    /// The relation that they hold under.
    pub neighbours: Neighbours,
    /// The bound on the norm of one record's gradient.
    pub clip: f64,
    /// The noise's deviation, as a multiple of `clip`.
    pub noise: f64,
}

impl TrainingTerms {
    pub(super) fn new(
        sampling: veildraw_train::Sampling,
        records: u64,
        unit: Unit,
        parameters: u64,
        privacy: Option<Privacy>,
        funds: &Funds,
    ) -> Result<Self> {
        let neighbours = funds.neighbours();
        let veildraw_train::Sampling { method, size, epochs } = sampling;
        let draw = Draw::new(method, records, size)?;
        let steps = epochs * draw.per_epoch();
        let poisson = method.has_random_size();
        let usual_cap = poisson.then(|| (size + 4 * size.isqrt()).min(records));
        let mut terms = Self {
            method,
            records,
            unit,
            sample_size: size,
            cap: usual_cap,
            epochs,
            steps,
            parameters,
            guarantee: None,
        };
        let Some(Privacy { clip, strength, delta }) = privacy else { return Ok(terms) };

        let training =
            Training::new(draw, steps, Delta::new(ACCOUNTED * delta.get())?).neighbours(neighbours);
        let (mut noise, mut cap) = match strength {
            Strength::Noise(noise) => {
                (noise, poisson.then(|| training.smallest_cap(noise)).transpose()?)
            }
            Strength::Target(target) if poisson => {
                training.calibrate_with_cap(target).map(|(noise, cap)| (noise, Some(cap)))?
            }
            Strength::Target(target) => (training.calibrate(target)?, None),
        };
        let target = match strength {
            Strength::Target(target) => Some(target.get()),
            Strength::Noise(_) => None,
        };
        noise = noise.max(LEAST_NOISE);
        cap = cap.map(|cap| cap.min(records));
        for (_, order, whole) in funds.renyi_filters()? {
            cap = cap.map(|cap| training.cap_for_order(noise, cap, order, whole)).transpose()?;
        }
        // A calibrated noise is raised until it also covers what rounding adds.
        for _ in 0..20 {
            terms = Self {
                cap,
                guarantee: Some(TrainingGuarantee {
                    epsilon: 0.0,
                    delta: delta.get(),
                    neighbours,
                    clip,
                    noise,
                }),
                ..terms
            };
            let guarantee = terms.after(steps)?;
            match (target, guarantee) {
                (Some(target), Some(guarantee)) if guarantee.epsilon > target => {
                    noise *= 1.0005 * guarantee.epsilon / target
                }
                _ => return Self { guarantee, ..terms }.with_long_tails(),
            }
        }
        Err(Error::input("no noise reaches this epsilon; raise epsilon, or train a smaller model"))
    }

    /// The guarantee of the first `steps` steps.
    pub(crate) fn after(&self, steps: u64) -> Result<Option<TrainingGuarantee>> {
        self.account(self.epoch().request.accounted(self.records)?, steps)
    }

    fn account(&self, draw: Draw, steps: u64) -> Result<Option<TrainingGuarantee>> {
        let Some(guarantee) = self.guarantee else { return Ok(None) };
        let delta = Delta::new(ACCOUNTED * guarantee.delta)?;
        let ideal = Training::new(draw, steps, delta)
            .neighbours(guarantee.neighbours)
            .account(guarantee.noise)?;
        let epsilon = ideal.epsilon + self.rounding(guarantee.noise, ideal.epsilon);
        let scale = 10f64.powf(5.0 - epsilon.log10().floor());
        let epsilon = ((epsilon * scale).ceil() / scale).max(epsilon).max(1e-9);
        Ok(Some(TrainingGuarantee { epsilon, neighbours: ideal.neighbours, ..guarantee }))
    }

    /// The cost of all steps on the samples that `draw` describes. `None` without privacy.
    pub(super) fn bill(
        &self,
        draw: Draw,
        funds: &Funds,
        description: &str,
        private: bool,
    ) -> Result<Option<Bill>> {
        let Some(guarantee) = self.account(draw, self.steps)? else { return Ok(None) };
        let TrainingGuarantee { epsilon, delta, neighbours, .. } = guarantee;
        Ok(Some(Bill {
            kind: "train",
            description: description.into(),
            epsilon: Epsilon::new(epsilon)?,
            delta: Delta::new(delta)?,
            relation: Relation { unit: self.unit, change: neighbours },
            private,
            divergences: self.divergences(draw, guarantee, funds)?,
            entry: None,
        }))
    }

    /// Bounds on the cost of all steps under each Rényi filter.
    fn divergences(
        &self,
        draw: Draw,
        guarantee: TrainingGuarantee,
        funds: &Funds,
    ) -> Result<Vec<(Budget, Charge)>> {
        let TrainingGuarantee { delta, neighbours, noise, .. } = guarantee;
        let training =
            Training::new(draw, self.steps, Delta::new(ACCOUNTED * delta)?).neighbours(neighbours);
        let mut charges = Vec::new();
        for (budget, order, whole) in funds.renyi_filters()? {
            // A factor e^r on every outcome, in both runs, adds r·(2α − 1)/(α − 1).
            let alpha = order.get();
            let rounding = self.rounding(noise, whole.get()) * (2.0 * alpha - 1.0) / (alpha - 1.0);
            let mut bounds = training.divergences(noise, order, whole)?;
            bounds.iter_mut().for_each(|(loss, _)| *loss += rounding);

            // With little noise the divergence is huge, and only a bound from ε and δ can be paid.
            // The run has an ε at every δ, so it may use one that the filter still has.
            let spare = OF_DELTA_LEFT * funds.delta_left;
            if spare < delta && bounds.iter().all(|(loss, _)| *loss > guarantee.epsilon) {
                let guarantee = Some(TrainingGuarantee { delta: spare, ..guarantee });
                if let Ok(Some(stricter)) = (Self { guarantee, ..*self }).account(draw, self.steps)
                    && let Ok(epsilon) = Epsilon::new(stricter.epsilon)
                {
                    bounds.push((Charge::of(&budget, epsilon, Delta::ZERO)?.loss.get(), spare));
                }
            }

            // All of those are for noise with every tail, and samples that never overflow.
            let tails = GradientNoise::tail_delta(noise, self.draws(), whole.get());
            for (loss, added) in bounds.into_iter().filter(|(loss, _)| loss.is_finite()) {
                let delta = Amount::new((added + tails + delta / 1000.0).min(1.0));
                charges.push((budget, Charge { loss: Amount::new(loss), delta }));
            }
        }
        Ok(charges)
    }

    /// One epoch of samples. Under a Rényi filter an overflow is charged at the whole budget's ε.
    pub(super) fn sampling(&self, funds: &Funds) -> Result<Sampling> {
        let mut sampling = self.epoch();
        if let Some(TrainingGuarantee { epsilon, delta, .. }) = self.guarantee {
            let whole = funds.epsilon(|budget| budget.order().is_some());
            // A run that is resumed at every step uses a new epoch for each.
            sampling.request.risk =
                Risk::for_job(Epsilon::new(epsilon.max(whole))?, Delta::new(delta)?, self.steps);
        }
        Ok(sampling)
    }

    pub(crate) fn description(&self) -> String {
        let Self { parameters, epochs, method, sample_size, .. } = self;
        format!("{parameters} parameters, {epochs} epochs of {method} samples of {sample_size}")
    }

    pub(crate) fn clipping(&self) -> Option<Clipping> {
        self.guarantee.map(|TrainingGuarantee { clip, noise, .. }| Clipping { clip, noise })
    }

    /// The rows of a sample, padding included.
    pub(crate) fn length(&self) -> u64 {
        self.cap.unwrap_or(self.sample_size)
    }

    pub(crate) fn steps_an_epoch(&self) -> u64 {
        self.records / self.sample_size
    }

    fn with_long_tails(self) -> Result<Self> {
        match self.guarantee {
            Some(TrainingGuarantee { epsilon, delta, noise, .. })
                if GradientNoise::tail_delta(noise, self.draws(), epsilon) > delta / 1000.0 =>
            {
                Err(Error::input(format!(
                    "a noise of {noise:.3} gives ε = {epsilon:.0}, which protects nobody and is past what the noise's tails allow; \
                     use a noise of 0.6 or more, or an ε of 40 or less, or train with --no-privacy"
                )))
            }
            _ => Ok(self),
        }
    }

    fn epoch(&self) -> Sampling {
        let mut sampling = Sampling::new(self.method, self.sample_size);
        sampling.request.cap = self.cap;
        sampling
    }

    fn draws(&self) -> f64 {
        (self.parameters + 1) as f64 * self.steps as f64
    }

    fn rounding(&self, noise: f64, epsilon: f64) -> f64 {
        GradientNoise::rounding_epsilon(noise, self.length(), self.draws(), epsilon)
    }
}
