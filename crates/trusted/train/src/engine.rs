//! Shares rows out among threads, in batches of one public size.

use rayon::prelude::*;
use veildraw_dp::Seed;

use crate::encode::View;
use crate::worker::Worker;
use crate::{Error, Model, Prediction, Rows, Score};

/// One batch's values should stay about within the last cache.
const BATCH_BYTES: usize = 12 << 20;
/// The share of the clip that should be enough for the rounding of a sum.
const ROUNDING: f64 = 0.015;

/// How samples of one length are cut into batches.
#[derive(Clone, Copy, Debug)]
pub struct Sizing {
    pub(crate) threads: usize,
    pub(crate) batch: usize,
    length: usize,
}

impl Sizing {
    /// For samples of `length` rows, padding included.
    pub fn new(model: &Model, length: u64, threads: usize) -> Self {
        let (length, threads) =
            (length.max(1) as usize, threads.clamp(1, length.div_ceil(8).max(1) as usize));
        let exact_enough =
            (ROUNDING / length as f64 / f64::from(f32::EPSILON / 2.0)).max(8.0) as usize;
        let most = (BATCH_BYTES / row_bytes(model)).min(exact_enough).clamp(1, 512);
        Self {
            threads,
            batch: length.div_ceil(length.div_ceil(most).next_multiple_of(threads)),
            length,
        }
    }

    /// The most by which rounding can lengthen one record's effect on the sum, in units of the clip.
    ///
    /// A batch of b rows is summed in floats, in any order, with an error of at most b²/2 roundings
    /// of one row. Batches are added in doubles. Both neighbours err, in every batch, because a
    /// record that enters a sample moves those after it.
    pub fn rounding(&self) -> f64 {
        let rows = self.length.next_multiple_of(self.batch) as f64;
        1e-4 + 1.001 * rows * (self.batch as f64 + 4.0) * f64::from(f32::EPSILON / 2.0)
    }

    /// The rows that keep every thread busy.
    pub fn rows_at_once(&self) -> usize {
        self.batch * self.threads
    }

    /// The bytes that training takes: the parameters, the optimizer, a checkpoint and the threads.
    pub fn memory(&self, model: &Model) -> u64 {
        let (network, [frozen, trained]) = (&model.network, model.network.parameters);
        let scratch = network
            .layers
            .iter()
            .map(|layer| layer.scratch())
            .chain(network.front.iter().map(|front| front.scratch()));
        let sums = if self.length > self.rows_at_once() { 12 } else { 4 } * trained;
        let persons = model.picker.as_ref().map_or(0, |picker| {
            4 * trained
                + picker.reader.person_bytes()
                + self.batch * picker.rows * model.schema().width()
        });
        let thread =
            self.batch * row_bytes(model) + 4 * scratch.max().unwrap_or(0) + sums + persons;
        let state = 4 * (frozen + trained * (1 + model.recipe.form.optimizer.moments()));
        (3 * state + self.threads * thread) as u64
    }
}

/// What one record takes in a batch.
fn row_bytes(model: &Model) -> usize {
    let layers = model.network.layers.iter().enumerate();
    let floats = layers.map(|(at, layer)| {
        let passes = 1 + usize::from(at >= model.network.first_trained);
        passes * layer.output.len() + if layer.keeps_gradients() { layer.parameters() } else { 0 }
    });
    4 * (model.network.len_before(0) + floats.sum::<usize>()) * model.rows_per_person().unwrap_or(1)
}

/// Threads of its own, on which subnormal floats count as 0.
pub struct Engine {
    pub(crate) pool: rayon::ThreadPool,
    pub(crate) workers: Vec<Worker>,
    pub(crate) sizing: Sizing,
}

impl Engine {
    /// Starts the threads.
    pub fn new(sizing: Sizing) -> Result<Self, Error> {
        let builder = rayon::ThreadPoolBuilder::new().num_threads(sizing.threads);
        let pool = builder.start_handler(|_| veildraw_kernel::flush_subnormals()).build();
        let pool = pool.map_err(|error| {
            Error(format!("cannot start threads ({error}); ask for fewer with --threads"))
        })?;
        Ok(Self { pool, workers: (0..sizing.threads).map(|_| Worker::default()).collect(), sizing })
    }

    /// Keeps its threads to the code that is checked for hardened mode.
    pub fn harden(&self) {
        self.pool.broadcast(|_| veildraw_kernel::avoid_avx512());
    }

    /// How many rows to hand it at a time.
    pub fn rows_at_once(&self) -> usize {
        self.sizing.rows_at_once()
    }

    /// Runs the fixed start of the model on one view of each record, or on its mirror image too, and
    /// gives [`Rows::Features`].
    pub fn features(&mut self, model: &Model, records: &[u8], views: usize) -> Vec<u8> {
        let mut features =
            vec![0; records.len() / model.schema().width() * model.feature_width(views)];
        for mirrored in (0..views).map(|view| view == 1) {
            let end = model.network.first_trained;
            let each =
                self.map(model, (Rows::Records(records), mirrored), end, |values, target| {
                    (values.to_vec(), target)
                });
            for (row, (values, target)) in
                features.chunks_exact_mut(model.feature_width(views)).zip(each)
            {
                let floats = row.as_chunks_mut().0;
                floats[views * values.len()] = target.to_le_bytes();
                let view = &mut floats[usize::from(mirrored) * values.len()..];
                view.iter_mut().zip(values).for_each(|(bytes, value)| *bytes = value.to_le_bytes());
            }
        }
        features
    }

    /// A prediction for each row.
    pub fn predict(&mut self, model: &Model, rows: Rows<'_>) -> Vec<Prediction> {
        self.map(model, (rows, false), model.network.layers.len(), |outputs, _| {
            model.encoder.target.1.predict(outputs)
        })
    }

    /// Adds each row's result to `score`.
    pub fn score(&mut self, model: &Model, rows: Rows<'_>, score: &mut Score) {
        let each = self.map(model, (rows, false), model.network.layers.len(), |outputs, target| {
            model.encoder.target.1.score(outputs, target)
        });
        for each in each {
            (score.records, score.total) = (score.records + each.records, score.total + each.total);
        }
    }

    /// Leaves the sum of the clipped gradients spread over the workers, and says how many have a part.
    ///
    /// Every batch is padded to one size. A row's gradient is then the same to the last bit wherever
    /// it stands, so one record cannot tip another's ReLU by moving it.
    pub(crate) fn sum_clipped(
        &mut self,
        model: &Model,
        rows: Rows<'_>,
        mask: &[bool],
        clip: f64,
        seed: &Seed,
    ) -> usize {
        let batch = self.sizing.batch;
        let batches: Vec<_> =
            (0..).zip(rows.batches(model, batch).into_iter().zip(mask.chunks(batch))).collect();
        let shares = batches.par_chunks(batches.len().div_ceil(self.workers.len()).max(1));
        let busy = shares.len();
        self.pool.install(|| {
            self.workers.par_iter_mut().zip(shares).for_each(|(worker, batches)| {
                worker.earlier.clear();
                for (done, &(number, (rows, mask))) in batches.iter().enumerate() {
                    if done > 0 {
                        worker.carry();
                    }
                    let random = Box::new(seed.stream(number));
                    if let Some(picker) = &model.picker {
                        let picked = worker.forward_persons(model, picker, (rows, batch), random);
                        worker.sum_clipped_persons(model, &picked, picker.rows, mask, clip);
                        continue;
                    }
                    let end = model.network.layers.len();
                    worker.forward(model, (rows, batch), end, View::Random(random));
                    worker.sum_clipped(model, mask, clip);
                }
            });
        });
        busy
    }

    /// Runs each row up to the input of layer `end`, and hands `finish` its values and its target.
    fn map<T: Send>(
        &mut self,
        model: &Model,
        (rows, mirrored): (Rows<'_>, bool),
        end: usize,
        finish: impl Fn(&[f32], f32) -> T + Sync,
    ) -> Vec<T> {
        let batches = rows.batches(model, self.sizing.batch);
        let shares = batches.par_chunks(batches.len().div_ceil(self.workers.len()).max(1));
        let run = |(worker, batches): (&mut Worker, &[Rows<'_>])| {
            let mut results = Vec::new();
            for &rows in batches {
                worker.forward(
                    model,
                    (rows, rows.bytes().len() / rows.width(model)),
                    end,
                    if mirrored { View::Mirrored } else { View::Central },
                );
                let values = worker.values(end).chunks_exact(model.network.len_before(end));
                results.extend(
                    values.zip(&worker.targets).map(|(values, &target)| finish(values, target)),
                );
            }
            results
        };
        self.pool.install(|| self.workers.par_iter_mut().zip(shares).flat_map_iter(run).collect())
    }
}
