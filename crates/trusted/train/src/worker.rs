//! One thread's pass over one batch: forward, backward, and the sum of its clipped gradients.
//!
//! Every row takes the same steps. A row that is padding, has no target, or leads to a gradient
//! that is not finite is computed like any other, and then masked to exact zeros.

use veildraw_dp::Random;
use veildraw_kernel::newton::{inverse_root, quotient};
use veildraw_kernel::{Matrix, multiply, opaque, pick, vectorised};

use crate::encode::View;
use crate::layers::{Layer, Pass};
use crate::math::{kept, softmax, squared_norm, sum_rows};
use crate::model::{Picked, Picker};
use crate::recipe::Loss;
use crate::{Model, Rows};

/// A gradient with a larger squared norm counts as not finite.
const LARGEST_SQUARE: f64 = 1e70;

#[derive(Default)]
pub(crate) struct Worker {
    /// For each layer's input and for the end: the values, and the loss's slope there.
    values: Vec<Vec<f32>>,
    slopes: Vec<Vec<f32>>,
    /// Each row's gradient, for the layers that keep them.
    each: Vec<Vec<f32>>,
    pub(crate) targets: Vec<f32>,
    image: Vec<f32>,
    spare: [Vec<f32>; 6],
    /// The last batch's sum, and in doubles that of the step's earlier batches.
    pub(crate) sum: Vec<f32>,
    pub(crate) earlier: Vec<f64>,
    /// One person's mean gradient.
    person: Vec<f32>,
}

impl Worker {
    /// Runs `rows`, padded with zeros to `count`, up to the input of layer `end`.
    pub(crate) fn forward(
        &mut self,
        model: &Model,
        (rows, count): (Rows<'_>, usize),
        end: usize,
        view: View,
    ) {
        let network = &model.network;
        self.values.resize_with(network.layers.len() + 1, Vec::new);
        let start = if let Rows::Features(..) = rows { network.first_trained } else { 0 };
        (start..=end).for_each(|at| self.values[at].resize(count * network.len_before(at), 0.0));
        self.load(model, rows, start, view);
        self.targets.resize(count, f32::NAN);
        for (at, layer) in network.layers.iter().enumerate().take(end).skip(start) {
            let (before, after) = self.values.split_at_mut(at + 1);
            layer.forward(
                model.parameters_of(layer),
                &before[at],
                &mut after[0],
                &mut self.spare[0],
            );
        }
    }

    pub(crate) fn values(&self, before_layer: usize) -> &[f32] {
        &self.values[before_layer]
    }

    /// After a whole forward pass, sets `sum` to the sum of the gradients, each cut to norm `clip`.
    pub(crate) fn sum_clipped(&mut self, model: &Model, mask: &[bool], clip: f64) {
        let norms = self.backward(model);
        let factors =
            norms.iter().zip(&self.targets).enumerate().map(|(row, (squared, target))| {
                let counts = mask.get(row).copied().unwrap_or(false)
                    & !target.is_nan()
                    & (*squared < LARGEST_SQUARE);
                clipping(*squared, counts, clip)
            });
        let factors: Vec<(f32, u32)> = factors.collect();

        self.sum.resize(model.trained_parameters(), 0.0);
        for (at, layer) in
            model.network.layers.iter().enumerate().filter(|(_, layer)| layer.trained)
        {
            let sum = &mut self.sum[layer.start..][..layer.parameters()];
            if layer.keeps_gradients() {
                weigh_gradients(sum, &mut self.each[at], &factors);
            } else {
                weigh_dense(sum, layer, &mut self.values[at], &mut self.slopes[at + 1], &factors);
            }
        }
    }

    /// Takes some rows of each of `persons`, padded to `count`, and runs them to the end.
    pub(crate) fn forward_persons(
        &mut self,
        model: &Model,
        picker: &Picker,
        (persons, count): (Rows<'_>, usize),
        mut random: Box<Random>,
    ) -> Picked {
        let mut picked = Picked::default();
        picker.pick(model, persons.bytes(), &mut random, &mut picked);
        let rows = (Rows::Records(&picked.rows), count * picker.rows);
        self.forward(model, rows, model.network.layers.len(), View::Random(random));
        picked
    }

    /// As [`sum_clipped`](Self::sum_clipped), for the mean gradient of each person's `rows`.
    ///
    /// Each mean is written out, and its norm taken from those very floats. Rows' gradients can
    /// cancel, so a norm that was worked out from theirs would not bound the rounding of their sum.
    pub(crate) fn sum_clipped_persons(
        &mut self,
        model: &Model,
        picked: &Picked,
        rows: usize,
        mask: &[bool],
        clip: f64,
    ) {
        let norms = self.backward(model);
        self.sum.clear();
        self.sum.resize(model.trained_parameters(), 0.0);
        self.person.resize(model.trained_parameters(), 0.0);
        for (person, &is_real) in mask.iter().enumerate() {
            let own = person * rows..(person + 1) * rows;
            let counts = own.clone().map(|row| {
                picked.real[row] & !self.targets[row].is_nan() & (norms[row] < LARGEST_SQUARE)
            });
            let counted: f64 = counts.clone().map(|counts| pick(counts, 1.0, 0.0)).sum();
            let weight = quotient(1.0, pick(counted > 1.0, counted, 1.0)) as f32;
            let weights: Vec<_> = counts.map(|counts| (weight, all_or_none(counts))).collect();

            let trained =
                model.network.layers.iter().enumerate().filter(|(_, layer)| layer.trained);
            for (at, layer) in trained {
                let mean = &mut self.person[layer.start..][..layer.parameters()];
                let part = |len: usize| own.start * len..own.end * len;
                if layer.keeps_gradients() {
                    weigh_gradients(mean, &mut self.each[at][part(layer.parameters())], &weights);
                } else {
                    let inputs = &mut self.values[at][part(layer.input.len())];
                    let slopes = &mut self.slopes[at + 1][part(layer.output.len())];
                    weigh_dense(mean, layer, inputs, slopes, &weights);
                }
            }
            let squared = vectorised!(squared_norm(&self.person));
            let (factor, keep) = clipping(squared, is_real & (squared < LARGEST_SQUARE), clip);
            vectorised!(for (sum, x) in self.sum.iter_mut().zip(&self.person) {
                *sum += f32::from_bits((x * factor).to_bits() & keep);
            });
        }
    }

    /// Makes room for another batch of the same step.
    pub(crate) fn carry(&mut self) {
        self.earlier.resize(self.sum.len(), 0.0);
        vectorised!(for (earlier, &sum) in self.earlier.iter_mut().zip(&self.sum) {
            *earlier += f64::from(sum);
        });
    }

    fn load(&mut self, model: &Model, rows: Rows<'_>, start: usize, mut view: View) {
        let (network, len) = (&model.network, model.network.len_before(start));
        self.targets.clear();
        for (row, out) in rows
            .bytes()
            .chunks_exact(rows.width(model))
            .zip(self.values[start].chunks_exact_mut(len))
        {
            if let Rows::Features(_, views) = rows {
                let taken = match &mut view {
                    View::Random(random) if views > 1 => random.below(views as u64) as usize,
                    _ => 0,
                };
                let floats = row.as_chunks().0;
                self.targets.push(f32::from_le_bytes(floats[views * len]));
                out.iter_mut()
                    .zip(&floats[taken * len..])
                    .for_each(|(out, bytes)| *out = f32::from_le_bytes(*bytes));
                continue;
            }
            self.targets.push(model.encoder.target(row, network.outputs()));
            match &network.front {
                None => model.encoder.input(row, &mut view, out, &mut self.spare[0]),
                Some(front) => {
                    self.image.resize(network.input.len(), 0.0);
                    model.encoder.input(row, &mut view, &mut self.image, &mut self.spare[0]);
                    front.apply(&self.image, out, &mut self.spare);
                }
            }
        }
        self.values[start][self.targets.len() * len..].fill(0.0);
    }

    /// Finds every slope, and gives the squared norm of each row's whole gradient.
    fn backward(&mut self, model: &Model) -> Vec<f64> {
        let (layers, first, count) =
            (&model.network.layers, model.network.first_trained, self.targets.len());
        self.slopes.resize_with(layers.len() + 1, Vec::new);
        self.each.resize_with(layers.len(), Vec::new);
        self.slopes[layers.len()].clone_from(&self.values[layers.len()]);
        vectorised!(loss_slopes(model, &mut self.slopes[layers.len()], &self.targets));

        let mut norms = vec![0.0; count];
        for (at, layer) in layers.iter().enumerate().skip(first).rev() {
            let (before, after) = self.slopes.split_at_mut(at + 1);
            let pass =
                Pass { input: &self.values[at], output: &self.values[at + 1], slope: &after[0] };
            if layer.keeps_gradients() {
                self.each[at].resize(count * layer.parameters(), 0.0);
                layer.gradients(pass, &mut self.each[at], &mut self.spare[0]);
                vectorised!(for (norm, gradient) in
                    norms.iter_mut().zip(self.each[at].chunks_exact(layer.parameters()))
                {
                    *norm += squared_norm(gradient);
                });
            } else if layer.trained {
                // A dense layer's gradient is an outer product, so its norm is a product of norms
                // (Goodfellow, 2015).
                let (inputs, bias) =
                    (pass.input.chunks_exact(layer.input.len()), layer.biases.min(1) as f64);
                vectorised!(for ((norm, input), slope) in
                    norms.iter_mut().zip(inputs).zip(pass.slope.chunks_exact(layer.output.len()))
                {
                    *norm += (squared_norm(input) + bias) * squared_norm(slope);
                });
            }
            if at > first {
                before[at].resize(pass.input.len(), 0.0);
                layer.backward(
                    model.parameters_of(layer),
                    pass,
                    &mut before[at],
                    &mut self.spare[0],
                );
            }
        }
        norms
    }
}

/// What cuts a gradient of this `squared` norm to `clip`, and the mask of its bits.
#[inline(always)]
fn clipping(squared: f64, counts: bool, clip: f64) -> (f32, u32) {
    let factor = clip * inverse_root(squared);
    (pick(counts & (factor < 1.0), factor, 1.0) as f32, all_or_none(counts))
}

#[inline(always)]
fn all_or_none(all: bool) -> u32 {
    opaque(u64::from(all).wrapping_neg()) as u32
}

/// Sets `sum` to that of the rows' `gradients`, each times its factor.
fn weigh_gradients(sum: &mut [f32], gradients: &mut [f32], factors: &[(f32, u32)]) {
    scale_rows(gradients, factors.iter().copied());
    vectorised!(sum_rows(sum, gradients));
}

/// The same for a dense layer, whose rows' gradients are products of `inputs` and `slopes`.
fn weigh_dense(
    sum: &mut [f32],
    layer: &Layer,
    inputs: &mut [f32],
    slopes: &mut [f32],
    factors: &[(f32, u32)],
) {
    // A zero slope is not enough for a masked row, since 0 times infinity is NaN.
    scale_rows(inputs, factors.iter().map(|&(_, mask)| (1.0, mask)));
    scale_rows(slopes, factors.iter().copied());
    let (weights, biases) = sum.split_at_mut(layer.weights);
    multiply(
        weights,
        Matrix::new(inputs, layer.input.len()).transposed(),
        Matrix::new(slopes, layer.output.len()),
    );
    vectorised!(sum_rows(biases, slopes));
}

/// Turns outputs into the slope of each row's own loss.
#[inline(always)]
fn loss_slopes(model: &Model, outputs: &mut [f32], targets: &[f32]) {
    let scale = if model.loss == Loss::SquaredError { 2.0 } else { 1.0 };
    for (outputs, &target) in outputs.chunks_exact_mut(model.network.outputs()).zip(targets) {
        if model.loss == Loss::CrossEntropy {
            softmax(outputs);
        }
        if !model.is_classifier() {
            outputs[0] = scale * (outputs[0] - kept(target, !target.is_nan()));
            continue;
        }
        for (class, output) in outputs.iter_mut().enumerate() {
            let hot = opaque(u64::from(class as i32 as f32 == target).wrapping_neg()) as u32;
            *output = scale * (*output - f32::from_bits(1f32.to_bits() & hot));
        }
    }
}

/// Multiplies each row by its factor, and then keeps the bits of its mask.
fn scale_rows(rows: &mut [f32], factors: impl ExactSizeIterator<Item = (f32, u32)>) {
    let len = rows.len() / factors.len();
    vectorised!(for (row, (factor, mask)) in rows.chunks_exact_mut(len).zip(factors) {
        for x in row {
            *x = f32::from_bits((*x * factor).to_bits() & mask);
        }
    });
}
