//! Another sentinel that watches the same group.

use std::time::Instant;

use standfast_core::id::{Epoch, Id};

use super::context::Context;
use super::election::Vote;
use super::link::LinkId;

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
        }
    }

    pub(super) fn is_reachable(&self, ctx: &Context) -> bool {
        self.down_since.is_none() && ctx.link(self.link).is_open()
    }
}
