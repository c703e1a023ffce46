//! Drafts a dataset's file.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use veildraw::format_bytes;
use veildraw::schema::Schema;
use veildraw_ingest::persons::{DraftOptions, draft_dataset};

use super::report::Report;
use super::sealing::USUAL_MEMORY;
use crate::context::Context;
use crate::error::Result;
use crate::info::schema_json;
use crate::reading::Input;
use crate::text::grouped;

/// Files, and what their owner says of them.
#[expect(missing_docs)]
pub struct DraftRequest {
    pub input: Input,
    pub person: Vec<String>,
    pub public: Vec<String>,
    /// Where the draft is to go, since its paths are relative to that.
    pub out: Option<PathBuf>,
}

/// A dataset's file for the owner to review.
pub struct DatasetDraft {
    /// The file that `--dataset` takes, with comments.
    pub toml: String,
    schema: Schema,
    report: Report,
    bytes: u64,
}

/// Reads all of the files, and suggests how their rows belong to persons.
pub fn draft(request: &DraftRequest, context: &Context) -> Result<DatasetDraft> {
    let DraftRequest { input, person, public, out } = request;
    let folder = out.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
    let options = DraftOptions { person, public, folder, memory: USUAL_MEMORY as usize };
    let progress = context.listener().progress("Reading");
    let draft = draft_dataset(&input.paths, &input.options()?, &options, &|done, total| {
        progress.set(done, total)
    })?;
    drop(progress);
    draft.warnings.iter().for_each(|warning| context.listener().warn(warning));
    let report = Report::new(&draft.schema, draft.census);
    Ok(DatasetDraft { toml: draft.toml, schema: draft.schema, report, bytes: draft.bytes })
}

impl DatasetDraft {
    /// What sealing it as it stands would give.
    pub fn summary(&self) -> String {
        let private = self.schema.tables().iter().filter(|table| table.link().is_some());
        let limits: Vec<_> =
            private.map(|table| format!("{} for {}", table.max_rows(), table.name())).collect();
        let losses: String =
            self.report.warnings().iter().map(|line| format!("\n  {line}")).collect();
        format!(
            "It suggests a max_rows of {}. That keeps {} rows of {} persons, in a vault of about {}.{losses}",
            limits.join(", "),
            grouped(self.report.rows()),
            grouped(self.report.persons),
            format_bytes(self.bytes)
        )
    }

    /// What `--json` prints.
    pub fn to_json(&self) -> Value {
        let mut json = schema_json(&self.schema, json!({ "bytes": self.bytes, "toml": self.toml }));
        self.report.add_to(&mut json);
        json
    }
}
