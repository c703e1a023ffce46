//! Claims a directory for a new vault or epoch, so that it ends up whole or absent.

use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::{Error, manifest};

/// Marks unfinished work. In a directory a live writer holds a lock on it, and in S3 renews it.
pub const MARKER: &str = "veildraw-incomplete";
/// What the name of scratch space starts with. An id follows.
pub const SCRATCH_PREFIX: &str = "veildraw-scratch-";
pub(crate) const PENDING_SUFFIX: &str = ".pending";

/// The names that are directly in a directory, or under a prefix.
pub struct Contents(pub Vec<String>);

impl Contents {
    /// Those of a directory. One that cannot be listed has none.
    pub fn of(path: &Path) -> Self {
        Self(names_in(path).unwrap_or_default())
    }

    /// Whether they include any object of a vault or an epoch, finished or not.
    pub fn has_objects(&self) -> bool {
        self.0.iter().any(|name| name == manifest::NAME || is_unfinished(name))
    }

    /// Checks that there are none, or only what a killed run left behind.
    pub fn check(&self, place: impl Display) -> Result<(), Error> {
        let marked = self.0.iter().any(|name| name == MARKER);
        if self.0.iter().any(|name| name == manifest::NAME) {
            Err(Self::taken(place))
        } else if self.0.iter().all(|name| marked && (name == MARKER || is_unfinished(name))) {
            Ok(())
        } else {
            Err(refuse(place, "this directory already exists and is not empty"))
        }
    }

    /// The refusal of a place that has a manifest.
    pub fn taken(place: impl Display) -> Error {
        Error::Input(format!(
            "{place}: a vault or an epoch already exists here; remove it to replace it, which keeps a vault's budget, or choose another destination"
        ))
    }
}

/// A directory that is being filled. If it is dropped with no manifest, the work is removed.
pub struct Destination {
    path: PathBuf,
    created: bool,
    /// Whether it held a vault when it was claimed. Its objects are then never cleared.
    was_finished: bool,
    _lock: File,
}

impl Destination {
    /// Claims a directory that [`check`](Self::check) accepts.
    pub fn claim(path: &Path) -> Result<Self, Error> {
        Self::check(path)?;
        let created = !path.exists();
        fs::create_dir_all(path)
            .map_err(|e| refuse(path.display(), &format!("cannot be created ({e})")))?;
        let lock = lock_marker(path, "choose another destination")?;
        // Another process may have finished between the first look and the lock.
        Self::check(path)?;
        remove_unfinished(path).map_err(Error::io("clear", path))?;
        Ok(Self { path: path.into(), created, was_finished: false, _lock: lock })
    }

    /// Claims a vault's directory, to put a new version in its place.
    pub fn reclaim(path: &Path) -> Result<Self, Error> {
        let lock = lock_marker(path, "wait until it has ended")?;
        Ok(Self { path: path.into(), created: false, was_finished: true, _lock: lock })
    }

    /// Checks that a directory is missing, empty, or holds only what a killed run left behind.
    pub fn check(path: &Path) -> Result<(), Error> {
        if fs::symlink_metadata(path).is_err() {
            return Ok(());
        }
        if !path.is_dir() {
            return Err(refuse(path.display(), "a file of this name already exists"));
        }
        Contents(names_in(path).map_err(Error::io("list", path))?).check(path.display())
    }

    /// The absolute path with links resolved, as far as it exists.
    pub fn resolve(path: &Path) -> PathBuf {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
        let through =
            |base: &Path| Some(base.canonicalize().ok()?.join(path.strip_prefix(base).ok()?));
        // Collecting the components drops a trailing slash.
        path.ancestors().find_map(through).unwrap_or(path).components().collect()
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        // A manifest that cannot be looked at may well be there.
        let finished =
            self.was_finished || self.path.join(manifest::NAME).try_exists().unwrap_or(true);
        // If clearing fails the marker stays, and the next claim clears the rest.
        if finished {
            // A worker that was killed can have left the start of an object.
            let pending = Contents::of(&self.path)
                .0
                .into_iter()
                .filter(|name| name.ends_with(PENDING_SUFFIX) && is_unfinished(name));
            pending.for_each(|name| drop(fs::remove_file(self.path.join(name))));
        }
        if finished || remove_unfinished(&self.path).is_ok() {
            let _ = fs::remove_file(self.path.join(MARKER));
        }
        if !finished && self.created {
            let _ = fs::remove_dir(&self.path);
        }
    }
}

fn lock_marker(path: &Path, mend: &str) -> Result<File, Error> {
    let marker = path.join(MARKER);
    let busy =
        || Error::Input(format!("{}: another process is writing here; {mend}", path.display()));
    let lock = File::create_new(&marker)
        .or_else(|e| if marker.exists() { File::open(&marker) } else { Err(e) })
        .map_err(Error::io("create", &marker))?;
    lock.try_lock().map_err(|e| match e {
        TryLockError::WouldBlock => busy(),
        TryLockError::Error(e) => Error::io("lock", &marker)(e),
    })?;
    // A writer that has just ended removes its marker, and a lock on that would keep nobody out.
    let is_there = lock.metadata().is_ok_and(|file| file.nlink() > 0);
    is_there.then_some(lock).ok_or_else(busy)
}

fn refuse(place: impl Display, problem: &str) -> Error {
    Error::Input(format!("{place}: {problem}; choose another destination"))
}

pub(crate) fn names_in(path: &Path) -> io::Result<Vec<String>> {
    fs::read_dir(path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect()
}

/// Only names that Veildraw itself writes are ever removed.
pub fn is_unfinished(name: &str) -> bool {
    // An object that is being written has its name, perhaps a random word, and the suffix.
    let pending = name.strip_suffix(PENDING_SUFFIX).and_then(|name| name.split('.').next());
    let numbered = |prefix| {
        let number = pending.unwrap_or(name).strip_prefix(prefix);
        number.is_some_and(|n| n.len() >= 6 && n.bytes().all(|b| b.is_ascii_digit()))
    };
    numbered("data-") || numbered("samples-") || is_scratch(name) || pending == Some(manifest::NAME)
}

/// Whether this is the name of scratch space.
pub fn is_scratch(name: &str) -> bool {
    name.strip_prefix(SCRATCH_PREFIX)
        .is_some_and(|id| id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

fn remove_unfinished(path: &Path) -> io::Result<()> {
    names_in(path)?
        .iter()
        .filter(|name| is_unfinished(name))
        .try_for_each(|name| remove(&path.join(name)))
}

pub(crate) fn remove(path: &Path) -> io::Result<()> {
    if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unfinished_work_is_removed_and_finished_work_is_kept() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("vault");
        let claim = Destination::claim(&path).unwrap();
        fs::write(path.join("data-000000"), "x").unwrap();
        assert!(Destination::claim(&path).is_err(), "a second writer must be refused");
        drop(claim);
        assert!(!path.exists());

        let claim = Destination::claim(&path).unwrap();
        fs::write(path.join(manifest::NAME), "x").unwrap();
        drop(claim);
        assert!(Destination::claim(&path).is_err());
        assert_eq!(names_in(&path).unwrap(), [manifest::NAME]);
    }

    #[test]
    fn only_what_a_killed_run_left_is_cleared() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("data-000000"), "x").unwrap();
        assert!(Destination::claim(dir.path()).is_err(), "no marker: this may be a damaged vault");
        fs::write(dir.path().join(MARKER), "").unwrap();
        fs::write(dir.path().join("notes.txt"), "mine").unwrap();
        assert!(Destination::claim(dir.path()).is_err());
        assert_eq!(names_in(dir.path()).unwrap().len(), 3);

        fs::remove_file(dir.path().join("notes.txt")).unwrap();
        let _claim = Destination::claim(dir.path()).unwrap();
        assert_eq!(names_in(dir.path()).unwrap(), [MARKER]);
    }
}
