//! Keyspace notifications.

use standfast_core::server::PubSub;
use standfast_core::settings::{EventClasses, Settings};
use standfast_store::{Db, Event};

/// The classes of event that anyone will hear of.
#[inline]
pub(super) fn wanted(settings: &Settings) -> EventClasses {
    let classes = settings.notify_keyspace_events;
    let is_published = classes.intersects(EventClasses::KEYSPACE | EventClasses::KEYEVENT);
    if is_published { classes } else { EventClasses::empty() }
}

pub(super) fn publish(db: &mut Db<'_>, pubsub: &PubSub) {
    let classes = db.settings().notify_keyspace_events;
    for Event { name, db, key, .. } in std::mem::take(&mut db.journal.events) {
        if classes.contains(EventClasses::KEYSPACE) {
            let channel = [format!("__keyspace@{db}__:").as_bytes(), &key].concat();
            pubsub.publish(&channel, name.as_bytes());
        }
        if classes.contains(EventClasses::KEYEVENT) {
            pubsub.publish(format!("__keyevent@{db}__:{name}").as_bytes(), &key);
        }
    }
}
