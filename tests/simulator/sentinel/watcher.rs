//! Drives the production sentinel on the simulated network, with a disk that takes its time.

use std::collections::{BTreeMap, VecDeque};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use standfast_core::command::Table;
use standfast_core::resp::{Frame, Reply};
use standfast_sentinel::config::Config;
use standfast_sentinel::machine::{
    ConnectionEvent, ConnectionId, Environment, Event, Handler, Output, Release, Sentinel, commands,
};

use super::world::{PORT, address_of, frame, host_at};
use crate::network::{Host, Network, Packet, Socket};

static COMMANDS: LazyLock<Table<Handler>> = LazyLock::new(|| Table::new(commands()));

struct Save {
    config: Config,
    ends: Instant,
    /// How many of the held replies were made before it began.
    covers: usize,
}

pub(super) struct Watcher {
    pub(super) machine: Sentinel,
    /// What a crash leaves.
    pub(super) disk: Config,
    pub(super) save_time: Duration,
    pub(super) disk_full: bool,
    /// The process does nothing until then.
    pub(super) frozen_until: Instant,
    host: Host,
    /// A save that is under way. A crash loses it.
    saving: Option<Save>,
    inbox: VecDeque<(Socket, Packet<Vec<u8>>)>,
    replies: Vec<(Socket, Release, Reply)>,
    connections: BTreeMap<Socket, ConnectionId>,
    sockets: BTreeMap<ConnectionId, Socket>,
}

impl Watcher {
    pub(super) fn start(host: Host, disk: Config, seed: u64, on_crash: bool, now: Instant) -> Self {
        let environment = Environment {
            port: PORT,
            own_password: None,
            failover_on_crash: on_crash,
            seed,
            is_executable: |_| false,
        };
        Self {
            machine: Sentinel::new(disk.clone(), environment, now),
            disk,
            save_time: Duration::from_micros(500 + seed % 5000),
            disk_full: false,
            frozen_until: now,
            host,
            saving: None,
            inbox: VecDeque::new(),
            replies: Vec::new(),
            connections: BTreeMap::new(),
            sockets: BTreeMap::new(),
        }
    }

    pub(super) fn receive(&mut self, socket: Socket, packet: Packet<Vec<u8>>) {
        self.inbox.push_back((socket, packet));
    }

    /// Does all that can be done now, and returns the events that were published.
    pub(super) fn run(&mut self, network: &mut Network<Vec<u8>>) -> Vec<Event> {
        let (now, mut events) = (network.now(), Vec::new());
        if now < self.frozen_until {
            network.set_timer(self.host, Some(self.frozen_until));
            return events;
        }
        if let Some(save) = self.saving.take_if(|save| save.ends <= now) {
            self.finish_save(now, save);
        }
        while let Some((socket, packet)) = self.inbox.pop_front() {
            self.handle(now, socket, packet);
        }
        self.machine.handle_timeout(now);
        self.release_replies(network);
        if let Some(config) = self.machine.poll_save() {
            self.saving = Some(Save { config, ends: now + self.save_time, covers: self.held() });
        }
        self.carry_out(network, &mut events);
        let save_ends = self.saving.as_ref().map(|save| save.ends);
        network
            .set_timer(self.host, save_ends.into_iter().chain(self.machine.poll_timeout()).min());
        events
    }

    fn held(&self) -> usize {
        self.replies.iter().filter(|(_, release, _)| *release == Release::OnceSaved).count()
    }

    fn finish_save(&mut self, now: Instant, save: Save) {
        let held = self.replies.iter_mut().filter(|(_, release, _)| *release == Release::OnceSaved);
        for (_, release, reply) in held.take(save.covers) {
            *release = Release::Now;
            if self.disk_full {
                *reply.buffer() = b"-ERR not saved\r\n".into();
            }
        }
        if !self.disk_full {
            self.disk = save.config;
        }
        self.machine.handle_saved(now, !self.disk_full);
    }

    pub(super) fn execute(&mut self, now: Instant, args: &[&[u8]]) -> (Release, Reply) {
        let mut reply = Reply::default();
        let release = match COMMANDS.resolve(args).map(|command| command.handler) {
            Ok(Some(handler)) => self.machine.execute(now, handler, args, &mut reply),
            // PING and CLIENT SETNAME belong to the server around the machine.
            _ => {
                reply.simple("PONG");
                Release::Now
            }
        };
        (release, reply)
    }

    fn handle(&mut self, now: Instant, socket: Socket, packet: Packet<Vec<u8>>) {
        if let Some(&id) = self.connections.get(&socket) {
            let ip = |host| address_of(host).host.parse().unwrap();
            let event = match packet {
                Packet::Opened => {
                    ConnectionEvent::Opened { local: ip(socket.host), remote: ip(socket.remote) }
                }
                Packet::Message(bytes) => ConnectionEvent::Received(frame(&bytes)),
                Packet::Refused => ConnectionEvent::Refused,
                Packet::Closed => ConnectionEvent::Lost,
            };
            self.machine.handle_connection(now, id, event);
        } else if let (false, Packet::Message(bytes)) = (socket.outbound, packet) {
            let request = frame(&bytes);
            let args: Vec<_> =
                request.as_array().unwrap().iter().flat_map(Frame::as_bytes).collect();
            let (release, reply) = self.execute(now, &args);
            self.replies.push((socket, release, reply));
        }
    }

    /// Sends each reply that is not held, nor behind one that is.
    fn release_replies(&mut self, network: &mut Network<Vec<u8>>) {
        let mut blocked = Vec::new();
        self.replies.retain(|(socket, release, reply)| {
            let waits = *release == Release::OnceSaved || blocked.contains(socket);
            if waits {
                blocked.push(*socket);
            } else {
                network.send(*socket, reply.as_bytes().into());
            }
            waits
        });
    }

    fn carry_out(&mut self, network: &mut Network<Vec<u8>>, events: &mut Vec<Event>) {
        while let Some(output) = self.machine.poll_output() {
            match output {
                Output::Connect(id, address) => {
                    let socket = network.connect(self.host, host_at(&address.host));
                    self.connections.insert(socket, id);
                    self.sockets.insert(id, socket);
                }
                Output::Send(id, bytes) => network.send(self.sockets[&id], bytes),
                Output::Close(id) => {
                    let socket = self.sockets.remove(&id).expect("the connection was asked for");
                    self.connections.remove(&socket);
                    network.close(socket);
                }
                Output::Publish(event) => events.push(event),
                Output::RunScript(..) | Output::KillScript(_) => panic!("no script is configured"),
            }
        }
    }
}
