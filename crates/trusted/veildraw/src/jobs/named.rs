//! Jobs with a name, whose answer is paid for once however often it is asked for.

use serde::{Deserialize, Serialize};

use super::JobSpec;
use super::answer::Answer;
use crate::budget::StoredAnswer;
use crate::{Error, ErrorKind, Ledger, Options, Result, Vault};

/// All that decides what an answer is.
#[derive(PartialEq, Serialize, Deserialize)]
struct Request {
    job: JobSpec,
    /// An answer from a fixed seed must never serve a private job.
    seed: Option<u64>,
}

/// The stored answer to `job`, if the options name one. Otherwise it is that of `run`.
pub(super) fn answer(
    job: &JobSpec,
    vault: &Vault,
    ledger: &Ledger,
    options: &Options,
    run: impl FnOnce() -> Result<Answer>,
) -> Result<Answer> {
    let Some(name) = &options.name else { return run() };
    if name.trim().is_empty() {
        return Err(Error::input("--name is empty; give a name, or leave it out"));
    }
    let request = Request { job: job.clone(), seed: options.fixed_seed() };
    let text = serde_json::json!(request).to_string();
    let _turn = ledger.lock_jobs()?;
    let Some(stored) = ledger.stored_answer(vault, name)? else {
        let answer = run()?;
        let stored = StoredAnswer { request: text, answer: serde_json::json!(answer).to_string() };
        // The answer has been paid for, so a ledger that has become full does not cost the caller it.
        let not_stored = ledger.store_answer(vault, name, &stored).err();
        return Ok(Answer { not_stored: not_stored.map(|error| error.to_string()), ..answer });
    };
    // A later version may write the same job with more fields.
    let is_same = |earlier: Request| earlier == request;
    if stored.request != text && !serde_json::from_str(&stored.request).is_ok_and(is_same) {
        let earlier = &stored.request;
        return Err(Error::input(format!(
            "the name {name:?} belongs to another job on this vault: {earlier}; ask exactly that job again for its answer, \
             or give this one another --name. Nothing was charged"
        )));
    }
    let answer: Answer = serde_json::from_str(&stored.answer).map_err(|error| {
        let problem = format!("cannot read the answer named {name:?} ({error}); upgrade Veildraw");
        Error::new(ErrorKind::Integrity, problem)
    })?;
    let balance = ledger.balance(vault)?.unwrap_or(answer.balance);
    Ok(Answer { stored: true, balance, ..answer })
}
