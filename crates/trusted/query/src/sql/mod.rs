//! Turns SQL into a plan in three parts.
//!
//! ```text
//! within one record            the boundary                past it
//! filters, joins, windows --> Release: select keys,  -->  arithmetic, HAVING, ORDER BY, and joins
//! and groups of one person    clip, add up, add noise     back to records for a later release
//! ```
//!
//! The first and the last are steps of one [`Program`]. A `GROUP BY` that crosses persons becomes a
//! [`Release`], whose noisy rows are then a table like any public one. Nothing here sees a record
//! in a private query, and ε does not rest on it: a mistake gives a wrong answer, or a refusal.

mod aggregate;
mod arithmetic;
mod compare;
mod exact;
mod expression;
mod from;
mod grouping;
mod join;
mod keys;
mod narrowing;
mod parse;
mod relation;
mod releasing;
mod row_expressions;
mod select;
mod sorting;
mod subquery;
mod syntax;
mod tables;
mod text;
mod time;
mod value;
mod window;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use veildraw_schema::{Schema, Selection};

use relation::Relation;
pub(crate) use relation::no_column;
pub(crate) use row_expressions::RowExpressions;
pub(crate) use time::show_span;
pub(crate) use value::{Type, Value};

use crate::program::{Program, Register, Space, Wholes};
use crate::release::{Release, Sample};
use crate::{Bounds, Error, refuse};

/// It bounds the recursion over a long chain of operators.
const MAX_DEPTH: usize = 200;
/// The most steps of binding for one query. An analyst gets this far without a charge.
const MAX_WORK: usize = 300_000;
const MAX_STEPS: usize = 100_000;

/// The public keys of a grouping, by the name of its column or its alias.
pub type Keys = BTreeMap<String, Vec<String>>;

/// All that queries are planned from. It is public.
#[derive(Clone, Copy)]
#[expect(missing_docs)]
pub struct Request<'a> {
    pub schema: &'a Schema,
    pub records: u64,
    pub bounds: &'a Bounds,
    pub keys: &'a Keys,
    /// The share of one query, which only guides choices.
    pub epsilon: f64,
    pub rows_per_person: Option<u64>,
    pub bootstrap: Option<u64>,
    pub hardened: bool,
    /// Whether `TABLESAMPLE` is passed over.
    pub unsampled: bool,
    /// The bytes that planning and running may hold.
    pub memory: u64,
    pub tables: &'a dyn Tables,
}

/// Is lent runs of rows or records.
pub type Visit<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), Error>;

/// What planning may read.
pub trait Tables {
    /// The count of rows of the public table at this place in the schema.
    fn public_rows(&self, table: usize) -> u64;

    /// Reads that table.
    fn scan_public(&self, table: usize, visit: Visit<'_>) -> Result<(), Error>;

    /// For the key holder alone. If there are any, answers are exact and **not private**.
    fn records(&self) -> Option<&dyn Records>;

    /// Fails once the job is to stop.
    fn keep_going(&self) -> Result<(), Error>;
}

/// The records themselves.
pub trait Records {
    /// Reads them all, or these parts of persons.
    fn scan(&self, selection: Option<&Selection>, visit: Visit<'_>) -> Result<(), Error>;
}

/// A query as steps and releases.
pub(crate) struct Bound {
    pub(crate) text: String,
    pub(crate) program: Program,
    pub(crate) wholes: Wholes,
    pub(crate) releases: Vec<Release>,
    pub(crate) space: Space,
    pub(crate) live: Register,
    pub(crate) columns: Vec<(String, Value)>,
    pub(crate) sample: Option<Sample>,
    /// The columns that have bounds, by the register that is clamped to them.
    pub(crate) clamps: Vec<(Register, String, (f64, f64))>,
}

/// The state of binding one query. Each module here gives it the methods for one part of SQL.
struct Binder<'a> {
    request: Request<'a>,
    program: Program,
    wholes: Wholes,
    releases: Vec<Release>,
    /// The tables of `WITH` that are in sight.
    named: Vec<(String, Relation)>,
    /// The columns of public tables that have been read.
    public: HashMap<(usize, usize), Value>,
    /// Every name in the query, in lower case.
    words: HashSet<String>,
    clamps: Vec<(Register, String, (f64, f64))>,
    /// The names of the request's bounds and keys that meant something.
    used_bounds: HashSet<String>,
    used_keys: HashSet<String>,
    sample: Option<Sample>,
    /// The months of a cycle of 400 years, by day.
    calendar: Option<Register>,
    /// Whether the last error was of a name that an outer query may have.
    lacks_column: bool,
    /// The bytes of the texts that it has copied.
    copied: u64,
    depth: usize,
    work: usize,
}

/// Binds the queries in `sql`, which semicolons separate, and hands each to `finish`. That gives
/// the bytes that it goes on holding.
pub(crate) fn bind_all<T>(
    sql: &str,
    mut request: Request<'_>,
    finish: impl Fn(Bound, Request<'_>) -> Result<(T, u64), Error>,
) -> Result<Vec<T>, Error> {
    tables::check_bounds(request.schema, request.bounds)?;
    let statements = parse::split(sql)?;
    let several = statements.len() > 1;
    request.epsilon /= statements.len() as f64;
    let mut used_bounds = HashSet::new();
    let mut used_keys = HashSet::new();
    let mut all = Vec::new();
    for tokens in statements {
        let line = tokens[0].span.start.line;
        let mut binder = Binder::new(request, parse::words(&tokens));
        let finished = parse::query(tokens).and_then(|query| {
            let rows = binder.outermost(&query)?;
            used_bounds.extend(binder.used_bounds.drain());
            used_keys.extend(binder.used_keys.drain());
            finish(binder.finish(query.to_string(), &rows)?, request)
        });
        let (finished, held) = finished.map_err(|error| {
            if several { Error(format!("the query at line {line}: {error}")) } else { error }
        })?;
        request.memory = request.memory.saturating_sub(held);
        all.push(finished);
    }
    // A misspelt name would otherwise be ignored in silence.
    let unused = request.bounds.keys().filter(|&name| !used_bounds.contains(name));
    let unlisted = || request.keys.keys().filter(|&name| !used_keys.contains(name));
    unused
        .chain(unlisted().filter(|&name| !used_bounds.contains(name)))
        .try_for_each(|name| tables::check_name(request.schema, name))?;
    match unlisted().next() {
        Some(name) => refuse(format!(
            "groups are listed for {name:?}, but nothing is grouped by it; name a column or an alias of GROUP BY"
        )),
        None => Ok(all),
    }
}

impl<'a> Binder<'a> {
    fn new(request: Request<'a>, words: HashSet<String>) -> Self {
        Self {
            request,
            program: Program::default(),
            wholes: Wholes::default(),
            releases: Vec::new(),
            named: Vec::new(),
            public: HashMap::new(),
            words,
            clamps: Vec::new(),
            used_bounds: HashSet::new(),
            used_keys: HashSet::new(),
            sample: None,
            calendar: None,
            lacks_column: false,
            copied: 0,
            depth: 0,
            work: 0,
        }
    }

    fn finish(mut self, text: String, rows: &Relation) -> Result<Bound, Error> {
        let mut columns: Vec<(String, Value)> = Vec::new();
        for column in &rows.columns {
            let name = &*column.name;
            if columns.iter().any(|(known, _)| known == name) {
                return refuse(format!("two results are named {name:?}; rename one with AS"));
            }
            let value = self.column(column)?;
            columns.push((name.into(), value.moved(|part| self.program.spread(part, rows.space))));
        }
        let live = self.program.spread(rows.live, rows.space);
        let Self { program, wholes, releases, sample, clamps, .. } = self;
        Ok(Bound {
            text,
            program,
            wholes,
            releases,
            space: rows.space,
            live,
            columns,
            sample,
            clamps,
        })
    }

    /// Whether the answer is for the key holder, and has no privacy.
    fn is_exact(&self) -> bool {
        self.request.tables.records().is_some()
    }

    /// What a record is called.
    fn unit(&self) -> &'static str {
        if self.request.schema.tables().is_empty() { "record" } else { "person" }
    }

    /// Takes one step of a recursion over the query.
    fn deeper<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        self.work += 1;
        if self.work > MAX_WORK || self.program.len() > MAX_STEPS {
            return refuse("the query is too large to plan; make it simpler");
        } else if self.depth == MAX_DEPTH {
            return refuse(format!(
                "an expression has more than {MAX_DEPTH} operators in a chain; shorten it, or use IN"
            ));
        } else if self.copied > self.request.memory {
            return refuse(
                "the query works on long lists of texts too often; make it simpler, or raise --memory",
            );
        }
        self.request.tables.keep_going()?;
        self.depth += 1;
        let result = step(self);
        self.depth -= 1;
        result
    }

    /// Works out registers that are [known](Program::is_known).
    fn known(&mut self, registers: &[Register]) -> Result<Vec<Arc<[f64]>>, Error> {
        self.request.tables.keep_going()?;
        self.make_room(self.wholes.cost(&self.program, registers))?;
        Ok(self.wholes.get_all(&self.program, registers))
    }

    /// Checks that so many more bytes fit.
    fn make_room(&mut self, bytes: u64) -> Result<(), Error> {
        let needed = |this: &Self| bytes + this.program.size() + this.wholes.held(&this.program);
        if needed(self) > self.request.memory {
            self.wholes = Wholes::default();
        }
        if needed(self) > self.request.memory { Err(out_of_memory()) } else { Ok(()) }
    }
}

pub(crate) fn out_of_memory() -> Error {
    Error("the query's tables do not fit in memory; add a condition, name fewer columns, or raise --memory".into())
}
