//! Commands about the node as a whole.

use std::time::UNIX_EPOCH;

use standfast_core::command::{Args, Argument, Error, Flags, Options, Result};
use standfast_core::rt;

use crate::exec::{ADMIN, ALWAYS, Context, Plain};

pub(crate) fn commands() -> Vec<Plain> {
    vec![
        Plain::new("lolwut", -1, lolwut)
            .flags(Flags::READONLY | Flags::FAST)
            .doc("[VERSION version]", "Draws a lighthouse, and gives the version."),
        Plain::new("module|list", 2, list_modules).flags(ADMIN).doc("", "Lists no modules."),
        no_modules("module|load", -3, "path [arg [arg ...]]"),
        no_modules(
            "module|loadex",
            -3,
            "path [CONFIG name value [CONFIG name value ...]] [ARGS arg [arg ...]]",
        ),
        no_modules("module|unload", 3, "name"),
        Plain::new("time", 1, time)
            .flags(ALWAYS | Flags::FAST)
            .doc("", "Returns the node's clock, in seconds and microseconds."),
    ]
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

fn no_modules(name: &'static str, arity: i32, syntax: &'static str) -> Plain {
    Plain::new(name, arity, |_, _| Err(Error::fixed("ERR Standfast has no modules")))
        .flags(ADMIN)
        .doc(syntax, "Is refused: there are no modules.")
}

fn time(cx: &mut Context, _: Args) -> Result {
    let now = rt::wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default();
    cx.reply().bulks([now.as_secs(), now.subsec_micros().into()].map(|part| part.to_string()));
    Ok(())
}
