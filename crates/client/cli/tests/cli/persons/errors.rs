//! Each mistake is refused with its place and its mend, and leaves no vault.

use super::*;

const SEAL: &str = "seal --dataset dataset.toml --to v";

#[track_caller]
fn refuses(desk: &Desk, line: &str, parts: &[&str]) {
    let message = desk.fails(line, 2, "");
    assert!(parts.iter().all(|part| message.contains(part)), "{parts:?} are not in: {message}");
    assert!(!desk.path("v").exists(), "{message}");
}

#[test]
fn mistakes_in_a_dataset() {
    let desk = Desk::new();
    desk.write_clinic(5, [1, 1]);
    let looping = "via = { column = 'visit', table = 'tests', key = 'visit' }";
    let visits = "dataset.toml, line 2: table \"visits\"";
    let tests = "dataset.toml, line 14: table \"tests\"";
    for (right, wrong, parts) in [
        ("person = \"patient\"", "person = 'nobody'", &[visits, "\"nobody\"", "patient"][..]),
        ("key = \"visit\"", "key = 'number'", &[visits, "\"number\"", "visit"]),
        ("max_rows = 9", "max_rows = 9\ncolumns = ['size']", &[tests, "\"size\"", "level"]),
        ("person = \"patient\"", looping, &[visits, "loop", "`person` in place of `via`"]),
        ("table = \"visits\"", "table = 'stays'", &[tests, "\"stays\"", "name a private table"]),
        ("table = \"visits\"", "table = 'wards'", &[tests, "is public", "name a private table"]),
        ("key = \"visit\"", "key = 'patient'", &[tests, "are integers", "are text", "one type"]),
        ("max_rows = 9", "max_rows = 300000", &[tests, "past the limit", "lower max_rows"]),
        ("max_rows = 9", "", &[tests, "max_rows"]),
        ("public = true", "", &["line 24", "\"wards\"", "`person`", "public"]),
        ("max_rows = 9", "max_row = 9", &["dataset.toml, line 18", "max_rows"]),
    ] {
        assert!(DATASET.contains(right));
        desk.write("dataset.toml", DATASET.replacen(right, wrong, 1));
        refuses(&desk, SEAL, parts);
    }
}

#[test]
fn mistakes_in_the_rows() {
    let desk = Desk::new();
    desk.write_clinic(5, [1, 1]);
    refuses(&desk, &format!("{SEAL} --slots 3"), &["v: ", "5 persons", "3 slots", "give --slots"]);
    let good = desk.text("visits.csv");
    for (row, parts) in [
        ("100,p4,A,1", &["visits.csv", "100", "\"visit\"", "does not repeat"][..]),
        ("9999999,p4,A,1", &["visits.csv, line 11", "\"visit\"", "bytes"]),
        ("9,p4,A,1.005", &["visits.csv, line 11", "\"cost\"", "scale"]),
    ] {
        desk.write("visits.csv", format!("{good}{row}\n"));
        refuses(&desk, SEAL, parts);
    }
}

#[test]
fn mistakes_with_one_table() {
    let desk = Desk::new();
    desk.write_clinic(5, [1, 1]);
    let seal = "seal visits.csv --to v";
    refuses(
        &desk,
        &format!("{seal} --person who --max-rows 3"),
        &["visits.csv", "\"who\"", "patient"],
    );
    refuses(&desk, &format!("{seal} --person cost --max-rows 3"), &["\"cost\"", "cannot be an id"]);
    refuses(&desk, &format!("{seal} --person patient"), &["--max-rows", "schema --person"]);
    refuses(&desk, &format!("{seal} --max-rows 3"), &["--person"]);
}

#[test]
fn jobs_that_cannot_protect_a_person_are_refused_before_any_charge() {
    let desk = Desk::with_clinic(300, "");
    desk.write("public.toml", RECIPE.replace("'visits'", "'wards'"));
    desk.write("many.toml", RECIPE.replace("rows = 3", "rows = 7"));
    for (line, part) in [
        ("regress v --target cost --on visit --epsilon 1", "persons"),
        ("itemsets v --columns ward --epsilon 1", "persons"),
        ("query v `SELECT COUNT(*) FROM stays` --epsilon 1", "visits"),
        ("query v `SELECT COUNT(*) FROM visits` --epsilon 1 --rows-per-person 0", "at least 1"),
        ("train v --recipe public.toml --out model", "is public"),
        ("train v --recipe many.toml --out model", "max_rows"),
    ] {
        desk.fails(line, 2, part);
    }
    assert_eq!(desk.charges(), 0);
}

#[test]
fn spending_is_remembered_however_often_the_unit_changes() {
    let desk = Desk::with_clinic(5, "");
    desk.ok("query v `SELECT COUNT(*) FROM visits` --epsilon 5");
    for seal in ["seal visits.csv --to v --epsilon 9", &format!("{SEAL} --epsilon 9")] {
        fs::remove_dir_all(desk.path("v")).unwrap();
        refuses(&desk, seal, &["ε = 5", "--fresh-budget"]);
        desk.ok(&format!("{seal} --fresh-budget"));
    }
    assert_eq!(desk.json("budget v")["earlier"]["epsilon"], 5.0);
}

#[test]
fn a_free_answer_from_a_public_table_stays_within_memory() {
    let desk = Desk::new();
    desk.write_clinic(5, [1, 1]);
    desk.write(
        "wards.csv",
        (0..20_000).fold("beds\n".into(), |all: String, at| all + &format!("{at}\n")),
    );
    desk.ok(&format!("{SEAL} --epsilon 1"));
    let query = "query v `SELECT beds, COUNT(*) FROM wards GROUP BY 1 LIMIT 1` --epsilon 1";
    desk.fails(&format!("{query} --memory 2MiB"), 2, "memory");
    desk.ok(query);
}
