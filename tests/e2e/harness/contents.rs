//! Everything that a server holds, in a form that compares equal across products.

use std::collections::{BTreeMap, BTreeSet};

use standfast_core::words::quote;

use super::{Client, Server, show};

/// From `db0 "key"` to the key's type, value and time of expiry.
pub(crate) type Contents = BTreeMap<String, String>;

/// Reads every key of every database of a master, a replica or a cluster node.
#[track_caller]
pub(crate) fn contents(server: &Server) -> Contents {
    server.client().contents()
}

impl Client {
    /// As [`contents`], on this RESP2 connection, which is left in the last database with keys.
    #[track_caller]
    pub(crate) fn contents(&mut self) -> Contents {
        // A replica in a cluster needs this, and elsewhere its refusal does no harm.
        self.call("READONLY");
        let mut contents = Contents::new();
        let keyspace = self.text("INFO keyspace");
        for (db, _) in keyspace.lines().filter_map(|l| l.strip_prefix("db")?.split_once(':')) {
            self.ok(&format!("SELECT {db}"));
            let keys = self.quoted_keys();
            let types = self.pipeline(keys.iter().map(|key| format!("TYPE {key}")));
            let expiries = self.pipeline(keys.iter().map(|key| format!("PEXPIRETIME {key}")));
            let types: Vec<_> = types.iter().map(show).collect();
            let values = self.pipeline(keys.iter().zip(&types).map(|(key, t)| read(t, key)));
            for (((key, kind), value), expiry) in keys.iter().zip(types).zip(values).zip(expiries) {
                let items = value.as_array().map(|items| items.iter().map(show).collect());
                let value = canonical(&kind, items.unwrap_or_else(|| vec![show(&value)]));
                let entry = format!("{kind} {value:?} expires{}", show(&expiry));
                contents.insert(format!("db{db} {key}"), entry);
            }
        }
        contents
    }

    fn quoted_keys(&mut self) -> BTreeSet<String> {
        let (mut keys, mut cursor) = (BTreeSet::new(), "0".to_owned());
        loop {
            let reply = self.ok(&format!("SCAN {cursor} COUNT 1000"));
            let Some([next, page]) = reply.as_array() else { panic!("SCAN gave {reply:?}") };
            keys.extend(page.as_array().unwrap().iter().map(|key| quote(key.as_bytes().unwrap())));
            cursor = show(next);
            if cursor == "0" {
                return keys;
            }
        }
    }
}

/// The command that reads the whole of a key.
fn read(kind: &str, key: &str) -> String {
    match kind {
        "list" => format!("LRANGE {key} 0 -1"),
        "set" => format!("SMEMBERS {key}"),
        "hash" => format!("HGETALL {key}"),
        "zset" => format!("ZRANGE {key} 0 -1 WITHSCORES"),
        "stream" => format!("XRANGE {key} - +"),
        _ => format!("GET {key}"),
    }
}

/// Removes what may differ between equal values: their order, and how a score is spelled.
fn canonical(kind: &str, mut items: Vec<String>) -> Vec<String> {
    match kind {
        "set" => items.sort(),
        "hash" => items.as_chunks_mut::<2>().0.sort(),
        "zset" => {
            for [_, score] in items.as_chunks_mut().0 {
                *score = score.parse::<f64>().expect("a score").to_string();
            }
        }
        _ => {}
    }
    items
}
