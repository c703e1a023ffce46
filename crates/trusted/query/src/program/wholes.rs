//! Works out registers that are outside records: from public tables, and from what was released.
//! Nothing here can cost privacy.

use std::collections::HashMap;
use std::sync::Arc;

use super::index::Index;
use super::step::Input;
use super::{Op, Output, Program, Register, Space, rows};

/// The values of some such registers.
#[derive(Clone, Default)]
pub(crate) struct Wholes {
    values: HashMap<Register, Arc<[f64]>>,
    /// By the columns that each was made from.
    indices: HashMap<Vec<Register>, Arc<Index>>,
    released: HashMap<(usize, Output), Arc<[f64]>>,
}

impl Wholes {
    pub(crate) fn release(&mut self, release: usize, output: Output, values: Arc<[f64]>) {
        self.released.insert((release, output), values);
    }

    /// Drops all else that was worked out from releases, so that others can take their place.
    pub(crate) fn keep_known_and(&mut self, program: &Program, kept: &[Register]) {
        self.values.retain(|register, _| program.is_known(*register) || kept.contains(register));
    }

    /// Drops the values of all other registers.
    pub(crate) fn keep(&mut self, registers: &[Register]) {
        self.values.retain(|register, _| registers.contains(register));
    }

    pub(crate) fn get(&mut self, program: &Program, register: Register) -> Arc<[f64]> {
        self.get_all(program, &[register]).remove(0)
    }

    /// It keeps these, and drops each step on the way once it has been used.
    pub(crate) fn get_all(&mut self, program: &Program, wanted: &[Register]) -> Vec<Arc<[f64]>> {
        let missing = self.missing(program, wanted);
        let last_uses = last_uses(program, &missing, wanted);
        for &register in &missing {
            let values = self.work_out(program, register);
            self.values.insert(register, values);
            for input in &program.step(register).inputs {
                if last_uses.get(input) == Some(&register) {
                    self.values.remove(input);
                }
            }
        }
        wanted.iter().map(|register| self.values[register].clone()).collect()
    }

    /// The most bytes that [`get_all`](Self::get_all) adds at any time.
    pub(crate) fn cost(&self, program: &Program, wanted: &[Register]) -> u64 {
        let missing = self.missing(program, wanted);
        let mut last_uses = last_uses(program, &missing, wanted);
        let bytes = |register: Register| match program.step(register).op {
            Op::Table(_) => 0,
            _ => 8 * program.space(register).slots() as u64,
        };
        let mut held = 0;
        let mut most = 0;
        for &register in &missing {
            let step = program.step(register);
            held += bytes(register) + self.index_cost(program, register);
            most = most.max(held + bytes(register));
            for &input in &step.inputs {
                if last_uses.get(&input) == Some(&register) {
                    last_uses.remove(&input);
                    held -= bytes(input);
                }
            }
        }
        most
    }

    /// The bytes that it holds beside the program's own tables.
    pub(crate) fn held(&self, program: &Program) -> u64 {
        let own =
            self.values.iter().filter(|(at, _)| !matches!(program.step(**at).op, Op::Table(_)));
        let indices =
            self.indices.keys().map(|columns| Index::bytes(program.space(columns[0]).slots()));
        own.map(|(_, values)| 8 * values.len() as u64).sum::<u64>() + indices.sum::<u64>()
    }

    /// The bytes of the index that a step needs, unless it is there.
    pub(super) fn index_cost(&self, program: &Program, register: Register) -> u64 {
        let step = program.step(register);
        let columns = &step.inputs[step.inputs.len() / 2..];
        match step.op {
            Op::Find if !self.indices.contains_key(columns) => {
                Index::bytes(program.space(columns[0]).slots())
            }
            _ => 0,
        }
    }

    /// What a step finds rows in, if it does.
    pub(super) fn index(&mut self, program: &Program, register: Register) -> Option<Arc<Index>> {
        let step = program.step(register);
        let columns = (step.op == Op::Find).then(|| &step.inputs[step.inputs.len() / 2..])?;
        if !self.indices.contains_key(columns) {
            let values = self.get_all(program, columns);
            let values: Vec<&[f64]> = values.iter().map(|values| &**values).collect();
            let is_public = columns.iter().all(|&column| program.is_known(column));
            self.indices.insert(columns.into(), Arc::new(Index::new(&values, is_public)));
        }
        self.indices.get(columns).cloned()
    }

    fn missing(&self, program: &Program, wanted: &[Register]) -> Vec<Register> {
        let is_missing = |register| !self.values.contains_key(&register);
        let mut needed = program.needed(wanted.iter().copied(), is_missing);
        needed.retain(|&register| is_missing(register));
        needed
    }

    fn work_out(&mut self, program: &Program, register: Register) -> Arc<[f64]> {
        let step = program.step(register);
        let slots = step.space.slots();
        match &step.op {
            Op::Table(table) => return table.0.clone(),
            &Op::Released(release, output)
                if let Some(found) = self.released.get(&(release, output)) =>
            {
                return found.clone();
            }
            _ => {}
        }
        let index = self.index(program, register);
        let values = step.inputs.iter().map(|input| match program.space(*input) {
            Space::Scalar => std::iter::repeat_n(self.values[input][0], slots).collect(),
            _ => self.values[input].clone(),
        });
        let values: Vec<Arc<[f64]>> = values.collect();
        let mut out: Arc<[f64]> = std::iter::repeat_n(0.0, slots).collect();
        let room = Arc::make_mut(&mut out);
        if step.op == Op::Sort {
            rows::sort_openly(&values.iter().map(|values| &**values).collect::<Vec<_>>(), room);
        } else {
            let inputs: Vec<_> =
                values.iter().map(|values| Input { values, slots: None }).collect();
            step.op.run(&inputs, index.as_deref(), slots, room);
        }
        out
    }
}

/// For each of `missing` that is not wanted itself, the last step that reads it.
fn last_uses(
    program: &Program,
    missing: &[Register],
    wanted: &[Register],
) -> HashMap<Register, Register> {
    let uses = missing
        .iter()
        .flat_map(|&user| program.step(user).inputs.iter().map(move |&input| (input, user)));
    uses.filter(|(input, _)| missing.binary_search(input).is_ok() && !wanted.contains(input))
        .collect()
}
