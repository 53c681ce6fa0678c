//! What the bus asks its driver to do, and how messages get there.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::id::Id;

use super::persistence::Revision;
use super::{Bus, LinkId};
use crate::{Body, Endpoint, Header, Kind, Message, NodeFlags, NodesConf};

/// How many messages may wait for the disk. Further ones are lost, as on a broken link.
const MAX_HELD: usize = 16_384;

/// Work for the driver.
#[derive(Debug)]
pub enum Io {
    /// Connect, and then call [`Bus::connected`] or [`Bus::closed`].
    Dial(LinkId, Address),
    /// Send a message on each of these links; on one that is still being dialled, once it is up.
    Send(Vec<LinkId>, Box<Message>),
    /// Close a link. The bus has already forgotten it.
    Close(LinkId),
    /// Put this on disk for good, and then call [`Bus::saved`]. One save runs at a time.
    Save(Box<NodesConf>),
}

/// How many messages of each type have been sent and received.
#[derive(Clone, Debug, Default)]
pub struct Traffic {
    sent: [u64; Kind::PublishShard as usize + 1],
    received: [u64; Kind::PublishShard as usize + 1],
}

impl Traffic {
    /// How many messages of a type have been sent.
    pub fn sent(&self, kind: Kind) -> u64 {
        self.sent[kind as usize]
    }

    /// How many messages of a type have been received.
    pub fn received(&self, kind: Kind) -> u64 {
        self.received[kind as usize]
    }

    pub(super) fn count_received(&mut self, kind: Kind) {
        self.received[kind as usize] += 1;
    }
}

#[derive(Debug, Default)]
pub(super) struct Outbox {
    pub(super) ready: VecDeque<Io>,
    /// Messages that make a promise, each with the revision of `nodes.conf` that records it.
    held: VecDeque<(Revision, Io)>,
    pub(super) traffic: Traffic,
}

impl Outbox {
    pub(super) fn release(&mut self, saved: Revision) {
        let count = self.held.partition_point(|(needed, _)| *needed <= saved);
        self.ready.extend(self.held.drain(..count).map(|(_, send)| send));
    }
}

/// A job that runs as soon as it is asked for, but not again until a pause has passed.
#[derive(Debug)]
pub(super) struct Paced {
    wanted: bool,
    allowed_at: Instant,
}

impl Paced {
    pub(super) fn new(now: Instant) -> Self {
        Self { wanted: false, allowed_at: now }
    }

    pub(super) fn request(&mut self) {
        self.wanted = true;
    }

    /// Asks for the job to run at this moment, whatever the pause.
    pub(super) fn request_at(&mut self, moment: Instant) {
        *self = Self { wanted: true, allowed_at: moment };
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.wanted.then_some(self.allowed_at)
    }

    /// Whether to run the job now.
    pub(super) fn fire(&mut self, now: Instant, pause: Duration) -> bool {
        let due = self.wanted && self.allowed_at <= now;
        if due {
            *self = Self::new(now + pause);
        }
        due
    }
}

impl Bus {
    /// The next piece of work for the driver.
    pub fn poll_io(&mut self) -> Option<Io> {
        self.outbox.ready.pop_front()
    }

    /// The counters of messages.
    pub fn traffic(&self) -> &Traffic {
        &self.outbox.traffic
    }

    pub(super) fn header(&self) -> Header {
        let (myself, head) = (self.myself(), self.my_head());
        Header {
            sender: self.me,
            endpoint: Endpoint { host: self.settings.announced.host, ..myself.endpoint },
            flags: (myself.flags() - NodeFlags::NO_ADDRESS)
                | NodeFlags::MYSELF
                | NodeFlags::EXTENSIONS,
            master: myself.master(),
            current_epoch: self.current_epoch,
            config_epoch: head.config_epoch,
            slots: head.slots.clone(),
            offset: self.replication.offset,
            cluster_down: !self.is_up(),
            paused: false,
            reads_extensions: true,
            standfast: true,
        }
    }

    /// The links to those of these nodes that have one, established or not.
    pub(super) fn links_to(&self, nodes: &[Id]) -> Vec<LinkId> {
        nodes.iter().filter_map(|&id| Some(self.node(id)?.contact.outbound?.link)).collect()
    }

    pub(super) fn send_to(&mut self, nodes: &[Id], body: Body) {
        self.send(self.links_to(nodes), Message { header: self.header(), body });
    }

    /// Sends a message, as soon as what it says would survive a crash.
    pub(super) fn send(&mut self, links: Vec<LinkId>, message: Message) {
        if links.is_empty() {
            return;
        }
        let kind = message.body.kind();
        self.outbox.traffic.sent[kind as usize] += links.len() as u64;
        let send = Io::Send(links, Box::new(message));
        let is_promise = matches!(kind, Kind::Vote | Kind::VoteRequest);
        if !is_promise && self.claim_is_saved() {
            self.outbox.ready.push_back(send);
        } else if self.outbox.held.len() < MAX_HELD {
            self.outbox.held.push_back((self.durability.save_now(self.now), send));
        }
    }
}
