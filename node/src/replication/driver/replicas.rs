//! The replicas that are connected, and how far each has come.

use std::sync::Arc;
use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::id::ReplicationOffset;
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::server::Client;
use tokio::sync::Notify;

use super::sync::Awaited;
use crate::exec::{Enlistment, Handshake};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    AwaitingSnapshot,
    ReceivingSnapshot,
    /// It gets the stream, and has applied this much of it.
    Online(ReplicationOffset),
}

impl Phase {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::AwaitingSnapshot => "wait_bgsave",
            Self::ReceivingSnapshot => "send_bulk",
            Self::Online(_) => "online",
        }
    }
}

pub(crate) struct Replica {
    /// Where it takes clients, as far as it has told us.
    pub(crate) address: Address,
    /// Whether it takes part in synchronous replication.
    pub(crate) enlistment: Option<Enlistment>,
    pub(super) awaited: Awaited,
    client: Arc<Client>,
    /// Its phase, and when it last showed a sign of life.
    state: Mutex<(Phase, Instant)>,
    /// How much of the stream it has on disk, if it keeps an append-only file.
    pub(super) synced: Mutex<Option<ReplicationOffset>>,
}

impl Replica {
    pub(crate) fn phase(&self) -> Phase {
        self.state.lock().0
    }

    pub(crate) fn acknowledged(&self) -> Option<ReplicationOffset> {
        if let Phase::Online(offset) = self.phase() { Some(offset) } else { None }
    }

    pub(super) fn excuse_silence(&self) {
        self.state.lock().1 = rt::now();
    }

    pub(crate) fn silence(&self) -> Duration {
        rt::since(self.state.lock().1)
    }
}

#[derive(Default)]
pub(crate) struct Replicas {
    connected: Mutex<Vec<Arc<Replica>>>,
    changed: Notify,
}

impl Replicas {
    pub(super) fn add(&self, handshake: &Handshake, client: Arc<Client>) -> Arc<Replica> {
        let (address, enlistment) = (handshake.address(&client), handshake.enlistment);
        let state = Mutex::new((Phase::AwaitingSnapshot, rt::now()));
        let (awaited, synced) = Default::default();
        let replica = Arc::new(Replica { address, enlistment, awaited, client, state, synced });
        self.connected.lock().push(Arc::clone(&replica));
        self.changed.notify_waiters();
        replica
    }

    pub(super) fn remove(&self, replica: &Arc<Replica>) {
        self.connected.lock().retain(|other| !Arc::ptr_eq(other, replica));
        self.changed.notify_waiters();
    }

    pub(super) fn advance(&self, replica: &Replica, phase: Phase) {
        *replica.state.lock() = (phase, rt::now());
        self.changed.notify_waiters();
    }

    pub(crate) fn all(&self) -> Vec<Arc<Replica>> {
        self.connected.lock().clone()
    }

    /// How many have applied the stream up to `offset`.
    pub(crate) fn count_at(&self, offset: ReplicationOffset) -> usize {
        self.all().iter().filter(|replica| replica.acknowledged() >= Some(offset)).count()
    }

    /// How many have the stream on disk up to `offset`.
    pub(crate) fn count_synced_at(&self, offset: ReplicationOffset) -> usize {
        self.all().iter().filter(|replica| *replica.synced.lock() >= Some(offset)).count()
    }

    /// Gives up on those that wait for a snapshot or are getting one.
    pub(crate) fn disconnect_unsynchronised(&self) {
        self.all().iter().filter(|r| r.acknowledged().is_none()).for_each(|r| r.client.kill());
    }

    /// Waits until the replicas meet a condition.
    pub(crate) async fn until(&self, condition: impl Fn(&[Arc<Replica>]) -> bool) {
        loop {
            let changed = self.changed.notified();
            if condition(&self.all()) {
                return;
            }
            changed.await;
        }
    }

    pub(crate) fn disconnect(&self) {
        self.connected.lock().drain(..).for_each(|replica| replica.client.kill());
        self.changed.notify_waiters();
    }
}
