//! One group, its voters and its clients, through one schedule of faults and the healing after it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Arguments;
use std::time::Duration;

use fastrand::Rng;
use standfast_core::id::Id;
use standfast_core::quorum::{CopyId, Policy, Record, Standing, Voter};

use super::node::{Condition, Disk, Flaw, Message, Node, Role};
use super::stream::Stream;
use super::{Overseer, TIMEOUT};
use crate::faults::Fault;
use crate::history::{self, Operation, Outcome, Value};
use crate::network::{Event, Host, Network, Packet};
use crate::seeds::replaying;

const FAULTS: usize = 8;
/// How often the nodes and their overseer hear from each other.
const STEP: Duration = Duration::from_millis(5);
/// Longer than the sentinels wait for a node that is missing.
const RECOVERY_TIME: Duration = Duration::from_secs(60);

#[derive(Debug)]
#[expect(dead_code, reason = "the fields are there to be printed")]
pub(super) enum Failure {
    History(String),
    /// A member has survived, and yet the group does not serve.
    Stuck(Option<Box<Record>>),
}

pub(super) struct World<O> {
    overseer: O,
    network: Network<Message>,
    rng: Rng,
    policy: Policy,
    flaw: Option<Flaw>,
    group: Vec<Host>,
    /// The data nodes that run, each with what it last reported, and the disks of the others.
    nodes: BTreeMap<Host, (Node, Option<Condition>)>,
    disks: BTreeMap<Host, Disk>,
    voters: Vec<Voter>,
    /// Only a minority of the voters may lose their disks.
    has_lost_votes: bool,
    history: Vec<Operation>,
    /// The latest record that any node has known, and the copies that faults have destroyed.
    latest: Option<Record>,
    destroyed: BTreeSet<CopyId>,
}

impl<O: Overseer> World<O> {
    pub(super) fn new(seed: u64, flaw: Option<Flaw>) -> Self {
        let (overseer, mut rng) = (O::start(seed), Rng::with_seed(seed ^ 0x5eed));
        let group = overseer.nodes();
        let mut blank = || Disk { stream: Stream::empty(rng.u64(..)), memory: None };
        Self {
            disks: group.iter().map(|&host| (host, blank())).collect(),
            voters: (0..overseer.hosts()).map(|_| new_voter(&mut rng)).collect(),
            policy: Policy { timeout: TIMEOUT, min_replicas: rng.usize(..2) },
            overseer,
            network: Network::new(seed),
            rng,
            flaw,
            group,
            nodes: BTreeMap::new(),
            has_lost_votes: false,
            history: Vec::new(),
            latest: None,
            destroyed: BTreeSet::new(),
        }
    }

    pub(super) fn run(mut self) -> Result<(), Failure> {
        self.group.clone().into_iter().for_each(|host| self.start_node(host));
        // Now and then the faults hit a group that has yet to make its first record.
        if self.rng.u8(..8) > 0 {
            self.await_service()?;
        }
        for _ in 0..FAULTS {
            self.misbehave();
            // Short pauses land the next fault in the middle of a failover.
            let longest = [4, 4, 60, 300][self.rng.usize(..4)];
            (0..self.rng.usize(..longest)).for_each(|_| self.step());
        }
        self.inflict(Fault::Heal);
        for host in 0..self.voters.len() {
            if !self.network.is_running(host) {
                self.inflict(Fault::Restart(host));
            }
        }
        let recovery = self.await_service();
        let survivors = recovery.as_ref().ok().and_then(Option::as_deref);
        history::check(&self.history, survivors).map_err(Failure::History)?;
        recovery.map(drop)
    }

    /// Runs until a new write has been acknowledged, and returns the list of the master that did
    /// so. `None` if no member is left, so that the group must wait for an operator.
    fn await_service(&mut self) -> Result<Option<Vec<Value>>, Failure> {
        let (deadline, mut checked) = (self.network.now() + RECOVERY_TIME, self.history.len());
        let mut hopeless_for = Duration::ZERO;
        while self.network.now() < deadline {
            self.step();
            let is_acknowledged = |operation: &Operation| {
                operation.appends.is_some() && matches!(operation.outcome, Outcome::Saw { .. })
            };
            if self.history[checked..].iter().any(is_acknowledged) {
                if let Some(master) = self.recorded_master() {
                    return Ok(Some(master.stream.values.clone()));
                }
                checked = self.history.len();
            }
            checked = checked.max(self.history.len().saturating_sub(100));
            // It goes on for a while, so that a node that serves regardless is caught at it.
            let is_hopeless = |record: &Record| record.members().is_subset(&self.destroyed);
            hopeless_for += STEP * u32::from(self.latest.as_ref().is_some_and(is_hopeless));
            if hopeless_for > TIMEOUT / 2 {
                return Ok(None);
            }
        }
        Err(Failure::Stuck(self.latest.clone().map(Box::new)))
    }

    fn recorded_master(&self) -> Option<&Node> {
        let mut nodes = self.nodes.values().map(|(node, _)| node);
        nodes.find(|node| node.member.offer().map(|(record, _)| record) == self.latest.as_ref())
    }

    fn misbehave(&mut self) {
        let (hosts, node) = (self.voters.len(), self.group[self.rng.usize(..self.group.len())]);
        let masters = self.nodes.iter().filter(|(_, (node, _))| node.role == Some(Role::Master));
        let master = self.rng.choice(Vec::from_iter(masters.map(|(&host, _)| host)));
        let (master, any) = (master.unwrap_or(node), self.rng.usize(..hosts));
        let freeze = (2 * TIMEOUT).mul_f64(self.rng.f64());
        let fault = match self.rng.u8(..16) {
            0 => Fault::Crash(master),
            1 => Fault::Restart(master),
            2 => Fault::Restart(node),
            3 => Fault::Partition(vec![master]),
            4 => Fault::Cut(master, node),
            5 => Fault::Cut(node, master),
            6 => Fault::Freeze(master, freeze),
            7 => Fault::Freeze(any, freeze),
            8 | 9 => {
                self.trace(format_args!("a failover is planned, to {node}"));
                return self.overseer.plan_failover(node);
            }
            10 if !std::mem::replace(&mut self.has_lost_votes, true) => {
                self.trace(format_args!("{any} loses its votes"));
                self.voters[any] = new_voter(&mut self.rng);
                Fault::Restart(any)
            }
            _ => Fault::random(&mut self.rng, hosts),
        };
        self.inflict(fault);
    }

    fn inflict(&mut self, fault: Fault) {
        self.trace(format_args!("{fault:?}"));
        fault.apply(&mut self.network, self.voters.len());
        self.overseer.inflict(&fault);
        if let Fault::Crash(host) | Fault::Restart(host) = fault {
            self.stop_node(host);
        }
        if let Fault::Restart(host) = fault {
            self.start_node(host);
        }
    }

    /// The disk is left with everything, as after a clean stop or under `appendfsync always`, or
    /// with an old snapshot, or with nothing.
    fn stop_node(&mut self, host: Host) {
        let Some((Node { member, mut stream, .. }, _)) = self.nodes.remove(&host) else { return };
        let is_intact = self.rng.bool();
        if !is_intact {
            match self.rng.bool() {
                true => stream.rewind(self.rng.usize(..=stream.values.len())),
                false => stream = Stream::empty(self.rng.u64(..)),
            }
            self.destroyed.insert(member.memory().copy);
        }
        self.trace(format_args!(
            "{host} keeps {} values, intact: {is_intact}",
            stream.values.len()
        ));
        let remembers = is_intact || self.flaw == Some(Flaw::KeepsItsId);
        self.disks
            .insert(host, Disk { stream, memory: remembers.then(|| member.memory().clone()) });
    }

    fn start_node(&mut self, host: Host) {
        let Some(disk) = self.disks.remove(&host) else { return };
        let node = Node::start(&self.network, host, self.rng.u64(..), self.policy, disk, self.flaw);
        self.nodes.insert(host, (node, None));
        self.consult(host);
    }

    fn step(&mut self) {
        self.overseer.run_for(STEP);
        let until = self.network.now() + STEP;
        while let Some(event) = self.network.next(until) {
            match event {
                Event::Packet(socket, Packet::Message(Message::Vote(request))) => {
                    let (response, _) = self.voters[socket.host].handle(*request).unwrap();
                    self.network.send(socket, Message::Voted(response.into()));
                }
                Event::Packet(socket, packet) => {
                    self.operate(socket.host, |node, network, _| {
                        node.receive(network, socket, packet)
                    });
                }
                Event::Timer(host) => self.operate(host, |_, _, _| {}),
            }
        }
        for index in 0..self.group.len() {
            let host = self.group[index];
            if self.network.is_awake(host) {
                self.consult(host);
                self.send_client(host);
            }
        }
    }

    /// Lets a node and its overseer tell each other what is new.
    fn consult(&mut self, host: Host) {
        if let Some(electorate) = self.overseer.poll_electorate(host) {
            self.operate(host, |node, network, _| {
                node.member.set_electorate(network.now(), electorate)
            });
        }
        let role = self.overseer.role(host);
        if self.nodes[&host].0.role != Some(role) {
            self.trace(format_args!("{host} is {role:?}"));
            self.operate(host, |node, network, _| node.assume(network, role));
        }
        let (node, reported) = self.nodes.get_mut(&host).expect("it runs");
        let condition = node.condition();
        if reported.replace(condition) != Some(condition) {
            self.overseer.report(host, condition);
        }
    }

    /// Every node that takes itself for a master has clients, on whichever side of a partition.
    fn send_client(&mut self, host: Host) {
        let is_master = self.nodes[&host].0.member.standing() != Standing::Following;
        if is_master && self.rng.u8(..8) == 0 {
            let appends = self.rng.bool().then_some(self.history.len() as Value);
            let start = self.network.elapsed();
            self.history.push(Operation { appends, start, outcome: Outcome::Unknown });
            self.operate(host, |node, network, history| node.execute(network, history));
        }
    }

    fn operate(
        &mut self,
        host: Host,
        input: impl FnOnce(&mut Node, &mut Network<Message>, &mut [Operation]),
    ) {
        let Some((node, _)) = self.nodes.get_mut(&host) else { return };
        let view = |node: &Node| {
            let memory = node.member.memory();
            (node.member.standing(), memory.copy, memory.record.as_ref().map(Record::version))
        };
        let before = view(node);
        input(node, &mut self.network, &mut self.history);
        node.carry_on(&mut self.network, &mut self.history);
        let after @ (standing, copy, version) = view(node);
        if version > self.latest.as_ref().map(Record::version) {
            self.latest.clone_from(&node.member.memory().record);
        }
        if after != before {
            let in_sync = node.member.is_in_sync();
            self.trace(format_args!(
                "{host}: {standing:?}, {copy:.6}, {version:?}, in sync: {in_sync}"
            ));
        }
    }

    fn trace(&self, what: Arguments<'_>) {
        if replaying() {
            println!("{:9.4} * {what}", self.network.elapsed().as_secs_f64());
        }
    }
}

fn new_voter(rng: &mut Rng) -> Voter {
    Voter::new(Id::from_bits(std::array::from_fn(|_| rng.u8(..))))
}
