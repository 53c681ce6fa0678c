//! The system as a daemon sees it. Each item stands in for its namesake in `core/src/rt/system.rs`.

#![allow(missing_docs, reason = "each item is as its namesake")]

use std::io;
use std::num::NonZero;
use std::time::{Duration, Instant, SystemTime};

use tokio::task::{AbortHandle, JoinError, JoinHandle};

use crate::task::{Task, current_process};
pub use crate::task::{block_on, spawn};

pub fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

pub fn wall_clock() -> SystemTime {
    current_process().host().wall_clock()
}

pub fn fill_random(bytes: &mut [u8]) -> io::Result<()> {
    fastrand::fill(bytes);
    Ok(())
}

pub fn available_parallelism() -> io::Result<NonZero<usize>> {
    Ok(const { NonZero::new(2).unwrap() })
}

pub fn sleep_blocking(time: Duration) {
    block_on(tokio::time::sleep(time));
}

pub fn block_in_place<T>(work: impl FnOnce() -> T) -> T {
    work()
}

pub fn spawn_blocking<T: 'static>(work: impl FnOnce() -> T + 'static) -> JoinHandle<T> {
    spawn(async { work() })
}

pub fn unsupervised_thread(_name: &str, work: impl FnOnce() + 'static) -> io::Result<()> {
    spawn_blocking(work);
    Ok(())
}

/// All of a process's runtimes are the simulation's one, so this only knows a number of workers.
#[derive(Clone, Debug)]
pub struct Handle {
    workers: usize,
}

pub type Runtime = Handle;

impl Handle {
    pub fn current() -> Self {
        Self { workers: 1 }
    }

    /// A runtime's own figures are not simulated.
    pub fn try_current() -> io::Result<tokio::runtime::Handle> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn handle(&self) -> &Self {
        self
    }

    pub fn enter(&self) -> &Self {
        self
    }

    pub fn metrics(&self) -> &Self {
        self
    }

    pub fn num_workers(&self) -> usize {
        self.workers
    }

    pub fn spawn<F: Future + 'static>(&self, future: F) -> JoinHandle<F::Output> {
        spawn(future)
    }

    pub fn spawn_blocking<T: 'static>(&self, work: impl FnOnce() -> T + 'static) -> JoinHandle<T> {
        spawn_blocking(work)
    }

    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        block_on(future)
    }

    pub fn shutdown_background(self) {}
}

pub struct Builder(Runtime);

impl Builder {
    pub fn new_current_thread() -> Self {
        Self(Runtime::current())
    }

    pub fn new_multi_thread() -> Self {
        Self::new_current_thread()
    }

    pub fn worker_threads(&mut self, workers: usize) -> &mut Self {
        self.0.workers = workers;
        self
    }

    pub fn thread_name(&mut self, _: &str) -> &mut Self {
        self
    }

    pub fn thread_stack_size(&mut self, _: usize) -> &mut Self {
        self
    }

    pub fn on_thread_park(&mut self, _: impl Fn()) -> &mut Self {
        self
    }

    pub fn enable_all(&mut self) -> &mut Self {
        self
    }

    pub fn build(&mut self) -> io::Result<Runtime> {
        Ok(self.0.clone())
    }
}

pub struct JoinSet<T>(tokio::task::JoinSet<T>);

impl<T: 'static> JoinSet<T> {
    #[allow(clippy::new_without_default)]
    pub fn new() -> Self {
        Self(tokio::task::JoinSet::new())
    }

    pub fn spawn(&mut self, future: impl Future<Output = T> + 'static) -> AbortHandle {
        self.0.spawn_local(Task::new(current_process(), future))
    }

    #[allow(clippy::len_without_is_empty)]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub async fn join_next(&mut self) -> Option<Result<T, JoinError>> {
        self.0.join_next().await
    }

    pub async fn join_all(self) -> Vec<T> {
        self.0.join_all().await
    }
}

impl<F: Future + 'static> FromIterator<F> for JoinSet<F::Output> {
    fn from_iter<I: IntoIterator<Item = F>>(futures: I) -> Self {
        let mut set = Self::new();
        futures.into_iter().for_each(|future| _ = set.spawn(future));
        set
    }
}

pub mod sync {
    pub use crate::sync::{Mutex, MutexGuard, mpsc};
}

pub mod fs {
    pub use crate::fs::file::{AsyncFile, File, OpenOptions, fchown, unnamed_file_in};
    pub use crate::fs::paths::*;
}

pub mod net {
    pub use crate::net::socket::*;
}

pub mod process {
    use std::convert::Infallible;
    use std::ffi::OsString;
    use std::io::{self, Write};
    use std::path::{Path, PathBuf};
    use std::sync::Arc;

    use tokio::signal::unix::SignalKind;
    use tokio::sync::Notify;

    use crate::Exit;
    use crate::task::{block_on, current_process};

    pub fn args_os() -> impl Iterator<Item = OsString> {
        current_process().0.command_line.iter().cloned()
    }

    pub fn id() -> u32 {
        current_process().0.id
    }

    pub fn current_dir() -> io::Result<PathBuf> {
        Ok(current_process().0.directory.borrow().clone())
    }

    pub fn set_current_dir(path: impl AsRef<Path>) -> io::Result<()> {
        current_process().0.directory.replace(super::fs::canonicalize(path)?);
        Ok(())
    }

    pub fn abort() -> ! {
        current_process().end(Exit::Aborted);
        block_on(std::future::pending())
    }

    /// All processes share the test's subscriber, which can ask for [`crate::Host::current`].
    pub fn set_log(_: impl tracing::Subscriber) -> Result<(), Infallible> {
        Ok(())
    }

    pub fn stderr() -> impl Write {
        struct Log;
        impl Write for Log {
            fn write(&mut self, text: &[u8]) -> io::Result<usize> {
                tracing::error!("{}", String::from_utf8_lossy(text).trim_end());
                Ok(text.len())
            }

            fn flush(&mut self) -> io::Result<()> {
                Ok(())
            }
        }
        Log
    }

    #[derive(Debug)]
    pub struct Signal(Arc<Notify>);

    /// Only SIGTERM ever arrives.
    pub fn signal(kind: SignalKind) -> io::Result<Signal> {
        let handler = Arc::new(Notify::new());
        if kind == SignalKind::terminate() {
            current_process().0.on_terminate.replace(Some(Arc::clone(&handler)));
        }
        Ok(Signal(handler))
    }

    impl Signal {
        pub async fn recv(&mut self) -> Option<()> {
            self.0.notified().await;
            Some(())
        }
    }
}
