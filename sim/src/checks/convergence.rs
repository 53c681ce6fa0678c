//! Whether a deployment has settled: each list has one master that takes writes, every node agrees
//! on who that is, and the replicas are equal to their masters.

use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::info::Info;
use standfast_core::slot::Slot;

use crate::deployment::{Deployment, GROUP, named_master, slot_owners};
use crate::report::{Symptom, Violation};
use crate::server::Server;
use crate::setup::Shape;

pub(super) async fn check(deployment: &Deployment) -> Result<(), Violation> {
    for list in &deployment.lists {
        let master = deployment.master_of(list).await;
        let master = master.ok_or_else(|| Symptom::StaysDown.with("no master is known"))?;
        let refusal = |error| Symptom::StaysDown.with(format_args!("{master} says: {error}"));
        list.append_at(master).await.map_err(refusal)?;
    }
    match deployment.setup.shape {
        Shape::Group => check_one_master(deployment).await?,
        Shape::Cluster => check_slot_owners(deployment).await?,
    }
    let owners = slot_owners(deployment.nodes()[0]).await;
    let owners = owners.as_deref();
    for node in deployment.nodes() {
        // A shard without slots may have lost its master, and has no data to lose.
        let is_wanted =
            |master: &Address| owners.is_none_or(|it| it.iter().any(|(.., owner)| owner == master));
        if let Some(master) = replication(node).await?.master().filter(is_wanted) {
            check_replica(deployment, node, &master).await?;
        }
    }
    Ok(())
}

async fn replication(node: &Server) -> Result<Info, Violation> {
    node.replication().await.ok_or_else(|| Symptom::StaysDown.with(format!("{node} is silent")))
}

async fn check_one_master(deployment: &Deployment) -> Result<(), Violation> {
    let mut masters = Vec::new();
    for sentinel in deployment.sentinels() {
        masters.push(named_master(sentinel).await);
    }
    for node in deployment.nodes() {
        masters.push(replication(node).await?.master().or(Some(node.address())));
    }
    let names = masters.iter().map(|it| it.as_ref().map_or("none".into(), Address::to_string));
    match masters.iter().all(|master| *master == masters[0]) {
        true => Ok(()),
        false => Err(Symptom::ReplicaDiffers.with(format_args!(
            "the sentinels and the nodes name these masters: {}",
            names.collect::<Vec<_>>().join(", ")
        ))),
    }
}

async fn check_slot_owners(deployment: &Deployment) -> Result<(), Violation> {
    let nodes = deployment.nodes();
    let owners = slot_owners(nodes[0]).await;
    let owned: usize = owners.iter().flatten().map(|(first, last, _)| last + 1 - first).sum();
    if owned != Slot::COUNT {
        return Err(Symptom::SlotOwners.with(format!("{} knows {owned} slots' owners", nodes[0])));
    }
    for node in &nodes {
        let own = slot_owners(node).await;
        if own != owners {
            let details = format!("{node} has {own:?}, and {} has {owners:?}", nodes[0]);
            return Err(Symptom::SlotOwners.with(details));
        }
    }
    Ok(())
}

async fn check_replica(
    deployment: &Deployment,
    replica: &Server,
    master: &Address,
) -> Result<(), Violation> {
    let differs = |how| Symptom::ReplicaDiffers.with(format_args!("{replica} {how} {master}"));
    let is_linked = replication(replica).await?.is_linked();
    let master = deployment.server_at(master).filter(|_| is_linked);
    let master = master.ok_or_else(|| differs("has no link to"))?;
    // The last write may still be on its way.
    for _ in 0..3 {
        let digest = master.text("DEBUG DIGEST").await;
        if digest.is_some() && digest == replica.text("DEBUG DIGEST").await {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Err(differs("has other data than"))
}

/// Whether a new deployment's processes know each other well enough to survive a fault.
pub(super) async fn check_acquaintance(deployment: &Deployment) -> Result<(), Violation> {
    let setup = deployment.setup;
    let unaware = |server| Symptom::StaysDown.with(format!("{server} has yet to meet the others"));
    for sentinel in deployment.sentinels() {
        for (others, count) in [("REPLICAS", setup.replicas), ("SENTINELS", 2)] {
            let known = sentinel.call(&format!("SENTINEL {others} {GROUP}")).await;
            if !known.is_ok_and(|known| known.as_array().is_some_and(|it| it.len() == count)) {
                return Err(unaware(sentinel));
            }
        }
    }
    for node in deployment.nodes() {
        let info = replication(node).await?;
        let is_whole = !setup.is_synchronous()
            || info.parsed("sync_replicas") == Some(setup.replicas)
                && info.parsed::<usize>("sync_voters") >= Some(3);
        let replicas = node.text("CLUSTER NODES").await.map(|it| it.matches("slave").count());
        let expected = (setup.shards + setup.empty_shards) * setup.replicas;
        if !is_whole || replicas.is_some_and(|count| count < expected) {
            return Err(unaware(node));
        }
    }
    Ok(())
}
