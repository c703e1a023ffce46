//! What the command line and the Python package share, as typed calls. Its interface is internal.
//!
//! ```text
//! flags    ─ clap ──┐                          ┌─ tables and sentences
//!                   ├─ request ─ call ─ result ┤
//! keywords ─ serde ─┘             │            └─ to_json
//!                              Context: the key, the stop, and who hears of progress and warnings
//! ```
//!
//! A request's fields are named and documented as the command line's options. A field that is itself
//! a request stands for all of its own fields. Nothing here prints, or decides a privacy rule.
//!
//! A job is a [`JobSpec`](veildraw::hosted::JobSpec), which [`jobs::run`] runs here and
//! [`gate::submit::job`] at a gate.

pub mod account;
pub mod answer;
pub mod apply;
pub mod budget;
mod context;
pub mod delivered;
pub mod drawing;
mod error;
pub mod exact;
pub mod files;
pub mod gate;
pub mod html;
pub mod info;
pub mod jobs;
pub mod persons;
pub mod reading;
pub mod seal;
pub mod summary;
pub mod text;
pub mod train;
pub mod update;
pub mod values;
pub mod watch;
pub mod wording;

pub use context::{Context, Listener, Progress, default_key, follow_move, reach_s3};
pub use error::{Error, Result};
