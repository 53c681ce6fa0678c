//! The duties that no command prompts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::Node;

pub(crate) const PERIOD: Duration = Duration::from_millis(100);

pub(crate) async fn keep_house(node: Arc<Node>) {
    loop {
        node.sample_rates();
        node.evict_clients();
        node.purge_if_shrunk();
        let round = Instant::now();
        while round.elapsed() < PERIOD {
            let max_keys = node.settings().tracking_table_max_keys;
            let is_behind = node.evict_unasked().await | node.tracking.trim(max_keys, b"");
            tokio::time::sleep(if is_behind { Duration::from_millis(1) } else { PERIOD }).await;
        }
    }
}
