//! The one way from a vault to a job: plan, charge, and only then read. It is not a stable interface.
//!
//! A [`Job`] sees only a [`Catalog`] of public facts, and makes a [`Plan`] from it. The plan works
//! out its own bill. The [`Runner`] has that paid, and hands the job a [`Permit`], which is all that
//! the job can read records through. The job is still trusted to bound each record's effect, to add
//! its noise, and to release nothing else.
//!
//! ```
//! use veildraw::run::{Catalog, Demand, Job, Permit, Plan, Spend, Statistics, Step};
//! use veildraw::{Epsilon, Result};
//!
//! /// Counts the records whose first byte is not 0.
//! struct Count(Epsilon);
//!
//! impl Job for Count {
//!     type Ready = usize;
//!     type Output = i128;
//!
//!     fn plan<'c>(&self, public: &'c Catalog<'_>) -> Result<(Plan<'c>, usize)> {
//!         let stages = Statistics::new("count", "", vec![Demand::Everything(1)], Spend::new(self.0));
//!         Ok((stages.plan(public)?, public.schema().width()))
//!     }
//!
//!     fn run(&self, width: usize, mut permit: Permit) -> Result<i128> {
//!         let mut count = 0;
//!         permit.read(&[0], |_, step| {
//!             count = match step {
//!                 Step::Rows { rows, .. } => {
//!                     count + rows.chunks(width).map(|row| i128::from(row[0] != 0)).sum::<i128>()
//!                 }
//!                 Step::End { allowance, random } => allowance.noise(1)?.add(count, random),
//!             };
//!             Ok(())
//!         })?;
//!         Ok(count)
//!     }
//! }
//! ```
//!
//! # What does not compile
//!
//! A job cannot reach records without a permit. The catalog has the vault, and keeps it:
//!
//! ```compile_fail,E0616
//! fn plan(public: &veildraw::run::Catalog<'_>) {
//!     let _ = &public.vault;
//! }
//! ```
//!
//! Nor does a permit give the vault away, to be read past the steps that were paid for:
//!
//! ```compile_fail,E0616
//! fn run(permit: veildraw::run::Permit) {
//!     let _ = &permit.vault;
//! }
//! ```
//!
//! A permit cannot be cloned:
//!
//! ```compile_fail,E0277
//! fn run(permit: veildraw::run::Permit) {
//!     let _ = Clone::clone(&permit);
//! }
//! ```
//!
//! It cannot be made, by its constructor or from its fields:
//!
//! ```compile_fail,E0624
//! let _ = veildraw::run::Permit::new;
//! ```
//!
//! ```compile_fail,E0451
//! fn run(permit: veildraw::run::Permit) -> veildraw::run::Permit {
//!     veildraw::run::Permit { stages: Vec::new(), ..permit }
//! }
//! ```
//!
//! A plan cannot outlive its catalog, to be run on another vault:
//!
//! ```compile_fail
//! use veildraw::run::{Catalog, Plan, Statistics};
//! fn keep<'c>(public: &'c Catalog<'_>, stages: Statistics) -> veildraw::Result<Plan<'static>> {
//!     stages.plan(public)
//! }
//! ```
//!
//! The same function compiles when it gives up `'static`:
//!
//! ```
//! use veildraw::run::{Catalog, Plan, Statistics};
//! fn keep<'c>(public: &'c Catalog<'_>, stages: Statistics) -> veildraw::Result<Plan<'c>> {
//!     stages.plan(public)
//! }
//! ```

mod catalog;
mod checkpoint;
mod gradients;
mod needs;
mod permit;
mod plan;
mod pool;
mod resume;
mod runner;
mod statistics;
mod step_count;
mod supply;
mod terms;

pub use catalog::Catalog;
pub(crate) use checkpoint::Checkpoints;
pub(crate) use gradients::GradientSteps;
pub use needs::Needs;
pub use permit::{Permit, Step};
pub use plan::{Plan, Rows, Stage};
pub(crate) use resume::Resumption;
pub use runner::{Job, Runner};
pub use statistics::{Spend, Statistics};
pub(crate) use step_count::StepCount;
pub use supply::Feed;
pub use terms::{TrainingGuarantee, TrainingTerms};
pub use veildraw_dp::{Allowance, Random};
pub use veildraw_query::Demand;

pub use crate::budget::{Receipt, Relation};
