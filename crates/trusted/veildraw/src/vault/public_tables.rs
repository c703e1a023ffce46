//! The public tables of a vault of persons. They are sealed so that the host cannot change them,
//! and any job may read them.

use std::sync::Arc;

use veildraw_schema::Schema;
use veildraw_store::{Array, Shape, Store, VaultKey};

use super::manifest::PublicRows;
use crate::Result;

/// A key of their own keeps a manifest from passing private records off as a public table.
const ROLE: &str = "public";

#[derive(Clone, Default)]
pub(crate) struct PublicTables(Vec<(PublicRows, Array)>);

impl PublicTables {
    /// `None` unless each public table is `listed`, in order.
    pub(super) fn stored(
        store: &Arc<dyn Store>,
        key: &VaultKey,
        schema: &Schema,
        listed: &[PublicRows],
    ) -> Result<Option<Self>> {
        let tables = schema.tables();
        let public = (0..tables.len()).filter(|&at| tables[at].link().is_none());
        if !public.eq(listed.iter().map(|rows| rows.table)) {
            return Ok(None);
        }
        let mut all = Vec::new();
        for rows in listed {
            let shape = Shape::new(rows.rows, tables[rows.table].schema().width());
            if rows.piece >= Array::PIECE_PARTS || shape.parts() > Array::PIECE_PARTS {
                return Ok(None);
            }
            all.push((rows.clone(), Self::array(store, key, shape, rows.piece)?));
        }
        Ok(Some(Self(all)))
    }

    pub(super) fn array(
        store: &Arc<dyn Store>,
        key: &VaultKey,
        shape: Shape,
        piece: u64,
    ) -> Result<Array> {
        Ok(Array::piece(store.clone(), key.domain(ROLE)?, super::records::DATA, shape, piece))
    }

    /// The rows of the table at this place in the schema, if it is public.
    pub(crate) fn get(&self, table: usize) -> Option<&Array> {
        self.0.iter().find(|(rows, _)| rows.table == table).map(|(_, array)| array)
    }

    pub(crate) fn arrays(&self) -> impl Iterator<Item = &Array> {
        self.0.iter().map(|(_, array)| array)
    }

    /// The place of the first table whose rows differ, given that the schemas do not.
    pub(crate) fn first_difference(&self, other: &Self) -> Option<usize> {
        let mut pairs = self.0.iter().zip(&other.0).map(|(ours, theirs)| (&ours.0, &theirs.0));
        pairs.find(|(ours, theirs)| ours.digest != theirs.digest).map(|(ours, _)| ours.table)
    }
}
