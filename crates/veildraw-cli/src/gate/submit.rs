use std::fs;
use std::path::PathBuf;

use serde_json::json;
use veildraw::hosted::{Job, Outcome};
use veildraw::{Key, Options};
use veildraw_gate::client::{Gate, Released, Submission};
use veildraw_gate::protocol::{GrantStatus, JobId, JobStatus, Name, State};

use super::{SIMULATED, Trust, add_receipt, grant, time};
use crate::answer;
use crate::arguments::Common;
use crate::commands::apply::warn_of_left_out;
use crate::commands::budget::remaining_text;
use crate::commands::train::{self, Course};
use crate::commands::{itemsets, query, regress};
use crate::failure::{Failure, Result};
use crate::output::{columns_json, columns_text, facts, finish, grouped, note, write_to};
use crate::watch::Progress;

#[derive(clap::Args)]
#[command(
    after_help = "The same command again gives the same result, and is not charged again.\n\nExamples:\n  \
    veildraw submit list --policy policy.toml\n  \
    veildraw submit query north,south 'SELECT COUNT(*) FROM data' --epsilon 0.1 --policy policy.toml"
)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    trust: Trust,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show the vaults that you may use, their columns, and what their grants have left
    List,
    /// Answer SQL
    Query(On<query::Question>),
    /// Fit a linear regression
    Regress(On<regress::Question>),
    /// Find the most frequent itemsets
    Itemsets(On<itemsets::Question>),
    /// Train a model; a test set stays here, and scores only the final model
    Train(On<Course>),
    /// Show where a job is
    Status {
        /// The job's id
        id: JobId,
    },
    /// Drop a job that waits, for free, or stop one that runs, which stays charged
    Cancel {
        /// The job's id
        id: JobId,
    },
}

#[derive(clap::Args)]
struct On<Q: clap::Args> {
    #[command(flatten)]
    sending: Sending,
    #[command(flatten)]
    question: Q,
}

#[derive(clap::Args)]
struct Sending {
    /// Every vault of the union, by name or fingerprint, with commas between
    #[arg(value_name = "VAULTS")]
    vaults: String,
    /// Any text. A new label makes a new job of the same request, which is charged again
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    label: String,
    /// Print the job's id and return; the same command without this fetches the result
    #[arg(long, conflicts_with = "receipt")]
    detach: bool,
    /// Save the signed receipt and the gate's evidence, for `veildraw attest FILE`
    #[arg(long, value_name = "FILE")]
    receipt: Option<PathBuf>,
    #[arg(long, hide = true)]
    seed: Option<String>,
    #[arg(long, hide = true)]
    no_privacy: bool,
}

pub(crate) fn run(Arguments { action, trust }: Arguments, common: &Common) -> Result<()> {
    let connect = || trust.connect(&key(common)?);
    let (sending, job, csv) = match &action {
        Action::List => return list(&connect()?, common),
        Action::Status { id } => return print_status(&connect()?.status(*id)?, common),
        Action::Cancel { id } => return print_status(&connect()?.cancel(*id)?, common),
        Action::Train(On { sending, question }) => {
            return train(&connect()?, sending, question, common);
        }
        Action::Query(On { sending, question }) => {
            (sending, Job::query(question.query()?, question.explain), question.asking.csv)
        }
        Action::Regress(On { sending, question }) => {
            (sending, Job::regress(question.regression()?), question.asking.csv)
        }
        Action::Itemsets(On { sending, question }) => {
            (sending, Job::itemsets(question.itemsets()?), question.asking.csv)
        }
    };
    let Some(Released { outcome, receipt, .. }) = sending.send(&connect()?, (job, &[]), common)?
    else {
        return Ok(());
    };
    match outcome {
        Outcome::Answer(answer) => answer::print(&answer, csv, Some(&receipt), common),
        Outcome::Explanation(explanation) => query::print(&explanation, Some(&receipt), common),
        _ => Err(other_kind()),
    }
}

fn train(gate: &Gate, sending: &Sending, course: &Course, common: &Common) -> Result<()> {
    let (recipe, names) = (course.recipe()?, sending.names()?);
    let test = course.test(&recipe, || Ok(gate.schema_of(&names[0])?), common)?;
    let request = course.request(&recipe)?;
    course.out().map(train::check_unused).transpose()?;
    let released = sending.send(gate, Job::train(&request, course.out().is_none())?, common)?;
    let Some(Released { outcome, receipt, .. }) = released else { return Ok(()) };
    let (mut trained, out) = match (outcome, course.out()) {
        (Outcome::Model(trained), Some(out)) => (*trained, out),
        (Outcome::Terms(terms, affordable), None) => {
            return train::explain(&terms, affordable, Some(&receipt), common);
        }
        _ => return Err(other_kind()),
    };
    if let Some((test, last)) = test.zip(trained.history.last_mut()) {
        warn_of_left_out(
            last.test.insert(trained.model.evaluate(&test, &Options::new())?),
            test.records(),
        );
    }
    let (mut json, mut text) = train::summary(&trained, out);
    add_receipt(Some(&receipt), &mut json, &mut text);
    fs::create_dir_all(out).map_err(Failure::writing(out))?;
    train::store(trained, &recipe, &json, out)?;
    finish(common, &json, &text)
}

impl Sending {
    fn names(&self) -> Result<Vec<Name>> {
        Ok(self
            .vaults
            .split(',')
            .map(|name| name.trim().parse())
            .collect::<veildraw::Result<_>>()?)
    }

    /// `None` if it only queued the job.
    fn send(
        &self,
        gate: &Gate,
        (job, weights): (Job, &[u8]),
        common: &Common,
    ) -> Result<Option<Released>> {
        if self.seed.is_some() || self.no_privacy {
            return Err(Failure::input(
                "a gate runs nothing from a fixed seed or without privacy; leave out --seed and --no-privacy",
            ));
        }
        if let Some(path) = self.receipt.as_ref().filter(|path| path.exists()) {
            return Err(Failure::writing(path)(std::io::ErrorKind::AlreadyExists.into()));
        }
        let detach = self.detach && !job.is_explanation();
        let (submission, mut told) =
            (Submission { vaults: self.names()?, job, weights, label: self.label.clone() }, false);
        let status = gate.submit(&submission, || {
            tell(&mut told, "The gate's queue is full. Waiting for room.");
            Ok(())
        })?;
        if detach {
            return print_status(&status, common).map(|()| None);
        }
        let (progress, mut told) = (Progress::new("Training"), false);
        let released = gate.wait(status.id, |state| {
            tell(&mut told, &format!("Waiting for job {}. If you interrupt this, it goes on, and the same command fetches it.", status.id));
            if let &State::Running { step, steps: steps @ 1.. } = state {
                progress.set(step, steps);
            }
            Ok(())
        })?;
        if let Some(path) = &self.receipt {
            write_to(Some(path), |out| Ok(writeln!(out, "{:#}", json!(released.proof))?))?;
        }
        Ok(Some(released))
    }
}

fn tell(told: &mut bool, message: &str) {
    if !std::mem::replace(told, true) {
        note(message);
    }
}

fn print_status(status: &JobStatus, common: &Common) -> Result<()> {
    let text = match &status.state {
        State::Queued { ahead } => format!("is queued behind {ahead} others"),
        State::Running { step, steps: steps @ 1.. } => {
            format!("is at step {} of {}", grouped(step), grouped(steps))
        }
        State::Running { .. } => "is running".into(),
        State::Done { .. } => "is done; the command that submitted it fetches the result".into(),
        State::Failed { error, .. } => {
            format!("has ended: {}", crate::output::printable(&error.to_string()))
        }
    };
    finish(common, &json!(status), &format!("Job {} {text}.", status.id))
}

fn list(gate: &Gate, common: &Common) -> Result<()> {
    let mut grants = gate.grants()?;
    grants.sort_by_key(|grant| (grant.terms.union(), grant.terms.vault.clone()));
    let (mut unions, mut text) = (Vec::new(), String::new());
    for grants in grants.chunk_by(|a, b| a.terms.union() == b.terms.union()) {
        let (schema, mut missing) =
            (gate.schema(grants[0].terms.fingerprint)?, grants[0].terms.union());
        missing.retain(|vault| grants.iter().all(|grant| grant.terms.fingerprint != *vault));
        let mut names: Vec<_> = grants.iter().map(|grant| grant.terms.vault.as_str()).collect();
        names.dedup();
        let line = |grant: &GrantStatus| {
            let (terms, left) = (&grant.terms, remaining_text(&grant.balance()));
            let jobs =
                format!("{} jobs ({})", grouped(terms.jobs - grant.jobs), terms.kinds.join(", "));
            format!(
                "{:.8}, {} records; {left} and {jobs} until {}",
                terms.fingerprint,
                grouped(grant.records),
                time(terms.expires)
            )
        };
        let mut lines: Vec<_> =
            grants.iter().map(|grant| (grant.terms.vault.as_str(), line(grant))).collect();
        lines.extend(
            missing
                .iter()
                .map(|vault| ("?", format!("{vault:.8}, which has no grant for you yet"))),
        );
        text += &format!(
            "Union {}\n{}Columns\n{}\n",
            names.join(","),
            facts(&lines),
            columns_text(&schema)
        );
        let described = grants.iter().map(|grant| {
            let mut json = grant::terms_json(&grant.terms, Some(&grant.spent));
            (json["owner"], json["records"], json["remaining"]) =
                (json!(grant.owner), grant.records.into(), json!(grant.balance().remaining));
            json
        });
        unions.push(json!({ "vaults": names, "missing": missing, "grants": described.collect::<Vec<_>>(), "columns": columns_json(&schema) }));
    }
    text += if unions.is_empty() {
        "No open grant names you. Send owners the output of `veildraw identity`.\n"
    } else {
        ""
    };
    text += if gate.is_simulated() { SIMULATED } else { "" };
    finish(common, &json!({ "unions": unions, "simulated": gate.is_simulated() }), &text)
}

fn key(common: &Common) -> Result<Key> {
    match common.key_path()? {
        path if path.exists() => common.key(),
        path => Err(Failure::input(format!(
            "{}: there is no key here; `veildraw identity` makes one",
            path.display()
        ))),
    }
}

fn other_kind() -> Failure {
    Failure::other(
        "the gate answered with another kind of result; use the gate's version of Veildraw",
    )
}
