//! Bounds for a draft, rounded outwards so that they seldom are anyone's value.

use veildraw_schema::{Kind, format_date, parse_date};

/// Rounds to the leading digit of the larger end, and at least to tens.
pub(super) fn integer_bounds((low, high): (i64, i64)) -> Kind {
    let step = 10_i128.pow(low.unsigned_abs().max(high.unsigned_abs()).max(10).ilog10());
    let down = |n: i128| n.div_euclid(step) * step;
    let narrow = |n: i128| n.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
    Kind::Integer { bounds: Some((narrow(down(low.into())), narrow(-down(-i128::from(high))))) }
}

/// Rounds to the leading digit of the larger end.
pub(super) fn float_bounds((low, high): (f64, f64)) -> Option<Kind> {
    let exponent = low.abs().max(high.abs()).log10().floor();
    let step = 10_f64.powf(exponent);
    // Going through decimal text gives 0.3, where multiplying gives 0.30000000000000004.
    let tidy = |digit: f64| format!("{}e{exponent}", digit + 0.0).parse().ok();
    Some(Kind::Float { bounds: Some((tidy((low / step).floor())?, tidy((high / step).ceil())?)) })
}

/// Rounds to whole years.
pub(super) fn date_bounds((first, last): (i32, i32)) -> Option<Kind> {
    let in_year_of = |days, day: &str| parse_date(&format!("{:.4}-{day}", format_date(days)));
    Some(Kind::Date { bounds: Some((in_year_of(first, "01-01")?, in_year_of(last, "12-31")?)) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_round_outwards() {
        assert_eq!(integer_bounds((-43, 1301)).to_string(), "integer -1000..2000");
        let widest = (i64::MIN, i64::MAX);
        assert_eq!(integer_bounds(widest), Kind::Integer { bounds: Some(widest) });
        assert_eq!(float_bounds((0.01, 0.27)).unwrap().to_string(), "float 0.0..0.3");
        assert_eq!(float_bounds((0.0, f64::INFINITY)), None);
        assert_eq!(date_bounds((40, 400)).unwrap().to_string(), "date 1970-01-01..1971-12-31");
    }
}
