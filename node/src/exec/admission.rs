//! Whether a command may run now, and here.

use std::time::Duration;

use standfast_core::command::{Access, Args, Error, Flags, Result, Spec};
use standfast_core::quorum::{Obstacle, Standing};
use standfast_core::settings::Settings;
use standfast_core::slot::Slot;
use standfast_store::{Expired, Place};

use super::transaction::Transaction;
use super::{Context, Nesting, Origin, Route, Task, Unconfirmed, is_hello};
use crate::engine::memory::{OUT_OF_MEMORY, Room};
use crate::engine::mode::Role;
use crate::engine::{Engine, Mode, Pause};

const LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");
const AWAITS_ROLE: Error =
    Error::fixed("LOADING This node has restarted, and is waiting to learn its role");
const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");
const DEMOTED: Error = Error::fixed("READONLY This node has become a replica, so connect again");
const CROSS_SLOT: Error = Error::fixed("CROSSSLOT Keys in request don't hash to the same slot");
const MASTER_DOWN: Error = Error::fixed(
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
);
pub(crate) const TOO_FEW: Error = Error::fixed("NOREPLICAS Not enough in-sync replicas to write.");
const UNCONFIRMED: Error = Error::fixed(
    "NOREPLICAS Not enough in-sync replicas have confirmed a write that this would read.",
);
const SAVES_FAIL: Error = Error::fixed(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to \
     disk. Commands that may modify the data set are disabled, because this instance is \
     configured to report errors during writes if RDB snapshotting fails \
     (stop-writes-on-bgsave-error option). Please check the Redis logs for details about the RDB \
     error.",
);

/// Why a request does not run now.
pub(super) enum Refusal {
    Error(Error),
    /// It is tried again when this ends.
    Until(Task<()>),
}

impl Refusal {
    pub(super) fn until(event: impl Future<Output = ()> + Send + 'static) -> Self {
        Self::Until(Box::pin(event))
    }

    fn for_a_moment() -> Self {
        Self::until(tokio::time::sleep(Duration::from_millis(1)))
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

pub(super) type Admission = std::result::Result<(), Refusal>;

/// Whether a command reads or changes the data. `PUBLISH` does not, and sentinels depend on that.
#[inline]
pub(super) fn touches_data(spec: &Spec, flags: Flags) -> bool {
    flags.intersects(Flags::READONLY | Flags::WRITE)
        || spec.keys.iter().any(|keys| keys.access != Access::Channel)
}

/// Refuses writes while they cannot be kept on disk.
#[inline]
pub(crate) fn check_disk(engine: &Engine, mode: &Mode, settings: &Settings) -> Result {
    if mode.save_failed && settings.stop_writes_on_bgsave_error && !settings.save.is_empty() {
        return Err(SAVES_FAIL);
    }
    if mode.append_failed && settings.appendonly {
        let cause = engine.aof.last_error.lock();
        return Err(Error::new(format!("MISCONF Errors writing to the AOF file: {cause}")));
    }
    Ok(())
}

impl Context<'_> {
    /// The checks before a request's keys are locked. `flags` is [`Context::flags_of`] it.
    #[inline]
    pub(super) fn admit(&mut self, spec: &Spec, flags: Flags, args: Args<'_>) -> Admission {
        if self.db.settings().maxmemory != 0 {
            self.make_room(flags)?;
        }
        self.check_request(spec, args)?;
        self.check_state(flags)?;
        let (engine, pause) = (self.engine, self.mode.pause());
        if pause.is_some_and(|pause| self.is_paused(pause, spec, flags, args)) {
            return Err(Refusal::until(engine.modes.until(move |mode| mode.pause() != pause)));
        }
        let is_client = self.client.origin == Origin::Client;
        if self.mode.is_settling() && is_client && touches_data(spec, flags) {
            return Err(Refusal::until(engine.modes.until(|mode| !mode.is_settling())));
        }
        if self.mode.sealed && is_client && self.mode.is_master() {
            self.wait_for_sealed_slots(spec, args)?;
        }
        if flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            if engine.is_congested() {
                return Err(Refusal::for_a_moment());
            } else if self.mode.migrations > 0 {
                self.wait_for_pinned_keys(spec, args)?;
            }
        }
        Ok(())
    }

    /// The checks once its keys are locked. `place` is that of its key, if it has just one.
    #[inline(always)]
    pub(super) fn admit_keys(
        &mut self,
        spec: &Spec,
        flags: Flags,
        args: Args<'_>,
        place: Option<Place>,
    ) -> Result {
        self.route_request(spec, args, place)?;
        self.check_standing(spec, flags, args)
    }

    #[inline]
    fn check_request(&mut self, spec: &Spec, args: Args<'_>) -> Result {
        if !spec.accepts(args.len()) {
            return Err(Error::arity(spec.name));
        }
        self.session.admit(spec, args)?;
        // Among these are the changes of role, which would end the stream in the middle of a batch.
        let is_from_master = self.client.origin == Origin::Stream && !self.mode.loading;
        if is_from_master && spec.flags.contains(Flags::ADMIN | Flags::EXCLUSIVE) {
            return Err(Error::err(format_args!("a master's stream may not run {}", spec.name)));
        }
        let is_queued = self.client.transaction.is_some();
        if is_queued && spec.flags.contains(Flags::NO_MULTI) {
            return Err(Error::fixed("ERR Command not allowed inside a transaction"));
        }
        if spec.name == "ping" && self.client.origin == Origin::Client {
            // Redis's sentinels replace only a master that fails their pings.
            check_disk(self.engine, &self.mode, self.db.settings())?;
            if let Some(reason) = self.mode.unfit.filter(|_| self.mode.is_master())
                && self.session.client.details().name.starts_with("sentinel-")
            {
                return Err(Error::new(format!("UNFIT This master must be replaced: {reason}")));
            }
        }
        // Queueing takes memory, whatever is queued.
        if self.out_of_memory && is_queued && !spec.flags.contains(Flags::UNQUEUED) {
            return Err(OUT_OF_MEMORY);
        }
        Ok(())
    }

    /// A command's flags. Those of `EXEC` are those of the commands that it will run.
    #[inline]
    pub(super) fn flags_of(&self, spec: &Spec) -> Flags {
        match &self.client.transaction {
            Some(transaction) if spec.name == "exec" => transaction.flags(),
            _ => spec.flags,
        }
    }

    /// Whether the node's state allows a command with these flags.
    #[inline]
    pub(crate) fn check_state(&self, flags: Flags) -> Result {
        let settings = self.db.settings();
        if self.client.origin == Origin::Stream {
            return Ok(());
        }
        if self.mode.loading && !flags.contains(Flags::LOADING) {
            return Err(LOADING);
        }
        // A master that is not in sync has a refusal that says more.
        let awaits_role =
            self.mode.awaits_role && !self.mode.standing.is_some_and(|it| it.is_hopeless());
        if awaits_role && flags.intersects(Flags::WRITE | Flags::READONLY) {
            return Err(AWAITS_ROLE);
        }
        if self.out_of_memory && flags.contains(Flags::DENYOOM) {
            return Err(OUT_OF_MEMORY);
        }
        let writes = flags.contains(Flags::WRITE);
        if writes {
            check_disk(self.engine, &self.mode, settings)?;
            let is_short =
                matches!(self.mode.standing, Some(Standing::Serving { writable: false, .. }));
            if is_short && self.nesting != Nesting::None {
                return Err(TOO_FEW);
            }
        }
        match self.mode.role {
            Role::Master if writes => self.mode.check_replicas(settings)?,
            Role::Master => {}
            // In a cluster, a write with keys is redirected to the master instead.
            Role::Replica { .. }
                if writes && self.is_read_only() && self.executor.cluster.is_none() =>
            {
                return Err(READ_ONLY);
            }
            Role::Replica { link_up } => {
                if !link_up && !settings.replica_serve_stale_data && !flags.contains(Flags::STALE) {
                    return Err(MASTER_DOWN);
                }
            }
        }
        Ok(())
    }

    #[cold]
    fn is_paused(&mut self, pause: Pause, spec: &Spec, flags: Flags, args: Args<'_>) -> bool {
        let writes = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        // A pause often waits for a replica to catch up, so it must not keep replicas out.
        let exempt =
            self.client.origin == Origin::Stream || matches!(spec.name, "replconf" | "psync");
        // A sentinel's hello must not wait, as its pings and orders would queue behind it.
        let writes = writes && !is_hello(spec.name, args);
        let is_alone = self.client.transaction.is_none();
        let writes = writes && !(is_alone && self.executor.scripts.promises_no_writes(spec, args));
        !exempt && (writes || pause == Pause::All || self.may_meet_expired_key(spec, flags, args))
    }

    /// With `sync-replication`, a paused master can neither delete an expired key nor hide it. So a
    /// read that would see one waits for the end of the pause, as a write does.
    fn may_meet_expired_key(&mut self, spec: &Spec, flags: Flags, args: Args<'_>) -> bool {
        let is_queued = self.client.transaction.is_some() && !spec.flags.contains(Flags::UNQUEUED);
        if self.mode.expired() != Expired::Keep || is_queued || !touches_data(spec, flags) {
            return false;
        }
        // A script can read keys that it has not named.
        if flags.contains(Flags::EXCLUSIVE) && (spec.name == "exec" || !spec.keys.is_empty()) {
            return self.engine.keyspace.has_deadlines();
        }
        let transaction = self.client.transaction.as_ref().filter(|_| spec.name == "exec");
        let words = transaction.map(Transaction::words).unwrap_or_default();
        let queued = transaction.into_iter().flat_map(|it| it.requests(self.executor, &words));
        let requests = queued.map(|(command, args)| (&command.spec, args)).chain([(spec, args)]);
        requests.flat_map(|(spec, args)| spec.keys_of(args)).any(|(key, _)| {
            let is_due = self.db.is_due(key);
            self.db.unlock();
            is_due
        })
    }

    /// A replica that may be promoted as an exact copy takes no writes of its own.
    fn is_read_only(&self) -> bool {
        self.db.settings().replica_read_only || self.mode.standing.is_some()
    }

    /// Evicts keys before a request.
    fn make_room(&mut self, flags: Flags) -> Admission {
        let grows = flags.intersects(Flags::DENYOOM | Flags::MAY_REPLICATE);
        let is_client = self.client.origin == Origin::Client;
        self.out_of_memory = false;
        // Only what may take memory pays for it.
        if !(grows || self.client.transaction.is_some()) || self.access.is_none() {
            return Ok(());
        }
        match self.engine.make_room(&mut self.db, &self.mode) {
            Room::BeingFreed if is_client => return Err(Refusal::for_a_moment()),
            Room::Enough | Room::BeingFreed => {}
            // The command goes ahead, but the batch has had its share of the worker.
            Room::BeingMade => self.stale = true,
            // A paused write is judged when the pause ends.
            Room::Exhausted => self.out_of_memory = is_client && self.mode.pause().is_none(),
        }
        Ok(())
    }

    /// With `sync-replication`, refuses a command for which the promise cannot be kept, or notes
    /// that its reply must wait for the replicas.
    #[inline]
    fn check_standing(&mut self, spec: &Spec, flags: Flags, args: Args<'_>) -> Result {
        match self.mode.standing {
            None => Ok(()),
            Some(_) if !touches_data(spec, flags) || self.client.origin == Origin::Stream => Ok(()),
            Some(_) if !self.mode.is_master() => self.check_choice_of_replica(),
            Some(Standing::Serving { writable: false, .. }) if flags.contains(Flags::WRITE) => {
                Err(TOO_FEW)
            }
            Some(Standing::Serving { tenure, .. }) => {
                self.client.has_met_master = true;
                let checked_in =
                    if self.mode.is_stalled { self.check_stalled_read(spec, args)? } else { 0 };
                let first = Unconfirmed { tenure, may_write: false, checked_in };
                let unconfirmed = self.client.unconfirmed.get_or_insert(first);
                if unconfirmed.checked_in != checked_in {
                    unconfirmed.checked_in = 0;
                }
                unconfirmed.may_write |= flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE)
                    || !flags.contains(Flags::READONLY);
                Ok(())
            }
            // The tools that form a cluster count and flush the keys of nodes that have no slots.
            Some(Standing::Refusing(Obstacle::NoVoters))
                if matches!(spec.name, "dbsize" | "flushall")
                    && self.executor.cluster.as_ref().is_some_and(|it| it.replica_count() == 0)
                    && self.engine.keyspace.sizes(self.db.now()).is_empty() =>
            {
                Ok(())
            }
            Some(Standing::Refusing(obstacle)) => Err(Error::new(format!("NOREPLICAS {obstacle}"))),
            Some(Standing::Following | Standing::Settling) => Err(TOO_FEW),
        }
    }

    /// Refuses a read that could see an unconfirmed write of a stalled master. Returns the number
    /// of the stall, or 0 if those writes have yet to be listed.
    #[cold]
    fn check_stalled_read(&self, spec: &Spec, args: Args<'_>) -> Result<u64> {
        let Some(writes) = self.executor.unconfirmed.lock().clone() else { return Ok(0) };
        let transaction = self.client.transaction.as_ref().filter(|_| spec.name == "exec");
        let words = transaction.map(Transaction::words).unwrap_or_default();
        let queued = transaction.into_iter().flat_map(|it| it.requests(self.executor, &words));
        let mut requests =
            queued.map(|(command, args)| (&command.spec, args)).chain([(spec, args)]);
        // Scripts, `SORT` and commands without keys can read what they have not named.
        let is_clear = |(spec, args): (&Spec, Args<'_>)| {
            let is_bounded = !spec.keys.is_empty()
                && !spec.flags.contains(Flags::EXCLUSIVE)
                && spec.name != "sort_ro";
            let is_clean = |key| writes.keys.as_ref().is_some_and(|keys| !keys.contains(key));
            !touches_data(spec, spec.flags)
                || is_bounded && spec.keys_of(args).all(|(key, _)| is_clean(key))
        };
        if writes.is_empty() || requests.all(is_clear) {
            Ok(writes.stall)
        } else {
            Err(UNCONFIRMED)
        }
    }

    /// A client of a master that has since been demoted never chose to read old values. Closing its
    /// connection makes it ask again where the master is.
    fn check_choice_of_replica(&mut self) -> Result {
        if !self.client.has_met_master || self.client.readonly {
            return Ok(());
        }
        self.session.close_after_reply();
        Err(DEMOTED)
    }

    /// In a cluster, whether this node serves a request whose keys are locked.
    #[inline]
    pub(crate) fn route_request(
        &mut self,
        spec: &Spec,
        args: Args<'_>,
        place: Option<Place>,
    ) -> Result {
        if self.executor.cluster.is_none() {
            return Ok(());
        }
        self.route(spec.flags, &mut spec.keys_of(args), place.map(Place::slot))
    }

    /// In a cluster, whether this node serves some locked keys, whose slot may be known already.
    pub(crate) fn route(
        &mut self,
        flags: Flags,
        keys: &mut dyn Iterator<Item = (&[u8], Access)>,
        slot: Option<Slot>,
    ) -> Result {
        let Some(cluster) =
            self.executor.cluster.as_ref().filter(|_| self.client.origin == Origin::Client)
        else {
            return Ok(());
        };
        let keys: smallvec::SmallVec<[_; 4]> = keys.collect();
        if let Some(&(first, access)) = keys.first() {
            let slot = slot.unwrap_or_else(|| Slot::of(first));
            if keys[1..].iter().any(|(key, _)| Slot::of(key) != slot) {
                return Err(CROSS_SLOT);
            }
            if self.mode.sealed && access != Access::Channel {
                self.refuse_if_sealed(slot)?;
            }
            cluster.route_keys(Route {
                slot,
                flags,
                asking: self.client.asking || flags.contains(Flags::ASKING),
                readonly: self.client.readonly,
                encrypted: self.session.client.encrypted,
                is_channel: access == Access::Channel,
                keys: keys.len(),
                missing: &mut || keys.iter().filter(|(key, _)| !self.db.contains(key)).count(),
            })?;
        }
        let refuses = flags.contains(Flags::WRITE) && !self.mode.is_master() && self.is_read_only();
        if refuses { Err(READ_ONLY) } else { Ok(()) }
    }
}
