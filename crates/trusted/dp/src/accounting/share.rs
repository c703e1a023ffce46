//! Shares one (ε, δ) among the releases of a job.

use super::closed_form::gaussian_epsilon;
use super::mechanism::MechanismKind;
use super::{Accountant, Composition, Draw, Mechanism, Order};
use crate::gaussian::LN_DISTANCE;
use crate::parameters::deviation_delta;
use crate::{Allowance, Delta, Epsilon, Error, Method, Neighbours, Noise, before_amplification};

/// More draws of noise than a job can make.
const MOST_DRAWS: u64 = 1 << 32;

/// What each step of a job may spend on its own rows.
#[derive(Clone, Debug)]
pub struct Shares {
    /// One for each run of steps.
    pub allowances: Vec<Allowance>,
    /// The δ that the job needs: 0, or all that it was offered.
    pub delta: Delta,
}

impl Shares {
    /// Gives each step a cost after amplification in proportion to its run's weight, and the
    /// largest with which all of them together are (`epsilon`, `delta`)-private under `replace`. Each run is a count of steps on
    /// independent samples. An allowance has to cover removing a row as well as replacing it.
    ///
    /// Once `hurry` is true the search ends, with shares that are valid but smaller, or an error.
    pub fn new(
        runs: &[(Draw, u64)],
        weights: &[u64],
        noise: Noise,
        epsilon: Epsilon,
        delta: Delta,
        hurry: impl Fn() -> bool,
    ) -> Result<Self, Error> {
        let steps: u64 = runs.iter().map(|run| run.1).sum();
        let heaviest = weights.iter().copied().max().unwrap_or(1);
        let total: u64 = runs.iter().zip(weights).map(|(run, weight)| run.1 * weight).sum();
        let usable = match noise {
            Noise::Gaussian => without_sampler_error(epsilon, delta)?,
            Noise::Laplace => delta,
        };
        let shares = |each: Epsilon| -> Vec<Allowance> {
            let cost = |weight| {
                if weight == heaviest { each } else { each.part(weight as f64 / heaviest as f64) }
            };
            let weighed = runs.iter().zip(weights);
            weighed
                .map(|((draw, _), &weight)| allowance(draw, noise, cost(weight), usable))
                .collect()
        };
        let fits = |each: f64| {
            let steps = runs.iter().zip(shares(Epsilon(each)));
            let all = steps.fold(Composition::new(Neighbours::Replace), |all, (run, allowance)| {
                all.then(mechanism(allowance), general(run.0), run.1)
            });
            !hurry()
                && all
                    .bound(usable, Accountant::Pld, false)
                    .is_ok_and(|cost| cost.epsilon <= epsilon.0)
        };
        // This is the cost of the heaviest step, if costs only add.
        let even = match total % heaviest {
            0 => epsilon.split((total / heaviest) as usize),
            _ => epsilon.part(heaviest as f64 / total as f64),
        };
        match noise {
            Noise::Laplace => {
                // A gain of less than a twentieth is not worth any δ.
                let worthwhile = 1.05 * even.0;
                Ok(if steps > 1 && delta.0 > 0.0 && even.0 < 10.0 && fits(worthwhile) {
                    Self { allowances: shares(largest(worthwhile, epsilon.0, fits)), delta }
                } else {
                    Self { allowances: shares(even), delta: Delta::ZERO }
                })
            }
            Noise::Gaussian if steps == 1 => Ok(Self { allowances: shares(epsilon), delta }),
            Noise::Gaussian => {
                let mut halvings = (0..20).map(|halvings| even.0 / f64::from(1 << halvings));
                let least = halvings.find(|&each| fits(each)).ok_or_else(|| {
                    Error(
                        "no Gaussian noise reaches this epsilon; use Laplace noise, or raise delta"
                            .into(),
                    )
                })?;
                Ok(Self { allowances: shares(largest(least, epsilon.0, fits)), delta })
            }
        }
    }

    /// The Rényi divergence of the `runs` that these shares were made for, which may be infinite,
    /// and the δ that their noise adds under a filter whose ε is `whole`.
    ///
    /// A step's pair of distributions dominates it at every ε, so the pair's divergence bounds the
    /// step's (Zhu, Dong and Wang, 2022). Each step of a run spends a pure allowance in its count of
    /// equal `parts`. Nothing more is assumed of a part, so it is charged as randomised response,
    /// which is the worst case (Steinke, "Tight RDP & zCDP bounds from pure DP", 2024, theorem 4).
    pub fn divergence(
        &self,
        runs: &[(Draw, u64)],
        parts: &[u64],
        order: Order,
        whole: Epsilon,
    ) -> Result<(f64, f64), Error> {
        let mut all = Composition::new(Neighbours::Replace);
        let mut sampler_error = 0.0;
        for (at, (&(draw, steps), &allowance)) in runs.iter().zip(&self.allowances).enumerate() {
            let mechanism = match allowance {
                Allowance::Pure(epsilon) => {
                    Mechanism::in_parts(epsilon, parts.get(at).copied().unwrap_or(1))
                }
                Allowance::Gaussian(_) => {
                    // The discrete noise is this close to rounded continuous noise.
                    sampler_error = deviation_delta(LN_DISTANCE, whole, MOST_DRAWS);
                    mechanism(allowance)
                }
            };
            all = all.then(mechanism, general(draw), steps);
        }
        let (divergence, added) = all.renyi(order)?;
        Ok((divergence, added + sampler_error))
    }
}

/// The allowance of one step that is (`each`, `delta`)-private after amplification.
fn allowance(draw: &Draw, noise: Noise, each: Epsilon, delta: Delta) -> Allowance {
    // A shuffle's blocks cover every record, and their secrecy is given no credit.
    let (epsilon, delta) = match draw.method {
        Method::Shuffle => (each, delta.0),
        Method::Poisson | Method::Swo => {
            (before_amplification(each, draw.rate), (delta.0 / draw.rate.get()).min(0.5))
        }
    };
    match noise {
        Noise::Laplace => Allowance::Pure(epsilon),
        Noise::Gaussian => {
            let fits = |mu| gaussian_epsilon(mu, delta * (1.0 - 1e-12)) <= epsilon.0;
            Allowance::Gaussian(largest(1e-300, 1e3, fits).0)
        }
    }
}

/// The curve for SWO holds for any mechanism on a Poisson sample too, whatever its cap. The tighter
/// one for Poisson needs a removed row to move the sums only half as far as a replaced one.
fn general(draw: Draw) -> Draw {
    match draw.method {
        Method::Shuffle => Draw::everything(),
        Method::Poisson | Method::Swo => Draw { method: Method::Swo, cap: None, ..draw },
    }
}

fn mechanism(allowance: Allowance) -> Mechanism {
    match allowance {
        Allowance::Pure(epsilon) => Mechanism::any(epsilon, Delta::ZERO),
        Allowance::Gaussian(mu) => Mechanism(MechanismKind::Gaussian { noise: 2.0 / mu }),
    }
}

/// Within 0.1% of the largest value that fits, given that `low` does.
fn largest(mut low: f64, mut high: f64, fits: impl Fn(f64) -> bool) -> Epsilon {
    while high > 1.001 * low {
        let middle = low.sqrt() * high.sqrt();
        *(if fits(middle) { &mut low } else { &mut high }) = middle;
    }
    Epsilon(low)
}

/// Noise within τ of the ideal adds (1 + e^ε)·τ to δ. A thousandth of δ is set aside for that.
fn without_sampler_error(epsilon: Epsilon, delta: Delta) -> Result<Delta, Error> {
    let most = (delta.0 / 2000.0 / MOST_DRAWS as f64).ln() - LN_DISTANCE;
    if epsilon.0 <= most {
        return Ok(Delta(0.999 * delta.0));
    }
    Err(Error(match most {
        1.0.. => format!(
            "at this delta, Gaussian noise allows an epsilon of at most {}; use Laplace noise",
            most.floor()
        ),
        _ => "Gaussian noise needs a larger delta; give one such as 1e-9".into(),
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn share(draw: Draw, steps: u64, noise: Noise) -> (Allowance, f64) {
        let shares =
            Shares::new(&[(draw, steps)], &[1], noise, Epsilon(1.0), Delta(1e-9), || false)
                .unwrap();
        (shares.allowances[0], shares.delta.0)
    }

    #[test]
    fn a_few_pure_steps_add_up_and_spend_no_delta() {
        let (allowance, delta) = share(Draw::everything(), 4, Noise::Laplace);
        assert!((0.2499999..=0.25).contains(&allowance.pure().0) && delta == 0.0);
    }

    #[test]
    fn many_steps_compose_tightly_and_never_overspend() {
        let sampled = Draw::new(Method::Swo, 10_000, 100).unwrap();
        for draw in [Draw::everything(), sampled] {
            for (steps, noise) in
                [(200, Noise::Laplace), (200, Noise::Gaussian), (1, Noise::Gaussian)]
            {
                let (allowance, delta) = share(draw, steps, noise);
                let all =
                    Composition::new(Neighbours::Replace).then(mechanism(allowance), draw, steps);
                let cost = all.epsilon(Delta(delta), Accountant::Pld).unwrap().epsilon;
                assert!((0.99..=1.001).contains(&cost), "{draw:?} {steps} {noise}: {cost}");
            }
        }
        assert!(share(Draw::everything(), 200, Noise::Laplace).0.pure().0 > 2.5 / 200.0);
    }
}
