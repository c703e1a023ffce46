//! Several files as one stream of records.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use veildraw_schema::Schema;

use crate::format::Format;
use crate::gather::Gatherer;
use crate::input::Input;
use crate::meter::Meter;
use crate::table::{self, Inference, Purpose};
use crate::tally::Tally;
use crate::{Error, Options, cifar, idx, images};

/// Input files and their schema.
#[derive(Clone, Debug)]
pub struct Dataset {
    inputs: Arc<Inputs>,
    schema: Arc<Schema>,
    blank: Vec<String>,
    warnings: Vec<String>,
}

impl Dataset {
    /// Opens tables, arrays or images, in files, folders or archives, and checks their headers. The
    /// path `-` is standard input.
    ///
    /// Without a schema in `options`, the input is read to its end to infer names and types, and
    /// `progress` gets the bytes of input read so far and their total.
    pub fn open(
        inputs: &[PathBuf],
        options: Options,
        progress: &dyn Fn(u64, u64),
    ) -> Result<Self, Error> {
        let inputs = Inputs::new(inputs, options)?;
        let inference = match &inputs.options.schema {
            Some(schema) => {
                // A mismatch in the last file should show now, not after the others have been sealed.
                (0..inputs.files.len()).try_for_each(|index| {
                    inputs.reader(index, schema, &Meter::default()).map(drop)
                })?;
                Inference::of(schema.clone(), inputs.warnings.clone())
            }
            None => inputs.infer(Purpose::Seal, progress)?,
        };
        Ok(Self::of(inputs, inference))
    }

    pub(crate) fn of(inputs: Inputs, inference: Inference) -> Self {
        let Inference { schema, warnings, blank, .. } = inference;
        Self { inputs: Arc::new(inputs), schema: Arc::new(schema), warnings, blank }
    }

    /// With only some of its columns. It must have been opened to ignore extra ones.
    pub(crate) fn narrowed(self, schema: Schema) -> Self {
        Self { schema: Arc::new(schema), ..self }
    }

    /// Hands `visit` every record, and gives the warnings for the owner. `progress` gets the bytes of
    /// input read so far and their total, now and then.
    pub fn each_record<E: From<Error>>(
        &self,
        mut progress: impl FnMut(u64, u64) -> Result<(), E>,
        mut visit: impl FnMut(&Records, &[u8]) -> Result<(), E>,
    ) -> Result<Vec<String>, E> {
        let mut records = self.records()?;
        let mut record = vec![0; self.schema.width()];
        let mut unshown = 0;
        while records.next_into(&mut record)? {
            visit(&records, &record)?;
            unshown += record.len();
            if unshown > 1 << 20 {
                let (done, total) = records.progress();
                progress(done, total)?;
                unshown = 0;
            }
        }
        Ok(records.warnings())
    }

    /// The columns whose type was inferred from no value at all.
    pub fn blank_columns(&self) -> &[String] {
        &self.blank
    }

    /// The schema, given or inferred.
    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// Whether the schema was inferred from the files.
    pub fn inferred(&self) -> bool {
        self.inputs.options.schema.is_none()
    }

    /// Starts a pass over the records, in the order of the files.
    pub fn records(&self) -> Result<Records, Error> {
        let meter = Meter::default();
        Ok(Records {
            reader: self.inputs.reader(0, &self.schema, &meter)?,
            index: 0,
            meter,
            tally: Tally::new(&self.schema),
            warnings: self.warnings.clone(),
            dataset: self.clone(),
        })
    }
}

/// One pass over a [`Dataset`].
pub struct Records {
    dataset: Dataset,
    reader: Reader,
    /// The file that `reader` reads.
    index: usize,
    meter: Meter,
    tally: Tally,
    /// From inference, and from the files before this one.
    warnings: Vec<String>,
}

impl Records {
    /// Overwrites `record`, which has the schema's width, with the next record. Returns `false`
    /// at the end. An error ends the pass: what follows it is not to be trusted.
    pub fn next_into(&mut self, record: &mut [u8]) -> Result<bool, Error> {
        let Dataset { inputs, schema, .. } = &self.dataset;
        if record.len() != schema.width() {
            let (width, length) = (schema.width(), record.len());
            return Err(Error::Usage(format!("a record takes {width} bytes, not {length}")));
        }
        record.fill(0);
        loop {
            let found = match &mut self.reader {
                Reader::Table(reader) => reader.next_into(schema, record, &mut self.tally)?,
                Reader::Idx(reader) => reader.next_into(schema, record, &mut self.tally)?,
                Reader::Cifar(reader) => reader.next_into(schema, record)?,
                Reader::Images(reader) => reader.next_into(schema, record)?,
            };
            if found {
                self.tally.check_blank(record);
                return Ok(true);
            }
            if self.index + 1 == inputs.files.len() {
                self.meter.add(inputs.bytes as usize);
                return (self.tally.has_records() || inputs.options.may_be_empty)
                    .then_some(false)
                    .ok_or_else(|| table::no_rows(&inputs.files[0]));
            }
            let next = inputs.reader(self.index + 1, schema, &self.meter)?;
            self.warnings.extend(std::mem::replace(&mut self.reader, next).warnings());
            self.index += 1;
        }
    }

    /// The file that the last record came from, if each record is a file.
    pub fn file_name(&self) -> Option<String> {
        let Reader::Images(reader) = &self.reader else { return None };
        Some(reader.name.to_string_lossy().into())
    }

    /// The bytes of input read so far, and their total.
    pub fn progress(&self) -> (u64, u64) {
        let total = self.dataset.inputs.bytes;
        (self.meter.bytes().min(total), total)
    }

    /// What the owner should know about the records so far. These lines describe and quote the
    /// data, so they are for the owner alone.
    pub fn warnings(&self) -> Vec<String> {
        let counted = self.tally.warnings(&self.dataset.schema);
        [self.warnings.clone(), self.reader.warnings(), counted].concat()
    }
}

impl fmt::Debug for Records {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The buffers hold plaintext.
        f.debug_struct("Records").field("progress", &self.progress()).finish_non_exhaustive()
    }
}

/// At least one file or folder: all tables, or all of one other format.
#[derive(Debug)]
pub(crate) struct Inputs {
    files: Vec<Input>,
    options: Options,
    bytes: u64,
    warnings: Vec<String>,
}

impl Inputs {
    pub(crate) fn new(paths: &[PathBuf], options: Options) -> Result<Self, Error> {
        let ((mut files, warnings), (labels, _)) =
            (Gatherer::gather(paths, &options)?, Gatherer::gather(&options.labels, &options)?);
        let Some(first) = files.first() else {
            return Err(Error::Usage("there is no input; name at least one file".into()));
        };
        let format = first.format;
        if let Some(other) = files
            .iter()
            .find(|other| other.format != format && !(other.format.is_table() && format.is_table()))
        {
            let problem = format!(
                "it is another kind of data than {}; give inputs of one kind",
                first.display()
            );
            return Err(Error::file(other, problem));
        }
        if !labels.is_empty()
            && files.iter().any(|file| !matches!(file.format, Format::Idx | Format::Npy))
        {
            return Err(Error::file(
                first,
                "this is not IDX or .npy, so it takes no --labels; drop them",
            ));
        }
        if options.resize.is_some() && format != Format::Images {
            return Err(Error::file(
                first,
                "this is not PNG or JPEG images, so it takes no --resize; drop it",
            ));
        }
        if !labels.is_empty() && labels.len() != files.len() {
            return Err(Error::Usage(format!(
                "give one --labels file for each of the {} inputs, not {}",
                files.len(),
                labels.len()
            )));
        }
        let bytes = files.iter().chain(&labels).map(|file| file.blob.len()).sum();
        files.iter_mut().zip(labels).for_each(|(file, labels)| file.labels = Some(labels.into()));
        Ok(Self { files, options, bytes, warnings })
    }

    pub(crate) fn infer(
        &self,
        purpose: Purpose,
        progress: &dyn Fn(u64, u64),
    ) -> Result<Inference, Error> {
        let (report, first) =
            (|done: u64| progress(done.min(self.bytes), self.bytes), &self.files[0]);
        let plain = |schema| Inference::of(schema, Vec::new());
        let mut inference = match first.format {
            Format::Idx => plain(idx::infer(first)?),
            Format::Cifar => plain(cifar::infer(first)?),
            Format::Images => plain(images::infer(&self.files, &self.options, &report)?),
            _ => table::infer(&self.files, &self.options, purpose, &report)?,
        };
        progress(self.bytes, self.bytes);
        inference.warnings.extend(self.warnings.iter().cloned());
        Ok(inference)
    }

    fn reader(&self, index: usize, schema: &Schema, meter: &Meter) -> Result<Reader, Error> {
        let input = &self.files[index];
        Ok(match input.format {
            Format::Idx => Reader::Idx(idx::Reader::open(input, schema, meter)?),
            Format::Cifar => Reader::Cifar(cifar::Reader::open(input, schema, meter)?),
            Format::Images => {
                Reader::Images(images::Reader::open(input, schema, &self.options, meter)?)
            }
            _ => Reader::Table(Box::new(table::Reader::open(input, schema, &self.options, meter)?)),
        })
    }
}

enum Reader {
    Table(Box<table::Reader>),
    Idx(idx::Reader),
    Cifar(cifar::Reader),
    Images(images::Reader),
}

impl Reader {
    fn warnings(&self) -> Vec<String> {
        match self {
            Self::Table(reader) => reader.warnings(),
            Self::Images(reader) => reader.warnings(),
            Self::Idx(_) | Self::Cifar(_) => Vec::new(),
        }
    }
}
