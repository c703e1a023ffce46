//! Every kind of job that gives an answer: its arguments, and the [`JobSpec`] that they make.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use veildraw::hosted::JobSpec;
use veildraw::{Delta, Epsilon, Itemsets, Noise, Query, Regression};
use veildraw_app::delivered::Delivered;
use veildraw_app::jobs::{self, RunRequest};
use veildraw_app::values::count;
use veildraw_app::{Context, exact};

use crate::arguments::{DrawingArguments, one_of};
use crate::delivered;
use crate::failure::{Failure, Result};
use crate::session::Session;

/// The commands that run a job on a vault of one's own.
#[derive(Subcommand)]
pub(crate) enum LocalJob {
    /// Answer SQL with differential privacy
    #[command(after_help = "Examples:\n  veildraw query vault \
        'SELECT AVG(age) FROM data TABLESAMPLE (1000 ROWS)' --epsilon 0.1 --bounds age=0..100\n  \
        veildraw query vault 'SELECT city, COUNT(*) FROM data GROUP BY city' --epsilon 0.1 --groups city=Oslo,Lima")]
    #[command(mut_arg("explain", |explain| explain.conflicts_with("trace")))]
    #[command(mut_arg("epsilon", |epsilon| epsilon.required(false).required_unless_present("no_privacy")))]
    Query(Here<PooledQueryArguments>),
    /// Fit a linear regression with differential privacy
    #[command(
        after_help = "Example:\n  veildraw regress vault --target weight --on height --on \"sex = 'F'\" --epsilon 1"
    )]
    Regress(Here<RegressionArguments>),
    /// Find the most frequent itemsets with differential privacy
    #[command(
        after_help = "Example:\n  veildraw itemsets vault --top 5 --length 2 --size 2000 --epsilon 1"
    )]
    Itemsets(Here<ItemsetsArguments>),
}

/// The commands of `submit` that run a job at a gate. `S` says where it goes.
#[derive(Subcommand)]
pub(crate) enum SubmittedJob<S: Args> {
    /// Answer SQL
    #[command(
        after_help = "Example:\n  veildraw submit query north,south 'SELECT AVG(age) FROM t' --epsilon 0.1 --policy policy.toml"
    )]
    Query(AtGate<S, QueryArguments>),
    /// Fit a linear regression
    #[command(
        after_help = "Example:\n  veildraw submit regress north,south --target cost --on age --epsilon 1 --policy policy.toml"
    )]
    Regress(AtGate<S, RegressionArguments>),
    /// Find the most frequent itemsets
    #[command(
        after_help = "Example:\n  veildraw submit itemsets north,south --top 10 --epsilon 1 --policy policy.toml"
    )]
    Itemsets(AtGate<S, ItemsetsArguments>),
}

#[derive(Args)]
pub(crate) struct Here<J: Args> {
    /// The vault to ask
    vault: PathBuf,
    #[command(flatten)]
    job: J,
    /// Keep the answer under this name, and give it again for nothing when the same job is repeated
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    drawing: DrawingArguments,
}

#[derive(Args)]
pub(crate) struct AtGate<S: Args, J: Args> {
    #[command(flatten)]
    pub(crate) sending: S,
    #[command(flatten)]
    pub(crate) job: J,
}

pub(crate) trait JobArguments {
    fn spec(&self) -> Result<JobSpec>;

    fn answering(&self) -> &Answering;

    /// The file that the job is read from.
    fn file(&self) -> Option<&Path> {
        None
    }

    fn no_pool(&self) -> bool {
        false
    }

    fn run_here(&self, request: &RunRequest, context: &Context) -> Result<Delivered> {
        Ok(jobs::run(&self.spec()?, request, context)?)
    }
}

impl LocalJob {
    pub(crate) fn run(self, session: &Session) -> Result<()> {
        match self {
            Self::Query(here) => here.run(session),
            Self::Regress(here) => here.run(session),
            Self::Itemsets(here) => here.run(session),
        }
    }
}

impl<S: Args> SubmittedJob<S> {
    pub(crate) fn split(self) -> (S, Box<dyn JobArguments>) {
        match self {
            Self::Query(AtGate { sending, job }) => (sending, Box::new(job)),
            Self::Regress(AtGate { sending, job }) => (sending, Box::new(job)),
            Self::Itemsets(AtGate { sending, job }) => (sending, Box::new(job)),
        }
    }
}

impl<J: Args + JobArguments> Here<J> {
    fn run(self, session: &Session) -> Result<()> {
        let Self { vault, job, name, drawing } = self;
        let request = RunRequest {
            vault,
            no_pool: job.no_pool(),
            name,
            drawing: drawing.into(),
            file: job.file().map(Into::into),
        };
        let delivered = job.run_here(&request, &session.context)?;
        delivered::print(delivered, job.answering().csv, session)
    }
}

#[derive(Args)]
pub(crate) struct QueryArguments {
    /// COUNT, SUM, AVG, VARIANCE, STDDEV, MEDIAN and QUANTILE; a lone table can have any name
    #[arg(required_unless_present = "file")]
    sql: Option<String>,
    /// Read queries from a file; they are separated by semicolons, and share --epsilon as one job
    #[arg(long, value_name = "FILE", conflicts_with = "sql")]
    file: Option<PathBuf>,
    #[command(flatten)]
    bounds: Bounds,
    /// The public keys of a grouping: values, bins such as 0..10, or NULL; may be repeated
    #[arg(long, value_name = "COL=A,B", value_parser = groups)]
    groups: Vec<(String, Vec<String>)>,
    /// Gaussian noise spends δ, and is smaller when a job has dozens of results
    #[arg(long, default_value = "laplace", value_parser = one_of([Noise::Laplace, Noise::Gaussian]))]
    noise: Noise,
    /// Answer on this many samples, and give each statistic's standard error
    #[arg(long, value_name = "K", value_parser = count)]
    bootstrap: Option<u64>,
    /// Clip each person to what this many rows could add within their bounds [default: chosen privately]
    #[arg(long, value_name = "K", value_parser = count)]
    rows_per_person: Option<u64>,
    /// Show the cost and the expected error, and spend nothing
    #[arg(long, conflicts_with = "csv")]
    explain: bool,
    #[command(flatten)]
    answering: Answering,
}

impl QueryArguments {
    fn sql(&self) -> Result<String> {
        let text = self.file.as_deref().map(veildraw_ingest::read_text).transpose()?;
        Ok(text.or(self.sql.clone()).unwrap_or_default())
    }
}

impl JobArguments for QueryArguments {
    fn spec(&self) -> Result<JobSpec> {
        let sql = self.sql()?;
        let (epsilon, delta) = self.answering.cost()?;
        let query = Query::new(sql, epsilon).delta(delta).noise(self.noise);
        let query = self.bounds.apply(query, Query::bounds);
        let query = self.groups.iter().fold(query, |query, (name, keys)| query.groups(name, keys));
        let query = self.rows_per_person.into_iter().fold(query, Query::rows_per_person);
        Ok(JobSpec::query(self.bootstrap.into_iter().fold(query, Query::bootstrap), self.explain))
    }

    fn answering(&self) -> &Answering {
        &self.answering
    }
}

#[derive(Args)]
pub(crate) struct PooledQueryArguments {
    #[command(flatten)]
    query: QueryArguments,
    /// Draw a sample for this job alone, and store none with the vault
    #[arg(long)]
    no_pool: bool,
    /// Give the key holder the exact answer for nothing; it is NOT private, and ignores bounds and samples
    #[arg(long, conflicts_with = "explain")]
    no_privacy: bool,
}

impl JobArguments for PooledQueryArguments {
    fn spec(&self) -> Result<JobSpec> {
        self.query.spec()
    }

    fn answering(&self) -> &Answering {
        &self.query.answering
    }

    fn file(&self) -> Option<&Path> {
        self.query.file.as_deref()
    }

    fn no_pool(&self) -> bool {
        self.no_pool
    }

    fn run_here(&self, request: &RunRequest, context: &Context) -> Result<Delivered> {
        if !self.no_privacy {
            return Ok(jobs::run(&self.spec()?, request, context)?);
        }
        let groups = self.query.groups.iter().cloned().collect();
        Ok(exact::run(&self.query.sql()?, &groups, request, context)?)
    }
}

#[derive(Args)]
pub(crate) struct RegressionArguments {
    /// The column or SQL expression to predict
    #[arg(long, value_name = "EXPR", allow_hyphen_values = true)]
    target: String,
    /// A column or SQL expression to predict it from; may be repeated
    #[arg(long, value_name = "EXPR", required = true, allow_hyphen_values = true)]
    on: Vec<String>,
    /// Use only the rows for which this is true
    #[arg(long = "where", value_name = "EXPR", allow_hyphen_values = true)]
    filter: Option<String>,
    /// The disjoint blocks that are fitted apart [default: by ε, with at least 20 rows a coefficient]
    #[arg(long, value_name = "K", value_parser = count)]
    blocks: Option<u64>,
    #[command(flatten)]
    bounds: Bounds,
    #[command(flatten)]
    answering: Answering,
}

impl JobArguments for RegressionArguments {
    fn spec(&self) -> Result<JobSpec> {
        let (epsilon, delta) = self.answering.cost()?;
        let fit = Regression::new(&self.target, &self.on, epsilon).delta(delta);
        let fit = self.bounds.apply(fit, Regression::bounds);
        let fit = self.filter.iter().fold(fit, Regression::filter);
        Ok(JobSpec::regress(self.blocks.into_iter().fold(fit, Regression::blocks)))
    }

    fn answering(&self) -> &Answering {
        &self.answering
    }
}

#[derive(Args)]
pub(crate) struct ItemsetsArguments {
    /// How many itemsets to find
    #[arg(long, value_name = "K", default_value = "10")]
    top: usize,
    /// The items in each
    #[arg(long, value_name = "L", default_value = "2")]
    length: usize,
    /// The columns that items come from [default: every category and boolean]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    columns: Vec<String>,
    /// Take each pick and each count from a fresh sample of this size [default: all records]
    #[arg(long, value_name = "M", value_parser = count)]
    size: Option<u64>,
    #[command(flatten)]
    answering: Answering,
}

impl JobArguments for ItemsetsArguments {
    fn spec(&self) -> Result<JobSpec> {
        let (epsilon, delta) = self.answering.cost()?;
        let search =
            Itemsets::new(self.top, self.length, epsilon).delta(delta).columns(&self.columns);
        Ok(JobSpec::itemsets(self.size.into_iter().fold(search, Itemsets::sample_size)))
    }

    fn answering(&self) -> &Answering {
        &self.answering
    }
}

#[derive(Args)]
pub(crate) struct Answering {
    /// The privacy cost of the whole job, after amplification by sampling
    #[arg(long, value_name = "E", allow_hyphen_values = true, required = true)]
    epsilon: Option<f64>,
    /// The most that the job may add to δ
    #[arg(long, value_name = "D", default_value = "1e-9", allow_hyphen_values = true)]
    delta: f64,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    pub(crate) csv: bool,
}

impl Answering {
    fn cost(&self) -> Result<(Epsilon, Delta)> {
        let epsilon =
            self.epsilon.ok_or_else(|| Failure::input("give the job's cost with --epsilon"))?;
        Ok((Epsilon::new(epsilon)?, Delta::new(self.delta)?))
    }
}

#[derive(Args)]
struct Bounds {
    /// What to clamp a column to, in place of the schema's bounds; may be repeated
    #[arg(long, value_name = "COL=LO..HI", value_parser = bounds)]
    bounds: Vec<(String, f64, f64)>,
}

impl Bounds {
    fn apply<T>(&self, job: T, set: impl Fn(T, String, f64, f64) -> T) -> T {
        self.bounds.iter().cloned().fold(job, |job, (name, low, high)| set(job, name, low, high))
    }
}

fn bounds(text: &str) -> std::result::Result<(String, f64, f64), String> {
    let parsed = text.rsplit_once('=').and_then(|(name, range)| {
        let (low, high) = range.split_once("..")?;
        Some((name.trim().into(), low.trim().parse().ok()?, high.trim().parse().ok()?))
    });
    parsed.ok_or_else(|| "write it like age=0..100".into())
}

/// The keys are a row of CSV, so one with a comma goes in double quotes.
fn groups(text: &str) -> std::result::Result<(String, Vec<String>), String> {
    let parsed = text.split_once('=').and_then(|(name, keys)| {
        let mut reader = csv::ReaderBuilder::new()
            .has_headers(false)
            .trim(csv::Trim::All)
            .from_reader(keys.as_bytes());
        let rows = reader.records().collect::<std::result::Result<Vec<_>, _>>().ok()?;
        let keys: Vec<String> = rows.iter().flatten().map(String::from).collect();
        (!keys.is_empty() && !keys.contains(&String::new())).then(|| (name.trim().into(), keys))
    });
    parsed.ok_or_else(|| "write it like city=Oslo,Lima or age=0..18,18..65,65..".into())
}
