//! Schemas, epochs and budgets in words.

use std::path::Path;

use veildraw::schema::{Schema, Table};
use veildraw::{Balance, Epoch, Privacy};
use veildraw_app::text::{
    facts, grouped, printable, records_word, rounded, rounded_down, rounded_up,
};

/// The columns, or for persons each table with its columns.
pub(crate) fn columns_text(schema: &Schema) -> String {
    const SHOWN: usize = 60;
    if !schema.tables().is_empty() {
        return schema.tables().iter().map(table_text).collect();
    }
    let columns = schema.columns().iter().take(SHOWN);
    let text = facts(&columns.map(|c| (c.name(), c.describe())).collect::<Vec<_>>());
    match schema.columns().len().saturating_sub(SHOWN) {
        0 => text,
        more => format!("{text}  and {more} more, which --json lists\n"),
    }
}

fn table_text(table: &Table) -> String {
    let role = match table.link() {
        Some(link) => format!("private, {link}, max_rows = {}", table.max_rows()),
        None => "public, with all its rows".into(),
    };
    let columns: String =
        columns_text(table.schema()).lines().map(|line| format!("  {line}\n")).collect();
    format!("  {}\n{columns}", printable(&format!("Table {}: {role}", table.name())))
}

pub(crate) fn epoch_text(epoch: &Epoch) -> String {
    let sizes = epoch.sizes().iter().map(u64::to_string).collect::<Vec<_>>().join(", ");
    let mut lines = vec![
        (
            "vault",
            format!(
                "{}, of {} {}",
                epoch.vault_id(),
                grouped(epoch.vault_records()),
                records_word(epoch.unit())
            ),
        ),
        ("method", format!("{} ({})", epoch.method(), epoch.algorithm())),
        ("samples", grouped(epoch.samples())),
        ("epochs", grouped(epoch.epochs())),
        match epoch.cap() {
            Some(cap) => ("size", format!("{sizes} expected, padded or cut to {cap}")),
            None => ("size", sizes),
        },
    ];
    if !epoch.is_private() {
        lines.push(("NOT PRIVATE", "these samples come from a fixed seed".into()));
    }
    facts(&lines)
}

/// The budget of the vault at `path`, or how to give it one.
pub(crate) fn budget_text(balance: Option<&Balance>, path: &Path) -> String {
    balance.map_or_else(|| no_budget(path), balance_text)
}

fn balance_text(balance: &Balance) -> String {
    let Balance { budget, unit, spent, earlier, earlier_other_unit, .. } = balance;
    let filter = match budget.order() {
        Some(order) => format!("renyi, at order {order}"),
        None => "basic: ε and δ add up".into(),
    };
    let facts = facts(&[
        ("in all", format!("ε = {}, δ = {}", rounded(budget.epsilon()), rounded(budget.delta()))),
        ("spent", format!("ε = {}, δ = {}", rounded_up(spent.epsilon), rounded_up(spent.delta))),
        ("remaining", remaining_text(balance)),
        ("unit", unit.to_string()),
        ("neighbours", budget.neighbours().to_string()),
        ("filter", filter),
    ]);
    let mut text = format!("Budget\n{facts}");
    let meanings = [
        "which adds to this one".into(),
        format!(
            "for another unit than a {unit}; that is on top of this one, and cannot be restated in it"
        ),
    ];
    for (spent, meaning) in [earlier, earlier_other_unit].into_iter().zip(meanings) {
        if spent.epsilon > 0.0 {
            let epsilon = rounded_up(spent.epsilon);
            let delta = rounded_up(spent.delta);
            text += &format!("Earlier budgets here spent ε = {epsilon}, δ = {delta}, {meaning}.\n");
        }
    }
    text
}

pub(crate) fn remaining_text(balance: &Balance) -> String {
    let Privacy { epsilon, delta, .. } = balance.remaining;
    let unit = if balance.budget.order().is_some() { "Rényi divergence" } else { "ε" };
    format!("{unit} = {}, δ = {}", rounded_down(epsilon), rounded_down(delta))
}

fn no_budget(vault: &Path) -> String {
    format!(
        "The vault has no budget, and answers no job until it has one:\n  \
         veildraw budget {} --epsilon 3 --delta 1e-6\n",
        vault.display()
    )
}
