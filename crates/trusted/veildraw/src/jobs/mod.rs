//! One module for each kind of job, and the list of them all.

mod answer;
mod explanation;
mod itemsets;
mod named;
mod outcome;
pub mod own_loop;
mod prepared;
mod query;
mod questions;
mod regression;
mod train;

use serde::{Deserialize, Serialize};
use veildraw_dp::closed;

pub use answer::Answer;
pub use explanation::{Explanation, Forecast, Margin};
pub use itemsets::Itemsets;
pub use outcome::Outcome;
pub use query::Query;
pub use regression::Regression;
pub use train::{Milestone, Recipe, Train, Trained};

use crate::run::Runner;
use crate::{Error, Ledger, Options, Result, Unit, Vault};

/// A job as data, for the library, the command line, Python and the gate alike. It has no field for
/// a seed, a test set, or training without privacy.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case", deny_unknown_fields)]
#[expect(missing_docs)]
pub enum JobSpec {
    Query(query::QuerySpec),
    Regress(regression::RegressionSpec),
    Itemsets(itemsets::ItemsetsSpec),
    Train {
        recipe: String,
        #[serde(default)]
        explain: bool,
    },
}

impl JobSpec {
    /// The kinds that a grant can allow.
    pub const KINDS: [&str; 4] = ["query", "regress", "itemsets", "train"];

    /// With `explain`, it asks only for the cost and the expected error.
    pub fn query(Query(mut spec): Query, explain: bool) -> Self {
        spec.explain = explain;
        Self::Query(spec)
    }

    /// A regression.
    pub fn regress(Regression(spec): Regression) -> Self {
        Self::Regress(spec)
    }

    /// A search for itemsets.
    pub fn itemsets(Itemsets(spec): Itemsets) -> Self {
        Self::Itemsets(spec)
    }

    /// A training run, and the weights that go with it.
    pub fn train(train: &Train, explain: bool) -> Result<(Self, &[u8])> {
        if !train.with_privacy || train.test.is_some() {
            return Err(Error::input("a gate trains only with privacy, and without a test set"));
        }
        let spec = Self::Train { recipe: train.recipe.to_toml(), explain };
        Ok((spec, train.weights.as_deref().unwrap_or_default()))
    }

    /// One of [`KINDS`](Self::KINDS).
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Query(_) => "query",
            Self::Regress(_) => "regress",
            Self::Itemsets(_) => "itemsets",
            Self::Train { .. } => "train",
        }
    }

    /// Whether it only asks what it would cost.
    pub fn is_explanation(&self) -> bool {
        match self {
            Self::Query(spec) => spec.explain,
            Self::Train { explain, .. } => *explain,
            Self::Regress(_) | Self::Itemsets(_) => false,
        }
    }

    /// Runs it on a vault of one's own. A model starts from random weights, and has no checkpoints.
    pub fn run(&self, vault: &Vault, ledger: &Ledger, options: &Options) -> Result<Outcome> {
        if self.is_explanation() || matches!(self, Self::Train { .. }) {
            return self.run_unnamed(&Runner::new(vault, ledger, options));
        }
        self.answer(vault, ledger, options).map(Outcome::Answer)
    }

    /// As [`run`](Self::run), for a job that gives an answer.
    fn answer(&self, vault: &Vault, ledger: &Ledger, options: &Options) -> Result<Answer> {
        named::answer(self, vault, ledger, options, || {
            match self.run_unnamed(&Runner::new(vault, ledger, options))? {
                Outcome::Answer(answer) => Ok(answer),
                _ => Err(Error::input("this job gives no answer; report this as a bug")),
            }
        })
    }

    fn run_unnamed(&self, runner: &Runner<'_>) -> Result<Outcome> {
        let progress = Box::new(|_, _| {});
        Submission { job: self, weights: &[], simulated: false, progress }.run(runner)
    }
}

/// A job, and what goes with it.
pub struct Submission<'a> {
    /// The job.
    pub job: &'a JobSpec,
    /// Safetensors to start a model from, or nothing.
    pub weights: &'a [u8],
    /// Whether to mark the result as coming from a simulated TEE.
    pub simulated: bool,
    /// Is told the steps of training so far, and their total.
    pub progress: Box<dyn Fn(u64, u64) + Send + Sync>,
}

impl Submission<'_> {
    pub(crate) fn run(self, runner: &Runner<'_>) -> Result<Outcome> {
        let Self { job, weights, simulated, progress } = self;
        let outcome = match job {
            JobSpec::Query(spec) => spec.run(runner)?,
            JobSpec::Regress(spec) => Outcome::Answer(spec.answer(runner)?),
            JobSpec::Itemsets(spec) => Outcome::Answer(spec.answer(runner)?),
            JobSpec::Train { recipe, explain } => {
                let mut train = Train::new(Recipe::from_toml(recipe)?).progress(progress);
                train.simulated = simulated;
                train.weights = (!weights.is_empty()).then(|| weights.into());
                if *explain {
                    let (terms, affordable) = train.explain(runner)?;
                    Outcome::Terms(terms, affordable)
                } else {
                    Outcome::Model(Box::new(train.run(runner)?))
                }
            }
        };
        Ok(match outcome {
            Outcome::Answer(answer) => Outcome::Answer(Answer { simulated, ..answer }),
            other => other,
        })
    }
}

/// For a job that has no form for persons. `reason` says what it does instead.
fn refuse_persons(unit: Unit, reason: &str, mend: &str) -> Result<()> {
    match unit.closed() {
        closed::Unit::Row => Ok(()),
        closed::Unit::Person => Err(Error::input(format!(
            "{reason}, and this vault protects persons; {mend}. Nothing was charged"
        ))),
    }
}
