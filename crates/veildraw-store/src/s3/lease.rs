//! S3 has no locks. So work in progress has a marker that its process writes again and again, and
//! one that has gone stale shows that the work was abandoned.

use std::time::Duration;

use object_store::{ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};
use tokio::task::JoinHandle;

use super::Prefix;
use super::session::Session;
use crate::destination::{Contents, MARKER, is_unfinished};
use crate::{Error, Id, Store, manifest};

const RENEWAL: Duration = Duration::from_secs(30);
/// After this long without a renewal, another writer may take a destination over.
const STALE: Duration = Duration::from_secs(120);

/// The right to write under a prefix. Dropping it removes what was not finished with a manifest.
pub struct Lease {
    prefix: Prefix,
    session: &'static Session,
    token: String,
    renewal: JoinHandle<()>,
    is_scratch: bool,
}

impl Lease {
    /// Claims a prefix that is empty, or holds only what an abandoned writer left.
    pub fn destination(prefix: &Prefix) -> Result<Self, Error> {
        prefix.contents()?.check(prefix)?;
        let token = Id::generate()?.to_string();
        if !prefix.put_new(MARKER, token.as_bytes())? {
            take_over(prefix, &token)?;
        }
        let lease = Self::hold(prefix, token, false)?;
        // Another writer may have finished between the first look and the marker.
        let Contents(names) = prefix.contents()?;
        Contents(names.clone()).check(prefix)?;
        if names.iter().any(|name| is_unfinished(name)) {
            lease.remove_unfinished(false)?;
        }
        Ok(lease)
    }

    pub(super) fn scratch(prefix: &Prefix) -> Result<Self, Error> {
        let token = Id::generate()?.to_string();
        prefix.put(MARKER, token.as_bytes())?;
        Self::hold(prefix, token, true)
    }

    /// Checks that nobody has taken it over. Call it just before the manifest is written.
    pub fn confirm(&self) -> Result<(), Error> {
        if self.prefix.get(MARKER, 64)?.as_deref() == Some(self.token.as_bytes()) {
            return Ok(());
        }
        Err(Error::Input(format!(
            "{}: this work was taken for abandoned, and cleared; start it again",
            self.prefix
        )))
    }

    fn hold(prefix: &Prefix, token: String, is_scratch: bool) -> Result<Self, Error> {
        let (session, path, bytes) = (prefix.session()?, prefix.key(MARKER)?, token.clone());
        let renewal = session.runtime.spawn(async move {
            loop {
                tokio::time::sleep(RENEWAL).await;
                let renew = async {
                    let found = session.client.get(&path).await?;
                    let version = UpdateVersion { e_tag: found.meta.e_tag.clone(), version: None };
                    if found.bytes().await? == bytes {
                        session
                            .client
                            .put_opts(&path, bytes.clone().into(), PutMode::Update(version).into())
                            .await?;
                    }
                    Ok::<_, object_store::Error>(())
                };
                let _ = renew.await;
            }
        });
        Ok(Self { prefix: prefix.clone(), session, token, renewal, is_scratch })
    }

    /// The marker goes last, so that whatever a failure leaves can still be told from a vault.
    fn remove_unfinished(&self, and_marker: bool) -> Result<(), Error> {
        let objects = self.prefix.list()?;
        let finished = !self.is_scratch
            && objects
                .iter()
                .any(|object| self.prefix.relative(&object.location) == manifest::NAME);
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
    if prefix.now()? - marker.last_modified.timestamp() < STALE.as_secs() as i64 {
        return Err(busy());
    }
    let mode = PutMode::Update(UpdateVersion { e_tag: marker.e_tag, version: None });
    let _ = prefix.call("write", MARKER, |s3| {
        s3.client.put_opts(&path, token.to_string().into(), mode.clone().into())
    });
    (prefix.get(MARKER, 64)?.as_deref() == Some(token.as_bytes())).then_some(()).ok_or_else(busy)
}
