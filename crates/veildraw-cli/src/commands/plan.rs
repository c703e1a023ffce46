use serde_json::json;
use veildraw::{Method, format_bytes};
use veildraw_gate::units::bytes;

use crate::arguments::{Common, Resources, Sizes, count, method};
use crate::failure::Result;
use crate::output::{facts, finish, grouped};

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  veildraw plan --records 1e9 --width 1KiB --size 1000 --memory 8GiB"
)]
pub(crate) struct Arguments {
    /// The number of records
    #[arg(long, value_name = "N", value_parser = count, allow_negative_numbers = true)]
    records: u64,
    /// The bytes in a record, as `info` shows them
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    width: u64,
    /// How samples are distributed
    #[arg(long, default_value = "poisson", value_parser = method())]
    method: Method,
    #[command(flatten)]
    sizes: Sizes,
    #[command(flatten)]
    resources: Resources,
}

pub(crate) fn run(arguments: Arguments, common: &Common) -> Result<()> {
    let Arguments { records, width, method, sizes, resources } = arguments;
    let plan = sizes.sampling(method)?.plan(records, width as usize, &resources.options())?;
    let cost = plan.cost;
    let requests = cost.read_requests.saturating_add(cost.write_requests);

    let mut json = json!(cost);
    json["requests"] = requests.into();
    json["samples"] = plan.samples.into();
    json["length"] = plan.length.into();
    json["rows"] = plan.rows.into();
    json["resident"] = plan.resident.into();

    let data = records as f64 * width as f64;
    let moved = |bytes: u64, requests: u64| {
        let (size, ratio) = (format_bytes(bytes), bytes as f64 / data);
        format!("{size} ({ratio:.2}× the data) in {} requests", grouped(requests))
    };
    let passes = match cost.passes {
        1 => "1, over the vault".into(),
        passes => format!("{passes}: one over the vault, and {} over scratch space", passes - 1),
    };
    let facts = facts(&[
        ("samples", format!("{}, of up to {} rows", grouped(plan.samples), grouped(plan.length))),
        ("passes", passes),
        ("levels of cells", cost.levels.to_string()),
        ("read", moved(cost.bytes_read, cost.read_requests)),
        ("written", moved(cost.bytes_written, cost.write_requests)),
        ("scratch objects", grouped(cost.objects)),
        ("private memory", format_bytes(cost.memory)),
        ("threads", cost.threads.to_string()),
    ]);
    let stored = format_bytes(plan.rows.saturating_mul(width + 1));
    let text = format!(
        "One {method} epoch as a stream\n{facts}\nStoring it with `sample` writes about {stored} more."
    );
    finish(common, &json, &text)
}
