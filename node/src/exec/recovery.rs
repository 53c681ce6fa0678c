//! What follows a panic in a client's batch.
//!
//! Ending the process would let one bad request take down a master, and then each of its
//! successors. So the node goes on if it can be sure that the log says what the data is, and only
//! the connection closes. Otherwise the process ends, before any lock is released.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use standfast_core::command::{Args, Error, Flags, Result, Spec};
use standfast_core::resp::Reply;
use standfast_core::server::Client;
use standfast_store::Db;

use super::{Context, Nesting, Origin, store_handler};
use crate::engine::{abort_after_panic, abort_on_panic};

impl Context<'_> {
    /// Guards a batch. A panic that gets this far came between two changes, which the other guards
    /// cover, so the journal is whole and need only be logged.
    #[inline(always)]
    pub(super) fn guard_batch(&mut self, work: impl FnOnce(&mut Self) -> usize) -> usize {
        catch_unwind(AssertUnwindSafe(|| work(self))).unwrap_or_else(|panic| {
            self.abort_if_stream();
            abort_on_panic("a batch of commands", || self.conclude());
            self.engine.log.wake_readers();
            resume_unwind(panic)
        })
    }

    /// Guards one of the store's commands, whose keys are locked.
    #[inline(always)]
    pub(super) fn guard_data(
        &mut self,
        spec: &Spec,
        args: Args<'_>,
        work: impl FnOnce(&mut Db<'_>, &mut Reply) -> Result,
    ) -> Result {
        let (db, reply) = (&mut self.db, &mut self.session.reply);
        catch_unwind(AssertUnwindSafe(|| work(db, reply))).unwrap_or_else(|_| {
            self.abort_if_stream();
            self.stale = true;
            recover(&mut self.db, &self.session.client, spec, args)
        })
    }

    /// Guards any other command. What one did to the functions or the role cannot be logged again.
    pub(super) fn guard_other(
        &mut self,
        spec: &Spec,
        work: impl FnOnce(&mut Self) -> Result,
    ) -> Result {
        let changes_node = spec.flags.contains(Flags::WRITE)
            || spec.flags.contains(Flags::ADMIN | Flags::EXCLUSIVE);
        if changes_node {
            abort_on_panic(spec.name, || work(self))
        } else if self.nesting == Nesting::Script {
            // Lua would turn the panic into an error, which says that nothing has changed.
            catch_unwind(AssertUnwindSafe(|| work(self))).unwrap_or_else(|_| {
                self.abort_if_stream();
                disconnect(&self.session.client)
            })
        } else {
            work(self)
        }
    }

    /// For `DEBUG PANIC-IN`: the command changes its keys, and is not logged.
    #[cold]
    pub(super) fn run_and_panic(
        &mut self,
        spec: &Spec,
        handler: standfast_store::Handler,
        args: Args<'_>,
    ) -> Result {
        let mode = self.mode;
        self.guard_data(spec, args, |db, reply| {
            handler(db, args, reply).map(|()| mode.panic_if_asked(spec.name))
        })
    }

    /// Only the sender of a stream knows what the data should be.
    fn abort_if_stream(&self) {
        if self.client.origin != Origin::Client {
            abort_after_panic("a stream's command");
        }
    }
}

/// Deals with a panic in one of the store's commands, whose keys are still locked.
///
/// A write may have changed its keys in any way. Each is dumped, and restored from that dump here
/// and in the log, so that this node, its replicas and its file hold the same value again.
#[cold]
pub(super) fn recover(db: &mut Db<'_>, client: &Client, spec: &Spec, args: Args<'_>) -> Result {
    db.journal.block = None;
    if spec.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
        // These reach beyond their keys in the selected database.
        let is_unbounded = spec.keys.is_empty() || matches!(spec.name, "copy" | "move");
        let restore_all = || spec.keys_of(args).all(|(key, _)| restore(db, key).is_ok());
        if is_unbounded || !abort_on_panic(spec.name, restore_all) {
            abort_after_panic(spec.name);
        }
        tracing::error!("{} panicked, so its keys were logged again as they are now", spec.name);
    }
    disconnect(client)
}

/// An error alone would not do, as it says that nothing has changed.
fn disconnect(client: &Client) -> Result {
    client.kill();
    Err(Error::fixed("ERR The command failed unexpectedly"))
}

fn restore(db: &mut Db<'_>, key: &[u8]) -> Result {
    let Some((payload, expiry)) = db.dump(key) else {
        db.emit(&[b"DEL", key]);
        return Ok(());
    };
    let expiry = expiry.map_or(0, |at| at.0).to_string();
    let request = [b"RESTORE", key, expiry.as_bytes(), &payload, b"REPLACE", b"ABSTTL"];
    db.run(store_handler("restore"), &request, &mut Reply::default())
}
