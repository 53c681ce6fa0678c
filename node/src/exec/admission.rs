//! Whether a command may run now, and here.

use standfast_core::command::{Access, Args, Error, Flags, Result, Spec};
use standfast_core::slot::Slot;
use standfast_store::Place;

use super::{Context, Nesting};
use crate::commands::Command;
use crate::engine::memory::{OUT_OF_MEMORY, Room};
use crate::engine::mode::Role;
use crate::exec::client::{Origin, Task};
use crate::failover::is_hello;
use crate::{Pause, Route};

const LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");
const HELD: Error =
    Error::fixed("LOADING This node has restarted, and is waiting to learn its role");
const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");
const CROSS_SLOT: Error = Error::fixed("CROSSSLOT Keys in request don't hash to the same slot");
const MASTER_DOWN: Error = Error::fixed(
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
);

impl Context<'_> {
    #[inline]
    pub(super) fn admit(&mut self, command: &Command, args: Args<'_>) -> Result {
        let spec = &command.spec;
        if !spec.accepts(args.len()) {
            return Err(Error::arity(spec.name));
        }
        self.session.admit(spec, args)?;
        if self.client.transaction.is_some() && spec.flags.contains(Flags::NO_MULTI) {
            return Err(Error::fixed("ERR Command not allowed inside a transaction"));
        }
        if spec.name == "ping" && self.client.origin == Origin::Client {
            // That is how sentinels learn that a master can no longer take writes.
            self.check_disk()?;
            if self.mode.is_master() {
                self.node.check_fitness(&self.session.client)?;
            }
        }
        // Queueing takes memory, whatever is queued.
        if self.out_of_memory
            && self.client.transaction.is_some()
            && !spec.flags.contains(Flags::UNQUEUED)
        {
            return Err(OUT_OF_MEMORY);
        }
        self.check_state(self.flags_of(spec))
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
        let is_held = self.mode.held && !self.mode.standing.is_some_and(|it| it.is_hopeless());
        if is_held && flags.intersects(Flags::WRITE | Flags::READONLY) {
            return Err(HELD);
        }
        if self.out_of_memory && flags.contains(Flags::DENYOOM) {
            return Err(OUT_OF_MEMORY);
        }
        let writes = flags.contains(Flags::WRITE);
        if writes {
            self.check_disk()?;
            if self.nesting != Nesting::None {
                self.check_writable(flags)?;
            }
        }
        match self.mode.role {
            Role::Master if writes => self.mode.check_replicas(settings)?,
            Role::Master => {}
            // In a cluster, a write with keys is redirected to the master instead.
            Role::Replica { .. }
                if writes && self.is_read_only() && self.node.cluster.is_none() =>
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

    #[inline]
    pub(super) fn is_paused(&self, spec: &Spec, args: Args<'_>) -> bool {
        let Some(pause) = self.mode.pause() else { return false };
        let writes = self.flags_of(spec).intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        // A pause often waits for a replica to catch up, so it must not keep replicas out.
        let exempt =
            self.client.origin == Origin::Stream || matches!(spec.name, "replconf" | "psync");
        // A sentinel's pings and orders queue behind its hellos.
        let writes = writes && !is_hello(spec.name, args);
        let is_alone = self.client.transaction.is_none();
        let writes = writes && !(is_alone && self.node.scripting.promises_no_writes(spec, args));
        !exempt && (writes || pause == Pause::All)
    }

    /// A replica that may be promoted as an exact copy takes no writes of its own.
    fn is_read_only(&self) -> bool {
        self.db.settings().replica_read_only || self.mode.standing.is_some()
    }

    #[inline]
    fn check_disk(&self) -> Result {
        if self.mode.save_failed || self.mode.append_failed {
            return self.node.check_disk(&self.mode, self.db.settings());
        }
        Ok(())
    }

    /// Evicts keys before a request, and returns what the request must wait for, if anything.
    pub(super) fn make_room(&mut self, spec: &Spec) -> Option<Task<()>> {
        let grows = self.flags_of(spec).intersects(Flags::DENYOOM | Flags::MAY_REPLICATE);
        let is_client = self.client.origin == Origin::Client;
        self.out_of_memory = false;
        // Only what may take memory pays for it.
        if !(grows || self.client.transaction.is_some()) || self.access.is_none() {
            return None;
        }
        match self.node.make_room(&mut self.db, &self.mode) {
            Room::BeingFreed if is_client => {
                return Some(Box::pin(tokio::time::sleep(std::time::Duration::from_millis(1))));
            }
            Room::Enough | Room::BeingFreed => {}
            // The command goes ahead, but the batch has had its share of the worker.
            Room::BeingMade => self.stale = true,
            // A paused write is judged when the pause ends.
            Room::Exhausted => self.out_of_memory = is_client && self.mode.pause().is_none(),
        }
        None
    }

    /// What a command must wait for: the new owner of its slot or, if it writes, room for a
    /// snapshot's old values or the end of a `MIGRATE`.
    #[inline]
    pub(super) fn obstacle(&self, spec: &Spec, args: Args<'_>) -> Option<Task<()>> {
        if self.mode.sealed
            && let Some(unsealed) = self.seal_in_the_way(spec, args)
        {
            return Some(unsealed);
        }
        let is_congested = self.node.is_congested();
        if !is_congested && self.mode.migrations == 0
            || !self.flags_of(spec).intersects(Flags::WRITE | Flags::MAY_REPLICATE)
        {
            return None;
        }
        if is_congested {
            return Some(Box::pin(tokio::time::sleep(std::time::Duration::from_millis(1))));
        }
        self.migration_in_the_way(spec, args)
    }

    /// In a cluster, whether this node serves a request whose keys are locked.
    #[inline]
    pub(crate) fn route_request(
        &mut self,
        spec: &Spec,
        args: Args<'_>,
        place: Option<Place>,
    ) -> Result {
        if self.node.cluster.is_none() {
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
            self.node.cluster.as_ref().filter(|_| self.client.origin == Origin::Client)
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
            cluster.route(Route {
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
