//! A master, two replicas and three sentinels.

use std::cell::RefCell;
use std::collections::HashMap;

use anyhow::Result;
use standfast_cluster::admin::{Session, Subscription};
use standfast_core::id::Epoch;
use standfast_core::info::Info;
use standfast_core::settings::Daemon;

use super::member::{CONFIG, HOST, Member, shut_down_all};
use super::{Deployment, Options, Timeline};
use crate::output::{or_dash, say};

const BASE_PORT: u16 = 7380;
const NAME: &str = "mymaster";
const NODES: usize = 3;
const SENTINELS: usize = 3;

pub(super) struct Group {
    /// The nodes, then the sentinels.
    members: Vec<Member>,
    /// One for each sentinel, made before anything can happen. Empty until all has started.
    subscriptions: Vec<RefCell<Subscription>>,
}

/// Which node is the master, as of which epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Record {
    epoch: Epoch,
    master: usize,
}

impl Record {
    /// Reads the file of the sentinel that is `member` of the group. Its own port tells the
    /// base port, which may not be today's.
    fn parse(config: &str, member: usize) -> Option<Self> {
        let (mut own_port, mut master_port, mut epoch) = (None, None, Epoch::default());
        for line in config.replace('"', "").lines() {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["port", port] => own_port = port.parse::<u16>().ok(),
                ["sentinel", "monitor", NAME, _, port, _] => master_port = port.parse::<u16>().ok(),
                ["sentinel", "config-epoch", NAME, number] => epoch = number.parse().ok()?,
                _ => {}
            }
        }
        let master = (usize::from(master_port?) + member).checked_sub(own_port?.into())?;
        (master < NODES).then_some(Self { epoch, master })
    }
}

impl Group {
    fn nodes(&self) -> &[Member] {
        &self.members[..NODES]
    }

    fn sentinels(&self) -> &[Member] {
        &self.members[NODES..]
    }

    /// The newest record in any sentinel's file: one that was killed may have missed a failover.
    fn recall(&self) -> Result<Record> {
        let mut records = Vec::new();
        for (member, sentinel) in (NODES..).zip(self.sentinels()) {
            records.extend(Record::parse(&sentinel.read(CONFIG)?, member));
        }
        Ok(records.into_iter().max_by_key(|record| record.epoch).unwrap_or_default())
    }

    fn remember(&self, Record { epoch, master }: Record) -> Result<()> {
        let port = self.members[master].address.port;
        let lines = format!(
            "sentinel monitor {NAME} {HOST} {port} 2\n\
             sentinel down-after-milliseconds {NAME} 1000\n\
             sentinel failover-timeout {NAME} 5000\n\
             sentinel config-epoch {NAME} {epoch}\n\
             sentinel current-epoch {epoch}\n"
        );
        self.sentinels().iter().try_for_each(|sentinel| sentinel.configure("", &lines))
    }

    /// A master that was killed has stale files, or none. If no failover has replaced it, the
    /// most current node must succeed it now, or the next start would wipe the replicas.
    async fn settle_succession(&self, session: &Session) -> Result<()> {
        let record = self.recall()?;
        let mut candidates = Vec::new();
        for (index, node) in self.nodes().iter().enumerate() {
            let Some(info) = node.replication(session).await else { continue };
            let is_master = info.get("role") == Some("master");
            let offset = info.parsed::<u64>("master_repl_offset");
            candidates.push((is_master && index == record.master, offset, is_master, index));
        }
        match candidates.into_iter().max() {
            Some((.., master)) if master != record.master => {
                self.remember(Record { epoch: record.epoch.next(), master })
            }
            _ => Ok(()),
        }
    }

    /// An event in plain words, unless it is a detail.
    fn describe(&self, event: &str, payload: &str) -> Option<String> {
        let words: Vec<_> = payload.split(' ').collect();
        // Most events give `kind name host port`, and a switch `group host port host port`.
        let port = words.get(if event == "+switch-master" { 4 } else { 3 })?;
        let subject =
            self.members.iter().find(|member| member.address.port.to_string() == *port)?;
        let predicate = match event {
            "+sdown" => "does not answer",
            "-sdown" => "answers again",
            "+odown" => "is down, a quorum of sentinels agrees",
            "+elected-leader" => "is to be replaced, and a sentinel is elected to do it",
            "+selected-slave" => "is the best replica",
            "+promoted-slave" => "is promoted",
            "+slave-reconf-done" | "+convert-to-slave" => "follows the new master",
            "+switch-master" => "is the master now",
            _ if event.starts_with("-failover-abort") => "was not replaced by this attempt",
            _ => return None,
        };
        Some(format!("{subject} {predicate} [{event}]"))
    }
}

impl Deployment for Group {
    const NAME: &str = "sentinel";

    fn new(options: &Options) -> Self {
        let nodes = (1..=NODES).map(|n| (Daemon::Node, format!("node-{n}")));
        let sentinels = (1..=SENTINELS).map(|n| (Daemon::Sentinel, format!("sentinel-{n}")));
        let members = nodes.chain(sentinels).zip(options.base_port.unwrap_or(BASE_PORT)..=u16::MAX);
        let members =
            members.map(|((daemon, name), port)| Member::new(daemon, name, options, port));
        Self { members: members.collect(), subscriptions: Vec::new() }
    }

    fn members(&self) -> &[Member] {
        &self.members
    }

    async fn start(&mut self, session: &Session) -> Result<()> {
        let record = self.recall()?;
        self.remember(record)?;
        let master = &self.members[record.master];
        master.configure("", "")?;
        master.spawn()?;
        master.await_info(session, "start", |_| true).await?;

        let replicas = || self.nodes().iter().filter(|node| node.name != master.name);
        for replica in replicas() {
            replica.configure("", &format!("replicaof {HOST} {}\n", master.address.port))?;
            replica.spawn()?;
        }
        // The sentinels learn of the replicas from the master. But with `--sync`, a master that has
        // restarted feeds none before the sentinels have voted.
        let is_known = |info: &Info| info.get("sync_epoch").is_some_and(|epoch| epoch != "0");
        for replica in replicas() {
            let is_ready = |info: &Info| info.is_linked() || is_known(info);
            replica.await_info(session, "sync with the master", is_ready).await?;
        }

        self.sentinels().iter().try_for_each(Member::spawn)?;
        let mut subscriptions = Vec::new();
        for sentinel in self.sentinels() {
            sentinel.await_info(session, "find the others", knows_everyone).await?;
            subscriptions.push(session.subscribe_to_all(&sentinel.address).await?.into());
        }
        self.subscriptions = subscriptions;
        Ok(())
    }

    fn explain(&self, masters: &[&Member]) {
        let sentinels: Vec<_> = self.sentinels().iter().map(|s| s.address.to_string()).collect();
        let master = masters.first();
        say!("Connect through the sentinels {}, to the group {NAME}.", sentinels.join(" "));
        say!("  Talk to the master:  redis-cli -p {}", or_dash(master.map(|m| m.address.port)));
        say!("  See roles and lag:   standfast status {}", sentinels[0]);
        say!("  See a failover:      kill -9 {}", or_dash(master.and_then(|m| m.pid())));
    }

    #[expect(clippy::await_holding_refcell_ref, reason = "each subscription has one reader")]
    async fn narrate(&self, _: &Session, timeline: &Timeline) {
        // Every sentinel tells of most events. Each is shown when the first does.
        let told = RefCell::new(HashMap::<String, [u32; SENTINELS]>::new());
        let listen = async |sentinel: usize| {
            let mut subscription = self.subscriptions[sentinel].borrow_mut();
            while let Some((event, payload)) = subscription.next().await {
                let Some(sentence) = self.describe(&event, &payload) else { continue };
                let mut told = told.borrow_mut();
                let counts = told.entry(sentence.clone()).or_default();
                if counts.iter().all(|&count| count <= counts[sentinel]) {
                    timeline.note(&sentence);
                }
                counts[sentinel] += 1;
            }
        };
        tokio::join!(listen(0), listen(1), listen(2));
        std::future::pending().await
    }

    async fn stop(&self, session: &Session) -> Result<()> {
        // The sentinels first, or they would answer the master's exit with a failover.
        self.sentinels().iter().for_each(Member::kill);
        self.nodes().iter().for_each(|node| node.signal(libc::SIGCONT));
        let started = !self.subscriptions.is_empty();
        let succession = if started { self.settle_succession(session).await } else { Ok(()) };
        shut_down_all(self.nodes(), session).await.and(succession)
    }
}

/// Whether a sentinel could carry out a failover.
fn knows_everyone(info: &Info) -> bool {
    info.numbered("master").any(|(_, group)| {
        group.parsed("slaves") == Some(NODES - 1) && group.parsed("sentinels") == Some(SENTINELS)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_master_is_recalled_by_its_place_and_not_by_its_port() {
        let config = "port 9004\nsentinel monitor \"mymaster\" 127.0.0.1 9002 2\n\
                      sentinel config-epoch mymaster 7\n";
        assert_eq!(Record::parse(config, 4), Some(Record { epoch: Epoch(7), master: 2 }));
        for foreign in ["8999", "9003", "x"] {
            assert_eq!(Record::parse(&config.replace("9002", foreign), 4), None);
        }
    }
}
