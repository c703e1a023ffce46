//! Where each table's rows come from.

use std::path::PathBuf;

use serde::Deserialize;
use veildraw::Vault;
use veildraw::schema::Schema;
use veildraw_ingest::persons::{DatasetFile, TableEntry};
use veildraw_ingest::{Dataset, Options, SchemaFile};

use crate::context::Context;
use crate::error::Result;

/// A table as Python describes it.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PythonTable {
    entry: TableEntry,
    schema: Option<SchemaFile>,
    /// Whether its input is a vault of rows, into which Python has sealed its data for the moment.
    sealed: bool,
}

/// A dataset's tables, whose inputs have not been opened.
pub(crate) struct Tables {
    pub(crate) file: DatasetFile,
    sealed: Vec<bool>,
}

/// The rows of one table.
pub(crate) enum Rows {
    Files(Dataset, PathBuf),
    Sealed(Box<Vault>),
}

impl Tables {
    pub(crate) fn of_file(file: DatasetFile) -> Self {
        Self { sealed: vec![false; file.tables.len()], file }
    }

    /// One table, which the options describe.
    pub(crate) fn of_entry(entry: TableEntry) -> Result<Self> {
        let path = entry.input.first().cloned().unwrap_or_default();
        Ok(Self::of_file(DatasetFile::new(path, vec![entry])?))
    }

    pub(crate) fn of_python(tables: &[PythonTable]) -> Result<Self> {
        let entry =
            |table: &PythonTable| TableEntry { given: table.schema.clone(), ..table.entry.clone() };
        let file = DatasetFile::new("the data".into(), tables.iter().map(entry).collect())?;
        Ok(Self { file, sealed: tables.iter().map(|table| table.sealed).collect() })
    }

    pub(crate) fn open(&self, at: usize, common: &Options, context: &Context) -> Result<Rows> {
        let first = self.file.tables[at].input.first().cloned().unwrap_or_default();
        if self.sealed[at] {
            return Ok(Rows::Sealed(Vault::open(first, &context.key()?)?.into()));
        }
        let progress = context.listener().progress("Inferring types");
        let dataset = self.file.open(at, common, &|done, total| progress.set(done, total))?;
        Ok(Rows::Files(dataset, first))
    }
}

impl Rows {
    pub(crate) fn schema(&self) -> &Schema {
        match self {
            Self::Files(dataset, _) => dataset.schema(),
            Self::Sealed(vault) => vault.schema(),
        }
    }

    pub(crate) fn is_inferred(&self) -> bool {
        matches!(self, Self::Files(dataset, _) if dataset.inferred())
    }

    /// What an error calls them.
    pub(crate) fn origin(&self) -> PathBuf {
        match self {
            Self::Files(_, path) => path.clone(),
            Self::Sealed(_) => "the data".into(),
        }
    }

    /// Hands `visit` each row, and gives the reader's warnings.
    pub(crate) fn each(
        &self,
        context: &Context,
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<Vec<String>> {
        match self {
            Self::Files(dataset, _) => {
                let progress = context.listener().progress("Reading");
                let report = |done, total| {
                    progress.set(done, total);
                    Ok(context.check_stop()?)
                };
                dataset.each_record(report, |_, row| visit(row))
            }
            Self::Sealed(vault) => {
                let checked =
                    |row: &[u8]| context.check_stop().map_err(Into::into).and_then(|()| visit(row));
                vault.unseal(checked).map(|()| Vec::new())
            }
        }
    }
}
