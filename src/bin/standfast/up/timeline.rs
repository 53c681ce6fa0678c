//! Prints events with the time since the first of a burst, which shows how long a failover takes.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::output::say;

/// After this much quiet, the next event starts a new story.
const QUIET: Duration = Duration::from_secs(10);

pub(super) struct Timeline {
    /// The first and the latest event of the present burst.
    burst: Cell<Option<(Instant, Instant)>>,
}

impl Timeline {
    pub(super) fn new() -> Self {
        Self { burst: Cell::new(None) }
    }

    pub(super) fn note(&self, event: &str) {
        let now = Instant::now();
        let first = match self.burst.get() {
            Some((first, latest)) if now.duration_since(latest) < QUIET => first,
            _ => {
                say!("");
                now
            }
        };
        self.burst.set(Some((first, now)));
        say!("{:>8.3} s  {event}", now.duration_since(first).as_secs_f64());
    }
}
