//! Takes each move in the ledger that has lost its stream to its end, on whichever node is master.

use std::sync::Arc;
use std::time::Duration;

use standfast_bus::{Bus, Node, SlotSet};
use standfast_core::command::{Error, Result};
use standfast_core::id::{Epoch, Id};
use standfast_core::resp::Frame;
use standfast_core::rt;
use tokio::time::{sleep, timeout};

use super::jobs::{JobState, Operation};
use super::ledger::{Move, Stage};
use super::{MoveLock, until};
use crate::server::driver::Driver;

const RETRY: Duration = Duration::from_millis(50);
/// How long a target waits for its source to close a move, before it asks.
const CLOSE_WAIT: Duration = Duration::from_secs(1);

const CHANGED: Error = Error::fixed("ERR The cluster has changed");
const REPLACED: Error =
    Error::fixed("ERR This node is no longer a master, and its successor settles the migration");

impl Driver {
    pub(in crate::server) async fn settle_moves(self: Arc<Self>) {
        loop {
            let moves = self.migrations.ledger.lock().moves().to_vec();
            let is_master = self.state().bus.myself().is_master();
            for lock in moves.iter().filter(|_| is_master).filter_map(|it| self.lock_move(it.name))
            {
                rt::spawn(Arc::clone(&self).settle(lock));
            }
            if !is_master {
                self.abandon_jobs();
            }
            let news = self.migrations.changed.notified();
            if moves.is_empty() { news.await } else { _ = timeout(RETRY, news).await }
        }
    }

    /// Ends the jobs of a former master. One that has given away its last slot is among those.
    fn abandon_jobs(&self) {
        let jobs = &self.migrations.jobs;
        for (name, _) in jobs.ongoing(Operation::Import) {
            jobs.fail(name, &REPLACED);
        }
        for (name, slots) in jobs.ongoing(Operation::Export) {
            let is_with = |target: Id| {
                let bus = &self.state().bus;
                bus.node(target).is_some_and(|it| slots.without(&it.slots).is_empty())
            };
            let has_moved = jobs.target(name).is_some_and(is_with);
            if has_moved { jobs.succeed(name) } else { jobs.fail(name, &REPLACED) }
        }
    }

    async fn settle(self: Arc<Self>, lock: MoveLock) {
        let (name, mut last_complaint) = (lock.name, None);
        while let Ok(Some(seen)) = self.node.as_master(|_| Ok(self.migrations.find(name))).await {
            let step = match seen.stage {
                Stage::Receiving => self.give_up(&seen).await,
                Stage::Committed => self.await_closing(&seen).await,
                Stage::Sealed => self.resolve(&seen).await,
                Stage::Released(_) => self.request_closing(&seen).await,
                Stage::Discarding => self.discard(&seen).await,
            };
            if let Err(error) = step {
                if error != CHANGED && last_complaint.as_ref() != Some(&error) {
                    tracing::warn!("Migration {name} cannot be settled yet: {error}");
                }
                last_complaint = Some(error);
                sleep(RETRY).await;
            }
        }
    }

    async fn give_up(self: &Arc<Self>, seen: &Move) -> Result {
        self.list(seen, Operation::Import);
        self.migrations.jobs.fail(seen.name, &Error::err("The target restarted, or was replaced"));
        self.advance(seen, Some(seen.at(Stage::Discarding))).await
    }

    /// The source drives a move to its end, unless it has gone or has lost its ledger.
    async fn await_closing(self: &Arc<Self>, seen: &Move) -> Result {
        self.list(seen, Operation::Import);
        _ = self.migrations.jobs.enter(seen.name, JobState::Committing);
        let is_closed = || self.migrations.find(seen.name).is_none();
        let is_gone = || counterpart(&self.state().bus, seen).is_none();
        _ = timeout(CLOSE_WAIT, until(|| (is_closed() || is_gone()).then_some(()))).await;
        if is_closed() || self.ask(seen, "PENDING").await?.is_some_and(|(_, yes)| yes != 0) {
            return Ok(());
        }
        let taken = owned_elsewhere(&self.state().bus, &seen.slots);
        if taken == seen.slots {
            self.migrations.jobs.fail(seen.name, &Error::err("The source has kept the slots"));
        } else {
            self.secure_answer().await?;
            self.claim(&seen.slots.without(&taken), Epoch(0)).await?;
            self.migrations.jobs.succeed(seen.name);
        }
        self.advance(seen, seen.discarding(taken)).await
    }

    /// Finds out whether the target has committed, and acts on it.
    async fn resolve(self: &Arc<Self>, seen: &Move) -> Result {
        let jobs = &self.migrations.jobs;
        self.list(seen, Operation::Export);
        _ = jobs.enter(seen.name, JobState::Committing);
        self.node.pass_debug_hold(JobState::Committing.name()).await;
        if self.winner(seen).is_none() && !self.learn_outcome(seen, "OUTCOME").await? {
            let lost = owned_elsewhere(&self.state().bus, &seen.slots);
            self.advance(seen, seen.discarding(lost)).await?;
            jobs.fail(seen.name, &Error::err("The target did not commit; its log says why"));
            return Ok(());
        }
        // This node may have taken a higher epoch meanwhile. Then it asks again.
        let (peer, epoch) = self.winner(seen).ok_or(CHANGED)?;
        _ = jobs.enter(seen.name, JobState::Releasing);
        self.node.pass_debug_hold(JobState::Releasing.name()).await;
        self.advance(seen, Some(Move { peer, ..seen.at(Stage::Released(epoch)) })).await?;
        // From now on, an older snapshot of the data must not count.
        let saved = self.save_conf().await;
        jobs.succeed(seen.name);
        saved
    }

    /// Tells the target that no node of this shard will claim the slots again.
    async fn request_closing(self: &Arc<Self>, seen: &Move) -> Result {
        self.node.pass_debug_hold(JobState::Success.name()).await;
        self.save_conf().await?;
        self.secure_answer().await?;
        self.learn_outcome(seen, "CLOSE").await?;
        self.advance(seen, Some(seen.at(Stage::Discarding))).await
    }

    async fn discard(self: &Arc<Self>, seen: &Move) -> Result {
        // A ledger from an old snapshot may name slots that have come to this node since.
        let unwanted = || seen.slots.without(&self.state().bus.myself().slots);
        if unwanted() != seen.slots {
            return self.advance(seen, seen.discarding(unwanted())).await;
        }
        let check = || {
            let is_current = self.migrations.find(seen.name).as_ref() == Some(seen);
            if is_current && unwanted() == seen.slots { Ok(()) } else { Err(CHANGED) }
        };
        self.node.drop_slots(&seen.slots.slots().collect::<Vec<_>>(), check).await?;
        self.advance(seen, None).await
    }

    /// Asks the target, and says whether it has claimed the slots.
    async fn learn_outcome(self: &Arc<Self>, seen: &Move, step: &str) -> Result<bool> {
        let Some((owner, epoch @ 1..)) = self.ask(seen, step).await? else { return Ok(false) };
        self.operate(|bus, now| bus.learn_owner(now, owner, Epoch(epoch), &seen.slots));
        Ok(true)
    }

    /// The other side's master and its answer, or `None` if that shard has left the cluster.
    async fn ask(&self, seen: &Move, step: &str) -> Result<Option<(Id, u64)>> {
        let locate = || {
            let bus = &self.state().bus;
            let found = counterpart(bus, seen).map(|it| (it.id, it.endpoint.client_address()));
            (found, bus.myself().config_epoch)
        };
        let (found, epoch) = locate();
        let Some((id, address)) = &found else { return Ok(None) };
        let answer = tokio::select! {
            answer = self.request(address, step, seen, epoch.0) => answer?.0,
            () = until(|| (locate().0 != found).then_some(())) => return Err(CHANGED),
        };
        // Another node may have come to listen at that address.
        match answer.as_array() {
            Some([who, Frame::Integer(number @ 0..)]) if who.as_str() == Some(id.as_str()) => {
                Ok(Some((*id, number.unsigned_abs())))
            }
            _ => Err(Error::err(format_args!("The node at {address} is not {id}"))),
        }
    }

    /// The master of the target's shard, and its epoch, once this node knows it to own the slots.
    fn winner(&self, seen: &Move) -> Option<(Id, Epoch)> {
        let bus = &self.state().bus;
        let target = counterpart(bus, seen)?;
        seen.slots.without(&target.slots).is_empty().then_some((target.id, target.config_epoch))
    }

    /// Shows operators a move that this node has taken over.
    fn list(&self, seen: &Move, operation: Operation) {
        let me = self.state().bus.myself().id;
        self.migrations.jobs.add(seen.name, operation, &seen.slots, me, seen.peer);
    }
}

/// Who speaks for the other side of a move, unless nobody is left of it but in this node's shard.
fn counterpart<'a>(bus: &'a Bus, seen: &Move) -> Option<&'a Node> {
    let leader = |shard: Id| {
        let members = bus.nodes().iter().filter(|node| node.shard == shard);
        members.max_by_key(|node| (node.is_master(), node.config_epoch))
    };
    // After a restart, the shards of other nodes are unknown until they have been heard.
    let by_peer = || {
        let peer = bus.node(seen.peer)?;
        leader(peer.master().and_then(|id| bus.node(id)).unwrap_or(peer).shard)
    };
    leader(seen.peer_shard).or_else(by_peer).filter(|node| node.shard != bus.myself().shard)
}

/// Those of `slots` that another shard owns.
fn owned_elsewhere(bus: &Bus, slots: &SlotSet) -> SlotSet {
    let others = bus.nodes().iter().filter(|node| node.shard != bus.myself().shard);
    slots.shared_with(&others.flat_map(|node| node.slots.ranges()).collect())
}
