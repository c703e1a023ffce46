//! What a question asks of the job that runs it, and what the job hands back.

use veildraw_dp::{Allowance, Method, Random};

use crate::{Error, Extent, Table};

/// Something to be found out. All of it is public.
pub trait Question {
    /// The rows that it needs from a dataset of `records`.
    fn demand(&self, records: u64) -> Result<Demand, Error>;

    /// Whether its task first takes a survey: one more sample or pass, as its demand has them, from
    /// which it chooses how to treat the others.
    fn has_survey(&self) -> bool {
        false
    }

    /// The bytes of private memory that its task will hold.
    fn memory(&self, frame: Frame) -> u64;

    /// How large its table can be.
    fn extent(&self) -> Extent;

    /// Whether its task has no branch, address or division that depends on a row or on the noise.
    fn is_hardened(&self) -> bool {
        false
    }

    /// Whether its answer follows from the public count of records alone. It then needs no task.
    fn is_public(&self) -> bool {
        false
    }

    /// Its answer on so many records, if it [is public](Self::is_public).
    fn public_answer(&self, _records: u64) -> Option<Table> {
        None
    }

    /// A count k for which each step of its task, given a pure allowance of ε, tells no more of
    /// a row than k releases that are each ε/k-private. It lowers the charge, so it must be exact.
    fn parts(&self, _: Frame) -> u64 {
        1
    }

    /// Starts a task. Each of its steps stays within `allowance` when a row that the step sees is
    /// replaced or removed.
    fn start(&self, frame: Frame, allowance: Allowance) -> Result<Box<dyn Task + '_>, Error>;
}

/// The exact state of a question over the rows so far. It leaves only through [`Task::finish`].
pub trait Task {
    /// Makes the next sample or pass a [survey](Question::has_survey), which stays within `allowance`.
    fn begin_survey(&mut self, _allowance: Allowance) -> Result<(), Error> {
        Ok(())
    }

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
