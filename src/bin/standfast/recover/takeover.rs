//! Makes the chosen node the master, and waits until clients are sent to it.

use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use standfast_cluster::admin::{Error, Result, Session};
use standfast_core::address::Address;

use super::POLL_PERIOD;
use super::copies::{Copies, Verdict};
use super::groups::{Electors, Group};

/// For how long the takeover is tried again. A sentinel may demote the node between its two steps.
const RETRY_TIME: Duration = Duration::from_secs(15);
const ANNOUNCEMENT_TIME: Duration = Duration::from_secs(30);

/// Has `chosen` serve. Returns the node that does, which is another if that took over first.
pub(super) async fn force(
    session: &Session,
    group: &Group,
    electors: &Electors,
    chosen: &Address,
) -> anyhow::Result<Address> {
    let deadline = Instant::now() + RETRY_TIME;
    loop {
        let error = match promote(session, electors, chosen).await {
            Ok(()) => return Ok(chosen.clone()),
            Err(error) => error,
        };
        if matches!(error, Error::Denied { .. }) || Instant::now() >= deadline {
            return Err(error).context("the takeover failed");
        }
        tokio::time::sleep(POLL_PERIOD).await;
        match Copies::survey(session, group).await?.verdict(true) {
            Verdict::Serves(master) => return Ok(master.address.clone()),
            Verdict::Loading(copy) => bail!("{} has come back, so try again", copy.address),
            _ => {}
        }
    }
}

async fn promote(session: &Session, electors: &Electors, node: &Address) -> Result<()> {
    if matches!(electors, Electors::Sentinels(..)) {
        // A master that has restarted needs this too, to stop waiting for its role.
        session.call(node, &["REPLICAOF", "NO", "ONE"]).await?;
    } else if session.info(node, &["INFO", "replication"]).await?.get("role") != Some("master") {
        session.call(node, &["CLUSTER", "FAILOVER", "TAKEOVER"]).await?;
    }
    // Without FORCE, the node refuses if a longer copy has come back since the survey.
    session.call(node, &["STANDFAST", "ACCEPT-DATA-LOSS"]).await.map(drop)
}

pub(super) async fn await_announcement(
    session: &Session,
    group: &Group,
    electors: &Electors,
    master: &Address,
) -> anyhow::Result<()> {
    let deadline = Instant::now() + ANNOUNCEMENT_TIME;
    // Sentinels close connections as they change roles, so an error only means "not yet".
    while !is_announced(session, group, electors, master).await.unwrap_or(false) {
        if Instant::now() >= deadline {
            bail!("{master} serves, but clients are not yet sent to it; see `standfast status`");
        }
        tokio::time::sleep(POLL_PERIOD).await;
    }
    Ok(())
}

async fn is_announced(
    session: &Session,
    group: &Group,
    electors: &Electors,
    master: &Address,
) -> Result<bool> {
    match electors {
        Electors::Sentinels(sentinel, login) => {
            let info = session.info(master, &["INFO", "server"]).await?;
            let masters = login.records(sentinel, &["SENTINEL", "MASTERS"]).await?;
            Ok(masters.iter().any(|it| {
                it.get("name") == Some(&group.name)
                    && it.get("runid") == info.get("run_id")
                    && it.get("flags").is_some_and(|flags| !flags.contains("_down"))
            }))
        }
        Electors::Cluster(nodes) => {
            let id = session.call(master, &["CLUSTER", "MYID"]).await?;
            // A line of `CLUSTER NODES` has the ID, seven other fields, and then the slots.
            let owns_slots = |line: &str| {
                line.split(' ').next() == id.as_str() && line.split_whitespace().count() > 8
            };
            for node in nodes {
                let view = session.call(node, &["CLUSTER", "NODES"]).await?;
                if !view.as_str().is_some_and(|view| view.lines().any(owns_slots)) {
                    return Ok(false);
                }
            }
            Ok(true)
        }
    }
}
