//! A query that is ready to run: its releases in order, and the stages of each.

mod answer;
mod run;

use veildraw_schema::{Schema, Selection};

use crate::boundary::Picks;
use crate::program::{Op, Output, Register};
use crate::release::{Needs, Release, Statistic};
use crate::sql::{Bound, Request, bind_all, out_of_memory};
use crate::{Bounds, Demand, Error, Extent, Frame, Question, Stage, Table, Task, Terms, refuse};

/// The most noisy values that one query may release.
const MAX_VALUES: u64 = 1_000_000;
/// In hardened mode, every row is added to every group.
const MAX_HARDENED_GROUPS: usize = 4096;
const MAX_RELEASES: usize = 16;
/// The most keys of one record that a selection takes, and of all records.
const KEYS_OF_ONE: u64 = 16;
const KEYS_OF_ALL: u64 = 1 << 21;

/// A query that has been checked against all that is public.
pub struct Statement<'a> {
    schema: &'a Schema,
    /// For persons, the parts of them that the job reads.
    selection: Option<Selection>,
    bound: Bound,
    /// One for each release.
    needs: Vec<Needs>,
    phases: Vec<Phase>,
    /// The samples of a bootstrap, or 1.
    replicates: u64,
    records: u64,
    hardened: bool,
    /// The answer, if it has no release.
    known: Option<Table>,
}

/// One stage of one release.
#[derive(Clone, Copy)]
struct Phase {
    release: usize,
    work: Work,
    demand: Demand,
}

#[derive(Clone, Copy, PartialEq)]
enum Work {
    /// With so many keys from each record.
    Keys(usize),
    Survey,
    Sums,
}

impl<'a> Statement<'a> {
    /// Parses and checks the queries in `sql`, which semicolons separate, and gives the parts of
    /// persons that they read.
    pub fn parse_all(
        sql: &str,
        schema: &'a Schema,
        request: Request<'_>,
    ) -> Result<(Vec<Self>, Option<Selection>), Error> {
        match request.rows_per_person {
            Some(0) => return refuse("--rows-per-person is 0; give at least 1"),
            Some(_) if schema.tables().is_empty() => {
                return refuse(
                    "--rows-per-person is for a vault of persons, and this one protects rows; seal with --person",
                );
            }
            _ => {}
        }
        let mut statements = bind_all(sql, request, |bound, request| {
            let statement = Self::new(bound, schema, request)?;
            if !statement.phases.iter().all(|&phase| statement.is_aligned(phase)) {
                return refuse(
                    "this query mixes the slots of different tables; report it as a bug",
                );
            }
            let held = statement.held();
            Ok((statement, held))
        })?;
        let all = statements
            .iter()
            .flat_map(|statement| statement.phases.iter().map(move |&phase| (statement, phase)));
        let selection = (!schema.tables().is_empty()).then(|| {
            all.fold(Selection::least(schema), |earlier, (statement, phase)| {
                statement.bound.program.select(&statement.registers(phase), schema, earlier)
            })
        });
        statements.iter_mut().for_each(|statement| statement.selection = selection.clone());
        Ok((statements, selection))
    }

    /// The SQL, in a standard form.
    pub fn text(&self) -> &str {
        &self.bound.text
    }

    /// Its answer, if that needed no release.
    pub fn into_known(self) -> Option<Table> {
        self.known
    }

    /// Whether it needs any record.
    pub fn has_releases(&self) -> bool {
        !self.phases.is_empty()
    }

    /// Whether any table in it has a `TABLESAMPLE`.
    pub fn has_sample(&self) -> bool {
        self.bound.sample.is_some()
    }

    /// Whether it chooses privately what records are clipped to.
    pub fn chooses_clipping(&self) -> bool {
        self.phases.iter().any(|phase| phase.work == Work::Survey)
    }

    /// Whether it releases quantiles and no sums, so that Gaussian noise would only weaken it.
    pub fn has_only_quantiles(&self) -> bool {
        self.needs.iter().all(Needs::has_only_quantiles)
    }

    /// About how many times larger its errors are with Laplace noise than with Gaussian noise, if it
    /// is one of so many `queries`, and the job's ε is `ratio` times its μ.
    pub fn laplace_over_gaussian(&self, queries: usize, ratio: f64) -> f64 {
        let each = self.phases.iter().filter(|phase| phase.work != Work::Survey).map(|&phase| {
            let release = &self.bound.releases[phase.release];
            let needs = &self.needs[phase.release];
            let (sums, cells) = match phase.work {
                Work::Keys(each) => (1, each as f64 / 2.0),
                // How many groups a record is in is not known. This takes it to be a few.
                _ => (
                    needs.shares(),
                    (release.groups.min(release.space.slots()) as f64).sqrt().min(6.0),
                ),
            };
            let parts = (queries * sums) as f64 * Stage::WHOLE as f64 / self.weight(phase) as f64;
            let moves = if release.groups > 1 { 2.0 } else { 1.0 };
            let penalty = if needs.has_quantiles() { 0.5 } else { 1.0 };
            ((2.0 * parts * moves * cells.max(1.0)).sqrt() * penalty / ratio).ln()
        });
        let each: Vec<f64> = each.collect();
        (each.iter().sum::<f64>() / each.len().max(1) as f64).exp()
    }

    /// What each row's value is clamped to, by the name of its aggregate.
    pub fn bounds(&self) -> Bounds {
        let aggregates = self.bound.releases.iter().flat_map(|release| &release.aggregates);
        let bounded = aggregates.filter_map(|aggregate| {
            let (value, range) = aggregate.values[0];
            let is_count = matches!(aggregate.statistic, Statistic::Count | Statistic::Distinct);
            let is_clamped =
                self.schema.tables().is_empty() || !self.clamps_in(&[value]).is_empty();
            (!is_count && is_clamped && range.is_bounded())
                .then(|| (aggregate.name.clone(), range.ends()))
        });
        bounded.collect()
    }

    /// What the columns in those values are clamped to.
    pub fn column_bounds(&self) -> Bounds {
        let aggregates = self.bound.releases.iter().flat_map(|release| &release.aggregates);
        let measured = aggregates.filter(|aggregate| aggregate.statistic != Statistic::Count);
        self.clamps_in(&Vec::from_iter(
            measured.flat_map(|aggregate| &aggregate.values).map(|value| value.0),
        ))
    }

    fn new(mut bound: Bound, schema: &'a Schema, request: Request<'_>) -> Result<Self, Error> {
        drop_unused(&mut bound);
        let replicates = request.bootstrap.unwrap_or(1);
        check_limits(&bound, request)?;
        let epsilon = request.epsilon / (replicates * bound.releases.len().max(1) as u64) as f64;
        let mut needs = Vec::new();
        let mut phases = Vec::new();
        for (at, release) in bound.releases.iter().enumerate() {
            let own = Needs::new(
                &mut bound.program,
                release,
                request.records,
                epsilon,
                request.rows_per_person,
            );
            let phase = |work, count| Phase {
                release: at,
                work,
                demand: release.demand(request.records, count),
            };
            phases.extend(
                release.selection.as_ref().map(|keys| {
                    selecting(phase(Work::Survey, 1), release, keys.parts.len(), request)
                }),
            );
            phases.extend((own.surveys() > 0).then(|| phase(Work::Survey, 1)));
            phases.extend((own.shares() > 0).then(|| phase(Work::Sums, replicates)));
            needs.push(own);
        }
        let Request { records, hardened, .. } = request;
        let mut statement = Self {
            schema,
            selection: None,
            bound,
            needs,
            phases,
            replicates,
            records,
            hardened,
            known: None,
        };
        if hardened {
            statement.check_hardening()?;
        }
        statement.work_out_public_values(request.memory)?;
        Ok(statement)
    }

    /// Whatever needs no release is done now, so that it cannot fail after the charge.
    fn work_out_public_values(&mut self, memory: u64) -> Result<(), Error> {
        let wanted: Vec<_> = self
            .phases
            .iter()
            .flat_map(|&phase| self.registers(phase))
            .chain(self.shown())
            .collect();
        let answer = if self.phases.is_empty() {
            self.bound.space.slots() * 128 * self.bound.columns.len()
        } else {
            0
        };
        let Bound { program, wholes, .. } = &mut self.bound;
        let mut known = program.needed(wanted, |register| !program.is_known(register));
        known.retain(|&register| program.is_known(register));
        wholes.keep(&known);
        if program.size() + wholes.held(program) + wholes.cost(program, &known) + answer as u64
            > memory.max(4 << 20)
        {
            return Err(out_of_memory());
        }
        wholes.get_all(program, &known);
        if self.phases.is_empty() {
            self.known = Some(Table {
                public: true,
                ..self.table(&mut self.bound.wholes.clone(), &|_, _| {})
            });
        }
        Ok(())
    }

    fn check_hardening(&self) -> Result<(), Error> {
        for release in &self.bound.releases {
            let is_other = |one: &&crate::release::Aggregate| {
                !matches!(one.statistic, Statistic::Count | Statistic::Sum | Statistic::Average)
            };
            if let Some(other) = release.aggregates.iter().find(is_other) {
                return refuse(format!(
                    "hardened mode has only COUNT, SUM and AVG; leave out {:?}",
                    other.name
                ));
            } else if let Some(keys) = &release.selection {
                return refuse(format!(
                    "hardened mode selects no keys; list those of {0:?} with --groups {0}=A,B",
                    keys.names[0]
                ));
            } else if release.groups > MAX_HARDENED_GROUPS {
                return refuse(format!(
                    "the query has {} groups, and hardened mode takes {MAX_HARDENED_GROUPS}; list fewer with --groups",
                    release.groups
                ));
            }
        }
        match self
            .phases
            .iter()
            .find_map(|&phase| self.bound.program.unfit_for_hardening(&self.registers(phase)))
        {
            Some(what) => refuse(format!("hardened mode has no {what}")),
            None => Ok(()),
        }
    }

    /// What a stage reads of each slot.
    fn registers(&self, phase: Phase) -> Vec<Register> {
        let release = &self.bound.releases[phase.release];
        match (phase.work, &release.selection) {
            (Work::Keys(_), Some(keys)) => [&[keys.live], &keys.parts[..]].concat(),
            _ => self.needs[phase.release].registers(release),
        }
    }

    /// Whether each of those has the release's slots, by which the boundary tells records apart.
    fn is_aligned(&self, phase: Phase) -> bool {
        let own = self.bound.releases[phase.release].space;
        let mut spaces = self.registers(phase).into_iter().map(|at| self.bound.program.space(at));
        spaces.all(|space| space == own || !space.is_private())
    }

    fn weight(&self, phase: Phase) -> u64 {
        let own = |phase: &Phase| match phase.work {
            Work::Keys(_) => 4,
            Work::Survey => 2,
            Work::Sums => 6,
        };
        let steps = if phase.work == Work::Sums { 1 } else { self.replicates };
        Stage::WHOLE * own(&phase) * steps / self.phases.iter().map(own).sum::<u64>()
    }

    fn clamps_in(&self, values: &[Register]) -> Bounds {
        let used = self.bound.program.for_records(values);
        let clamps = self.bound.clamps.iter().filter(|clamp| used.binary_search(&clamp.0).is_ok());
        clamps.map(|(_, name, ends)| (name.clone(), *ends)).collect()
    }

    /// The bytes that it holds before it runs.
    fn held(&self) -> u64 {
        let answer =
            self.known.as_ref().map_or(0, |table| 128 * table.rows.len() * table.columns.len());
        self.bound.program.size() + self.bound.wholes.held(&self.bound.program) + answer as u64
    }
}

impl Question for Statement<'_> {
    fn stages(&self, _: u64) -> Result<Vec<Stage>, Error> {
        let stage = |&phase: &Phase| {
            let release = &self.bound.releases[phase.release];
            let names = Vec::from_iter(release.aggregates.iter().map(|aggregate| &*aggregate.name))
                .join(", ");
            let keys = release.selection.as_ref().map(|keys| keys.names.join(", "));
            let (purpose, parts, selects) = match phase.work {
                Work::Keys(_) => {
                    (format!("selects the keys of {}", keys.clone().unwrap_or_default()), 1, keys)
                }
                Work::Survey => (format!("chooses the limits of {names}"), 1, None),
                Work::Sums => {
                    (format!("releases {names}"), self.needs[phase.release].parts(release), None)
                }
            };
            Stage { purpose, demand: phase.demand, weight: self.weight(phase), parts, selects }
        };
        Ok(self.phases.iter().map(stage).collect())
    }

    fn memory(&self, frame: Frame) -> u64 {
        let Bound { program, wholes, releases, .. } = &self.bound;
        let machines = self.phases.iter().map(|&phase| {
            let picks = match (phase.work, phase.demand) {
                (Work::Keys(each), Demand::Samples { size, .. }) => each as u64 * (size + size / 4),
                (Work::Keys(each), _) => each as u64 * self.records,
                _ => 0,
            };
            let registers = self.registers(phase);
            program.machine_memory(&registers, wholes) + Picks::bytes(registers.len() - 1, picks)
        });
        let tallies = releases.iter().zip(&self.needs).map(|(release, needs)| {
            let records = release.sample.map_or(self.records, |sample| {
                frame.length.max(sample.size(self.records)).min(self.records)
            });
            needs.memory(release, records, self.replicates)
        });
        self.held()
            + machines.max().unwrap_or(0)
            + tallies.sum::<u64>()
            + wholes.cost(program, &self.shown())
    }

    fn extent(&self) -> Extent {
        self.largest_table()
    }

    fn is_hardened(&self) -> bool {
        self.hardened
    }

    fn public_answer(&self) -> Option<Table> {
        self.known.clone()
    }

    fn start(&self, terms: &[Terms]) -> Result<Box<dyn Task + '_>, Error> {
        Ok(Box::new(run::Run::new(self, terms)?))
    }
}

/// Takes as many keys from each record as fit, and if not even one does, a sample of the records.
fn selecting(phase: Phase, release: &Release, parts: usize, request: Request<'_>) -> Phase {
    let room = (request.memory / 3 / Picks::bytes(parts, 1)).clamp(1, KEYS_OF_ALL);
    let seen = release.seen(request.records).max(1);
    let each = (room / seen).clamp(1, KEYS_OF_ONE).min(release.space.slots() as u64);
    let sample = Demand::Samples { method: veildraw_dp::Method::Swo, size: room, count: 1 };
    Phase {
        work: Work::Keys(each as usize),
        demand: if seen > room { sample } else { phase.demand },
        ..phase
    }
}

/// Keeps the releases and aggregates that the answer depends on, so that no ε goes to the others.
fn drop_unused(bound: &mut Bound) {
    let mut wanted = answer::shown(bound);
    let mut kept = Vec::new();
    for mut release in std::mem::take(&mut bound.releases).into_iter().rev() {
        let needed = bound.program.needed(wanted.clone(), |_| true);
        let outputs =
            needed.into_iter().filter_map(|register| match bound.program.step(register).op {
                Op::Released(number, output) if number == release.number => Some(output),
                _ => None,
            });
        let outputs: Vec<Output> = outputs.collect();
        release.aggregates.retain(|own| outputs.iter().any(|output| matches!(output, Output::Estimate { aggregate, .. } if *aggregate == own.id)));
        if !outputs.is_empty() {
            wanted.push(release.group);
            wanted.extend(
                release
                    .aggregates
                    .iter()
                    .flat_map(|aggregate| &aggregate.values)
                    .map(|value| value.0),
            );
            kept.insert(0, release);
        }
    }
    bound.releases = kept;
}

fn check_limits(bound: &Bound, request: Request<'_>) -> Result<(), Error> {
    let releases = &bound.releases;
    if let Some(replicates) = request.bootstrap {
        let Some(sample) = bound.sample else {
            return refuse(
                "a bootstrap needs samples; add TABLESAMPLE (1000 ROWS) after the table's name",
            );
        };
        if !(2..=10_000).contains(&replicates) {
            return refuse(format!("the bootstrap has {replicates} samples; give 2 to 10000"));
        } else if sample.size(request.records) == request.records {
            return refuse(
                "a bootstrap needs samples that are smaller than the vault; ask for fewer rows",
            );
        } else if releases.len() > 1
            || releases.iter().any(|release| !release.views.is_empty() || release.sample.is_none())
        {
            return refuse(
                "a bootstrap repeats one GROUP BY on its sample; leave out ROLLUP, and subqueries over all records",
            );
        }
    }
    let values = releases.iter().map(|release| (release.groups * release.aggregates.len()) as u64);
    match values.sum::<u64>() * request.bootstrap.unwrap_or(1) {
        _ if releases.len() > MAX_RELEASES => refuse(format!(
            "the query has {} groupings over all records; ask for at most {MAX_RELEASES}",
            releases.len()
        )),
        ..=MAX_VALUES => Ok(()),
        count => refuse(format!(
            "groups, aggregates and samples together make {count} noisy values; ask for at most {MAX_VALUES}"
        )),
    }
}
