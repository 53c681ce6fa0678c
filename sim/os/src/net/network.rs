//! The packets between hosts, and what can go wrong with them.
//!
//! A connection delivers in order or not at all. Loss shows as it does through TCP: as a late
//! retransmission. A cut holds packets back until it heals.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::task::Waker;
use std::time::Duration;

use tokio::time::Instant;

use crate::Host;
use crate::world::{chance, up_to, world};

const RETRANSMISSION: Duration = Duration::from_millis(200);

/// How well packets travel where nothing is cut.
#[derive(Clone, Copy, Debug)]
pub struct Quality {
    /// Each packet takes a random time up to this.
    pub max_delay: Duration,
    /// The share of packets that must be sent again.
    pub loss: f64,
}

impl Default for Quality {
    fn default() -> Self {
        Self { max_delay: Duration::from_millis(1), loss: 0.0 }
    }
}

/// Stops packets from one host to another, but not those that go back.
pub fn cut(from: Host, to: Host) {
    world().network.borrow_mut().cuts.insert((from, to));
}

/// Breaks the connections between two hosts, as a firewall that forgets them does.
pub fn reset(a: Host, b: Host) {
    let network = &mut *world().network.borrow_mut();
    let is_between = |end: &&mut End| [(a, b), (b, a)].contains(&(end.host, end.remote));
    for end in network.ends.values_mut().filter(is_between) {
        end.fail(ErrorKind::ConnectionReset);
    }
}

/// Sets the quality of every path that begins or ends at a host.
pub fn set_quality(host: Host, quality: Quality) {
    world().network.borrow_mut().qualities.insert(host, quality);
}

/// Ends all cuts, and makes every path good.
pub fn heal() {
    let network = &mut *world().network.borrow_mut();
    network.cuts.clear();
    network.qualities.clear();
    for id in std::mem::take(&mut network.held_back) {
        network.schedule(id, up_to(RETRANSMISSION));
    }
}

pub(crate) async fn carry_packets() {
    loop {
        let next = world().network.borrow_mut().deliver_due();
        let sent = world().packet_sent.notified();
        match next {
            Some(time) => _ = tokio::time::timeout_at(time, sent).await,
            None => sent.await,
        }
    }
}

/// One end of a connection. The end that dialled has an even number, and its peer the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct EndId(pub(super) u32);

impl EndId {
    pub(super) fn peer(self) -> Self {
        Self(self.0 ^ 1)
    }
}

pub(super) enum Packet {
    Dial,
    Accept,
    Data(Vec<u8>),
    Finish,
    Reset,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Opening,
    Open,
    Failed(ErrorKind),
    Closed,
}

pub(super) struct End {
    host: Host,
    remote: Host,
    pub(super) address: SocketAddr,
    pub(super) state: State,
    /// The process that has it, or whose listener has.
    owner: Option<u32>,
    /// What is on its way here, and when each may arrive.
    incoming: VecDeque<(Instant, Packet)>,
    pub(super) received: VecDeque<u8>,
    /// How many bytes have been sent to it, and not yet read.
    pub(super) unread: usize,
    pub(super) has_peer_finished: bool,
    pub(super) reader: Option<Waker>,
    pub(super) writer: Option<Waker>,
}

impl End {
    fn new(host: Host, port: u16, remote: Host, owner: Option<u32>) -> Self {
        Self {
            host,
            remote,
            address: SocketAddr::new(host.ip(), port),
            state: State::Opening,
            owner,
            incoming: VecDeque::new(),
            received: VecDeque::new(),
            unread: 0,
            has_peer_finished: false,
            reader: None,
            writer: None,
        }
    }

    fn fail(&mut self, error: ErrorKind) {
        if matches!(self.state, State::Opening | State::Open) {
            self.state = State::Failed(error);
            wake(&mut self.reader);
            wake(&mut self.writer);
        }
    }
}

pub(super) fn wake(waker: &mut Option<Waker>) {
    waker.take().into_iter().for_each(Waker::wake);
}

pub(super) struct Listening {
    pub(super) owner: u32,
    pub(super) backlog: VecDeque<EndId>,
    pub(super) acceptor: Option<Waker>,
}

#[derive(Default)]
pub(crate) struct Network {
    ends: BTreeMap<EndId, End>,
    pub(super) listeners: BTreeMap<(Host, u16), Listening>,
    connections: u32,
    /// When to look at the packets that are on their way to an end.
    agenda: BTreeSet<(Instant, EndId)>,
    cuts: BTreeSet<(Host, Host)>,
    held_back: BTreeSet<EndId>,
    qualities: BTreeMap<Host, Quality>,
}

impl Network {
    pub(super) fn end(&mut self, id: EndId) -> &mut End {
        self.ends.get_mut(&id).expect("a connection is kept until both ends are closed")
    }

    pub(super) fn dial(&mut self, owner: u32, host: Host, remote: Host, port: u16) -> EndId {
        self.connections += 1;
        let (id, own_port) = (EndId(2 * self.connections), 0x8000 | self.connections as u16);
        self.ends.insert(id, End::new(host, own_port, remote, Some(owner)));
        self.ends.insert(id.peer(), End::new(remote, port, host, None));
        self.send(id, Packet::Dial);
        id
    }

    pub(super) fn send(&mut self, from: EndId, packet: Packet) {
        let End { host, remote, .. } = *self.end(from);
        let quality = self.qualities.get(&host).or(self.qualities.get(&remote));
        let Quality { max_delay, loss } = quality.copied().unwrap_or_default();
        let delay = up_to(max_delay) + RETRANSMISSION * u32::from(chance(loss));
        self.end(from.peer()).incoming.push_back((Instant::now() + delay, packet));
        self.schedule(from.peer(), delay);
    }

    fn schedule(&mut self, id: EndId, delay: Duration) {
        self.agenda.insert((Instant::now() + delay, id));
        world().packet_sent.notify_one();
    }

    /// Returns the time at which more is due.
    fn deliver_due(&mut self) -> Option<Instant> {
        let now = Instant::now();
        loop {
            let &(time, id) = self.agenda.first()?;
            if time > now {
                return Some(time);
            }
            self.agenda.pop_first();
            let Some(end) = self.ends.get(&id) else { continue };
            if self.cuts.contains(&(end.remote, end.host)) {
                self.held_back.insert(id);
                continue;
            }
            while let Some((_, packet)) = self.end(id).incoming.pop_front_if(|it| it.0 <= now) {
                self.receive(id, packet);
            }
            if [id, id.peer()].iter().all(|id| self.ends[id].state == State::Closed) {
                self.ends.remove(&id);
                self.ends.remove(&id.peer());
            }
        }
    }

    fn receive(&mut self, id: EndId, packet: Packet) {
        let end = self.ends.get_mut(&id).expect("the caller has found it");
        match (end.state, packet) {
            (_, Packet::Dial) => match self.listeners.get_mut(&(end.host, end.address.port())) {
                Some(listening) => {
                    (end.state, end.owner) = (State::Open, Some(listening.owner));
                    listening.backlog.push_back(id);
                    wake(&mut listening.acceptor);
                    self.send(id, Packet::Accept);
                }
                None => {
                    end.state = State::Closed;
                    self.send(id, Packet::Reset);
                }
            },
            (State::Opening, Packet::Reset) => end.fail(ErrorKind::ConnectionRefused),
            (_, Packet::Reset) => end.fail(ErrorKind::ConnectionReset),
            (State::Failed(_) | State::Closed, _) => self.send(id, Packet::Reset),
            (_, Packet::Accept) => end.state = State::Open,
            (_, Packet::Data(bytes)) => end.received.extend(bytes),
            (_, Packet::Finish) => end.has_peer_finished = true,
        }
        wake(&mut self.end(id).reader);
    }

    pub(super) fn close(&mut self, id: EndId) {
        let Some(end) = self.ends.get_mut(&id) else { return };
        let is_orderly = end.state == State::Open && end.received.is_empty();
        if std::mem::replace(&mut end.state, State::Closed) != State::Closed {
            self.send(id, if is_orderly { Packet::Finish } else { Packet::Reset });
        }
    }

    pub(crate) fn close_sockets_of(&mut self, process: u32) {
        self.listeners.retain(|_, listening| listening.owner != process);
        let owned = self.ends.iter().filter(|(_, end)| end.owner == Some(process));
        for id in owned.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.close(id);
        }
    }

    /// Closes a host's sockets without telling their peers, who find out when they next send.
    pub(crate) fn forget_sockets_of(&mut self, host: Host) {
        for end in self.ends.values_mut().filter(|end| end.host == host && end.owner.is_some()) {
            end.state = State::Closed;
        }
    }
}
