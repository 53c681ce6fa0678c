//! A snapshot of the machine, for `INFO`, the metrics and the status API.

use std::time::{Duration, Instant};

use serde::Serialize;
use standfast_metrics::FailoverStats;

use super::Sentinel;
use super::context::Context;
use super::failover::{Failover, Progress};
use super::group::Group;
use super::link::LinkId;
use super::node::Node;
use crate::config::Policy;

/// What a sentinel believes.
#[derive(Clone, Debug, Serialize)]
pub struct Status {
    /// Its ID.
    pub id: String,
    /// The highest epoch that it has seen.
    pub current_epoch: u64,
    /// For how many seconds it has been in TILT, if it is.
    pub tilt_seconds: Option<u64>,
    /// Whether its state cannot be saved, so that it cannot vote.
    pub save_failing: bool,
    /// How many scripts run.
    pub running_scripts: usize,
    /// How many scripts run or wait.
    pub queued_scripts: usize,
    /// The groups that it watches, by name.
    pub groups: Vec<GroupStatus>,
}

/// What a sentinel believes of one group.
#[derive(Clone, Debug, Serialize)]
pub struct GroupStatus {
    /// The name that clients ask for.
    pub name: String,
    /// `ok`, `sdown` or `odown`.
    pub status: &'static str,
    /// The epoch in which the master was chosen.
    pub config_epoch: u64,
    /// How many sentinels must agree that the master is down.
    pub quorum: usize,
    /// How many sentinels are up, this one included.
    pub usable_sentinels: usize,
    /// Whether those make both the quorum and a majority.
    pub can_fail_over: bool,
    /// The stage of this sentinel's own failover, or `none`.
    pub failover: &'static str,
    /// How often this sentinel has stood for leader since it started.
    pub elections: u64,
    /// How often it has won.
    pub elections_won: u64,
    /// How often it has seen the master change.
    pub failovers: u64,
    /// The master.
    pub master: MemberStatus,
    /// The replicas.
    pub replicas: Vec<MemberStatus>,
    /// The other sentinels.
    pub sentinels: Vec<MemberStatus>,
    #[serde(skip)]
    pub(crate) tally: FailoverStats,
    #[serde(skip)]
    pub(crate) timing: Timing,
    /// The answer to `SENTINEL CKQUORUM`.
    #[serde(skip)]
    pub(crate) quorum_check: Result<String, String>,
}

/// The options that pace a group's failovers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub(crate) down_after: Duration,
    pub(crate) failover_timeout: Duration,
    pub(crate) parallel_syncs: usize,
}

/// What a sentinel believes of a node or of another sentinel.
#[derive(Clone, Debug, Serialize)]
pub struct MemberStatus {
    /// As `host:port`.
    pub address: String,
    /// Whether it is connected and answers.
    pub up: bool,
    /// As in `SENTINEL MASTER`.
    pub flags: Vec<&'static str>,
    /// A node's last reported replication offset.
    pub offset: Option<u64>,
    /// How far a replica was behind, when the master last said.
    pub lag_bytes: Option<u64>,
}

impl Sentinel {
    /// Takes a snapshot.
    pub fn status(&self, now: Instant) -> Status {
        let ctx = &self.ctx;
        Status {
            id: ctx.id.to_string(),
            current_epoch: ctx.current_epoch.0,
            tilt_seconds: ctx
                .tilt_since
                .map(|since| now.saturating_duration_since(since).as_secs()),
            save_failing: ctx.disk.failing,
            running_scripts: ctx.scripts.running(),
            queued_scripts: ctx.scripts.jobs.len(),
            groups: self.groups.values().map(|group| group.status(ctx)).collect(),
        }
    }
}

impl Group {
    fn status(&self, ctx: &Context) -> GroupStatus {
        let member = |link, up, offset, lag_bytes| MemberStatus {
            address: ctx.public_address(link).to_string(),
            up,
            flags: self.flags(ctx, link),
            offset,
            lag_bytes,
        };
        let node = |node: &Node| {
            let offset = node.report.as_ref().map(|report| report.offset.0);
            member(node.link, node.is_reachable(ctx), offset, self.lag_of(ctx, node))
        };
        let Policy { down_after, failover_timeout, parallel_syncs, .. } = self.policy;
        GroupStatus {
            name: self.name.to_string(),
            status: match (self.agreed_down_since, self.master.down_since) {
                (Some(_), _) => "odown",
                (None, Some(_)) => "sdown",
                (None, None) => "ok",
            },
            config_epoch: self.config_epoch.0,
            quorum: self.policy.quorum,
            usable_sentinels: self.usable_sentinels(),
            can_fail_over: self.usable_sentinels() >= self.majority().max(self.policy.quorum),
            failover: self.failover.stage(),
            elections: self.elections,
            elections_won: self.elections_won,
            failovers: self.failovers.total(),
            master: node(&self.master),
            replicas: self.replicas.iter().map(node).collect(),
            sentinels: self
                .peers
                .iter()
                .map(|p| member(p.link, p.is_reachable(ctx), None, None))
                .collect(),
            tally: self.failovers.clone(),
            timing: Timing { down_after, failover_timeout, parallel_syncs },
            quorum_check: self.check_quorum(),
        }
    }

    /// Both offsets come from the master's `INFO`, so they are of one moment.
    pub(super) fn lag_of(&self, ctx: &Context, replica: &Node) -> Option<u64> {
        let is_current = self.master.is_reachable(ctx) && replica.is_reachable(ctx);
        let report = self.master.report.as_ref().filter(|_| is_current)?;
        report.lags.iter().find(|(address, _)| replica.is_at(ctx, address)).map(|&(_, lag)| lag)
    }

    /// Whether enough sentinels are up for a failover, in Redis's words.
    pub(super) fn check_quorum(&self) -> Result<String, String> {
        let usable = self.usable_sentinels();
        let goals = [
            (self.policy.quorum, "the specified quorum for this master"),
            (self.majority(), "the majority and authorize a failover"),
        ];
        let complaints: Vec<_> = goals
            .into_iter()
            .filter(|&(needed, _)| usable < needed)
            .map(|(_, goal)| format!("Not enough available Sentinels to reach {goal}"))
            .collect();
        if !complaints.is_empty() {
            return Err(format!("NOQUORUM {usable} usable Sentinels. {}", complaints.join(". ")));
        }
        Ok(format!(
            "OK {usable} usable Sentinels. Quorum and failover authorization can be reached"
        ))
    }

    pub(super) fn usable_sentinels(&self) -> usize {
        1 + self.peers.iter().filter(|peer| peer.down_since.is_none()).count()
    }

    /// The state of the member at the end of `link`, in Redis's words and order.
    pub(super) fn flags(&self, ctx: &Context, link: LinkId) -> Vec<&'static str> {
        let node = self.nodes().find(|node| node.link == link);
        let peer = self.peers.iter().find(|peer| peer.link == link);
        let is_master = link == self.master.link;
        let down = node.and_then(|n| n.down_since).or(peer.and_then(|p| p.down_since)).is_some();
        let (promoted, progress) = match &self.failover {
            Failover::Promoting { replica, .. } => (*replica == link, None),
            Failover::Repointing(repointing) => (false, repointing.progress.get(&link)),
            _ => (false, None),
        };
        [
            (down, "s_down"),
            (is_master && self.agreed_down_since.is_some(), "o_down"),
            (is_master, "master"),
            (node.is_some() && !is_master, "slave"),
            (peer.is_some(), "sentinel"),
            (!ctx.link(link).is_open(), "disconnected"),
            (peer.is_some_and(|peer| peer.agreed.is_some()), "master_down"),
            (is_master && self.failover.is_under_way(), "failover_in_progress"),
            (promoted, "promoted"),
            (matches!(progress, Some(Progress::Sent(_))), "reconf_sent"),
            (progress == Some(&Progress::Syncing), "reconf_inprog"),
            (progress == Some(&Progress::Done), "reconf_done"),
            (is_master && self.rebooted.is_some(), "master_reboot"),
        ]
        .into_iter()
        .filter_map(|(set, flag)| set.then_some(flag))
        .collect()
    }
}
