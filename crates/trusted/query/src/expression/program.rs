//! Evaluates expressions on batches of rows, with the same work whatever the rows hold.
//!
//! Every value is a float. NULL is NaN, and false and true are 0 and 1. Every step runs on every
//! row and none can fail: an error or a short cut on one person's row would show the host that
//! the row is in the sample.

use veildraw_kernel::{clamp, pick};
use veildraw_schema::{Schema, Value};

/// The rows evaluated together. A register of them fits the first-level cache many times.
pub const BATCH: usize = 256;

/// Larger values saturate, and nonzero values below its inverse become 0. No later step can then
/// meet an infinity or a subnormal, which some processors take far longer over.
pub(crate) const LARGEST: f64 = 1e150;

/// The result of a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Register(usize);

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Step {
    /// A number, a boolean, a day or a category's index. 0 for text and tensors that are present.
    Load(usize),
    /// The sign of an integer column less this. It is exact, even where a float would round both.
    Excess(usize, i64),
    /// Whether a text column holds exactly these bytes.
    TextIs(usize, Vec<u8>),
    /// The bits of a float, so that NULL equals itself.
    Constant(u64),
    Clamp(Register, f64, f64),
    /// The entry of a table at an index.
    Lookup(Register, Vec<u32>),
    Unary(Unary, Register),
    Binary(Binary, Register, Register),
    /// The second if the first is true, and otherwise the third.
    Choose(Register, Register, Register),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Unary {
    Not,
    IsNull,
    Negate,
    Absolute,
    Floor,
    /// Halves go away from 0.
    Round,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Binary {
    Less,
    Equal,
    And,
    Or,
    Add,
    Multiply,
    /// NULL where the divisor is 0, as is the remainder.
    Divide,
    Remainder,
    /// The other value where one is NULL.
    Least,
}

/// Steps in order. Each writes a register of its own.
#[derive(Clone, Debug, Default)]
pub(crate) struct Program(Vec<Step>);

impl Program {
    /// Adds a step, unless it is there already.
    pub(crate) fn push(&mut self, step: Step) -> Register {
        Register(self.0.iter().position(|known| *known == step).unwrap_or_else(|| {
            self.0.push(step);
            self.0.len() - 1
        }))
    }

    pub(crate) fn constant(&mut self, value: f64) -> Register {
        self.push(Step::Constant(value.to_bits()))
    }

    /// The count of its steps.
    pub(super) fn steps(&self) -> usize {
        self.0.len()
    }

    /// Drops all but the first `steps`. Nothing may use their registers again.
    pub(super) fn truncate(&mut self, steps: usize) {
        self.0.truncate(steps);
    }

    /// Gives the value of each register that no column reaches, and so is the same in every row.
    pub(crate) fn constants(&self) -> impl Fn(Register) -> Option<f64> + use<> {
        let mut known: Vec<Option<f64>> = Vec::new();
        for step in &self.0 {
            let mut out = [0.0];
            known.push(match *step {
                Step::Load(_) | Step::Excess(..) | Step::TextIs(..) | Step::Lookup(..) => None,
                Step::Constant(bits) => Some(f64::from_bits(bits)),
                Step::Clamp(a, low, high) => known[a.0].map(|a| clamp(a, low, high)),
                Step::Unary(op, a) => known[a.0].map(|a| {
                    unary(op, &[a], &mut out);
                    out[0]
                }),
                Step::Binary(op, a, b) => known[a.0].zip(known[b.0]).map(|(a, b)| {
                    binary(op, &[a], &[b], &mut out);
                    out[0]
                }),
                Step::Choose(test, yes, no) => {
                    known[test.0].and_then(|test| known[if test == 1.0 { yes.0 } else { no.0 }])
                }
            });
        }
        move |register| known[register.0]
    }

    /// The columns that it reads.
    pub(crate) fn columns(&self) -> impl Iterator<Item = usize> {
        self.0.iter().filter_map(|step| match *step {
            Step::Load(column) | Step::Excess(column, _) | Step::TextIs(column, _) => Some(column),
            _ => None,
        })
    }

    /// The bytes of its registers.
    pub(crate) fn memory(&self) -> u64 {
        (self.0.len() * BATCH * size_of::<f64>()) as u64
    }

    /// About the bytes of its steps.
    pub(crate) fn size(&self) -> usize {
        let size = |step: &Step| match step {
            Step::Lookup(_, table) => 4 * table.len(),
            Step::TextIs(_, text) => text.len(),
            _ => 0,
        };
        self.0.iter().map(|step| 256 + size(step)).sum()
    }

    /// Whether any step divides. That instruction's time depends on its operands.
    pub(crate) fn divides(&self) -> bool {
        self.0
            .iter()
            .any(|step| matches!(step, Step::Binary(Binary::Divide | Binary::Remainder, ..)))
    }

    pub(crate) fn registers(&self) -> Registers {
        Registers { values: vec![[0.0; BATCH]; self.0.len()], len: 0, hardened: false }
    }

    /// Runs on one batch after another, and hands each one's registers and mask to `visit`.
    pub(crate) fn batches(
        &self,
        schema: &Schema,
        (rows, mask): (&[u8], Option<&[bool]>),
        registers: &mut Registers,
        mut visit: impl FnMut(&Registers, &[bool]),
    ) {
        for (at, batch) in rows.chunks(BATCH * schema.width()).enumerate() {
            self.run(schema, batch, registers);
            let mask = mask.map_or(&[true; BATCH][..], |mask| &mask[at * BATCH..]);
            visit(registers, &mask[..registers.len]);
        }
    }

    fn run(&self, schema: &Schema, rows: &[u8], registers: &mut Registers) {
        let rows = rows.chunks_exact(schema.width());
        registers.len = rows.len();
        for (at, step) in self.0.iter().enumerate() {
            let (earlier, rest) = registers.values.split_at_mut(at);
            let out = &mut rest[0][..rows.len()];
            match *step {
                Step::Load(column) => {
                    fill(out, rows.clone().map(|row| number(schema.decode(column, row))));
                    out.iter_mut().for_each(|x| *x = tame(*x));
                }
                Step::Excess(column, over) => {
                    fill(out, rows.clone().map(|row| excess(schema.decode(column, row), over)));
                }
                Step::TextIs(column, ref text) => {
                    let found = rows.clone().map(|row| schema.text_is(column, row, text));
                    fill(out, found.map(|(equal, present)| truth(equal, !present)));
                }
                Step::Constant(bits) => out.fill(f64::from_bits(bits)),
                Step::Clamp(a, low, high) => {
                    fill(out, earlier[a.0].iter().map(|a| clamp(*a, low, high)))
                }
                Step::Lookup(a, ref table) if registers.hardened => {
                    out.fill(f64::NAN);
                    for (index, &entry) in (0..).zip(table) {
                        for (out, &a) in out.iter_mut().zip(&earlier[a.0]) {
                            *out = pick(a == f64::from(index), entry.into(), *out);
                        }
                    }
                }
                Step::Lookup(a, ref table) => {
                    let entry = |a: f64| f64::from(table[(a as usize).min(table.len() - 1)]);
                    fill(out, earlier[a.0].iter().map(|&a| pick(a.is_nan(), a, entry(a))));
                }
                Step::Unary(op, a) => unary(op, &earlier[a.0], out),
                Step::Binary(op, a, b) => binary(op, &earlier[a.0], &earlier[b.0], out),
                Step::Choose(test, yes, no) => {
                    let choices = earlier[yes.0].iter().zip(&earlier[no.0]);
                    let tests = earlier[test.0].iter().zip(choices);
                    fill(out, tests.map(|(&test, (&yes, &no))| pick(test == 1.0, yes, no)));
                }
            }
        }
    }
}

/// The values of every step on one batch.
pub struct Registers {
    values: Vec<[f64; BATCH]>,
    len: usize,
    /// Whether every row reads the whole of each table.
    pub(crate) hardened: bool,
}

impl Registers {
    pub(crate) fn get(&self, register: Register) -> &[f64] {
        &self.values[register.0][..self.len]
    }
}

/// The library's `floor` branches on its argument where the processor has no instruction for it.
#[inline]
pub(crate) fn floor(x: f64) -> f64 {
    const WHOLE: f64 = (1u64 << 52) as f64;
    let nearest = (x + WHOLE.copysign(x)) - WHOLE.copysign(x);
    pick(x.abs() < WHOLE, nearest - pick(nearest > x, 1.0, 0.0), x)
}

#[inline]
fn divide(a: f64, b: f64) -> f64 {
    tame(a / pick(b == 0.0, f64::NAN, b))
}

/// Brings a value into the range that [`LARGEST`] describes. NaN stays NaN.
#[inline]
pub(crate) fn tame(x: f64) -> f64 {
    // Comparing bits keeps a subnormal away from the floating-point unit.
    let tiny = x.abs().to_bits() < (1.0 / LARGEST).to_bits();
    clamp(pick(tiny, 0.0, x), -LARGEST, LARGEST)
}

#[inline(always)]
fn number((value, present): (Value<'_>, bool)) -> f64 {
    pick(present, value.as_number(), f64::NAN)
}

#[inline(always)]
fn excess((value, present): (Value<'_>, bool), over: i64) -> f64 {
    let n = if let Value::Integer(n) = value { n } else { 0 };
    pick(present, pick(n > over, 1.0, pick(n < over, -1.0, 0.0)), f64::NAN)
}

#[inline]
fn truth(holds: bool, unknown: bool) -> f64 {
    pick(unknown, f64::NAN, pick(holds, 1.0, 0.0))
}

fn unary(op: Unary, a: &[f64], out: &mut [f64]) {
    match op {
        Unary::Not => fill(out, a.iter().map(|a| 1.0 - a)),
        Unary::IsNull => fill(out, a.iter().map(|a| truth(a.is_nan(), false))),
        Unary::Negate => fill(out, a.iter().map(|a| -a)),
        Unary::Absolute => fill(out, a.iter().map(|a| a.abs())),
        Unary::Floor => fill(out, a.iter().map(|&a| floor(a))),
        Unary::Round => {
            fill(out, a.iter().map(|&a| floor(a.abs() + 0.5f64.next_down()).copysign(a)))
        }
    }
}

fn binary(op: Binary, a: &[f64], b: &[f64], out: &mut [f64]) {
    let pairs = a.iter().copied().zip(b.iter().copied());
    match op {
        Binary::Less => fill(out, pairs.map(|(a, b)| truth(a < b, a.is_nan() | b.is_nan()))),
        Binary::Equal => fill(out, pairs.map(|(a, b)| truth(a == b, a.is_nan() | b.is_nan()))),
        Binary::And => fill(out, pairs.map(|(a, b)| pick((a == 0.0) | (b == 0.0), 0.0, a * b))),
        Binary::Or => fill(out, pairs.map(|(a, b)| pick((a == 1.0) | (b == 1.0), 1.0, a + b))),
        Binary::Add => fill(out, pairs.map(|(a, b)| tame(a + b))),
        Binary::Multiply => fill(out, pairs.map(|(a, b)| tame(a * b))),
        Binary::Divide => fill(out, pairs.map(|(a, b)| divide(a, b))),
        Binary::Remainder => {
            let whole = |x: f64| floor(x.abs()).copysign(x);
            fill(out, pairs.map(|(a, b)| tame(a - b * whole(divide(a, b)))));
        }
        Binary::Least => fill(out, pairs.map(|(a, b)| pick((a < b) | b.is_nan(), a, b))),
    }
}

#[inline]
fn fill(out: &mut [f64], values: impl Iterator<Item = f64>) {
    out.iter_mut().zip(values).for_each(|(out, value)| *out = value);
}
