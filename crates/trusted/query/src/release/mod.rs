//! A `GROUP BY` that crosses records: what it needs to release, and the estimates from that.
//!
//! It has up to three stages. The first selects keys that nobody listed, the second surveys how much
//! records add so as to choose limits, and the last releases sums and quantiles.

mod estimate;
mod limit;
mod needs;
mod sorted;
mod tally;

pub(crate) use needs::Needs;
pub(crate) use tally::Tally;

use veildraw_dp::Method;

use crate::Demand;
use crate::program::{Register, Space};
use crate::quantile::Fraction;
use crate::range::Range;

#[derive(Clone, Debug)]
pub(crate) struct Release {
    pub(crate) number: usize,
    /// That of the rows that it groups.
    pub(crate) space: Space,
    /// Each slot's group, or NULL if it is in none.
    pub(crate) group: Register,
    pub(crate) groups: usize,
    pub(crate) selection: Option<KeySelection>,
    pub(crate) aggregates: Vec<Aggregate>,
    /// Wider groups, as of `ROLLUP`, which cost nothing more.
    pub(crate) views: Vec<View>,
    pub(crate) sample: Option<Sample>,
    pub(crate) is_grouped: bool,
    pub(crate) is_filtered: bool,
    /// Whether its values are sums over a record's slots, whose ranges are far too wide.
    pub(crate) is_regrouped: bool,
    /// Whether each record is one row.
    pub(crate) has_public_count: bool,
}

/// Keys that have to come from the data.
#[derive(Clone, Debug)]
pub(crate) struct KeySelection {
    pub(crate) names: Vec<String>,
    pub(crate) parts: Vec<Register>,
    pub(crate) live: Register,
    /// The most that are released.
    pub(crate) room: usize,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct View {
    /// For each of the release's groups, which of these it is a part of.
    pub(crate) target: Register,
    pub(crate) groups: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct Aggregate {
    /// Its number in the release's outputs.
    pub(crate) id: usize,
    pub(crate) name: String,
    pub(crate) statistic: Statistic,
    /// Its arguments, or the parts of a distinct value. They are NULL where a row does not count.
    pub(crate) values: Vec<(Register, Range)>,
    /// Whether it has a `FILTER` of its own.
    pub(crate) is_filtered: bool,
    /// The most rows of one record that can count.
    pub(crate) most_rows: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Statistic {
    Count,
    Sum,
    Average,
    Variance {
        population: bool,
        root: bool,
    },
    Quantile(Fraction),
    /// Of y and x.
    Pair(Pairing),
    /// The count of values that several records may share.
    Distinct,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pairing {
    Covariance { population: bool },
    Correlation,
    Slope,
    Intercept,
}

/// How a query samples.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sample {
    Rows(u64),
    Percent(f64),
}

impl Release {
    pub(crate) fn new(
        number: usize,
        space: Space,
        group: Register,
        groups: usize,
        sample: Option<Sample>,
    ) -> Self {
        Self {
            number,
            space,
            group,
            groups,
            selection: None,
            aggregates: Vec::new(),
            views: Vec::new(),
            sample,
            is_grouped: false,
            is_filtered: false,
            is_regrouped: false,
            has_public_count: false,
        }
    }

    /// The (expected) records that a step sees.
    pub(crate) fn seen(&self, records: u64) -> u64 {
        self.sample.map_or(records, |sample| sample.size(records))
    }

    /// For `count` steps.
    pub(crate) fn demand(&self, records: u64, count: u64) -> Demand {
        let size = self.seen(records);
        match self.sample {
            None => Demand::Everything(1),
            Some(Sample::Rows(_)) => Demand::Samples { method: Method::Swo, size, count },
            Some(Sample::Percent(_)) => Demand::Samples { method: Method::Poisson, size, count },
        }
    }
}

impl Sample {
    pub(crate) fn size(self, records: u64) -> u64 {
        match self {
            Self::Rows(size) => size,
            Self::Percent(percent) => ((percent / 100.0 * records as f64).round() as u64).max(1),
        }
    }
}
