//! Keeps commands waiting: for `CLIENT PAUSE`, a handover or a shutdown.

use std::sync::Arc;
use std::time::Duration;

use standfast_core::rt::sync::Mutex;
use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::Engine;

/// Which commands wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    /// Those that may add to the replication stream. Keys do not expire meanwhile.
    Writes,
    /// All but those of replicas.
    All,
}

/// Keeps commands waiting for as long as it lives.
pub struct Paused(Arc<Engine>, Pause);

impl Drop for Paused {
    fn drop(&mut self) {
        self.0.modes.update(|mode| mode.pauses[self.1 as usize] -= 1);
    }
}

/// For each kind of `CLIENT PAUSE`: its end, the task that ends it, and the pause itself.
pub(super) type TimedPauses = Mutex<[Option<(Instant, AbortHandle, Paused)>; 2]>;

impl Engine {
    /// Pauses commands. Those in progress have ended once [`Engine::exclusively`] gets its turn.
    pub(crate) fn pause(self: &Arc<Self>, pause: Pause) -> Paused {
        self.modes.update(|mode| mode.pauses[pause as usize] += 1);
        Paused(Arc::clone(self), pause)
    }

    /// Pauses commands for a while, unless they are paused for longer already.
    pub(crate) fn pause_for(self: &Arc<Self>, pause: Pause, duration: Duration) {
        let sleep = tokio::time::sleep(duration);
        let (until, current) = (sleep.deadline(), &mut self.timed_pauses.lock()[pause as usize]);
        if current.as_ref().is_none_or(|(end, ..)| *end < until) {
            let engine = Arc::clone(self);
            let timer = self.spawn("pause timer", async move {
                sleep.await;
                engine.timed_pauses.lock()[pause as usize].take_if(|(end, ..)| *end <= until);
            });
            let shorter = current.replace((until, timer.abort_handle(), self.pause(pause)));
            shorter.inspect(|(_, timer, _)| timer.abort());
        }
    }

    pub(crate) fn end_timed_pauses(&self) {
        let ended = std::mem::take(&mut *self.timed_pauses.lock());
        ended.iter().flatten().for_each(|(_, timer, _)| timer.abort());
    }
}
