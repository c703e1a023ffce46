//! S3 has no locks. So work in progress has a marker that its process writes again and again, and
//! one that has gone stale shows that the work was abandoned.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};
use tokio::task::JoinHandle;
use veildraw_store::remote::{Claim, MARKER, is_unfinished};
use veildraw_store::{Contents, Error, Id, Store, lock, manifest};

use crate::prefix::Prefix;
use crate::session::Session;

const RENEWAL: Duration = Duration::from_secs(30);
/// After this long without a renewal, another writer may take a destination over.
const STALE: Duration = Duration::from_secs(120);

/// The right to write under a prefix. Dropping it removes what was not finished with a manifest.
pub(crate) struct Lease {
    prefix: Prefix,
    session: &'static Session,
    holder: Arc<Holder>,
    renewal: JoinHandle<()>,
    is_scratch: bool,
}

/// A marker starts with its holder's token. A count follows, so that each renewal has a new ETag.
struct Holder {
    token: String,
    /// By the wall clock, which unlike a timer goes on while the machine sleeps.
    renewed: Mutex<SystemTime>,
}

impl Holder {
    /// Call it before an object appears, or a writer that was paused would spoil its successor's.
    fn check(&self, prefix: &Prefix) -> Result<(), Error> {
        let is_fresh = lock(&self.renewed).elapsed().is_ok_and(|age| age < STALE / 2);
        if is_fresh { Ok(()) } else { self.confirm(prefix) }
    }

    fn confirm(&self, prefix: &Prefix) -> Result<(), Error> {
        if holds(prefix, &self.token)? {
            return Ok(());
        }
        Err(Error::Input(format!(
            "{prefix}: this work was taken for abandoned, and cleared; start it again"
        )))
    }
}

impl Lease {
    /// Claims a prefix that is empty, or holds only what an abandoned writer left.
    pub(crate) fn destination(prefix: &Prefix) -> Result<Self, Error> {
        prefix.names()?.check(prefix)?;
        let lease = Self::take(prefix)?;
        // Another writer may have finished between the first look and the marker.
        let Contents(names) = prefix.names()?;
        Contents(names.clone()).check(prefix)?;
        if names.iter().any(|name| is_unfinished(name)) {
            lease.remove_unfinished(false)?;
        }
        Ok(lease)
    }

    /// Claims a prefix that holds a vault.
    pub(crate) fn replacement(prefix: &Prefix) -> Result<Self, Error> {
        let mut prefix = prefix.clone();
        prefix.replaces_manifest = true;
        Self::take(&prefix)
    }

    pub(crate) fn scratch(prefix: &Prefix) -> Result<Self, Error> {
        let token = Id::generate()?.to_string();
        prefix.put(MARKER, token.as_bytes())?;
        Self::hold(prefix, token, true)
    }

    /// Takes the lease from a dead holder, unless the marker has changed since it was seen like this.
    pub(crate) fn seize(prefix: &Prefix, marker: &ObjectMeta) -> Result<Option<Self>, Error> {
        let token = Id::generate()?.to_string();
        replace(prefix, marker, &token)?.then(|| Self::hold(prefix, token, false)).transpose()
    }

    /// As dropping it, but with any error.
    pub(crate) fn release(self) -> Result<(), Error> {
        self.remove_unfinished(true)
    }

    fn take(prefix: &Prefix) -> Result<Self, Error> {
        let token = Id::generate()?.to_string();
        if !prefix.put_new(MARKER, token.as_bytes())? {
            take_over(prefix, &token)?;
        }
        Self::hold(prefix, token, false)
    }

    fn hold(prefix: &Prefix, token: String, is_scratch: bool) -> Result<Self, Error> {
        let holder = Arc::new(Holder { token, renewed: Mutex::new(SystemTime::now()) });
        let session = prefix.session()?;
        let path = prefix.key(MARKER)?;
        let own = holder.clone();
        let renewal = session.runtime.spawn(async move {
            for count in 1u64.. {
                tokio::time::sleep(RENEWAL).await;
                let renew = async {
                    let start = SystemTime::now();
                    let found = session.client.get(&path).await?;
                    let version = UpdateVersion { e_tag: found.meta.e_tag.clone(), version: None };
                    if found.meta.size < 64
                        && found.bytes().await?.starts_with(own.token.as_bytes())
                    {
                        let bytes = format!("{} {count}", own.token);
                        session
                            .client
                            .put_opts(&path, bytes.into(), PutMode::Update(version).into())
                            .await?;
                        *lock(&own.renewed) = start;
                    }
                    Ok::<_, object_store::Error>(())
                };
                let _ = renew.await;
            }
        });
        Ok(Self { prefix: prefix.clone(), session, holder, renewal, is_scratch })
    }

    /// The marker goes last, so that whatever a failure leaves can still be told from a vault.
    fn remove_unfinished(&self, and_marker: bool) -> Result<(), Error> {
        let objects = self.prefix.list()?;
        let is_manifest =
            |object: &ObjectMeta| self.prefix.relative(&object.location) == manifest::NAME;
        let finished =
            !self.is_scratch && (self.prefix.replaces_manifest || objects.iter().any(is_manifest));
        let doomed = |name: &str| {
            !finished
                && name != MARKER
                && (self.is_scratch || name.split('/').next().is_some_and(is_unfinished))
        };
        let paths = objects
            .into_iter()
            .map(|object| object.location)
            .filter(|path| doomed(self.prefix.relative(path)));
        self.prefix.remove(paths.collect())?;
        if and_marker { self.prefix.delete(MARKER) } else { Ok(()) }
    }
}

impl Claim for Lease {
    fn store(&self) -> Arc<dyn Store> {
        let holder = self.holder.clone();
        let leased = self.prefix.clone();
        let mut guarded = self.prefix.clone();
        guarded.guard = Some(Arc::new(move || holder.check(&leased)));
        Arc::new(guarded)
    }

    fn confirm(&self) -> Result<(), Error> {
        self.holder.confirm(&self.prefix)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.session.is_ours() {
            self.renewal.abort();
            if self.is_scratch || self.confirm().is_ok() {
                let _ = self.remove_unfinished(true);
            }
        }
    }
}

fn take_over(prefix: &Prefix, token: &str) -> Result<(), Error> {
    let path = prefix.key(MARKER)?;
    let busy = || {
        Error::Input(format!(
            "{prefix}: another process is writing here, or was killed in the last two minutes; wait, or choose another destination"
        ))
    };
    let marker = prefix.call("read", MARKER, |s3| s3.client.head(&path))?;
    let is_stale = prefix.now()? - marker.last_modified.timestamp() >= STALE.as_secs() as i64;
    (is_stale && replace(prefix, &marker, token)?).then_some(()).ok_or_else(busy)
}

/// The reply to the write can be lost, so reading it back is what tells.
fn replace(prefix: &Prefix, marker: &ObjectMeta, token: &str) -> Result<bool, Error> {
    let mode = PutMode::Update(UpdateVersion { e_tag: marker.e_tag.clone(), version: None });
    let _ = prefix.call("write", MARKER, |s3| {
        s3.client.put_opts(&marker.location, token.to_string().into(), mode.clone().into())
    });
    holds(prefix, token)
}

fn holds(prefix: &Prefix, token: &str) -> Result<bool, Error> {
    Ok(prefix.get(MARKER, 64)?.is_some_and(|marker| marker.starts_with(token.as_bytes())))
}
