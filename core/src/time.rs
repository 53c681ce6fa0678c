//! Wall-clock time, for expiry and display, and the pace of periodic tasks.

use std::sync::LazyLock;
use std::time::{Duration, Instant, UNIX_EPOCH};

use crate::rt;

/// Waits for the next multiple of `period` on a clock that the whole process shares. Periodic tasks
/// that do so wake their thread together, instead of once each.
pub async fn next_tick(period: Duration) {
    static START: LazyLock<Instant> = LazyLock::new(rt::now);
    let (start, now) = (*START, rt::now());
    let past = Duration::from_nanos(((now - start).as_nanos() % period.as_nanos()) as u64);
    tokio::time::sleep_until((now + period - past).into()).await;
}

/// Milliseconds since 1970. Timeouts use [`Instant`] instead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UnixMillis(pub i64);

impl UnixMillis {
    /// Later than any real moment.
    pub const NEVER: Self = Self(i64::MAX);

    /// Reads the system clock.
    pub fn now() -> Self {
        let elapsed = rt::wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(elapsed.as_millis() as i64)
    }

    /// Whole seconds since 1970.
    pub fn seconds(self) -> i64 {
        self.0 / 1000
    }

    /// Milliseconds from `earlier` to this moment; negative if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> i64 {
        self.0.saturating_sub(earlier.0)
    }
}
