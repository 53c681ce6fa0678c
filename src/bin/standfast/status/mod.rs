//! `standfast status`: a whole deployment at a glance, found from any one of its processes.

pub(crate) mod discover;
mod member;

use std::process::ExitCode;

use clap::Args;
use serde::Serialize;
use serde_json::json;
use standfast_core::address::Address;

use self::member::Member;
use crate::access::Access;
use crate::output::{or_dash, print_json, print_table, say};

#[derive(Args)]
pub(crate) struct Options {
    /// A node, a sentinel or a cluster node, as HOST:PORT
    address: Address,
    /// Print one JSON document
    #[arg(long)]
    pub(crate) json: bool,
    #[command(flatten)]
    access: Access,
}

/// A master with its replicas, and any sentinels that watch them.
#[derive(Serialize)]
pub(crate) struct Group {
    /// The sentinels' name for it, a shard's slots, or else the master's address.
    pub(crate) name: String,
    members: Vec<Member>,
}

impl Group {
    /// The master, and then the replicas.
    pub(crate) fn nodes(&self) -> impl Iterator<Item = Address> {
        self.nodes_that(|_| true)
    }

    /// The nodes that have said what they hold.
    pub(crate) fn answering(&self) -> impl Iterator<Item = Address> {
        self.nodes_that(|node| node.keys.is_some())
    }

    fn nodes_that(&self, test: fn(&Member) -> bool) -> impl Iterator<Item = Address> {
        let nodes = self.members.iter().filter(move |it| it.role != "sentinel" && test(it));
        nodes.filter_map(|node| node.address.parse().ok())
    }
}

#[derive(Serialize)]
pub(crate) struct Deployment {
    /// `replication`, `sentinel` or `cluster`.
    pub(crate) mode: &'static str,
    pub(crate) groups: Vec<Group>,
    /// What is wrong with the whole, and not with one member.
    problems: Vec<String>,
}

pub(crate) async fn run(options: Options) -> anyhow::Result<ExitCode> {
    let deployment = discover::deployment(&options.access.session()?, &options.address).await?;
    let members = || deployment.groups.iter().flat_map(|g| g.members.iter().map(move |m| (g, m)));
    let healthy = deployment.problems.is_empty() && members().all(|(_, m)| m.is_healthy());
    if options.json {
        let mut document = json!(deployment);
        document["ok"] = json!(true);
        document["healthy"] = json!(healthy);
        print_json(&document);
    } else {
        let is_synchronous = members().any(|(_, member)| member.in_sync.is_some());
        let rows = members().map(|(group, member)| {
            let lag = member.lag_bytes.map(|bytes| match member.lag_seconds {
                Some(seconds @ 2..) => format!("{bytes} B, {seconds} s"),
                _ => format!("{bytes} B"),
            });
            let (name, address, health) = (&group.name, &member.address, &member.health);
            let (keys, offset) = (or_dash(member.keys), or_dash(member.offset));
            let role = member.role.to_owned();
            let in_sync = or_dash(member.in_sync.map(|is| if is { "yes" } else { "no" }));
            let (name, address) = (name.clone(), address.to_string());
            [name, address, role, keys, offset, or_dash(lag), in_sync, health.clone()]
        });
        let head = ["GROUP", "ADDRESS", "ROLE", "KEYS", "OFFSET", "LAG", "IN-SYNC", "HEALTH"];
        match is_synchronous {
            true => print_table(head, rows),
            false => print_table(without_sync(head), rows.map(without_sync)),
        }
        deployment.problems.iter().for_each(|problem| say!("Problem: {problem}"));
    }
    Ok(ExitCode::SUCCESS)
}

fn without_sync<T>([group, address, role, keys, offset, lag, _, health]: [T; 8]) -> [T; 7] {
    [group, address, role, keys, offset, lag, health]
}
