//! Has the kernel clear each huge page before the heap grows into it.
//!
//! That takes milliseconds in a virtual machine, and a command would otherwise wait for it once in
//! every 2 MB. A thread does it on a core that has nothing else to do.
#![allow(unsafe_code)]
#![allow(clippy::disallowed_methods, reason = "it never runs in the simulator")]

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

const HUGE_PAGE: usize = 2 << 20;
/// From this size on, the few pages that wait ahead of the heap are a small part of it.
const LEAST_HEAP: u64 = 128 << 20;
/// A thread that takes longer to wake has found no idle core. It then stays out of the kernel, where
/// it could be left holding a lock that the workers need.
const PROMPT: Duration = Duration::from_micros(500);

static GROWTH: Growth = Growth::new();
static PREFAULTER: OnceLock<Prefaulter> = OnceLock::new();

/// Starts the thread, if the system lets it give way to all others.
pub(crate) fn start() -> io::Result<()> {
    if cfg!(simulation) {
        return Ok(());
    }
    let run = || {
        if system::give_way() && PREFAULTER.set(Prefaulter::on(thread::current())).is_ok() {
            PREFAULTER.wait().run()
        }
    };
    standfast_core::rt::thread("prefault", run)
}

/// Asks for the page after that of a new block. This neither waits nor allocates.
pub(super) fn go_ahead_of(block: usize, heap_size: u64) {
    let page = block / HUGE_PAGE + 1;
    if let Some(prefaulter) = PREFAULTER.get().filter(|_| GROWTH.calls_for(page, heap_size)) {
        prefaulter.send_to(page);
    }
}

/// Lets every page be asked for again, after pages have gone back to the system.
pub(super) fn forget() {
    GROWTH.forget();
}

/// Decides which pages are worth the trouble.
struct Growth {
    /// The heap's size when it last grew. Mere turnover would only have its gaps filled in.
    high_water: AtomicU64,
    /// The pages that have been asked for, each in the place that its number picks.
    asked: [AtomicUsize; 4096],
}

impl Growth {
    const fn new() -> Self {
        Self { high_water: AtomicU64::new(0), asked: [const { AtomicUsize::new(0) }; _] }
    }

    fn calls_for(&self, page: usize, heap_size: u64) -> bool {
        heap_size > LEAST_HEAP.max(self.high_water.load(Relaxed))
            && heap_size > self.high_water.fetch_max(heap_size, Relaxed)
            && self.asked[page % self.asked.len()].swap(page, Relaxed) != page
    }

    fn forget(&self) {
        if self.high_water.swap(0, Relaxed) > 0 {
            self.asked.iter().for_each(|page| page.store(0, Relaxed));
        }
    }
}

/// The thread's mailbox, with room for one order. A page whose order is lost is cleared on first use.
struct Prefaulter {
    thread: Thread,
    born: Instant,
    page: AtomicUsize,
    /// The thread's age in microseconds when the page was ordered.
    ordered_at: AtomicU64,
}

impl Prefaulter {
    fn on(thread: Thread) -> Self {
        Self { thread, born: Instant::now(), page: 0.into(), ordered_at: 0.into() }
    }

    fn send_to(&self, page: usize) {
        self.ordered_at.store(self.born.elapsed().as_micros() as u64, Relaxed);
        self.page.store(page, Relaxed);
        self.thread.unpark();
    }

    fn run(&self) -> ! {
        loop {
            thread::park();
            let page = self.page.swap(0, Relaxed);
            let ordered = self.born + Duration::from_micros(self.ordered_at.load(Relaxed));
            if page != 0 && ordered.elapsed() < PROMPT {
                system::populate(page * HUGE_PAGE);
            }
        }
    }
}

#[cfg(target_os = "linux")]
mod system {
    /// Lets any other thread displace this one at once.
    pub(super) fn give_way() -> bool {
        // SAFETY: the parameters are integers, of which this policy wants zeroes.
        unsafe {
            let parameters = std::mem::zeroed();
            libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_IDLE, &parameters) == 0
        }
    }

    /// The call fails, harmlessly, past the end of the heap and before Linux 5.14.
    pub(super) fn populate(address: usize) {
        let start = std::ptr::without_provenance_mut(address);
        // SAFETY: this changes no byte and no mapping, whatever is at that address.
        unsafe { libc::madvise(start, super::HUGE_PAGE, libc::MADV_POPULATE_WRITE) };
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    pub(super) fn give_way() -> bool {
        false
    }

    pub(super) fn populate(_: usize) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_called_for_once_and_only_while_a_large_heap_grows() {
        let growth = Growth::new();
        assert!(!growth.calls_for(7, LEAST_HEAP));
        assert!(growth.calls_for(7, LEAST_HEAP + 1));
        assert!(!growth.calls_for(7, LEAST_HEAP + 3));
        assert!(!growth.calls_for(8, LEAST_HEAP + 2));
        assert!(growth.calls_for(8, LEAST_HEAP + 4));
        growth.forget();
        assert!(growth.calls_for(7, LEAST_HEAP + 1));
    }

    #[test]
    #[cfg(target_os = "linux")]
    #[ignore = "needs Linux 5.14"]
    fn a_page_becomes_resident_and_keeps_its_bytes() {
        let mut heap = vec![0u8; 64 * HUGE_PAGE];
        let used = heap.as_ptr().align_offset(HUGE_PAGE) + HUGE_PAGE;
        heap[used] = 7;
        let fresh = &raw const heap[used + 8 * HUGE_PAGE];
        let is_resident = || {
            let mut answer = 0;
            // SAFETY: the answer for one byte of memory takes one byte.
            assert_eq!(unsafe { libc::mincore(fresh as _, 1, &raw mut answer) }, 0);
            answer & 1 == 1
        };
        assert!(!is_resident());
        [fresh.addr(), heap.as_ptr().addr() + used].into_iter().for_each(system::populate);
        assert!(is_resident() && heap[used] == 7);
    }
}
