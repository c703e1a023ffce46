//! Stored samples.

use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use veildraw::{Key, Stop};

use crate::columns::{self, Arrays, Batch};
use crate::errors::raise;
use crate::stream::Stream;

#[pyclass(frozen)]
pub(crate) struct Epoch(Arc<veildraw::Epoch>);

#[pymethods]
impl Epoch {
    #[new]
    fn new(py: Python<'_>, path: PathBuf, key: PathBuf) -> PyResult<Self> {
        py.detach(|| veildraw::Epoch::open(path, &Key::load(key)?))
            .map(|epoch| Self(epoch.into()))
            .map_err(raise)
    }

    fn describe(&self) -> String {
        serde_json::json!({ "schema": self.0.schema(), "samples": self.0.samples() }).to_string()
    }

    fn read<'py>(
        &self,
        py: Python<'py>,
        number: u64,
        columns: Vec<usize>,
    ) -> PyResult<Arrays<'py>> {
        columns::check(self.0.schema(), &columns)?;
        let batch = py.detach(|| {
            self.0.read(number, |sample| Batch::of((self.0.schema(), &columns), &sample))
        });
        Ok(batch.map_err(raise)?.into_arrays(py))
    }

    fn samples(&self, columns: Vec<usize>) -> PyResult<Stream> {
        let epoch = self.0.clone();
        columns::check(epoch.schema(), &columns)?;
        Stream::start(Stop::new(), 2, move |deliver| {
            epoch.unseal(|sample| deliver(Batch::of((epoch.schema(), &columns), &sample)))
        })
    }
}
