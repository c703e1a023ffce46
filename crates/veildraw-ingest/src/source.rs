//! Opens a file, unwraps gzip, and tells its format from its content.

use std::fs::{self, File};
use std::io::{self, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use flate2::bufread::MultiGzDecoder;

use crate::Error;

const HEAD_BYTES: u64 = 512;
const GZIP: &[u8] = b"\x1f\x8b";

/// Formats that must not be taken for CSV: the offset and bytes of each one's mark, and its name.
const FOREIGN: &[(usize, &[u8], &str)] = &[
    (0, b"PK\x03\x04", "a zip archive or a workbook"),
    (0, b"\xd0\xcf\x11\xe0", "an Excel workbook"),
    (0, b"PAR1\x15", "Parquet"),
    (0, b"ARROW1\0", "Arrow"),
    (0, b"\x93NUMPY", "a NumPy array"),
    (0, b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (0, b"\xfd7zXZ", "compressed with xz"),
    (4, b"1AY&SY", "compressed with bzip2"),
    (0, GZIP, "gzipped twice"),
    (0, b"\x89PNG", "an image whose name does not end in .png or .jpg"),
    (0, b"\xff\xd8\xff", "an image whose name does not end in .png or .jpg"),
    (0, b"\xff\xfe\0\0", "UTF-32"),
    (0, b"\0\0\xfe\xff", "UTF-32"),
];

pub(crate) type Stream = Box<dyn Read + Send>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Csv,
    Idx,
    Cifar,
    /// In a folder or a tar archive.
    Images,
}

impl Format {
    pub(crate) fn of(path: &Path) -> Result<Self, Error> {
        if path.is_dir() || (path.is_file() && crate::images::is_image(path)) {
            Ok(Self::Images)
        } else {
            Ok(Source::open(path, &Meter::default())?.format)
        }
    }
}

/// The decompressed content of one file.
pub(crate) struct Source {
    pub(crate) path: PathBuf,
    pub(crate) format: Format,
    /// A copy of the stream's first bytes.
    pub(crate) head: Vec<u8>,
    pub(crate) stream: Stream,
}

impl Source {
    pub(crate) fn open(path: &Path, meter: &Meter) -> Result<Self, Error> {
        size(path)?;
        let (head, stream) = unwrap(path, meter).map_err(|cause| Error::io(path, cause))?;
        if head.is_empty() {
            return Err(Error::file(path, "the file is empty; give one that holds records"));
        }
        let marked = |at: usize, mark| head.get(at..).is_some_and(|rest| rest.starts_with(mark));
        // A batch has no header, so it can start with any format's mark.
        if crate::cifar::is_batch(path) {
            return Ok(Self { path: path.into(), format: Format::Cifar, head, stream });
        }
        if let Some((.., name)) = FOREIGN.iter().find(|(at, mark, _)| marked(*at, mark)) {
            let problem = format!(
                "this is {name}; give UTF-8 CSV or IDX, or images in a folder or a tar archive"
            );
            return Err(Error::file(path, problem));
        }
        let format = if marked(257, b"ustar\0") || marked(257, b"ustar  \0") {
            Format::Images
        } else if head.starts_with(&[0, 0]) {
            Format::Idx
        } else {
            Format::Csv
        };
        Ok(Self { path: path.into(), format, head, stream })
    }
}

/// The size on disk. It is checked before a file is opened, because opening a pipe can block.
pub(crate) fn size(path: &Path) -> Result<u64, Error> {
    let metadata = fs::metadata(path).map_err(|cause| Error::io(path, cause))?;
    if metadata.is_dir() {
        Err(Error::file(path, "this is a directory; name the files in it"))
    } else if !metadata.is_file() {
        Err(Error::file(path, "a pipe or device cannot be read twice; give a regular file"))
    } else {
        Ok(metadata.len())
    }
}

/// Counts the bytes read from disk in one pass, over all its files.
#[derive(Clone, Default)]
pub(crate) struct Meter(Arc<AtomicU64>);

impl Meter {
    pub(crate) fn bytes(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    pub(crate) fn add(&self, bytes: usize) {
        self.0.fetch_add(bytes as u64, Ordering::Relaxed);
    }
}

struct Metered(File, Meter);

impl Read for Metered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&count| self.1.add(count))
    }
}

fn unwrap(path: &Path, meter: &Meter) -> io::Result<(Vec<u8>, Stream)> {
    let (head, stream) = peek(Metered(File::open(path)?, meter.clone()))?;
    if head.starts_with(GZIP) {
        peek(MultiGzDecoder::new(BufReader::with_capacity(1 << 16, stream)))
    } else {
        Ok((head, stream))
    }
}

fn peek(mut stream: impl Read + Send + 'static) -> io::Result<(Vec<u8>, Stream)> {
    let mut head = Vec::new();
    stream.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(stream))))
}
