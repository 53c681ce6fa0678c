//! `CLIENT`: naming, listing and closing connections.

use std::collections::HashSet;
use std::time::Duration;

use super::{ALWAYS, Handler};
use crate::command::{Args, Argument, Command, Error, Flags, Options, Result};
use crate::rt;
use crate::server::{Client, ClientId, ClientKind, Session};

pub(super) fn commands() -> Vec<Command<Handler>> {
    let client = |name, arity, handler: Handler| {
        Command::new(name, arity, handler).flags(ALWAYS | Flags::NOSCRIPT)
    };
    vec![
        client("client|getname", 2, getname).doc("", "Returns the connection's name."),
        client("client|id", 2, id).doc("", "Returns the connection's number."),
        client("client|info", 2, info).doc("", "Describes the connection."),
        client("client|kill", -3, kill).flags(Flags::ADMIN).doc("[ID client-id] [TYPE type] [USER username] [ADDR address] [LADDR address] [SKIPME yes-or-no] [MAXAGE seconds]", "Closes the connections that match every filter, or the one at an address."),
        client("client|list", -2, list).flags(Flags::ADMIN).doc("[TYPE type] [ID client-id [client-id ...]]", "Describes the connections."),
        client("client|setinfo", 4, setinfo).doc("<LIB-NAME name | LIB-VER version>", "Records which client library is connected."),
        client("client|setname", 3, setname).doc("name", "Names the connection."),
    ]
}

/// Text that cannot break the line on which `CLIENT LIST` shows it.
fn one_word(text: &[u8], what: &str) -> Result<String> {
    /// The slow log and `ACL LOG` keep a copy in each entry.
    const MAX_LEN: usize = 16 * 1024;
    if text.len() > MAX_LEN {
        return Err(Error::err(format_args!("{what} cannot be longer than {MAX_LEN} bytes.")));
    }
    text.iter().all(u8::is_ascii_graphic).then(|| text.text().into_owned()).ok_or_else(|| {
        Error::err(format_args!("{what} cannot contain spaces, newlines or special characters."))
    })
}

pub(super) fn client_name(name: &[u8]) -> Result<String> {
    one_word(name, "Client names")
}

fn getname(session: &mut Session, _: Args) -> Result {
    session
        .reply
        .bulk_or_null(Some(&session.client.details().name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(session: &mut Session, args: Args) -> Result {
    session.client.details().name = client_name(args[2])?;
    session.reply.ok();
    Ok(())
}

fn setinfo(session: &mut Session, args: Args) -> Result {
    let (attribute, library) = (args[2], &mut session.client.details().library);
    let field = match attribute {
        name if name.is("lib-name") => &mut library.0,
        name if name.is("lib-ver") => &mut library.1,
        other => return Err(Error::err(format_args!("Unrecognized option '{}'", other.text()))),
    };
    *field = one_word(args[3], &attribute.text())?;
    session.reply.ok();
    Ok(())
}

fn id(session: &mut Session, _: Args) -> Result {
    session.reply.integer(session.client.id.0 as i64);
    Ok(())
}

fn info(session: &mut Session, _: Args) -> Result {
    session.client.details().command = session.command;
    session.reply.verbatim(session.client.describe() + "\n");
    Ok(())
}

fn kind(name: &[u8]) -> Result<ClientKind> {
    match &name.to_ascii_lowercase()[..] {
        b"normal" => Ok(ClientKind::Normal),
        b"pubsub" => Ok(ClientKind::PubSub),
        b"replica" | b"slave" => Ok(ClientKind::Replica),
        b"master" => Ok(ClientKind::Master),
        _ => Err(Error::err(format_args!("Unknown client type '{}'", name.text()))),
    }
}

fn list(session: &mut Session, args: Args) -> Result {
    session.client.details().command = session.command;
    let all = &session.server.clients;
    let clients = match &args[2..] {
        [] => all.all(),
        [option, name] if option.is("type") => {
            let kind = kind(name)?;
            all.all().into_iter().filter(|client| client.kind() == kind).collect()
        }
        [option, ids @ ..] if option.is("id") && !ids.is_empty() => {
            let ids: Result<Vec<_>> = ids.iter().map(|id| id.integer()).collect();
            let (mut ids, mut seen) =
                (ids.map_err(|_| Error::fixed("ERR Invalid client ID"))?, HashSet::new());
            ids.retain(|&id| seen.insert(id));
            ids.into_iter().filter_map(|id| all.get(ClientId(id as u64))).collect()
        }
        _ => return Err(Error::SYNTAX),
    };
    session
        .reply
        .verbatim(clients.iter().map(|client| client.describe() + "\n").collect::<String>());
    Ok(())
}

/// One condition of `CLIENT KILL`.
enum Filter<'a> {
    Id(ClientId),
    Kind(ClientKind),
    Address(&'a [u8]),
    LocalAddress(&'a [u8]),
    OlderThan(Duration),
    User(&'a [u8]),
}

impl Filter<'_> {
    fn matches(&self, client: &Client) -> bool {
        match *self {
            Self::Id(id) => client.id == id,
            Self::Kind(kind) => client.kind() == kind,
            Self::Address(address) => client.endpoints()[0].as_bytes() == address,
            Self::LocalAddress(address) => client.endpoints()[1].as_bytes() == address,
            Self::User(name) => client.details().user.as_deref() == Some(name),
            Self::OlderThan(age) => rt::since(client.connected) >= age,
        }
    }
}

fn kill(session: &mut Session, args: Args) -> Result {
    if let [_, _, address] = args {
        if kill_matching(session, &[Filter::Address(address)], false) == 0 {
            return Err(Error::fixed("ERR No such client"));
        }
        session.reply.ok();
        return Ok(());
    }
    let positive = |value: &[u8], what| {
        let number = value.count().ok().filter(|&number| number > 0);
        number
            .map(|n| n as u64)
            .ok_or_else(|| Error::err(format_args!("{what} should be greater than 0")))
    };
    let (mut options, mut filters, mut skip_me) = (Options::new(&args[2..]), Vec::new(), true);
    while options.more() {
        let (option, value) = (options.take()?, options.take()?);
        match &option.to_ascii_lowercase()[..] {
            b"id" => filters.push(Filter::Id(ClientId(positive(value, "client-id")?))),
            b"type" => filters.push(Filter::Kind(kind(value)?)),
            b"addr" => filters.push(Filter::Address(value)),
            b"laddr" => filters.push(Filter::LocalAddress(value)),
            b"maxage" => {
                filters.push(Filter::OlderThan(Duration::from_secs(positive(value, "maxage")?)))
            }
            b"user" if session.server.config.load().user(value).is_some() => {
                filters.push(Filter::User(value));
            }
            b"user" => return Err(Error::err(format_args!("No such user '{}'", value.text()))),
            b"skipme" if value.is("yes") || value.is("no") => skip_me = value.is("yes"),
            _ => return Err(Error::SYNTAX),
        }
    }
    let killed = kill_matching(session, &filters, skip_me);
    session.reply.count(killed);
    Ok(())
}

fn kill_matching(session: &mut Session, filters: &[Filter], skip_me: bool) -> usize {
    let (me, mut victims) = (session.client.id, session.server.clients.all());
    victims.retain(|client| {
        !(skip_me && client.id == me) && filters.iter().all(|f| f.matches(client))
    });
    for client in &victims {
        if client.id == me { session.close_after_reply() } else { client.kill() }
    }
    victims.len()
}
