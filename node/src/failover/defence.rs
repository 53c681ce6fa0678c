//! A replica's defence against a master that has restarted with less data, and does not know it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::link::{Link, LinkError};
use standfast_core::resp::Frame;
use standfast_core::rt;
use standfast_core::time::UnixMillis;

use crate::Node;
use crate::replication::Upstream;

/// Another server's `INFO`.
pub(super) struct Info(String);

impl Info {
    pub(super) async fn ask(link: &mut Link) -> Result<Self, LinkError> {
        let reply = link.call(&["INFO"]).await?;
        Ok(Self(String::from_utf8_lossy(reply.as_bytes().unwrap_or_default()).into_owned()))
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }

    fn number(&self, name: &str) -> u64 {
        self.get(name).and_then(|value| value.parse().ok()).unwrap_or(0)
    }

    pub(super) fn is_standfast(&self) -> bool {
        self.get("standfast_version").is_some()
    }

    fn has_keys(&self) -> bool {
        self.0.lines().any(|line| line.starts_with("db") && line.contains(":keys="))
    }
}

/// What a replica knows of its master before it asks for the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scrutiny {
    Passed,
    /// The master was not asked, or would not say.
    Skipped,
}

impl Node {
    /// Whether anyone would promote a replica, or the operator wants the protection regardless.
    pub(super) fn is_guarded(&self) -> bool {
        let settings = self.settings();
        self.cluster.is_some()
            || settings.restart_protection
            || !settings.sentinel_seeds.is_empty()
            || self.failover.was_watched.load(Relaxed)
            || self.failover.watchers.borrow().is_some()
    }

    pub(super) fn key_count(&self) -> usize {
        self.keyspace.sizes(UnixMillis::now()).iter().map(|(_, size)| size.keys).sum()
    }

    /// Fails if synchronising with the master at the end of `link` would lose data.
    pub(crate) async fn scrutinise(
        &self,
        upstream: &Upstream,
        link: &mut Link,
    ) -> Result<Scrutiny, LinkError> {
        if upstream.is_trusted() || !self.is_guarded() {
            return Ok(Scrutiny::Skipped);
        }
        let master = match Info::ask(link).await {
            Err(LinkError::Refused(_)) => return Ok(Scrutiny::Skipped),
            info => info?,
        };
        let is_new = Duration::from_secs(master.number("uptime_in_seconds")) < self.patience();
        let refuses = match self.has_more_than(&master, upstream) {
            true if master.is_standfast() => {
                let state = if self.data_is_current() { "CURRENT" } else { "RESTARTED" };
                match link.call(&["STANDFAST", "OUTRUN", state]).await {
                    Err(LinkError::Refused(_)) => is_new,
                    reply => reply? == Frame::Integer(1),
                }
            }
            has_more => has_more && is_new,
        };
        self.conclude(upstream, refuses).map(|()| Scrutiny::Passed)
    }

    /// Judges a master by the snapshot that it offers, for want of anything better.
    pub(crate) fn scrutinise_offer(
        &self,
        upstream: &Upstream,
        id: Id,
        offset: ReplicationOffset,
    ) -> Result<(), LinkError> {
        let ours = self.log.history();
        let is_behind = !upstream.is_trusted() && id != ours.id && offset < ours.end;
        if is_behind && !self.is_guarded() {
            tracing::warn!(
                "master {} seems to have restarted with less data, and this replica's is about to \
                 be replaced; restart-protection would prevent that",
                upstream.address
            );
        }
        let waited = upstream.downtime().unwrap_or_else(|| rt::since(self.server.started));
        self.conclude(upstream, is_behind && self.is_guarded() && waited < self.patience())
    }

    fn conclude(&self, upstream: &Upstream, refuses: bool) -> Result<(), LinkError> {
        if upstream.refuses.swap(refuses, Relaxed) != refuses {
            self.alert_sentinels();
        }
        let why = "it has restarted with less data than this replica has; promote a replica, or \
                   send this one REPLICAOF again to drop its data";
        if refuses { Err(LinkError::Refused(why.into())) } else { Ok(()) }
    }

    fn has_more_than(&self, master: &Info, upstream: &Upstream) -> bool {
        let ours = self.log.history();
        let is_ours = |name| master.get(name) == Some(ours.id.as_str());
        let offset = master.number("master_repl_offset");
        let continues_ours = is_ours("master_replid") && offset >= ours.end.0
            || is_ours("master_replid2") && master.number("second_repl_offset") > ours.end.0;
        if continues_ours || master.get("role") != Some("master") {
            return false;
        }
        match upstream.downtime() {
            // Uptimes are in whole seconds.
            Some(downtime) => master.number("uptime_in_seconds") <= downtime.as_secs() + 1,
            // After a crash, an append-only file has nearly everything, but not its offset.
            None if master.number("aof_enabled") == 1 && master.has_keys() => false,
            None => (ours.end.0, self.key_count() > 0) > (offset, master.has_keys()),
        }
    }
}
