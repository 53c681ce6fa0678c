//! A model of a Redis node: as much of it as a sentinel can see.

use std::collections::BTreeSet;
use std::fmt::Write;

use standfast_core::command::Error;
use standfast_core::resp::Reply;

use super::world::{address_of, host_at};
use crate::network::{Host, Network, Socket};

/// What a node has in its files.
#[derive(Clone, Copy, Debug)]
pub(super) struct NodeDisk {
    pub(super) master: Option<Host>,
    pub(super) priority: u32,
    /// The offset of its snapshot, if it is a Standfast node that knows it has been watched.
    pub(super) snapshot: Option<u64>,
}

#[derive(Debug)]
pub(super) struct Node {
    pub(super) disk: NodeDisk,
    pub(super) master: Option<Host>,
    pub(super) offset: u64,
    pub(super) loading: bool,
    /// Whether it has only what it found on its disk.
    pub(super) restarted: bool,
    /// What it says of `sync-replication`, if that is on. Tests play the voters' part.
    pub(super) sync: Option<SyncFields>,
    /// The names of the commands that it has been sent.
    pub(super) received: BTreeSet<String>,
    leaving: bool,
    run_id: u64,
    /// The sentinels that want to hear of changes.
    watchers: BTreeSet<Socket>,
    clients: BTreeSet<Socket>,
    subscribers: BTreeSet<Socket>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct SyncFields {
    pub(super) group: u64,
    /// The epoch of the record that it knows.
    pub(super) epoch: u64,
    /// Whether that record names it as the master.
    pub(super) is_recorded: bool,
    pub(super) is_member: bool,
    pub(super) offset: u64,
}

/// How replication stands for a node. It follows from the state of the other nodes.
pub(super) struct Replication {
    pub(super) link_up: bool,
    pub(super) replicas: Vec<Host>,
}

impl Node {
    pub(super) fn start(disk: NodeDisk, run_id: u64) -> Self {
        let (clients, subscribers, watchers, loading, leaving) = Default::default();
        let (master, offset, restarted) =
            (disk.master, disk.snapshot.unwrap_or(0), disk.snapshot.is_some());
        Self {
            disk,
            master,
            offset,
            loading,
            restarted,
            sync: None,
            received: BTreeSet::new(),
            leaving,
            run_id,
            watchers,
            clients,
            subscribers,
        }
    }

    /// Begins to shut down.
    pub(super) fn leave(&mut self, network: &mut Network<Vec<u8>>) {
        self.leaving = true;
        self.alert(network);
    }

    pub(super) fn alert(&self, network: &mut Network<Vec<u8>>) {
        let mut alert = Reply::default();
        alert.bulks(["standfast", "changed"]);
        self.watchers.iter().for_each(|&to| network.send(to, alert.as_bytes().into()));
    }

    pub(super) fn forget(&mut self, socket: Socket) {
        self.clients.remove(&socket);
        self.subscribers.remove(&socket);
        self.watchers.remove(&socket);
    }

    pub(super) fn serve(
        &mut self,
        network: &mut Network<Vec<u8>>,
        socket: Socket,
        words: &[&str],
        replication: Replication,
    ) {
        let mut reply = Reply::default();
        self.clients.insert(socket);
        let name = if words[0] == "CLIENT" { words[1] } else { words[0] };
        self.received.insert(name.to_owned());
        self.restarted &= !replication.link_up;
        match *words {
            ["PING"] if self.loading => reply.error(&Error::fixed("LOADING not yet")),
            ["PING"] if self.subscribers.contains(&socket) => reply.bulks(["pong", ""]),
            ["PING"] => reply.simple("PONG"),
            ["INFO"] => reply.bulk(self.info(&replication)),
            ["SUBSCRIBE", channel] => {
                self.subscribers.insert(socket);
                reply.bulks(["subscribe", channel, "1"]);
            }
            ["PUBLISH", channel, text] => {
                let mut message = Reply::default();
                message.bulks(["message", channel, text]);
                self.subscribers.iter().for_each(|&to| network.send(to, message.as_bytes().into()));
                reply.count(self.subscribers.len());
            }
            ["SLAVEOF", host, _] => {
                let master = (host != "NO").then(|| host_at(host));
                let known = master.is_some() && self.master == master;
                reply.simple(if known { "OK Already connected to specified master" } else { "OK" });
                self.master = master;
                self.restarted &= master.is_some();
            }
            ["FAILOVER", "TO", host, _, "TIMEOUT", _]
                if replication.replicas.contains(&host_at(host)) =>
            {
                self.master = Some(host_at(host));
                reply.ok();
            }
            ["FAILOVER", ..] => {
                reply.error(&Error::err("FAILOVER target HOST and PORT is not a replica."))
            }
            ["STANDFAST", "WATCH", ..] if self.disk.snapshot.is_some() => {
                self.watchers.insert(socket);
                reply.ok();
            }
            ["CONFIG", "REWRITE"] => {
                self.disk.master = self.master;
                reply.ok();
            }
            ["CLIENT", "KILL", "TYPE", kind] => {
                let mut victims = self.clients.clone();
                victims
                    .retain(|c| *c != socket && self.subscribers.contains(c) == (kind == "pubsub"));
                for &victim in &victims {
                    network.close(victim);
                    self.forget(victim);
                }
                reply.count(victims.len());
            }
            ["CLIENT", "SETNAME", _] => reply.ok(),
            _ => panic!("a sentinel sent {words:?} to a node"),
        }
        network.send(socket, reply.as_bytes().into());
    }

    fn info(&self, replication: &Replication) -> String {
        let Self { run_id, offset, restarted: unfit, .. } = *self;
        let priority = self.disk.priority;
        let mut text = format!("run_id:{run_id:040}\r\nmaster_repl_offset:{offset}\r\n");
        text += &match self.master.map(address_of) {
            None => "role:master\r\n".to_owned(),
            Some(master) => format!(
                "role:slave\r\nmaster_host:{}\r\nmaster_port:{}\r\nmaster_link_status:{}\r\n\
                 slave_repl_offset:{offset}\r\nslave_priority:{priority}\r\n",
                master.host,
                master.port,
                if replication.link_up { "up" } else { "down" },
            ),
        };
        let ours = [
            ("standfast_version", self.disk.snapshot.is_some()),
            ("restarted", self.restarted),
            ("master_unfit", unfit && self.master.is_none()),
            ("shutting_down", self.leaving),
        ];
        text.extend(ours.iter().filter(|(_, set)| *set).map(|(name, _)| format!("{name}:1\r\n")));
        if let Some(SyncFields { group, epoch, is_recorded, is_member, offset }) = self.sync {
            let state = match self.master {
                Some(_) => "following",
                None if is_recorded => "serving",
                None => "settling",
            };
            text += &format!(
                "sync_state:{state}\r\nsync_group:{group:040}\r\nsync_epoch:{epoch}\r\n\
                 sync_member:{}\r\nsync_members:a,b,c\r\nsync_record_version:2\r\n\
                 sync_position:{epoch}:{offset}\r\n",
                u8::from(is_member)
            );
        }
        for (n, replica) in replication.replicas.iter().copied().map(address_of).enumerate() {
            write!(text, "slave{n}:ip={},port={}\r\n", replica.host, replica.port).unwrap();
        }
        text
    }
}
