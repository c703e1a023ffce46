//! The demo's second vault: made-up visits to a clinic, with several rows for each patient.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use veildraw::{Answer, Epsilon, Ledger, Options, Query, Table, Vault};
use veildraw_app::answer::answer_json;
use veildraw_app::seal::{SealRequest, seal};
use veildraw_app::text::{grouped, rounded, table};
use veildraw_app::{Context, Error};
use veildraw_dp::Seed;

use crate::answer::{guarantee, interval};
use crate::failure::Result;

const PATIENTS: u64 = 5000;
const WARDS: [&str; 3] = ["cardiology", "oncology", "surgery"];
const QUESTIONS: [(&str, &str); 3] = [
    ("Visits", "SELECT COUNT(*) FROM visits"),
    ("Average cost of a visit", "SELECT AVG(cost) FROM visits"),
    ("Patients over 65", "SELECT COUNT(*) FROM patients WHERE age > 65"),
];

/// What was sealed and asked.
pub(super) struct Clinic {
    pub(super) vault: Vault,
    /// Each question, its exact answer and its private one.
    asked: Vec<(&'static str, f64, Answer)>,
}

impl Clinic {
    /// Writes the files into `folder`, seals them into its `vault`, and asks.
    pub(super) fn run(folder: &Path, ledger: &Ledger, context: &Context) -> Result<Self> {
        let [patients, visits] = made_up();
        let dataset = include_str!("../../data/clinic.toml").into();
        fs::create_dir_all(folder).map_err(Error::writing(folder))?;
        for (name, text) in
            [("patients.csv", patients), ("visits.csv", visits), ("dataset.toml", dataset)]
        {
            let path = folder.join(name);
            fs::write(&path, text).map_err(Error::writing(&path))?;
        }
        let request =
            SealRequest::of_dataset(folder.join("dataset.toml"), folder.join("vault"), 10.0);
        let vault = seal(&request, context)?.vault;
        let asked = QUESTIONS.iter().map(|&(question, sql)| {
            let answer =
                vault.query(&Query::new(sql, Epsilon::new(1.0)?), ledger, &Options::new())?;
            Ok((question, exact(&vault, sql)?, answer))
        });
        Ok(Self { asked: asked.collect::<Result<_>>()?, vault })
    }

    pub(super) fn text(&self) -> String {
        let mut rows = vec![
            ["", "true", "private", "95% interval", "each patient clipped to"]
                .map(String::from)
                .into(),
        ];
        for (question, truth, answer) in &self.asked {
            let estimate = answer.estimates()[0];
            let limits = answer.tables[0].clipping.iter();
            let limits: Vec<_> =
                limits.map(|limit| format!("{} {}", limit.of, rounded(limit.norm))).collect();
            rows.push(vec![
                question.to_string(),
                rounded(*truth),
                rounded(estimate.value),
                interval(estimate),
                limits.join(", "),
            ]);
        }
        format!(
            "Sealed {} made-up patients, each with all their visits as one record, and asked.\n\n{}\n   Each: {}",
            grouped(PATIENTS),
            table(&rows, 1),
            guarantee(&self.asked[0].2)
        )
    }

    pub(super) fn to_json(&self) -> Value {
        let answers = self
            .asked
            .iter()
            .map(|(_, truth, answer)| json!({ "truth": truth, "answer": answer_json(answer) }));
        json!({ "persons": PATIENTS, "answers": answers.collect::<Vec<_>>() })
    }
}

fn exact(vault: &Vault, sql: &str) -> Result<f64> {
    let tables = vault.query_without_privacy(sql, &BTreeMap::new(), &Options::new())?;
    Ok(tables.iter().flat_map(Table::estimates).map(|estimate| estimate.value).sum())
}

/// The same two files every time. Most patients come a few times, and some come very often.
fn made_up() -> [String; 2] {
    let mut random = Seed::fixed(1).stream(0);
    let mut patients = String::from("patient,age\n");
    let mut visits = String::from("patient,ward,nights,cost\n");
    for patient in 1..=PATIENTS {
        let age = 18 + random.below(75);
        let _ = writeln!(patients, "{patient},{age}");
        for _ in 0..40 {
            let ward = random.below(3);
            let nights = random.below(3 + age / 15 + 2 * ward);
            let cents = 20_000 + 35_000 * nights + random.below(30_000);
            let _ = writeln!(
                visits,
                "{patient},{},{nights},{}.{:02}",
                WARDS[ward as usize],
                cents / 100,
                cents % 100
            );
            if random.below(2 + age / 20) == 0 {
                break;
            }
        }
    }
    [patients, visits]
}
