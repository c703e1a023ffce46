//! Commands are killed, interrupted or failed at each of their operations on the store and the ledger.

use std::collections::BTreeMap;
use std::io::Read;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use super::*;

pub(super) const RECIPE: &str =
    "target = 'old'\nfeatures = ['age']\nlayer = [{ type = 'dense', units = 2 }]
bounds = { age = [20, 70] }\noptimizer = { rate = 1 }\nsampling = { size = 300, epochs = 1 }
privacy = { noise = 20, delta = 1e-6, clip = 1 }";
const RECORDS: u64 = 600;
const CALLS: &str = "openat,mkdir,write,pwrite64,read,pread64,fsync,rename,unlink,unlinkat";
const COMMANDS: [(&str, &str); 4] = [
    ("seal", "seal t.csv --to out --epsilon 1"),
    ("sample", "sample v --method poisson --size 100 --to out --memory 1MiB --threads 1"),
    (
        "query",
        "query v `SELECT COUNT(age) FROM t TABLESAMPLE (200 ROWS)` --epsilon 0.5 --threads 1",
    ),
    ("train", "train v --recipe recipe.toml --out out --threads 1"),
];

pub(super) fn desk() -> Desk {
    let (desk, note) = (Desk::new(), "x".repeat(1500));
    let rows = (0..RECORDS).map(|id| format!("{},{},{note}\n", 20 + id % 50, id % 50 > 25));
    desk.write("t.csv", format!("age,old,note\n{}", String::from_iter(rows)));
    desk.write("recipe.toml", RECIPE);
    desk.ok("seal t.csv --to v --epsilon 10000 --delta 0.01");
    desk
}

impl Desk {
    pub(super) fn traced(&self, options: &str, line: &str) -> Output {
        self.command("strace", &format!("-y -s 0 -o log {options} `{VEILDRAW}` {line}"))
            .output()
            .unwrap()
    }

    pub(super) fn charges(&self) -> usize {
        self.json("budget v")["jobs"].as_array().unwrap().len()
    }

    /// Removes a command's work, so that it takes the same steps next time.
    pub(super) fn reset(&self) {
        let _ = fs::remove_dir_all(self.path("out"));
        let pools = self.names("v").into_iter().filter(|name| name.starts_with("pool"));
        pools.for_each(|name| fs::remove_file(self.path(&format!("v/{name}"))).unwrap());
    }

    /// Each system call of a command that touches its files, and which of that kind it is.
    pub(super) fn operations(&self, line: &str) -> Vec<(String, u64)> {
        self.operations_between(line, || self.reset())
    }

    /// The same, for a command whose work `undo` removes.
    pub(super) fn operations_between(&self, line: &str, undo: impl Fn()) -> Vec<(String, u64)> {
        self.ok(line);
        undo();
        assert!(self.traced(&format!("-e trace={CALLS}"), line).status.success());
        undo();
        let (log, mut counts) = (String::from_utf8(self.read("log")).unwrap(), BTreeMap::new());
        let (here, mut journal) = (self.0.path().to_str().unwrap(), 0);
        let numbered = log.lines().filter_map(|call| {
            let (name, rest) = call.split_once('(')?;
            let nth = *counts.entry(name).and_modify(|count| *count += 1).or_insert(1);
            // SQLite has its own tests, so a fifth of its reads and writes will do.
            let is_page = rest.contains(".ledger") && name.starts_with('p');
            journal += u64::from(is_page);
            let is_ours = rest.replace(&format!("AT_FDCWD<{here}>"), "").contains(here)
                || ["mkdir", "rename", "unlink"].contains(&name);
            (is_ours && (!is_page || journal % 5 == 0)).then(|| (name.to_owned(), nth))
        });
        numbered.collect()
    }

    /// Checks what a command left, and that it then runs to its end.
    fn recovers(
        &self,
        (name, line): (&str, &str),
        output: &Output,
        jobs_before: usize,
        what: &str,
    ) {
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(!message.contains("panicked"), "{what}: {message}");
        assert!(
            output.status.success()
                || output.status.signal().is_some()
                || message.contains("error: "),
            "{what}"
        );
        let exists = |name: &str| self.path("out").join(name).exists();
        let is_done = match name {
            "query" | "train" => false,
            _ => exists("manifest"),
        };
        if ["query", "train"].contains(&name) {
            let released = !output.stdout.is_empty() || exists("model.safetensors");
            assert!(
                (jobs_before + usize::from(released)..=jobs_before + 1).contains(&self.charges()),
                "{what}"
            );
        }
        assert!(
            is_done || ["query", "train"].contains(&name) || !output.status.success(),
            "{what}"
        );
        if !is_done {
            let again = self.run(line);
            let message = String::from_utf8_lossy(&again.stderr);
            // A run that had ended keeps its model, and is not paid for again.
            let had_ended =
                name == "train" && exists("report.json") && message.contains("already exists");
            assert!(again.status.success() || had_ended, "{what}: {message}");
        }
        match name {
            "seal" => {
                assert_eq!(self.json("info out --verify")["records"], RECORDS, "{what}");
                assert_eq!(self.json("budget out")["budget"]["epsilon"], 1.0, "{what}");
            }
            "sample" => assert_eq!(self.json("info out --verify")["samples"], 6, "{what}"),
            "train" => drop(self.ok("evaluate out t.csv")),
            _ => {}
        }
        self.reset();
    }
}

/// The options of strace that kill a command at this operation, and those that fail it.
pub(super) fn faults_at(call: &str, nth: u64) -> [String; 2] {
    let error = if call.contains("read") || call.starts_with("unlink") { "EIO" } else { "ENOSPC" };
    // A disk stays full, so every later write fails too.
    let later = if call == "pwrite64" { "+" } else { "" };
    [format!("signal=KILL:when={nth}"), format!("error={error}:when={nth}{later}")]
        .map(|fault| format!("-e trace={call} -e inject={call}:{fault}"))
}

fn inject_at_each_operation(command: (&str, &str)) {
    let desk = desk();
    let operations = desk.operations(command.1);
    let mut failures = 0;
    for fault in operations.iter().flat_map(|(call, nth)| faults_at(call, *nth)) {
        let before = desk.charges();
        let output = desk.traced(&fault, command.1);
        failures += usize::from(!output.status.success());
        desk.recovers(command, &output, before, &format!("{} with {fault}", command.0));
    }
    assert!(operations.len() > 15 && failures > operations.len(), "{failures} of {operations:?}");
    desk.ok("info v --verify");
}

#[test]
#[ignore = "needs strace; scripts/test installs it"]
fn installed_strace_kills_and_fails_seal_and_sample() {
    COMMANDS[..2].iter().copied().for_each(inject_at_each_operation);
}

#[test]
#[ignore = "needs strace; scripts/test installs it"]
fn installed_strace_kills_and_fails_a_query() {
    inject_at_each_operation(COMMANDS[2]);
}

#[test]
#[ignore = "needs strace; scripts/test installs it"]
fn installed_strace_kills_and_fails_training() {
    inject_at_each_operation(COMMANDS[3]);
}

#[test]
#[ignore = "needs strace; scripts/test installs it"]
fn installed_strace_sends_ctrl_c_and_nothing_is_left() {
    let (desk, status) = (desk(), fs::read_to_string("/proc/self/status").unwrap());
    // Tests that run in a script's background have SIGINT ignored, and so has the command.
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:")).unwrap();
    let is_ignored = u64::from_str_radix(ignored.trim(), 16).unwrap() & 2 != 0;
    for line in [COMMANDS[0].1, COMMANDS[1].1, "unseal v --out out"] {
        // The signal arrives while the first object is being written.
        let interrupt =
            |signal| desk.traced(&format!("-e inject=write:signal={signal}:when=1"), line);
        assert_eq!(
            interrupt(if is_ignored { "TERM" } else { "INT" }).status.signal(),
            Some(if is_ignored { 15 } else { 2 }),
            "{line}"
        );
        assert!(
            !desk.path("out").exists() && desk.names("v") == ["data-000000", "manifest"],
            "{line}"
        );
        // The control: a signal that cannot be caught does leave its work.
        interrupt("KILL");
        assert!(desk.path("out").exists());
        let _ = fs::remove_file(desk.path("out"));
        desk.reset();
    }
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let desk = desk();
    for line in [
        "unseal v",
        "unseal v --json",
        "budget v",
        "schema t.csv",
        "completions bash",
        COMMANDS[2].1,
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut child =
            desk.command(VEILDRAW, line).stdout(writer).stderr(Stdio::piped()).spawn().unwrap();
        let mut message = String::new();
        child.stderr.take().unwrap().read_to_string(&mut message).unwrap();
        assert!(child.wait().unwrap().success() && message.is_empty(), "{line}: {message}");
    }
}
