//! Another sentinel that watches the same group.

use std::time::Instant;

use standfast_core::id::{Epoch, Id};

use super::context::Context;
use super::election::Vote;
use super::link::LinkId;
use super::roster::Roster;

#[derive(Debug)]
pub(super) struct Peer {
    pub(super) id: Id,
    pub(super) link: LinkId,
    pub(super) down_since: Option<Instant>,
    pub(super) hello_heard: Instant,
    pub(super) hello_sent: Option<Instant>,
    /// When it was last asked about the master, and for a vote in which epoch.
    pub(super) asked: Option<(Instant, Option<Epoch>)>,
    /// When it last said that the master is down, unless it has since said otherwise.
    pub(super) agreed: Option<Instant>,
    /// The latest vote that it has told of.
    pub(super) vote: Vote,
    /// The latest epoch in which it answered a request for its vote.
    pub(super) canvassed: Epoch,
    /// When it was last asked for its view of the group, if it answered that all is calm.
    pub(super) calm: Option<Instant>,
    /// Whether it has joined a full list, and the others are not yet known to have met it.
    pub(super) on_probation: bool,
    /// The sentinels that it last said it knows.
    pub(super) roster: Option<Roster>,
}

impl Peer {
    pub(super) fn new(id: Id, link: LinkId, now: Instant) -> Self {
        Self {
            id,
            link,
            down_since: None,
            hello_heard: now,
            hello_sent: None,
            asked: None,
            agreed: None,
            vote: Vote::default(),
            canvassed: Epoch(0),
            calm: None,
            on_probation: false,
            roster: None,
        }
    }

    pub(super) fn is_reachable(&self, ctx: &Context) -> bool {
        self.down_since.is_none() && ctx.link(self.link).is_open()
    }
}
