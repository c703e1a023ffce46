//! Sums over persons, who each have several rows.

use veildraw::Noise;

use super::*;

const PERSONS: u64 = 400;
const SAMPLE: u64 = 100;
const SLOTS: usize = 8;
const USUAL_ROWS: usize = 2;
/// The rows that a person is clipped to, where the query says.
const LIMIT: u64 = 4;
const TOP: i64 = 100;
const USUAL: i64 = 32;

#[derive(Clone, Copy, Debug)]
struct Case {
    /// A count, or else a sum.
    counts: bool,
    method: Option<Method>,
    noise: Noise,
    hardened: bool,
}

const SUM: Case = Case { counts: false, method: None, noise: Noise::Laplace, hardened: false };

cases! {
    count: Case { counts: true, ..SUM },
    sum: SUM,
    gaussian_sum: Case { noise: Noise::Gaussian, ..SUM },
    swo_sum: Case { method: Some(Method::Swo), ..SUM },
    hardened_sum: Case { hardened: true, ..SUM },
}

/// A quarter of the ε chooses the limit, and the noise is for that limit and the rest.
#[test]
fn a_limit_that_is_chosen_privately_is_paid_for() {
    let vault = vault_starting_with(vec![USUAL; USUAL_ROWS]);
    let ledger = ample(&vault);
    let query = Query::new("SELECT SUM(x) FROM t", epsilon(1.0));
    let in_limits = (0..DRAWS as u64).map(|seed| {
        let answer = vault.query(&query, &ledger, &seeded(seed)).unwrap();
        let [limit] = &answer.tables[0].clipping[..] else { panic!("{answer:?}") };
        assert!(limit.chosen_privately && limit.norm >= 64.0, "{limit:?}");
        (answer.estimates()[0].value - SUM.truth()) / limit.norm
    });
    assert_deviation("a chosen limit", in_limits, SQRT_2 / 0.75);
    assert_eq!(charge(&ledger, &vault).epsilon, 1.0);
}

/// A replaced person can leave some groups and enter others.
#[test]
fn groups_share_one_limit_and_have_the_noise_for_a_person_who_moves() {
    const EACH: usize = 200;
    let groups = DRAWS as i64;
    let vault = |first: Vec<i64>| {
        let others = (0..EACH as i64 * groups / 4).map(|at| vec![at % groups; 4]);
        let persons = [first].into_iter().chain(others);
        let rows = persons.map(|rows| rows.into_iter().map(|x| [Value::Integer(x)]).collect());
        persons_with(&key(), [("x", Kind::Integer { bounds: Some((0, groups - 1)) })], SLOTS, rows)
    };
    let [without, spread] = [vault(Vec::new()), vault((0..SLOTS as i64).collect())];
    for noise in [Noise::Laplace, Noise::Gaussian] {
        let query = Query::new("SELECT COUNT(*) FROM t GROUP BY x", epsilon(0.8));
        let query = query.noise(noise).rows_per_person(LIMIT);
        let ledger = ample(&without);
        let counts = released(&without.query(&query, &ledger, &seeded(1)).unwrap());
        let charge = charge(&ledger, &without);
        let needed = match noise {
            Noise::Laplace => 2.0 * SQRT_2 / charge.epsilon,
            _ => multiplier(charge, Draw::everything(), 1) * SQRT_2 / 2.0,
        };
        let errors = counts.iter().map(|count| count - EACH as f64);
        assert_deviation(&format!("groups with {noise} noise"), errors, needed * LIMIT as f64);
    }

    let query =
        Query::new("SELECT SUM(0.5) FROM t GROUP BY x", epsilon(1e9)).rows_per_person(LIMIT);
    let [before, after] = [without, spread].map(|vault| released(&answer(&vault, &query, 1)));
    let moved: f64 = before.iter().zip(after).map(|(before, after)| (after - before).abs()).sum();
    assert!((moved - 0.5 * LIMIT as f64).abs() < 1e-4, "eight groups moved by {moved} in all");
}

impl Case {
    fn check_noise(self, options: &Options) {
        let vault = vault_starting_with(vec![USUAL; USUAL_ROWS]);
        let ledger = ample(&vault);
        let answer = self.run(&vault, DRAWS, &ledger, options).unwrap();
        let errors = released(&answer).into_iter().map(|value| value - self.truth());
        assert_deviation(&format!("{self:?}"), errors, self.needed(charge(&ledger, &vault)));
    }

    fn check_clipping(self) {
        // Some of so many samples have the first person.
        let times = if self.method.is_some() { 60 } else { 1 };
        let [low, high] = [Vec::new(), vec![EXTREME; SLOTS]].map(|first| {
            let vault = vault_starting_with(first);
            released(&self.run(&vault, times, &ample(&vault), &seeded(1)).unwrap())
        });
        let moved = largest_move(&low, &high) / (self.sensitivity() / self.rate());
        assert!((moved - 1.0).abs() < 1e-3, "it moved by {moved} times its bound");
    }

    fn check_charge(self) {
        let vault = vault_starting_with(Vec::new());
        let job = |ledger: &Ledger| self.run(&vault, 2, ledger, &seeded(1));
        assert_charged(&format!("{self:?}"), &vault, self.cost(2), job);
    }

    fn run(
        self,
        vault: &Vault,
        times: usize,
        ledger: &Ledger,
        options: &Options,
    ) -> veildraw::Result<Answer> {
        let aggregate = if self.counts { "COUNT(*)" } else { "SUM(x)" };
        let sample = self.method.map_or(String::new(), |_| format!("TABLESAMPLE ({SAMPLE} ROWS)"));
        let sql = format!("SELECT {aggregate} FROM t {sample};").repeat(times);
        let delta = if self.noise == Noise::Laplace { 0.0 } else { 1e-6 };
        let query = Query::new(sql, epsilon(self.cost(times))).rows_per_person(LIMIT);
        let query = query.noise(self.noise).delta(Delta::new(delta).unwrap());
        vault.query(&query, ledger, &options.clone().hardened(self.hardened))
    }

    fn cost(self, times: usize) -> f64 {
        if self.noise == Noise::Laplace { 0.2 * times as f64 } else { 8.0 }
    }

    /// The deviation that each of [`DRAWS`] values needs, for all of them to cost only `charge`.
    fn needed(self, charge: Privacy) -> f64 {
        // On a sample, a quarter goes to the squares that its interval is made from.
        let share = if self.method.is_some() { 0.75 } else { 1.0 };
        let each = ((charge.epsilon / DRAWS as f64).exp_m1() / self.rate()).ln_1p() * share;
        let in_limits = match self.noise {
            Noise::Laplace => SQRT_2 / each,
            _ => multiplier(charge, Draw::everything(), DRAWS as u64) / 2.0,
        };
        in_limits * self.sensitivity() / self.rate()
    }

    fn truth(self) -> f64 {
        PERSONS as f64 * USUAL_ROWS as f64 * if self.counts { 1.0 } else { USUAL as f64 }
    }

    fn sensitivity(self) -> f64 {
        LIMIT as f64 * if self.counts { 1.0 } else { TOP as f64 }
    }

    fn rate(self) -> f64 {
        self.method.map_or(1.0, |_| SAMPLE as f64 / PERSONS as f64)
    }
}

fn vault_starting_with(first: Vec<i64>) -> Vault {
    let persons = [first].into_iter().chain((1..PERSONS).map(|_| vec![USUAL; USUAL_ROWS]));
    let rows = persons.map(|rows| rows.into_iter().map(|x| [Value::Integer(x)]).collect());
    persons_with(&key(), [("x", Kind::Integer { bounds: Some((0, TOP)) })], SLOTS, rows)
}
