//! Checks a query against a schema, and refuses any that cannot be private.

mod aggregate;
mod groups;
mod layout;
mod parse;

use std::collections::BTreeMap;

use sqlparser::ast::{Expr, OrderByExpr, OrderBySort, SelectItem};
use veildraw_dp::Method;
use veildraw_schema::Schema;

pub(crate) use aggregate::{Aggregate, Statistic};
pub(crate) use groups::Grouping;
pub(crate) use parse::expression;
use parse::{Clauses, Sample};

use crate::expression::{Compiler, Program, Register, find, name_of};
use crate::{Bounds, Demand, Error, refuse};

/// The most noisy values that one query may release.
const MAX_VALUES: u64 = 1_000_000;
/// In hardened mode, every row is added to every group.
const MAX_HARDENED_GROUPS: usize = 4096;
/// The most that a job's queries may hold. An analyst gets this far without a charge.
const MAX_SIZE: usize = 32 << 20;

/// The public keys of a grouping, by the name of its column or its alias.
pub type Keys = BTreeMap<String, Vec<String>>;

/// A query that has been checked against a schema.
#[derive(Clone, Debug)]
pub struct Statement<'a> {
    /// That of the rows that it reads.
    pub(crate) schema: &'a Schema,
    /// In a vault of persons, the place of its table.
    table: Option<usize>,
    treatment: Treatment,
    pub(crate) program: Program,
    /// Each row's group, or NULL if it is in none.
    pub(crate) group: Register,
    pub(crate) groups: usize,
    /// Whether `WHERE` or `GROUP BY` can leave a row out.
    pub(crate) selective: bool,
    pub(crate) filtered: bool,
    pub(crate) aggregates: Vec<Aggregate>,
    /// The samples of a bootstrap, or 1.
    pub(crate) replicates: u64,
    pub(crate) hardened: bool,
    column_bounds: Bounds,
    pub(crate) groupings: Vec<Grouping>,
    outputs: Vec<(String, Output)>,
    order: Vec<Order>,
    offset: usize,
    limit: usize,
    sample: Option<Sample>,
    text: String,
    /// About the bytes that it holds, and took to compile.
    size: usize,
}

/// Whether an answer is to be private.
#[derive(Clone, Copy, Debug)]
pub enum Privacy {
    /// It is, unless its table is public.
    Private,
    /// It is exact, and for the key holder alone.
    None,
}

/// What a statement's values and keys need.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Treatment {
    /// Public bounds, and public keys.
    Rows,
    /// Public keys.
    Persons,
    /// Nothing.
    Exact,
}

/// An index into the groupings or the aggregates.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Output {
    Key(usize),
    Aggregate(usize),
}

#[derive(Clone, Copy, Debug)]
struct Order {
    by: Output,
    descending: bool,
    nulls_first: bool,
}

impl<'a> Statement<'a> {
    /// Parses and checks the queries in `sql`, which semicolons separate.
    pub fn parse_all(
        sql: &str,
        schema: &'a Schema,
        bounds: &Bounds,
        keys: &Keys,
        privacy: Privacy,
    ) -> Result<Vec<Self>, Error> {
        let statements = parse::split(sql)?;
        let (several, mut size) = (statements.len() > 1, 0);
        let statements = statements.into_iter().map(|tokens| {
            let line = tokens[0].span.start.line;
            let statement =
                Clauses::parse(tokens).and_then(|clauses| Self::new(clauses, schema, bounds, keys, privacy));
            size += statement.as_ref().map_or(0, |statement| statement.size);
            if size > MAX_SIZE {
                return refuse(format!("the queries up to line {line} have too many groups and conditions together; split them into several jobs"));
            }
            statement.map_err(|error| {
                if several { Error(format!("the query at line {line}: {error}")) } else { error }
            })
        });
        let statements = statements.collect::<Result<Vec<_>, _>>()?;
        // A misspelt name would otherwise be ignored in silence.
        let is_result = |name: &String| {
            statements.iter().flat_map(|s| &s.outputs).any(|output| output.0 == *name)
        };
        let is_column = |name: &String| statements.iter().any(|s| s.schema.find(name).is_some());
        bounds
            .keys()
            .chain(keys.keys())
            .filter(|name| !is_result(name) && !is_column(name))
            .try_for_each(|name| find(statements[0].schema, name).map(drop))?;
        let groupings = statements.iter().flat_map(|statement| &statement.groupings);
        match keys
            .keys()
            .find(|&name| groupings.clone().all(|g| g.listed_as.as_ref() != Some(name)))
        {
            Some(name) => refuse(format!(
                "groups are listed for {name:?}, but nothing is grouped by it; name a column or an alias of GROUP BY"
            )),
            None => Ok(statements),
        }
    }

    /// Answers it on this many samples, each with its own noise.
    pub fn bootstrap(self, replicates: u64) -> Result<Self, Error> {
        if self.sample.is_none() {
            return refuse(
                "a bootstrap needs samples; add TABLESAMPLE (1000 ROWS) after the table's name",
            );
        }
        if !(2..=10_000).contains(&replicates) {
            return refuse(format!("the bootstrap has {replicates} samples; give 2 to 10000"));
        }
        Self { replicates, ..self }.within_limits()
    }

    /// The same query in hardened mode, if it can run there.
    pub fn hardened(self) -> Result<Self, Error> {
        use Statistic::{Average, Count, Rows, Sum};
        let is_other = |one: &Aggregate| !matches!(one.statistic, Rows | Count | Sum | Average);
        if self.is_exact() {
            Ok(self)
        } else if let Some(at) = self.aggregates.iter().position(is_other) {
            let name = self.aggregate_names().nth(at).unwrap_or_default();
            refuse(format!("hardened mode has only COUNT, SUM and AVG; leave out {name:?}"))
        } else if self.program.divides() {
            refuse(
                "hardened mode has no / or % inside an aggregate or a condition; multiply by a constant, as in x * 0.25",
            )
        } else if self.groups > MAX_HARDENED_GROUPS {
            refuse(format!(
                "the query has {} groups, and hardened mode takes {MAX_HARDENED_GROUPS}; list fewer with --groups",
                self.groups
            ))
        } else {
            Ok(Self { hardened: true, ..self })
        }
    }

    /// For records that are each one row, so that the count of rows is public. An aggregate that
    /// follows from it, such as a bare `COUNT(*)`, is then exact and takes no share of ε.
    pub fn with_public_count(mut self) -> Self {
        let constant = self.program.constants();
        if self.groups == 1 && constant(self.group) == Some(0.0) {
            for aggregate in &mut self.aggregates {
                aggregate.constant = constant(aggregate.value).filter(|value| !value.is_nan());
            }
        }
        self
    }

    /// The same results from one pass over all records.
    pub fn without_sampling(&self) -> Self {
        Self { sample: None, replicates: 1, ..self.clone() }
    }

    /// In a vault of persons, the place of the table that it reads.
    pub fn table_place(&self) -> Option<usize> {
        self.table
    }

    /// The columns that it reads.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.program.columns()
    }

    /// Whether it is to be answered by an [`Exact`](crate::Exact).
    pub fn is_exact(&self) -> bool {
        matches!(self.treatment, Treatment::Exact)
    }

    /// The SQL, in a standard form.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The name of each aggregate.
    pub fn aggregate_names(&self) -> impl Iterator<Item = &str> {
        self.outputs
            .iter()
            .filter(|(_, output)| matches!(output, Output::Aggregate(_)))
            .map(|(name, _)| name.as_str())
    }

    /// What each row's value is clamped to, by the name of its aggregate.
    pub fn bounds(&self) -> Bounds {
        let named = self.aggregate_names().zip(&self.aggregates);
        named.filter_map(|(name, aggregate)| Some((name.into(), aggregate.bounds()?))).collect()
    }

    /// What the columns in those values are clamped to.
    pub fn column_bounds(&self) -> &Bounds {
        &self.column_bounds
    }

    pub(crate) fn rows_wanted(&self, records: u64) -> Result<Demand, Error> {
        let (method, size) = match self.sample {
            None => return Ok(Demand::Everything(1)),
            Some(Sample::Rows(size)) => (Method::Swo, size),
            Some(Sample::Percent(percent)) => {
                (Method::Poisson, ((percent / 100.0 * records as f64).round() as u64).max(1))
            }
        };
        if self.replicates > 1 && size == records {
            return refuse(
                "a bootstrap needs samples that are smaller than the vault; ask for fewer rows",
            );
        }
        Ok(Demand::Samples { method, size, count: self.replicates })
    }

    fn new(
        clauses: Clauses,
        schema: &'a Schema,
        bounds: &Bounds,
        keys: &Keys,
        privacy: Privacy,
    ) -> Result<Self, Error> {
        let table = match schema.tables() {
            [] => None,
            _ => Some(
                schema
                    .find_table(Some(&clauses.table))
                    .map_err(|error| Error(error.to_string()))?,
            ),
        };
        let definition = table.map(|at| &schema.tables()[at]);
        let treatment = match (privacy, definition) {
            (Privacy::Private, None) => Treatment::Rows,
            (Privacy::Private, Some(table)) if table.link().is_some() => Treatment::Persons,
            (Privacy::Private, Some(_)) | (Privacy::None, _) => Treatment::Exact,
        };
        let schema = definition.map_or(schema, |table| table.schema());
        let mut compiler = Compiler::new(schema, bounds)?;
        let mut selected = Selected::new(schema, &clauses.outputs)?;
        let mut grouped = Vec::new();
        for expr in &clauses.groups {
            // As in SQL, a column goes before an alias here, and after it in ORDER BY.
            let alias = || selected.by_name(expr).filter(|_| compiler.column(expr).is_none());
            let at = selected.by_number(expr)?.or_else(alias).or_else(|| selected.by_form(expr));
            // A row of results means nothing without its keys.
            let at = at.unwrap_or_else(|| selected.add(expr));
            if !grouped.contains(&at) {
                grouped.push(at);
            }
        }
        let mut groups = 1;
        let groupings = grouped.iter().map(|&at| {
            let (name, expr) = &selected.items[at];
            let grouping = Grouping::new(&mut compiler, expr, name, keys, treatment)?;
            groups *= grouping.keys.len();
            if groups > groups::MAX_GROUPS { Err(groups::too_many()) } else { Ok(grouping) }
        });
        let groupings = groupings.collect::<Result<Vec<_>, _>>()?;
        let (mut group, groups) = groups::combine(&mut compiler, &groupings);
        if let Some(filter) = &clauses.filter {
            let test = compiler.condition(filter)?;
            group = compiler.only_if(test, group);
        }

        let (mut outputs, mut aggregates) = (Vec::<(String, Output)>::new(), Vec::new());
        for (at, (name, expr)) in selected.items.iter().enumerate() {
            if outputs.iter().any(|(known, _)| known == name) {
                return refuse(format!("two results are named {name:?}; rename one with AS"));
            }
            outputs.push((
                name.clone(),
                match grouped.iter().position(|&key| key == at) {
                    Some(key) => Output::Key(key),
                    None => {
                        aggregates.push(Aggregate::new(&mut compiler, expr, name, treatment)?);
                        Output::Aggregate(aggregates.len() - 1)
                    }
                },
            ));
        }
        if aggregates.is_empty() {
            return refuse("the query selects no aggregate; add one, such as COUNT(*)");
        }
        let order = clauses.order.iter().map(|order| selected.order(order, &outputs));
        let order = order.collect::<Result<_, _>>()?;
        outputs.rotate_left(clauses.outputs.len());

        let Clauses { text, sample, offset, limit, filter, .. } = clauses;
        let size = compiler.program.size()
            + compiler.copied / 16
            + groupings.iter().map(Grouping::size).sum::<usize>();
        Self {
            schema,
            table,
            treatment,
            program: compiler.program,
            group,
            groups,
            selective: filter.is_some() || !groupings.is_empty(),
            filtered: filter.is_some(),
            aggregates,
            replicates: 1,
            hardened: false,
            column_bounds: compiler.clamped,
            groupings,
            outputs,
            order,
            offset,
            limit,
            sample,
            text,
            size,
        }
        .within_limits()
    }

    fn within_limits(self) -> Result<Self, Error> {
        match (self.groups * self.aggregates.len()) as u64 * self.replicates {
            ..=MAX_VALUES => Ok(self),
            count => refuse(format!(
                "groups, aggregates and samples together make {count} noisy values; ask for at most {MAX_VALUES}"
            )),
        }
    }
}

/// The select list, by which `GROUP BY` and `ORDER BY` can name things in three ways.
struct Selected<'a> {
    schema: &'a Schema,
    items: Vec<(String, &'a Expr)>,
}

impl<'a> Selected<'a> {
    fn new(schema: &'a Schema, list: &'a [SelectItem]) -> Result<Self, Error> {
        let mut selected = Self { schema, items: Vec::new() };
        for item in list {
            match item {
                SelectItem::UnnamedExpr(expr) => _ = selected.add(expr),
                SelectItem::ExprWithAlias { expr, alias } => {
                    selected.items.push((alias.value.clone(), expr))
                }
                other => return aggregate::not_an_aggregate(other),
            }
        }
        Ok(selected)
    }

    fn add(&mut self, expr: &'a Expr) -> usize {
        self.items.push((name_of(expr).map_or_else(|| expr.to_string(), String::from), expr));
        self.items.len() - 1
    }

    fn by_number(&self, expr: &Expr) -> Result<Option<usize>, Error> {
        match parse::whole(expr).map(|number| number as usize) {
            Some(number) if !(1..=self.items.len()).contains(&number) => refuse(format!(
                "there is no result number {number}; give 1 to {}",
                self.items.len()
            )),
            number => Ok(number.map(|number| number - 1)),
        }
    }

    fn by_name(&self, expr: &Expr) -> Option<usize> {
        let wanted = name_of(expr)?;
        let exact = self.items.iter().position(|(name, _)| name == wanted);
        exact.or_else(|| self.items.iter().position(|(name, _)| name.eq_ignore_ascii_case(wanted)))
    }

    fn by_form(&self, expr: &Expr) -> Option<usize> {
        let column = |expr: &Expr| self.schema.find(name_of(expr)?);
        // Letter case matters only inside quotes.
        let form = |expr: &Expr| {
            let text = expr.to_string();
            let parts = text.split(['\'', '"']).enumerate();
            parts
                .map(|(at, part)| if at % 2 == 0 { part.to_lowercase() } else { part.into() })
                .collect::<Vec<_>>()
        };
        self.items.iter().position(|(_, item)| match column(expr) {
            Some(wanted) => column(item) == Some(wanted),
            None => form(item) == form(expr),
        })
    }

    fn order(&self, order: &OrderByExpr, outputs: &[(String, Output)]) -> Result<Order, Error> {
        let (expr, options) = (&order.expr, &order.options);
        let at =
            self.by_number(expr)?.or_else(|| self.by_name(expr)).or_else(|| self.by_form(expr));
        let plain =
            order.with_fill.is_none() && !matches!(options.sort, Some(OrderBySort::Using(_)));
        let Some(at) = at.filter(|_| plain) else {
            return refuse(format!(
                "ORDER BY sees only the noisy results, and `{order}` is not one; select it too"
            ));
        };
        let descending = options.sort == Some(OrderBySort::Desc);
        Ok(Order { by: outputs[at].1, descending, nulls_first: options.nulls_first == Some(true) })
    }
}
