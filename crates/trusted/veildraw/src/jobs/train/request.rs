//! What to train.

use std::fmt;
use std::sync::Arc;

use crate::owner::TestSet;
use crate::schema::Schema;
use crate::{Model, Result, Vault};

/// A model, its samples, its privacy and its optimizer, in TOML. `docs/guides/training.md` lists the keys.
#[derive(Clone, Debug)]
pub struct Recipe(pub(super) veildraw_train::Recipe);

impl Recipe {
    /// Parses a recipe. Its shapes are checked when it meets a vault's schema.
    pub fn from_toml(text: &str) -> Result<Self> {
        Ok(Self(veildraw_train::Recipe::from_toml(text)?))
    }

    /// With one key changed, such as `sampling.size` or `layer.0.units`. `value` is TOML, or a word.
    pub fn with(self, key: &str, value: &str) -> Result<Self> {
        Ok(Self(self.0.with(key, value)?))
    }

    /// The columns of `schema` that it uses, the target among them. Test records need only these.
    pub fn columns(&self, schema: &Schema) -> Result<Schema> {
        Model::new(veildraw_train::Model::for_vault(&self.0, schema)?, String::new()).schema(true)
    }

    /// The recipe, without its comments.
    pub fn to_toml(&self) -> String {
        self.0.to_toml()
    }
}

/// A request to train.
#[derive(Clone)]
#[must_use]
pub struct Train {
    pub(crate) recipe: Recipe,
    pub(crate) weights: Option<Arc<[u8]>>,
    pub(crate) test: Option<TestSet>,
    pub(crate) with_privacy: bool,
    pub(super) restart: bool,
    pub(crate) simulated: bool,
    pub(super) progress: Arc<dyn Fn(u64, u64) + Send + Sync>,
}

impl Train {
    /// Trains with the recipe's privacy, from random weights.
    pub fn new(recipe: Recipe) -> Self {
        Self {
            recipe,
            weights: None,
            test: None,
            with_privacy: true,
            restart: false,
            simulated: false,
            progress: Arc::new(|_, _| {}),
        }
    }

    /// Starts from these safetensors, for the layers that they name. The guarantee does not cover
    /// the data that they were trained on.
    pub fn weights(self, safetensors: impl Into<Arc<[u8]>>) -> Self {
        Self { weights: Some(safetensors.into()), ..self }
    }

    /// Scores the model on these records after each epoch. They get **no** privacy, so the
    /// vault that is trained on is refused.
    pub fn test(self, records: Vault) -> Self {
        Self { test: Some(TestSet::new(records)), ..self }
    }

    /// Neither clips nor adds noise, and charges nothing. The model is **not private**. This is for
    /// the key holder's baselines, and for pretraining on public data.
    pub fn without_privacy(self) -> Self {
        Self { with_privacy: false, ..self }
    }

    /// If an unfinished run is waiting, begins it again from its first step, at no further charge.
    pub fn restart(self) -> Self {
        Self { restart: true, ..self }
    }

    /// Is told the steps so far and their total. Nothing else is known until the run ends.
    pub fn progress(self, report: impl Fn(u64, u64) + Send + Sync + 'static) -> Self {
        Self { progress: Arc::new(report), ..self }
    }
}

impl fmt::Debug for Train {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Train").field("recipe", &self.recipe).finish_non_exhaustive()
    }
}
