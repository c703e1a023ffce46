//! Private data analysis on a host that nobody trusts.
//!
//! Seal records into a [`Vault`]. Draw secret Poisson or without-replacement samples from it, with
//! reads and writes that do not show the host which records were taken. Answer a [`Query`] on such
//! a sample, or [`Train`] a model on many, with differential privacy and within a [`Budget`] that a [`Ledger`] keeps.
//!
//! ```
//! use veildraw::schema::{Column, Kind, Schema, Value};
//! use veildraw::{Budget, Delta, Epsilon, Key, Ledger, Location};
//! use veildraw::{Method, Options, Query, Sampling, Vault};
//!
//! let key = Key::generate()?;
//! let schema = Schema::new(vec![Column::new("age", Kind::Integer { bounds: Some((0, 100)) })])?;
//! let mut writer = Vault::create(Location::memory(), &key, schema)?;
//! for person in 0..10_000 {
//!     writer.push_values(&[Value::Integer(20 + person % 50)])?;
//! }
//! let vault = writer.finish()?;
//!
//! let mut samples = vault.samples(&Sampling::new(Method::Poisson, 100), &Options::new())?;
//! while let Some(sample) = samples.next_sample()? {
//!     assert!(sample.records().count() <= sample.mask().len());
//! }
//!
//! let ledger = Ledger::memory()?;
//! ledger.set_budget(&vault, Budget::new(Epsilon::new(3.0)?, Delta::new(1e-6)?))?;
//! let sql = "SELECT AVG(age) FROM people TABLESAMPLE (1000 ROWS)";
//! let answer = vault.query(&Query::new(sql, Epsilon::new(1.0)?), &ledger, &Options::new())?;
//! println!("{:.1} at ε = {}", answer.estimates()[0].value, answer.epsilon);
//! # Ok::<(), veildraw::Error>(())
//! ```
//!
//! # The way of a record
//!
//! ```text
//!                          +--> owner: unseal, sample, evaluate (the key holder; free, and not private)
//!                          |
//! records --> vault -------+--> permit --> job --> noisy result
//!                                 ^
//! job --> plan --> bill --> payer-+
//! ```
//!
//! Records open only to the key holder, or to a permit. A job plans from public facts, its plan
//! works out the bill, and the runner makes the permit once that is paid. A new kind of job
//! implements the internal trait `run::Job`. `docs/architecture.md` names each file.

mod budget;
mod error;
mod jobs;
mod options;
mod owner;
mod sampling;
mod scratch;
mod vault;

#[doc(hidden)]
pub mod hosted;
#[doc(hidden)]
pub mod run;

#[cfg(test)]
mod audit;

#[cfg(doctest)]
#[doc = include_str!("../../../../docs/guides/rust.md")]
struct RustGuide;

#[doc(hidden)]
pub use jobs::own_loop;
#[doc(hidden)]
pub use owner::cluster;

pub use budget::{Balance, BudgetRequest, JobRecord, Ledger, Privacy, Warning};
pub use error::{Error, ErrorKind};
pub use jobs::{
    Answer, Explanation, Forecast, Itemsets, Margin, Milestone, Query, Recipe, Regression, Train,
    Trained,
};
pub use options::Options;
pub use owner::{Epoch, Evaluation, Model, Samples, Sealed};
#[doc(inline)]
pub use run::{TrainingGuarantee, TrainingTerms};
pub use sampling::{Plan, Sampling};
pub use vault::{Key, Location, Vault, VaultWriter};
pub use veildraw_dp::Error as ParameterError;
pub use veildraw_dp::{Budget, Delta, Epsilon, Filter, Method, Neighbours, Noise, Unit};
pub use veildraw_query::{Cell, Clipping, Estimate, Table};
#[doc(hidden)]
pub use veildraw_sample::format_bytes;
pub use veildraw_sample::{Algorithm, Cost, Sample};
pub use veildraw_store::{Cleaned, Medium, Stop};
pub use veildraw_train::Prediction;

/// What steps on secret samples cost, and what noise meets a target. Nothing here has state.
///
/// ```
/// use veildraw::accounting::{Draw, Training};
/// use veildraw::{Delta, Method};
///
/// let draw = Draw::new(Method::Swo, 60_000, 600)?;
/// let cost = Training::new(draw, 10_000, Delta::new(1e-5)?).account(6.0)?;
/// assert!((cost.epsilon - 1.49).abs() < 0.01);
/// # Ok::<(), veildraw::Error>(())
/// ```
pub mod accounting {
    pub use veildraw_dp::Rate;
    pub use veildraw_dp::accounting::{
        Accountant, Composition, Draw, Guarantee, Mechanism, Order, Training, closed_form,
    };
}

/// Columns, their types, tables of persons, and the bytes of a record.
pub mod schema {
    pub use veildraw_schema::{
        Column, Element, Error, Keep, Kind, Link, Person, Schema, Table, Value, Via,
    };
    #[doc(hidden)]
    pub use veildraw_schema::{RowReader, Selection, Slots};
}

/// What the host sees. Attach an [`Observer`](trace::Observer) with [`Location::observed`].
pub mod trace {
    pub use veildraw_store::{Event, Observer, Operation, Trace};
}

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;
