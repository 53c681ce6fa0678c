//! All of a server's data, down to pending entries and the expiry of fields.

use super::Difference;
use super::grammar::{Request, spell};
use super::judge::{normalise, same, same_values, without_delivery_counts};
use super::wire::{Connection, Reply};
use crate::harness::{Product, Server};

pub(super) struct Data {
    owner: String,
    /// Redis does not tell its replicas when a consumer reads its pending entries again.
    replicates_rereading: bool,
    /// The requests that read it, with their replies.
    parts: Vec<(Request, Reply)>,
}

impl Data {
    pub(super) fn of(server: &Server, role: &str) -> Self {
        let (mut client, mut parts) = (Connection::to(server), Vec::new());
        let mut read = |lines: &[&str], key: &[u8]| {
            let word = |word: &str| if word == "key" { key.to_vec() } else { word.into() };
            let requests = Vec::from_iter(
                lines.iter().map(|line| Request::from_iter(line.split(' ').map(word))),
            );
            client.send(&requests);
            for request in requests {
                let mut reply = client.read();
                normalise(&String::from_utf8_lossy(&request[0]), &request, &mut reply);
                parts.push((request, reply));
            }
            parts.last().unwrap().1.clone()
        };
        for select in ["select 0", "select 1"] {
            for key in read(&[select, "keys *"], b"").strings() {
                let lines: &[_] = match &read(&["pexpiretime key", "type key"], &key).text[..] {
                    b"string" => &["get key"],
                    b"list" => &["lrange key 0 -1"],
                    b"set" => &["smembers key"],
                    b"zset" => &["zrange key 0 -1 withscores"],
                    b"hash" => &["hgetall key", "hpexpiretime key FIELDS 6 a b c 1 2 3"],
                    _ => &[
                        "xrange key - +",
                        "xinfo stream key",
                        "xpending key G1 - + 1000",
                        "xpending key G2 - + 1000",
                    ],
                };
                read(lines, &key);
            }
        }
        let replicates_rereading = server.product() == Product::Standfast;
        Self { owner: format!("{:?} {role}", server.product()), replicates_rereading, parts }
    }

    pub(super) fn compare(&self, other: &Self) -> Result<(), Difference> {
        for ((request, a), (_, b)) in self.parts.iter().zip(&other.parts) {
            let command = &*String::from_utf8_lossy(&request[0]);
            let is_unknown =
                [a, b].iter().any(|reply| reply.text.starts_with(b"ERR unknown command"));
            let is_same = match command {
                "zrange" => same_values(a, b),
                "xpending" if !self.replicates_rereading => {
                    without_delivery_counts(a) == without_delivery_counts(b)
                }
                _ => same(command, a, b),
            };
            if !(is_unknown || is_same) {
                let topic = format!("{command} on {} and {}", self.owner, other.owner);
                let replies = [(self.owner.clone(), a), (other.owner.clone(), b)].into_iter();
                return Err(Difference::new(
                    &topic,
                    &format!("in the end, {}", spell(request)),
                    replies,
                ));
            }
        }
        Ok(())
    }
}
