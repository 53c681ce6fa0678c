//! Gathers every layer's commands in one table, each bound to the part that it works on.

use std::sync::Arc;

use standfast_core::command::{Command, Group, Spec, Table};
use standfast_core::server;
use standfast_core::settings::{Config, Error, Origin, Settings};

use super::{Cluster, Node};
use crate::commands::{self, connection, status};
use crate::exec::{self, ClusterHandler, Declared, Handler, PartHandler, Plain};
use crate::{diagnostics, persistence, replication, scripting, slot_transfer};

/// The commands of a node that is not in a cluster, without those that only hold subcommands.
pub fn command_specs() -> Vec<Spec> {
    let table = table(&Settings::default(), None).expect("the defaults name no command");
    let runnable = table.commands().iter().filter(|command| command.handler.is_some());
    runnable.map(|command| command.spec.clone()).collect()
}

/// Refuses users and renamings that name no command. `cluster` is the subcommands of `CLUSTER`.
pub fn check_commands(
    config: &Config,
    cluster: Option<Vec<Command<ClusterHandler>>>,
) -> Result<(), Error> {
    let origin = config.file().map_or(Origin::Flags, |file| Origin::File(file.into()));
    build(&config.load(), cluster, &origin).map(drop)
}

pub(super) fn table(
    settings: &Settings,
    cluster: Option<Arc<dyn Cluster>>,
) -> Result<Table<Handler>, Error> {
    build(settings, cluster.map(Cluster::commands), &Origin::Flags)
}

/// `origin` is blamed for a mistake in the users.
fn build(
    settings: &Settings,
    cluster: Option<Vec<Command<ClusterHandler>>>,
    origin: &Origin,
) -> Result<Table<Handler>, Error> {
    let own = [
        Group::Connection.of(plain(connection::commands())),
        Group::Connection.of(bind([connection::reset_command()], |node| &node.diagnostics)),
        Group::Cluster.of(plain(connection::cluster_commands(cluster.is_some()))),
        Group::Transactions.of(plain(exec::transaction::commands())),
        Group::PubSub.of(bind(commands::publish::commands(), |node| &node.replication)),
        Group::Scripting.of(bind(scripting::commands(), |node| &node.scripting)),
        Group::Server.of(bind(commands::config::commands(), |node| &node.replication)),
        Group::Server.of(bind([status::info::command()], |node| &node.status)),
        Group::Server.of(plain(commands::server::commands())),
        Group::Server.of(bind([commands::shutdown::command()], |node| &node.shutdown)),
        Group::Server.of(bind(commands::debug::commands(), |node| &node.persistence)),
        Group::Server.of(plain(diagnostics::latency::commands())),
        Group::Server.of(bind(diagnostics::commands(), |node| &node.diagnostics)),
        Group::Server.of(plain(diagnostics::memory::commands())),
        Group::Connection.of(plain(exec::tracking::commands())),
        Group::Server.of(bind(replication::commands(), |node| &node.replication)),
        Group::Server.of(bind(persistence::commands(), |node| &node.persistence)),
        Group::Server.of(bind(commands::waitaof::commands(), |node| &node.replication)),
        Group::Generic.of(bind(slot_transfer::migrate::commands(), |node| &node.transfer)),
        cluster.unwrap_or_default(),
    ];
    let session = [server::commands(), server::shard_commands()];
    let mut table = Table::new(
        (standfast_store::commands().into_iter().map(data))
            .chain(session.into_iter().flatten().map(|command| command.map(Handler::Session)))
            .chain(own.into_iter().flatten().map(|command| command.map(Handler::Server))),
    );
    standfast_core::acl::check(settings, &table).map_err(|cause| origin.error(cause))?;
    for rename in settings.renames() {
        table.rename(&rename.old, rename.new.expose()).map_err(|error| {
            let cause = error.message().trim_start_matches("ERR ");
            rename.origin.error(format_args!("rename-command: {cause}"))
        })?;
    }
    Ok(table)
}

fn data(command: Command<standfast_store::Handler>) -> Command<Handler> {
    if command.spec.name != "flushall" {
        return command.map(Handler::Data);
    }
    command.map(|flush| {
        Handler::Server(Box::new(move |cx, args| {
            persistence::flushall(&cx.node().persistence, cx, flush, args)
        }))
    })
}

fn plain(commands: Vec<Plain>) -> Vec<Command<ClusterHandler>> {
    commands.into_iter().map(|command| command.map(|it| Box::new(it) as _)).collect()
}

/// The table exists before any node does, so a handler finds its part when it runs.
fn bind<P: 'static>(
    commands: impl IntoIterator<Item = Declared<P>>,
    part: fn(&Node) -> &Arc<P>,
) -> Vec<Command<ClusterHandler>> {
    let bind = |handler: PartHandler<P>| -> ClusterHandler {
        Box::new(move |cx, args| handler(part(cx.node()), cx, args))
    };
    commands.into_iter().map(|command| command.map(bind)).collect()
}
