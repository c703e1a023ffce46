use std::path::PathBuf;

use veildraw::{Vault, format_bytes};
use veildraw_app::info::{Info, InfoRequest, info};
use veildraw_app::text::{facts, grouped};

use crate::describe::{columns_text, epoch_text};
use crate::failure::Result;
use crate::session::Session;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  veildraw info vault --verify")]
pub(crate) struct Arguments {
    /// A vault or an epoch
    #[arg(value_name = "VAULT")]
    path: PathBuf,
    /// Authenticate every block, and not only the manifest
    #[arg(long)]
    verify: bool,
}

pub(crate) fn run(Arguments { path, verify }: Arguments, session: &Session) -> Result<()> {
    let info = info(&InfoRequest { path, verify }, &session.context)?;
    let text = match &info {
        Info::Vault(vault) => vault_text(vault),
        Info::Epoch(epoch) => {
            format!("Epoch\n{}\nColumns\n{}", epoch_text(epoch), columns_text(epoch.schema()))
        }
    };
    let text = if verify { text + "\nEvery block is authentic." } else { text };
    session.finish(&info.to_json(), &text)
}

fn vault_text(vault: &Vault) -> String {
    let facts = facts(&[
        ("id", vault.id()),
        ("fingerprint", vault.fingerprint()),
        ("unit", vault.unit().to_string()),
        (
            if vault.schema().tables().is_empty() { "records" } else { "slots" },
            grouped(vault.records()),
        ),
        ("width", format!("{} bytes", grouped(vault.schema().width()))),
        ("sealed size", format_bytes(vault.sealed_bytes())),
    ]);
    format!("Vault\n{facts}\nColumns\n{}", columns_text(vault.schema()))
}
