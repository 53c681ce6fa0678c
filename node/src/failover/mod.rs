//! A node's part in failover. The sentinels or the cluster decide; the node tells them what they
//! need to know, and keeps its data safe until they have.

mod chronicle;
mod defence;
mod fitness;
mod hold;
mod leaving;
mod memory;
mod seeds;
mod swap;
mod watchers;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::Node;
use crate::exec::Succession;
pub(crate) use defence::Scrutiny;
pub use fitness::{Fitness, Objection};
pub(crate) use leaving::{hand_over, step_aside};
use standfast_core::command::Flags;
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_metrics::Timeline;
use tokio::sync::watch;
pub use watchers::Watchers;

use crate::exec::{ADMIN, ALWAYS, Plain};

#[derive(Default)]
pub(crate) struct Failover {
    fitness: watch::Sender<Fitness>,
    watchers: watch::Sender<Option<Watchers>>,
    contacts: Mutex<watchers::Contacts>,
    hold: Mutex<Option<hold::Hold>>,
    swap: Mutex<Option<swap::Swap>>,
    /// Whether the data is known to be the group's: since its start, the node has been in sync
    /// with a master, or has been confirmed or has handed over as one.
    current: AtomicBool,
    /// Whether the node was watched before its start.
    was_watched: AtomicBool,
    timeline: Mutex<Timeline>,
    /// Whether the latest failover on the timeline has yet to see this node follow the new master.
    awaits_first_sync: AtomicBool,
}

pub(crate) fn commands() -> Vec<Plain> {
    vec![
        Plain::new("failover", -1, swap::failover)
            .flags(ADMIN | Flags::STALE | Flags::EXCLUSIVE)
            .doc(
                "[TO host port [FORCE]] [TIMEOUT milliseconds] | ABORT",
                "Swaps roles with a replica, once that has every write.",
            ),
        Plain::new("standfast|outrun", 3, hold::outrun).flags(ADMIN | Flags::EXCLUSIVE).doc(
            "CURRENT | RESTARTED",
            "Says, as a replica, that this master has restarted with less data than it has.",
        ),
        Plain::new("standfast|watch", -9, watchers::watch).flags(ADMIN | ALWAYS).doc(
            "group epoch quorum down-after can-elect has-successor sentinel [sentinel ...]",
            "Says, as a sentinel, who watches this node, and asks to be told of its changes.",
        ),
    ]
}

/// Called once the node has its configured role, and before it serves anyone.
pub(crate) fn start(node: &Arc<Node>) {
    if let Some(cluster) = &node.cluster {
        return node.hold_at_start(Some(cluster.replicas()).filter(|&count| count > 0), false);
    }
    let (recalled, has_seeds) = (node.recall(), !node.settings().sentinel_seeds.is_empty());
    let replicas = recalled.map(memory::Memory::replicas);
    node.hold_at_start(replicas, has_seeds);
    rt::spawn(memory::keep(Arc::clone(node), recalled));
    if has_seeds {
        rt::spawn(seeds::consult(Arc::clone(node)));
    }
}
