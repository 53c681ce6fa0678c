//! Drives a production member as a data node does, over the modelled stream.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fastrand::Rng;
use standfast_core::quorum::{
    Answer, CopyId, Member, Memory, Offer, Policy, Record, Request, Response, Round, Standing,
    Ticket, Verdict,
};
use standfast_core::time::UnixMillis;

use super::stream::{Cursor, Stream};
use super::voter_at;
use crate::history::{Operation, Outcome, Value};
use crate::network::{Host, Network, Packet, Socket};

const REDIAL: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) enum Message {
    Vote(Box<Request>),
    Voted(Box<Response>),
    AskOffer,
    Offer(Offer, Option<u64>),
    Psync(Option<(u64, CopyId)>, Cursor),
    Continue(u64),
    Snapshot(Box<Stream>),
    Append(Value),
    Record(Box<Record>),
    Round(Round),
    Confirm(Round),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Master,
    /// A master that has restarted, and waits for the sentinels to decide.
    Undecided,
    Replica(Host),
}

/// What a node tells its overseer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Condition {
    pub(super) offset: u64,
    pub(super) linked: bool,
    pub(super) in_sync: bool,
    pub(super) promotable: bool,
    pub(super) unfit: bool,
}

/// A safety rule that the driver breaks, to show that the check would notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flaw {
    ReadsAtOnce,
    ConfirmsAfterPromotion,
    FollowsAnyone,
    KeepsItsId,
}

/// What a node finds at its start.
pub(super) struct Disk {
    pub(super) stream: Stream,
    pub(super) memory: Option<Memory>,
}

/// A replica's link, at its master's end.
struct Feed {
    enlistment: Option<(u64, CopyId)>,
    /// How much of the stream, which version of the record, and which round it has been sent.
    sent: (usize, u64, Round),
}

enum Upstream {
    None,
    DialAt(Instant),
    Greeting(Socket),
    Streaming(Socket, CopyId),
}

pub(super) struct Node {
    pub(super) member: Member,
    pub(super) stream: Stream,
    pub(super) role: Option<Role>,
    host: Host,
    flaw: Option<Flaw>,
    rng: Rng,
    upstream: Upstream,
    feeds: BTreeMap<Socket, Feed>,
    /// The tenure under which the feeds began.
    tenure: Option<u64>,
    voters: BTreeMap<Host, Socket>,
    /// Replies that wait: the operation's index, and the list's length and last value.
    held: Vec<(Ticket, usize, usize, Option<Value>)>,
}

impl Node {
    pub(super) fn start(
        network: &Network<Message>,
        host: Host,
        seed: u64,
        policy: Policy,
        Disk { stream, memory }: Disk,
        flaw: Option<Flaw>,
    ) -> Self {
        let wall_time = UnixMillis(network.elapsed().as_millis() as i64);
        Self {
            member: Member::new(network.now(), wall_time, seed, policy, memory),
            stream,
            role: None,
            host,
            flaw,
            rng: Rng::with_seed(!seed),
            upstream: Upstream::None,
            feeds: BTreeMap::new(),
            tenure: None,
            voters: BTreeMap::new(),
            held: Vec::new(),
        }
    }

    pub(super) fn condition(&self) -> Condition {
        Condition {
            offset: self.stream.values.len() as u64,
            linked: matches!(self.upstream, Upstream::Streaming(..)),
            in_sync: self.member.is_in_sync(),
            promotable: self.member.is_promotable(),
            unfit: self.member.standing().is_hopeless(),
        }
    }

    pub(super) fn assume(&mut self, network: &mut Network<Message>, role: Role) {
        let now = network.now();
        if self.role.replace(role) != Some(Role::Undecided) && !matches!(role, Role::Replica(_)) {
            self.stream.rename(self.rng.u64(..));
        }
        if role != Role::Master || self.flaw != Some(Flaw::ConfirmsAfterPromotion) {
            self.hang_up(network);
        }
        self.close_feeds(network);
        self.upstream = Upstream::None;
        match role {
            Role::Master => self.member.promote(now),
            Role::Undecided => {}
            Role::Replica(_) => {
                self.member.follow(now, false);
                self.upstream = Upstream::DialAt(now);
            }
        }
    }

    /// Runs the last operation of the history.
    pub(super) fn execute(&mut self, network: &Network<Message>, history: &mut [Operation]) {
        let index = history.len() - 1;
        let (operation, standing) = (&mut history[index], self.member.standing());
        let writes = operation.appends.is_some();
        let tenure = match standing {
            Standing::Serving { tenure, writable } if writable || !writes => tenure,
            _ => return operation.outcome = Outcome::Refused,
        };
        self.stream.values.extend(operation.appends);
        let (len, last) = (self.stream.values.len(), self.stream.values.last().copied());
        if !writes && self.flaw == Some(Flaw::ReadsAtOnce) {
            operation.outcome = Outcome::Saw { len, last, end: network.elapsed() };
        } else {
            self.held.push((self.member.ticket(network.now(), tenure, writes), index, len, last));
        }
    }

    pub(super) fn receive(
        &mut self,
        network: &mut Network<Message>,
        socket: Socket,
        packet: Packet<Message>,
    ) {
        let now = network.now();
        match packet {
            Packet::Opened => {}
            Packet::Message(Message::Voted(response)) => {
                self.member.handle_answer(now, voter_at(socket.remote), Answer::Response(response));
            }
            Packet::Message(message) if !socket.outbound => self.serve(network, socket, message),
            Packet::Message(message) if self.link() == Some(socket) => {
                self.follow(network, socket, message);
            }
            // Only a flawed promotion leaves such a link open.
            Packet::Message(Message::Round(round)) => network.send(socket, Message::Confirm(round)),
            Packet::Message(_) => {}
            Packet::Refused | Packet::Closed if self.link() == Some(socket) => {
                self.hang_up(network)
            }
            Packet::Refused | Packet::Closed => {
                self.voters.retain(|_, link| *link != socket);
                self.end_feed(network, socket);
            }
        }
    }

    /// Does all that follows from the latest input.
    pub(super) fn carry_on(&mut self, network: &mut Network<Message>, history: &mut [Operation]) {
        self.member.handle_timeout(network.now());
        let tenure = self.member.offer().map(|(_, tenure)| tenure);
        if std::mem::replace(&mut self.tenure, tenure) != tenure {
            self.close_feeds(network);
        }
        self.feed(network);
        self.keep_linked(network);
        self.canvass(network);
        self.held.retain(|&(ticket, index, len, last)| {
            let verdict = self.member.verdict(ticket);
            if verdict == Verdict::Confirmed {
                history[index].outcome = Outcome::Saw { len, last, end: network.elapsed() };
            }
            verdict == Verdict::Pending
        });
        let wake = self.member.poll_timeout();
        let wake = if let Upstream::DialAt(at) = self.upstream { wake.min(at) } else { wake };
        assert!(wake > network.now(), "a timer spins");
        network.set_timer(self.host, Some(wake));
    }

    fn canvass(&mut self, network: &mut Network<Message>) {
        let Some((request, audience)) = self.member.poll_requests() else { return };
        for voter in audience.iter().map(|address| Host::from(address.port)) {
            let link =
                *self.voters.entry(voter).or_insert_with(|| network.connect(self.host, voter));
            network.send(link, Message::Vote(request.clone().into()));
        }
    }
}

/// The master's end of replication.
impl Node {
    fn serve(&mut self, network: &mut Network<Message>, socket: Socket, message: Message) {
        let now = network.now();
        match message {
            Message::AskOffer => {
                let offer = match (self.member.offer(), self.role) {
                    (Some((record, _)), _) => Offer::Record(record.clone().into()),
                    (None, Some(Role::Replica(_))) => Offer::Outsider,
                    (None, _) => Offer::Unrecorded,
                };
                network.send(socket, Message::Offer(offer, self.tenure));
            }
            Message::Psync(enlistment, cursor)
                if self.role == Some(Role::Master)
                    && enlistment.map(|(tenure, _)| tenure) == self.tenure =>
            {
                let (answer, sent) = match self.stream.continues(cursor) {
                    true => (Message::Continue(self.stream.id), cursor.1),
                    false => {
                        (Message::Snapshot(self.stream.clone().into()), self.stream.cursor().1)
                    }
                };
                network.send(socket, answer);
                enlistment.inspect(|&(tenure, copy)| self.member.attach(now, tenure, copy));
                self.feeds.insert(socket, Feed { enlistment, sent: (sent, 0, Round(0)) });
            }
            Message::Confirm(round) => {
                if let Some((tenure, copy)) = self.feeds[&socket].enlistment {
                    self.member.confirm(now, tenure, copy, round);
                }
            }
            _ => network.close(socket),
        }
    }

    fn feed(&mut self, network: &mut Network<Message>) {
        for (&socket, Feed { enlistment, sent: (len, version, round) }) in &mut self.feeds {
            let started = enlistment.and_then(|(tenure, _)| self.member.start_round(tenure));
            for &value in &self.stream.values[std::mem::replace(len, self.stream.values.len())..] {
                network.send(socket, Message::Append(value));
            }
            let Some((started, (record, _))) = started.zip(self.member.offer()) else { continue };
            if std::mem::replace(version, record.version()) != record.version() {
                network.send(socket, Message::Record(record.clone().into()));
            }
            if std::mem::replace(round, started) < started {
                network.send(socket, Message::Round(started));
            }
        }
    }

    fn end_feed(&mut self, network: &mut Network<Message>, socket: Socket) {
        network.close(socket);
        if let Some((tenure, copy)) = self.feeds.remove(&socket).and_then(|feed| feed.enlistment) {
            self.member.detach(network.now(), tenure, copy);
        }
    }

    fn close_feeds(&mut self, network: &mut Network<Message>) {
        while let Some(&socket) = self.feeds.keys().next() {
            self.end_feed(network, socket);
        }
    }
}

/// The replica's end.
impl Node {
    fn link(&self) -> Option<Socket> {
        match self.upstream {
            Upstream::Greeting(socket) | Upstream::Streaming(socket, _) => Some(socket),
            Upstream::None | Upstream::DialAt(_) => None,
        }
    }

    fn keep_linked(&mut self, network: &mut Network<Message>) {
        match (&self.upstream, self.role) {
            (&Upstream::DialAt(at), Some(Role::Replica(master))) if at <= network.now() => {
                let socket = network.connect(self.host, master);
                network.send(socket, Message::AskOffer);
                self.upstream = Upstream::Greeting(socket);
            }
            (&Upstream::Streaming(_, copy), _) if copy != self.member.memory().copy => {
                self.hang_up(network);
            }
            _ => {}
        }
    }

    fn hang_up(&mut self, network: &mut Network<Message>) {
        if let Some(socket) = self.link() {
            network.close(socket);
            self.upstream = Upstream::DialAt(network.now() + REDIAL);
            self.member.follow(network.now(), false);
        }
    }

    fn follow(&mut self, network: &mut Network<Message>, socket: Socket, message: Message) {
        let now = network.now();
        match message {
            Message::Offer(offer, tenure) => {
                let is_careless = self.flaw == Some(Flaw::FollowsAnyone);
                if !self.member.consider(now, offer) && !is_careless {
                    return self.hang_up(network);
                }
                let enlistment = tenure.map(|tenure| (tenure, self.member.memory().copy));
                network.send(socket, Message::Psync(enlistment, self.stream.cursor()));
            }
            Message::Continue(id) => {
                self.stream.rename(id);
                self.begin_streaming(now, socket);
            }
            Message::Snapshot(stream) => {
                self.stream = *stream;
                self.begin_streaming(now, socket);
            }
            Message::Append(value) => self.stream.values.push(value),
            Message::Record(record) => self.member.learn(now, *record),
            Message::Round(round) => network.send(socket, Message::Confirm(round)),
            other => panic!("a master sent {other:?}"),
        }
    }

    fn begin_streaming(&mut self, now: Instant, socket: Socket) {
        self.upstream = Upstream::Streaming(socket, self.member.memory().copy);
        self.member.follow(now, true);
    }
}
