//! `COMMAND`: the command table, as clients read it.

use super::{ALWAYS, Handler, grammar};
use crate::command::{
    Access, Args, Argument, Categories, Command, Error, Flags, KeyPosition, Keys, Keyword,
    Registered, Result, Spec, Table,
};
use crate::glob;
use crate::resp::Reply;
use crate::server::Session;

type Described = Registered<()>;

pub(super) fn commands() -> Vec<Command<Handler>> {
    let command = |name, arity, handler: Handler| {
        Command::new(name, arity, handler).flags(ALWAYS).categories(Categories::CONNECTION)
    };
    vec![
        command("command", -1, info).doc("", "Describes every command."),
        command("command|count", 2, count).doc("", "Counts the commands."),
        command("command|docs", -2, docs)
            .doc("[command-name [command-name ...]]", "Documents some commands, or all."),
        command("command|getkeys", -3, |session, args| getkeys(session, args, false))
            .doc("command [arg [arg ...]]", "Picks out the keys of a request."),
        command("command|getkeysandflags", -3, |session, args| getkeys(session, args, true)).doc(
            "command [arg [arg ...]]",
            "Picks out the keys of a request, with what it does to each.",
        ),
        command("command|info", -2, info)
            .doc("[command-name [command-name ...]]", "Describes some commands, or all."),
        command("command|list", -2, list).doc(
            "[FILTERBY <MODULE module-name | ACLCAT category | PATTERN pattern>]",
            "Lists the commands' names.",
        ),
    ]
}

/// The commands that a client can reach by their own names.
fn top_level(table: &Table<()>) -> impl Iterator<Item = &Described> {
    table.commands().iter().filter(|command| table.named(command.spec.name.as_bytes()).is_some())
}

/// The commands that a request names, or all if it names none.
fn selection<'a>(table: &'a Table<()>, args: Args) -> Vec<Option<&'a Described>> {
    let by_name = |name: &&[u8]| {
        let words: Vec<_> = name.splitn(2, |&byte| byte == b'|').collect();
        table.find(&words).ok().filter(|found| words.len() == 1 || found.spec.name.contains('|'))
    };
    match args {
        [_, _, names @ ..] if !names.is_empty() => names.iter().map(by_name).collect(),
        _ => top_level(table).map(Some).collect(),
    }
}

fn count(session: &mut Session, _: Args) -> Result {
    session.reply.count(top_level(&session.server.catalog).count());
    Ok(())
}

fn list(Session { server, reply, .. }: &mut Session, args: Args) -> Result {
    let wanted: &dyn Fn(&Spec) -> bool = match &args[2..] {
        [] => &|_| true,
        [by, kind, _] if by.is("filterby") && kind.is("module") => &|_| false,
        [by, kind, name] if by.is("filterby") && kind.is("aclcat") => {
            &|spec| Categories::named(name).is_some_and(|named| spec.categories().contains(named))
        }
        [by, kind, pattern] if by.is("filterby") && kind.is("pattern") => {
            &|spec| glob::matches(&pattern.to_ascii_lowercase(), spec.name.as_bytes())
        }
        _ => return Err(Error::SYNTAX),
    };
    let table = &server.catalog;
    let all = top_level(table)
        .flat_map(|command| [command].into_iter().chain(table.subcommands(command)));
    reply.bulks(all.filter(|c| wanted(&c.spec)).map(|c| c.spec.name).collect::<Vec<_>>());
    Ok(())
}

fn getkeys(Session { server, reply, .. }: &mut Session, args: Args, with_flags: bool) -> Result {
    let request = &args[2..];
    let spec = &server
        .catalog
        .find(request)
        .map_err(|_| Error::fixed("ERR Invalid command specified"))?
        .spec;
    if spec.keys.iter().all(|keys| keys.access == Access::Channel) {
        return Err(Error::fixed("ERR The command has no key arguments"));
    }
    if !spec.accepts(request.len()) {
        return Err(Error::fixed("ERR Invalid number of arguments specified for command"));
    }
    let keys: Vec<_> = spec.keys_of(request).collect();
    if keys.is_empty() && spec.group != crate::command::Group::Scripting {
        return Err(Error::fixed("ERR Invalid arguments specified for command"));
    }
    reply.array(keys.len());
    for (key, access) in keys {
        if with_flags {
            reply.array(2);
        }
        reply.bulk(key);
        if with_flags {
            write_set(reply, spec.narrowed(access, request).flags());
        }
    }
    Ok(())
}

fn write_set(reply: &mut Reply, words: &[impl AsRef<[u8]>]) {
    reply.set(words.len());
    words.iter().for_each(|word| reply.simple(word));
}

fn info(Session { server, reply, .. }: &mut Session, args: Args) -> Result {
    let selected = selection(&server.catalog, args);
    reply.array(selected.len());
    for command in selected {
        match command {
            Some(command) => write_info(&server.catalog, command, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

fn write_info(table: &Table<()>, command: &Described, reply: &mut Reply) {
    let spec = &command.spec;
    let shown = spec.flags & Flags::from_bits_truncate(Flags::MAY_REPLICATE.bits() - 1);
    let mut flags: Vec<_> = shown.iter_names().map(|(name, _)| name.to_lowercase()).collect();
    if spec.keys.iter().any(|keys| range_of(keys.position).is_none()) {
        flags.push("movablekeys".to_owned());
    }
    reply.array(10);
    reply.bulk(spec.name);
    reply.integer(spec.arity.into());
    write_set(reply, &flags);
    fixed_range(spec).into_iter().for_each(|number| reply.integer(number));
    write_set(reply, &spec.categories().names().map(|name| format!("@{name}")).collect::<Vec<_>>());
    write_set(reply, spec.tips);
    let mut key_specs = Vec::new();
    for keys in &spec.keys {
        match (keys.position, spec.keywords) {
            (KeyPosition::Found(_), [_, ..]) => {
                key_specs.extend(spec.keywords.iter().map(|&keyword| (keys, Some(keyword))));
            }
            _ => key_specs.push((keys, None)),
        }
    }
    reply.set(key_specs.len());
    key_specs.into_iter().for_each(|(keys, keyword)| write_key_spec(keys, keyword, reply));
    reply.array(table.subcommands(command).len());
    table.subcommands(command).for_each(|subcommand| write_info(table, subcommand, reply));
}

/// The first key, the last (negative from the back) and the step, for keys that do not move.
fn range_of(position: KeyPosition) -> Option<[i64; 3]> {
    match position {
        KeyPosition::At(index) => Some([index as i64, index as i64, 1]),
        KeyPosition::From(first) => Some([first as i64, -1, 1]),
        KeyPosition::FromUntilLast(first) => Some([first as i64, -2, 1]),
        KeyPosition::Pairs(first) => Some([first as i64, -1, 2]),
        KeyPosition::CountedBy(_) | KeyPosition::Found(_) => None,
    }
}

fn position_without(keyword: Keyword) -> Option<KeyPosition> {
    if let Keyword::Absent(index) = keyword { Some(KeyPosition::At(index)) } else { None }
}

/// The one range that older clients route by.
fn fixed_range(spec: &Spec) -> [i64; 3] {
    let positions = spec.keys.iter().map(|keys| keys.position);
    let usual = spec.keywords.iter().filter_map(|&keyword| position_without(keyword));
    let mut ranges: Vec<_> = positions.chain(usual).filter_map(range_of).collect();
    ranges.sort_unstable();
    let join = |[first, ..]: [i64; 3], [_, last, step]: [i64; 3]| [first, last, step];
    ranges.into_iter().reduce(join).unwrap_or_default()
}

fn write_key_spec(keys: &Keys, keyword: Option<Keyword>, reply: &mut Reply) {
    reply.map(3);
    reply.bulk("flags");
    // A key may be spelled like the keyword, so a client should ask `COMMAND GETKEYS`.
    let caveat: &[_] =
        if matches!(keyword, Some(Keyword::Rest(_))) { &["incomplete"] } else { &[] };
    write_set(reply, &[keys.access.flags(), caveat].concat());
    let position = keyword.and_then(position_without).unwrap_or(keys.position);
    let search = keyword.and_then(|keyword| match keyword {
        Keyword::One(word, from) => Some((word, [from as i64, 0, 0])),
        Keyword::Half(word, from) => Some((word, [from as i64, -1, 2])),
        Keyword::Rest(word) => Some((word, [-2, -1, 0])),
        Keyword::Absent(_) => None,
    });
    let mut rule = |name, kind, fields: &[(&str, i64)]| {
        reply.bulk(name);
        reply.map(2);
        ["type", kind, "spec"].into_iter().for_each(|word| reply.bulk(word));
        if let ("keyword", Some((word, _))) = (kind, search) {
            reply.map(fields.len() + 1);
            ["keyword", word].into_iter().for_each(|word| reply.bulk(word));
        } else {
            reply.map(fields.len());
        }
        for &(field, value) in fields {
            reply.bulk(field);
            reply.integer(value);
        }
    };
    if let Some([first, last, step]) = range_of(position) {
        rule("begin_search", "index", &[("index", first)]);
        rule("find_keys", "range", &[("lastkey", last.min(0)), ("keystep", step), ("limit", 0)]);
    } else if let KeyPosition::CountedBy(index) = keys.position {
        rule("begin_search", "index", &[("index", index as i64)]);
        rule("find_keys", "keynum", &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]);
    } else if let Some((_, [from, last, limit])) = search {
        rule("begin_search", "keyword", &[("startfrom", from)]);
        rule("find_keys", "range", &[("lastkey", last), ("keystep", 1), ("limit", limit)]);
    } else {
        rule("begin_search", "unknown", &[]);
        rule("find_keys", "unknown", &[]);
    }
}

fn docs(Session { server, reply, .. }: &mut Session, args: Args) -> Result {
    let selected: Vec<_> = selection(&server.catalog, args).into_iter().flatten().collect();
    write_docs(&server.catalog, &selected, reply);
    Ok(())
}

fn write_docs(table: &Table<()>, commands: &[&Described], reply: &mut Reply) {
    reply.map(commands.len());
    for command in commands {
        let (spec, subcommands): (_, Vec<_>) =
            (&command.spec, table.subcommands(command).collect());
        reply.bulk(spec.name);
        let parameters =
            if subcommands.is_empty() { grammar::parse(spec.syntax) } else { Vec::new() };
        reply.map(2 + usize::from(!subcommands.is_empty() || !parameters.is_empty()));
        ["summary", spec.summary, "group", spec.group.name()]
            .into_iter()
            .for_each(|word| reply.bulk(word));
        grammar::write_arguments(&parameters, reply);
        if !subcommands.is_empty() {
            reply.bulk("subcommands");
            write_docs(table, &subcommands, reply);
        }
    }
}
