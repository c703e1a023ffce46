//! Local times from Python, which become instants by the same rule as those of files.

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use veildraw_app::reading;

use crate::errors::raise;

/// The time zone of times that have none. They are microseconds since 1970-01-01.
#[pyclass(frozen)]
pub(crate) struct Zone(reading::Zone);

#[pymethods]
impl Zone {
    #[new]
    fn new(name: Option<&str>) -> PyResult<Self> {
        reading::Zone::named(name).map(Self).map_err(raise)
    }

    fn read(&self, text: &str) -> Option<i64> {
        self.0.read(text)
    }

    fn to_utc<'py>(
        &self,
        py: Python<'py>,
        local: PyReadonlyArray1<'py, i64>,
    ) -> PyResult<Bound<'py, PyArray1<i64>>> {
        let instants: Vec<i64> =
            local.as_slice()?.iter().map(|&time| self.0.to_utc(time)).collect();
        Ok(instants.into_pyarray(py))
    }
}
