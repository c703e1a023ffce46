//! The fewest sums and quantiles that a release's aggregates follow from, and what is known of their sizes.

use super::limit::Size;
use super::{Aggregate, Release, Statistic};
use crate::boundary::{LARGEST_TERM, NoisySums, Picks, SUMS, Sum};
use crate::moments::Measure;
use crate::program::{Binary, Program, Register};
use crate::quantile::Fraction;
use crate::range::Range;

/// The places of a bundle's sums: of 1, x, x², y, y² and xy.
pub(super) const COUNT: usize = 0;
pub(super) const SUM: usize = 1;
pub(super) const POWERS: [[i32; 2]; SUMS] = [[0, 0], [1, 0], [2, 0], [0, 1], [0, 2], [1, 1]];

/// With so few slots, choosing a limit privately would cost more than it could save.
const FEW_SLOTS: usize = 4;
/// A histogram shows nothing until the count of records times its ε is about this.
const ENOUGH_FOR_A_SURVEY: f64 = 200.0;
/// From here on it can have finer bins, and tell whether sums are ever negative.
const AMPLE_FOR_A_SURVEY: f64 = 10_000.0;

/// Aggregates of one value share its sums, and their cost.
#[derive(Clone, Default)]
pub(crate) struct Needs {
    /// Where a record has one row and its value has bounds.
    pub(super) measures: Vec<Measure>,
    /// Where it has not, and so is clipped.
    pub(super) bundles: Vec<Bundle>,
    pub(super) columns: Vec<Column>,
    /// Each is of one of the columns.
    pub(super) quantiles: Vec<(usize, Fraction)>,
    pub(super) distincts: Vec<Distinct>,
    /// One for each aggregate.
    pub(super) sources: Vec<Source>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    Measure(usize),
    /// Its count of rows, with or without a value.
    RowsOf(usize),
    /// With whether x and y have changed places.
    Bundle(usize, bool),
    Quantile(usize),
    Distinct(usize),
}

/// Sums of the distances of one or two values from their `centres`, which are clipped together.
#[derive(Clone)]
pub(super) struct Bundle {
    pub(super) ranges: [Range; 2],
    pub(super) centres: [f64; 2],
    /// For each sum that is released.
    pub(super) sizes: [Option<Size>; SUMS],
    /// What each slot adds to each of those.
    pub(super) terms: Vec<Register>,
}

/// A value that quantiles are taken of.
#[derive(Clone)]
pub(super) struct Column {
    pub(super) value: Register,
    pub(super) range: Range,
    /// A record's count of values.
    pub(super) rows: Size,
    /// A record's value that is furthest from 0, if the range does not bound it.
    pub(super) reach: Option<Size>,
}

#[derive(Clone)]
pub(super) struct Distinct {
    pub(super) live: Register,
    /// The group, and then the value.
    pub(super) parts: Vec<Register>,
    /// The most that count for one record.
    pub(super) each: usize,
}

/// What limits are planned for.
#[derive(Clone, Copy)]
struct Plan {
    slots: usize,
    /// The rows that a record is clipped to wherever there are bounds, if that is not to be chosen.
    fixed_rows: Option<f64>,
    is_ample: bool,
    is_sampled: bool,
    epsilon: f64,
}

impl Needs {
    /// `epsilon` is the release's share, and only says whether a limit is worth choosing privately.
    pub(crate) fn new(
        program: &mut Program,
        release: &Release,
        records: u64,
        epsilon: f64,
        rows_per_person: Option<u64>,
    ) -> Self {
        let slots = release.space.slots();
        let seen = release.seen(records) as f64;
        // Sampling amplifies, so a sample gets a larger ε of its own.
        let epsilon = (epsilon.min(50.0).exp_m1() * records as f64 / seen).ln_1p().max(epsilon);
        let mut plan = Plan {
            slots,
            fixed_rows: None,
            is_ample: false,
            is_sampled: seen < records as f64,
            epsilon,
        };
        let evidence =
            seen * epsilon / Self::planned(program, release, plan).surveys().max(1) as f64;
        let is_futile =
            (slots <= FEW_SLOTS && !release.is_regrouped) || evidence < ENOUGH_FOR_A_SURVEY;
        plan.fixed_rows =
            rows_per_person.map(|rows| rows as f64).or(is_futile.then_some(slots as f64));
        plan.is_ample = evidence >= AMPLE_FOR_A_SURVEY;
        Self::planned(program, release, plan)
    }

    /// The equal shares that the allowance is split into.
    pub(crate) fn shares(&self) -> usize {
        let sums: usize = self.bundles.iter().map(|bundle| bundle.terms.len()).sum();
        self.measures.len() + sums + self.quantiles.len() + self.distincts.len()
    }

    /// See [`Stage::parts`](crate::Stage::parts).
    pub(crate) fn parts(&self, release: &Release) -> u64 {
        let is_plain = self.measures.len() == self.shares();
        let is_halved =
            release.groups > 1 && is_plain && self.measures.iter().all(Measure::halves_by_group);
        match self.bundles.len() + self.distincts.len() {
            0 => self.shares() as u64 * if is_halved { 2 } else { 1 },
            _ => 1,
        }
    }

    /// How many limits are chosen privately.
    pub(crate) fn surveys(&self) -> usize {
        let of_sums = self.bundles.iter().flat_map(|bundle| bundle.sizes);
        let of_columns = self.columns.iter().flat_map(|column| [Some(column.rows), column.reach]);
        of_sums.chain(of_columns).flatten().filter(|size| size.fixed.is_none()).count()
    }

    pub(crate) fn has_quantiles(&self) -> bool {
        !self.quantiles.is_empty()
    }

    pub(crate) fn has_only_quantiles(&self) -> bool {
        self.quantiles.len() == self.shares()
    }

    /// All that its tally reads of each slot.
    pub(crate) fn registers(&self, release: &Release) -> Vec<Register> {
        let mut all = vec![release.group];
        all.extend(self.measures.iter().map(|measure| measure.value));
        all.extend(self.bundles.iter().flat_map(|bundle| &bundle.terms));
        all.extend(self.columns.iter().map(|column| column.value));
        all.extend(
            self.distincts
                .iter()
                .flat_map(|distinct| distinct.parts.iter().chain([&distinct.live])),
        );
        all
    }

    /// The bytes that its tally holds, for samples of so many records.
    pub(crate) fn memory(&self, release: &Release, records: u64, replicates: u64) -> u64 {
        let slots = release.space.slots() as u64;
        let each_group = 128 * self.measures.len()
            + 1200 * self.bundles.len()
            + 2200 * self.quantiles.len().min(1);
        let each_aggregate = 128 * (1 + release.views.len() as u64) + 80 * replicates;
        let each_group = each_group as u64 + release.aggregates.len() as u64 * each_aggregate;
        let picks = self
            .distincts
            .iter()
            .map(|one| Picks::bytes(one.parts.len(), one.each as u64 * records));
        each_group * release.groups as u64
            + 8 * self.columns.len() as u64 * slots * records
            + picks.sum::<u64>()
            + 80 * slots
    }

    fn planned(program: &mut Program, release: &Release, plan: Plan) -> Self {
        let mut needs = Self::default();
        let mut sorted = Vec::new();
        let mut bundled = Vec::new();
        let is_in_group = program.is_present(release.group);
        for aggregate in &release.aggregates {
            let (value, range) = aggregate.values[0];
            let source = match aggregate.statistic {
                Statistic::Quantile(fraction) => {
                    let column = place(&mut sorted, (program.spread(value, release.space), range));
                    Source::Quantile(place(&mut needs.quantiles, (column, fraction)))
                }
                Statistic::Distinct => {
                    let is_present = program.is_present(value);
                    let parts =
                        aggregate.values.iter().map(|part| program.spread(part.0, release.space));
                    let parts = [release.group].into_iter().chain(parts).collect();
                    let each = ((plan.epsilon / release.aggregates.len() as f64).clamp(1.0, 128.0)
                        as usize)
                        .min(plan.slots);
                    needs.distincts.push(Distinct {
                        live: program.and(is_in_group, is_present),
                        parts,
                        each,
                    });
                    Source::Distinct(needs.distincts.len() - 1)
                }
                _ if is_plain(aggregate, release, plan) => {
                    needs.measure_for(program, aggregate, release, plan)
                }
                _ => {
                    let mut values: Vec<_> = aggregate.values.iter().map(|value| value.0).collect();
                    values.sort();
                    let is_swapped = values[0] != value;
                    Source::Bundle(place(&mut bundled, values), is_swapped)
                }
            };
            needs.sources.push(source);
        }
        needs.count_rows_with_a_mean(program, release, plan);
        for (at, bundle) in bundled.iter().enumerate() {
            let own = release.aggregates.iter().zip(&needs.sources);
            let own: Vec<_> = own
                .filter(|(_, source)| matches!(source, Source::Bundle(own, _) if *own == at))
                .map(|pair| pair.0)
                .collect();
            needs.bundles.push(Bundle::new(program, bundle, &own, release, plan));
        }
        for (value, range) in sorted {
            let reach =
                (!range.is_bounded()).then(|| plan.size(None, range.is_whole(), 1, plan.slots));
            needs.columns.push(Column {
                value,
                range,
                rows: plan.size(Some(1.0), true, 1, plan.slots),
                reach,
            });
        }
        needs
    }

    fn measure_for(
        &mut self,
        program: &mut Program,
        aggregate: &Aggregate,
        release: &Release,
        plan: Plan,
    ) -> Source {
        let (given, range) = aggregate.values[0];
        let value = program.spread(given, release.space);
        let alike = || {
            release
                .aggregates
                .iter()
                .filter(|other| other.values[0].0 == given && is_plain(other, release, plan))
        };
        let has = |wanted: fn(Statistic) -> bool| alike().any(|other| wanted(other.statistic));
        let has_variance = has(|statistic| matches!(statistic, Statistic::Variance { .. }));
        let is_counted = has(|statistic| statistic == Statistic::Count)
            || release.aggregates.iter().any(|other| counts_rows(program, other));
        let has_mean = has_variance || has(|statistic| statistic == Statistic::Average);
        let is_shared = !plan.is_sampled
            && (has_mean
                || (is_counted
                    && range.low >= 0.0
                    && has(|statistic| statistic == Statistic::Sum)));
        let is_complete = release.has_public_count
            && !(release.is_grouped || release.is_filtered || aggregate.is_filtered);
        let measure = match aggregate.statistic {
            _ if is_shared && !has_variance => Measure::plain_mean(value, range),
            Statistic::Average | Statistic::Variance { .. } => {
                Measure::mean(value, range, has_variance)
            }
            _ if is_shared => Measure::mean(value, range, true),
            // The mean of all rows spares a Poisson sum the error of the sample's size.
            Statistic::Sum
                if is_complete
                    && plan.is_sampled
                    && matches!(release.sample, Some(super::Sample::Percent(_))) =>
            {
                Measure::mean_of_all(value, range)
            }
            Statistic::Sum => Measure::total(value, range, plan.is_sampled),
            _ => Measure::total(value, Range::constant(1.0), plan.is_sampled),
        };
        Source::Measure(place(&mut self.measures, measure))
    }

    /// `COUNT(*)` needs no share where a mean can count the rows without a value too.
    fn count_rows_with_a_mean(&mut self, program: &Program, release: &Release, plan: Plan) {
        let own = release
            .aggregates
            .iter()
            .zip(&self.sources)
            .find(|(aggregate, _)| counts_rows(program, aggregate));
        let (Some((_, &Source::Measure(count))), false) = (own, plan.is_sampled) else { return };
        let Some(mean) = self
            .measures
            .iter()
            .position(|measure| measure.centred)
            .filter(|_| !self.measures[count].centred)
        else {
            return;
        };
        let is_only_counted =
            release.aggregates.iter().zip(&self.sources).all(|(aggregate, &source)| {
                source != Source::Measure(count) || aggregate.statistic == Statistic::Count
            });
        if !is_only_counted {
            return;
        }
        self.measures[mean].counts_rows = true;
        self.measures.remove(count);
        let moved = |at: usize| at - usize::from(at > count);
        for source in &mut self.sources {
            if let Source::Measure(at) = *source {
                *source = if at == count {
                    Source::RowsOf(moved(mean))
                } else {
                    Source::Measure(moved(at))
                };
            }
        }
    }
}

impl Plan {
    /// Of what so many `rows` add, each of them at most `each` to this power.
    fn size(self, each: Option<f64>, whole: bool, power: i32, rows: usize) -> Size {
        let each = each.map(|each| each.powi(power).max(1.0 / LARGEST_TERM));
        let is_few = rows <= FEW_SLOTS && (rows < self.slots || each == Some(1.0));
        let fixed_rows =
            self.fixed_rows.or(is_few.then_some(rows as f64)).map(|fixed| fixed.min(rows as f64));
        Size {
            most: each.map(|each| each * rows as f64),
            whole,
            power,
            fixed: each.zip(fixed_rows).map(|(each, rows)| each * rows),
            is_fine: self.is_ample,
            may_drop_sign: false,
        }
    }
}

impl Bundle {
    fn new(
        program: &mut Program,
        values: &[Register],
        aggregates: &[&Aggregate],
        release: &Release,
        plan: Plan,
    ) -> Self {
        let count_of = |aggregate: &&Aggregate| match aggregate.statistic {
            Statistic::Count => 0b1,
            Statistic::Sum => 0b10,
            Statistic::Average => 0b11,
            Statistic::Variance { .. } => 0b111,
            Statistic::Pair(super::Pairing::Covariance { .. }) => 0b101011,
            _ => 0b111111,
        };
        let wanted = aggregates.iter().map(count_of).fold(0, |all, own| all | own);
        let values = [values[0], values[values.len() - 1]];
        let ranges = values.map(|value| {
            let given = aggregates
                .iter()
                .flat_map(|aggregate| &aggregate.values)
                .find(|given| given.0 == value);
            given.filter(|_| wanted > 1).map_or(Range::constant(1.0), |given| given.1)
        });
        // Centring shrinks the sums if values fill their bounds, and swells them if they stay near 0
        // inside loose ones. A total needs the plain sum.
        let has_total = aggregates.iter().any(|aggregate| aggregate.statistic == Statistic::Sum);
        let centres = ranges.map(|range| {
            let is_far = range.low > range.high / 2.0 || range.high < range.low / 2.0;
            let is_centred =
                is_bounded(range) && !has_total && (is_far || plan.fixed_rows.is_some());
            if is_centred { range.low.midpoint(range.high) } else { 0.0 }
        });
        let reaches = [0, 1].map(|at| {
            is_bounded(ranges[at])
                .then(|| (ranges[at].high - centres[at]).max(centres[at] - ranges[at].low))
        });
        let whole = (0..2).all(|at| ranges[at].is_whole() && centres[at].fract() == 0.0);
        let rows =
            aggregates.iter().map(|aggregate| aggregate.most_rows).max().unwrap_or(plan.slots);

        let is_in_group = program.exceeds(release.group, -1.0);
        let counts = program.exceeds(values[0], -crate::program::LARGEST * 2.0);
        let counts = program.and(is_in_group, counts);
        let distances = [0, 1].map(|at| program.with(Binary::Add, values[at], -centres[at]));
        let mut sizes = [None; SUMS];
        let mut terms = Vec::new();
        for (sum, powers) in
            POWERS.into_iter().enumerate().filter(|(sum, _)| wanted >> sum & 1 == 1)
        {
            let mut factors = (0..2).flat_map(|at| vec![at; powers[at] as usize]);
            let power = powers[0] + powers[1];
            let each = factors.clone().try_fold(1.0, |product, at| Some(product * reaches[at]?));
            let size = plan.size(
                each.map(|each: f64| if power == 2 { each.sqrt() } else { each }),
                whole || sum == COUNT,
                power.max(1),
                rows,
            );
            sizes[sum] = Some(Size {
                may_drop_sign: sum == SUM && wanted < 0b100 && release.groups == 1 && plan.is_ample,
                ..size
            });
            terms.push(match (factors.next(), factors.next()) {
                (None, _) => counts,
                (Some(only), None) => program.only_if(is_in_group, distances[only]),
                (Some(first), Some(second)) => {
                    let product =
                        program.binary(Binary::Multiply, distances[first], distances[second]);
                    program.only_if(is_in_group, product)
                }
            });
        }
        Self { ranges, centres, sizes, terms }
    }

    pub(super) fn sums(&self) -> [Option<Sum>; SUMS] {
        let [x, y] = [0, 1].map(|at| self.ranges[at].low < self.centres[at]);
        let signed = [false, x, false, y, false, x || y];
        std::array::from_fn(|at| self.sizes[at].map(|_| Sum { signed: signed[at] }))
    }

    /// The sums of so many `records`, which have up to twice so many `rows` each, with independent
    /// values that spread evenly over their bounds.
    pub(super) fn typical(&self, rows: f64, records: f64) -> NoisySums {
        let of_one = |at: usize, power: i32| {
            let low = self.ranges[at].low - self.centres[at];
            let width = self.ranges[at].high - self.ranges[at].low;
            (0..16)
                .map(|step| (low + width * (f64::from(step) + 0.5) / 16.0).powi(power))
                .sum::<f64>()
                / 16.0
        };
        let moment = |[x, y]: [i32; 2]| of_one(0, x) * of_one(1, y);
        let product = |a: [i32; 2], b: [i32; 2]| {
            records
                * rows
                * (moment([a[0] + b[0], a[1] + b[1]])
                    + (4.0 / 3.0 * rows - 1.0).max(0.0) * moment(a) * moment(b))
        };
        NoisySums {
            sums: POWERS.map(|powers| records * rows * moment(powers)),
            products: POWERS.map(|a| POWERS.map(|b| product(a, b))),
        }
    }
}

/// Bounds so wide that their squares would saturate are as good as none.
pub(super) fn is_bounded(range: Range) -> bool {
    range.high.max(-range.low).powi(2) < LARGEST_TERM
}

/// Whether each record has one row whose value is bounded, and so needs no clipping.
fn is_plain(aggregate: &Aggregate, release: &Release, plan: Plan) -> bool {
    let has_bounds =
        aggregate.values[0].1.is_bounded() && (!release.is_regrouped || plan.fixed_rows.is_some());
    plan.slots == 1
        && match aggregate.statistic {
            Statistic::Count => true,
            Statistic::Sum | Statistic::Average | Statistic::Variance { .. } => has_bounds,
            Statistic::Quantile(_) | Statistic::Pair(_) | Statistic::Distinct => false,
        }
}

fn counts_rows(program: &Program, aggregate: &Aggregate) -> bool {
    aggregate.statistic == Statistic::Count
        && program.as_constant(aggregate.values[0].0).is_some_and(|value| !value.is_nan())
}

/// The index of `item`, which is added if it is new.
fn place<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items.iter().position(|known| *known == item).unwrap_or_else(|| {
        items.push(item);
        items.len() - 1
    })
}
