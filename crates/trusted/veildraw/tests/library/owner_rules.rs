//! Rules about budgets, keys and manifests that hold for every caller.

use veildraw::{BudgetRequest, Epoch, ErrorKind, Filter, Method, Neighbours, Sampling, Warning};
use veildraw_store::manifest::{self, Unverified};
use veildraw_store::{DirectoryStore, OwnerKey};

use super::*;

fn seal(place: &std::path::Path, key: &Key) -> veildraw::Result<Vault> {
    let schema = Schema::new(vec![Column::new("x", Kind::Integer { bounds: Some((0, 9)) })]);
    let mut writer = Vault::create(place, key, schema.unwrap())?;
    (0..10).try_for_each(|x| writer.push_values(&[Value::Integer(x)]))?;
    writer.finish()
}

#[test]
fn terms_that_a_request_leaves_out_are_inherited_from_the_vault_before() {
    let directory = tempfile::tempdir().unwrap();
    let place = directory.path().join("vault");
    let ledger = Ledger::memory().unwrap();
    let first = seal(&place, &key()).unwrap();
    let request = BudgetRequest::new(epsilon(2.0)).delta(Delta::new(1e-8).unwrap());
    let request = request.neighbours(Neighbours::ZeroOut).filter(Filter::Renyi);
    let budget = ledger.request_budget(&first, &request).unwrap().0.budget;
    first.query(&Query::new("SELECT SUM(x) FROM t", epsilon(0.1)), &ledger, &seeded(1)).unwrap();

    std::fs::remove_dir_all(&place).unwrap();
    let larger = BudgetRequest::new(epsilon(5.0));
    assert!(ledger.resolve_at(&place, &larger).unwrap_err().to_string().contains("earlier vault"));
    let fresh = ledger.resolve_at(&place, &larger.afresh()).unwrap();
    assert_eq!((fresh.delta(), fresh.neighbours()), (1e-8, Neighbours::ZeroOut));
    let second = seal(&place, &key()).unwrap();
    let (balance, _) = ledger.request_budget(&second, &BudgetRequest::new(epsilon(2.0))).unwrap();
    assert_eq!((balance.budget, balance.jobs), (budget, 1));
}

#[test]
fn a_delta_of_one_over_the_records_gets_a_warning() {
    let vault = vault_of(&key(), (0, 9), (0..8).map(Some));
    let warnings = |delta| {
        let request = BudgetRequest::new(epsilon(1.0)).delta(Delta::new(delta).unwrap());
        Ledger::memory().unwrap().request_budget(&vault, &request).unwrap().1
    };
    assert_eq!(warnings(0.125), [Warning::LargeDelta]);
    assert_eq!(warnings(0.124), []);
}

#[test]
fn nothing_is_sealed_around_its_own_key() {
    let directory = tempfile::tempdir().unwrap();
    let place = directory.path().join("vault");
    let key = Key::load_or_create(place.join("keys/key")).unwrap();
    assert!(seal(&place, &key).unwrap_err().to_string().contains("key would be inside"));
    seal(&directory.path().join("vault-2"), &key).unwrap();
}

#[test]
fn a_manifest_that_needs_an_unknown_feature_is_refused_by_name() {
    let directory = tempfile::tempdir().unwrap();
    let [key_file, vault, epoch] =
        ["key", "vault", "epoch"].map(|name| directory.path().join(name));
    let key = Key::load_or_create(&key_file).unwrap();
    let sampling = Sampling::new(Method::Swo, 2);
    seal(&vault, &key).unwrap().sample_to(&epoch, &key, &sampling, &seeded(1)).unwrap();
    let owner = OwnerKey::load(&key_file).unwrap();

    for (place, old, new) in [
        (&vault, r#""schema":"#, r#""persons":4,"schema":"#),
        (&vault, r#""rows":"#, r#""persons":4,"rows":"#),
        (&vault, r#""name":"#, r#""persons":4,"name":"#),
        (&vault, r#""columns":"#, r#""persons":4,"columns":"#),
        (&vault, r#""integer""#, r#""persons""#),
        (&epoch, r#""schema":"#, r#""persons":4,"schema":"#),
        (&epoch, r#""swo""#, r#""persons""#),
    ] {
        let store = DirectoryStore::new(place);
        let sealed = Unverified::fetch(&store).unwrap();
        let Unverified { kind, id, .. } = sealed;
        let domain = match kind {
            manifest::Kind::Vault => owner.vault_key(id).unwrap().domain("manifest").unwrap(),
            manifest::Kind::Epoch => owner.epoch_key(id).unwrap().domain("manifest").unwrap(),
        };
        let json = String::from_utf8(sealed.open(&domain).unwrap().to_vec()).unwrap();
        let open = |json: &str| {
            manifest::write(&store, kind, id, &domain, json.as_bytes()).unwrap();
            match kind {
                manifest::Kind::Vault => Vault::open(place, &key).map(drop),
                manifest::Kind::Epoch => Epoch::open(place, &key).map(drop),
            }
        };
        let error = open(&json.replace(old, new)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Input, "{new}: {error}");
        assert!(error.to_string().contains(r#"needs "persons""#), "{new}: {error}");
        open(&json).unwrap();
    }
}

/// A release that reads only version 1 ignores unknown fields. It refuses a later version by name.
#[test]
fn only_what_version_1_cannot_hold_is_stored_as_version_2() {
    let directory = tempfile::tempdir().unwrap();
    let key_file = directory.path().join("key");
    let key = Key::load_or_create(&key_file).unwrap();
    let plain = Schema::new(vec![Column::new("x", Kind::Integer { bounds: None })]).unwrap();
    let narrow = Schema::new(vec![Column::narrow("x", 2, None)]).unwrap();
    let table = Table::private("t", plain.clone(), Link::Person("x".into()), 1);
    let persons = Schema::of_persons(vec![table]).unwrap();

    for (name, schema, version) in [("a", plain, 1), ("b", narrow, 2), ("c", persons, 2)] {
        let place = directory.path().join(name);
        let mut writer = Vault::create(&place, &key, schema.clone()).unwrap();
        writer.push(&vec![0; schema.width()]).unwrap();
        writer.finish().unwrap();

        let sealed = Unverified::fetch(&DirectoryStore::new(&place)).unwrap();
        let vault_key = OwnerKey::load(&key_file).unwrap().vault_key(sealed.id).unwrap();
        let json = sealed.open(&vault_key.domain("manifest").unwrap()).unwrap();
        let fields: serde_json::Value = serde_json::from_slice(&json).unwrap();
        assert_eq!(fields["version"], version, "{name}");
    }
}
