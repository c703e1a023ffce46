//! Notices a column that looks like a person's id, in a table that is being sealed by row.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hasher};

use veildraw_schema::{Kind, Schema};

use super::ids::read_id;
use crate::error::quote;

#[rustfmt::skip]
const PERSONS: [&str; 18] = [
    "patient", "person", "subject", "participant", "user", "customer", "cust", "client", "member",
    "employee", "student", "mrn", "ssn", "nhs", "pid", "usubjid", "email", "id",
];
const IDS: [&str; 10] =
    ["id", "key", "num", "number", "no", "nr", "nbr", "uuid", "guid", "identifier"];
/// The columns that are watched, and the values that are remembered of each.
const MOST_COLUMNS: usize = 8;
const MOST_VALUES: usize = 2048;

/// How often the values of such columns repeat.
pub struct Repeats {
    schema: Schema,
    watched: Vec<Watched>,
    id: Vec<u8>,
}

struct Watched {
    column: usize,
    name: Likeness,
    rows: u64,
    /// The rows of each value whose hash starts with `halvings` zeros, which is a fair sample.
    counts: HashMap<u64, u64>,
    halvings: u32,
}

/// What a column's name suggests.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Likeness {
    Person,
    Id,
    Nothing,
}

impl Repeats {
    /// For rows of this schema.
    pub fn new(schema: &Schema) -> Self {
        let watched = schema.columns().iter().enumerate().filter_map(|(column, definition)| {
            let name = likeness(definition.name());
            let may_be_id = match definition.kind() {
                Kind::Text { .. } => true,
                Kind::Integer { .. } | Kind::Category { .. } => name != Likeness::Nothing,
                _ => false,
            };
            may_be_id.then(|| Watched {
                column,
                name,
                rows: 0,
                counts: HashMap::new(),
                halvings: 0,
            })
        });
        let mut watched: Vec<_> = watched.collect();
        watched.sort_by_key(|watched| watched.name);
        watched.truncate(MOST_COLUMNS);
        Self { schema: schema.clone(), watched, id: Vec::new() }
    }

    /// Looks at one row.
    #[inline]
    pub fn add(&mut self, row: &[u8]) {
        let Self { schema, watched, id } = self;
        watched.retain_mut(|watched| {
            if !read_id(schema, watched.column, row, id) {
                return true;
            }
            watched.add(id);
            // Text with any other name has to look like a code. Times and dates do not.
            watched.name != Likeness::Nothing
                || (id.iter().any(u8::is_ascii_digit)
                    && !id.iter().any(|byte| b" :/.".contains(byte)))
        });
    }

    /// What to tell the owner, if any column's values repeat as a person's id would.
    pub fn warning(&self) -> Option<String> {
        let (watched, most) =
            self.watched.iter().find_map(|watched| Some((watched, watched.most_repeats()?)))?;
        let name = self.schema.columns()[watched.column].name();
        Some(format!(
            "column {} looks like an identifier, and one of its values is in {most} rows or more. \
             This vault protects each row, so whoever has that many gets {most} times its ε; \
             to protect all of a person's rows, seal with --person {} and --max-rows",
            quote(name),
            quote(name),
        ))
    }
}

impl Watched {
    fn add(&mut self, id: &[u8]) {
        let mut hasher = DefaultHasher::new();
        hasher.write(id);
        let hash = hasher.finish();
        self.rows += 1;
        if hash.leading_zeros() >= self.halvings {
            *self.counts.entry(hash).or_default() += 1;
            if self.counts.len() > MOST_VALUES {
                self.halvings += 1;
                self.counts.retain(|hash, _| hash.leading_zeros() >= self.halvings);
            }
        }
    }

    fn most_repeats(&self) -> Option<u64> {
        let most = self.counts.values().copied().max().filter(|&most| most > 1)?;
        let distinct = (self.counts.len() as u64) << self.halvings;
        // Wards and diagnoses have ids too, but far fewer than persons do.
        let is_plausible = match self.name {
            Likeness::Person => distinct > 2,
            Likeness::Id => distinct > 2 && distinct.saturating_mul(distinct) >= self.rows,
            Likeness::Nothing => {
                distinct > 20 && distinct.saturating_mul(distinct) >= 4 * self.rows
            }
        };
        is_plausible.then_some(most)
    }
}

pub(super) fn likeness(name: &str) -> Likeness {
    let folded: String = name.to_lowercase().chars().filter(|c| c.is_alphanumeric()).collect();
    let last_word = name.rsplit(|c: char| !c.is_alphanumeric()).next().unwrap_or_default();
    let ending = IDS.iter().find(|&&ending| folded.ends_with(ending));
    let stem = &folded[..folded.len() - ending.map_or(0, |ending| ending.len())];
    // "paid" and "casino" end as ids do, so a short ending has to be a word of its own.
    let is_id = ending.is_some_and(|ending| {
        ending.len() > 2
            || last_word.eq_ignore_ascii_case(ending)
            || name.ends_with("Id")
            || name.ends_with("ID")
    });
    if PERSONS.contains(&folded.as_str())
        || (ending.is_some()
            && PERSONS[..PERSONS.len() - 1].iter().any(|person| stem.ends_with(person)))
    {
        Likeness::Person
    } else if is_id {
        Likeness::Id
    } else {
        Likeness::Nothing
    }
}
