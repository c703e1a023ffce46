use std::path::PathBuf;

use veildraw::Regression;

use crate::arguments::{Common, count};
use crate::asking::{Asking, Bounds};
use crate::failure::Result;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  veildraw regress vault --target weight --on height --on \"sex = 'F'\" --epsilon 1"
)]
pub(crate) struct Arguments {
    /// The vault to ask
    vault: PathBuf,
    /// The column or SQL expression to predict
    #[arg(long, value_name = "EXPR", allow_hyphen_values = true)]
    target: String,
    /// A column or SQL expression to predict it from; may be repeated
    #[arg(long, value_name = "EXPR", required = true, allow_hyphen_values = true)]
    on: Vec<String>,
    /// Use only the rows for which this is true
    #[arg(long = "where", value_name = "EXPR", allow_hyphen_values = true)]
    filter: Option<String>,
    /// The disjoint blocks that are fitted apart [default: by ε, with at least 20 rows a coefficient]
    #[arg(long, value_name = "K", value_parser = count)]
    blocks: Option<u64>,
    #[command(flatten)]
    bounds: Bounds,
    #[command(flatten)]
    asking: Asking,
}

pub(crate) fn run(arguments: Arguments, common: &Common) -> Result<()> {
    let Arguments { vault, target, on, filter, blocks, bounds, asking } = arguments;
    let (epsilon, delta) = asking.cost()?;
    let regression =
        bounds.apply(Regression::new(target, on, epsilon).delta(delta), Regression::bounds);
    let regression = filter.into_iter().fold(regression, Regression::filter);
    let regression = blocks.into_iter().fold(regression, Regression::blocks);
    asking.run(&vault, common, |vault, ledger, options| {
        Ok(vault.regress(&regression, ledger, &options)?)
    })
}
