//! Combines public keys, and leaves out the combinations that the query's own conditions rule out.

use std::collections::HashMap;

use super::Binder;
use super::grouping::Key;
use super::keys::Dimension;
use crate::Error;
use crate::program::{Binary, Op, Register};

/// The most combinations that are tried.
pub(super) const MAX_COMBINATIONS: usize = 1 << 18;

impl Binder<'_> {
    /// One dimension for all of them, in which the last varies fastest.
    pub(super) fn combined(
        &mut self,
        dimensions: &[Dimension],
        keys: &[Key],
        live: Register,
    ) -> Result<Dimension, Error> {
        let count: usize = dimensions.iter().map(|dimension| dimension.count).product();
        let mut index = self.program.constant(0.0);
        let mut stride = count;
        let mut places = Vec::new();
        let mut values = Vec::new();
        for dimension in dimensions {
            let shifted = self.program.with(Binary::Multiply, index, dimension.count as f64);
            index = self.program.binary(Binary::Add, shifted, dimension.index);
            stride /= dimension.count;
            let place =
                self.program.table((0..count).map(|at| (at / stride % dimension.count) as f64));
            places.push(place);
            values.extend(dimension.keys.iter().map(|(at, value)| {
                (*at, value.moved(|register| self.program.gather(register, place)))
            }));
        }
        let mut all = Dimension { count, index, keys: values, is_listed: false, root: None };
        // In a vault of rows every key gets a row, and programs rely on that.
        if self.request.schema.tables().is_empty() || dimensions.is_empty() {
            return Ok(all);
        }
        let mut stand_ins = HashMap::new();
        let tests = self.program.conjuncts(live);
        for (dimension, &place) in
            dimensions.iter().zip(&places).filter(|(dimension, _)| !dimension.is_listed)
        {
            for (at, value) in &dimension.keys {
                stand_ins.insert(
                    keys[*at].value.register(),
                    self.program.gather(value.register(), place),
                );
            }
            self.add_lookups(dimension, place, &tests, &mut stand_ins)?;
        }
        let tests: Vec<_> =
            tests.into_iter().filter_map(|test| self.substituted(test, &stand_ins)).collect();
        let tests = self.known(&tests)?;
        let kept: Vec<usize> = (0..count)
            .filter(|&at| tests.iter().all(|test| test.get(at).unwrap_or(&test[0]) == &1.0))
            .collect();
        if (1..count).contains(&kept.len()) {
            let mut new_places = vec![f64::NAN; count];
            kept.iter().zip(0..).for_each(|(&old, new): (_, u32)| new_places[old] = new.into());
            let old_places = self.program.table(kept.iter().map(|&at| at as f64));
            all.keys.iter_mut().for_each(|(_, value)| {
                *value = value.moved(|register| self.program.gather(register, old_places))
            });
            all.index = self.program.look_up(new_places, index);
            all.count = kept.len();
        }
        Ok(all)
    }

    /// Whatever `tests` look up in a dimension's table, and that its keys settle, for each combination.
    fn add_lookups(
        &mut self,
        dimension: &Dimension,
        place: Register,
        tests: &[Register],
        stand_ins: &mut HashMap<Register, Register>,
    ) -> Result<(), Error> {
        let Some((root, classes)) = &dimension.root else { return Ok(()) };
        for register in self.program.for_records(tests) {
            let Some((table, _)) =
                self.program.looked_up(register).filter(|found| found.1 == *root)
            else {
                continue;
            };
            let column = self.known(&[table])?.remove(0);
            let mut by_class = vec![None; dimension.count];
            let mut rows = classes.iter().zip(&*column).filter(|(class, _)| !class.is_nan());
            if rows.all(|(&class, x)| {
                *by_class[class as usize].get_or_insert(x.to_bits()) == x.to_bits()
            }) {
                let table = by_class.into_iter().map(|bits| bits.map_or(f64::NAN, f64::from_bits));
                stand_ins.insert(register, self.program.look_up(table, place));
            }
        }
        Ok(())
    }

    /// The same steps on `stand_ins`, if nothing else of a record reaches them.
    fn substituted(
        &mut self,
        test: Register,
        stand_ins: &HashMap<Register, Register>,
    ) -> Option<Register> {
        let is_open = |register| {
            self.program.space(register).is_private() && !stand_ins.contains_key(&register)
        };
        let mut made = stand_ins.clone();
        for register in self.program.needed([test], is_open) {
            let step = self.program.step(register).clone();
            if stand_ins.contains_key(&register) || !step.space.is_private() {
                made.entry(register).or_insert(register);
                continue;
            }
            let inputs: Vec<_> = step.inputs.iter().map(|input| made[input]).collect();
            let same = match step.op {
                Op::Gather if self.program.is_known(step.inputs[0]) => {
                    self.program.gather(inputs[0], inputs[1])
                }
                op if op.is_elementwise() => self.program.elementwise(op, &inputs),
                _ => return None,
            };
            made.insert(register, same);
        }
        Some(made[&test]).filter(|&test| self.program.is_known(test))
    }
}
