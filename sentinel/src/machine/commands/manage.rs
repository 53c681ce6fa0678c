//! The subcommands with which an operator changes what is watched, and how.

use standfast_core::address::Address;
use standfast_core::command::{Args, Argument, Command, Error, Result};
use standfast_core::glob;
use standfast_core::resp::Reply;

use super::{Handler, NO_SUCH_MASTER, command};
use crate::config::{GroupConfig, Policy, Rejected, is_group_name};
use crate::machine::Sentinel;
use crate::machine::context::Context;
use crate::machine::group::Group;

pub(super) fn commands() -> Vec<Command<Handler>> {
    vec![
        command("sentinel|monitor", 6, monitor)
            .doc("name host port quorum", "Starts to watch a master."),
        command("sentinel|remove", 3, remove).doc("name", "Stops watching a master."),
        command("sentinel|set", -5, set)
            .doc("name option value [option value ...]", "Changes a master's options."),
        command("sentinel|config", -4, config).doc(
            "GET pattern [pattern ...] | SET option value [option value ...]",
            "Reads or changes the options that hold for all masters.",
        ),
        command("sentinel|reset", 3, reset)
            .doc("pattern", "Forgets the replicas and sentinels of the matching masters."),
        command("sentinel|failover", -3, failover)
            .doc("name [COORDINATED]", "Has a master hand over to a replica."),
        command("standfast|join", 5, join)
            .doc("name host port", "Says, as a node, where it is and which group it belongs to."),
        command("sentinel|flushconfig", 2, flush_config)
            .doc("", "Writes the configuration file again."),
    ]
}

fn saved(ctx: &mut Context, reply: &mut Reply) -> Result {
    ctx.save_before_reply();
    reply.ok();
    Ok(())
}

fn monitor(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut Reply) -> Result {
    let quorum = args[5].integer().map_err(|_| Error::err("Invalid quorum"))?;
    let port = args[4].integer().map_err(|_| Error::err("Invalid port"))?;
    let quorum = usize::try_from(quorum).ok().filter(|&quorum| quorum > 0);
    let quorum = quorum.ok_or(Error::fixed("ERR Quorum must be 1 or greater."))?;
    let port = u16::try_from(port).ok().filter(|&port| port > 0);
    let master =
        Address::new(args[3].text(), port.ok_or(Error::fixed("ERR Invalid port number."))?);
    if !sentinel.ctx.options.admits(&master) {
        return Err(Error::err("Invalid IP address or hostname specified"));
    }
    let name = str::from_utf8(args[2]).ok().filter(|name| is_group_name(name));
    let name =
        name.ok_or(Error::fixed("ERR A master name must be text without spaces or commas"))?;
    if sentinel.groups.contains_key(name) {
        return Err(Error::err("Duplicate master name."));
    }
    sentinel.monitor(name, GroupConfig::new(master, quorum));
    saved(&mut sentinel.ctx, reply)
}

fn remove(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut Reply) -> Result {
    let group = sentinel.groups.remove(&*args[2].text()).ok_or(NO_SUCH_MASTER)?;
    group.warn(&mut sentinel.ctx, "-monitor", "");
    group.release(&mut sentinel.ctx);
    saved(&mut sentinel.ctx, reply)
}

/// The arguments as text. Passwords and paths must not be altered to make them fit.
fn texts<'a>(args: Args<'a>) -> Result<Vec<&'a str>> {
    let text =
        |arg: &&'a [u8]| str::from_utf8(arg).map_err(|_| Error::err("Options must be UTF-8"));
    args.iter().map(text).collect()
}

/// Changes all of the options or, on an error, none.
fn set(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut Reply) -> Result {
    let (group, ctx) = sentinel.group_mut(args[2])?;
    let (mut policy, mut changes) = (group.policy.clone(), Vec::new());
    let words = texts(&args[3..])?;
    let mut rest = words.as_slice();
    while let Some(given) = rest.split_off_first() {
        let option = given.to_ascii_lowercase();
        let count = if option == "rename-command" { 2 } else { 1 };
        let values = rest.split_off(..count).unwrap_or_default();
        if let (true, [path]) = (Policy::names_script(&option), values) {
            check_script(ctx, &option, path)?;
        }
        policy.set(&option, values).map_err(|rejected| match rejected {
            Rejected::UnknownName => Error::err(format_args!(
                "Unknown option or number of arguments for SENTINEL SET '{given}'"
            )),
            Rejected::InvalidValue => Error::err(format_args!(
                "Invalid argument '{}' for SENTINEL SET '{given}'",
                values.join(" ")
            )),
        })?;
        let shown = if option == "auth-pass" { "******".to_owned() } else { values.join(" ") };
        changes.push(format!("{option} {shown}"));
    }
    group.policy = policy;
    group.tune(ctx);
    changes.iter().for_each(|change| group.warn(ctx, "+set", change));
    saved(ctx, reply)
}

fn check_script(ctx: &Context, option: &str, path: &str) -> Result {
    if !ctx.options.allow_scripts_reconfig {
        return Err(Error::err(
            "Reconfiguration of scripts path is denied for security reasons. Check the \
             deny-scripts-reconfig configuration directive in your Sentinel configuration",
        ));
    }
    if path.is_empty() || (ctx.environment.is_executable)(path) {
        return Ok(());
    }
    let kind =
        if option == "notification-script" { "Notification" } else { "Client reconfiguration" };
    Err(Error::err(format_args!("{kind} script seems non existing or non executable")))
}

fn config(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut Reply) -> Result {
    match args {
        [_, _, verb, patterns @ ..] if verb.is("get") => config_get(&sentinel.ctx, patterns, reply),
        [_, _, verb, pairs @ ..] if verb.is("set") && pairs.len() >= 2 => {
            config_set(sentinel, &texts(pairs)?, reply)
        }
        _ => Err(Error::err(
            "Only SENTINEL CONFIG GET <param> [<param> <param> ...] / \
             SET <param> <value> [<param> <value> ...] are supported.",
        )),
    }
}

fn config_get(ctx: &Context, patterns: Args<'_>, reply: &mut Reply) -> Result {
    let wanted = |(name, _): &(&str, String)| {
        patterns.iter().any(|pattern| glob::matches(&pattern.to_ascii_lowercase(), name.as_bytes()))
    };
    let found: Vec<_> = ctx.options.values().into_iter().filter(wanted).collect();
    reply.map(found.len());
    for (name, value) in found {
        reply.bulk(name);
        reply.bulk(value);
    }
    Ok(())
}

fn config_set(sentinel: &mut Sentinel, words: &[&str], reply: &mut Reply) -> Result {
    let Sentinel { ctx, groups } = sentinel;
    let (mut options, mut seen) = (ctx.options.clone(), Vec::new());
    for pair in words.chunks(2) {
        let (given, option) = (pair[0], pair[0].to_ascii_lowercase());
        let complaint = match (options.set(&option, pair.get(1).unwrap_or(&"")), pair) {
            (Err(Rejected::UnknownName), _) => {
                format!("Invalid argument '{given}' to SENTINEL CONFIG SET")
            }
            _ if seen.contains(&option) => {
                format!("Duplicate argument '{given}' to SENTINEL CONFIG SET")
            }
            (Ok(()), [_, _]) => {
                seen.push(option);
                continue;
            }
            (_, [_, value]) => format!("Invalid value '{value}' to SENTINEL CONFIG SET '{given}'"),
            _ => format!("Missing argument '{given}' value"),
        };
        return Err(Error::err(complaint));
    }
    // Such a configuration would be refused at the next start.
    let needs_name =
        |group: &Group| !options.admits(&ctx.link(group.master.link).numeric_address());
    if groups.values().any(needs_name) {
        return Err(Error::err("A master is known only by a host name, so names must be resolved"));
    }
    ctx.options = options;
    for group in groups.values_mut() {
        group.tune(ctx);
        group.announce();
    }
    saved(ctx, reply)
}

fn reset(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut Reply) -> Result {
    let Sentinel { ctx, groups } = sentinel;
    let mut count = 0usize;
    for group in groups.values_mut().filter(|g| glob::matches(args[2], g.name.as_bytes())) {
        let config = GroupConfig { replicas: Vec::new(), peers: Vec::new(), ..group.config(ctx) };
        group.release(ctx);
        let identity = group.identity;
        *group = Group::new(ctx, group.name.clone(), config);
        group.identity = identity;
        group.warn(ctx, "+reset-master", "");
        ctx.save_before_reply();
        count += 1;
    }
    reply.count(count);
    Ok(())
}

fn failover(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut Reply) -> Result {
    let (group, ctx) = sentinel.group_mut(args[2])?;
    if args.len() > 4 || args.get(3).is_some_and(|option| !option.is("coordinated")) {
        return Err(Error::SYNTAX);
    }
    group.request_failover(ctx)?;
    saved(ctx, reply)
}

fn join(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut Reply) -> Result {
    let (group, ctx) = sentinel.group_mut(args[2])?;
    let address = Address::new(args[3].text(), args[4].integer()?.try_into().unwrap_or(0));
    if !ctx.options.admits(&address) {
        return Err(Error::err("Invalid IP address or hostname specified"));
    }
    group.discover_replica(ctx, address, true);
    reply.ok();
    Ok(())
}

fn flush_config(sentinel: &mut Sentinel, _: Args<'_>, reply: &mut Reply) -> Result {
    saved(&mut sentinel.ctx, reply)
}
