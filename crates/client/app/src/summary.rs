//! What is said of a model, in its report and by the command line.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use veildraw::{Balance, Evaluation, Milestone, Trained, TrainingTerms};

use crate::text::{facts, grouped, records_word, rounded, rounded_up};

pub(crate) const MODEL_FILE: &str = "model.safetensors";
pub(crate) const REPORT_FILE: &str = "report.html";
pub(crate) const JSON_FILE: &str = "report.json";

/// A finished training run, without its weights.
pub struct Summary {
    /// How it was trained, and its guarantee.
    pub terms: TrainingTerms,
    /// False if it was trained without privacy, or from a fixed seed.
    pub private: bool,
    /// The file of its weights.
    pub model: PathBuf,
    /// The file of its report.
    pub report: PathBuf,
    /// The budget after it, if a ledger here paid for it.
    pub balance: Option<Balance>,
    resumed_at: Option<u64>,
    history: Vec<Milestone>,
}

impl Summary {
    /// Of a model whose files go in the directory `out`.
    pub fn new(trained: &Trained, out: &Path) -> Self {
        Self {
            terms: trained.terms,
            private: trained.private,
            model: out.join(MODEL_FILE),
            report: out.join(REPORT_FILE),
            balance: None,
            resumed_at: trained.resumed_at,
            history: trained.history.clone(),
        }
    }

    /// The final model's score on the test set.
    pub fn test(&self) -> Option<Evaluation> {
        self.history.last()?.test
    }

    /// The content of `report.json`.
    pub fn to_json(&self) -> Value {
        let mut json = terms_json(&self.terms);
        json["test_accuracy"] = json!(self.test().and_then(|test| test.accuracy));
        json["test_rmse"] = json!(self.test().and_then(|test| test.rmse));
        json["private"] = json!(self.private);
        json["resumed_at"] = json!(self.resumed_at);
        json["model"] = json!(self.model.to_string_lossy());
        json["report"] = json!(self.report.to_string_lossy());
        json["history"] = json!(self.history);
        if let Some(balance) = &self.balance {
            json["remaining"] = json!(balance.remaining);
        }
        json
    }
}

pub(crate) fn terms_json(terms: &TrainingTerms) -> Value {
    let mut json = json!(terms);
    let guarantee =
        json.as_object_mut().and_then(|fields| fields.remove("guarantee")).unwrap_or_default();
    ["epsilon", "delta", "neighbours", "clip", "noise"]
        .into_iter()
        .for_each(|name| json[name] = guarantee[name].clone());
    json["accountant"] = json!(terms.guarantee.map(|_| "pld"));
    json
}

/// The samples, the steps, the noise and the guarantee, as a table.
pub fn terms_text(terms: &TrainingTerms) -> String {
    let cap =
        terms.cap.map(|cap| format!(", padded or cut to {}", grouped(cap))).unwrap_or_default();
    let mut lines = vec![
        (
            "samples",
            format!(
                "{}, {} of {} {}{cap}",
                terms.method,
                grouped(terms.sample_size),
                grouped(terms.records),
                records_word(terms.unit)
            ),
        ),
        (
            "steps",
            format!(
                "{} in {} epochs, on {} parameters",
                grouped(terms.steps),
                grouped(terms.epochs),
                grouped(terms.parameters)
            ),
        ),
    ];
    if let Some(guarantee) = terms.guarantee {
        lines.push((
            "noise",
            format!("{} times the clip of {}", rounded(guarantee.noise), rounded(guarantee.clip)),
        ));
        lines.push((
            "privacy",
            format!(
                "ε = {}, δ = {}, unit: {}, neighbours: {}",
                rounded_up(guarantee.epsilon),
                rounded(guarantee.delta),
                terms.unit,
                guarantee.neighbours
            ),
        ));
    }
    facts(&lines)
}

/// A sentence without its full stop.
pub fn score_text(evaluation: &Evaluation) -> String {
    let records = grouped(evaluation.records);
    match (evaluation.accuracy, evaluation.rmse) {
        (Some(accuracy), _) => {
            format!("The accuracy is {:.2}% on {records} records", 100.0 * accuracy)
        }
        (_, Some(rmse)) => {
            format!("The root of the mean squared error is {} on {records} records", rounded(rmse))
        }
        _ => "There is no score: no record has a valid target, or the model diverged".into(),
    }
}

/// Why a model that is not private is not.
pub fn not_private(terms: &TrainingTerms) -> &'static str {
    match terms.guarantee {
        Some(_) => "NOT PRIVATE: the samples and the noise come from a fixed seed.",
        None => {
            "NOT PRIVATE: this model was trained without clipping or noise, and can reveal its records."
        }
    }
}
