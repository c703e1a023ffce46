use std::path::PathBuf;

use serde_json::json;
use veildraw::{Location, Medium, Method, Vault, format_bytes};
use veildraw_app::drawing::Resources;
use veildraw_app::text::{facts, grouped};
use veildraw_app::values::count;
use veildraw_protocol::units::bytes;

use crate::arguments::{ResourceArguments, Sizes, method, one_of};
use crate::failure::{Failure, Result};
use crate::session::Session;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  veildraw plan --records 1e9 --width 1KiB --size 1000 --memory 8GiB"
)]
pub(crate) struct Arguments {
    /// A vault, in place of --records, --width and --store
    #[arg(conflicts_with_all = ["records", "width", "store"])]
    vault: Option<PathBuf>,
    /// The number of records, or of slots for persons
    #[arg(long, value_name = "N", value_parser = count, allow_negative_numbers = true, required_unless_present = "vault")]
    records: Option<u64>,
    /// The bytes in a record, as `info` shows them
    #[arg(long, value_name = "BYTES", value_parser = bytes, required_unless_present = "vault")]
    width: Option<u64>,
    /// How samples are distributed
    #[arg(long, default_value = "poisson", value_parser = method())]
    method: Method,
    /// Where the vault and the scratch space are
    #[arg(long, default_value = "directory", value_parser = one_of([Medium::Directory, Medium::S3]))]
    store: Medium,
    /// Plan for so many Ray workers, each with --memory, that also store the epoch
    #[arg(long, value_name = "N", conflicts_with = "threads", value_parser = clap::value_parser!(u16).range(1..=1024))]
    workers: Option<u16>,
    #[command(flatten)]
    sizes: Sizes,
    #[command(flatten)]
    resources: ResourceArguments,
}

pub(crate) fn run(arguments: Arguments, session: &Session) -> Result<()> {
    let Arguments { vault: path, records, width, method, store, workers, sizes, resources } =
        arguments;
    let open = |path| Ok::<_, Failure>(Vault::open(path, &session.context.key()?)?);
    let vault = path.as_ref().map(open).transpose()?;
    let records = vault.as_ref().map(Vault::records).or(records).unwrap_or(0);
    let width = vault.as_ref().map(|vault| vault.schema().width() as u64).or(width).unwrap_or(0);
    let is_remote = path.is_some_and(|path| Location::from(path).path().is_none());
    let store = if is_remote { Medium::S3 } else { store };
    let sampling = sizes.sampling(method, session)?;
    let options = Resources::from(resources).options(&session.context)?;
    let (plan, tasks) = match workers {
        Some(workers) => veildraw::cluster::plan(
            (&sampling, workers.into()),
            store,
            (records, width as usize),
            &options,
        )?,
        None if let Some(vault) = &vault => (sampling.plan_for(vault, &options)?, Vec::new()),
        None => (sampling.plan_in(store, records, width as usize, &options)?, Vec::new()),
    };
    let cost = plan.cost;
    let requests =
        cost.read_requests.saturating_add(cost.write_requests).saturating_add(cost.other_requests);

    let mut json = json!(cost);
    json["requests"] = requests.into();
    json["samples"] = plan.samples.into();
    json["length"] = plan.length.into();
    json["rows"] = plan.rows.into();
    json["resident"] = plan.resident.into();

    let data = records as f64 * width as f64;
    let moved = |bytes: u64, requests: u64| {
        let size = format_bytes(bytes);
        let ratio = bytes as f64 / data;
        format!("{size} ({ratio:.2}× the data) in {} requests", grouped(requests))
    };
    let passes = match cost.passes {
        1 => "1, over the vault".into(),
        passes => format!("{passes}: one over the vault, and {} over scratch space", passes - 1),
    };
    let mut lines = vec![
        ("samples", format!("{}, of up to {} rows", grouped(plan.samples), grouped(plan.length))),
        ("passes", passes),
        ("levels of cells", cost.levels.to_string()),
        ("read", moved(cost.bytes_read, cost.read_requests)),
        ("written", moved(cost.bytes_written, cost.write_requests)),
        ("scratch objects", grouped(cost.objects)),
        ("private memory", format_bytes(cost.memory)),
    ];
    lines.extend((store == Medium::S3).then(|| ("requests in all", grouped(requests))));
    if let Some(workers) = workers {
        lines.push((
            "tasks in each stage",
            tasks.iter().map(grouped).collect::<Vec<_>>().join("; "),
        ));
        json["workers"] = workers.into();
        json["tasks"] = tasks.into();
        return session.finish(
            &json,
            &format!(
                "One {method} epoch, drawn and stored by {workers} workers\n{}",
                facts(&lines)
            ),
        );
    }
    lines.push(("threads", cost.threads.to_string()));
    let facts = facts(&lines);
    let stored = format_bytes(plan.rows.saturating_mul(width + 1));
    let text = format!(
        "One {method} epoch as a stream\n{facts}\nStoring it with `sample` writes about {stored} more."
    );
    session.finish(&json, &text)
}
