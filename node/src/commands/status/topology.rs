//! A node's group, as far as its own links show it: its master, its replicas and its sentinels.

use std::time::Duration;

use standfast_metrics::topology::{Condition, Group, Health, Member, Role};

use super::Status;
use crate::engine::mode;
use crate::exec::check_disk;

/// A replica acknowledges every second, so one that is silent for this long is in trouble.
const OVERDUE: Duration = Duration::from_secs(5);

impl Status {
    /// Adds the reasons for which a master refuses writes, though it serves reads.
    pub(super) fn judge_writes(&self, group: &mut Group) {
        let (mode, settings) = (self.engine.modes.get(), self.engine.settings());
        if mode.is_master() {
            let refusals =
                [check_disk(&self.engine, &mode, &settings), mode.check_replicas(&settings)];
            for refusal in refusals.into_iter().filter_map(Result::err) {
                group.complain(Condition::Degraded, format!("writes fail: {refusal}"));
            }
        }
    }

    pub(super) fn local_group(&self) -> Group {
        let (role, end) = (self.engine.modes.get().role, self.engine.log.end());
        let is_linked = role == mode::Role::Replica { link_up: true };
        let master = self.replication.upstream().map(|upstream| {
            let health = if is_linked { Health::Up } else { Health::Suspected };
            Member::new(&upstream.address, Role::Master, health)
        });
        let (role, health) = match (master.is_some(), self.hindrance()) {
            (false, None) => (Role::Master, Health::Up),
            (false, Some(_)) => (Role::Master, Health::Down),
            (true, _) => (Role::Replica, if is_linked { Health::Up } else { Health::Syncing }),
        };
        let myself = Member {
            myself: true,
            offset: Some(end.0),
            in_sync: self.replication.sync_status().map(|sync| sync.is_in_sync),
            commands_per_second: Some(self.diagnostics.rates.get()[0] as u64),
            ..Member::new(self.replication.own_address(), role, health)
        };
        let mut replicas = self.replication.replicas.all();
        replicas.sort_by(|a, b| a.address.cmp(&b.address));
        let replicas = replicas.iter().map(|replica| {
            let offset = replica.acknowledged();
            let health = match offset {
                None => Health::Syncing,
                Some(_) if replica.silence() > OVERDUE => Health::Suspected,
                Some(_) => Health::Up,
            };
            Member {
                offset: offset.map(|offset| offset.0),
                lag_bytes: offset.map(|offset| end.since(offset)),
                in_sync: self.replication.counts_as_in_sync(replica),
                ..Member::new(&replica.address, Role::Replica, health)
            }
        });
        let watchers = self.replication.watchers.borrow().clone();
        let sentinels = watchers.iter().flat_map(|watchers| &watchers.sentinels);
        let sentinels = sentinels.map(|at| Member::new(at, Role::Sentinel, Health::Unknown));
        let members = master.into_iter().chain([myself]).chain(replicas).chain(sentinels).collect();
        let mut group = Group::new(watchers.as_ref().map(|it| it.group.clone()), members);
        group.quorum = watchers.map(|it| it.quorum);
        group
    }
}
