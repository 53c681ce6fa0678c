//! A master with two replicas, under three sentinels or in a cluster of three such shards.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use standfast_core::resp::Frame;
use standfast_core::settings::Daemon;

use super::connection::Connection;
use super::server::{Contender, Server};
use super::{cluster, wait_for};

const GROUP: &str = "mymaster";
const TIMEOUT_MS: u32 = 1000;

/// Keys with this tag are in slot 3300, which is the first shard's.
pub(super) const TAG: &str = "{b}";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Sentinel,
    Cluster,
}

pub(super) struct Deployment<'a> {
    /// The shard that is tested. The first starts as its master.
    pub(super) shard: Vec<Server<'a>>,
    /// The sentinels, or the other shards.
    others: Vec<Server<'a>>,
    pub(super) directory: Directory,
}

/// Where a client asks for the master.
#[derive(Clone, Copy)]
pub(super) struct Directory {
    mode: Mode,
    address: SocketAddr,
}

impl<'a> Deployment<'a> {
    pub(super) fn start(contender: &'a Contender, mode: Mode) -> Result<Self> {
        let (shard, others) = match mode {
            Mode::Sentinel => Self::start_group(contender)?,
            Mode::Cluster => Self::start_cluster(contender)?,
        };
        let directory = Directory { mode, address: others[0].address };
        let mut deployment = Self { shard, others, directory };
        wait_for("the deployment to form", || Ok(deployment.settled_master()?.is_some()))?;
        Ok(deployment)
    }

    /// Starts sentinels for a master.
    pub(super) fn watch(
        contender: &'a Contender,
        master: &Server<'_>,
        count: usize,
        timeout_ms: u32,
    ) -> Result<Vec<Server<'a>>> {
        let lines = [
            &format!("sentinel monitor {GROUP} {} 2", master.host_and_port())[..],
            &format!("sentinel down-after-milliseconds {GROUP} {timeout_ms}"),
            &format!("sentinel failover-timeout {GROUP} 5000"),
        ];
        (0..count).map(|_| contender.start(Daemon::Sentinel, &lines)).collect()
    }

    fn start_group(contender: &'a Contender) -> Result<(Vec<Server<'a>>, Vec<Server<'a>>)> {
        let mut shard = vec![contender.start(Daemon::Node, &[])?];
        let (master, following) =
            (shard[0].address, format!("replicaof {}", shard[0].host_and_port()));
        for _ in 0..2 {
            let replica = contender.start(Daemon::Node, &[&following])?;
            wait_for("a replica to sync", || replica.follows(master))?;
            shard.push(replica);
        }
        let sentinels = Self::watch(contender, &shard[0], 3, TIMEOUT_MS)?;
        for sentinel in &sentinels {
            let mut connection = sentinel.connect()?;
            let mut known = |what| {
                let list = connection.call(&format!("SENTINEL {what} {GROUP}"));
                list.map(|list| list.as_array().map_or(0, <[_]>::len))
            };
            wait_for(
                "the sentinels to meet",
                || Ok(known("REPLICAS")? + known("SENTINELS")? == 4),
            )?;
        }
        Ok((shard, sentinels))
    }

    fn start_cluster(contender: &'a Contender) -> Result<(Vec<Server<'a>>, Vec<Server<'a>>)> {
        let timeout = format!("cluster-node-timeout {TIMEOUT_MS}");
        let nodes = cluster::form(contender, (3, 2), &[&timeout])?.into_iter().enumerate();
        let (shard, others) = nodes.partition::<Vec<_>, _>(|(index, _)| index % 3 == 0);
        let servers = |nodes: Vec<_>| nodes.into_iter().map(|(_, node)| node).collect();
        Ok((servers(shard), servers(others)))
    }

    /// The master, once every other running node of its shard follows it.
    pub(super) fn settled_master(&mut self) -> Result<Option<SocketAddr>> {
        let master = self.directory.master()?;
        for node in &mut self.shard {
            if node.address != master && node.is_running() && !node.follows(master)? {
                return Ok(None);
            }
        }
        Ok((Connection::open(master)?.field("INFO", "role")? == "master").then_some(master))
    }

    pub(super) fn switch_over(&self) -> Result<()> {
        let (asked, order) = match self.directory.mode {
            Mode::Sentinel => (&self.others[0], format!("SENTINEL FAILOVER {GROUP}")),
            Mode::Cluster => (&self.shard[1], "CLUSTER FAILOVER".to_owned()),
        };
        asked.connect()?.call(&order).map(drop)
    }
}

impl Directory {
    pub(super) fn master(self) -> Result<SocketAddr> {
        let source = Ipv4Addr::LOCALHOST.into();
        let mut connection = Connection::open_from(source, self.address, Duration::from_secs(1))?;
        let address = match self.mode {
            Mode::Sentinel => {
                address_in(&connection.call(&format!("SENTINEL GET-MASTER-ADDR-BY-NAME {GROUP}"))?)
            }
            Mode::Cluster => {
                let ranges = connection.call("CLUSTER SLOTS")?;
                ranges.as_array().into_iter().flatten().find_map(|range| {
                    match range.as_array()? {
                        [Frame::Integer(0), _, owner, ..] => address_in(owner),
                        _ => None,
                    }
                })
            }
        };
        address.context("no master is known")
    }
}

fn address_in(reply: &Frame) -> Option<SocketAddr> {
    let [host, port, ..] = reply.as_array()? else { return None };
    Some(SocketAddr::new(host.as_str()?.parse().ok()?, port.as_integer()?.try_into().ok()?))
}
