//! Lets batches of commands run side by side, or one thing run alone.
//!
//! The gate has a lane for each worker. A batch holds one lane, which costs no shared cache line.
//! Whatever must see no command half done (a script, a role change, the start of a snapshot) holds
//! them all. A lane also carries what a worker needs for itself: a journal, and statistics.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use smallvec::SmallVec;
use standfast_core::command::Error;
use standfast_core::rt::sync::{Mutex, MutexGuard};
use standfast_store::Journal;
use tokio::sync::watch;

use super::Exclusive;
use super::stats::Stats;

/// How long a thread blocks before it looks again whether the wait has become a long one.
const PATIENCE: Duration = Duration::from_millis(1);
/// After blocking this often, it takes the wait for a long one.
const ATTEMPTS: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    /// Beside other commands, with locks on declared keys.
    Shared,
    /// With every other command excluded.
    Exclusive,
}

/// Whether something holds the whole gate for longer than a worker may block.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Occupancy {
    #[default]
    Free,
    /// An ordinary command, such as `KEYS`, is taking long. Others wait without blocking their
    /// threads, which go on feeding replicas and keeping time.
    Slow,
    /// The occupant has announced a long stay, and some commands may run outside the gate meanwhile.
    Long,
    /// Clients are answered with this error instead.
    Overdue(Error),
}

#[repr(align(128))]
struct Lane {
    journal: Mutex<Journal>,
    stats: Stats,
}

pub(crate) struct Gate {
    lanes: Box<[Lane]>,
    /// Held by whoever has or wants all lanes. Others queue on it while `closing` is set, so that
    /// busy workers cannot starve that one.
    turnstile: Mutex<()>,
    closing: AtomicBool,
    occupancy: watch::Sender<Occupancy>,
    pub(super) exclusive: Exclusive,
}

/// The right to run commands. It must not be held across an `await`.
pub(crate) struct Pass<'a> {
    journal: MutexGuard<'a, Journal>,
    stats: &'a Stats,
    _others: Option<Exclusion<'a>>,
}

struct Exclusion<'a> {
    gate: &'a Gate,
    _lanes: SmallVec<[MutexGuard<'a, Journal>; 8]>,
    _turn: MutexGuard<'a, ()>,
}

thread_local! {
    /// The lane that this thread last found free.
    static LANE: Cell<usize> = const { Cell::new(0) };
}

impl Gate {
    pub(crate) fn new(workers: usize, commands: usize) -> Self {
        let lane = |_| Lane { journal: Mutex::default(), stats: Stats::new(commands) };
        Self {
            lanes: (0..workers).map(lane).collect(),
            turnstile: Mutex::new(()),
            closing: AtomicBool::new(false),
            occupancy: watch::Sender::default(),
            exclusive: Exclusive::FOR_THE_GATE,
        }
    }

    /// Enters, blocking briefly if need be. Fails if the wait would be long.
    #[inline]
    pub(crate) fn enter(&self, access: Access) -> Result<Pass<'_>, Occupancy> {
        if access == Access::Exclusive {
            return self.enter_alone();
        }
        if self.closing.load(Relaxed) {
            drop(self.acquire(&self.turnstile)?);
        }
        let count = self.lanes.len();
        let own = LANE.get().min(count - 1);
        let free =
            (own..count).chain(0..own).find_map(|i| Some((i, self.lanes[i].journal.try_lock()?)));
        let (index, journal) = match free {
            Some(free) => free,
            None => (own, self.acquire(&self.lanes[own].journal)?),
        };
        LANE.set(index);
        Ok(Pass { journal, stats: &self.lanes[index].stats, _others: None })
    }

    /// Enters, however long that takes.
    pub(crate) async fn wait_to_enter(&self, access: Access) -> Pass<'_> {
        loop {
            if let Ok(pass) = self.enter(access) {
                return pass;
            }
            _ = self.occupancy.subscribe().wait_for(|now| *now == Occupancy::Free).await;
        }
    }

    /// Returns once a client would have had an answer, if only `-BUSY`, or the occupant has changed.
    pub(super) async fn probe(&self) {
        if self.enter(Access::Shared).is_ok() {
            return;
        }
        let mut occupancy = self.occupancy.subscribe();
        if matches!(*occupancy.borrow_and_update(), Occupancy::Slow | Occupancy::Long) {
            _ = occupancy.changed().await;
        }
    }

    /// Whether clients are answered with `-BUSY`.
    pub(crate) fn is_overdue(&self) -> bool {
        matches!(*self.occupancy.borrow(), Occupancy::Overdue(_))
    }

    fn enter_alone(&self) -> Result<Pass<'_>, Occupancy> {
        let turn = self.acquire(&self.turnstile)?;
        self.closing.store(true, Relaxed);
        let journal = self.lanes[0].journal.lock();
        let lanes = self.lanes[1..].iter().map(|lane| lane.journal.lock()).collect();
        let others = Exclusion { gate: self, _lanes: lanes, _turn: turn };
        Ok(Pass { journal, stats: &self.lanes[0].stats, _others: Some(others) })
    }

    fn acquire<'a, T>(&self, lock: &'a Mutex<T>) -> Result<MutexGuard<'a, T>, Occupancy> {
        let (mut attempt, mut failures) = (lock.try_lock(), 0);
        loop {
            if let Some(guard) = attempt {
                return Ok(guard);
            }
            failures += 1;
            if failures > ATTEMPTS {
                self.mark_slow();
            }
            match &*self.occupancy.borrow() {
                Occupancy::Free => {}
                occupied => return Err(occupied.clone()),
            }
            attempt = lock.try_lock_for(PATIENCE);
        }
    }

    /// Marks the wait as slow. The mark cannot outlast the occupant, who clears `closing` first.
    #[cold]
    fn mark_slow(&self) {
        self.occupancy.send_if_modified(|now| {
            let is_news = *now == Occupancy::Free && self.closing.load(Relaxed);
            if is_news {
                *now = Occupancy::Slow;
            }
            is_news
        });
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closing.load(Relaxed)
    }

    pub(crate) fn is_occupied(&self) -> bool {
        *self.occupancy.borrow() != Occupancy::Free
    }

    /// Tells the others how long the caller, who is in exclusively, is taking. It lasts until the
    /// caller leaves.
    pub(crate) fn occupy(&self, occupancy: Occupancy) {
        self.occupancy.send_replace(occupancy);
    }

    /// Waits until the occupancy is another than `seen`.
    pub(crate) fn changes_from(&self, seen: Occupancy) -> impl Future<Output = ()> + use<> {
        let mut occupancy = self.occupancy.subscribe();
        async move { _ = occupancy.wait_for(|now| *now != seen).await }
    }

    pub(crate) fn stats(&self) -> impl Iterator<Item = &Stats> + Clone {
        self.lanes.iter().map(|lane| &lane.stats)
    }
}

impl<'a> Pass<'a> {
    #[inline]
    pub(crate) fn parts(&mut self) -> (&mut Journal, &'a Stats) {
        (&mut self.journal, self.stats)
    }
}

impl Drop for Pass<'_> {
    #[inline]
    fn drop(&mut self) {
        self.stats.absorb(std::mem::take(&mut self.journal.tally));
    }
}

impl Drop for Exclusion<'_> {
    fn drop(&mut self) {
        self.gate.closing.store(false, Relaxed);
        if self.gate.is_occupied() {
            self.gate.occupy(Occupancy::Free);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;

    use super::*;

    #[test]
    fn an_exclusive_pass_meets_no_other() {
        let (gate, inside) = (Gate::new(2, 0), AtomicUsize::new(0));
        std::thread::scope(|scope| {
            for access in [
                Access::Shared,
                Access::Shared,
                Access::Shared,
                Access::Exclusive,
                Access::Exclusive,
            ] {
                let (gate, inside) = (&gate, &inside);
                scope.spawn(move || {
                    for _ in 0..2000 {
                        let Ok(_pass) = gate.enter(access) else { continue };
                        let others = inside.fetch_add(1, Relaxed);
                        assert!(access == Access::Shared || others == 0);
                        inside.fetch_sub(1, Relaxed);
                    }
                });
            }
        });
    }

    #[test]
    fn a_long_occupation_turns_others_away_until_it_ends() {
        let gate = Gate::new(2, 0);
        let pass = gate.enter(Access::Exclusive).unwrap();
        gate.occupy(Occupancy::Long);
        assert_eq!(gate.enter(Access::Shared).err(), Some(Occupancy::Long));
        drop(pass);
        assert!(gate.enter(Access::Shared).is_ok());
    }

    #[test]
    fn an_occupant_that_says_nothing_does_not_keep_other_threads() {
        let gate = Gate::new(2, 0);
        let pass = gate.enter(Access::Exclusive).unwrap();
        assert_eq!(gate.enter(Access::Shared).err(), Some(Occupancy::Slow));
        assert_eq!(gate.enter(Access::Exclusive).err(), Some(Occupancy::Slow));
        drop(pass);
        assert!(!gate.is_occupied());
    }
}
