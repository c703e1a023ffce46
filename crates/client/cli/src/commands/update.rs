use std::path::PathBuf;

use veildraw_app::reading::{Source, read_schema};
use veildraw_app::text::grouped;
use veildraw_app::update::{UpdateRequest, Updated, update};
use veildraw_app::values::{Bytes, count};

use crate::describe::budget_text;
use crate::failure::Result;
use crate::reading::InputArguments;
use crate::session::Session;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  veildraw update vault march.csv\n  \
    veildraw update vault --dataset march.toml --delete withdrawn.txt")]
#[command(mut_arg("inputs", |inputs| inputs.required(false).index(2)))]
pub(crate) struct Arguments {
    /// The vault to rewrite; it keeps its schema and its budget
    #[arg(index = 1)]
    vault: PathBuf,
    /// The table that INPUT is for, if the vault has several; a public one is replaced
    #[arg(long, value_name = "NAME")]
    table: Option<String>,
    /// Take new rows for the tables that this file lists; those of a public table replace its old ones
    #[arg(long, value_name = "FILE")]
    dataset: Option<PathBuf>,
    /// Delete the persons whose ids are in this file, one on each line
    #[arg(long, value_name = "FILE")]
    delete: Option<PathBuf>,
    /// The new count of slots, a round number [default: as before, while there is room]
    #[arg(long, value_name = "N", value_parser = count)]
    slots: Option<u64>,
    /// The vault's schema file, if it says how numbers or dates are written
    #[arg(long, value_name = "FILE")]
    schema: Option<PathBuf>,
    /// Leave out columns that the vault does not have
    #[arg(long)]
    ignore_extra_columns: bool,
    /// The memory for grouping rows by person; the rest goes to TMPDIR, encrypted [default: 256MiB]
    #[arg(long, value_name = "BYTES")]
    memory: Option<Bytes>,
    /// Write every store operation that the host sees to this CSV file
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    input: InputArguments,
}

pub(crate) fn run(arguments: Arguments, session: &Session) -> Result<()> {
    let Arguments {
        vault,
        table,
        dataset,
        delete,
        slots,
        schema,
        ignore_extra_columns,
        memory,
        trace,
        input,
    } = arguments;
    let schema = schema.as_deref().map(read_schema).transpose()?;
    let request = UpdateRequest {
        vault,
        source: Source { input: input.into(), schema, ignore_extra_columns },
        table,
        dataset,
        tables: Vec::new(),
        delete,
        delete_ids: Vec::new(),
        slots,
        memory,
        trace,
    };
    let updated = update(&request, &session.context)?;
    let text = format!(
        "Updated {}. {}\nIt has a new id and fingerprint, so pools, stored answers and grants do not carry over.\n\n{}",
        request.vault.display(),
        contents_text(&updated),
        budget_text(updated.new.balance.as_ref(), &request.vault)
    );
    session.finish(&updated.to_json(), &text)
}

fn contents_text(Updated { new, records_before, deleted }: &Updated) -> String {
    let records = grouped(new.vault.records());
    let before = grouped(records_before);
    let Some(report) = &new.persons else {
        return format!("It had {before} records, and now has {records}. Both counts are public.");
    };
    let slots = match new.vault.records() == *records_before {
        true => format!("the same {records} slots"),
        false => format!("{records} slots, where the host saw {before} before"),
    };
    format!(
        "It now has {} rows of {} persons, in {slots}. Persons deleted: {}.",
        grouped(report.rows()),
        grouped(report.persons),
        grouped(deleted)
    )
}
