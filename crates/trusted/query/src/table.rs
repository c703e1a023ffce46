//! Released results.

use serde::{Deserialize, Deserializer, Serialize};
use veildraw_dp::Method;

use crate::expression::Bounds;

/// The noisy result of one question.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Table {
    /// What was asked, such as the SQL.
    pub question: String,
    /// The name of each column.
    pub columns: Vec<String>,
    /// One row for each group, with one cell for each column.
    pub rows: Vec<Vec<Cell>>,
    /// How the samples behind it were drawn, or `None` if it drew none.
    pub method: Option<Method>,
    /// The (expected) size of each sample.
    pub sample_size: Option<u64>,
    /// The number of samples.
    pub samples: u64,
    /// With Laplace noise, the ε₀ that each step spent on its rows, before amplification.
    pub sample_epsilon: Option<f64>,
    /// The bounds that each value was clamped to, by the name of its aggregate or of its part in a
    /// regression. Estimates and intervals are for the clamped values. A count has no bounds.
    #[serde(default)]
    pub bounds: Bounds,
    /// The bounds that columns were clamped to, before those values were worked out from them.
    #[serde(default)]
    pub column_bounds: Bounds,
    /// Whether it follows from public facts alone. It is then exact, read no record and cost nothing.
    #[serde(default)]
    pub public: bool,
    /// On a vault of persons, what each person's whole contribution was clipped to. Estimates and
    /// intervals are for the clipped contributions.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub clipping: Vec<Clipping>,
}

/// A limit on what one person adds to some aggregates, over all groups. A person above it counts
/// for less, so that they just reach it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Clipping {
    /// The names of those aggregates.
    pub aggregates: Vec<String>,
    /// What is limited: a person's count of `rows`, their `sum`, their sum of `squares`, or for a
    /// quantile how far their `values` are from 0.
    pub of: String,
    /// The limit. Over several groups it is an L1 norm, or with Gaussian noise an L2 norm.
    #[serde(deserialize_with = "number")]
    pub norm: f64,
    /// Whether it was chosen from the data, with a part of the job's ε.
    pub chosen_privately: bool,
    /// False if there were too few persons to choose it by. The intervals then say nothing.
    pub reliable: bool,
    /// About the most persons who are above it, from noisy counts. `None` if nothing is known.
    pub persons_above: Option<u64>,
}

impl Table {
    /// Every estimate, row by row.
    pub fn estimates(&self) -> impl Iterator<Item = &Estimate> {
        self.rows.iter().flatten().filter_map(Cell::estimate)
    }

    /// The job fills in how the rows were drawn.
    #[doc(hidden)]
    pub fn new(question: &str, columns: Vec<String>, rows: Vec<Vec<Cell>>) -> Self {
        Self {
            question: question.into(),
            columns,
            rows,
            method: None,
            sample_size: None,
            samples: 0,
            sample_epsilon: None,
            bounds: Bounds::new(),
            column_bounds: Bounds::new(),
            public: false,
            clipping: Vec::new(),
        }
    }
}

/// A group's public key, or an estimate.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Cell {
    /// The key of the rows whose value is missing.
    Missing,
    /// A key that is true or false.
    Boolean(bool),
    /// A key that is a number.
    Number(f64),
    /// A key that is text, a date or a bin.
    Text(String),
    /// A noisy statistic.
    Estimate(Estimate),
}

impl Cell {
    /// The estimate, if it is one.
    pub fn estimate(&self) -> Option<&Estimate> {
        if let Self::Estimate(estimate) = self { Some(estimate) } else { None }
    }
}

/// A private estimate for the whole dataset, with an interval that covers the truth 95% of the
/// time or more. That truth is the figure after clamping to the [bounds](Table::bounds). All of it is computed from noisy values alone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Estimate {
    /// The estimate.
    #[serde(deserialize_with = "number")]
    pub value: f64,
    /// The lower end of the interval.
    #[serde(deserialize_with = "number")]
    pub low: f64,
    /// The upper end of the interval.
    #[serde(deserialize_with = "number")]
    pub high: f64,
    /// From a bootstrap: how much the statistic would vary between datasets of this size from one
    /// population. Noise makes it err upward.
    pub standard_error: Option<f64>,
    /// From a bootstrap: the noisy statistic on each sample.
    pub replicates: Vec<f64>,
}

impl Estimate {
    pub(crate) fn new(value: f64, low: f64, high: f64) -> Self {
        let (low, high) = (low.min(value), high.max(value));
        Self { value, low, high, standard_error: None, replicates: Vec::new() }
    }

    /// Through a function that only rises or only falls.
    pub(crate) fn map(self, function: impl Fn(f64) -> f64) -> Self {
        // Adding 0 turns −0 into 0.
        let [value, a, b] = [self.value, self.low, self.high].map(|x| function(x) + 0.0);
        Self::new(value, a.min(b), a.max(b))
    }

    pub(crate) fn clamp(self, low: f64, high: f64) -> Self {
        self.map(|x| x.max(low).min(high))
    }
}

/// The most that a question's table can hold, whatever the records and the noise are.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub(crate) rows: usize,
    pub(crate) keys: usize,
    /// The bytes of text in the keys of one row.
    pub(crate) text: usize,
    pub(crate) estimates: usize,
    pub(crate) replicates: u64,
    /// The bytes of JSON in its account of clipping.
    pub(crate) notes: usize,
}

impl Extent {
    /// Rows that have a name and one estimate.
    pub fn named(rows: usize, text: usize) -> Self {
        Self { rows, keys: 1, text, estimates: 1, replicates: 0, notes: 0 }
    }

    /// A bound on the bytes of the rows and the clipping as JSON. A number takes at most 24, and a byte of text 6.
    pub fn json_bytes(&self) -> u64 {
        let estimate = 160 + 25 * self.replicates;
        self.notes as u64
            + self.rows as u64
                * (3 + 25 * self.keys as u64
                    + 6 * self.text as u64
                    + self.estimates as u64 * estimate)
    }
}

/// Reads a number from JSON, which has `null` for one that is not finite.
pub fn number<'de, D: Deserializer<'de>>(source: D) -> Result<f64, D::Error> {
    Ok(Option::deserialize(source)?.unwrap_or(f64::NAN))
}
