//! The duties that no command prompts.
//!
//! They are done ten times a second while clients are at work, and once a second otherwise. Waking
//! a thread costs more than the duties do, and is most of what an idle node costs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use standfast_core::rt;
use standfast_core::time::next_tick;
use tokio::sync::Notify;

use crate::Node;

pub(crate) const PERIOD: Duration = Duration::from_millis(100);
const IDLE_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Rounds {
    /// Whether any request has come since the last round.
    is_active: AtomicBool,
    stirred: Notify,
    begun: Notify,
}

impl Rounds {
    #[inline]
    pub(crate) fn note_activity(&self) {
        if !self.is_active.load(Relaxed) && !self.is_active.swap(true, Relaxed) {
            self.stirred.notify_one();
        }
    }

    /// Waits for the next round, on behalf of a duty that has a task of its own.
    pub(crate) async fn next(&self) {
        self.begun.notified().await;
    }

    async fn rest(&self, has_more_to_do: bool) {
        if !self.is_active.swap(false, Relaxed) && !has_more_to_do {
            tokio::select! {
                () = next_tick(IDLE_PERIOD) => return,
                () = self.stirred.notified() => {}
            }
        }
        next_tick(PERIOD).await;
    }
}

pub(crate) async fn keep_house(node: Arc<Node>) {
    loop {
        node.rounds.begun.notify_waiters();
        let (round, is_freeing) = (rt::now(), node.keyspace.reclaimed().0 > 0);
        node.sample_rates();
        node.evict_clients();
        node.purge_if_shrunk();
        loop {
            let max_keys = node.settings().tracking_table_max_keys;
            if !(node.evict_unasked().await | node.tracking.trim(max_keys, b"")) {
                node.rounds.rest(is_freeing).await;
                break;
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
            if rt::since(round) >= PERIOD {
                break;
            }
        }
    }
}
