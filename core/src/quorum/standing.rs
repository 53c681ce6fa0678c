//! Whether a node serves, and why not.

/// Why a master does not serve.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message says it all")]
pub enum Obstacle {
    #[error("sync-replication needs sentinels or a cluster, and not all voters have answered yet")]
    NoVoters,
    #[error("sync-replication cannot hold, because not every voter runs Standfast")]
    ForeignVoter,
    #[error("no majority of the voters has confirmed this node as the master")]
    NoMajority,
    #[error(
        "this node is not in sync and may lack acknowledged writes; promote one that is, or run standfast recover, which compares the nodes before it sends STANDFAST ACCEPT-DATA-LOSS"
    )]
    NotInSync,
    #[error("another node has taken over as the master")]
    Replaced,
    #[error("an in-sync replica is silent, and no majority of the voters has agreed to drop it")]
    CutOff,
    #[error(
        "this node has crashed, and waits to compare its data with another in-sync node's; start one, or run standfast recover"
    )]
    NotCompared,
}

/// What a node does with commands on its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It is a replica.
    Following,
    /// It is about to serve, so commands wait.
    Settling,
    /// It serves, in the tenure of this number. Without enough replicas, it refuses writes.
    Serving {
        /// For [`super::Member::ticket`].
        tenure: u64,
        /// Whether writes go on.
        writable: bool,
    },
    /// It refuses them.
    Refusing(Obstacle),
}

impl Standing {
    /// Whether this is a master that will never serve, so that another must be promoted.
    pub fn is_hopeless(self) -> bool {
        matches!(self, Self::Refusing(Obstacle::NotInSync | Obstacle::Replaced))
    }
}
