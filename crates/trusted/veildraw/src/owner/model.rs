//! A trained model, and applying it to records.

use veildraw_schema::{Column, Schema};
use veildraw_store::Array;
use veildraw_train::{Engine, Rows, Score, Sizing};

use crate::scratch::in_batches;
use crate::vault::Vault;
use crate::{Error, Options, Prediction, Result};

/// A network, with the recipe and the schema that say how it reads a record.
#[derive(Clone)]
pub struct Model {
    inner: veildraw_train::Model,
    guarantee: String,
}

/// How well a model predicts some records. It is exact, and so **not private**.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Evaluation {
    /// The records that have a valid target. The others are left out.
    pub records: u64,
    /// For classes, the share that were predicted rightly.
    pub accuracy: Option<f64>,
    /// For a number, the root of the mean squared error from the target, clamped to its bounds.
    pub rmse: Option<f64>,
}

impl Model {
    /// Reads what [`to_safetensors`](Self::to_safetensors) wrote.
    pub fn from_safetensors(bytes: &[u8]) -> Result<Self> {
        let (inner, guarantee) = veildraw_train::Model::load(bytes)?;
        Ok(Self::new(inner, guarantee))
    }

    /// The weights in PyTorch's layout. The recipe, the schema and the guarantee are in the metadata.
    pub fn to_safetensors(&self) -> Result<Vec<u8>> {
        Ok(self.inner.save(&self.guarantee)?)
    }

    /// The columns that it reads, with or without the one that it predicts.
    pub fn schema(&self, with_target: bool) -> Result<Schema> {
        let wanted = |at: &usize| {
            self.inner.features().any(|feature| feature == *at)
                || (with_target && self.inner.target() == Some(*at))
        };
        let columns = self.inner.schema().columns();
        // Narrow fields would only refuse values that the model can take.
        let plain = |at: usize| Column::new(columns[at].name(), columns[at].kind().clone());
        Ok(Schema::new((0..columns.len()).filter(wanted).map(plain).collect())?)
    }

    /// Hands `visit` a prediction for every row, in order. This is for the key holder, and spends
    /// no budget.
    pub fn predict<E: From<Error>>(
        &self,
        records: &Vault,
        options: &Options,
        mut visit: impl FnMut(Prediction) -> Result<(), E>,
    ) -> Result<(), E> {
        let table = self.inner.table();
        let model = self.inner.for_schema(records.row_schema(table)?).map_err(Error::from)?;
        let mut engine = engine(&model, options)?;
        in_batches(&records.rows(table)?, engine.rows_at_once(), |rows| {
            engine.predict(&model, Rows::Records(rows)).into_iter().try_for_each(&mut visit)
        })
    }

    /// Scores it on every record. This is for the key holder, and spends no budget.
    pub fn evaluate(&self, records: &Vault, options: &Options) -> Result<Evaluation> {
        let table = self.inner.table();
        let model = Self::labelled(&self.inner, records.row_schema(table)?)?;
        let score = score(&mut engine(&model, options)?, &model, &records.rows(table)?, |rows| {
            Rows::Records(rows)
        })?;
        Ok(Evaluation::new(&model, score))
    }

    pub(crate) fn new(inner: veildraw_train::Model, guarantee: String) -> Self {
        Self { inner, guarantee }
    }

    /// The model for records of `schema`, which must have its target.
    pub(crate) fn labelled(
        model: &veildraw_train::Model,
        schema: &Schema,
    ) -> Result<veildraw_train::Model> {
        let rebound = model.for_schema(schema)?;
        match model.target().map(|at| &model.schema().columns()[at]) {
            Some(column) if rebound.target().is_none() => Err(Error::input(format!(
                "scoring needs the target, a column {:?} of type {}; give the data that schema",
                column.name(),
                column.kind()
            ))),
            _ => Ok(rebound),
        }
    }
}

impl std::fmt::Debug for Model {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Model({} trained parameters)", self.inner.trained_parameters())
    }
}

pub(crate) fn score(
    engine: &mut Engine,
    model: &veildraw_train::Model,
    rows: &Array,
    form: fn(&[u8]) -> Rows<'_>,
) -> Result<Score> {
    let mut score = Score::default();
    in_batches(rows, engine.rows_at_once(), |rows| {
        engine.score(model, form(rows), &mut score);
        Ok::<_, Error>(())
    })?;
    Ok(score)
}

impl Evaluation {
    pub(crate) fn new(model: &veildraw_train::Model, score: Score) -> Self {
        let mean = Some(score.total / score.records as f64).filter(|mean| mean.is_finite());
        let accuracy = mean.filter(|_| model.is_classifier());
        let rmse = mean.filter(|_| !model.is_classifier()).map(f64::sqrt);
        Self { records: score.records, accuracy, rmse }
    }
}

fn engine(model: &veildraw_train::Model, options: &Options) -> Result<Engine> {
    options.limits.check()?;
    Ok(Engine::new(Sizing::new(
        model,
        256 * options.limits.threads as u64,
        options.limits.threads,
    ))?)
}
