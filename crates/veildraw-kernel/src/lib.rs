//! Veildraw's only home for unsafe code: vector loops, processor hints and large buffers.
//!
//! This crate is internal to Veildraw. Programs should use the `veildraw` crate.

mod blend;
mod buffer;
mod cache;
mod sort;

pub use blend::blend;
pub use buffer::Buffer;
pub use cache::{lookahead, prefetch};
pub use sort::sort;
