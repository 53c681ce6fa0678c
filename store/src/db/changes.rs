//! How a change reaches replicas, watching transactions, blocked clients and subscribers.

use std::time::Duration;

use standfast_core::settings::EventClasses;

use super::{Block, Db, Event, Expired, Replication};
use crate::keyspace::{Interest, WaiterId, Watch};

impl Db<'_> {
    /// Reports that the command changed a key. Replicas then get the command as it came, unless
    /// it calls [`Db::replicate_as`].
    #[inline]
    pub(crate) fn changed(&mut self, key: &[u8], class: EventClasses, event: &'static str) {
        self.changed_quietly(1);
        self.announce(key, class, event);
        if self.expired == Expired::Hide {
            self.own_deadline(key);
        }
    }

    /// Reports that the command removed elements, and deletes the key if none is left.
    pub(crate) fn shrunk(&mut self, key: &[u8], class: EventClasses, event: &'static str) {
        self.changed(key, class, event);
        if self.peek(key).is_some_and(|entry| entry.value().elements() == 0) {
            self.delete(key);
            self.notify(key, EventClasses::GENERIC, "del");
        }
    }

    /// Reports changes that must be replicated and saved, but that concern no one else.
    #[inline]
    pub(crate) fn changed_quietly(&mut self, changes: usize) {
        self.journal.tally.changes += changes as u64;
        if self.replication == Replication::Nothing {
            self.replication = Replication::Verbatim;
        }
    }

    /// Sends replicas this instead of the command, whose outcome depends on chance or on the time.
    /// A command may call it more than once.
    pub(crate) fn replicate_as(&mut self, words: &[impl AsRef<[u8]>]) {
        self.replication = Replication::Rewritten;
        self.emit(words);
    }

    /// Sends replicas this, besides whatever the command sends.
    #[inline]
    pub fn emit(&mut self, words: &[impl AsRef<[u8]>]) {
        if self.journal.wants_effects {
            self.journal.effects.push(self.index, words);
        }
    }

    /// Deletes a key on the server's own behalf, as when it has moved to another node.
    pub fn drop_key(&mut self, key: &[u8]) -> bool {
        let existed = self.delete(key);
        if existed {
            self.journal.tally.changes += 1;
            self.emit(&[b"DEL", key]);
            self.announce(key, EventClasses::GENERIC, "del");
        }
        existed
    }

    /// Tells everyone who has an interest in a key that it changed.
    #[inline]
    pub(crate) fn announce(&mut self, key: &[u8], class: EventClasses, event: &'static str) {
        let partition = self.locks.get_mut(self.place(key).partition());
        if partition.interests.get_mut(self.index, key).is_some_and(|interest| interest.touch()) {
            self.journal.ready.push((self.index, key.into()));
        }
        if self.journal.wants_changed {
            self.journal.changed.push((key.into(), class));
        }
        self.notify(key, class, event);
    }

    /// Notes a further event for keyspace notifications.
    #[inline]
    pub(crate) fn notify(&mut self, key: &[u8], class: EventClasses, name: &'static str) {
        if self.journal.wanted_events.intersects(class) {
            self.journal.events.push(Event { class, name, db: self.index, key: key.into() });
        }
    }

    /// Asks to run again when one of `keys` has changed, and says whether that is allowed. Either
    /// way, the command goes on to write its reply for "nothing came".
    pub(crate) fn block(
        &mut self,
        keys: &[&[u8]],
        timeout: Option<Duration>,
        retry: Option<Vec<Vec<u8>>>,
    ) -> bool {
        let keys = keys.iter().map(|&key| key.into()).collect();
        self.journal.block = self.journal.may_block.then_some(Block { keys, timeout, retry });
        self.journal.may_block
    }

    /// Makes `watch` break when a locked key changes. A key that has expired already is deleted
    /// first, so that its deletion does not count.
    pub fn watch(&mut self, key: &[u8], watch: &Watch) {
        self.contains(key);
        self.edit_interest(key, |interest| interest.watches.push(watch.clone()));
    }

    /// Puts a client at the back of the line for a locked key.
    pub fn add_waiter(&mut self, key: &[u8], waiter: WaiterId) {
        self.edit_interest(key, |interest| interest.waiters.push_back(waiter));
    }

    /// The clients in line for a locked key, first come first.
    pub fn waiters(&mut self, key: &[u8]) -> impl Iterator<Item = WaiterId> {
        let partition = self.locks.get_mut(self.place(key).partition());
        let interest = partition.interests.get_mut(self.index, key);
        interest.into_iter().flat_map(|interest| interest.waiters.iter().copied())
    }

    fn edit_interest(&mut self, key: &[u8], edit: impl FnOnce(&mut Interest)) {
        self.locks.get_mut(self.place(key).partition()).interests.edit(self.index, key, edit);
    }
}
