//! Paces active expiry. A replica does it only for what its own clients have written.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use standfast_core::rt;
use standfast_core::time::next_tick;
use standfast_store::{Db, Sweeper};

use crate::Node;
use crate::engine::gate::Access;
use crate::server::housekeeping::PERIOD;

/// How long the sweep keeps a worker before clients get it back.
const SLICE: Duration = Duration::from_micros(500);

pub(crate) async fn expire_actively(node: Arc<Node>) {
    let mut sweeper = Sweeper::default();
    loop {
        let rest = node.with_db(Access::Shared, |db| {
            let (start, mut examined, mut due) = (rt::now(), 0, 0);
            while rt::since(start) < SLICE {
                let step = step(&node, &mut sweeper, db);
                node.commit(db);
                let step = step?;
                (examined, due) = (examined + step.0, due + step.1);
            }
            node.diagnostics.events.record("expire-cycle", rt::since(start), db.settings());
            // A third of a core while much is due, and a fiftieth while little is.
            let rests = if due * 10 >= examined { 2 } else { 50 };
            Some(rt::since(start) * rests / db.settings().active_expire_effort)
        });
        match rest.await {
            Some(rest) => tokio::time::sleep(rest).await,
            None if node.keyspace.has_deadlines() => next_tick(PERIOD).await,
            None => node.rounds.next().await,
        }
    }
}

/// How many keys were examined and how many were due, or `None` if the round is over.
fn step(node: &Node, sweeper: &mut Sweeper, db: &mut Db<'_>) -> Option<(usize, usize)> {
    let mode = node.modes.get();
    let is_on = if mode.is_master() { mode.is_writable() } else { mode.pause().is_none() };
    if !is_on || !node.expires_actively.load(Relaxed) {
        None
    } else if db.expire_own() {
        Some((1, 1))
    } else if mode.is_master() {
        sweeper.step(db)
    } else {
        None
    }
}
