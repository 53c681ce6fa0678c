//! The daemons that read settings.

/// One of the three daemons.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Daemon {
    /// The data server.
    Node,
    /// The watcher that fails masters over.
    Sentinel,
    /// The data server in cluster mode.
    Cluster,
}

impl Daemon {
    /// All three.
    pub const ALL: [Self; 3] = [Self::Node, Self::Sentinel, Self::Cluster];

    /// The name of its binary.
    pub fn name(self) -> &'static str {
        match self {
            Self::Node => "standfast-node",
            Self::Sentinel => "standfast-sentinel",
            Self::Cluster => "standfast-cluster",
        }
    }
}
