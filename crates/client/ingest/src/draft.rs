//! A schema for the owner to review.

use std::path::PathBuf;

use veildraw_schema::{Column, Kind, Schema, SchemaFile, Spelling};

use crate::dataset::Inputs;
use crate::table::{Inference, Purpose};
use crate::{Dataset, Error, Options};

const PREAMBLE: &str = "\
# A draft schema. A schema is PUBLIC: the host and every analyst can read it.
# As it stands, it holds only names and types, and for images the names of their class folders.
# Any `decimal`, `thousands`, `dates` or [reading] below is how your files seem to be written: check it.
#
# WARNING: the commented-out bounds and values come from your data, and become public if you
# uncomment them. A rare value or an extreme bound can give a person away. Prefer ones that you
# could have written without seeing the data, and delete the rest before you share this file.
";

/// Reads the input and drafts its schema. Any schema in `options` is ignored. `progress` gets the
/// bytes of input read so far and their total.
pub fn draft(
    inputs: &[PathBuf],
    options: Options,
    progress: &dyn Fn(u64, u64),
) -> Result<Draft, Error> {
    let options = Options { schema: None, ..options };
    Inputs::new(inputs, options)?.infer(Purpose::Draft, progress).map(Draft)
}

/// An inferred schema, with suggestions from the data that are not part of it.
#[derive(Clone, Debug)]
pub struct Draft(Inference);

impl Draft {
    /// The schema that [`Dataset::open`](crate::Dataset::open) infers: names and types only.
    pub fn schema(&self) -> &Schema {
        &self.0.schema
    }

    /// Why a column that looks like numbers or dates is text. For the owner alone.
    pub fn warnings(&self) -> &[String] {
        &self.0.warnings
    }

    /// The schema as TOML, with the suggestions in comments.
    pub fn to_toml(&self) -> String {
        PREAMBLE.to_string() + &self.columns_toml(|_| None)
    }

    /// A draft, and the same files for reading under it.
    pub(crate) fn with_dataset(
        inputs: &[PathBuf],
        options: Options,
        progress: &dyn Fn(u64, u64),
    ) -> Result<(Self, Dataset), Error> {
        let inputs = Inputs::new(inputs, Options { schema: None, ..options })?;
        let inference = inputs.infer(Purpose::Draft, progress)?;
        Ok((Self(inference.clone()), Dataset::of(inputs, inference)))
    }

    /// As a part of a dataset's `[[table]]`, where narrow integers are worth suggesting too.
    pub(crate) fn within_table(&self) -> String {
        let narrow = |suggested: &Kind| match *suggested {
            Kind::Integer { bounds: Some((low, high)) } => {
                let fits = |bytes: &u32| {
                    [low, high].iter().all(|end| end.unsigned_abs() < 1 << (8 * bytes - 1))
                };
                [1, 2, 4].into_iter().find(fits).map(|bytes| format!("# bytes = {bytes}\n"))
            }
            _ => None,
        };
        let toml = self.columns_toml(narrow).replace("\n[[column]]\n", "\n[[table.column]]\n");
        toml.replace("\n[reading]\n", "\n[table.reading]\n")
    }

    /// `more` gives further lines for a column, from its suggested type.
    fn columns_toml(&self, more: impl Fn(&Kind) -> Option<String>) -> String {
        let mut toml = String::new();
        if let Some(reading) = self.0.reading.to_toml() {
            toml.extend(["\n", &reading]);
        }
        for (index, column) in self.schema().columns().iter().enumerate() {
            let spelling = self.0.spellings.get(index).copied().unwrap_or_default();
            toml.extend(["\n", &table(column.clone(), spelling)]);
            let plain = table(column.clone(), Spelling::default());
            let Some(Some(kind)) = self.0.suggestions.get(index) else { continue };
            let suggested = table(Column::new(column.name(), kind.clone()), Spelling::default());
            if !suggested.is_empty() && !suggested.starts_with(&plain) {
                toml.push_str("# Or, in place of type and max_bytes:\n");
            }
            for line in suggested.lines().filter(|line| !plain.lines().any(|old| old == *line)) {
                toml.extend(["# ", line, "\n"]);
            }
            toml.extend(more(kind));
        }
        toml
    }
}

/// Empty if the column is not valid, so that a suggestion that would be refused is not made.
fn table(column: Column, spelling: Spelling) -> String {
    let spellings = [(column.name().into(), spelling)].into();
    let file = Schema::new(vec![column]).map(|schema| SchemaFile { spellings, ..schema.into() });
    file.map(|file| file.to_toml()).unwrap_or_default()
}
