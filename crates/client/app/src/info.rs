//! What is public about a vault or an epoch.

use std::path::PathBuf;

use serde::Deserialize;
use serde_json::{Value, json};
use veildraw::schema::{Schema, Table};
use veildraw::{Epoch, Sealed, Vault};

use crate::context::Context;
use crate::error::{Error, Result};
use crate::values::path;

/// What to describe, and whether to authenticate every block of it.
#[derive(Deserialize)]
#[expect(missing_docs)]
pub struct InfoRequest {
    #[serde(deserialize_with = "path")]
    pub path: PathBuf,
    pub verify: bool,
}

/// What was found there.
#[expect(missing_docs)]
pub enum Info {
    Vault(Vault),
    Epoch(Epoch),
}

/// Opens a vault or an epoch.
pub fn info(request: &InfoRequest, context: &Context) -> Result<Info> {
    match Sealed::open(&request.path, &context.key()?)? {
        Sealed::Vault(vault) => {
            request.verify.then(|| vault.verify()).transpose()?;
            Ok(Info::Vault(vault))
        }
        Sealed::Epoch(epoch) => {
            request.verify.then(|| epoch.verify()).transpose()?;
            Ok(Info::Epoch(epoch))
        }
        _ => Err(Error::system("this command cannot describe that")),
    }
}

impl Info {
    /// What `--json` prints.
    pub fn to_json(&self) -> Value {
        match self {
            Self::Vault(vault) => vault_json(vault),
            Self::Epoch(epoch) => epoch_json(epoch),
        }
    }
}

pub(crate) fn vault_json(vault: &Vault) -> Value {
    let mut json = json!({
        "kind": "vault",
        "id": vault.id(),
        "fingerprint": vault.fingerprint(),
        "unit": vault.unit(),
        "records": vault.records(),
        "bytes": vault.sealed_bytes(),
    });
    if !vault.schema().tables().is_empty() {
        json["slots"] = vault.records().into();
        json["padded"] = vault.is_padded().into();
    }
    schema_json(vault.schema(), json)
}

/// How its samples were drawn, and their columns.
pub fn epoch_json(epoch: &Epoch) -> Value {
    let json = json!({
        "kind": "epoch",
        "vault": epoch.vault_id(),
        "unit": epoch.unit(),
        "records": epoch.vault_records(),
        "method": epoch.method(),
        "algorithm": epoch.algorithm(),
        "size": if let [size] = epoch.sizes() { json!(size) } else { json!(epoch.sizes()) },
        "cap": epoch.cap(),
        "samples": epoch.samples(),
        "epochs": epoch.epochs(),
        "private": epoch.is_private(),
    });
    schema_json(epoch.schema(), json)
}

/// `json` with the `width` of a record, and its `columns` or `tables`. A lone table's columns are both.
pub fn schema_json(schema: &Schema, mut json: Value) -> Value {
    let columns = |schema: &Schema| json!(schema)["columns"].take();
    json["width"] = schema.width().into();
    json["columns"] = match schema.tables() {
        [only] => columns(only.schema()),
        _ => columns(schema),
    };
    if !schema.tables().is_empty() {
        let describe = |table: &Table| {
            let mut json = json!(table);
            json.as_object_mut().and_then(|fields| fields.shift_remove("schema"));
            json["columns"] = columns(table.schema());
            json
        };
        json["tables"] = schema.tables().iter().map(describe).collect();
    }
    json
}
