//! Several files as one stream of records.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use veildraw_schema::Schema;

use crate::csv::{self, Inference, Purpose};
use crate::source::{self, Format, Meter};
use crate::tally::Tally;
use crate::{Error, Options, cifar, idx, images};

/// Input files and their schema.
#[derive(Clone, Debug)]
pub struct Dataset {
    inputs: Arc<Inputs>,
    schema: Arc<Schema>,
    warnings: Vec<String>,
}

impl Dataset {
    /// Opens CSV, IDX, CIFAR batches, or folders or archives of images, and checks their headers.
    ///
    /// Without a schema in `options`, CSV is read to its end to infer names and types, and
    /// `progress` gets the bytes of input read so far and their total.
    pub fn open(
        inputs: &[PathBuf],
        options: Options,
        progress: &dyn Fn(u64, u64),
    ) -> Result<Self, Error> {
        let inputs = Inputs::new(inputs, options)?;
        let (schema, warnings) = match &inputs.options.schema {
            Some(schema) => (schema.clone(), Vec::new()),
            None => inputs.infer(Purpose::Seal, progress).map(|i| (i.schema, i.warnings))?,
        };
        // A mismatch in the last file should show now, not after the others have been sealed.
        for index in 0..inputs.paths.len() {
            inputs.reader(index, &schema, &Meter::default())?;
        }
        Ok(Self { inputs: Arc::new(inputs), schema: Arc::new(schema), warnings })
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
                Reader::Csv(reader) => reader.next_into(schema, record, &mut self.tally)?,
                Reader::Idx(reader) => reader.next_into(schema, record, &mut self.tally)?,
                Reader::Cifar(reader) => reader.next_into(schema, record)?,
                Reader::Images(reader) => reader.next_into(schema, record)?,
            };
            if found {
                self.tally.check_blank(record);
                return Ok(true);
            }
            if self.index + 1 == inputs.paths.len() {
                return Ok(false);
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

/// At least one regular file or folder, all of one format.
#[derive(Debug)]
pub(crate) struct Inputs {
    paths: Vec<PathBuf>,
    options: Options,
    format: Format,
    bytes: u64,
}

impl Inputs {
    pub(crate) fn new(paths: &[PathBuf], options: Options) -> Result<Self, Error> {
        let [first, others @ ..] = paths else {
            return Err(Error::Usage("there is no input; name at least one file".into()));
        };
        let format = Format::of(first)?;
        for path in others {
            if Format::of(path)? != format {
                let first = first.display();
                let problem =
                    format!("its format is not that of {first}; give inputs of one format");
                return Err(Error::file(path, problem));
            }
        }
        let labels = options.labels.len();
        if labels > 0 && format != Format::Idx {
            return Err(Error::file(first, "this is not IDX, so it takes no --labels; drop them"));
        }
        if options.resize.is_some() && format != Format::Images {
            return Err(Error::file(
                first,
                "this is not PNG or JPEG images, so it takes no --resize; drop it",
            ));
        }
        if labels > 0 && labels != paths.len() {
            return Err(Error::Usage(format!(
                "give one --labels file for each of the {} inputs, not {labels}",
                paths.len()
            )));
        }
        let sizes = paths.iter().chain(&options.labels).map(|path| {
            match path.is_dir() && format == Format::Images {
                true => Ok(images::list(path)?.iter().map(|file| file.1).sum()),
                false => source::size(path),
            }
        });
        let bytes = sizes.sum::<Result<u64, _>>()?;
        Ok(Self { paths: paths.into(), options, format, bytes })
    }

    pub(crate) fn infer(
        &self,
        purpose: Purpose,
        progress: &dyn Fn(u64, u64),
    ) -> Result<Inference, Error> {
        let report = |done: u64| progress(done.min(self.bytes), self.bytes);
        let plain = |schema| Inference { schema, suggestions: Vec::new(), warnings: Vec::new() };
        let inference = match self.format {
            Format::Csv => csv::infer(&self.paths, &self.options, purpose, &report)?,
            Format::Idx => plain(idx::infer(&self.paths[0], self.options.labels.first())?),
            Format::Cifar => plain(cifar::infer(&self.paths[0])?),
            Format::Images => plain(images::infer(&self.paths, &self.options, &report)?),
        };
        progress(self.bytes, self.bytes);
        Ok(inference)
    }

    fn reader(&self, index: usize, schema: &Schema, meter: &Meter) -> Result<Reader, Error> {
        let (path, labels) = (&self.paths[index], self.options.labels.get(index));
        Ok(match self.format {
            Format::Csv => {
                Reader::Csv(Box::new(csv::Reader::open(path, schema, &self.options, meter)?))
            }
            Format::Idx => Reader::Idx(idx::Reader::open(path, labels, schema, meter)?),
            Format::Cifar => Reader::Cifar(cifar::Reader::open(path, schema, meter)?),
            Format::Images => {
                Reader::Images(images::Reader::open(path, schema, &self.options, meter)?)
            }
        })
    }
}

enum Reader {
    Csv(Box<csv::Reader>),
    Idx(idx::Reader),
    Cifar(cifar::Reader),
    Images(images::Reader),
}

impl Reader {
    fn warnings(&self) -> Vec<String> {
        match self {
            Self::Csv(reader) => reader.warnings(),
            Self::Images(reader) => reader.warnings(),
            Self::Idx(_) | Self::Cifar(_) => Vec::new(),
        }
    }
}
