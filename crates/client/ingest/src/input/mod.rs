//! One file of records, which can be read again and again.

mod blob;
pub(crate) mod spool;

use std::io::{self, Read};
use std::ops::Deref;
use std::path::{Path, PathBuf};

pub(crate) use blob::{Blob, BlobReader};
pub(crate) use spool::Spool;

use crate::Error;
use crate::format::Format;
use crate::meter::Meter;

/// One file of records. It dereferences to its name.
#[derive(Clone, Debug)]
pub(crate) struct Input {
    path: PathBuf,
    pub(crate) blob: Blob,
    pub(crate) format: Format,
    pub(crate) labels: Option<Box<Self>>,
}

impl Deref for Input {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

impl Input {
    pub(crate) fn new(path: PathBuf, blob: Blob, format: Format) -> Self {
        Self { path, blob, format, labels: None }
    }

    pub(crate) fn archive(&self, meter: &Meter) -> Result<zip::ZipArchive<BlobReader>, Error> {
        let reader = self.blob.reader(meter).map_err(|cause| Error::io(self, cause))?;
        let archive = zip::ZipArchive::new(reader)
            .map_err(|cause| Error::damaged(self, "zip archive", cause))?;
        // Only one of them would be read.
        if archive.has_duplicate_names() {
            return Err(Error::file(
                self,
                "two files in this archive have one name; pack it again with a name for each",
            ));
        }
        Ok(archive)
    }
}

/// It is only ever shown, and never opened.
pub(crate) fn member_name<R: Read + io::Seek>(archive: &zip::ZipArchive<R>, at: usize) -> PathBuf {
    let name = archive.name_for_index(at).and_then(Result::ok).unwrap_or_default();
    name.replace('\\', "/").trim_start_matches('/').into()
}
