//! Giving grants, and taking back what they did not spend.

use std::path::Path;

use serde::{Deserialize, Serialize};
use veildraw::hosted::{self, Loan, NewLoan};
use veildraw::{Delta, Epsilon, Error, ErrorKind, Key, Ledger, Result, Vault};
use veildraw_dp::Charge;
use veildraw_protocol::{
    Fingerprint, GrantId, GrantStatus, GrantTerms, Identity, LONGEST_MANIFEST, Name, PublicKey,
    Signed, Statement, integrity, now, random, to_json,
};
use veildraw_store::manifest;
use zeroize::Zeroizing;

use crate::channel::{Body, Channel};
use crate::gate::Gate;

/// What an owner allows. The fields are those of [`GrantTerms`].
#[derive(Clone, Debug)]
#[expect(missing_docs)]
pub struct Offer {
    pub name: Name,
    pub with: Vec<Fingerprint>,
    /// Under a Rényi filter, this is the divergence.
    pub epsilon: Epsilon,
    /// The default is the same share of what is left as `epsilon` is.
    pub delta: Option<Delta>,
    pub analysts: Vec<PublicKey>,
    pub kinds: Vec<String>,
    pub jobs: u64,
    /// The seconds until it expires.
    pub lasts: u64,
    pub hardened: bool,
}

impl Offer {
    /// The usual name of a vault at a gate, which is that of its directory.
    pub fn name_of(directory: &Path) -> Result<Name> {
        let directory = std::path::absolute(directory).unwrap_or_else(|_| directory.into());
        let name = directory.file_name().unwrap_or_default().to_string_lossy().parse();
        name.map_err(|error| Error::input(format!("{error}, with --name")))
    }

    /// Refuses early what [`Gate::give`] would refuse before it sends anything.
    pub fn check(&self, vault: &Vault, ledger: &Ledger) -> Result<()> {
        GrantTerms::check(
            &self.with,
            vault.fingerprint().parse()?,
            &self.analysts,
            &self.kinds,
            self.jobs,
        )?;
        Loan::check(ledger, vault, self.epsilon, self.delta)
    }
}

/// A grant, as its owner's ledger has it.
#[derive(Clone, Debug, Serialize)]
pub struct Grant {
    /// What it allows.
    pub terms: GrantTerms,
    /// The signing key of the gate that got it.
    pub gate: PublicKey,
    /// Where that gate was.
    pub address: String,
    /// Whether its TEE was simulated.
    pub simulated: bool,
    /// What the gate spent, once it has said so in a statement.
    pub spent: Option<Charge>,
    #[serde(skip)]
    tls_key: PublicKey,
}

/// What the ledger stores beside the slice.
#[derive(Serialize, Deserialize)]
struct Stored {
    address: String,
    tls_key: PublicKey,
    simulated: bool,
    vault: Name,
    fingerprint: Fingerprint,
    with: Vec<Fingerprint>,
    analysts: Vec<PublicKey>,
    kinds: Vec<String>,
    jobs: u64,
    expires: u64,
    #[serde(default)]
    hardened: bool,
}

impl Gate {
    /// Copies a sealed vault to the gate's store, unless it is there already. `progress` is told the
    /// bytes so far.
    pub fn upload(&self, vault: &Vault, name: &Name, progress: impl Fn(u64)) -> Result<()> {
        match self.channel.json::<Option<Fingerprint>>("GET", &format!("/v1/vaults/{name}"), &[])? {
            Some(found) if found == vault.fingerprint().parse()? => return Ok(()),
            Some(_) => {
                return Err(Error::input(format!(
                    "the gate has another vault named {name}; choose another --name"
                )));
            }
            None => vault.verify()?,
        }
        let (store, parts) = hosted::objects(vault)?;
        let mut sent = 0;
        let manifest = store.get(manifest::NAME, LONGEST_MANIFEST + 1)?.unwrap_or_default();
        if manifest.len() > LONGEST_MANIFEST {
            return Err(Error::input(
                "a gate takes a schema of at most 256 KiB; use fewer columns or categories",
            ));
        }
        let put = |object: &str, body: Body<'_>| {
            self.channel.send("PUT", &format!("/v1/vaults/{name}/{object}"), body)?.ok()
        };
        for (part, len) in parts {
            put(&part, Body::Object(&store, &part, len))?;
            sent += len;
            progress(sent);
        }
        put(manifest::NAME, Body::Bytes(&manifest)).map(drop)
    }

    /// Debits the owner's ledger, and only then sends the grant. One that is refused is refunded.
    pub fn give(&self, vault: &Vault, offer: &Offer, ledger: &Ledger) -> Result<Grant> {
        let (grant, sealed) = self.debit(vault, offer, ledger)?;
        let Err(error) = self.channel.json::<()>("POST", "/v1/grants", &sealed) else {
            return Ok(grant);
        };
        let after = match grant.close_on(&self.channel, self.identity.public(), ledger) {
            Ok(closed) if closed.spent == Some(Charge::default()) => "nothing was spent".into(),
            Ok(_) => "the grant is closed".into(),
            Err(_) => {
                format!("run `veildraw grant close {}` to take the slice back", grant.terms.id)
            }
        };
        Err(Error::new(error.kind(), format!("{error}; {after}")))
    }

    /// The first half of [`give`](Self::give): the debit, and the message that only this gate opens.
    pub fn debit(&self, vault: &Vault, offer: &Offer, ledger: &Ledger) -> Result<(Grant, Vec<u8>)> {
        let Offer { name, with, epsilon, delta, analysts, kinds, jobs, lasts, hardened } =
            offer.clone();
        let stored = Stored {
            address: self.channel.address.clone(),
            tls_key: self.claims.tls_key,
            simulated: self.is_simulated(),
            vault: name,
            fingerprint: vault.fingerprint().parse()?,
            with,
            analysts,
            kinds,
            jobs,
            expires: now().saturating_add(lasts),
            hardened,
        };
        offer.check(vault, ledger)?;
        let id = GrantId(random()?).to_string();
        let gate = self.claims.signing_key.to_string();
        let description = format!("grant {id} to the gate at {}", stored.address);
        let terms = to_json(&stored);
        let loan = NewLoan {
            epsilon,
            delta,
            id: &id,
            gate: &gate,
            terms: &terms,
            description: &description,
        };
        let vault_key = hosted::vault_key(vault)?;
        let grant = Grant::read(Loan::make(ledger, vault, loan)?)?;
        let plaintext = Zeroizing::new([&vault_key[..], to_json(&grant.terms).as_bytes()].concat());
        let sealed =
            self.claims.encryption_key.seal("grant", &self.identity.public().0, &plaintext)?;
        Ok((grant, sealed))
    }
}

impl Grant {
    /// Every grant in a ledger, oldest first.
    pub fn all(ledger: &Ledger) -> Result<Vec<Self>> {
        Loan::all(ledger)?.into_iter().map(Self::read).collect()
    }

    /// The one grant whose id starts with `prefix`.
    pub fn find(ledger: &Ledger, prefix: &str) -> Result<Self> {
        let mut found = Self::all(ledger)?;
        found.retain(|grant| grant.terms.id.to_string().starts_with(prefix));
        let problem = if found.is_empty() { "no grant has" } else { "several grants have" };
        found.pop().filter(|_| found.is_empty()).ok_or_else(|| {
            Error::input(format!(
                "{problem} an id that starts with {prefix:?}; `veildraw grant list` shows them"
            ))
        })
    }

    /// Its state at the gate that got it, or `None` if it is not open there.
    pub fn status(&self, key: &Key, address: Option<&str>) -> Result<Option<GrantStatus>> {
        let identity = Identity::of(key)?;
        let channel =
            Channel::new(address.unwrap_or(&self.address), Some(&identity), Some(self.tls_key))?;
        let open: Vec<GrantStatus> = channel.latest("grants")?;
        Ok(open
            .into_iter()
            .find(|status| status.terms.id == self.terms.id && status.owner == identity.public()))
    }

    /// Closes it, and takes back what is unspent. Only the statement is trusted, so no evidence is
    /// needed, and a later gate can pass on the statement that this one left when it shut down.
    pub fn close(&self, key: &Key, address: Option<&str>, ledger: &Ledger) -> Result<Self> {
        let identity = Identity::of(key)?;
        self.close_on(
            &Channel::new(address.unwrap_or(&self.address), Some(&identity), None)?,
            identity.public(),
            ledger,
        )
    }

    /// Takes back what `statement` says is unspent. A second time takes back nothing.
    pub fn settle(
        &self,
        statement: &Signed<Statement>,
        owner: PublicKey,
        ledger: &Ledger,
    ) -> Result<Self> {
        let id = self.terms.id;
        let statement = statement.open(self.gate)?;
        if (statement.grant, statement.owner) != (id, owner) {
            return Err(integrity(format!("grant {id}: this statement is about another grant")));
        }
        Self::read(Loan::settle(ledger, &id.to_string(), &self.gate.to_string(), &statement.spent)?)
    }

    /// Gives up on a statement, so that the whole slice stays spent for good.
    pub fn write_off(&self, ledger: &Ledger) -> Result<Self> {
        Self::read(Loan::settle(
            ledger,
            &self.terms.id.to_string(),
            &self.gate.to_string(),
            &self.terms.slice,
        )?)
    }

    fn close_on(&self, channel: &Channel, owner: PublicKey, ledger: &Ledger) -> Result<Self> {
        if self.spent.is_some() {
            return Ok(self.clone());
        }
        let id = self.terms.id;
        let statement: Signed<Statement> =
            channel.json("POST", &format!("/v1/grants/{id}/close"), &[])?;
        if statement.open(self.gate).is_err_and(|error| error.kind() == ErrorKind::Integrity) {
            return Err(integrity(format!(
                "grant {id}: the gate at {} is not the one that got it, and has no statement from that one. \
                 If that gate was killed, the whole slice stays spent, and --write-off records that; if it has moved, give its address with --gate",
                channel.address
            )));
        }
        self.settle(&statement, owner, ledger)
    }

    fn read(Loan { id, gate, terms, budget, slice, spent }: Loan) -> Result<Self> {
        let stored = serde_json::from_str(&terms).map_err(|_| {
            integrity(format!(
                "the ledger's record of grant {id} is damaged; restore it from a copy"
            ))
        });
        let Stored {
            address,
            tls_key,
            simulated,
            vault,
            fingerprint,
            with,
            analysts,
            kinds,
            jobs,
            expires,
            hardened,
        } = stored?;
        let terms = GrantTerms {
            id: id.parse()?,
            vault,
            fingerprint,
            with,
            budget,
            slice,
            analysts,
            kinds,
            jobs,
            expires,
            hardened,
        };
        Ok(Self { terms, gate: gate.parse()?, address, simulated, spent, tls_key })
    }
}
