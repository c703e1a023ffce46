//! What a question asks of the job that runs it, and what the job hands back.

use std::f64::consts::SQRT_2;

use veildraw_dp::{Allowance, Method, Random};

use crate::{Error, Extent, Table};

/// Something to be found out. All of it is public.
pub trait Question {
    /// What it reads of a dataset of `records`, in order. It has none if its answer is public.
    fn stages(&self, records: u64) -> Result<Vec<Stage>, Error>;

    /// The bytes of private memory that its task will hold, with this frame for its last stage.
    fn memory(&self, frame: Frame) -> u64;

    /// How large its table can be.
    fn extent(&self) -> Extent;

    /// Whether its task has no branch, address or division that depends on a row or on the noise.
    fn is_hardened(&self) -> bool {
        false
    }

    /// Its answer, if it has no stages.
    fn public_answer(&self) -> Option<Table> {
        None
    }

    /// Starts a task, with terms for each stage.
    fn start(&self, terms: &[Terms]) -> Result<Box<dyn Task + '_>, Error>;
}

/// One reading of the records. It may use what earlier ones released.
#[derive(Clone, Debug)]
pub struct Stage {
    /// What it is for, in words.
    pub purpose: String,
    /// Its rows.
    pub demand: Demand,
    /// The share of each of its steps, out of [`WHOLE`](Self::WHOLE).
    pub weight: u64,
    /// A count k for which each step, given a pure allowance of ε, tells no more of a replaced
    /// record than k releases that are each ε/k-private. It lowers the charge, so it must be exact.
    pub parts: u64,
    /// The keys that it selects, if it does. That needs a δ of its own.
    pub selects: Option<String>,
}

/// What one stage may spend.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// How its rows are drawn.
    pub frame: Frame,
    /// Each of its steps stays within this when a record that the step sees is removed.
    pub allowance: Allowance,
    /// Whether it also has to when one is replaced.
    pub replaces: bool,
    /// The most chance that it may have of releasing a key that one record alone has.
    pub key_delta: f64,
}

impl Stage {
    /// The weight of a whole question. Every number up to 16 divides it.
    pub const WHOLE: u64 = 720_720;

    /// For a question that has no other.
    pub fn only(demand: Demand, parts: u64) -> Vec<Self> {
        vec![Self { purpose: String::new(), demand, weight: Self::WHOLE, parts, selects: None }]
    }
}

impl Terms {
    /// The allowance for a vector without negative entries. A replaced record can leave some
    /// entries and enter others.
    pub(crate) fn for_moves(&self, allowance: Allowance) -> Allowance {
        if self.replaces { allowance.divided(2.0, SQRT_2) } else { allowance.divided(1.0, 1.0) }
    }
}

/// The exact state of a question over the rows so far. It leaves only through [`Task::finish`].
/// It gets the samples or the pass of each stage in turn.
pub trait Task {
    /// Adds rows. Those that `mask` leaves out take the same work, and add nothing.
    fn add(&mut self, rows: &[u8], mask: Option<&[bool]>);

    /// Ends a sample, or the one pass over all records.
    fn end_sample(&mut self, random: &mut Random);

    /// The noisy result.
    fn finish(self: Box<Self>, random: &mut Random) -> Table;
}

/// The rows that a question needs, and how often it spends its allowance on them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Demand {
    /// One pass over all records, for this many steps.
    Everything(u64),
    /// Independent secret samples, each for one step.
    Samples {
        /// Poisson or SWO.
        method: Method,
        /// The (expected) size of each.
        size: u64,
        /// How many.
        count: u64,
    },
    /// This many disjoint random blocks of equal size, all for one step.
    Blocks(u64),
}

/// How the rows that a task gets were drawn.
#[derive(Clone, Copy, Debug)]
pub struct Frame {
    /// The records in the dataset.
    pub records: u64,
    /// The (expected) real rows in one sample.
    pub size: u64,
    /// Its rows, padding included.
    pub length: u64,
    /// Whether the count of real rows is random.
    pub poisson: bool,
}

impl Frame {
    /// All of `records`.
    pub fn everything(records: u64) -> Self {
        Self { records, size: records, length: records, poisson: false }
    }

    pub(crate) fn rate(&self) -> f64 {
        self.size as f64 / self.records as f64
    }

    pub(crate) fn is_sample(&self) -> bool {
        self.size < self.records
    }
}
