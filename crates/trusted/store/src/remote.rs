//! Stores that are reached over a network.
//!
//! Their clients are large, and see only ciphertext, so they live outside the trusted crates. A
//! program that wants one plugs it in here. The gate does not.

use std::fmt::Display;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub use crate::destination::{MARKER, SCRATCH_PREFIX, is_scratch, is_unfinished};
use crate::{Cleaned, Contents, Error, Store};

/// A place in an object store. It displays as its URL, which is the same for every spelling.
pub trait Remote: Store + Display {
    /// The place of the names under `name`.
    fn child(&self, name: &str) -> Arc<dyn Remote>;

    /// What is directly under it.
    fn contents(&self) -> Result<Contents, Error>;

    /// Claims it for a new vault or epoch, if it is empty or holds only what a dead writer left.
    fn claim(&self) -> Result<Box<dyn Claim>, Error>;

    /// Claims the place of a vault, to put a new version there. Its store may replace the manifest.
    fn reclaim(&self) -> Result<Box<dyn Claim>, Error>;

    /// A store under it that is emptied when it is dropped, and the name that it has there.
    fn scratch(&self) -> Result<(Arc<dyn Store>, String), Error>;

    /// Removes all scratch space, unfinished vaults and epochs, and uploads under it that have shown
    /// no sign of life for `older_than`. Only names that Veildraw writes are touched.
    fn clean(&self, older_than: Duration, dry_run: bool) -> Result<Cleaned, Error>;
}

/// The right to fill a [`Remote`]. Dropping it removes what was not finished with a manifest.
pub trait Claim: Send + Sync {
    /// The store to write through.
    fn store(&self) -> Arc<dyn Store>;

    /// Checks that nobody has taken it over. Call it just before the manifest is written.
    fn confirm(&self) -> Result<(), Error>;
}

/// Gives the place for what follows `s3://`.
pub type Opener = fn(&str) -> Arc<dyn Remote>;

static S3: OnceLock<Opener> = OnceLock::new();

/// Lets this process reach S3. Only the first call counts.
pub fn install_s3(opener: Opener) {
    S3.get_or_init(|| opener);
}

/// The way to S3, if one was installed.
pub fn s3() -> Option<Opener> {
    S3.get().copied()
}
