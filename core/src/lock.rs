//! Takes locks that are held for about a microsecond.

use crate::rt::sync::{Mutex, MutexGuard};

/// A few microseconds' worth.
const SPINS: usize = 200;

/// Like [`Mutex::lock`], which gives up its core after a fraction of that time. On a busy machine
/// it may not get the core back for milliseconds.
#[inline]
pub fn briefly<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.try_lock().unwrap_or_else(|| contend(mutex))
}

#[cold]
fn contend<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    let attempt = |_| {
        std::hint::spin_loop();
        if mutex.is_locked() { None } else { mutex.try_lock() }
    };
    (0..SPINS).find_map(attempt).unwrap_or_else(|| mutex.lock())
}
