//! Vaults of persons, from their files to their jobs.

mod errors;
mod host;
mod sealing;
mod update;

use super::*;

const VISIT_SLOTS: u64 = 6;
const TEST_SLOTS: u64 = 9;

/// Patients have visits, visits have tests, and wards are public.
const DATASET: &str = r#"
[[table]]
name = "visits"
input = "visits.csv"
person = "patient"
max_rows = 6
column = [
    { name = "visit", type = "integer", bytes = 3 },
    { name = "patient", type = "text", max_bytes = 8 },
    { name = "ward", type = "category", values = ["A", "B"] },
    { name = "cost", type = "decimal", scale = 2, bytes = 3, bounds = [0, 100] },
]

[[table]]
name = "tests"
input = "tests.csv"
via = { column = "visit", table = "visits", key = "visit" }
max_rows = 9
column = [
    { name = "visit", type = "integer", bytes = 3 },
    { name = "level", type = "integer", bytes = 1, bounds = [0, 9] },
]

[[table]]
name = "wards"
input = "wards.csv"
public = true
"#;
const VISITS: &str = "visit,patient,ward,cost\n";
const TESTS: &str = "visit,level\n";
const RECIPE: &str = "table = 'visits'\ntarget = 'ward'\nlayer = [{ type = 'dense', units = 2 }]
optimizer = { rate = 1 }\nsampling = { size = 100, epochs = 1, rows = 3 }
privacy = { noise = 20, delta = 1e-6, clip = 1 }";

impl Desk {
    /// The files of `patients`, of whom `p0` has `first` visits and tests and the others up to 3.
    /// No patient's rows are together.
    fn write_clinic(&self, patients: u64, first: [u64; 2]) {
        let mut visits = VISITS.to_owned();
        let mut tests = TESTS.to_owned();
        for turn in 0..first[0].max(first[1]).max(3) {
            for patient in 0..patients {
                let own = if patient == 0 { first } else { [1 + patient % 3; 2] };
                let visit = |turn| 100 * patient + turn;
                if turn < own[0] {
                    let ward = ["A", "B"][(patient + turn) as usize % 2];
                    let cost = patient % 90 + turn;
                    writeln!(visits, "{},p{patient},{ward},{cost}.25", visit(turn)).unwrap();
                }
                if turn < own[1] {
                    writeln!(tests, "{},{}", visit(turn % own[0]), (patient + turn) % 10).unwrap();
                }
            }
        }
        self.write("visits.csv", visits);
        self.write("tests.csv", tests);
        self.write("wards.csv", "ward,beds\nA,10\nB,20\n");
        self.write("dataset.toml", DATASET);
        self.write("recipe.toml", RECIPE);
    }

    /// With the vault `v`.
    fn with_clinic(patients: u64, options: &str) -> Self {
        let desk = Self::new();
        desk.write_clinic(patients, [1, 1]);
        desk.ok(&format!(
            "seal --dataset dataset.toml --to v --epsilon 1000 --delta 0.01 {options}"
        ));
        desk
    }

    fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    fn rows(&self, vault: &str, table: &str) -> Vec<String> {
        sorted_rows(&self.ok(&format!("unseal {vault} --table {table}")))
    }
}

/// The lines of a CSV file, without its header.
fn sorted_rows(csv: &str) -> Vec<String> {
    let mut rows: Vec<_> = csv.lines().skip(1).map(str::to_owned).collect();
    rows.sort();
    rows
}
