//! Unions of vaults of persons.

use veildraw::Unit;
use veildraw::schema::{Link, Person, Table};

use super::*;

/// Each person has three rows, whose `x` is their id.
fn owner(directory: &Path, name: &'static str, persons: i64, slots: usize, rate: i64) -> Owner {
    let rates = Schema::new(vec![Column::new("rate", Kind::Integer { bounds: None })]).unwrap();
    let visits = Table::private("t", schema(), Link::Person("x".into()), slots);
    let tables = Schema::of_persons(vec![visits, Table::public("rates", rates.clone())]).unwrap();
    let key = Key::generate().unwrap();
    let path = directory.join(name);
    let mut writer = Vault::create(&path, &key, tables.clone()).unwrap();
    for x in (0..persons).map(|at| at % 100) {
        let row = [Value::Integer(x), Value::Boolean(x >= 50), Value::Missing, Value::Missing];
        let mut person = Person::new(&tables);
        for _ in 0..3 {
            person.push_values(0, &row, None).unwrap();
        }
        writer.push(person.record()).unwrap();
    }
    let mut row = vec![0; rates.width()];
    rates.set(0, &mut row, Value::Integer(rate)).unwrap();
    writer.write_public(1, |push| push(&row)).unwrap();
    let vault = writer.finish().unwrap();
    let ledger = Ledger::memory().unwrap();
    ledger.set_budget(&vault, budget(1e6)).unwrap();
    Owner { name, key, path, vault, ledger }
}

fn world(south: impl Fn(&Path) -> Owner) -> World {
    let directory = tempfile::tempdir().unwrap();
    World {
        host: Host::start(&directory.path().join("store"), &[]),
        north: owner(directory.path(), "north", 3000, 5, 7),
        south: south(directory.path()),
        analyst: Key::generate().unwrap(),
        directory,
    }
}

#[test]
fn jobs_run_over_the_persons_of_both_owners() {
    let world = world(|directory| owner(directory, "south", 2000, 5, 7));
    let [north, _] = world.grant([1e5, 1e5]);
    let gate = world.gate();
    for from in ["t", "t TABLESAMPLE (4000 ROWS)"] {
        let answer = ask(&gate, sql(&format!("SELECT COUNT(*) FROM {from}"), 1e3), "").unwrap();
        assert_eq!((answer.unit, answer.estimates()[0].value), (Unit::Person, 15_000.0));
    }
    let public = ask(&gate, sql("SELECT SUM(rate) FROM rates", 1.0), "").unwrap();
    assert_eq!(public.estimates()[0].value, 7.0);

    let Released { outcome: Outcome::Model(trained), receipt, .. } =
        run(&gate, &on("north,south", training(10), "")).unwrap()
    else {
        panic!()
    };
    let score = trained.model.evaluate(&world.south.vault, &veildraw::Options::new()).unwrap();
    assert!(score.accuracy.unwrap() > 0.8);
    let charge = receipt.charge.unwrap();
    assert_eq!(charge.unit, Unit::Person);
    world.north.close(&north, &world.host).unwrap();
    assert!((world.north.spent() - 2000.0 - charge.epsilon).abs() < 1e-9);
}

#[test]
fn owners_who_differ_in_unit_slots_or_public_rows_are_refused_for_nothing() {
    type Sealing = fn(&Path) -> Owner;
    let others: [(Sealing, _); 3] = [
        (|directory| Owner::new(directory, "south", 0..100), "the same unit"),
        (|directory| owner(directory, "south", 100, 6, 7), "max_rows"),
        (|directory| owner(directory, "south", 100, 5, 8), "rates"),
    ];
    for (south, part) in others {
        let world = world(south);
        let give = |owner: &Owner, other| {
            owner.give(&world.host.address, &owner.offer(&[other], 1.0, &[&world.analyst]))
        };
        give(&world.north, &world.south).unwrap();
        refused(give(&world.south, &world.north), ErrorKind::Input, part);
    }
}
