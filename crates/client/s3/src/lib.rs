//! A store in S3, through `object_store`.
//!
//! What is asked of S3 follows from the operations of the [`Store`] alone. A retry sends the same
//! ciphertext or asks for the same range again, and only a fault of the host's causes one.
//!
//! This crate is internal to Veildraw.

mod clean;
mod lease;
mod prefix;
mod scratch;
mod session;
mod store;
mod transfer;

use std::sync::Arc;
use std::time::Duration;

use veildraw_store::remote::{self, Claim, Remote};
use veildraw_store::{Cleaned, Contents, Error, Store};

use lease::Lease;
use prefix::Prefix;
use scratch::Scratch;

/// Makes locations that start with `s3://` work in this process. Call it before making one.
pub fn install() {
    remote::install_s3(|rest| Arc::new(Prefix::new(rest)));
}

impl Remote for Prefix {
    fn child(&self, name: &str) -> Arc<dyn Remote> {
        Arc::new(self.join(name))
    }

    fn contents(&self) -> Result<Contents, Error> {
        self.names()
    }

    fn claim(&self) -> Result<Box<dyn Claim>, Error> {
        Ok(Box::new(Lease::destination(self)?))
    }

    fn reclaim(&self) -> Result<Box<dyn Claim>, Error> {
        Ok(Box::new(Lease::replacement(self)?))
    }

    fn scratch(&self) -> Result<(Arc<dyn Store>, String), Error> {
        let (store, name) = Scratch::new(self)?;
        Ok((Arc::new(store), name))
    }

    fn clean(&self, older_than: Duration, dry_run: bool) -> Result<Cleaned, Error> {
        self.remove_abandoned(older_than, dry_run)
    }
}
