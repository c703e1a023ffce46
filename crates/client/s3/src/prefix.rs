//! A place in a bucket, and the requests that concern all of it or one small object.

use std::fmt;
use std::sync::{Arc, Mutex};

use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use veildraw_store::{Contents, Error, lock};

use crate::session::{self, Session};

/// Fails if a lease has been lost.
pub(crate) type Guard = Arc<dyn Fn() -> Result<(), Error> + Send + Sync>;

/// A bucket, and the start of some names in it.
#[derive(Clone)]
pub(crate) struct Prefix {
    bucket: String,
    pub(crate) path: String,
    pub(crate) session: Arc<Mutex<Option<&'static Session>>>,
    /// That of the lease that objects are written under.
    pub(crate) guard: Option<Guard>,
    /// Only the lease of an update allows that.
    pub(crate) replaces_manifest: bool,
}

impl Prefix {
    /// Takes what follows `s3://`. It is checked when it is first used.
    pub(crate) fn new(rest: &str) -> Self {
        let (bucket, path) = rest.split_once('/').unwrap_or((rest, ""));
        let path = path.split('/').filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/");
        Self {
            bucket: bucket.into(),
            path,
            session: Arc::default(),
            guard: None,
            replaces_manifest: false,
        }
    }

    /// Another place in the same bucket.
    pub(crate) fn with_path(&self, path: &str) -> Self {
        Self { path: path.trim_end_matches('/').into(), ..self.clone() }
    }

    /// The prefix of the names under `name`.
    pub(crate) fn join(&self, name: &str) -> Self {
        Self { path: format!("{}/{name}", self.path).trim_matches('/').into(), ..self.clone() }
    }

    /// What is directly under it.
    pub(crate) fn names(&self) -> Result<Contents, Error> {
        let path = self.key("")?;
        let found =
            self.call("list", "", |s3| async { s3.client.list_with_delimiter(Some(&path)).await })?;
        let paths =
            found.objects.iter().map(|object| &object.location).chain(&found.common_prefixes);
        // Consoles make an empty object of a folder's own name.
        Ok(Contents(
            paths
                .filter(|found| **found != path)
                .filter_map(Path::filename)
                .map(String::from)
                .collect(),
        ))
    }

    /// Every object under it, however deep.
    pub(crate) fn list(&self) -> Result<Vec<ObjectMeta>, Error> {
        let path = self.key("")?;
        self.call("list", "", |s3| s3.client.list(Some(&path)).try_collect())
    }

    pub(crate) fn remove(&self, paths: Vec<Path>) -> Result<(), Error> {
        paths.chunks(1000).try_for_each(|batch| {
            self.call("remove objects from", "", |s3| {
                let paths = futures::stream::iter(Vec::from_iter(batch.iter().cloned().map(Ok)));
                s3.client.delete_stream(Box::pin(paths)).try_for_each(|_| async { Ok(()) })
            })
        })
    }

    /// Writes a small object unless there is one. Says whether the one that is there now is these bytes.
    pub(crate) fn put_new(&self, name: &str, bytes: &[u8]) -> Result<bool, Error> {
        let path = self.key(name)?;
        for _ in 0..3 {
            let created = self.call("write", name, |s3| async {
                match s3.client.put_opts(&path, bytes.to_vec().into(), PutMode::Create.into()).await
                {
                    Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
                    other => other.map(|_| true),
                }
            })?;
            // What is there can be this same write, if its reply was lost. If nothing is, another
            // writer got in the way and then failed.
            if created {
                return Ok(true);
            } else if let Some(found) = self.fetch(name, bytes.len() + 1)? {
                return Ok(found == bytes);
            }
        }
        Ok(false)
    }

    /// Up to `limit` bytes of a small object, or `None` if there is none.
    pub(crate) fn fetch(&self, name: &str, limit: usize) -> Result<Option<Vec<u8>>, Error> {
        let path = &self.key(name)?;
        let got = self.call("read", name, |s3| async move {
            if limit == 0 {
                return s3.client.head(path).await.map(|_| Vec::new());
            }
            let mut stream = s3.client.get(path).await?.into_stream();
            let mut bytes = Vec::new();
            while bytes.len() < limit
                && let Some(more) = stream.try_next().await?
            {
                bytes.extend_from_slice(&more[..more.len().min(limit - bytes.len())]);
            }
            Ok(bytes)
        });
        match got {
            Err(Error::Integrity { .. }) => Ok(None),
            other => other.map(Some),
        }
    }

    /// Where an object is, for error messages.
    pub(crate) fn url_of(&self, name: &str) -> String {
        self.join(name).to_string()
    }

    pub(crate) fn key(&self, name: &str) -> Result<Path, Error> {
        let named = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
        let path = Path::parse(self.join(name).path)
            .ok()
            .filter(|_| !self.bucket.is_empty() && self.bucket.bytes().all(named));
        path.ok_or_else(|| {
            Error::Input(format!(
                "{self}: this is not a place in S3; write it like s3://bucket/folder/vault"
            ))
        })
    }

    /// A forked child has none of its parent's threads, so it starts a session of its own.
    pub(crate) fn session(&self) -> Result<&'static Session, Error> {
        let mut known = lock(&self.session);
        if let Some(session) = known.filter(|session| session.is_ours()) {
            return Ok(session);
        }
        self.key("")?;
        let session = Session::shared(&self.bucket)
            .map_err(|problem| Error::Input(format!("{self}: {problem}")))?;
        Ok(known.insert(session))
    }

    /// Makes a request, and tries again after a fault that may pass.
    pub(crate) fn call<T, F>(
        &self,
        action: &'static str,
        name: &str,
        request: impl Fn(&'static Session) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let session = self.session()?;
        session
            .wait(session::retry(|| request(session)))
            .map_err(|error| session::explain(action, self.url_of(name), &error))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s3://{}", format!("{}/{}", self.bucket, self.path).trim_end_matches('/'))
    }
}
