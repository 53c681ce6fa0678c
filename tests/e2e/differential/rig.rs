//! Our master beside the oracle, each with its replicas, and one script run on both.

use std::collections::BTreeSet;

use super::Difference;
use super::data::Data;
use super::grammar::{Request, spell};
use super::judge::{is_defined, normalise, same};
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

    /// The reply to a request, and its events, whose end a message marks. A command that could
    /// block goes inside a transaction, where it cannot.
    fn exchange(&mut self, request: &[Vec<u8>], blocking: bool) -> (Reply, Reply) {
        let line = |text: &str| Request::from_iter(text.split(' ').map(Vec::from));
        let all = [line("MULTI"), request.to_vec(), line("EXEC"), line("PUBLISH end end")];
        self.client.send(&if blocking {
            vec![&all[0], &all[1], &all[2], &all[3]]
        } else {
            vec![&all[1], &all[3]]
        });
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
        self.exchange(&Request::from_iter(request.iter().map(|w| w.as_ref().to_vec())), false).0
    }

    /// The data, once each replica has been seen to hold the same.
    fn replicated_data(&mut self) -> Result<Data, Difference> {
        self.wait_for_replicas();
        let data = Data::of(&self.server, "master");
        self.replicas.iter().try_for_each(|replica| data.compare(&Data::of(replica, "replica")))?;
        Ok(data)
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
    ours: Master,
    oracle: Master,
}

impl Rig {
    /// Our master gets a replica of ours and of each of `peers`, and the oracle gets one of ours.
    pub(super) fn start(oracle: Product, peers: &[Product]) -> Self {
        let mut rig = Self {
            ours: Master::start(Product::Standfast, &[&[Product::Standfast], peers].concat()),
            oracle: Master::start(oracle, &[Product::Standfast]),
        };
        rig.masters().into_iter().for_each(Master::wait_for_replicas);
        rig
    }

    fn masters(&mut self) -> [&mut Master; 2] {
        [&mut self.ours, &mut self.oracle]
    }

    /// Runs a script from an empty keyspace, and returns how many of its requests were compared.
    pub(super) fn run(&mut self, script: &Script) -> Result<usize, Difference> {
        for master in self.masters() {
            let packing = PACKING.map(|name| vec!["CONFIG", "SET", name, script.packing]);
            let reset = [vec!["FLUSHALL"], vec!["SELECT", "0"], vec!["HELLO", script.protocol]];
            for request in packing.iter().chain(&reset) {
                assert!(!master.call(request).is_error(), "{request:?}");
            }
        }
        let mut compared = 0;
        for request in &script.requests {
            if is_defined(request, &mut self.oracle.client) {
                self.step(request)?;
                compared += 1;
            }
        }
        self.compare_data().map(|()| compared)
    }

    fn step(&mut self, request: &[Vec<u8>]) -> Result<(), Difference> {
        let command = &*String::from_utf8_lossy(&request[0]);
        let blocking = ["bl", "br", "bz", "xread"].iter().any(|start| command.starts_with(start));
        let mut request = self.with_payload(request);
        let ours = self.ours.exchange(&request, blocking);
        // The oracle is given the ID that we took from the clock.
        if let ("xadd", b'$') = (command, ours.0.kind)
            && let Some(id) = request.iter_mut().skip(2).find(|word| *word == b"*")
        {
            id.clone_from(&ours.0.text);
        }
        let theirs = self.oracle.exchange(&request, blocking);
        if command == "spop" {
            self.pop_the_same(&request, &ours.0, &theirs.0);
        }
        let outcomes = [ours, theirs].map(|(mut reply, events)| {
            normalise(command, &request, &mut reply);
            Reply::list(vec![reply, events])
        });
        if same(command, &outcomes[0], &outcomes[1]) {
            return Ok(());
        }
        let products = self.masters().map(|master| format!("{:?}", master.server.product()));
        let what = format!("the reply and events of {}", spell(&request));
        Err(Difference::new(command, &what, products.into_iter().zip(&outcomes)))
    }

    /// Puts the `DUMP` of a key in the place of `@dump`: ours, or the oracle's.
    fn with_payload(&mut self, request: &[Vec<u8>]) -> Request {
        let mut request = request.to_vec();
        if let Some(at) = request.iter().position(|word| word == b"@dump") {
            let mut keys = self.ours.call(&["KEYS", "*"]).strings();
            keys.sort();
            let choice = request.iter().flatten().map(|&byte| usize::from(byte)).sum::<usize>();
            if let Some(key) = keys.get(choice / 2 % keys.len().max(1)) {
                // Redis 7.0 cannot read a later version's.
                let is_old = |replica: &Server| replica.product() == Product::Redis7;
                let source = if self.ours.replicas.iter().any(is_old) { 0 } else { choice % 2 };
                request[at] = self.masters()[source].call(&[b"DUMP", &key[..]]).text;
            }
        }
        request
    }

    /// Makes the oracle give back what `SPOP` took, and lose what it took from us.
    fn pop_the_same(&mut self, request: &[Vec<u8>], ours: &Reply, theirs: &Reply) {
        if BTreeSet::from_iter(ours.strings()) != BTreeSet::from_iter(theirs.strings()) {
            for (command, reply) in [("SADD", theirs), ("SREM", ours)] {
                let start = vec![command.into(), request[1].clone()];
                self.oracle.call(&[start, reply.strings()].concat());
            }
        }
    }

    /// Compares each replica's data with its master's, and ours with the oracle's.
    fn compare_data(&mut self) -> Result<(), Difference> {
        let [ours, theirs] = self.masters().map(Master::replicated_data);
        ours?.compare(&theirs?)
    }
}
