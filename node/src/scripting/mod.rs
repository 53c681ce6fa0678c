//! Lua scripts and functions.
//!
//! Code may touch any key, so it runs alone behind the gate, on one interpreter. The effects of
//! its commands gather in the journal, and reach the log as one transaction.

mod busy;
mod cache;
mod digest;
mod execution;
mod function;
mod header;
mod libraries;
mod lua;
mod script;

use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use busy::Running;
use cache::Cache;
use digest::Digest;
use header::ScriptFlags;
use libraries::{Libraries, LoadOptions};
use lua::Interpreter;
use standfast_core::command::{Access, Args, Argument, Flags, KeyPosition, Result, Spec};
use standfast_core::rt::sync::{Mutex, MutexGuard};
use standfast_core::server::Report;
use standfast_core::settings::Settings;

use crate::exec::{Declared, PartHandler, Scripts};

pub(crate) fn commands() -> Vec<Declared<Scripting>> {
    [script::commands(), function::commands()].concat()
}

/// The flags of `EVAL` and `FCALL`. The code's own flags say whether it runs on a stale replica.
const CALLER: Flags =
    Flags::NOSCRIPT.union(Flags::STALE).union(Flags::SKIP_MONITOR).union(Flags::EXCLUSIVE);

/// A command that runs code.
fn writing_caller(name: &'static str, handler: PartHandler<Scripting>) -> Declared<Scripting> {
    Declared::new(name, -3, handler)
        .flags(CALLER | Flags::MAY_REPLICATE)
        .keys(KeyPosition::CountedBy(2), Access::ReadUpdate)
}

/// A command that runs code, and does not let it write.
fn reading_caller(name: &'static str, handler: PartHandler<Scripting>) -> Declared<Scripting> {
    Declared::new(name, -3, handler)
        .flags(CALLER | Flags::READONLY)
        .keys(KeyPosition::CountedBy(2), Access::Read)
}

fn is_flush_mode(options: Args) -> bool {
    options.len() < 2 && options.iter().all(|mode| mode.is("sync") || mode.is("async"))
}

#[derive(Default)]
pub(crate) struct Scripting {
    /// Made at its first use, and locked while code runs.
    vm: OnceLock<Mutex<Vm>>,
    libraries: ArcSwap<Libraries>,
    running: Mutex<Option<Running>>,
}

struct Vm {
    lua: Interpreter,
    cache: Cache,
}

impl Scripting {
    fn vm(&self, settings: &Settings) -> MutexGuard<'_, Vm> {
        let new = || Mutex::new(Vm { lua: Interpreter::new(), cache: Cache::default() });
        let mut vm = self.vm.get_or_init(new).lock();
        vm.lua.set_memory_limit(settings.lua_memory_limit);
        vm
    }

    fn edit_libraries<T>(
        &self,
        settings: &Settings,
        edit: impl FnOnce(&mut Libraries, &mut Interpreter) -> Result<T>,
    ) -> Result<T> {
        let mut vm = self.vm(settings);
        let mut libraries = Libraries::clone(&self.libraries.load());
        let outcome = edit(&mut libraries, &mut vm.lua)?;
        self.libraries.store(Arc::new(libraries));
        Ok(outcome)
    }

    /// For the memory section of `INFO`. A script that asks gets zeros for the interpreter.
    pub(crate) fn report(&self, report: &mut Report) {
        let vm = self.vm.get().and_then(Mutex::try_lock);
        let (memory, scripts) = vm.map_or((0, 0), |vm| (vm.lua.used_memory(), vm.cache.len()));
        let libraries = self.libraries.load();
        report
            .field("used_memory_lua", memory)
            .field("used_memory_vm_total", memory)
            .field("number_of_cached_scripts", scripts)
            .field("number_of_functions", libraries.function_count())
            .field("number_of_libraries", libraries.iter().len());
    }
}

impl Scripts for Scripting {
    fn promises_no_writes(&self, spec: &Spec, args: Args) -> bool {
        let cached = |digest| self.vm.get()?.lock().cache.get(&digest)?.flags;
        let flags = match spec.name {
            "eval" => header::of_script(args[1]).ok().and_then(|(flags, _)| flags),
            "evalsha" => Digest::parse(args[1]).and_then(cached),
            "fcall" => self.libraries.load().function(args[1]).map(|function| function.flags),
            _ => None,
        };
        flags.is_some_and(|flags| flags.contains(ScriptFlags::NO_WRITES))
    }

    fn libraries(&self) -> Vec<Vec<u8>> {
        self.libraries.load().sources()
    }

    fn install(&self, sources: &[Vec<u8>], settings: &Settings) -> std::result::Result<(), String> {
        if sources.is_empty() {
            self.libraries.store(Arc::default());
            return Ok(());
        }
        let how = LoadOptions { replace: false, patience: LoadOptions::FOR_DATA };
        let outcome = self.edit_libraries(settings, |libraries, lua| {
            *libraries = Libraries::default();
            libraries.load(lua, sources, how)
        });
        outcome.map(drop).map_err(|error| format!("a library of functions does not load: {error}"))
    }
}
