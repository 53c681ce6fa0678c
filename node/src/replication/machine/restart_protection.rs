//! A replica keeps its data from a master that has restarted with less, and does not know it.

use std::time::Duration;

use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::info::Info;
use standfast_core::settings::Settings;

use super::{Facts, Machine, Upstream};
use crate::log::History;

/// What a replica makes of its master's `INFO`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Judgement {
    /// The master seems to have restarted with less data. One of ours is then told so.
    pub(crate) has_less: bool,
    /// Whether to refuse its data, unless it answers `STANDFAST OUTRUN`, which then decides.
    pub(crate) refuses: bool,
}

impl Machine {
    /// Whether anyone would promote a replica, or the operator wants the protection regardless.
    pub(crate) fn is_protected(&self, settings: &Settings) -> bool {
        self.in_cluster
            || settings.restart_protection
            || !settings.sentinel_seeds.is_empty()
            || self.has_role_file
            || self.sentinels.watchers.is_some()
    }

    /// Whether a replica must look at its master's `INFO` before it asks for the stream.
    pub(crate) fn must_check_master(&self, settings: &Settings) -> bool {
        self.role.upstream().is_some_and(|it| !it.is_trusted) && self.is_protected(settings)
    }

    /// Judges the master by its `INFO`. This replica has the stream `ours`.
    pub(crate) fn judge_master(
        &self,
        facts: &Facts,
        master: &Info,
        ours: History,
        has_keys: bool,
    ) -> Judgement {
        let number = |field| master.parsed::<u64>(field).unwrap_or(0);
        let (uptime, offset) = (number("uptime_in_seconds"), number("master_repl_offset"));
        let is_ours = |field| master.get(field) == Some(ours.id.as_str());
        let continues_ours = is_ours("master_replid") && offset >= ours.end.0
            || is_ours("master_replid2") && number("second_repl_offset") > ours.end.0;
        let master_has_keys = master.databases().next().is_some();
        let has_less = match self.role.upstream().and_then(|it| it.downtime(facts.now)) {
            _ if continues_ours || master.get("role") != Some("master") => false,
            // The master has started since the link broke. Uptimes are in whole seconds.
            Some(downtime) => uptime <= downtime.as_secs() + 1,
            // After a crash, an append-only file has nearly everything, but not its offset.
            None if number("aof_enabled") == 1 && master_has_keys => false,
            None => (offset, master_has_keys) < (ours.end.0, has_keys),
        };
        let is_new = Duration::from_secs(uptime) < self.patience(&facts.settings);
        Judgement { has_less, refuses: has_less && is_new }
    }

    /// Whether to refuse a snapshot of stream `id` at `offset`, from a master whose `INFO` has not
    /// been seen.
    pub(crate) fn refuses_snapshot(
        &self,
        facts: &Facts,
        (id, offset): (Id, ReplicationOffset),
        ours: History,
    ) -> bool {
        let is_behind = |it: &&Upstream| !it.is_trusted && id != ours.id && offset < ours.end;
        let Some(upstream) = self.role.upstream().filter(is_behind) else { return false };
        if !self.is_protected(&facts.settings) {
            tracing::warn!(
                "master {} seems to have restarted with less data, and this replica's is about to \
                 be replaced; restart-protection would prevent that",
                upstream.address
            );
            return false;
        }
        let waited = upstream.downtime(facts.now).unwrap_or(facts.now - self.started);
        waited < self.patience(&facts.settings)
    }
}
