//! Redis's cluster bus protocol as a state machine.
//!
//! [`Bus`] is one node's part in a cluster: membership, gossip, failure detection, elections and
//! slot ownership. It does no I/O and reads no clock, so the daemon and the simulator run the same
//! code. [`Message`] is what travels between nodes, and [`NodesConf`] is what survives a restart.

mod coverage;
mod endpoint;
mod machine;
mod members;
mod message;
mod node;
mod nodes_conf;
mod settings;
mod slots;
mod wire;

pub use coverage::Coverage;
pub use endpoint::{Endpoint, Host, is_hostname, is_nodename};
pub use machine::{
    Bus, Closure, Event, FailoverMode, Fitness, Io, LinkId, LinkInfo, Milestone, Moves,
    Replication, SlotChange, SlotRecord, Traffic,
};
pub use message::{Body, Gossip, Greeting, Header, Heartbeat, Kind, Message, NodeFlags, Scope};
pub use node::{Health, Node, Role, Transfer};
pub use nodes_conf::{DamagedConf, NodeLine, NodesConf};
pub use settings::Settings;
pub use slots::{SlotMap, SlotRange, SlotSet};
pub use wire::MalformedFrame;

/// How far above the client port the bus listens, unless it is told otherwise.
pub const PORT_OFFSET: u16 = 10_000;
