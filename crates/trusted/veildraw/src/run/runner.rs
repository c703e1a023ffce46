//! Runs any job, and is the one place that has a job charged.

use std::sync::Arc;

use veildraw_store::Array;

use super::catalog::Catalog;
use super::needs::Needs;
use super::permit::Permit;
use super::plan::{Cost, Plan, wrong_stage};
use super::resume::{Earlier, Progress, RESUME, Resumption};
use super::terms::TrainingTerms;
use crate::budget::{Bill, Entry, Ledger, Payer, PoolLedger, Receipt};
use crate::scratch::Scratch;
use crate::vault::{Location, Vault};
use crate::{Error, Options, Result, Unit};

/// Something that reads records and releases a noisy result.
pub trait Job {
    /// What planning leaves for running. Make here all that can fail, since it is then free.
    type Ready;
    /// What it releases.
    type Output;

    /// Whether no branch, address or division of its own depends on a record or on the noise.
    /// Unless it says so, it is refused in hardened mode.
    fn has_hardened_form(&self) -> bool {
        false
    }

    /// Whether it shows its caller more than a noisy result, which only the key holder may see.
    fn is_for_key_holder(&self) -> bool {
        false
    }

    /// Checks the job, and says what it will read.
    fn plan<'c>(&self, public: &'c Catalog<'_>) -> Result<(Plan<'c>, Self::Ready)>;

    /// What it needs beside its samples.
    fn needs(&self, _ready: &Self::Ready) -> Needs {
        Needs::default()
    }

    /// Runs it. It has been charged, and stays so if this fails.
    fn run(&self, ready: Self::Ready, permit: Permit) -> Result<Self::Output>;
}

/// A vault, and whoever pays for the jobs on it.
pub struct Runner<'a> {
    vault: &'a Vault,
    payer: Arc<dyn Payer + 'a>,
    pools: PoolLedger,
    options: &'a Options,
    resumption: Option<Resumption<'a>>,
}

impl<'a> Runner<'a> {
    /// For jobs that are charged to the vault's budget in `ledger`.
    pub fn new(vault: &'a Vault, ledger: &'a Ledger, options: &'a Options) -> Self {
        let pools = PoolLedger::Owner(ledger.clone());
        Self::paid_by(vault, Arc::new(ledger.payer(vault)), pools, options)
    }

    /// Plans the job, charges it, and runs it. One that is refused costs nothing.
    pub fn run<J: Job>(&self, job: &J) -> Result<J::Output> {
        let earlier = self.resumption.as_ref().map(|resumption| resumption.find(self.vault));
        let earlier = earlier.transpose()?.flatten();
        let public = self.catalog(job, earlier.as_ref().map(Earlier::terms))?;
        let (plan, ready) = job.plan(&public)?;
        let needs = plan.needs().or(job.needs(&ready));
        let cost = plan.bill().map(Bill::epsilon);
        let is_resumed = earlier.is_some();
        let permit = self.permit(plan, needs, earlier)?;
        job.run(ready, permit).map_err(|error| match (cost, &self.resumption) {
            (Some(epsilon), None) => error.and(&format!("The job was charged ε = {epsilon}")),
            (Some(epsilon), Some(_)) => {
                error.and(&format!("The job was charged ε = {epsilon}. {RESUME}"))
            }
            (None, _) if is_resumed => error.and(&format!("The job was charged earlier. {RESUME}")),
            (None, _) => error,
        })
    }

    pub(crate) fn paid_by(
        vault: &'a Vault,
        payer: Arc<dyn Payer + 'a>,
        pools: PoolLedger,
        options: &'a Options,
    ) -> Self {
        Self { vault, payer, pools, options, resumption: None }
    }

    /// For a job that a later call can take up again without a second charge.
    pub(crate) fn resumable(
        vault: &'a Vault,
        resumption: Resumption<'a>,
        options: &'a Options,
    ) -> Self {
        let runner = Self::new(vault, resumption.ledger(), options);
        Self { resumption: Some(resumption), ..runner }
    }

    pub(crate) fn schema(&self) -> &'a veildraw_schema::Schema {
        self.vault.schema()
    }

    /// What each record is.
    pub(crate) fn unit(&self) -> Unit {
        self.vault.unit()
    }

    pub(crate) fn records(&self) -> u64 {
        self.vault.records()
    }

    /// The rows of the table at this place in the schema, if it is public.
    pub(crate) fn public_table(&self, table: usize) -> Option<Array> {
        self.vault.public.get(table).map(|rows| rows.until(&self.options.stop))
    }

    pub(crate) fn options(&self) -> &'a Options {
        self.options
    }

    /// For a job that is only explained, or that reads no record.
    pub(crate) fn preview(&self, job: &impl Job) -> Result<Catalog<'_>> {
        self.catalog(job, None)
    }

    /// Whether the plan could be paid for now.
    pub(crate) fn affords(&self, plan: &Plan<'_>) -> Result<bool> {
        plan.bill().map_or(Ok(true), |bill| self.payer.affords(bill))
    }

    fn catalog(&self, job: &impl Job, paid_terms: Option<TrainingTerms>) -> Result<Catalog<'_>> {
        self.options.limits.check()?;
        if self.options.is_hardened() && !job.has_hardened_form() {
            return Err(Error::input(
                "this kind of job has no hardened form; hardened mode runs COUNT, SUM and AVG, and trains dense networks",
            ));
        }
        if job.is_for_key_holder() || !self.options.is_private() {
            self.vault.key_holder()?;
        }
        Ok(Catalog {
            vault: self.vault,
            pools: &self.pools,
            funds: self.payer.funds()?,
            options: self.options.near(self.scratch_place()),
            paid_terms,
        })
    }

    /// The only maker of permits. Each follows a charge, a recorded resume, or the key holder's
    /// choice to go without privacy.
    fn permit(&self, plan: Plan<'_>, needs: Needs, earlier: Option<Earlier>) -> Result<Permit> {
        if plan.bill().is_none() {
            self.vault.key_holder()?;
        }
        let seed = self.options.draw_seed()?;
        self.options.stop.check()?;
        let terms = plan.training_terms();
        let Plan { stages, selection, cost, .. } = plan;
        let bill = match cost {
            Cost::Bill(bill) if earlier.is_none() => Some(bill),
            Cost::NotPrivate if earlier.is_none() => None,
            Cost::PaidEarlier if earlier.is_some() => None,
            Cost::Bill(_) | Cost::NotPrivate | Cost::PaidEarlier => return Err(wrong_stage()),
        };
        let progress = match (&self.resumption, earlier) {
            (Some(resumption), Some(earlier)) => resumption.resume(self.vault, earlier)?,
            (Some(resumption), None) => resumption
                .begin(self.vault, terms?, |entry| self.charge(bill, needs, Some(entry)))?,
            (None, _) => Progress::Unrecorded(self.charge(bill, needs, None)?),
        };
        let scratch = self.scratch_place().clone();
        let options = self.options.clone();
        let pools = self.pools.clone();
        Ok(Permit::new(self.vault, pools, scratch, options, (stages, selection), seed, progress))
    }

    /// The one function that charges a job, after the last checks. The charge is durable when it returns.
    fn charge(
        &self,
        bill: Option<Bill>,
        needs: Needs,
        entry: Option<Entry>,
    ) -> Result<Option<Receipt>> {
        let Some(bill) = bill else { return Ok(None) };
        // A job that will be refused anyway leaves the host alone.
        if self.payer.affords(&bill)? {
            let scratch = Scratch::new(self.vault, self.scratch_place(), self.options);
            let checkpoints = self.resumption.as_ref().and_then(Resumption::location);
            let checked =
                needs.check(self.vault, &scratch, checkpoints.or(self.options.results.as_ref()));
            checked.map_err(|error| error.and("Nothing was charged"))?;
        }
        self.payer.pay(&Bill { entry, ..bill }).map(Some)
    }

    /// Where scratch space goes, unless the options name a place.
    fn scratch_place(&self) -> &Location {
        self.resumption.as_ref().and_then(Resumption::location).unwrap_or(&self.vault.location)
    }
}
