//! Redis's `nodes.conf`, whose lines are also the reply to `CLUSTER NODES`.
//!
//! Redis 7.2 added `key=value` fields after the hostname. They are read but never written, because
//! Redis 7.0 would take them for part of the hostname. They come back by gossip. This node's shard ID,
//! and the slots that it has given away, go on the `vars` line, where every version skips what it
//! does not know.

use std::collections::HashSet;
use std::fmt;

use standfast_core::id::{Epoch, Id};
use standfast_core::slot::Slot;
use standfast_core::time::UnixMillis;

use crate::{
    Endpoint, Host, NodeFlags, PORT_OFFSET, SlotRange, SlotSet, Transfer, is_hostname, is_nodename,
};

const FLAG_NAMES: [(NodeFlags, &str); 8] = [
    (NodeFlags::MYSELF, "myself"),
    (NodeFlags::MASTER, "master"),
    (NodeFlags::REPLICA, "slave"),
    (NodeFlags::SUSPECTED, "fail?"),
    (NodeFlags::FAILED, "fail"),
    (NodeFlags::HANDSHAKE, "handshake"),
    (NodeFlags::NO_ADDRESS, "noaddr"),
    (NodeFlags::NO_FAILOVER, "nofailover"),
];

/// All that a node remembers over a restart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodesConf {
    pub(crate) myself: NodeLine,
    pub(crate) others: Vec<NodeLine>,
    /// The latest epoch that the node knew of.
    pub current_epoch: Epoch,
    /// The latest epoch in which it voted.
    pub last_vote_epoch: Epoch,
    pub(crate) given_away: SlotSet,
}

/// One node, as a line of text describes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeLine {
    pub(crate) id: Id,
    pub(crate) endpoint: Endpoint,
    pub(crate) hostname: String,
    pub(crate) nodename: String,
    pub(crate) shard: Option<Id>,
    pub(crate) flags: NodeFlags,
    pub(crate) master: Option<Id>,
    pub(crate) ping_sent: UnixMillis,
    pub(crate) pong_received: UnixMillis,
    pub(crate) config_epoch: Epoch,
    pub(crate) connected: bool,
    pub(crate) slots: SlotSet,
    pub(crate) transfers: Vec<(Slot, Transfer)>,
}

/// A `nodes.conf` that cannot be believed.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct DamagedConf {
    line: usize,
    problem: String,
}

impl NodesConf {
    /// The memory of a node that has never met another.
    pub fn fresh(id: Id, shard: Id) -> Self {
        let myself = NodeLine {
            flags: NodeFlags::MYSELF | NodeFlags::MASTER,
            shard: Some(shard),
            ..NodeLine::blank(id)
        };
        Self {
            myself,
            others: Vec::new(),
            current_epoch: Epoch(0),
            last_vote_epoch: Epoch(0),
            given_away: SlotSet::default(),
        }
    }

    /// The config epoch of this node's shard.
    pub fn config_epoch(&self) -> Epoch {
        self.myself.config_epoch
    }

    /// Reads a file that Standfast, Redis or Valkey wrote, for a bus with or without TLS.
    pub fn parse(file: &[u8], tls: bool) -> Result<Self, DamagedConf> {
        let (mut nodes, mut vars, mut last) = (Vec::new(), None, 1);
        for (text, line) in String::from_utf8_lossy(file).lines().zip(1..) {
            let damaged = |problem| DamagedConf { line, problem };
            match text.split_ascii_whitespace().collect::<Vec<_>>().as_slice() {
                [] => continue,
                ["vars", pairs @ ..] => vars = Some(Vars::parse(pairs).map_err(damaged)?),
                words => nodes.push((line, NodeLine::parse(words, tls).map_err(damaged)?)),
            }
            last = line;
        }
        let missing = |what| DamagedConf { line: last, problem: format!("the file ends {what}") };
        // The votes come last, so a file that was cut short would otherwise pass for a whole one.
        let vars = vars.ok_or_else(|| missing("without a `vars` line"))?;
        check_consistency(&nodes)?;
        let mut others: Vec<_> = nodes.into_iter().map(|(_, node)| node).collect();
        let mine = others.iter().position(NodeLine::is_myself);
        let mut myself =
            others.remove(mine.ok_or_else(|| missing("with no node marked `myself`"))?);
        myself.shard = myself.shard.or(vars.shard);
        let Vars { current_epoch, last_vote_epoch, given_away, .. } = vars;
        Ok(Self { myself, others, current_epoch, last_vote_epoch, given_away })
    }
}

impl fmt::Display for NodesConf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        [&self.myself]
            .into_iter()
            .chain(&self.others)
            .try_for_each(|node| writeln!(f, "{node}"))?;
        write!(
            f,
            "vars currentEpoch {} lastVoteEpoch {}",
            self.current_epoch, self.last_vote_epoch
        )?;
        self.myself.shard.iter().try_for_each(|shard| write!(f, " shardId {shard}"))?;
        for (index, range) in self.given_away.ranges().enumerate() {
            write!(f, "{}{range}", if index == 0 { " givenAway " } else { "," })?;
        }
        writeln!(f)
    }
}

fn check_consistency(nodes: &[(usize, NodeLine)]) -> Result<(), DamagedConf> {
    let listed = |id| nodes.iter().any(|(_, node)| node.id == id);
    let (mut ids, mut owned, mut found_myself) = (HashSet::new(), SlotSet::default(), false);
    for (line, node) in nodes {
        let problem = if !ids.insert(node.id) {
            "this node is listed twice"
        } else if node.slots.ranges().any(|range| owned.within(range).next().is_some()) {
            "a slot of this node also belongs to an earlier one"
        } else if node.master == Some(node.id) {
            "this node is its own master"
        } else if node.is_myself() && found_myself {
            "a second node is marked `myself`"
        } else if node.is_myself() && node.master.is_some_and(|master| !listed(master)) {
            "the master of this node is not listed"
        } else {
            found_myself |= node.is_myself();
            node.slots.ranges().for_each(|range| owned.insert(range));
            continue;
        };
        return Err(DamagedConf { line: *line, problem: problem.to_owned() });
    }
    Ok(())
}

struct Vars {
    current_epoch: Epoch,
    last_vote_epoch: Epoch,
    shard: Option<Id>,
    given_away: SlotSet,
}

impl Vars {
    fn parse(words: &[&str]) -> Result<Self, String> {
        let value = |name| words.as_chunks().0.iter().find(|[key, _]| *key == name).map(|p| p[1]);
        let epoch = |name| number(value(name).ok_or(format!("{name} has no value"))?, "an epoch");
        Ok(Self {
            current_epoch: epoch("currentEpoch")?,
            last_vote_epoch: epoch("lastVoteEpoch")?,
            shard: value("shardId").map(id).transpose()?,
            given_away: (value("givenAway").into_iter().flat_map(|list| list.split(',')))
                .map(|word| {
                    SlotRange::parse(word).ok_or_else(|| is_not(word, "a slot or a range of slots"))
                })
                .collect::<Result<_, _>>()?,
        })
    }
}

impl NodeLine {
    /// As it is shown to a client: see [`Endpoint::for_client`].
    pub fn for_client(self, differs: bool) -> Self {
        Self { endpoint: self.endpoint.for_client(differs), ..self }
    }

    fn blank(id: Id) -> Self {
        Self {
            id,
            endpoint: Endpoint::default(),
            hostname: String::new(),
            nodename: String::new(),
            shard: None,
            flags: NodeFlags::empty(),
            master: None,
            ping_sent: UnixMillis(0),
            pong_received: UnixMillis(0),
            config_epoch: Epoch(0),
            connected: false,
            slots: SlotSet::default(),
            transfers: Vec::new(),
        }
    }

    fn is_myself(&self) -> bool {
        self.flags.contains(NodeFlags::MYSELF)
    }

    fn parse(words: &[&str], tls: bool) -> Result<Self, String> {
        let [name, address, flags, master, ping, pong, epoch, link, slots @ ..] = words else {
            return Err(format!("a node needs eight fields, and this has {}", words.len()));
        };
        let mut node = Self {
            flags: flags.split(',').map(flag).collect::<Result<_, _>>()?,
            master: (*master != "-").then(|| id(master)).transpose()?,
            ping_sent: UnixMillis(number(ping, "a time")?),
            pong_received: UnixMillis(number(pong, "a time")?),
            config_epoch: number(epoch, "an epoch")?,
            connected: *link == "connected",
            ..Self::blank(id(name)?)
        };
        node.read_address(address, tls)?;
        for word in slots {
            node.read_slots(word).ok_or_else(|| is_not(word, "a slot or a range of slots"))?;
        }
        Ok(node)
    }

    /// Reads `ip:port@bus-port[,hostname[,key=value]...]`.
    fn read_address(&mut self, word: &str, tls: bool) -> Result<(), String> {
        let mut parts = word.split(',');
        self.endpoint =
            parts.next().and_then(endpoint).ok_or_else(|| is_not(word, "an address"))?;
        self.hostname = parts.next().filter(|name| is_hostname(name)).unwrap_or("").to_owned();
        for field in parts {
            match field.split_once('=').ok_or_else(|| is_not(field, "a key=value field"))? {
                ("shard-id", shard) => self.shard = Some(id(shard)?),
                ("nodename", name) if is_nodename(name) => self.nodename = name.to_owned(),
                // Redis 7.2 puts the plain port first even if the bus has TLS.
                (kind @ ("tls-port" | "tcp-port"), port) => {
                    let (other_port, is_first) =
                        (number(port, "a port")?, (kind == "tls-port") == tls);
                    if other_port != self.endpoint.port {
                        self.endpoint =
                            Endpoint { other_port, ..self.endpoint }.for_client(is_first);
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn read_slots(&mut self, word: &str) -> Option<()> {
        if let Some(open) = word.strip_prefix('[') {
            let open = open.strip_suffix(']')?;
            let (number, transfer) = match open.split_once("->-") {
                Some((number, to)) => (number, Transfer::MigratingTo(id(to).ok()?)),
                None => {
                    let (number, from) = open.split_once("-<-")?;
                    (number, Transfer::ImportingFrom(id(from).ok()?))
                }
            };
            self.transfers.push((Slot::parse(number)?, transfer));
        } else {
            self.slots.insert(SlotRange::parse(word)?);
        }
        Some(())
    }
}

impl fmt::Display for NodeLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.id, self.endpoint)?;
        if !self.hostname.is_empty() {
            write!(f, ",{}", self.hostname)?;
        }
        let set = FLAG_NAMES.iter().filter(|(flag, _)| self.flags.contains(*flag));
        let flags = set.map(|(_, name)| *name).collect::<Vec<_>>().join(",");
        write!(
            f,
            " {} {} {} {} {} {}",
            if flags.is_empty() { "noflags" } else { &flags },
            self.master.as_ref().map_or("-", Id::as_str),
            self.ping_sent.0,
            self.pong_received.0,
            self.config_epoch,
            if self.connected { "connected" } else { "disconnected" },
        )?;
        self.slots.ranges().try_for_each(|range| write!(f, " {range}"))?;
        self.transfers.iter().try_for_each(|(slot, transfer)| match transfer {
            Transfer::MigratingTo(id) => write!(f, " [{slot}->-{id}]"),
            Transfer::ImportingFrom(id) => write!(f, " [{slot}-<-{id}]"),
        })
    }
}

fn endpoint(text: &str) -> Option<Endpoint> {
    let (host, ports) = text.rsplit_once(':')?;
    let (port, bus_port) = match ports.split_once('@') {
        Some((port, bus_port)) => (port.parse().ok()?, bus_port.parse().ok()?),
        None => ports.parse().ok().and_then(|p: u16| Some((p, p.checked_add(PORT_OFFSET)?)))?,
    };
    Some(Endpoint { host: Host::new(host.as_bytes())?, port, bus_port, other_port: 0 })
}

fn flag(name: &str) -> Result<NodeFlags, String> {
    let known = FLAG_NAMES.iter().find(|(_, known)| *known == name).map(|(flag, _)| *flag);
    known.or((name == "noflags").then(NodeFlags::empty)).ok_or_else(|| is_not(name, "a flag"))
}

fn id(text: &str) -> Result<Id, String> {
    Id::parse(text.as_bytes()).ok_or_else(|| is_not(text, "an ID of 40 digits"))
}

fn number<T: std::str::FromStr>(text: &str, what: &str) -> Result<T, String> {
    text.parse().map_err(|_| is_not(text, what))
}

fn is_not(text: &str, what: &str) -> String {
    format!("{:?} is not {what}", text.chars().take(80).collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Spells out `A`, `B` and `C` as IDs.
    fn file(text: &str) -> String {
        ["A", "B", "C"].iter().fold(text.into(), |text, id| text.replace(id, &id.repeat(40)))
    }

    fn parse(text: &str) -> Result<NodesConf, DamagedConf> {
        NodesConf::parse(file(text).as_bytes(), false)
    }

    #[test]
    fn the_first_port_is_the_one_that_is_like_the_bus() {
        for (address, ports) in
            [("1@9,,tls-port=3", (3, 1)), ("0@9,,tls-port=3", (3, 0)), ("3@9", (3, 0))]
        {
            let text = format!(
                "A 10.0.0.1:{address} myself,master - 0 0 0 connected\n\
                 vars currentEpoch 0 lastVoteEpoch 0"
            );
            let endpoint = NodesConf::parse(file(&text).as_bytes(), true).unwrap().myself.endpoint;
            assert_eq!((endpoint.port, endpoint.other_port), ports);
        }
    }

    const OURS: &str = "\
        A 10.0.0.1:6379@16379,one.test myself,master - 0 0 3 connected 0-9 11 [11->-B] [12-<-B]\n\
        B ::1:6380@7000 master,fail - 5 6 2 disconnected 12-16383\n\
        C :0@0 slave,noaddr,nofailover A 0 0 3 disconnected\n\
        vars currentEpoch 4 lastVoteEpoch 2 shardId C\n";

    #[test]
    fn a_file_is_written_as_it_was_read() {
        assert_eq!(parse(OURS).unwrap().to_string(), file(OURS));
    }

    #[test]
    fn fields_of_newer_servers_are_read_but_not_written() {
        let conf = parse(
            "A 10.0.0.1:1@2,,tls-port=3,nodename=alpha,shard-id=B,zone=x myself,master - 0 0 0 \
             connected\r\nvars currentEpoch 0 lastVoteEpoch 0\r\n",
        )
        .unwrap();
        assert_eq!((conf.myself.nodename.as_str(), conf.myself.endpoint.other_port), ("alpha", 3));
        let written = "A 10.0.0.1:1@2 myself,master - 0 0 0 connected\n\
                       vars currentEpoch 0 lastVoteEpoch 0 shardId B\n";
        assert_eq!(conf.to_string(), file(written));
    }

    #[test]
    fn damage_names_its_line() {
        for (good, bad, line) in [
            ("0-9", "9-0", 1),
            ("myself,master -", "myself,slave A", 1),
            ("12-16383", "12-16384", 2),
            ("12-16383", "11-16383", 2),
            ("master,fail", "master,fial", 2),
            ("master,fail", "myself,master", 2),
            ("::1:6380", "::1:99999", 2),
            ("C :0@0", "B :0@0", 3),
            (" 3 disconnected", "", 3),
            ("lastVoteEpoch 2", "lastVoteEpoch x", 4),
            ("myself,", "", 4),
            ("vars currentEpoch 4 lastVoteEpoch 2 shardId C\n", "", 3),
        ] {
            assert_eq!(parse(&OURS.replace(good, bad)).unwrap_err().line, line, "{bad}");
        }
    }
}
