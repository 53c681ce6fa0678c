//! Sentinels and nodes on one network, and the rules that must hold among them at all times.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use standfast_core::address::Address;
use standfast_core::resp::Frame;
use standfast_sentinel::config::Config;
use standfast_sentinel::machine::Event;

use super::node::{Node, NodeDisk, Replication};
use super::watcher::Watcher;
use crate::faults::Fault;
use crate::network::{self, Host, Network, Packet, Socket};
use crate::seeds::replaying;

pub(super) const PORT: u16 = 6379;
pub(super) const DOWN_AFTER: Duration = Duration::from_secs(1);
const FIRST_IP: u32 = Ipv4Addr::new(10, 0, 0, 0).to_bits();

pub(super) fn address_of(host: Host) -> Address {
    Address::new(Ipv4Addr::from_bits(FIRST_IP + host as u32).to_string(), PORT)
}

pub(super) fn host_at(ip: &str) -> Host {
    (ip.parse::<Ipv4Addr>().unwrap().to_bits() - FIRST_IP) as Host
}

pub(super) fn frame(bytes: &[u8]) -> Frame {
    Frame::parse(bytes).unwrap().expect("a message is one whole frame").0
}

/// What to deploy. The sentinels are the first hosts, and each group starts with its master.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub(super) sentinels: usize,
    /// How many of them, the last ones, have yet to be started.
    pub(super) spares: usize,
    pub(super) quorum: usize,
    pub(super) groups: usize,
    pub(super) nodes_per_group: usize,
    pub(super) failover_on_crash: bool,
}

impl Layout {
    pub(super) const USUAL: Self = Self {
        sentinels: 3,
        spares: 0,
        quorum: 2,
        groups: 1,
        nodes_per_group: 3,
        failover_on_crash: true,
    };

    pub(super) fn hosts(&self) -> usize {
        self.nodes(self.groups).start
    }

    pub(super) fn nodes(&self, group: usize) -> Range<Host> {
        let first = self.sentinels + group * self.nodes_per_group;
        first..first + self.nodes_per_group
    }

    fn config(&self) -> Config {
        let lines = (0..self.groups).flat_map(|group| {
            let (name, master) = (group_name(group), address_of(self.nodes(group).start));
            [
                format!("monitor {name} {} {PORT} {}", master.host, self.quorum),
                format!("down-after-milliseconds {name} {}", DOWN_AFTER.as_millis()),
                format!("failover-timeout {name} 5000"),
            ]
        });
        let words = |line: String| line.split(' ').map(str::to_owned).collect();
        Config::from_directives(&Vec::from_iter(lines.map(words)), |_| false).unwrap()
    }
}

/// The names sort as the numbers do.
fn group_name(group: usize) -> String {
    format!("g{group:03}")
}

pub(super) struct World {
    pub(super) layout: Layout,
    pub(super) rng: Rng,
    pub(super) network: Network<Vec<u8>>,
    pub(super) watchers: Vec<Watcher>,
    pub(super) nodes: BTreeMap<Host, Node>,
    pub(super) events: Vec<(Host, Event)>,
    /// The last epoch in which each sentinel stood, for each group.
    candidacies: BTreeMap<(Host, String), u64>,
    leaders: BTreeMap<(String, u64), Host>,
    /// The votes that each sentinel has told another of, by epoch.
    votes: BTreeMap<(Host, i64), String>,
}

impl World {
    /// Starts a deployment, and runs it until every sentinel knows every member.
    pub(super) fn settled(seed: u64, layout: Layout) -> Self {
        let mut world = Self {
            layout,
            rng: Rng::with_seed(seed),
            network: Network::new(seed),
            watchers: Vec::new(),
            nodes: BTreeMap::new(),
            events: Vec::new(),
            candidacies: BTreeMap::new(),
            leaders: BTreeMap::new(),
            votes: BTreeMap::new(),
        };
        for group in (0..layout.groups).map(|group| layout.nodes(group)) {
            for host in group.clone() {
                let master = (host != group.start).then_some(group.start);
                let mut node = Node::start(
                    NodeDisk { master, priority: 100, snapshot: None },
                    world.rng.u64(..),
                );
                node.restarted = false;
                world.nodes.insert(host, node);
            }
        }
        for host in 0..layout.sentinels {
            let watcher = world.new_watcher(host, layout.config());
            world.watchers.push(watcher);
        }
        let started = layout.sentinels - layout.spares;
        (started..layout.sentinels).for_each(|host| world.inflict(Fault::Crash(host)));
        world.run_until("discovery", Duration::from_secs(3), |world| {
            let now = world.network.now();
            world.watchers[..started]
                .iter()
                .flat_map(|watcher| watcher.machine.status(now).groups)
                .all(|group| {
                    let up = group.replicas.iter().chain(&group.sentinels).filter(|m| m.up).count();
                    up == layout.nodes_per_group + started - 2
                })
        });
        let pause = Duration::from_millis(world.rng.u64(100..1000));
        world.run_for(pause);
        world
    }

    fn new_watcher(&mut self, host: Host, disk: Config) -> Watcher {
        let now = self.network.now();
        self.network.set_timer(host, Some(now));
        Watcher::start(host, disk, self.rng.u64(..), self.layout.failover_on_crash, now)
    }

    pub(super) fn inflict(&mut self, fault: Fault) {
        self.trace(format_args!("{fault:?}"));
        fault.apply(&mut self.network, self.layout.hosts());
        let Fault::Restart(host) = fault else { return };
        match self.nodes.get_mut(&host) {
            Some(node) => *node = Node::start(node.disk, self.rng.u64(..)),
            None => self.watchers[host] = self.new_watcher(host, self.watchers[host].disk.clone()),
        }
    }

    /// Sends a sentinel a command, as an operator would.
    pub(super) fn command(&mut self, sentinel: Host, line: &str) -> Frame {
        let args: Vec<_> = line.split(' ').map(str::as_bytes).collect();
        let (_, reply) = self.watchers[sentinel].execute(self.network.now(), &args);
        self.run_watcher(sentinel);
        frame(reply.as_bytes())
    }

    pub(super) fn run_for(&mut self, time: Duration) {
        let until = self.network.now() + time;
        while let Some(event) = self.network.next(until) {
            match event {
                network::Event::Timer(host) => self.run_watcher(host),
                network::Event::Packet(socket, packet) if socket.host < self.layout.sentinels => {
                    self.check_vote(socket.remote, &packet);
                    self.watchers[socket.host].receive(socket, packet);
                    self.run_watcher(socket.host);
                }
                network::Event::Packet(socket, packet) => self.run_node(socket, packet),
            }
        }
    }

    /// Runs until `condition` holds, which it must within `limit`.
    #[track_caller]
    pub(super) fn run_until(
        &mut self,
        what: &str,
        limit: Duration,
        condition: impl Fn(&Self) -> bool,
    ) {
        let deadline = self.network.now() + limit;
        while !condition(self) {
            assert!(self.network.now() < deadline, "no {what} within {limit:?}");
            self.run_for(limit / 50);
        }
    }

    /// A reply does not name its group, so this can be checked only where there is one.
    fn check_vote(&mut self, sender: Host, packet: &Packet<Vec<u8>>) {
        let Packet::Message(bytes) = packet else { return };
        if sender >= self.layout.sentinels || self.layout.groups > 1 {
            return;
        }
        if let Some([Frame::Integer(_), leader, epoch] | [_, _, _, _, epoch, leader]) =
            frame(bytes).as_array()
            && let Some((epoch, leader)) = epoch.as_integer().zip(leader.as_str())
            && leader != "*"
        {
            let first = self.votes.entry((sender, epoch)).or_insert_with(|| leader.to_owned());
            assert_eq!(first, leader, "{sender} voted twice in epoch {epoch}");
        }
    }

    fn run_watcher(&mut self, host: Host) {
        let events = self.watchers[host].run(&mut self.network);
        // A candidate's own vote directly follows its `+try-failover`.
        let mut standing_in = None;
        for event in events {
            self.trace(format_args!("{host}: {} {}", event.channel, event.message));
            let second_word = || event.message.split(' ').nth(1).unwrap().to_owned();
            match event.channel {
                "+try-failover" => standing_in = Some(second_word()),
                "+vote-for-leader" => {
                    let epoch = second_word().parse().unwrap();
                    self.candidacies.extend(standing_in.take().map(|group| ((host, group), epoch)));
                }
                "+elected-leader" => {
                    let epoch = self.candidacies[&(host, second_word())];
                    let rival = self.leaders.insert((second_word(), epoch), host);
                    assert!(rival.is_none(), "{host} is a second leader in epoch {epoch}");
                }
                _ => {}
            }
            self.events.push((host, event));
        }
    }

    fn run_node(&mut self, socket: Socket, packet: Packet<Vec<u8>>) {
        let host = socket.host;
        let Packet::Message(bytes) = packet else {
            return self.node(host).forget(socket);
        };
        let request = frame(&bytes);
        let words: Vec<_> = request.as_array().unwrap().iter().flat_map(Frame::as_str).collect();
        if words[0] == "SLAVEOF" {
            self.trace(format_args!("{} tells {host}: {words:?}", socket.remote));
        }
        let replication = self.replication(host);
        let node = self.nodes.get_mut(&host).unwrap();
        let was_master = node.master.is_none();
        node.serve(&mut self.network, socket, &words, replication);
        if let (true, "FAILOVER", Some(heir)) = (was_master, words[0], node.master) {
            self.node(heir).master = None;
        }
    }

    fn replication(&self, host: Host) -> Replication {
        let linked = |replica: Host, master: Host| {
            self.nodes[&replica].master == Some(master)
                && self.network.can_talk(replica, master)
                && !self.nodes[&master].restarted
        };
        let group = self.layout.nodes((host - self.layout.sentinels) / self.layout.nodes_per_group);
        Replication {
            link_up: group.clone().any(|master| linked(host, master)),
            replicas: group.filter(|&replica| linked(replica, host)).collect(),
        }
    }

    pub(super) fn node(&mut self, host: Host) -> &mut Node {
        self.nodes.get_mut(&host).unwrap()
    }

    fn running_sentinels(&self) -> impl Iterator<Item = Host> {
        (0..self.layout.sentinels).filter(|&host| self.network.is_running(host))
    }

    /// For each group, the node that is a master and that every running sentinel names, if any.
    pub(super) fn masters(&self) -> Vec<Option<Host>> {
        let views: Vec<_> = self.running_sentinels().map(|s| self.masters_as_seen_by(s)).collect();
        let agreed = |group: usize| {
            let host = views[0][group];
            let unanimous = views.iter().all(|view| view[group] == host);
            (unanimous && self.nodes[&host].master.is_none()).then_some(host)
        };
        (0..self.layout.groups).map(agreed).collect()
    }

    pub(super) fn masters_as_seen_by(&self, sentinel: Host) -> Vec<Host> {
        let groups = self.watchers[sentinel].machine.status(self.network.now()).groups;
        groups.iter().map(|g| host_at(&g.master.address.parse::<Address>().unwrap().host)).collect()
    }

    /// Whether each group has an agreed master, and all its other running nodes follow it.
    pub(super) fn is_in_order(&self) -> bool {
        self.masters().into_iter().enumerate().all(|(group, master)| {
            let running = self.layout.nodes(group).filter(|&host| self.network.is_running(host));
            master.is_some_and(|master| self.network.is_running(master))
                && running.filter(|&h| Some(h) != master).all(|h| self.nodes[&h].master == master)
        })
    }

    /// How often an event has been published, by all sentinels together.
    pub(super) fn count(&self, channel: &str) -> usize {
        self.events.iter().filter(|(_, event)| event.channel == channel).count()
    }

    fn trace(&self, what: std::fmt::Arguments<'_>) {
        if replaying() {
            println!("{:9.4} {what}", self.network.elapsed().as_secs_f64());
        }
    }
}
