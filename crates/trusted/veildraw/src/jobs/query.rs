//! SQL as a job.

use serde::{Deserialize, Serialize};
use veildraw_dp::accounting::Shares;
use veildraw_query::{Bounds, Keys, Question, Request, Statement};
use veildraw_schema::Selection;

use super::answer::Answer;
use super::explanation::{Explanation, Forecast};
use super::outcome::Outcome;
use super::questions::Questions;
use crate::run::{Runner, Spend};
use crate::{Delta, Epsilon, Ledger, Neighbours, Noise, Options, Result, Vault};

/// Gaussian noise spends δ, so it has to promise errors this much smaller.
const WORTH_DELTA: f64 = 1.15;

type Parsed<'a> = (Vec<Statement<'a>>, Option<Selection>);

/// One or more questions in SQL, and the privacy that answering them may cost.
#[derive(Clone, Debug)]
#[must_use]
pub struct Query(pub(super) QuerySpec);

/// A [`Query`] as data.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct QuerySpec {
    sql: String,
    epsilon: f64,
    delta: f64,
    /// Without it, the kind that promises the smaller errors.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) noise: Option<Noise>,
    #[serde(default)]
    bounds: Bounds,
    #[serde(default)]
    groups: Keys,
    bootstrap: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    rows_per_person: Option<u64>,
    /// Whether it only asks what it would cost.
    #[serde(default)]
    pub(super) explain: bool,
}

impl Query {
    /// `epsilon` is the whole cost, after amplification by sampling. Queries that semicolons
    /// separate share it equally as one job, and compose tightly. A result that is public, such as
    /// a bare `COUNT(*)`, takes no share, and a job with no other results costs nothing.
    pub fn new(sql: impl Into<String>, epsilon: Epsilon) -> Self {
        Self(QuerySpec {
            sql: sql.into(),
            epsilon: epsilon.get(),
            delta: Delta::QUERY_DEFAULT.get(),
            noise: None,
            bounds: Bounds::new(),
            groups: Keys::new(),
            bootstrap: None,
            rows_per_person: None,
            explain: false,
        })
    }

    /// The most δ that the job may cost. The default is 10⁻⁹.
    pub fn delta(mut self, delta: Delta) -> Self {
        self.0.delta = delta.get();
        self
    }

    /// The kind of noise. The default is Laplace, unless δ allows Gaussian noise and that promises
    /// smaller errors.
    pub fn noise(mut self, noise: Noise) -> Self {
        self.0.noise = Some(noise);
        self
    }

    /// Clamps a column to these bounds in place of the schema's, or what the result of this name
    /// aggregates. Do not take them from the data.
    pub fn bounds(mut self, name: impl Into<String>, low: f64, high: f64) -> Self {
        self.0.bounds.insert(name.into(), (low, high));
        self
    }

    /// The keys for `GROUP BY` on a column or alias: values, bins such as `0..10`, or `NULL` for
    /// missing values. Other rows are left out. Do not take them from the data. Keys that neither
    /// this, the schema nor a public table gives are selected privately.
    pub fn groups(
        mut self,
        name: impl Into<String>,
        keys: impl IntoIterator<Item: Into<String>>,
    ) -> Self {
        self.0.groups.insert(name.into(), keys.into_iter().map(Into::into).collect());
        self
    }

    /// Answers each query on this many samples of its `TABLESAMPLE`, each with its own noise. The
    /// estimates then have a [`standard_error`](crate::Estimate::standard_error).
    pub fn bootstrap(mut self, samples: u64) -> Self {
        self.0.bootstrap = Some(samples);
        self
    }

    /// On a vault of persons, clips each person to what this many rows could add within their
    /// bounds. Without it, and for values without bounds, the limit is chosen privately.
    pub fn rows_per_person(mut self, rows: u64) -> Self {
        self.0.rows_per_person = Some(rows);
        self
    }
}

impl Vault {
    /// Answers SQL with differential privacy, and charges it to the vault's budget in `ledger`.
    /// A job that is refused costs nothing. One that fails once it has started stays charged.
    pub fn query(&self, query: &Query, ledger: &Ledger, options: &Options) -> Result<Answer> {
        super::JobSpec::query(query.clone(), false).answer(self, ledger, options)
    }

    /// Works out what [`query`](Self::query) would do. It reads no record and spends nothing.
    pub fn explain(
        &self,
        query: &Query,
        ledger: &Ledger,
        options: &Options,
    ) -> Result<Explanation> {
        query.0.explanation(&Runner::new(self, ledger, options))
    }
}

impl QuerySpec {
    pub(super) fn run(&self, runner: &Runner<'_>) -> Result<Outcome> {
        if self.explain {
            self.explanation(runner).map(Outcome::Explanation)
        } else {
            self.answer(runner).map(Outcome::Answer)
        }
    }

    fn answer(&self, runner: &Runner<'_>) -> Result<Answer> {
        self.job(&self.parsed(runner, false)?, runner)?.answer(runner)
    }

    fn explanation(&self, runner: &Runner<'_>) -> Result<Explanation> {
        let parsed = self.parsed(runner, false)?;
        let job = self.job(&parsed, runner)?;
        let public = runner.preview(&job)?;
        let held = job.check_fit(&public)?;
        let balance = public.funds().tightest;
        let mut explanation = Explanation {
            forecasts: Vec::new(),
            epsilon: 0.0,
            delta: 0.0,
            unit: runner.unit(),
            neighbours: Neighbours::Replace,
            noise: job.spend.noise,
            affordable: balance.is_some(),
            balance,
        };
        if job.is_free(runner.records())? {
            let forecasts = parsed.0.iter().map(|statement| Forecast::new(statement, &[]));
            return Ok(Explanation { forecasts: forecasts.collect::<Result<_>>()?, ..explanation });
        }

        let (plan, stages) = job.planned(&public, held)?;
        for (statement, own) in parsed.0.iter().zip(&stages) {
            runner.options().stop.check()?;
            explanation.forecasts.push(Forecast::new(statement, own)?);
        }
        if parsed.0.iter().any(Statement::has_sample) {
            // This is only for comparison, so it need not fit in memory.
            let unsampled = self.parsed(runner, true)?;
            let (_, stages) = Questions { spend: job.spend, ..self.job(&unsampled, runner)? }
                .planned(&public, 0)?;
            for (forecast, (statement, own)) in
                explanation.forecasts.iter_mut().zip(unsampled.0.iter().zip(&stages))
            {
                runner.options().stop.check()?;
                let pairs = forecast.margins.iter_mut().zip(Forecast::new(statement, own)?.margins);
                pairs.for_each(|(margin, whole)| margin.error_without_sampling = whole.error);
            }
        }
        if let Some(bill) = plan.bill() {
            explanation.epsilon = bill.epsilon();
            explanation.delta = bill.delta();
            explanation.neighbours = bill.relation().change;
        }
        explanation.affordable = runner.affords(&plan)?;
        Ok(explanation)
    }

    fn parsed<'a>(&self, runner: &Runner<'a>, unsampled: bool) -> Result<Parsed<'a>> {
        let tables = runner.public_tables();
        let request = Request {
            schema: runner.schema(),
            records: runner.records(),
            bounds: &self.bounds,
            keys: &self.groups,
            epsilon: Epsilon::new(self.epsilon)?.get(),
            rows_per_person: self.rows_per_person,
            bootstrap: self.bootstrap.filter(|_| !unsampled),
            hardened: runner.options().is_hardened(),
            unsampled,
            memory: runner.options().limits.memory,
            tables: &tables,
        };
        tables.outcome(Statement::parse_all(&self.sql, runner.schema(), request))
    }

    fn job<'a>(
        &'a self,
        (statements, selection): &'a Parsed<'_>,
        runner: &Runner<'_>,
    ) -> Result<Questions<'a>> {
        let mut job = Questions {
            kind: if self.bootstrap.is_some() { "bootstrap" } else { "query" },
            description: self.sql.trim(),
            questions: statements.iter().map(|statement| statement as &dyn Question).collect(),
            selection: selection.clone(),
            spend: Spend::checked(self.epsilon, self.delta, Noise::Laplace)?,
        };
        job.spend.noise = match self.noise {
            // A quantile has no noise to shape, and gains nothing from δ.
            _ if statements.iter().all(Statement::has_only_quantiles) && self.noise.is_some() => {
                Noise::Laplace
            }
            Some(noise) => noise,
            None if self.delta > runner.preview(&job)?.funds().delta_left => Noise::Laplace,
            None => better_noise(statements, job.spend),
        };
        Ok(job)
    }
}

/// It follows from the queries alone. On a sample, amplification favours Laplace noise.
fn better_noise(statements: &[Statement<'_>], spend: Spend) -> Noise {
    let private: Vec<_> = statements.iter().filter(|statement| statement.has_releases()).collect();
    let mu = Shares::gaussian(spend.epsilon, spend.delta)
        .filter(|_| !private.iter().any(|statement| statement.has_sample()));
    let gains = |mu: f64| {
        let each = private.iter().map(|statement| {
            statement.laplace_over_gaussian(private.len(), spend.epsilon.get() / mu).ln()
        });
        each.sum::<f64>() > private.len() as f64 * WORTH_DELTA.ln()
    };
    if spend.epsilon.get() <= 20.0 && mu.is_some_and(gains) {
        Noise::Gaussian
    } else {
        Noise::Laplace
    }
}
