//! What was stored in each format version still opens. Never regenerate these files.

mod coverage;

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use veildraw::own_loop::{LoopRequest, PaidSteps};
use veildraw::{Epoch, Method, Model, Neighbours, Recipe, Train, Unit};

use super::*;

#[test]
fn every_golden_file_opens_and_is_checked() {
    coverage::check_all(&[
        (&["key-v1", "vault-v1"], a_version_1_vault_opens),
        (&["pieces-v1"], a_version_1_vault_in_pieces_opens),
        (&["epoch-v1"], a_version_1_epoch_opens),
        (&["ledger-v1"], a_version_1_ledger_opens),
        (&["ledger-v2"], a_version_2_ledger_has_its_answer_and_its_attempt),
        (&["run-v1"], a_version_1_run_resumes_and_its_model_predicts),
        (&["pool-v1"], a_version_1_pool_gives_its_unused_samples),
        (&["pytorch-v1"], a_version_1_ledger_has_its_named_run),
        (&["persons-v2", "ledger-v3"], a_vault_of_persons_opens_with_its_budget_epoch_and_model),
    ]);
}

fn a_version_1_vault_opens(golden: &Path) {
    let vault = Vault::open(golden.join("vault-v1"), &owner(golden)).unwrap();
    assert_eq!(integers(&vault), [1, 2, 3, 4, 5, 6]);
    assert_eq!(vault.schema().columns()[1].kind(), &Kind::Text { max_bytes: 16 });
}

fn a_version_1_vault_in_pieces_opens(golden: &Path) {
    let vault = Vault::open(golden.join("pieces-v1"), &owner(golden)).unwrap();
    assert_eq!(integers(&vault), [1, 2, 3, 4, 5]);
}

fn a_version_1_epoch_opens(golden: &Path) {
    let epoch = Epoch::open(golden.join("epoch-v1"), &owner(golden)).unwrap();
    assert_eq!(
        (epoch.method(), epoch.cap(), epoch.is_private()),
        (Method::Poisson, Some(4), false)
    );
    let read = |number| {
        let read = epoch
            .read(number, |sample| sample.records().map(|r| r.to_vec()).collect::<Vec<_>>())
            .unwrap();
        read.iter().map(|record| first_integer(epoch.schema(), record)).collect::<Vec<_>>()
    };
    let samples: Vec<_> = (0..epoch.samples()).map(read).collect();
    assert_eq!(format!("{samples:?}"), "[[2, 3], [1], [6, 5], [], [2, 4, 5, 6], [1, 5]]");
}

fn a_version_1_ledger_opens(golden: &Path) {
    let ledger = Ledger::open(golden.join("ledger-v1")).unwrap();
    let vault = Vault::open(golden.join("vault-v1"), &owner(golden)).unwrap();

    let balance = ledger.balance(&vault).unwrap().unwrap();
    assert_eq!(balance.budget.order(), Some(23.63));
    assert_eq!(balance.budget.neighbours(), Neighbours::ZeroOut);
    assert!((balance.remaining.epsilon - 0.540693434).abs() < 1e-9);
    let jobs = ledger.jobs(&vault).unwrap();
    assert_eq!((jobs.len(), jobs[0].cost.epsilon), (1, 0.01));
    assert_eq!(jobs[0].description, "SELECT COUNT(x) FROM t");
    assert_eq!(ledger.balance_at("/data/vault").unwrap().unwrap().jobs, 1);
}

/// It holds a named query, and a named run whose one attempt took its first step.
fn a_version_2_ledger_has_its_answer_and_its_attempt(golden: &Path) {
    let key = golden.join("key-v1");
    fs::copy(golden.join("ledger-v2"), Ledger::path_beside(&key)).unwrap();
    let ledger = Ledger::beside(&key).unwrap();
    let vault = Vault::open(golden.join("vault-v1"), &owner(golden)).unwrap();

    let query = Query::new("SELECT COUNT(x) FROM t WHERE x > 2", epsilon(100.0));
    let answer = vault.query(&query, &ledger, &Options::new().name("count")).unwrap();
    assert!(answer.stored);
    assert_eq!(answer.estimates()[0].value, 4.0);

    let request = r#"{"method": "swo", "size": 2, "epochs": 1, "parameters": 1, "clip": 1,
        "noise": 5, "delta": 1e-6}"#;
    let request: LoopRequest = serde_json::from_str(request).unwrap();
    let (mut steps, _) =
        PaidSteps::open(&vault, &request, Some("run"), key, Options::new()).unwrap();
    assert_eq!(steps.left(), 2);
    assert!(!steps.refund().unwrap());
    assert_eq!(ledger.jobs(&vault).unwrap().len(), 2);
}

fn a_version_1_run_resumes_and_its_model_predicts(golden: &Path) {
    let directory = tempfile::tempdir().unwrap();
    for name in ["checkpoint", "checkpoint-0b"] {
        fs::copy(golden.join("run-v1").join(name), directory.path().join(name)).unwrap();
    }
    let ledger = Ledger::open(golden.join("run-v1/ledger")).unwrap();
    let vault = Vault::open(golden.join("run-v1/vault"), &owner(golden)).unwrap();
    let recipe = Recipe::from_toml(&fs::read_to_string(golden.join("run-v1/recipe.toml")).unwrap());
    let trained =
        vault.train(&Train::new(recipe.unwrap()), directory.path(), &ledger, &seeded(1)).unwrap();
    assert_eq!((trained.resumed_at, ledger.jobs(&vault).unwrap().len()), (Some(2), 1));

    let model =
        Model::from_safetensors(&fs::read(golden.join("run-v1/model.safetensors")).unwrap());
    for model in [model.unwrap(), trained.model] {
        assert_eq!(model.evaluate(&vault, &seeded(1)).unwrap().accuracy, Some(1.0));
    }
}

/// Each record's `x` is another power of two, so a sum says which two records a sample has.
fn a_version_1_pool_gives_its_unused_samples(golden: &Path) {
    let place = golden.join("pool-v1/vault").canonicalize().unwrap();
    let vault = Vault::open(&place, &owner(golden)).unwrap();
    assert_eq!(integers(&vault), [1, 2, 4, 8, 16, 32, 64, 128]);
    let mut records = Vec::new();
    let keep = |record: &[u8]| {
        records.push(record.to_vec());
        Ok::<_, veildraw::Error>(())
    };
    vault.unseal(keep).unwrap();
    let others = |record| [1, 2, 3, 4].map(|column| vault.schema().get(column, record));
    let first = [Value::Float(0.5), Value::Category(1), Value::Boolean(true), Value::Date(2)];
    assert_eq!([others(&records[0]), others(&records[1])], [first, [Value::Missing; 4]]);

    // A pool serves only the path that it was drawn at.
    let ledger = golden.join("pool-v1/ledger");
    let moved = "UPDATE pools SET place = ?";
    let database = rusqlite::Connection::open(&ledger).unwrap();
    database.execute(moved, [place.as_os_str().as_bytes()]).unwrap();
    drop(database);

    let ledger = Ledger::open(ledger).unwrap();
    let query = Query::new("SELECT SUM(x) FROM t TABLESAMPLE (2 ROWS)", epsilon(1e7));
    let label = fs::read(place.join("pool-0")).unwrap();
    for sum in [8 + 16, 1 + 64, 2 + 64] {
        let answer = vault.query(&query, &ledger, &Options::new()).unwrap();
        assert_eq!(answer.estimates()[0].value, 4.0 * f64::from(sum));
    }
    assert_eq!(fs::read(place.join("pool-0")).unwrap(), label);
}

/// `tests/python/test_golden.py` resumes it.
fn a_version_1_ledger_has_its_named_run(golden: &Path) {
    let vault = Vault::open(golden.join("pytorch-v1/vault"), &owner(golden)).unwrap();
    assert_eq!(integers(&vault), [1, 2, 3, 4, 5, 6, 7, 8]);
    let jobs = Ledger::open(golden.join("pytorch-v1/ledger")).unwrap().jobs(&vault).unwrap();
    let [job] = jobs.as_slice() else { panic!("{jobs:?}") };
    assert_eq!((job.kind.as_str(), job.private), ("train", true));
    assert!(job.description.starts_with("golden: 2 parameters"), "{job:?}");
}

/// It has four slots and three persons, one of whom an update added.
fn a_vault_of_persons_opens_with_its_budget_epoch_and_model(golden: &Path) {
    let vault = Vault::open(golden.join("persons-v2/vault"), &owner(golden)).unwrap();
    assert!(vault.records() == 4 && vault.is_padded());
    let rows = |table: usize| {
        let schema = vault.schema().tables()[table].schema();
        let mut rows = Vec::new();
        let keep = |row: &[u8]| {
            rows.push(format!("{:?}", [0, 1].map(|column| schema.get(column, row))));
            Ok::<_, veildraw::Error>(())
        };
        vault.unseal_table(table, keep).unwrap();
        rows.sort();
        rows.join(" ").replace("Integer", "").replace("Float", "").replace(['(', ')'], "")
    };
    assert_eq!(rows(0), "[1, 10] [1, 11] [2, 20] [3, 30]");
    assert_eq!(rows(1), "[10, -0.07] [11, 1.5] [11, Missing] [30, 3.25]");
    assert_eq!(rows(2), "[7, 8]");

    let balance = Ledger::open(golden.join("ledger-v3")).unwrap().balance(&vault).unwrap().unwrap();
    assert_eq!((balance.unit, balance.jobs), (Unit::Person, 2));
    assert!((balance.spent.epsilon - 2.999).abs() < 1e-3);

    let epoch = Epoch::open(golden.join("persons-v2/epoch"), &owner(golden)).unwrap();
    epoch.verify().unwrap();
    assert_eq!((epoch.samples(), epoch.schema()), (2, vault.schema()));

    let model = fs::read(golden.join("persons-v2/model.safetensors")).unwrap();
    let score = Model::from_safetensors(&model).unwrap().evaluate(&vault, &seeded(1)).unwrap();
    assert_eq!(score.records, 4);
}

fn owner(golden: &Path) -> Key {
    Key::load(golden.join("key-v1")).unwrap()
}
