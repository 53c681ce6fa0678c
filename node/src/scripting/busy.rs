//! Scripts that run for long: letting other clients in, and letting them kill it.

use std::time::{Duration, Instant};

use standfast_core::command::{Args, Error, Flags, Result};
use standfast_core::rt;
use standfast_core::rt::sync::mpsc;

use super::Scripting;
use super::lua::{Invocation, Kind};
use crate::engine::{Engine, Occupancy};
use crate::exec::{Context, Origin};

/// For this long, the other workers simply block.
const BRIEF: Duration = Duration::from_millis(10);

/// The clock is read after this many fast commands, and after each other one.
const UNCLOCKED_COMMANDS: u32 = 8;

const KILLED: Error = Error::fixed("ERR Script killed by user with SCRIPT KILL...");

pub(super) fn busy_error(kind: Kind) -> Error {
    let container = if kind == Kind::Script { "SCRIPT" } else { "FUNCTION" };
    Error::new(format!(
        "BUSY Redis is busy running a script. You can only call {container} KILL or SHUTDOWN NOSAVE."
    ))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Killable,
    Killed,
    /// Stopping it now would leave half of its writes.
    Writing,
}

/// What other clients can learn of a script that runs for long.
pub(super) struct Running {
    pub(super) kind: Kind,
    pub(super) name: Vec<u8>,
    pub(super) request: Vec<Vec<u8>>,
    pub(super) started: Instant,
    origin: Origin,
    fate: Fate,
}

impl Scripting {
    pub(crate) fn runs_long(&self) -> bool {
        self.running.lock().is_some()
    }
}

/// `SCRIPT KILL` and `FUNCTION KILL`.
pub(super) fn kill(scripting: &Scripting, cx: &mut Context, kind: Kind) -> Result {
    match &mut *scripting.running.lock() {
        None => return Err(Error::fixed("NOTBUSY No scripts in execution right now.")),
        Some(Running { origin: Origin::Stream, .. }) => {
            return Err(Error::fixed(
                "UNKILLABLE The busy script was sent by a master instance in the context of \
                 replication and cannot be killed.",
            ));
        }
        Some(Running { fate: Fate::Writing, .. }) => {
            return Err(Error::fixed(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. \
                 You can either wait the script termination or kill the server in a hard way \
                 using the SHUTDOWN NOSAVE command.",
            ));
        }
        Some(running) if running.kind != kind => return Err(busy_error(running.kind)),
        Some(running) => running.fate = Fate::Killed,
    }
    cx.reply().ok();
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    /// No one else knows of the script, so it pays for nothing shared.
    Brief,
    Long,
    Overdue,
}

/// Keeps the time of a running script.
pub(super) struct Timer<'a> {
    scripting: &'a Scripting,
    engine: &'a Engine,
    call: &'a Invocation<'a>,
    request: Args<'a>,
    origin: Origin,
    started: Instant,
    threshold: Duration,
    stage: Stage,
    has_written: bool,
    /// How many fast commands have run since the clock was read.
    unclocked: u32,
}

impl<'a> Timer<'a> {
    pub(super) fn start<'cx: 'a>(
        scripting: &'a Scripting,
        cx: &Context<'cx>,
        call: &'a Invocation<'a>,
        request: Args<'a>,
    ) -> Self {
        let threshold = Some(cx.db.settings().busy_reply_threshold).filter(|time| !time.is_zero());
        Self {
            scripting,
            engine: cx.engine,
            call,
            request,
            origin: cx.client.origin,
            started: rt::now(),
            threshold: threshold.unwrap_or(Duration::MAX),
            stage: Stage::Brief,
            has_written: false,
            unclocked: 0,
        }
    }

    fn is_brief(&self) -> bool {
        self.stage == Stage::Brief
    }

    pub(super) fn has_written(&self) -> bool {
        self.has_written
    }

    /// Fails if the script has been killed.
    pub(super) fn poll(&mut self) -> Result {
        self.read_clock();
        self.check(false)
    }

    /// Fails if the script has been killed. Once it goes on to a write, it no longer can be.
    pub(super) fn before_command(&mut self, flags: Flags) -> Result {
        if self.unclocked >= UNCLOCKED_COMMANDS {
            self.read_clock();
        }
        self.unclocked += if flags.contains(Flags::FAST) { 1 } else { UNCLOCKED_COMMANDS };
        self.check(flags.contains(Flags::WRITE))
    }

    fn read_clock(&mut self) {
        self.unclocked = 0;
        let elapsed = rt::since(self.started);
        if self.stage < Stage::Overdue && elapsed >= self.threshold {
            tracing::warn!(
                "a script is still running after {} ms; other clients get -BUSY",
                elapsed.as_millis()
            );
            self.advance(Stage::Overdue, Occupancy::Overdue(busy_error(self.call.kind)));
        } else if self.stage < Stage::Long && elapsed >= BRIEF {
            self.advance(Stage::Long, Occupancy::Long);
        }
    }

    fn check(&mut self, writes: bool) -> Result {
        if !self.is_brief()
            && let Some(running) = &mut *self.scripting.running.lock()
        {
            match running.fate {
                Fate::Killed => return Err(KILLED),
                _ if writes => running.fate = Fate::Writing,
                _ => {}
            }
        }
        self.has_written |= writes;
        Ok(())
    }

    #[cold]
    fn advance(&mut self, stage: Stage, occupancy: Occupancy) {
        self.stage = stage;
        self.scripting.running.lock().get_or_insert_with(|| Running {
            kind: self.call.kind,
            name: self.call.name.to_vec(),
            request: self.request.iter().map(|word| word.to_vec()).collect(),
            started: self.started,
            origin: self.origin,
            fate: if self.has_written { Fate::Writing } else { Fate::Killable },
        });
        // `block_in_place` offers this worker's other tasks to a new thread, but takes them back if
        // it returns first. So wait for a task to run, which proves that clients are served.
        rt::block_in_place(|| {
            self.engine.gate.occupy(occupancy);
            let (done, wait) = mpsc::channel::<()>();
            self.engine.runtime.spawn(async move { drop(done) });
            _ = wait.recv_timeout(Duration::from_secs(1));
        });
    }
}

impl Drop for Timer<'_> {
    fn drop(&mut self) {
        if !self.is_brief() {
            *self.scripting.running.lock() = None;
        }
    }
}
