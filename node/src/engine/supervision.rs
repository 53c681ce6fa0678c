//! Ends the process after a panic that may have left the data wrong, or others waiting for ever.
//! The group then replaces the node, and it starts again from its files or from a master.

use std::panic::{AssertUnwindSafe, catch_unwind};

use standfast_core::rt;
use tokio::task::JoinHandle;

use super::Engine;

/// Locks that the caller holds are never released, so nobody sees what `work` left half done.
#[inline(always)]
pub(crate) fn abort_on_panic<T>(what: &str, work: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| abort_after_panic(what))
}

#[cold]
pub(crate) fn abort_after_panic(what: &str) -> ! {
    tracing::error!("{what} was left half done by a panic, so the process ends");
    rt::process::abort()
}

impl Engine {
    /// Starts a supervised task, from any thread.
    pub(crate) fn spawn<F>(&self, name: &'static str, task: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.runtime.spawn(rt::supervised(name, task))
    }

    /// Starts a supervised job that may block, from any thread.
    pub(crate) fn spawn_blocking(&self, name: &'static str, job: impl FnOnce() + Send + 'static) {
        self.runtime.spawn_blocking(move || abort_on_panic(name, job));
    }
}
