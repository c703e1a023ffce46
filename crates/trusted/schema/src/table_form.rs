//! The stored form of a table. Its keys are those of a dataset's file.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{Keep, Link, Schema, Table, Via};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    name: String,
    public: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    person: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    via: Option<Via>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    max_rows: Option<usize>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    keep: Option<Keep>,
    schema: Schema,
}

impl Serialize for Table {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (person, via) = match self.link().cloned() {
            Some(Link::Person(column)) => (Some(column), None),
            Some(Link::Via(via)) => (None, Some(via)),
            None => (None, None),
        };
        let stored = Stored {
            name: self.name().into(),
            public: self.link().is_none(),
            person,
            via,
            max_rows: self.link().map(|_| self.max_rows()),
            keep: self.link().map(|_| self.keep().clone()),
            schema: self.schema().clone(),
        };
        stored.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Table {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Stored { name, public, person, via, max_rows, keep, schema } =
            Stored::deserialize(deserializer)?;
        let link = match (public, person, via) {
            (true, None, None) => return Ok(Self::public(name, schema)),
            (false, Some(column), None) => Link::Person(column),
            (false, None, Some(via)) => Link::Via(via),
            _ => return Err(de::Error::custom("a table has one of person, via and public")),
        };
        let table = Self::private(name, schema, link, max_rows.unwrap_or(0));
        Ok(table.keeping(keep.unwrap_or_default()))
    }
}
