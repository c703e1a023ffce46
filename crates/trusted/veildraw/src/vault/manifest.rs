//! Reads and writes the versioned JSON inside a manifest.
//!
//! A field or a value that a reader does not know may change what a record is, or whose it is. So
//! every body denies unknown fields, and each one stands for a feature that the reader lacks.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use veildraw_schema::Schema;
use veildraw_store::manifest::{self, Kind, Unverified};
use veildraw_store::{Domain, Id, Shape, Store};

use super::location::Location;
use crate::{Error, ErrorKind, Result};

/// Version 2 adds persons and narrow numbers.
const VERSION: u64 = 2;

/// The role of a manifest's key.
pub(crate) const ROLE: &str = "manifest";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct VaultManifest {
    pub(crate) schema: Schema,
    pub(crate) shape: Shape,
    /// If it was sealed by several workers, the records of each. An update has empty ones first, so
    /// that its objects' names differ from those of the version before it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) pieces: Vec<u64>,
    /// One for each public table.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) public: Vec<PublicRows>,
    /// Whether its owner chose the count of slots, to hide that of persons.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) padded: bool,
}

/// Where a public table's rows are.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PublicRows {
    /// Its place in the schema.
    pub(crate) table: usize,
    pub(crate) piece: u64,
    pub(crate) rows: u64,
    /// By this a union knows that its owners have the same rows.
    #[serde(with = "hex")]
    pub(crate) digest: [u8; 32],
}

impl VaultManifest {
    pub(crate) fn new(schema: Schema, records: u64, pieces: Vec<u64>) -> Self {
        let shape = usual_shape(&schema, records);
        Self { schema, shape, pieces, public: Vec::new(), padded: false }
    }
}

/// How this release cuts so many records into blocks.
pub(crate) fn usual_shape(schema: &Schema, records: u64) -> Shape {
    match schema.tables() {
        [] => Shape::new(records, schema.width()),
        _ => Shape::striped(records, schema.width()),
    }
}

/// Gives the manifest's fingerprint. It has the lowest version that can hold `schema`, so that an
/// older release opens all that it can, and asks to be upgraded for the rest.
pub(crate) fn write<T: Serialize>(
    store: &dyn Store,
    kind: Kind,
    id: Id,
    domain: &Domain,
    schema: &Schema,
    body: &T,
) -> Result<[u8; 32]> {
    #[derive(Serialize)]
    struct Versioned<T> {
        version: u64,
        #[serde(flatten)]
        body: T,
    }
    let version = if schema.has_plain_rows() { 1 } else { VERSION };
    let json = serde_json::to_vec(&Versioned { version, body })
        .map_err(|error| Error::new(ErrorKind::System, error))?;
    Ok(manifest::write(store, kind, id, domain, &json)?)
}

pub(crate) fn read<T: DeserializeOwned>(
    location: &Location,
    manifest: Unverified,
    domain: &Domain,
) -> Result<T> {
    let json = manifest.open(domain)?;
    let mut fields: Map<String, Value> =
        serde_json::from_slice(&json).map_err(|_| malformed(location))?;
    let version = fields.remove("version").and_then(|version| version.as_u64());
    let version = version.ok_or_else(|| malformed(location))?;
    if !(1..=VERSION).contains(&version) {
        return Err(Error::input(format!(
            "{location}: this is format version {version}, and this Veildraw reads up to version \
             {VERSION}; upgrade Veildraw"
        )));
    }
    let new_type = unknown_type(&fields);
    serde_json::from_value(fields.into()).map_err(|error| match new_type.or(unknown_name(&error)) {
        Some(name) => Error::input(format!(
            "{location}: this needs {:?}, which this Veildraw does not know; upgrade Veildraw",
            format!("{name:.64}")
        )),
        None => malformed(location),
    })
}

/// An authentic manifest can still be nonsense, since whoever holds the key can seal any bytes.
pub(crate) fn malformed(location: &Location) -> Error {
    let message =
        format!("{location}: the manifest was not written by Veildraw; seal the data again");
    Error::new(ErrorKind::Integrity, message)
}

/// The field or variant that serde did not know. Its errors have no other way to tell.
fn unknown_name(error: &serde_json::Error) -> Option<String> {
    let text = error.to_string();
    text.strip_prefix("unknown ")?.split('`').nth(1).map(String::from)
}

fn unknown_type(fields: &Map<String, Value>) -> Option<String> {
    let columns = fields.get("schema")?["columns"].as_array()?;
    let mut types = columns.iter().filter_map(|column| column["type"].as_str());
    types.find(|name| !veildraw_schema::TYPES.contains(name)).map(String::from)
}
