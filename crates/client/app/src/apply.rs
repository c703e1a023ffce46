//! Applies a trained model to records, without privacy.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::{Value, json};
use veildraw::schema::Schema;
use veildraw::{Evaluation, Key, Location, Model, Options, Prediction, Vault};
use veildraw_ingest::Dataset;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::reading::Input;
use crate::seal;
use crate::summary::MODEL_FILE;
use crate::text::grouped;
use crate::values::path;

/// A model, and files or a vault to apply it to.
#[derive(Deserialize)]
#[expect(missing_docs)]
pub struct ApplyRequest {
    #[serde(deserialize_with = "path")]
    pub model: PathBuf,
    pub input: Input,
    pub threads: Option<usize>,
}

/// A model's exact score.
pub struct Score(pub Evaluation);

/// A row for each record: its `prediction`, a class's `probability`, and an image's `file`.
pub struct Predictions(pub Vec<Value>);

/// Scores the model.
pub fn evaluate(request: &ApplyRequest, context: &Context) -> Result<Score> {
    let model = request.model()?;
    let records = request.records(model.schema(true)?, context)?.vault;
    let evaluation = model.evaluate(&records, &request.options(context))?;
    warn_of_left_out(&evaluation, &records, context);
    Ok(Score(evaluation))
}

/// Predicts the target of each record.
pub fn predict(request: &ApplyRequest, context: &Context) -> Result<Predictions> {
    let model = request.model()?;
    let records = request.records(model.schema(!request.input.labels.is_empty())?, context)?;
    let mut rows = Vec::new();
    model.predict(&records.vault, &request.options(context), |prediction| {
        let mut row = match prediction {
            Prediction::Class { index, name, probabilities, .. } => json!({
                "prediction": name,
                "probability": probabilities[index],
                "probabilities": probabilities,
            }),
            Prediction::Number(value) => json!({ "prediction": value }),
            _ => json!({}),
        };
        if let Some(name) = records.file_names.get(rows.len()) {
            row["file"] = json!(name);
        }
        rows.push(row);
        Ok::<_, Error>(())
    })?;
    Ok(Predictions(rows))
}

impl Score {
    /// What `--json` prints.
    pub fn to_json(&self) -> Value {
        let mut json = json!(self.0);
        json["private"] = false.into();
        json
    }
}

impl Predictions {
    /// What `--json` prints.
    pub fn to_json(&self) -> Value {
        json!({ "predictions": self.0 })
    }
}

impl ApplyRequest {
    fn model(&self) -> Result<Model> {
        Model::from_safetensors(&read_weights(&self.model)?).map_err(Error::in_file(&self.model))
    }

    fn records(&self, schema: Schema, context: &Context) -> Result<PlainRecords> {
        PlainRecords::open(&self.input.paths, self.input.options()?, schema, context)
    }

    fn options(&self, context: &Context) -> Options {
        self.threads.into_iter().fold(context.options(), Options::threads)
    }
}

/// Records that a model is applied to: a vault, or files that are sealed in memory for the moment.
pub(crate) struct PlainRecords {
    pub(crate) vault: Vault,
    /// For images, the name of each one's file.
    file_names: Vec<String>,
}

impl PlainRecords {
    pub(crate) fn open(
        paths: &[PathBuf],
        mut options: veildraw_ingest::Options,
        schema: Schema,
        context: &Context,
    ) -> Result<Self> {
        let mut file_names = Vec::new();
        if let [path] = paths
            && Location::from(path).path().is_none_or(|path| path.join("manifest").is_file())
        {
            return Ok(Self { vault: Vault::open(path, &context.key()?)?, file_names });
        }
        options.schema = Some(schema);
        options.ignore_extra_columns = true;
        // These records get no privacy, and a model does not know how its owner's files are written.
        options.may_guess = true;
        let (writer, warnings) = seal::write(
            &Dataset::open(paths, options, &|_, _| {})?,
            Location::memory(),
            &Key::generate()?,
            |records, _| file_names.extend(records.file_name()),
            context,
        )?;
        let vault = writer.finish()?;
        warnings.iter().for_each(|warning| context.listener().warn(warning));
        Ok(Self { vault, file_names })
    }
}

/// Reads a file of weights, or the model in a directory that `train` wrote.
pub(crate) fn read_weights(path: &Path) -> Result<Vec<u8>> {
    let path = if path.is_dir() { path.join(MODEL_FILE) } else { path.into() };
    if !path.is_file() {
        return Err(Error::input(format!(
            "{}: there is no such file; check the path, or finish training",
            path.display()
        )));
    }
    std::fs::read(&path).map_err(|error| {
        Error::input(format!("{}: cannot be read ({error}); check the file", path.display()))
    })
}

pub(crate) fn warn_of_left_out(evaluation: &Evaluation, scored: &Vault, context: &Context) {
    // The records of a vault of persons are not the rows that were scored.
    if scored.schema().tables().is_empty() && evaluation.records < scored.records() {
        let count = grouped(scored.records() - evaluation.records);
        context.listener().warn(&format!(
            "{count} records were not scored, as their target is missing or is none of the model's classes"
        ));
    }
}
