//! Decides which role the node has, and what it says of itself to those who fail it over.
//!
//! The sentinels or the cluster choose the master. Until they have, the machine keeps the node's
//! data safe. It does no I/O and reads no clock: the driver gives it events and [`Facts`], and then
//! makes the node match its state.

mod failover_history;
mod fitness;
mod restart;
mod restart_protection;
mod role;
mod sentinels;
#[cfg(test)]
mod tests;
mod upstream;

use std::sync::Arc;
use std::time::Instant;

pub use fitness::Fitness;
pub(crate) use fitness::Statement;
pub(super) use restart::Lead;
pub(super) use role::Role;
pub use sentinels::Watchers;
pub(super) use sentinels::{Briefing, Contact, MAX_SENTINELS, Sentinels};
use standfast_core::address::Address;
use standfast_core::settings::Settings;
use standfast_metrics::Timeline;
pub(super) use upstream::{LinkId, LinkPhase, Upstream};

/// The rest of the node, at the moment of an event.
pub(super) struct Facts {
    pub(super) now: Instant,
    pub(super) settings: Arc<Settings>,
    pub(super) own_address: Address,
    pub(super) is_loading: bool,
    pub(super) has_replicas: bool,
}

pub(super) struct Machine {
    role: Role,
    /// Whether the data is known to be the group's: since its start, the node has been in sync
    /// with a master, or has been confirmed or has handed over as one.
    pub(super) has_current_data: bool,
    latest_link: LinkId,
    started: Instant,
    in_cluster: bool,
    /// Whether the role file exists, so that a restart would wait to learn the node's role.
    pub(super) has_role_file: bool,
    pub(super) sentinels: Sentinels,
    pub(super) fitness: Fitness,
    pub(super) failovers: Timeline,
    /// Whether the latest failover has yet to see this node follow the new master.
    awaits_first_sync: bool,
}

impl Machine {
    /// A master that nothing has confirmed yet.
    pub(super) fn new(started: Instant, in_cluster: bool) -> Self {
        Self {
            role: Role::Master,
            has_current_data: false,
            latest_link: LinkId(0),
            started,
            in_cluster,
            has_role_file: false,
            sentinels: Sentinels::default(),
            fitness: Fitness::default(),
            failovers: Timeline::default(),
            awaits_first_sync: false,
        }
    }

    pub(super) fn role(&self) -> &Role {
        &self.role
    }

    /// Whether the node neither serves as a master nor has met one since its start.
    pub(super) fn has_just_restarted(&self) -> bool {
        !self.has_current_data && (self.role.awaits_role() || !self.role.is_master())
    }
}
