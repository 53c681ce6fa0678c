//! A node's part in failover. The sentinels or the cluster decide; the node tells them what they
//! need to know, and keeps its data safe until they have.

mod fitness;
mod watchers;

pub use fitness::{Fitness, Objection};
use parking_lot::Mutex;
use tokio::sync::watch;
pub use watchers::Watchers;
pub(crate) use watchers::is_hello;

use crate::commands::{ADMIN, ALWAYS, Declared};

#[derive(Default)]
pub(crate) struct Failover {
    fitness: watch::Sender<Fitness>,
    watchers: watch::Sender<Option<Watchers>>,
    contacts: Mutex<watchers::Contacts>,
}

pub(crate) fn commands() -> Vec<Declared> {
    vec![Declared::new("standfast|watch", -9, watchers::watch).flags(ADMIN | ALWAYS).doc(
        "group epoch quorum down-after can-elect has-successor sentinel [sentinel ...]",
        "Says, as a sentinel, who watches this node, and asks to be told of its changes.",
    )]
}
