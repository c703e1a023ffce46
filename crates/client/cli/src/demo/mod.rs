//! `veildraw demo`: the whole job on public census data, and then persons with many rows.

mod host;
mod model;
mod persons;
mod questions;
mod report;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;
use veildraw::{Budget, Delta, Epsilon, Key, Ledger, Vault};
use veildraw_app::answer::{answer_json, interval_meaning};
use veildraw_app::text::{grouped, rounded, rounded_up, table};
use veildraw_app::{Error, seal};
use veildraw_ingest::{Dataset, Options, read_schema};

use crate::answer::{guarantee, interval};
use crate::describe::remaining_text;
use crate::failure::{Failure, Result};
use crate::session::Session;

const CREDIT: &str = "Adult census data by Barry Becker and Ronny Kohavi, \
                      UCI Machine Learning Repository, CC BY 4.0";

const BUDGET: f64 = 10.0;

/// Marks a directory whose files below the demo may replace.
const MARKER: &str = ".veildraw-demo";
const FILES: [&str; 7] =
    ["adult.csv.gz", "adult.toml", "key", "vault", "report.html", "model", "clinic"];

#[derive(clap::Args)]
#[command(after_help = "Example:\n  veildraw demo --out veildraw-demo")]
pub(crate) struct Arguments {
    /// Where the data, the vault, its key, the report and the model go
    #[arg(long, value_name = "DIR", default_value = "veildraw-demo", value_parser = crate::arguments::local())]
    out: PathBuf,
}

pub(crate) fn run(Arguments { out }: Arguments, session: &Session) -> Result<()> {
    prepare(&out)?;
    let [data, schema, key_path, vault_path, report, model_path, clinic_path] =
        FILES.map(|name| out.join(name));
    let write = |path: &Path, bytes: &[u8]| fs::write(path, bytes).map_err(Error::writing(path));
    write(&data, include_bytes!("../../data/adult.csv.gz"))?;
    write(&schema, include_bytes!("../../data/adult.toml"))?;

    let mut options = Options::default();
    options.schema = Some(read_schema(&schema)?);
    let key = Key::load_or_create(&key_path)?;
    let dataset = Dataset::open(&[data], options, &|_, _| {})?;
    let (writer, _) =
        seal::write(&dataset, (&vault_path).into(), &key, |_, _| {}, &session.context)?;
    let vault = writer.finish()?;
    write(&out.join(MARKER), vault.id().as_bytes())?;
    let views = host::Views::record(&vault_path, &key)?;
    // The data is public, so each run of the demo may start from a whole budget.
    let ledger = Ledger::beside(&key_path)?;
    ledger.start_afresh(&vault, Budget::new(Epsilon::new(BUDGET)?, Delta::new(1e-5)?))?;
    let asked = questions::ask(&vault, &ledger)?;
    let model = model::train(&vault, &ledger, &model_path)?;
    write(&report, report::html(vault.records(), &views, &asked)?.as_bytes())?;

    let clinic =
        persons::Clinic::run(&clinic_path, &ledger, &session.context.with_key(key_path.clone()))?;
    write(&out.join(MARKER), format!("{} {}", vault.id(), clinic.vault.id()).as_bytes())?;

    let mut rows =
        vec![["", "true", "private", "95% interval", "clamped to", "ε"].map(String::from).into()];
    rows.extend(asked.iter().map(|asked| {
        let estimate = asked.answer.estimates()[0];
        let epsilon = asked.answer.epsilon.to_string();
        let truth = rounded(asked.truth);
        let value = rounded(estimate.value);
        vec![asked.question.into(), truth, value, interval(estimate), asked.bounds(), epsilon]
    }));
    let text = format!(
        "1. Sealed {records} records.\n   ({CREDIT})\n\n\
         2. Drew {samples} secret Poisson samples, twice, and watched as the host.\n   {verdict}\n\n\
         3. Asked questions, each on a fresh secret sample.\n\n{table}\n   Each: {guarantee}\n   {meaning}\n\n\
         4. Trained a logistic regression of income with DP-SGD, at ε = {cost}.\n   \
         It is right for {accuracy:.1}% of these records. Its report is {model_report}.\n   \
         The budget of ε = {BUDGET} has {left} left.\n\n\
         5. {clinic}\n\n\
         The report plots what the host saw: {report}\n\n\
         Ask your own:\n  veildraw query {vault} --key {key} --epsilon 0.5 \\\n    \
         \"SELECT AVG(age) FROM adult TABLESAMPLE (4000 ROWS) WHERE gender = 'Female'\"",
        records = grouped(vault.records()),
        clinic = clinic.text(),
        samples = views.samples,
        verdict = views.verdict(),
        table = table(&rows, 1),
        meaning = interval_meaning(&asked[0].answer.tables[0]),
        guarantee = guarantee(&asked[0].answer),
        left = ledger.balance(&vault)?.as_ref().map(remaining_text).unwrap_or_default(),
        cost = rounded_up(model["epsilon"].as_f64().unwrap_or_default()),
        accuracy = 100.0 * model["test_accuracy"].as_f64().unwrap_or_default(),
        model_report = model_path.join("report.html").display(),
        report = report.display(),
        vault = vault_path.display(),
        key = key_path.display(),
    );
    let answers = asked.iter().map(
        |asked| json!({ "sql": asked.sql, "truth": asked.truth, "answer": answer_json(&asked.answer) }),
    );
    let json = json!({
        "records": vault.records(),
        "credit": CREDIT,
        "traces_identical": views.oblivious[0] == views.oblivious[1],
        "answers": answers.collect::<Vec<_>>(),
        "model": model,
        "clinic": clinic.to_json(),
        "vault": vault_path.to_string_lossy(),
        "key": key_path.to_string_lossy(),
        "report": report.to_string_lossy(),
    });
    session.finish(&json, &text)
}

/// Makes room, and touches nothing that an earlier demo did not write. The key is kept, since the
/// user may have sealed other data with it.
fn prepare(out: &Path) -> Result<()> {
    let marker = out.join(MARKER);
    if let Some(name) = FILES.iter().find(|name| !marker.exists() && out.join(name).exists()) {
        let taken = out.join(name);
        return Err(Failure::input(format!(
            "{}: this exists; choose another --out",
            taken.display()
        )));
    }
    // The marker holds the ids of the vaults that the demo made.
    let made = fs::read_to_string(&marker).unwrap_or_default();
    for vault in [out.join("vault"), out.join("clinic/vault")] {
        let earlier = Key::load(out.join("key")).and_then(|key| Vault::open(&vault, &key));
        if earlier.is_ok_and(|earlier| made.split(' ').any(|id| id == earlier.id())) {
            fs::remove_dir_all(&vault).map_err(Error::writing(&vault))?;
        }
    }
    fs::create_dir_all(out).and_then(|()| fs::write(&marker, "")).map_err(Error::writing(out))?;
    Ok(())
}
