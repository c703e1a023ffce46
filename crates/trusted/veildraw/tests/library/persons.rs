//! Vaults of persons: what their jobs answer, what they refuse, and whose budget pays.

use veildraw::{ErrorKind, Recipe, Train, Unit};

use super::*;

const PERSONS: i64 = 1500;
const SLOTS: usize = 12;

/// A person's rows are alike, and those with more rows have larger values.
fn rows_of(id: i64) -> Vec<i64> {
    let count = 1 + id % 3 * (id % 5);
    (0..count).map(|at| 3 * count + id % 11 + at % 2).collect()
}

fn clinic(key: &Key) -> Vault {
    let columns = [
        ("x", Kind::Integer { bounds: Some((0, 50)) }),
        ("unbounded", Kind::Float { bounds: None }),
        ("high", Kind::Boolean),
    ];
    let row = |x| [Value::Integer(x), Value::Float(x as f64 / 8.0), Value::Boolean(x > 20)];
    persons_with(
        key,
        columns,
        SLOTS,
        (0..PERSONS).map(|id| rows_of(id).into_iter().map(row).collect()),
    )
}

fn truth(vault: &Vault, sql: &str) -> Vec<f64> {
    let tables = vault.query_without_privacy(sql, &Default::default(), &Options::new()).unwrap();
    let cells = tables[0].rows.iter().flatten();
    let values = cells.filter_map(|cell| match cell {
        veildraw::Cell::Estimate(estimate) => Some(estimate.value),
        _ => None,
    });
    values.collect()
}

#[test]
fn the_exact_answer_is_that_of_the_rows() {
    let all: Vec<i64> = (0..PERSONS).flat_map(rows_of).collect();
    let sum = all.iter().sum::<i64>() as f64;
    let found = truth(&clinic(&key()), "SELECT COUNT(*), SUM(x), SUM(unbounded) FROM t");
    assert_eq!(found, [all.len() as f64, sum, sum / 8.0]);
}

#[test]
fn intervals_cover_although_a_persons_rows_are_alike() {
    const RUNS: u64 = 100;
    let vault = clinic(&key());
    for aggregates in [
        "COUNT(*), SUM(x)",
        "AVG(x), STDDEV(x)",
        "SUM(unbounded), AVG(unbounded)",
        "QUANTILE_DISC(x, 0.5)",
    ] {
        for (sample, groups) in [
            ("", ""),
            ("", "GROUP BY high"),
            ("TABLESAMPLE (300 ROWS)", ""),
            ("TABLESAMPLE BERNOULLI (20)", "GROUP BY high"),
        ] {
            let truths = truth(&vault, &format!("SELECT {aggregates} FROM t {groups}"));
            let sql = format!("SELECT {aggregates} FROM t {sample} {groups}");
            let answers: Vec<_> = (0..RUNS).map(|seed| ask(&vault, &sql, 4.0, seed)).collect();
            for (at, &truth) in truths.iter().enumerate() {
                let covered = answers.iter().filter(|answer| covers(&answer[at], truth)).count();
                let mut widths: Vec<_> = answers.iter().map(|a| a[at].high - a[at].low).collect();
                widths.sort_by(f64::total_cmp);
                let width = widths[widths.len() / 2] / truth;
                println!("{sql}, value {at}: {covered} of {RUNS} cover, {width:.2} of it wide");
                assert!(covered >= 89, "{sql}, value {at}: {covered} of {RUNS}");
                assert!(
                    width < 0.5 || !sample.is_empty() || aggregates.contains("STDDEV"),
                    "{sql}"
                );
            }
        }
    }
}

#[test]
fn a_budget_never_pays_for_the_other_unit() {
    let key = key();
    let [persons, rows] = [clinic(&key), vault_of(&key, (0, 1), [Some(1)])];
    for (owner, other) in [(&persons, &rows), (&rows, &persons)] {
        let ledger = ample(owner);
        let count = Query::new("SELECT COUNT(x) FROM t", epsilon(1.0));
        assert_eq!(owner.query(&count, &ledger, &seeded(1)).unwrap().unit, owner.unit());
        assert_eq!(ledger.balance(owner).unwrap().unwrap().unit, owner.unit());
        assert!(ledger.share_budget(other, owner).is_err());
        let refusal = other.query(&count, &ledger, &seeded(1)).unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Budget);
    }
    assert_eq!([persons.unit(), rows.unit()], [Unit::Person, Unit::Row]);
}

fn recipe(rows: usize, privacy: &str) -> Train {
    let recipe = format!(
        "target = 'high'
        features = ['x']
        layer = [{{ type = 'dense', units = 2 }}]
        sampling = {{ size = 250, epochs = 20, rows = {rows} }}
        privacy = {{ clip = 1, {privacy}, delta = 1e-6 }}
        optimizer = {{ rate = 2 }}"
    );
    Train::new(Recipe::from_toml(&recipe).unwrap())
}

#[test]
fn a_model_learns_from_persons_and_is_scored_on_their_rows() {
    let vault = clinic(&key());
    for hardened in [false, true] {
        let options = seeded(1).hardened(hardened);
        let trained =
            vault.train_once(&recipe(4, "epsilon = 3"), &ample(&vault), &options).unwrap();
        let score = trained.model.evaluate(&vault, &seeded(1)).unwrap();
        assert!(score.accuracy.unwrap() > 0.85, "{score:?}");
    }
}

/// Persons who repeat their one row then train exactly as those rows do by themselves.
#[test]
fn a_persons_gradient_is_the_mean_over_their_rows() {
    let columns = || [("x", Kind::Integer { bounds: Some((0, 50)) }), ("high", Kind::Boolean)];
    let row = |id: i64| [Value::Integer(id % 50), Value::Boolean(id % 50 > 20)];
    let weights = |copies: &dyn Fn(i64) -> usize| {
        let persons = (0..500).map(|id| vec![row(id); copies(id)]);
        let vault = persons_with(&key(), columns(), SLOTS, persons);
        let trained = vault.train_once(&recipe(5, "noise = 1"), &ample(&vault), &seeded(1));
        let file = trained.unwrap().model.to_safetensors().unwrap();
        let last = file[file.len() - 16..].as_chunks().0.iter();
        last.map(|bytes| f32::from_le_bytes(*bytes)).collect::<Vec<_>>()
    };
    let single = weights(&|_| 1);
    let repeated = weights(&|id| 1 + id as usize % SLOTS);
    let fewer = weights(&|id| usize::from(id % 50 < 25));
    let is_near = |other: &[f32]| single.iter().zip(other).all(|(a, b)| (a - b).abs() < 0.02);
    assert!(is_near(&repeated) && !is_near(&fewer), "{single:?}, {repeated:?} and {fewer:?}");
}
