//! Commands that an operator sends, without looking first whether they make sense.

use tokio::time::sleep;

use crate::deployment::GROUP;
use crate::lab::Lab;
use crate::report::Circumstance;
use crate::server::Server;
use crate::setup::{Shape, any_of, one_of};

pub(super) async fn fail_over(lab: &Lab) {
    let (node, heir) = (lab.pick_node(), lab.pick_node().ip_and_port());
    if lab.setup.shape == Shape::Cluster {
        node.order("CLUSTER FAILOVER").await;
    } else if fastrand::bool() {
        one_of(lab.deployment.sentinels()).order(&format!("SENTINEL FAILOVER {GROUP}")).await;
    } else {
        let options = one_of([String::new(), format!(" TO {heir}")]);
        node.order(&format!("FAILOVER{options} TIMEOUT 3000")).await;
    }
}

pub(super) async fn force_failover(lab: &Lab) {
    let (node, heir) = (lab.pick_node(), lab.pick_node().ip_and_port());
    let command = match lab.setup.shape {
        Shape::Cluster => format!("CLUSTER FAILOVER {}", one_of(["FORCE", "TAKEOVER"])),
        Shape::Group => one_of([
            "REPLICAOF NO ONE".to_owned(),
            format!("FAILOVER TO {heir} FORCE TIMEOUT {}", fastrand::u32(1..100)),
        ]),
    };
    if node.order(&command).await && command.starts_with("FAILOVER") && fastrand::bool() {
        sleep(lab.some_time() / 20).await;
        node.order("FAILOVER ABORT").await;
    }
}

pub(super) async fn accept_data_loss(lab: &Lab) {
    if lab.leave_bounds() {
        let ways = [
            "STANDFAST ACCEPT-DATA-LOSS",
            "STANDFAST ACCEPT-DATA-LOSS FORCE",
            "CONFIG SET sync-auto-recover yes",
        ];
        lab.pick_node().order(one_of(ways)).await;
    }
}

pub(super) async fn replicate(lab: &Lab) {
    let (node, master) = (lab.pick_node(), lab.pick_node());
    lab.record(Circumstance::Repointed);
    if lab.setup.shape == Shape::Group {
        node.order(&format!("REPLICAOF {}", master.ip_and_port())).await;
        return;
    }
    // A replica that changes shards gives up its data.
    let Some(id) = master.text("CLUSTER MYID").await else { return };
    if lab.may_harm(node, &node.copies().await).await {
        node.order(&format!("CLUSTER REPLICATE {id}")).await;
    }
}

/// Points a node at the wrong deployment, and soon notices the mistake.
pub(super) async fn stray(lab: &Lab) {
    let Some(namesake) = lab.namesake else { return };
    let (own, other) = one_of([(lab.deployment, namesake), (namesake, lab.deployment)]);
    let Some(master) = own.master_of(&own.lists[0]).await else { return };
    if !lab.setup.is_synchronous() {
        // As with Redis, the sentinels of the two then take each other for one set.
        lab.record(Circumstance::OutOfBounds);
    }
    let (node, stranger) = (one_of(own.nodes()), one_of(other.nodes()));
    if lab.variant(3) == 0 {
        // To a sentinel, this is as if the stranger had been given the address of a former replica.
        let join = format!("STANDFAST JOIN {GROUP} {}", stranger.ip_and_port());
        one_of(own.sentinels()).order(&join).await;
        return;
    }
    node.order(&format!("REPLICAOF {}", stranger.ip_and_port())).await;
    sleep(lab.some_time()).await;
    let back = if node == master { "NO ONE".to_owned() } else { master.ip_and_port() };
    node.order(&format!("REPLICAOF {back}")).await;
}

pub(super) async fn monitor(lab: &Lab) {
    let mut sentinels = lab.deployment.sentinels();
    if fastrand::bool() {
        sentinels = vec![one_of(sentinels)];
    }
    let (kind, node) = (fastrand::u8(..4), lab.pick_node());
    if kind >= 2 {
        lab.record(Circumstance::Remonitored);
    }
    for sentinel in sentinels {
        match kind {
            0 | 1 => reset(lab, sentinel).await,
            2 => watch(lab, sentinel, "other", node).await,
            _ => {
                sentinel.order(&format!("SENTINEL REMOVE {GROUP}")).await;
                sleep(lab.some_time() / 4).await;
                watch(lab, sentinel, GROUP, node).await;
            }
        }
    }
}

pub(super) async fn reset(lab: &Lab, sentinel: &Server) {
    if !lab.setup.is_synchronous() {
        // As in Redis, sentinels that have forgotten each other can elect two masters in one epoch.
        lab.record(Circumstance::Remonitored);
    }
    sentinel.order(&format!("SENTINEL RESET {GROUP}")).await;
}

pub(crate) async fn watch(lab: &Lab, sentinel: &Server, name: &str, master: &Server) {
    let timeout = lab.setup.failure_timeout.as_millis();
    if sentinel.order(&format!("SENTINEL MONITOR {name} {} 2", master.ip_and_port())).await {
        let options = format!("down-after-milliseconds {timeout} failover-timeout 5000");
        sentinel.order(&format!("SENTINEL SET {name} {options}")).await;
    }
}

/// Moves the slot of a list, most often from one shard in focus to the other.
pub(super) async fn move_slots(lab: &Lab) {
    let [from, to] = match lab.variant(5) {
        0 => [lab.pick_node().shard, lab.pick_node().shard],
        1 => [lab.focus[1], lab.focus[0]],
        _ => lab.focus,
    };
    let Some((source, target)) = master_in(lab, from).await.zip(master_in(lab, to).await) else {
        return;
    };
    let mut lists = Vec::new();
    for list in &lab.deployment.lists {
        let keys = source.call(&format!("CLUSTER COUNTKEYSINSLOT {}", list.slot())).await;
        lists.extend(keys.is_ok_and(|keys| keys.as_integer() > Some(0)).then_some(list));
    }
    let ids = source.text("CLUSTER MYID").await.zip(target.text("CLUSTER MYID").await);
    let Some((slot, (source_id, target_id))) = any_of(lists).map(|it| it.slot()).zip(ids) else {
        return;
    };
    lab.record(Circumstance::SlotMove);
    if lab.setup.is_synchronous() || fastrand::bool() {
        let command = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {target_id}");
        if source.order(&command).await && fastrand::u8(..8) == 0 {
            source.order("CLUSTER CANCELSLOTMIGRATIONS").await;
        }
        return;
    }
    // A failover forgets which keys have moved.
    lab.record(Circumstance::Disruption);
    let setslot = |state: &str, id: &str| format!("CLUSTER SETSLOT {slot} {state} {id}");
    _ = target.order(&setslot("IMPORTING", &source_id)).await
        && source.order(&setslot("MIGRATING", &target_id)).await
        && move_keys(source, target, slot).await.is_some()
        && target.order(&setslot("NODE", &target_id)).await
        && source.order(&setslot("NODE", &target_id)).await;
}

async fn move_keys(source: &Server, target: &Server, slot: impl std::fmt::Display) -> Option<()> {
    loop {
        let keys = source.call(&format!("CLUSTER GETKEYSINSLOT {slot} 1")).await.ok()?;
        let Some(key) = keys.as_array()?.first() else { return Some(()) };
        let command = format!("MIGRATE {} {} 0 1000", target.ip_and_port(), key.as_str()?);
        source.call(&command).await.ok()?;
    }
}

/// One of the nodes that were made for a shard, and that says that it is a master.
async fn master_in(lab: &Lab, shard: usize) -> Option<&'static Server> {
    let mut masters = Vec::new();
    for node in lab.deployment.nodes().into_iter().filter(|node| node.shard == shard) {
        masters.extend(node.replication().await.filter(|it| it.master().is_none()).map(|_| node));
    }
    any_of(masters)
}

pub(super) async fn configure(lab: &Lab) {
    let (name, values): (_, &[&str]) = one_of([
        ("appendfsync", &["always", "everysec", "no"][..]),
        ("appendonly", &["yes", "no"]),
        ("no-appendfsync-on-rewrite", &["yes", "no"]),
        ("min-sync-replicas", &["0", "1"]),
        ("repl-backlog-size", &["16kb", "1mb"]),
        ("replica-priority", &["1", "100", "200"]),
        ("repl-timeout", &["12", "60"]),
    ]);
    let node = lab.pick_node();
    lab.record(Circumstance::Reconfigured);
    lab.record(Circumstance::DataAtRisk);
    if node.order(&format!("CONFIG SET {name} {}", one_of(values))).await && fastrand::bool() {
        node.order("CONFIG REWRITE").await;
    }
}

pub(super) async fn maintain(lab: &Lab) {
    let pause =
        format!("CLIENT PAUSE {} {}", lab.some_time().as_millis(), one_of(["WRITE", "ALL"]));
    let kill = format!("CLIENT KILL TYPE {}", one_of(["normal", "replica", "master", "pubsub"]));
    lab.pick_node().order(one_of(["BGSAVE", "BGREWRITEAOF", "SAVE", &pause, &kill])).await;
}
