//! Empirical audits (Ding, Wang, Wang, Zhang and Kifer, CCS 2018).
//!
//! A job runs many times on each of two neighbouring vaults. If an event is e^x times likelier on
//! one, with high confidence, then ε ≥ x. Each audit has a leaky variant that it must catch.

mod heavy_person;

use crate::budget::PoolLedger;
use crate::schema::{Column, Kind, Schema, Value};
use crate::*;

const RUNS: u64 = 2500;
const RECORDS: i64 = 20;

/// Two vaults with a column `x`, which differ in their first record, and a constant `y`.
fn neighbours(
    bounds: (i64, i64),
    firsts: [Option<i64>; 2],
    rest: impl Fn(i64) -> Option<i64>,
) -> [Vault; 2] {
    firsts.map(|first| {
        let schema = Schema::new(vec![
            Column::new("x", Kind::Integer { bounds: Some(bounds) }),
            Column::new("y", Kind::Boolean),
        ]);
        let mut writer =
            Vault::create(Location::memory(), &Key::generate().unwrap(), schema.unwrap()).unwrap();
        for value in [first].into_iter().chain((1..RECORDS).map(&rest)) {
            writer
                .push_values(&[value.map_or(Value::Missing, Value::Integer), Value::Boolean(false)])
                .unwrap();
        }
        writer.finish().unwrap()
    })
}

/// A lower bound on ε, from how much likelier `event` is on the second vault than on the first.
fn lower_bound(
    vaults: &[Vault; 2],
    event: impl Fn(&Vault, &Ledger, &mut dyn FnMut() -> Options) -> bool,
) -> f64 {
    let mut seed = 0;
    let [rare, common] = vaults.each_ref().map(|vault| {
        let ledger = Ledger::memory().unwrap();
        ledger
            .set_budget(vault, Budget::new(Epsilon::new(1e5).unwrap(), Delta::new(0.9).unwrap()))
            .unwrap();
        let mut options = || {
            seed += 1;
            Options::new().threads(1).simulated_entropy(seed)
        };
        (0..RUNS).filter(|_| event(vault, &ledger, &mut options)).count() as f64
    });
    // Wilson's bounds, each of which fails once in a thousand audits.
    let bound = |hits: f64, z: f64| {
        hits + z * z / 2.0 + z * (hits * (1.0 - hits / RUNS as f64) + z * z / 4.0).sqrt()
    };
    (bound(common, -3.1) / bound(rare, 3.1)).ln()
}

/// The bound for one query, which is given `epsilon`, and an event on its estimates.
fn audit(
    vaults: &[Vault; 2],
    query: impl Fn(Epsilon) -> Query,
    epsilon: f64,
    event: impl Fn(&[f64]) -> bool,
) -> f64 {
    let query = query(Epsilon::new(epsilon).unwrap());
    lower_bound(vaults, |vault, ledger, options| {
        let answer = vault.query(&query, ledger, &options()).unwrap();
        event(&answer.estimates().iter().map(|estimate| estimate.value).collect::<Vec<_>>())
    })
}

/// Audits a claim of ε = 1, and then the same query with half the noise, which `leaky` gives.
#[track_caller]
fn holds_and_half_the_noise_is_caught(
    vaults: &[Vault; 2],
    sql: &str,
    leaky: f64,
    event: impl Fn(&[f64]) -> bool,
) {
    let [honest, halved] =
        [1.0, leaky].map(|epsilon| audit(vaults, |e| Query::new(sql, e), epsilon, &event));
    assert!(honest <= 1.0 && halved > 1.0, "{sql}: {honest} and {halved}");
    println!("{sql}: {honest:.2}, and {halved:.2} with half the noise");
}

/// The ε at which a sample at this rate gets twice the ε₀ that it gets at ε = 1.
fn doubled(rate: f64) -> f64 {
    (rate * (2.0 * (1f64.exp_m1() / rate).ln_1p()).exp_m1()).ln_1p()
}

#[test]
fn a_count_on_a_pooled_sample() {
    let vaults = neighbours((0, 1), [Some(0), Some(1)], |_| Some(0));
    let sql = "SELECT COUNT(*) FROM t TABLESAMPLE (5 ROWS) WHERE x = 1";
    holds_and_half_the_noise_is_caught(&vaults, sql, doubled(0.25), |values| values[0] > 0.0);
}

/// Noise for the width of the bounds would show whether the one matching row is there.
#[test]
fn a_where_clause_makes_the_count_secret() {
    let vaults = neighbours((100, 101), [Some(100), Some(101)], |_| Some(100));
    let sql = "SELECT SUM(x) FROM t WHERE x = 101";
    holds_and_half_the_noise_is_caught(&vaults, sql, 2.0, |values| values[0] >= 101.0);
}

#[test]
fn a_poisson_sum_whose_bounds_are_far_from_zero() {
    let vaults = neighbours((100, 101), [None, Some(101)], |_| None);
    let sql = "SELECT SUM(x) FROM t TABLESAMPLE BERNOULLI (25) WHERE x > 0";
    holds_and_half_the_noise_is_caught(&vaults, sql, doubled(0.25), |values| values[0] >= 404.0);
    let sql = "SELECT SUM(x) FROM t TABLESAMPLE BERNOULLI (50)";
    holds_and_half_the_noise_is_caught(&vaults, sql, doubled(0.5), |values| values[0] >= 200.0);
}

#[test]
fn a_mean_of_a_column_with_missing_values() {
    let vaults = neighbours((0, 10), [Some(0), Some(10)], |at| (at < 16).then_some(5));
    holds_and_half_the_noise_is_caught(&vaults, "SELECT AVG(x) FROM t", 2.0, |values| {
        values[0] >= 5.3
    });
}

#[test]
fn a_row_that_changes_its_group() {
    let vaults = neighbours((0, 1), [Some(0), Some(1)], |at| Some(at % 2));
    let moved = |values: &[f64]| values[0] <= 9.0 && values[1] >= 11.0;
    holds_and_half_the_noise_is_caught(&vaults, "SELECT COUNT(*) FROM t GROUP BY x", 2.0, moved);
}

#[test]
fn a_median() {
    let vaults = neighbours((0, 1), [Some(0), Some(1)], |at| Some((at > 10).into()));
    // This event shows only 3/8 of ε, so it takes more than half the noise away to be caught.
    let [honest, leaky] = [1.0, 6.0].map(|epsilon| {
        audit(
            &vaults,
            |e| Query::new("SELECT MEDIAN(x) FROM t", e),
            epsilon,
            |values| values[0] > 0.0,
        )
    });
    assert!(honest <= 1.0 && leaky > 1.0, "{honest} and {leaky}");
}

#[test]
fn gaussian_noise() {
    let vaults = neighbours((0, 1), [Some(0), Some(1)], |_| Some(0));
    let query = |e| {
        Query::new("SELECT SUM(x) FROM t", e)
            .noise(Noise::Gaussian)
            .delta(Delta::new(3e-4).unwrap())
    };
    let [honest, leaky] =
        [1.0, 8.0].map(|epsilon| audit(&vaults, query, epsilon, |values| values[0] >= 1.0));
    assert!(honest <= 1.0 && leaky > 1.0, "{honest} and {leaky}");
}

/// Three queries at ε = 0.3 claim 0.9. If they share a sample, all three see the record or none does.
#[test]
fn a_sample_that_serves_twice_is_caught() {
    let query = Query::new(
        "SELECT COUNT(*) FROM t TABLESAMPLE (2 ROWS) WHERE x = 1",
        Epsilon::new(0.3).unwrap(),
    );
    let [fresh, reused] = [false, true].map(|reuse| {
        lower_bound(
            &neighbours((0, 1), [Some(0), Some(1)], |_| Some(0)),
            |vault, ledger, options| {
                let seen = (0..3).map(|asked| {
                    if reuse && asked > 0 {
                        PoolLedger::Owner(ledger.clone()).turn(vault).unwrap().put_back();
                    }
                    vault.query(&query, ledger, &options()).unwrap().estimates()[0].value > 0.0
                });
                seen.filter(|&seen| seen).count() == 3
            },
        )
    });
    assert!(fresh <= 0.9 && reused > 0.9, "{fresh} and {reused}");
    println!("three queries: {fresh:.2}, and {reused:.2} on one sample");
}

#[test]
fn a_canary_in_training() {
    let vaults = neighbours((-1, 1), [Some(-1), Some(1)], |_| Some(0));
    let (honest, claim) = canary(&vaults, 7.5, "");
    let (leaky, _) = canary(&vaults, 0.75, "");
    println!(
        "the canary: {honest:.2} against {claim:.2}, and {leaky:.2} with a tenth of the noise"
    );
    assert!(claim <= 1.0 && honest <= claim && leaky > claim, "{honest} and {leaky}");
}

/// The bound for one step on all records with this much `noise`, and the ε that it claims.
///
/// A canary (Jagielski, Ullman and Oprea, 2020) is the only record whose `x` is not 0, so it alone
/// moves the first weight: up from 0 in one vault, and down in the other. With no noise, the
/// weight's sign would tell them apart every time.
fn canary(vaults: &[Vault; 2], noise: f64, more_sampling: &str) -> (f64, f64) {
    let first_weight = |trained: Trained| {
        let model = trained.model.to_safetensors().unwrap();
        f32::from_le_bytes(*model[model.len() - 8..].first_chunk().unwrap())
    };
    let records = vaults[0].records();
    let recipe = format!(
        r#"target = "y"
        features = ["x"]
        layer = [{{ type = "dense", units = 2, bias = false }}]
        sampling = {{ method = "swo", size = {records}, epochs = 1 {more_sampling} }}
        privacy = {{ clip = 0.01, noise = {noise}, delta = 1e-5 }}
        optimizer = {{ rate = 1 }}"#
    );
    let train = Train::new(Recipe::from_toml(&recipe).unwrap());
    let ledger = Ledger::memory().unwrap();
    let plain = train.clone().without_privacy();
    let start = vaults[0].train_once(&plain, &ledger, &Options::new().seed(0)).unwrap();
    let train = train.weights(start.model.to_safetensors().unwrap());
    let before = first_weight(start);

    let (terms, _) = vaults[0].explain_training(&train, &ledger, &Options::new()).unwrap();
    let bound = lower_bound(vaults, |vault, ledger, options| {
        first_weight(vault.train_once(&train, ledger, &options()).unwrap()) > before
    });
    (bound, terms.guarantee.unwrap().epsilon)
}
