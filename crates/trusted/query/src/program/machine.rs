//! Runs steps on records, a batch at a time.

use std::sync::Arc;

use veildraw_kernel::vectorised;
use veildraw_schema::{ColumnReader, Schema, Selection};

use super::index::Index;
use super::step::Input;
use super::{Binary, Field, Op, Program, Register, Space, Unary, Wholes, rows};

/// About the slots that are evaluated together, so that all registers stay in the cache.
pub const BATCH: usize = 768;

/// How the records that a machine gets are laid out.
#[derive(Clone, Copy)]
pub(crate) struct Layout<'a> {
    pub(crate) schema: &'a Schema,
    /// For persons, the parts of them.
    pub(crate) selection: Option<&'a Selection>,
}

/// The steps that some registers need, and their values on one batch.
pub struct Machine {
    /// In order. `instructions` and `values` have an entry for each.
    registers: Vec<Register>,
    instructions: Vec<Option<Instruction>>,
    values: Vec<Values>,
    record_width: usize,
    records_at_once: usize,
    /// In this batch.
    records: usize,
    hardened: bool,
}

struct Instruction {
    op: Op,
    inputs: Vec<usize>,
    reader: Option<ColumnReader>,
    index: Option<Arc<Index>>,
}

enum Values {
    /// So many for each record of a batch.
    Slots(usize, Vec<f64>),
    Public(Arc<[f64]>),
}

impl Machine {
    /// In `hardened` mode the steps must be [fit for it](Program::unfit_for_hardening).
    pub(crate) fn new(
        program: &Program,
        wanted: &[Register],
        wholes: &mut Wholes,
        layout: Layout<'_>,
        hardened: bool,
    ) -> Self {
        let registers = program.for_records(wanted);
        let (records_at_once, widest) = batch_of(program, &registers);
        let mut instructions = Vec::new();
        let mut values = Vec::new();
        for &register in &registers {
            let step = program.step(register);
            values.push(match step.space {
                Space::Record(slots) => Values::Slots(slots, vec![0.0; records_at_once * slots]),
                Space::Whole(_) => Values::Public(wholes.get(program, register)),
                Space::Scalar => {
                    let value = wholes.get(program, register)[0];
                    Values::Public(vec![value; records_at_once * widest].into())
                }
            });
            let place = |input| registers.partition_point(|known| known < input);
            instructions.push(step.space.is_private().then(|| Instruction {
                op: step.op.clone(),
                inputs: step.inputs.iter().map(place).collect(),
                reader: if let Op::Load(field) = step.op {
                    Some(layout.reader(field))
                } else {
                    None
                },
                index: wholes.index(program, register),
            }));
        }
        let record_width = layout.record_width();
        Self {
            registers,
            instructions,
            values,
            record_width,
            records_at_once,
            records: 0,
            hardened,
        }
    }

    /// Runs on one batch after another, and hands `visit` each one's values and which records are real.
    pub fn batches(
        &mut self,
        records: &[u8],
        mask: Option<&[bool]>,
        mut visit: impl FnMut(&Self, &[bool]),
    ) {
        let at_once = self.records_at_once;
        for (at, batch) in records.chunks(at_once * self.record_width).enumerate() {
            self.run(batch);
            let mask = mask.map_or(&[true; BATCH][..], |mask| &mask[at * at_once..]);
            visit(self, &mask[..self.records]);
        }
    }

    /// The values of a register that was wanted, for each slot of the batch.
    pub(crate) fn get(&self, register: Register) -> &[f64] {
        match &self.values[self.registers.partition_point(|&known| known < register)] {
            Values::Slots(slots, values) => &values[..self.records * slots],
            Values::Public(values) => values,
        }
    }

    fn run(&mut self, batch: &[u8]) {
        self.records = batch.len() / self.record_width;
        for (at, instruction) in self.instructions.iter().enumerate() {
            let (earlier, rest) = self.values.split_at_mut(at);
            let (Some(instruction), Values::Slots(slots, out)) = (instruction, &mut rest[0]) else {
                continue;
            };
            let out = &mut out[..self.records * *slots];
            let input = |at: &usize| match &earlier[*at] {
                Values::Slots(slots, values) => Input { values, slots: Some(*slots) },
                Values::Public(values) => Input { values, slots: None },
            };
            let Instruction { op, inputs, reader, index } = instruction;
            match (op, reader, &inputs[..]) {
                (Op::Load(Field::Residue(..)), Some(reader), _) => reader.residues(batch, out),
                (Op::Load(Field::Word(.., word)), Some(reader), _) => {
                    reader.words(*word, batch, out)
                }
                (_, Some(reader), _) => vectorised!(reader.numbers(batch, out)),
                (Op::Gather, _, [table, slots]) if self.hardened => {
                    rows::gather_by_scanning(input(table).values, input(slots).values, out);
                }
                (_, _, [a]) => op.run(&[input(a)], None, *slots, out),
                (_, _, [a, b]) => op.run(&[input(a), input(b)], None, *slots, out),
                (_, _, [a, b, c]) => op.run(&[a, b, c].map(input), index.as_deref(), *slots, out),
                _ => {
                    op.run(&Vec::from_iter(inputs.iter().map(input)), index.as_deref(), *slots, out)
                }
            }
        }
    }
}

impl Layout<'_> {
    fn record_width(self) -> usize {
        self.selection.map_or(self.schema.width(), |some| some.width(self.schema))
    }

    fn reader(self, field: Field) -> ColumnReader {
        match (field.place(), self.selection) {
            ((Some(table), column), Some(selection)) => {
                ColumnReader::of_persons(self.schema, selection, table, column)
            }
            ((_, column), _) => ColumnReader::of_rows(self.schema, column.unwrap_or(0)),
        }
    }
}

impl Program {
    /// The bytes of a machine for `wanted`, and of the public values that it still needs.
    pub(crate) fn machine_memory(&self, wanted: &[Register], wholes: &Wholes) -> u64 {
        let registers = self.for_records(wanted);
        let (records, widest) = batch_of(self, &registers);
        let slots = registers.iter().map(|&register| match self.space(register) {
            Space::Record(slots) => {
                8 * (records * slots) as u64 + wholes.index_cost(self, register)
            }
            Space::Scalar => 8 * (records * widest) as u64,
            Space::Whole(_) => 0,
        });
        let public = registers.iter().copied().filter(|&at| !self.space(at).is_private());
        slots.sum::<u64>() + wholes.cost(self, &public.collect::<Vec<_>>())
    }

    /// With the parts of persons that `wanted` read.
    pub(crate) fn select(
        &self,
        wanted: &[Register],
        schema: &Schema,
        earlier: Selection,
    ) -> Selection {
        self.for_records(wanted).into_iter().fold(earlier, |selection, register| {
            match self.step(register).op {
                Op::Load(field) if let (Some(table), column) = field.place() => {
                    selection.with(schema, table, column)
                }
                _ => selection,
            }
        })
    }

    /// What `wanted` use whose addresses or time would depend on a record.
    pub(crate) fn unfit_for_hardening(&self, wanted: &[Register]) -> Option<&'static str> {
        /// Every slot reads all of a table.
        const LONGEST_TABLE: usize = 1 << 16;
        let steps = self.for_records(wanted).into_iter().map(|register| self.step(register));
        steps.filter(|step| step.space.is_private()).find_map(|step| match &step.op {
            Op::Binary(Binary::Divide | Binary::Remainder) => Some(
                "/, % or arithmetic on the calendar inside an aggregate or a condition; multiply by a constant, as in x * 0.25",
            ),
            Op::Unary(Unary::Root | Unary::Logarithm | Unary::Exponential) => {
                Some("SQRT, LN, EXP or POWER inside an aggregate or a condition; leave it out")
            }
            Op::Like(_) | Op::Bytes(_) | Op::Characters | Op::Word => {
                Some("functions of text but on categories; compare text with = or IN")
            }
            Op::Gather if matches!(self.space(step.inputs[0]), Space::Whole(..=LONGEST_TABLE)) => None,
            Op::Gather | Op::Reduce(_) | Op::Scan(_) | Op::Sort | Op::Find => {
                Some("join, subquery by person, window or DISTINCT, and no keys that have to be looked up; ask about one table")
            }
            Op::Constant(_) | Op::Table(_) | Op::Released(..) | Op::Load(_) | Op::Position => None,
            Op::Copy | Op::Unary(_) | Op::Binary(_) | Op::Clamp(..) | Op::Choose => None,
        })
    }
}

/// The records in a batch, and the most slots that one of them has.
fn batch_of(program: &Program, registers: &[Register]) -> (usize, usize) {
    let spaces = registers.iter().map(|&register| program.space(register));
    let widest = spaces.filter(|space| space.is_private()).map(Space::slots).max().unwrap_or(1);
    ((BATCH / widest).max(1), widest)
}
