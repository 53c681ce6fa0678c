//! Notices that a master without `sync-replication` is cut off, and may have been replaced.
//!
//! Silent sentinels alone do not show that, since they may all be down. So the master must have
//! lost a replica too, which they could have promoted.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use standfast_core::rt;
use standfast_core::time::next_tick;

use super::Replication;

const TICK: Duration = Duration::from_millis(100);
/// Replicas acknowledge every second.
const REPLICA_SILENCE: Duration = Duration::from_millis(1500);
/// A replica that stays away for this long, while the sentinels are heard, is no longer missed.
const FORGET_AFTER: Duration = Duration::from_secs(10);

/// What a master has lately heard.
struct Contacts {
    /// When a sentinel that can elect was last heard.
    sentinel_heard: Instant,
    /// How many replicas it had, and when it last had them all.
    replicas: (usize, Instant),
}

impl Contacts {
    fn new(now: Instant) -> Self {
        Self { sentinel_heard: now, replicas: (0, now) }
    }

    /// Takes note of what has been heard since the last call, and says if the master is cut off.
    fn update(&mut self, now: Instant, heard: Heard, down_after: Duration) -> bool {
        let (had, since) = self.replicas;
        if heard.sentinel {
            self.sentinel_heard = now;
        }
        if heard.replicas >= had || (heard.sentinel && now - since >= FORGET_AFTER) {
            self.replicas = (heard.replicas, now);
        }
        heard.replicas < self.replicas.0 && now - self.sentinel_heard > down_after
    }
}

struct Heard {
    sentinel: bool,
    replicas: usize,
}

impl Replication {
    /// Why a load balancer should not take this node for the master, if it is cut off.
    pub(crate) fn isolation(&self) -> Option<String> {
        let reason = "no sentinel that can elect is heard, and a replica is missing";
        self.is_isolated.load(Relaxed).then(|| reason.to_owned())
    }

    pub(super) async fn watch_for_isolation(self: Arc<Self>) {
        _ = self.watchers.subscribe().wait_for(Option::is_some).await;
        let (mut contacts, mut last_look) = (Contacts::new(rt::now()), rt::now());
        loop {
            next_tick(TICK).await;
            let (now, down_after) =
                (rt::now(), self.watchers.borrow().as_ref().map(|it| it.down_after));
            let is_isolated = match down_after.filter(|_| self.engine.modes.get().is_master()) {
                Some(down_after) => contacts.update(now, self.heard_since(last_look), down_after),
                None => {
                    contacts = Contacts::new(now);
                    false
                }
            };
            last_look = now;
            if !self.is_isolated.swap(is_isolated, Relaxed) && is_isolated {
                tracing::warn!("this master is cut off, and may have been replaced");
            }
        }
    }

    fn heard_since(&self, since: Instant) -> Heard {
        let clients = &self.engine.server.clients;
        // A sentinel pings far more often than it briefs.
        let is_active = |id| clients.get(id).is_some_and(|it| it.details().active >= since);
        let contact = self.read(|machine| machine.sentinels.contact(rt::now(), is_active));
        let replicas = self.replicas.all().into_iter();
        let replicas =
            replicas.filter(|it| it.acknowledged().is_some() && it.silence() < REPLICA_SILENCE);
        // Redis's sentinels do not say whether they can elect.
        let sentinel = contact.can_elect || contact.master_in_hellos.is_some();
        Heard { sentinel, replicas: replicas.count() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_replica_that_went_with_the_sentinels_is_missed() {
        let start = rt::now();
        let mut contacts = Contacts::new(start);
        let mut is_isolated = |second, sentinel, replicas| {
            let now = start + Duration::from_secs(second);
            contacts.update(now, Heard { sentinel, replicas }, Duration::from_secs(3))
        };
        assert!(!is_isolated(0, true, 2));
        assert!(!is_isolated(1, true, 1));
        assert!(!is_isolated(2, false, 1));
        assert!(is_isolated(5, false, 1));
        assert!(is_isolated(60, false, 1));
        assert!(!is_isolated(61, true, 1));
        assert!(!is_isolated(99, false, 1));
    }
}
