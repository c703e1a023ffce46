//! Answers SQL without privacy, for the key holder.

use std::collections::BTreeMap;

use veildraw::{Ledger, Vault};

use crate::answer::ExactAnswer;
use crate::context::Context;
use crate::delivered::{Content, Delivered};
use crate::error::{Error, Result, refuse_if};
use crate::jobs::RunRequest;
use crate::watch::Watch;

/// `groups` has the keys that are listed, by the name of their grouping.
pub fn run(
    sql: &str,
    groups: &BTreeMap<String, Vec<String>>,
    request: &RunRequest,
    context: &Context,
) -> Result<Delivered> {
    refuse_if(
        request.name.is_some(),
        "an exact answer is free, and is not stored; leave out --name",
    )?;
    refuse_if(
        request.drawing.resources.hardened,
        "an exact answer hides nothing; leave out --hardened",
    )?;
    let watch = Watch::new("Asking", request.drawing.trace.as_deref(), context)?;
    let vault = Vault::open(watch.location(&request.vault), &context.key()?)?;
    watch.expect(vault.sealed_bytes());
    let tables = vault.query_without_privacy(sql, groups, &context.options());
    let tables = tables.map_err(|error| match &request.file {
        Some(file) => Error::in_file(file)(error),
        None => error.into(),
    })?;
    // It needs no budget, so it makes no ledger and is not stopped by one.
    let has_ledger = Ledger::path_beside(context.key_path()?).exists();
    let balance = has_ledger.then(|| context.ledger().ok()?.balance(&vault).ok()?).flatten();
    let content = Content::Exact(ExactAnswer { tables, unit: vault.unit(), balance });
    Ok(Delivered { content, receipt: None, traced: watch.finish() })
}
