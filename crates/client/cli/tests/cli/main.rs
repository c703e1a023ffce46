//! The `veildraw` command, run as a user runs it.
#![allow(clippy::unwrap_used, clippy::panic)]

mod account;
mod attest;
mod budget;
mod commands;
mod faults;
mod following;
mod hardened;
mod host;
mod persons;
mod pool;
mod questions;
mod reading;
mod real_data;
mod refusals;
mod spent_for_nothing;
mod text;
mod train;

use std::fmt::Write;
use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::Value;

/// A directory to work in, with its own home and so its own default key.
struct Desk(tempfile::TempDir);

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With a vault `v` of `records` records, in which `id` counts from 0.
    fn with_vault(records: u64) -> Self {
        let desk = Self::new();
        desk.seal_people("v", records, 0);
        desk
    }

    fn seal_people(&self, to: &str, records: u64, variant: u64) {
        let mut csv = String::from("id,age,city\n");
        for id in 0..records {
            let city = ["Oslo", "Lima"][(id + variant) as usize % 2];
            writeln!(csv, "{id},{},{city}", 20 + (id + variant) % 50).unwrap();
        }
        self.write("people.csv", csv);
        self.ok(&format!("seal people.csv --to {to} --epsilon 1000"));
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    fn names(&self, directory: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(directory)).unwrap();
        let mut names: Vec<_> =
            entries.map(|e| e.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// Words are split at spaces, except between backticks.
    fn command(&self, program: &str, line: &str) -> Command {
        let words = line.split('`').enumerate().flat_map(|(at, part)| {
            if at % 2 == 1 { vec![part] } else { part.split_whitespace().collect() }
        });
        let mut command = Command::new(program);
        command.args(words).current_dir(self.0.path()).env("HOME", self.0.path());
        command.env_remove("XDG_DATA_HOME").env_remove("VEILDRAW_KEY");
        command
    }

    fn run(&self, line: &str) -> Output {
        self.command(VEILDRAW, line).output().unwrap()
    }

    #[track_caller]
    fn ok(&self, line: &str) -> String {
        let output = self.run(line);
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// Checks the exit code, that there is no result, and part of the message. Gives the message.
    #[track_caller]
    fn fails(&self, line: &str, code: i32, part: &str) -> String {
        let output = self.run(line);
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(code), "{line}: {message}");
        assert!(output.stdout.is_empty(), "{line} printed a result");
        assert!(message.contains(part), "{line}: {message}");
        message
    }
}

const VEILDRAW: &str = env!("CARGO_BIN_EXE_veildraw");

/// Every method with every algorithm, as arguments.
fn samplers() -> impl Iterator<Item = String> {
    let algorithms = ["--algorithm direct", "--algorithm two-shuffle", "--hardened"];
    let with = move |method| algorithms.map(|algorithm| format!("--method {method} {algorithm}"));
    ["poisson", "swo", "shuffle"].into_iter().flat_map(with)
}
