//! The set of commands.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use clap::{CommandFactory, Parser, Subcommand};
use serde_json::json;
use veildraw_app::Context;

use crate::commands::{
    account, apply, budget, clean, completions, info, plan, sample, schema, seal, train, unseal,
    update,
};
use crate::failure::{Failure, Result};
use crate::gate::{attest, grant, submit};
use crate::jobs::LocalJob;
use crate::session::{Output, Session};
use crate::terminal::Terminal;
use crate::{demo, interrupt};

/// Private data analysis on a host that nobody trusts.
#[derive(Parser)]
#[command(name = "veildraw", version, after_help = "Start with `veildraw demo`.")]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) common: Common,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Common options")]
pub(crate) struct Common {
    /// Print one JSON object
    #[arg(long, global = true)]
    json: bool,
    /// The key file [default: veildraw/key in your data directory]
    #[arg(long, global = true, env = "VEILDRAW_KEY", value_name = "FILE")]
    pub(crate) key: Option<PathBuf>,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Seal census data, ask private questions, train a model, and plot what the host sees
    Demo(demo::Arguments),
    /// Draft a schema, or a dataset of persons, for you to review
    Schema(schema::Arguments),
    /// Encrypt files into a vault
    Seal(seal::Arguments),
    /// Add rows or persons to a vault, or delete persons from it
    Update(update::Arguments),
    /// Show what is public about a vault or an epoch
    Info(info::Arguments),
    /// Draw secret samples and store them encrypted
    Sample(sample::Arguments),
    /// Decrypt a vault or an epoch to CSV, for the key holder
    Unseal(unseal::Arguments),
    #[command(flatten)]
    Job(LocalJob),
    /// Train a model with DP-SGD
    Train(train::Arguments),
    /// Apply a trained model to records
    Predict(apply::Arguments),
    /// Score a trained model on records, without privacy
    Evaluate(apply::Arguments),
    /// Show a vault's budget and its jobs, or give it one
    Budget(budget::Arguments),
    /// Work out the ε of noisy steps on secret samples
    Account(account::Account),
    /// Work out the noise that meets an ε
    Calibrate(account::Calibrate),
    /// Predict the passes, bytes and requests of an epoch
    Plan(plan::Arguments),
    /// Remove the scratch objects, unfinished vaults and uploads that killed processes left
    Clean(clean::Arguments),
    /// Print a script that completes commands in your shell
    Completions(completions::Arguments),
    /// Show the identity by which gates, owners and analysts know your key
    #[command(after_help = "Example:\n  veildraw identity --json")]
    Identity,
    /// Check a gate's evidence, or a saved report, against your policy
    Attest(attest::Arguments),
    /// Lend a gate a vault and a slice of its budget, or take the rest back
    Grant(grant::Arguments),
    /// Run a job at a gate
    Submit(submit::Arguments),
}

/// Runs a command line, whose first word is the program's name, and gives its exit code.
pub fn main(words: impl IntoIterator<Item = OsString>) -> u8 {
    match Cli::try_parse_from(words) {
        Ok(Cli { command, common }) => {
            interrupt::listen();
            let terminal = Arc::new(Terminal::new());
            let context = Context::new(common.key, interrupt::STOP.clone(), terminal);
            let output = if common.json { Output::Json } else { Output::Text };
            let outcome = command.run(&Session { context, output });
            interrupt::end_if_asked(outcome.is_ok());
            outcome.map_or_else(Failure::report, |()| 0)
        }
        Err(usage) => {
            let _ = usage.print();
            usage.exit_code() as u8
        }
    }
}

impl Command {
    pub(crate) fn run(self, session: &Session) -> Result<()> {
        match self {
            Self::Demo(arguments) => demo::run(arguments, session),
            Self::Schema(arguments) => schema::run(arguments, session),
            Self::Seal(arguments) => seal::run(arguments, session),
            Self::Update(arguments) => update::run(arguments, session),
            Self::Info(arguments) => info::run(arguments, session),
            Self::Sample(arguments) => sample::run(arguments, session),
            Self::Unseal(arguments) => unseal::run(arguments, session),
            Self::Job(job) => job.run(session),
            Self::Train(arguments) => train::run(arguments, session),
            Self::Predict(arguments) => apply::predict(arguments, session),
            Self::Evaluate(arguments) => apply::evaluate(arguments, session),
            Self::Budget(arguments) => budget::run(arguments, session),
            Self::Account(arguments) => account::account(arguments, session),
            Self::Calibrate(arguments) => account::calibrate(arguments, session),
            Self::Plan(arguments) => plan::run(arguments, session),
            Self::Clean(arguments) => clean::run(arguments, session),
            Self::Completions(arguments) => completions::run(arguments, Cli::command(), session),
            Self::Identity => {
                let identity = veildraw_app::gate::identity(&session.context)?;
                session.finish(&json!({ "identity": identity }), &identity.to_string())
            }
            Self::Attest(arguments) => attest::run(arguments, session),
            Self::Grant(arguments) => grant::run(arguments, session),
            Self::Submit(arguments) => submit::run(arguments, session),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn has_option(command: &clap::Command, name: &str) -> bool {
        command.get_arguments().any(|argument| argument.get_long() == Some(name))
            || command.get_subcommands().any(|command| has_option(command, name))
    }

    #[test]
    fn every_option_that_is_worded_as_a_keyword_is_a_flag() {
        let command = Cli::command();
        for name in veildraw_app::wording::OPTIONS {
            assert!(has_option(&command, name), "{name}");
        }
    }
}
