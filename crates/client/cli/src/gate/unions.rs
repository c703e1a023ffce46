//! What an analyst may use, in words.

use veildraw_app::gate::unions::{Union, Unions};
use veildraw_app::text::{SIMULATED, facts, grouped, records_word, time};
use veildraw_protocol::GrantStatus;

use crate::describe::{columns_text, remaining_text};

pub(super) fn unions_text(Unions { unions, simulated }: &Unions) -> String {
    let mut text: String = unions.iter().map(union_text).collect();
    if unions.is_empty() {
        text += "No open grant names you. Send owners the output of `veildraw identity`.\n";
    }
    text + if *simulated { SIMULATED } else { "" }
}

fn union_text(union: &Union) -> String {
    let granted = union.grants.iter().map(|grant| (grant.terms.vault.as_str(), grant_text(grant)));
    let missing =
        union.missing.iter().map(|vault| ("?", format!("{vault}, which has no grant for you yet")));
    let fingerprints = union.vaults().map(|(name, fingerprint)| (name, fingerprint.to_string()));
    format!(
        "Union {}{}\n{}Fingerprints\n{}Columns\n{}\n",
        union.names().join(","),
        if union.missing.is_empty() { "" } else { " (incomplete)" },
        facts(&granted.chain(missing).collect::<Vec<_>>()),
        facts(&fingerprints.collect::<Vec<_>>()),
        columns_text(&union.schema)
    )
}

fn grant_text(grant: &GrantStatus) -> String {
    format!(
        "{} {}; {} and {} jobs ({}) until {}",
        grouped(grant.records),
        records_word(grant.unit),
        remaining_text(&grant.balance()),
        grouped(grant.terms.jobs - grant.jobs),
        grant.terms.kinds.join(", "),
        time(grant.terms.expires)
    )
}
