//! A master that has restarted may have been replaced, or have less data than its replicas. So it
//! serves no data and feeds no replica until one of these happens:
//!
//! - it is given a role, by a sentinel, the cluster or an operator;
//! - all of its replicas come back, and none has more than it;
//! - nobody who could decide is heard from for `restart-grace`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::command::{Args, Argument, Error, Result};
use standfast_core::id::ReplicationOffset;
use standfast_core::rt;
use standfast_core::server::Report;

use super::Objection;
use crate::{Context, Node};

const REASON: &str = "it has restarted, and may lack data";
const NO_DATA_YET: Error =
    Error::fixed("NOMASTERLINK Can't SYNC until it is known that I have the latest data");
const REVIEW_PERIOD: Duration = Duration::from_millis(100);
/// How many times `restart-grace` a replica with more data has to be promoted. By default that is
/// longer than Redis's sentinels take with theirs.
const PATIENCE: u32 = 4;
const MAX_REPLICAS: usize = 1024;

pub(super) struct Hold {
    /// When the wait began, or was last known to be worth while.
    since: Instant,
    /// How many replicas can end it together. 0 if none can.
    expected: usize,
    /// The replicas that have come back.
    back: BTreeSet<Address>,
    /// Whether one has come back with more.
    outrun: bool,
    /// Whether only sentinels can know this node's role, however long they take.
    needs_sentinels: bool,
    unfit: Option<Objection>,
}

/// What a replica has, compared with its master.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lead {
    None,
    /// More, from its disk. Another replica may have more still.
    Restarted,
    /// More, and it has been running all along.
    Current,
}

impl Node {
    pub(super) fn hold_at_start(self: &Arc<Self>, replicas: Option<usize>, has_seeds: bool) {
        if self.modes.get().is_master() && (replicas.is_some() || has_seeds) {
            let expected = replicas.unwrap_or(0);
            self.hold(expected, has_seeds && expected == 0);
        }
    }

    fn hold(self: &Arc<Self>, expected: usize, needs_sentinels: bool) {
        tracing::info!("serving no data until it is known whether this node is the master");
        // Sentinels compare the nodes and may keep this one. A cluster would simply replace it.
        let unfit = self.cluster.is_none().then(|| self.declare_unfit(REASON));
        let (since, back) = (rt::now(), BTreeSet::new());
        *self.failover.hold.lock() =
            Some(Hold { since, expected, back, outrun: false, needs_sentinels, unfit });
        self.modes.update(|mode| mode.awaits_role = true);
        self.runtime.spawn(review(Arc::clone(self)));
    }

    /// Notes that the node has been given a role, or has been confirmed in the one that it had.
    pub(crate) fn settle_role(&self) {
        let hold = self.failover.hold.lock().take();
        self.modes.update(|mode| mode.awaits_role = false);
        self.claim_group();
        if self.modes.get().is_master() {
            hold.iter().for_each(|_| tracing::info!("going on as the master"));
            self.note_data_is_current();
        }
    }

    pub(crate) fn note_data_is_current(&self) {
        self.failover.current.store(true, Relaxed);
    }

    pub(super) fn data_is_current(&self) -> bool {
        self.failover.current.load(Relaxed)
    }

    /// For how long after its start a master gives way to a replica that has more.
    pub(super) fn patience(&self) -> Duration {
        let settings = self.settings();
        let nobody_decides = self.cluster.is_none() && self.failover.watchers.borrow().is_none();
        match settings.restart_protection && nobody_decides {
            true => Duration::MAX,
            false => settings.restart_grace * PATIENCE,
        }
    }

    /// Decides whether a replica that has the stream up to `offset` may be fed.
    pub(crate) fn admit_replica(
        self: &Arc<Self>,
        replica: Address,
        offset: ReplicationOffset,
    ) -> Result {
        if self.modes.get().awaits_role {
            let (end, has_keys) = (self.log.end(), self.key_count() > 0);
            // After a crash, an append-only file has nearly everything, but not its offset.
            let replayed = end.0 == 0 && has_keys && self.settings().appendonly;
            if offset > end && !replayed {
                self.note_replica(replica, Lead::Current);
            } else if offset.0 > 0 || has_keys || self.cluster.is_some() {
                self.note_replica(replica, Lead::None);
            }
        }
        if self.modes.get().awaits_role { Err(NO_DATA_YET) } else { Ok(()) }
    }

    fn note_replica(self: &Arc<Self>, replica: Address, lead: Lead) {
        let mut guard = self.failover.hold.lock();
        let Some(hold) = guard.as_mut() else { return };
        if lead != Lead::None && !std::mem::replace(&mut hold.outrun, true) {
            tracing::warn!("a replica at {} has data that this node lacks", replica.host);
        }
        if hold.back.len() < MAX_REPLICAS {
            hold.back.insert(replica);
        }
        let all_are_back = (1..=hold.back.len()).contains(&hold.expected);
        let overdue = rt::since(hold.since) >= self.settings().restart_grace;
        if hold.outrun && (all_are_back || overdue || lead == Lead::Current) {
            hold.unfit.get_or_insert_with(|| self.declare_unfit(REASON));
        } else if all_are_back {
            drop(guard);
            self.settle_role();
        }
    }

    pub(crate) fn report_restart(&self, report: &mut Report) {
        let mode = self.modes.get();
        if !self.data_is_current() && (mode.awaits_role || !mode.is_master()) {
            report.flag("restarted", true);
        }
    }

    /// Whether the hold has lasted for as long as it may. `None` if it is over.
    fn has_waited_enough(&self) -> Option<bool> {
        let (deciding, patience) = (self.sentinels_can_elect(), self.patience());
        let mut guard = self.failover.hold.lock();
        let hold = guard.as_mut()?;
        if deciding || hold.needs_sentinels || self.modes.get().loading {
            hold.since = rt::now();
        }
        let limit = if hold.outrun { patience } else { self.settings().restart_grace };
        Some(rt::since(hold.since) >= limit)
    }
}

/// `STANDFAST OUTRUN`. The reply says whether this master gives way.
pub(super) fn outrun(cx: &mut Context, args: Args) -> Result {
    let lead = match args[2] {
        word if word.is("current") => Lead::Current,
        word if word.is("restarted") => Lead::Restarted,
        _ => return Err(Error::SYNTAX),
    };
    let node = cx.node();
    // Once a master has served for a while, its writes count for more than the ones that it lost.
    let is_new = !node.data_is_current() && rt::since(node.server.started) < node.patience();
    if cx.mode.is_master() && !cx.mode.awaits_role && is_new {
        node.hold(0, false);
    }
    node.note_replica(cx.client.handshake.address(&cx.session.client), lead);
    cx.reply().count(node.modes.get().awaits_role);
    Ok(())
}

async fn review(node: Arc<Node>) {
    while let Some(enough) = node.has_waited_enough() {
        if enough {
            tracing::warn!("nobody has decided on this node's role in time");
            node.settle_role();
            if node.failover.watchers.borrow().is_none() && !node.settings().restart_protection {
                node.forget_watchers().await;
            }
            return;
        }
        // Redis's sentinels take eight seconds or more to demote a master that has been replaced.
        if let Some(master) = node.master_named_in_hellos() {
            node.follow_if_serving(master).await;
        }
        tokio::time::sleep(REVIEW_PERIOD).await;
    }
}
