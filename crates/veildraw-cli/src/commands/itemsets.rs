use std::path::PathBuf;

use veildraw::Itemsets;

use crate::arguments::{Common, count};
use crate::asking::Asking;
use crate::failure::Result;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  veildraw itemsets vault --top 5 --length 2 --size 2000 --epsilon 1"
)]
pub(crate) struct Arguments {
    /// The vault to ask
    vault: PathBuf,
    /// How many itemsets to find
    #[arg(long, value_name = "K", default_value = "10")]
    top: usize,
    /// The items in each
    #[arg(long, value_name = "L", default_value = "2")]
    length: usize,
    /// The columns that items come from [default: every category and boolean]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    columns: Vec<String>,
    /// Take each pick and each count from a fresh sample of this size [default: all records]
    #[arg(long, value_name = "M", value_parser = count)]
    size: Option<u64>,
    #[command(flatten)]
    asking: Asking,
}

pub(crate) fn run(arguments: Arguments, common: &Common) -> Result<()> {
    let Arguments { vault, top, length, columns, size, asking } = arguments;
    let (epsilon, delta) = asking.cost()?;
    let itemsets = Itemsets::new(top, length, epsilon).delta(delta).columns(columns);
    let itemsets = size.into_iter().fold(itemsets, Itemsets::sample_size);
    asking.run(&vault, common, |vault, ledger, options| {
        Ok(vault.itemsets(&itemsets, ledger, &options)?)
    })
}
