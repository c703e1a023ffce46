//! What a query would cost, before it is run.

use serde::{Deserialize, Serialize};
use veildraw_query::{Bounds, Question, Statement, number};

use crate::{Balance, Method, Neighbours, Unit};

/// What a [`Query`](crate::Query) would cost, and how far off it would be.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Explanation {
    /// One for each query.
    pub forecasts: Vec<Forecast>,
    /// The ε that it would spend.
    pub epsilon: f64,
    /// The δ that it would spend.
    pub delta: f64,
    /// Whom they protect.
    #[serde(default)]
    pub unit: Unit,
    /// The relation that they hold under.
    pub neighbours: Neighbours,
    /// Whether the vault's budget covers it now.
    pub affordable: bool,
    /// That budget, if the vault has one.
    pub balance: Option<Balance>,
}

/// How one query would run. The fields are those of its [`Table`](crate::Table).
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Forecast {
    /// The SQL.
    pub question: String,
    /// How it would sample.
    pub method: Option<Method>,
    /// The (expected) size of each sample.
    pub sample_size: Option<u64>,
    /// The number of samples.
    pub samples: u64,
    /// With Laplace noise, the ε₀ of each step.
    pub sample_epsilon: Option<f64>,
    /// One for each aggregate.
    pub margins: Vec<Margin>,
    /// The bounds that each aggregate's values would be clamped to.
    #[serde(default)]
    pub bounds: Bounds,
    /// The bounds that columns would be clamped to first.
    #[serde(default)]
    pub column_bounds: Bounds,
    /// Whether its answer is public, and so exact and free.
    #[serde(default)]
    pub public: bool,
    /// Whether it would first choose privately what each person is clipped to. The margins are then
    /// for the most that a person could add, and NaN where nothing bounds that.
    #[serde(default)]
    pub chooses_clipping: bool,
}

impl Forecast {
    /// With no samples and no error, which is right if the answer is public.
    pub(super) fn without_reading(statement: &Statement<'_>, question: &dyn Question) -> Self {
        let exact = |name: &str| Margin {
            name: name.into(),
            error: 0.0,
            noise: 0.0,
            error_without_sampling: 0.0,
        };
        Self {
            question: statement.text().into(),
            method: None,
            sample_size: None,
            samples: 0,
            sample_epsilon: None,
            margins: statement.aggregate_names().map(exact).collect(),
            bounds: statement.bounds(),
            column_bounds: statement.column_bounds().clone(),
            public: question.is_public(),
            chooses_clipping: question.has_survey(),
        }
    }
}

/// How far an aggregate's 95% interval would reach from its estimate, if values spread evenly over
/// their bounds and rows over the groups, and each `WHERE` or `FILTER` kept half of the rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Margin {
    /// The aggregate's name.
    pub name: String,
    /// With sampling error and noise.
    #[serde(deserialize_with = "number")]
    pub error: f64,
    /// With the noise alone.
    #[serde(deserialize_with = "number")]
    pub noise: f64,
    /// If the same cost were spent on all records instead.
    #[serde(deserialize_with = "number")]
    pub error_without_sampling: f64,
}
