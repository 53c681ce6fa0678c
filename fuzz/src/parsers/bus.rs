//! The cluster bus's frames and `nodes.conf`, and the state machine that is given what they say.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use standfast_bus::{
    Body, Bus, Closure, Endpoint, Event, Gossip, Greeting, Header, Heartbeat, Host, Io, LinkId,
    Message, NodeFlags, NodesConf, Replication, Scope, Settings, SlotRange, SlotSet,
};
use standfast_core::id::{Epoch, Id, ReplicationOffset};
use standfast_core::slot::Slot;
use standfast_core::time::UnixMillis;

use super::Parser;

const MAX_STEPS: usize = 24;

/// A `nodes.conf` that lacks the mark `myself`. Each of `A` to `E` stands for an ID.
const CLUSTER: &str = "\
    A 10.0.0.0:1@2,one.test master - 0 0 1 connected 0-4095 [9->-B] [5000-<-B]
    B 10.0.0.1:1@2,,tls-port=3,nodename=b,shard-id=B master - 5 6 2 connected 4096-8191
    C 10.0.0.2:1@2 master,nofailover - 0 0 3 disconnected 8192-16382 16383
    D 10.0.0.3:1@2 slave A 0 0 1 connected
    E ::1:1 slave,fail B 0 0 2 connected
    vars currentEpoch 3 lastVoteEpoch 2";

/// No frames make a node panic, spin, or save a file that it could not start from.
///
/// Input that starts as a frame does is taken for frames. Most of such a frame is a bitmap, and a
/// change to an ID makes its sender a stranger. So other input is a [`Script`] for making frames.
pub const BUS: Parser = Parser {
    samples: || {
        let real: [&[u8]; 3] = [
            include_bytes!("../../../bus/tests/frames/redis-7.0.bin"),
            include_bytes!("../../../bus/tests/frames/redis-8.2.bin"),
            include_bytes!("../../../bus/tests/frames/valkey-9.1.bin"),
        ];
        let script = |kind: u8| (0..160).map(|at: u8| at.wrapping_mul(kind) % 23).collect();
        let scripts: Vec<Vec<u8>> = (1..=10).map(script).collect();
        let ours = (0..10).map(|kind| Script(&[kind, 1, 1, 3, 1]).message().encode().to_vec());
        real.map(Vec::from).into_iter().chain(ours).chain(scripts).collect()
    },
    check: |input| {
        let mut script = Script(input);
        let me = ["A", "D", "E"][script.below(3)];
        let mut node = Node::start(NodesConf::parse(&cluster(me), false).unwrap());
        if input.starts_with(b"RC") {
            let (mut frames, link) = (BytesMut::from(input), node.accept(1));
            while let Ok(Some(message)) = Message::decode(&mut frames) {
                node.receive(link, message);
            }
            return frames.is_empty();
        }
        for _ in 0..MAX_STEPS.min(input.len().div_ceil(8)) {
            let link = match script.below(4) {
                0 => node.accept(script.below(8) as u8),
                _ if node.links.is_empty() => node.accept(1),
                _ => node.links[script.below(node.links.len())],
            };
            match script.below(16) {
                0 => node.close(link, Closure::Refused),
                1 => node.close(link, Closure::Broken),
                2 => node.run_for(Duration::from_millis(4 * script.below(256) as u64)),
                _ => node.receive(link, decode(&script.message().encode())),
            }
        }
        node.run_for(Duration::from_millis(200));
        true
    },
};

/// A node can start from any file that it accepts, and then from what it saves.
pub const NODES_CONF: Parser = Parser {
    samples: || ["A", "D"].map(cluster).into(),
    check: |input| {
        let Ok(conf) = NodesConf::parse(input, input.len() % 2 == 1) else { return false };
        assert_loads(&conf);
        Node::start(conf).run_for(Duration::from_millis(100));
        true
    },
};

/// [`CLUSTER`], as one of its nodes would have saved it.
fn cluster(me: &str) -> Vec<u8> {
    let line = |line: &str| {
        let mut words: Vec<_> = line.split_whitespace().map(str::to_owned).collect();
        if words[0] == me {
            words[2].insert_str(0, "myself,");
        }
        let line = words.join(" ") + "\n";
        let ids = ["A", "B", "C", "D", "E"].iter().filter(|_| words[0] != "vars");
        ids.fold(line, |line, id| line.replace(id, &id.repeat(40)))
    };
    CLUSTER.lines().map(line).collect::<String>().into()
}

fn decode(frame: &[u8]) -> Message {
    Message::decode(&mut frame.into()).unwrap().expect("a whole frame")
}

fn assert_loads(conf: &NodesConf) {
    let text = conf.to_string();
    NodesConf::parse(text.as_bytes(), false).unwrap_or_else(|damage| panic!("{damage}:\n{text}"));
}

/// The state machine, with a disk that always works and peers that accept every link.
struct Node {
    bus: Bus,
    now: Instant,
    links: Vec<LinkId>,
}

impl Node {
    fn start(conf: NodesConf) -> Self {
        let (now, node_timeout) = (Instant::now(), Duration::from_millis(500));
        let settings = Settings { node_timeout, ..Settings::default() };
        let mut bus = Bus::new(now, UnixMillis(1_700_000_000_000), 1, settings, conf);
        bus.set_replication(now, Replication { offset: ReplicationOffset(2), linked: true });
        let mut node = Self { bus, now, links: Vec::new() };
        node.run_for(Duration::ZERO);
        node
    }

    fn accept(&mut self, host: u8) -> LinkId {
        let [peer, local] = [host, 0].map(|host| Ipv4Addr::new(10, 0, 0, host).into());
        let link = self.bus.accepted(self.now, peer, local);
        self.links.push(link);
        link
    }

    fn close(&mut self, link: LinkId, closure: Closure) {
        self.links.retain(|&open| open != link);
        self.bus.closed(self.now, link, closure);
        self.run_for(Duration::ZERO);
    }

    fn receive(&mut self, link: LinkId, message: Message) {
        self.bus.receive(self.now, link, message);
        self.run_for(Duration::from_millis(10));
    }

    fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        for _ in 0..100_000 {
            if let Some(event) = self.bus.poll_event() {
                if event == Event::PauseWrites {
                    self.bus.writes_paused(self.now, ReplicationOffset(2));
                }
            } else if let Some(io) = self.bus.poll_io() {
                self.carry_out(io);
            } else if self.bus.poll_timeout() <= end {
                self.now = self.now.max(self.bus.poll_timeout());
                self.bus.handle_timeout(self.now);
            } else {
                self.now = end;
                return;
            }
        }
        panic!("the bus does not come to rest");
    }

    fn carry_out(&mut self, io: Io) {
        match io {
            Io::Dial(link, _) => {
                self.links.push(link);
                self.bus.connected(self.now, link);
            }
            Io::Send(..) => {}
            Io::Close(link) => self.links.retain(|&open| open != link),
            Io::Save(conf) => {
                assert_loads(&conf);
                self.bus.saved(self.now, true);
            }
        }
    }
}

/// Bytes that each make one choice among the few values that matter. After its end come zeros.
struct Script<'a>(&'a [u8]);

impl Script<'_> {
    fn below(&mut self, count: usize) -> usize {
        self.0.split_off_first().map_or(0, |&byte| usize::from(byte) % count)
    }

    fn flag(&mut self) -> bool {
        self.below(2) == 1
    }

    fn number(&mut self) -> u64 {
        match self.below(16) as u64 {
            15 => u64::MAX,
            14 => i64::MAX as u64,
            13 => u32::MAX.into(),
            small => small,
        }
    }

    /// One of [`CLUSTER`], or a stranger.
    fn id(&mut self) -> Id {
        Id::parse(&[b"ABCDEFG0"[self.below(8)]; 40]).unwrap()
    }

    fn endpoint(&mut self) -> Endpoint {
        let host = match self.below(8) {
            0 => Host::UNKNOWN,
            number => Host::new(format!("10.0.0.{}", number - 1).as_bytes()).unwrap(),
        };
        let [port, bus_port] = [[1, 2], [1, 2], [0, 0], [u16::MAX, 3]][self.below(4)];
        Endpoint { host, port, bus_port, other_port: 0 }
    }

    fn flags(&mut self) -> NodeFlags {
        NodeFlags::from_bits_retain(self.below(256) as u16) | NodeFlags::EXTENSIONS
    }

    fn slots(&mut self) -> SlotSet {
        let (quarters, slot) = (self.below(16), |number: usize| Slot::new(number).unwrap());
        let chosen = (0..4).filter(|quarter| quarters >> quarter & 1 == 1);
        chosen.filter_map(|at| SlotRange::new(slot(at * 4096), slot(at * 4096 + 4095))).collect()
    }

    fn message(&mut self) -> Message {
        let (kind, sender) = (self.below(10), self.id());
        let header = Header {
            sender,
            flags: self.flags(),
            current_epoch: Epoch(self.number()),
            config_epoch: Epoch(self.number()),
            master: self.flag().then(|| self.id()),
            slots: self.slots(),
            endpoint: self.endpoint(),
            offset: ReplicationOffset(self.number()),
            cluster_down: false,
            paused: self.flag(),
            reads_extensions: true,
            standfast: self.flag(),
        };
        let body = match kind {
            0 => Body::Heartbeat(Greeting::Ping, self.heartbeat()),
            1 | 2 => Body::Heartbeat(Greeting::Pong, self.heartbeat()),
            3 => Body::Heartbeat(Greeting::Meet, self.heartbeat()),
            4 => Body::Fail(self.id()),
            5 => Body::VoteRequest { manual: self.flag() },
            6 => Body::Vote,
            7 => Body::Update {
                owner: self.id(),
                config_epoch: Epoch(self.number()),
                slots: self.slots(),
            },
            8 => Body::StartHandover,
            _ => Body::Publish { scope: Scope::Shard, channel: "c".into(), payload: "p".into() },
        };
        Message { header, body }
    }

    fn heartbeat(&mut self) -> Heartbeat {
        Heartbeat {
            gossip: (0..self.below(3)).map(|_| self.gossip()).collect(),
            hostname: self.flag().then(|| "host.test".into()),
            nodename: None,
            forgotten: Vec::from_iter(
                self.flag().then(|| (self.id(), Duration::from_secs(self.number()))),
            ),
            shard: self.flag().then(|| self.id()),
        }
    }

    fn gossip(&mut self) -> Gossip {
        let (id, endpoint, flags) = (self.id(), self.endpoint(), self.flags());
        let [ping_sent, pong_received] = [(); 2].map(|()| [0, 1, 1_700_000_000, !0][self.below(4)]);
        Gossip { id, endpoint, flags, ping_sent, pong_received }
    }
}
