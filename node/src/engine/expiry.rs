//! Paces active expiry. A replica does it only for what its own clients have written.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use standfast_core::rt;
use standfast_store::{Db, Sweeper};

use super::Engine;

/// How long the sweep keeps a worker before clients get it back.
const SLICE: Duration = Duration::from_micros(500);

impl Engine {
    /// Deletes expired keys for a moment. Returns how long to rest, or `None` if the sweep is over.
    pub(crate) fn expire_some(&self, sweeper: &mut Sweeper, db: &mut Db<'_>) -> Option<Duration> {
        let (start, mut examined, mut due) = (rt::now(), 0, 0);
        while rt::since(start) < SLICE {
            let step = self.expiry_step(sweeper, db);
            self.commit(db, None);
            let step = step?;
            (examined, due) = (examined + step.0, due + step.1);
        }
        self.delays.record("expire-cycle", rt::since(start), db.settings());
        // A third of a core while much is due, and a fiftieth while little is.
        let rests = if due * 10 >= examined { 2 } else { 50 };
        Some(rt::since(start) * rests / db.settings().active_expire_effort)
    }

    /// How many keys were examined and how many were due, or `None` if the sweep is over.
    fn expiry_step(&self, sweeper: &mut Sweeper, db: &mut Db<'_>) -> Option<(usize, usize)> {
        let mode = self.modes.get();
        let is_on = if mode.is_master() { mode.is_writable() } else { mode.pause().is_none() };
        if !is_on || self.is_expiry_off.load(Relaxed) {
            None
        } else if db.expire_own() {
            Some((1, 1))
        } else if mode.is_master() {
            sweeper.step(db).inspect(|_| mode.panic_if_asked("expiry"))
        } else {
            None
        }
    }
}
