use std::path::PathBuf;

use veildraw_app::files::write_new;
use veildraw_app::persons::{self, DraftRequest};
use veildraw_app::reading::draft;

use crate::failure::{Failure, Result};
use crate::reading::InputArguments;
use crate::session::Session;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  veildraw schema patients.csv --out patients.toml\n  \
    veildraw schema patients.csv visits.csv wards.csv --person patient --public wards --out dataset.toml")]
pub(crate) struct Arguments {
    /// Draft a dataset of persons, whose ids are in this column; list its names if tables differ
    #[arg(long, value_name = "COLUMN", value_delimiter = ',')]
    person: Vec<String>,
    /// The tables that anyone may see, by their files' names without the ending
    #[arg(long, value_name = "TABLE", value_delimiter = ',', requires = "person")]
    public: Vec<String>,
    /// Write the draft to this new file
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    input: InputArguments,
}

pub(crate) fn run(arguments: Arguments, session: &Session) -> Result<()> {
    let Arguments { person, public, out, input } = arguments;
    let (json, toml, flag, summary) = if person.is_empty() {
        let draft = draft(&input.into(), &session.context)?;
        (draft.to_json(), draft.toml, "--schema", String::new())
    } else {
        let request = DraftRequest { input: input.into(), person, public, out: out.clone() };
        let draft = persons::draft(&request, &session.context)?;
        let summary = draft.summary();
        (draft.to_json(), draft.toml, "--dataset", summary)
    };
    let Some(path) = out else { return session.finish(&json, &toml) };
    write_new::<Failure>(&path, |file| Ok(file.write_all(toml.as_bytes())?))?;
    let path = path.display();
    session.finish(
        &json,
        &format!("Wrote {path}. Review it, then seal with {flag} {path}.\n{summary}"),
    )
}
