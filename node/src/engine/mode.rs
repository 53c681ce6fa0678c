//! The conditions that decide which commands may run. A batch reads them once, inside the gate.
//!
//! So a change binds every batch that starts after it. To be sure that none from before is still
//! running, make the change exclusively, or pass the gate exclusively afterwards.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use standfast_core::command::{Error, Result};
use standfast_core::quorum::Standing;
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::settings::Settings;
use standfast_store::Expired;
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio::time::Instant;

use crate::Node;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Role {
    #[default]
    Master,
    Replica {
        link_up: bool,
    },
}

/// Which commands wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    /// Those that may add to the replication stream. Keys do not expire meanwhile.
    Writes,
    /// All but those of replicas.
    All,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mode {
    pub(crate) role: Role,
    /// Whether the data is still being read from disk.
    pub(crate) loading: bool,
    /// Whether this master has restarted, and waits to learn if it still is one.
    pub(crate) held: bool,
    /// Whether the last background save failed.
    pub(crate) save_failed: bool,
    /// Whether the append-only file cannot be written.
    pub(crate) append_failed: bool,
    /// How many `MIGRATE` commands hold keys.
    pub(crate) migrations: usize,
    /// Whether some slots are sealed, to be handed to another node.
    pub(crate) sealed: bool,
    /// How many replicas are within `min-replicas-max-lag`.
    pub(crate) good_replicas: usize,
    /// With `sync-replication`, whether the node may serve.
    pub(crate) standing: Option<Standing>,
    /// How many hold each kind of [`Pause`].
    pauses: [usize; 2],
}

impl Mode {
    #[inline]
    pub(crate) fn is_master(&self) -> bool {
        self.role == Role::Master
    }

    /// Whether a master has the replicas that `min-replicas-to-write` asks for.
    #[inline]
    pub(crate) fn check_replicas(&self, settings: &Settings) -> Result {
        let is_checked = !settings.min_replicas_max_lag.is_zero();
        if is_checked && self.good_replicas < settings.min_replicas_to_write {
            return Err(Error::fixed("NOREPLICAS Not enough good replicas to write."));
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn pause(&self) -> Option<Pause> {
        match self.pauses {
            [0, 0] => None,
            [_, 0] => Some(Pause::Writes),
            _ => Some(Pause::All),
        }
    }

    /// Whether the node may write on its own behalf, as expiry and eviction do.
    #[inline]
    pub(crate) fn is_writable(&self) -> bool {
        let is_entitled = matches!(self.standing, None | Some(Standing::Serving { .. }));
        self.is_master() && is_entitled && !self.loading && !self.held && self.pause().is_none()
    }

    #[inline]
    pub(crate) fn expired(&self) -> Expired {
        if self.is_writable() {
            Expired::Delete
        } else if self.is_master() && self.standing.is_some() {
            // A key that is hidden but not deleted would come back on a master with a slower clock.
            Expired::Keep
        } else {
            Expired::Hide
        }
    }
}

/// The current [`Mode`], cheap to read and possible to wait on.
#[derive(Default)]
pub(crate) struct Modes {
    current: ArcSwap<Mode>,
    changes: watch::Sender<Mode>,
    /// What `CLIENT PAUSE` holds, of each kind.
    timed: Mutex<[Option<TimedPause>; 2]>,
}

struct TimedPause {
    until: Instant,
    timer: AbortHandle,
    _paused: Paused,
}

impl Drop for TimedPause {
    fn drop(&mut self) {
        self.timer.abort();
    }
}

impl Modes {
    #[inline]
    pub(crate) fn get(&self) -> Mode {
        **self.current.load()
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut Mode)) {
        self.changes.send_if_modified(|mode| {
            let old = *mode;
            change(mode);
            let changed = *mode != old;
            if changed {
                self.current.store(Arc::new(*mode));
            }
            changed
        });
    }

    pub(crate) fn until<F: Fn(&Mode) -> bool>(
        &self,
        condition: F,
    ) -> impl Future<Output = ()> + use<F> {
        let mut changes = self.changes.subscribe();
        async move { _ = changes.wait_for(condition).await }
    }
}

/// Keeps commands waiting for as long as it lives.
pub struct Paused(Arc<Node>, Pause);

impl Node {
    /// Pauses commands. Those in progress have ended once [`Node::exclusively`] gets its turn.
    pub fn pause(self: &Arc<Self>, pause: Pause) -> Paused {
        self.modes.update(|mode| mode.pauses[pause as usize] += 1);
        Paused(Arc::clone(self), pause)
    }

    /// Pauses commands for a while, unless they are paused for longer already.
    pub(crate) fn pause_for(self: &Arc<Self>, pause: Pause, duration: Duration) {
        let sleep = tokio::time::sleep(duration);
        let (until, current) = (sleep.deadline(), &mut self.modes.timed.lock()[pause as usize]);
        if current.as_ref().is_none_or(|current| current.until < until) {
            let node = Arc::clone(self);
            let timer = rt::spawn(async move {
                sleep.await;
                node.modes.timed.lock()[pause as usize].take_if(|timed| timed.until <= until);
            });
            *current =
                Some(TimedPause { until, timer: timer.abort_handle(), _paused: self.pause(pause) });
        }
    }

    pub(crate) fn end_timed_pauses(&self) {
        *self.modes.timed.lock() = Default::default();
    }
}

impl Drop for Paused {
    fn drop(&mut self) {
        self.0.modes.update(|mode| mode.pauses[self.1 as usize] -= 1);
    }
}
