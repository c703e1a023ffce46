//! A vault's budget, and the jobs that it paid for.

use std::path::PathBuf;

use serde::Deserialize;
use serde_json::{Value, json};
use veildraw::accounting::Order;
use veildraw::{
    Balance, BudgetRequest, Delta, Epsilon, ErrorKind, Filter, JobRecord, Ledger, Location,
    Neighbours, Vault,
};

use crate::context::Context;
use crate::error::{Error, Result, refuse_if};
use crate::values::{optional_path, path};

/// A vault, and perhaps a budget to give it.
#[derive(Deserialize)]
#[expect(missing_docs)]
pub struct StatementRequest {
    #[serde(deserialize_with = "path")]
    pub vault: PathBuf,
    pub budget: BudgetOptions,
}

/// A new budget, if it has an `epsilon`. The library fills in what is left out.
#[derive(Default, Deserialize)]
#[expect(missing_docs)]
pub struct BudgetOptions {
    pub epsilon: Option<f64>,
    pub delta: Option<f64>,
    pub neighbours: Option<Neighbours>,
    pub filter: Option<Filter>,
    pub order: Option<f64>,
    pub fresh_budget: bool,
    #[serde(deserialize_with = "optional_path")]
    pub budget_of: Option<PathBuf>,
}

/// What a ledger has on a vault.
pub struct Statement {
    /// `None` if it has no budget.
    pub balance: Option<Balance>,
    /// Every job, the latest last.
    pub jobs: Vec<JobRecord>,
}

/// Gives the vault the budget that is asked for, if any, and reads its account.
pub fn statement(request: &StatementRequest, context: &Context) -> Result<Statement> {
    let vault = Vault::open(&request.vault, &context.key()?)?;
    // A fresh budget is the way on where two budgets cannot be joined.
    let is_fresh = request.budget.fresh_budget;
    let ledger = if is_fresh { context.ledger()? } else { context.ledger_for(&vault)? };
    if let Some(shared) = request.budget.shared(context)? {
        shared.give(&vault, &ledger)?;
    } else if let Some(budget) = request.budget.request()? {
        give(&budget, &vault, &ledger, context)?;
    }
    Ok(Statement { balance: ledger.balance(&vault)?, jobs: ledger.jobs(&vault)? })
}

/// The budget of another vault of the same people.
pub(crate) struct Shared {
    pub(crate) path: PathBuf,
    /// `None` if it has been removed. The ledger still knows its path.
    vault: Option<Vault>,
    pub(crate) balance: Balance,
}

impl Shared {
    pub(crate) fn give(&self, vault: &Vault, ledger: &Ledger) -> Result<Balance> {
        Ok(match &self.vault {
            Some(other) => ledger.share_budget(vault, other)?,
            None => ledger.share_budget_at(vault, &Location::from(&self.path))?,
        })
    }
}

impl BudgetOptions {
    /// What `budget_of` names.
    pub(crate) fn shared(&self, context: &Context) -> Result<Option<Shared>> {
        let Some(path) = &self.budget_of else { return Ok(None) };
        refuse_if(self.fresh_budget, "--budget-of continues a budget; leave out --fresh-budget")?;
        let vault = match Vault::open(path, &context.key()?) {
            Err(error) if error.kind() == ErrorKind::Input => None,
            opened => Some(opened?),
        };
        let ledger = context.ledger()?;
        let balance = match &vault {
            Some(vault) => ledger.balance(vault)?,
            None => ledger.balance_at(path)?,
        };
        let refuse = |problem: String| Error::input(format!("{}: {problem}", path.display()));
        let balance = balance.ok_or_else(|| {
            refuse("this key has no vault with a budget here; check the path of --budget-of".into())
        })?;
        let asked = self.request()?.map(|request| request.resolve(Some(balance.budget)));
        if asked.transpose()?.is_some_and(|asked| asked != balance.budget) {
            let epsilon = balance.budget.epsilon();
            return Err(refuse(format!(
                "its budget of ε = {epsilon} is not the one asked for; with --budget-of, leave out --epsilon"
            )));
        }
        Ok(Some(Shared { path: path.clone(), vault, balance }))
    }

    pub(crate) fn request(&self) -> Result<Option<BudgetRequest>> {
        let Some(epsilon) = self.epsilon else {
            let has_more = self.delta.is_some()
                || self.neighbours.is_some()
                || self.filter.is_some()
                || self.order.is_some()
                || self.fresh_budget;
            refuse_if(has_more, "a budget needs its ε; give --epsilon")?;
            return Ok(None);
        };
        refuse_if(self.order.is_some() && self.filter.is_none(), "--order needs --filter")?;
        let mut request = BudgetRequest::new(Epsilon::new(epsilon)?);
        if let Some(delta) = self.delta {
            request = request.delta(Delta::new(delta)?);
        }
        if let Some(neighbours) = self.neighbours {
            request = request.neighbours(neighbours);
        }
        if let Some(filter) = self.filter {
            request = request.filter(filter);
        }
        if let Some(order) = self.order {
            request = request.order(Order::new(order)?);
        }
        Ok(Some(if self.fresh_budget { request.afresh() } else { request }))
    }
}

impl Statement {
    /// What `--json` prints.
    pub fn to_json(&self) -> Value {
        let mut json = balance_json(self.balance.as_ref());
        json["jobs"] = self.jobs.iter().map(job_json).collect();
        json
    }
}

/// When a job was charged, in UTC.
pub fn time_of(job: &JobRecord) -> String {
    jiff::Timestamp::try_from(job.time).map_or_else(|_| "unknown".into(), |time| time.to_string())
}

pub(crate) fn give(
    budget: &BudgetRequest,
    vault: &Vault,
    ledger: &Ledger,
    context: &Context,
) -> Result<Balance> {
    let (balance, warnings) = ledger.request_budget(vault, budget)?;
    warnings.iter().for_each(|warning| context.listener().warn(&warning.to_string()));
    Ok(balance)
}

pub(crate) fn balance_json(balance: Option<&Balance>) -> Value {
    let budget = balance.map(|Balance { budget, .. }| {
        json!({
            "epsilon": budget.epsilon(),
            "delta": budget.delta(),
            "filter": budget.filter(),
            "order": budget.order(),
        })
    });
    json!({
        "budget": budget,
        "neighbours": balance.map(|balance| balance.budget.neighbours()),
        "unit": balance.map(|balance| balance.unit),
        "spent": balance.map(|balance| balance.spent).unwrap_or_default(),
        "earlier": balance.map(|balance| balance.earlier).unwrap_or_default(),
        "earlier_other_unit": balance.map(|balance| balance.earlier_other_unit).unwrap_or_default(),
        "remaining": balance.map(|balance| balance.remaining).unwrap_or_default(),
    })
}

fn job_json(job: &JobRecord) -> Value {
    json!({
        "time": time_of(job),
        "kind": job.kind,
        "description": job.description,
        "epsilon": job.cost.epsilon,
        "delta": job.cost.delta,
        "charged": job.charged,
        "private": job.private,
    })
}
