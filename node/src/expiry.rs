//! Paces active expiry, which only a master does.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use standfast_store::Sweeper;

use crate::Node;
use crate::gate::Access;

/// The rest between rounds of the keyspace.
const PERIOD: Duration = Duration::from_millis(100);
/// How long the sweep keeps a worker before clients get it back.
const SLICE: Duration = Duration::from_micros(500);

pub(crate) async fn expire_actively(node: Arc<Node>) {
    let mut sweeper = Sweeper::default();
    loop {
        let rest = node.with_db(Access::Shared, |db| {
            let (start, mut examined, mut due) = (Instant::now(), 0, 0);
            while start.elapsed() < SLICE {
                let is_on = node.modes.get().is_writable() && node.expires_actively.load(Relaxed);
                let step = is_on.then(|| sweeper.step(db));
                node.commit(db);
                let Some(Some(step)) = step else { return PERIOD };
                (examined, due) = (examined + step.0, due + step.1);
            }
            node.diagnostics.events.record("expire-cycle", start.elapsed(), db.settings());
            // A third of a core while much is due, and a fiftieth while little is.
            let rests = if due * 10 >= examined { 2 } else { 50 };
            start.elapsed() * rests / db.settings().active_expire_effort
        });
        tokio::time::sleep(rest.await).await;
    }
}
