//! The node's command table, and the commands that are neither the store's nor the session's.

mod config;
mod connection;
mod debug;
mod info;
mod publish;
mod server;
pub(crate) mod status;

use std::sync::Arc;

use crate::exec::transaction;
use crate::slot_transfer::migrate;
pub(crate) use connection::timeout;
use standfast_core::command::{
    self, Args, Argument, Flags, Group, Registered, Result, Spec, Table,
};
use standfast_core::settings::{self, Config, Origin, Settings};

use crate::{Cluster, ClusterHandler, Context, persistence, replication};

/// What a command's handler needs decides its kind.
pub(crate) enum Handler {
    Data(standfast_store::Handler),
    Session(standfast_core::server::Handler),
    Node(NodeHandler),
    Cluster(ClusterHandler),
}

pub(crate) type NodeHandler = fn(&mut Context<'_>, Args<'_>) -> Result;

/// A command in the node's table.
pub(crate) type Command = Registered<Handler>;

/// A command as one of the node's modules declares it.
pub(crate) type Declared = command::Command<NodeHandler>;

/// For commands that do not depend on the data.
pub(crate) const ALWAYS: Flags = Flags::LOADING.union(Flags::STALE);
/// For commands that administer the node.
pub(crate) const ADMIN: Flags = Flags::ADMIN.union(Flags::NOSCRIPT);

/// The commands of a node that is not in a cluster, without those that only hold subcommands.
pub fn command_specs() -> Vec<Spec> {
    let table = table(&Settings::default(), None).expect("the defaults name no command");
    let runnable = table.commands().iter().filter(|command| command.handler.is_some());
    runnable.map(|command| command.spec.clone()).collect()
}

/// A command by the name that it had before `rename-command`. A stream needs these: an expiry is a
/// `DEL` there, whatever clients may call. Those that administer the node stay hidden.
#[cold]
pub(crate) fn find_renamed<'a>(table: &'a Table<Handler>, args: Args<'_>) -> Option<&'a Command> {
    let (name, mut commands) = (args.first()?, table.commands().iter());
    let command = commands.find(|it| name.is(it.spec.name))?;
    let command = match args.get(1).filter(|_| table.subcommands(command).len() > 0) {
        Some(word) => table
            .subcommands(command)
            .find(|it| it.spec.name.split_once('|').is_some_and(|(_, own)| word.is(own)))?,
        None => command,
    };
    Some(command).filter(|it| !it.spec.flags.contains(Flags::ADMIN))
}

pub(crate) fn table(
    settings: &Settings,
    cluster: Option<Arc<dyn Cluster>>,
) -> std::result::Result<Table<Handler>, settings::Error> {
    build(settings, cluster.map(Cluster::commands), &Origin::Flags)
}

/// Refuses users and renamings that name no command. `cluster` is the subcommands of `CLUSTER`.
pub fn check_commands(
    config: &Config,
    cluster: Option<Vec<command::Command<ClusterHandler>>>,
) -> std::result::Result<(), settings::Error> {
    let origin = config.file().map_or(Origin::Flags, |file| Origin::File(file.into()));
    build(&config.load(), cluster, &origin).map(drop)
}

/// `origin` is blamed for a mistake in the users.
fn build(
    settings: &Settings,
    cluster: Option<Vec<command::Command<ClusterHandler>>>,
    origin: &Origin,
) -> std::result::Result<Table<Handler>, settings::Error> {
    let own = [
        Group::Connection.of(connection::commands()),
        Group::Cluster.of(connection::cluster_commands(cluster.is_some())),
        Group::Transactions.of(transaction::commands()),
        Group::PubSub.of(publish::commands()),
        Group::Scripting.of(crate::scripting::commands()),
        Group::Server.of(config::commands()),
        Group::Server.of(server::commands()),
        Group::Server.of(debug::commands()),
        Group::Server.of(crate::diagnostics::commands()),
        Group::Connection.of(crate::exec::tracking::commands()),
        Group::Server.of(replication::commands()),
        Group::Server.of(crate::failover::commands()),
        Group::Server.of(crate::sync::commands()),
        Group::Server.of(persistence::commands()),
        Group::Generic.of(migrate::commands()),
    ];
    let session = [standfast_core::server::commands(), standfast_core::server::shard_commands()];
    let mut table = Table::new(
        (standfast_store::commands().into_iter().map(|command| command.map(Handler::Data)))
            .chain(session.into_iter().flatten().map(|command| command.map(Handler::Session)))
            .chain(own.into_iter().flatten().map(|command| command.map(Handler::Node)))
            .chain(cluster.into_iter().flatten().map(|command| command.map(Handler::Cluster))),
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
