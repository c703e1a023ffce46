//! What a query would cost, before it is run.

use serde::{Deserialize, Serialize};
use veildraw_query::{Bounds, Stage, Statement, number};

use super::questions::{Planned, sample_epsilon, terms_of};
use crate::{Balance, Method, Neighbours, Noise, Result, Unit};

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
    /// The kind of noise that it would add.
    #[serde(default)]
    pub noise: Noise,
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
    /// Each reading of the records, in order.
    #[serde(default)]
    pub stages: Vec<StageForecast>,
}

/// One reading of the records.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StageForecast {
    /// What it is for, in words.
    pub purpose: String,
    /// Its share of the query's ε, from 0 to 1. With Gaussian noise it is a share of μ², which is
    /// what adds up there.
    pub share: f64,
}

impl Forecast {
    /// As if it had no sample to compare with.
    pub(super) fn new(statement: &Statement<'_>, stages: &[Planned]) -> Result<Self> {
        let margins = statement.margins(&terms_of(stages))?.into_iter();
        let last = stages.last();
        let method = last.and_then(|last| last.rows.method);
        let steps = last.map_or(1, |last| last.rows.steps);
        let share = |one: &Planned| {
            (one.stage.weight * one.rows.steps) as f64 / (Stage::WHOLE * steps) as f64
        };
        Ok(Self {
            question: statement.text().into(),
            method,
            sample_size: method.and(last).map(|last| last.rows.frame.size),
            samples: last.map_or(0, |last| last.rows.samples),
            sample_epsilon: last.and_then(|last| sample_epsilon(last.terms.allowance)),
            margins: margins
                .map(|(name, [error, noise])| Margin {
                    name,
                    error,
                    noise,
                    error_without_sampling: error,
                })
                .collect(),
            bounds: statement.bounds(),
            column_bounds: statement.column_bounds(),
            public: stages.is_empty(),
            chooses_clipping: statement.chooses_clipping(),
            stages: stages
                .iter()
                .map(|one| StageForecast { purpose: one.stage.purpose.clone(), share: share(one) })
                .collect(),
        })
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
