//! Charges one job to a grant for every vault of its union, or to none.

use std::sync::{Arc, OnceLock};

use veildraw::hosted::{Bill, Funds, Payer, Receipt};
use veildraw::{Error, ErrorKind, Result};
use veildraw_protocol::{Debit, GrantStatus, GrantTerms, JobId, Payment};

use crate::grants::{Backing, GrantKey, Grants};
use crate::service::Service;
use crate::support::lock;

pub(crate) struct GrantPayer {
    pub(crate) service: Arc<Service>,
    pub(crate) job: JobId,
    pub(crate) backing: Backing,
    pub(crate) paid: OnceLock<Payment>,
}

impl Payer for GrantPayer {
    fn funds(&self) -> Result<Funds> {
        Ok(self.funds_in(&mut lock(&self.service.grants)))
    }

    fn affords(&self, bill: &Bill) -> Result<bool> {
        Ok(self.debits(&mut lock(&self.service.grants), bill).is_ok())
    }

    fn pay(&self, bill: &Bill) -> Result<Receipt> {
        let mut open = lock(&self.service.grants);
        let vaults = self.debits(&mut open, bill)?;
        for debit in &vaults {
            if let Some(grant) = open.get((debit.owner, debit.grant)) {
                grant.spent = grant.spent.plus(&debit.charged);
                grant.jobs += 1;
            }
        }
        let left = self.funds_in(&mut open);
        drop(open);
        self.service.jobs.mark_charged(self.job);
        let neighbours = bill.relation().change;
        self.paid.get_or_init(|| Payment {
            epsilon: bill.epsilon(),
            delta: bill.delta(),
            unit: bill.relation().unit,
            neighbours,
            vaults,
        });
        let tightest = left.tightest.ok_or_else(|| Error::input("a job needs a vault"))?;
        Ok(Receipt::new(bill, tightest))
    }
}

impl GrantPayer {
    fn funds_in(&self, open: &mut Grants) -> Funds {
        let balances = |grants: &Vec<GrantKey>| {
            grants.iter().filter_map(|&key| Some(open.get(key)?.balance())).collect()
        };
        Funds::new(&self.backing.iter().map(balances).collect::<Vec<_>>())
    }

    /// For each vault, the oldest grant that can pay.
    fn debits(&self, open: &mut Grants, bill: &Bill) -> Result<Vec<Debit>> {
        let choose = |grants: &Vec<GrantKey>| {
            let mut outcome = Err(refusal("a grant was closed before the job began"));
            for &key in grants {
                if outcome.is_err()
                    && let Some(grant) = open.get(key)
                {
                    outcome = debit(grant, bill);
                }
            }
            outcome
        };
        self.backing.iter().map(choose).collect()
    }
}

fn debit(grant: &GrantStatus, bill: &Bill) -> Result<Debit> {
    let GrantTerms { id, vault, fingerprint, budget, slice, .. } = &grant.terms;
    let left = slice.minus(&grant.spent).unwrap_or_default();
    let charged = bill.charge(budget, grant.unit, &left)?;
    let problem = if let Some(problem) = grant.why_over() {
        problem
    } else if left.minus(&charged).is_none() {
        format!(
            "has {} left, and this job needs {}",
            left.describe(budget),
            charged.describe(budget)
        )
    } else {
        return Ok(Debit {
            name: vault.clone(),
            fingerprint: *fingerprint,
            records: grant.records,
            owner: grant.owner,
            grant: *id,
            charged,
        });
    };
    Err(refusal(&format!("the grant for {vault} {problem}")))
}

fn refusal(problem: &str) -> Error {
    Error::new(ErrorKind::Budget, format!("{problem}; nothing was charged"))
}
