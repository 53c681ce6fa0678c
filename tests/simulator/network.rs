//! Virtual time, and TCP-like connections between numbered hosts.
//!
//! A connection delivers in order or not at all. Loss shows as it does through TCP: as a late
//! retransmission, or as a broken connection. A cut holds packets back until it heals.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::{Duration, Instant};

use fastrand::Rng;

const RETRANSMISSION: Duration = Duration::from_millis(200);

/// A machine that runs one process.
pub(crate) type Host = usize;

/// One end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Socket {
    connection: u64,
    /// The host that holds this end.
    pub(crate) host: Host,
    /// The host at the other end.
    pub(crate) remote: Host,
    /// Whether this is the end that dialled.
    pub(crate) outbound: bool,
}

impl Socket {
    fn other_end(self) -> Self {
        Self { host: self.remote, remote: self.host, outbound: !self.outbound, ..self }
    }
}

/// What happens at a socket.
#[derive(Debug, PartialEq)]
pub(crate) enum Packet<M> {
    /// The connection is open: it was accepted here, or the dial has succeeded.
    Opened,
    /// The dialled host runs no process.
    Refused,
    Message(M),
    Closed,
}

/// What a host must handle next.
#[derive(Debug, PartialEq)]
pub(crate) enum Event<M> {
    Packet(Socket, Packet<M>),
    /// The time given to [`Network::set_timer`] has come.
    Timer(Host),
}

/// How well packets travel where nothing is cut.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Quality {
    pub(crate) max_delay: Duration,
    /// The share of packets that must be sent again.
    pub(crate) loss: f64,
}

impl Quality {
    pub(crate) const GOOD: Self = Self { max_delay: Duration::from_millis(1), loss: 0.0 };
}

#[derive(Clone, Copy)]
enum Due {
    /// The oldest packet on its way to this socket arrives.
    Arrival(Socket),
    Timer(Host),
}

/// A place in the agenda. The counter keeps simultaneous entries in the order of their making.
type Turn = (Instant, u64);

/// Carries messages of type `M`. All that it does follows from its seed.
pub(crate) struct Network<M> {
    pub(crate) quality: Quality,
    rng: Rng,
    start: Instant,
    now: Instant,
    counter: u64,
    agenda: BTreeMap<Turn, Due>,
    timers: BTreeMap<Host, Turn>,
    /// Each open socket, with the packets on their way to it.
    sockets: HashMap<Socket, VecDeque<Packet<M>>>,
    cuts: BTreeSet<(Host, Host)>,
    held_back: Vec<Socket>,
    stopped: BTreeSet<Host>,
}

impl<M> Network<M> {
    /// A good network on which every host runs.
    pub(crate) fn new(seed: u64) -> Self {
        let start = Instant::now();
        Self {
            quality: Quality::GOOD,
            rng: Rng::with_seed(seed),
            start,
            now: start,
            counter: 0,
            agenda: BTreeMap::new(),
            timers: BTreeMap::new(),
            sockets: HashMap::new(),
            cuts: BTreeSet::new(),
            held_back: Vec::new(),
            stopped: BTreeSet::new(),
        }
    }

    pub(crate) fn now(&self) -> Instant {
        self.now
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.now - self.start
    }

    /// Dials. The socket later gets [`Packet::Opened`] or [`Packet::Refused`], or nothing.
    pub(crate) fn connect(&mut self, host: Host, remote: Host) -> Socket {
        self.counter += 1;
        let socket = Socket { connection: self.counter, host, remote, outbound: true };
        self.sockets.extend([socket, socket.other_end()].map(|end| (end, VecDeque::new())));
        self.post(socket.other_end(), Packet::Opened);
        socket
    }

    pub(crate) fn send(&mut self, from: Socket, message: M) {
        if self.sockets.contains_key(&from) {
            self.post(from.other_end(), Packet::Message(message));
        }
    }

    /// Closes one end. The other learns of it after the messages that are on their way.
    pub(crate) fn close(&mut self, socket: Socket) {
        if self.sockets.remove(&socket).is_some() {
            self.post(socket.other_end(), Packet::Closed);
        }
    }

    /// Breaks every connection between two hosts, and loses what is on its way.
    pub(crate) fn reset(&mut self, a: Host, b: Host) {
        for socket in self.sockets_where(|s| [(a, b), (b, a)].contains(&(s.host, s.remote))) {
            self.sockets.insert(socket, VecDeque::new());
            self.post(socket, Packet::Closed);
        }
    }

    /// Replaces the host's one timer.
    pub(crate) fn set_timer(&mut self, host: Host, at: Option<Instant>) {
        if let Some(turn) = self.timers.remove(&host) {
            self.agenda.remove(&turn);
        }
        if let Some(at) = at {
            let turn = self.schedule(at.max(self.now), Due::Timer(host));
            self.timers.insert(host, turn);
        }
    }

    /// Ends the host's process: its connections close, and new ones are refused.
    pub(crate) fn stop(&mut self, host: Host) {
        self.stopped.insert(host);
        self.set_timer(host, None);
        self.sockets_where(|socket| socket.host == host).into_iter().for_each(|s| self.close(s));
    }

    /// Lets a stopped host accept connections again.
    pub(crate) fn start(&mut self, host: Host) {
        self.stopped.remove(&host);
    }

    pub(crate) fn is_running(&self, host: Host) -> bool {
        !self.stopped.contains(&host)
    }

    /// Whether both hosts run, and nothing between them is cut.
    pub(crate) fn can_talk(&self, a: Host, b: Host) -> bool {
        [(a, b), (b, a)].iter().all(|way| self.is_running(way.0) && !self.cuts.contains(way))
    }

    /// Stops packets in one direction.
    pub(crate) fn cut(&mut self, from: Host, to: Host) {
        self.cuts.insert((from, to));
    }

    /// Stops packets, in both directions, between `side` and the rest of `hosts` hosts.
    pub(crate) fn isolate(&mut self, side: &[Host], hosts: usize) {
        for outside in (0..hosts).filter(|host| !side.contains(host)) {
            self.cuts.extend(side.iter().flat_map(|&host| [(host, outside), (outside, host)]));
        }
    }

    /// Mends every cut, and makes the network good.
    pub(crate) fn heal(&mut self) {
        self.quality = Quality::GOOD;
        self.cuts.clear();
        for socket in std::mem::take(&mut self.held_back) {
            let delay = RETRANSMISSION.mul_f64(self.rng.f64());
            self.schedule(self.now + delay, Due::Arrival(socket));
        }
    }

    /// Moves time to the next event, or to `until` if none comes before that.
    pub(crate) fn next(&mut self, until: Instant) -> Option<Event<M>> {
        while let Some(entry) = self.agenda.first_entry().filter(|entry| entry.key().0 <= until) {
            let ((at, _), due) = entry.remove_entry();
            self.now = at;
            match due {
                Due::Timer(host) => return Some(Event::Timer(host)),
                Due::Arrival(socket) => {
                    if let Some(packet) = self.arrive(socket) {
                        return Some(Event::Packet(socket, packet));
                    }
                }
            }
        }
        self.now = self.now.max(until);
        None
    }

    fn arrive(&mut self, socket: Socket) -> Option<Packet<M>> {
        let on_the_way = self.sockets.get_mut(&socket)?;
        if self.cuts.contains(&(socket.remote, socket.host)) {
            self.held_back.push(socket);
            return None;
        }
        let packet = on_the_way.pop_front()?;
        if self.stopped.contains(&socket.host) {
            self.sockets.remove(&socket);
            self.post(socket.other_end(), Packet::Refused);
            return None;
        }
        match packet {
            Packet::Opened if !socket.outbound => self.post(socket.other_end(), Packet::Opened),
            Packet::Refused | Packet::Closed => drop(self.sockets.remove(&socket)),
            Packet::Opened | Packet::Message(_) => {}
        }
        Some(packet)
    }

    fn post(&mut self, to: Socket, packet: Packet<M>) {
        let Some(on_the_way) = self.sockets.get_mut(&to) else { return };
        on_the_way.push_back(packet);
        let mut delay = self.quality.max_delay.mul_f64(0.05 + 0.95 * self.rng.f64());
        while self.rng.f64() < self.quality.loss {
            delay += RETRANSMISSION;
        }
        self.schedule(self.now + delay, Due::Arrival(to));
    }

    fn schedule(&mut self, at: Instant, due: Due) -> Turn {
        self.counter += 1;
        self.agenda.insert((at, self.counter), due);
        (at, self.counter)
    }

    fn sockets_where(&self, wanted: impl Fn(&Socket) -> bool) -> Vec<Socket> {
        let found: BTreeSet<_> = self.sockets.keys().copied().filter(wanted).collect();
        found.into_iter().collect()
    }
}

mod tests {
    use super::*;

    /// What reaches `host` in the next minute.
    fn packets(network: &mut Network<u32>, host: Host) -> Vec<Packet<u32>> {
        let until = network.now() + Duration::from_secs(60);
        let for_host = |event| match event {
            Event::Packet(socket, packet) if socket.host == host => Some(packet),
            _ => None,
        };
        std::iter::from_fn(|| network.next(until)).filter_map(for_host).collect()
    }

    #[test]
    fn messages_keep_their_order_through_loss_and_cuts() {
        let mut network = Network::new(1);
        let socket = network.connect(0, 1);
        assert_eq!(packets(&mut network, 0), [Packet::Opened]);
        network.quality = Quality { max_delay: Duration::from_millis(50), loss: 0.3 };
        network.cut(0, 1);
        (0..20).for_each(|n| network.send(socket, n));
        assert_eq!(packets(&mut network, 1), []);
        network.heal();
        assert_eq!(packets(&mut network, 1), Vec::from_iter((0..20).map(Packet::Message)));
    }

    #[test]
    fn a_stopped_host_closes_connections_and_refuses_new_ones() {
        let mut network = Network::new(1);
        network.connect(0, 1);
        packets(&mut network, 0);
        network.stop(1);
        assert_eq!(packets(&mut network, 0), [Packet::Closed]);
        network.connect(0, 1);
        assert_eq!(packets(&mut network, 0), [Packet::Refused]);
    }
}
