//! Veildraw's privacy arithmetic: parameters, accounting, randomness and noise. It does no I/O.
//!
//! This crate is internal to Veildraw. Programs should use the `veildraw` crate.

pub mod accounting;
mod allowance;
mod amount;
mod amplification;
mod binomial;
mod budget;
pub mod closed;
mod exponential;
mod fixed;
mod gaussian;
mod gradient_noise;
mod laplace;
mod normal;
mod parameters;
mod random;

pub use allowance::{Allowance, IntegerNoise, Noise};
pub use amount::Amount;
pub use amplification::{amplify, before_amplification};
pub use binomial::Binomial;
pub use budget::{Budget, Charge, Filter};
pub use exponential::Exponential;
pub use gaussian::DiscreteGaussian;
pub use gradient_noise::{GradientNoise, NoiseSource};
pub use laplace::DiscreteLaplace;
pub use parameters::{Delta, Epsilon, Error, Method, Neighbours, Rate, Risk, Unit};
pub use random::{Random, Seed};
