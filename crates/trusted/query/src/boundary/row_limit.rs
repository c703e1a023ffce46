//! Lets a mechanism that protects one row protect a person, by keeping few of that person's rows.

use veildraw_dp::Allowance;
use veildraw_kernel::oblivious::select;

/// The most rows that count for one person, over all groups.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RowLimit(u64);

impl RowLimit {
    pub(crate) fn new(rows: f64) -> Self {
        Self((rows.ceil() as u64).max(1))
    }

    pub(crate) fn get(self) -> f64 {
        self.0 as f64
    }

    /// Replacing a person replaces, adds or removes this many rows, and the ε of each adds up.
    pub(crate) fn for_each_row(self, person: Allowance) -> Allowance {
        Allowance::Pure(person.pure().part(self.get().recip()))
    }

    /// Of the slots that count, keeps no more than the limit, evenly spread.
    pub(crate) fn thin(
        self,
        counts: impl Iterator<Item = bool> + Clone,
    ) -> impl Iterator<Item = bool> {
        let rows: u64 = counts.clone().map(u64::from).sum();
        let rows = select(rows > self.0, rows, self.0);
        // Each row earns limit/rows of a place. Starting halfway favours neither end.
        let mut earned = rows / 2;
        counts.map(move |counts| {
            earned += select(counts, self.0, 0);
            let is_kept = earned >= rows;
            earned -= select(is_kept, rows, 0);
            is_kept
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_all_rows_up_to_the_limit_and_no_other_slot() {
        for slots in 0..1u32 << 10 {
            let counts = (0..10).map(|slot| slots >> slot & 1 == 1);
            for limit in 1..12 {
                let kept: Vec<_> = RowLimit(limit).thin(counts.clone()).collect();
                assert!(kept.iter().zip(counts.clone()).all(|(&kept, counts)| counts || !kept));
                let count = kept.iter().filter(|&&kept| kept).count() as u64;
                assert_eq!(count, limit.min(slots.count_ones().into()));
            }
        }
    }
}
