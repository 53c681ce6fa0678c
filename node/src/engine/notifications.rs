//! Keyspace notifications.

use standfast_core::server::Topic;
use standfast_core::settings::{EventClasses, Settings};
use standfast_store::{Db, Event};

use super::Engine;
use super::held_messages::Message;

/// The classes of event that anyone will hear of.
#[inline]
pub(super) fn wanted(settings: &Settings) -> EventClasses {
    let classes = settings.notify_keyspace_events;
    let is_published = classes.intersects(EventClasses::KEYSPACE | EventClasses::KEYEVENT);
    if is_published { classes } else { EventClasses::empty() }
}

impl Engine {
    /// Publishes the journal's events. With `sync-replication` they wait for their writes.
    pub(super) fn notify(&self, db: &mut Db<'_>) {
        let (classes, pubsub) = (db.settings().notify_keyspace_events, &self.server.pubsub);
        let must_wait = self.modes.get().standing.is_some();
        let publish = |channel: Vec<u8>, payload: &[u8]| {
            let topic = Topic::Channel;
            if !must_wait {
                pubsub.publish(&channel, payload);
            } else if pubsub.receivers(topic, &channel) > 0 {
                let payload = payload.to_vec();
                self.held.hold(Message { topic, channel, payload, is_from_client: false });
            }
        };
        for Event { name, db, key, .. } in std::mem::take(&mut db.journal.events) {
            if classes.contains(EventClasses::KEYSPACE) {
                publish([format!("__keyspace@{db}__:").as_bytes(), &key].concat(), name.as_bytes());
            }
            if classes.contains(EventClasses::KEYEVENT) {
                publish(format!("__keyevent@{db}__:{name}").into_bytes(), &key);
            }
        }
    }
}
