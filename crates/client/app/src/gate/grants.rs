//! An owner lends a gate slices of its budgets, and takes back what is not spent.

use std::path::PathBuf;

use serde::Deserialize;
use serde_json::{Value, json};
use veildraw::hosted::JobSpec;
use veildraw::{Balance, Delta, Epsilon, ErrorKind, Key, Vault};
use veildraw_client::{Grant, Offer};
use veildraw_dp::Charge;
use veildraw_protocol::{Fingerprint, GrantTerms, Name, PublicKey};

use super::trust::Trust;
use crate::context::Context;
use crate::error::{Error, Result, refuse_if};
use crate::text::time;
use crate::values::{Seconds, path, with_commas};

/// The most jobs of a grant that does not say.
pub const DEFAULT_JOBS: u64 = 1000;
/// How long a grant lasts that does not say.
pub const DEFAULT_EXPIRY: &str = "30d";

/// A vault, the slice of its budget, and who may spend it on what.
#[derive(Deserialize)]
#[expect(missing_docs)]
pub struct GiveRequest {
    #[serde(deserialize_with = "path")]
    pub vault: PathBuf,
    pub epsilon: f64,
    pub delta: Option<f64>,
    #[serde(deserialize_with = "with_commas")]
    pub analyst: Vec<PublicKey>,
    #[serde(deserialize_with = "with_commas")]
    pub with: Vec<Fingerprint>,
    pub name: Option<Name>,
    /// With none, every kind is allowed.
    #[serde(deserialize_with = "with_commas")]
    pub kinds: Vec<String>,
    pub jobs: Option<u64>,
    pub expires: Option<Seconds>,
    pub hardened: bool,
    pub trust: Trust,
}

/// Which grants to close. With no `ids`, all that are open.
#[derive(Deserialize)]
#[expect(missing_docs)]
pub struct CloseRequest {
    pub ids: Vec<String>,
    pub write_off: bool,
    /// The default is where each grant was given.
    pub gate: Option<String>,
}

/// A grant, and where it stands.
pub struct Standing {
    /// The ledger's record of it.
    pub grant: Grant,
    /// Such as `open`, `closed` or `gate unreachable`.
    pub state: &'static str,
    /// `None` if its gate does not say.
    pub spent: Option<Charge>,
}

/// A new grant.
pub struct Given {
    /// The grant.
    pub standing: Standing,
    /// The vault's budget, less the slice.
    pub balance: Option<Balance>,
}

/// All of an owner's grants.
pub struct Grants(pub Vec<Standing>);

/// What came of closing grants. One that cannot be closed does not keep the others open.
#[must_use]
pub struct Closing {
    /// Those that are closed.
    pub closed: Vec<Closed>,
    /// The last failure. The listener has heard of earlier ones.
    pub outcome: Result<()>,
}

/// A grant that is closed.
pub struct Closed {
    /// The grant.
    pub standing: Standing,
    /// Whether it was closed before this call.
    pub already: bool,
}

/// Attests the gate, uploads the vault if it is not there, debits the ledger, and sends a grant.
pub fn give(request: &GiveRequest, context: &Context) -> Result<Given> {
    let key = context.key()?;
    let vault = Vault::open(&request.vault, &key)?;
    let ledger = context.ledger_for(&vault)?;
    let offer = request.offer()?;
    offer.check(&vault, &ledger)?;

    let gate = request.trust.connect(&key)?;
    let progress = context.listener().progress("Uploading");
    gate.upload(&vault, &offer.name, |sent| progress.set(sent, vault.sealed_bytes()))?;
    drop(progress);
    let earlier = Grant::all(&ledger)?;
    let grant = gate.give(&vault, &offer, &ledger)?;
    let alike = |other: &&Grant| {
        other.spent.is_none()
            && other.gate == grant.gate
            && other.terms.fingerprint == grant.terms.fingerprint
            && other.terms.union() == grant.terms.union()
    };
    if let Some(other) = earlier.iter().find(alike) {
        context.listener().warn(&format!(
            "grant {:.8} is open for this union too, and both are debited",
            other.terms.id
        ));
    }
    let standing = Standing { grant, state: "open", spent: Some(Charge::default()) };
    Ok(Given { standing, balance: ledger.balance(&vault)? })
}

/// Asks about each open grant at `address`, or else where it was given.
pub fn list(address: Option<&str>, context: &Context) -> Result<Grants> {
    let key = context.key()?;
    let grants = Grant::all(&context.ledger()?)?;
    let standings = grants.into_iter().map(|grant| Standing::ask(grant, &key, address));
    standings.collect::<Result<_>>().map(Grants)
}

/// Ends grants, and takes back what they did not spend.
pub fn close(request: &CloseRequest, context: &Context) -> Result<Closing> {
    let key = context.key()?;
    let ledger = context.ledger()?;
    let grants: Vec<Grant> = if request.ids.is_empty() {
        Grant::all(&ledger)?.into_iter().filter(|grant| grant.spent.is_none()).collect()
    } else {
        request.ids.iter().map(|id| Grant::find(&ledger, id)).collect::<Result<_, _>>()?
    };
    let mut closing = Closing { closed: Vec::new(), outcome: Ok(()) };
    for grant in grants {
        let already = grant.spent.is_some();
        let closed = match grant.close(&key, request.gate.as_deref(), &ledger) {
            Err(error) if request.write_off && error.kind() != ErrorKind::Input => {
                grant.write_off(&ledger)
            }
            closed => closed,
        };
        match closed {
            Ok(grant) => {
                let spent = Some(grant.spent.clone().unwrap_or_default());
                let standing = Standing { grant, state: "closed", spent };
                closing.closed.push(Closed { standing, already });
            }
            Err(error) => {
                if let Err(earlier) = std::mem::replace(&mut closing.outcome, Err(error.into())) {
                    context.listener().note(&format!("error: {earlier}"));
                }
            }
        }
    }
    Ok(closing)
}

impl GiveRequest {
    fn offer(&self) -> Result<Offer> {
        refuse_if(self.analyst.is_empty(), "a grant needs at least one --analyst")?;
        let all = JobSpec::KINDS.map(String::from);
        if let Some(unknown) = self.kinds.iter().find(|kind| !all.contains(kind)) {
            let all = all.join(", ");
            return Err(Error::input(format!(
                "no job is a {unknown:?}; give --kinds some of {all}"
            )));
        }
        let Seconds(lasts) = match self.expires.clone() {
            Some(expires) => expires,
            None => DEFAULT_EXPIRY.parse().map_err(Error::input)?,
        };
        Ok(Offer {
            name: self.name.clone().map_or_else(|| Offer::name_of(&self.vault), Ok)?,
            with: self.with.clone(),
            delta: self.delta.map(Delta::new).transpose()?,
            epsilon: Epsilon::new(self.epsilon)?,
            analysts: self.analyst.clone(),
            kinds: if self.kinds.is_empty() { all.into() } else { self.kinds.clone() },
            jobs: self.jobs.unwrap_or(DEFAULT_JOBS),
            lasts,
            hardened: self.hardened,
        })
    }
}

impl Standing {
    fn ask(grant: Grant, key: &Key, address: Option<&str>) -> Result<Self> {
        if grant.spent.is_some() {
            return Ok(Self { state: "closed", spent: grant.spent.clone(), grant });
        }
        let status = grant.status(key, address);
        let state = match &status {
            Ok(Some(_)) if grant.terms.expires <= veildraw_protocol::now() => "expired",
            Ok(Some(_)) => "open",
            Ok(None) => "to be closed",
            Err(error) if error.kind() == ErrorKind::Integrity => "gate restarted",
            Err(error) if error.kind() == ErrorKind::Input => return Err(error.clone().into()),
            Err(_) => "gate unreachable",
        };
        Ok(Self { grant, state, spent: status.ok().flatten().map(|status| status.spent) })
    }

    fn to_json(&self) -> Value {
        let mut json = terms_json(&self.grant.terms, self.spent.as_ref());
        json["state"] = json!(self.state);
        json["gate"] = json!(self.grant.gate);
        json["address"] = json!(self.grant.address);
        json["simulated"] = json!(self.grant.simulated);
        json
    }
}

impl Given {
    /// What `--json` prints.
    pub fn to_json(&self) -> Value {
        let mut json = self.standing.to_json();
        if let Some(balance) = &self.balance {
            json["unit"] = json!(balance.unit);
            json["remaining"] = json!(balance.remaining);
        }
        json
    }
}

impl Grants {
    /// What `--json` prints.
    pub fn to_json(&self) -> Value {
        json!({ "grants": self.0.iter().map(Standing::to_json).collect::<Value>() })
    }
}

impl Closing {
    /// What `--json` prints.
    pub fn to_json(&self) -> Value {
        let grants: Value = self.closed.iter().map(|closed| closed.standing.to_json()).collect();
        json!({ "grants": grants })
    }
}

/// Amounts are numbers, in the form that a budget has them.
pub(super) fn terms_json(terms: &GrantTerms, spent: Option<&Charge>) -> Value {
    let amount =
        |charge: &Charge| json!({ "epsilon": charge.loss.get(), "delta": charge.delta.get() });
    let mut json = json!(terms);
    json["slice"] = amount(&terms.slice);
    json["spent"] = json!(spent.map(amount));
    json["expires"] = time(terms.expires).into();
    json
}
