//! The library, through its public interface.
#![allow(clippy::unwrap_used, clippy::panic)]

mod clamping;
mod golden;
mod guarantees;
mod ledger_damage;
mod many_samples;
mod owner_rules;
mod persons;
mod public_answers;
mod query;
mod refunds;
#[rustfmt::skip]
mod released;
mod renyi;
mod runner;
mod sampling;
mod training;
mod traps;

use veildraw::schema::{Column, Kind, Link, Person, Schema, Table, Value};
use veildraw::{
    Answer, Budget, Delta, Epsilon, Estimate, Key, Ledger, Location, Options, Query, Vault,
};

/// A vault in memory with one integer column, `x`.
fn vault_of(key: &Key, bounds: (i64, i64), values: impl IntoIterator<Item = Option<i64>>) -> Vault {
    let rows = values.into_iter().map(|value| [value.map_or(Value::Missing, Value::Integer)]);
    vault_with(key, [("x", Kind::Integer { bounds: Some(bounds) })], rows)
}

fn vault_with<const N: usize>(
    key: &Key,
    columns: [(&str, Kind); N],
    rows: impl IntoIterator<Item = [Value<'static>; N]>,
) -> Vault {
    let schema = Schema::new(columns.map(|(name, kind)| Column::new(name, kind)).into()).unwrap();
    let mut writer = Vault::create(Location::memory(), key, schema).unwrap();
    rows.into_iter().for_each(|row| writer.push_values(&row).unwrap());
    writer.finish().unwrap()
}

/// A vault in memory with one table, in which each person has `slots` for rows of these columns.
fn persons_with<const N: usize>(
    key: &Key,
    columns: [(&str, Kind); N],
    slots: usize,
    persons: impl IntoIterator<Item = Vec<[Value<'static>; N]>>,
) -> Vault {
    let columns = [("id", Kind::Integer { bounds: None })].into_iter().chain(columns);
    let row = Schema::new(columns.map(|(name, kind)| Column::new(name, kind)).collect()).unwrap();
    let table = Table::private("t", row, Link::Person("id".into()), slots);
    let schema = Schema::of_persons(vec![table]).unwrap();
    let mut writer = Vault::create(Location::memory(), key, schema.clone()).unwrap();
    for (id, rows) in (0..).zip(persons) {
        let mut person = Person::new(&schema);
        for row in rows {
            person.push_values(0, &[&[Value::Integer(id)], &row[..]].concat(), None).unwrap();
        }
        writer.push(person.record()).unwrap();
    }
    writer.finish().unwrap()
}

fn key() -> Key {
    Key::generate().unwrap()
}

fn epsilon(value: f64) -> Epsilon {
    Epsilon::new(value).unwrap()
}

/// A ledger that gives the vault all the budget there is.
fn ample(vault: &Vault) -> Ledger {
    let ledger = Ledger::memory().unwrap();
    ledger.set_budget(vault, Budget::new(epsilon(1e18), Delta::new(0.5).unwrap())).unwrap();
    ledger
}

fn seeded(seed: u64) -> Options {
    Options::new().threads(1).seed(seed)
}

fn answer(vault: &Vault, query: &Query, seed: u64) -> Answer {
    vault.query(query, &ample(vault), &seeded(seed)).unwrap()
}

fn ask(vault: &Vault, sql: &str, cost: f64, seed: u64) -> Vec<Estimate> {
    answer(vault, &Query::new(sql, epsilon(cost)), seed).estimates().into_iter().cloned().collect()
}

/// The estimates at an ε that leaves no noise to speak of.
fn exact(vault: &Vault, sql: &str) -> Vec<f64> {
    ask(vault, sql, 1e18, 1).iter().map(|estimate| estimate.value).collect()
}

fn covers(estimate: &Estimate, truth: f64) -> bool {
    (estimate.low..=estimate.high).contains(&truth)
}

fn first_integer(schema: &Schema, record: &[u8]) -> i64 {
    match schema.get(0, record) {
        Value::Integer(x) => x,
        other => panic!("{other:?} is not an integer"),
    }
}

fn integers(vault: &Vault) -> Vec<i64> {
    let mut all = Vec::new();
    let collect = |record: &[u8]| {
        all.push(first_integer(vault.schema(), record));
        Ok::<_, veildraw::Error>(())
    };
    vault.unseal(collect).unwrap();
    all
}
