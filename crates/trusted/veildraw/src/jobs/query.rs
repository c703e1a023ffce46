//! SQL as a job.

use serde::{Deserialize, Serialize};
use veildraw_dp::closed;
use veildraw_query::{Bounds, Keys, Privacy, Statement};

use super::answer::Answer;
use super::explanation::{Explanation, Forecast};
use super::outcome::Outcome;
use super::prepared::{Preparation, Prepared};
use super::questions::{Questions, sample_epsilon};
use crate::run::{Runner, Spend};
use crate::{Delta, Epsilon, Ledger, Neighbours, Noise, Options, Result, Vault};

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
    #[serde(default)]
    noise: Noise,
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
            noise: Noise::Laplace,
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

    /// The kind of noise. The default is Laplace.
    pub fn noise(mut self, noise: Noise) -> Self {
        self.0.noise = noise;
        self
    }

    /// Clamps a column to these bounds in place of the schema's, or what the result of this name
    /// aggregates. Do not take them from the data.
    pub fn bounds(mut self, name: impl Into<String>, low: f64, high: f64) -> Self {
        self.0.bounds.insert(name.into(), (low, high));
        self
    }

    /// The keys for `GROUP BY` on a column or alias: values, bins such as `0..10`, or `NULL` for
    /// missing values. Other rows are left out. Do not take them from the data.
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
        self.job(&self.prepare(&self.statements(runner)?, runner)?)?.answer(runner)
    }

    fn explanation(&self, runner: &Runner<'_>) -> Result<Explanation> {
        let statements = self.statements(runner)?;
        let prepared = self.prepare(&statements, runner)?;
        let job = self.job(&prepared)?;
        let public = runner.preview(&job)?;
        let held = job.check_fit(&public)?;
        let balance = public.funds().tightest;
        let mut explanation = Explanation {
            forecasts: statements
                .iter()
                .zip(&job.questions)
                .map(|(statement, &question)| Forecast::without_reading(statement, question))
                .collect(),
            epsilon: 0.0,
            delta: 0.0,
            unit: runner.unit(),
            neighbours: Neighbours::Replace,
            affordable: balance.is_some(),
            balance,
        };
        if job.is_free() {
            return Ok(explanation);
        }

        let plan = job.statistics(&public)?.holding(held).plan(&public)?;
        // This is only for comparison, so it need not fit in memory.
        let unsampled: Vec<_> = statements.iter().map(Statement::without_sampling).collect();
        let unsampled = self.prepare(&unsampled, runner)?;
        let other = self.job(&unsampled)?.statistics(&public)?.plan(&public)?;
        let private = (0..statements.len()).filter(|&at| !job.questions[at].is_public());
        for (at, (stage, whole_stage)) in private.zip(plan.stages().iter().zip(other.stages())) {
            runner.options().stop.check()?;
            let (rows, allowance) = stage.statistic()?;
            let (all_rows, whole_allowance) = whole_stage.statistic()?;
            let forecast = &mut explanation.forecasts[at];
            forecast.method = rows.method;
            forecast.sample_size = rows.method.map(|_| rows.frame.size);
            forecast.samples = rows.samples;
            forecast.sample_epsilon = sample_epsilon(allowance);
            let sampled = prepared.questions[at].margins(rows.frame, allowance)?;
            let whole = unsampled.questions[at].margins(all_rows.frame, whole_allowance)?;
            for (margin, (sampled, whole)) in
                forecast.margins.iter_mut().zip(sampled.into_iter().zip(whole))
            {
                [margin.error, margin.noise] = sampled;
                [margin.error_without_sampling, _] = whole;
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

    fn statements<'a>(&self, runner: &Runner<'a>) -> Result<Vec<Statement<'a>>> {
        let parsed = Statement::parse_all(
            &self.sql,
            runner.schema(),
            &self.bounds,
            &self.groups,
            Privacy::Private,
        )?;
        let mut statements: Vec<_> = match runner.unit().closed() {
            // The host and every analyst know the count of records. It is the same for neighbours
            // under either relation, since a zeroed record keeps its place.
            closed::Unit::Row => parsed.into_iter().map(Statement::with_public_count).collect(),
            // No count of rows is public, and any slot may be empty.
            closed::Unit::Person => parsed,
        };
        if runner.options().is_hardened() {
            statements =
                statements.into_iter().map(Statement::hardened).collect::<Result<_, _>>()?;
        }
        let repeated =
            |statement| self.bootstrap.into_iter().try_fold(statement, Statement::bootstrap);
        Ok(statements.into_iter().map(repeated).collect::<Result<_, _>>()?)
    }

    fn prepare<'a>(
        &self,
        statements: &[Statement<'a>],
        runner: &Runner<'_>,
    ) -> Result<Preparation<'a>> {
        let shares = statements.len() as u64 * self.bootstrap.unwrap_or(1);
        Preparation::new(statements, runner, self.rows_per_person, self.epsilon / shares as f64)
    }

    fn job<'a>(&'a self, prepared: &'a Preparation<'_>) -> Result<Questions<'a>> {
        Ok(Questions {
            kind: if self.bootstrap.is_some() { "bootstrap" } else { "query" },
            description: self.sql.trim(),
            questions: prepared.questions.iter().map(Prepared::question).collect(),
            selection: prepared.selection.clone(),
            spend: Spend::checked(self.epsilon, self.delta, self.noise)?,
        })
    }
}
