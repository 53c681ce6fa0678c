//! The conditions that decide which commands may run. A batch reads them once, inside the gate.
//!
//! So a change binds every batch that starts after it. To be sure that none from before is still
//! running, make the change exclusively, or pass the gate exclusively afterwards.

use std::sync::Arc;

use arc_swap::ArcSwap;
use standfast_core::command::{Error, Result};
use standfast_core::quorum::Standing;
use standfast_core::settings::Settings;
use standfast_store::Expired;
use tokio::sync::watch;

use super::Pause;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Role {
    #[default]
    Master,
    Replica {
        link_up: bool,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mode {
    pub(crate) role: Role,
    /// Whether the data is still being read from disk.
    pub(crate) loading: bool,
    /// Whether this master has restarted, and waits to learn if it still is one.
    pub(crate) awaits_role: bool,
    /// Why this master must be replaced, if it must.
    pub(crate) unfit: Option<&'static str>,
    /// Whether the last background save failed.
    pub(crate) save_failed: bool,
    /// Whether the append-only file cannot be written.
    pub(crate) append_failed: bool,
    /// How many `MIGRATE` commands have pinned keys.
    pub(crate) migrations: usize,
    /// Whether some slots are sealed, to be handed to another node.
    pub(crate) sealed: bool,
    /// How many replicas are within `min-replicas-max-lag`.
    pub(crate) good_replicas: usize,
    /// With `sync-replication`, whether the node may serve.
    pub(crate) standing: Option<Standing>,
    /// Whether it is a master that waits for members which it cannot drop. It changes no data then.
    pub(crate) is_stalled: bool,
    /// Whether any client has sent `MONITOR`.
    pub(crate) monitored: bool,
    /// The command or the task that `DEBUG PANIC-IN` has named.
    pub(crate) panic_in: Option<&'static str>,
    /// How many hold each kind of [`Pause`].
    pub(super) pauses: [usize; 2],
}

impl Mode {
    #[inline]
    pub(crate) fn is_master(&self) -> bool {
        self.role == Role::Master
    }

    /// Whether this is a master that is about to serve, with `sync-replication`.
    #[inline]
    pub(crate) fn is_settling(&self) -> bool {
        match self.standing {
            Some(Standing::Settling) => true,
            // A master that still follows has yet to claim the group.
            Some(Standing::Following) => self.is_master(),
            _ => false,
        }
    }

    /// Marks a place at which tests can inject a failure.
    pub(crate) fn panic_if_asked(&self, place: &str) {
        assert!(self.panic_in != Some(place), "DEBUG PANIC-IN {place}");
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
        self.is_master()
            && is_entitled
            && !self.is_stalled
            && !self.loading
            && !self.awaits_role
            && self.pause().is_none()
    }

    #[inline]
    pub(crate) fn expired(&self) -> Expired {
        if self.is_writable() {
            Expired::Delete
        } else if self.is_master() && self.standing.is_some() && !self.is_stalled {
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
