//! A process: the tasks that stop, freeze and take signals together.

use std::cell::{Cell, RefCell};
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::Host;
use crate::world::world;

/// Code takes no simulated time. So that a busy loop cannot stop the clock, a process that takes
/// this many steps in one instant has used up a millisecond.
const STEPS_PER_MILLISECOND: u32 = 1000;

/// How a process ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// Its `main` succeeded.
    Success,
    /// Its `main` failed.
    Failure,
    /// It aborted.
    Aborted,
    /// It was killed, or lost its power.
    Killed,
}

/// A simulated process.
#[derive(Clone, Copy)]
pub struct Process(pub(crate) &'static State);

pub(crate) struct State {
    pub(crate) id: u32,
    pub(crate) command_line: Vec<OsString>,
    pub(crate) directory: RefCell<PathBuf>,
    /// What SIGTERM notifies, once the process catches it.
    pub(crate) on_terminate: RefCell<Option<Arc<Notify>>>,
    host: Host,
    exit: Cell<Option<Exit>>,
    frozen_until: Cell<Instant>,
    /// The last instant in which it ran, and how many steps it took then.
    steps: Cell<(Instant, u32)>,
}

impl Process {
    pub(crate) fn new(host: Host, command_line: Vec<OsString>) -> Self {
        world().last_pid.update(|pid| pid + 1);
        Self(Box::leak(Box::new(State {
            id: world().last_pid.get(),
            command_line,
            directory: RefCell::new("/".into()),
            on_terminate: RefCell::default(),
            host,
            exit: Cell::new(None),
            frozen_until: Cell::new(Instant::now()),
            steps: Cell::new((Instant::now(), 0)),
        })))
    }

    pub(crate) fn host(self) -> Host {
        self.0.host
    }

    /// How it ended, unless it is running.
    pub fn exit(self) -> Option<Exit> {
        self.0.exit.get()
    }

    /// SIGKILL: no more of its code runs, not even a destructor.
    pub fn kill(self) {
        self.end(Exit::Killed);
    }

    /// SIGTERM.
    pub fn terminate(self) {
        match &*self.0.on_terminate.borrow() {
            Some(handler) => handler.notify_one(),
            None => self.kill(),
        }
    }

    /// SIGSTOP, and SIGCONT after `time`. Its sockets go on receiving.
    pub fn freeze(self, time: Duration) {
        self.0.frozen_until.update(|until| until.max(Instant::now() + time));
    }

    pub(crate) fn end(self, exit: Exit) {
        if self.exit().is_none() {
            self.0.exit.set(Some(exit));
            world().network.borrow_mut().close_sockets_of(self.0.id);
            self.host().disk().release_locks_of(self.0.id);
        }
    }

    /// Counts a step of one of its tasks, or says until when that must wait.
    pub(crate) fn take_step(self) -> Result<(), Instant> {
        let (now, (last, steps)) = (Instant::now(), self.0.steps.get());
        let steps = if now == last { steps + 1 } else { 1 };
        self.0.steps.set((now, steps));
        if steps > STEPS_PER_MILLISECOND {
            self.freeze(Duration::from_millis(1));
        }
        let until = self.0.frozen_until.get();
        if until > now { Err(until) } else { Ok(()) }
    }
}
