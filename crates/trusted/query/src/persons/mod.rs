//! A query on one table of a vault of persons.
//!
//! Expressions run on every slot of a person, filled or not. What they give goes to the
//! [boundary](crate::boundary), and estimates are made from what that releases.

mod estimate;
mod limit;
mod needs;
mod sorted;
mod tally;

use veildraw_dp::Allowance;
use veildraw_schema::RowReader;

use crate::{Demand, Error, Extent, Frame, Question, Statement, Task, refuse};
use needs::Needs;
use tally::Tally;

/// With so few slots, choosing a limit privately would cost more than it could save.
const FEW_SLOTS: usize = 4;
/// A histogram shows nothing until the count of persons times its ε is about this.
const ENOUGH_FOR_A_SURVEY: f64 = 200.0;

/// A statement whose unit is a person.
pub struct PersonQuery<'a> {
    statement: Statement<'a>,
    reader: RowReader,
    needs: Needs,
}

impl<'a> PersonQuery<'a> {
    /// `rows` is the count of rows that a person is clipped to, if the analyst names one. Otherwise
    /// the count of `records` and `epsilon` say whether a limit is worth choosing privately.
    pub fn new(
        statement: Statement<'a>,
        reader: RowReader,
        rows: Option<u64>,
        records: u64,
        epsilon: f64,
    ) -> Result<Self, Error> {
        let max_rows = reader.max_rows();
        if rows == Some(0) {
            return refuse("--rows-per-person is 0; give at least 1");
        }
        let surveys = Needs::new(&statement, max_rows, None).surveys();
        let (seen, epsilon) = match statement.rows_wanted(records)? {
            // Sampling amplifies, so a sample gets a larger ε of its own.
            Demand::Samples { size, .. } => (
                size as f64,
                (epsilon.min(50.0).exp_m1() * records as f64 / size as f64).ln_1p().max(epsilon),
            ),
            Demand::Everything(_) | Demand::Blocks(_) => (records as f64, epsilon),
        };
        let is_futile =
            max_rows <= FEW_SLOTS || seen * epsilon / (surveys as f64) < ENOUGH_FOR_A_SURVEY;
        let fixed_rows = rows.or(is_futile.then_some(max_rows as u64));
        let fixed_rows = fixed_rows.map(|rows| rows.min(max_rows as u64) as f64);
        let needs = Needs::new(&statement, max_rows, fixed_rows);
        Ok(Self { statement, reader, needs })
    }

    /// As [`Statement::margins`], for the most that a person could add, and with half of the slots
    /// filled. They are NaN where nothing bounds that.
    pub fn margins(&self, frame: Frame, allowance: Allowance) -> Result<Vec<[f64; 2]>, Error> {
        Ok(Tally::new(self, frame, allowance)?.margins())
    }

    /// The persons that are evaluated together.
    fn persons_at_once(&self) -> usize {
        (64 << 10usize) / self.reader.person_bytes() + 1
    }
}

impl Question for PersonQuery<'_> {
    fn demand(&self, records: u64) -> Result<Demand, Error> {
        self.statement.rows_wanted(records)
    }

    fn has_survey(&self) -> bool {
        self.needs.surveys() > 0
    }

    fn memory(&self, frame: Frame) -> u64 {
        let Statement { program, aggregates, groups, replicates, .. } = &self.statement;
        let Needs { measures, columns, quantiles, .. } = &self.needs;
        let max_rows = self.reader.max_rows();
        let each_slot = 48 + 8 * (measures.len() + columns.len());
        let slots = self.persons_at_once() * (self.reader.person_bytes() + each_slot * max_rows);
        let each_group = 512 * measures.len() + 2200 * quantiles.len().min(1);
        let each_group = each_group as u64 + aggregates.len() as u64 * (128 + 64 * replicates);
        let values = (8 * columns.len() * max_rows) as u64 * frame.length;
        program.memory() + slots as u64 + values + each_group * *groups as u64
    }

    fn extent(&self) -> Extent {
        let names: usize = self.statement.aggregate_names().map(|name| 3 + 6 * name.len()).sum();
        let limits = self.needs.shares() + 2 * self.needs.columns.len();
        Extent { notes: 16 + 200 * limits + 3 * names, ..self.statement.largest_table() }
    }

    fn is_hardened(&self) -> bool {
        self.statement.hardened
    }

    fn start(&self, frame: Frame, allowance: Allowance) -> Result<Box<dyn Task + '_>, Error> {
        Ok(Box::new(Tally::new(self, frame, allowance)?))
    }
}
