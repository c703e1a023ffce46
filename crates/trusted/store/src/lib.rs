//! Untrusted storage for Veildraw: stores, sealed blocks, keys and traces.
//!
//! A [`Store`] is the host's memory. All that goes there passes through [`SealedWriter`], and all
//! that comes back through [`SealedReader`]. [`Observed`] reports what the host sees on the way.
//!
//! This crate is internal to Veildraw. Programs should use the `veildraw` crate.

mod array;
mod block;
mod clean;
mod destination;
mod directory;
mod error;
mod keys;
pub mod manifest;
mod medium;
mod memory;
mod piece;
pub mod remote;
mod shape;
mod stop;
mod store;
mod trace;

pub use array::{Array, ArrayWriter};
pub use block::{BLOCK_BYTES, BLOCK_OVERHEAD, Block, SealedReader, SealedWriter};
pub use clean::Cleaned;
pub use destination::{Contents, Destination};
pub use directory::DirectoryStore;
pub use error::Error;
pub use keys::{
    CheckpointKey, Domain, EpochKey, Id, OwnerKey, PoolKey, ScratchKey, VaultKey, digest,
    fill_random, random_secret,
};
pub use medium::Medium;
pub use memory::MemoryStore;
pub use shape::Shape;
pub use stop::Stop;
pub use store::{ObjectWriter, Span, Store};
pub use trace::{Event, Observed, Observer, Operation, Trace, TraceFile};

/// Locks a mutex whose data stays valid even if another holder panicked.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
