//! Paces housekeeping: ten ticks a second while clients are at work, and one a second otherwise.
//! Waking a thread costs more than the duties do, and is most of what an idle node costs.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use standfast_core::time::next_tick;
use tokio::sync::Notify;

pub(crate) const PERIOD: Duration = Duration::from_millis(100);
const IDLE_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Activity {
    /// Whether any request has come since the last tick.
    is_active: AtomicBool,
    woken: Notify,
    /// Told of each tick, for a duty that has a task of its own.
    pub(crate) ticks: Notify,
}

impl Activity {
    #[inline]
    pub(crate) fn note(&self) {
        if !self.is_active.load(Relaxed) && !self.is_active.swap(true, Relaxed) {
            self.woken.notify_one();
        }
    }

    /// Waits until the next tick is due.
    pub(crate) async fn rest(&self, has_more_to_do: bool) {
        if !self.is_active.swap(false, Relaxed) && !has_more_to_do {
            tokio::select! {
                () = next_tick(IDLE_PERIOD) => return,
                () = self.woken.notified() => {}
            }
        }
        next_tick(PERIOD).await;
    }
}
