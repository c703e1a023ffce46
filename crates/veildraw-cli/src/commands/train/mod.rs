mod report;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use veildraw::{Recipe, Train, Trained, TrainingTerms, Vault};

use super::apply::{score_text, warn_of_left_out};
use super::budget::remaining_text;
use crate::arguments::{Common, Drawing, size};
use crate::failure::{Failure, Result};
use crate::output::{facts, finish, grouped, note, rounded, rounded_up};
use crate::plain::{self, MODEL_FILE};
use crate::watch::{Progress, Watch};

#[derive(clap::Args)]
#[command(
    after_help = "If it is interrupted, run the same command again to resume.\n\nExample:\n  \
    veildraw train vault --recipe recipes/adult-logistic.toml --test test.csv --out model"
)]
pub(crate) struct Arguments {
    /// The vault to train on
    vault: PathBuf,
    /// The model, its samples, its privacy and its optimizer, in TOML
    #[arg(long, value_name = "FILE")]
    recipe: PathBuf,
    /// Change one key of the recipe, such as sampling.method=swo; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = setting)]
    set: Vec<(String, String)>,
    /// Where the checkpoints go, and in the end the model and its report
    #[arg(long, value_name = "DIR", required_unless_present = "explain")]
    out: Option<PathBuf>,
    /// Safetensors, or a model's directory, to start the layers that they name from
    #[arg(long, value_name = "FILE")]
    weights: Option<PathBuf>,
    /// Files or a vault to score the model on after each epoch; they get no privacy
    #[arg(long, value_name = "INPUT")]
    test: Vec<PathBuf>,
    /// IDX labels; give one for each --test
    #[arg(long, value_name = "FILE", requires = "test")]
    test_labels: Vec<PathBuf>,
    /// A cell of the test records that means a missing value; may be repeated
    #[arg(long, value_name = "TEXT", requires = "test", allow_hyphen_values = true)]
    missing: Vec<String>,
    /// Scale the test images to this size
    #[arg(long, value_name = "WIDTHxHEIGHT", requires = "test", value_parser = size)]
    resize: Option<(u32, u32)>,
    /// Neither clip nor add noise, and charge nothing; the model is NOT private
    #[arg(long)]
    no_privacy: bool,
    /// Begin an unfinished run again from its first step, at no further charge
    #[arg(long)]
    restart: bool,
    /// Check the recipe and show its cost, and spend nothing
    #[arg(long)]
    explain: bool,
    #[command(flatten)]
    drawing: Drawing,
}

pub(crate) fn run(arguments: Arguments, common: &Common) -> Result<()> {
    let recipe = Recipe::from_toml(&veildraw_ingest::read_text(&arguments.recipe)?);
    let recipe = arguments.set.iter().fold(recipe, |recipe, (key, value)| recipe?.with(key, value));
    let recipe = recipe.map_err(Failure::in_file(&arguments.recipe))?;
    let out = arguments.out.as_deref().filter(|_| !arguments.explain);
    let watch = Watch::new("", arguments.drawing.trace.as_deref())?;
    let vault = Vault::open(watch.location(&arguments.vault), &common.key()?)?;
    let (ledger, options) = (common.ledger()?, arguments.drawing.options());
    // A run that was killed while it wrote its model is still open, and writes it again.
    if let Some(out) = out
        && !vault.has_open_run(out, &ledger)?
        && let Some(path) = OUTPUTS.iter().map(|name| out.join(name)).find(|path| path.exists())
    {
        return Err(Failure::input(format!(
            "{}: this already exists; choose another --out",
            path.display()
        )));
    }
    let test = arguments.test(&recipe, &vault, common)?;
    let train = test.iter().cloned().fold(arguments.request(&recipe)?, Train::test);
    let Some(out) = out else {
        let explained = vault.explain_training(&train, &ledger, &options);
        let (terms, affordable) = explained.map_err(Failure::in_file(&arguments.recipe))?;
        let mut json = terms_json(&terms);
        json["affordable"] = affordable.into();
        let verdict = if affordable { "" } else { " The vault's budget does not cover it." };
        return finish(
            common,
            &json,
            &format!("{}\nNothing was spent.{verdict}", terms_text(&terms)),
        );
    };

    let (progress, existed) = (Progress::new("Training"), out.exists());
    let trained = vault.train(
        &train.progress(move |done, total| progress.set(done, total)),
        out,
        &ledger,
        &options,
    );
    let trained = trained.map_err(|error| {
        let _ = (!existed).then(|| fs::remove_dir(out));
        if out.join("checkpoint").exists() {
            error.into()
        } else {
            Failure::in_file(&arguments.recipe)(error)
        }
    })?;
    if let Some(step) = trained.resumed_at {
        note(&format!(
            "Resumed at step {} of {}, without a second charge.",
            grouped(step),
            grouped(trained.terms.steps)
        ));
    }
    if let Some((score, test)) = trained.history.last().and_then(|last| last.test).zip(test) {
        warn_of_left_out(&score, test.records());
    }
    let (mut json, mut text) = summary(&trained, out);
    if let Some(balance) = ledger.balance(&vault)?.filter(|_| trained.terms.guarantee.is_some()) {
        json["remaining"] = json!(balance.remaining);
        text += &format!("\nThe budget has {} left.", remaining_text(&balance));
    }
    store(trained, &recipe, &json, out)?;
    finish(common, &json, &text).and(watch.finish())
}

const OUTPUTS: [&str; 3] = [MODEL_FILE, "report.html", "report.json"];

/// Writes the model and its reports to the disk, and only then gives up the checkpoints.
pub(crate) fn store(trained: Trained, recipe: &Recipe, summary: &Value, out: &Path) -> Result<()> {
    let contents = [
        trained.model.to_safetensors()?,
        report::html(&trained, recipe)?.into(),
        format!("{summary:#}\n").into(),
    ];
    for (path, bytes) in OUTPUTS.map(|name| out.join(name)).iter().zip(contents) {
        let _ = fs::remove_file(path);
        let written = File::create_new(path)
            .and_then(|mut file| file.write_all(&bytes).and_then(|()| file.sync_all()));
        written.map_err(Failure::writing(path))?;
    }
    File::open(out).and_then(|directory| directory.sync_all()).map_err(Failure::writing(out))?;
    Ok(trained.close()?)
}

pub(crate) fn summary(trained: &Trained, out: &Path) -> (Value, String) {
    let (test, [model, report, _]) =
        (trained.history.last().and_then(|last| last.test), OUTPUTS.map(|name| out.join(name)));
    let mut json = terms_json(&trained.terms);
    for (name, value) in [
        ("test_accuracy", json!(test.and_then(|test| test.accuracy))),
        ("test_rmse", json!(test.and_then(|test| test.rmse))),
        ("private", json!(trained.private)),
        ("resumed_at", json!(trained.resumed_at)),
        ("model", json!(model.to_string_lossy())),
        ("report", json!(report.to_string_lossy())),
        ("history", json!(trained.history)),
    ] {
        json[name] = value;
    }
    let score =
        test.map(|test| format!("{} of the test set.\n", score_text(&test))).unwrap_or_default();
    let warning = if trained.private { "" } else { report::not_private(trained) };
    let text = format!(
        "{score}{}{warning}\nThe model is {}, and its report {}.",
        terms_text(&trained.terms),
        model.display(),
        report.display()
    );
    (json, text)
}

fn terms_json(terms: &TrainingTerms) -> Value {
    let mut json = json!(terms);
    let guarantee =
        json.as_object_mut().and_then(|fields| fields.remove("guarantee")).unwrap_or_default();
    ["epsilon", "delta", "neighbours", "clip", "noise"]
        .into_iter()
        .for_each(|name| json[name] = guarantee[name].clone());
    json["accountant"] = json!(terms.guarantee.map(|_| "pld"));
    json
}

fn terms_text(terms: &TrainingTerms) -> String {
    let cap =
        terms.cap.map(|cap| format!(", padded or cut to {}", grouped(cap))).unwrap_or_default();
    let mut lines = vec![
        (
            "samples",
            format!(
                "{}, {} of {} records{cap}",
                terms.method,
                grouped(terms.sample_size),
                grouped(terms.records)
            ),
        ),
        (
            "steps",
            format!(
                "{} in {} epochs, on {} parameters",
                grouped(terms.steps),
                grouped(terms.epochs),
                grouped(terms.parameters)
            ),
        ),
    ];
    if let Some(guarantee) = terms.guarantee {
        lines.push((
            "noise",
            format!("{} times the clip of {}", rounded(guarantee.noise), rounded(guarantee.clip)),
        ));
        lines.push((
            "privacy",
            format!(
                "ε = {}, δ = {}, neighbours: {}",
                rounded_up(guarantee.epsilon),
                rounded(guarantee.delta),
                guarantee.neighbours
            ),
        ));
    }
    facts(&lines)
}

impl Arguments {
    fn test(&self, recipe: &Recipe, vault: &Vault, common: &Common) -> Result<Option<Vault>> {
        if self.test.is_empty() {
            return Ok(None);
        }
        let mut options = veildraw_ingest::Options::default();
        (options.labels, options.missing, options.resize) =
            (self.test_labels.clone(), self.missing.clone(), self.resize);
        let schema = recipe.columns(vault.schema()).map_err(Failure::in_file(&self.recipe))?;
        match plain::records(&self.test, options, schema, common)?.0 {
            test if test.id() == vault.id() => Err(Failure::input(
                "--test is the vault itself, so the report would not be private; use `veildraw evaluate` afterwards",
            )),
            test => Ok(Some(test)),
        }
    }

    fn request(&self, recipe: &Recipe) -> Result<Train> {
        let weights = self.weights.as_deref().map(plain::weights).transpose()?;
        let train = weights.into_iter().fold(Train::new(recipe.clone()), Train::weights);
        let train = if self.no_privacy { train.without_privacy() } else { train };
        Ok(if self.restart { train.restart() } else { train })
    }
}

fn setting(text: &str) -> std::result::Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(key, value)| (key.trim().into(), value.trim().into()))
        .ok_or("write it like sampling.epochs=10")
}
