use std::path::PathBuf;

use veildraw::{Method, Vault};
use veildraw_app::drawing::Drawing;
use veildraw_app::info::epoch_json;
use veildraw_app::text::grouped;
use veildraw_app::values::count;
use veildraw_app::watch::Watch;

use crate::arguments::{DrawingArguments, Sizes, method};
use crate::describe::epoch_text;
use crate::failure::Result;
use crate::session::Session;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  veildraw sample vault --method poisson --size 600 --to epoch")]
pub(crate) struct Arguments {
    /// The vault to draw from
    vault: PathBuf,
    /// The directory for the samples, or s3://bucket/folder
    #[arg(long, value_name = "EPOCH")]
    to: PathBuf,
    /// Each record independently, a fixed number without replacement, or a permutation cut up
    #[arg(long, value_parser = method())]
    method: Method,
    #[command(flatten)]
    sizes: Sizes,
    /// The number of epochs, each drawn afresh
    #[arg(long, value_name = "N", default_value = "1", value_parser = count)]
    epochs: u64,
    #[command(flatten)]
    drawing: DrawingArguments,
}

pub(crate) fn run(arguments: Arguments, session: &Session) -> Result<()> {
    let Arguments { vault, to, method, sizes, epochs, drawing } = arguments;
    let drawing = Drawing::from(drawing);
    let key = session.context.key()?;
    let options = drawing.options(&session.context)?;
    let sampling = sizes.sampling(method, session)?.epochs(epochs);
    let watch = Watch::new("Sampling", drawing.trace.as_deref(), &session.context)?;
    let vault = Vault::open(watch.location(&vault), &key)?;

    let width = vault.schema().width();
    let plan = sampling.plan_for(&vault, &options)?;
    let drawn = plan.cost.bytes_read.saturating_add(plan.cost.bytes_written) as f64;
    let stored = plan.rows as f64 * (width + 1) as f64;
    let drawn_epochs = if plan.resident { 1 } else { epochs };
    watch.expect((drawn * drawn_epochs as f64 + stored * epochs as f64) as u64);
    let epoch = vault.sample_to(&to, &key, &sampling, &options)?;
    watch.finish()?;

    let samples = grouped(epoch.samples());
    let facts = epoch_text(&epoch);
    let plural = if epoch.samples() == 1 { "" } else { "s" };
    session.finish(
        &epoch_json(&epoch),
        &format!("Stored {samples} sample{plural} in {}.\n{facts}", to.display()),
    )
}
