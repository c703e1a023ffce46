//! The gate as a process of its own on loopback, with owners and analysts as its clients.
#![allow(clippy::unwrap_used, clippy::panic)]

mod cheating;
mod golden;
mod grants;
mod guarantees;
mod jobs;
mod limits;
mod links;
mod persons;
mod secrecy;

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;
use veildraw::hosted::{JobSpec, Outcome};
use veildraw::schema::{Column, Kind, Schema, Value};
use veildraw::{
    Answer, Budget, Delta, Epsilon, Error, ErrorKind, Key, Ledger, Query, Result, Vault,
};
use veildraw_client::{Body, Gate, Grant, Offer, Policy, Released, Submission};
use veildraw_protocol::{Identity, PublicKey, State};

const MARKER: &str = "PLANTED-7f3a9c51";
const COUNT: &str = "SELECT COUNT(x) FROM t";
const SAMPLED: &str = "SELECT AVG(x) FROM t TABLESAMPLE (100 ROWS)";

/// A running gate, which is killed when it is dropped.
struct Host {
    process: Child,
    address: String,
    store: PathBuf,
}

impl Host {
    fn start(store: &Path, arguments: &[&str]) -> Self {
        let log =
            File::options().append(true).create(true).open(store.with_extension("log")).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_veildraw-gate"));
        command
            .args(["--listen", "127.0.0.1:0", "--simulated", "--json", "--store"])
            .arg(store)
            .args(arguments);
        let (mut process, mut line) =
            (command.stdout(Stdio::piped()).stderr(log).spawn().unwrap(), String::new());
        BufReader::new(process.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let address = serde_json::from_str::<serde_json::Value>(&line).unwrap()["address"]
            .as_str()
            .unwrap()
            .into();
        Self { process, address, store: store.into() }
    }

    fn connect(&self, key: &Key) -> Gate {
        Gate::connect(&self.address, &simulated(), key).unwrap()
    }

    fn kill(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }

    fn terminate(&self) {
        use rustix::process::{Pid, Signal, kill_process};
        kill_process(Pid::from_child(&self.process), Signal::TERM).unwrap();
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.kill();
    }
}

struct Owner {
    name: &'static str,
    key: Key,
    path: PathBuf,
    vault: Vault,
    ledger: Ledger,
}

impl Owner {
    /// With one record for each value of `x`.
    fn new(directory: &Path, name: &'static str, values: impl Iterator<Item = i64>) -> Self {
        let row = |x| {
            let (schema, mut row) = (schema(), vec![0; schema().width()]);
            let values = [
                Value::Integer(x),
                Value::Boolean(x >= 50),
                Value::Boolean(x % 2 == 0),
                Value::Text(MARKER.as_bytes()),
            ];
            values
                .into_iter()
                .enumerate()
                .for_each(|(at, value)| schema.set(at, &mut row, value).unwrap());
            row
        };
        let rows: Vec<_> = (0..100).map(row).collect();
        Self::sealing(directory, name, schema(), values.map(|x| rows[x as usize].clone()))
    }

    fn sealing(
        directory: &Path,
        name: &'static str,
        schema: Schema,
        rows: impl Iterator<Item = Vec<u8>>,
    ) -> Self {
        let (key, path, ledger) =
            (Key::generate().unwrap(), directory.join(name), Ledger::memory().unwrap());
        let mut writer = Vault::create(&path, &key, schema).unwrap();
        rows.for_each(|row| writer.push(&row).unwrap());
        let vault = writer.finish().unwrap();
        ledger.set_budget(&vault, budget(1e6)).unwrap();
        Self { name, key, path, vault, ledger }
    }

    fn offer(&self, with: &[&Owner], slice: f64, analysts: &[&Key]) -> Offer {
        Offer {
            hardened: false,
            name: self.name.parse().unwrap(),
            with: with.iter().map(|other| other.vault.fingerprint().parse().unwrap()).collect(),
            epsilon: epsilon(slice),
            delta: Some(Delta::new(2e-5).unwrap()),
            analysts: analysts.iter().map(|key| identity(key)).collect(),
            kinds: JobSpec::KINDS.map(String::from).into(),
            jobs: 1_000_000,
            lasts: 3600,
        }
    }

    fn give(&self, address: &str, offer: &Offer) -> Result<Grant> {
        let gate = Gate::connect(address, &simulated(), &self.key)?;
        gate.upload(&self.vault, &offer.name, |_| {})?;
        gate.give(&self.vault, offer, &self.ledger)
    }

    fn close(&self, grant: &Grant, host: &Host) -> Result<Grant> {
        grant.close(&self.key, Some(&host.address), &self.ledger)
    }

    fn spent(&self) -> f64 {
        self.ledger.balance(&self.vault).unwrap().unwrap().spent.epsilon
    }
}

/// A gate, an analyst, and two owners. North's 3,000 values are below 50, and south's 2,000 are not.
struct World {
    host: Host,
    north: Owner,
    south: Owner,
    analyst: Key,
    directory: TempDir,
}

impl World {
    fn new(arguments: &[&str]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        Self {
            host: Host::start(&directory.path().join("store"), arguments),
            north: Owner::new(directory.path(), "north", (0..3000).map(|at| at % 50)),
            south: Owner::new(directory.path(), "south", (0..2000).map(|at| 50 + at % 50)),
            analyst: Key::generate().unwrap(),
            directory,
        }
    }

    /// Both owners approve the union, each with its slice.
    fn grant(&self, slices: [f64; 2]) -> [Grant; 2] {
        let give = |owner: &Owner, other, slice| {
            owner.give(&self.host.address, &owner.offer(&[other], slice, &[&self.analyst])).unwrap()
        };
        [give(&self.north, &self.south, slices[0]), give(&self.south, &self.north, slices[1])]
    }

    fn gate(&self) -> Gate {
        self.host.connect(&self.analyst)
    }

    /// What the gate says that each open grant has spent.
    fn spent(&self) -> Vec<f64> {
        self.gate().grants().unwrap().iter().map(|grant| grant.spent.loss.get()).collect()
    }
}

fn schema() -> Schema {
    let x = Column::new("x", Kind::Integer { bounds: Some((0, 99)) });
    let flags = ["high", "even"].map(|name| Column::new(name, Kind::Boolean));
    Schema::new(
        [vec![x], flags.into(), vec![Column::new("note", Kind::Text { max_bytes: 24 })]].concat(),
    )
    .unwrap()
}

fn simulated() -> Policy {
    Policy::default().allow_simulated(true)
}

fn epsilon(value: f64) -> Epsilon {
    Epsilon::new(value).unwrap()
}

fn budget(value: f64) -> Budget {
    Budget::new(epsilon(value), Delta::new(0.1).unwrap())
}

fn identity(key: &Key) -> PublicKey {
    Identity::of(key).unwrap().public()
}

fn on(vaults: &str, job: JobSpec, label: impl ToString) -> Submission<'static> {
    Submission {
        hardened: false,
        vaults: vaults.split(',').map(|name| name.parse().unwrap()).collect(),
        job,
        weights: &[],
        label: label.to_string(),
    }
}

fn sql(sql: &str, cost: f64) -> JobSpec {
    JobSpec::query(Query::new(sql, epsilon(cost)), false)
}

fn training(epochs: u64) -> JobSpec {
    let recipe = format!(
        "target = 'high'\nfeatures = ['x']\nlayer = [{{ type = 'dense', units = 2 }}]\noptimizer = {{ rate = 2 }}\n\
         sampling = {{ size = 250, epochs = {epochs} }}\nprivacy = {{ clip = 1, epsilon = 3, delta = 1e-5 }}"
    );
    JobSpec::Train { recipe, explain: false }
}

fn run(gate: &Gate, submission: &Submission<'_>) -> Result<Released> {
    gate.run(submission, |_| Ok(()))
}

/// A job on north and south.
fn ask(gate: &Gate, job: JobSpec, label: impl ToString) -> Result<Answer> {
    match run(gate, &on("north,south", job, label))?.outcome {
        Outcome::Answer(answer) => Ok(answer),
        other => panic!("{other:?}"),
    }
}

#[track_caller]
fn refused<T>(outcome: Result<T>, kind: ErrorKind, part: &str) {
    let error: Error = outcome.err().unwrap();
    assert!(error.kind() == kind && error.to_string().contains(part), "{error:?}");
}

/// Every file under a directory that is still there when its turn comes.
fn files(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut all: Vec<_> =
        entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect();
    all.sort();
    all
}

fn copy(from: &Path, to: &Path) {
    for file in files(from) {
        let target = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        fs::copy(file, target).unwrap();
    }
}
