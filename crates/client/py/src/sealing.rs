//! Writes a vault from Python's arrays, or from files on Ray's workers.

use std::path::PathBuf;
use std::sync::Mutex;

use pyo3::prelude::*;
use serde_json::{Value, json};
use veildraw::cluster::{Piece, Sealing};
use veildraw::schema::Schema;
use veildraw::{Vault, VaultWriter};
use veildraw_app::reading::Source;
use veildraw_app::seal::{Place, Repeats, Target};
use veildraw_app::wording::with_keywords;
use veildraw_app::{Context, Error, Result};

use crate::caller::{Caller, Replied};
use crate::cluster::worker_key;
use crate::columns::{self, Given};
use crate::errors::{self, from_json, input, raise};
use crate::keywords::Keywords;
use crate::stream::lock;

/// A vault that is being written here. Closing it unfinished leaves none.
#[pyclass(frozen)]
pub(crate) struct Writer {
    schema: Schema,
    open: Mutex<Option<(Begun, VaultWriter)>>,
    /// `None` for rows that are only on their way to another call.
    repeats: Mutex<Option<Repeats>>,
}

#[pymethods]
impl Writer {
    #[new]
    fn new(py: Python<'_>, keywords: Keywords, schema: &str, is_kept: bool) -> PyResult<Self> {
        let schema: Schema = from_json(schema)?;
        let open = py.detach(|| {
            let begun = Begun::new(keywords)?;
            let writer = Vault::create(begun.place.location(), begun.place.key(), schema.clone())?;
            Ok::<_, Error>((begun, writer))
        });
        let repeats = Mutex::new(is_kept.then(|| Repeats::new(&schema)));
        Ok(Self { schema, repeats, open: Mutex::new(Some(open.map_err(raise)?)) })
    }

    /// Takes every column of the schema, for some records.
    fn push(&self, py: Python<'_>, chunk: Vec<Given<'_>>) -> PyResult<()> {
        let records = columns::join(&self.schema, &chunk)?;
        let push = |(_, writer): &mut (Begun, VaultWriter)| {
            let mut records = records.chunks_exact(self.schema.width());
            if let Some(repeats) = &mut *lock(&self.repeats) {
                records.clone().for_each(|record| repeats.add(record));
            }
            records.try_for_each(|record| writer.push(record))
        };
        py.detach(|| lock(&self.open).as_mut().map(push)).ok_or_else(closed)?.map_err(raise)
    }

    fn finish(&self, py: Python<'_>) -> PyResult<Replied> {
        let finish = |(begun, writer): (Begun, VaultWriter)| -> Result<Replied> {
            let warnings = lock(&self.repeats).iter().filter_map(Repeats::warning).collect();
            let sealed = begun.place.finish(writer, warnings, &begun.context)?;
            Ok(begun.caller.reply(&sealed.to_json()))
        };
        py.detach(|| lock(&self.open).take().map(finish)).ok_or_else(closed)?.map_err(raise)
    }

    fn close(&self, py: Python<'_>) {
        py.detach(|| drop(lock(&self.open).take()));
    }
}

/// A vault that workers are writing. Closing it unfinished leaves none.
#[pyclass(frozen)]
pub(crate) struct Pieces {
    #[pyo3(get)]
    order: String,
    open: Mutex<Option<(Begun, Sealing)>>,
}

#[pymethods]
impl Pieces {
    #[new]
    fn new(py: Python<'_>, keywords: Keywords) -> PyResult<Self> {
        let pieces = py.detach(|| {
            let begun = Begun::new(keywords)?;
            let sealing = Sealing::begin(begun.place.location(), begun.place.key())?;
            Ok::<_, Error>(Self {
                order: sealing.order()?,
                open: Mutex::new(Some((begun, sealing))),
            })
        });
        pieces.map_err(raise)
    }

    /// The JSON that [`seal_task`] sealed.
    fn read_note(&self, piece: u64, sealed: &[u8]) -> PyResult<String> {
        let note = lock(&self.open).as_ref().map(|(_, sealing)| sealing.read_note(piece, sealed));
        Ok(String::from_utf8_lossy(&note.ok_or_else(closed)?.map_err(raise)?).into())
    }

    fn finish(&self, py: Python<'_>, schema: &str, records: Vec<u64>) -> PyResult<Replied> {
        let schema = from_json(schema)?;
        let finish = |(begun, sealing): (Begun, Sealing)| -> Result<Replied> {
            let sealed = begun.place.adopt(sealing.finish(schema, records)?, &begun.context)?;
            Ok(begun.caller.reply(&sealed.to_json()))
        };
        py.detach(|| lock(&self.open).take().map(finish)).ok_or_else(closed)?.map_err(raise)
    }

    fn close(&self, py: Python<'_>) {
        py.detach(|| drop(lock(&self.open).take()));
    }
}

/// Seals one file as a piece, or without a `schema` infers one. What it finds, its warnings and its
/// errors can all quote the data. So they go back sealed, and never into Ray's logs.
#[pyfunction]
pub(crate) fn seal_task(
    py: Python<'_>,
    order: &str,
    key: Option<PathBuf>,
    piece: u64,
    keywords: Keywords,
    schema: Option<&str>,
    was_inferred: bool,
) -> PyResult<Vec<u8>> {
    let schema = schema.map(from_json).transpose()?;
    let source = Source { schema, ..keywords.into_request().map_err(raise)? };
    let note = py.detach(|| {
        let piece = Piece::open(order, &worker_key(key)?, piece)?;
        let note = fill(&piece, &source, was_inferred)
            .unwrap_or_else(|error| json!({ "error": errors::to_json(&error) }));
        Ok::<_, Error>(piece.note(note.to_string().as_bytes())?)
    });
    note.map_err(raise)
}

fn fill(piece: &Piece, source: &Source, was_inferred: bool) -> Result<Value> {
    let dataset =
        if was_inferred { source.open_as_inferred()? } else { source.open(&|_, _| {})? };
    if dataset.inferred() {
        return Ok(json!({ "schema": dataset.schema(), "blank": dataset.blank_columns() }));
    }
    let mut records = dataset.records()?;
    let width = dataset.schema().width();
    let count = piece.fill(width, |record| Ok::<_, Error>(records.next_into(record)?))?;
    let warnings: Vec<_> = records.warnings().iter().map(|text| with_keywords(text)).collect();
    Ok(json!({ "records": count, "warnings": warnings }))
}

/// A call of `seal` whose records are written between its beginning and its end.
struct Begun {
    caller: Caller,
    context: Context,
    place: Place,
}

impl Begun {
    fn new(mut keywords: Keywords) -> Result<Self> {
        let caller = Caller::new();
        let context = caller.context(keywords.take_key()?);
        let place = keywords.into_request::<Target>()?.open(&context)?;
        Ok(Self { caller, context, place })
    }
}

fn closed() -> PyErr {
    input("this vault is no longer being written")
}
