//! Runs a query's stages in turn. What each releases becomes a public table for the later ones.

use std::sync::Arc;

use veildraw_dp::Random;

use super::{Phase, Statement, Work};
use crate::boundary::KeySelector;
use crate::program::{Layout, Machine, Output, Wholes};
use crate::release::{Release, Tally};
use crate::table::UNKNOWN;
use crate::{Error, Estimate, Table, Task, Terms};

pub(super) struct Run<'a> {
    statement: &'a Statement<'a>,
    wholes: Wholes,
    /// For each release.
    selectors: Vec<Option<(KeySelector, Terms)>>,
    tallies: Vec<Option<Tally<'a>>>,
    /// The stage that it is at, and the machine for that.
    phase: usize,
    machine: Option<Machine>,
}

impl<'a> Run<'a> {
    /// All noise is set up here, so that nothing can fail after the charge.
    pub(super) fn new(statement: &'a Statement<'a>, terms: &[Terms]) -> Result<Self, Error> {
        let mut selectors = Vec::new();
        let mut tallies = Vec::new();
        for (at, release) in statement.bound.releases.iter().enumerate() {
            let mut selector = None;
            let mut tally = None;
            for (phase, terms) in
                statement.phases.iter().zip(terms).rev().filter(|(phase, _)| phase.release == at)
            {
                match (phase.work, &mut tally, &release.selection) {
                    (Work::Keys(each), _, Some(keys)) => {
                        selector = Some((KeySelector::new(each, keys.parts.len(), terms)?, *terms))
                    }
                    (Work::Survey, Some(tally), _) => Tally::begin_survey(tally, terms)?,
                    _ => {
                        tally = Some(Tally::new(
                            release,
                            &statement.needs[at],
                            *terms,
                            statement.hardened,
                        )?)
                    }
                }
            }
            selectors.push(selector);
            tallies.push(tally);
        }
        Ok(Self {
            statement,
            wholes: statement.bound.wholes.clone(),
            selectors,
            tallies,
            phase: 0,
            machine: None,
        })
    }

    fn release_keys(&mut self, at: usize, random: &mut Random) {
        let release = &self.statement.bound.releases[at];
        let (Some((selector, _)), Some(selection)) =
            (self.selectors[at].take(), &release.selection)
        else {
            return;
        };
        let keys = selector.release(selection.room, random);
        let column = |value: &dyn Fn(&[f64]) -> f64| {
            (0..selection.room).map(|at| keys.get(at).map_or(f64::NAN, |key| value(key))).collect()
        };
        self.wholes.release(release.number, Output::Selected, column(&|_| 1.0));
        for part in 0..selection.parts.len() {
            self.wholes.release(release.number, Output::Key(part), column(&|key| key[part]));
        }
    }

    fn release_estimates(&mut self, at: usize) {
        let release = &self.statement.bound.releases[at];
        let Some(tally) = &self.tallies[at] else { return };
        let mut views = vec![Vec::from_iter((0..release.groups).map(|group| vec![group]))];
        for view in &release.views {
            let mut members = vec![Vec::new(); view.groups];
            for (group, &target) in
                self.wholes.get(&self.statement.bound.program, view.target).iter().enumerate()
            {
                members
                    .get_mut(target as usize)
                    .filter(|_| !target.is_nan())
                    .into_iter()
                    .for_each(|members| members.push(group));
            }
            views.push(members);
        }
        for (view, members) in views.iter().enumerate() {
            publish(&mut self.wholes, release, view, members.len(), |aggregate, group| {
                tally.combined(aggregate, &members[group])
            });
        }
    }
}

impl Task for Run<'_> {
    fn add(&mut self, rows: &[u8], mask: Option<&[bool]>) {
        let statement = self.statement;
        let Some(&phase) = statement.phases.get(self.phase) else { return };
        let machine = self.machine.get_or_insert_with(|| {
            let layout =
                Layout { schema: statement.schema, selection: statement.selection.as_ref() };
            Machine::new(
                &statement.bound.program,
                &statement.registers(phase),
                &mut self.wholes,
                layout,
                statement.hardened,
            )
        });
        let release = &statement.bound.releases[phase.release];
        let slots = release.space.slots();
        match (
            &mut self.selectors[phase.release],
            &release.selection,
            &mut self.tallies[phase.release],
        ) {
            (Some((selector, terms)), Some(keys), _) => {
                machine.batches(rows, mask, |machine, mask| {
                    selector.picks.reserve(terms.frame.length);
                    let mut parts = Vec::new();
                    for (record, &is_real) in mask.iter().enumerate() {
                        let own = |register| &machine.get(register)[record * slots..][..slots];
                        parts.clear();
                        parts.extend(keys.parts.iter().map(|&part| own(part)));
                        selector.picks.add(own(keys.live), &parts, is_real);
                    }
                })
            }
            (.., Some(tally)) => {
                machine.batches(rows, mask, |machine, mask| tally.add(machine, mask))
            }
            _ => {}
        }
    }

    fn end_sample(&mut self, random: &mut Random) {
        let Some(&Phase { release, work, .. }) = self.statement.phases.get(self.phase) else {
            return;
        };
        match (work, &mut self.tallies[release]) {
            (Work::Keys(_), _) => self.release_keys(release, random),
            (Work::Survey, Some(tally)) => tally.end_sample(random),
            (Work::Sums, Some(tally)) => {
                tally.end_sample(random);
                if (tally.replicates.len() as u64) < self.statement.replicates {
                    return;
                }
                self.release_estimates(release);
            }
            (_, None) => {}
        }
        self.phase += 1;
        self.machine = None;
    }

    fn finish(mut self: Box<Self>, _: &mut Random) -> Table {
        let statement = self.statement;
        let releases = &statement.bound.releases;
        let of_sample = |wholes: &mut Wholes, sample: usize| {
            for (release, tally) in releases.iter().zip(self.tallies.iter().flatten()) {
                publish(wholes, release, 0, release.groups, |aggregate, group| {
                    tally.replicates[sample][aggregate][group].clone()
                });
            }
        };
        Table {
            clipping: self.tallies.iter().flatten().flat_map(Tally::clipping).collect(),
            selected_keys: releases
                .iter()
                .flat_map(|release| &release.selection)
                .flat_map(|keys| keys.names.clone())
                .collect(),
            ..statement.table(&mut self.wholes, &of_sample)
        }
    }
}

impl Statement<'_> {
    /// The name of each result that is a statistic, half the width of its interval, and half that of
    /// the part that is noise. They are for typical data, and NaN where nothing bounds them.
    pub fn margins(&self, terms: &[Terms]) -> Result<Vec<(String, [f64; 2])>, Error> {
        let run = Run::new(self, terms)?;
        let [with, without] = [true, false].map(|with_sampling_error| {
            let mut wholes = self.bound.wholes.clone();
            for (release, tally) in self.bound.releases.iter().zip(&run.tallies) {
                release.selection.iter().for_each(|keys| {
                    wholes.release(release.number, Output::Selected, vec![1.0; keys.room].into())
                });
                let Some(tally) = tally else { continue };
                let typical: Vec<_> = (0..release.aggregates.len())
                    .map(|at| tally.typical(at, self.replicates, with_sampling_error))
                    .collect();
                for (view, groups) in [release.groups]
                    .into_iter()
                    .chain(release.views.iter().map(|view| view.groups))
                    .enumerate()
                {
                    publish(&mut wholes, release, view, groups, |aggregate, _| {
                        typical[aggregate].clone()
                    });
                }
            }
            let statistics = self
                .bound
                .columns
                .iter()
                .filter_map(|(name, value)| Some((name, value.register(), value.ends?)));
            let reaches = statistics.map(|(name, value, [low, high, _])| {
                let found = wholes.get_all(&self.bound.program, &[value, low, high]);
                let reach = (found[2][0] - found[0][0]).max(found[0][0] - found[1][0]);
                (name.clone(), if reach < UNKNOWN / 1e50 { reach } else { f64::NAN })
            });
            reaches.collect::<Vec<_>>()
        });
        Ok(with
            .into_iter()
            .zip(without)
            .map(|((name, error), (_, noise))| (name, [error, noise]))
            .collect())
    }
}

/// Hands the program the estimates of one view, by the place of an aggregate and of a group.
fn publish(
    wholes: &mut Wholes,
    release: &Release,
    view: usize,
    groups: usize,
    estimate: impl Fn(usize, usize) -> Estimate,
) {
    for (at, aggregate) in release.aggregates.iter().enumerate() {
        let lanes = (0..groups)
            .map(|group| estimate(at, group))
            .map(|one| [one.value, one.low, one.high, u8::from(one.may_be_empty).into()]);
        let lanes: Vec<[f64; 4]> = lanes.collect();
        for lane in 0..4 {
            let column: Arc<[f64]> = lanes.iter().map(|lanes| lanes[lane]).collect();
            wholes.release(
                release.number,
                Output::Estimate { aggregate: aggregate.id, view, lane },
                column,
            );
        }
    }
}
