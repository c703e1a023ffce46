//! What a job releases, as bytes whose length says nothing about it.

use serde::{Deserialize, Serialize};

use super::answer::Answer;
use super::explanation::Explanation;
use super::train::{Milestone, Trained};
use crate::{Error, ErrorKind, Model, Result, Table, TrainingTerms};

/// The result of a [`JobSpec`](super::JobSpec).
#[derive(Debug)]
pub enum Outcome {
    /// Of a job of questions.
    Answer(Answer),
    /// Of training.
    Model(Box<Trained>),
    /// What a query would cost.
    Explanation(Explanation),
    /// What training would cost, and whether the grants cover it.
    Terms(TrainingTerms, bool),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Form {
    Answer(Answer),
    Model { terms: TrainingTerms, history: Vec<Milestone>, simulated: bool },
    Explanation(Explanation),
    Terms { terms: TrainingTerms, affordable: bool },
}

impl Outcome {
    /// A line of JSON, and then a model's safetensors if there is one.
    ///
    /// The host sees the length. An answer's digits and keys vary with the result, so it
    /// is padded with spaces to a public bound. All that varies in a model is of a fixed width.
    pub fn into_bytes(self) -> Result<Vec<u8>> {
        let json = |form: &Form| {
            serde_json::to_vec(form).map_err(|error| Error::new(ErrorKind::System, error))
        };
        let mut length = None;
        let mut weights = Vec::new();
        let mut bytes = json(&match self {
            Self::Answer(answer) => {
                let bare = |table: &Table| {
                    let mut table = table.clone();
                    table.rows.clear();
                    table.clipping.clear();
                    table
                };
                let tables = answer.tables.iter().map(bare).collect();
                let public = Answer { tables, not_stored: None, ..answer };
                length = Some(json(&Form::Answer(public))?.len() + answer.room as usize);
                Form::Answer(answer)
            }
            Self::Model(trained) => {
                weights = trained.model.to_safetensors()?;
                Form::Model {
                    terms: trained.terms,
                    history: trained.history,
                    simulated: trained.simulated,
                }
            }
            Self::Explanation(explanation) => Form::Explanation(explanation),
            Self::Terms(terms, affordable) => Form::Terms { terms, affordable },
        })?;
        // If the bound were ever wrong, cutting the answer would spoil it and leak nothing.
        bytes.resize(length.unwrap_or(bytes.len()), b' ');
        bytes.push(b'\n');
        bytes.append(&mut weights);
        Ok(bytes)
    }

    /// Reads what [`into_bytes`](Self::into_bytes) wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let mut parts = bytes.splitn(2, |&byte| byte == b'\n');
        let form = serde_json::from_slice(parts.next().unwrap_or_default()).map_err(|error| {
            Error::new(
                ErrorKind::System,
                format!(
                    "cannot read the gate's result ({error}); use the gate's version of Veildraw"
                ),
            )
        })?;
        Ok(match form {
            Form::Answer(answer) => Self::Answer(answer),
            Form::Model { terms, history, simulated } => {
                let model = Model::from_safetensors(parts.next().unwrap_or_default())?;
                Self::Model(Box::new(Trained::from_gate(model, terms, history, simulated)))
            }
            Form::Explanation(explanation) => Self::Explanation(explanation),
            Form::Terms { terms, affordable } => Self::Terms(terms, affordable),
        })
    }
}
