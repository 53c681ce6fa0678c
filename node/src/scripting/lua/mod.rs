//! The Lua interpreter, with its sandbox and libraries. It knows the server only as a [`Host`].

mod api;
mod bit;
mod cjson;
mod cmsgpack;
mod convert;
mod direct;
mod guard;
mod native;
mod random;
mod register;
mod run;
mod r#struct;
#[cfg(test)]
mod tests;
mod words;

use convert::Markers;
use mlua::chunk::ChunkMode;
use mlua::{Function, HookTriggers, Lua, LuaOptions, RegistryKey, StdLib, Table, Value, VmState};
pub(super) use register::Registration;
pub(super) use run::Host;
use run::Run;
use standfast_core::command::{Args, Argument, Error, Result};
use standfast_core::resp::{Protocol, Reply};

/// How many instructions run between two chances to stop a script.
const INSTRUCTIONS_PER_POLL: u32 = 10_000;

/// A compiled script or function. Dropping it lets the interpreter free it.
#[derive(Debug)]
pub(super) struct Compiled(RegistryKey);

/// How a piece of code gets its keys and arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// In the globals `KEYS` and `ARGV`.
    Script,
    /// As parameters.
    Function,
}

impl Kind {
    /// What error messages call its source.
    fn chunk_name(self) -> &'static str {
        match self {
            Self::Script => "@user_script",
            Self::Function => "@user_function",
        }
    }
}

/// One call of a script or a function.
pub(super) struct Invocation<'a> {
    pub(super) kind: Kind,
    /// What error messages call it.
    pub(super) name: &'a [u8],
    pub(super) code: &'a Compiled,
    pub(super) keys: Args<'a>,
    pub(super) args: Args<'a>,
}

pub(super) struct Interpreter {
    lua: Lua,
    /// The entry points that `sandbox.lua` returns.
    run_script: Function,
    run_function: Function,
    run_library: Function,
    markers: Markers,
    memory_limit: usize,
    /// Where commands write their replies for scripts.
    scratch: Reply,
}

impl Interpreter {
    pub(super) fn new() -> Self {
        Self::build().expect("the sandbox is fixed code, and has no memory limit yet")
    }

    fn build() -> mlua::Result<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
        let (globals, markers) = (lua.globals(), Markers::new(&lua)?);
        guard::install(&lua)?;
        random::install(&lua)?;
        globals.set("bit", bit::library(&lua)?)?;
        globals.set("cjson", cjson::library(&lua)?)?;
        globals.set("cmsgpack", cmsgpack::library(&lua)?)?;
        globals.set("struct", r#struct::library(&lua)?)?;
        globals.set("redis", api::for_scripts(&lua, &markers)?)?;
        let sandbox = lua.load(include_str!("sandbox.lua")).set_name("=sandbox");
        let (frozen_globals, run_script, run_function, run_library): (Table, _, _, _) = sandbox
            .call((
                api::for_loading(&lua)?,
                lua.create_function(run::caught)?,
                lua.create_function(run::locate)?,
            ))?;
        lua.set_globals(frozen_globals)?;
        let triggers = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_POLL);
        lua.set_global_hook(triggers, |_, _| run::poll().map(|()| VmState::Continue))?;
        let (memory_limit, scratch) = (usize::MAX, Reply::default());
        Ok(Self { lua, run_script, run_function, run_library, markers, memory_limit, scratch })
    }

    /// Bounds the interpreter's heap, and each string or reply that is built from it.
    pub(super) fn set_memory_limit(&mut self, limit: usize) {
        if std::mem::replace(&mut self.memory_limit, limit) != limit {
            self.lua.set_memory_limit(limit).expect("the interpreter has its own allocator");
        }
    }

    pub(super) fn used_memory(&self) -> usize {
        self.lua.used_memory()
    }

    /// Frees whatever is no longer in use.
    pub(super) fn collect(&self) {
        // Releasing a value can grow the registry, in a call that a lack of memory would not
        // survive: Lua would end the process.
        _ = self.lua.set_memory_limit(0);
        self.lua.expire_registry_values();
        // This fails only if a finalizer does, and scripts cannot have any.
        _ = self.lua.gc_collect();
        _ = self.lua.set_memory_limit(self.memory_limit);
    }

    /// Compiles source text. The error is Lua's message.
    pub(super) fn compile(
        &self,
        kind: Kind,
        source: &[u8],
    ) -> std::result::Result<Compiled, String> {
        let chunk = self.lua.load(source).set_name(kind.chunk_name()).set_mode(ChunkMode::Text);
        let key = chunk.into_function().and_then(|code| self.lua.create_registry_value(code));
        key.map(Compiled).map_err(|error| {
            self.collect_if_crowded();
            run::describe(&error)
        })
    }

    /// Runs a script or a function, and writes what it returns.
    pub(super) fn run(
        &mut self,
        call: &Invocation,
        host: &mut dyn Host,
        reply: &mut Reply,
    ) -> Result {
        let mark = reply.mark();
        self.scratch.set_protocol(Protocol::Resp2);
        let mut run = Run::new(host, &mut self.scratch, self.memory_limit);
        let outcome = run.enter(|| {
            let entry = match call.kind {
                Kind::Script => &self.run_script,
                Kind::Function => &self.run_function,
            };
            let (keys, args) = direct::lists(&self.lua, [call.keys, call.args])?;
            let (ok, value): (bool, Value) = entry.call((&call.code.0, keys, args))?;
            if !ok {
                return Ok(Err(run::thrown(&self.lua, value)));
            }
            self.markers.write(&value, reply)
        });
        run.clear_reply();
        let outcome = outcome.map_err(|error| match run.site {
            Some((source, line)) => {
                Error::new(format!("{error} script: {}, on {source}:{line}.", call.name.text()))
            }
            None => error,
        });
        outcome.inspect_err(|_| {
            reply.truncate(mark);
            self.collect_if_crowded();
        })
    }

    /// Runs the body of a library, and returns the functions that it registers.
    pub(super) fn run_library(
        &mut self,
        body: &Compiled,
        host: &mut dyn Host,
    ) -> Result<Vec<Registration>> {
        let mut run = Run::new(host, &mut self.scratch, self.memory_limit);
        run.registered = Some(Vec::new());
        let outcome = run.enter(|| {
            let (ok, error): (bool, Value) = self.run_library.call(&body.0)?;
            Ok(if ok { Ok(()) } else { Err(run::thrown(&self.lua, error)) })
        });
        let registered = run.registered.unwrap_or_default();
        outcome.map(|()| registered).inspect_err(|_| self.collect_if_crowded())
    }

    /// Lua 5.1 does not collect when an allocation fails, so garbage could starve the next script.
    fn collect_if_crowded(&self) {
        if self.used_memory() > self.memory_limit / 4 {
            self.collect();
        }
    }
}
