//! Where sealed objects live.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use veildraw_store::{
    Destination, DirectoryStore, MemoryStore, Observed, Observer, Store, manifest,
};

use crate::{Error, Result};

/// An untrusted place for a vault, an epoch or scratch space. Any path converts into one.
#[derive(Clone)]
pub struct Location {
    place: Place,
    observer: Option<Arc<dyn Observer>>,
}

#[derive(Clone)]
enum Place {
    Directory(PathBuf),
    Memory(MemoryStore),
}

impl Location {
    /// A directory.
    pub fn directory(path: impl Into<PathBuf>) -> Self {
        Self { place: Place::Directory(path.into()), observer: None }
    }

    /// A new place in RAM, which its clones share. It stands for the host's memory, so it holds
    /// only ciphertext and does not count as private memory.
    pub fn memory() -> Self {
        Self { place: Place::Memory(MemoryStore::default()), observer: None }
    }

    /// Reports every operation here to `observer`. For a vault, that includes the scratch space
    /// and the destinations of whatever is drawn from it.
    pub fn observed(self, observer: Arc<dyn Observer>) -> Self {
        Self { observer: Some(observer), ..self }
    }

    /// Takes the observer of `source`, unless there is one already.
    pub(crate) fn inheriting(self, source: &Self) -> Self {
        Self { observer: self.observer.or_else(|| source.observer.clone()), ..self }
    }

    /// A name that is the same for every spelling of this place, whether or not it exists yet.
    pub(crate) fn identity(&self) -> Option<Vec<u8>> {
        let Place::Directory(path) = &self.place else { return None };
        Some(Destination::resolve(path).into_os_string().into_encoded_bytes())
    }

    /// The store of something that should exist.
    pub(crate) fn open(&self, role: &'static str) -> Result<Arc<dyn Store>> {
        match &self.place {
            Place::Directory(path) if !Destination::holds_objects(path) => Err(Error::input(
                format!("{self}: nothing is sealed here; check the path, or run `veildraw seal`"),
            )),
            _ => Ok(self.store(role)),
        }
    }

    /// The store of something new. Dropping the claim before a manifest is written undoes the work.
    pub(crate) fn claim(
        &self,
        role: &'static str,
    ) -> Result<(Arc<dyn Store>, Option<Destination>)> {
        let claim = match &self.place {
            Place::Directory(path) => Some(Destination::claim(path)?),
            Place::Memory(store) if store.get(manifest::NAME, 0)?.is_some() => {
                return Err(Error::input("this location is in use; make a new one"));
            }
            Place::Memory(_) => None,
        };
        Ok((self.store(role), claim))
    }

    /// The store of a place that may hold other things. It is made if it is missing.
    pub(crate) fn make(&self, role: &'static str) -> Result<Arc<dyn Store>> {
        if let Place::Directory(path) = &self.place {
            let refuse = |error| {
                Error::input(format!(
                    "{self}: cannot be created ({error}); choose another destination"
                ))
            };
            std::fs::create_dir_all(path).map_err(refuse)?;
        }
        Ok(self.store(role))
    }

    /// A store of its own for one stream of samples, which goes when it is dropped.
    pub(crate) fn scratch(&self) -> Result<Arc<dyn Store>> {
        let store: Arc<dyn Store> = match &self.place {
            Place::Directory(path) => Arc::new(DirectoryStore::scratch(path)?),
            Place::Memory(_) => Arc::new(MemoryStore::default()),
        };
        Ok(Observed::wrap(store, "scratch", self.observer.as_ref()))
    }

    pub(crate) fn store(&self, role: &'static str) -> Arc<dyn Store> {
        let store: Arc<dyn Store> = match &self.place {
            Place::Directory(path) => Arc::new(DirectoryStore::new(path)),
            Place::Memory(store) => Arc::new(store.clone()),
        };
        Observed::wrap(store, role, self.observer.as_ref())
    }
}

impl<P: AsRef<Path>> From<P> for Location {
    fn from(path: P) -> Self {
        Self::directory(path.as_ref())
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Directory(path) => path.display().fmt(f),
            Place::Memory(_) => f.write_str("memory"),
        }
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Location({self})")
    }
}
