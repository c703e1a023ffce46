//! One person has a single row in one vault, and fills every slot in the other.

use super::*;
use crate::schema::{Link, Person, Table};

const SLOTS: usize = 16;
const TOP: i64 = 10;

/// Both vaults as persons, and then as a variant that clips each of the same rows by itself.
///
/// The heavy person's rows have `x` = `heavy` and alternate between the groups `g`. Every other
/// person has one row in each group.
fn variants(persons: i64, heavy: [i64; 2], rest: impl Fn(i64) -> i64) -> [[Vault; 2]; 2] {
    let row = Schema::new(vec![
        Column::new("id", Kind::Integer { bounds: None }),
        Column::new("x", Kind::Integer { bounds: Some((-TOP, TOP)) }),
        Column::new("unbounded", Kind::Integer { bounds: None }),
        Column::new("g", Kind::Boolean),
        Column::new("y", Kind::Boolean),
    ]);
    let row = row.unwrap();
    let rows_of = |id: i64, side: usize| -> Vec<[Value<'_>; 5]> {
        let count = if id == 0 { [1, SLOTS][side] } else { 2 };
        let x = Value::Integer(if id == 0 { heavy[side] } else { rest(id) });
        let values = |at| [Value::Integer(id), x, x, Value::Boolean(at % 2 == 1), NO];
        (0..count).map(values).collect()
    };
    const NO: Value<'_> = Value::Boolean(false);
    let create = |schema| Vault::create(Location::memory(), &Key::generate().unwrap(), schema);

    let by_person = [0, 1].map(|side| {
        let table = Table::private("t", row.clone(), Link::Person("id".into()), SLOTS);
        let schema = Schema::of_persons(vec![table]).unwrap();
        let mut writer = create(schema.clone()).unwrap();
        for id in 0..persons {
            let mut person = Person::new(&schema);
            for values in rows_of(id, side) {
                person.push_values(0, &values, None).unwrap();
            }
            writer.push(person.record()).unwrap();
        }
        writer.finish().unwrap()
    });
    let by_row = [0, 1].map(|side| {
        let mut writer = create(row.clone()).unwrap();
        // Blank rows keep the count of records from giving the variant away.
        let blanks = vec![[Value::Missing; 5]; SLOTS - rows_of(0, side).len()];
        for values in (0..persons).flat_map(|id| rows_of(id, side)).chain(blanks) {
            writer.push_values(&values).unwrap();
        }
        writer.finish().unwrap()
    });
    [by_person, by_row]
}

#[track_caller]
fn holds_and_clipping_rows_is_caught(
    variants: &[[Vault; 2]; 2],
    sql: &str,
    event: impl Fn(&[f64]) -> bool,
) {
    let query = |epsilon| Query::new(sql, epsilon);
    let [honest, leaky] = variants.each_ref().map(|vaults| audit(vaults, query, 1.0, &event));
    println!("{sql}: {honest:.2}, and {leaky:.2} with rows clipped");
    assert!(honest <= 1.0 && leaky > 1.0, "{sql}: {honest} and {leaky}");
}

#[test]
fn a_count() {
    let variants = variants(RECORDS, [1, 1], |_| 1);
    let all = (2 * RECORDS - 2) as f64 + SLOTS as f64;
    holds_and_clipping_rows_is_caught(&variants, "SELECT COUNT(x) FROM t", |v| v[0] >= all);
}

#[test]
fn a_count_on_a_sample() {
    let variants = variants(RECORDS, [0, 1], |_| 0);
    let sql = "SELECT COUNT(*) FROM t TABLESAMPLE BERNOULLI (50) WHERE x = 1";
    holds_and_clipping_rows_is_caught(&variants, sql, |values| values[0] >= 8.0);
}

#[test]
fn a_sum() {
    let variants = variants(RECORDS, [-TOP, TOP], |_| 0);
    holds_and_clipping_rows_is_caught(&variants, "SELECT SUM(x) FROM t", |v| v[0] >= 160.0);
}

/// With so many persons the limit is chosen privately, and the heavy person is far above it.
#[test]
fn a_sum_with_a_limit_that_is_chosen_privately() {
    let [persons, rows] = variants(300, [0, TOP], |_| 1);
    let event = |values: &[f64]| values[0] >= 610.0;
    let honest = audit(&persons, |e| Query::new("SELECT SUM(unbounded) FROM t", e), 1.0, event);
    let by_row = |e| Query::new("SELECT SUM(CLAMP(unbounded, 0, 2)) FROM t", e);
    let leaky = audit(&rows, by_row, 1.0, event);
    println!("a private limit: {honest:.2}, and {leaky:.2} with rows clipped");
    assert!(honest <= 1.0 && leaky > 1.0, "{honest} and {leaky}");
}

#[test]
fn a_grouped_mean() {
    let variants = variants(RECORDS, [-TOP, TOP], |_| 0);
    let both_rise = |values: &[f64]| values[0] >= 1.5 && values[1] >= 1.5;
    holds_and_clipping_rows_is_caught(&variants, "SELECT AVG(x) FROM t GROUP BY g", both_rise);
}

#[test]
fn a_quantile() {
    let variants =
        variants(RECORDS + 1, [-TOP, TOP], |id| if id % 2 == 0 && id > 2 { -TOP } else { TOP });
    let sql = "SELECT MEDIAN(CAST(x > 0 AS INT)) FROM t";
    let query = |epsilon| Query::new(sql, epsilon);
    let [honest, leaky] = variants
        .map(|[light, heavy]| audit(&[heavy, light], query, 1.0, |values| values[0] <= 0.0));
    println!("a median: {honest:.2}, and {leaky:.2} with rows clipped");
    assert!(honest <= 1.0 && leaky > 1.0, "{honest} and {leaky}");
}

#[test]
fn training() {
    let [persons, rows] =
        variants(RECORDS, [TOP, -TOP], |_| 0).map(|[light, heavy]| [heavy, light]);
    let (honest, claim) = canary(&persons, 7.5, &format!(", rows = {SLOTS}"));
    let (leaky, same_claim) = canary(&rows, 7.5, "");
    println!("training: {honest:.2} against {claim:.2}, and {leaky:.2} with rows clipped");
    assert!(claim == same_claim && honest <= claim && leaky > claim, "{honest} and {leaky}");
}
