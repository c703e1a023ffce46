//! A vault, and the streams of batches that it gives.

use std::path::PathBuf;

use pyo3::prelude::*;
use serde::Deserialize;
use veildraw::schema::Schema;
use veildraw::{Algorithm, Key, Method, Options, Sampling, Stop};

use crate::columns::Batch;
use crate::errors::{from_json, input, raise};
use crate::stream::Stream;

/// The most batches that wait for the consumer.
const DEEPEST: u64 = 16;

#[pyclass(frozen)]
pub(crate) struct Vault {
    pub(crate) inner: veildraw::Vault,
    pub(crate) key: PathBuf,
}

/// How to draw, and which columns to deliver.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Drawing {
    pub(crate) columns: Vec<usize>,
    memory: String,
    threads: Option<usize>,
    algorithm: Algorithm,
    scratch: Option<PathBuf>,
    seed: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted {
    method: Method,
    size: u64,
    epochs: u64,
    samples: Option<u64>,
    cap: Option<u64>,
}

#[pymethods]
impl Vault {
    #[new]
    fn new(py: Python<'_>, path: PathBuf, key: PathBuf) -> PyResult<Self> {
        let inner = py.detach(|| veildraw::Vault::open(path, &Key::load(&key)?)).map_err(raise)?;
        Ok(Self { inner, key })
    }

    fn samples(&self, py: Python<'_>, wanted: &str, drawing: &str) -> PyResult<Stream> {
        let (Wanted { method, size, epochs, samples, cap }, drawing): (_, Drawing) =
            (from_json(wanted)?, from_json(drawing)?);
        let sampling =
            samples.into_iter().fold(Sampling::new(method, size).epochs(epochs), Sampling::samples);
        let (sampling, schema, stop) = (
            cap.into_iter().fold(sampling, Sampling::cap),
            self.inner.schema().clone(),
            Stop::new(),
        );
        let (options, depth) = drawing.options(&schema, cap.unwrap_or(size), &stop)?;
        let mut samples = py.detach(|| self.inner.samples(&sampling, &options)).map_err(raise)?;
        Stream::start(stop, depth, move |deliver| {
            while let Some(sample) = samples.next_sample()? {
                deliver(Batch::new(
                    (&schema, &drawing.columns),
                    sample.number(),
                    sample.bytes(),
                    sample.mask().into(),
                ))?;
            }
            Ok(())
        })
    }

    /// Every record in order, `size` at a time.
    fn records(&self, size: usize, columns: Vec<usize>) -> PyResult<Stream> {
        let vault = self.inner.clone();
        check_columns(vault.schema(), &columns)?;
        Stream::start(Stop::new(), 1, move |deliver| {
            let (schema, mut rows, mut seen) = (vault.schema(), Vec::new(), 0);
            vault.unseal(|record| {
                rows.extend_from_slice(record);
                let count = rows.len() / record.len();
                seen += 1;
                if count >= size || seen == vault.records() {
                    deliver(Batch::new(
                        (schema, &columns),
                        (seen - 1) / size.max(1) as u64,
                        &rows,
                        vec![true; count],
                    ))?;
                    rows.clear();
                }
                Ok(())
            })
        })
    }
}

impl Drawing {
    /// The sampler's options, and how many batches of about `rows` may wait. They share the memory.
    pub(crate) fn options(
        &self,
        schema: &Schema,
        rows: u64,
        stop: &Stop,
    ) -> PyResult<(Options, usize)> {
        check_columns(schema, &self.columns)?;
        let memory = veildraw_cli::embed::bytes(&self.memory)
            .map_err(|mend| input(format!("memory is {:?}; {mend}", self.memory)))?;
        let each =
            Batch::bytes((schema, &self.columns), rows.saturating_add(10 * rows.isqrt() + 40));
        // One more is being made. With no room for any to wait, it is the only one ahead.
        let depth = (memory / 8 / each).saturating_sub(1).min(DEEPEST);
        let options = Options::new()
            .memory(memory - ((depth + 1) * each).min(memory / 8))
            .algorithm(self.algorithm)
            .stop(stop.clone());
        let options = self
            .scratch
            .iter()
            .fold(self.threads.into_iter().fold(options, Options::threads), Options::scratch);
        Ok((self.seed.into_iter().fold(options, Options::seed), depth as usize))
    }
}

fn check_columns(schema: &Schema, columns: &[usize]) -> PyResult<()> {
    if columns.iter().all(|&at| at < schema.columns().len()) {
        Ok(())
    } else {
        Err(input("there is no such column"))
    }
}
