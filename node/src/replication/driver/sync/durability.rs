//! Confirms nothing that is less durable than the identity file says, and keeps that file current.
//!
//! The file promises more only after confirmations have begun to wait for that, and less before
//! they cease to.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use standfast_core::quorum::{CopyId, Member, Record};
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::settings::Settings;

use super::Membership;
use super::identity_file::{Durability, Identity, IdentityFile, StreamEnd};
use crate::log::AofOffsets;
use crate::replication::Replication;

/// How often a wait for the disk looks whether the settings still ask for it.
const REVIEW_PERIOD: Duration = Duration::from_millis(100);

pub(super) struct Promise {
    /// Locked while it is written.
    file: Mutex<IdentityFile>,
    state: Mutex<State>,
    /// The node is shutting down, and confirms nothing more.
    is_exiting: AtomicBool,
}

#[derive(Clone, Copy)]
struct State {
    /// What the settings allow, and what confirmations wait for.
    wanted: Durability,
    enforced: Durability,
    /// How often confirmations have begun to wait for less.
    lapses: u64,
    saved: Option<Saved>,
}

/// What the file says.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Saved {
    copy: CopyId,
    durability: Durability,
    /// The epoch and the version of its record.
    record: Option<(u64, u64)>,
}

impl Saved {
    fn of(member: &Member, durability: Durability) -> Self {
        let state = member.persistent_state();
        let numbers = |record: &Record| (record.epoch().0, record.version());
        Self { copy: state.copy, durability, record: state.record.as_ref().map(numbers) }
    }
}

impl Promise {
    pub(super) fn new(file: IdentityFile, settings: &Settings) -> Self {
        let wanted = Durability::of(settings);
        let state = State { wanted, enforced: wanted, lapses: 0, saved: None };
        Self { file: file.into(), state: state.into(), is_exiting: false.into() }
    }

    pub(super) fn is_exiting(&self) -> bool {
        self.is_exiting.load(SeqCst)
    }
}

fn holds_data(aof: &AofOffsets) -> bool {
    aof.synced.is_some() && !aof.is_failing
}

impl Membership {
    /// Waits until a restart would bring back all that the node has now, as far as it promises that.
    pub(super) async fn make_durable(&self) -> io::Result<()> {
        while !self.try_to_make_durable().await? {}
        Ok(())
    }

    /// Returns false if the promise or the data has changed meanwhile.
    async fn try_to_make_durable(&self) -> io::Result<bool> {
        let (promise, offsets) = (&self.promise, &self.engine.aof.offsets);
        let aof = *offsets.borrow();
        let State { enforced, lapses, saved, .. } = {
            let mut state = promise.state.lock();
            if holds_data(&aof) {
                state.enforced = state.wanted;
            }
            *state
        };
        let end = Some(self.engine.log.end());
        let is_done = |now: &AofOffsets| match enforced {
            Durability::Memory => true,
            Durability::Written => now.written >= end || !holds_data(now),
            Durability::Flushed => now.synced >= end || now.era != aof.era,
        };
        let mut now = aof;
        while !is_done(&now) && promise.state.lock().lapses == lapses {
            _ = tokio::time::timeout(REVIEW_PERIOD, offsets.subscribe().wait_for(is_done)).await;
            now = *offsets.borrow();
        }
        if enforced == Durability::Memory {
            return Ok(true);
        } else if !is_done(&now) || now.era != aof.era {
            return Ok(false);
        } else if enforced == Durability::Written && !holds_data(&now) {
            // Rather than wait for a rewrite or a broken disk, promise less for a while.
            return rt::block_in_place(|| self.promise_at_most(Durability::Memory)).map(|()| true);
        }
        let current = Saved::of(&self.member.lock(), enforced);
        let essence = |it: Saved| (it.copy, it.durability, it.record.is_some());
        if saved.map(essence) == Some(essence(current)) {
            return Ok(true);
        }
        rt::block_in_place(|| {
            let file = promise.file.lock();
            let State { lapses: since, saved, .. } = *promise.state.lock();
            match saved {
                _ if since != lapses => Ok(false),
                Some(saved) if essence(saved) == essence(current) => Ok(true),
                _ => self.save(&file, enforced, None).map(|()| true),
            }
        })
    }

    /// Writes the file. Once a shutdown has begun, only the shutdown does.
    fn save(
        &self,
        file: &IdentityFile,
        durability: Durability,
        stopped_at: Option<StreamEnd>,
    ) -> io::Result<()> {
        if self.promise.is_exiting() && stopped_at.is_none() {
            return Err(io::Error::other("this node is shutting down"));
        }
        let member = self.member.lock();
        let (state, former) = (member.persistent_state().clone(), member.former().to_vec());
        let saved = Saved::of(&member, durability);
        drop(member);
        file.write(Identity { stopped_at, state, former, durability })?;
        self.promise.state.lock().saved = Some(saved);
        Ok(())
    }

    /// Writes the file or, failing that, removes it. Either way it no longer says what it did.
    fn retract(&self, file: &IdentityFile, durability: Durability) -> io::Result<()> {
        self.save(file, durability, None).or_else(|_| {
            file.remove()?;
            self.promise.state.lock().saved = None;
            Ok(())
        })
    }

    fn promise_at_most(&self, limit: Durability) -> io::Result<()> {
        let file = self.promise.file.lock();
        if self.promise.state.lock().saved.is_some_and(|saved| saved.durability > limit) {
            self.retract(&file, limit)?;
        }
        let mut state = self.promise.state.lock();
        if state.enforced > limit {
            (state.enforced, state.lapses) = (limit, state.lapses + 1);
        }
        Ok(())
    }

    /// Gives the file this process's ID. It must not go on vouching for data that was found short.
    pub(super) fn adopt_identity_file(&self, kept: Durability, is_short: bool) -> io::Result<()> {
        let file = self.promise.file.lock();
        let durability = kept.min(self.promise.state.lock().wanted);
        if is_short {
            return self.retract(&file, durability);
        }
        if let Err(error) = self.save(&file, durability, None) {
            tracing::warn!("cannot write {}: {error}", file.path().display());
        }
        Ok(())
    }

    /// Makes sure that the file names no other copy than this one, before the data is replaced.
    pub(super) fn forget_other_copies(&self, is_new_copy: bool) -> io::Result<()> {
        let copy = self.member.lock().persistent_state().copy;
        let saved = self.promise.state.lock().saved;
        if saved.map_or(is_new_copy, |saved| saved.copy != copy) {
            self.retract(&self.promise.file.lock(), Durability::Memory)?;
        }
        Ok(())
    }

    /// Brings the file up to date without holding any reply back. A restart then knows the voters,
    /// and a node without clients keeps the promise of new settings too.
    pub(super) async fn refresh_identity_file(&self) -> io::Result<()> {
        self.make_durable().await?;
        let is_stale = |saved: Option<Saved>| {
            let durability = saved.map(|saved| saved.durability).unwrap_or_default();
            (saved != Some(Saved::of(&self.member.lock(), durability))).then_some(durability)
        };
        let saved = || self.promise.state.lock().saved;
        if is_stale(saved()).is_none() {
            return Ok(());
        }
        rt::block_in_place(|| {
            let file = self.promise.file.lock();
            is_stale(saved()).map_or(Ok(()), |durability| self.save(&file, durability, None))
        })
    }
}

impl Replication {
    /// Has the file promise less, before settings take effect under which it could become untrue.
    pub(crate) fn prepare_identity_for(&self, settings: &Settings) -> io::Result<()> {
        let Some(membership) = self.membership() else { return Ok(()) };
        let wanted = Durability::of(settings);
        let before = std::mem::replace(&mut membership.promise.state.lock().wanted, wanted);
        membership.wake_identity.notify_one();
        let lowered = membership.promise_at_most(wanted);
        lowered.inspect_err(|_| membership.promise.state.lock().wanted = before)
    }

    /// Runs a shutdown's `save`, which says whether the node may exit. Nothing is confirmed from
    /// its start on, so if the data is saved, it is whole at the next start.
    pub(crate) async fn keeping_identity(&self, save: impl Future<Output = bool>) -> bool {
        let Some(membership) = self.membership() else { return save.await };
        let promise = &membership.promise;
        promise.is_exiting.store(true, SeqCst);
        let history = self.engine.log.history();
        if !save.await {
            promise.is_exiting.store(false, SeqCst);
            return false;
        }
        let file = promise.file.lock();
        let durability = promise.state.lock().saved.map(|it| it.durability).unwrap_or_default();
        if self.engine.log.is_active()
            && let Err(error) = membership.save(&file, durability, Some((history.id, history.end)))
        {
            let path = file.path().display();
            tracing::warn!("cannot write {path}, so this will look like a crash: {error}");
        }
        true
    }
}
