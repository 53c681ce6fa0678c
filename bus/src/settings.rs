//! What the operator decides about the bus.

use std::time::Duration;

use crate::Endpoint;

/// The settings that the bus reads. The defaults are Redis's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// What this node tells others. With no host, they use the address that they see.
    pub announced: Endpoint,
    /// The DNS name that clients may be sent to, or nothing.
    pub hostname: String,
    /// The name that logs show, or nothing.
    pub nodename: String,
    /// How long a node may leave a ping unanswered before it is suspected.
    pub node_timeout: Duration,
    /// Whether a master that refuses connections is suspected without waiting for the timeout.
    pub failover_on_crash: bool,
    /// Whether the cluster is down while any slot is not served.
    pub require_full_coverage: bool,
    /// For how many timeouts a replica may have been cut off and still take over; 0 for any.
    pub replica_validity_factor: u32,
    /// How often a master pings its replicas in the replication stream.
    pub replica_ping_period: Duration,
    /// Whether this node takes over only when an operator says so.
    pub replica_no_failover: bool,
    /// Whether this node may move to another shard of its own accord.
    pub allow_replica_migration: bool,
    /// How many working replicas a master must be left with when one moves away.
    pub migration_barrier: usize,
    /// Whether only Standfast's replicas may take over, because replication is synchronous.
    pub sync_replication: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            announced: Endpoint::default(),
            hostname: String::new(),
            nodename: String::new(),
            node_timeout: Duration::from_secs(15),
            failover_on_crash: true,
            require_full_coverage: true,
            replica_validity_factor: 10,
            replica_ping_period: Duration::from_secs(10),
            replica_no_failover: false,
            allow_replica_migration: true,
            migration_barrier: 1,
            sync_replication: false,
        }
    }
}

impl Settings {
    /// The node timeout, within bounds that keep timers from spinning or overflowing.
    pub(crate) fn timeout(&self) -> Duration {
        self.node_timeout.clamp(Duration::from_millis(10), Duration::from_secs(365 * 86_400))
    }

    /// How long a healthy node may reasonably take over one answer.
    pub(crate) fn patience(&self) -> Duration {
        (self.timeout() / 4).min(Duration::from_millis(500))
    }
}
