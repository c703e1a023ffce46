//! The paid samples and the noise behind `veildraw.torch.make_private`.

use std::sync::Mutex;

use numpy::PyReadwriteArray1;
use pyo3::prelude::*;
use veildraw::Stop;
use veildraw::course::{self, Request};

use crate::columns::{Arrays, Batch};
use crate::errors::{from_json, raise};
use crate::stream::{Stream, lock};
use crate::vault::{Drawing, Vault};

#[pyclass(frozen)]
pub(crate) struct Course {
    inner: Mutex<course::Course>,
    stream: Stream,
}

#[pymethods]
impl Course {
    /// Charges the vault's budget, unless a course of this name has.
    #[new]
    fn new(
        py: Python<'_>,
        vault: &Vault,
        request: &str,
        name: Option<&str>,
        drawing: &str,
    ) -> PyResult<Self> {
        let (request, drawing): (Request, Drawing) = (from_json(request)?, from_json(drawing)?);
        let (schema, stop) = (vault.inner.schema().clone(), Stop::new());
        let (options, depth) = drawing.options(&schema, request.size, &stop)?;
        let (inner, feed) = py
            .detach(|| {
                course::Course::open(&vault.inner, (&request, name), vault.key.clone(), options)
            })
            .map_err(raise)?;
        let stream = Stream::start(stop, depth, move |deliver| {
            feed.run(|sample| {
                deliver(Batch::new(
                    (&schema, &drawing.columns),
                    sample.number(),
                    sample.bytes(),
                    sample.mask().into(),
                ))
            })
        })?;
        Ok(Self { inner: Mutex::new(inner), stream })
    }

    /// The next sample, once its step is recorded as spent.
    fn next<'py>(&self, py: Python<'py>) -> PyResult<Option<Arrays<'py>>> {
        let Some(batch) = self.stream.receive(py)? else { return Ok(None) };
        Ok(self.with(py, course::Course::take)?.then(|| batch.into_arrays(py)))
    }

    fn add_noise(&self, py: Python<'_>, mut sums: PyReadwriteArray1<'_, f64>) -> PyResult<()> {
        let sums = sums.as_slice_mut()?;
        self.with(py, |course| course.add_noise(sums))
    }

    fn terms(&self, py: Python<'_>) -> PyResult<String> {
        self.with(py, |course| Ok(serde_json::json!(course.terms()).to_string()))
    }

    fn left(&self, py: Python<'_>) -> PyResult<u64> {
        self.with(py, |course| Ok(course.left()))
    }

    fn epsilon(&self, py: Python<'_>) -> PyResult<f64> {
        self.with(py, |course| Ok(course.so_far()?.map_or(f64::INFINITY, |so_far| so_far.epsilon)))
    }

    /// In a forked child this does nothing, since the steps that it would give back are the parent's.
    fn close(&self, py: Python<'_>) -> PyResult<()> {
        self.stream.close(py);
        if self.stream.is_ours() { self.with(py, course::Course::pause) } else { Ok(()) }
    }
}

impl Course {
    fn with<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut course::Course) -> veildraw::Result<T> + Send,
    ) -> PyResult<T> {
        self.stream.check_process()?;
        py.detach(|| work(&mut lock(&self.inner))).map_err(raise)
    }
}
