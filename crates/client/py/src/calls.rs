//! The calls of `veildraw-app`, by name, and the command line.

use std::ffi::OsString;
use std::path::PathBuf;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use serde::Deserialize;
use serde_json::{Value, json};
use veildraw_app::delivered::Delivered;
use veildraw_app::gate::{attest, grants, submit, unions};
use veildraw_app::persons::PythonTable;
use veildraw_app::reading::SchemaFile;
use veildraw_app::seal::SealRequest;
use veildraw_app::train::{TrainRequest, Training};
use veildraw_app::update::{UpdateRequest, update};
use veildraw_app::{
    Context, Error, Result, account, apply, budget, exact, gate, info, jobs, reading,
};

use crate::caller::{Caller, Replied};
use crate::errors::{raise, read_json};
use crate::keywords::Keywords;

/// Makes a call. Its `data` is a job or its inputs as JSON, or a recipe as TOML.
#[pyfunction]
pub(crate) fn call(
    py: Python<'_>,
    name: String,
    mut keywords: Keywords,
    data: Option<String>,
) -> PyResult<Replied> {
    let key = keywords.take_key().map_err(raise)?;
    Caller::new().run(py, move |caller| dispatch(&name, keywords, data, &caller.context(key)))
}

/// Runs a command line for `veildraw.command`.
#[pyfunction]
pub(crate) fn command(py: Python<'_>, words: Vec<OsString>) -> PyResult<Replied> {
    Caller::new().run(py, |caller| veildraw_cli::embed(words, caller.stop(), caller.listener()))
}

#[pyfunction]
pub(crate) fn main(py: Python<'_>, words: Vec<OsString>) -> u8 {
    py.detach(|| veildraw_cli::main(words))
}

#[pyfunction]
pub(crate) fn default_key() -> PyResult<PathBuf> {
    veildraw_app::default_key().map_err(raise)
}

/// A whole number as people write it.
#[pyfunction]
pub(crate) fn count(text: &str) -> PyResult<u64> {
    veildraw_app::values::count(text).map_err(PyValueError::new_err)
}

/// What `seal` and `update` take that has no form as a keyword.
#[derive(Deserialize)]
struct Inputs {
    schema: Option<SchemaFile>,
    #[serde(default)]
    tables: Vec<PythonTable>,
}

fn dispatch(
    name: &str,
    mut keywords: Keywords,
    data: Option<String>,
    context: &Context,
) -> Result<Value> {
    Ok(match name {
        "seal" => {
            let mut request: SealRequest = keywords.into_request()?;
            let inputs: Inputs = read_json(&data.unwrap_or_default())?;
            request.source.schema = inputs.schema;
            request.persons.tables = inputs.tables;
            veildraw_app::seal::seal(&request, context)?.to_json()
        }
        "update" => {
            let mut request: UpdateRequest = keywords.into_request()?;
            let inputs: Inputs = read_json(&data.unwrap_or_default())?;
            request.source.schema = inputs.schema;
            request.tables = inputs.tables;
            update(&request, context)?.to_json()
        }
        "exact" => {
            let (sql, groups): (String, _) = read_json(&data.unwrap_or_default())?;
            traced(exact::run(&sql, &groups, &keywords.into_request()?, context)?)?
        }
        "draft" => reading::draft(&keywords.into_request()?, context)?.to_json(),
        "info" => info::info(&keywords.into_request()?, context)?.to_json(),
        "budget" => budget::statement(&keywords.into_request()?, context)?.to_json(),
        "job" => {
            let job = read_json(&data.unwrap_or_default())?;
            traced(jobs::run(&job, &keywords.into_request()?, context)?)?
        }
        "train" => {
            let mut request: TrainRequest = keywords.into_request()?;
            request.training.recipe_text = data;
            traced(veildraw_app::train::train(&request, context)?)?
        }
        "predict" => apply::predict(&keywords.into_request()?, context)?.to_json(),
        "evaluate" => apply::evaluate(&keywords.into_request()?, context)?.to_json(),
        "account" => {
            let noise = keywords.take("noise")?;
            account::account(&keywords.into_request()?, noise, context)?.to_json()
        }
        "calibrate" => {
            let epsilon = keywords.take("epsilon")?;
            account::calibrate(&keywords.into_request()?, epsilon, context)?.to_json()
        }
        "identity" => {
            keywords.finish()?;
            json!({ "identity": gate::identity(context)? })
        }
        "attest" => {
            let attested = attest::attest(&keywords.into_request()?)?;
            attested.accepted()?;
            attested.to_json()
        }
        "give_grant" => grants::give(&keywords.into_request()?, context)?.to_json(),
        "grants" => {
            keywords.finish()?;
            grants::list(None, context)?.to_json()
        }
        "close_grants" => {
            let closing = grants::close(&keywords.into_request()?, context)?;
            let json = closing.to_json();
            closing.outcome?;
            json
        }
        "unions" => unions::list(&keywords.into_request()?, context)?.to_json(),
        "submit_job" => {
            let job = read_json(&data.unwrap_or_default())?;
            submit::job(job, &keywords.into_request()?, context)?.to_json()
        }
        "submit_train" => {
            let training = Training { recipe_text: data, ..keywords.take("")? };
            submit::train(&training, &keywords.into_request()?, context)?.to_json()
        }
        "status" => json!(submit::status(&keywords.into_request()?, context)?),
        "cancel" => json!(submit::cancel(&keywords.into_request()?, context)?),
        _ => return Err(Error::system(format!("there is no call {name:?}; report this as a bug"))),
    })
}

fn traced(delivered: Delivered) -> Result<Value> {
    let json = delivered.to_json();
    let charged = delivered.charged();
    delivered.traced.map(|()| json).map_err(|error| error.after_charging(charged))
}
