//! The state of synchronous replication, for `INFO`, the status API and the metrics.

use std::time::Duration;

use standfast_core::quorum::{Memory, Standing};
use standfast_core::rt;
use standfast_core::server::Report;
use standfast_metrics::topology::{Condition, Group};
use standfast_metrics::{Samples, Value, json};

use super::Enlistment;
use crate::Node;
use crate::engine::mode::Role;

struct State {
    memory: Memory,
    standing: Standing,
    is_in_sync: bool,
    commit_lag: Duration,
    /// The replicas that are connected and take no part, such as real Redis.
    bystanders: usize,
    has_foreign_voter: bool,
    has_lost_voters: bool,
    follows_outsider: bool,
}

impl State {
    fn name(&self) -> &'static str {
        match self.standing {
            Standing::Following => "following",
            Standing::Settling => "settling",
            Standing::Serving { writable: true, .. } => "serving",
            Standing::Serving { writable: false, .. } => "read-only",
            Standing::Refusing(_) => "refusing",
        }
    }

    fn reason(&self) -> Option<String> {
        match self.standing {
            Standing::Refusing(obstacle) => Some(obstacle.to_string()),
            Standing::Serving { writable: false, .. } => {
                Some("fewer replicas than min-sync-replicas are in sync".into())
            }
            Standing::Following if self.memory.record.is_some() && !self.is_in_sync => {
                Some("this replica is not in sync, so it cannot be promoted".into())
            }
            _ => None,
        }
    }

    /// Why the promise does not hold, even if the node serves.
    fn warning(&self) -> Option<&'static str> {
        let is_serving = matches!(self.standing, Standing::Serving { .. });
        if is_serving && self.bystanders > 0 {
            Some("the promise cannot hold if a replica without sync-replication is promoted")
        } else if self.has_foreign_voter {
            Some("the promise cannot hold while a voter does not run Standfast")
        } else if is_serving && self.has_lost_voters {
            Some(
                "half of the voters have left or lost their disks, so the next master will wait \
                 for STANDFAST ACCEPT-DATA-LOSS",
            )
        } else if self.follows_outsider {
            Some("the promise cannot hold, because the master does not replicate synchronously")
        } else {
            None
        }
    }

    fn members(&self) -> Vec<String> {
        self.memory
            .record
            .iter()
            .flat_map(|record| record.members())
            .map(ToString::to_string)
            .collect()
    }

    fn replicas(&self) -> usize {
        self.members().len().saturating_sub(1)
    }

    fn epoch(&self) -> u64 {
        self.memory.record.as_ref().map_or(0, |record| record.epoch().0)
    }

    fn voters(&self) -> usize {
        self.memory.record.as_ref().map_or(0, |record| record.voters())
    }
}

impl Node {
    fn sync_state(&self) -> Option<State> {
        let (seat, replicas) = (self.seat()?, self.replication.replicas.all());
        let is_linked = self.modes.get().role == Role::Replica { link_up: true };
        let follows_outsider = is_linked && seat.enlisted.lock().is_none();
        let member = seat.member.lock();
        Some(State {
            memory: member.memory().clone(),
            standing: member.standing(),
            is_in_sync: member.is_in_sync(),
            commit_lag: member.commit_lag(rt::now()),
            bystanders: replicas.iter().filter(|replica| replica.enlistment.is_none()).count(),
            has_foreign_voter: member.has_foreign_voter(),
            has_lost_voters: member.has_lost_voters(),
            follows_outsider,
        })
    }

    pub(crate) fn report_sync(&self, report: &mut Report) {
        report.flag("sync_replication", self.settings().sync_replication);
        let Some(state) = self.sync_state() else { return };
        report
            .field("sync_state", state.name())
            .field("sync_reason", state.reason().unwrap_or_default())
            .field("sync_warning", state.warning().unwrap_or_default())
            .field("sync_copy", state.memory.copy)
            .flag("sync_member", state.is_in_sync)
            .field("sync_epoch", state.epoch())
            .field("sync_members", state.members().join(","))
            .field("sync_replicas", state.replicas())
            .field("sync_min_replicas", self.settings().min_sync_replicas)
            .field("sync_unsupported_replicas", state.bystanders)
            .field("sync_voters", state.voters())
            .field("sync_commit_lag_ms", state.commit_lag.as_millis());
    }

    /// Why a master refuses all commands on its data.
    pub(crate) fn sync_obstacle(&self) -> Option<String> {
        let Some(Standing::Refusing(obstacle)) = self.modes.get().standing else { return None };
        Some(obstacle.to_string())
    }

    /// With `sync-replication`, whether this node is in the in-sync set.
    pub(crate) fn is_in_sync(&self) -> Option<bool> {
        Some(self.seat()?.member.lock().is_in_sync())
    }

    /// The same of one of its replicas.
    pub(crate) fn counts_as_in_sync(&self, replica: Option<Enlistment>) -> Option<bool> {
        let member = self.seat()?.member.lock();
        let known = member.memory().record.as_ref().zip(replica);
        Some(known.is_some_and(|(record, replica)| record.members().contains(&replica.copy)))
    }

    /// Adds what weakens the promise, or keeps a master from taking writes.
    pub(crate) fn judge_sync(&self, group: &mut Group) {
        let Some(state) = self.sync_state() else { return };
        let is_short = matches!(state.standing, Standing::Serving { writable: false, .. });
        let shortage = state.reason().filter(|_| is_short).map(|it| format!("writes fail: {it}"));
        for problem in shortage.into_iter().chain(state.warning().map(str::to_owned)) {
            group.complain(Condition::Degraded, problem);
        }
    }

    pub(crate) fn sync_status(&self) -> Option<Value> {
        let state = self.sync_state()?;
        Some(json!({
            "state": state.name(),
            "reason": state.reason(),
            "warning": state.warning(),
            "copy": state.memory.copy.to_string(),
            "in_sync": state.is_in_sync,
            "epoch": state.epoch(),
            "members": state.members(),
            "unsupported_replicas": state.bystanders,
            "voters": state.voters(),
            "commit_lag_seconds": state.commit_lag.as_secs_f64(),
        }))
    }

    pub(crate) fn sync_metrics(&self, samples: &mut Samples) {
        let Some(state) = self.sync_state() else { return };
        let is_serving = matches!(state.standing, Standing::Serving { writable: true, .. });
        samples
            .gauge("standfast_sync_writable", "Whether this master takes writes.")
            .set(is_serving);
        samples
            .gauge("standfast_sync_member", "Whether this node is in the in-sync set.")
            .set(state.is_in_sync);
        samples
            .gauge("standfast_sync_replicas", "Replicas in the in-sync set.")
            .set(state.replicas());
        samples
            .gauge("standfast_sync_unsupported", "Whether a process of the group takes no part.")
            .set(state.warning().is_some());
        samples
            .gauge("standfast_sync_epoch", "How many masters the group has had.")
            .set(state.epoch());
        samples
            .gauge(
                "standfast_sync_commit_lag_seconds",
                "How long the oldest held reply has waited.",
            )
            .set(state.commit_lag);
    }
}
