//! The right to read what a plan names, once.

use veildraw_dp::{Allowance, Random, Seed};
use veildraw_schema::Selection;
use veildraw_store::Array;

use super::checkpoint::Checkpoints;
use super::plan::{Mechanism, Source, Stage, wrong_stage};
use super::resume::Progress;
use super::step_count::StepCount;
use super::supply::{Feed, Supply};
use super::terms::TrainingTerms;
use crate::budget::{PoolLedger, Receipt};
use crate::scratch::Scratch;
use crate::vault::{Access, Location, Vault};
use crate::{Options, Result, Sample};

/// What a job reads records through. Only the runner makes one, and it cannot be cloned.
///
/// It hands out each stage once: that stage's rows, drawn by the sampler that was charged for,
/// together with that stage's noise.
pub struct Permit {
    vault: Vault,
    pools: PoolLedger,
    scratch: Scratch,
    options: Options,
    /// `None` once a stage has been handed out.
    stages: Vec<Option<Stage>>,
    selection: Option<Selection>,
    seed: Seed,
    noise: Random,
    /// What [`map_records`](Self::map_records) made.
    mapped: Option<Array>,
    progress: Progress,
}

/// A permit's right to records. It never leaves this file, so a job cannot open a vault with it.
struct Paid;

impl Access for Paid {}

/// What a stage of statistics is handed.
pub enum Step<'a> {
    /// A sample, or the next part of the pass over all records.
    Rows {
        /// Records, or the parts of persons that the plan selected, end to end.
        rows: &'a [u8],
        /// For a sample, which rows are real. The others must take the same work, and add nothing.
        mask: Option<&'a [bool]>,
    },
    /// The sample or the pass is over.
    End {
        /// What may be released of those rows, in each of the steps that they are for.
        allowance: Allowance,
        /// The source of that release's noise.
        random: &'a mut Random,
    },
}

impl Permit {
    /// Hands `visit` every step of these stages of statistics, with the number of its stage. One
    /// pass serves all of them that do not sample. To use a stage's result in another, call it twice.
    pub fn read(
        &mut self,
        stages: &[usize],
        mut visit: impl FnMut(usize, Step<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut taken = Vec::new();
        for &at in stages {
            match self.take_stage(at)? {
                Mechanism::Statistic { source, rows, allowance } => {
                    taken.push((at, source, rows, allowance));
                }
                Mechanism::Gradient { .. } => return Err(wrong_stage()),
            }
        }
        // Taking one kind of sample at a time keeps the job's pools from evicting each other.
        taken.sort_by_key(|(_, _, rows, _)| (rows.frame.size, rows.frame.poisson));
        let records = self.records();
        let mut on_everything = Vec::new();
        for (at, source, rows, allowance) in taken {
            self.options.stop.check()?;
            let seed = self.seed.child(1).child(at as u64);
            let mut hand_over = |sample: Sample<'_>| {
                visit(at, Step::Rows { rows: sample.bytes(), mask: Some(sample.mask()) })?;
                visit(at, Step::End { allowance, random: &mut self.noise })
            };
            match source {
                Source::Everything => on_everything.push((at, allowance)),
                Source::Pooled(pool) => {
                    // A pool serves any later job, so it holds whole records.
                    let narrow = |sample: Sample<'_>| match &self.selection {
                        Some(selection) => {
                            let rows = selection.narrow(self.vault.schema(), sample.bytes());
                            hand_over(Sample::new(sample.number(), &rows, sample.mask()))
                        }
                        None => hand_over(sample),
                    };
                    pool.take(&mut self.pools.turn(&self.vault)?, &Paid, &seed, narrow)??;
                }
                Source::Fresh { sampler, epochs } => {
                    let mut samples =
                        sampler.draw(records.clone(), self.scratch.open()?, seed, epochs);
                    for _ in 0..rows.samples {
                        self.options.stop.check()?;
                        samples.next_sample()?.into_iter().try_for_each(&mut hand_over)?;
                    }
                }
            }
        }
        if !on_everything.is_empty() {
            records.scan(Into::into, |rows| {
                on_everything
                    .iter()
                    .try_for_each(|&(at, _)| visit(at, Step::Rows { rows, mask: None }))
            })?;
        }
        on_everything.into_iter().try_for_each(|(at, allowance)| {
            visit(at, Step::End { allowance, random: &mut self.noise })
        })
    }

    /// Gives up the records. What is left is the receipt, and the source of the noise for a release
    /// that waits until all of its rows have been seen.
    pub fn finish(self) -> Result<(Receipt, Random)> {
        match self.progress {
            Progress::Unrecorded(Some(receipt)) => Ok((receipt, self.noise)),
            _ => Err(wrong_stage()),
        }
    }

    /// The checkpoints of a job that has them.
    pub(crate) fn take_checkpoints(&mut self) -> Option<Checkpoints> {
        match std::mem::replace(&mut self.progress, Progress::Unrecorded(None)) {
            Progress::Checkpoints(checkpoints) => Some(*checkpoints),
            other => {
                self.progress = other;
                None
            }
        }
    }

    pub(crate) fn scratch(&self) -> &Scratch {
        &self.scratch
    }

    /// Puts rows of `width` bytes in place of the records, for the gradient steps to sample. `map`
    /// gets `batch` records or more at a time, and must make each row from its own record alone.
    pub(crate) fn map_records(
        &mut self,
        width: usize,
        batch: usize,
        map: impl FnMut(&[u8]) -> Vec<u8>,
    ) -> Result<()> {
        // This shows every record, which only the gradient steps' own bill allows for.
        match self.stages.first() {
            Some(Some(Stage(Mechanism::Gradient { .. }))) if self.mapped.is_none() => {}
            Some(Some(Stage(Mechanism::Gradient { .. } | Mechanism::Statistic { .. })) | None)
            | None => return Err(wrong_stage()),
        }
        self.mapped = Some(self.scratch.map(&self.records(), width, batch, map)?);
        Ok(())
    }

    /// Hands `visit` the sample of each gradient step from `first` on, with the seed of its noise.
    pub(crate) fn gradient_steps(
        mut self,
        first: u64,
        mut visit: impl FnMut(Sample<'_>, &Seed) -> Result<()>,
    ) -> Result<()> {
        let (supply, terms) = self.take_gradients()?;
        // Even a fixed seed gives a resumed run fresh samples and noise.
        let seed = self.seed.child(first);
        let mut step = first;
        self.feed(supply, seed.child(0), terms.steps.saturating_sub(first))?.run(|sample| {
            self.options.stop.check()?;
            step += 1;
            visit(sample, &seed.child(step))
        })
    }

    /// For the key holder's own loop, which draws samples ahead on one thread and spends them on
    /// another: the samples of the steps that are left, and their count.
    pub(crate) fn into_loop(mut self) -> Result<(Feed, StepCount)> {
        self.vault.key_holder()?;
        let (supply, terms) = self.take_gradients()?;
        let count = match std::mem::replace(&mut self.progress, Progress::Unrecorded(None)) {
            Progress::Counted(count) => count,
            Progress::Unrecorded(receipt) => {
                StepCount::own(terms.steps, receipt.and_then(|receipt| receipt.refund))
            }
            Progress::Checkpoints(_) => return Err(wrong_stage()),
        };
        // Even a fixed seed gives a resumed loop fresh samples.
        let seed = self.seed.child(0).child(count.left());
        Ok((self.feed(supply, seed, count.left())?, count))
    }

    pub(super) fn new(
        vault: &Vault,
        pools: PoolLedger,
        scratch_near: Location,
        options: Options,
        (stages, selection): (Vec<Stage>, Option<Selection>),
        seed: Seed,
        progress: Progress,
    ) -> Self {
        // A finished run may have released its model, so more steps would be a second release.
        let is_spent = matches!(&progress, Progress::Checkpoints(run) if run.is_finished());
        Self {
            vault: vault.clone(),
            pools,
            scratch: Scratch::new(vault, &scratch_near, &options),
            options,
            stages: stages.into_iter().map(|stage| (!is_spent).then_some(stage)).collect(),
            selection,
            noise: seed.child(0).stream(0),
            seed,
            mapped: None,
            progress,
        }
    }

    fn records(&self) -> Array {
        let records = self.vault.data.open(&Paid).until(&self.options.stop);
        self.selection.as_ref().map_or(records.clone(), |some| records.select(some.stripes()))
    }

    fn take_stage(&mut self, at: usize) -> Result<Mechanism> {
        let stage = self.stages.get_mut(at).and_then(Option::take);
        Ok(stage.ok_or_else(wrong_stage)?.0)
    }

    fn take_gradients(&mut self) -> Result<(Supply, TrainingTerms)> {
        match self.take_stage(0)? {
            Mechanism::Gradient { supply, terms } => Ok((*supply, terms)),
            Mechanism::Statistic { .. } => Err(wrong_stage()),
        }
    }

    fn feed(&self, supply: Supply, seed: Seed, count: u64) -> Result<Feed> {
        let rows = self.mapped.clone().unwrap_or_else(|| self.records());
        supply.feed(rows, self.scratch.clone(), seed, count)
    }
}
