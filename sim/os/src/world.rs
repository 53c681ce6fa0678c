//! The state of one simulation, which has a thread to itself.

use std::cell::{Cell, OnceCell, RefCell};
use std::time::Duration;

use tokio::runtime::{Builder, LocalOptions, RngSeed};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::Host;
use crate::host::Machine;
use crate::net::network::{self, Network};

pub(crate) struct World {
    start: Instant,
    pub(crate) machines: RefCell<Vec<&'static Machine>>,
    pub(crate) network: RefCell<Network>,
    pub(crate) packet_sent: Notify,
    pub(crate) flush_begun: Notify,
    pub(crate) last_pid: Cell<u32>,
    pub(crate) steps: Cell<u64>,
}

thread_local! {
    static WORLD: OnceCell<&'static World> = const { OnceCell::new() };
}

pub(crate) fn world() -> &'static World {
    WORLD.with(|world| *world.get().expect("this thread runs a simulation"))
}

/// Runs `test` as a process on a host named `operator`. A thread can do this once.
///
/// All randomness comes from this thread's `fastrand` generator. Nothing is ever freed, because a
/// killed process must not run its destructors.
pub fn run<T: 'static>(seed: u64, test: impl Future<Output = T> + 'static) -> T {
    fastrand::seed(seed);
    let runtime = Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .rng_seed(RngSeed::from_bytes(&seed.to_le_bytes()))
        .build_local(LocalOptions::default())
        .expect("a runtime without I/O needs nothing from the system");
    Box::leak(runtime.into()).block_on(async {
        let new = Box::leak(Box::new(World {
            start: Instant::now(),
            machines: RefCell::default(),
            network: RefCell::default(),
            packet_sent: Notify::new(),
            flush_begun: Notify::new(),
            last_pid: Cell::new(0),
            steps: Cell::new(0),
        }));
        assert!(WORLD.with(|world| world.set(new).is_ok()), "a thread runs one simulation");
        tokio::task::spawn_local(network::carry_packets());
        let outcome = Host::new("operator").spawn(test).await;
        outcome.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
    })
}

/// The simulated time since the start.
pub fn elapsed() -> Duration {
    world().start.elapsed()
}

/// How often any task has run. Two runs that agree on this have hardly differed.
pub fn steps() -> u64 {
    world().steps.get()
}

/// Waits until any process begins to flush a file, which is a good moment for a fault.
pub async fn next_flush() {
    world().flush_begun.notified().await;
}

/// Whether something with this probability happens.
pub(crate) fn chance(probability: f64) -> bool {
    probability > 0.0 && fastrand::f64() < probability
}

/// A random time of at most `limit`, in the whole milliseconds that tokio's timers keep.
pub(crate) fn up_to(limit: Duration) -> Duration {
    Duration::from_millis(fastrand::u64(..=limit.as_millis() as u64))
}
