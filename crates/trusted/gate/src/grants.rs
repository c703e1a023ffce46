//! Every grant that this gate has seen. One lock covers it, so closing is atomic with charging.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use tempfile::TempDir;
use veildraw::hosted::Union;
use veildraw::schema::Schema;
use veildraw::{Error, ErrorKind, Result, Vault};
use veildraw_dp::Charge;
use veildraw_protocol::{
    Fingerprint, GrantId, GrantStatus, GrantTerms, Name, PublicKey, Statement, system,
};

const MOST_OPEN: usize = 256;
const MOST_REMEMBERED: usize = 1 << 16;
/// One owner may take this share of either.
const OWNERS_SHARE: usize = 8;
/// The unions that keep their pools. Another takes the place of the one used longest ago.
const MOST_WORKSPACES: usize = 8;

/// An id counts only with its owner, so nobody can close or forestall another's grant.
pub(crate) type GrantKey = (PublicKey, GrantId);

/// For each vault of a union, the grants that may pay for it, oldest first.
pub(crate) type Backing = Vec<Vec<GrantKey>>;

#[derive(Default)]
pub(crate) struct Grants {
    open: Vec<OpenGrant>,
    closed: HashMap<GrantKey, (Charge, u64)>,
    /// How many grants each owner has had, open or closed.
    given: HashMap<PublicKey, usize>,
    workspaces: Vec<(Backing, Arc<Workspace>)>,
    shut: bool,
}

pub(crate) struct OpenGrant {
    pub(crate) status: GrantStatus,
    vault: Vault,
}

/// A union, and the directory of its pools.
pub(crate) struct Workspace {
    pub(crate) union: Union,
    _directory: TempDir,
}

impl Grants {
    /// Whether it has ever been added or closed.
    pub(crate) fn knows(&self, key: GrantKey) -> bool {
        self.closed.contains_key(&key) || self.open.iter().any(|open| open.key() == key)
    }

    /// Adds a grant. One that is known, open or closed, changes nothing.
    pub(crate) fn add(&mut self, owner: PublicKey, terms: GrantTerms, vault: Vault) -> Result<()> {
        if self.knows((owner, terms.id)) {
            return Ok(());
        }
        let own = self.open.iter().filter(|open| open.status.owner == owner).count();
        if self.shut
            || self.open.len() >= MOST_OPEN
            || own >= MOST_OPEN / OWNERS_SHARE
            || self.is_full_for(owner)
        {
            return Err(system(
                "the gate takes no more grants from you: it is shutting down, or has all that it can hold; close some",
            ));
        }
        let union = terms.union();
        for other in self.open.iter().filter(|other| other.status.terms.union() == union) {
            let theirs = &other.status.terms;
            if theirs.fingerprint != terms.fingerprint {
                Union::check_pair(&other.vault, &vault)?;
            }
            let ours = terms.budget.neighbours();
            let wanted = theirs.budget.neighbours();
            if ours != wanted {
                return Err(Error::input(format!(
                    "the budget of {} is under {ours}, and that of {} under {wanted}; a union needs one neighbour relation",
                    terms.vault, theirs.vault
                )));
            }
        }
        let status = GrantStatus {
            owner,
            terms,
            records: vault.records(),
            unit: vault.unit(),
            spent: Charge::default(),
            jobs: 0,
        };
        *self.given.entry(owner).or_default() += 1;
        self.open.push(OpenGrant { status, vault });
        Ok(())
    }

    /// Closes a grant for good, and says whether it was open. One that never arrived is closed too,
    /// so that it can be refunded and can never arrive afterwards.
    pub(crate) fn close(&mut self, key: GrantKey) -> (Statement, bool) {
        let open = self
            .open
            .iter()
            .position(|open| open.key() == key)
            .map(|at| self.open.remove(at).status);
        self.workspaces.retain(|(backing, _)| !backing.iter().flatten().any(|used| *used == key));
        if let Some(GrantStatus { spent, jobs, .. }) = &open {
            self.closed.insert(key, (spent.clone(), *jobs));
        } else if !self.knows(key) && !self.is_full_for(key.0) {
            // A gate that is full stays so, and takes no grant. So it need not remember this one.
            self.closed.insert(key, Default::default());
            *self.given.entry(key.0).or_default() += 1;
        }
        let (spent, jobs) = self.closed.get(&key).cloned().unwrap_or_default();
        (Statement { owner: key.0, grant: key.1, spent, jobs }, open.is_some())
    }

    pub(crate) fn close_all(&mut self) -> Vec<Statement> {
        self.shut = true;
        let keys: Vec<_> = self.open.iter().map(OpenGrant::key).collect();
        keys.into_iter().map(|key| self.close(key).0).collect()
    }

    /// The open grants that `caller` gave or may use.
    pub(crate) fn visible_to(&self, caller: PublicKey) -> impl Iterator<Item = &OpenGrant> {
        self.open.iter().filter(move |open| {
            open.status.owner == caller || open.status.terms.analysts.contains(&caller)
        })
    }

    pub(crate) fn schema(&self, caller: PublicKey, vault: Fingerprint) -> Option<Schema> {
        self.visible_to(caller)
            .find(|open| open.status.terms.fingerprint == vault)
            .map(|open| open.vault.schema().clone())
    }

    pub(crate) fn get(&mut self, key: GrantKey) -> Option<&mut GrantStatus> {
        self.open.iter_mut().find(|open| open.key() == key).map(|open| &mut open.status)
    }

    /// The grants under which `analyst` may run this `kind` of job on exactly these vaults.
    pub(crate) fn backing(
        &self,
        analyst: PublicKey,
        kind: &str,
        names: &[Name],
    ) -> Result<Backing> {
        let refuse = |problem: String| Err(Error::new(ErrorKind::Budget, problem));
        let mut unions: BTreeMap<Vec<Fingerprint>, Vec<Vec<&OpenGrant>>> = BTreeMap::new();
        for (at, name) in names.iter().enumerate() {
            let named = |open: &&OpenGrant| {
                open.status.terms.is_named(name) && open.status.terms.analysts.contains(&analyst)
            };
            let mine: Vec<_> = self.open.iter().filter(named).collect();
            let usable: Vec<_> = mine
                .iter()
                .filter(|open| open.status.terms.kinds.iter().any(|allowed| allowed == kind))
                .collect();
            if mine.is_empty() {
                return Err(name.has_no_grant());
            } else if usable.is_empty() {
                return refuse(format!(
                    "the grant for {name} does not allow {kind} jobs; ask its owner"
                ));
            } else if names[..at]
                .iter()
                .any(|earlier| mine.iter().any(|open| open.status.terms.is_named(earlier)))
            {
                return Err(Error::input(format!("{name} is named twice; name each vault once")));
            }
            let over: Option<Vec<_>> = usable.iter().map(|open| open.status.why_over()).collect();
            if let Some(problem) = over.and_then(|mut problems| problems.pop()) {
                return refuse(format!(
                    "the grant for {name} {problem}; ask its owner for another"
                ));
            }
            for open in usable {
                unions
                    .entry(open.status.terms.union())
                    .or_insert_with(|| vec![Vec::new(); names.len()])[at]
                    .push(open);
            }
        }
        // Each name must stand for one vault, and together they must be all of an approved union.
        let exact = |(union, mut vaults): (Vec<Fingerprint>, Vec<Vec<&OpenGrant>>)| {
            vaults.sort_by_key(|grants| grants.first().map(|open| open.status.terms.fingerprint));
            let all_for = |(grants, wanted): (&Vec<&OpenGrant>, &Fingerprint)| {
                !grants.is_empty()
                    && grants.iter().all(|open| open.status.terms.fingerprint == *wanted)
            };
            let keys = vaults.iter().map(|grants| grants.iter().map(|open| open.key()).collect());
            (union.len() == vaults.len() && vaults.iter().zip(&union).all(all_for))
                .then(|| keys.collect())
        };
        let mut found: Vec<Backing> = unions.into_iter().filter_map(exact).collect();
        match found.pop() {
            Some(backing) if found.is_empty() => Ok(backing),
            Some(_) => Err(Error::input("these names fit more than one union; name the vaults by their fingerprints")),
            None => refuse("the owners have not all approved exactly this union of vaults; `veildraw submit list` shows what they have".into()),
        }
    }

    /// Whether any open grant for one of these vaults does, whichever analyst, kind or union it is for.
    pub(crate) fn requires_hardened(&self, backing: &Backing) -> bool {
        let used =
            self.open.iter().filter(|open| backing.iter().flatten().any(|&key| key == open.key()));
        let vaults: Vec<_> = used.map(|open| open.status.terms.fingerprint).collect();
        self.open.iter().any(|OpenGrant { status, .. }| {
            status.terms.hardened && vaults.contains(&status.terms.fingerprint)
        })
    }

    /// Other grants get other pools, because a pool's chance of overflow is priced for its budgets.
    pub(crate) fn workspace(
        &mut self,
        backing: &Backing,
        new_directory: impl FnOnce() -> Result<TempDir>,
    ) -> Result<Arc<Workspace>> {
        let workspace = match self.workspaces.iter().position(|(known, _)| known == backing) {
            Some(at) => self.workspaces.remove(at).1,
            None => {
                let first = |grants: &Vec<GrantKey>| {
                    self.open.iter().find(|open| grants.contains(&open.key()))
                };
                let members: Option<Vec<_>> =
                    backing.iter().map(|grants| Some(first(grants)?.vault.clone())).collect();
                let members = members.ok_or_else(|| system("a grant was lost"))?;
                let directory = new_directory()?;
                Arc::new(Workspace {
                    union: Union::new(&members, directory.path().into())?,
                    _directory: directory,
                })
            }
        };
        self.workspaces.insert(0, (backing.clone(), workspace.clone()));
        self.workspaces.truncate(MOST_WORKSPACES);
        Ok(workspace)
    }

    fn is_full_for(&self, owner: PublicKey) -> bool {
        self.open.len() + self.closed.len() >= MOST_REMEMBERED
            || self.given.get(&owner) >= Some(&(MOST_REMEMBERED / OWNERS_SHARE))
    }
}

impl OpenGrant {
    pub(crate) fn has_persons(&self) -> bool {
        !self.vault.schema().tables().is_empty()
    }

    fn key(&self) -> GrantKey {
        (self.status.owner, self.status.terms.id)
    }
}
