//! A model of a Redis node: as much of it as a sentinel can see.

use std::collections::BTreeSet;
use std::fmt::Write;

use standfast_core::command::Error;
use standfast_core::resp::Reply;

use super::world::{address_of, host_at};
use crate::network::{Host, Network, Socket};

/// What a node has in its configuration file.
#[derive(Clone, Copy, Debug)]
pub(super) struct NodeDisk {
    pub(super) master: Option<Host>,
    pub(super) priority: u32,
}

#[derive(Debug)]
pub(super) struct Node {
    pub(super) disk: NodeDisk,
    pub(super) master: Option<Host>,
    pub(super) offset: u64,
    pub(super) loading: bool,
    run_id: u64,
    clients: BTreeSet<Socket>,
    subscribers: BTreeSet<Socket>,
}

/// How replication stands for a node. It follows from the state of the other nodes.
pub(super) struct Replication {
    pub(super) link_up: bool,
    pub(super) replicas: Vec<Host>,
}

impl Node {
    pub(super) fn start(disk: NodeDisk, run_id: u64) -> Self {
        let (clients, subscribers) = Default::default();
        Self { disk, master: disk.master, offset: 0, loading: false, run_id, clients, subscribers }
    }

    pub(super) fn forget(&mut self, socket: Socket) {
        self.clients.remove(&socket);
        self.subscribers.remove(&socket);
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
        let Self { run_id, offset, disk: NodeDisk { priority, .. }, .. } = self;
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
        for (n, replica) in replication.replicas.iter().copied().map(address_of).enumerate() {
            write!(text, "slave{n}:ip={},port={}\r\n", replica.host, replica.port).unwrap();
        }
        text
    }
}
