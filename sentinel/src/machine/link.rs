//! A lasting connection to a node or a sentinel: it redials, logs in, pings, and pairs each
//! reply with its request.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::id::Epoch;
use standfast_core::resp::{Frame, encode_request};

use super::GroupName;
use super::clock::Clock;
use super::hello::HELLO_CHANNEL;
use super::io::{ConnectionEvent, ConnectionId, Output};
use crate::config::{Credentials, is_ip};

/// How many requests may await replies, for each group that uses the link.
const MAX_PENDING: usize = 100;
const FIRST_REDIAL_DELAY: Duration = Duration::from_millis(5);
const MAX_REDIAL_DELAY: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct LinkId(pub(super) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// Commands to a node.
    Commands,
    /// A subscription to a node's hello channel.
    Hellos,
    /// Commands to another sentinel. All groups share it.
    Peer,
}

/// How to talk to the other end.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Dialect {
    pub(super) client_name: String,
    pub(super) credentials: Credentials,
    pub(super) renamed: BTreeMap<String, String>,
}

/// How closely a group wants the other end watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Pace {
    pub(super) ping_period: Duration,
    /// A connection that is mute for this long is replaced, as TCP may be slow to recover.
    pub(super) patience: Duration,
}

/// What a reply will be the answer to.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Request {
    /// Its reply does not matter.
    Notice,
    Auth,
    Subscribe,
    Ping,
    Info,
    /// `SLAVEOF`.
    Order,
    /// `SENTINEL IS-MASTER-DOWN-BY-ADDR`, with the epoch in which it asks for a vote.
    Opinion(GroupName, Option<Epoch>),
    /// `SENTINEL MASTER`.
    View(GroupName),
    /// `SENTINEL SENTINELS`.
    Roster(GroupName),
    /// `FAILOVER`.
    Handover,
}

/// What a link has to tell the groups that use it.
#[derive(Debug)]
pub(super) enum News {
    Opened,
    /// Its health may have changed.
    Health,
    /// The node says that its `INFO` is worth reading again.
    Changed,
    Hello(Vec<u8>),
    Reply {
        request: Request,
        asked: Instant,
        reply: Frame,
    },
}

/// What the other end has shown of its health.
#[derive(Clone, Copy, Debug)]
pub(super) struct Health {
    /// Since when a valid reply to a ping has been owed.
    pub(super) silent_since: Option<Instant>,
    pub(super) last_reply: Instant,
    pub(super) last_valid_reply: Instant,
    pub(super) life: Life,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Life {
    /// Never reached. A refusal may only mean that it has yet to start.
    Unknown,
    Serving,
    /// Alive, but loading its data, without its master, or asking to be replaced.
    Unready,
    /// Alive, but held up by a script.
    Busy,
    /// It was alive, and now its host says that nothing listens there.
    Crashed,
}

#[derive(Clone, Copy, Debug)]
enum State {
    Waiting { until: Instant },
    Dialling { since: Instant },
    Open { local: IpAddr },
}

#[derive(Debug)]
pub(super) struct Link {
    pub(super) address: Address,
    pub(super) purpose: Purpose,
    pub(super) health: Health,
    pub(super) users: BTreeMap<GroupName, Pace>,
    dialect: Dialect,
    connection: ConnectionId,
    state: State,
    /// Where the host name last led.
    resolved: Option<IpAddr>,
    pending: VecDeque<(Request, Instant)>,
    last_ping: Option<Instant>,
    redial_delay: Duration,
    /// Whether the log has said that the other end shuts this sentinel out.
    is_shut_out: bool,
}

impl Link {
    pub(super) fn new(id: LinkId, address: Address, purpose: Purpose, now: Instant) -> Self {
        Self {
            address,
            purpose,
            health: Health {
                silent_since: Some(now),
                last_reply: now,
                last_valid_reply: now,
                life: Life::Unknown,
            },
            users: BTreeMap::new(),
            dialect: Dialect::default(),
            connection: ConnectionId { link: id, attempt: 0 },
            state: State::Waiting { until: now },
            resolved: None,
            pending: VecDeque::new(),
            last_ping: None,
            redial_delay: Duration::ZERO,
            is_shut_out: false,
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.local_ip().is_some()
    }

    pub(super) fn local_ip(&self) -> Option<IpAddr> {
        match self.state {
            State::Open { local } => Some(local),
            _ => None,
        }
    }

    /// The address, with the host name replaced by its IP address if that is known.
    pub(super) fn numeric_address(&self) -> Address {
        match self.resolved {
            Some(ip) if !is_ip(&self.address.host) => {
                Address::new(ip.to_string(), self.address.port)
            }
            _ => self.address.clone(),
        }
    }

    /// Whether `address` is the other end's, by name or by number.
    pub(super) fn leads_to(&self, address: &Address) -> bool {
        address.port == self.address.port
            && (address.host.eq_ignore_ascii_case(&self.address.host)
                || self.resolved.is_some_and(|ip| address.host.parse() == Ok(ip)))
    }

    pub(super) fn pending(&self) -> impl ExactSizeIterator<Item = &Request> {
        self.pending.iter().map(|(request, _)| request)
    }

    /// Changes how to talk, which takes a new connection.
    pub(super) fn set_dialect(&mut self, dialect: Dialect, now: Instant, out: &mut Outbox) {
        if self.dialect != dialect {
            self.dialect = dialect;
            self.redial_delay = Duration::ZERO;
            self.hang_up(now, out);
        }
    }

    /// Sends a request if the link is open and not backed up, and says whether it did.
    pub(super) fn send(
        &mut self,
        request: Request,
        words: &[&str],
        now: Instant,
        out: &mut Outbox,
    ) -> bool {
        if !self.is_open() || self.pending.len() >= MAX_PENDING * self.users.len() {
            return false;
        }
        let mut words = words.to_vec();
        if let Some(renamed) = self.dialect.renamed.get(words[0]) {
            words[0] = renamed;
        }
        let mut encoded = Vec::new();
        encode_request(&mut encoded, &words);
        out.push_back(Output::Send(self.connection, encoded));
        self.pending.push_back((request, now));
        true
    }

    /// Dials, pings or hangs up, if it is time to.
    pub(super) fn advance(&mut self, clock: &mut Clock, out: &mut Outbox) {
        let Some(&pace) = self.users.values().min() else { return };
        let now = clock.now;
        let owed_since = match self.state {
            State::Waiting { .. } => None,
            State::Dialling { since } => Some(since),
            State::Open { .. } => self.pending.front().map(|&(_, asked)| asked),
        };
        if owed_since.is_some_and(|since| clock.reached(since + pace.patience)) {
            self.hang_up(now, out);
        }
        match self.state {
            State::Waiting { until } if clock.reached(until) => {
                self.state = State::Dialling { since: now };
                out.push_back(Output::Connect(self.connection, self.address.clone()));
                clock.reached(now + pace.patience);
            }
            State::Open { .. }
                if !self.pending().any(|request| *request == Request::Ping)
                    && clock.is_due(self.last_ping, pace.ping_period) =>
            {
                self.send(Request::Ping, &["PING"], now, out);
                self.last_ping = Some(now);
                self.health.silent_since.get_or_insert(now);
                clock.reached(now + pace.ping_period);
            }
            _ => {}
        }
    }

    pub(super) fn handle(
        &mut self,
        connection: ConnectionId,
        event: ConnectionEvent,
        now: Instant,
        out: &mut Outbox,
    ) -> Option<News> {
        if connection != self.connection {
            return None;
        }
        match event {
            ConnectionEvent::Opened { local, remote } => {
                self.state = State::Open { local };
                self.resolved = Some(remote);
                self.greet(now, out);
                return Some(News::Opened);
            }
            ConnectionEvent::Received(frame) => return self.receive(frame, now, out),
            ConnectionEvent::Refused if self.health.life != Life::Unknown => {
                self.health.life = Life::Crashed;
            }
            ConnectionEvent::Refused | ConnectionEvent::Lost => {}
        }
        self.hang_up(now, out);
        Some(News::Health)
    }

    /// Drops the connection. The first redial is immediate: it tells a crash from a lost link.
    pub(super) fn hang_up(&mut self, now: Instant, out: &mut Outbox) {
        if !matches!(self.state, State::Waiting { .. }) {
            out.push_back(Output::Close(self.connection));
            self.connection.attempt += 1;
        }
        self.state = State::Waiting { until: now + self.redial_delay };
        self.redial_delay = (self.redial_delay * 2).clamp(FIRST_REDIAL_DELAY, MAX_REDIAL_DELAY);
        self.pending.clear();
        self.last_ping = None;
        self.health.silent_since.get_or_insert(now);
    }

    /// Drops what is held against the other end, and finds out afresh.
    pub(super) fn reprieve(&mut self, now: Instant, out: &mut Outbox) {
        self.redial_delay = Duration::ZERO;
        self.hang_up(now, out);
        self.health.silent_since = Some(now);
        if self.health.life == Life::Crashed {
            self.health.life = Life::Unready;
        }
    }

    /// Does not hold against the other end a time in which this process was not listening.
    pub(super) fn excuse(&mut self, stall: Duration, now: Instant) {
        let asked = self.health.silent_since.iter_mut();
        asked.for_each(|since| *since = now.min(*since + stall));
    }

    fn greet(&mut self, now: Instant, out: &mut Outbox) {
        let Dialect { client_name, credentials: Credentials { user, password }, .. } =
            self.dialect.clone();
        match (user.is_empty(), password.is_empty()) {
            (_, true) => false,
            (true, false) => self.send(Request::Auth, &["AUTH", &password], now, out),
            (false, false) => self.send(Request::Auth, &["AUTH", &user, &password], now, out),
        };
        self.send(Request::Notice, &["CLIENT", "SETNAME", &client_name], now, out);
        if self.purpose == Purpose::Hellos {
            self.send(Request::Subscribe, &["SUBSCRIBE", HELLO_CHANNEL], now, out);
        }
    }

    fn receive(&mut self, reply: Frame, now: Instant, out: &mut Outbox) -> Option<News> {
        if self.purpose == Purpose::Hellos
            && let Some([kind, _, message]) = reply.as_array()
            && kind.as_str() == Some("message")
        {
            return Some(News::Hello(message.as_bytes()?.to_vec()));
        }
        if self.purpose == Purpose::Commands
            && let Some([sender, _]) = reply.as_array()
            && sender.as_str() == Some("standfast")
        {
            return Some(News::Changed);
        }
        if let (Purpose::Commands, Frame::Error(error)) = (self.purpose, &reply)
            && ["DENIED ", "NOAUTH "].iter().any(|code| error.starts_with(code))
            && !std::mem::replace(&mut self.is_shut_out, true)
        {
            tracing::warn!("{} will seem down, since it answers: {error}", self.address);
        }
        match (self.pending.pop_front(), reply) {
            (Some((Request::Ping, _)), reply) => self.note_pong(&reply, now),
            (Some((Request::Auth, _)), Frame::Error(error)) if self.purpose != Purpose::Hellos => {
                tracing::warn!("{} refused the password: {error}", self.address);
            }
            (Some((Request::Subscribe, _)), Frame::Error(_)) | (None, _) => self.hang_up(now, out),
            (Some((Request::Notice | Request::Auth | Request::Subscribe, _)), _) => return None,
            (Some((request, asked)), reply) => return Some(News::Reply { request, asked, reply }),
        }
        Some(News::Health)
    }

    fn note_pong(&mut self, reply: &Frame, now: Instant) {
        self.health.last_reply = now;
        let code = |error: &str, code| error.split(' ').next() == Some(code);
        self.health.life = match reply {
            Frame::Simple(text) if text == "PONG" => Life::Serving,
            Frame::Array(_) if self.purpose == Purpose::Hellos => Life::Serving,
            Frame::Error(e) if ["LOADING", "MASTERDOWN", "UNFIT"].iter().any(|c| code(e, c)) => {
                Life::Unready
            }
            Frame::Error(e) if code(e, "BUSY") => Life::Busy,
            _ => return,
        };
        if self.health.life != Life::Busy {
            self.health.last_valid_reply = now;
            self.health.silent_since = None;
            self.is_shut_out = false;
            self.redial_delay = Duration::ZERO;
        }
    }
}

/// Outputs that wait to be polled.
pub(super) type Outbox = VecDeque<Output>;
