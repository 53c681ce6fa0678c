//! What nodes say to each other.

use std::time::Duration;

use bytes::Bytes;
use standfast_core::id::{Epoch, Id, ReplicationOffset};

use crate::{Endpoint, SlotSet};

/// One frame of the bus.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// How the sender sees itself.
    pub header: Header,
    /// What it has to say.
    pub body: Body,
}

/// How a sender sees itself. A replica gives the slots and the config epoch of its master.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    /// Who sends.
    pub sender: Id,
    /// Where it listens. The host is known only if the operator announced one.
    pub endpoint: Endpoint,
    /// Its role and abilities.
    pub flags: NodeFlags,
    /// Whom it replicates.
    pub master: Option<Id>,
    /// The latest epoch it knows of; in a vote or a request for one, the epoch of that election.
    pub current_epoch: Epoch,
    /// The epoch under which the slots are claimed.
    pub config_epoch: Epoch,
    /// The slots of its shard.
    pub slots: SlotSet,
    /// How much of the replication stream it has.
    pub offset: ReplicationOffset,
    /// Whether it considers the cluster down.
    pub cluster_down: bool,
    /// Whether it has stopped writes for a manual failover, which makes `offset` final.
    pub paused: bool,
    /// Whether it reads extensions.
    pub reads_extensions: bool,
    /// Whether it is a Standfast node. Redis and Valkey leave this bit clear, and ignore it.
    pub standfast: bool,
}

bitflags::bitflags! {
    /// What is said about a node on the wire and in `nodes.conf`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct NodeFlags: u16 {
        /// It is a master.
        const MASTER = 1;
        /// It is a replica.
        const REPLICA = 1 << 1;
        /// The speaker cannot reach it.
        const SUSPECTED = 1 << 2;
        /// A majority of masters could not reach it.
        const FAILED = 1 << 3;
        /// It is the speaker.
        const MYSELF = 1 << 4;
        /// It has been given an address to meet, and has not answered yet.
        const HANDSHAKE = 1 << 5;
        /// Its address is unknown.
        const NO_ADDRESS = 1 << 6;
        /// It never stands for election by itself.
        const NO_FAILOVER = 1 << 9;
        /// It knows the extensions of Redis 7.2.
        const EXTENSIONS = 1 << 10;
    }
}

/// The part of a message that depends on its type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// `PING`, `PONG` or `MEET`.
    Heartbeat(Greeting, Heartbeat),
    /// A majority of masters cannot reach this node.
    Fail(Id),
    /// A pub/sub message.
    Publish {
        /// Who is to get it.
        scope: Scope,
        /// Its channel.
        channel: Bytes,
        /// Its content.
        payload: Bytes,
    },
    /// A replica asks to replace its master.
    VoteRequest {
        /// An operator asked for it, so the master need not have failed.
        manual: bool,
    },
    /// A master agrees.
    Vote,
    /// The receiver is out of date about who owns these slots.
    Update {
        /// Their owner.
        owner: Id,
        /// The epoch of its claim.
        config_epoch: Epoch,
        /// All its slots.
        slots: SlotSet,
    },
    /// A replica asks its master to stop writes for a manual failover.
    StartHandover,
}

/// The three kinds of heartbeat.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Greeting {
    /// Asks for a pong.
    Ping,
    /// Answers a ping, or brings news unasked.
    Pong,
    /// A ping that also asks the receiver to trust the sender.
    Meet,
}

/// How far a pub/sub message travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// To every node.
    Cluster,
    /// To a master and its replicas.
    Shard,
}

/// The gossip and the extensions of a heartbeat.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Heartbeat {
    /// What the sender knows of some other nodes.
    pub gossip: Vec<Gossip>,
    /// The sender's DNS name.
    pub hostname: Option<String>,
    /// The sender's name for people.
    pub nodename: Option<String>,
    /// Nodes that an operator has removed, and for how long they stay banned.
    pub forgotten: Vec<(Id, Duration)>,
    /// The sender's shard.
    pub shard: Option<Id>,
}

/// What one node says of another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gossip {
    /// The node spoken of.
    pub id: Id,
    /// Where it listens.
    pub endpoint: Endpoint,
    /// Its role and health.
    pub flags: NodeFlags,
    /// When the ping that it has yet to answer was sent, in Unix seconds; or 0.
    pub ping_sent: u32,
    /// When it last answered, in Unix seconds; or 0.
    pub pong_received: u32,
}

/// The type of a message, with its number on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "`Body` describes them")]
pub enum Kind {
    Ping = 0,
    Pong = 1,
    Meet = 2,
    Fail = 3,
    Publish = 4,
    VoteRequest = 5,
    Vote = 6,
    Update = 7,
    StartHandover = 8,
    PublishShard = 10,
}

impl Kind {
    /// Every type, with its name in `CLUSTER INFO`.
    pub const ALL: [(Self, &str); 10] = [
        (Self::Ping, "ping"),
        (Self::Pong, "pong"),
        (Self::Meet, "meet"),
        (Self::Fail, "fail"),
        (Self::Publish, "publish"),
        (Self::VoteRequest, "auth-req"),
        (Self::Vote, "auth-ack"),
        (Self::Update, "update"),
        (Self::StartHandover, "mfstart"),
        (Self::PublishShard, "publishshard"),
    ];
}

impl Body {
    /// The type of the message.
    pub fn kind(&self) -> Kind {
        match self {
            Self::Heartbeat(Greeting::Ping, _) => Kind::Ping,
            Self::Heartbeat(Greeting::Pong, _) => Kind::Pong,
            Self::Heartbeat(Greeting::Meet, _) => Kind::Meet,
            Self::Fail(_) => Kind::Fail,
            Self::Publish { scope: Scope::Cluster, .. } => Kind::Publish,
            Self::Publish { scope: Scope::Shard, .. } => Kind::PublishShard,
            Self::VoteRequest { .. } => Kind::VoteRequest,
            Self::Vote => Kind::Vote,
            Self::Update { .. } => Kind::Update,
            Self::StartHandover => Kind::StartHandover,
        }
    }
}
