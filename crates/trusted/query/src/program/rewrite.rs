//! Adds steps in their cheapest form. Constants are folded, and what is a function of a parent's or
//! a public row is worked out once on that row, and not on each row that is joined to it.

use super::step::Input;
use super::{Binary, Fold, Op, Program, Register, Space, Unary, tame};

impl Program {
    pub(crate) fn unary(&mut self, op: Unary, a: Register) -> Register {
        self.elementwise(Op::Unary(op), &[a])
    }

    pub(crate) fn binary(&mut self, op: Binary, a: Register, b: Register) -> Register {
        let neutral = match op {
            Binary::And | Binary::Multiply => 1.0,
            Binary::Or | Binary::Add => 0.0,
            _ => f64::NAN,
        };
        if self.as_constant(a) == Some(neutral) {
            b
        } else if self.as_constant(b) == Some(neutral) || (op == Binary::And && a == b) {
            a
        } else {
            self.elementwise(Op::Binary(op), &[a, b])
        }
    }

    /// With a constant on the right.
    pub(crate) fn with(&mut self, op: Binary, a: Register, constant: f64) -> Register {
        let b = self.constant(constant);
        self.binary(op, a, b)
    }

    pub(crate) fn and(&mut self, a: Register, b: Register) -> Register {
        self.binary(Binary::And, a, b)
    }

    pub(crate) fn minus(&mut self, a: Register, b: Register) -> Register {
        let negated = self.unary(Unary::Negate, b);
        self.binary(Binary::Add, a, negated)
    }

    /// ⌊a / by⌋.
    pub(crate) fn quotient(&mut self, a: Register, by: f64) -> Register {
        let ratio = self.with(Binary::Divide, a, by);
        self.unary(Unary::Floor, ratio)
    }

    /// Whether `a` is above a constant.
    pub(crate) fn exceeds(&mut self, a: Register, constant: f64) -> Register {
        let b = self.constant(constant);
        self.binary(Binary::Less, b, a)
    }

    pub(crate) fn is_present(&mut self, a: Register) -> Register {
        let is_null = self.unary(Unary::IsNull, a);
        self.unary(Unary::Not, is_null)
    }

    /// A subnormal bound would make some rows slow to multiply, and an analyst could choose which.
    pub(crate) fn clamp(&mut self, a: Register, low: f64, high: f64) -> Register {
        self.elementwise(Op::Clamp(tame(low).to_bits(), tame(high).to_bits()), &[a])
    }

    pub(crate) fn choose(&mut self, test: Register, yes: Register, no: Register) -> Register {
        match self.as_constant(test) {
            Some(1.0) => yes,
            Some(_) => no,
            None if yes == no => yes,
            None => self.elementwise(Op::Choose, &[test, yes, no]),
        }
    }

    /// `yes` where `test` is true, and NULL elsewhere.
    pub(crate) fn only_if(&mut self, test: Register, yes: Register) -> Register {
        let null = self.null();
        self.choose(test, yes, null)
    }

    /// A scalar in every slot. Anything else is left as it is.
    pub(crate) fn spread(&mut self, a: Register, space: Space) -> Register {
        if self.space(a) == Space::Scalar { self.push(Op::Copy, &[a], space) } else { a }
    }

    pub(crate) fn elementwise(&mut self, op: Op, inputs: &[Register]) -> Register {
        let constants: Option<Vec<f64>> = inputs.iter().map(|&at| self.as_constant(at)).collect();
        if let Some(constants) = constants {
            return self.constant(on_constants(&op, &constants));
        }
        if let Some((sources, slots)) = self.gathered_alike(inputs) {
            // Where nothing is gathered the result has to be NULL, in either form.
            let absent: Vec<_> =
                inputs.iter().map(|&at| self.as_constant(at).unwrap_or(f64::NAN)).collect();
            if on_constants(&op, &absent).is_nan() {
                let result = self.elementwise(op, &sources);
                return self.gather(result, slots);
            }
        }
        let space = self.shared_space(inputs);
        self.push(op, inputs, space)
    }

    /// The `values` at `slots`, each of which is one of theirs or NULL.
    pub(crate) fn gather(&mut self, values: Register, slots: Register) -> Register {
        let space = self.space(slots);
        let source = self.step(values).clone();
        let index = self.step(slots).clone();
        match (&source.op, &source.inputs[..], &index.op, &index.inputs[..]) {
            _ if source.space == Space::Scalar => {
                let is_there = self.exceeds(slots, -1.0);
                self.only_if(is_there, values)
            }
            (.., Op::Position, _) if source.space == space => values,
            (Op::Position, ..) => slots,
            (Op::Table(table), _, Op::Constant(bits), _) => {
                let mut found = [0.0];
                veildraw_kernel::gather(&table.0, &[f64::from_bits(*bits)], &mut found);
                self.constant(found[0])
            }
            (Op::Gather, &[table, row], ..)
                if self.is_known(table) && source.space.is_private() =>
            {
                let row = self.gather(row, slots);
                self.gather(table, row)
            }
            (.., Op::Gather, &[table, row])
                if self.is_known(values) && self.is_known(table) && space.is_private() =>
            {
                let composed = self.gather(values, table);
                self.gather(composed, row)
            }
            _ => self.push(Op::Gather, &[values, slots], space),
        }
    }

    /// The entry of a table at each index.
    pub(crate) fn look_up(
        &mut self,
        table: impl IntoIterator<Item = f64>,
        index: Register,
    ) -> Register {
        let table = self.table(table);
        self.gather(table, index)
    }

    /// The first `live` row of a public or released table whose `columns` equal the `keys`.
    pub(crate) fn find(
        &mut self,
        keys: &[Register],
        columns: &[Register],
        live: Register,
        space: Space,
    ) -> Register {
        if let Some((sources, slots)) = self.gathered_alike(keys)
            && columns.iter().chain([&live]).all(|&column| self.is_known(column))
        {
            let found = self.find(&sources, columns, live, space);
            return self.gather(found, slots);
        }
        let table = columns.iter().chain([&live]).map(|&column| self.spread(column, space));
        let inputs = [keys, &table.collect::<Vec<_>>()].concat();
        self.push(Op::Find, &inputs, self.shared_space(keys))
    }

    /// Folds `values` into the slots of `into` that `targets` names, which is not a scalar.
    pub(crate) fn reduce(
        &mut self,
        fold: Fold,
        values: Register,
        targets: Register,
        into: Space,
    ) -> Register {
        let values = self.spread(values, self.space(targets));
        let folded = self.push(Op::Reduce(fold), &[values, targets], into);
        if fold == Fold::Sum { self.unary(Unary::Tame, folded) } else { folded }
    }

    /// All that have to be true for `test` to be.
    pub(crate) fn conjuncts(&self, test: Register) -> Vec<Register> {
        let is_and = |register| self.step(register).op == Op::Binary(Binary::And);
        self.needed([test], is_and).into_iter().filter(|&register| !is_and(register)).collect()
    }

    /// Its table and its rows, if each record looks it up in a public table.
    pub(crate) fn looked_up(&self, register: Register) -> Option<(Register, Register)> {
        let step = self.step(register);
        let is_lookup = step.op == Op::Gather && step.space.is_private();
        (is_lookup && self.is_known(step.inputs[0])).then(|| (step.inputs[0], step.inputs[1]))
    }

    fn shared_space(&self, inputs: &[Register]) -> Space {
        let spaces = inputs.iter().map(|&input| self.space(input));
        spaces
            .max_by_key(|&space| (space.is_private(), space != Space::Scalar))
            .unwrap_or(Space::Scalar)
    }

    /// What the inputs are gathered from and by, if all but constants are gathered alike from
    /// somewhere that is cheaper to work in.
    fn gathered_alike(&self, inputs: &[Register]) -> Option<(Vec<Register>, Register)> {
        let mut shared = None;
        let sources = inputs.iter().map(|&input| {
            let step = self.step(input);
            let (Op::Gather, &[source, slots]) = (&step.op, &step.inputs[..]) else {
                return self.as_constant(input).map(|_| input);
            };
            let from = self.space(source);
            let is_cheaper =
                self.is_known(source) || (from.is_private() && from.slots() < step.space.slots());
            let is_alike = *shared.get_or_insert((slots, from)) == (slots, from);
            (step.space.is_private() && is_cheaper && is_alike).then_some(source)
        });
        let sources = sources.collect::<Option<_>>()?;
        Some((sources, shared?.0))
    }
}

fn on_constants(op: &Op, constants: &[f64]) -> f64 {
    let inputs =
        constants.iter().map(|value| Input { values: std::slice::from_ref(value), slots: None });
    let mut out = [0.0];
    op.run(&inputs.collect::<Vec<_>>(), None, 1, &mut out);
    out[0]
}
