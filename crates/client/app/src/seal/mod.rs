//! Seals records into a new vault, and gives it its budget.

mod by_person;

use std::path::PathBuf;

use serde::Deserialize;
use serde_json::Value;
use veildraw::{Balance, BudgetRequest, Key, Ledger, Location, Unit, Vault, VaultWriter};
pub use veildraw_ingest::persons::Repeats;
use veildraw_ingest::{Dataset, Records};

use crate::budget::{self, BudgetOptions, Shared, balance_json};
use crate::context::Context;
use crate::error::{Error, Result, refuse_if};
use crate::info::vault_json;
use crate::persons::Report;
use crate::reading::Source;
use crate::values::{optional_path, path};
use crate::watch::Watch;
pub use by_person::PersonOptions;

/// Files, and where their vault goes.
#[derive(Deserialize)]
#[expect(missing_docs)]
pub struct SealRequest {
    pub source: Source,
    pub persons: PersonOptions,
    pub target: Target,
    #[serde(deserialize_with = "optional_path")]
    pub trace: Option<PathBuf>,
}

/// Where a new vault goes, and its budget.
#[derive(Deserialize)]
#[expect(missing_docs)]
pub struct Target {
    #[serde(deserialize_with = "path")]
    pub to: PathBuf,
    pub budget: BudgetOptions,
}

/// A vault that has just been sealed.
pub struct NewVault {
    /// The vault.
    pub vault: Vault,
    /// `None` if it has no budget.
    pub balance: Option<Balance>,
    /// Whether its names and types come from the data.
    pub inferred: bool,
    /// For persons, what became of their rows.
    pub persons: Option<Report>,
    pub(crate) warnings: Vec<String>,
}

impl SealRequest {
    /// For a dataset's file, with no options. The vault starts a budget of this ε afresh.
    pub fn of_dataset(dataset: PathBuf, to: PathBuf, epsilon: f64) -> Self {
        let budget = BudgetOptions {
            epsilon: Some(epsilon),
            fresh_budget: true,
            ..BudgetOptions::default()
        };
        Self {
            source: Source::default(),
            persons: PersonOptions { dataset: Some(dataset), ..PersonOptions::default() },
            target: Target { to, budget },
            trace: None,
        }
    }
}

/// Seals files.
pub fn seal(request: &SealRequest, context: &Context) -> Result<NewVault> {
    let SealRequest { source, target, trace, .. } = request;
    refuse_if(
        source.input.paths.iter().any(|path| path.extension().is_some_and(|end| end == "toml")),
        "a TOML file holds no rows; give a dataset's file with --dataset, and a schema with --schema",
    )?;
    if let Some(tables) = PersonOptions::tables(request)? {
        return by_person::seal(&tables, request, context);
    }
    refuse_if(
        source.ignore_extra_columns && source.schema.is_none(),
        "--ignore-extra-columns needs --schema",
    )?;
    // Inference can take minutes, so the target is checked before it.
    let checked = target.check(Unit::Row, context)?;
    let progress = context.listener().progress("Inferring types");
    let dataset = source.open(&|done, total| progress.set(done, total))?;
    drop(progress);
    let place = checked.open(context)?;
    let watch = trace.as_deref().map(|trace| Watch::new("", Some(trace), context)).transpose()?;
    let location = watch.as_ref().map_or(place.location(), |watch| watch.location(&target.to));
    let mut repeats = Repeats::new(dataset.schema());
    let (writer, mut warnings) =
        write(&dataset, location, place.key(), |_, row| repeats.add(row), context)?;
    warnings.extend(repeats.warning());
    let sealed = place.finish(writer, warnings, context)?;
    watch.iter().try_for_each(|watch| watch.finish())?;
    Ok(NewVault { inferred: dataset.inferred(), ..sealed })
}

/// Writes every record, and gives the reader's warnings for the owner.
pub fn write(
    dataset: &Dataset,
    to: Location,
    key: &Key,
    mut each: impl FnMut(&Records, &[u8]),
    context: &Context,
) -> Result<(VaultWriter, Vec<String>)> {
    context.listener().begins_writing();
    let mut writer = Vault::create(to, key, dataset.schema().clone())?;
    let progress = context.listener().progress("Sealing");
    let report = |done, total| -> Result<()> {
        progress.set(done, total);
        Ok(context.check_stop()?)
    };
    let warnings = dataset.each_record(report, |records, record| {
        each(records, record);
        Ok(writer.push(record)?)
    })?;
    context.check_stop()?;
    Ok((writer, warnings))
}

impl Target {
    /// For a caller that writes the vault itself.
    pub fn open(&self, context: &Context) -> Result<Place> {
        self.check(Unit::Row, context)?.open(context)
    }

    pub(crate) fn check(&self, unit: Unit, context: &Context) -> Result<Checked> {
        let key_path = context.key_path()?;
        let location = Location::from(&self.to);
        Key::check_outside(&key_path, &location)?;
        location.check_free()?;
        let shared = self.budget.shared(context)?;
        let request = self.budget.request()?.filter(|_| shared.is_none());
        // A key in a read-only place can still seal, so the ledger is made only for a budget.
        let has_ledger = Ledger::path_beside(&key_path).exists();
        let ledger = has_ledger.then(|| context.ledger()).transpose()?;
        let earlier =
            ledger.as_ref().map(|ledger| ledger.balance_at(&self.to)).transpose()?.flatten();
        self.check_unit(unit, shared.as_ref(), earlier)?;
        let budget = match (&request, &ledger) {
            (Some(request), Some(ledger)) => Some(ledger.resolve_at(&self.to, request)?),
            (Some(request), None) => Some(request.resolve(None)?),
            (None, _) => None,
        };
        let continued = earlier.filter(|earlier| {
            earlier.unit == unit
                && !self.budget.fresh_budget
                && budget.is_none_or(|budget| budget == earlier.budget)
        });
        Ok(Checked { to: self.to.clone(), has_ledger, request, shared, continued })
    }

    /// The ledger would refuse these too, but only after all the sealing.
    fn check_unit(
        &self,
        unit: Unit,
        shared: Option<&Shared>,
        earlier: Option<Balance>,
    ) -> Result<()> {
        let spent_here =
            earlier.filter(|earlier| earlier.has_history() && !self.budget.fresh_budget);
        let (path, other, mend) = match (shared, spent_here) {
            (Some(Shared { path, balance, .. }), _) if balance.unit != unit => {
                (path, *balance, "give this vault a budget of its own with --epsilon")
            }
            (_, Some(earlier)) if earlier.unit != unit => (
                &self.to,
                earlier,
                "give --epsilon and --fresh-budget to start another on top of it",
            ),
            _ => return Ok(()),
        };
        Err(Error::input(format!(
            "{}: the budget here is for each {}, and ε = {} has been spent on this data; it cannot pay for each {unit}, so {mend}",
            path.display(),
            other.unit,
            other.spent.epsilon + other.earlier.epsilon + other.earlier_other_unit.epsilon
        )))
    }
}

/// A target that nothing is known to stand in the way of.
pub(crate) struct Checked {
    to: PathBuf,
    has_ledger: bool,
    request: Option<BudgetRequest>,
    shared: Option<Shared>,
    /// The budget of an earlier vault there, if the new one goes on with it.
    continued: Option<Balance>,
}

impl Checked {
    /// Makes the key and the ledger if they are needed.
    pub(crate) fn open(self, context: &Context) -> Result<Place> {
        let key_path = context.key_path()?;
        let is_new = !key_path.exists();
        let key = Key::load_or_create(&key_path)?;
        if is_new {
            context.listener().note(&format!(
                "Made a new key, {}. Back it up: nothing sealed opens without it.",
                key_path.display()
            ));
        }
        let needs_ledger = self.has_ledger || self.request.is_some();
        let ledger = needs_ledger.then(|| context.ledger()).transpose()?;
        Ok(Place { checked: self, key, ledger })
    }
}

/// A target that is ready for its records.
pub struct Place {
    checked: Checked,
    key: Key,
    ledger: Option<Ledger>,
}

impl Place {
    /// Where the vault goes.
    pub fn location(&self) -> Location {
        Location::from(&self.checked.to)
    }

    /// What it is sealed with.
    pub fn key(&self) -> &Key {
        &self.key
    }

    /// Gives the vault its budget, and only then makes it appear.
    pub fn finish(
        self,
        writer: VaultWriter,
        warnings: Vec<String>,
        context: &Context,
    ) -> Result<NewVault> {
        let mut balance = None;
        let vault = writer.finish_after(|vault| {
            balance = self.give_budget(vault, context)?;
            Ok::<_, Error>(())
        })?;
        warnings.iter().for_each(|warning| context.listener().warn(warning));
        self.warn_if_continued(context);
        Ok(NewVault { vault, balance, inferred: false, persons: None, warnings })
    }

    /// Gives its budget to a vault that workers have finished there.
    pub fn adopt(self, vault: Vault, context: &Context) -> Result<NewVault> {
        let balance = self.give_budget(&vault, context)?;
        self.warn_if_continued(context);
        Ok(NewVault { vault, balance, inferred: false, persons: None, warnings: Vec::new() })
    }

    fn give_budget(&self, vault: &Vault, context: &Context) -> Result<Option<Balance>> {
        let Some(ledger) = &self.ledger else { return Ok(None) };
        Ok(match (&self.checked.shared, &self.checked.request) {
            (Some(shared), _) => Some(shared.give(vault, ledger)?),
            (None, Some(request)) => Some(budget::give(request, vault, ledger, context)?),
            (None, None) => ledger.continue_budget(vault)?,
        })
    }

    fn warn_if_continued(&self, context: &Context) {
        if let Some(Shared { path, balance, .. }) = &self.checked.shared {
            context.listener().note(&format!(
                "This vault continues the budget of {}, which has spent ε = {} of {}.",
                path.display(),
                balance.spent.epsilon,
                balance.budget.epsilon()
            ));
        } else if let Some(earlier) = &self.checked.continued {
            context.listener().warn(&format!(
                "{}: an earlier vault here spent ε = {} of its budget of {}, and this vault continues it",
                self.checked.to.display(),
                earlier.spent.epsilon,
                earlier.budget.epsilon()
            ));
        }
    }
}

impl NewVault {
    /// What `--json` prints.
    pub fn to_json(&self) -> Value {
        let mut json = vault_json(&self.vault);
        for (name, value) in balance_json(self.balance.as_ref()).as_object().into_iter().flatten() {
            json[name] = value.clone();
        }
        // A vault has a unit even without a budget.
        json["unit"] = serde_json::json!(self.vault.unit());
        self.persons.iter().for_each(|report| report.add_to(&mut json));
        json["inferred"] = self.inferred.into();
        json["warnings"] = self.warnings.clone().into();
        json
    }
}
