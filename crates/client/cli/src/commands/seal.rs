use std::path::{Path, PathBuf};

use veildraw_app::reading::{Source, read_schema};
use veildraw_app::seal::PersonOptions;
use veildraw_app::seal::{NewVault, SealRequest, Target, seal};
use veildraw_app::text::grouped;
use veildraw_app::values::{Bytes, count};

use crate::arguments::BudgetArguments;
use crate::describe::{budget_text, columns_text};
use crate::failure::Result;
use crate::reading::InputArguments;
use crate::session::Session;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  \
    veildraw seal patients.csv --schema patients.toml --to vault --epsilon 3 --delta 1e-6\n  \
    veildraw seal visits.csv --person patient --max-rows 20 --to vault --epsilon 3\n  \
    veildraw seal --dataset dataset.toml --to vault --slots 50000 --epsilon 3")]
#[command(mut_arg("inputs", |inputs| inputs.required(false).required_unless_present("dataset")))]
pub(crate) struct Arguments {
    /// The public schema, in TOML [default: infer names and types]
    #[arg(long, value_name = "FILE")]
    schema: Option<PathBuf>,
    /// Leave out columns that the schema does not have
    #[arg(long)]
    ignore_extra_columns: bool,
    #[command(flatten)]
    input: InputArguments,
    /// The directory of the new vault, or s3://bucket/folder
    #[arg(long, value_name = "VAULT", help_heading = None::<&str>)]
    to: PathBuf,
    /// Write every store operation that the host sees to this CSV file
    #[arg(long, value_name = "FILE", help_heading = None::<&str>)]
    trace: Option<PathBuf>,
    #[command(flatten)]
    persons: PersonArguments,
    #[command(flatten)]
    budget: BudgetArguments,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Persons")]
struct PersonArguments {
    /// Protect each person, with all their rows; this column says whose a row is
    #[arg(long, value_name = "COLUMN")]
    person: Option<String>,
    /// The most rows that one person keeps; it is public, and every person takes that much room
    #[arg(long, value_name = "K", value_parser = count)]
    max_rows: Option<u64>,
    /// Of a person with more rows, keep those with the least values here [default: a random subset]
    #[arg(long, value_name = "COLUMN")]
    keep_first: Option<String>,
    /// Or keep those with the greatest
    #[arg(long, value_name = "COLUMN")]
    keep_last: Option<String>,
    /// Seal the tables that this file lists, in place of INPUT
    #[arg(long, value_name = "FILE")]
    dataset: Option<PathBuf>,
    /// Hide the count of persons in this many slots, a round number [default: one for each person]
    #[arg(long, value_name = "N", value_parser = count)]
    slots: Option<u64>,
    /// The memory for grouping rows by person; the rest goes to TMPDIR, encrypted [default: 256MiB]
    #[arg(long, value_name = "BYTES")]
    memory: Option<Bytes>,
}

pub(crate) fn run(arguments: Arguments, session: &Session) -> Result<()> {
    let Arguments { schema, ignore_extra_columns, input, to, trace, persons, budget } = arguments;
    let PersonArguments { person, max_rows, keep_first, keep_last, dataset, slots, memory } =
        persons;
    let schema = schema.as_deref().map(read_schema).transpose()?;
    let request = SealRequest {
        source: Source { input: input.into(), schema, ignore_extra_columns },
        persons: PersonOptions {
            person,
            max_rows,
            keep_first,
            keep_last,
            dataset,
            tables: Vec::new(),
            slots,
            memory,
        },
        target: Target { to, budget: budget.into() },
        trace,
    };
    let sealed = seal(&request, &session.context)?;
    let mut text = sealed_text(&sealed, &request.target.to) + &columns_text(sealed.vault.schema());
    if sealed.inferred {
        text += "\nThe names and types were inferred from the data. No bounds or categories were taken from its values.\n\
                 To choose them yourself, draft a schema with `veildraw schema`.";
    }
    let budget = budget_text(sealed.balance.as_ref(), &request.target.to);
    session.finish(&sealed.to_json(), &format!("{}\n\n{budget}", text.trim_end()))
}

fn sealed_text(sealed: &NewVault, to: &Path) -> String {
    let records = grouped(sealed.vault.records());
    let width = sealed.vault.schema().width();
    let to = to.display();
    let Some(report) = &sealed.persons else {
        return format!(
            "Sealed {records} records of {width} bytes into {to}.\n\n\
             These become public: the count of records, their width, and the schema.\n"
        );
    };
    let count = match sealed.vault.is_padded() {
        true => "the count of slots",
        false => "the count of persons (--slots hides it)",
    };
    format!(
        "Sealed {} rows of {} persons into {to}, in {records} slots of {} bytes.\n\n\
         These become public: {count}, and the tables below. No count of private rows does.\n",
        grouped(report.rows()),
        grouped(report.persons),
        grouped(width)
    )
}
