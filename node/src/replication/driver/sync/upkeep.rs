//! The tasks that make the node match its member, where that may have to wait.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use standfast_core::id::Id;
use standfast_core::rt::JoinSet;
use standfast_store::Db;
use tokio::time::{sleep, timeout};

use super::Membership;
use crate::engine::Access;
use crate::exec::UnconfirmedWrites;
use crate::replication::Replication;

const RETRY: Duration = Duration::from_millis(100);
/// How often the identity file is looked at, besides when the record or the settings change.
const IDENTITY_PERIOD: Duration = Duration::from_secs(1);
/// How often a member whose master is stalled tries the other nodes, and how long each may take.
const PROBE_PERIOD: Duration = Duration::from_millis(500);
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// Lets a recorded master begin to serve, and tells a stalled one's clients what they may read.
pub(super) async fn follow_member(replication: Arc<Replication>) {
    let Some(membership) = replication.membership() else { return };
    let (engine, executor) = (&replication.engine, &replication.executor);
    // What is logged before then would not be in the append-only file.
    engine.modes.until(|mode| !mode.loading).await;
    let mut stalls = 0;
    loop {
        let (tenure, stalled_at) = {
            let member = membership.member.lock();
            (member.offer().map(|(_, tenure)| tenure), member.stalled_at())
        };
        if tenure.is_some_and(|tenure| tenure != membership.open_tenure.load(SeqCst)) {
            executor.with_db(Access::Exclusive, |db| replication.open_tenure(membership, db)).await;
        } else if stalled_at.is_some() && executor.unconfirmed.lock().is_none() {
            stalls += 1;
            engine.exclusively(|_| membership.list_unconfirmed_writes(stalls)).await;
        } else {
            membership.wake_upkeep.notified().await;
        }
    }
}

impl Replication {
    /// Starts a stream of this master's own, with its epoch, before any command or replica sees it.
    fn open_tenure(&self, membership: &Membership, db: &mut Db<'_>) {
        let log = &self.engine.log;
        let begun = membership.operate(|member, now| {
            let (epoch, tenure) =
                member.offer().map(|(record, tenure)| (record.epoch(), tenure))?;
            member.begin_serving(now, tenure, log.position());
            Some((epoch, tenure))
        });
        let Some((epoch, tenure)) = begun else { return };
        self.rename_stream(Id::random());
        log.begin_epoch(self.engine.exclusive(), epoch);
        self.executor.cluster.iter().for_each(|cluster| cluster.obey_record(db));
        membership.operate(|member, _| {
            membership.open_tenure.store(tenure, SeqCst);
            if membership.offer(member).is_some() {
                log.unmute();
            }
        });
    }
}

impl Membership {
    /// Call it while no command runs. None writes afterwards, for as long as the stall lasts.
    fn list_unconfirmed_writes(&self, stall: u64) {
        let Some(offset) = self.member.lock().stalled_at() else { return };
        let keys = self.executor.keys_written_since(offset);
        let member = self.member.lock();
        if member.stalled_at().is_some() {
            *self.executor.unconfirmed.lock() = Some(UnconfirmedWrites { stall, keys }.into());
            self.wake_replies.notify_waiters();
        }
    }
}

pub(super) async fn keep_identity_file(replication: Arc<Replication>) {
    let Some(membership) = replication.membership() else { return };
    replication.engine.modes.until(|mode| !mode.loading).await;
    let mut was_failing = false;
    loop {
        let outcome = membership.refresh_identity_file().await;
        if let (Err(error), false) = (&outcome, was_failing || membership.promise.is_exiting()) {
            tracing::warn!("cannot write the file that names this copy: {error}");
        }
        was_failing = outcome.is_err();
        _ = timeout(IDENTITY_PERIOD, membership.wake_identity.notified()).await;
    }
}

/// On a master, releases the messages that no client's reply takes along, such as those of expiry.
pub(super) async fn release_messages(replication: Arc<Replication>) {
    let Some(membership) = replication.membership() else { return };
    let engine = &replication.engine;
    loop {
        engine.held.arrival().await;
        while engine.held.latest().is_some() {
            if !engine.modes.get().is_master() || membership.confirm_all().await.is_err() {
                sleep(RETRY).await;
            }
        }
    }
}

/// Finds out whether this member would make a better master than a stalled one (rule 7).
pub(super) async fn probe_peers(replication: Arc<Replication>) {
    let Some(membership) = replication.membership() else { return };
    loop {
        sleep(PROBE_PERIOD).await;
        let peers = membership.member.lock().peers_to_probe();
        let probes = peers.iter().cloned().map(|(copy, address)| {
            let replication = Arc::clone(&replication);
            async move { replication.connect(&address, PROBE_TIMEOUT).await.ok().map(|_| copy) }
        });
        let reached = probes.collect::<JoinSet<_>>().join_all().await;
        let reached: BTreeSet<_> = reached.into_iter().flatten().collect();
        let reaches = Some(reached).filter(|_| !peers.is_empty());
        membership.operate(|member, _| member.set_reach(reaches));
    }
}
