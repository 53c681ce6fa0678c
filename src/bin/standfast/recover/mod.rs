//! `standfast recover`: has a group that waits go on with the longest copy of its data.

mod copies;
mod groups;
mod takeover;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use clap::Args;
use standfast_cluster::admin::Session;
use standfast_core::address::Address;

use self::copies::{Copies, Verdict};
use self::groups::Group;
use crate::access::{Access, credentials, variable};
use crate::output::{complain, confirm, exit_code, say};

/// How long a process may be silent before it counts as unreachable.
const TIMEOUT: Duration = Duration::from_secs(3);
/// How long a group that has a member in reach is given to serve without help.
const FAILOVER_TIME: Duration = Duration::from_secs(5);
const POLL_PERIOD: Duration = Duration::from_millis(100);

#[derive(Args)]
pub(crate) struct Options {
    /// A node, a sentinel or a cluster node, as HOST:PORT
    address: Address,
    /// Go ahead without asking
    #[arg(long, short = 'y')]
    yes: bool,
    /// Do not wait for an election, because most of the sentinels or masters are gone for good
    #[arg(long)]
    no_election: bool,
    /// The sentinels' password, if it is not the nodes', or $STANDFAST_SENTINEL_PASSWORD
    #[arg(long, value_name = "PASSWORD", allow_hyphen_values = true)]
    sentinel_password: Option<String>,
    #[command(flatten)]
    access: Access,
}

pub(crate) async fn run(options: Options) -> anyhow::Result<ExitCode> {
    let session = options.access.session()?.with_timeout(TIMEOUT);
    let password = options.sentinel_password.or_else(|| variable("STANDFAST_SENTINEL_PASSWORD"));
    let groups = groups::find(&session, &options.address, credentials(None, password)?).await?;
    let (mut all_serve, mut ok) = (true, true);
    for group in &groups {
        let outcome = recover(&session, group, options.yes, !options.no_election).await;
        all_serve &= matches!(outcome, Ok(Outcome::WasServing));
        if let Err(error) = outcome {
            complain!("error: {}: {error:#}", group.name);
            ok = false;
        }
    }
    if all_serve {
        say!("Every group serves, so there is nothing to recover.");
    }
    Ok(exit_code(ok))
}

enum Outcome {
    WasServing,
    LeftAlone,
    Recovered,
}

async fn recover(
    session: &Session,
    group: &Group,
    agreed: bool,
    expects_election: bool,
) -> anyhow::Result<Outcome> {
    let name = &group.name;
    let copies = await_failover(session, group).await?;
    let verdict = copies.verdict(expects_election);
    if !matches!(verdict, Verdict::Serves(_) | Verdict::ModeOff) {
        say!("{name} waits. Its copies:");
        copies.print();
    }
    let longest = match verdict {
        Verdict::Serves(master) => {
            if master.is_read_only() {
                say!("Warning: {name} refuses writes until more of its replicas are in sync.");
            }
            return Ok(Outcome::WasServing);
        }
        Verdict::ModeOff => {
            say!(
                "Warning: {name} runs without sync-replication, so it never waits for a recovery."
            );
            return Ok(Outcome::LeftAlone);
        }
        Verdict::CanTakeOver(member) => {
            say!(
                "{} has every acknowledged write, and takes over by itself once it is elected, so \
                 nothing was changed. `standfast status` shows what holds up an election. If most \
                 of the sentinels or masters are gone for good, add --no-election.",
                member.address
            );
            return Ok(Outcome::LeftAlone);
        }
        Verdict::Unreachable => bail!("none of its nodes answers; start one, and try again"),
        Verdict::Loading(copy) => {
            bail!("{} is loading its data, and may have the most; try again later", copy.address)
        }
        Verdict::Waits(longest) => longest,
    };
    let electors = group.electors.as_ref().context(
        "its sentinels were not found, so it may have other nodes; give a sentinel's address",
    )?;
    copies.explain_loss(longest);
    if !agreed {
        confirm()?;
        let now = Copies::survey(session, group).await?;
        if !matches!(now.verdict(expects_election), Verdict::Waits(copy) if copy.address == longest.address)
        {
            bail!("the group has changed since the question, so nothing was done; try again");
        }
    }
    let master = takeover::force(session, group, electors, &longest.address).await?;
    takeover::await_announcement(session, group, electors, &master).await?;
    say!("{name} serves again, and its master is {master}.");
    Ok(Outcome::Recovered)
}

/// Surveys a group, after giving a member the time to take over without any loss.
async fn await_failover(session: &Session, group: &Group) -> anyhow::Result<Copies> {
    let deadline = Instant::now() + FAILOVER_TIME;
    loop {
        let copies = Copies::survey(session, group).await?;
        let waits = matches!(copies.verdict(true), Verdict::Waits(_) | Verdict::CanTakeOver(_));
        if !waits || !copies.has_member() || Instant::now() >= deadline {
            return Ok(copies);
        }
        tokio::time::sleep(POLL_PERIOD).await;
    }
}
