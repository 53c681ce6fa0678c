//! What a replica knows of its master, and of the link to it.

use std::time::{Duration, Instant};

use standfast_core::address::Address;

use super::{Machine, Role};

/// Tells the link to the present master from earlier ones, whose tasks take a moment to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LinkId(pub(super) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LinkPhase {
    Connecting,
    Handshake,
    Downloading { bytes: u64 },
    Streaming,
}

impl LinkPhase {
    /// As `ROLE` names it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Connecting => "connect",
            Self::Handshake => "handshake",
            Self::Downloading { .. } => "sync",
            Self::Streaming => "connected",
        }
    }
}

/// How far a node that has stepped down for `FAILOVER` is with promoting its successor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Takeover {
    Connecting,
    /// The successor has been told to take over, and may have done so.
    Requested,
}

#[derive(Clone, Debug)]
pub(crate) struct Upstream {
    pub(crate) address: Address,
    pub(crate) link: LinkId,
    pub(crate) phase: LinkPhase,
    pub(crate) last_heard: Instant,
    /// When the link last stopped streaming.
    pub(super) down_since: Option<Instant>,
    /// Whether the node has been told to follow this master since they were last in sync.
    pub(super) is_trusted: bool,
    /// Whether the node refuses this master's data, because that has restarted with less.
    pub(crate) lacks_data: bool,
    /// Whether the latest attempt to connect found that nothing listens at the address.
    pub(super) is_gone: bool,
    pub(super) takeover: Option<Takeover>,
}

impl Upstream {
    pub(crate) fn is_up(&self) -> bool {
        self.phase == LinkPhase::Streaming
    }

    /// For how long the stream has been missing: zero while it flows, `None` if it never has.
    pub(crate) fn downtime(&self, now: Instant) -> Option<Duration> {
        if self.is_up() { Some(Duration::ZERO) } else { self.down_since.map(|since| now - since) }
    }

    /// Takes note that the master has been heard, in a phase other than the stream's start or end.
    pub(crate) fn heard(&mut self, now: Instant, phase: LinkPhase) {
        assert_eq!(self.is_up(), phase == LinkPhase::Streaming, "that would go unpublished");
        (self.phase, self.last_heard) = (phase, now);
    }

    /// Ends an attempt to follow the master, and says whether that had got as far as the stream.
    pub(crate) fn link_failed(&mut self, now: Instant, is_gone: bool) -> bool {
        let was_up = self.is_up();
        if was_up {
            self.down_since = Some(now);
        }
        (self.phase, self.last_heard, self.is_gone) = (LinkPhase::Connecting, now, is_gone);
        was_up
    }

    /// Says whether the `PSYNC` that is about to be sent must promote its receiver.
    pub(crate) fn request_takeover(&mut self) -> bool {
        self.takeover = self.takeover.and(Some(Takeover::Requested));
        self.takeover.is_some()
    }

    /// Takes the answer to such a `PSYNC`. A node that is a master already obeyed an earlier one.
    pub(crate) fn note_takeover_answer(&mut self, line: &str) {
        if line.starts_with('+') || line.contains("sent to a master") {
            tracing::info!("the replica has taken over");
            self.takeover = None;
        } else {
            self.takeover = Some(Takeover::Connecting);
        }
    }

    /// After a failed attempt, whether this node may take the master's role back. It may not while
    /// the successor could have obeyed a request whose answer was lost: both would be masters.
    pub(crate) fn has_takeover_failed(&self) -> bool {
        self.takeover.is_some_and(|takeover| takeover == Takeover::Connecting || self.is_gone)
    }
}

impl Machine {
    /// The master at the end of `link`, unless the node has left it.
    pub(crate) fn upstream(&mut self, link: LinkId) -> Option<&mut Upstream> {
        match &mut self.role {
            Role::Replica(upstream) if upstream.link == link => Some(upstream),
            _ => None,
        }
    }

    /// Takes note that the node has begun to get its master's stream.
    pub(crate) fn stream_started(&mut self, now: Instant, link: LinkId, by_snapshot: bool) {
        let upstream = self.upstream(link).expect("a replaced link must not touch the data");
        assert_eq!(upstream.takeover, None, "only a successor that has taken over sends a stream");
        (upstream.phase, upstream.last_heard) = (LinkPhase::Streaming, now);
        upstream.is_trusted = false;
        self.has_current_data = true;
        self.record_first_sync(now, by_snapshot);
    }
}
