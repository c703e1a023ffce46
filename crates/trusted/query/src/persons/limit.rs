//! Chooses what a person is clipped to. It sees only released counts, so nothing here can cost privacy.

use veildraw_dp::{Allowance, Random};

use crate::boundary::{Histogram, Survey};
use crate::{Clipping, Error};

/// The chance that noise alone makes some empty bin look full.
const FALSE_ALARM: f64 = 1e-3;
/// Without a bound, limits are sought between these powers of two. For squares they are squared.
const LEAST_POWER: i32 = -24;
const GREATEST_POWER: i32 = 64;

/// What is publicly known of how large one person's contribution can be.
#[derive(Clone, Copy, Debug)]
pub(super) struct Size {
    pub(super) most: Option<f64>,
    /// Whether it is 0 or at least 1.
    pub(super) whole: bool,
    /// 2 for squares, and otherwise 1.
    pub(super) power: i32,
    /// The limit, if it is not to be chosen privately.
    pub(super) fixed: Option<f64>,
}

/// A limit, and what is known of whom it clips.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limit {
    pub(super) norm: f64,
    /// About the most persons of the sample who are above it, if that is known.
    pub(super) above: Option<f64>,
    /// False if too few persons stood out from the noise, so that it is a guess.
    pub(super) reliable: bool,
}

/// One limit of a running query.
pub(super) struct Choice {
    size: Size,
    pub(super) limit: Limit,
    survey: Option<Survey>,
}

impl Choice {
    pub(super) fn new(size: Size) -> Self {
        Self { size, limit: size.public_limit(), survey: None }
    }

    /// It does nothing if the limit is fixed.
    pub(super) fn begin_survey(&mut self, allowance: Allowance) -> Result<(), Error> {
        if self.size.fixed.is_none() {
            self.survey = Some(Survey::new(self.size.ladder(), allowance)?);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn survey(&mut self, size: f64) {
        self.survey.iter_mut().for_each(|survey| survey.add(size));
    }

    pub(super) fn end_survey(&mut self, groups: usize, random: &mut Random) {
        if let Some(mut survey) = self.survey.take() {
            self.limit = self.size.choose(&survey.release(random), groups);
        }
    }

    /// What the answer says of it. `rate` is the share of the persons that the survey saw.
    pub(super) fn report(&self, aggregates: Vec<String>, of: &str, rate: f64) -> Clipping {
        Clipping {
            aggregates,
            of: of.into(),
            norm: self.limit.norm,
            chosen_privately: self.size.fixed.is_none(),
            reliable: self.limit.reliable,
            persons_above: self.limit.above.map(|persons| (persons / rate).round() as u64),
        }
    }
}

impl Size {
    /// The limits to choose among: powers of two, and the bound itself.
    fn ladder(&self) -> Vec<f64> {
        let greatest = match self.most {
            Some(most) => (most.log2() / f64::from(self.power)).ceil() as i32,
            None => GREATEST_POWER,
        };
        let least = if self.most.is_some() { greatest - 40 } else { LEAST_POWER };
        let least = if self.whole { least.max(0) } else { least };
        let powers = (least..=greatest).map(|step| 2f64.powi(step * self.power));
        powers.filter(|&top| self.most.is_none_or(|most| top < most)).chain(self.most).collect()
    }

    /// The limit until a survey has chosen one.
    fn public_limit(&self) -> Limit {
        let norm = self.fixed.or(self.most).unwrap_or(f64::NAN);
        Limit { norm, above: (Some(norm) == self.most).then_some(0.0), reliable: true }
    }

    /// The top of the last bin that surely has persons, and then of the tail that follows it.
    fn choose(&self, histogram: &Histogram<'_>, groups: usize) -> Limit {
        let Histogram { tops, counts, noise } = histogram;
        let sure = noise.quantile(2.0 * FALSE_ALARM / counts.len() as f64);
        let deviation = noise.deviation();
        let mut reliable = true;
        let mut bin = match counts.iter().rposition(|&count| count > sure) {
            Some(bin) => bin,
            None if self.most.is_some() => counts.len() - 1,
            None => {
                let (bin, persons) = fullest_stretch(counts);
                // With next to no noise, an empty histogram means that there is nothing to clip.
                reliable = persons > 1.4 * sure || sure < 1.0;
                bin
            }
        };
        while counts.get(bin + 1).is_some_and(|&count| count > 1.5 * deviation) {
            bin += 1;
        }
        // Noise can hide dozens of persons in the next bin. With few groups, clipping those would
        // move the answer further than twice the noise does.
        let may_hide_some = deviation > 1.0 && counts[bin] > 4.0 * deviation;
        if may_hide_some && groups <= 4 && bin + 1 < counts.len() {
            bin += 1;
        }

        let next: f64 = counts.iter().skip(bin + 1).take(2).sum();
        let above = match self.most {
            Some(most) if tops[bin] >= most => 0.0,
            _ => (next.max(0.0) + 2.0 * deviation).round(),
        };
        Limit { norm: tops[bin], above: Some(above).filter(|_| reliable), reliable }
    }
}

/// The last of the three bins in a row that hold the most together, and how many that is.
fn fullest_stretch(counts: &[f64]) -> (usize, f64) {
    let stretches = (2..).zip(counts.windows(3).map(|bins| bins.iter().sum::<f64>()));
    stretches.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or((0, 0.0))
}
