//! What to train and how, as data. An analyst may not send code.

use std::collections::BTreeMap;

use serde::Deserialize;
use veildraw_dp::{Delta, Epsilon, Method};

use crate::{Error, refuse};

const MAX_BYTES: usize = 64 << 10;

/// A recipe whose keys and numbers are valid. Its shapes are checked against a schema later.
#[derive(Clone, Debug)]
pub struct Recipe {
    pub(crate) form: Form,
    table: toml::Table,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Form {
    version: Option<u32>,
    table: Option<String>,
    pub(crate) target: String,
    pub(crate) features: Option<Vec<String>>,
    pub(crate) loss: Option<Loss>,
    #[serde(default)]
    pub(crate) bounds: BTreeMap<String, (f64, f64)>,
    #[serde(default)]
    pub(crate) input: Input,
    #[serde(default)]
    pub(crate) augment: Augment,
    #[serde(rename = "layer")]
    pub(crate) layers: Vec<LayerForm>,
    pub(crate) sampling: SamplingForm,
    privacy: Option<PrivacyForm>,
    pub(crate) optimizer: OptimizerForm,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Loss {
    CrossEntropy,
    SquaredError,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Input {
    pub(crate) mean: Option<Channels>,
    pub(crate) deviation: Option<Channels>,
    #[serde(default)]
    pub(crate) channels_first: bool,
    pub(crate) front: Option<FrontForm>,
    pub(crate) frequencies: Option<usize>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(untagged, expecting = "a number, or a list with one for each channel")]
pub(crate) enum Channels {
    All(f32),
    Each(Vec<f32>),
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum FrontForm {
    Dct,
    Scattering,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Augment {
    pub(crate) crop: Option<u16>,
    pub(crate) pad: u16,
    pub(crate) flip: bool,
}

/// Every key that any layer has, so that a wrong one is reported with its line.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct LayerForm {
    #[serde(rename = "type")]
    pub(crate) kind: LayerKind,
    pub(crate) name: Option<String>,
    pub(crate) frozen: Option<bool>,
    pub(crate) bias: Option<bool>,
    pub(crate) affine: Option<bool>,
    pub(crate) units: Option<u32>,
    pub(crate) channels: Option<u32>,
    pub(crate) groups: Option<u32>,
    pub(crate) kernel: Option<u32>,
    pub(crate) stride: Option<u32>,
    pub(crate) padding: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum LayerKind {
    Dense,
    Conv,
    MaxPool,
    AvgPool,
    Relu,
    Tanh,
    GroupNorm,
    Flatten,
}

/// The samples that training takes its steps on.
#[derive(Clone, Copy, Debug)]
pub struct Sampling {
    /// How they are drawn.
    pub method: Method,
    /// The (expected) size of each.
    pub size: u64,
    /// Each epoch has ⌊n/size⌋ steps.
    pub epochs: u64,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SamplingForm {
    #[serde(default = "poisson")]
    method: Method,
    size: u64,
    epochs: u64,
    /// Of each person.
    pub(crate) rows: Option<usize>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct PrivacyForm {
    clip: f64,
    noise: Option<f64>,
    epsilon: Option<f64>,
    delta: f64,
}

/// The privacy that a recipe asks for.
#[derive(Clone, Copy, Debug)]
pub struct Privacy {
    /// The most that the norm of one record's gradient may be.
    pub clip: f64,
    /// How much noise to add.
    pub strength: Strength,
    /// The δ of the whole run.
    pub delta: Delta,
}

/// The noise, or what it has to achieve.
#[derive(Clone, Copy, Debug)]
pub enum Strength {
    /// A multiple of the clip.
    Noise(f64),
    /// The ε of the whole run.
    Target(Epsilon),
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct OptimizerForm {
    #[serde(rename = "type", default)]
    pub(crate) kind: OptimizerKind,
    pub(crate) rate: f64,
    pub(crate) momentum: Option<f64>,
    #[serde(default)]
    pub(crate) weight_decay: f64,
    #[serde(default)]
    pub(crate) schedule: Schedule,
    pub(crate) final_rate: Option<f64>,
    #[serde(default)]
    pub(crate) warmup_epochs: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum OptimizerKind {
    #[default]
    Sgd,
    Adam,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Schedule {
    #[default]
    Constant,
    Linear,
    Cosine,
}

impl Privacy {
    /// Checks each parameter. Give either `noise` or `epsilon`.
    pub fn new(
        clip: f64,
        noise: Option<f64>,
        epsilon: Option<f64>,
        delta: f64,
    ) -> Result<Self, Error> {
        let strength = match (noise, epsilon) {
            (Some(noise), None) => Strength::Noise(within("privacy.noise", noise, 0.01, 1e6)?),
            (None, Some(epsilon)) => Strength::Target(Epsilon::new(epsilon)?),
            _ => return refuse("[privacy] needs either noise or epsilon; give exactly one"),
        };
        let delta = Delta::new(within("privacy.delta", delta, 1e-20, 0.5)?)?;
        Ok(Self { clip: within("privacy.clip", clip, 1e-6, 1e6)?, strength, delta })
    }
}

impl Recipe {
    /// Parses and checks a recipe.
    pub fn from_toml(text: &str) -> Result<Self, Error> {
        if text.len() > MAX_BYTES {
            return refuse("a recipe is at most 64 KiB; check that this is the recipe");
        }
        let explain = |error: toml::de::Error| {
            let line =
                error.span().filter(|span| span.end > 0 && span.len() < text.trim_end().len());
            let line = line.map(|span| {
                text.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1
            });
            Error(format!(
                "{}{}",
                line.map_or(String::new(), |line| format!("line {line}: ")),
                error.message()
            ))
        };
        Self { form: toml::from_str(text).map_err(explain)?, table: text.parse().map_err(explain)? }
            .checked()
    }

    /// With one key changed, such as `sampling.size`, or `layer.0.units` for the first layer.
    /// `value` is TOML, or else a bare word. Setting the noise drops a target ε, and the reverse.
    pub fn with(mut self, key: &str, value: &str) -> Result<Self, Error> {
        let value: toml::Value = value.parse().unwrap_or_else(|_| value.into());
        let mut root = toml::Value::Table(std::mem::take(&mut self.table));
        let (parents, last) = key.rsplit_once('.').unwrap_or(("", key));
        let parent =
            parents.split_terminator('.').take(3).try_fold(&mut root, |place, part| match place {
                toml::Value::Table(table) => {
                    Some(table.entry(part).or_insert(toml::Table::new().into()))
                }
                other => other.get_mut(part.parse::<usize>().ok()?),
            });
        let Some(parent) = parent.and_then(toml::Value::as_table_mut) else {
            return refuse(format!(
                "the recipe has no place for {key:?}; write it like sampling.size or layer.0.units"
            ));
        };
        if let ("privacy", "noise" | "epsilon") = (parents, last) {
            parent.retain(|key, _| !matches!(key, "noise" | "epsilon"));
        }
        parent.insert(last.into(), value);
        let explain = |error: toml::de::Error| Error(format!("{key}: {}", error.message()));
        Self {
            form: root.clone().try_into().map_err(explain)?,
            table: root.try_into().map_err(explain)?,
        }
        .checked()
    }

    /// The recipe without its comments or layout.
    pub fn to_toml(&self) -> String {
        self.table.to_string()
    }

    /// How it samples.
    pub fn sampling(&self) -> Sampling {
        let SamplingForm { method, size, epochs, .. } = self.form.sampling;
        Sampling { method, size, epochs }
    }

    /// The table that it names, in a vault of persons.
    pub fn table(&self) -> Option<&str> {
        self.form.table.as_deref()
    }

    /// Its privacy, which only training without privacy can do without.
    pub fn privacy(&self) -> Result<Privacy, Error> {
        let Some(PrivacyForm { clip, noise, epsilon, delta }) = self.form.privacy else {
            return refuse(
                "the recipe has no [privacy] table; give one with clip, delta, and noise or epsilon, or train with --no-privacy",
            );
        };
        Privacy::new(clip, noise, epsilon, delta)
    }

    fn checked(self) -> Result<Self, Error> {
        let Form { version, sampling, privacy, optimizer, layers, .. } = &self.form;
        if let Some(version @ (0 | 2..)) = version {
            return refuse(format!(
                "the recipe has version {version}, and this Veildraw reads version 1; upgrade Veildraw"
            ));
        }
        within("the count of layers", layers.len() as f64, 1.0, 200.0)?;
        within("sampling.epochs", sampling.epochs as f64, 1.0, 1e5)?;
        within("optimizer.rate", optimizer.rate, 1e-12, 1e6)?;
        within("optimizer.final_rate", optimizer.final_rate.unwrap_or(0.0), 0.0, 1e6)?;
        within("optimizer.momentum", optimizer.momentum.unwrap_or(0.0), 0.0, 0.9999)?;
        within("optimizer.weight_decay", optimizer.weight_decay, 0.0, 100.0)?;
        within("optimizer.warmup_epochs", optimizer.warmup_epochs, 0.0, sampling.epochs as f64)?;
        if optimizer.final_rate.is_some() && optimizer.schedule == Schedule::Constant {
            return refuse(
                "optimizer.final_rate needs a schedule; set it to \"linear\" or \"cosine\"",
            );
        }
        privacy.map(|_| self.privacy()).transpose()?;
        Ok(self)
    }
}

pub(crate) fn within(name: &str, value: f64, low: f64, high: f64) -> Result<f64, Error> {
    if (low..=high).contains(&value) {
        return Ok(value);
    }
    let short = |x: f64| {
        if x == 0.0 || (1e-3..1e7).contains(&x.abs()) { format!("{x}") } else { format!("{x:e}") }
    };
    refuse(format!(
        "{name} is {}; give a number from {} to {}",
        short(value),
        short(low),
        short(high)
    ))
}

fn poisson() -> Method {
    Method::Poisson
}
