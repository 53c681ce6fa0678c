//! Carries out the settlement of each move that has no stream, on whichever node is the master.

use std::sync::Arc;
use std::time::Duration;

use standfast_bus::Bus;
use standfast_core::command::{Error, Result};
use standfast_core::id::Epoch;
use standfast_core::resp::Frame;
use standfast_core::rt;
use tokio::time::{sleep, timeout};

use super::{MigrationDriver, MoveLock, until};
use crate::server::migration::jobs::Operation;
use crate::server::migration::ledger::Move;
use crate::server::migration::machine::{
    Action, Answer, CHANGED, Machine, Question, Settlement, counterpart, owns_all,
};

const RETRY: Duration = Duration::from_millis(50);
/// How long a target waits for its source to close a move, before it asks.
const CLOSE_WAIT: Duration = Duration::from_secs(1);

const REPLACED: Error =
    Error::fixed("ERR This node is no longer a master, and its successor settles the migration");

impl MigrationDriver {
    /// Starts a task for each move in the ledger that has none, for as long as the process runs.
    pub(crate) async fn settle_moves(self: Arc<Self>) {
        loop {
            let moves = self.machine.lock().ledger().moves().to_vec();
            if self.is_master() {
                for lock in moves.iter().filter_map(|it| self.lock_move(it.name)) {
                    rt::spawn_supervised("settlement of a move", Arc::clone(&self).settle(lock));
                }
            } else {
                self.abandon_jobs();
            }
            let changed = self.changed.notified();
            if moves.is_empty() { changed.await } else { _ = timeout(RETRY, changed).await }
        }
    }

    /// Ends the jobs of a former master. An export may have succeeded: a master that gives away
    /// its last slot becomes a replica.
    fn abandon_jobs(&self) {
        let jobs = &self.jobs;
        for (name, _) in jobs.ongoing(Operation::Import) {
            jobs.fail(name, &REPLACED);
        }
        for (name, slots) in jobs.ongoing(Operation::Export) {
            let owns = |id| self.read(|_, bus| bus.node(id).is_some_and(|it| owns_all(it, &slots)));
            let has_moved = jobs.target(name).is_some_and(owns);
            if has_moved { jobs.succeed(name) } else { jobs.fail(name, &REPLACED) }
        }
    }

    async fn settle(self: Arc<Self>, lock: MoveLock) {
        let (name, mut last_error) = (lock.name, None);
        while let Ok(Some(seen)) = self.node.as_master(|_| Ok(self.find(name))).await {
            if let Err(error) = self.attempt(&seen).await {
                if error != CHANGED && last_error.as_ref() != Some(&error) {
                    tracing::warn!("Migration {name} cannot be settled yet: {error}");
                }
                last_error = Some(error);
                sleep(RETRY).await;
            }
        }
    }

    async fn attempt(&self, seen: &Move) -> Result {
        let (Move { name, slots, peer, .. }, jobs) = (seen, &self.jobs);
        let mut settlement = Settlement::new(seen.clone());
        while let Some(action) = self.read(|it, bus| settlement.poll_action(it.ledger(), bus))? {
            match action {
                Action::ListJob(operation) => jobs.add(*name, operation, slots, self.me(), *peer),
                Action::SetJobState(state) => _ = jobs.enter(*name, state),
                Action::FailJob(reason) => jobs.fail(*name, &Error::err(reason)),
                Action::DebugHold(state) => self.node.pass_debug_hold(state.name()).await,
                Action::AwaitClose => {
                    let is_over = |machine: &Machine, bus: &Bus| {
                        machine.ledger().find(*name).is_none() || counterpart(bus, seen).is_none()
                    };
                    _ = timeout(CLOSE_WAIT, until(|| self.read(is_over).then_some(()))).await;
                }
                Action::Ask(question) => settlement.handle_answer(self.ask(seen, question).await?),
                Action::SecureLog => self.secure_answer().await?,
                Action::SaveConf => self.bus_driver.save_conf().await?,
                Action::TrySaveConf => _ = self.bus_driver.save_conf().await,
                Action::Claim(slots) => _ = self.claim(&slots, Epoch(0)).await?,
                Action::LearnOwner(owner, epoch) => {
                    self.bus_driver.operate(|bus, now| bus.learn_owner(now, owner, epoch, slots));
                }
                Action::AwaitRecord => {
                    self.await_record(|recorded| recorded.shared_with(slots).is_empty()).await?;
                }
                Action::SaveKeys(slots) => self.bus_driver.save_lost_keys(&slots).await?,
                Action::DeleteKeys => {
                    let check = || self.read(|it, bus| settlement.check_deletion(it.ledger(), bus));
                    self.node.drop_slots(&slots.slots().collect::<Vec<_>>(), check).await?;
                }
                Action::Record(next) => self.advance(seen, next).await?,
            }
        }
        Ok(())
    }

    /// The answer of the other side's master, or `None` if that shard has left the cluster.
    async fn ask(&self, seen: &Move, question: Question) -> Result<Option<Answer>> {
        let step = match question {
            Question::Pending => "PENDING",
            Question::Outcome => "OUTCOME",
            Question::Close => "CLOSE",
        };
        let locate = |_: &Machine, bus: &Bus| {
            let found = counterpart(bus, seen).map(|it| (it.id, it.endpoint.client_address()));
            (found, bus.myself().config_epoch)
        };
        let (found, epoch) = self.read(locate);
        let Some((id, address)) = &found else { return Ok(None) };
        let answer = tokio::select! {
            answer = self.request(address, step, seen, epoch.0) => answer?.0,
            () = until(|| (self.read(locate).0 != found).then_some(())) => return Err(CHANGED),
        };
        // Another node may have come to listen at that address.
        match answer.as_array() {
            Some([who, Frame::Integer(number @ 0..)]) if who.as_str() == Some(id.as_str()) => {
                Ok(Some(Answer { from: *id, number: number.unsigned_abs() }))
            }
            _ => Err(Error::err(format_args!("The node at {address} is not {id}"))),
        }
    }
}
