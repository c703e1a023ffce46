//! Runs a query: adds up each sample's rows by group, and releases each sample with its own noise.

use veildraw_dp::{Allowance, Random};
use veildraw_kernel::{clamp_to_whole, oblivious};

use crate::expression::{Range, Register, Registers};
use crate::interval::Evidence;
use crate::moments::{Measure, Noises, Three};
use crate::quantile::{Fraction, Quantile, Values};
use crate::sql::{Aggregate, Statistic};
use crate::{Demand, Error, Estimate, Frame, Question, Statement, Table, Task, bootstrap};

impl Question for Statement<'_> {
    fn demand(&self, records: u64) -> Result<Demand, Error> {
        self.rows_wanted(records)
    }

    fn memory(&self, frame: Frame) -> u64 {
        let Needs { measures, columns, quantiles, .. } = Needs::new(self, frame);
        let each_group =
            72 * measures.len() + 128 * self.aggregates.len() + 2200 * quantiles.len().min(1);
        let replicates = 64 * self.aggregates.len() as u64 * self.replicates;
        let values = 8 * columns.len() as u64 * frame.length;
        self.program.memory() + values + (each_group as u64 + replicates) * self.groups as u64
    }

    fn extent(&self) -> crate::Extent {
        self.largest_table()
    }

    fn is_hardened(&self) -> bool {
        self.hardened
    }

    fn is_public(&self) -> bool {
        self.aggregates.iter().all(|aggregate| aggregate.constant.is_some())
    }

    fn public_answer(&self, records: u64) -> Option<Table> {
        let estimates = self.aggregates.iter().map(|aggregate| {
            let mut estimate = aggregate.public_estimate(records)?;
            if self.replicates > 1 {
                estimate.standard_error = Some(0.0);
                estimate.replicates = vec![estimate.value; self.replicates as usize];
            }
            Some(estimate)
        });
        let estimates = estimates.collect::<Option<Vec<_>>>()?;
        Some(Table { public: true, ..self.table(&[estimates]) })
    }

    fn parts(&self, frame: Frame) -> u64 {
        let needs = Needs::new(self, frame);
        let halved = self.groups > 1
            && needs.quantiles.is_empty()
            && needs.measures.iter().all(Measure::halves_by_group);
        needs.shares() as u64 * if halved { 2 } else { 1 }
    }

    fn start(&self, frame: Frame, allowance: Allowance) -> Result<Box<dyn Task + '_>, Error> {
        Ok(Box::new(Tally::new(self, frame, allowance)?))
    }
}

impl Statement<'_> {
    /// For each aggregate, half the width of its interval, and of the part that is noise. It reads
    /// nothing: it supposes that values spread evenly over their bounds and rows over the groups,
    /// and that each `WHERE` or `FILTER` keeps half of them.
    pub fn margins(&self, frame: Frame, allowance: Allowance) -> Result<Vec<[f64; 2]>, Error> {
        let tally = Tally::new(self, frame, allowance)?;
        let margins =
            self.aggregates.iter().zip(&tally.needs.sources).map(|(aggregate, source)| {
                let kept =
                    [self.filtered, aggregate.filtered].map(|half| if half { 0.5 } else { 1.0 });
                let rows = kept[0] * kept[1] * frame.size as f64 / self.groups as f64;
                match *source {
                    Source::Public(_) => [0.0; 2],
                    Source::Measure(at) => {
                        let sums = tally.needs.measures[at].typical(rows * self.replicates as f64);
                        let evidence = tally.evidence(at, sums, self.replicates);
                        [evidence, evidence.without_sampling_error()].map(|evidence| {
                            let estimate = tally.estimate(aggregate, &evidence);
                            (estimate.high - estimate.value).max(estimate.value - estimate.low)
                        })
                    }
                    Source::Quantile(at) => [rows, 0.0].map(|count| {
                        let share = (tally.quantiles[at].margin(count) / rows).min(0.5);
                        share * (aggregate.range.high - aggregate.range.low) * aggregate.scale.abs()
                    }),
                }
            });
        Ok(margins.collect())
    }
}

/// What a query releases. Aggregates that need the same thing share it, and its cost.
#[derive(Default)]
struct Needs {
    measures: Vec<Measure>,
    /// The values that quantiles are taken of.
    columns: Vec<(Register, Range)>,
    quantiles: Vec<(usize, Fraction)>,
    /// One for each aggregate.
    sources: Vec<Source>,
}

enum Source {
    /// It follows from the count of records.
    Public(Estimate),
    Measure(usize),
    Quantile(usize),
}

impl Needs {
    fn new(statement: &Statement<'_>, frame: Frame) -> Self {
        let mut needs = Self::default();
        for aggregate in &statement.aggregates {
            if let Some(exact) = aggregate.public_estimate(frame.records) {
                needs.sources.push(Source::Public(exact));
                continue;
            }
            let Aggregate { statistic, value, range, filtered, .. } = *aggregate;
            let complete = !statement.selective && !filtered;
            let mut measure = |measure| Source::Measure(place(&mut needs.measures, measure));
            let source = match statistic {
                // The mean of all rows spares a Poisson sum the error of the sample's size.
                Statistic::Sum if complete && frame.poisson && frame.is_sample() => {
                    measure(Measure::mean_of_all(value, range))
                }
                Statistic::Rows | Statistic::Count | Statistic::Sum => {
                    measure(Measure::total(value, range, frame.is_sample()))
                }
                Statistic::Average | Statistic::Variance { .. } => {
                    let is_variance = |other: &Aggregate| {
                        other.value == value
                            && matches!(other.statistic, Statistic::Variance { .. })
                    };
                    measure(Measure::mean(
                        value,
                        range,
                        statement.aggregates.iter().any(is_variance),
                    ))
                }
                Statistic::Quantile(fraction) => {
                    let column = place(&mut needs.columns, (value, range));
                    Source::Quantile(place(&mut needs.quantiles, (column, fraction)))
                }
            };
            needs.sources.push(source);
        }
        needs
    }

    /// The equal shares that an allowance is split into.
    fn shares(&self) -> usize {
        self.measures.len() + self.quantiles.len()
    }
}

struct Tally<'a> {
    statement: &'a Statement<'a>,
    frame: Frame,
    needs: Needs,
    noises: Vec<Noises>,
    quantiles: Vec<Quantile>,
    registers: Registers,
    /// This sample's exact sums for each measure and group, and its values for each column.
    exact: Vec<Vec<Three<i128>>>,
    values: Vec<Values>,
    /// The noisy sums of all samples so far, for each measure and group.
    released: Vec<Vec<Three<f64>>>,
    /// For each group and aggregate, the estimate from each sample so far.
    replicates: Vec<Vec<Vec<Estimate>>>,
}

impl<'a> Tally<'a> {
    fn new(
        statement: &'a Statement<'a>,
        frame: Frame,
        allowance: Allowance,
    ) -> Result<Self, Error> {
        let (needs, groups) = (Needs::new(statement, frame), statement.groups);
        let share = allowance.split(needs.shares());
        let noises = needs.measures.iter().map(|measure| measure.noise(share, groups > 1));
        let quantiles = needs.quantiles.iter().map(|&(_, fraction)| {
            Quantile::new(fraction, share, groups > 1, 1.0 - frame.rate(), frame.length)
        });
        let mut registers = statement.program.registers();
        registers.hardened = statement.hardened;
        Ok(Self {
            statement,
            frame,
            noises: noises.collect::<Result<_, _>>()?,
            quantiles: quantiles.collect::<Result<_, _>>()?,
            registers,
            exact: vec![vec![[0; 3]; groups]; needs.measures.len()],
            values: needs.columns.iter().map(|&(_, range)| Values::new(range, groups)).collect(),
            released: vec![vec![[0.0; 3]; groups]; needs.measures.len()],
            replicates: vec![vec![Vec::new(); statement.aggregates.len()]; groups],
            needs,
        })
    }

    fn evidence(&self, measure: usize, sums: Three<f64>, samples: u64) -> Evidence {
        Evidence::new(
            self.needs.measures[measure],
            sums,
            self.noises[measure].margins(),
            self.frame,
            samples,
        )
    }

    fn estimate(&self, aggregate: &Aggregate, evidence: &Evidence) -> Estimate {
        let complete = !self.statement.selective && !aggregate.filtered;
        let estimate = match aggregate.statistic {
            Statistic::Average => evidence.mean(complete),
            Statistic::Variance { population, root } => {
                evidence.variance(complete, population).map(|v| if root { v.sqrt() } else { v })
            }
            _ => evidence.total(),
        };
        aggregate.transform(estimate)
    }

    /// One estimate from all samples.
    fn combined(&self, group: usize, at: usize) -> Estimate {
        let each = &self.replicates[group][at];
        let pooled = match self.needs.sources[at] {
            Source::Measure(measure) => {
                let evidence =
                    self.evidence(measure, self.released[measure][group], each.len() as u64);
                Some(self.estimate(&self.statement.aggregates[at], &evidence))
            }
            Source::Public(_) | Source::Quantile(_) => None,
        };
        bootstrap::combine(each, pooled, self.frame)
    }
}

impl Task for Tally<'_> {
    fn add(&mut self, rows: &[u8], mask: Option<&[bool]>) {
        let Statement { schema, program, group, groups, .. } = self.statement;
        self.values.iter_mut().for_each(|values| values.reserve(self.frame.length));
        program.batches(schema, (rows, mask), &mut self.registers, |registers, mask| {
            let rows = registers.get(*group).iter().zip(mask);
            let rows = rows.map(|(&group, &real)| {
                (clamp_to_whole(group, 0, *groups as i64 - 1) as usize, real & !group.is_nan())
            });
            for (measure, exact) in self.needs.measures.iter().zip(&mut self.exact) {
                let terms = rows.clone().zip(registers.get(measure.value));
                for (group, terms) in
                    terms.map(|((group, counts), &x)| (group, measure.terms(x, counts)))
                {
                    if !registers.hardened {
                        add(&mut exact[group], terms);
                        continue;
                    }
                    // The address of the row's own group would show which that is.
                    for (each, sums) in exact.iter_mut().enumerate() {
                        let keep = oblivious::mask(each == group) as i64;
                        add(sums, terms.map(|term| term & keep));
                    }
                }
            }
            for (&(value, _), values) in self.needs.columns.iter().zip(&mut self.values) {
                rows.clone()
                    .zip(registers.get(value))
                    .for_each(|((group, counts), &x)| values.push(group, x, counts));
            }
        });
    }

    fn end_sample(&mut self, random: &mut Random) {
        let release = |(exact, noises): (&mut Vec<Three<i128>>, &Noises)| -> Vec<Three<f64>> {
            exact.iter_mut().map(|exact| noises.release(std::mem::take(exact), random)).collect()
        };
        let noisy: Vec<_> = self.exact.iter_mut().zip(&self.noises).map(release).collect();
        let sums =
            self.released.iter_mut().flatten().flatten().zip(noisy.iter().flatten().flatten());
        sums.for_each(|(all, this)| *all += this);

        let sorted: Vec<_> = self.values.iter_mut().map(Values::sort).collect();
        let quantiles = self.quantiles.iter().zip(&self.needs.quantiles);
        let quantiles: Vec<_> =
            quantiles.map(|(quantile, need)| quantile.release(&sorted[need.0], random)).collect();
        drop(sorted);

        for group in 0..self.statement.groups {
            for (at, aggregate) in self.statement.aggregates.iter().enumerate() {
                let estimate = match self.needs.sources[at] {
                    Source::Public(ref exact) => exact.clone(),
                    Source::Measure(at) => {
                        self.estimate(aggregate, &self.evidence(at, noisy[at][group], 1))
                    }
                    Source::Quantile(at) => aggregate.transform(quantiles[at][group].clone()),
                };
                self.replicates[group][at].push(estimate);
            }
        }
    }

    fn finish(self: Box<Self>, _: &mut Random) -> Table {
        let row = |group| {
            (0..self.statement.aggregates.len()).map(|at| self.combined(group, at)).collect()
        };
        self.statement.table(&(0..self.statement.groups).map(row).collect::<Vec<_>>())
    }
}

#[inline(always)]
fn add(sums: &mut Three<i128>, terms: Three<i64>) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += i128::from(term));
}

/// The index of `item`, which is added if it is new.
pub(crate) fn place<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items.iter().position(|known| *known == item).unwrap_or_else(|| {
        items.push(item);
        items.len() - 1
    })
}
