use std::path::PathBuf;

use clap::builder::PossibleValuesParser;
use veildraw::hosted::JobSpec;
use veildraw_app::gate::grants::{
    self, CloseRequest, Closed, DEFAULT_EXPIRY, DEFAULT_JOBS, GiveRequest, Standing,
};
use veildraw_app::text::{SIMULATED, facts, grouped, rounded, table, time};
use veildraw_app::values::{Seconds, count};
use veildraw_protocol::{Fingerprint, GrantTerms, Name, PublicKey};

use super::trust::TrustArguments;
use crate::describe::remaining_text;
use crate::failure::Result;
use crate::session::Session;

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  veildraw grant give vault --epsilon 2 --analyst ID --with FINGERPRINT --policy policy.toml\n  \
    veildraw grant list\n  veildraw grant close --all"
)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Attest the gate, upload the vault if it is not there, debit your ledger, and send a grant
    #[command(
        after_help = "Example:\n  veildraw grant give vault --epsilon 2 --analyst ID --policy policy.toml"
    )]
    Give(Box<Give>),
    /// Show your grants, and what their gates say has been spent
    #[command(after_help = "Example:\n  veildraw grant list")]
    List(Moved),
    /// End grants, and take back what they did not spend
    #[command(after_help = "Example:\n  veildraw grant close --all")]
    Close {
        /// A grant's id, or the start of it
        #[arg(value_name = "ID", required_unless_present = "all")]
        ids: Vec<String>,
        /// Every grant that is open
        #[arg(long, conflicts_with = "ids")]
        all: bool,
        /// If its gate gives no statement, record a grant as wholly spent, for good
        #[arg(long)]
        write_off: bool,
        #[command(flatten)]
        moved: Moved,
    },
}

#[derive(clap::Args)]
struct Moved {
    /// The gate's address [default: where each grant was given]
    #[arg(long, value_name = "HOST:PORT")]
    gate: Option<String>,
    // The ledger has the gate's keys, so no evidence is needed. People give these out of habit.
    #[arg(long = "allow-simulated", hide = true)]
    _allow_simulated: bool,
    #[arg(long = "policy", hide = true)]
    _policy: Option<PathBuf>,
}

#[derive(clap::Args)]
struct Give {
    /// Your vault. If the gate has it already, a directory with its manifest is enough
    vault: PathBuf,
    /// The slice of its budget: ε, or the divergence under a Rényi filter
    #[arg(long, value_name = "E", allow_hyphen_values = true)]
    epsilon: f64,
    /// The slice's δ [default: the same share of what is left]
    #[arg(long, value_name = "D", allow_hyphen_values = true)]
    delta: Option<f64>,
    /// The identity of an analyst who may submit jobs; may be repeated
    #[arg(long, value_name = "ID", required = true, value_delimiter = ',')]
    analyst: Vec<PublicKey>,
    /// The fingerprint of each other vault in the union; may be repeated [default: this vault alone]
    #[arg(long, value_name = "FINGERPRINT", value_delimiter = ',')]
    with: Vec<Fingerprint>,
    /// The vault's name in the gate's store [default: the name of its directory]
    #[arg(long)]
    name: Option<Name>,
    /// The kinds of job that are allowed
    #[arg(long, value_name = "A,B", value_delimiter = ',', default_values = JobSpec::KINDS, value_parser = PossibleValuesParser::new(JobSpec::KINDS))]
    kinds: Vec<String>,
    /// The most jobs
    #[arg(long, value_name = "N", default_value_t = DEFAULT_JOBS, value_parser = count)]
    jobs: u64,
    /// How long it lasts, by the host's clock
    #[arg(long, value_name = "TIME", default_value = DEFAULT_EXPIRY)]
    expires: Seconds,
    /// Allow only jobs that run in hardened mode
    #[arg(long)]
    hardened: bool,
    #[command(flatten)]
    trust: TrustArguments,
}

impl From<Give> for GiveRequest {
    fn from(arguments: Give) -> Self {
        Self {
            vault: arguments.vault,
            epsilon: arguments.epsilon,
            delta: arguments.delta,
            analyst: arguments.analyst,
            with: arguments.with,
            name: arguments.name,
            kinds: arguments.kinds,
            jobs: Some(arguments.jobs),
            expires: Some(arguments.expires),
            hardened: arguments.hardened,
            trust: arguments.trust.into(),
        }
    }
}

pub(crate) fn run(Arguments { action }: Arguments, session: &Session) -> Result<()> {
    match action {
        Action::Give(arguments) => give(&(*arguments).into(), session),
        Action::List(Moved { gate, .. }) => list(gate.as_deref(), session),
        Action::Close { ids, write_off, moved, .. } => {
            close(&CloseRequest { ids, write_off, gate: moved.gate }, session)
        }
    }
}

fn give(request: &GiveRequest, session: &Session) -> Result<()> {
    let given = grants::give(request, &session.context)?;
    let grant = &given.standing.grant;
    let GrantTerms { id, vault: name, with, budget, slice, analysts, kinds, jobs, expires, .. } =
        &grant.terms;
    let short = |all: Vec<String>| {
        all.iter().map(|text| format!("{text:.16}")).collect::<Vec<_>>().join(", ")
    };
    let others = if with.is_empty() {
        "alone".into()
    } else {
        format!("with {}", short(with.iter().map(ToString::to_string).collect()))
    };
    let unit = given.balance.map(|balance| format!(", unit: {}", balance.unit)).unwrap_or_default();
    let facts = facts(&[
        ("vault", format!("{name}, {others}")),
        ("slice", format!("{}{unit}, neighbours: {}", slice.describe(budget), budget.neighbours())),
        ("analysts", short(analysts.iter().map(ToString::to_string).collect())),
        ("jobs", format!("up to {}: {}", grouped(jobs), kinds.join(", "))),
        ("expires", time(*expires)),
    ]);
    let mut text = format!("Grant {id}\n{facts}");
    if let Some(balance) = &given.balance {
        text += &format!(
            "The budget has {} left. `veildraw grant close {id:.8}` takes back what is not spent.\n",
            remaining_text(balance)
        );
    }
    session.finish(&given.to_json(), &(text + if grant.simulated { SIMULATED } else { "" }))
}

fn list(address: Option<&str>, session: &Session) -> Result<()> {
    let grants = grants::list(address, &session.context)?;
    let mut rows = vec![
        ["id", "vault", "gate", "state", "expires", "ε lent", "spent"].map(String::from).into(),
    ];
    for Standing { grant, state, spent } in &grants.0 {
        let mark = if grant.simulated { " (simulated)" } else { "" };
        rows.push(vec![
            format!("{:.8}", grant.terms.id),
            grant.terms.vault.to_string(),
            format!("{}{mark}", grant.address),
            state.to_string(),
            time(grant.terms.expires),
            rounded(grant.terms.slice.loss.get()),
            spent.as_ref().map_or("?".into(), |spent| rounded(spent.loss.get())),
        ]);
    }
    let text =
        if grants.0.is_empty() { "You have given no grants.".into() } else { table(&rows, 5) };
    session.finish(&grants.to_json(), &text)
}

fn close(request: &CloseRequest, session: &Session) -> Result<()> {
    let closing = grants::close(request, &session.context)?;
    if !closing.closed.is_empty() {
        let text: String = closing.closed.iter().map(closed_text).collect();
        session.finish(&closing.to_json(), &text)?;
    } else if closing.outcome.is_ok() {
        session.finish(&closing.to_json(), "No grant is open.")?;
    }
    Ok(closing.outcome?)
}

fn closed_text(Closed { standing, already }: &Closed) -> String {
    let GrantTerms { id, budget, slice, .. } = &standing.grant.terms;
    let spent = standing.spent.clone().unwrap_or_default();
    let used = spent.describe(budget);
    if *already {
        return format!("Grant {id:.8} was closed already. It spent {used}.\n");
    }
    let back = slice.minus(&spent).unwrap_or_default().describe(budget);
    format!("Grant {id:.8} is closed. It spent {used}, and gave back {back}.\n")
}
