//! Finds out whether commands get answers, by a probe that takes their way: a worker, then the gate.

use std::sync::Arc;
use std::time::{Duration, Instant};

use standfast_core::rt;
use standfast_core::rt::sync::Mutex;

use super::Engine;

/// How long a probe may go unanswered before the node is not ready.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Watchdog {
    /// When the probe that is on its way was sent.
    sent: Mutex<Option<Instant>>,
}

impl Engine {
    /// Sends a probe, unless one is on its way. Then it returns when that one was sent. Call it from
    /// a thread that is not a worker.
    pub(crate) fn probe(self: &Arc<Self>) -> Option<Instant> {
        let mut sent = self.watchdog.sent.lock();
        if sent.is_some() {
            return sent.filter(|_| !self.modes.get().loading);
        }
        *sent = Some(rt::now());
        let engine = Arc::clone(self);
        self.spawn("probe", async move {
            engine.gate.probe().await;
            *engine.watchdog.sent.lock() = None;
        });
        None
    }

    /// Says why clients get no proper answer, if they do not.
    pub(crate) fn check_responsive(self: &Arc<Self>) -> Result<(), String> {
        match self.probe().map(rt::since) {
            _ if self.gate.is_overdue() => Err("a script is running, and clients get -BUSY".into()),
            Some(wait) if wait >= PATIENCE => {
                Err(format!("commands have had no answer for {} s", wait.as_secs()))
            }
            _ => Ok(()),
        }
    }
}
