//! The steps that change who is in the cluster, and in what role.

use std::time::Duration;

use standfast_core::resp::Frame;

use super::Executor;
use crate::admin::plan::FailoverMode;
use crate::admin::session::{Command, words};
use crate::admin::view::View;
use crate::admin::{Error, Peer, Result, Session, Slots};

/// How many introductions a node gets at a time. In a large cluster, gossip does the rest.
const MEETS_AT_ONCE: usize = 16;
/// A replica abandons a manual failover after five seconds, and the master resumes after ten.
const FAILOVER_ATTEMPT: Duration = Duration::from_secs(12);
const FAILOVER_ATTEMPTS: u32 = 3;

impl Executor<'_> {
    pub(super) async fn assign(&self, node: &Peer, slots: &Slots, epoch: u64) -> Result<()> {
        // A node that has been in a cluster keeps its epoch. Should two collide, the bus settles it.
        let view = self.session.view(&node.address).await?;
        if view.myself.epoch.0 == 0 && view.others.is_empty() && view.handshakes.is_empty() {
            self.call(node, words!["CLUSTER", "SET-CONFIG-EPOCH", epoch]).await?;
        }
        self.call(node, naming_slots("ADDSLOTS", slots)).await.map(drop)
    }

    /// Has each of `nodes` meet the members before it, until all members know all of `nodes`.
    pub(super) async fn join(&self, nodes: &[Peer]) -> Result<()> {
        let wait = self.begin_wait();
        for node in nodes {
            while !self.introduce(node).await? {
                let awaited = || format!("{node} to meet the others; are their bus ports open?");
                wait.pause(awaited).await?;
            }
        }
        let news = "the new nodes have joined";
        self.await_agreement(news, |view| nodes.iter().all(|node| view.get(node.id).is_some()))
            .await
    }

    /// Sends `node` the introductions that it lacks, and says whether it needed none.
    async fn introduce(&self, node: &Peer) -> Result<bool> {
        let view = self.session.view(&node.address).await?;
        let earlier = self.members.iter().take_while(|member| member.id != node.id);
        let unknown: Vec<_> = earlier.filter(|member| view.get(member.id).is_none()).collect();
        for Peer { announced, bus_port, .. } in unknown.iter().take(MEETS_AT_ONCE) {
            if !view.handshakes.contains(announced) {
                let meet = words!["CLUSTER", "MEET", announced.host, announced.port, bus_port];
                self.call(node, meet).await?;
            }
        }
        Ok(unknown.is_empty())
    }

    pub(super) async fn copy_functions(&self, from: &Peer, to: &Peer) -> Result<()> {
        match self.call(from, words!["FUNCTION", "LIST"]).await {
            Err(error) if error.says("unknown command") => return Ok(()),
            Ok(Frame::Array(libraries)) if libraries.is_empty() => return Ok(()),
            other => other?,
        };
        let dump = self.call(from, words!["FUNCTION", "DUMP"]).await?;
        let payload = Session::understood(&from.address, "FUNCTION DUMP", dump.as_bytes())?;
        let restore = [b"FUNCTION", &b"RESTORE"[..], payload, b"REPLACE"];
        self.session.call(&to.address, &restore).await.map(drop)
    }

    pub(super) async fn replicate(&self, node: &Peer, master: &Peer) -> Result<()> {
        self.call(node, words!["CLUSTER", "REPLICATE", master.id]).await.map(drop)
    }

    pub(super) async fn forget(&self, node: &Peer) -> Result<()> {
        for member in self.members {
            match self.call(member, words!["CLUSTER", "FORGET", node.id]).await {
                // Since Redis 7.2 the news spreads by itself, and may have got here first.
                Err(error) if error.says("Unknown node") => {}
                other => _ = other?,
            }
        }
        Ok(())
    }

    /// The others shun a forgotten ID for a minute, so only under a new one can it rejoin at once.
    pub(super) async fn reset(&self, node: &Peer) -> Result<()> {
        self.call(node, words!["CLUSTER", "RESET", "HARD"]).await.map(drop)
    }

    pub(super) async fn failover(&self, node: &Peer, old: &Peer, mode: FailoverMode) -> Result<()> {
        let command = match mode {
            FailoverMode::Coordinated => words!["CLUSTER", "FAILOVER"],
            FailoverMode::Force => words!["CLUSTER", "FAILOVER", "FORCE"],
            FailoverMode::Takeover => words!["CLUSTER", "FAILOVER", "TAKEOVER"],
        };
        if mode == FailoverMode::Coordinated {
            self.await_sync(node, old).await?;
        }
        self.promote(node, command).await?;
        let deposed = |view: &View| view.get(old.id).is_none_or(|entry| entry.slots.is_empty());
        self.await_agreement(&format!("{node} has taken over"), deposed).await?;
        if self.members.contains(old) {
            self.await_role(old, Some(node)).await?;
        }
        self.await_role(node, None).await
    }

    /// The master would pause its clients in vain for a replica that is still loading.
    async fn await_sync(&self, node: &Peer, master: &Peer) -> Result<()> {
        let wait = self.begin_wait();
        let replication = || self.session.info(&node.address, &["INFO", "replication"]);
        while !replication().await?.is_linked() {
            wait.pause(|| format!("{node} to be in sync with {master}")).await?;
        }
        Ok(())
    }

    async fn promote(&self, node: &Peer, command: Command) -> Result<()> {
        let awaited = || format!("{node} to be promoted; its log says why it was not");
        let (wait, mut attempts) = (self.begin_wait(), 0);
        while self.session.view(&node.address).await?.myself.master.is_some() {
            if wait.start.elapsed() >= FAILOVER_ATTEMPT * attempts {
                if attempts == FAILOVER_ATTEMPTS {
                    return Err(Error::TimedOut(awaited()));
                }
                self.call(node, command.clone()).await?;
                attempts += 1;
            }
            wait.pause(awaited).await?;
        }
        Ok(())
    }

    pub(super) async fn set_timeout(&self, milliseconds: u64) -> Result<()> {
        for member in self.members {
            self.call(member, words!["CONFIG", "SET", "cluster-node-timeout", milliseconds])
                .await?;
            if let Err(error) = self.call(member, words!["CONFIG", "REWRITE"]).await {
                self.observer.warn(format!("the timeout will not survive a restart: {error}"));
            }
        }
        Ok(())
    }
}

/// `CLUSTER subcommand slot...`
pub(super) fn naming_slots(subcommand: &str, slots: &Slots) -> Command {
    let mut command = words!["CLUSTER", subcommand];
    command.extend(slots.iter().map(|slot| slot.to_string().into_bytes()));
    command
}
