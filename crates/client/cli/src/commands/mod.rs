//! One module for each command.

pub(crate) mod account;
pub(crate) mod apply;
pub(crate) mod budget;
pub(crate) mod clean;
pub(crate) mod completions;
pub(crate) mod info;
pub(crate) mod plan;
pub(crate) mod sample;
pub(crate) mod schema;
pub(crate) mod seal;
pub(crate) mod train;
pub(crate) mod unseal;
pub(crate) mod update;
