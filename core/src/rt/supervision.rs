//! Long-lived tasks and threads, without which a daemon would look healthy and not do its job.
//!
//! Such a task returns only when its work is over. If it panics, the process ends, so that the rest
//! of the group replaces it and its launcher starts it again.

use std::future::poll_fn;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;

use tokio::task::JoinHandle;

/// Runs `task` under supervision, on the current runtime.
pub fn spawn_supervised<F>(name: &'static str, task: F) -> JoinHandle<F::Output>
where
    F: Future<Output: Send> + Send + 'static,
{
    super::spawn(supervised(name, task))
}

/// Puts `task` under supervision, for a caller who spawns it elsewhere.
pub async fn supervised<F: Future>(name: &'static str, task: F) -> F::Output {
    let mut task = pin!(task);
    let outcome = poll_fn(|cx| abort_on_panic(name, || task.as_mut().poll(cx))).await;
    tracing::debug!("the {name} task has ended");
    outcome
}

/// Runs `work` under supervision, on a thread of its own.
pub fn thread(name: &'static str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    super::unsupervised_thread(name, move || {
        abort_on_panic(name, work);
        tracing::debug!("the {name} task has ended");
    })
}

fn abort_on_panic<T>(name: &str, work: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| {
        tracing::error!("the {name} task has died, so the process ends");
        super::process::abort()
    })
}
