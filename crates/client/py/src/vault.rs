//! A vault, and the streams of batches that it gives.

use std::path::PathBuf;

use pyo3::prelude::*;
use serde::Deserialize;
use veildraw::{Key, Method, Sampling, Stop};

use crate::cluster::ClusterEpoch;
use crate::columns::{self, Batch};
use crate::drawing::Drawing;
use crate::errors::{from_json, raise};
use crate::stream::Stream;

#[pyclass(frozen)]
pub(crate) struct Vault {
    pub(crate) inner: veildraw::Vault,
    pub(crate) key: PathBuf,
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
        let wanted: Wanted = from_json(wanted)?;
        let drawing: Drawing = from_json(drawing)?;
        let schema = self.inner.schema().clone();
        let stop = Stop::new();
        let (options, depth) = drawing.ahead(&schema, wanted.cap.unwrap_or(wanted.size), &stop)?;
        let mut samples =
            py.detach(|| self.inner.samples(&wanted.sampling(), &options)).map_err(raise)?;
        Stream::start(stop, depth, move |deliver| {
            while let Some(sample) = samples.next_sample()? {
                deliver(Batch::of((&schema, &drawing.columns), &sample))?;
            }
            Ok(())
        })
    }

    fn cluster_epoch(
        &self,
        py: Python<'_>,
        wanted: &str,
        drawing: &str,
        workers: usize,
        to: Option<PathBuf>,
    ) -> PyResult<ClusterEpoch> {
        self.begin_on_cluster(py, &from_json::<Wanted>(wanted)?.sampling(), drawing, workers, to)
    }

    /// Every record in order, or every row of a `table` of persons, `size` at a time.
    fn records(&self, size: usize, columns: Vec<usize>, table: Option<usize>) -> PyResult<Stream> {
        let vault = self.inner.clone();
        let found = table.and_then(|at| vault.schema().tables().get(at));
        let schema = found.map_or(vault.schema(), |table| table.schema()).clone();
        columns::check(&schema, &columns)?;
        Stream::start(Stop::new(), 1, move |deliver| {
            let mut number = 0;
            let mut hand_over = |rows: &mut Vec<u8>| {
                let mask = vec![true; rows.len() / schema.width()];
                let batch = Batch::new((&schema, &columns), number, rows, mask);
                number += 1;
                rows.clear();
                deliver(batch)
            };
            let mut rows = Vec::new();
            let add = |row: &[u8]| {
                rows.extend_from_slice(row);
                if rows.len() / row.len() >= size { hand_over(&mut rows) } else { Ok(()) }
            };
            match table {
                Some(table) => vault.unseal_table(table, add)?,
                None => vault.unseal(add)?,
            }
            if rows.is_empty() { Ok(()) } else { hand_over(&mut rows) }
        })
    }
}

impl Vault {
    /// Begins an epoch that `workers` draw into `to`, or else into scratch space.
    pub(crate) fn begin_on_cluster(
        &self,
        py: Python<'_>,
        sampling: &Sampling,
        drawing: &str,
        workers: usize,
        to: Option<PathBuf>,
    ) -> PyResult<ClusterEpoch> {
        let options = from_json::<Drawing>(drawing)?.options(&Stop::new())?.0;
        let begun = py.detach(|| {
            let key = Key::load(&self.key)?;
            let to = to.map(Into::into);
            veildraw::cluster::Drawing::begin(
                (&self.inner, &key),
                to,
                (sampling, workers),
                &options,
            )
        });
        begun.map(ClusterEpoch::new).map_err(raise)
    }
}

impl Wanted {
    fn sampling(&self) -> Sampling {
        let sampling = self
            .samples
            .into_iter()
            .fold(Sampling::new(self.method, self.size).epochs(self.epochs), Sampling::samples);
        self.cap.into_iter().fold(sampling, Sampling::cap)
    }
}
