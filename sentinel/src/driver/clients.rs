//! Serves one client.

use std::sync::Arc;

use standfast_core::command::{Args, Argument, Command, Error, Flags, Group, Result, Table};
use standfast_core::resp::Pipeline;
use standfast_core::server::{self, Closed, Connection, Session};
use tokio::sync::oneshot;

use super::engine::{Call, Input};
use super::{Shared, reports};
use crate::machine;

/// Who runs a command.
#[derive(Clone, Copy)]
pub(super) enum Handler {
    Connection(server::Handler),
    Machine(machine::Handler),
    Info,
    Vote,
    Shutdown,
}

/// What must be awaited before the client's next request is run.
enum Errand {
    None,
    Calls(Vec<Call>),
    Vote(Vec<u8>),
    Shutdown,
}

pub(super) fn commands() -> Table<Handler> {
    let own = Group::Server.of([
        Command::new("info", -1, Handler::Info)
            .flags(Flags::DANGEROUS)
            .doc("[section ...]", "Reports on the sentinel and its masters."),
        Command::new("shutdown", -1, Handler::Shutdown)
            .flags(Flags::ADMIN)
            .doc("[NOSAVE | SAVE] [NOW] [FORCE]", "Stops the sentinel."),
        Command::new("standfast|vote", 3, Handler::Vote)
            .flags(Flags::ADMIN)
            .doc("request", "Asks for a vote on the in-sync set of a group."),
    ]);
    let shared = server::commands().into_iter().map(|command| command.map(Handler::Connection));
    let machine = machine::commands().into_iter().map(|command| command.map(Handler::Machine));
    Table::new(shared.chain(machine).chain(own))
}

pub(super) async fn serve(mut connection: Connection, shared: Arc<Shared>) {
    while turn(&mut connection, &shared).await.is_ok() {}
}

async fn turn(connection: &mut Connection, shared: &Shared) -> std::result::Result<(), Closed> {
    connection.ready().await?;
    match connection.run(|pipeline, session| run(pipeline, session, shared)) {
        None | Some(Errand::None) => {}
        Some(Errand::Calls(calls)) => {
            let is_flush =
                |call: &Call| call.words.get(1).is_some_and(|word| word.is("flushconfig"));
            let flushes: Vec<_> = calls.iter().map(is_flush).collect();
            let (client, replies) = oneshot::channel();
            let input = Input::Calls(calls, connection.session.reply.protocol(), client);
            shared.inputs.send(input).await.map_err(|_| Closed)?;
            for (reply, is_flush) in replies.await.map_err(|_| Closed)?.iter().zip(flushes) {
                // The machine knows nothing of users.
                match shared.server.config.check_users_are_saved() {
                    Err(error) if is_flush && reply.as_bytes() == b"+OK\r\n" => {
                        connection.session.reply.error(&error);
                    }
                    _ => connection.session.reply.raw(reply.as_bytes()),
                }
            }
        }
        Some(Errand::Vote(request)) => match shared.ballot_box.vote(&request).await {
            Ok(response) => connection.session.reply.bulk(response),
            Err(error) => connection.session.reply.error(&error),
        },
        Some(Errand::Shutdown) => {
            connection.flush().await?;
            _ = shared.inputs.send(Input::Shutdown).await;
            // The client takes the end of its connection to mean that the process is gone.
            std::future::pending::<()>().await;
        }
    }
    Ok(())
}

/// Runs requests up to the end of the first row of those that are the machine's.
fn run(pipeline: &Pipeline<'_>, session: &mut Session, shared: &Shared) -> (usize, Errand) {
    let (mut done, mut calls) = (0, Vec::new());
    for args in pipeline.iter() {
        let command = shared.commands.resolve(args);
        let command =
            command.and_then(|command| session.admit(&command.spec, args).map(|()| command));
        let for_machine =
            matches!(command, Ok(c) if matches!(c.handler, Some(Handler::Machine(_))));
        if session.is_closing() || (!calls.is_empty() && !for_machine) {
            break;
        }
        done += 1;
        let mark = session.reply.mark();
        let outcome = command.and_then(|command| {
            shared.commands_run.add(1);
            match command.handler {
                None => shared.commands.write_help(&command.spec, &mut session.reply),
                Some(Handler::Connection(handler)) => handler(session, args)?,
                Some(Handler::Machine(handler)) => {
                    calls.push(Call { handler, words: args.iter().map(|w| w.to_vec()).collect() });
                }
                Some(Handler::Info) => session.reply.verbatim(reports::info(shared, args).as_str()),
                Some(Handler::Vote) => return Ok(Errand::Vote(args[2].to_vec())),
                Some(Handler::Shutdown) => return check_shutdown(args).map(|()| Errand::Shutdown),
            }
            Ok(Errand::None)
        });
        match outcome {
            Ok(Errand::None) => {}
            Ok(errand) => return (done, errand),
            Err(error) => {
                session.reply.truncate(mark);
                session.reply.error(&error);
            }
        }
    }
    (done, if calls.is_empty() { Errand::None } else { Errand::Calls(calls) })
}

/// The options are those of a data server. A sentinel has no data, and nobody to wait for.
fn check_shutdown(args: Args<'_>) -> Result {
    let known = |arg: &&[u8]| ["nosave", "save", "now", "force"].iter().any(|word| arg.is(word));
    match &args[1..] {
        [only] if only.is("abort") => Err(Error::err("No shutdown in progress.")),
        options if options.iter().all(known) => Ok(()),
        _ => Err(Error::SYNTAX),
    }
}
