//! Runs a release's survey, if it has one, and then its sums and quantiles.

use veildraw_dp::{Allowance, Random};
use veildraw_kernel::{clamp_to_whole, oblivious, pick};

use super::estimate::Evidence;
use super::limit::Choice;
use super::needs::{Bundle, Needs, SUM, Source, is_bounded};
use super::sorted::{Conditions, Sorted};
use super::{Aggregate, Release, Statistic};
use crate::boundary::{ClippedSums, Contribution, DistinctCounts, Metric, NoisySums, SUMS, Sum};
use crate::moments::{Noises, Sums};
use crate::program::Machine;
use crate::table::UNKNOWN;
use crate::{Clipping, Error, Estimate, Terms, bootstrap, interval};

pub(crate) struct Tally<'a> {
    release: &'a Release,
    needs: &'a Needs,
    terms: Terms,
    hardened: bool,
    is_surveying: bool,
    measures: Vec<Measured>,
    bundles: Vec<Clipped<'a>>,
    columns: Vec<Sorted<'a>>,
    distincts: Vec<DistinctCounts>,
    record: Contribution,
    /// For each sample so far, each aggregate's estimate in each group.
    pub(crate) replicates: Vec<Vec<Vec<Estimate>>>,
}

/// For each group, this sample's exact sums, and the noisy ones of all samples so far.
struct Measured {
    noises: Noises,
    exact: Vec<Sums<i128>>,
    released: Vec<Sums<f64>>,
}

struct Clipped<'a> {
    bundle: &'a Bundle,
    choices: [Option<Choice>; SUMS],
    sums: ClippedSums,
    released: Vec<NoisySums>,
}

/// Noisy sums of one or more samples, in one group or added over several.
struct Totals<'a> {
    measures: &'a dyn Fn(usize) -> Sums<f64>,
    bundles: &'a dyn Fn(usize) -> NoisySums,
    samples: u64,
    groups: usize,
    with_sampling_error: bool,
}

impl<'a> Tally<'a> {
    pub(crate) fn new(
        release: &'a Release,
        needs: &'a Needs,
        terms: Terms,
        hardened: bool,
    ) -> Result<Self, Error> {
        let groups = release.groups;
        let share = terms.allowance.split(needs.shares());
        let measures = needs.measures.iter().map(|measure| {
            let noises = measure.noise(share, groups > 1, terms.replaces)?;
            Ok(Measured { noises, exact: vec![[0; 4]; groups], released: vec![[0.0; 4]; groups] })
        });
        let bundles = needs.bundles.iter().map(|bundle| {
            let choices = bundle.sizes.map(|size| size.map(Choice::new));
            let mut sums = ClippedSums::new(bundle.sums(), groups, share, &terms)?;
            sums.set_limits(limits_of(&choices));
            Ok(Clipped { bundle, choices, sums, released: vec![NoisySums::default(); groups] })
        });
        let max_rows = release.space.slots();
        let conditions = Conditions {
            allowance: share,
            groups,
            frame: terms.frame,
            max_rows,
            replaces: terms.replaces,
        };
        let columns = needs.columns.iter().enumerate().map(|(at, column)| {
            let own = needs.quantiles.iter().enumerate().filter(|(_, (column, _))| *column == at);
            Sorted::new(column, own.map(|(at, &(_, fraction))| (at, fraction)), conditions)
        });
        let distincts = needs
            .distincts
            .iter()
            .map(|one| DistinctCounts::new(one.each, one.parts.len(), groups, share, &terms));
        Ok(Self {
            release,
            needs,
            terms,
            hardened,
            is_surveying: false,
            measures: measures.collect::<Result<_, Error>>()?,
            bundles: bundles.collect::<Result<_, Error>>()?,
            columns: columns.collect::<Result<_, _>>()?,
            distincts: distincts.collect::<Result<_, _>>()?,
            record: Contribution::new(groups, max_rows, hardened),
            replicates: Vec::new(),
        })
    }

    /// Makes the next sample or pass a survey.
    pub(crate) fn begin_survey(&mut self, terms: &Terms) -> Result<(), Error> {
        let share = terms.allowance.split(self.needs.surveys());
        self.is_surveying = true;
        for Clipped { bundle, choices, .. } in &mut self.bundles {
            for (choice, sum) in
                choices.iter_mut().flatten().zip(bundle.sums().into_iter().flatten())
            {
                choice.begin_survey(sum.signed, share, terms)?;
            }
        }
        let mut of_columns = self
            .columns
            .iter_mut()
            .flat_map(|column| [&mut column.rows].into_iter().chain(&mut column.reach));
        of_columns.try_for_each(|choice| choice.begin_survey(false, share, terms))
    }

    /// Takes a batch, and which of its records are real.
    pub(crate) fn add(&mut self, machine: &Machine, mask: &[bool]) {
        let groups = machine.get(self.release.group);
        if !self.is_surveying {
            self.add_rows(machine, groups, mask);
        }
        if self.bundles.len() + self.columns.len() + self.distincts.len() == 0 {
            return;
        }
        let slots = self.release.space.slots();
        let metric = Metric::of(self.terms.allowance);
        let last = self.release.groups as i64 - 1;
        for (record, &is_real) in mask.iter().enumerate() {
            let own = |register| &machine.get(register)[record * slots..][..slots];
            let groups = &groups[record * slots..][..slots];
            if !self.bundles.is_empty() {
                self.record.begin(groups);
            }
            for Clipped { bundle, choices, sums, .. } in &mut self.bundles {
                self.record.gather(bundle.terms.iter().map(|&term| own(term)));
                if !self.is_surveying {
                    sums.add(&self.record, is_real);
                    continue;
                }
                for (sum, choice) in choices.iter_mut().flatten().enumerate() {
                    choice.survey(
                        pick(is_real, self.record.norm(sum, metric), 0.0),
                        self.record.cells(sum)[0] < 0.0,
                    );
                }
            }
            for (sorted, column) in self.columns.iter_mut().zip(&self.needs.columns) {
                let rows = groups.iter().zip(own(column.value));
                let rows = rows.map(|(&group, &x)| {
                    (clamp_to_whole(group, 0, last) as usize, x, is_real & !group.is_nan())
                });
                if self.is_surveying {
                    sorted.survey(rows.map(|(_, x, counts)| (x, counts)))
                } else {
                    sorted.add(rows)
                }
            }
            for (counts, distinct) in
                self.distincts.iter_mut().zip(&self.needs.distincts).filter(|_| !self.is_surveying)
            {
                counts.picks.reserve(self.terms.frame.length);
                counts.picks.add(
                    own(distinct.live),
                    &Vec::from_iter(distinct.parts.iter().map(|&part| own(part))),
                    is_real,
                );
            }
        }
    }

    pub(crate) fn end_sample(&mut self, random: &mut Random) {
        if self.is_surveying {
            return self.end_survey(random);
        }
        let measures: Vec<Vec<_>> =
            self.measures.iter_mut().map(|measured| measured.release(random)).collect();
        let bundles: Vec<Vec<_>> =
            self.bundles.iter_mut().map(|clipped| clipped.release(random)).collect();
        let mut quantiles = vec![Vec::new(); self.needs.quantiles.len()];
        self.columns.iter_mut().for_each(|column| column.release(&mut quantiles, random));
        let distincts: Vec<_> = self
            .distincts
            .iter_mut()
            .map(|counts| (counts.release(random), counts.noise.margin()))
            .collect();
        let of_aggregate = |(aggregate, &source): (&Aggregate, &Source)| {
            let of_group = |group: usize| match source {
                Source::Quantile(at) => quantiles[at][group].clone(),
                Source::Distinct(at) => {
                    let (counts, margin) = &distincts[at];
                    Estimate::new(counts[group], counts[group] - margin, counts[group] + margin)
                        .map(|x| x.round().max(0.0))
                }
                _ => {
                    let totals = Totals {
                        measures: &|at| measures[at][group],
                        bundles: &|at| bundles[at][group],
                        samples: 1,
                        groups: 1,
                        with_sampling_error: true,
                    };
                    self.estimate(aggregate, source, &totals)
                }
            };
            (0..self.release.groups).map(of_group).collect()
        };
        let estimates =
            self.release.aggregates.iter().zip(&self.needs.sources).map(of_aggregate).collect();
        self.replicates.push(estimates);
    }

    /// One aggregate from all samples, in these groups together.
    pub(crate) fn combined(&self, at: usize, groups: &[usize]) -> Estimate {
        let source = self.needs.sources[at];
        let each: Vec<_> = self
            .replicates
            .iter()
            .filter_map(|sample| Some(sample[at][*groups.first()?].clone()))
            .collect();
        let totals = Totals {
            measures: &|at| {
                std::array::from_fn(|sum| {
                    groups.iter().map(|&group| self.measures[at].released[group][sum]).sum()
                })
            },
            bundles: &|at| {
                groups.iter().fold(NoisySums::default(), |all, &group| {
                    all.plus(&self.bundles[at].released[group])
                })
            },
            samples: self.replicates.len() as u64,
            groups: groups.len().max(1),
            with_sampling_error: true,
        };
        let estimate = match source {
            Source::Quantile(_) | Source::Distinct(_) if !each.is_empty() => {
                bootstrap::combine(&each, None)
            }
            _ => self.estimate(&self.release.aggregates[at], source, &totals),
        };
        // A guessed limit may have clipped nearly everything away, and a narrow interval would mislead.
        match self.choices(source).any(|(choice, _)| !choice.limit.reliable) {
            true => Estimate {
                low: (-UNKNOWN).min(estimate.low),
                high: UNKNOWN.max(estimate.high),
                ..estimate
            },
            false => estimate,
        }
    }

    /// An aggregate as it would be if values spread evenly over their bounds and rows over the groups,
    /// and each `WHERE` or `FILTER` kept half of them, as did a person's slots. It reads nothing.
    pub(crate) fn typical(&self, at: usize, samples: u64, with_sampling_error: bool) -> Estimate {
        let aggregate = &self.release.aggregates[at];
        let source = self.needs.sources[at];
        let slots = self.release.space.slots() as f64;
        let halvings = i32::from(self.release.is_filtered) + i32::from(aggregate.is_filtered);
        let rows = 0.5f64.powi(halvings) * slots / self.release.groups as f64;
        let records = (self.terms.frame.size * samples) as f64;
        let around = |value: f64, reach: f64| match reach.is_nan() {
            true => Estimate::new(0.0, -UNKNOWN, UNKNOWN),
            false => Estimate::new(value, value - reach, value + reach),
        };
        match source {
            Source::Quantile(at) => {
                let column = self.needs.quantiles[at].0;
                let range = self.needs.columns[column].range;
                let margins = self.columns[column].margins(at, rows * self.terms.frame.size as f64);
                around(range.low.midpoint(range.high), margins[usize::from(!with_sampling_error)])
            }
            Source::Distinct(at) => around(records, self.distincts[at].noise.margin()),
            Source::Bundle(at, _) if !self.needs.bundles[at].ranges.into_iter().all(is_bounded) => {
                around(0.0, f64::NAN)
            }
            _ => {
                let totals = Totals {
                    measures: &|at| self.needs.measures[at].typical(rows * records),
                    bundles: &|at| self.needs.bundles[at].typical(rows, records),
                    samples,
                    groups: 1,
                    with_sampling_error,
                };
                self.estimate(aggregate, source, &totals)
            }
        }
    }

    /// What each record was clipped to. One row within its bounds never is.
    pub(crate) fn clipping(&self) -> Vec<Clipping> {
        let same = |source: Source| match source {
            Source::Bundle(at, _) => Source::Bundle(at, false),
            Source::Quantile(at) => Source::Quantile(
                self.needs
                    .quantiles
                    .iter()
                    .position(|own| own.0 == self.needs.quantiles[at].0)
                    .unwrap_or(at),
            ),
            other => other,
        };
        let mut all = Vec::new();
        let mut done = Vec::new();
        for source in self.needs.sources.iter().map(|&source| same(source)) {
            let named = self.release.aggregates.iter().zip(&self.needs.sources);
            let names: Vec<_> = named
                .filter(|pair| same(*pair.1) == source)
                .map(|pair| pair.0.name.clone())
                .collect();
            if done.contains(&source) {
                continue;
            } else if let Source::Distinct(at) = source {
                let each = self.distincts[at].picks.each();
                all.extend((each < self.release.space.slots()).then(|| Clipping {
                    aggregates: names.clone(),
                    of: "distinct".into(),
                    norm: each as f64,
                    chosen_privately: false,
                    reliable: true,
                    persons_above: None,
                    drops_negative: false,
                }));
            }
            let told = self
                .choices(source)
                .filter(|(_, of)| *of != "rows" || self.release.space.slots() > 1);
            all.extend(
                told.map(|(choice, of)| choice.report(names.clone(), of, self.terms.frame.rate())),
            );
            done.push(source);
        }
        all
    }

    /// The limits that it is under, and what each is of.
    fn choices(&self, source: Source) -> impl Iterator<Item = (&Choice, &'static str)> {
        let found: Vec<_> = match source {
            Source::Bundle(at, _) => self.bundles[at]
                .choices
                .iter()
                .map(Option::as_ref)
                .zip(["rows", "sum", "squares", "sum", "squares", "products"])
                .collect(),
            Source::Quantile(at) => {
                let column = &self.columns[self.needs.quantiles[at].0];
                vec![(Some(&column.rows), "rows"), (column.reach.as_ref(), "values")]
            }
            Source::Measure(_) | Source::RowsOf(_) | Source::Distinct(_) => Vec::new(),
        };
        found.into_iter().filter_map(|(choice, of)| Some((choice?, of)))
    }

    /// Each record has one slot here.
    fn add_rows(&mut self, machine: &Machine, groups: &[f64], mask: &[bool]) {
        let last = self.release.groups as i64 - 1;
        for (measure, Measured { exact, .. }) in self.needs.measures.iter().zip(&mut self.measures)
        {
            let rows = groups.iter().zip(mask).zip(machine.get(measure.value));
            let rows = rows.map(|((&group, &is_real), &x)| {
                (group, measure.terms(x, is_real & !group.is_nan()))
            });
            if let [only] = &mut exact[..] {
                *only = rows.fold(*only, |sums, (_, terms)| plus(sums, terms));
                continue;
            }
            for ((group, terms), spare) in rows.zip((0..=last as u64).cycle()) {
                // If all rows without a group met in one, their time would show how many there are.
                let own = clamp_to_whole(group, 0, last) as u64;
                let group = oblivious::select(group.is_nan(), spare, own) as usize;
                if !self.hardened {
                    exact[group] = plus(exact[group], terms);
                    continue;
                }
                // The address of the row's own group would show which that is.
                for (each, sums) in exact.iter_mut().enumerate() {
                    let keep = oblivious::mask(each == group) as i64;
                    *sums = plus(*sums, terms.map(|term| term & keep));
                }
            }
        }
    }

    fn end_survey(&mut self, random: &mut Random) {
        let groups = self.release.groups;
        let share: Allowance = self.terms.allowance.split(self.needs.shares());
        // Most places for selected keys stay empty.
        let filled = groups.min(if self.release.selection.is_some() { 8 } else { 200 }) as f64;
        for Clipped { bundle, choices, sums, .. } in &mut self.bundles {
            let margins = sums.relative_margins();
            for (choice, margin) in choices.iter_mut().zip(margins) {
                choice
                    .iter_mut()
                    .for_each(|choice| choice.end_survey(groups, filled * margin / 4.0, random));
            }
            // A sum and the noise that is made for it change together, or not at all.
            if let Some(choice) = choices[SUM].as_mut().filter(|choice| choice.limit.drops_negative)
            {
                let mut kinds = bundle.sums();
                kinds[SUM] = Some(Sum { signed: false });
                choice.limit.drops_negative = ClippedSums::new(kinds, groups, share, &self.terms)
                    .map(|new| *sums = new)
                    .is_ok();
            }
            sums.set_limits(limits_of(choices));
        }
        self.columns.iter_mut().for_each(|column| column.end_survey(random));
        self.is_surveying = false;
    }

    fn estimate(&self, aggregate: &Aggregate, source: Source, totals: &Totals<'_>) -> Estimate {
        let Release { has_public_count, is_grouped, is_filtered, .. } = *self.release;
        let frame = self.terms.frame;
        let widening = (totals.groups as f64).sqrt();
        let at = match source {
            Source::Measure(at) | Source::RowsOf(at) => at,
            Source::Bundle(at, is_swapped) => {
                let Clipped { bundle, sums, .. } = &self.bundles[at];
                let evidence = Evidence {
                    bundle,
                    noisy: (totals.bundles)(at),
                    margins: sums.margins().times(widening),
                    limits: sums.limits(),
                    frame,
                    samples: totals.samples as f64,
                    unseen: if totals.with_sampling_error { 1.0 - frame.rate() } else { 0.0 },
                };
                return evidence.estimate(aggregate.statistic, is_swapped);
            }
            Source::Quantile(_) | Source::Distinct(_) => {
                return Estimate::new(f64::NAN, f64::NAN, f64::NAN);
            }
        };
        let measure = self.needs.measures[at];
        let margins = self.measures[at].noises.margins().map(|margin| margin * widening);
        let evidence =
            interval::Evidence::new(measure, (totals.measures)(at), margins, frame, totals.samples);
        let evidence =
            if totals.with_sampling_error { evidence } else { evidence.without_sampling_error() };
        let is_complete = has_public_count && !(is_grouped || is_filtered || aggregate.is_filtered);
        let estimate = match aggregate.statistic {
            Statistic::Average => evidence.mean(is_complete),
            Statistic::Variance { population, root } => {
                evidence.variance(is_complete, population).map(|v| if root { v.sqrt() } else { v })
            }
            _ if !measure.centred || frame.is_sample() => return evidence.total(),
            Statistic::Sum => return evidence.sum(),
            _ => return evidence.count(source == Source::RowsOf(at)),
        };
        Estimate { may_be_empty: evidence.may_be_empty(is_complete), ..estimate }
    }
}

impl Measured {
    fn release(&mut self, random: &mut Random) -> Vec<Sums<f64>> {
        let noisy: Vec<_> = self
            .exact
            .iter_mut()
            .map(|exact| self.noises.release(std::mem::take(exact), random))
            .collect();
        self.released
            .as_flattened_mut()
            .iter_mut()
            .zip(noisy.as_flattened())
            .for_each(|(all, this)| *all += this);
        noisy
    }
}

impl Clipped<'_> {
    fn release(&mut self, random: &mut Random) -> Vec<NoisySums> {
        let noisy = self.sums.release(random);
        self.released.iter_mut().zip(&noisy).for_each(|(all, this)| *all = all.plus(this));
        noisy
    }
}

fn limits_of(choices: &[Option<Choice>; SUMS]) -> [f64; SUMS] {
    choices.each_ref().map(|choice| choice.as_ref().map_or(1.0, |choice| choice.limit.norm))
}

#[inline(always)]
fn plus(sums: Sums<i128>, terms: Sums<i64>) -> Sums<i128> {
    std::array::from_fn(|at| sums[at].wrapping_add(terms[at].into()))
}
