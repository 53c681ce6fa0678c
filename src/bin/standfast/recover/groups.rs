//! Finds a deployment's groups: their nodes, and who elects their masters.

use std::collections::BTreeSet;
use std::time::Duration;

use standfast_cluster::admin::Session;
use standfast_core::address::Address;
use standfast_core::link::Credentials;
use tokio::task::JoinSet;

use crate::status::{self, discover};

const HELLO_CHANNEL: &str = "__sentinel__:hello";
/// Sentinels say hello every two seconds.
const HELLO_WAIT: Duration = Duration::from_secs(3);

pub(super) struct Group {
    pub(super) name: String,
    /// The master, and then the replicas.
    pub(super) nodes: Vec<Address>,
    /// The group's ID, if its sentinel knows it.
    pub(super) identity: Option<String>,
    /// `None` if the search began at a node, and no sentinel was heard there.
    pub(super) electors: Option<Electors>,
}

/// Who tells clients which node is the master.
pub(super) enum Electors {
    /// One of the sentinels, and a session that can log in to it.
    Sentinels(Address, Box<Session>),
    /// The cluster's nodes that answer.
    Cluster(Vec<Address>),
}

impl Group {
    fn new(found: &status::Group, electors: Option<Electors>) -> Self {
        Self { name: found.name.clone(), nodes: found.nodes().collect(), identity: None, electors }
    }
}

pub(super) async fn find(
    session: &Session,
    start: &Address,
    sentinel_login: Option<Credentials>,
) -> anyhow::Result<Vec<Group>> {
    let at_sentinel = |address: &Address| match &sentinel_login {
        Some(login) => session.clone().with_credentials_at(address.clone(), Some(login.clone())),
        None => session.clone(),
    };
    let info = at_sentinel(start).info(start, &["INFO"]).await;
    if info.is_ok_and(|info| info.mode() == "sentinel") {
        return watched(&at_sentinel(start), start).await;
    }
    let deployment = discover::deployment(session, start).await?;
    if deployment.mode == "cluster" {
        let answering: Vec<_> = deployment.groups.iter().flat_map(|it| it.answering()).collect();
        let (slotless, shards): (Vec<_>, Vec<_>) =
            deployment.groups.iter().partition(|it| it.name == discover::NO_SLOTS);
        // A dead master whose replica has been elected is no longer listed with its shard.
        let strays = slotless.iter().flat_map(|it| it.nodes());
        let strays: Vec<_> = strays.filter(|node| !answering.contains(node)).collect();
        let group = |shard| {
            let mut group = Group::new(shard, Some(Electors::Cluster(answering.clone())));
            group.nodes.extend(strays.iter().cloned());
            group
        };
        return Ok(shards.into_iter().map(group).collect());
    }
    // A replica knows only its master. If that is dead, only the sentinels know the other replicas.
    let mut groups = Vec::new();
    for found in &deployment.groups {
        let mut group = Group::new(found, None);
        if let Some((sentinel, name)) = hear_sentinel(session, found.answering()).await {
            let all = watched(&at_sentinel(&sentinel), &sentinel).await?;
            group = all.into_iter().find(|it| it.name == name).unwrap_or(group);
        }
        let known = BTreeSet::from_iter(group.nodes.clone());
        group.nodes.extend(found.answering().filter(|address| !known.contains(address)));
        groups.push(group);
    }
    Ok(groups)
}

async fn watched(session: &Session, sentinel: &Address) -> anyhow::Result<Vec<Group>> {
    let deployment = discover::deployment(session, sentinel).await?;
    anyhow::ensure!(!deployment.groups.is_empty(), "{sentinel} watches no master");
    let masters = session.records(sentinel, &["SENTINEL", "MASTERS"]).await?;
    let group = |found: &status::Group| {
        let master = masters.iter().find(|master| master.get("name") == Some(&found.name));
        let electors = Electors::Sentinels(sentinel.clone(), Box::new(session.clone()));
        Group {
            identity: master.and_then(|master| master.get("sync-group")).map(str::to_owned),
            ..Group::new(found, Some(electors))
        }
    };
    Ok(deployment.groups.iter().map(group).collect())
}

/// The first sentinel that says hello on one of `nodes`, and its name for the group.
async fn hear_sentinel(
    session: &Session,
    nodes: impl Iterator<Item = Address>,
) -> Option<(Address, String)> {
    let mut listeners: JoinSet<_> = nodes.map(|node| listen(session.clone(), node)).collect();
    let first = async {
        loop {
            if let Ok(Some(heard)) = listeners.join_next().await? {
                return Some(heard);
            }
        }
    };
    tokio::time::timeout(HELLO_WAIT, first).await.ok()?
}

async fn listen(session: Session, node: Address) -> Option<(Address, String)> {
    let mut subscription = session.subscribe_to_all(&node).await.ok()?;
    loop {
        let (channel, message) = subscription.next().await?;
        let fields: Vec<_> = message.split(',').collect();
        if let (HELLO_CHANNEL, &[host, port, _, _, name, ..]) = (channel.as_str(), &fields[..]) {
            return Some((Address::new(host, port.parse().ok()?), name.to_owned()));
        }
    }
}
