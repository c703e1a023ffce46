//! The JSON of an answer, and of an explanation of what one would cost.

use serde_json::{Map, Value, json};
use veildraw::{Answer, Cell, Estimate, Explanation, Method, Table};
use veildraw_dp::closed;

/// What the intervals of an answer without privacy are.
pub const EXACT: &str = "These figures are exact: nothing was clamped, clipped or sampled.";

/// Exact answers, which are not private and cost nothing.
pub struct ExactAnswer {
    /// One for each query.
    pub tables: Vec<Table>,
    pub(crate) unit: veildraw::Unit,
    pub(crate) balance: Option<veildraw::Balance>,
}

/// Its rows, where they came from, and what it cost.
pub fn answer_json(answer: &Answer) -> Value {
    let tables = answer.tables.iter().map(|table| table_json(table, interval_meaning(table)));
    let cost = json!({
        "epsilon": answer.epsilon,
        "delta": answer.delta,
        "unit": answer.unit,
        "neighbours": answer.neighbours,
        "private": answer.private,
        "stored": answer.stored,
        "remaining": answer.balance.remaining,
    });
    with_queries(tables.collect(), cost)
}

/// The same keys. It has no guarantee, so like a model without privacy it has no ε.
pub(crate) fn exact_json(answer: &ExactAnswer) -> Value {
    let cost = json!({
        "epsilon": null,
        "delta": null,
        "unit": answer.unit,
        "neighbours": null,
        "private": false,
        "stored": false,
        "remaining": answer.balance.map(|balance| balance.remaining),
    });
    with_queries(answer.tables.iter().map(|table| table_json(table, EXACT)).collect(), cost)
}

fn table_json(table: &Table, interval: &str) -> Value {
    let row = |row: &Vec<Cell>| {
        table.columns.iter().cloned().zip(row.iter().map(cell_json)).collect::<Map<_, _>>()
    };
    json!({
        "rows": table.rows.iter().map(row).collect::<Vec<_>>(),
        "question": table.question,
        "method": table.method,
        "sample_size": table.sample_size,
        "samples": table.samples,
        "sample_epsilon": table.sample_epsilon,
        "bounds": table.bounds,
        "column_bounds": table.column_bounds,
        "clipping": table.clipping,
        "interval": interval,
        "public": table.public,
    })
}

pub(crate) fn explanation_json(explanation: &Explanation) -> Value {
    let queries = explanation.forecasts.iter().map(|forecast| {
        json!({
            "margins": forecast.margins,
            "question": forecast.question,
            "method": forecast.method,
            "sample_size": forecast.sample_size,
            "samples": forecast.samples,
            "sample_epsilon": forecast.sample_epsilon,
            "bounds": forecast.bounds,
            "column_bounds": forecast.column_bounds,
            "chooses_clipping": forecast.chooses_clipping,
            "public": forecast.public,
        })
    });
    let cost = json!({
        "epsilon": explanation.epsilon,
        "delta": explanation.delta,
        "unit": explanation.unit,
        "neighbours": explanation.neighbours,
        "affordable": explanation.affordable,
        "remaining": explanation.balance.map(|balance| balance.remaining),
    });
    with_queries(queries.collect(), cost)
}

/// A sentence on what a table's intervals are for.
pub fn interval_meaning(table: &Table) -> &'static str {
    if table.public {
        "This follows from what is public, so it is exact and costs nothing."
    } else if table.clipping.iter().any(|limit| limit.persons_above != Some(0)) {
        "Each 95% interval is for the vault's own figure after clipping each person. The unclipped one can lie outside it."
    } else if table.method.is_some_and(is_in_blocks) {
        "Each 95% interval is for the median of the blocks' fits to the clamped values."
    } else if table.bounds.is_empty() {
        "Each 95% interval is for the vault's own figure."
    } else {
        "Each 95% interval is for the vault's own figure after clamping. The unclamped one can lie outside it."
    }
}

/// Whether the rows were cut into blocks, which only a regression does.
pub fn is_in_blocks(method: Method) -> bool {
    match method.closed() {
        closed::Method::Shuffle => true,
        closed::Method::Poisson | closed::Method::Swo => false,
    }
}

/// A key as itself, and an estimate as its value and its interval.
pub fn cell_json(cell: &Cell) -> Value {
    match cell {
        Cell::Boolean(key) => json!(key),
        Cell::Number(key) if key.fract() == 0.0 && key.abs() < 9e15 => json!(*key as i64),
        Cell::Number(key) => json!(key),
        Cell::Text(key) => json!(key),
        Cell::Estimate(Estimate { value, low, high, standard_error, replicates, .. }) => {
            let mut cell = json!({ "value": value, "low": low, "high": high });
            if standard_error.is_some() {
                cell["standard_error"] = json!(standard_error);
                cell["replicates"] = json!(replicates);
            }
            cell
        }
        _ => Value::Null,
    }
}

/// One query's fields stand beside the job's. Those of several are listed under `queries`.
fn with_queries(mut queries: Vec<Value>, job: Value) -> Value {
    let mut all =
        if queries.len() == 1 { queries.remove(0) } else { json!({ "queries": queries }) };
    job.as_object().into_iter().flatten().for_each(|(name, value)| all[name] = value.clone());
    all
}
