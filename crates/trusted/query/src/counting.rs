//! Parts for a [`Question`](crate::Question) outside this crate that counts records by category.

use veildraw_dp::{Allowance, Random};
use veildraw_schema::{Kind, Schema};

use crate::expression::{Program, Range, Register, Registers, Step};
use crate::interval::Evidence;
use crate::moments::{Measure, Noises};
use crate::{Error, Estimate, Frame};

/// Reads category and boolean columns as indices, with the same work whatever a row holds.
#[derive(Clone, Debug)]
pub struct Categories<'a> {
    schema: &'a Schema,
    program: Program,
    indices: Vec<Register>,
}

impl<'a> Categories<'a> {
    /// For the columns at these `places` in the schema. A boolean has one category, true.
    pub fn new(schema: &'a Schema, places: &[usize]) -> Self {
        let mut program = Program::default();
        let index = |&place: &usize| {
            let value = program.push(Step::Load(place));
            if *schema.columns()[place].kind() != Kind::Boolean {
                return value;
            }
            let step = Step::Choose(value, program.constant(0.0), program.constant(f64::NAN));
            program.push(step)
        };
        let indices = places.iter().map(index).collect();
        Self { schema, program, indices }
    }

    /// The bytes that its registers take.
    pub fn memory(&self) -> u64 {
        self.program.memory()
    }

    /// Working memory for [`batches`](Self::batches).
    pub fn registers(&self) -> Registers {
        self.program.registers()
    }

    /// Hands `visit` up to [`BATCH`](crate::BATCH) rows at a time, and which of them are real.
    pub fn batches(
        &self,
        rows: &[u8],
        mask: Option<&[bool]>,
        registers: &mut Registers,
        visit: impl FnMut(&Registers, &[bool]),
    ) {
        self.program.batches(self.schema, (rows, mask), registers, visit);
    }

    /// Each row's category in one of its columns, or NaN if it has none.
    #[inline]
    pub fn indices<'r>(&self, column: usize, registers: &'r Registers) -> &'r [f64] {
        registers.get(self.indices[column])
    }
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
        Ok(Self { frame, noise: measure.noise(allowance, false)?, measure })
    }

    /// The noisy count, and its interval.
    pub fn release(&self, exact: u64, random: &mut Random) -> Estimate {
        let sums = self.noise.release([0, exact.into(), 0], random);
        Evidence::new(self.measure, sums, self.noise.margins(), self.frame, 1).total()
    }
}
