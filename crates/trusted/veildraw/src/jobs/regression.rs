//! Linear regression as a job.

use serde::{Deserialize, Serialize};
use veildraw_query::Bounds;

use super::answer::Answer;
use super::questions::Questions;
use super::refuse_persons;
use crate::run::{Runner, Spend};
use crate::{Delta, Epsilon, Ledger, Noise, Options, Result, Vault};

/// Least squares by sample-and-aggregate: an exact fit on each of many disjoint random blocks, and
/// then a private median of each coefficient.
#[derive(Clone, Debug)]
#[must_use]
pub struct Regression(pub(super) RegressionSpec);

/// A [`Regression`] as data.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RegressionSpec {
    target: String,
    on: Vec<String>,
    epsilon: f64,
    delta: f64,
    filter: Option<String>,
    blocks: Option<u64>,
    #[serde(default)]
    bounds: Bounds,
}

impl Regression {
    /// `target` and each of `features` is a column's name or an SQL expression. An intercept is
    /// always fitted.
    pub fn new(
        target: impl Into<String>,
        features: impl IntoIterator<Item: Into<String>>,
        epsilon: Epsilon,
    ) -> Self {
        Self(RegressionSpec {
            target: target.into(),
            on: features.into_iter().map(Into::into).collect(),
            epsilon: epsilon.get(),
            delta: Delta::QUERY_DEFAULT.get(),
            filter: None,
            blocks: None,
            bounds: Bounds::new(),
        })
    }

    /// The most δ that the job may cost. The default is 10⁻⁹.
    pub fn delta(mut self, delta: Delta) -> Self {
        self.0.delta = delta.get();
        self
    }

    /// Uses only the rows for which this SQL condition is true.
    pub fn filter(self, condition: impl Into<String>) -> Self {
        Self(RegressionSpec { filter: Some(condition.into()), ..self.0 })
    }

    /// The number of blocks. More blocks mean less noise, and more bias from fitting few rows.
    pub fn blocks(self, blocks: u64) -> Self {
        Self(RegressionSpec { blocks: Some(blocks), ..self.0 })
    }

    /// Clamps a column to these bounds in place of the schema's. Do not take them from the data.
    pub fn bounds(mut self, column: impl Into<String>, low: f64, high: f64) -> Self {
        self.0.bounds.insert(column.into(), (low, high));
        self
    }
}

impl Vault {
    /// Fits a regression, and charges it as [`query`](Self::query) does. The answer has one table,
    /// with a `term` and its `coefficient` in each row.
    pub fn regress(
        &self,
        regression: &Regression,
        ledger: &Ledger,
        options: &Options,
    ) -> Result<Answer> {
        super::JobSpec::regress(regression.clone()).answer(self, ledger, options)
    }
}

impl RegressionSpec {
    pub(super) fn answer(&self, runner: &Runner<'_>) -> Result<Answer> {
        refuse_persons(
            runner.unit(),
            "`regress` works on single rows",
            "train a one-layer recipe with `veildraw train`",
        )?;
        let spend = Spend::checked(self.epsilon, self.delta, Noise::Laplace)?;
        let question = veildraw_query::Regression::new(
            (&self.target, &self.on),
            self.filter.as_deref(),
            (self.blocks, self.epsilon),
            runner.schema(),
            &self.bounds,
        )?;
        let description = question.text();
        runner.run(&Questions {
            kind: "regress",
            description,
            questions: vec![&question],
            selection: None,
            spend,
        })
    }
}
