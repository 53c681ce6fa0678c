//! Commands about the node as a whole.

use std::time::UNIX_EPOCH;

use standfast_core::command::{Args, Argument, Error, Flags, Options, Result};
use standfast_core::rt;
use standfast_core::server::Sections;
use standfast_core::settings::ShutdownFlags;

use super::{ADMIN, ALWAYS, Declared};
use crate::Context;

pub(super) fn commands() -> Vec<Declared> {
    vec![
        Declared::new("info", -1, info)
            .flags(ALWAYS | Flags::DANGEROUS)
            .doc("[section [section ...]]", "Describes the node's state."),
        Declared::new("lolwut", -1, lolwut)
            .flags(Flags::READONLY | Flags::FAST)
            .doc("[VERSION version]", "Draws a lighthouse, and gives the version."),
        Declared::new("module|list", 2, list_modules).flags(ADMIN).doc("", "Lists no modules."),
        no_modules("module|load", -3, "path [arg [arg ...]]"),
        no_modules(
            "module|loadex",
            -3,
            "path [CONFIG name value [CONFIG name value ...]] [ARGS arg [arg ...]]",
        ),
        no_modules("module|unload", 3, "name"),
        Declared::new("shutdown", -1, shutdown)
            .flags(ALWAYS | ADMIN | Flags::NO_MULTI | Flags::ALLOW_BUSY)
            .doc(
                "[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]",
                "Lets replicas catch up, saves, and exits.",
            ),
        Declared::new("time", 1, time)
            .flags(ALWAYS | Flags::FAST)
            .doc("", "Returns the node's clock, in seconds and microseconds."),
    ]
}

fn info(cx: &mut Context, args: Args) -> Result {
    let report = cx.node.report(Sections(&args[1..]));
    cx.reply().verbatim(report.as_str());
    Ok(())
}

fn lolwut(cx: &mut Context, args: Args) -> Result {
    const LIGHTHOUSE: &str = r"
  - - -  (*)  - - -
         |=|
         | |
        /===\
 ~~~~~~/_____\~~~~~~
";
    Options::new(&args[1..]).value("version").map(Argument::integer).transpose()?;
    let (ours, redis) = (standfast_core::VERSION, standfast_core::REDIS_VERSION);
    cx.reply().verbatim(format!("{LIGHTHOUSE}\nStandfast {ours}, speaking Redis ver. {redis}\n"));
    Ok(())
}

fn list_modules(cx: &mut Context, _: Args) -> Result {
    cx.reply().array(0);
    Ok(())
}

fn no_modules(name: &'static str, arity: i32, syntax: &'static str) -> Declared {
    Declared::new(name, arity, |_, _| Err(Error::fixed("ERR Standfast has no modules")))
        .flags(ADMIN)
        .doc(syntax, "Is refused: there are no modules.")
}

fn time(cx: &mut Context, _: Args) -> Result {
    let now = rt::wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default();
    cx.reply().bulks([now.as_secs(), now.subsec_micros().into()].map(|part| part.to_string()));
    Ok(())
}

fn shutdown(cx: &mut Context, args: Args) -> Result {
    if matches!(args, [_, option] if option.is("abort")) {
        cx.node.shutdown.abort()?;
        cx.reply().ok();
        return Ok(());
    }
    let flag = |arg: &&[u8]| ShutdownFlags::from_name(&arg.text().to_uppercase());
    let flags: Option<ShutdownFlags> = args[1..].iter().map(flag).collect();
    let mut flags = flags
        .filter(|f| !f.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE))
        .ok_or(Error::SYNTAX)?;
    if cx.access.is_none() {
        if !flags.contains(ShutdownFlags::NOSAVE) {
            return Err(Error::fixed(
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
            ));
        }
        flags |= ShutdownFlags::NOW;
    }
    if !cx.may_wait() {
        return Err(Error::fixed("ERR SHUTDOWN is not allowed here"));
    }
    let failed = cx.node.shutdown.request(flags);
    cx.defer(|_| async move {
        failed.await;
        Err(Error::fixed("ERR Errors trying to SHUTDOWN. Check logs."))
    });
    Ok(())
}
