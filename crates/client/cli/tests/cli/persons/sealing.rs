//! Rows in any order become persons, and come back as the rows that were kept.

use std::collections::BTreeSet;

use super::*;

#[test]
fn tables_come_back_whether_or_not_they_fit_in_memory() {
    let desk = Desk::new();
    desk.write_clinic(6000, [VISIT_SLOTS, TEST_SLOTS]);
    for (vault, memory) in [("held", "256MiB"), ("spilled", "64KiB")] {
        let sealed =
            desk.json(&format!("seal --dataset dataset.toml --to {vault} --memory {memory}"));
        assert_eq!(sealed["records"], 6000);
        for table in ["visits", "tests", "wards"] {
            assert!(desk.rows(vault, table) == sorted_rows(&desk.text(&format!("{table}.csv"))));
        }
    }
}

#[test]
fn rows_without_a_slot_a_person_or_a_parent_are_left_out_and_counted() {
    let desk = Desk::new();
    desk.write_clinic(3, [10, 10]);
    desk.write("visits.csv", desk.text("visits.csv") + "900,,A,1\n");
    desk.write("tests.csv", desk.text("tests.csv") + "900,1\n901,1\n,1\n");
    let of_first = |vault: &str, table: &str| -> Vec<u64> {
        let rows = desk.rows(vault, table);
        let visits = rows.iter().map(|row| row.split(',').next().unwrap().parse().unwrap());
        visits.filter(|visit| !(100..900).contains(visit)).collect()
    };
    for (end, kept) in [("first", [0, 1, 2, 3, 4, 5]), ("last", [4, 5, 6, 7, 8, 9])] {
        let rule = format!("max_rows = 6\nkeep = {{ {end} = 'cost' }}");
        desk.write("dataset.toml", DATASET.replace("max_rows = 6", &rule));
        let output = desk.run(&format!("seal --dataset dataset.toml --to {end}"));
        let told = String::from_utf8(output.stderr).unwrap();
        assert_eq!(of_first(end, "visits"), kept);
        assert_eq!(of_first(end, "tests"), kept, "a test goes with its visit");
        for count in [
            "1 row without a person",
            "4 rows past max_rows",
            "3 rows without a parent",
            "4 rows whose parent",
        ] {
            assert!(told.contains(&format!("left out {count}")), "{told}");
        }
    }

    desk.write("dataset.toml", DATASET);
    let mut ever_kept = BTreeSet::new();
    for vault in 0..20 {
        desk.ok(&format!("seal --dataset dataset.toml --to {vault}"));
        let kept = of_first(&vault.to_string(), "visits");
        assert_eq!(kept.len(), 6);
        ever_kept.extend(kept);
    }
    assert_eq!(ever_kept.len(), 10);
}

#[test]
fn a_sample_has_all_the_rows_of_each_person_in_it() {
    let desk = Desk::with_clinic(300, "");
    for (at, sampler) in samplers().enumerate() {
        desk.ok(&format!("sample v {sampler} --size 30 --seed 1 --to e{at}"));
        let rows = desk.rows(&format!("e{at}"), "visits");
        let first: Vec<_> = rows.iter().filter_map(|row| row.strip_prefix("0,")).collect();
        let patient = |row: &&str| row.split(',').nth(1).unwrap()[1..].parse::<usize>().unwrap();
        let drawn: BTreeSet<_> = first.iter().map(patient).collect();
        assert!(drawn.len() == 30 || sampler.contains("poisson"), "{sampler}");
        assert_eq!(first.len(), drawn.iter().map(|patient| 1 + patient % 3).sum::<usize>());
    }
}

#[test]
fn a_draft_seals_and_never_shows_the_largest_count() {
    let desk = Desk::new();
    desk.write_clinic(50, [23, 23]);
    desk.ok(
        "schema visits.csv tests.csv wards.csv --person patient --public wards --out draft.toml",
    );
    let draft = desk.text("draft.toml");
    let limits = draft.lines().filter_map(|line| line.strip_prefix("max_rows = "));
    let limits: Vec<_> = limits.map(|rest| rest.split(' ').next().unwrap()).collect();
    assert!(limits.len() == 2 && !limits.contains(&"23"), "{draft}");
    assert!(draft.contains("via = { column = \"visit\", table = \"visits\""), "{draft}");
    assert_eq!(desk.json("seal --dataset draft.toml --to v")["records"], 50);
}

#[test]
fn sealing_by_row_names_a_column_that_looks_like_a_person() {
    let desk = Desk::new();
    desk.write_clinic(600, [1, 1]);
    let told = |line| String::from_utf8(desk.run(line).stderr).unwrap();
    assert!(told("seal visits.csv --to v").contains("--person \"patient\""));
    desk.seal_people("w", 600, 0);
    assert!(!told("seal people.csv --to x").contains("--person"));
}

#[test]
fn answers_name_the_unit_and_the_limit_and_only_private_ones_are_charged() {
    let desk = Desk::with_clinic(900, "");
    let sql = "`SELECT SUM(visit) AS s FROM visits`";
    let answer = desk.json(&format!("query v {sql} --epsilon 2 --seed 1"));
    assert_eq!(answer["unit"], "person");
    assert_eq!(answer["clipping"][0]["chosen_privately"], true);
    let text = desk.ok(&format!("query v {sql} --epsilon 2"));
    assert!(text.contains("each person") && text.contains("chosen privately"), "{text}");

    let exact = desk.json("query v `SELECT patient, SUM(cost) AS s FROM visits WHERE visit < 200 GROUP BY 1` --no-privacy");
    let cell = |x: f64| serde_json::json!({"value": x, "low": x, "high": x});
    assert_eq!([&exact["rows"][0]["s"], &exact["rows"][1]["s"]], [&cell(0.25), &cell(3.5)]);
    assert!(exact["private"] == false && exact["rows"][2].is_null());
    let beds = desk.json("query v `SELECT SUM(beds) AS s FROM wards` --epsilon 1");
    assert_eq!(beds["rows"][0]["s"], cell(30.0));
    assert_eq!(desk.json("budget v")["spent"]["epsilon"], 4.0);
}
