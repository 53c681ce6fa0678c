//! The crate's front: what a cluster asks of its node. Each method leads to the part that does it.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::command::{Error, Result};
use standfast_core::id::ReplicationOffset;
use standfast_core::link::{Link, LinkError};
use standfast_core::quorum::{Electorate, Member, Obstacle, Slots, Standing};
use standfast_core::resp::Reply;
use standfast_core::rt;
use standfast_core::server::{Client, Server};
use standfast_core::slot::Slot;
use standfast_store::{Db, Keyspace};
use tokio::sync::watch;

use super::Node;
use crate::engine::{Access, Pause, Paused};
use crate::exec::{Context, NOT_MASTER, store_handler};
use crate::replication::{Fitness, Objection, SlotRecord, Statement, Voters, Watchers};
use crate::slot_transfer::{Export, Import, NOTE_PREFIX};

/// How often [`Node::secure_log`] asks again how many replicas to wait for.
const RECOUNT: Duration = Duration::from_millis(50);

impl Node {
    /// The connections, the subscriptions and the settings.
    pub fn server(&self) -> &Arc<Server> {
        &self.engine.server
    }

    /// The data.
    pub fn keyspace(&self) -> &Keyspace {
        &self.engine.keyspace
    }

    /// The runtime on which commands run.
    pub fn runtime(&self) -> &rt::Handle {
        &self.engine.runtime
    }

    /// Runs `work` between commands, with none in progress on any thread. What it changes is
    /// replicated.
    pub async fn exclusively<T>(&self, work: impl FnOnce(&mut Db<'_>) -> T) -> T {
        self.executor.with_db(Access::Exclusive, work).await
    }

    /// As [`Node::exclusively`], once no pause forbids writing. Fails on a replica.
    pub async fn as_master<T>(&self, work: impl FnOnce(&mut Db<'_>) -> Result<T>) -> Result<T> {
        self.transfer.when_writable(Access::Exclusive, work).await
    }

    /// Pauses commands. Those in progress have ended once [`Node::exclusively`] gets its turn.
    pub fn pause(self: &Arc<Self>, pause: Pause) -> Paused {
        self.engine.pause(pause)
    }

    /// Ends the wait of each blocked client for whose first key `refusal` gives an error. It is
    /// also told whether the command writes, and who the client is.
    pub fn release_blocked(&self, refusal: impl Fn(&[u8], bool, &Client) -> Option<Error>) {
        self.executor.release_blocked(refusal);
    }

    /// Deletes every key, as `FLUSHALL` does.
    pub async fn discard_data(&self) {
        let flush = store_handler("flushall");
        let flushed = self.exclusively(|db| db.run(flush, &[b"FLUSHALL"], &mut Reply::default()));
        flushed.await.expect("FLUSHALL without options cannot fail");
    }

    /// Saves soon if there are save points, after a change that a crash should not undo. The future
    /// waits for that for a while, and may be dropped.
    pub fn save_soon(self: &Arc<Self>) -> Option<impl Future<Output: Send> + use<>> {
        self.persistence.save_soon()
    }

    /// As [`Node::save_soon`], but waits for the save, and fails if that does.
    pub async fn save_now(self: &Arc<Self>) -> Result {
        let Some(saved) = self.save_soon() else { return Ok(()) };
        saved.await;
        match self.engine.modes.get().save_failed {
            true => Err(Error::fixed("ERR The snapshot could not be saved; the log says why")),
            false => Ok(()),
        }
    }

    /// Writes the keys of some slots to a new RDB file in `dir`. Returns its path and the number of
    /// keys, or `None` if there are no keys.
    pub async fn save_lost_keys(
        &self,
        is_lost: impl Fn(Slot) -> bool,
    ) -> std::io::Result<Option<(PathBuf, usize)>> {
        self.transfer.save_lost_keys(is_lost).await
    }

    /// Sends a probe the way of a command, unless one is on its way. Then it returns when that one
    /// was sent. It does not block.
    pub fn probe(&self) -> Option<Instant> {
        self.engine.probe()
    }

    /// Whether a script has been running for long, and is keeping its time.
    pub fn runs_long_script(&self) -> bool {
        self.scripting.runs_long()
    }

    /// Whether `sync-replication` has this master refuse commands. A new group that waits for its
    /// voters does not count.
    pub fn refuses_commands(&self) -> bool {
        let standing = self.engine.modes.get().standing;
        matches!(standing, Some(Standing::Refusing(obstacle)) if obstacle != Obstacle::NoVoters)
    }

    /// Saves, and replaces the data with what the file then holds, as `DEBUG RELOAD` does. All
    /// commands wait meanwhile.
    pub async fn reload(self: &Arc<Self>) -> Result {
        self.persistence.reload().await
    }

    /// Adds the cluster's note to the log. Call it within [`Node::as_master`].
    pub fn log_transit(&self, note: &str) {
        self.engine.log.append_control(&["ECHO", &format!("{NOTE_PREFIX}{note}")]);
    }

    /// Makes commands on these slots wait, and no others. A flush waits while any are sealed, or
    /// while this node `has_promised` to keep imported keys. Call it within [`Node::as_master`].
    pub fn seal_slots(&self, slots: BTreeSet<Slot>, has_promised: bool) {
        self.transfer.seal(slots, has_promised);
    }

    /// Deletes the keys of hidden slots, a few at a time, for as long as `check` allows.
    pub async fn drop_slots(&self, slots: &[Slot], check: impl Fn() -> Result) -> Result {
        self.transfer.drop_slots(slots, check).await
    }

    /// Waits while `DEBUG HOLD-MIGRATION` names this state.
    pub async fn pass_debug_hold(&self, state: &str) {
        _ = self.executor.moving.debug_hold.subscribe().wait_for(|held| held != state).await;
    }

    /// Follows a master, or with `None` becomes one, and says whether that is a change.
    ///
    /// Call it within [`Node::exclusively`], or from an exclusive command.
    pub fn set_master(self: &Arc<Self>, master: Option<Address>) -> bool {
        self.replication.set_master(self.engine.exclusive(), master)
    }

    /// How much of the replication stream this node has written or applied.
    pub fn replication_offset(&self) -> ReplicationOffset {
        self.engine.log.end()
    }

    /// For how long this replica has been without its master's stream: zero while the link is up,
    /// and `None` if it never was, or on a master.
    pub fn master_link_downtime(&self) -> Option<Duration> {
        self.replication.upstream()?.downtime(rt::now())
    }

    /// The sentinels that watch this node, now and as they change.
    pub fn watchers(&self) -> watch::Receiver<Option<Watchers>> {
        self.replication.watchers.subscribe()
    }

    /// Connects to a sentinel, and logs in with `sentinel-user` and `sentinel-pass`.
    pub async fn link_to_sentinel(
        &self,
        address: &Address,
        timeout: Duration,
    ) -> std::result::Result<Link, LinkError> {
        self.replication.link_to_sentinel(address, timeout).await
    }

    /// Has this node replaced whenever it is a master, and rejoin as a replica. Refusing commands
    /// meanwhile is up to the caller.
    pub fn declare_unfit(self: &Arc<Self>, reason: &'static str) -> Objection {
        self.replication.declare(Statement::Unfit(reason))
    }

    /// Keeps this node from being promoted whenever it is a replica.
    pub fn refuse_promotion(self: &Arc<Self>, reason: &'static str) -> Objection {
        self.replication.declare(Statement::Unpromotable(reason))
    }

    /// Asks for a handover, and to be passed over from then on.
    pub fn declare_leaving(self: &Arc<Self>) -> Objection {
        self.replication.declare(Statement::Leaving)
    }

    /// The objections, now and as they change.
    pub fn fitness(&self) -> watch::Receiver<Fitness> {
        self.replication.fitness.subscribe()
    }

    /// Says who votes on this node's group, and after how long a silent member is dropped.
    pub fn set_electorate(&self, electorate: Electorate, timeout: Duration) {
        self.replication.set_voters(Voters { electorate, timeout, names: Vec::new() });
    }

    /// What the latest record says of this shard's slots, now and as that changes. `None` without
    /// `sync-replication`, and while the record is of the first format.
    pub fn slot_record(&self) -> watch::Receiver<Option<SlotRecord>> {
        self.replication.slot_record.subscribe()
    }

    /// Has the voters record these slots, if this node is the recorded master.
    pub fn record_slots(&self, slots: Slots) {
        if let Some(membership) = self.replication.membership() {
            membership.operate(|member, now| member.record_slots(now, slots));
        }
    }

    /// Whether this replica is in sync for a shard with slots, and hears nothing of its master. It
    /// may then have the only copy of acknowledged writes.
    pub fn may_have_last_copy(&self) -> bool {
        let has_slots = |it: &SlotRecord| it.slots.as_ref().is_some_and(|slots| !slots.is_empty());
        let has_slots = self.replication.slot_record.borrow().as_ref().is_some_and(has_slots);
        let is_orphan = |member: &mut Member, now| {
            member.handle_timeout(now);
            member.standing() == Standing::Following && member.is_adrift() && member.is_in_sync()
        };
        has_slots && self.replication.membership().is_some_and(|it| it.operate(is_orphan))
    }

    /// Says that the data is about to be dropped, so this node no longer counts as a copy of it.
    pub fn leave_group(&self) -> std::io::Result<()> {
        self.replication.membership().map_or(Ok(()), |membership| membership.leave_group())
    }

    /// Waits until neither a restart nor a failover would lose what the log has now. Without
    /// `sync-replication`, that takes as many replicas as `expected` says.
    pub async fn secure_log(&self, expected: impl Fn() -> usize) -> Result {
        let (engine, end) = (&self.engine, self.engine.log.end());
        if engine.aof.synced().is_some_and(|synced| synced < end) {
            engine.aof.hasten();
            engine.aof.until_synced(end).await;
        }
        if let Some(membership) = self.replication.membership() {
            return membership.confirm_all().await;
        }
        let replicas = &self.replication.replicas;
        while replicas.count_at(end) < expected() {
            let (mode, wanted) = (engine.modes.get(), expected());
            if !mode.is_master() {
                return Err(NOT_MASTER);
            } else if mode.is_writable() && replicas.all().len() > replicas.count_at(end) {
                engine.log.append_control(&["REPLCONF", "GETACK", "*"]);
            }
            let acknowledged = replicas.until(|_| replicas.count_at(end) >= wanted);
            _ = tokio::time::timeout(RECOUNT, acknowledged).await;
        }
        Ok(())
    }
}

// These three methods of lower layers' types name `Node` in their signatures, so they are here.

impl<'a> Context<'a> {
    /// The node.
    pub fn node(&self) -> &'a Arc<Node> {
        self.owner.downcast_ref().expect("an executor's owner is its node")
    }
}

impl Export {
    /// Starts, as soon as no other snapshot runs.
    pub async fn start(
        node: &Arc<Node>,
        is_wanted: impl Fn(Slot) -> bool + Send + Sync + 'static,
    ) -> Result<Self> {
        Self::new(&node.transfer, Box::new(is_wanted)).await
    }
}

impl Import {
    /// Starts, unless `size` more bytes would not fit. No key is evicted to make room.
    pub fn start(node: &Arc<Node>, size: u64) -> Result<Self> {
        Self::new(&node.transfer, size)
    }
}
