//! The operations of a [`Store`], as requests to S3.

use std::ops::Range;

use object_store::ObjectStoreExt;
use object_store::path::Path;
use veildraw_store::remote::SCRATCH_PREFIX;
use veildraw_store::{Contents, Error, Id, ObjectWriter, Span, Store, manifest};

use crate::prefix::Prefix;
use crate::transfer::{Download, Upload};

impl Store for Prefix {
    fn create(&self, name: &str, expected_len: u64) -> Result<Box<dyn ObjectWriter>, Error> {
        Ok(Box::new(Upload::new(self.clone(), name, expected_len)?))
    }

    fn read(&self, name: &str, offset: u64, out: &mut [u8]) -> Result<(), Error> {
        Download::new(self, name, offset + out.len() as u64).read(offset, out)
    }

    fn span<'a>(&'a self, name: &str, range: Range<u64>) -> Option<Box<dyn Span + 'a>> {
        Some(Box::new(Download::new(self, name, range.end)))
    }

    /// Only an update replaces a manifest.
    fn put(&self, name: &str, bytes: &[u8]) -> Result<(), Error> {
        if name == manifest::NAME && !self.replaces_manifest {
            return self.put_new(name, bytes)?.then_some(()).ok_or_else(|| Contents::taken(self));
        }
        let path = self.key(name)?;
        self.call("write", name, |s3| s3.client.put(&path, bytes.to_vec().into())).map(drop)
    }

    fn get(&self, name: &str, limit: usize) -> Result<Option<Vec<u8>>, Error> {
        self.fetch(name, limit)
    }

    fn delete(&self, name: &str) -> Result<(), Error> {
        self.delete_all(&[name.into()])
    }

    fn delete_all(&self, names: &[String]) -> Result<(), Error> {
        self.remove(names.iter().map(|name| self.key(name)).collect::<Result<_, _>>()?)
    }

    fn locate(&self, name: &str) -> String {
        self.url_of(name)
    }
}

impl Prefix {
    /// The store's own clock, in seconds since 1970. This machine's may be wrong.
    pub(crate) fn now(&self) -> Result<i64, Error> {
        let name = format!("{SCRATCH_PREFIX}{}/clock", Id::generate()?);
        let path = self.put(&name, &[]).and_then(|()| self.key(&name))?;
        let probe = self.call("read", &name, |s3| s3.client.head(&path));
        self.delete(&name)?;
        Ok(probe?.last_modified.timestamp())
    }

    /// What follows it in one of its objects' names.
    pub(crate) fn relative<'a>(&self, path: &'a Path) -> &'a str {
        path.as_ref().strip_prefix(&self.path).unwrap_or_default().trim_start_matches('/')
    }
}
