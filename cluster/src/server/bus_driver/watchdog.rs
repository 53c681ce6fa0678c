//! Has a master replaced that answers the bus but no client.
//!
//! Redis runs its bus between commands, so a command that never ends makes it fail. Here the bus has
//! its own thread, and must find that out.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use standfast_bus::Bus;
use standfast_core::rt;
use standfast_core::time::next_tick;
use standfast_node::{Objection, Pause, Paused};

use super::BusDriver;

const REASON: &str = "it has stopped answering commands";

impl BusDriver {
    /// Runs on the bus's thread.
    pub(super) async fn watch_for_hangs(self: Arc<Self>) {
        let (mut awaited, mut silence, mut objection) = (None, Duration::ZERO, None);
        loop {
            let timeout = self.config.load().cluster_node_timeout;
            let period = (timeout / 4).clamp(Duration::from_millis(100), Duration::from_secs(1));
            next_tick(period).await;
            // Ticks are counted instead of time, which also passes while the process is frozen.
            let sent = self.node.probe();
            silence =
                if sent.is_some() && sent == awaited { silence + period } else { Duration::ZERO };
            awaited = sent;
            let is_hung = silence >= self.tolerated_silence(timeout);
            if self.is_hung.swap(is_hung, Relaxed) != is_hung && is_hung {
                tracing::error!("Commands have had no answer for {} ms", silence.as_millis());
            }
            if is_hung && objection.is_none() && self.state().bus.can_be_replaced() {
                objection = Some((self.node.declare_unfit(REASON), self.node.pause(Pause::Writes)));
            } else if let Some(objection) = objection.take_if(|_| !is_hung) {
                self.recover(objection);
            }
        }
    }

    fn tolerated_silence(&self, node_timeout: Duration) -> Duration {
        let limit = node_timeout.saturating_mul(2).max(Duration::from_secs(1));
        // Past the threshold, a script that keeps its time has clients answered with `-BUSY`.
        match self.node.runs_long_script() {
            true => limit.max(self.config.load().busy_reply_threshold),
            false => limit,
        }
    }

    /// Writes stay paused until the routes show whether a replica has taken over. Those that have
    /// queued up behind the hung command would otherwise be acknowledged, and then lost.
    fn recover(self: &Arc<Self>, (objection, pause): (Objection, Paused)) {
        drop(objection);
        self.operate(Bus::rejoin);
        let driver = Arc::clone(self);
        self.node.runtime().spawn(rt::supervised("recovery from a hang", async move {
            driver.node.exclusively(|db| driver.reconcile(db)).await;
            drop(pause);
        }));
    }
}
