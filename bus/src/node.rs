//! What one node knows of another, or of itself.

use std::fmt;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use standfast_core::id::{Epoch, Id, ReplicationOffset};

use crate::{Endpoint, LinkId, NodeFlags, SlotSet};

/// A member of the cluster.
#[derive(Debug)]
pub struct Node {
    /// Its identity, which outlives addresses and restarts.
    pub id: Id,
    /// Where it listens.
    pub endpoint: Endpoint,
    /// Its DNS name, or nothing.
    pub hostname: String,
    /// Its name for people, or nothing.
    pub nodename: String,
    /// What a master shares with its replicas, through failovers too.
    pub shard: Id,
    /// Whether it is a master.
    pub role: Role,
    /// The nodes that replicate it.
    pub replicas: Vec<Id>,
    /// The slots that it owns.
    pub slots: SlotSet,
    /// The epoch of its claim to them. The higher epoch wins a slot.
    pub config_epoch: Epoch,
    /// How much of the replication stream it last said that it had.
    pub offset: ReplicationOffset,
    /// Whether it can be reached.
    pub health: Health,
    /// Slots that it has stopped claiming, and whose new owner has not been heard from yet.
    pub(crate) disowned: SlotSet,
    pub(crate) no_failover: bool,
    pub(crate) dialect: Dialect,
    /// While only its address is known, and `id` is made up: when to give up on it.
    pub(crate) handshake_until: Option<Instant>,
    pub(crate) contact: Contact,
    /// The masters that cannot reach it, and when each last said so.
    pub(crate) reports: HashMap<Id, Instant>,
    /// When it last turned from a replica into a master.
    pub(crate) promoted_at: Option<Instant>,
    /// Whether its shard has had a replica. One that never had is meant to be without.
    pub(crate) wants_replicas: bool,
    pub(crate) orphaned_since: Option<Instant>,
}

/// A node's part in its shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It may own slots.
    Master,
    /// It copies a master, which may not be known here yet.
    Replica(Option<Id>),
}

/// Whether a node can be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// As far as is known.
    Reachable,
    /// Not from here: Redis's `PFAIL`.
    Suspected,
    /// Not by a majority of masters: Redis's `FAIL`.
    Failed {
        /// When this node learned it.
        since: Instant,
    },
}

/// A slot's move between two masters, key by key, as one of the two sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    /// Its keys are leaving for this node.
    MigratingTo(Id),
    /// Its keys are arriving from this node.
    ImportingFrom(Id),
}

/// How much of the protocol a node has shown that it speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Dialect {
    /// It has sent no heartbeat since the link to it last ended.
    Unknown,
    /// Knows the hostname extension, and logs a warning for each other one that it gets.
    Redis70,
    /// Knows all the extensions that this crate does.
    Redis72,
    Standfast,
}

/// The state of the exchange of heartbeats with a node.
#[derive(Debug, Default)]
pub(crate) struct Contact {
    /// The link that this node opened, on which it pings.
    pub(crate) outbound: Option<Outbound>,
    /// The link that the other node opened.
    pub(crate) inbound: Option<LinkId>,
    /// How many links in a row have ended without a pong.
    pub(crate) failed_dials: u32,
    pub(crate) redial_at: Option<Instant>,
    /// When the oldest unanswered ping was sent, or would have been, had there been a link.
    pub(crate) ping_sent: Option<Instant>,
    /// When it last answered this node or, according to gossip, another.
    pub(crate) pong_received: Option<Instant>,
    /// How long before it is due the next ping goes out.
    pub(crate) ping_lead: Duration,
    /// Whether it has answered at its present address since this node started.
    pub(crate) reached: bool,
    /// When any message last came from it.
    pub(crate) heard_at: Option<Instant>,
    /// When any node last said that it cannot be reached.
    pub(crate) accused_at: Option<Instant>,
    /// When to tell everyone that it has failed, unless someone else does so first.
    pub(crate) verdict_at: Option<Instant>,
    /// Its entry among the timers.
    pub(crate) wake_at: Option<Instant>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Outbound {
    pub(crate) link: LinkId,
    pub(crate) since: Instant,
    pub(crate) connected: bool,
}

impl Node {
    pub(crate) fn new(id: Id, endpoint: Endpoint) -> Self {
        Self {
            id,
            endpoint,
            hostname: String::new(),
            nodename: String::new(),
            shard: id,
            role: Role::Master,
            replicas: Vec::new(),
            slots: SlotSet::default(),
            config_epoch: Epoch(0),
            offset: ReplicationOffset(0),
            health: Health::Reachable,
            disowned: SlotSet::default(),
            no_failover: false,
            dialect: Dialect::Unknown,
            handshake_until: None,
            contact: Contact::default(),
            reports: HashMap::new(),
            promoted_at: None,
            wants_replicas: false,
            orphaned_since: None,
        }
    }

    /// Whether it is a master, with or without slots.
    pub fn is_master(&self) -> bool {
        self.role == Role::Master
    }

    /// Whom it replicates.
    pub fn master(&self) -> Option<Id> {
        match self.role {
            Role::Master => None,
            Role::Replica(master) => master,
        }
    }

    /// Whether it has a say in failures and elections, as every master with slots does.
    pub fn is_voter(&self) -> bool {
        !self.slots.is_empty()
    }

    /// Whether a majority of masters has found it unreachable.
    pub fn has_failed(&self) -> bool {
        matches!(self.health, Health::Failed { .. })
    }

    /// Whether it has yet to answer `CLUSTER MEET`.
    pub fn in_handshake(&self) -> bool {
        self.handshake_until.is_some()
    }

    pub(crate) fn is_reachable(&self) -> bool {
        self.health == Health::Reachable
    }

    /// Whether its heartbeats show it to be Redis or Valkey.
    pub fn is_foreign(&self) -> bool {
        matches!(self.dialect, Dialect::Redis70 | Dialect::Redis72)
    }

    /// The link to it, once that is established.
    pub(crate) fn link(&self) -> Option<LinkId> {
        self.contact.outbound.filter(|outbound| outbound.connected).map(|outbound| outbound.link)
    }

    pub(crate) fn flags(&self) -> NodeFlags {
        let mut flags = match self.role {
            _ if self.in_handshake() => NodeFlags::HANDSHAKE,
            Role::Master => NodeFlags::MASTER,
            Role::Replica(_) => NodeFlags::REPLICA,
        };
        flags.set(NodeFlags::SUSPECTED, self.health == Health::Suspected);
        flags.set(NodeFlags::FAILED, self.has_failed());
        flags.set(NodeFlags::NO_ADDRESS, !self.endpoint.host.is_known());
        flags.set(NodeFlags::NO_FAILOVER, self.no_failover);
        flags
    }
}

/// How logs name a node.
impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.nodename.as_str() {
            "" => write!(f, "{} ({})", self.id, self.endpoint.client_address()),
            name => write!(f, "{} ({name})", self.id),
        }
    }
}
