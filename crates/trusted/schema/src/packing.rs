//! Numbers in fewer than eight bytes. A person's record repeats each field for every slot, filled or
//! not, so narrow fields are what keeps a vault of persons small.

/// The most digits after the point. Ten to this power has 21 significant bits, which
/// [`Packing::to_float`] relies on.
const MAX_SCALE: u8 = 9;

/// Ten to each scale, and its reciprocal.
const POWERS: [(f64, f64); MAX_SCALE as usize + 1] = [
    (1e0, 1e0),
    (1e1, 1e-1),
    (1e2, 1e-2),
    (1e3, 1e-3),
    (1e4, 1e-4),
    (1e5, 1e-5),
    (1e6, 1e-6),
    (1e7, 1e-7),
    (1e8, 1e-8),
    (1e9, 1e-9),
];

/// A signed, little-endian integer of `bytes` bytes, which counts units of 10^−`scale`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Packing {
    pub(crate) bytes: u8,
    pub(crate) scale: u8,
}

impl Packing {
    pub(crate) fn check(self) -> Result<(), String> {
        if !(1..=8).contains(&self.bytes) {
            Err(format!("bytes is {}; give 1 to 8", self.bytes))
        } else if self.scale > MAX_SCALE {
            Err(format!("scale is {}; give 0 to {MAX_SCALE}, or use type float", self.scale))
        } else {
            Ok(())
        }
    }

    /// The greatest count of units. The least is one below its negative.
    pub(crate) fn greatest(self) -> i64 {
        i64::MAX >> (64 - 8 * u32::from(self.bytes))
    }

    #[inline(always)]
    pub(crate) fn read(field: &[u8]) -> i64 {
        let high_first = field.iter().fold(0u64, |word, &byte| word >> 8 | u64::from(byte) << 56);
        high_first as i64 >> (64 - 8 * field.len())
    }

    /// Whether `units` fitted.
    #[inline]
    pub(crate) fn write(self, units: i64, field: &mut [u8]) -> bool {
        let fits = (-self.greatest() - 1..=self.greatest()).contains(&units);
        if fits {
            field.copy_from_slice(&units.to_le_bytes()[..field.len()]);
        }
        fits
    }

    /// The float nearest to so many units, so that a stored 0.07 equals a query's `0.07`.
    ///
    /// A division would take a time that depends on the record. So this multiplies by the
    /// reciprocal, and corrects that by the remainder, which is exact in two halves (Dekker, 1971).
    #[inline(always)]
    pub(crate) fn to_float(self, units: i64) -> f64 {
        let (power, reciprocal) = POWERS[usize::from(self.scale)];
        let guess = units as f64 * reciprocal;
        let high = f64::from_bits(guess.to_bits() & u64::MAX << 27);
        let remainder = (units as f64 - high * power) - (guess - high) * power;
        guess + remainder * reciprocal
    }

    /// `None` if `x` has more digits than the scale keeps.
    pub(crate) fn to_units(self, x: f64) -> Option<i64> {
        let units = (x * POWERS[usize::from(self.scale)].0).round();
        // Beyond this, two counts of units could be one float.
        let is_exact = units.abs() < 1e15 && self.to_float(units as i64) == x;
        is_exact.then_some(units as i64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_decimal_reads_as_its_text_would() {
        for scale in 0..=MAX_SCALE {
            let packing = Packing { bytes: 8, scale };
            let large = (1..3000).map(|step| step * 333_333_333_331);
            for units in (-3000..3000).chain(large) {
                let parsed: f64 = format!("{units}e-{scale}").parse().unwrap();
                assert_eq!(packing.to_float(units), parsed, "{units}e-{scale}");
                assert_eq!(packing.to_units(parsed), Some(units));
            }
        }
    }

    #[test]
    fn each_width_holds_its_ends_and_nothing_past_them() {
        for bytes in 1..=8 {
            let packing = Packing { bytes, scale: 0 };
            let field = &mut vec![0; bytes.into()];
            for units in [packing.greatest(), -packing.greatest() - 1, -1, 0] {
                assert!(packing.write(units, field));
                assert_eq!(Packing::read(field), units);
            }
            assert!(bytes == 8 || !packing.write(packing.greatest() + 1, field));
        }
    }
}
