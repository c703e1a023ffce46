//! Runs a query on persons: an optional survey that chooses the limits, and then the sums.

use veildraw_dp::{Allowance, Random};
use veildraw_kernel::clamp_to_whole;
use veildraw_kernel::oblivious::select;
use veildraw_schema::Slots;

use super::PersonQuery;
use super::estimate::Evidence;
use super::limit::Choice;
use super::needs::{Measure, Source, is_bounded};
use super::sorted::{Sorted, Terms};
use crate::boundary::{ClippedSums, Contribution, Metric, NoisySums, SUMS};
use crate::expression::Registers;
use crate::sql::Aggregate;
use crate::{Clipping, Error, Estimate, Frame, Table, Task, bootstrap};

/// How far an interval reaches when nothing is known.
const UNKNOWN: f64 = 1e100;

pub(super) struct Tally<'a> {
    query: &'a PersonQuery<'a>,
    frame: Frame,
    metric: Metric,
    is_surveying: bool,
    measures: Vec<Summed<'a>>,
    columns: Vec<Sorted<'a>>,
    /// For each group and aggregate, the estimate from each sample so far.
    replicates: Vec<Vec<Vec<Estimate>>>,
    slots: Slots,
    registers: Registers,
    /// For each slot of some persons: its group, and whether it counts.
    groups: Vec<(usize, bool)>,
    /// Their values, for each measure and then each column.
    values: Vec<Vec<f64>>,
    person: Contribution,
}

struct Summed<'a> {
    measure: &'a Measure,
    choices: [Option<Choice>; SUMS],
    sums: ClippedSums,
    /// For each group, the noisy sums of all samples so far.
    released: Vec<NoisySums>,
}

impl<'a> Tally<'a> {
    pub(super) fn new(
        query: &'a PersonQuery<'a>,
        frame: Frame,
        allowance: Allowance,
    ) -> Result<Self, Error> {
        let PersonQuery { statement, reader, needs } = query;
        let groups = statement.groups;
        let share = allowance.split(needs.shares());
        let mut measures = Vec::new();
        for measure in &needs.measures {
            let mut summed = Summed {
                measure,
                choices: measure.sizes.map(|size| size.map(Choice::new)),
                sums: ClippedSums::new(measure.sums(), groups, share, frame.is_sample())?,
                released: vec![NoisySums::default(); groups],
            };
            summed.take_limits();
            measures.push(summed);
        }
        let terms = Terms { allowance: share, groups, frame, max_rows: reader.max_rows() };
        let mut columns = Vec::new();
        for (at, column) in needs.columns.iter().enumerate() {
            let own = needs.quantiles.iter().enumerate().filter(|(_, (column, _))| *column == at);
            columns.push(Sorted::new(
                column,
                own.map(|(at, &(_, fraction))| (at, fraction)),
                terms,
            )?);
        }
        let mut registers = statement.program.registers();
        registers.hardened = statement.hardened;
        Ok(Self {
            query,
            frame,
            metric: Metric::of(allowance),
            is_surveying: false,
            values: vec![Vec::new(); measures.len() + columns.len()],
            measures,
            columns,
            replicates: vec![vec![Vec::new(); statement.aggregates.len()]; groups],
            slots: Slots::default(),
            registers,
            groups: Vec::new(),
            person: Contribution::new(groups, statement.hardened),
        })
    }

    /// See [`PersonQuery::margins`].
    pub(super) fn margins(&self) -> Vec<[f64; 2]> {
        let PersonQuery { statement, reader, needs } = self.query;
        let margins = |(aggregate, source): (&Aggregate, &Source)| {
            let halvings = 1 + i32::from(statement.filtered) + i32::from(aggregate.filtered);
            let rows = 0.5f64.powi(halvings) * reader.max_rows() as f64 / statement.groups as f64;
            match *source {
                Source::Quantile(at) => self.columns[needs.quantiles[at].0]
                    .margins(at, rows * self.frame.size as f64)
                    .map(|margin| margin * aggregate.scale.abs()),
                Source::Measure(at) if !is_bounded(needs.measures[at].range) => [f64::NAN; 2],
                Source::Measure(at) => [1.0 - self.frame.rate(), 0.0].map(|unseen| {
                    let samples = statement.replicates as f64;
                    let typical =
                        needs.measures[at].typical(rows, self.frame.size as f64 * samples);
                    let evidence = Evidence { unseen, ..self.evidence(at, typical, samples) };
                    let Estimate { value, low, high, .. } =
                        aggregate.transform(evidence.estimate(aggregate.statistic));
                    (high - value).max(value - low)
                }),
            }
        };
        statement.aggregates.iter().zip(&needs.sources).map(margins).collect()
    }

    /// Finds the group and the values of every slot of some persons.
    fn evaluate(&mut self, records: &[u8]) {
        let PersonQuery { statement, reader, needs } = self.query;
        reader.read(records, &mut self.slots);
        self.groups.clear();
        self.values.iter_mut().for_each(Vec::clear);
        let slots = (self.slots.rows(), Some(self.slots.filled()));
        let mut spare = (0..statement.groups as u64).cycle();
        statement.program.batches(
            statement.schema,
            slots,
            &mut self.registers,
            |registers, filled| {
                for (&group, &filled) in registers.get(statement.group).iter().zip(filled) {
                    let counts = filled & !group.is_nan();
                    let own = clamp_to_whole(group, 0, statement.groups as i64 - 1) as u64;
                    // If all empty slots met in one group, their time would show how many there are.
                    let group = select(counts, own, spare.next().unwrap_or(0));
                    self.groups.push((group as usize, counts));
                }
                let of_measures = needs.measures.iter().map(|measure| measure.value);
                let wanted = of_measures.chain(needs.columns.iter().map(|column| column.value));
                for (values, register) in self.values.iter_mut().zip(wanted) {
                    values.extend_from_slice(registers.get(register));
                }
            },
        );
    }

    /// Hands the boundary one of the persons who were just evaluated.
    fn add_person(&mut self, at: usize, is_real: bool) {
        let max_rows = self.query.reader.max_rows();
        let groups = &self.groups[at * max_rows..][..max_rows];
        let slots = |values: usize| {
            let pairs = groups.iter().zip(&self.values[values][at * max_rows..]);
            pairs.map(move |(&(group, counts), &x)| (group, x, counts & is_real))
        };
        for (values, summed) in self.measures.iter_mut().enumerate() {
            let terms =
                slots(values).map(|(group, x, counts)| (group, summed.measure.terms(x, counts)));
            self.person.gather(terms);
            if self.is_surveying {
                for (choice, norm) in summed.choices.iter_mut().zip(self.person.norms(self.metric))
                {
                    choice.iter_mut().for_each(|choice| choice.survey(norm));
                }
            } else {
                summed.sums.add(&self.person);
            }
        }
        for (values, column) in (self.measures.len()..).zip(&mut self.columns) {
            if self.is_surveying {
                column.survey(slots(values).map(|(_, x, counts)| (x, counts)));
            } else {
                column.add(slots(values));
            }
        }
    }

    fn end_survey(&mut self, random: &mut Random) {
        for summed in &mut self.measures {
            for choice in summed.choices.iter_mut().flatten() {
                choice.end_survey(self.query.statement.groups, random);
            }
            summed.take_limits();
        }
        self.columns.iter_mut().for_each(|column| column.end_survey(random));
        self.is_surveying = false;
    }

    fn evidence(&self, measure: usize, noisy: NoisySums, samples: f64) -> Evidence<'a> {
        let Summed { measure, sums, .. } = &self.measures[measure];
        Evidence {
            measure,
            noisy,
            margins: sums.margins(),
            limits: sums.limits(),
            frame: self.frame,
            samples,
            unseen: 1.0 - self.frame.rate(),
        }
    }

    /// One estimate from all samples.
    fn combined(&self, group: usize, at: usize) -> Estimate {
        let aggregate = &self.query.statement.aggregates[at];
        let each = &self.replicates[group][at];
        let pooled = match self.query.needs.sources[at] {
            Source::Measure(at) => {
                let evidence =
                    self.evidence(at, self.measures[at].released[group], each.len() as f64);
                Some(aggregate.transform(evidence.estimate(aggregate.statistic)))
            }
            Source::Quantile(_) => None,
        };
        bootstrap::combine(each, pooled, self.frame)
    }

    fn clipping(&self) -> Vec<Clipping> {
        let PersonQuery { statement, needs, .. } = self.query;
        let names = |uses: &dyn Fn(Source) -> bool| -> Vec<String> {
            let named = statement.aggregate_names().zip(&needs.sources);
            named.filter(|(_, source)| uses(**source)).map(|(name, _)| name.into()).collect()
        };
        let mut all = Vec::new();
        for (at, summed) in self.measures.iter().enumerate() {
            let names = names(&|source| source == Source::Measure(at));
            for (choice, of) in summed.choices.iter().zip(["rows", "sum", "squares"]) {
                all.extend(
                    choice.iter().map(|choice| choice.report(names.clone(), of, self.frame.rate())),
                );
            }
        }
        for (at, column) in self.columns.iter().enumerate() {
            let names = names(
                &|source| matches!(source, Source::Quantile(q) if needs.quantiles[q].0 == at),
            );
            all.push(column.rows.report(names.clone(), "rows", self.frame.rate()));
            all.extend(
                column
                    .reach
                    .iter()
                    .map(|reach| reach.report(names.clone(), "values", self.frame.rate())),
            );
        }
        all
    }
}

impl Task for Tally<'_> {
    fn begin_survey(&mut self, allowance: Allowance) -> Result<(), Error> {
        let share = allowance.split(self.query.needs.surveys());
        self.is_surveying = true;
        let of_sums =
            self.measures.iter_mut().flat_map(|summed| summed.choices.iter_mut().flatten());
        let of_columns = self.columns.iter_mut();
        let of_columns =
            of_columns.flat_map(|column| [&mut column.rows].into_iter().chain(&mut column.reach));
        of_sums.chain(of_columns).try_for_each(|choice| choice.begin_survey(share))
    }

    fn add(&mut self, records: &[u8], mask: Option<&[bool]>) {
        let width = self.query.reader.record_width();
        let at_once = self.query.persons_at_once();
        for (first, records) in (0..).step_by(at_once).zip(records.chunks(at_once * width)) {
            self.evaluate(records);
            for at in 0..records.len() / width {
                self.add_person(at, mask.is_none_or(|mask| mask[first + at]));
            }
        }
    }

    fn end_sample(&mut self, random: &mut Random) {
        if self.is_surveying {
            return self.end_survey(random);
        }
        let PersonQuery { statement, needs, .. } = self.query;
        let noisy: Vec<_> = self.measures.iter_mut().map(|summed| summed.release(random)).collect();
        let mut quantiles = vec![Vec::new(); needs.quantiles.len()];
        self.columns.iter_mut().for_each(|column| column.release(&mut quantiles, random));
        for group in 0..statement.groups {
            for (at, aggregate) in statement.aggregates.iter().enumerate() {
                let estimate = match needs.sources[at] {
                    Source::Measure(at) => {
                        self.evidence(at, noisy[at][group], 1.0).estimate(aggregate.statistic)
                    }
                    Source::Quantile(at) => quantiles[at][group].clone(),
                };
                self.replicates[group][at].push(aggregate.transform(estimate));
            }
        }
    }

    fn finish(self: Box<Self>, _: &mut Random) -> Table {
        let statement = &self.query.statement;
        let clipping = self.clipping();
        let estimate = |group: usize, (at, name): (usize, &str)| {
            let estimate = self.combined(group, at);
            // A guessed limit may have clipped nearly everything away, and a narrow interval would mislead.
            let is_guess = |limit: &Clipping| {
                !limit.reliable && limit.aggregates.iter().any(|own| own == name)
            };
            match clipping.iter().any(is_guess) {
                true => Estimate {
                    low: (-UNKNOWN).min(estimate.low),
                    high: UNKNOWN.max(estimate.high),
                    ..estimate
                },
                false => estimate,
            }
        };
        let row = |group| {
            statement.aggregate_names().enumerate().map(|named| estimate(group, named)).collect()
        };
        let table = statement.table(&(0..statement.groups).map(row).collect::<Vec<_>>());
        Table { clipping, ..table }
    }
}

impl Summed<'_> {
    fn take_limits(&mut self) {
        let limit =
            |choice: &Option<Choice>| choice.as_ref().map_or(1.0, |choice| choice.limit.norm);
        self.sums.set_limits(self.choices.each_ref().map(limit));
    }

    fn release(&mut self, random: &mut Random) -> Vec<NoisySums> {
        let noisy = self.sums.release(random);
        for (all, this) in self.released.iter_mut().zip(&noisy) {
            let all = all.sums.iter_mut().chain(all.products.as_flattened_mut());
            let this = this.sums.iter().chain(this.products.as_flattened());
            all.zip(this).for_each(|(all, this)| *all += this);
        }
        noisy
    }
}
