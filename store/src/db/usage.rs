//! What an entry's 24 bits of usage mean. The eviction policy decides between two readings.
//!
//! By recency, they are the time of the last use in seconds. By frequency, they are that time in
//! minutes, in 16 bits, and then a counter that grows with the logarithm of the number of uses.

use super::Db;

const CLOCK: u32 = 0xff_ffff;
/// A new key's counter. It is above zero so that the key gets the time to prove itself.
const NEWCOMER: u8 = 5;

impl Db<'_> {
    /// Whether usage is by frequency.
    #[inline]
    pub(crate) fn counts_uses(&self) -> bool {
        self.settings.maxmemory_policy.is_lfu()
    }

    /// The usage of a new key.
    #[inline]
    pub(crate) fn fresh_usage(&self) -> u32 {
        self.restored_usage(None, None)
    }

    /// The usage of a key that comes from a file or from another node, with what they say of it.
    #[inline]
    pub(crate) fn restored_usage(&self, idle_seconds: Option<u64>, frequency: Option<u8>) -> u32 {
        if self.counts_uses() {
            return self.counted(frequency.unwrap_or(NEWCOMER));
        }
        let idle = idle_seconds.unwrap_or(0).min(CLOCK.into()) as u32;
        self.second.wrapping_sub(idle) & CLOCK
    }

    /// A usage after one more use.
    #[inline]
    pub(super) fn used_again(&self, usage: u32) -> u32 {
        if !self.counts_uses() {
            return self.second & CLOCK;
        }
        self.counted_again(usage)
    }

    #[inline(never)]
    fn counted_again(&self, usage: u32) -> u32 {
        let count = self.frequency(usage);
        let odds =
            u64::from(count.saturating_sub(NEWCOMER)) * u64::from(self.settings.lfu_log_factor);
        self.counted(count.saturating_add(u8::from(fastrand::u64(..=odds) == 0)))
    }

    /// The seconds since the last use.
    pub(crate) fn idle_seconds(&self, usage: u32) -> u32 {
        let idle = self.second.wrapping_sub(usage) & CLOCK;
        // A batch that started after ours may have used the key in what is the future to us.
        if idle > CLOCK - 60 { 0 } else { idle }
    }

    /// The counter, less what it has lost by lying idle.
    pub(crate) fn frequency(&self, usage: u32) -> u8 {
        let idle = self.minute().wrapping_sub((usage >> 8) as u16);
        // As above, the last use may be a little ahead of our clock.
        let idle = if idle == u16::MAX { 0 } else { u32::from(idle) };
        let lost = idle.checked_div(self.settings.lfu_decay_time).unwrap_or(0);
        (usage & 0xff).saturating_sub(lost) as u8
    }

    fn counted(&self, count: u8) -> u32 {
        u32::from(self.minute()) << 8 | u32::from(count)
    }

    fn minute(&self) -> u16 {
        (self.now.seconds() / 60) as u16
    }
}
