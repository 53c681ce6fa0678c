//! Opening, checking and closing a connection.

use std::sync::atomic::Ordering::Relaxed;

use super::client::client_name;
use super::{ALWAYS, Handler};
use crate::acl::DEFAULT;
use crate::command::{Args, Argument, Command, Error, Flags, Options, Result};
use crate::resp::Protocol;
use crate::server::Session;
use crate::settings::Daemon;

pub(super) fn commands() -> Vec<Command<Handler>> {
    let open = ALWAYS | Flags::NO_AUTH | Flags::NOSCRIPT | Flags::FAST | Flags::ALLOW_BUSY;
    vec![
        Command::<Handler>::new("auth", -2, auth)
            .flags(open)
            .doc("[username] password", "Authenticates the connection."),
        Command::<Handler>::new("hello", -1, hello).flags(open).doc(
            "[protover [AUTH username password] [SETNAME clientname]]",
            "Chooses the protocol version, and describes the server.",
        ),
        Command::<Handler>::new("ping", -1, ping)
            .flags(Flags::FAST | Flags::SUBSCRIBED)
            .doc("[message]", "Answers PONG, or the message."),
        Command::<Handler>::new("quit", -1, quit)
            .flags(open | Flags::SUBSCRIBED | Flags::UNQUEUED)
            .doc("", "Closes the connection."),
    ]
}

fn auth(session: &mut Session, args: Args) -> Result {
    match args {
        [_, _] if session.default_user_has_no_password() => Err(Error::fixed(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        [_, password] => session.log_in(DEFAULT, password),
        [_, user, password] => session.log_in(user, password),
        _ => Err(Error::SYNTAX),
    }?;
    session.reply.ok();
    Ok(())
}

fn hello(session: &mut Session, args: Args) -> Result {
    let protocol = match args.get(1).map(|version| version.integer()) {
        None => session.reply.protocol(),
        Some(Ok(2)) => Protocol::Resp2,
        Some(Ok(3)) => Protocol::Resp3,
        Some(Ok(_)) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
        Some(Err(_)) => {
            return Err(Error::fixed("ERR Protocol version is not an integer or out of range"));
        }
    };
    let (mut options, mut login, mut name) =
        (Options::new(args.get(2..).unwrap_or_default()), None, None);
    while let [option, rest @ ..] = options.rest() {
        if rest.len() >= 2 && options.flag("auth") {
            login = Some((options.take()?, options.take()?));
        } else if let Some(given) = options.value("setname") {
            name = Some(client_name(given)?);
        } else {
            return Err(Error::err(format_args!(
                "Syntax error in HELLO option '{}'",
                option.text()
            )));
        }
    }
    if let Some((user, password)) = login {
        session.log_in(user, password)?;
    }
    if !session.is_authenticated() {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
             HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and \
             select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        session.client.details().name = name;
    }
    session.set_protocol(protocol);
    describe_server(session);
    Ok(())
}

fn describe_server(Session { server, client, reply, .. }: &mut Session) {
    let role = if server.is_replica.load(Relaxed) { "replica" } else { "master" };
    let has_role = server.config.daemon() != Daemon::Sentinel;
    reply.map(6 + usize::from(has_role));
    ["server", "redis", "version", crate::REDIS_VERSION, "proto"]
        .into_iter()
        .for_each(|word| reply.bulk(word));
    reply.integer(if reply.is_resp3() { 3 } else { 2 });
    reply.bulk("id");
    reply.integer(client.id.0 as i64);
    ["mode", server.mode()].into_iter().for_each(|word| reply.bulk(word));
    if has_role {
        ["role", role].into_iter().for_each(|word| reply.bulk(word));
    }
    reply.bulk("modules");
    reply.array(0);
}

fn ping(session: &mut Session, args: Args) -> Result {
    match (args, session.is_in_subscribed_mode()) {
        ([_], false) => session.reply.raw(b"+PONG\r\n"),
        ([_], true) => session.reply.bulks(["pong", ""]),
        ([_, message], false) => session.reply.bulk(message),
        ([_, message], true) => session.reply.bulks([b"pong", *message]),
        _ => return Err(Error::arity("ping")),
    }
    Ok(())
}

fn quit(session: &mut Session, _: Args) -> Result {
    session.reply.ok();
    session.close_after_reply();
    Ok(())
}
