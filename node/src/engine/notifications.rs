//! Keyspace notifications.

use standfast_core::settings::{EventClasses, Settings};
use standfast_store::{Db, Event};

use crate::Node;

/// The classes of event that anyone will hear of.
#[inline]
pub(crate) fn wanted(settings: &Settings) -> EventClasses {
    let classes = settings.notify_keyspace_events;
    let is_published = classes.intersects(EventClasses::KEYSPACE | EventClasses::KEYEVENT);
    if is_published { classes } else { EventClasses::empty() }
}

impl Node {
    pub(crate) fn publish_events(&self, db: &mut Db<'_>) {
        let (classes, pubsub) = (db.settings().notify_keyspace_events, &self.server.pubsub);
        for Event { name, db, key, .. } in std::mem::take(&mut db.journal.events) {
            if classes.contains(EventClasses::KEYSPACE) {
                pubsub.publish(
                    &[format!("__keyspace@{db}__:").as_bytes(), &key].concat(),
                    name.as_bytes(),
                );
            }
            if classes.contains(EventClasses::KEYEVENT) {
                pubsub.publish(format!("__keyevent@{db}__:{name}").as_bytes(), &key);
            }
        }
    }
}
