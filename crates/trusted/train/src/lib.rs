//! Veildraw's DP-SGD: recipes, networks, and their clipped, noisy gradients. It knows of no store.
//!
//! A [`Recipe`] and a schema make a [`Model`]. An [`Engine`] runs it on rows, with the same work
//! whatever they hold, and a [`Trainer`] takes steps with it.
//!
//! This crate is internal to Veildraw. Programs should use the `veildraw` crate.

mod encode;
mod engine;
mod front;
mod layers;
mod math;
mod model;
mod network;
mod optimizer;
mod recipe;
mod rows;
mod trainer;
mod weights;
mod worker;

#[cfg(test)]
mod tests;

pub use encode::{Prediction, Score};
pub use engine::{Engine, Sizing};
pub use model::Model;
pub use recipe::{Privacy, Recipe, Sampling, Strength};
pub use rows::Rows;
pub use trainer::{Clipping, Trainer};

/// A recipe or a file of weights that cannot be used. The message says how to mend it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl From<veildraw_dp::Error> for Error {
    fn from(error: veildraw_dp::Error) -> Self {
        Self(error.to_string())
    }
}

fn refuse<T>(message: impl Into<String>) -> Result<T, Error> {
    Err(Error(message.into()))
}
