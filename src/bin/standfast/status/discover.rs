//! Finds the rest of a deployment from one of its processes.

use std::collections::BTreeSet;

use standfast_cluster::admin::{self, Error, KeyCounts, Result, Session};
use standfast_core::address::Address;
use standfast_core::info::Info;

use super::member::Member;
use super::{Deployment, Group};

/// How many nodes of a chain or tree of replicas are followed.
const MAX_NODES: usize = 1000;
/// The name of a shard that owns nothing.
pub(crate) const NO_SLOTS: &str = "no slots";

pub(crate) async fn deployment(session: &Session, start: &Address) -> Result<Deployment> {
    let info = session.info(start, &["INFO"]).await?;
    match info.mode() {
        "sentinel" => watched(session, start).await,
        "cluster" => cluster(session, start).await,
        _ => Ok(replication(session, start, info).await),
    }
}

async fn ask(session: &Session, address: &Address) -> Result<Info, String> {
    session.info(address, &["INFO"]).await.map_err(cause)
}

/// An error without the address, which its row has already.
fn cause(error: Error) -> String {
    match error {
        Error::Unreachable { cause, .. } => cause,
        Error::Denied { reply, .. } | Error::Rejected { reply, .. } => reply,
        other => other.to_string(),
    }
}

/// Climbs from a node to the top of its chain, and then lists everything below that.
async fn replication(session: &Session, start: &Address, info: Info) -> Deployment {
    let mut chain = vec![(start.clone(), Ok(info))];
    while let Some((_, Ok(info))) = chain.last()
        && let Some(master) = info.master()
        && chain.len() < MAX_NODES
        && chain.iter().all(|(address, _)| *address != master)
    {
        chain.push((master.clone(), ask(session, &master).await));
    }
    let name = chain.last().map_or(start, |(top, _)| top).to_string();

    // A master does not list a replica that is cut off, so the chain is a source of nodes too.
    let (mut members, mut seen, mut above) = (Vec::new(), BTreeSet::new(), None);
    for (address, info) in chain.into_iter().rev() {
        let mut pending = vec![(address, info.clone(), above)];
        above = info.ok();
        while let Some((address, info, master)) = pending.pop().filter(|_| seen.len() < MAX_NODES) {
            // One node may go by several addresses, but has one run ID.
            let run_id = info.as_ref().ok().and_then(|info| info.get("run_id"));
            if !seen.insert(run_id.map_or_else(|| address.to_string(), str::to_owned)) {
                continue;
            }
            let role = if members.is_empty() { "master" } else { "replica" };
            members.push(Member::node(&address, role, info.as_ref(), master.as_ref()));
            let below: BTreeSet<_> = info.iter().flat_map(Info::replicas).map(|r| r.0).collect();
            for replica in below.into_iter().rev() {
                pending.push((replica.clone(), ask(session, &replica).await, info.clone().ok()));
            }
        }
    }
    Deployment { mode: "replication", groups: vec![Group { name, members }], problems: Vec::new() }
}

async fn watched(session: &Session, sentinel: &Address) -> Result<Deployment> {
    let (mut groups, mut problems) = (Vec::new(), Vec::new());
    for master in session.records(sentinel, &["SENTINEL", "MASTERS"]).await? {
        let name = master.get("name").unwrap_or_default().to_owned();
        if let Err(error) = session.call(sentinel, &["SENTINEL", "CKQUORUM", &name]).await {
            problems.push(format!("{name} cannot fail over: {}", cause(error)));
        }
        let members = watched_members(session, sentinel, &name, master).await?;
        groups.push(Group { name, members });
    }
    groups.sort_by(|a, b| a.name.cmp(&b.name));
    if groups.is_empty() {
        problems.push(format!("{sentinel} watches no master"));
    }
    Ok(Deployment { mode: "sentinel", groups, problems })
}

async fn watched_members(
    session: &Session,
    sentinel: &Address,
    name: &str,
    master: Info,
) -> Result<Vec<Member>> {
    let located = |record: Info| Some((record.address()?, record));
    let list = async |kind| {
        let records = session.records(sentinel, &["SENTINEL", kind, name]).await?;
        let mut records: Vec<_> = records.into_iter().filter_map(located).collect();
        records.sort_by(|a, b| a.0.cmp(&b.0));
        Ok::<_, Error>(records)
    };
    let (mut members, mut master_info) = (Vec::new(), None);
    for (address, record) in located(master).into_iter().chain(list("REPLICAS").await?) {
        let role = if members.is_empty() { "master" } else { "replica" };
        let member = match session.info(&address, &["INFO"]).await {
            // Nodes often have another password than their sentinels, whose word must then do.
            Err(Error::Denied { .. }) => {
                let offset = record.parsed("slave-repl-offset");
                Member { offset, ..Member::new(&address, role, None) }
            }
            info => {
                let info = info.map_err(cause);
                let member = Member::node(&address, role, info.as_ref(), master_info.as_ref());
                master_info = master_info.or(info.ok().filter(|_| role == "master"));
                member
            }
        };
        members.push(member.or_fault(suspicion(&record)));
    }
    members.push(Member::new(sentinel, "sentinel", None));
    let peers = list("SENTINELS").await?;
    members.extend(peers.iter().map(|(at, record)| Member::new(at, "sentinel", suspicion(record))));
    Ok(members)
}

/// What a sentinel holds against a process.
fn suspicion(record: &Info) -> Option<String> {
    let has = |flag| record.get("flags").is_some_and(|flags| flags.split(',').any(|f| f == flag));
    let verdict = match record.get("master-link-status") {
        _ if has("failover_in_progress") => "failing over",
        _ if has("o_down") || has("s_down") => "down",
        _ if has("disconnected") => "disconnected from the sentinel",
        Some("err") => "link to master down",
        _ => return None,
    };
    Some(verdict.into())
}

async fn cluster(session: &Session, seed: &Address) -> Result<Deployment> {
    let topology = session.survey(seed).await?;
    let mut groups: Vec<Group> = Vec::new();
    for node in topology.by_shard() {
        let master = node.master.and_then(|id| topology.get(id)).filter(|node| node.is_master());
        let master_info = master.and_then(|master| master.info.as_ref().ok());
        let member = Member::node(&node.peer.address, node.role(), node.info.as_ref(), master_info)
            .or_fault(node.failed.then(|| "marked as failed".into()));
        match groups.last_mut() {
            Some(shard) if master.is_some() => shard.members.push(member),
            _ => {
                let name =
                    if node.slots.is_empty() { NO_SLOTS.into() } else { node.slots.describe() };
                groups.push(Group { name, members: vec![member] });
            }
        }
    }
    let problems = admin::problems(&topology, &KeyCounts::new());
    let problems = problems.iter().filter(|p| p.affects_slots()).map(ToString::to_string).collect();
    Ok(Deployment { mode: "cluster", groups, problems })
}
