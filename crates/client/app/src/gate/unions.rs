//! What an analyst may use.

use serde_json::{Value, json};
use veildraw::schema::Schema;
use veildraw_protocol::{Fingerprint, GrantStatus};

use super::grants::terms_json;
use super::trust::Trust;
use crate::context::Context;
use crate::error::Result;
use crate::info::schema_json;

/// Every union for which a gate has an open grant that the caller gave or may use.
pub struct Unions {
    /// The unions.
    pub unions: Vec<Union>,
    /// Whether the gate's TEE is simulated.
    pub simulated: bool,
}

/// Vaults that are used together.
pub struct Union {
    /// Their grants, in the order of their vaults' fingerprints.
    pub grants: Vec<GrantStatus>,
    /// The vaults that have no grant for the caller yet.
    pub missing: Vec<Fingerprint>,
    /// What they all have.
    pub schema: Schema,
}

/// Asks the gate.
pub fn list(trust: &Trust, context: &Context) -> Result<Unions> {
    let gate = trust.connect_analyst(context)?;
    let mut grants = gate.grants()?;
    grants.sort_by_key(|grant| (grant.terms.union(), grant.terms.fingerprint));
    let mut unions = Vec::new();
    for grants in grants.chunk_by(|a, b| a.terms.union() == b.terms.union()) {
        let schema = gate.schema(grants[0].terms.fingerprint)?;
        let mut missing = grants[0].terms.union();
        missing.retain(|vault| grants.iter().all(|grant| grant.terms.fingerprint != *vault));
        unions.push(Union { grants: grants.into(), missing, schema });
    }
    Ok(Unions { unions, simulated: gate.is_simulated() })
}

impl Unions {
    /// What `--json` prints.
    pub fn to_json(&self) -> Value {
        let unions: Value = self.unions.iter().map(Union::to_json).collect();
        json!({ "unions": unions, "simulated": self.simulated })
    }
}

impl Union {
    /// The name and the fingerprint of each vault that has a grant.
    pub fn vaults(&self) -> impl Iterator<Item = (&str, Fingerprint)> {
        let by_vault = self.grants.chunk_by(|a, b| a.terms.fingerprint == b.terms.fingerprint);
        by_vault.map(|same| (same[0].terms.vault.as_str(), same[0].terms.fingerprint))
    }

    /// Those names, sorted.
    pub fn names(&self) -> Vec<&str> {
        let mut names: Vec<_> = self.vaults().map(|(name, _)| name).collect();
        names.sort();
        names
    }

    fn to_json(&self) -> Value {
        let grants = self.grants.iter().map(|grant| {
            let mut json = terms_json(&grant.terms, Some(&grant.spent));
            json["owner"] = json!(grant.owner);
            json["records"] = json!(grant.records);
            json["remaining"] = json!(grant.balance().remaining);
            json
        });
        let json = json!({
            "unit": self.grants.first().map(|grant| grant.unit),
            "vaults": self.names(),
            "missing": self.missing,
            "grants": grants.collect::<Value>(),
        });
        schema_json(&self.schema, json)
    }
}
