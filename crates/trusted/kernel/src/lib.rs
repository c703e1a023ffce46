//! Veildraw's only home for unsafe code: vector loops, processor hints and large buffers.
//!
//! This crate is internal to Veildraw. Programs should use the `veildraw` crate.

mod blend;
mod buffer;
mod cache;
mod marks;
mod matrix;
pub mod newton;
pub mod oblivious;
mod opaque;
mod pick;
mod sort;
mod vector;

pub use blend::blend;
pub use buffer::Buffer;
pub use cache::{lookahead, prefetch};
pub use marks::{Public, mark_public, mark_secret};
pub use matrix::{Matrix, multiply};
pub use opaque::opaque;
pub use pick::{clamp, clamp_to_whole, pick};
pub use sort::sort;
pub use vector::{avoid_avx512, flush_subnormals, with_vectors};
