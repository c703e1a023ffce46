//! What a query computes, as steps on columns of floats.
//!
//! NULL is NaN, and false and true are 0 and 1. A table is a fixed count of slots, and a register
//! that says which of them are live. Every step runs on every slot and none can fail: an error or a
//! short cut on one person's row would show the host something of that row.
//!
//! ε rests on two things here, and on nothing else:
//!
//! - [`Program::push`] lets no value of a record reach a register that is outside records, or
//!   the slots of another record.
//! - [`Machine`] runs each step that moves values on one record at a time.
//!
//! So whatever else is wrong, what a record hands to the [boundary](crate::boundary) depends only
//! on that record, and on what is public or released.

mod elementwise;
mod index;
mod machine;
mod rewrite;
mod rows;
mod step;
mod text;
mod wholes;

use std::collections::HashMap;
use std::sync::Arc;

pub(crate) use elementwise::{Binary, LARGEST, Unary, choose, tame};
pub(crate) use index::hash;
pub(crate) use machine::Layout;
pub use machine::{BATCH, Machine};
pub(crate) use rows::{Fold, from_ordered, ordered};
pub(crate) use step::{Field, Op, Output, Register, Shared, Space, Step};
pub(crate) use text::Pattern;
pub(crate) use wholes::Wholes;

/// Steps in order. Each writes a register of its own, and equal steps are one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Program {
    steps: Vec<Step>,
    places: HashMap<Step, Register>,
    /// For each step, whether it needs neither a record nor a release.
    known: Vec<bool>,
}

impl Program {
    pub(crate) fn push(&mut self, op: Op, inputs: &[Register], space: Space) -> Register {
        let is_private = |register: &Register| self.space(*register).is_private();
        if !space.is_private() && (inputs.iter().any(is_private) || matches!(op, Op::Load(_))) {
            return self.null();
        }
        // Other steps run on a whole batch at once, where unequal spaces would pair up records.
        let is_apart = |register: &Register| is_private(register) && self.space(*register) != space;
        if !matches!(op, Op::Gather | Op::Reduce(_)) && inputs.iter().any(is_apart) {
            return self.null();
        }
        let step = Step { op, inputs: inputs.into(), space };
        if let Some(&place) = self.places.get(&step) {
            return place;
        }
        let is_source = space.is_private() || matches!(step.op, Op::Released(..));
        self.known.push(!is_source && inputs.iter().all(|&input| self.is_known(input)));
        let place = Register(self.steps.len());
        self.steps.push(step.clone());
        self.places.insert(step, place);
        place
    }

    pub(crate) fn step(&self, register: Register) -> &Step {
        &self.steps[register.0]
    }

    pub(crate) fn space(&self, register: Register) -> Space {
        self.step(register).space
    }

    pub(crate) fn len(&self) -> usize {
        self.steps.len()
    }

    /// Whether it can be worked out before the charge.
    pub(crate) fn is_known(&self, register: Register) -> bool {
        self.known[register.0]
    }

    pub(crate) fn constant(&mut self, value: f64) -> Register {
        let value = if value.is_nan() { f64::NAN } else { value };
        self.push(Op::Constant(value.to_bits()), &[], Space::Scalar)
    }

    pub(crate) fn null(&mut self) -> Register {
        self.constant(f64::NAN)
    }

    /// Its value, if that is the same everywhere and known now.
    pub(crate) fn as_constant(&self, register: Register) -> Option<f64> {
        match self.step(register).op {
            Op::Constant(bits) => Some(f64::from_bits(bits)),
            _ => None,
        }
    }

    /// A column of public values. An empty one gets a NULL, so that every space has a slot.
    pub(crate) fn table(&mut self, values: impl IntoIterator<Item = f64>) -> Register {
        let values: Arc<[f64]> = values.into_iter().collect();
        let values = if values.is_empty() { Arc::from([f64::NAN]) } else { values };
        let space = Space::Whole(values.len());
        self.push(Op::Table(Shared(values)), &[], space)
    }

    /// About the bytes of its steps and tables.
    pub(crate) fn size(&self) -> u64 {
        let table = |step: &Step| if let Op::Table(table) = &step.op { table.0.len() } else { 0 };
        self.steps.iter().map(|step| 256 + 8 * (2 * step.inputs.len() + table(step)) as u64).sum()
    }

    /// The number of each slot.
    pub(crate) fn positions(&mut self, space: Space) -> Register {
        self.push(Op::Position, &[], space)
    }

    /// All that `wanted` are made from, in order. The walk stops at a step that `goes_on` refuses.
    pub(crate) fn needed(
        &self,
        wanted: impl IntoIterator<Item = Register>,
        goes_on: impl Fn(Register) -> bool,
    ) -> Vec<Register> {
        let mut found = std::collections::BTreeSet::new();
        let mut open: Vec<_> = wanted.into_iter().collect();
        while let Some(register) = open.pop() {
            if found.insert(register) && goes_on(register) {
                open.extend(&self.step(register).inputs);
            }
        }
        found.into_iter().collect()
    }

    /// The steps that run on each record for `wanted`, and the public registers that those read.
    pub(crate) fn for_records(&self, wanted: &[Register]) -> Vec<Register> {
        self.needed(wanted.iter().copied(), |register| self.space(register).is_private())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_step_carries_a_record_out_of_its_space() {
        let mut program = Program::default();
        let secret = program.push(Op::Load(Field::Number(None, 0)), &[], Space::Record(1));
        for space in [Space::Scalar, Space::Whole(1)] {
            for op in [Op::Copy, Op::Gather, Op::Reduce(Fold::Sum), Op::Sort] {
                assert_eq!(program.push(op, &[secret, secret], space), program.null());
            }
        }
        assert_eq!(program.push(Op::Copy, &[secret], Space::Record(2)), program.null());
        assert_ne!(program.push(Op::Copy, &[secret], Space::Record(1)), program.null());
    }
}
