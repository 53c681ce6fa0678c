//! Client-side caching: who has read which keys, and telling them when those change.
//!
//! A read is noted, and a change announced, while the key is locked, so no change falls between a
//! read and its note. An invalidation goes to the client's mailbox, which its connection empties
//! only between batches, so it never overtakes the reply that it invalidates.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use hashbrown::{DefaultHashBuilder, HashMap};
use parking_lot::RwLock;
use smallvec::SmallVec;
use standfast_core::resp::Reply;
use standfast_core::rt::sync::Mutex;
use standfast_core::server::{Client, ClientFlags, ClientId, Report};
use standfast_core::settings::EventClasses;
use standfast_store::Journal;

use super::Exclusive;

const SHARDS: usize = 32;
/// How many keys beyond `tracking-table-max-keys` are forgotten in one go.
const TRIM: usize = 256;
/// Each time a key has gained this many readers, those that have left are forgotten.
const CROWD: usize = 64;

pub(crate) type Key = Box<[u8]>;
type Readers = SmallVec<[ClientId; 2]>;

/// Where a client's invalidations go.
pub(crate) struct Recipient {
    pub(crate) client: Arc<Client>,
    pub(crate) redirect: Option<Arc<Client>>,
    /// Whether the client is not told of its own writes.
    pub(crate) no_loop: bool,
    /// The client hears of every key that starts with one of these, whether it has read it or not.
    pub(crate) prefixes: Vec<Key>,
}

impl Recipient {
    /// `None` invalidates everything.
    fn invalidate(&self, keys: Option<&[&[u8]]>) {
        let target = self.redirect.as_ref().unwrap_or(&self.client);
        if self.redirect.is_some() && target.is_killed() {
            return self.report_broken_redirect(target.id);
        }
        target.send(|out| {
            if out.is_resp3() {
                out.push(2);
                out.bulk("invalidate");
            } else if self.redirect.is_some() && target.is_subscribed() {
                out.push(3);
                out.bulk("message");
                out.bulk("__redis__:invalidate");
            } else {
                return;
            }
            match keys {
                Some(keys) => out.bulks(keys),
                None => out.null(),
            }
        });
    }

    fn report_broken_redirect(&self, gone: ClientId) {
        self.client.details().flags.insert(ClientFlags::BROKEN_REDIRECT);
        self.client.send(|out: &mut Reply| {
            if out.is_resp3() {
                out.push(2);
                out.bulk("tracking-redir-broken");
                out.integer(gone.0 as i64);
            }
        });
    }
}

#[derive(Default)]
struct Recipients {
    /// Those who hear of the keys that they have read.
    readers: HashMap<ClientId, Recipient>,
    /// Those who hear by prefix.
    listeners: HashMap<ClientId, Recipient>,
}

#[derive(Default)]
pub(crate) struct Tracking {
    /// Whether there is any recipient. It is set only while commands are excluded.
    active: AtomicBool,
    recipients: RwLock<Recipients>,
    /// Who has read each key since it last changed. As in Redis, databases are not told apart.
    shards: [Mutex<BTreeMap<Key, Readers>>; SHARDS],
    hasher: DefaultHashBuilder,
    keys: AtomicUsize,
    /// The readers of all keys, added up.
    items: AtomicUsize,
}

impl Tracking {
    #[inline]
    pub(crate) fn is_active(&self) -> bool {
        self.active.load(Relaxed)
    }

    pub(crate) fn enrol(&self, _: &Exclusive, recipient: Recipient) {
        let Recipients { readers, listeners } = &mut *self.recipients.write();
        let group = if recipient.prefixes.is_empty() { readers } else { listeners };
        group.insert(recipient.client.id, recipient);
        self.active.store(true, Relaxed);
    }

    pub(crate) fn dismiss(&self, client: ClientId) {
        let Recipients { readers, listeners } = &mut *self.recipients.write();
        if readers.remove(&client).is_some() && readers.is_empty() {
            self.forget_all();
        }
        listeners.remove(&client);
        self.active.store(readers.len() + listeners.len() > 0, Relaxed);
    }

    fn shard_of(&self, key: &[u8]) -> usize {
        std::hash::BuildHasher::hash_one(&self.hasher, key) as usize % SHARDS
    }

    /// Notes that a client has read a key, which is locked.
    pub(crate) fn remember(&self, key: &[u8], client: ClientId) {
        let mut shard = self.shards[self.shard_of(key)].lock();
        let readers = shard.entry(key.into()).or_default();
        if let Err(at) = readers.binary_search(&client) {
            self.keys.fetch_add(usize::from(readers.is_empty()), Relaxed);
            self.items.fetch_add(1, Relaxed);
            readers.insert(at, client);
            if readers.len().is_multiple_of(CROWD) {
                drop(shard);
                self.forget_departed(key);
            }
        }
    }

    /// Forgets the readers that have left. A key that never changes would otherwise list them all.
    #[cold]
    fn forget_departed(&self, key: &[u8]) {
        let recipients = self.recipients.read();
        if let Some(readers) = self.shards[self.shard_of(key)].lock().get_mut(key) {
            let before = readers.len();
            readers.retain(|id| recipients.readers.contains_key(id));
            self.items.fetch_sub(before - readers.len(), Relaxed);
        }
    }

    fn count_out(&self, readers: &Readers) {
        self.keys.fetch_sub(1, Relaxed);
        self.items.fetch_sub(readers.len(), Relaxed);
    }

    fn forget_all(&self) {
        for shard in &self.shards {
            std::mem::take(&mut *shard.lock()).values().for_each(|readers| self.count_out(readers));
        }
    }

    /// Tells a key's readers, and forgets them. `author` is the client that changed it, if any did.
    fn invalidate(&self, recipients: &Recipients, key: &[u8], author: Option<ClientId>) {
        let Some(readers) = self.shards[self.shard_of(key)].lock().remove(key) else { return };
        self.count_out(&readers);
        for recipient in readers.iter().filter_map(|id| recipients.readers.get(id)) {
            if !(recipient.no_loop && author == Some(recipient.client.id)) {
                recipient.invalidate(Some(&[key]));
            }
        }
    }

    /// Tells one reader that some keys may have changed.
    pub(crate) fn invalidate_for(&self, reader: ClientId, keys: &[Key]) {
        if let Some(recipient) = self.recipients.read().readers.get(&reader) {
            keys.iter().for_each(|key| recipient.invalidate(Some(&[key])));
        }
    }

    /// Passes on the changes in a journal, whose keys are still locked.
    #[cold]
    pub(crate) fn announce(&self, journal: &mut Journal, author: Option<ClientId>) {
        if std::mem::take(&mut journal.flushed) {
            self.invalidate_all();
        }
        let mut changed = std::mem::take(&mut journal.changed);
        if changed.is_empty() {
            return;
        }
        changed.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
        let unasked = EventClasses::EXPIRED | EventClasses::EVICTED;
        let author_of = |class: &EventClasses| author.filter(|_| !class.intersects(unasked));
        let recipients = self.recipients.read();
        changed.iter().for_each(|(key, class)| self.invalidate(&recipients, key, author_of(class)));
        for (id, listener) in &recipients.listeners {
            let mut keys: Vec<_> = (changed.iter())
                .filter(|(_, class)| !(listener.no_loop && author_of(class) == Some(*id)))
                .map(|(key, _)| &key[..])
                .filter(|key| listener.prefixes.iter().any(|prefix| key.starts_with(prefix)))
                .collect();
            keys.dedup();
            if !keys.is_empty() {
                listener.invalidate(Some(&keys));
            }
        }
    }

    /// Tells everyone that any key may have changed.
    pub(crate) fn invalidate_all(&self) {
        let Recipients { readers, listeners } = &*self.recipients.read();
        self.forget_all();
        readers.values().chain(listeners.values()).for_each(|each| each.invalidate(None));
    }

    /// Invalidates some of the keys beyond `limit`, and says whether there are more. It picks keys
    /// that sort after `after`, so that no part of the alphabet always goes first.
    pub(crate) fn trim(&self, limit: usize, after: &[u8]) -> bool {
        use std::ops::Bound::{Excluded, Unbounded};
        let is_over = || limit > 0 && self.keys.load(Relaxed) > limit;
        for _ in (0..TRIM).take_while(|_| is_over()) {
            let shard = self.shards[fastrand::usize(..SHARDS)].lock();
            let next = shard.range::<[u8], _>((Excluded(after), Unbounded)).next();
            let victim = next.or(shard.first_key_value()).map(|(key, _)| key.clone());
            drop(shard);
            victim.inspect(|key| self.invalidate(&self.recipients.read(), key, None));
        }
        is_over()
    }

    pub(crate) fn report(&self, report: &mut Report) {
        let recipients = self.recipients.read();
        let prefixes: hashbrown::HashSet<_> =
            recipients.listeners.values().flat_map(|listener| &listener.prefixes).collect();
        report
            .field("tracking_total_keys", self.keys.load(Relaxed))
            .field("tracking_total_items", self.items.load(Relaxed))
            .field("tracking_total_prefixes", prefixes.len());
    }
}
