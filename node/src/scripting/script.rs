//! `EVAL` and `SCRIPT`.

use std::sync::Arc;

use standfast_core::command::{Args, Argument, Error, Flags, Result};

use super::cache::{Cache, Script};
use super::digest::Digest;
use super::execution::{Permissions, execute, split_keys};
use super::lua::{Interpreter, Invocation, Kind};
use super::{Scripting, Vm, busy, header, is_flush_mode, reading_caller, writing_caller};
use crate::exec::{Context, Declared};

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

pub(super) fn commands() -> Vec<Declared<Scripting>> {
    const BY_TEXT: &str = "script numkeys [key [key ...]] [arg [arg ...]]";
    const BY_HASH: &str = "sha1 numkeys [key [key ...]] [arg [arg ...]]";
    let subcommand = |name, arity, handler| {
        Declared::<Scripting>::new(name, arity, handler).flags(Flags::NOSCRIPT)
    };
    vec![
        writing_caller("eval", |it, cx, args| eval(it, cx, args, false))
            .doc(BY_TEXT, "Runs a Lua script."),
        reading_caller("eval_ro", |it, cx, args| eval(it, cx, args, true))
            .doc(BY_TEXT, "Runs a Lua script that may not write."),
        writing_caller("evalsha", |it, cx, args| evalsha(it, cx, args, false))
            .doc(BY_HASH, "Runs a cached Lua script."),
        reading_caller("evalsha_ro", |it, cx, args| evalsha(it, cx, args, true))
            .doc(BY_HASH, "Runs a cached Lua script that may not write."),
        subcommand("script|debug", 3, debug)
            .doc("<YES | SYNC | NO>", "Has no effect: there is no debugger."),
        subcommand("script|exists", -3, exists)
            .doc("sha1 [sha1 ...]", "Says which scripts are cached."),
        subcommand("script|flush", -2, flush)
            .doc("[ASYNC | SYNC]", "Empties the cache of scripts."),
        subcommand("script|kill", 2, |it, cx, _| busy::kill(it, cx, Kind::Script))
            .flags(Flags::ALLOW_BUSY)
            .doc("", "Stops the running script, if it has not written."),
        subcommand("script|load", 3, load)
            .flags(Flags::STALE)
            .doc("script", "Caches a script, and returns its hash."),
    ]
}

fn eval(scripting: &Scripting, cx: &mut Context, args: Args, read_only: bool) -> Result {
    run(scripting, cx, args, Digest::of(args[1]), Some(args[1]), read_only)
}

fn evalsha(scripting: &Scripting, cx: &mut Context, args: Args, read_only: bool) -> Result {
    run(scripting, cx, args, Digest::parse(args[1]).ok_or(NO_SCRIPT)?, None, read_only)
}

fn run(
    scripting: &Scripting,
    cx: &mut Context,
    request: Args,
    digest: Digest,
    source: Option<&[u8]>,
    read_only: bool,
) -> Result {
    let (keys, args) = split_keys(request[2].integer()?, &request[3..])?;
    let Vm { lua, cache } = &mut *scripting.vm(cx.db.settings());
    let script = match cache.get(&digest) {
        Some(script) => script,
        None => compile(lua, cache, digest, source.ok_or(NO_SCRIPT)?)?,
    };
    let call =
        Invocation { kind: Kind::Script, name: digest.as_bytes(), code: &script.code, keys, args };
    execute(scripting, cx, lua, &call, Permissions { declared: script.flags, read_only }, request)
}

fn compile<'a>(
    lua: &Interpreter,
    cache: &'a mut Cache,
    digest: Digest,
    source: &[u8],
) -> Result<&'a mut Script> {
    let (flags, body) = header::of_script(source)?;
    let code = lua.compile(Kind::Script, body);
    let code = code
        .map_err(|why| Error::err(format_args!("Error compiling script (new function): {why}")))?;
    Ok(cache.insert(digest, code, flags, source.len()))
}

fn load(scripting: &Arc<Scripting>, cx: &mut Context, args: Args) -> Result {
    let Vm { lua, cache } = &mut *scripting.vm(cx.db.settings());
    let digest = Digest::of(args[2]);
    match cache.get(&digest) {
        Some(script) => script.pinned = true,
        None => compile(lua, cache, digest, args[2])?.pinned = true,
    }
    cx.reply().bulk(digest.as_bytes());
    Ok(())
}

fn exists(scripting: &Arc<Scripting>, cx: &mut Context, args: Args) -> Result {
    let cache = &mut scripting.vm(cx.db.settings()).cache;
    cx.reply().array(args.len() - 2);
    for name in &args[2..] {
        cx.reply().count(Digest::parse(name).is_some_and(|digest| cache.get(&digest).is_some()));
    }
    Ok(())
}

fn flush(scripting: &Arc<Scripting>, cx: &mut Context, args: Args) -> Result {
    if !is_flush_mode(&args[2..]) {
        return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    let Vm { lua, cache } = &mut *scripting.vm(cx.db.settings());
    *cache = Cache::default();
    lua.collect();
    cx.reply().ok();
    Ok(())
}

fn debug(_: &Arc<Scripting>, cx: &mut Context, args: Args) -> Result {
    match args[2] {
        mode if mode.is("no") => cx.reply().ok(),
        mode if mode.is("yes") || mode.is("sync") => {
            return Err(Error::fixed(
                "ERR SCRIPT DEBUG has no effect here: there is no Lua debugger",
            ));
        }
        _ => return Err(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
    Ok(())
}
