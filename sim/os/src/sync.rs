//! Locks and channels that block a simulated thread, and not the real one.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::lock_api::{self, GuardNoSend, RawMutex, RawMutexTimed};

use crate::rt;

/// A lock.
pub type Mutex<T> = lock_api::Mutex<Lock, T>;
/// A lock that is held.
pub type MutexGuard<'a, T> = lock_api::MutexGuard<'a, Lock, T>;

/// It is contended only while its holder blocks, so a waiter need not look often.
pub struct Lock(AtomicBool);

const RETRY: Duration = Duration::from_millis(1);

#[allow(unsafe_code)]
// SAFETY: only one caller of `try_lock` can see the flag unset, until `unlock` clears it.
unsafe impl RawMutex for Lock {
    const INIT: Self = Self(AtomicBool::new(false));
    type GuardMarker = GuardNoSend;

    fn lock(&self) {
        while !self.try_lock() {
            rt::sleep_blocking(RETRY);
        }
    }

    fn try_lock(&self) -> bool {
        !self.0.swap(true, Ordering::Acquire)
    }

    unsafe fn unlock(&self) {
        self.0.store(false, Ordering::Release);
    }
}

#[allow(unsafe_code)]
// SAFETY: these succeed only through `try_lock`.
unsafe impl RawMutexTimed for Lock {
    type Duration = Duration;
    type Instant = Instant;

    fn try_lock_for(&self, limit: Duration) -> bool {
        self.try_lock_until(rt::now() + limit)
    }

    fn try_lock_until(&self, deadline: Instant) -> bool {
        while !self.try_lock() {
            if rt::now() >= deadline {
                return false;
            }
            rt::sleep_blocking(RETRY);
        }
        true
    }
}

/// As much of `std::sync::mpsc` as the daemons use.
#[allow(missing_docs, reason = "each item is as in std")]
pub mod mpsc {
    use std::cell::RefCell;
    use std::sync::mpsc::{RecvError, RecvTimeoutError};
    use std::time::Duration;

    use tokio::sync::{Semaphore, mpsc};

    use crate::rt::block_on;

    pub type SyncSender<T> = Sender<T>;
    pub struct Sender<T>(mpsc::Sender<T>);
    pub struct Receiver<T>(RefCell<mpsc::Receiver<T>>);

    pub fn channel<T>() -> (Sender<T>, Receiver<T>) {
        sync_channel(Semaphore::MAX_PERMITS)
    }

    pub fn sync_channel<T>(bound: usize) -> (SyncSender<T>, Receiver<T>) {
        let (sender, receiver) = mpsc::channel(bound);
        (Sender(sender), Receiver(receiver.into()))
    }

    impl<T> Sender<T> {
        pub fn send(&self, value: T) -> Result<(), mpsc::error::SendError<T>> {
            self.try_send(value).or_else(|error| block_on(self.0.send(error.into_inner())))
        }

        pub fn try_send(&self, value: T) -> Result<(), mpsc::error::TrySendError<T>> {
            self.0.try_send(value)
        }
    }

    impl<T> Receiver<T> {
        pub fn recv(&self) -> Result<T, RecvError> {
            block_on(self.0.borrow_mut().recv()).ok_or(RecvError)
        }

        pub fn recv_timeout(&self, limit: Duration) -> Result<T, RecvTimeoutError> {
            let received = block_on(tokio::time::timeout(limit, self.0.borrow_mut().recv()));
            received.map_err(|_| RecvTimeoutError::Timeout)?.ok_or(RecvTimeoutError::Disconnected)
        }

        pub fn try_iter(&self) -> impl Iterator<Item = T> {
            std::iter::from_fn(|| self.0.borrow_mut().try_recv().ok())
        }
    }

    impl<T> Iterator for Receiver<T> {
        type Item = T;

        fn next(&mut self) -> Option<T> {
            self.recv().ok()
        }
    }
}
