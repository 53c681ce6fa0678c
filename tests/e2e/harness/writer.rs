//! Writes in the background while a test breaks things, and remembers what was acknowledged.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::{Route, Router, wait_for};

/// Keeps the writer from taking the CPU that the servers need.
const PAUSE: Duration = Duration::from_millis(2);

/// Sets one new key after another, each to its own name, until it is stopped or dropped.
pub(crate) struct Writer {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<Acknowledged>>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    acknowledged: AtomicUsize,
}

/// What a [`Writer`] did.
#[derive(Debug, Default)]
pub(crate) struct Acknowledged {
    /// The keys whose write was acknowledged, in order.
    pub(crate) keys: Vec<String>,
    /// How many other writes were tried. Each may or may not have happened.
    pub(crate) failures: usize,
}

impl Writer {
    /// Starts writing, and returns once writes are being acknowledged.
    #[track_caller]
    pub(crate) fn start(route: Route) -> Self {
        let mut router = Router::new(route);
        Self::with(move |key| router.try_ok(&format!("SET {key} {key}")).is_some())
    }

    /// The same through any client: `set` sets a key to its own name, and says if that worked.
    #[track_caller]
    pub(crate) fn with(mut set: impl FnMut(&str) -> bool + Send + 'static) -> Self {
        let shared = Arc::new(Shared::default());
        let (state, run) = (Arc::clone(&shared), fastrand::u32(..));
        let thread = thread::spawn(move || {
            let mut writes = Acknowledged::default();
            while !state.stop.load(SeqCst) {
                let key = format!("writer:{run:x}:{}", writes.keys.len() + writes.failures);
                if set(&key) {
                    writes.keys.push(key);
                    state.acknowledged.fetch_add(1, SeqCst);
                } else {
                    writes.failures += 1;
                }
                thread::sleep(PAUSE);
            }
            writes
        });
        let writer = Self { shared, thread: Some(thread) };
        writer.wait_for_more(1);
        writer
    }

    /// Waits until `count` more writes have been acknowledged.
    #[track_caller]
    pub(crate) fn wait_for_more(&self, count: usize) {
        let acknowledged = || self.shared.acknowledged.load(SeqCst);
        let goal = acknowledged() + count;
        wait_for(&format!("{count} more acknowledged writes"), || acknowledged() >= goal);
    }

    pub(crate) fn stop(mut self) -> Acknowledged {
        self.shared.stop.store(true, SeqCst);
        self.thread.take().unwrap().join().expect("the writer does not panic")
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.shared.stop.store(true, SeqCst);
    }
}

impl Acknowledged {
    /// The acknowledged keys that cannot be read back.
    #[track_caller]
    pub(crate) fn lost(&self, route: Route) -> Vec<&str> {
        let mut router = Router::new(route);
        let keys = self.keys.iter().map(String::as_str);
        keys.filter(|key| router.ok(&format!("GET {key}")).as_str() != Some(key)).collect()
    }

    #[track_caller]
    pub(crate) fn assert_none_lost(&self, route: Route) {
        let lost = self.lost(route);
        assert!(lost.is_empty(), "lost {} of {} writes: {lost:?}", lost.len(), self.keys.len());
    }
}
