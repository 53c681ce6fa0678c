//! The duties that no command prompts.

use std::sync::Arc;
use std::time::Duration;

use standfast_core::rt;
use standfast_core::time::next_tick;
use standfast_store::{Db, Sweeper};

use super::Node;
use crate::engine::Access;
use crate::engine::activity::PERIOD;
use crate::engine::memory::Room;

pub(super) async fn keep_house(node: Arc<Node>) {
    let engine = &node.engine;
    loop {
        engine.activity.ticks.notify_waiters();
        let (start, mode) = (rt::now(), engine.modes.get());
        let is_freeing = engine.keyspace.reclaimed().0 > 0;
        mode.panic_if_asked("housekeeping");
        node.diagnostics.rates.sample(engine);
        node.transfer.links.close_old();
        engine.evict_clients();
        engine.purge_if_shrunk();
        if !mode.loading && node.shutdown.flags().is_none() {
            node.persistence.save_if_due();
        }
        while rt::since(start) < PERIOD {
            let max_keys = engine.settings().tracking_table_max_keys;
            if !(evict(&node).await | engine.tracking.trim(max_keys, b"")) {
                engine.activity.rest(is_freeing).await;
                break;
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

/// Evicts for a moment, and says whether there is more to do.
async fn evict(Node { engine, executor, .. }: &Node) -> bool {
    let evict = |db: &mut Db<'_>| {
        db.settings().maxmemory != 0
            && matches!(
                engine.make_room(db, &engine.modes.get()),
                Room::BeingMade | Room::BeingFreed
            )
    };
    engine.settings().maxmemory != 0 && executor.with_db(Access::Shared, evict).await
}

pub(super) async fn expire_actively(node: Arc<Node>) {
    let (engine, mut sweeper) = (&node.engine, Sweeper::default());
    loop {
        match node.executor.with_db(Access::Shared, |db| engine.expire_some(&mut sweeper, db)).await
        {
            Some(rest) => tokio::time::sleep(rest).await,
            None if engine.keyspace.has_deadlines() => next_tick(PERIOD).await,
            None => engine.activity.ticks.notified().await,
        }
    }
}
