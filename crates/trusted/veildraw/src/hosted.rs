//! What a gate and its clients need from this crate. None of it is a stable interface.

use std::sync::Arc;

use veildraw_store::manifest::Kind;
use veildraw_store::{Store, VaultKey};
use zeroize::Zeroizing;

use crate::budget::PoolLedger;
pub use crate::budget::{Bill, Funds, Loan, NewLoan, Payer, Receipt};
pub use crate::jobs::{JobSpec, Outcome, Submission};
use crate::run::Runner;
use crate::schema::{Schema, Table};
use crate::vault::manifest;
use crate::{Error, ErrorKind, Key, Location, Options, Result, Vault};

/// The most bytes that the rows of one answer may take.
const LONGEST_ANSWER: u64 = 32 << 20;

/// The seed of one of the key pairs by which a key's holder is known to a gate.
pub fn identity_seed(key: &Key, role: &str) -> Result<Zeroizing<[u8; 32]>> {
    Ok(key.secret.identity_seed(role)?)
}

/// The key that opens this vault and no other.
pub fn vault_key(vault: &Vault) -> Result<Zeroizing<[u8; 32]>> {
    Ok(vault.data.key(vault.key_holder()?).bytes())
}

/// A vault's store, and the name and length of each of its objects but the manifest.
pub fn objects(vault: &Vault) -> Result<(Arc<dyn Store>, impl Iterator<Item = (String, u64)>)> {
    Ok((vault.location.store("vault")?, vault.objects()))
}

/// Opens the vault that a grant is for, and no other that the host has put in its place.
/// Its records open only to a job that has been paid for.
pub fn open_granted(
    location: Location,
    key: Zeroizing<[u8; 32]>,
    fingerprint: &[u8; 32],
) -> Result<Vault> {
    let manifest = location.manifest("vault")?;
    if manifest.fingerprint != *fingerprint || manifest.kind != Kind::Vault {
        let problem = "this is not the vault that the grant is for; upload it under another name";
        return Err(Error::new(ErrorKind::Integrity, format!("{location}: {problem}")));
    }
    let vault = Vault::with_own_key(location, VaultKey::from_bytes(key), manifest)?;
    // An owner chooses its vault's shape, and huge blocks would break the bound on memory.
    if vault.data.shapes().any(|shape| shape != manifest::usual_shape(vault.schema(), shape.rows))
        || vault.pieces.len() > 10_000
    {
        return Err(manifest::malformed(&vault.location));
    }
    Ok(vault)
}

/// Several owners' vaults as one dataset. Samples are drawn over all of it.
pub struct Union {
    vault: Vault,
    pools: PoolLedger,
}

impl Union {
    /// Pools and scratch objects go to the directory `work`, under keys that only this value has.
    pub fn new(members: &[Vault], work: Location) -> Result<Self> {
        for (at, member) in members.iter().enumerate() {
            members[..at].iter().try_for_each(|earlier| Self::check_pair(earlier, member))?;
        }
        Ok(Self { vault: Vault::union(members, work)?, pools: PoolLedger::in_memory() })
    }

    /// Whether two vaults can be in one union.
    pub fn check_pair(a: &Vault, b: &Vault) -> Result<()> {
        let problem = if a.id() == b.id() {
            // Each of its records would be in the union twice, at twice the ε.
            "are one vault; name it once".into()
        } else if a.unit() != b.unit() {
            format!("protect a {} and a {}; seal both by the same unit", a.unit(), b.unit())
        } else if let Some(difference) = difference(a.schema(), b.schema()) {
            format!("have different schemas: {difference}; seal both with one --schema")
        } else if let Some(table) = a.public.first_difference(&b.public) {
            let name = a.schema().tables()[table].name();
            format!(
                "have different rows in the public table {name:?}; seal both with one copy of it"
            )
        } else {
            return Ok(());
        };
        Err(Error::input(format!("{} and {} {problem}", a.location, b.location)))
    }

    /// Runs a job as the library would, with `payer` in place of a ledger.
    pub fn run(
        &self,
        submission: Submission<'_>,
        payer: Arc<dyn Payer>,
        options: &Options,
    ) -> Result<Outcome> {
        let mut options = options.clone();
        options.longest_answer = LONGEST_ANSWER;
        options.results = Some(self.vault.location.clone());
        submission.run(&Runner::paid_by(&self.vault, payer, self.pools.clone(), &options))
    }
}

/// The first place where two schemas differ, in words.
fn difference(a: &Schema, b: &Schema) -> Option<String> {
    let count = |of: fn(&Schema) -> usize| of(a).max(of(b));
    if let Some(at) =
        (0..count(|s| s.columns().len())).find(|&at| a.columns().get(at) != b.columns().get(at))
    {
        let [ours, theirs] = [a, b].map(|schema| match schema.columns().get(at) {
            Some(column) => format!("{:?} ({})", column.name(), column.describe()),
            None => "missing".into(),
        });
        return Some(format!("column {} is {ours} in one and {theirs} in the other", at + 1));
    }
    let at =
        (0..count(|s| s.tables().len())).find(|&at| a.tables().get(at) != b.tables().get(at))?;
    let tables = [a, b].map(|schema| schema.tables().get(at));
    if let [Some(ours), Some(theirs)] = tables
        && let Some(inner) = difference(ours.schema(), theirs.schema())
    {
        return Some(format!("in table {:?}, {inner}", ours.name()));
    }
    let describe = |table: &Table| match table.link() {
        Some(link) => format!(
            "{:?} ({link}, max_rows = {}, {:?})",
            table.name(),
            table.max_rows(),
            table.keep()
        ),
        None => format!("{:?} (public)", table.name()),
    };
    let [ours, theirs] = tables.map(|table| table.map_or("missing".into(), describe));
    Some(format!("table {} is {ours} in one and {theirs} in the other", at + 1))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::{Column, Kind, Schema};
    use crate::vault::Access;
    use crate::{Budget, Delta, Epsilon, Ledger, Query, Recipe, Train};

    struct Inspector;

    impl Access for Inspector {}

    /// A vault as its owner has it, and as a gate does.
    fn lent() -> (Vault, Vault) {
        let schema = ["x", "y"].map(|name| Column::new(name, Kind::Boolean));
        let schema = Schema::new(schema.into()).unwrap();
        let place = Location::memory();
        let mut writer =
            Vault::create(place.clone(), &Key::generate().unwrap(), schema.clone()).unwrap();
        writer.push(&vec![0; schema.width()]).unwrap();
        let own = writer.finish().unwrap();
        let fingerprint = hex::FromHex::from_hex(own.fingerprint()).unwrap();
        let granted = open_granted(place, vault_key(&own).unwrap(), &fingerprint).unwrap();
        (own, granted)
    }

    /// Pools are sealed under the key of the union's vault.
    #[test]
    fn a_union_has_a_key_of_its_own_and_takes_no_vault_twice() {
        let members = [lent().1];
        let key = |vault: &Vault| vault.data.key(&Inspector).bytes();
        let [first, second] =
            [(); 2].map(|()| Union::new(&members, Location::memory()).unwrap().vault);
        assert!(key(&first) != key(&second) && key(&first) != key(&members[0]));
        first.data.open(&Inspector).scan(Error::from, |_| Ok(())).unwrap();
        assert!(Union::new(&[members.clone(), members].concat(), Location::memory()).is_err());
    }

    /// The owner's own handle on the same vault is the control.
    #[test]
    fn a_gate_can_do_nothing_that_is_the_key_holders() {
        let (own, granted) = lent();
        let epsilon = Epsilon::new(1.0).unwrap();
        let query = Query::new("SELECT COUNT(x) FROM t", epsilon);
        let recipe = r#"
            target = "y"
            layer = [{ type = "dense", units = 2 }]
            sampling = { size = 1, epochs = 1 }
            optimizer = { rate = 1 }"#;
        let train = Train::new(Recipe::from_toml(recipe).unwrap()).without_privacy();
        let allowed = |vault: &Vault, scored: &Vault| {
            let ledger = Ledger::memory().unwrap();
            ledger.set_budget(vault, Budget::new(epsilon, Delta::ZERO)).unwrap();
            let sampling = crate::Sampling::new(crate::Method::Swo, 1);
            [
                vault.verify().is_ok(),
                vault_key(vault).is_ok(),
                vault.samples(&sampling, &Options::new()).is_ok(),
                vault.train_once(&train, &ledger, &Options::new()).is_ok(),
                vault.query(&query, &ledger, &Options::new().seed(1)).is_ok(),
                own.train_once(&train.clone().test(scored.clone()), &ledger, &Options::new())
                    .is_ok(),
                !ledger.jobs(vault).unwrap().is_empty(),
            ]
        };
        assert_eq!(allowed(&own, &lent().0), [true; 7]);
        assert_eq!(allowed(&granted, &lent().1), [false; 7]);
    }
}
