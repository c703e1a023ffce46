//! Tells the owner which rows were left out. None of this reaches the vault.

use serde_json::{Value, json};
use veildraw::schema::{Keep, Link, Schema, Table};
use veildraw_ingest::persons::{Census, TableCensus};

use crate::text::grouped;

/// What became of the rows of each private table.
pub struct Report {
    /// The persons who have a row.
    pub persons: u64,
    tables: Vec<(Table, TableCensus)>,
}

impl Report {
    pub(super) fn new(schema: &Schema, census: Census) -> Self {
        let tables = schema.tables().iter().cloned().zip(census.tables);
        Self {
            persons: census.persons,
            tables: tables.filter(|(table, _)| table.link().is_some()).collect(),
        }
    }

    /// The rows that are kept, in all private tables.
    pub fn rows(&self) -> u64 {
        self.tables.iter().map(|(_, census)| census.kept).sum()
    }

    /// A line for each reason that a table lost rows.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (table, census) in &self.tables {
            let name = if self.tables.len() > 1 {
                format!("table {:?}: ", table.name())
            } else {
                String::new()
            };
            let unlinked = match table.link() {
                Some(Link::Via(via)) => {
                    format!("without a parent in {:?} that has a person", via.table)
                }
                link => format!("without a person in {:?}", link.map_or("", Link::column)),
            };
            let rule = match table.keep() {
                Keep::First(column) => format!("the first by {column:?}"),
                Keep::Last(column) => format!("the last by {column:?}"),
                _ if table.max_rows() == 1 => {
                    "one at random, and a new one before an old one".into()
                }
                _ => "a random subset".into(),
            };
            let persons = counted(census.persons_cut, "person");
            let past =
                format!("past max_rows = {}, of {persons}; each keeps {rule}", table.max_rows());
            let reasons = [
                (census.without_link, unlinked),
                (census.past_limit, past),
                (census.parent_left_out, "whose parent was past its own max_rows".into()),
            ];
            for (rows, reason) in reasons.into_iter().filter(|(rows, _)| *rows > 0) {
                lines.push(format!("{name}left out {} {reason}", counted(rows, "row")));
            }
        }
        lines
    }

    /// Adds `persons`, and the `rows` of each table by its name.
    pub(crate) fn add_to(&self, json: &mut Value) {
        json["persons"] = self.persons.into();
        for (table, census) in &self.tables {
            json["rows"][table.name()] = json!({
                "kept": census.kept,
                "left_out": census.without_link + census.past_limit + census.parent_left_out,
                "without_person": census.without_link,
                "past_max_rows": census.past_limit,
                "parent_left_out": census.parent_left_out,
                "deleted": census.deleted,
            });
        }
    }
}

fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(count), if count == 1 { "" } else { "s" })
}
