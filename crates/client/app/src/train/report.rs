//! A training run's HTML report.

use plotters::prelude::*;
use veildraw::{Milestone, Recipe, Trained, TrainingGuarantee, TrainingTerms};
use veildraw_dp::closed::{Method, Neighbours, Unit};

use crate::error::Result;
use crate::html::{self, BLUE, ORANGE, escape};
use crate::summary::{not_private, score_text, terms_text};
use crate::text::{SIMULATED, grouped, rounded, rounded_up};

pub(super) fn html(trained: &Trained, recipe: &Recipe) -> Result<String> {
    let curve = |label: &str, colour, value: fn(&Milestone) -> Option<f64>| {
        let points: Vec<_> =
            trained.history.iter().filter_map(|at| Some((at.epoch as f64, value(at)?))).collect();
        if points.is_empty() { Ok(String::new()) } else { figure(&points, label, colour) }
    };
    let figures = [
        curve("test accuracy, %", BLUE, |at| Some(100.0 * at.test?.accuracy?))?,
        curve("test error (RMSE)", BLUE, |at| at.test?.rmse)?,
        curve("ε", ORANGE, |at| at.epsilon)?,
    ];
    let score = trained
        .history
        .last()
        .and_then(|last| last.test)
        .map(|test| format!("{} of the test set.", score_text(&test)));
    let guarantee = match trained.terms.guarantee.filter(|_| trained.private) {
        Some(guarantee) => statement(&trained.terms, &guarantee),
        None => format!("<p><strong>{}</strong></p>", not_private(&trained.terms)),
    };
    let guarantee = if trained.simulated {
        format!("<p><strong>{SIMULATED}</strong></p>\n{guarantee}")
    } else {
        guarantee
    };
    let body = format!(
        "<h1>Training report</h1>\n<p>{}</p>\n<div class=pair>{}</div>\n<h2>The guarantee</h2>\n{guarantee}\n\
         <h2>The run</h2>\n<pre>{}</pre>\n<details><summary>The recipe</summary><pre>{}</pre></details>",
        score.unwrap_or_else(|| "No test set was given.".into()),
        figures.concat(),
        escape(&terms_text(&trained.terms)),
        escape(&recipe.to_toml()),
    );
    Ok(html::page("Veildraw: training report", &body))
}

fn statement(terms: &TrainingTerms, guarantee: &TrainingGuarantee) -> String {
    let relation = match guarantee.neighbours.closed() {
        Neighbours::ZeroOut => "one record is replaced by one that contributes nothing",
        Neighbours::Replace => "one record is replaced by any other",
    };
    let unit = match terms.unit.closed() {
        Unit::Row => "one row of the vault. Someone with several rows gets a weaker guarantee",
        Unit::Person => "one person, with all their rows in the vault",
    };
    let size = grouped(terms.sample_size);
    let sampler = match terms.method.closed() {
        Method::Poisson => format!(
            "Secret Poisson samples of {size} records on average, padded or cut to {}.",
            grouped(terms.cap.unwrap_or(0))
        ),
        Method::Swo => format!("Secret samples of {size} records, drawn without replacement."),
        Method::Shuffle => format!(
            "A secret shuffle in each epoch, cut into samples of {size}. Its secrecy is given no credit."
        ),
    };
    format!(
        "<p>This model and this report are differentially private with <strong>ε = {} and δ = {}</strong>.</p>
<ul>
<li><strong>Unit:</strong> {unit}.</li>
<li><strong>Relation:</strong> {}: the two datasets differ in that {relation}.</li>
<li><strong>Sampler:</strong> {sampler}</li>
<li><strong>Accountant:</strong> privacy loss distributions, for that sampler, over all {} steps.</li>
</ul>
<p>It does not cover the test set, the data behind any starting weights, or other runs on the same people.</p>",
        rounded_up(guarantee.epsilon), rounded(guarantee.delta), guarantee.neighbours, grouped(terms.steps),
    )
}

fn figure(points: &[(f64, f64)], label: &str, colour: RGBColor) -> Result<String> {
    let (low, high) = points
        .iter()
        .fold((f64::MAX, f64::MIN), |(low, high), point| (low.min(point.1), high.max(point.1)));
    let margin = (0.08 * (high - low)).max(0.005 * high).max(1e-9);
    let ranges = (0.0..1.03 * points[points.len() - 1].0, (low - margin).max(0.0)..high + margin);
    let plot = html::plot((460, 300), ranges, ["epoch", label], |chart| {
        chart.draw_series(LineSeries::new(points.iter().copied(), colour.stroke_width(2)))?;
        chart
            .draw_series(points.last().map(|&last| Circle::new(last, 4, colour.filled())))
            .map(drop)
    })?;
    Ok(format!("<figure>{plot}</figure>"))
}
