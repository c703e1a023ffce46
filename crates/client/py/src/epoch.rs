//! Stored samples.

use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use veildraw::{Error, ErrorKind, Key, Stop};

use crate::columns::{self, Arrays, Batch};
use crate::errors::raise;
use crate::stream::Stream;

#[pyclass(frozen)]
pub(crate) struct Epoch(Arc<veildraw::Epoch>);

#[pymethods]
impl Epoch {
    /// With an `id`, the host cannot have samples used twice by putting another epoch there.
    #[new]
    fn new(py: Python<'_>, path: PathBuf, key: PathBuf, id: Option<&str>) -> PyResult<Self> {
        let epoch = py.detach(|| veildraw::Epoch::open(&path, &Key::load(key)?)).map_err(raise)?;
        if id.is_some_and(|id| id != epoch.id()) {
            let problem =
                format!("{}: another epoch has been put here; draw a new one", path.display());
            return Err(raise(Error::new(ErrorKind::Integrity, problem)));
        }
        Ok(Self(epoch.into()))
    }

    fn describe(&self) -> String {
        let epoch = &self.0;
        let json = serde_json::json!({ "id": epoch.id(), "samples": epoch.samples() });
        veildraw_app::info::schema_json(epoch.schema(), json).to_string()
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
