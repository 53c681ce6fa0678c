//! A master that has restarted may have been replaced, or have less data than its replicas. So it
//! serves no data and feeds no replica until one of these happens:
//!
//! - it is given a role, by a sentinel, the cluster or an operator;
//! - all of its replicas come back, and none has more than it;
//! - nobody who could decide is heard from for `restart-grace`.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::id::ReplicationOffset;
use standfast_core::settings::Settings;

use super::{Facts, Machine, Statement};

pub(super) const MAY_LACK_DATA: Statement = Statement::Unfit("it has restarted, and may lack data");
/// How many times `restart-grace` a replica with more data has to be promoted. By default that is
/// longer than Redis's sentinels take with theirs.
const PATIENCE: u32 = 4;
const MAX_REPLICAS: usize = 1024;

#[derive(Debug)]
pub(crate) struct RestartWait {
    /// When the wait began, or when a decision could last be expected.
    since: Instant,
    /// How many replicas can end the wait together. 0 if none can.
    expected: usize,
    returned: BTreeSet<Address>,
    /// Whether a replica has come back with more data than this node.
    is_outrun: bool,
    /// Whether only sentinels can know this node's role, however long they take.
    needs_sentinels: bool,
}

impl RestartWait {
    fn new(since: Instant, expected: usize, needs_sentinels: bool) -> Self {
        Self { since, expected, returned: BTreeSet::new(), is_outrun: false, needs_sentinels }
    }
}

/// What a replica has, compared with its master.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lead {
    None,
    /// More, from its disk. Another replica may have more still.
    Restarted,
    /// More, and it has been running all along.
    Current,
}

impl Machine {
    /// Has a master wait at its start, if it was part of a group or has `sentinel-seeds` to ask.
    /// `replicas` is how many can confirm together that it is still the master.
    pub(crate) fn start(&mut self, facts: &Facts, replicas: Option<usize>) {
        let has_seeds = !self.in_cluster && !facts.settings.sentinel_seeds.is_empty();
        if self.role.is_master() && (replicas.is_some() || has_seeds) {
            let expected = replicas.unwrap_or(0);
            let needs_sentinels = has_seeds && expected == 0;
            self.become_restarted(RestartWait::new(facts.now, expected, needs_sentinels));
        }
    }

    /// Takes note, while waiting, of a replica that has the stream up to `theirs`. This node has
    /// it up to `ours`.
    pub(crate) fn note_sync_request(
        &mut self,
        facts: &Facts,
        replica: Address,
        (theirs, ours): (ReplicationOffset, ReplicationOffset),
        has_keys: bool,
    ) {
        // After a crash, an append-only file has nearly everything, but not its offset.
        let is_replayed = ours.0 == 0 && has_keys && facts.settings.appendonly;
        if theirs > ours && !is_replayed {
            self.note_replica(facts, replica, Lead::Current);
        } else if theirs.0 > 0 || has_keys || self.in_cluster {
            self.note_replica(facts, replica, Lead::None);
        }
    }

    /// `STANDFAST OUTRUN`: a replica has more data. Returns whether this node gives way to it.
    pub(crate) fn note_outrun(&mut self, facts: &Facts, replica: Address, lead: Lead) -> bool {
        // Once a master has served for a while, its writes count for more than the ones it lost.
        let uptime = facts.now - self.started;
        let is_new = !self.has_current_data && uptime < self.patience(&facts.settings);
        if is_new && self.role.is_master() && !self.role.awaits_role() {
            self.become_restarted(RestartWait::new(facts.now, 0, false));
        }
        self.note_replica(facts, replica, lead);
        self.role.awaits_role()
    }

    fn note_replica(&mut self, facts: &Facts, replica: Address, lead: Lead) {
        let Some(wait) = self.role.restart_wait() else { return };
        if lead != Lead::None && !std::mem::replace(&mut wait.is_outrun, true) {
            tracing::warn!("a replica at {} has data that this node lacks", replica.host);
        }
        if wait.returned.len() < MAX_REPLICAS {
            wait.returned.insert(replica);
        }
        let all_are_back = (1..=wait.returned.len()).contains(&wait.expected);
        let is_overdue = facts.now - wait.since >= facts.settings.restart_grace;
        if wait.is_outrun && (all_are_back || is_overdue || lead == Lead::Current) {
            self.fitness.set(MAY_LACK_DATA, true);
        } else if all_are_back {
            self.confirm_master();
        }
    }

    /// Whether a restarted master has waited for as long as it may. Time does not count while the
    /// data is loading, or while there are sentinels that can still decide.
    pub(crate) fn is_wait_overdue(&mut self, facts: &Facts, sentinels_can_elect: bool) -> bool {
        let patience = self.patience(&facts.settings);
        let Some(wait) = self.role.restart_wait() else { return false };
        if sentinels_can_elect || wait.needs_sentinels || facts.is_loading {
            wait.since = facts.now;
        }
        let limit = if wait.is_outrun { patience } else { facts.settings.restart_grace };
        facts.now - wait.since >= limit
    }

    /// Goes on as the master after an overdue wait, unless a role has come meanwhile. Returns
    /// whether nothing protects the node any more, so that its role file is to be removed.
    pub(crate) fn stop_waiting(&mut self, facts: &Facts) -> bool {
        if !self.role.awaits_role() {
            return false;
        }
        tracing::warn!("nobody has decided on this node's role in time");
        self.confirm_master();
        let is_alone = self.sentinels.watchers.is_none() && !facts.settings.restart_protection;
        self.has_role_file &= !is_alone;
        is_alone
    }

    /// For how long after its start a master gives way to a replica that has more.
    pub(super) fn patience(&self, settings: &Settings) -> Duration {
        let nobody_decides = !self.in_cluster && self.sentinels.watchers.is_none();
        match settings.restart_protection && nobody_decides {
            true => Duration::MAX,
            false => settings.restart_grace * PATIENCE,
        }
    }
}
