//! The state of synchronous replication, for `INFO`, the status API and the metrics.

use std::time::Duration;

use standfast_core::id::Id;
use standfast_core::quorum::{CopyId, Position, Rating, Standing};
use standfast_core::rt;
use standfast_core::server::Report;
use standfast_metrics::topology::{Condition, Group};
use standfast_metrics::{Samples, Value, json};

use crate::engine::mode::Role;
use crate::replication::Replication;
use crate::replication::driver::replicas::Replica;

pub(super) const TOO_FEW_IN_SYNC: &str = "fewer replicas than min-sync-replicas are in sync";

/// The node's part in its group, at one moment.
pub(crate) struct SyncStatus {
    standing: Standing,
    /// Why the node does not serve, take writes or count.
    reason: Option<String>,
    /// Why the promise does not hold, even if the node serves.
    warning: Option<&'static str>,
    copy: CopyId,
    pub(crate) is_in_sync: bool,
    /// The group's ID, if the node has its data.
    group: Option<Id>,
    /// The format of the record, or 0 without one.
    record_version: u8,
    position: Position,
    rating: Option<Rating>,
    epoch: u64,
    members: Vec<String>,
    /// How many of them are replicas. A master does not count those that it has lost.
    replicas: usize,
    voters: usize,
    commit_lag: Duration,
    /// The replicas that are connected and take no part, such as real Redis.
    unsupported_replicas: usize,
}

impl Replication {
    /// `None` without `sync-replication`.
    pub(crate) fn sync_status(&self) -> Option<SyncStatus> {
        let (membership, replicas) = (self.membership()?, self.replicas.all());
        let unsupported_replicas = replicas.iter().filter(|it| it.enlistment.is_none()).count();
        let is_linked = self.engine.modes.get().role == Role::Replica { link_up: true };
        let member = membership.member.lock();
        let follows_outsider = is_linked && !member.is_enlisted();
        let (standing, record) =
            (membership.standing(&member), member.persistent_state().record.as_ref());
        let (group, position) = (record.and_then(|it| it.group_id()), self.engine.log.position());
        let reason = match standing {
            Standing::Refusing(obstacle) => Some(obstacle.to_string()),
            Standing::Serving { writable: false, .. } => Some(TOO_FEW_IN_SYNC.into()),
            Standing::Following if record.is_some() && !member.is_in_sync() => {
                Some("this replica is not in sync, so it cannot be promoted".into())
            }
            _ => None,
        };
        let is_serving = matches!(standing, Standing::Serving { .. });
        let warning = if is_serving && unsupported_replicas > 0 {
            Some("the promise cannot hold if a replica without sync-replication is promoted")
        } else if member.has_foreign_voter() {
            Some("the promise cannot hold while a voter does not run Standfast")
        } else if is_serving && member.has_lost_voters() {
            Some(
                "half of the voters have left or lost their disks, so the next master will wait \
                 for standfast recover",
            )
        } else if follows_outsider {
            Some("the promise cannot hold, because the master does not replicate synchronously")
        } else {
            None
        };
        Some(SyncStatus {
            standing,
            reason,
            warning,
            copy: member.persistent_state().copy,
            is_in_sync: member.is_in_sync(),
            group: group.filter(|_| position.epoch.0 > 0 || member.listing().is_some()),
            record_version: u8::from(record.is_some()) + u8::from(group.is_some()),
            position,
            rating: member.listing().map(|listing| listing.rating),
            epoch: record.map_or(0, |record| record.epoch().0),
            replicas: member.replicas_in_sync(),
            members: record.iter().flat_map(|it| it.members()).map(ToString::to_string).collect(),
            voters: record.map_or(0, |record| record.voters()),
            commit_lag: member.commit_lag(rt::now()),
            unsupported_replicas,
        })
    }

    /// With `sync-replication`, whether one of this master's replicas is in the in-sync set.
    pub(crate) fn counts_as_in_sync(&self, replica: &Replica) -> Option<bool> {
        let member = self.membership()?.member.lock();
        let known = member.persistent_state().record.as_ref().zip(replica.enlistment);
        Some(known.is_some_and(|(record, replica)| record.members().contains(&replica.copy)))
    }
}

impl SyncStatus {
    fn name(&self) -> &'static str {
        match self.standing {
            Standing::Following => "following",
            Standing::Settling => "settling",
            Standing::Serving { writable: true, .. } => "serving",
            Standing::Serving { writable: false, .. } => "read-only",
            Standing::Refusing(_) => "refusing",
        }
    }

    fn data(&self) -> &'static str {
        match self.rating {
            Some(Rating::Whole) => "whole",
            Some(Rating::Crashed | Rating::Copied) => "crashed",
            Some(Rating::Lossy) => "lossy",
            None => "unlisted",
        }
    }

    pub(crate) fn report(&self, min_replicas: usize, report: &mut Report) {
        report
            .field("sync_state", self.name())
            .field("sync_reason", self.reason.as_deref().unwrap_or_default())
            .field("sync_warning", self.warning.unwrap_or_default())
            .field("sync_copy", self.copy)
            .flag("sync_member", self.is_in_sync)
            .field("sync_group", self.group.as_ref().map_or("", Id::as_str))
            .field("sync_record_version", self.record_version)
            .field("sync_position", self.position)
            .field("sync_data", self.data())
            .field("sync_epoch", self.epoch)
            .field("sync_members", self.members.join(","))
            .field("sync_replicas", self.replicas)
            .field("sync_min_replicas", min_replicas)
            .field("sync_unsupported_replicas", self.unsupported_replicas)
            .field("sync_voters", self.voters)
            .field("sync_commit_lag_ms", self.commit_lag.as_millis());
    }

    /// Adds what weakens the promise, or keeps a master from taking writes.
    pub(crate) fn judge(&self, group: &mut Group) {
        if let Standing::Serving { writable: false, .. } = self.standing {
            group.complain(Condition::Degraded, format!("writes fail: {TOO_FEW_IN_SYNC}"));
        }
        self.warning.iter().for_each(|&warning| group.complain(Condition::Degraded, warning));
    }

    pub(crate) fn to_json(&self) -> Value {
        json!({
            "state": self.name(),
            "reason": self.reason,
            "warning": self.warning,
            "copy": self.copy.to_string(),
            "in_sync": self.is_in_sync,
            "group": self.group,
            "record_version": self.record_version,
            "position": self.position.to_string(),
            "data": self.data(),
            "epoch": self.epoch,
            "members": self.members,
            "unsupported_replicas": self.unsupported_replicas,
            "voters": self.voters,
            "commit_lag_seconds": self.commit_lag.as_secs_f64(),
        })
    }

    pub(crate) fn metrics(&self, samples: &mut Samples) {
        samples
            .gauge("standfast_sync_writable", "Whether this master takes writes.")
            .set(matches!(self.standing, Standing::Serving { writable: true, .. }));
        samples
            .gauge("standfast_sync_member", "Whether this node is in the in-sync set.")
            .set(self.is_in_sync);
        samples.gauge("standfast_sync_replicas", "Replicas in the in-sync set.").set(self.replicas);
        samples
            .gauge("standfast_sync_unsupported", "Whether a process of the group takes no part.")
            .set(self.warning.is_some());
        samples
            .gauge("standfast_sync_epoch", "How many masters the group has had.")
            .set(self.epoch);
        samples
            .gauge(
                "standfast_sync_commit_lag_seconds",
                "How long the oldest held reply has waited.",
            )
            .set(self.commit_lag);
    }
}
