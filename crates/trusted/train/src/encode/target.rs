//! What a model predicts, and how its outputs are read and scored.

use veildraw_kernel::pick;
use veildraw_schema::Kind;

use super::{Feature, Scale};
use crate::math::softmax;
use crate::recipe::Form;
use crate::recipe::Loss::{CrossEntropy, SquaredError};
use crate::{Error, refuse};

#[derive(Clone, Debug)]
pub(crate) enum Target {
    /// Each class is `first` plus its index. An integer without bounds has as many as the outputs.
    Classes {
        first: f64,
        count: Option<usize>,
        names: Vec<String>,
    },
    Number(Scale),
}

/// What a model makes of one record.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Prediction {
    /// The likeliest class.
    #[non_exhaustive]
    Class {
        /// Its place among the classes.
        index: usize,
        /// Its name.
        name: String,
        /// The softmax of the outputs: one probability for each class.
        probabilities: Vec<f32>,
    },
    /// A number, in the target's units.
    Number(f64),
}

/// How well a model predicts some records. Those without a valid target are left out.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Score {
    /// The records that count.
    pub records: u64,
    /// How many were classed rightly, or the sum of their squared errors.
    pub total: f64,
}

impl Target {
    pub(super) fn new(
        (column, given): (&veildraw_schema::Column, Option<(f64, f64)>),
        form: &Form,
    ) -> Result<Self, Error> {
        let named =
            |names: Vec<String>| Ok(Self::Classes { first: 0.0, count: Some(names.len()), names });
        match (column.kind(), form.loss) {
            (Kind::Category { values }, _) => named(values.clone()),
            (Kind::Boolean, _) => named(vec!["false".into(), "true".into()]),
            (Kind::Integer { bounds }, None | Some(CrossEntropy)) => {
                let ends = given.or(bounds.map(|(low, high)| (low as f64, high as f64)));
                let ends = ends.map(|(low, high)| (low.ceil(), high.floor()));
                let (first, count) = (
                    ends.map_or(0.0, |ends| ends.0),
                    ends.map(|(low, high)| (high - low + 1.0) as usize),
                );
                Ok(Self::Classes { first, count, names: Vec::new() })
            }
            (Kind::Float { .. }, Some(CrossEntropy))
            | (Kind::Tensor { .. } | Kind::Date { .. }, _) => refuse(format!(
                "the target {:?} is of type {}; use a category, a boolean or an integer, or a number with loss = \"squared-error\"",
                column.name(),
                column.kind()
            )),
            (_, None | Some(SquaredError | CrossEntropy)) => match Feature::new((column, given))? {
                Feature::Scalar(scale) => Ok(Self::Number(scale)),
                _ => refuse("the target is not a number"),
            },
        }
    }

    pub(crate) fn check(&self, outputs: usize) -> Result<(), Error> {
        match *self {
            Self::Classes { count: Some(count), .. } if count != outputs => refuse(format!(
                "the target has {count} classes, and the last layer has {outputs} outputs; give it {count}, or for a number set loss = \"squared-error\""
            )),
            Self::Classes { .. } if outputs < 2 => refuse(
                "a classifier needs an output for each class; give the last layer at least 2, or for a number set loss = \"squared-error\"",
            ),
            Self::Number(_) if outputs != 1 => refuse(format!(
                "the target is a number, and the last layer has {outputs} outputs; give it 1"
            )),
            _ => Ok(()),
        }
    }

    pub(crate) fn predict(&self, outputs: &[f32]) -> Prediction {
        match self {
            Self::Number(Scale { middle, half, .. }) => {
                Prediction::Number(middle + half * f64::from(outputs[0]))
            }
            Self::Classes { first, names, .. } => {
                let (index, mut probabilities) = (best(outputs), outputs.to_vec());
                softmax(&mut probabilities);
                let name =
                    names.get(index).cloned().unwrap_or_else(|| (first + index as f64).to_string());
                Prediction::Class { index, name, probabilities }
            }
        }
    }

    pub(crate) fn score(&self, outputs: &[f32], target: f32) -> Score {
        let each = match self {
            Self::Number(scale) => (f64::from(outputs[0] - target) * scale.half).powi(2),
            Self::Classes { .. } => pick(best(outputs) as f32 == target, 1.0, 0.0),
        };
        Score { records: u64::from(!target.is_nan()), total: pick(target.is_nan(), 0.0, each) }
    }
}

fn best(outputs: &[f32]) -> usize {
    (0..outputs.len())
        .fold(0, |best, at| std::hint::select_unpredictable(outputs[at] > outputs[best], at, best))
}
