//! The state of the script that is running, and what becomes of its errors.

use mlua::{Lua, Table, Value};
use scoped_tls_hkt::scoped_thread_local;
use standfast_core::command::{Args, Error, Result};
use standfast_core::resp::Reply;

use super::{Kind, Registration};

/// The most that the buffer for replies keeps between commands.
const REPLY_KEPT: usize = 64 * 1024;

const NO_MEMORY: Error = Error::fixed("ERR not enough memory");

/// The server, as a script sees it.
pub(in crate::scripting) trait Host {
    /// Runs a command.
    fn call(&mut self, args: Args, reply: &mut Reply) -> Result;
    /// Whether the client may run a command.
    fn permits(&mut self, args: Args) -> Result<bool>;
    /// Says whether the writes that follow are replicated.
    fn set_replicating(&mut self, replicating: bool) -> Result;
    /// Is called now and then. An error ends the script, and must be given again if asked again.
    fn poll(&mut self) -> Result;
}

pub(super) struct Run<'a> {
    pub(super) host: &'a mut dyn Host,
    /// For the replies of commands, in the protocol version that the script chose.
    pub(super) reply: &'a mut Reply,
    /// The most bytes in any one thing that is built for the script.
    pub(super) size_limit: usize,
    /// The chunk and line at which the script failed.
    pub(super) site: Option<(&'static str, usize)>,
    /// How the last command ended.
    pub(super) outcome: std::thread::Result<Result>,
    /// The functions so far, if a library is loading.
    pub(super) registered: Option<Vec<Registration>>,
}

/// Lets a `Run` be lent for a shorter time than that of the references in it.
trait Lend {
    fn lend(&mut self, borrower: &mut dyn FnMut(&mut Run));
}

impl Lend for Run<'_> {
    fn lend(&mut self, borrower: &mut dyn FnMut(&mut Run)) {
        borrower(self);
    }
}

// Functions that Lua calls are made once, so they cannot capture what differs for each script.
scoped_thread_local!(static mut CURRENT: for<'a> &'a mut (dyn Lend + 'a));

impl<'a> Run<'a> {
    pub(super) fn new(host: &'a mut dyn Host, reply: &'a mut Reply, size_limit: usize) -> Self {
        Self { host, reply, size_limit, site: None, outcome: Ok(Ok(())), registered: None }
    }

    /// Runs a command, and leaves its reply in `reply`.
    pub(super) fn execute(&mut self, words: Args) -> Result {
        self.clear_reply();
        // One string can be passed many times over.
        if words.iter().map(|word| word.len()).sum::<usize>() > self.size_limit {
            return Err(NO_MEMORY);
        }
        self.reply.allow(self.size_limit);
        let outcome = self.host.call(words, self.reply);
        if self.reply.has_overflowed() {
            *self.reply = Reply::new(self.reply.protocol());
            return Err(NO_MEMORY);
        }
        outcome
    }

    pub(super) fn clear_reply(&mut self) {
        self.reply.truncate(0);
        self.reply.buffer().shrink_to(REPLY_KEPT);
    }

    /// Makes this the current run while `body` calls into Lua.
    pub(super) fn enter(&mut self, body: impl FnOnce() -> mlua::Result<Result>) -> Result {
        CURRENT.set(self, body).unwrap_or_else(|error| Err(as_reply(&error)))
    }
}

/// Gives access to the current run. `act` must not run Lua code.
pub(super) fn with<T>(act: impl FnOnce(&mut Run) -> T) -> T {
    let (mut act, mut outcome) = (Some(act), None);
    CURRENT.with(|run| run.lend(&mut |run| outcome = act.take().map(|act| act(run))));
    outcome.expect("a run lends itself once")
}

/// Fails if the script must stop.
pub(super) fn poll() -> mlua::Result<()> {
    with(|run| run.host.poll()).map_err(mlua::Error::external)
}

/// Bounds the work of turning a value into bytes. Tables can share parts, so a small value can
/// have an encoding of any size.
pub(super) struct Allowance {
    limit: usize,
    steps: usize,
}

impl Allowance {
    pub(super) fn new() -> Self {
        Self { limit: with(|run| run.size_limit), steps: 0 }
    }

    /// Accounts for one more step, after which the output has `size` bytes.
    pub(super) fn step(&mut self, size: usize) -> mlua::Result<()> {
        self.steps += 1;
        if size > self.limit {
            return Err(mlua::Error::MemoryError("not enough memory".to_owned()));
        }
        if self.steps.is_multiple_of(4096) { poll() } else { Ok(()) }
    }
}

/// The table that stands for an error reply.
pub(super) fn error_table(lua: &Lua, message: &[u8]) -> mlua::Result<Table> {
    lua.create_table_from([("err", lua.create_string(message)?)])
}

/// The message of an error, without mlua's additions.
pub(super) fn describe(error: &mlua::Error) -> String {
    use mlua::Error::*;
    match error {
        CallbackError { cause, .. } => describe(cause),
        RuntimeError(message) | MemoryError(message) | SyntaxError { message, .. } => {
            message.clone()
        }
        StackError => "stack overflow".to_owned(),
        other => other.to_string(),
    }
}

/// The error reply that was raised, if it was one.
fn raised_reply(error: &mlua::Error) -> Option<&Error> {
    match error {
        mlua::Error::CallbackError { cause, .. } => raised_reply(cause),
        other => other.downcast_ref(),
    }
}

fn as_reply(error: &mlua::Error) -> Error {
    raised_reply(error).cloned().unwrap_or_else(|| Error::err(describe(error)))
}

/// The reply for a value that a script threw and did not catch.
pub(super) fn thrown(lua: &Lua, value: Value) -> Error {
    match value {
        Value::Error(error) => as_reply(&error),
        Value::Table(table) => match table.raw_get("err") {
            Ok(Value::String(message)) => Error::new(message.to_string_lossy()),
            _ => Error::fixed("ERR unknown error"),
        },
        Value::Boolean(truth) => Error::err(truth),
        other => match lua.coerce_string(other.clone()) {
            Ok(Some(text)) => Error::err(text.to_string_lossy()),
            _ => Error::err(other.type_name()),
        },
    }
}

/// For `sandbox.lua`: an error as a script may see it. No script may see a kill.
pub(super) fn caught(lua: &Lua, value: Value) -> mlua::Result<Value> {
    poll()?;
    let Value::Error(error) = value else { return Ok(value) };
    match raised_reply(&error) {
        Some(reply) => error_table(lua, reply.message().as_bytes()).map(Value::Table),
        None => lua.create_string(describe(&error)).map(Value::String),
    }
}

/// For `sandbox.lua`: notes the line of the user's code at which an error ends the script.
pub(super) fn locate(lua: &Lua, error: Value) -> mlua::Result<Value> {
    let site_of = |frame: &mlua::debug::Debug| {
        let source = frame.source().source?;
        let names = [Kind::Script, Kind::Function].map(Kind::chunk_name);
        names.into_iter().find(|&name| name == source).zip(frame.current_line())
    };
    let site = (0..32).map_while(|level| lua.inspect_stack(level, site_of)).flatten().next();
    with(|run| run.site = site);
    Ok(error)
}
