//! The `redis` table.

use mlua::{BorrowedBytes, Lua, Result, Table, Value};
use standfast_core::REDIS_VERSION;
use standfast_core::command::{self, Error};
use standfast_core::resp::{Frame, Protocol};

use super::convert::Markers;
use super::direct;
use super::native::{Arguments, as_number, define};
use super::register::register_function;
use super::run::{self, error_table};
use super::words::{Word, with_words};
use crate::scripting::digest::Digest;

/// Raises an error reply.
pub(super) fn refuse(message: &str) -> mlua::Error {
    mlua::Error::external(Error::err(message))
}

/// What is there both while a library loads and while code runs.
fn common(lua: &Lua) -> Result<Table> {
    let redis = lua.create_table()?;
    let levels = ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"];
    levels.into_iter().zip(0..).try_for_each(|(name, level)| redis.set(name, level))?;
    let parts = REDIS_VERSION.split('.').filter_map(|part| part.parse::<u32>().ok());
    redis.set("REDIS_VERSION", REDIS_VERSION)?;
    redis.set("REDIS_VERSION_NUM", parts.fold(0, |number, part| number << 8 | part))?;
    define(lua, &redis, "log", log)?;
    Ok(redis)
}

pub(super) fn for_loading(lua: &Lua) -> Result<Table> {
    let redis = common(lua)?;
    define(lua, &redis, "register_function", register_function)?;
    Ok(redis)
}

pub(super) fn for_scripts(lua: &Lua, markers: &Markers) -> Result<Table> {
    let redis = common(lua)?;
    let targets = [
        ("REPL_NONE", 0),
        ("REPL_AOF", 1),
        ("REPL_SLAVE", 2),
        ("REPL_REPLICA", 2),
        ("REPL_ALL", 3),
    ];
    targets.into_iter().try_for_each(|(name, bits)| redis.set(name, bits))?;
    for (name, raises) in [("call", true), ("pcall", false)] {
        let markers = markers.clone();
        define(lua, &redis, name, move |lua, _| match last_reply() {
            Ok((frame, protocol)) => markers.read(lua, &frame, protocol),
            Err(error) if raises => Err(mlua::Error::external(error)),
            Err(error) => run::poll()
                .and_then(|()| error_table(lua, error.message().as_bytes()))
                .map(Value::Table),
        })?;
        redis.raw_set(name, direct::caller(lua, redis.raw_get(name)?)?)?;
    }
    define(lua, &redis, "acl_check_cmd", |_, args| {
        with_words(args.values.iter().map(word), |words| run::with(|run| run.host.permits(words)))
            .map_err(mlua::Error::external)
    })?;
    define(lua, &redis, "error_reply", |lua, args| {
        reply_table(lua, &args, |text| error_table(lua, &with_code(text)))
    })?;
    define(lua, &redis, "status_reply", |lua, args| {
        reply_table(lua, &args, |text| lua.create_table_from([("ok", lua.create_string(text)?)]))
    })?;
    define(lua, &redis, "sha1hex", |lua, args| match (args.len(), args.string(1)) {
        (1, Ok(text)) => lua.create_string(Digest::of(&text.as_bytes()).as_bytes()),
        (1, Err(_)) => lua.create_string(Digest::of(b"").as_bytes()),
        _ => Err(refuse("wrong number of arguments")),
    })?;
    define(lua, &redis, "setresp", setresp)?;
    define(lua, &redis, "set_repl", set_repl)?;
    // Effects are always what is replicated, and there is no debugger to break into or write to.
    define(lua, &redis, "replicate_commands", |_, _| Ok(true))?;
    define(lua, &redis, "breakpoint", |_, _| Ok(false))?;
    define(lua, &redis, "debug", |_, _| Ok(()))?;
    Ok(redis)
}

fn word(value: &Value) -> Option<Word<BorrowedBytes>> {
    match value {
        Value::String(string) => Some(Word::String(string.as_bytes())),
        other => as_number(other).map(Word::number),
    }
}

/// The reply of the command that `direct.rs` has just run.
fn last_reply() -> command::Result<(Frame, Protocol)> {
    let outcome = run::with(|run| std::mem::replace(&mut run.outcome, Ok(Ok(()))));
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    run::with(|run| match Frame::parse(run.reply.as_bytes()).map_err(Error::err)? {
        Some((Frame::Error(message), _)) => Err(Error::new(message)),
        frame => Ok((frame.map_or(Frame::Null, |(frame, _)| frame), run.reply.protocol())),
    })
}

fn reply_table(
    lua: &Lua,
    args: &Arguments,
    make: impl FnOnce(&[u8]) -> Result<Table>,
) -> Result<Table> {
    match (args.len(), args.get(1)) {
        (1, Some(Value::String(text))) => make(&text.as_bytes()),
        _ => error_table(lua, b"ERR wrong number or type of arguments"),
    }
}

/// An error's first word is its code. A message of one word gets the general one.
fn with_code(message: &[u8]) -> Vec<u8> {
    let mut message = message.strip_prefix(b"-").unwrap_or(message);
    while let [rest @ .., b'\r' | b'\n'] = message {
        message = rest;
    }
    if message.contains(&b' ') { message.to_vec() } else { [b"ERR ", message].concat() }
}

fn setresp(_: &Lua, args: Arguments) -> Result<()> {
    let protocol = match args.integer(1) {
        _ if args.len() != 1 => return Err(refuse("redis.setresp() requires one argument.")),
        Ok(2) => Protocol::Resp2,
        Ok(3) => Protocol::Resp3,
        _ => return Err(refuse("RESP version must be 2 or 3.")),
    };
    run::with(|run| run.reply.set_protocol(protocol));
    Ok(())
}

/// Replicas and the append-only file read one log, so a write goes to both or to neither.
fn set_repl(_: &Lua, args: Arguments) -> Result<()> {
    match args.integer(1) {
        _ if args.len() != 1 => Err(refuse("redis.set_repl() requires one argument.")),
        Ok(targets @ 0..=3) => {
            run::with(|run| run.host.set_replicating(targets != 0)).map_err(mlua::Error::external)
        }
        _ => Err(refuse(
            "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        )),
    }
}

fn log(_: &Lua, args: Arguments) -> Result<()> {
    const MAX_LINE: usize = 1024;
    if args.len() < 2 {
        return Err(refuse("redis.log() requires two arguments or more."));
    }
    let level =
        args.integer(1).map_err(|_| refuse("First argument must be a number (log level)."))?;
    let mut line = Vec::new();
    for word in (2..=args.len()).filter_map(|position| args.string(position).ok()) {
        line.extend(word.as_bytes().iter().chain(b" ").take(MAX_LINE - line.len()));
    }
    let line = String::from_utf8_lossy(line.trim_ascii_end()).replace(char::is_control, " ");
    match level {
        0 => tracing::trace!("{line}"),
        1 => tracing::debug!("{line}"),
        2 => tracing::info!("{line}"),
        3 => tracing::warn!("{line}"),
        _ => return Err(refuse("Invalid debug level.")),
    }
    Ok(())
}
