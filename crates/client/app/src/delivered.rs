//! The result of a job, whether it ran here or at a gate.

use serde_json::{Value, json};
use veildraw::hosted::Outcome;
use veildraw::{Answer, Explanation, TrainingTerms};
use veildraw_protocol::{JobStatus, Receipt};

use crate::answer::{ExactAnswer, answer_json, exact_json, explanation_json};
use crate::error::{Error, Result};
use crate::summary::{Summary, terms_json};

/// What a job gave its caller.
pub struct Delivered {
    /// The result itself.
    pub content: Content,
    /// What the gate signed, if it ran at one.
    pub receipt: Option<Receipt>,
    /// Whether its trace could be written. The content has been paid for even if it could not.
    pub traced: Result<()>,
}

/// What a job can give.
pub enum Content {
    /// Noisy statistics.
    Answer(Answer),
    /// Statistics without privacy.
    Exact(ExactAnswer),
    /// What an answer would cost.
    Explanation(Explanation),
    /// A model, whose files have been written.
    Model(Box<Summary>),
    /// What training would cost.
    TrainingCost {
        /// Its samples, noise and guarantee.
        terms: TrainingTerms,
        /// Whether that can be paid.
        affordable: bool,
    },
    /// Only where the job is, as the caller did not wait for it.
    Status(JobStatus),
}

impl Delivered {
    pub(crate) fn new(content: Content) -> Self {
        Self { content, receipt: None, traced: Ok(()) }
    }

    /// The ε that it was charged, if any.
    pub fn charged(&self) -> Option<f64> {
        match &self.content {
            Content::Answer(answer) => Some(answer.epsilon).filter(|&e| e > 0.0 && !answer.stored),
            Content::Model(summary) => summary.terms.guarantee.map(|paid| paid.epsilon),
            Content::Exact(_)
            | Content::Explanation(_)
            | Content::TrainingCost { .. }
            | Content::Status(_) => None,
        }
    }

    /// What `--json` prints.
    pub fn to_json(&self) -> Value {
        let mut json = match &self.content {
            Content::Answer(answer) => answer_json(answer),
            Content::Exact(answer) => exact_json(answer),
            Content::Explanation(explanation) => explanation_json(explanation),
            Content::Model(summary) => summary.to_json(),
            Content::TrainingCost { terms, affordable } => {
                let mut json = terms_json(terms);
                json["affordable"] = json!(affordable);
                json
            }
            Content::Status(status) => json!(status),
        };
        if let Some(receipt) = &self.receipt {
            json["simulated"] = json!(receipt.simulated);
            json["receipt"] = json!(receipt);
        }
        json
    }
}

/// For an outcome that needs no directory.
impl TryFrom<Outcome> for Content {
    type Error = Error;

    fn try_from(outcome: Outcome) -> Result<Self> {
        match outcome {
            Outcome::Answer(answer) => Ok(Self::Answer(answer)),
            Outcome::Explanation(explanation) => Ok(Self::Explanation(explanation)),
            Outcome::Terms(terms, affordable) => Ok(Self::TrainingCost { terms, affordable }),
            Outcome::Model(_) => {
                Err(Error::input("this job's result is a model; say where it goes with --out"))
            }
        }
    }
}
