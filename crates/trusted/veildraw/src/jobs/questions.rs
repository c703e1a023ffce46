//! Runs any questions that were declared together as one job.
//!
//! Each has its stages, in order. If none has any, there is no plan, no charge and no permit, so no
//! record can be read.

use veildraw_dp::{Allowance, closed};
use veildraw_query::{Demand, Frame, Question, Stage, Task, Terms};
use veildraw_sample::format_bytes;
use veildraw_schema::Selection;

use super::answer::Answer;
use crate::run::{Catalog, Job, Needs, Permit, Plan, Rows, Runner, Spend, Statistics, Step};
use crate::{Error, Neighbours, Result, Table};

/// Tasks may hold this much beside the private memory that samplers get.
const SMALL_TASKS: u64 = 1 << 20;

pub(super) struct Questions<'a> {
    /// What the ledger lists.
    pub(super) kind: &'static str,
    pub(super) description: &'a str,
    pub(super) questions: Vec<&'a dyn Question>,
    /// On persons, the parts of them that the questions read.
    pub(super) selection: Option<Selection>,
    pub(super) spend: Spend,
}

/// A stage of a question, as it was planned.
pub(super) struct Planned {
    pub(super) stage: Stage,
    /// Its number in the plan.
    number: usize,
    pub(super) rows: Rows,
    pub(super) terms: Terms,
}

pub(super) struct Started<'a> {
    /// For each question. One whose answer is public has no stages, and no task.
    stages: Vec<Vec<Planned>>,
    tasks: Vec<Option<Box<dyn Task + 'a>>>,
    private: bool,
}

impl<'a> Job for Questions<'a> {
    type Ready = Started<'a>;
    type Output = Answer;

    fn has_hardened_form(&self) -> bool {
        self.questions.iter().all(|question| question.is_hardened())
    }

    fn plan<'c>(&self, public: &'c Catalog<'_>) -> Result<(Plan<'c>, Started<'a>)> {
        let (plan, stages) = self.planned(public, self.check_fit(public)?)?;
        let tasks = self.questions.iter().zip(&stages).map(|(question, own)| {
            (!own.is_empty()).then(|| question.start(&terms_of(own))).transpose()
        });
        let tasks = tasks.collect::<Result<_, _>>()?;
        Ok((plan, Started { stages, tasks, private: public.options().is_private() }))
    }

    fn needs(&self, _: &Started<'a>) -> Needs {
        Needs { result: self.room(), ..Needs::default() }
    }

    fn run(&self, started: Started<'a>, mut permit: Permit) -> Result<Answer> {
        let Started { stages, mut tasks, private } = started;
        let owners: Vec<usize> =
            (0..stages.len()).flat_map(|at| vec![at; stages[at].len()]).collect();
        // One pass serves the same turn of every question.
        for turn in 0..stages.iter().map(Vec::len).max().unwrap_or(0) {
            let numbers = stages.iter().filter_map(|own| Some(own.get(turn)?.number));
            permit.read(&Vec::from_iter(numbers), |number, step| {
                match (&mut tasks[owners[number]], step) {
                    (Some(task), Step::Rows { rows, mask }) => task.add(rows, mask),
                    (Some(task), Step::End { random, .. }) => task.end_sample(random),
                    (None, _) => {}
                }
                Ok(())
            })?;
        }
        let (receipt, mut random) = permit.finish()?;
        let each = self.questions.iter().zip(tasks).zip(&stages);
        let tables = each.filter_map(|((question, task), own)| {
            let (Some(task), Some(Planned { rows, terms, .. })) = (task, own.last()) else {
                return question.public_answer();
            };
            let mut table: Table = task.finish(&mut random);
            table.method = rows.method;
            table.sample_size = rows.method.map(|_| rows.frame.size);
            table.samples = rows.samples;
            table.sample_epsilon = sample_epsilon(terms.allowance);
            Some(table)
        });
        Ok(Answer {
            tables: tables.collect(),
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

impl Questions<'_> {
    /// Answers them, and has the job charged unless every answer is public.
    pub(super) fn answer(&self, runner: &Runner<'_>) -> Result<Answer> {
        if !self.is_free(runner.records())? {
            return runner.run(self);
        }
        let public = runner.preview(self)?;
        self.check_fit(&public)?;
        Ok(Answer {
            tables: self.questions.iter().filter_map(|question| question.public_answer()).collect(),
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
    pub(super) fn is_free(&self, records: u64) -> Result<bool> {
        Ok(self.stages(records)?.iter().all(Vec::is_empty))
    }

    /// The private memory that its tasks take from the samplers, if they and its answer fit.
    pub(super) fn check_fit(&self, public: &Catalog<'_>) -> Result<u64> {
        let options = public.options();
        let mut held = 0;
        for (question, own) in self.questions.iter().zip(self.stages(public.records())?) {
            let rows =
                own.last().map(|stage| Rows::new(stage.demand, public.records())).transpose()?;
            held += question
                .memory(rows.map_or(Frame::everything(public.records()), |rows| rows.frame));
        }
        let counted = held.saturating_sub(SMALL_TASKS);
        if counted > options.limits.memory {
            let needed = format_bytes((held + (8 << 20)).next_multiple_of(1 << 20));
            return Err(Error::input(format!(
                "this job needs {needed} of private memory, for its groups, its joins and 8 bytes a row for each quantile; \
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

    /// The plan, which leaves the tasks so many bytes, and each question's stages in it.
    pub(super) fn planned<'c>(
        &self,
        public: &'c Catalog<'_>,
        held: u64,
    ) -> Result<(Plan<'c>, Vec<Vec<Planned>>)> {
        let stages = self.stages(public.records())?;
        let all = || stages.iter().flatten();
        let selections: Vec<_> = all().filter_map(|stage| stage.selects.as_ref()).collect();
        // Selecting keys takes half of the δ that is offered and left.
        let key_delta = self.spend.delta.get().min(public.funds().delta_left) / 2.0;
        let key_delta = match selections.first() {
            Some(name) if key_delta == 0.0 => {
                return Err(Error::input(format!(
                    "`{name}` has no public keys, and selecting them needs a δ, where the job or the budget has none; \
                     list them with --groups {name}=A,B, or give bins with --groups {name}=0..10,10..20"
                )));
            }
            first => first.map_or(0.0, |_| key_delta),
        };
        let reads_all = all().all(|stage| matches!(stage.demand, Demand::Everything(_)));
        let replaces = match public.funds().neighbours().closed() {
            closed::Neighbours::ZeroOut => !(reads_all && self.kind == "query"),
            closed::Neighbours::Replace => true,
        };
        let statistics = Statistics::new(
            self.kind,
            self.description,
            all().map(|stage| stage.demand).collect(),
            self.spend,
        )
        .in_parts(all().map(|stage| if replaces { stage.parts } else { 1 }).collect())
        .weighted(all().map(|stage| stage.weight).collect())
        .selecting(self.selection.clone())
        .selecting_keys(key_delta)
        .under(if replaces { Neighbours::Replace } else { Neighbours::ZeroOut });
        let plan = statistics.holding(held).plan(public)?;

        let key_delta = key_delta / selections.len().max(1) as f64;
        let mut numbered = plan.stages().iter().enumerate();
        let mut planned = Vec::new();
        for own in stages {
            let own = own.into_iter().zip(&mut numbered).map(|(stage, (number, in_plan))| {
                let (rows, allowance) = in_plan.statistic()?;
                Ok(Planned {
                    stage,
                    number,
                    rows,
                    terms: Terms { frame: rows.frame, allowance, replaces, key_delta },
                })
            });
            planned.push(own.collect::<Result<_>>()?);
        }
        Ok((plan, planned))
    }

    fn stages(&self, records: u64) -> Result<Vec<Vec<Stage>>> {
        Ok(self
            .questions
            .iter()
            .map(|question| question.stages(records))
            .collect::<Result<_, _>>()?)
    }

    /// A public bound on the bytes of its answer's rows, as JSON.
    fn room(&self) -> u64 {
        self.questions.iter().map(|question| question.extent().json_bytes()).sum()
    }
}

pub(super) fn terms_of(stages: &[Planned]) -> Vec<Terms> {
    stages.iter().map(|stage| stage.terms).collect()
}

/// With Laplace noise, the ε₀ of each step.
pub(super) fn sample_epsilon(allowance: Allowance) -> Option<f64> {
    match allowance {
        Allowance::Pure(epsilon) => Some(epsilon.get()),
        Allowance::Gaussian(_) => None,
    }
}
