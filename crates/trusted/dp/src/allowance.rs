//! What a statistic may spend on the rows that it sees, and the noise that spends it.

use std::fmt;

use serde::Serialize;

use crate::normal::{between, tail};
use crate::{DiscreteGaussian, DiscreteLaplace, Epsilon, Error, Random};

/// The kind of noise that a query adds to its sums.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Noise {
    /// Discrete Laplace noise. It needs no δ.
    #[default]
    Laplace,
    /// Discrete Gaussian noise. It spends δ, and is smaller when a job has dozens of results.
    Gaussian,
}

impl fmt::Display for Noise {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Laplace => "laplace",
            Self::Gaussian => "gaussian",
        })
    }
}

/// A bound on how well a release tells two sets of rows apart.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Allowance {
    /// ε-private. Shares of ε add, and sensitivity is in the L1 norm.
    Pure(Epsilon),
    /// No better than N(0, 1) and N(μ, 1) (Dong, Roth and Su, 2022). Shares of μ² add, and
    /// sensitivity is in the L2 norm.
    Gaussian(f64),
}

/// Covers the rounding of this module, and of sensitivities that are worked out in floats.
const SHRINK: f64 = 1.0 - 1e-13;

impl Allowance {
    /// One of `parts` equal shares.
    pub fn split(self, parts: usize) -> Self {
        let parts = parts.max(1) as f64;
        self.divided(parts, parts.sqrt())
    }

    /// What to calibrate to when a record moves the statistics this many times further than the
    /// spans that their noise is given, in the L1 and in the L2 norm.
    pub fn divided(self, l1: f64, l2: f64) -> Self {
        match self {
            Self::Pure(epsilon) => Self::Pure(epsilon.part(SHRINK / l1)),
            Self::Gaussian(mu) => Self::Gaussian(mu * SHRINK / l2),
        }
    }

    /// The largest ε within this allowance.
    pub fn pure(self) -> Epsilon {
        match self {
            Self::Pure(epsilon) => epsilon,
            // Randomised response at ε errs as often as the Gaussian when e^ε = Φ(μ/2)/Φ(−μ/2).
            Self::Gaussian(mu) => {
                let half = mu.min(60.0) / 2.0;
                let ratio = between(-half, half) / tail(half);
                Epsilon(if mu < 1e-4 { 0.797 * mu } else { ratio.ln_1p() * (1.0 - 1e-9) })
            }
        }
    }

    /// The noise for an integer that spends all of this by moving `span`.
    pub fn noise(self, span: u64) -> Result<IntegerNoise, Error> {
        Ok(match self {
            Self::Pure(epsilon) => IntegerNoise::Laplace(DiscreteLaplace::new(span, epsilon)?),
            Self::Gaussian(mu) => IntegerNoise::Gaussian(DiscreteGaussian::new(span as f64 / mu)?),
        })
    }
}

/// Noise of either kind.
#[derive(Clone, Debug)]
pub enum IntegerNoise {
    /// For [`Allowance::Pure`].
    Laplace(DiscreteLaplace),
    /// For [`Allowance::Gaussian`].
    Gaussian(DiscreteGaussian),
}

impl IntegerNoise {
    /// `value` plus noise.
    pub fn add(&self, value: i128, random: &mut Random) -> i128 {
        match self {
            Self::Laplace(noise) => noise.add(value, random),
            Self::Gaussian(noise) => noise.add(value, random),
        }
    }

    /// Its standard deviation.
    pub fn deviation(&self) -> f64 {
        match self {
            Self::Laplace(noise) => noise.deviation(),
            Self::Gaussian(noise) => noise.deviation(),
        }
    }

    /// A size that it exceeds with at most this `chance`.
    pub fn quantile(&self, chance: f64) -> f64 {
        match self {
            Self::Laplace(noise) => noise.quantile(chance),
            Self::Gaussian(noise) => noise.deviation() * (2.0 * (2.0 / chance).ln()).sqrt(),
        }
    }

    /// A size that it exceeds at most 4% of the time.
    pub fn margin(&self) -> f64 {
        match self {
            Self::Laplace(noise) => noise.quantile(0.04).max(2.276 * noise.deviation()),
            Self::Gaussian(noise) => {
                (2.054 * noise.deviation()).round().max(2.054 * noise.deviation())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pure_mechanism_within_a_gaussian_allowance_errs_as_often_as_the_gaussian() {
        for mu in [1e-9, 9e-5, 2e-4, 0.1, 1.0, 8.0, 59.0] {
            let errs = 1.0 / (1.0 + Allowance::Gaussian(mu).pure().0.exp());
            assert!(errs >= tail(mu / 2.0) && errs < tail(0.499 * mu), "{mu}");
        }
    }
}
