//! `MIGRATE`.
//!
//! Redis stops the whole server until the target has answered. Here the keys are held instead:
//! they can be read, and only commands that would change them wait.

mod delivery;
mod request;

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Once};

use delivery::{IdleLinks, Parcel, Receipt, deliver};
use request::Request;
use standfast_core::command::{Access, Args, Error, Flags, KeyPosition, Keyword, Result, Spec};
use standfast_core::resp::Reply;
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::server::Report;
use standfast_store::{Db, DbIndex, Watch};
use tokio::sync::watch;

use crate::commands::Declared;
use crate::engine::gate::Occupancy;
use crate::exec::client::{Completion, Interruption, Task};
use crate::replication::UNBLOCKED;
use crate::{Context, Node};

/// How often a key is sent again because it has changed on the way.
const ATTEMPTS: usize = 8;

pub(crate) fn commands() -> Vec<Declared> {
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

pub(crate) struct Migrations {
    /// The names that are held, in every database, and by how many.
    held: Mutex<HashMap<Box<[u8]>, usize>>,
    released: watch::Sender<()>,
    links: IdleLinks,
    closer: Once,
}

impl Default for Migrations {
    fn default() -> Self {
        let (held, released, links) = Default::default();
        Self { held, released, links, closer: Once::new() }
    }
}

impl Migrations {
    pub(crate) fn report(&self, report: &mut Report) {
        report.field("migrate_cached_sockets", self.links.len());
        report.field("migrating_keys", self.held.lock().len());
    }
}

impl Context<'_> {
    /// What a write must wait for, if it may touch a key that is on its way to another server.
    #[cold]
    pub(crate) fn migration_in_the_way(&self, spec: &Spec, args: Args<'_>) -> Option<Task<()>> {
        let migrations = &self.node.migrations;
        let (mut released, held) = (migrations.released.subscribe(), migrations.held.lock());
        // A command that excludes all others may touch keys that it has not declared.
        let is_affected = match &self.client.transaction {
            Some(transaction) if spec.name == "exec" => {
                transaction.is_exclusive()
                    || transaction.words().iter().any(|w| held.contains_key(*w))
            }
            Some(_) => false,
            None if spec.flags.contains(Flags::EXCLUSIVE) && spec.name != "migrate" => true,
            None => spec.keys_of(args).any(|(key, _)| held.contains_key(key)),
        };
        (is_affected && !held.is_empty())
            .then(|| Box::pin(async move { _ = released.changed().await }) as _)
    }
}

/// Keeps clients from changing some keys for as long as it lives.
struct Hold {
    node: Arc<Node>,
    db: DbIndex,
    /// A blocked `BLMOVE` can still be served into a held key. Its watch then shows that.
    keys: HashMap<Box<[u8]>, Watch>,
}

impl Hold {
    /// The caller excludes all commands.
    fn new(node: &Arc<Node>, db: &mut Db<'_>, keys: &[Box<[u8]>]) -> Self {
        let keys: HashMap<_, _> = keys.iter().map(|key| (key.clone(), Watch::default())).collect();
        keys.iter().for_each(|(key, watch)| db.watch(key, watch));
        let mut held = node.migrations.held.lock();
        keys.keys().for_each(|key| *held.entry(key.clone()).or_default() += 1);
        node.modes.update(|mode| mode.migrations += 1);
        Self { node: Arc::clone(node), db: db.index(), keys }
    }

    /// Deletes the keys that have arrived as they are now, and packs those that have changed.
    fn settle(&mut self, db: &mut Db<'_>, accepted: &[Box<[u8]>]) -> Parcel {
        db.select(self.db);
        let mut changed = Vec::new();
        for key in accepted {
            match self.keys.get_mut(key) {
                Some(watch) if watch.is_broken() => {
                    db.unlock();
                    self.node.keyspace.unwatch(self.db, key, &std::mem::take(watch));
                    db.watch(key, watch);
                    changed.push(&key[..]);
                }
                _ => _ = db.drop_key(key),
            }
        }
        Parcel::pack(&self.node, db, changed, true)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.keys.iter().for_each(|(key, watch)| self.node.keyspace.unwatch(self.db, key, watch));
        let mut held = self.node.migrations.held.lock();
        for key in self.keys.keys() {
            if let Some(holders @ 2..) = held.remove(key) {
                held.insert(key.clone(), holders - 1);
            }
        }
        drop(held);
        self.node.modes.update(|mode| mode.migrations -= 1);
        self.node.migrations.released.send_replace(());
    }
}

fn migrate(cx: &mut Context, args: Args) -> Result {
    let (node, request) = (Arc::clone(cx.node), Request::parse(args)?);
    let keys: BTreeSet<_> = args[request::key_positions(args)].iter().copied().collect();
    let parcel = Parcel::pack(&node, &mut cx.db, keys, request.replace);
    if parcel.keys.is_empty() {
        cx.reply().simple("NOKEY");
        return Ok(());
    }
    if !cx.may_wait() {
        return migrate_at_once(cx, &request, &parcel);
    }
    let hold = (!request.copy).then(|| Hold::new(&node, &mut cx.db, &parcel.keys));
    let (mut reply, was_master) = (Reply::new(cx.reply().protocol()), cx.mode.is_master());
    // It is a task of its own, so that it is not left half done if the client leaves.
    let task = rt::spawn(async move {
        match hold {
            Some(hold) => move_keys(&node, &request, parcel, hold, was_master).await?,
            None => deliver(&node, &request, &parcel).await.outcome?,
        }
        reply.ok();
        Ok(Completion { reply, offset: Some(node.log.end()) })
    });
    let finish = async move { task.await.map_err(Error::err)? };
    cx.client.interruption = Some(Interruption::Finish(Box::pin(finish)));
    Ok(())
}

/// A transaction or a script cannot let others in, so they wait as they would in Redis.
fn migrate_at_once(cx: &mut Context, request: &Request, parcel: &Parcel) -> Result {
    let node = cx.node;
    cx.db.unlock();
    node.gate.occupy(Occupancy::Long);
    let Receipt { accepted, outcome } =
        rt::block_in_place(|| node.runtime.block_on(deliver(node, request, parcel)));
    accepted.iter().filter(|_| !request.copy).for_each(|key| _ = cx.db.drop_key(key));
    outcome.map(|()| cx.reply().ok())
}

async fn move_keys(
    node: &Arc<Node>,
    request: &Request,
    mut parcel: Parcel,
    mut hold: Hold,
    was_master: bool,
) -> Result {
    let mut outcome = Ok(());
    for _ in 0..ATTEMPTS {
        let receipt = deliver(node, request, &parcel).await;
        outcome = outcome.and(receipt.outcome);
        parcel = loop {
            // A pause promises a constant offset, and a replica's data is its master's to change.
            node.modes.until(|mode| mode.pause().is_none()).await;
            let settled = node.exclusively(|db| match node.modes.get() {
                mode if mode.is_master() != was_master => Some(Err(UNBLOCKED)),
                mode => mode.pause().is_none().then(|| Ok(hold.settle(db, &receipt.accepted))),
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
