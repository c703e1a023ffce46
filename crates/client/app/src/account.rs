//! What noisy steps on secret samples cost, and the noise that meets a cost.

use serde::Deserialize;
use serde_json::{Value, json};
use veildraw::accounting::{Accountant, Draw, Guarantee, Training};
use veildraw::{Delta, Epsilon, Method, Neighbours};
use veildraw_dp::closed;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::values::Cap;

/// Those that are compared when none is named.
pub const METHODS: [Method; 3] = [Method::Poisson, Method::Swo, Method::Shuffle];

/// A training run, apart from its noise.
#[derive(Deserialize)]
#[expect(missing_docs)]
pub struct Setting {
    pub method: Option<Method>,
    pub records: u64,
    pub size: u64,
    pub steps: Option<u64>,
    pub epochs: Option<u64>,
    pub delta: f64,
    pub neighbours: Option<Neighbours>,
    pub cap: Option<Cap>,
    pub accountant: Option<Accountant>,
}

/// The answer for each method that was asked about.
pub struct Accounted(pub Vec<Row>);

/// The answer for one method.
#[expect(missing_docs)]
pub struct Row {
    pub method: Method,
    pub draw: Draw,
    pub steps: u64,
    pub noise: f64,
    pub guarantee: Guarantee,
}

/// The ε of a noise multiplier.
pub fn account(setting: &Setting, noise: f64, context: &Context) -> Result<Accounted> {
    setting.solve_all(Given::Noise(noise), context)
}

/// The least noise that meets an ε.
pub fn calibrate(setting: &Setting, epsilon: f64, context: &Context) -> Result<Accounted> {
    setting.solve_all(Given::Epsilon(Epsilon::new(epsilon)?), context)
}

#[derive(Clone, Copy)]
enum Given {
    Noise(f64),
    Epsilon(Epsilon),
}

impl Setting {
    /// The ε of a row's first `steps`.
    pub fn epsilon_after(&self, row: &Row, steps: u64) -> Result<f64> {
        Ok(self.training(row.draw, steps)?.account(row.noise)?.epsilon)
    }

    fn solve_all(&self, given: Given, context: &Context) -> Result<Accounted> {
        let methods = self.method.map_or(METHODS.into(), |only| vec![only]);
        let rows = methods.into_iter().map(|method| self.solve(method, given));
        let rows = rows.collect::<Result<Vec<_>>>()?;
        if self.delta >= rows[0].steps as f64 * self.size as f64 / self.records as f64 {
            context.listener().warn(
                "delta exceeds the chance that a record is ever sampled, so it excuses any noise; lower it",
            );
        }
        Ok(Accounted(rows))
    }

    fn solve(&self, method: Method, given: Given) -> Result<Row> {
        let mut draw = Draw::new(method, self.records, self.size)?;
        let steps = match (self.steps, self.epochs) {
            (Some(steps), None) => steps,
            (None, Some(epochs)) => epochs.saturating_mul(draw.per_epoch()),
            _ => return Err(Error::input("give either --steps or --epochs")),
        };
        // In a comparison, the cap is only for samples that need one.
        let cap = self.cap.as_ref().filter(|_| self.method.is_some() || method.has_random_size());
        if let Some(&Cap(Some(cap))) = cap {
            draw = draw.capped(cap)?;
        }
        let training = self.training(draw, steps)?;
        let (noise, chosen) = match (given, matches!(cap, Some(Cap(None)))) {
            (Given::Noise(noise), false) => (noise, None),
            (Given::Noise(noise), true) => (noise, Some(training.smallest_cap(noise)?)),
            (Given::Epsilon(target), false) => (training.calibrate(target)?, None),
            (Given::Epsilon(target), true) => {
                training.calibrate_with_cap(target).map(|(noise, cap)| (noise, Some(cap)))?
            }
        };
        let draw = chosen.map_or(Ok(draw), |cap| draw.capped(cap))?;
        let guarantee = self.training(draw, steps)?.account(noise)?;
        Ok(Row { method, draw, steps, noise, guarantee })
    }

    fn training(&self, draw: Draw, steps: u64) -> Result<Training> {
        Ok(Training::new(draw, steps, Delta::new(self.delta)?)
            .neighbours(self.neighbours.unwrap_or_default())
            .accountant(self.accountant.unwrap_or_default()))
    }
}

impl Accounted {
    /// What `--json` prints.
    pub fn to_json(&self) -> Value {
        match &self.0[..] {
            [row] => row.to_json(),
            rows => json!({ "methods": rows.iter().map(Row::to_json).collect::<Vec<_>>() }),
        }
    }
}

impl Row {
    /// What the ε holds under. The paper's figure for SWO holds under neither relation.
    pub fn relation(&self) -> String {
        use closed::Accountant::{Classic, Pld, Rdp};
        use closed::Method::{Poisson, Shuffle, Swo};
        match (self.guarantee.accountant.closed(), self.method.closed()) {
            (Classic, Swo) => "paper".into(),
            (Classic, Poisson | Shuffle) | (Pld | Rdp, Poisson | Swo | Shuffle) => {
                self.guarantee.neighbours.to_string()
            }
        }
    }

    fn to_json(&self) -> Value {
        let mut json = json!(self.guarantee);
        json["method"] = json!(self.method);
        json["unit"] = "record".into();
        json["neighbours"] = self.relation().into();
        json["noise"] = self.noise.into();
        json["steps"] = self.steps.into();
        json["cap"] = self.draw.cap().into();
        json
    }
}
