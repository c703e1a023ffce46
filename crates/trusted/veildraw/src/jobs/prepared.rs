//! Makes a question of each statement, as suits the table that it reads.

use veildraw_dp::Allowance;
use veildraw_query::{Exact, Frame, Known, PersonQuery, Question, Statement};
use veildraw_schema::Selection;

use crate::run::Runner;
use crate::{Error, Result};

pub(super) enum Prepared<'a> {
    Rows(Statement<'a>),
    Persons(PersonQuery<'a>),
    Public(Known),
}

/// A job's questions, and the parts of persons that they read.
pub(super) struct Preparation<'a> {
    pub(super) questions: Vec<Prepared<'a>>,
    pub(super) selection: Option<Selection>,
}

impl<'a> Preparation<'a> {
    /// `epsilon` is the share of each of the statements' samples.
    pub(super) fn new(
        statements: &[Statement<'a>],
        runner: &Runner<'_>,
        rows_per_person: Option<u64>,
        epsilon: f64,
    ) -> Result<Self> {
        let schema = runner.schema();
        let mut selection = None;
        for statement in statements.iter().filter(|statement| !statement.is_exact()) {
            if let Some(table) = statement.table_place() {
                let earlier: Selection = selection.unwrap_or_default();
                selection = Some(earlier.with(schema, table, statement.columns()));
            }
        }
        // An analyst gets this far for nothing, so all public answers share the job's memory.
        let mut room = runner.options().limits.memory;
        let prepare = |statement: &Statement<'a>| -> Result<_> {
            let Some(table) = statement.table_place() else {
                return match rows_per_person {
                    Some(_) => Err(Error::input(
                        "--rows-per-person is for a vault of persons, and this one protects rows; seal with --person",
                    )),
                    None => Ok(Prepared::Rows(statement.clone())),
                };
            };
            if let Some(rows) = runner.public_table(table) {
                let mut exact = Exact::new(statement, room);
                rows.scan(Error::from, |rows| Ok(exact.add(rows, None)?))?;
                room = exact.room_left();
                return Ok(Prepared::Public(Known(exact.finish())));
            }
            let selection = selection.clone().unwrap_or_default();
            let reader = selection.reader(schema, table, schema.tables()[table].schema());
            let records = runner.records();
            let query =
                PersonQuery::new(statement.clone(), reader, rows_per_person, records, epsilon);
            Ok(Prepared::Persons(query?))
        };
        let questions = statements.iter().map(prepare).collect::<Result<_>>()?;
        Ok(Self { questions, selection })
    }
}

impl Prepared<'_> {
    pub(super) fn question(&self) -> &dyn Question {
        match self {
            Self::Rows(statement) => statement,
            Self::Persons(query) => query,
            Self::Public(known) => known,
        }
    }

    /// For each aggregate, half the width of its interval, and of the part that is noise.
    pub(super) fn margins(&self, frame: Frame, allowance: Allowance) -> Result<Vec<[f64; 2]>> {
        Ok(match self {
            Self::Rows(statement) => statement.margins(frame, allowance)?,
            Self::Persons(query) => query.margins(frame, allowance)?,
            Self::Public(_) => Vec::new(),
        })
    }
}
