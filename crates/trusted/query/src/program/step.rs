//! The kinds of step, and how each is run.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::elementwise::{self, Binary, Unary};
use super::index::Index;
use super::rows::{self, Fold};
use super::text::{self, Pattern};

/// The result of a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Register(pub(super) usize);

/// What a register has a value for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Space {
    /// One value, public or released, which stands for itself in any slot.
    Scalar,
    /// So many slots of each record.
    Record(usize),
    /// So many slots in all, public or released.
    Whole(usize),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Step {
    pub(crate) op: Op,
    pub(crate) inputs: Vec<Register>,
    pub(crate) space: Space,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Op {
    /// The bits of a float, so that NULL equals itself.
    Constant(u64),
    Table(Shared),
    Load(Field),
    /// What the release of this number gave.
    Released(usize, Output),
    Position,
    Copy,
    Unary(Unary),
    Binary(Binary),
    /// Between the floats with these bits.
    Clamp(u64, u64),
    /// The second if the first is true, and otherwise the third.
    Choose,
    /// The first at the slots that the second names, or NULL where it names none.
    Gather,
    /// Folds the first into the slots that the second names.
    Reduce(Fold),
    /// Folds the first so far, and starts again where the second is true.
    Scan(Fold),
    /// The slots in the order of the inputs, none of which has a NULL.
    Sort,
    /// Of some keys, as many public columns, and which of their rows are live: the first row with
    /// those keys.
    Find,
    /// Of a text, which is its length and then its words.
    Like(Arc<Pattern>),
    /// Of a text: the bytes in its first so many characters.
    Bytes(usize),
    /// Of a text: its count of characters.
    Characters,
    /// Of a first byte, an end and a text's words: the word that starts there, cut at that end.
    Word,
}

/// A part of a record. The first number is the place of a table of persons.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Field {
    /// 0 for an empty slot, and otherwise 1 plus the slot of its parent.
    Slots(usize),
    Number(Option<usize>, usize),
    Residue(Option<usize>, usize),
    Word(Option<usize>, usize, usize),
}

/// One column of a release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Output {
    /// Whether each place for a selected key has one.
    Selected,
    /// A part of those keys.
    Key(usize),
    /// The value, the low end, the high end, or whether its group may be empty.
    Estimate { aggregate: usize, view: usize, lane: usize },
}

/// Public values. Only the first few are hashed, as there can be millions.
#[derive(Clone, Debug)]
pub(crate) struct Shared(pub(crate) Arc<[f64]>);

/// The values of an input for some records, and how many of them each record has.
#[derive(Clone, Copy)]
pub(super) struct Input<'a> {
    pub(super) values: &'a [f64],
    /// `None` if all records share them.
    pub(super) slots: Option<usize>,
}

impl Space {
    pub(crate) fn is_private(self) -> bool {
        matches!(self, Self::Record(_))
    }

    pub(crate) fn slots(self) -> usize {
        match self {
            Self::Scalar => 1,
            Self::Record(slots) | Self::Whole(slots) => slots,
        }
    }

    /// One of the same kind.
    pub(crate) fn resized(self, slots: usize) -> Self {
        if self.is_private() { Self::Record(slots) } else { Self::Whole(slots) }
    }
}

impl Field {
    /// Its table and its column, where it has them.
    pub(crate) fn place(self) -> (Option<usize>, Option<usize>) {
        match self {
            Self::Slots(table) => (Some(table), None),
            Self::Number(table, at) | Self::Residue(table, at) | Self::Word(table, at, _) => {
                (table, Some(at))
            }
        }
    }
}

impl Op {
    /// Whether each slot's result follows from that slot's inputs alone.
    pub(crate) fn is_elementwise(&self) -> bool {
        use Op::{Binary, Bytes, Characters, Choose, Clamp, Copy, Like, Unary, Word};
        matches!(
            self,
            Copy | Unary(_)
                | Binary(_)
                | Clamp(..)
                | Choose
                | Like(_)
                | Bytes(_)
                | Characters
                | Word
        )
    }

    /// Fills `out`, which has `slots` for each record. A source of values is its caller's to fill.
    pub(super) fn run(
        &self,
        inputs: &[Input<'_>],
        index: Option<&Index>,
        slots: usize,
        out: &mut [f64],
    ) {
        let values = |at: usize| inputs[at].values;
        let all = || inputs.iter().map(|input| input.values).collect::<Vec<_>>();
        match self {
            Self::Constant(bits) => out.fill(f64::from_bits(*bits)),
            Self::Table(_) | Self::Load(_) | Self::Released(..) => out.fill(f64::NAN),
            Self::Copy => elementwise::copy(values(0), out),
            Self::Unary(op) => op.run(values(0), out),
            Self::Binary(op) => op.run(values(0), values(1), out),
            Self::Clamp(low, high) => {
                elementwise::clamp(values(0), f64::from_bits(*low), f64::from_bits(*high), out);
            }
            Self::Choose => elementwise::select(values(0), values(1), values(2), out),
            Self::Find => {
                index.iter().for_each(|index| index.find(&all()[..inputs.len() / 2], out))
            }
            Self::Like(pattern) => pattern.run(&all(), out),
            Self::Bytes(characters) => text::bytes(*characters, &all(), out),
            Self::Characters => text::characters(&all(), out),
            Self::Word => text::word(values(0), values(1), &all()[2..], out),
            Self::Gather if inputs[0].slots.is_none() => rows::gather(values(0), values(1), out),
            // These alone move values between slots, so they are handed one record at a time.
            Self::Position | Self::Gather | Self::Reduce(_) | Self::Scan(_) | Self::Sort => {
                let mut own = Vec::with_capacity(inputs.len());
                for (record, out) in out.chunks_exact_mut(slots).enumerate() {
                    own.clear();
                    own.extend(inputs.iter().map(|input| match input.slots {
                        Some(slots) => &input.values[record * slots..][..slots],
                        None => input.values,
                    }));
                    self.run_on_record(&own, out);
                }
            }
        }
    }

    fn run_on_record(&self, inputs: &[&[f64]], out: &mut [f64]) {
        match self {
            Self::Gather => rows::gather(inputs[0], inputs[1], out),
            Self::Reduce(fold) => fold.reduce(inputs[0], inputs[1], out),
            Self::Scan(fold) => fold.scan(inputs[0], inputs[1], out),
            Self::Sort => rows::sort(inputs, out),
            _ => (0..).zip(out).for_each(|(at, out): (i32, _)| *out = at.into()),
        }
    }
}

impl PartialEq for Shared {
    fn eq(&self, other: &Self) -> bool {
        self.0.iter().map(|x| x.to_bits()).eq(other.0.iter().map(|x| x.to_bits()))
    }
}

impl Eq for Shared {}

impl Hash for Shared {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.len().hash(state);
        self.0.iter().take(8).for_each(|x| x.to_bits().hash(state));
    }
}
