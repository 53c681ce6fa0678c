//! Frees large values away from the threads that serve clients.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use standfast_core::rt;
use standfast_core::rt::sync::mpsc::{SyncSender, sync_channel};

const QUEUE: usize = 1024;

#[derive(Default)]
pub(super) struct Reclaimer {
    /// The thread starts with the first garbage, and ends with the keyspace.
    queue: OnceLock<SyncSender<Box<dyn Send>>>,
    queued: AtomicU64,
    freed: Arc<AtomicU64>,
}

impl Reclaimer {
    /// If the thread has fallen behind, or could not start, the caller does the freeing.
    pub(super) fn discard(&self, garbage: Box<dyn Send>) {
        let queue = self.queue.get_or_init(|| {
            let (queue, garbage) = sync_channel::<Box<dyn Send>>(QUEUE);
            let freed = Arc::clone(&self.freed);
            _ = rt::thread("reclaim", move || {
                for value in garbage {
                    drop(value);
                    freed.fetch_add(1, Relaxed);
                }
            });
            queue
        });
        if queue.try_send(garbage).is_ok() {
            self.queued.fetch_add(1, Relaxed);
        }
    }

    /// How many values are waiting, and how many have been freed.
    pub(super) fn progress(&self) -> (u64, u64) {
        let freed = self.freed.load(Relaxed);
        (self.queued.load(Relaxed).saturating_sub(freed), freed)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;
    use std::time::Duration;

    use super::*;

    const IS_CHILD: &str = "STANDFAST_TEST_CHILD";
    const SIGABRT: i32 = 6;

    struct PanicsWhenDropped;

    impl Drop for PanicsWhenDropped {
        fn drop(&mut self) {
            panic!("injected");
        }
    }

    #[test]
    fn the_death_of_the_thread_ends_the_process() {
        if std::env::var_os(IS_CHILD).is_some() {
            Reclaimer::default().discard(Box::new(PanicsWhenDropped));
            return rt::sleep_blocking(Duration::from_secs(60));
        }
        let mut child = Command::new(std::env::current_exe().unwrap());
        child.arg("the_death_of_the_thread").current_dir(std::env::temp_dir()).env(IS_CHILD, "");
        assert_eq!(child.output().unwrap().status.signal(), Some(SIGABRT));
    }
}
