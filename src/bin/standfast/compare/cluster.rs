//! What a cluster of a hundred processes costs, how soon it recovers, and how quickly slots move.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use standfast_core::settings::Daemon;
use standfast_core::slot::Slot;

use super::load::{KEY, fill};
use super::report::{Figure, Unit};
use super::server::{Contender, Server};
use super::system::{cpu_time, loopback_bytes};
use super::{Trial, wait_for};
use crate::output::complain;

const SHARDS: usize = 50;
/// How many masters fail together.
const VICTIMS: usize = 10;
/// The default `cluster-node-timeout`. Every node is heard of twice in that time.
const TIMEOUT: Duration = Duration::from_secs(15);

pub(super) fn run(trial: &mut Trial<'_>) -> Result<()> {
    for (name, keys) in [
        ("MIGRATESLOTS", trial.keys / 4),
        ("MIGRATESLOTS, ten times the keys", trial.keys * 10 / 4),
    ] {
        if trial.wants(name) {
            trial
                .figures
                .extend(migrate(trial.contender, keys)?.map(|time| Figure::time(name, time)));
        }
    }
    if trial.wants("100 nodes") { hundred_nodes(trial) } else { Ok(()) }
}

/// Starts masters that share the slots evenly, and then so many replicas for each.
pub(super) fn form<'a>(
    contender: &'a Contender,
    (shards, replicas): (usize, usize),
    lines: &[&str],
) -> Result<Vec<Server<'a>>> {
    let nodes = (0..shards * (1 + replicas)).map(|_| contender.start(Daemon::Cluster, lines));
    let nodes = nodes.collect::<Result<Vec<_>>>()?;
    for (index, node) in nodes.iter().enumerate() {
        let mut connection = node.connect()?;
        connection.call(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1))?;
        if index < shards {
            let [first, end] = [index, index + 1].map(|shard| shard * Slot::COUNT / shards);
            connection.call(&format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1))?;
        }
        // Two introductions would do, but in a small cluster gossip is slow to do the rest.
        for earlier in nodes[..index].iter().take(8) {
            connection.call(&format!("CLUSTER MEET {}", earlier.host_and_port()))?;
        }
    }
    for (index, node) in nodes.iter().enumerate().skip(shards) {
        let order = format!("CLUSTER REPLICATE {}", id_of(&nodes[index % shards])?);
        let mut connection = node.connect()?;
        wait_for("a node to know its master", || connection.call(&order).map(|_| true))?;
    }
    for (index, node) in nodes.iter().enumerate() {
        let (mut connection, master) = (node.connect()?, nodes[index % shards].address);
        wait_for("the cluster to agree", || {
            Ok(connection.text("CLUSTER NODES")?.matches("slave").count() == shards * replicas
                && connection.field("CLUSTER INFO", "cluster_state")? == "ok"
                && (index < shards || node.follows(master)?))
        })?;
    }
    Ok(nodes)
}

fn id_of(node: &Server<'_>) -> Result<String> {
    node.connect()?.text("CLUSTER MYID")
}

/// The time to move all slots, with so many 100-byte values, to another master.
fn migrate(contender: &Contender, keys: u64) -> Result<Option<Duration>> {
    let (source, target) = (form(contender, (1, 0), &[])?, contender.start(Daemon::Cluster, &[])?);
    let (mut from, mut to, id) = (source[0].connect()?, target.connect()?, id_of(&target)?);
    if from.call("CLUSTER GETSLOTMIGRATIONS").is_err() {
        complain!("Leaving out MIGRATESLOTS, which {contender} does not have");
        return Ok(None);
    }
    from.call(&format!("CLUSTER MEET {}", target.host_and_port()))?;
    fill(&mut from, &["SET", KEY, &"x".repeat(100)], keys)?;
    wait_for("the two to meet", || {
        Ok(from.text("CLUSTER NODES")?.contains(&id)
            && to.field("CLUSTER INFO", "cluster_state")? == "ok")
    })?;
    let began = Instant::now();
    from.call(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 {} NODE {id}", Slot::COUNT - 1))?;
    wait_for("the target to serve", || Ok(to.count("EXISTS key:000000000000")? == 1))?;
    Ok(Some(began.elapsed()))
}

fn hundred_nodes(trial: &mut Trial<'_>) -> Result<()> {
    let mut nodes = form(trial.contender, (SHARDS, 1), &[])?;
    sleep(TIMEOUT);
    let spent = || {
        let cpu = nodes.iter().map(|node| cpu_time(node.pid())).sum::<Result<Duration, _>>()?;
        anyhow::Ok((cpu, loopback_bytes()?, Instant::now()))
    };
    let before = spent()?;
    sleep(TIMEOUT);
    let after = spent()?;
    let node_seconds = (after.2 - before.2).as_secs_f64() * nodes.len() as f64;
    let cpu = (after.0 - before.0).div_f64(node_seconds);
    trial.figures.push(Figure::time("100 nodes: idle CPU of each, a second", cpu));
    let bytes = (after.1 - before.1) as f64 / node_seconds;
    trial.figures.push(Figure::new(
        "100 nodes: idle traffic of each, a second",
        Unit::Bytes,
        bytes,
    ));

    for (round, (name, is_killed)) in
        [("are killed", true), ("fall silent", false)].into_iter().enumerate()
    {
        let victims = round * VICTIMS..(round + 1) * VICTIMS;
        let heirs = victims.clone().map(|victim| id_of(&nodes[victim + SHARDS]));
        let (heirs, began) = (heirs.collect::<Result<Vec<_>>>()?, Instant::now());
        for victim in &mut nodes[victims.clone()] {
            if is_killed { victim.kill() } else { victim.freeze() }
        }
        for node in &nodes[victims.end..] {
            let mut connection = node.connect()?;
            wait_for("the cluster to recover", || {
                let table = connection.text("CLUSTER NODES")?;
                let is_heir = |line: &&str| heirs.iter().any(|heir| line.starts_with(heir));
                let promoted = table.lines().filter(is_heir).filter(|line| line.contains("master"));
                Ok(promoted.count() == VICTIMS
                    && connection.field("CLUSTER INFO", "cluster_state")? == "ok")
            })?;
        }
        trial
            .figures
            .push(Figure::time(&format!("100 nodes: {VICTIMS} masters {name}"), began.elapsed()));
    }
    Ok(())
}
