//! A dataset's file for the owner to review.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Write;
use std::path::{Path, PathBuf};

use toml::Value as Toml;
use veildraw_schema::{Schema, Via};

use super::file::{DatasetFile, TableEntry};
use super::grouped::{Census, Grouped, TableCensus};
use super::grouper::Grouper;
use super::identifiers::{Likeness, likeness};
use super::ids::{Deletions, read_id};
use crate::{Dataset, Draft, Error, Options};

const PREAMBLE: &str = "\
# A draft dataset. These become PUBLIC: its names and types, each `max_rows`, and all rows of public tables.
#
# WARNING: the comments come from your data. Bounds and values become public if you uncomment them, and
# a rare value or an extreme bound can give a person away. Delete the comments before you share this file.
";
/// The round numbers in each power of ten.
const ROUND: [u64; 10] = [10, 12, 15, 20, 25, 30, 40, 50, 60, 80];

/// What the owner says of the tables.
pub struct DraftOptions<'a> {
    /// The names that the person's column has in them.
    pub person: &'a [String],
    /// The tables that anyone may see.
    pub public: &'a [String],
    /// Where the draft will be, since its paths are relative to that.
    pub folder: &'a Path,
    /// The bytes that grouping may hold.
    pub memory: usize,
}

/// A draft, and what sealing it as it stands would give.
pub struct DatasetDraft {
    /// The file.
    pub toml: String,
    /// Its tables.
    pub schema: Schema,
    /// What would become of the rows.
    pub census: Census,
    /// About the vault's size.
    pub bytes: u64,
    /// For the owner alone.
    pub warnings: Vec<String>,
}

/// The files of one table.
struct Found {
    entry: TableEntry,
    draft: Draft,
    dataset: Dataset,
}

/// Reads all inputs. Those with the same columns are one table.
pub fn draft_dataset(
    inputs: &[PathBuf],
    reading: &Options,
    options: &DraftOptions<'_>,
    progress: &dyn Fn(u64, u64),
) -> Result<DatasetDraft, Error> {
    let mut found = find_tables(inputs, reading, progress)?;
    link(&mut found, options)?;
    let is_settled = |entry: &TableEntry| entry.public || entry.max_rows.is_some();
    let (mut settled, unsettled): (Vec<_>, Vec<_>) =
        found.into_iter().partition(|table| is_settled(&table.entry));
    let schemas: Vec<_> = settled.iter().map(|table| table.dataset.schema().clone()).collect();
    let tables = settled.iter().map(|table| table.entry.clone()).collect();
    let mut file = DatasetFile { path: inputs[0].clone(), tables };

    let smallest = file.schema(&schemas)?;
    let mut warnings: Vec<_> =
        settled.iter().flat_map(|table| table.draft.warnings().to_vec()).collect();
    let (grouped, public_bytes) = group(&smallest, &settled, options.memory, progress)?;
    let count = |schema: &Schema| grouped.each_person(schema, |_| Ok::<_, Error>(()));
    for (entry, census) in file.tables.iter_mut().zip(count(&smallest)?.tables) {
        entry.max_rows = entry.max_rows.map(|_| suggest(&census.sizes));
    }
    let schema = fit(&mut file, &schemas)?;
    let census = count(&schema)?;
    let bytes = census.persons * schema.width() as u64 + public_bytes;

    let mut toml = format!(
        "{PREAMBLE}#\n# {} persons of {} bytes each make a vault of about {:.1} MB.\n",
        census.persons,
        schema.width(),
        bytes as f64 / 1e6
    );
    for ((table, entry), census) in settled.iter_mut().zip(file.tables).zip(&census.tables) {
        table.entry = entry;
        toml += &table.to_toml(Some(census), reading, options.folder);
    }
    for table in &unsettled {
        let name = &table.entry.name;
        warnings.push(format!(
            "table {name:?} has no link to a person, so the draft leaves it out; if anyone may see it, give --public {name}, or else link it in the draft"
        ));
        toml += "\n# This table is left out. To take it in, remove one # from each line, and choose one of the three ways.\n";
        table
            .to_toml(None, reading, options.folder)
            .lines()
            .for_each(|line| _ = writeln!(toml, "#{line}"));
    }
    Ok(DatasetDraft { toml, schema, census, bytes, warnings })
}

fn find_tables(
    inputs: &[PathBuf],
    reading: &Options,
    progress: &dyn Fn(u64, u64),
) -> Result<Vec<Found>, Error> {
    let mut found: Vec<Found> = Vec::new();
    let names = |draft: &Draft| -> HashSet<String> {
        draft.schema().columns().iter().map(|column| column.name().to_lowercase()).collect()
    };
    for input in inputs {
        let (draft, dataset) =
            Draft::with_dataset(std::slice::from_ref(input), reading.clone(), progress)?;
        if let Some(same) = found.iter_mut().find(|table| names(&table.draft) == names(&draft)) {
            same.entry.input.push(input.clone());
            continue;
        }
        let file_name = input.file_name().unwrap_or_default().to_string_lossy();
        let stem = file_name.split('.').next().unwrap_or_default();
        let mut name = stem.replace(|c: char| !c.is_alphanumeric(), "_");
        while name.is_empty()
            || found.iter().any(|table| table.entry.name.to_lowercase() == name.to_lowercase())
        {
            name.push('_');
        }
        let entry = TableEntry { name, input: vec![input.clone()], ..TableEntry::default() };
        found.push(Found { entry, draft, dataset });
    }
    for table in found.iter_mut().filter(|table| table.entry.input.len() > 1) {
        (table.draft, table.dataset) =
            Draft::with_dataset(&table.entry.input, reading.clone(), progress)?;
    }
    Ok(found)
}

/// Gives each table its person, or else a parent. It never makes a table public unasked.
fn link(found: &mut [Found], options: &DraftOptions<'_>) -> Result<(), Error> {
    if let Some(name) =
        options.public.iter().find(|&name| found.iter().all(|table| table.entry.name != *name))
    {
        let names: Vec<_> = found.iter().map(|table| table.entry.name.as_str()).collect();
        return Err(Error::Usage(format!(
            "--public names {name:?}, which is no table; name some of {}",
            names.join(", ")
        )));
    }
    for Found { entry, dataset, .. } in found.iter_mut() {
        let names = || dataset.schema().columns().iter().map(|column| column.name());
        let is_person =
            |name: &&str| options.person.iter().any(|person| person.eq_ignore_ascii_case(name));
        let is_like = |name: &&str| options.person.iter().any(|person| stem(person) == stem(name));
        entry.public = options.public.contains(&entry.name);
        entry.person = names()
            .find(is_person)
            .or_else(|| names().find(is_like))
            .filter(|_| !entry.public)
            .map(String::from);
        entry.max_rows = entry.person.as_ref().map(|_| 1);
    }
    if found.iter().all(|table| table.entry.person.is_none()) {
        let names: Vec<_> = found[0]
            .dataset
            .schema()
            .columns()
            .iter()
            .take(40)
            .map(|c| format!("{:?}", c.name()))
            .collect();
        let problem = format!(
            "it has no column {:?} for --person; name one of {}",
            options.person.join(", "),
            names.join(", ")
        );
        return Err(Error::file(&found[0].entry.input[0], problem));
    }
    for _ in 0..found.len() {
        for child in 0..found.len() {
            if !found[child].entry.public && found[child].entry.max_rows.is_none() {
                found[child].entry.via = find_parent(found, child)?;
                found[child].entry.max_rows = found[child].entry.via.as_ref().map(|_| 1);
            }
        }
    }
    Ok(())
}

/// A private table with a key that does not repeat, and whose name the child has too.
fn find_parent(found: &[Found], child: usize) -> Result<Option<Via>, Error> {
    for parent in found.iter().filter(|table| table.entry.max_rows.is_some()) {
        for (place, key) in parent.dataset.schema().columns().iter().enumerate() {
            let mut columns = found[child].dataset.schema().columns().iter();
            if let Some(column) = columns.find(|column| stem(column.name()) == stem(key.name()))
                && (likeness(key.name()) != Likeness::Nothing
                    || is_named_for(key.name(), &parent.entry.name))
                && !key.name().eq_ignore_ascii_case("id")
                && starts_unique(&parent.dataset, place)?
            {
                return Ok(Some(Via::new(column.name(), &parent.entry.name, key.name())));
            }
        }
    }
    Ok(None)
}

/// As `visit` is for `visits`.
fn is_named_for(column: &str, table: &str) -> bool {
    column.eq_ignore_ascii_case(table.trim_end_matches('s'))
}

/// Without a table's initials, as in `o_custkey`.
fn stem(name: &str) -> String {
    name.split_once('_')
        .filter(|(initials, rest)| initials.len() <= 2 && rest.len() > 3)
        .map_or(name, |(_, rest)| rest)
        .to_lowercase()
}

fn starts_unique(dataset: &Dataset, column: usize) -> Result<bool, Error> {
    let mut records = dataset.records()?;
    let mut row = vec![0; dataset.schema().width()];
    let mut seen = HashSet::new();
    let mut id = Vec::new();
    while seen.len() < 100_000 && records.next_into(&mut row)? {
        if read_id(dataset.schema(), column, &row, &mut id) && !seen.insert(id.clone()) {
            return Ok(false);
        }
    }
    Ok(!seen.is_empty())
}

/// Also gives the bytes of the public tables.
fn group(
    schema: &Schema,
    tables: &[Found],
    memory: usize,
    progress: &dyn Fn(u64, u64),
) -> Result<(Grouped, u64), Error> {
    let mut grouper = Grouper::new(schema, [0; 32], memory, Deletions::default())?;
    let mut public_bytes = 0;
    let public = (0..tables.len()).filter(|&at| tables[at].entry.public);
    for at in grouper.tables().into_iter().chain(public) {
        let Found { entry, dataset, .. } = &tables[at];
        grouper.begin(at, entry.input[0].clone());
        let report = |done, total| {
            progress(done, total);
            Ok(())
        };
        dataset.each_record(report, |_, row| match entry.public {
            true => {
                public_bytes += row.len() as u64;
                Ok(())
            }
            false => grouper.push(at, row),
        })?;
        grouper.end(at, || Ok::<_, Error>(()))?;
    }
    Ok((grouper.finish()?.0, public_bytes))
}

/// A round number above the count of rows that all but a thousandth of the persons stay within. It is
/// never the largest count, which is one person's, unless nobody has more than one row.
fn suggest(sizes: &BTreeMap<u64, u64>) -> usize {
    let largest = sizes.keys().next_back().copied().unwrap_or(1);
    let mut spare = sizes.values().sum::<u64>() / 1000;
    let mut from_the_top = sizes.iter().rev();
    let usual = from_the_top
        .find(|&(_, &persons)| spare.checked_sub(persons).map(|left| spare = left).is_none());
    let usual = usual.map_or(1, |(&rows, _)| rows);
    let is_fit = |&rows: &u64| largest == 1 || (rows > usual && rows != largest);
    round_numbers().find(is_fit).unwrap_or(largest) as usize
}

fn round_numbers() -> impl Iterator<Item = u64> {
    (0..15).flat_map(|power| ROUND.map(|digits| digits * 10u64.pow(power) / 10))
}

/// Lowers the widest table's `max_rows` until a record is within its limit.
fn fit(file: &mut DatasetFile, schemas: &[Schema]) -> Result<Schema, Error> {
    loop {
        let error = match file.schema(schemas) {
            Ok(schema) => return Ok(schema),
            Err(error) => error,
        };
        let tables = file.tables.iter_mut().zip(schemas);
        let slots =
            tables.filter_map(|(entry, schema)| Some((entry.max_rows.as_mut()?, schema.width())));
        let widest = slots
            .filter(|(rows, _)| **rows > 1)
            .max_by_key(|(rows, width)| rows.saturating_mul(*width));
        let Some((rows, _)) = widest else { return Err(error) };
        *rows =
            round_numbers().take_while(|&round| round < *rows as u64).last().unwrap_or(1) as usize;
    }
}

impl Found {
    /// Without a `census`, it is a table that has no link yet.
    fn to_toml(&self, census: Option<&TableCensus>, reading: &Options, folder: &Path) -> String {
        let TableEntry { name, input, person, via, max_rows, .. } = &self.entry;
        let text = |text: &str| Toml::from(text);
        let paths: Vec<_> =
            input.iter().map(|path| text(&relative(path, folder).to_string_lossy())).collect();
        let input = if let [only] = &paths[..] { only.clone() } else { paths.into() };
        let mut toml = format!("\n[[table]]\nname = {}\ninput = {input}\n", text(name));
        for (key, values) in [("missing", &reading.missing), ("only", &reading.only)] {
            toml.extend(
                (!values.is_empty()).then(|| format!("{key} = {}\n", Toml::from(values.clone()))),
            );
        }
        toml += &match (person, via, census) {
            (Some(column), ..) => format!("person = {}\n", text(column)),
            (_, Some(Via { column, table, key, .. }), _) => format!(
                "via = {{ column = {}, table = {}, key = {} }}   # guessed from the names: check it\n",
                text(column),
                text(table),
                text(key)
            ),
            (.., Some(_)) => "public = true\n".into(),
            (.., None) => "# public = true\n# person = \"COLUMN\"\n# via = { column = \"COLUMN\", table = \"PARENT\", key = \"KEY\" }\n# max_rows = 10\n".into(),
        };
        if let Some((max_rows, census)) = max_rows.zip(census) {
            let TableCensus {
                read, past_limit, persons_cut, without_link, parent_left_out, ..
            } = census;
            let _ = writeln!(toml, "max_rows = {max_rows}");
            let _ = writeln!(
                toml,
                "# Of {read} rows, this leaves out {past_limit}, from {persons_cut} persons."
            );
            if without_link + parent_left_out > 0 {
                let _ = writeln!(
                    toml,
                    "# {} more have no person or no parent, and are left out too.",
                    without_link + parent_left_out
                );
            }
        }
        toml + &self.draft.within_table()
    }
}

/// The way from `folder` to `path`, or else the absolute path.
fn relative(path: &Path, folder: &Path) -> PathBuf {
    let [path, folder] = [path, &Path::new(".").join(folder)]
        .map(|path| std::path::absolute(path).unwrap_or(path.into()));
    path.strip_prefix(folder).map_or(path.clone(), Into::into)
}
