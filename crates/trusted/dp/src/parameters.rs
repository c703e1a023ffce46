//! Privacy parameters, each checked once when it is made.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A parameter that is out of range. The message names it and says what it may be.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(crate) String);

/// The ε of differential privacy: positive and finite.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Epsilon(pub(crate) f64);

impl Epsilon {
    /// Checks that `value` lies between 10⁻⁹ and 10¹⁸.
    pub fn new(value: f64) -> Result<Self, Error> {
        if (1e-9..=1e18).contains(&value) {
            return Ok(Self(value));
        }
        Err(Error(format!("epsilon is {value:?}; give a number from 1e-9 to 1e18, such as 1")))
    }

    /// The value.
    pub fn get(self) -> f64 {
        self.0
    }

    /// The float just below. A ledger is charged the decimal form, which can be under the float.
    #[doc(hidden)]
    pub fn below_its_decimal(self) -> Self {
        Self(self.0.next_down())
    }

    /// A share of this ε, rounded down so that the shares never add up to more than it.
    #[doc(hidden)]
    pub fn split(self, shares: usize) -> Self {
        if shares <= 1 { self } else { Self((self.0 / shares as f64).next_down()) }
    }

    /// This fraction of it, rounded down by enough for fractions that add up to 1.
    #[doc(hidden)]
    pub fn part(self, fraction: f64) -> Self {
        Self(self.0 * fraction.min(1.0) * (1.0 - 1e-15))
    }
}

/// The δ of differential privacy: at least 0 and below 1.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Delta(pub(crate) f64);

impl Delta {
    /// Pure differential privacy.
    pub const ZERO: Self = Self(0.0);

    /// What a query may spend unless it is told otherwise.
    pub const QUERY_DEFAULT: Self = Self(1e-9);

    /// Checks that `value` is at least 0 and below 1.
    pub fn new(value: f64) -> Result<Self, Error> {
        if (0.0..1.0).contains(&value) {
            return Ok(Self(value.abs()));
        }
        Err(Error(format!("delta is {value:?}; give a number from 0 to below 1, such as 1e-6")))
    }

    /// The value.
    pub fn get(self) -> f64 {
        self.0
    }
}

/// The chance that a given record is in a given sample.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate(f64);

impl Rate {
    pub(crate) const ALL: Self = Self(1.0);

    /// The rate of samples of `size` from `records`, where 1 ≤ `size` ≤ `records`.
    pub fn new(size: u64, records: u64) -> Result<Self, Error> {
        if size == 0 {
            return Err(Error("the sample size is 0; give a size of at least 1".into()));
        }
        if size > records {
            return Err(Error(format!(
                "the sample size is {size}, but there are only {records} records; \
                 give a size of at most {records}"
            )));
        }
        Ok(Self(size as f64 / records as f64))
    }

    /// The value, above 0 and at most 1.
    pub fn get(self) -> f64 {
        self.0
    }
}

/// A bound p on the chance that an epoch overflows and drops picks. It is kept as a logarithm,
/// because a large ε needs a p too small for a float.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(into = "Option<f64>", from = "Option<f64>")]
pub struct Risk(f64);

/// Its logarithm, unless there is no risk at all.
impl From<Risk> for Option<f64> {
    fn from(risk: Risk) -> Self {
        Some(risk.0).filter(|ln| ln.is_finite())
    }
}

impl From<Option<f64>> for Risk {
    fn from(ln: Option<f64>) -> Self {
        ln.map_or(Self::NONE, |ln| Self(ln.min(Self::DEFAULT.0)))
    }
}

impl Risk {
    /// 2⁻⁶⁴.
    pub const DEFAULT: Self = Self(-64.0 * std::f64::consts::LN_2);

    /// No overflow at all.
    pub const NONE: Self = Self(f64::NEG_INFINITY);

    /// The default, lowered until the [`charge`](Self::charge) for `epochs` is at most δ/1000.
    pub fn for_job(epsilon: Epsilon, delta: Delta, epochs: u64) -> Self {
        // The margin covers the rounding of the logarithms.
        let allowed = (delta.0 / 1000.0).ln() - ln_charge_factor(epsilon, epochs) - 1e-6;
        // Past this the subtraction above has lost its last digits.
        if allowed < -1e6 { Self::NONE } else { Self(allowed.min(Self::DEFAULT.0)) }
    }

    /// What this risk adds to δ: (1 + e^ε)·p an epoch. A run that differs from an ideal
    /// (ε, δ)-private one with probability p is (ε, δ + (1 + e^ε)·p)-private.
    pub fn charge(self, epsilon: Epsilon, epochs: u64) -> Delta {
        Delta(deviation_delta(self.0, epsilon, epochs))
    }

    /// The risk that each of `events` may have, by the union bound.
    pub fn split(self, events: f64) -> Self {
        Self(self.0 - events.max(1.0).ln())
    }

    /// ln p.
    pub fn ln(self) -> f64 {
        self.0
    }
}

/// What `events` add to δ, if each makes a run leave an ideal one with the chance e^`ln_chance`.
pub(crate) fn deviation_delta(ln_chance: f64, epsilon: Epsilon, events: u64) -> f64 {
    if ln_chance == f64::NEG_INFINITY {
        return 0.0;
    }
    (ln_chance + ln_charge_factor(epsilon, events) + 1e-9).exp().next_up().min(1.0)
}

fn ln_charge_factor(epsilon: Epsilon, epochs: u64) -> f64 {
    epsilon.0 + (-epsilon.0).exp().ln_1p() + (epochs as f64).ln()
}

/// How samples are drawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Method {
    /// Each sample takes each record independently, with one probability.
    Poisson,
    /// Each sample is a uniformly random subset of a fixed size, independent of the others.
    Swo,
    /// A random permutation is cut into samples, so none of an epoch overlap.
    Shuffle,
}

impl Method {
    /// Whether the count of records in a sample is random. It is then secret, so the sample is
    /// padded or cut to a public length, its cap.
    #[doc(hidden)]
    pub fn has_random_size(self) -> bool {
        match self {
            Self::Poisson => true,
            Self::Swo | Self::Shuffle => false,
        }
    }

    /// Whether each sample is independent of the others, so that any step can be the first of a
    /// new epoch.
    #[doc(hidden)]
    pub fn has_independent_samples(self) -> bool {
        match self {
            Self::Poisson | Self::Swo => true,
            Self::Shuffle => false,
        }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Poisson => "poisson",
            Self::Swo => "swo",
            Self::Shuffle => "shuffle",
        })
    }
}

/// Which datasets an ε makes hard to tell apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Neighbours {
    /// One record is replaced by any other.
    #[default]
    Replace,
    /// One record is replaced by one that contributes nothing.
    ZeroOut,
}

impl Neighbours {
    /// How far a neighbour can move a sum of contributions of norm at most C, in units of C.
    pub(crate) fn shift(self) -> u64 {
        match self {
            Self::Replace => 2,
            Self::ZeroOut => 1,
        }
    }
}

impl fmt::Display for Neighbours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Replace => "replace",
            Self::ZeroOut => "zero-out",
        })
    }
}

/// What one record is, and so whom an ε protects.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Unit {
    /// One row of a table. Someone with k rows gets only k times the ε.
    #[default]
    Row,
    /// One person, with all their rows in all tables.
    Person,
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Row => "row",
            Self::Person => "person",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bad_parameters_are_refused_by_name() {
        for bad in [-1.0, f64::NAN, f64::INFINITY] {
            assert!(Epsilon::new(bad).unwrap_err().to_string().starts_with("epsilon"));
            assert!(Delta::new(bad).unwrap_err().to_string().starts_with("delta"));
        }
        assert!(Epsilon::new(0.0).is_err() && Delta::new(1.0).is_err());
    }

    #[test]
    fn overflow_never_takes_more_than_a_thousandth_of_delta() {
        for epsilon in [1e-3, 1.0, 30.0, 800.0, 9e5, 1e15].map(Epsilon) {
            for delta in [0.0, 1e-20, 1e-9].map(Delta) {
                let risk = Risk::for_job(epsilon, delta, 100);
                assert!(risk <= Risk::DEFAULT);
                assert!(risk.charge(epsilon, 100).0 <= delta.0 / 1000.0, "{epsilon:?} {delta:?}");
            }
        }
        let charge = Risk::DEFAULT.charge(Epsilon(1.0), 3).0;
        let exact = 3.0 * (1.0 + 1f64.exp()) / 2f64.powi(64);
        assert!(charge >= exact && charge < exact * 1.000_001);
    }
}
