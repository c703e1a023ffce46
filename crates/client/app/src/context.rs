//! What every call is given beside its request.

use std::env;
use std::path::PathBuf;
use std::sync::Arc;

use veildraw::{Key, Ledger, Options, Stop, Vault};

use crate::error::{Error, Result, refuse_if};

/// Whose key a call uses, what stops it, and who hears from it on the way.
pub struct Context {
    key: Option<PathBuf>,
    stop: Stop,
    listener: Arc<dyn Listener>,
}

/// Hears what a call has to say before its result.
pub trait Listener: Send + Sync {
    /// Something about the data or its privacy that the user should know.
    fn warn(&self, message: &str);
    /// News that needs no action.
    fn note(&self, message: &str);
    /// A piece of work begins. It ends when the value is dropped.
    fn progress(&self, label: &'static str) -> Box<dyn Progress>;
    /// From here on, a call that is stopped needs time to remove its unfinished work.
    fn begins_writing(&self);
}

/// How far a piece of work has come. It is told only what the host or the owner sees anyway.
pub trait Progress: Send + Sync {
    /// So much of `total` is done.
    fn set(&self, done: u64, total: u64);
    /// So many more bytes were read or written, which may outrun the total.
    fn add_bytes(&self, bytes: u64);
    /// The work has ended.
    fn finish(&self);
}

impl Context {
    /// Without a `key`, calls use the [`default_key`].
    pub fn new(key: Option<PathBuf>, stop: Stop, listener: Arc<dyn Listener>) -> Self {
        reach_s3();
        Self { key, stop, listener }
    }

    /// The same, with another key.
    pub fn with_key(&self, key: PathBuf) -> Self {
        Self { key: Some(key), stop: self.stop.clone(), listener: self.listener.clone() }
    }

    /// Who hears from the call.
    pub fn listener(&self) -> &dyn Listener {
        &*self.listener
    }

    /// Reads the key.
    pub fn key(&self) -> Result<Key> {
        Ok(Key::load(self.key_path()?)?)
    }

    /// Fails if the caller wants the call to end.
    pub fn check_stop(&self) -> veildraw::Result<()> {
        Ok(self.stop.check()?)
    }

    pub(crate) fn key_path(&self) -> Result<PathBuf> {
        self.key.clone().map_or_else(default_key, Ok)
    }

    pub(crate) fn ledger(&self) -> Result<Ledger> {
        Ok(Ledger::beside(self.key_path()?)?)
    }

    /// The ledger, once the owner has heard of any budget that a move has brought to `vault`.
    pub(crate) fn ledger_for(&self, vault: &Vault) -> Result<Ledger> {
        let ledger = self.ledger()?;
        follow_move(vault, &ledger)?.inspect(|warning| self.listener.warn(warning));
        Ok(ledger)
    }

    /// The default options, which the caller can stop.
    pub(crate) fn options(&self) -> Options {
        Options::new().stop(self.stop.clone())
    }
}

/// What to tell the owner of a vault that has been moved to where another was spent from.
pub fn follow_move(vault: &Vault, ledger: &Ledger) -> veildraw::Result<Option<String>> {
    Ok(ledger.follow_move(vault)?.map(|spent| {
        format!(
            "an earlier vault at this path spent ε = {spent}, and this vault continues its budget; \
             if they hold other people, start again with `veildraw budget VAULT --epsilon E --fresh-budget`"
        )
    }))
}

/// Lets a [`Location`](veildraw::Location) be in S3. Making a [`Context`] does this too.
pub fn reach_s3() {
    veildraw_s3::install();
}

/// The file that `VEILDRAW_KEY` names, or else `veildraw/key` in the user's data directory.
pub fn default_key() -> Result<PathBuf> {
    if let Some(path) = env::var_os("VEILDRAW_KEY") {
        refuse_if(path.is_empty(), "VEILDRAW_KEY is empty; name a key file in it, or unset it")?;
        return Ok(path.into());
    }
    let variable = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    variable("XDG_DATA_HOME")
        .or_else(|| Some(variable("HOME")?.join(".local/share")))
        .map(|data| data.join("veildraw/key"))
        .ok_or_else(|| Error::input("there is no home directory for the key; give --key FILE"))
}
