//! `FCALL` and `FUNCTION`.

use std::sync::Arc;

use standfast_core::command::{Args, Argument, Error, Flags, Options, Result};
use standfast_core::glob;
use standfast_core::resp::Reply;
use standfast_core::rt;
use standfast_store::rdb;

use super::busy::{self, busy_error};
use super::execution::{Permissions, execute, split_keys};
use super::libraries::{Libraries, LoadOptions};
use super::lua::{Interpreter, Invocation, Kind, Registration};
use super::{Scripting, is_flush_mode, reading_caller, writing_caller};
use crate::exec::{Context, Declared, Origin, PartHandler};

pub(super) fn commands() -> Vec<Declared<Scripting>> {
    const CALL: &str = "function numkeys [key [key ...]] [arg [arg ...]]";
    let query = |name, arity, handler: PartHandler<Scripting>| {
        Declared::new(name, arity, handler).flags(Flags::NOSCRIPT)
    };
    // With no key to lock, only exclusion puts changes in the log in the order that they happen.
    let change =
        |name, arity, handler| query(name, arity, handler).flags(Flags::WRITE | Flags::EXCLUSIVE);
    vec![
        writing_caller("fcall", |it, cx, args| fcall(it, cx, args, false))
            .doc(CALL, "Calls a function."),
        reading_caller("fcall_ro", |it, cx, args| fcall(it, cx, args, true))
            .doc(CALL, "Calls a function that does not write."),
        change("function|delete", 3, delete)
            .doc("library-name", "Deletes a library with its functions."),
        query("function|dump", 2, dump).doc("", "Returns all libraries, for FUNCTION RESTORE."),
        change("function|flush", -2, flush).doc("[ASYNC | SYNC]", "Deletes all libraries."),
        query("function|kill", 2, |it, cx, _| busy::kill(it, cx, Kind::Function))
            .flags(Flags::ALLOW_BUSY)
            .doc("", "Stops the running function, if it has not written."),
        query("function|list", -2, list)
            .doc("[LIBRARYNAME library-name-pattern] [WITHCODE]", "Describes the libraries."),
        change("function|load", -3, load)
            .flags(Flags::DENYOOM)
            .doc("[REPLACE] function-code", "Adds a library."),
        change("function|restore", -3, restore).flags(Flags::DENYOOM).doc(
            "serialized-value [FLUSH | APPEND | REPLACE]",
            "Adds the libraries that FUNCTION DUMP returned.",
        ),
        query("function|stats", 2, stats)
            .flags(Flags::ALLOW_BUSY)
            .doc("", "Describes the running function, and counts the others."),
    ]
}

fn fcall(scripting: &Scripting, cx: &mut Context, request: Args, read_only: bool) -> Result {
    let libraries = scripting.libraries.load();
    let function = libraries.function(request[1]).ok_or(Error::fixed("ERR Function not found"))?;
    let count =
        request[2].integer().map_err(|_| Error::fixed("ERR Bad number of keys provided"))?;
    let (keys, args) = split_keys(count, &request[3..])?;
    let call = Invocation {
        kind: Kind::Function,
        name: function.name.as_bytes(),
        code: &function.code,
        keys,
        args,
    };
    let lua = &mut scripting.vm(cx.db.settings()).lua;
    execute(
        scripting,
        cx,
        lua,
        &call,
        Permissions { declared: Some(function.flags), read_only },
        request,
    )
}

/// Changes the libraries, or fails and changes nothing. Replicas get the request as it is.
fn change<T>(
    scripting: &Scripting,
    cx: &mut Context,
    args: Args,
    edit: impl FnOnce(&mut Libraries, &mut Interpreter) -> Result<T>,
) -> Result<T> {
    let outcome = scripting.edit_libraries(cx.db.settings(), edit)?;
    cx.db.journal.tally.changes += 1;
    cx.db.emit(args);
    Ok(outcome)
}

fn loading(cx: &Context, replace: bool) -> LoadOptions {
    let is_client = cx.client.origin == Origin::Client;
    LoadOptions {
        replace,
        patience: if is_client { LoadOptions::FOR_CLIENTS } else { LoadOptions::FOR_DATA },
    }
}

fn load(scripting: &Arc<Scripting>, cx: &mut Context, args: Args) -> Result {
    let (options, source) = args[2..].split_at(args.len() - 3);
    if let Some(unknown) = options.iter().find(|option| !option.is("replace")) {
        return Err(Error::err(format_args!("Unknown option given: {}", unknown.text())));
    }
    let how = loading(cx, !options.is_empty());
    let names = change(scripting, cx, args, |libraries, lua| libraries.load(lua, source, how))?;
    cx.reply().bulk(&names[0]);
    Ok(())
}

fn delete(scripting: &Arc<Scripting>, cx: &mut Context, args: Args) -> Result {
    change(scripting, cx, args, |libraries, _| {
        libraries.remove(&args[2].text()).then_some(()).ok_or(Error::fixed("ERR Library not found"))
    })?;
    cx.reply().ok();
    Ok(())
}

fn flush(scripting: &Arc<Scripting>, cx: &mut Context, args: Args) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    if !is_flush_mode(&args[2..]) {
        return Err(Error::fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    change(scripting, cx, args, |libraries, _| Ok(std::mem::take(libraries)))?;
    cx.reply().ok();
    Ok(())
}

fn dump(scripting: &Arc<Scripting>, cx: &mut Context, _: Args) -> Result {
    let payload = rdb::dump_functions(&scripting.libraries.load().sources(), cx.db.settings());
    cx.reply().bulk(payload);
    Ok(())
}

fn restore(scripting: &Arc<Scripting>, cx: &mut Context, args: Args) -> Result {
    let (flush, replace) = match &args[3..] {
        [] => (false, false),
        [policy] if ["append", "flush", "replace"].iter().any(|name| policy.is(name)) => {
            (policy.is("flush"), policy.is("replace"))
        }
        [_] => {
            return Err(Error::fixed(
                "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let (sources, how) = (rdb::restore_functions(args[2])?, loading(cx, replace));
    change(scripting, cx, args, |libraries, lua| {
        if flush {
            *libraries = Libraries::default();
        }
        libraries.load(lua, &sources, how)
    })?;
    cx.reply().ok();
    Ok(())
}

fn list(scripting: &Arc<Scripting>, cx: &mut Context, args: Args) -> Result {
    let (mut options, mut with_code, mut pattern) = (Options::new(&args[2..]), false, None);
    while options.more() {
        if !with_code && options.flag("withcode") {
            with_code = true;
        } else if pattern.is_none() && options.flag("libraryname") {
            let given = options
                .take()
                .map_err(|_| Error::fixed("ERR library name argument was not given"))?;
            pattern = Some(given.to_ascii_lowercase());
        } else {
            return Err(Error::err(format_args!("Unknown argument {}", options.take()?.text())));
        }
    }
    let (libraries, pattern) = (scripting.libraries.load(), pattern.as_deref().unwrap_or(b"*"));
    let matching =
        libraries.iter().filter(|(name, _)| glob::matches(pattern, name.to_lowercase().as_bytes()));
    let (matching, reply): (Vec<_>, _) = (matching.collect(), cx.reply());
    reply.array(matching.len());
    for (name, library) in matching {
        reply.map(3 + usize::from(with_code));
        reply.field("library_name").bulk(name);
        reply.field("engine").bulk("LUA");
        reply.field("functions").array(library.functions.len());
        library.functions.iter().for_each(|function| describe(function, reply));
        if with_code {
            reply.field("library_code").bulk(&library.source);
        }
    }
    Ok(())
}

fn describe(function: &Registration, reply: &mut Reply) {
    reply.map(3);
    reply.field("name").bulk(&function.name);
    reply.field("description").bulk_or_null(function.description.as_ref());
    reply.field("flags").set(function.flags.names().count());
    function.flags.names().for_each(|name| reply.simple(name));
}

fn stats(scripting: &Arc<Scripting>, cx: &mut Context, _: Args) -> Result {
    let reply = cx.reply();
    reply.map(2);
    match &*scripting.running.lock() {
        None => reply.field("running_script").null(),
        Some(running) if running.kind == Kind::Script => return Err(busy_error(Kind::Script)),
        Some(running) => {
            reply.field("running_script").map(3);
            reply.field("name").bulk(&running.name);
            reply.field("command").bulks(&running.request);
            reply.field("duration_ms").integer(rt::since(running.started).as_millis() as i64);
        }
    }
    let libraries = scripting.libraries.load();
    reply.field("engines").map(1);
    reply.field("LUA").map(2);
    reply.field("libraries_count").count(libraries.iter().len());
    reply.field("functions_count").count(libraries.function_count());
    Ok(())
}
