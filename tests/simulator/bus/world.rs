//! Hosts that each run the production bus, with a slow disk and a stand-in for the data server.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use fastrand::Rng;
use standfast_bus::{
    Bus, Closure, Endpoint, Event, Io, LinkId, Message, NodesConf, Replication, Settings,
    SlotRange, SlotSet,
};
use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::slot::Slot;
use standfast_core::time::UnixMillis;

use super::referee::Referee;
use crate::faults::Fault;
use crate::network::{self, Host, Network, Packet, Socket};

pub(super) const TIMEOUT: Duration = Duration::from_secs(1);
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
/// Where the addresses lead that no machine has.
pub(super) const NOWHERE: Host = Host::MAX;

pub(super) struct World {
    pub(super) network: Network<Box<Message>>,
    pub(super) rng: Rng,
    pub(super) hosts: Vec<Machine>,
    /// The address of each host. One may change while its host is down.
    pub(super) ips: Vec<IpAddr>,
    pub(super) referee: Referee,
    /// The longest that a save takes.
    pub(super) disk_delay: Duration,
    /// What all hosts have sent, if that is being counted.
    pub(super) traffic: Option<Traffic>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    pub(super) messages: usize,
    pub(super) bytes: usize,
}

pub(super) struct Machine {
    pub(super) id: Id,
    pub(super) settings: Settings,
    /// What the data server reports.
    pub(super) replication: Replication,
    pub(super) paused: bool,
    /// The slots that it last asked to have recorded.
    pub(super) wanted: Option<SlotSet>,
    /// Every slot whose keys it has been told to drop.
    pub(super) lost: SlotSet,
    disk: NodesConf,
    process: Option<Process>,
}

struct Process {
    bus: Bus,
    links: HashMap<Socket, LinkId>,
    sockets: HashMap<LinkId, Socket>,
    /// The links that are being dialled, with what waits to be sent on them.
    dialling: HashMap<LinkId, Vec<Message>>,
    saving: Option<(Instant, NodesConf)>,
}

impl World {
    /// A settled cluster. Host `i` starts in shard `i % shards`, and the first of each is master.
    pub(super) fn cluster(seed: u64, shards: usize, replicas: usize) -> Self {
        Self::partly_empty(seed, shards, shards, replicas)
    }

    /// Four shards, of which the last has no slots, and fails over all the same.
    pub(super) fn with_empty_shard(seed: u64, replicas: usize) -> Self {
        let mut world = Self::partly_empty(seed, 3, 4, replicas);
        for host in 0..world.hosts.len() {
            world.reconfigure(host, |settings| settings.sync_replication = true);
        }
        world
    }

    fn partly_empty(seed: u64, owners: usize, shards: usize, replicas: usize) -> Self {
        let mut world = Self::strangers(seed, shards * (1 + replicas));
        for shard in 0..owners {
            let bound = |shard| shard * Slot::COUNT / owners;
            let slots = slots(bound(shard), bound(shard + 1) - 1);
            world.operate(shard, |bus, now| bus.add_slots(now, &slots)).unwrap();
        }
        (1..world.hosts.len()).for_each(|host| world.meet(host, 0));
        let size = world.hosts.len();
        world.run_until("all have met", |world| world.buses().all(|bus| bus.nodes().len() == size));
        for host in shards..size {
            let master = world.hosts[host % shards].id;
            world.run_until("the master is known", |world| world.bus(host).node(master).is_some());
            world.operate(host, |bus, now| bus.replicate(now, master, false)).unwrap();
        }
        world.run_until("the cluster has formed", Self::is_settled);
        world.run_for(TIMEOUT);
        world
    }

    /// Nodes that have not met.
    pub(super) fn strangers(seed: u64, count: usize) -> Self {
        Self::strangers_with(seed, count, TIMEOUT)
    }

    pub(super) fn strangers_with(seed: u64, count: usize, node_timeout: Duration) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut random_id = || Id::from_bits(std::array::from_fn(|_| rng.u8(..)));
        let machine = |_| {
            let id = random_id();
            Machine {
                id,
                settings: Settings {
                    announced: Endpoint { port: 6379, bus_port: 16379, ..Endpoint::default() },
                    node_timeout,
                    ..Settings::default()
                },
                replication: Replication { offset: ReplicationOffset(100), linked: true },
                paused: false,
                wanted: None,
                lost: SlotSet::default(),
                disk: NodesConf::fresh(id, random_id()),
                process: None,
            }
        };
        let mut world = Self {
            hosts: (0..count).map(machine).collect(),
            ips: (0..count).map(ip).collect(),
            network: Network::new(seed),
            rng,
            referee: Referee::default(),
            disk_delay: Duration::from_millis(2),
            traffic: None,
        };
        world.network.stop(NOWHERE);
        (0..count).for_each(|host| world.start(host));
        world
    }

    pub(super) fn reconfigure(&mut self, host: Host, change: impl Fn(&mut Settings)) {
        change(&mut self.hosts[host].settings);
        let settings = self.hosts[host].settings.clone();
        self.operate(host, |bus, now| bus.configure(now, settings));
    }

    pub(super) fn meet(&mut self, host: Host, other: Host) {
        let endpoint =
            Endpoint { host: self.ips[other].into(), ..self.hosts[other].settings.announced };
        self.operate(host, |bus, now| bus.meet(now, endpoint));
    }

    pub(super) fn bus(&self, host: Host) -> &Bus {
        &self.hosts[host].process.as_ref().expect("the host runs").bus
    }

    /// The buses of the hosts that run.
    pub(super) fn buses(&self) -> impl Iterator<Item = &Bus> {
        self.hosts.iter().filter_map(|host| Some(&host.process.as_ref()?.bus))
    }

    /// Whether every running node serves, and all agree on the owners and on each other's roles.
    pub(super) fn is_settled(&self) -> bool {
        let first = self.buses().next().expect("a host runs");
        let knows = |bus: &Bus, other: &Bus| {
            let actual = other.myself();
            bus.node(actual.id).is_some_and(|node| node.role == actual.role && !node.has_failed())
        };
        self.buses().all(|bus| bus.is_up() && bus.owners() == first.owners())
            && self.buses().all(|bus| self.buses().all(|other| knows(bus, other)))
    }

    pub(super) fn inflict(&mut self, fault: &Fault) {
        fault.apply(&mut self.network, self.hosts.len());
        if let Fault::Crash(host) | Fault::Restart(host) = *fault {
            let machine = &mut self.hosts[host];
            let saving = machine.process.take().and_then(|process| process.saving);
            // A save that was under way may or may not have got as far as the rename.
            if let Some((_, conf)) = saving.filter(|_| self.rng.bool()) {
                machine.disk = conf;
            }
            machine.paused = false;
        }
        if let Fault::Restart(host) = *fault {
            self.start(host);
        }
    }

    fn start(&mut self, host: Host) {
        let wall_time = UnixMillis(1_700_000_000_000 + self.network.elapsed().as_millis() as i64);
        let machine = &mut self.hosts[host];
        let conf = NodesConf::parse(machine.disk.to_string().as_bytes(), false).unwrap();
        let (now, settings) = (self.network.now(), machine.settings.clone());
        let bus = Bus::new(now, wall_time, self.rng.u64(..), settings, conf);
        self.referee.note_start(&bus);
        machine.process = Some(Process {
            bus,
            links: HashMap::new(),
            sockets: HashMap::new(),
            dialling: HashMap::new(),
            saving: None,
        });
        self.operate(host, |_, _| ());
    }

    pub(super) fn run_for(&mut self, duration: Duration) {
        let until = self.network.now() + duration;
        while let Some(event) = self.network.next(until) {
            match event {
                network::Event::Timer(host) => self.on_timer(host),
                network::Event::Packet(socket, packet) => self.on_packet(socket, packet),
            }
        }
    }

    /// Runs until a condition holds, and says how long that took.
    pub(super) fn run_until(&mut self, what: &str, condition: impl Fn(&Self) -> bool) -> Duration {
        let start = self.network.now();
        loop {
            let waited = self.network.now() - start;
            if condition(self) {
                return waited;
            }
            if waited > TIMEOUT * 30 {
                self.buses().for_each(|bus| eprintln!("up: {}\n{}", bus.is_up(), bus.nodes_conf()));
                panic!("gave up waiting until {what}");
            }
            self.run_for(Duration::from_millis(1).max(waited / 50));
        }
    }

    /// Gives the bus of a running host an input, and does what it asks for.
    pub(super) fn operate<T>(
        &mut self,
        host: Host,
        input: impl FnOnce(&mut Bus, Instant) -> T,
    ) -> T {
        let (now, machine) = (self.network.now(), &mut self.hosts[host]);
        let process = machine.process.as_mut().expect("the host runs");
        process.bus.set_replication(now, machine.replication);
        let outcome = input(&mut process.bus, now);
        while let Some(event) = process.bus.poll_event() {
            match event {
                Event::Elected(epoch) => self.referee.note_winner(epoch, machine.id),
                Event::PauseWrites => {
                    machine.paused = true;
                    process.bus.writes_paused(now, machine.replication.offset);
                }
                Event::ResumeWrites => machine.paused = false,
                Event::SlotsWanted(slots) => machine.wanted = Some(slots),
                Event::SlotsLost(slots) => machine.lost = machine.lost.with(&slots),
                Event::Reconfigured | Event::Milestone(..) | Event::Published { .. } => {}
            }
        }
        while let Some(io) = process.bus.poll_io() {
            match io {
                Io::Dial(link, address) => {
                    let wanted: IpAddr = address.host.parse().expect("no host has a name here");
                    let remote = self.ips.iter().position(|ip| *ip == wanted);
                    process.attach(link, self.network.connect(host, remote.unwrap_or(NOWHERE)));
                    process.dialling.insert(link, Vec::new());
                }
                Io::Send(links, message) => {
                    if let Some(traffic) = &mut self.traffic {
                        traffic.messages += links.len();
                        traffic.bytes += links.len() * message.encode().len();
                    }
                    for link in links {
                        let Some(&socket) = process.sockets.get(&link) else { continue };
                        self.referee.note_message(&message, socket.remote, &machine.disk);
                        match process.dialling.get_mut(&link) {
                            Some(waiting) => waiting.push(*message.clone()),
                            None => self.network.send(socket, message.clone()),
                        }
                    }
                }
                Io::Close(link) => {
                    process.detach(link).into_iter().for_each(|s| self.network.close(s))
                }
                Io::Save(conf) => {
                    let done = now + self.disk_delay.mul_f64(self.rng.f64());
                    assert!(process.saving.replace((done, *conf)).is_none(), "two saves at once");
                }
            }
        }
        let wake = process.bus.poll_timeout();
        let wake = process.saving.as_ref().map_or(wake, |(done, _)| wake.min(*done));
        self.network.set_timer(host, Some(wake));
        outcome
    }

    fn on_timer(&mut self, host: Host) {
        let (now, machine) = (self.network.now(), &mut self.hosts[host]);
        let process = machine.process.as_mut().expect("only a running host has a timer");
        if let Some((_, conf)) = process.saving.take_if(|(done, _)| *done <= now) {
            machine.disk = conf;
            self.operate(host, |bus, now| bus.saved(now, true));
        }
        self.operate(host, |bus, now| {
            bus.handle_timeout(now);
            assert!(bus.poll_timeout() > now, "a timer spins");
        });
    }

    fn on_packet(&mut self, socket: Socket, packet: Packet<Box<Message>>) {
        let (now, host) = (self.network.now(), socket.host);
        let process = self.hosts[host].process.as_mut().expect("only a running host gets packets");
        let Some(&link) = process.links.get(&socket) else {
            let link = process.bus.accepted(now, self.ips[socket.remote], self.ips[host]);
            return process.attach(link, socket);
        };
        match packet {
            Packet::Opened => {
                let waiting = process.dialling.remove(&link).unwrap_or_default();
                waiting.into_iter().for_each(|message| self.network.send(socket, message.into()));
                self.operate(host, |bus, now| bus.connected(now, link));
            }
            Packet::Message(message) => {
                self.operate(host, |bus, now| bus.receive(now, link, *message))
            }
            Packet::Refused | Packet::Closed => {
                let closure =
                    if packet == Packet::Refused { Closure::Refused } else { Closure::Broken };
                process.detach(link);
                self.operate(host, |bus, now| bus.closed(now, link, closure));
            }
        }
    }
}

impl Process {
    fn attach(&mut self, link: LinkId, socket: Socket) {
        self.links.insert(socket, link);
        self.sockets.insert(link, socket);
    }

    fn detach(&mut self, link: LinkId) -> Option<Socket> {
        self.dialling.remove(&link);
        self.sockets.remove(&link).inspect(|socket| _ = self.links.remove(socket))
    }
}

pub(super) fn slots(first: usize, last: usize) -> SlotSet {
    SlotRange::new(Slot::new(first).unwrap(), Slot::new(last).unwrap()).into_iter().collect()
}

pub(super) fn ip(number: usize) -> IpAddr {
    Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + number as u32).into()
}
