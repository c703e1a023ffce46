//! Frequent itemsets as a job.

mod search;

use serde::{Deserialize, Serialize};

use super::answer::Answer;
use super::questions::Questions;
use super::refuse_persons;
use crate::run::{Runner, Spend};
use crate::{Delta, Epsilon, Ledger, Noise, Options, Result, Vault};
use search::Candidates;

/// A search for the most frequent sets of items. An item is a category of a column, or a boolean
/// column that is true.
#[derive(Clone, Debug)]
#[must_use]
pub struct Itemsets(pub(super) ItemsetsSpec);

/// An [`Itemsets`] as data.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ItemsetsSpec {
    top: usize,
    length: usize,
    epsilon: f64,
    delta: f64,
    #[serde(default)]
    columns: Vec<String>,
    size: Option<u64>,
}

impl Itemsets {
    /// The `top` sets that have `length` items each.
    pub fn new(top: usize, length: usize, epsilon: Epsilon) -> Self {
        Self(ItemsetsSpec {
            top,
            length,
            epsilon: epsilon.get(),
            delta: Delta::QUERY_DEFAULT.get(),
            columns: Vec::new(),
            size: None,
        })
    }

    /// The most δ that the job may cost. The default is 10⁻⁹.
    pub fn delta(mut self, delta: Delta) -> Self {
        self.0.delta = delta.get();
        self
    }

    /// The columns that items come from. The default is every category and boolean column.
    pub fn columns(self, names: impl IntoIterator<Item: Into<String>>) -> Self {
        Self(ItemsetsSpec { columns: names.into_iter().map(Into::into).collect(), ..self.0 })
    }

    /// Takes each pick and each count from a fresh SWO sample of this size, not from all records.
    pub fn sample_size(self, size: u64) -> Self {
        Self(ItemsetsSpec { size: Some(size), ..self.0 })
    }
}

impl Vault {
    /// Finds frequent itemsets, and charges that as [`query`](Self::query) does. The answer has one
    /// table, with an `itemset` and its `count` in each row.
    pub fn itemsets(
        &self,
        itemsets: &Itemsets,
        ledger: &Ledger,
        options: &Options,
    ) -> Result<Answer> {
        super::JobSpec::itemsets(itemsets.clone()).answer(self, ledger, options)
    }
}

impl ItemsetsSpec {
    pub(super) fn answer(&self, runner: &Runner<'_>) -> Result<Answer> {
        refuse_persons(
            runner.unit(),
            "`itemsets` works on single rows",
            "ask for COUNT(*) with GROUP BY",
        )?;
        let spend = Spend::checked(self.epsilon, self.delta, Noise::Laplace)?;
        let question =
            Candidates::new(self.top, self.length, &self.columns, self.size, runner.schema())?;
        let description = question.text();
        runner.run(&Questions {
            kind: "itemsets",
            description,
            questions: vec![&question],
            selection: None,
            spend,
        })
    }
}
