//! Each kind of job, through its public call, against the ε that the ledger shows for it.
//!
//! | Fault | The tests that fail |
//! |---|---|
//! | No noise, or half of it | `…_noise_…` compare what is released with what the charged ε needs. |
//! | No clipping | `…_extreme_…` run a job on neighbouring vaults, with one seed and so one noise. |
//! | No charge | `…_charged_…` read the ledger, and ask for more than is left. |
//!
//! What an ε needs comes from theory or from the public accountant, and never from the job's own
//! account of its noise.

/// Gives each case its own tests, so that a fault is seen to fail each of them.
macro_rules! cases {
    ($($name:ident: $case:expr,)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn has_the_noise_that_its_charge_needs() {
                $case.check_noise(&seeded(1));
            }

            #[test]
            fn an_extreme_record_moves_it_by_its_bound() {
                $case.check_clipping();
            }

            #[test]
            fn is_charged_and_refused_beyond_the_budget() {
                $case.check_charge();
            }
        }
    )*};
}

mod itemsets;
mod persons;
mod quantiles;
mod regression;
mod sums;
mod training;

use std::f64::consts::SQRT_2;

use veildraw::accounting::{Draw, Training};
use veildraw::{ErrorKind, Method, Privacy};

use super::*;

/// The draws behind a measured deviation. Its standard error is then at most 4.6%.
const DRAWS: usize = 600;
/// Far past any bounds here.
const EXTREME: i64 = 1_000_000;

/// What the ledger shows for the latest job.
fn charge(ledger: &Ledger, vault: &Vault) -> Privacy {
    ledger.jobs(vault).unwrap().last().unwrap().cost
}

/// The limits are over five standard errors from both the right noise and half of it.
#[track_caller]
fn assert_deviation(what: &str, errors: impl IntoIterator<Item = f64>, needed: f64) {
    let squares: Vec<f64> = errors.into_iter().map(|error| error * error).collect();
    assert!(squares.len() >= DRAWS, "{what}: only {} draws", squares.len());
    let measured = (squares.iter().sum::<f64>() / squares.len() as f64).sqrt();
    println!("{what}: {:.3} of the noise that its charge needs", measured / needed);
    assert!(
        (0.75..1.3).contains(&(measured / needed)),
        "{what}: the deviation is {measured}, and its charge needs {needed}"
    );
}

/// Allows five standard errors.
#[track_caller]
fn assert_frequency(what: &str, outcomes: &[bool], chance: f64) {
    let trials = outcomes.len() as f64;
    let measured = outcomes.iter().filter(|&&happened| happened).count() as f64 / trials;
    let error = (chance * (1.0 - chance) / trials).sqrt();
    println!("{what}: {measured:.3} of the time, for {chance:.3} ± {error:.3}");
    assert!(
        (measured - chance).abs() < 5.0 * error,
        "{what}: the frequency is {measured}, and its charge needs {chance}"
    );
}

/// A job of this `cost` needs a budget, is listed in the ledger, and does not fit in it twice.
#[track_caller]
fn assert_charged<T>(
    what: &str,
    vault: &Vault,
    cost: f64,
    job: impl Fn(&Ledger) -> veildraw::Result<T>,
) {
    let ledger = Ledger::memory().unwrap();
    let refusal = || job(&ledger).err().map(|error| error.kind());
    assert_eq!(refusal(), Some(ErrorKind::Budget), "{what}, with no budget");

    let budget = Budget::new(epsilon(1.5 * cost), Delta::new(0.1).unwrap());
    ledger.set_budget(vault, budget).unwrap();
    assert_eq!(refusal(), None, "{what}, within the budget");
    assert_eq!(refusal(), Some(ErrorKind::Budget), "{what}, beyond the budget");

    let balance = ledger.balance(vault).unwrap().unwrap();
    let listed = charge(&ledger, vault);
    assert_eq!((balance.jobs, balance.spent), (1, listed), "{what}");
    assert!((0.99 * cost..=cost).contains(&listed.epsilon), "{what}: {listed:?}");
}

/// The deviation of noise with P(x) ∝ e^(−|x|/scale) on the integers.
fn laplace_deviation(scale: f64) -> f64 {
    let ratio = (-1.0 / scale).exp();
    (2.0 * ratio).sqrt() / (1.0 - ratio)
}

/// The least Gaussian noise multiplier with which these steps cost no more than `charge`.
fn multiplier(charge: Privacy, draw: Draw, steps: u64) -> f64 {
    let run = Training::new(draw, steps, Delta::new(charge.delta).unwrap());
    run.calibrate(epsilon(charge.epsilon)).unwrap()
}

/// Every value that was released. A bootstrap releases one for each of its samples.
fn released(answer: &Answer) -> Vec<f64> {
    let values = |estimate: &Estimate| match estimate.replicates.as_slice() {
        [] => vec![estimate.value],
        replicates => replicates.to_vec(),
    };
    answer.estimates().into_iter().flat_map(values).collect()
}

fn largest_move(before: &[f64], after: &[f64]) -> f64 {
    assert_eq!(before.len(), after.len());
    before.iter().zip(after).map(|(before, after)| (after - before).abs()).fold(0.0, f64::max)
}

/// One job that asks the same thing many times. With δ = 0, Laplace steps can only add their ε.
fn repeated(sql: &str, times: usize, each: f64) -> Query {
    Query::new(format!("{sql};").repeat(times), epsilon(each * times as f64)).delta(Delta::ZERO)
}
