//! Where sealed objects live.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use veildraw_store::remote::{self, Remote};
use veildraw_store::{
    Contents, Destination, DirectoryStore, MemoryStore, Observed, Observer, Store, manifest,
};

use crate::{Cleaned, Error, ErrorKind, Medium, Result, format_bytes};

/// An untrusted place for a vault, an epoch or scratch space. Any path converts into one, and one
/// that starts with `s3://` into a place in S3, which is reached with the usual AWS variables.
#[derive(Clone)]
pub struct Location {
    place: Place,
    observer: Option<Arc<dyn Observer>>,
}

#[derive(Clone)]
enum Place {
    Directory(PathBuf),
    Memory(MemoryStore),
    S3(Arc<dyn Remote>),
    /// A URL of a kind that this build cannot reach. It must not be taken for a directory.
    Unknown(String),
}

/// The right to fill a new location. Dropping it before a manifest is written undoes the work.
pub(crate) enum Claim {
    Directory { _lock: Destination },
    Memory,
    S3(Box<dyn remote::Claim>),
}

impl Claim {
    /// Call it just before the manifest is written.
    pub(crate) fn confirm(&self) -> Result<()> {
        if let Self::S3(lease) = self {
            lease.confirm()?;
        }
        Ok(())
    }
}

impl Location {
    /// A directory, whatever its name looks like.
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

    /// Its path, if it is a directory.
    pub fn path(&self) -> Option<&Path> {
        if let Place::Directory(path) = &self.place { Some(path) } else { None }
    }

    /// Checks that a new vault or epoch could go here.
    #[doc(hidden)]
    pub fn check_free(&self) -> Result<()> {
        match &self.place {
            Place::Directory(path) => Ok(Destination::check(path)?),
            Place::Memory(store) if store.get(manifest::NAME, 0)?.is_some() => {
                Err(Error::input("this location is in use; make a new one"))
            }
            _ => Ok(self.contents()?.map_or(Ok(()), |contents| contents.check(self))?),
        }
    }

    /// Removes what killed processes left anywhere under it: scratch space, unfinished vaults and
    /// epochs, and uploads. In a directory, locks show what is in use. In S3, whatever has shown a
    /// sign of life within `older_than` is kept, and live work shows one every 30 seconds.
    pub fn clean(&self, older_than: Duration, dry_run: bool) -> Result<Cleaned> {
        match &self.place {
            Place::Directory(path) => Ok(Destination::clean(path, dry_run)?),
            Place::S3(prefix) => Ok(prefix.clean(older_than, dry_run)?),
            _ => self.contents().map(|_| Cleaned::default()),
        }
    }

    /// Refuses a directory whose disk has less than so many bytes free.
    pub(crate) fn check_room(&self, bytes: u64, what: &str, mend: &str) -> Result<()> {
        match self.path().and_then(DirectoryStore::free_bytes) {
            Some(free) if free < bytes => {
                let needed = format_bytes(bytes);
                let free = format_bytes(free);
                let message = format!("{self}: {what} needs {needed}, and {free} is free; {mend}");
                Err(Error::new(ErrorKind::System, message))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn medium(&self) -> Medium {
        if matches!(self.place, Place::Directory(_) | Place::Memory(_)) {
            Medium::Directory
        } else {
            Medium::S3
        }
    }

    /// Takes the observer of `source`, unless there is one already.
    pub(crate) fn inheriting(self, source: &Self) -> Self {
        Self { observer: self.observer.or_else(|| source.observer.clone()), ..self }
    }

    /// A name that is the same for every spelling of this place, whether or not it exists yet.
    pub(crate) fn identity(&self) -> Option<Vec<u8>> {
        match &self.place {
            Place::Directory(path) => {
                Some(Destination::resolve(path).into_os_string().into_encoded_bytes())
            }
            Place::Memory(_) => None,
            _ => Some(self.to_string().into()),
        }
    }

    /// The names under which a budget is looked for here. Pointing a symbolic link at a new vault
    /// replaces the old one as a move does, so the path also counts with its links left in.
    pub(crate) fn names(&self) -> [Option<Vec<u8>>; 3] {
        let Place::Directory(path) = &self.place else { return [self.identity(), None, None] };
        let typed = std::path::absolute(path).unwrap_or_default();
        let identity = self.identity();
        if identity.as_deref() == Some(typed.as_os_str().as_encoded_bytes()) {
            return [identity, None, None];
        }
        let in_its_folder = typed.parent().zip(typed.file_name());
        let in_its_folder =
            in_its_folder.map(|(folder, name)| Destination::resolve(folder).join(name));
        let bytes = |path: PathBuf| path.into_os_string().into_encoded_bytes();
        let is_plain = typed.is_absolute() && !typed.iter().any(|part| part == "..");
        let typed = is_plain.then(|| typed.components().collect());
        [identity, in_its_folder.map(bytes), typed.map(bytes)]
    }

    /// A name by which another process finds this place.
    pub(crate) fn address(&self) -> Result<String> {
        let address = self.identity().and_then(|name| String::from_utf8(name).ok());
        address.ok_or_else(|| {
            Error::input(format!(
                "{self}: workers cannot reach this; give a place in S3, or a shared directory"
            ))
        })
    }

    /// The manifest of something that should exist.
    pub(crate) fn manifest(&self, role: &'static str) -> Result<manifest::Unverified> {
        let fetch = || Ok(manifest::Unverified::fetch(&*self.store(role)?)?);
        let present = || match self.contents()? {
            Some(contents) if !contents.has_objects() => Err(Error::input(format!(
                "{self}: nothing is sealed here; check the path, or run `veildraw seal`"
            ))),
            _ => Ok(()),
        };
        // In S3 a listing is a request of its own, so it is made only to explain a failure.
        match self.medium() {
            Medium::S3 => fetch().or_else(|error: Error| {
                if error.kind() == ErrorKind::Integrity {
                    present().and(Err(error))
                } else {
                    Err(error)
                }
            }),
            _ => present().and_then(|()| fetch()),
        }
    }

    /// The store of something new.
    pub(crate) fn claim(&self, role: &'static str) -> Result<(Arc<dyn Store>, Claim)> {
        let claim = match &self.place {
            Place::Directory(path) => Claim::Directory { _lock: Destination::claim(path)? },
            Place::S3(prefix) => {
                let lease = prefix.claim()?;
                return Ok((
                    Observed::wrap(lease.store(), role, self.observer.as_ref()),
                    Claim::S3(lease),
                ));
            }
            _ => self.check_free().map(|()| Claim::Memory)?,
        };
        Ok((self.store(role)?, claim))
    }

    /// The store of a vault that is to be replaced.
    pub(crate) fn reclaim(&self, role: &'static str) -> Result<(Arc<dyn Store>, Claim)> {
        let claim = match &self.place {
            Place::Directory(path) => Claim::Directory { _lock: Destination::reclaim(path)? },
            Place::S3(prefix) => {
                let lease = prefix.reclaim()?;
                let store = Observed::wrap(lease.store(), role, self.observer.as_ref());
                return Ok((store, Claim::S3(lease)));
            }
            _ => Claim::Memory,
        };
        Ok((self.store(role)?, claim))
    }

    /// The names here that are `prefix` and then a number, in order.
    pub(crate) fn names_of_objects(&self, prefix: &str) -> Result<Vec<String>> {
        let mut names = match &self.place {
            Place::Memory(store) => store.names(),
            _ => self.contents()?.map_or(Vec::new(), |contents| contents.0),
        };
        let is_number = |rest: &str| {
            !rest.is_empty() && rest.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-')
        };
        names.retain(|name| name.strip_prefix(prefix).is_some_and(is_number));
        names.sort();
        Ok(names)
    }

    /// The store of a place that may hold other things. It is made if it is missing.
    pub(crate) fn make(&self, role: &'static str) -> Result<Arc<dyn Store>> {
        let refuse = |error| {
            Error::input(format!("{self}: cannot be created ({error}); choose another destination"))
        };
        self.path().map(std::fs::create_dir_all).transpose().map_err(refuse)?;
        self.store(role)
    }

    /// A store of its own under this one, which goes when it is dropped, and where that is.
    pub(crate) fn scratch(&self) -> Result<(Arc<dyn Store>, Self)> {
        let (store, name): (Arc<dyn Store>, _) = match &self.place {
            Place::Directory(path) => {
                DirectoryStore::scratch(path).map(|(store, name)| (Arc::new(store) as _, name))?
            }
            Place::S3(prefix) => prefix.scratch()?,
            _ => self.contents().map(|_| (Arc::new(MemoryStore::default()) as _, String::new()))?,
        };
        Ok((Observed::wrap(store, "scratch", self.observer.as_ref()), self.join(&name)))
    }

    pub(crate) fn join(&self, name: &str) -> Self {
        let place = match &self.place {
            Place::Directory(path) => Place::Directory(path.join(name)),
            Place::S3(prefix) => Place::S3(prefix.child(name)),
            other => other.clone(),
        };
        Self { place, observer: self.observer.clone() }
    }

    pub(crate) fn store(&self, role: &'static str) -> Result<Arc<dyn Store>> {
        let store: Arc<dyn Store> = match &self.place {
            Place::Directory(path) => Arc::new(DirectoryStore::new(path)),
            Place::Memory(store) => Arc::new(store.clone()),
            Place::S3(prefix) => prefix.clone(),
            Place::Unknown(url) => return Err(unreachable(url)),
        };
        Ok(Observed::wrap(store, role, self.observer.as_ref()))
    }

    /// A worker's store, in a place that another process has claimed.
    pub(crate) fn shared(&self, durable: bool) -> Result<Arc<dyn Store>> {
        self.path().map_or_else(
            || self.store("shared"),
            |path| Ok(Arc::new(DirectoryStore::shared(path, durable))),
        )
    }

    /// `None` in memory.
    fn contents(&self) -> Result<Option<Contents>> {
        match &self.place {
            Place::Directory(path) => Ok(Some(Contents::of(path))),
            Place::Memory(_) => Ok(None),
            Place::S3(prefix) => Ok(Some(prefix.contents()?)),
            Place::Unknown(url) => Err(unreachable(url)),
        }
    }
}

/// Veildraw's own programs install S3 themselves, so that they and the gate share one build of this
/// crate, without the feature.
fn s3() -> Option<remote::Opener> {
    #[cfg(feature = "s3")]
    veildraw_s3::install();
    remote::s3()
}

fn unreachable(url: &str) -> Error {
    let kinds = if s3().is_some() {
        "a directory, or s3://bucket/folder"
    } else {
        "a directory, as this build has no S3"
    };
    Error::input(format!("{url}: there is no such kind of store; give {kinds}"))
}

impl<P: AsRef<Path>> From<P> for Location {
    fn from(path: P) -> Self {
        // A library for paths may have made one slash of the two.
        let is_url = |&(scheme, rest): &(&str, &str)| {
            scheme.eq_ignore_ascii_case("s3")
                || (rest.starts_with('/')
                    && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric()))
        };
        let place =
            match path.as_ref().to_str().and_then(|text| text.split_once(":/")).filter(is_url) {
                Some(("s3" | "S3", rest)) if let Some(open) = s3() => {
                    Place::S3(open(rest.strip_prefix('/').unwrap_or(rest)))
                }
                Some(_) => Place::Unknown(path.as_ref().display().to_string()),
                None => Place::Directory(path.as_ref().into()),
            };
        Self { place, observer: None }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Directory(path) => path.display().fmt(f),
            Place::Memory(_) => f.write_str("memory"),
            Place::S3(prefix) => prefix.fmt(f),
            Place::Unknown(url) => url.fmt(f),
        }
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Location({self})")
    }
}
