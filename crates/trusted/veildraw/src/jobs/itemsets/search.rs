//! The top k frequent itemsets (Bhaskar, Laxman, Smith and Thakurta, KDD 2010).
//!
//! An item is a category of a column, or a boolean column that is true. So the candidates come
//! from the schema alone. Each round picks one by the exponential mechanism, and then counts it
//! with noise. With sampling, each of those steps has a fresh sample: amplification holds for
//! each, and a lucky sample that wins a pick does not also inflate its count.

use veildraw_dp::{Allowance, Exponential, Method, Random};
use veildraw_query::{
    BATCH, Categories, Cell, Demand, Error, Estimate, Extent, Frame, NoisyCount, Question,
    Registers, Table, Task, find, refuse,
};
use veildraw_schema::{Kind, Schema};

const MAX_CANDIDATES: usize = 250_000;
const MAX_COMBINATIONS: usize = 20_000;
const MAX_TOP: usize = 1000;

/// A search for itemsets that has been checked against a schema.
#[derive(Clone, Debug)]
pub(super) struct Candidates<'a> {
    reader: Categories<'a>,
    columns: Vec<Items>,
    /// Each choice of columns, and the index of its first candidate.
    combinations: Vec<(Vec<usize>, usize)>,
    candidates: usize,
    top: usize,
    sample: Option<u64>,
    text: String,
}

/// The names of one column's items.
type Items = Vec<String>;

impl<'a> Candidates<'a> {
    /// The `top` sets of `length` items from the `named` columns, or else from all that have items.
    /// `sample` is the size of each step's SWO sample.
    pub(super) fn new(
        top: usize,
        length: usize,
        named: &[String],
        sample: Option<u64>,
        schema: &'a Schema,
    ) -> Result<Self, Error> {
        let mut places =
            named.iter().map(|name| find(schema, name)).collect::<Result<Vec<_>, _>>()?;
        places.sort_unstable();
        places.dedup();
        if named.is_empty() {
            let has_items = |&at: &usize| {
                matches!(schema.columns()[at].kind(), Kind::Category { .. } | Kind::Boolean)
            };
            places = (0..schema.columns().len()).filter(has_items).collect();
        }
        let columns = places.iter().map(|&place| items(schema, place));
        let columns = columns.collect::<Result<Vec<_>, _>>()?;
        if columns.is_empty() {
            return refuse(
                "the schema has no category or boolean column, so no items are public; declare some, and seal again",
            );
        }
        if !(1..=columns.len()).contains(&length) {
            return refuse(format!(
                "an itemset has {length} items; give 1 to {}, the count of columns",
                columns.len()
            ));
        }
        let Some((combinations, candidates)) = combinations(&columns, length) else {
            return refuse(format!(
                "there are more than {MAX_CANDIDATES} itemsets or {MAX_COMBINATIONS} choices of columns; name fewer columns, or shorten the itemsets"
            ));
        };
        if !(1..=MAX_TOP.min(candidates)).contains(&top) {
            return refuse(format!(
                "the top {top} were asked for; give 1 to {}",
                MAX_TOP.min(candidates)
            ));
        }
        let text = format!("top {top} itemsets of {length} from {} columns", columns.len());
        let reader = Categories::new(schema, &places);
        Ok(Self { reader, columns, combinations, candidates, top, sample, text })
    }

    /// What it asks, for the ledger.
    pub(super) fn text(&self) -> &str {
        &self.text
    }

    fn name(&self, candidate: usize) -> String {
        let (columns, first) =
            &self.combinations[self.combinations.partition_point(|c| c.1 <= candidate) - 1];
        let mut rest = candidate - first;
        let mut items = Vec::new();
        for names in columns.iter().rev().map(|&column| &self.columns[column]) {
            items.insert(0, names[rest % names.len()].as_str());
            rest /= names.len();
        }
        items.join(", ")
    }
}

fn items(schema: &Schema, place: usize) -> Result<Items, Error> {
    let name = schema.columns()[place].name();
    match schema.columns()[place].kind() {
        Kind::Category { values } => {
            Ok(values.iter().map(|value| format!("{name}={value}")).collect())
        }
        Kind::Boolean => Ok(vec![name.into()]),
        kind => refuse(format!(
            "{name:?} is of type {kind}, so it has no public items; name category or boolean columns"
        )),
    }
}

/// Every choice of `length` columns, and the count of candidates. `None` if there are too many.
#[expect(clippy::type_complexity)]
fn combinations(columns: &[Items], length: usize) -> Option<(Vec<(Vec<usize>, usize)>, usize)> {
    let mut all = Vec::new();
    let mut candidates = 0usize;
    let mut choice: Vec<_> = (0..length).collect();
    while all.len() < MAX_COMBINATIONS {
        all.push((choice.clone(), candidates));
        let sets = choice
            .iter()
            .try_fold(1usize, |sets, &column| sets.checked_mul(columns[column].len()))?;
        candidates = candidates.checked_add(sets).filter(|&count| count <= MAX_CANDIDATES)?;
        let Some(moved) = (0..length).rev().find(|&at| choice[at] < columns.len() - length + at)
        else {
            return Some((all, candidates));
        };
        let start = choice[moved] + 1;
        choice[moved..].iter_mut().zip(start..).for_each(|(column, next)| *column = next);
    }
    None
}

impl Question for Candidates<'_> {
    fn demand(&self, _: u64) -> Result<Demand, Error> {
        let steps = 2 * self.top as u64;
        Ok(self.sample.map_or(Demand::Everything(steps), |size| Demand::Samples {
            method: Method::Swo,
            size,
            count: steps,
        }))
    }

    fn memory(&self, _: Frame) -> u64 {
        self.reader.memory() + 48 * self.candidates as u64
    }

    fn extent(&self) -> Extent {
        let longest = self.columns.iter().flatten().map(String::len).max();
        let length = self.combinations.first().map_or(0, |(columns, _)| columns.len());
        Extent::named(self.top, length * (longest.unwrap_or(0) + ", ".len()))
    }

    fn start(&self, frame: Frame, allowance: Allowance) -> Result<Box<dyn Task + '_>, Error> {
        Ok(Box::new(Search {
            itemsets: self,
            registers: self.reader.registers(),
            counts: vec![0; self.candidates],
            pick: Exponential::new(1, allowance.pure()),
            count: NoisyCount::new(frame, allowance)?,
            taken: vec![false; self.candidates],
            picked: None,
            found: Vec::new(),
        }))
    }
}

struct Search<'a> {
    itemsets: &'a Candidates<'a>,
    registers: Registers,
    counts: Vec<u64>,
    pick: Exponential,
    count: NoisyCount,
    taken: Vec<bool>,
    /// A candidate that has not been counted yet.
    picked: Option<usize>,
    found: Vec<(usize, Estimate)>,
}

impl Search<'_> {
    fn step(&mut self, random: &mut Random) {
        if let Some(candidate) = self.picked.take() {
            return self
                .found
                .push((candidate, self.count.release(self.counts[candidate], random)));
        }
        let open =
            self.counts.iter().zip(&self.taken).map(|(&count, &taken)| (!taken).then_some(count));
        let most = open.clone().map(Option::unwrap_or_default).max().unwrap_or(0);
        let distances: Vec<_> = open.map(|count| count.map(|count| most - count)).collect();
        let candidate = self.pick.choose(&distances, random);
        self.taken[candidate] = true;
        self.picked = Some(candidate);
    }
}

impl Task for Search<'_> {
    fn add(&mut self, rows: &[u8], mask: Option<&[bool]>) {
        let Candidates { reader, columns, combinations, .. } = self.itemsets;
        reader.batches(rows, mask, &mut self.registers, |registers, mask| {
            for (choice, first) in combinations {
                let mut sets = [0.0; BATCH];
                for &column in choice {
                    let items = columns[column].len() as f64;
                    sets.iter_mut()
                        .zip(reader.indices(column, registers))
                        .for_each(|(set, item)| *set = *set * items + item);
                }
                for (&set, &real) in sets.iter().zip(mask) {
                    self.counts[first + set as u32 as usize] += u64::from(real & !set.is_nan());
                }
            }
        });
    }

    fn end_sample(&mut self, random: &mut Random) {
        let steps = if self.itemsets.sample.is_some() { 1 } else { 2 * self.itemsets.top };
        (0..steps).for_each(|_| self.step(random));
        self.counts.fill(0);
    }

    fn finish(mut self: Box<Self>, _: &mut Random) -> Table {
        self.found.sort_by(|a, b| b.1.value.total_cmp(&a.1.value));
        let row = |(candidate, count)| {
            vec![Cell::Text(self.itemsets.name(candidate)), Cell::Estimate(count)]
        };
        Table::new(
            &self.itemsets.text,
            vec!["itemset".into(), "count".into()],
            self.found.into_iter().map(row).collect(),
        )
    }
}
