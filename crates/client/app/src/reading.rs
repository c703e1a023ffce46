//! An owner's files, how to read them, and a draft of their schema.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use serde::Deserialize;
use serde_json::{Value, json};
use veildraw::schema::Schema;
pub use veildraw_ingest::{Dataset, DateOrder, Mark, SchemaFile};

use crate::context::Context;
use crate::error::{Result, refuse_if};
use crate::info::schema_json;
use crate::values::{Delimiter, ImageSize, paths};

/// The years from which those of two digits can be counted.
pub const FIRST_YEARS: RangeInclusive<i64> = 1000..=9900;

/// Files of records.
#[derive(Default, Deserialize)]
#[expect(missing_docs)]
pub struct Input {
    #[serde(deserialize_with = "paths")]
    pub paths: Vec<PathBuf>,
    #[serde(deserialize_with = "paths")]
    pub labels: Vec<PathBuf>,
    pub reading: Reading,
}

/// How to read files. What is left out is detected.
#[derive(Default, Deserialize)]
#[expect(missing_docs)]
pub struct Reading {
    pub delimiter: Option<Delimiter>,
    pub encoding: Option<String>,
    pub missing: Vec<String>,
    pub header: bool,
    pub no_header: bool,
    pub skip: Option<u64>,
    pub single_line: bool,
    pub decimal: Option<Mark>,
    pub dates: Option<DateOrder>,
    pub years_from: Option<u16>,
    pub only: Vec<String>,
    pub resize: Option<ImageSize>,
}

/// Files, and the schema that their records are given.
#[derive(Default, Deserialize)]
#[expect(missing_docs)]
pub struct Source {
    pub input: Input,
    /// Without it, names and types are inferred.
    #[serde(skip)]
    pub schema: Option<SchemaFile>,
    pub ignore_extra_columns: bool,
}

/// A schema for the owner to review.
pub struct Draft {
    /// The file that `--schema` takes, with comments.
    pub toml: String,
    schema: Schema,
}

/// Reads all of the files, and drafts their schema.
pub fn draft(input: &Input, context: &Context) -> Result<Draft> {
    let progress = context.listener().progress("Reading");
    let draft = veildraw_ingest::draft(&input.paths, input.options()?, &|done, total| {
        progress.set(done, total);
    })?;
    drop(progress);
    draft.warnings().iter().for_each(|warning| context.listener().warn(warning));
    Ok(Draft { toml: draft.to_toml(), schema: draft.schema().clone() })
}

/// Reads a schema from a TOML file.
pub fn read_schema(path: &std::path::Path) -> Result<SchemaFile> {
    Ok(veildraw_ingest::read_schema_file(path)?)
}

impl Draft {
    /// What `--json` prints.
    pub fn to_json(&self) -> Value {
        schema_json(&self.schema, json!({ "toml": self.toml }))
    }
}

impl Source {
    /// Opens the files, and tells `progress` of the bytes that are read to infer a schema.
    pub fn open(&self, progress: &dyn Fn(u64, u64)) -> Result<Dataset> {
        Ok(Dataset::open(&self.input.paths, self.options()?, progress)?)
    }

    /// Opens files from which the schema was itself inferred, and reads them as inference did.
    pub fn open_as_inferred(&self) -> Result<Dataset> {
        let mut options = self.options()?;
        options.may_guess = true;
        Ok(Dataset::open(&self.input.paths, options, &|_, _| {})?)
    }

    fn options(&self) -> Result<veildraw_ingest::Options> {
        let mut options = self.input.options()?;
        if let Some(schema) = &self.schema {
            options.set_schema(schema.clone());
            options.ignore_extra_columns = self.ignore_extra_columns;
        }
        Ok(options)
    }
}

impl Input {
    pub(crate) fn options(&self) -> Result<veildraw_ingest::Options> {
        self.reading.options(&self.labels)
    }
}

impl Reading {
    pub(crate) fn options(&self, labels: &[PathBuf]) -> Result<veildraw_ingest::Options> {
        refuse_if(self.header && self.no_header, "give --header or --no-header, and not both")?;
        refuse_if(
            self.years_from.is_some_and(|year| !FIRST_YEARS.contains(&year.into())),
            "give --years-from a year from 1000 to 9900",
        )?;
        let mut options = veildraw_ingest::Options::default();
        options.labels = labels.into();
        options.delimiter = self.delimiter.as_ref().map(|delimiter| delimiter.0);
        options.encoding = self.encoding.clone();
        options.missing = self.missing.clone();
        options.header = (self.header || self.no_header).then_some(self.header);
        options.skip = self.skip;
        options.single_line = self.single_line;
        options.decimal_comma = self.decimal.map(|mark| mark == Mark::Comma);
        options.month_first = self.dates.map(|order| order == DateOrder::Mdy);
        options.years_from = self.years_from;
        options.only = self.only.clone();
        options.resize = self.resize.as_ref().map(|size| size.0);
        Ok(options)
    }
}
