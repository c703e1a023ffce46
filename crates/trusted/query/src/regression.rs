//! Linear regression by sample-and-aggregate (Nissim, Raskhodnikova and Smith, 2007).
//!
//! Least squares is solved exactly on disjoint random blocks, and each coefficient is the private
//! median of its values. A record is in one block, so it changes one value of each median.

use sqlparser::ast::{Expr, Ident};
use veildraw_dp::{Allowance, Random};
use veildraw_kernel::pick;
use veildraw_schema::Schema;

use crate::expression::{
    BATCH, Compiler, LARGEST, Number, Program, Range, Register, Registers, find,
};
use crate::quantile::{Fraction, Quantile, Values};
use crate::sql::expression;
use crate::{Bounds, Cell, Demand, Error, Frame, Question, Table, Task, refuse};

const MAX_FEATURES: usize = 32;
/// Across its bounds, a feature may move the target this many times across its own.
const STEEPEST: f64 = 100.0;

/// A regression that has been checked against a schema.
#[derive(Clone, Debug)]
pub struct Regression<'a> {
    schema: &'a Schema,
    program: Program,
    /// The features, and then the target.
    variables: Vec<Number>,
    filter: Register,
    names: Vec<String>,
    /// What each variable is clamped to, and the columns in them.
    bounds: Bounds,
    column_bounds: Bounds,
    blocks: Option<u64>,
    epsilon: f64,
    text: String,
}

impl<'a> Regression<'a> {
    /// `target`, `features` and `filter` are columns or SQL expressions. `epsilon` only guides the
    /// default count of blocks.
    pub fn new(
        (target, features): (&str, &[String]),
        filter: Option<&str>,
        (blocks, epsilon): (Option<u64>, f64),
        schema: &'a Schema,
        bounds: &Bounds,
    ) -> Result<Self, Error> {
        if !(1..=MAX_FEATURES).contains(&features.len()) {
            return refuse(format!(
                "there are {} features; give 1 to {MAX_FEATURES}",
                features.len()
            ));
        }
        bounds.keys().try_for_each(|name| find(schema, name).map(drop))?;
        let mut compiler = Compiler::new(schema, bounds)?;
        let parse = |text: &str| match schema.find(text) {
            Some(_) => Ok(Expr::Identifier(Ident::with_quote('"', text))),
            None => expression(text),
        };
        let mut variables = Vec::<Number>::new();
        let mut clamped = Bounds::new();
        for text in features.iter().map(String::as_str).chain([target]) {
            let number = compiler.bounded(&parse(text)?, "")?;
            if number.range.high - number.range.low < 1e-50 {
                return refuse(format!(
                    "`{text}` cannot vary within its bounds; widen them, or leave it out"
                ));
            }
            if variables.iter().any(|known| known.register == number.register) {
                return refuse(format!("`{text}` is in the regression twice; give it once"));
            }
            variables.push(number);
            clamped.insert(text.into(), number.range.ends());
        }
        let mut text = format!("regression of {target} on {}", features.join(", "));
        let filter = match filter {
            None => compiler.program.constant(1.0),
            Some(filter) => {
                text = format!("{text} where {filter}");
                compiler.condition(&parse(filter)?)?
            }
        };
        let names = ["(intercept)".into()].into_iter().chain(features.iter().cloned()).collect();
        Ok(Self {
            schema,
            program: compiler.program,
            variables,
            filter,
            names,
            bounds: clamped,
            column_bounds: compiler.clamped,
            blocks,
            epsilon,
            text,
        })
    }

    /// What it asks, for the ledger.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The public bounds of each coefficient. Their width costs only its logarithm.
    fn ranges(&self) -> Vec<Range> {
        let (features, [target]) = self.variables.split_at(self.names.len() - 1) else {
            return Vec::new();
        };
        let width = |number: &Number| number.range.high - number.range.low;
        let slopes = features.iter().map(|feature| STEEPEST * width(target) / width(feature));
        let furthest = |number: &Number| number.range.high.max(-number.range.low);
        let tilt: f64 =
            slopes.clone().zip(features).map(|(slope, feature)| slope * furthest(feature)).sum();
        let limits = [furthest(target) + tilt].into_iter().chain(slopes);
        limits
            .map(|limit| limit.min(LARGEST))
            .map(|limit| Range::new(-limit, limit, false))
            .collect()
    }
}

impl Question for Regression<'_> {
    fn demand(&self, records: u64) -> Result<Demand, Error> {
        let terms = self.names.len() as u64;
        // Enough blocks that the medians' noise is about a tenth of them, if each still gets twenty
        // rows for every coefficient.
        let wanted = (600.0 * terms as f64 / self.epsilon).max(100.0) as u64;
        let blocks = self.blocks.unwrap_or(wanted.min(records / (20 * terms)).max(2));
        match records / (terms + 1) {
            ..2 => refuse(format!(
                "{records} records are too few for {terms} coefficients; use fewer features"
            )),
            most if !(2..=most).contains(&blocks) => {
                refuse(format!("there are {blocks} blocks; give 2 to {most}"))
            }
            _ => Ok(Demand::Blocks(blocks)),
        }
    }

    fn memory(&self, frame: Frame) -> u64 {
        self.program.memory() + 16 * self.names.len() as u64 * (frame.records / frame.size)
    }

    fn extent(&self) -> crate::Extent {
        crate::Extent::named(
            self.names.len(),
            self.names.iter().map(String::len).max().unwrap_or(0),
        )
    }

    fn parts(&self, _: Frame) -> u64 {
        self.names.len() as u64
    }

    fn start(&self, frame: Frame, allowance: Allowance) -> Result<Box<dyn Task + '_>, Error> {
        let (side, blocks) = (self.variables.len() + 1, frame.records / frame.size);
        Ok(Box::new(Fit {
            regression: self,
            registers: self.program.registers(),
            scaled: vec![[0.0; BATCH]; side],
            products: vec![vec![0.0; side]; side],
            coefficients: self.ranges().into_iter().map(|range| Values::new(range, 1)).collect(),
            median: Quantile::new(
                Fraction::HALF,
                allowance.split(self.names.len()),
                false,
                1.0,
                blocks,
            )?,
        }))
    }
}

struct Fit<'a> {
    regression: &'a Regression<'a>,
    registers: Registers,
    /// A batch of 1, the features and the target, from −1 to 1, and 0 in a row that is left out.
    scaled: Vec<[f64; BATCH]>,
    /// This block's sums of their products, in the upper triangle.
    products: Vec<Vec<f64>>,
    coefficients: Vec<Values>,
    median: Quantile,
}

impl Task for Fit<'_> {
    fn add(&mut self, rows: &[u8], mask: Option<&[bool]>) {
        let Regression { schema, program, variables, filter, .. } = self.regression;
        program.batches(schema, (rows, mask), &mut self.registers, |registers, mask| {
            for (row, &real) in mask.iter().enumerate() {
                let value = |variable: &Number| registers.get(variable.register)[row];
                let kept = real & (registers.get(*filter)[row] == 1.0);
                let kept =
                    variables.iter().fold(kept, |kept, variable| kept & !value(variable).is_nan());
                self.scaled[0][row] = pick(kept, 1.0, 0.0);
                for (variable, scaled) in variables.iter().zip(&mut self.scaled[1..]) {
                    let (middle, half) = centre(variable);
                    // Adding and taking away 4 drops what is small enough to lead to subnormals.
                    scaled[row] = pick(kept, ((value(variable) - middle) / half + 4.0) - 4.0, 0.0);
                }
            }
            for (at, products) in self.products.iter_mut().enumerate() {
                for (product, other) in products.iter_mut().zip(&self.scaled).skip(at) {
                    *product += self.scaled[at]
                        .iter()
                        .zip(&other[..mask.len()])
                        .map(|(a, b)| a * b)
                        .sum::<f64>();
                }
            }
        });
    }

    fn end_sample(&mut self, _: &mut Random) {
        let (mut fitted, solved) = solve(&mut self.products);
        self.products.iter_mut().for_each(|row| row.fill(0.0));
        let variables = &self.regression.variables;
        let (middle, half) = centre(&variables[variables.len() - 1]);
        fitted[0] = tame(middle + half * fitted[0]);
        for (at, feature) in (1..fitted.len()).zip(variables) {
            fitted[at] = tame(tame(fitted[at] * half) / centre(feature).1);
            fitted[0] = tame(fitted[0] - fitted[at] * centre(feature).0);
        }
        self.coefficients.iter_mut().zip(fitted).for_each(|(values, x)| values.push(0, x, solved));
    }

    fn finish(mut self: Box<Self>, random: &mut Random) -> Table {
        let rows =
            self.regression.names.iter().zip(&mut self.coefficients).map(|(name, values)| {
                let estimates =
                    self.median.release(&values.sort(), random).into_iter().map(Cell::Estimate);
                [Cell::Text(name.clone())].into_iter().chain(estimates).collect()
            });
        let Regression { text, names, bounds, column_bounds, .. } = self.regression;
        let limits = names.iter().zip(self.regression.ranges());
        let limits = limits.map(|(name, range)| (format!("coefficient of {name}"), range.ends()));
        Table {
            bounds: limits.chain(bounds.clone()).collect(),
            column_bounds: column_bounds.clone(),
            ..Table::new(text, vec!["term".into(), "coefficient".into()], rows.collect())
        }
    }
}

/// Keeps the solver away from subnormals and infinities.
fn tame(x: f64) -> f64 {
    pick(x.abs() < 1.0 / LARGEST, 0.0, x).clamp(-LARGEST, LARGEST)
}

fn centre(number: &Number) -> (f64, f64) {
    (number.range.low.midpoint(number.range.high), (number.range.high - number.range.low) / 2.0)
}

/// Solves the normal equations, whose right side is the last column, and says whether they have
/// one solution. The matrix is symmetric and not negative, so no search for pivots is needed, and
/// the steps are the same for every block.
fn solve(rows: &mut [Vec<f64>]) -> (Vec<f64>, bool) {
    let terms = rows.len() - 1;
    let floors: Vec<f64> = (0..terms).map(|at| 1e-11 * rows[at][at] + 1e-30).collect();
    let mut solved = true;
    for (at, &floor) in floors.iter().enumerate() {
        let (done, later) = rows.split_at_mut(at + 1);
        let pivot_row = &mut done[at];
        solved &= pivot_row[at] > floor;
        pivot_row[at] = pick(pivot_row[at] > floor, pivot_row[at], 1.0);
        for (row, from) in later.iter_mut().zip(at + 1..terms) {
            let factor = tame(pivot_row[from] / pivot_row[at]);
            row.iter_mut()
                .zip(&*pivot_row)
                .skip(from)
                .for_each(|(x, above)| *x = tame(*x - factor * above));
        }
    }
    let mut fitted = vec![0.0; terms];
    for at in (0..terms).rev() {
        let known: f64 = (at + 1..terms).map(|other| rows[at][other] * fitted[other]).sum();
        fitted[at] = tame(tame(rows[at][terms] - known) / rows[at][at]);
    }
    (fitted, solved)
}
