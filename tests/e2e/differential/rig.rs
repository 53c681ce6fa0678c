//! Our master beside the oracles, each with its replicas, and one script run on them all.

use std::collections::BTreeSet;

use super::Difference;
use super::data::Data;
use super::grammar::{Request, spell};
use super::judge::{is_defined, normalise, supporters};
use super::wire::{Connection, Reply};
use crate::harness::{Product, Server, wait_for};

const SETTINGS: [&str; 5] = [
    "enable-debug-command yes",
    "hll-sparse-max-bytes 300",
    "save \"\"",
    "notify-keyspace-events AEn",
    "proto-max-bulk-len 1mb",
];

/// The settings that decide when a value leaves its packed form.
const PACKING: [&str; 4] = [
    "hash-max-listpack-entries",
    "list-max-listpack-size",
    "set-max-intset-entries",
    "zset-max-listpack-entries",
];

#[derive(Clone)]
pub(super) struct Script {
    pub(super) protocol: &'static str,
    /// The value of each setting in [`PACKING`].
    pub(super) packing: &'static str,
    pub(super) requests: Vec<Request>,
}

struct Master {
    server: Server,
    replicas: Vec<Server>,
    client: Connection,
    subscriber: Connection,
}

impl Master {
    fn start(product: Product, replicas: &[Product]) -> Self {
        let server = Server::node(product, &SETTINGS);
        let replicaof = server.replicaof();
        let lines = [&SETTINGS[..], &[&replicaof]].concat();
        let replicas = replicas.iter().map(|&product| Server::node(product, &lines)).collect();
        let (client, mut subscriber) = (Connection::to(&server), Connection::to(&server));
        // Or each server would announce a key's expiry at a moment of its own.
        server.client().ok("DEBUG SET-ACTIVE-EXPIRE 0");
        subscriber.call(&["PSUBSCRIBE", "*"]);
        Self { server, replicas, client, subscriber }
    }

    /// Sends a request, and a message that marks the end of its events. A command that could block
    /// goes inside a transaction, where it cannot.
    fn send(&mut self, request: &[Vec<u8>], blocking: bool) {
        let line = |text: &str| Request::from_iter(text.split(' ').map(Vec::from));
        let all = [line("MULTI"), request.to_vec(), line("EXEC"), line("PUBLISH end end")];
        self.client.send(&if blocking {
            vec![&all[0], &all[1], &all[2], &all[3]]
        } else {
            vec![&all[1], &all[3]]
        });
    }

    /// The reply to what was sent, and its events.
    fn receive(&mut self, blocking: bool) -> (Reply, Reply) {
        let mut reply = self.client.read();
        if blocking {
            let (queued, mut results) = (self.client.read(), self.client.read());
            reply = results.items.pop().unwrap_or(queued);
        }
        self.client.read();
        let messages = std::iter::repeat_with(|| self.subscriber.read().items.split_off(2));
        let events = messages.take_while(|message| message[0].text != b"end").map(Reply::list);
        (reply, Reply::list(events.collect()))
    }

    /// Runs a request whose events do not matter.
    fn call(&mut self, request: &[impl AsRef<[u8]>]) -> Reply {
        self.send(&Request::from_iter(request.iter().map(|word| word.as_ref().to_vec())), false);
        self.receive(false).0
    }

    fn wait_for_replicas(&mut self) {
        let mark = fastrand::u64(..).to_string();
        let mut client = self.server.client();
        client.pipeline(["SELECT 15", &format!("SET mark {mark}")]);
        for replica in &self.replicas {
            let mut client = replica.client();
            wait_for("a replica to catch up", || {
                client.pipeline(["SELECT 15", "GET mark"])[1].as_str() == Some(&mark)
            });
        }
        self.call(&["PING"]);
    }
}

pub(super) struct Rig {
    /// Ours, and then the oracles from oldest to newest.
    masters: Vec<Master>,
}

impl Rig {
    /// Our master gets a replica of each product, and each oracle gets one of ours.
    pub(super) fn start(oracles: &[Product]) -> Self {
        let ours = Master::start(Product::Standfast, &[&[Product::Standfast], oracles].concat());
        let oracles = oracles.iter().map(|&product| Master::start(product, &[Product::Standfast]));
        let mut masters = Vec::from_iter([ours].into_iter().chain(oracles));
        masters.iter_mut().for_each(Master::wait_for_replicas);
        Self { masters }
    }

    /// Runs a script from an empty keyspace, and returns how many of its requests were compared.
    pub(super) fn run(&mut self, script: &Script) -> Result<usize, Difference> {
        for master in &mut self.masters {
            let packing = PACKING.map(|name| vec!["CONFIG", "SET", name, script.packing]);
            let reset = [vec!["FLUSHALL"], vec!["SELECT", "0"], vec!["HELLO", script.protocol]];
            for request in packing.iter().chain(&reset) {
                assert!(!master.call(request).is_error(), "{request:?}");
            }
        }
        let (mut compared, mut in_step) = (0, vec![true; self.masters.len() - 1]);
        for request in &script.requests {
            if is_defined(request, &mut self.masters[1].client) {
                in_step = self.step(request)?;
                compared += 1;
            }
            // Oracles that have parted ways may now hold different data.
            if in_step.contains(&false) {
                break;
            }
        }
        self.compare_data(&in_step).map(|()| compared)
    }

    /// Runs one request everywhere, and returns which oracles are sure to have our data still.
    fn step(&mut self, request: &[Vec<u8>]) -> Result<Vec<bool>, Difference> {
        let command = &*String::from_utf8_lossy(&request[0]);
        let blocking = ["bl", "br", "bz", "xread"].iter().any(|start| command.starts_with(start));
        let mut request = self.with_payload(request);
        let mut outcomes: Vec<(Reply, Reply)> = Vec::new();
        for master in &mut self.masters {
            master.send(&request, blocking);
            outcomes.push(master.receive(blocking));
            // The oracles are given the ID that we took from the clock.
            if let ("xadd", b'$') = (command, outcomes[0].0.kind)
                && let Some(id) = request.iter_mut().skip(2).find(|word| *word == b"*")
            {
                id.clone_from(&outcomes[0].0.text);
            }
        }
        if command == "spop" {
            self.pop_the_same(
                &request,
                &Vec::from_iter(outcomes.iter().map(|(reply, _)| reply.clone())),
            );
        }
        // Streams keep some state that changes without an event.
        let changed_nothing = outcomes.iter().all(|(_, events)| events.items.is_empty())
            && (!command.starts_with('x') || command == "xinfo");
        let outcomes = Vec::from_iter(outcomes.into_iter().map(|(mut reply, events)| {
            normalise(command, &request, &mut reply);
            Reply::list(vec![reply, events])
        }));
        let supporters = supporters(command, &outcomes[0], &outcomes[1..]);
        if !supporters.contains(&true) {
            let products =
                self.masters.iter().map(|master| format!("{:?}", master.server.product()));
            let what = format!("the reply and events of {}", spell(&request));
            return Err(Difference::new(command, &what, products.zip(&outcomes)));
        }
        Ok(Vec::from_iter(supporters.into_iter().map(|agrees| agrees || changed_nothing)))
    }

    /// Puts the `DUMP` of a key in the place of `@dump`: ours, or that of the oldest oracle.
    fn with_payload(&mut self, request: &[Vec<u8>]) -> Request {
        let mut request = request.to_vec();
        if let Some(at) = request.iter().position(|word| word == b"@dump") {
            let mut keys = self.masters[0].call(&["KEYS", "*"]).strings();
            keys.sort();
            let choice = request.iter().flatten().map(|&byte| usize::from(byte)).sum::<usize>();
            if let Some(key) = keys.get(choice / 2 % keys.len().max(1)) {
                request[at] = self.masters[choice % 2].call(&[b"DUMP", &key[..]]).text;
            }
        }
        request
    }

    /// Makes the oracles give back what `SPOP` took, and lose what it took from us.
    fn pop_the_same(&mut self, request: &[Vec<u8>], replies: &[Reply]) {
        let picks = |reply: &Reply| BTreeSet::from_iter(reply.strings());
        for (master, reply) in self.masters.iter_mut().zip(replies) {
            if picks(reply) != picks(&replies[0]) {
                for (command, reply) in [("SADD", reply), ("SREM", &replies[0])] {
                    master.call(
                        &[vec![command.into(), request[1].clone()], reply.strings()].concat(),
                    );
                }
            }
        }
    }

    /// Compares our data with that of the oracles in step, and each replica's with its master's.
    fn compare_data(&mut self, in_step: &[bool]) -> Result<(), Difference> {
        self.masters.iter_mut().for_each(Master::wait_for_replicas);
        let masters = self.masters.iter().zip([&true].into_iter().chain(in_step));
        let mut ours = None;
        for (master, _) in masters.filter(|(_, in_step)| **in_step) {
            let data = Data::of(&master.server, "master");
            for replica in &master.replicas {
                data.compare(&Data::of(replica, "replica"))?;
            }
            match &ours {
                None => ours = Some(data),
                Some(ours) => ours.compare(&data)?,
            }
        }
        Ok(())
    }
}
