//! `ACL`.

use std::path::PathBuf;

use super::rule::{BadRule, Fault, RuleContext};
use super::selector::Selector;
use super::users::{BAD_NAME, is_name};
use super::{DEFAULT, User, file};
use crate::command::{Args, Argument, Categories, Command, Error, Flags, Result};
use crate::resp::Reply;
use crate::rt;
use crate::rt::sync::Mutex;
use crate::server::{Handler, Session};
use crate::settings::Settings;

pub(crate) fn commands() -> Vec<Command<Handler>> {
    let open = |name, arity, handler: Handler| {
        Command::new(name, arity, handler).flags(Flags::LOADING | Flags::STALE | Flags::NOSCRIPT)
    };
    let admin = |name, arity, handler| open(name, arity, handler).flags(Flags::ADMIN);
    let everywhere = &["request_policy:all_nodes", "response_policy:all_succeeded"];
    vec![
        open("acl|cat", -2, cat).doc("[category]", "Lists the categories, or the commands in one."),
        admin("acl|deluser", -3, deluser)
            .tips(everywhere)
            .doc("username [username ...]", "Deletes users, and closes their connections."),
        admin("acl|dryrun", -4, dryrun)
            .doc("username command [arg [arg ...]]", "Says whether a user may make a request."),
        open("acl|genpass", -2, genpass).doc("[bits]", "Makes a random password."),
        admin("acl|getuser", 3, getuser).doc("username", "Describes a user."),
        admin("acl|list", 2, list).doc("", "Lists the users with their rules."),
        admin("acl|load", 2, load).doc("", "Replaces the users with those in the aclfile."),
        admin("acl|log", -2, log).doc("[count | RESET]", "Lists or forgets the latest refusals."),
        admin("acl|save", 2, save).tips(everywhere).doc("", "Writes the users to the aclfile."),
        admin("acl|setuser", -3, setuser)
            .tips(everywhere)
            .doc("username [rule [rule ...]]", "Creates or changes a user."),
        admin("acl|users", 2, users).doc("", "Lists the users' names."),
        open("acl|whoami", 2, whoami).doc("", "Returns the connection's user."),
    ]
}

fn optional<'a>(args: Args<'a>) -> Result<Option<&'a [u8]>> {
    if args.len() > 3 {
        return Err(Error::err(format_args!(
            "unknown subcommand or wrong number of arguments for '{}'. Try ACL HELP.",
            args[1].text()
        )));
    }
    Ok(args.get(2).copied())
}

fn cat(Session { server, reply, .. }: &mut Session, args: Args) -> Result {
    let Some(name) = optional(args)? else {
        reply.bulks(Categories::all().names().collect::<Vec<_>>());
        return Ok(());
    };
    let unknown = || Error::err(format_args!("Unknown category '{}'", name.text()));
    let category = Categories::named(name).ok_or_else(unknown)?;
    let specs = server.catalog.commands().iter().map(|command| &command.spec);
    let members = specs.filter(|spec| spec.categories().contains(category));
    reply.bulks(members.map(|spec| spec.name).collect::<Vec<_>>());
    Ok(())
}

fn setuser(session: &mut Session, args: Args) -> Result {
    let (name, rules, server) = (args[2], &args[3..], &session.server);
    if !is_name(name) {
        return Err(Error::err(BAD_NAME));
    }
    server.config.change_users(|settings, users| {
        let new_channels = settings.acl_pubsub_default;
        let old = settings.user(name).map_or_else(|| User::new(new_channels), |u| User::clone(&u));
        let new = old.after(rules, RuleContext { new_channels, commands: Some(&server.catalog) });
        users.insert(name, new.map_err(|bad| bad_rule(&bad))?);
        Ok(())
    })?;
    session.enforce_change();
    session.reply.ok();
    Ok(())
}

fn bad_rule(BadRule { rule, fault }: &BadRule) -> Error {
    let rule = rule.text();
    Error::err(match fault {
        Fault::OpenSelector => {
            format!("Unmatched parenthesis in acl selector starting at '{rule}'.")
        }
        _ => format!("Error in ACL SETUSER modifier '{rule}': {fault}"),
    })
}

fn deluser(session: &mut Session, args: Args) -> Result {
    let names = &args[2..];
    if names.contains(&DEFAULT) {
        return Err(Error::fixed("ERR The 'default' user cannot be removed"));
    }
    let config = &session.server.config;
    let deleted = config
        .change_users(|_, users| Ok(names.iter().filter(|name| users.remove(name)).count()))?;
    session.enforce_change();
    session.reply.count(deleted);
    Ok(())
}

fn dryrun(Session { server, reply, .. }: &mut Session, args: Args) -> Result {
    let (name, request) = (args[2], &args[3..]);
    let missing =
        |what, name: &[u8]| Error::err(format_args!("{what} '{}' not found", name.text()));
    let user = server.config.load().user(name).ok_or_else(|| missing("User", name))?;
    server.catalog.find(request).map_err(|_| missing("Command", request[0]))?;
    let spec = &server.catalog.resolve(request)?.spec;
    match user.check(spec, request) {
        Ok(()) => reply.ok(),
        Err(denial) => reply.bulk(denial.explain(name, spec)),
    }
    Ok(())
}

fn genpass(session: &mut Session, args: Args) -> Result {
    let bits = optional(args)?.map_or(Ok(256), Argument::integer)?;
    if !(1..=4096).contains(&bits) {
        return Err(Error::fixed(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a \
             positive number up to 4096",
        ));
    }
    let mut digits = vec![0; (bits as usize).div_ceil(4)];
    rt::fill_random(&mut digits).map_err(Error::err)?;
    digits.iter_mut().for_each(|digit| *digit = b"0123456789abcdef"[usize::from(*digit % 16)]);
    session.reply.bulk(digits);
    Ok(())
}

fn getuser(Session { server, reply, .. }: &mut Session, args: Args) -> Result {
    let Some(user) = server.config.load().user(args[2]) else {
        reply.null();
        return Ok(());
    };
    reply.map(6);
    reply.bulk("flags");
    reply.set(user.flags().len());
    user.flags().into_iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("passwords");
    reply.bulks(user.hashes());
    write_selector(&user.root, reply);
    reply.bulk("selectors");
    reply.array(user.selectors.len());
    for selector in &user.selectors {
        reply.map(3);
        write_selector(selector, reply);
    }
    Ok(())
}

fn write_selector(selector: &Selector, reply: &mut Reply) {
    for (name, rules) in [
        ("commands", selector.command_rules()),
        ("keys", selector.key_rules()),
        ("channels", selector.channel_rules()),
    ] {
        reply.bulk(name);
        reply.bulk(rules.join(&b' '));
    }
}

fn list(Session { server, reply, .. }: &mut Session, _: Args) -> Result {
    reply.bulks(file::lines(&server.config.load().all_users()));
    Ok(())
}

fn users(Session { server, reply, .. }: &mut Session, _: Args) -> Result {
    reply.bulks(server.config.load().all_users().names());
    Ok(())
}

fn whoami(Session { client, reply, .. }: &mut Session, _: Args) -> Result {
    reply.bulk_or_null(client.details().user.as_ref());
    Ok(())
}

fn log(Session { server, reply, .. }: &mut Session, args: Args) -> Result {
    match optional(args)? {
        Some(option) if option.is("reset") => {
            server.acl_log.clear();
            reply.ok();
        }
        count => {
            let count = count.map_or(Ok(10), Argument::integer)?;
            server.acl_log.write(count.try_into().unwrap_or(0), reply);
        }
    }
    Ok(())
}

fn aclfile(settings: &Settings) -> Result<PathBuf> {
    settings.aclfile.as_ref().map(|path| settings.dir.join(path)).ok_or(Error::fixed(
        "ERR This Redis instance is not configured to use an ACL file. You may want to specify \
         users via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a \
         Redis configuration file set) in order to store users in the Redis configuration.",
    ))
}

fn load(session: &mut Session, _: Args) -> Result {
    let (server, settings) = (&session.server, session.server.config.snapshot());
    let loaded = file::read(&aclfile(&settings)?, &settings, Some(&server.catalog));
    let loaded = loaded.map_err(|faults| {
        Error::err(format_args!(
            "{faults} WARNING: ACL errors detected, no change to the previously active ACL rules \
             was performed"
        ))
    })?;
    server.config.change_users(|_, users| Ok(std::mem::replace(users, loaded)))?;
    session.enforce_change();
    session.reply.ok();
    Ok(())
}

fn save(Session { server, reply, .. }: &mut Session, _: Args) -> Result {
    // Two `ACL SAVE`s take turns, or the one that read the users first could write them last.
    static SAVING: Mutex<()> = Mutex::new(());
    let _saving = SAVING.lock();
    let settings = server.config.snapshot();
    let path = aclfile(&settings)?;
    file::write(&path, &settings.all_users()).map_err(|error| {
        tracing::warn!("cannot write the aclfile {}: {error}", path.display());
        Error::fixed(
            "ERR There was an error trying to save the ACLs. Please check the server logs for \
             more information",
        )
    })?;
    reply.ok();
    Ok(())
}
