//! Parts for a [`Question`](crate::Question) outside this crate that counts records by category.

use veildraw_dp::{Allowance, Random};
use veildraw_schema::Schema;

use crate::interval::Evidence;
use crate::moments::{Measure, Noises};
use crate::program::{Machine, Program};
use crate::range::Range;
use crate::sql::{RowExpressions, no_column};
use crate::{Error, Estimate, Frame};

/// Reads category and boolean columns as indices, with the same work whatever a row holds.
#[derive(Clone, Debug)]
pub struct Categories<'a>(RowExpressions<'a>);

impl<'a> Categories<'a> {
    /// For the columns at these `places` in the schema. A boolean has one category, true.
    pub fn new(schema: &'a Schema, places: &[usize]) -> Result<Self, Error> {
        RowExpressions::categories(schema, places).map(Self)
    }

    /// The bytes that its machine takes.
    pub fn memory(&self) -> u64 {
        self.0.memory()
    }

    /// What reads up to [`BATCH`](crate::BATCH) rows at a time.
    pub fn machine(&self) -> Machine {
        self.0.machine()
    }

    /// Each row's category in one of its columns, or NaN if it has none.
    #[inline]
    pub fn indices<'m>(&self, column: usize, machine: &'m Machine) -> &'m [f64] {
        machine.get(self.0.values[column].0)
    }
}

/// The place in the schema of the column that `name` stands for.
pub fn find(schema: &Schema, name: &str) -> Result<usize, Error> {
    let names = schema.columns().iter().map(|column| column.name());
    schema.find(name).ok_or_else(|| no_column(name, names))
}

/// Releases a count, to which each row adds 0 or 1, scaled to all records.
pub struct NoisyCount {
    frame: Frame,
    measure: Measure,
    noise: Noises,
}

impl NoisyCount {
    /// Each release spends all of `allowance`.
    pub fn new(frame: Frame, allowance: Allowance) -> Result<Self, Error> {
        let measure = Measure::total(Program::default().constant(1.0), Range::constant(1.0), false);
        Ok(Self { frame, noise: measure.noise(allowance, false, true)?, measure })
    }

    /// The noisy count, and its interval.
    pub fn release(&self, exact: u64, random: &mut Random) -> Estimate {
        let sums = self.noise.release([0, exact.into(), 0, 0], random);
        Evidence::new(self.measure, sums, self.noise.margins(), self.frame, 1).total()
    }
}
