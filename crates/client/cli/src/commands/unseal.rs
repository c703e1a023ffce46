use std::io::Write;
use std::path::PathBuf;

use serde_json::json;
use veildraw::Sealed;
use veildraw::schema::{Schema, Selection, Slots};
use veildraw_app::Context;
use veildraw_app::files::write_new;
use veildraw_app::text::grouped;
use veildraw_app::watch::Watch;
use veildraw_ingest::{CsvWriter, to_json};

use crate::failure::{Failure, Result};
use crate::session::{Session, print};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  veildraw unseal epoch | head\n  veildraw unseal vault --table visits --out visits.csv"
)]
pub(crate) struct Arguments {
    /// What to decrypt. An epoch gets a first column, "sample", and loses its padding rows
    #[arg(value_name = "VAULT|EPOCH")]
    path: PathBuf,
    /// For persons, the table whose rows to give [default: the only private one]
    #[arg(long, value_name = "NAME")]
    table: Option<String>,
    /// Write the CSV to this new file
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

type Visit<'a> = &'a mut dyn FnMut(Option<u64>, &[u8]) -> Result<()>;

/// The rows to decrypt.
struct Rows<'a> {
    sealed: &'a Sealed,
    /// For persons, the place of their table.
    table: Option<usize>,
    schema: &'a Schema,
    /// For an epoch, the name of the column of samples.
    leading: Option<String>,
    context: &'a Context,
}

pub(crate) fn run(Arguments { path, table, out }: Arguments, session: &Session) -> Result<()> {
    let context = &session.context;
    let watch = Watch::new("Unsealing", None, context)?;
    let sealed = Sealed::open(watch.location(&path), &context.key()?)?;
    let (whole, bytes) = match &sealed {
        Sealed::Vault(vault) => (vault.schema(), vault.sealed_bytes()),
        Sealed::Epoch(epoch) => (epoch.schema(), epoch.sealed_bytes()),
        _ => return Err(Failure::other("this command cannot unseal that")),
    };
    let refuse = |problem| Failure::input(format!("{}: {problem} with --table", path.display()));
    let has_table = table.is_some() || !whole.tables().is_empty();
    let table = has_table.then(|| whole.find_table(table.as_deref())).transpose();
    let table = table.map_err(|error| refuse(error.to_string()))?;
    let schema = table.map_or(whole, |at| whole.tables()[at].schema());
    let mut leading = None;
    if let Sealed::Epoch(epoch) = &sealed {
        if table.is_some_and(|at| whole.tables()[at].link().is_none()) {
            return Err(refuse(
                "a public table stays in the vault, and is in no sample; name a private one".into(),
            ));
        } else if !epoch.is_private() {
            context.listener().warn("these samples come from a fixed seed, and are not private");
        }
        leading = Some(sample_column(schema));
    }
    let rows = Rows { sealed: &sealed, table, schema, leading, context };
    // On standard output a bar would mix with the rows.
    if out.is_some() {
        watch.expect(bytes.saturating_mul(2));
    }

    // Rows cannot be taken back, so every block is authenticated before the first is printed.
    let mut records = 0u64;
    rows.each(&mut |_, _| {
        records += 1;
        Ok(())
    })?;

    let Some(out) = out else {
        return print(|out| {
            if session.wants_json() { rows.write_json(out) } else { rows.write_csv(out) }
        });
    };
    context.listener().begins_writing();
    write_new(&out, |file| rows.write_csv(file))?;
    watch.finish()?;
    let out = out.display().to_string();
    let noun = if table.is_some() { "rows" } else { "records" };
    let text = format!("Wrote {} {noun} to {out}, in the clear.", grouped(records));
    session.finish(&json!({ "records": records, "out": out }), &text)
}

/// `sample`, with underscores after it if the data has a column of that name.
fn sample_column(schema: &Schema) -> String {
    let mut name = String::from("sample");
    while schema.find(&name).is_some() {
        name.push('_');
    }
    name
}

impl Rows<'_> {
    fn each(&self, visit: Visit<'_>) -> Result<()> {
        let mut visit = |sample, row: &[u8]| {
            self.context.check_stop().map_err(Failure::from).and_then(|()| visit(sample, row))
        };
        match (self.sealed, self.table) {
            (Sealed::Vault(vault), None) => vault.unseal(|row| visit(None, row)),
            (Sealed::Vault(vault), Some(table)) => {
                vault.unseal_table(table, |row| visit(None, row))
            }
            (Sealed::Epoch(epoch), None) => epoch.unseal(|sample| {
                sample.records().try_for_each(|row| visit(Some(sample.number()), row))
            }),
            (Sealed::Epoch(epoch), Some(table)) => {
                let reader =
                    Selection::all(epoch.schema()).reader(epoch.schema(), table, self.schema);
                let mut slots = Slots::default();
                epoch.unseal(|sample| {
                    sample.records().try_for_each(|person| {
                        reader.read(person, &mut slots);
                        slots.real().try_for_each(|row| visit(Some(sample.number()), row))
                    })
                })
            }
            _ => Ok(()),
        }
    }

    fn write_csv(&self, out: &mut dyn Write) -> Result<()> {
        let mut csv = CsvWriter::new(out, self.schema, self.leading.as_deref());
        self.each(&mut |sample, row| Ok(csv.write(sample, row)?))?;
        Ok(csv.finish()?)
    }

    fn write_json(&self, out: &mut dyn Write) -> Result<()> {
        let mut separator = "";
        write!(out, "{{\"rows\":[")?;
        self.each(&mut |sample, row| {
            let mut row = to_json(self.schema, row);
            if let (Some(row), Some(name)) = (row.as_object_mut(), &self.leading) {
                row.shift_insert(0, name.clone(), sample.into());
            }
            Ok(write!(out, "{}{row}", std::mem::replace(&mut separator, ","))?)
        })?;
        Ok(writeln!(out, "]}}")?)
    }
}
