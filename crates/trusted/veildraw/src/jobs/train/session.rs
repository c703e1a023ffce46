//! One attempt at a training run.

use std::time::{Duration, Instant};

use veildraw_store::Array;
use veildraw_train::{Rows, Trainer};

use super::history::History;
use super::request::Train;
use super::trained::{Milestone, Trained};
use crate::owner::score;
use crate::run::{Checkpoints, Permit};
use crate::{Error, ErrorKind, Evaluation, Model, Result, TrainingTerms};

/// Checkpoints are at least this far apart, and take at most a fiftieth of the time.
const INTERVAL: Duration = Duration::from_secs(1);

/// All that can be checked has been, and no record has been read.
pub(super) struct Session<'a> {
    pub(super) train: &'a Train,
    pub(super) terms: TrainingTerms,
    pub(super) trainer: Trainer,
    /// If features are computed once and samples drawn from those, the views of each record.
    pub(super) views: Option<usize>,
    /// False without noise, or with a fixed seed.
    pub(super) private: bool,
}

impl Session<'_> {
    pub(super) fn run(mut self, mut permit: Permit) -> Result<Trained> {
        let mut checkpoints = permit.take_checkpoints();
        let mut history = History::default();
        let finished = checkpoints.as_ref().is_some_and(Checkpoints::is_finished);
        if let Some(checkpoints) = &checkpoints
            && (finished || !self.train.restart)
            && let Some(latest) = checkpoints.load()?
        {
            history = History::from_text(&self.trainer.resume(&latest)?).ok_or_else(damaged)?;
        }
        let resumed = checkpoints.as_ref().is_some_and(Checkpoints::is_resumed);
        let resumed_at = resumed.then(|| self.trainer.done());
        if !finished {
            self.train(permit, checkpoints.as_mut(), &mut history)?;
        }
        Ok(Trained { resumed_at, checkpoints, ..self.release(history)? })
    }

    fn train(
        &mut self,
        mut permit: Permit,
        mut checkpoints: Option<&mut Checkpoints>,
        history: &mut History,
    ) -> Result<()> {
        let Self { train, terms, views, .. } = *self;
        let first = self.trainer.done();
        (train.progress)(first, terms.steps);
        let test = self.test_features(&permit)?;
        let trainer = &mut self.trainer;
        if let Some(views) = views {
            let Trainer { model, engine, .. } = trainer;
            let batch = engine.rows_at_once();
            let features = |records: &[u8]| engine.features(model, records, views);
            permit.map_records(model.feature_width(views), batch, features)?;
        }

        let mut due = Instant::now();
        permit.gradient_steps(first, |sample, seed| {
            let rows = match views {
                Some(views) => Rows::Features(sample.bytes(), views),
                None if trainer.model.selection().is_some() => Rows::Persons(sample.bytes()),
                None => Rows::Records(sample.bytes()),
            };
            trainer.step(rows, sample.mask(), seed)?;
            let done = trainer.done();
            let finished = done == terms.steps;
            let epoch = done / terms.steps_an_epoch();
            let ends_epoch = done.is_multiple_of(terms.steps_an_epoch());
            if finished || (ends_epoch && epoch.is_multiple_of(terms.epochs.div_ceil(200))) {
                let test = test.as_ref().map(|test| {
                    score(&mut trainer.engine, &trainer.model, test, |rows| Rows::Features(rows, 1))
                });
                history.0.push((epoch, test.transpose()?));
            }
            // Resuming within a shuffle's epoch would let a record into that epoch twice.
            let resumable = ends_epoch || terms.method.has_independent_samples();
            if let Some(checkpoints) = &mut checkpoints
                && (finished || (resumable && Instant::now() >= due))
            {
                let start = Instant::now();
                checkpoints.save(&trainer.checkpoint(history.to_text())?, finished)?;
                due = Instant::now() + INTERVAL.max(50 * start.elapsed());
            }
            (train.progress)(done, terms.steps);
            Ok(())
        })
    }

    /// Runs the fixed start of the model on every test record, into sealed scratch space.
    fn test_features(&mut self, permit: &Permit) -> Result<Option<Array>> {
        let Some(test) = &self.train.test else { return Ok(None) };
        let model = self.trainer.model.for_schema(test.schema(self.trainer.model.table())?)?;
        let engine = &mut self.trainer.engine;
        let batch = engine.rows_at_once();
        let features = |records: &[u8]| engine.features(&model, records, 1);
        test.map(model.table(), permit.scratch(), model.feature_width(1), batch, features).map(Some)
    }

    fn release(self, history: History) -> Result<Trained> {
        let Self { train, terms, trainer, private, .. } = self;
        let scored = |(epoch, score): (u64, Option<_>)| Milestone {
            epoch,
            epsilon: None,
            test: score.map(|score| Evaluation::new(&trainer.model, score)),
        };
        let mut history: Vec<_> = history.0.into_iter().map(scored).collect();
        let every = history.len().div_ceil(20);
        for (at, milestone) in history.iter_mut().enumerate() {
            let so_far = if milestone.epoch == terms.epochs {
                terms.guarantee
            } else if at == 0 || (at + 1).is_multiple_of(every) {
                terms.after(milestone.epoch * terms.steps_an_epoch())?
            } else {
                None
            };
            milestone.epsilon = so_far.map(|so_far| so_far.epsilon);
        }
        let simulated = train.simulated;
        let guarantee =
            serde_json::json!({ "private": private, "simulated": simulated, "terms": terms });
        Ok(Trained {
            model: Model::new(trainer.model, guarantee.to_string()),
            terms,
            private,
            simulated,
            resumed_at: None,
            history,
            checkpoints: None,
        })
    }
}

fn damaged() -> Error {
    Error::new(
        ErrorKind::Integrity,
        "the record of this run is damaged; choose another destination",
    )
}
