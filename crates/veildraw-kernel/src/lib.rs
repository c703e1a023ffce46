//! Veildraw's only home for unsafe code: vector loops, processor hints and large buffers.
//!
//! This crate is internal to Veildraw. Programs should use the `veildraw` crate.

mod blend;
mod buffer;
mod cache;
mod matrix;
mod pick;
mod sort;
mod vector;

pub use blend::blend;
pub use buffer::Buffer;
pub use cache::{lookahead, prefetch};
pub use matrix::{Matrix, multiply};
pub use pick::{clamp_to_whole, opaque, pick};
pub use sort::sort;
pub use vector::{flush_subnormals, with_vectors};
