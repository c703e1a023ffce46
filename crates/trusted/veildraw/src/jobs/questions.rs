//! Runs any questions that were declared together as one job.
//!
//! Each has a stage, unless its answer is public, and one more if it begins with a survey.
//! If all are public there is no plan, no charge and
//! no permit, so no record can be read.

use veildraw_dp::Allowance;
use veildraw_query::{Demand, Question, Task};
use veildraw_sample::format_bytes;
use veildraw_schema::Selection;

use super::answer::Answer;
use crate::run::{Catalog, Job, Needs, Permit, Plan, Rows, Runner, Spend, Statistics, Step};
use crate::{Error, Neighbours, Result, Table};

/// Tasks may hold this much beside the private memory that samplers get.
const SMALL_TASKS: u64 = 1 << 20;
/// A question's share of ε is in so many parts, of which its survey takes one.
const PARTS: u64 = 4;

pub(super) struct Questions<'a> {
    /// What the ledger lists.
    pub(super) kind: &'static str,
    pub(super) description: &'a str,
    pub(super) questions: Vec<&'a dyn Question>,
    /// On persons, the parts of them that the questions read.
    pub(super) selection: Option<Selection>,
    pub(super) spend: Spend,
}

pub(super) struct Started<'a> {
    /// For each question, its answer if that is public. The others have the tasks, in order.
    known: Vec<Option<Table>>,
    tasks: Vec<Box<dyn Task + 'a>>,
    /// The stage of each task. Those of the surveys follow.
    stages: Vec<(Rows, Allowance)>,
    /// The task that each survey is for.
    surveyed: Vec<usize>,
    private: bool,
}

impl<'a> Job for Questions<'a> {
    type Ready = Started<'a>;
    type Output = Answer;

    fn has_hardened_form(&self) -> bool {
        self.questions.iter().all(|question| question.is_hardened())
    }

    fn plan<'c>(&self, public: &'c Catalog<'_>) -> Result<(Plan<'c>, Started<'a>)> {
        let held = self.check_fit(public)?;
        let plan = self.statistics(public)?.holding(held).plan(public)?;
        let stages = plan.stages().iter().map(|stage| stage.statistic());
        let stages = stages.collect::<Result<Vec<_>>>()?;
        let mut tasks = Vec::new();
        for (question, (rows, allowance)) in self.private_questions().zip(&stages) {
            tasks.push(question.start(rows.frame, *allowance)?);
        }
        let surveyed =
            self.private_questions().enumerate().filter(|(_, question)| question.has_survey());
        let surveyed: Vec<usize> = surveyed.map(|(at, _)| at).collect();
        for (&at, (_, allowance)) in surveyed.iter().zip(&stages[tasks.len()..]) {
            tasks[at].begin_survey(*allowance)?;
        }
        let known = self.public_answers(public).collect();
        Ok((
            plan,
            Started { known, tasks, stages, surveyed, private: public.options().is_private() },
        ))
    }

    fn needs(&self, _: &Started<'a>) -> Needs {
        Needs { result: self.room(), ..Needs::default() }
    }

    fn run(&self, started: Started<'a>, mut permit: Permit) -> Result<Answer> {
        let Started { known, mut tasks, stages, surveyed, private } = started;
        let count = tasks.len();
        for some in [count..stages.len(), 0..count] {
            permit.read(&Vec::from_iter(some), |stage, step| {
                let task = &mut tasks[if stage < count { stage } else { surveyed[stage - count] }];
                match step {
                    Step::Rows { rows, mask } => task.add(rows, mask),
                    Step::End { random, .. } => task.end_sample(random),
                }
                Ok(())
            })?;
        }
        let (receipt, mut random) = permit.finish()?;
        let mut noisy = tasks.into_iter().zip(stages).map(|(task, (rows, allowance))| {
            let mut table = task.finish(&mut random);
            table.method = rows.method;
            table.sample_size = rows.method.map(|_| rows.frame.size);
            table.samples = rows.samples;
            table.sample_epsilon = sample_epsilon(allowance);
            table
        });
        Ok(Answer {
            tables: known.into_iter().filter_map(|table| table.or_else(|| noisy.next())).collect(),
            epsilon: receipt.epsilon,
            delta: receipt.delta,
            unit: receipt.relation.unit,
            neighbours: receipt.relation.change,
            private,
            simulated: false,
            stored: false,
            not_stored: None,
            balance: receipt.balance,
            room: self.room(),
        })
    }
}

impl<'a> Questions<'a> {
    /// Answers them, and has the job charged unless every answer is public.
    pub(super) fn answer(&self, runner: &Runner<'_>) -> Result<Answer> {
        if !self.is_free() {
            return runner.run(self);
        }
        let public = runner.preview(self)?;
        self.check_fit(&public)?;
        Ok(Answer {
            tables: self.public_answers(&public).flatten().collect(),
            epsilon: 0.0,
            delta: 0.0,
            unit: public.unit(),
            neighbours: Neighbours::Replace,
            private: public.options().is_private(),
            simulated: false,
            stored: false,
            not_stored: None,
            balance: public.balance()?,
            room: self.room(),
        })
    }

    /// Whether every answer is public.
    pub(super) fn is_free(&self) -> bool {
        self.private_questions().next().is_none()
    }

    /// The private memory that its tasks take from the samplers, if they and its answer fit.
    pub(super) fn check_fit(&self, public: &Catalog<'_>) -> Result<u64> {
        let options = public.options();
        let mut held = 0;
        for question in &self.questions {
            let rows = Rows::new(question.demand(public.records())?, public.records())?;
            held += question.memory(rows.frame);
        }
        let counted = held.saturating_sub(SMALL_TASKS);
        if counted > options.limits.memory {
            let needed = format_bytes((held + (8 << 20)).next_multiple_of(1 << 20));
            return Err(Error::input(format!(
                "this job needs {needed} of private memory, for its groups and 8 bytes a row for each quantile; \
                 ask for less, use a smaller sample with TABLESAMPLE, or raise --memory"
            )));
        }
        if self.room() > options.longest_answer {
            let room = format_bytes(self.room());
            let most = format_bytes(options.longest_answer);
            return Err(Error::input(format!(
                "this answer could take {room}, and the most is {most}; ask for fewer groups or results"
            )));
        }
        Ok(counted)
    }

    /// A stage for each question whose answer is not public, and then one for each survey.
    pub(super) fn statistics(&self, public: &Catalog<'_>) -> Result<Statistics> {
        let mut demands = Vec::new();
        let mut parts = Vec::new();
        let mut weights = Vec::new();
        let mut surveys = Vec::new();
        for question in self.private_questions() {
            let demand = question.demand(public.records())?;
            parts.push(question.parts(Rows::new(demand, public.records())?.frame));
            demands.push(demand);
            weights.push(PARTS - u64::from(question.has_survey()));
            surveys.extend(question.has_survey().then(|| survey_of(demand)));
        }
        for (demand, weight) in surveys {
            demands.push(demand);
            weights.push(weight);
        }
        let stages = Statistics::new(self.kind, self.description, demands, self.spend);
        Ok(stages.in_parts(parts).weighted(weights).selecting(self.selection.clone()))
    }

    fn private_questions(&self) -> impl Iterator<Item = &'a dyn Question> {
        self.questions.iter().copied().filter(|question| !question.is_public())
    }

    fn public_answers(&self, public: &Catalog<'_>) -> impl Iterator<Item = Option<Table>> {
        self.questions.iter().map(|question| question.public_answer(public.records()))
    }

    /// A public bound on the bytes of its answer's rows, as JSON.
    fn room(&self) -> u64 {
        self.questions.iter().map(|question| question.extent().json_bytes()).sum()
    }
}

/// One step on rows like those of `demand`, and its weight, which is a part for each of its steps.
fn survey_of(demand: Demand) -> (Demand, u64) {
    match demand {
        Demand::Samples { method, size, count } => {
            (Demand::Samples { method, size, count: 1 }, count)
        }
        Demand::Everything(steps) => (Demand::Everything(1), steps),
        Demand::Blocks(_) => (Demand::Everything(1), 1),
    }
}

/// With Laplace noise, the ε₀ of each step.
pub(super) fn sample_epsilon(allowance: Allowance) -> Option<f64> {
    match allowance {
        Allowance::Pure(epsilon) => Some(epsilon.get()),
        Allowance::Gaussian(_) => None,
    }
}
