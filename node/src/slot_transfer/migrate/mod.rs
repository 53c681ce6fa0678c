//! `MIGRATE`.
//!
//! Redis stops the whole server until the target has answered. Here the keys are pinned instead:
//! they can be read, and only commands that would change them wait.

mod delivery;
mod request;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

pub(super) use delivery::IdleLinks;
use delivery::{Parcel, Receipt, deliver};
use request::Request;
use standfast_core::command::{Access, Args, Error, Flags, KeyPosition, Keyword, Result};
use standfast_core::resp::Reply;
use standfast_core::rt;
use standfast_core::server::Report;
use standfast_store::{Db, DbIndex, Watch};

use super::SlotTransfer;
use crate::engine::{self, Exclusive, Occupancy};
use crate::exec::{Completion, Context, Declared, Executor, Interruption, UNBLOCKED};

/// How often a key is sent again because it has changed on the way.
const ATTEMPTS: usize = 8;

pub(crate) fn commands() -> Vec<Declared<SlotTransfer>> {
    vec![
        Declared::new("migrate", -6, migrate)
            .flags(Flags::WRITE | Flags::DANGEROUS | Flags::EXCLUSIVE | Flags::MOVES_KEYS)
            .keys(KeyPosition::Found(request::key_positions), Access::ReadDelete)
            .keywords(&[Keyword::Absent(3), Keyword::Rest("KEYS")])
            .doc(
                "host port <key | \"\"> destination-db timeout [COPY] [REPLACE] \
                 [AUTH password | AUTH2 username password] [KEYS key [key ...]]",
                "Moves keys to another server.",
            ),
    ]
}

impl SlotTransfer {
    pub(crate) fn report(&self, report: &mut Report) {
        report.field("migrate_cached_sockets", self.links.len());
        report.field("migrating_keys", self.executor.moving.pinned.borrow().len());
    }
}

/// Keeps clients from changing some keys for as long as it lives.
struct Pinned {
    executor: Arc<Executor>,
    db: DbIndex,
    /// A blocked `BLMOVE` can still be served into a pinned key. Its watch then shows that.
    keys: HashMap<Box<[u8]>, Watch>,
}

impl Pinned {
    fn new(_: &Exclusive, cx: &mut Context, keys: &[Box<[u8]>]) -> Self {
        let keys: HashMap<_, _> = keys.iter().map(|key| (key.clone(), Watch::default())).collect();
        keys.iter().for_each(|(key, watch)| cx.db.watch(key, watch));
        cx.executor.moving.pinned.send_modify(|pinned| {
            keys.keys().for_each(|key| *pinned.entry(key.clone()).or_default() += 1);
        });
        cx.engine.modes.update(|mode| mode.migrations += 1);
        Self { executor: Arc::clone(cx.executor), db: cx.db.index(), keys }
    }

    /// Deletes the keys that have arrived as they are now, and packs those that have changed.
    fn settle(&mut self, db: &mut Db<'_>, accepted: &[Box<[u8]>]) -> Parcel {
        db.select(self.db);
        let mut changed = Vec::new();
        for key in accepted {
            match self.keys.get_mut(key) {
                Some(watch) if watch.is_broken() => {
                    db.unlock();
                    self.executor.engine.keyspace.unwatch(self.db, key, &std::mem::take(watch));
                    db.watch(key, watch);
                    changed.push(&key[..]);
                }
                _ => _ = db.drop_key(key),
            }
        }
        Parcel::pack(&self.executor, db, changed, true)
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let Executor { engine, moving, .. } = &*self.executor;
        self.keys.iter().for_each(|(key, watch)| engine.keyspace.unwatch(self.db, key, watch));
        moving.pinned.send_modify(|pinned| {
            for key in self.keys.keys() {
                if let Some(count @ 2..) = pinned.remove(key) {
                    pinned.insert(key.clone(), count - 1);
                }
            }
        });
        engine.modes.update(|mode| mode.migrations -= 1);
    }
}

fn migrate(transfer: &Arc<SlotTransfer>, cx: &mut Context, args: Args) -> Result {
    let (transfer, request) = (Arc::clone(transfer), Request::parse(args)?);
    let keys: BTreeSet<_> = args[request::key_positions(args)].iter().copied().collect();
    let parcel = Parcel::pack(cx.executor, &mut cx.db, keys, request.replace);
    if parcel.keys.is_empty() {
        cx.reply().simple("NOKEY");
        return Ok(());
    }
    if !cx.may_wait() {
        return migrate_at_once(&transfer, cx, &request, &parcel);
    }
    let pinned = (!request.copy).then(|| Pinned::new(cx.exclusive(), cx, &parcel.keys));
    let (mut reply, was_master) = (Reply::new(cx.reply().protocol()), cx.mode.is_master());
    // The move is a task of its own, so that it is not left half done if the client leaves.
    let task = cx.engine.spawn("MIGRATE", async move {
        match pinned {
            Some(pinned) => move_keys(&transfer, &request, parcel, pinned, was_master).await?,
            None => deliver(&transfer, &request, &parcel).await.outcome?,
        }
        reply.ok();
        Ok(Completion { reply, offset: Some(transfer.engine.log.end()) })
    });
    let finish = async move { task.await.map_err(Error::err)? };
    cx.client.interruption = Some(Interruption::Finish(Box::pin(finish)));
    Ok(())
}

/// A transaction or a script cannot let others in, so they wait as they would in Redis.
fn migrate_at_once(
    transfer: &SlotTransfer,
    cx: &mut Context,
    request: &Request,
    parcel: &Parcel,
) -> Result {
    cx.db.unlock();
    cx.engine.gate.occupy(Occupancy::Long);
    let Receipt { accepted, outcome } =
        rt::block_in_place(|| rt::block_on(deliver(transfer, request, parcel)));
    accepted.iter().filter(|_| !request.copy).for_each(|key| _ = cx.db.drop_key(key));
    outcome.map(|()| cx.reply().ok())
}

async fn move_keys(
    transfer: &SlotTransfer,
    request: &Request,
    mut parcel: Parcel,
    mut pinned: Pinned,
    was_master: bool,
) -> Result {
    let (modes, mut outcome) = (&transfer.engine.modes, Ok(()));
    for _ in 0..ATTEMPTS {
        let receipt = deliver(transfer, request, &parcel).await;
        outcome = outcome.and(receipt.outcome);
        parcel = loop {
            // A pause promises a constant offset, and a replica's data is its master's to change.
            modes.until(|mode| mode.pause().is_none()).await;
            let settled =
                transfer.executor.with_db(engine::Access::Exclusive, |db| match modes.get() {
                    mode if mode.is_master() != was_master => Some(Err(UNBLOCKED)),
                    mode => {
                        mode.pause().is_none().then(|| Ok(pinned.settle(db, &receipt.accepted)))
                    }
                });
            if let Some(changed) = settled.await {
                break changed?;
            }
        };
        if parcel.keys.is_empty() {
            return outcome;
        }
    }
    Err(Error::fixed("ERR a key kept changing while it was being migrated, and is still here"))
}
