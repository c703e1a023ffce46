//! Nothing that the host sees depends on how many rows a person has.

use super::*;

const PATIENTS: u64 = 400;
const JOBS: [&str; 9] = [
    "query v `SELECT ward, COUNT(*), AVG(cost) FROM visits GROUP BY ward` --epsilon 5",
    "query v `SELECT SUM(visit), MEDIAN(level) FROM tests` --epsilon 5",
    "query v `SELECT SUM(cost) FROM visits TABLESAMPLE (50 ROWS)` --epsilon 5",
    "query v `SELECT SUM(level) FROM tests TABLESAMPLE BERNOULLI (20)` --epsilon 5 --hardened",
    "query v `SELECT AVG(level) FROM tests TABLESAMPLE (50 ROWS)` --epsilon 5 --bootstrap 5",
    "train v --recipe recipe.toml --out model --test test",
    "train v --recipe recipe.toml --out hardened --hardened",
    "sample v --method poisson --size 50 --to poisson",
    "sample v --method swo --size 50 --to swo --hardened",
];

/// All that the host gets of a dataset in which `p0` has these counts of rows, by what shows it.
fn view(first: [u64; 2], dataset: &str, commands: &[&str]) -> Vec<(String, String)> {
    let desk = Desk::new();
    desk.write_clinic(PATIENTS, first);
    desk.write("dataset.toml", dataset);
    // The update changes another person in each dataset, and deletes more of them in one.
    desk.write("new.csv", format!("{VISITS}{},p{},A,1\n", 90 + first[0], 10 + first[0]));
    desk.write("gone.txt", String::from_iter((0..first[0]).map(|at| format!("p{}\n", 50 + at))));

    desk.ok("seal --dataset dataset.toml --to test");

    let mut seen = Vec::new();
    let seal = "seal --dataset dataset.toml --to v --slots 500 --epsilon 1000 --delta 0.01";
    let jobs = commands.iter().map(|job| format!("{job} --threads 1"));
    let update = "update v new.csv --table visits --delete gone.txt";
    for line in [seal.into()].into_iter().chain(jobs).chain([update.into()]) {
        desk.ok(&format!("{line} --trace t"));
        let trace = desk.text("t");
        assert!(trace.lines().count() > 2, "{line}");
        seen.push((format!("the trace of {line}"), trace));

        let size = |name: &String| (name.clone(), desk.read(&format!("v/{name}")).len());
        let sizes: Vec<_> = desk.names("v").iter().map(size).collect();
        seen.push((format!("the sizes after {line}"), format!("{sizes:?}")));

        let mut info = desk.json("info v");
        assert_eq!(info["unit"], "person");
        for name in ["id", "fingerprint"] {
            assert!(info[name].take().is_string());
        }
        seen.push((format!("the info after {line}"), info.to_string()));
    }
    seen
}

#[test]
fn one_row_or_every_slot_gives_the_same_sizes_info_and_traces() {
    let light = view([1, 1], DATASET, &JOBS);
    let heavy = view([VISIT_SLOTS, TEST_SLOTS], DATASET, &JOBS);
    for ((what, light), (_, heavy)) in light.iter().zip(&heavy) {
        assert_eq!(light, heavy, "{what}");
    }
}

/// The variant saves space by giving each person only as many slots as the largest needs.
#[test]
fn slots_that_follow_the_count_of_rows_are_caught_by_every_check() {
    let fitted = DATASET.replace("max_rows = 6", "max_rows = 4");
    let light = view([1, 1], &fitted, &JOBS[..1]);
    let heavy = view([VISIT_SLOTS, TEST_SLOTS], DATASET, &JOBS[..1]);
    for ((what, light), (_, heavy)) in light.iter().zip(&heavy) {
        assert_ne!(light, heavy, "{what}");
    }
}

#[test]
fn a_query_reads_only_the_columns_that_it_names() {
    let desk = Desk::with_clinic(PATIENTS, "");
    let read = |sql: &str| -> u64 {
        desk.ok(&format!("query v `{sql}` --epsilon 1 --rows-per-person 3 --trace t"));
        let trace = desk.text("t");
        let reads =
            trace.lines().filter(|line| line.starts_with("read,") && line.contains("data-"));
        reads.map(|line| line.rsplit(',').next().unwrap().parse::<u64>().unwrap()).sum()
    };
    let whole = desk.read("v/data-000000").len() as u64;
    assert!(read("SELECT SUM(level) FROM tests") < whole / 6);
}

#[test]
fn a_changed_byte_or_a_part_of_an_earlier_version_is_noticed() {
    let desk = Desk::with_clinic(PATIENTS, "");
    let earlier: Vec<_> =
        desk.names("v").iter().map(|name| desk.read(&format!("v/{name}"))).collect();
    // Two updates bring the objects back to their first names.
    desk.write("nobody.txt", "p9999\n");
    desk.ok("update v --delete nobody.txt");
    desk.ok("update v --delete nobody.txt");
    for (name, earlier) in desk.names("v").iter().zip(earlier) {
        let path = format!("v/{name}");
        let good = desk.read(&path);
        assert_eq!(good.len(), earlier.len(), "{name}");
        let flipped = |at: usize| [&good[..at], &[!good[at]], &good[at + 1..]].concat();
        for bad in [earlier, flipped(good.len() / 2), flipped(good.len() - 1)] {
            desk.write(&path, bad);
            desk.fails("info v --verify", 4, "v/");
        }
        desk.write(&path, good);
    }
    desk.ok("info v --verify");
}
