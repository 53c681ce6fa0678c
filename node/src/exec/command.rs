//! The commands in a node's table, and how each layer declares its own.

use std::sync::Arc;
use std::time::Duration;

use standfast_core::command::{self, Args, Argument, Error, Flags, Registered, Result};

use super::{Context, Executor};

/// For commands that do not depend on the data.
pub(crate) const ALWAYS: Flags = Flags::LOADING.union(Flags::STALE);
/// For commands that administer the node.
pub(crate) const ADMIN: Flags = Flags::ADMIN.union(Flags::NOSCRIPT);

/// What a command's handler needs decides its kind.
pub(crate) enum Handler {
    Data(standfast_store::Handler),
    Session(standfast_core::server::Handler),
    Server(ClusterHandler),
}

/// Runs one of the cluster's own commands.
pub type ClusterHandler = Box<dyn Fn(&mut Context<'_>, Args<'_>) -> Result + Send + Sync>;

/// A command in the node's table.
pub(crate) type Command = Registered<Handler>;

/// A command that needs only its [`Context`].
pub(crate) type Plain = command::Command<PlainHandler>;
pub(crate) type PlainHandler = fn(&mut Context<'_>, Args<'_>) -> Result;

/// A command that is also handed a part of the node, `P`.
pub(crate) type Declared<P> = command::Command<PartHandler<P>>;
pub(crate) type PartHandler<P> = fn(&Arc<P>, &mut Context<'_>, Args<'_>) -> Result;

impl Executor {
    /// A command by the name that it had before `rename-command`. A stream needs these: an expiry
    /// is a `DEL` there, whatever clients may call. Those that administer the node stay hidden.
    #[cold]
    pub(crate) fn find_renamed(&self, args: Args<'_>) -> Option<&Command> {
        let (name, table) = (args.first()?, &self.commands);
        let command = table.commands().iter().find(|it| name.is(it.spec.name))?;
        let command = match args.get(1).filter(|_| table.subcommands(command).len() > 0) {
            Some(word) => table
                .subcommands(command)
                .find(|it| it.spec.name.split_once('|').is_some_and(|(_, own)| word.is(own)))?,
            None => command,
        };
        Some(command).filter(|it| !it.spec.flags.contains(Flags::ADMIN))
    }
}

/// The handler of one of the store's commands, under whatever name clients know it.
pub(crate) fn store_handler(name: &str) -> standfast_store::Handler {
    let found = standfast_store::commands().into_iter().find(|it| it.spec.name == name);
    found.expect("the store has this command").handler
}

/// The milliseconds for which a command is to wait.
pub(crate) fn timeout(arg: &[u8]) -> Result<Duration> {
    let millis =
        arg.integer().map_err(|_| Error::fixed("ERR timeout is not an integer or out of range"))?;
    let millis = u64::try_from(millis).map_err(|_| Error::fixed("ERR timeout is negative"))?;
    Ok(Duration::from_millis(millis))
}

/// Whether a request is a sentinel's announcement of itself.
pub(crate) fn is_hello(name: &str, args: Args<'_>) -> bool {
    name == "publish" && args[1] == b"__sentinel__:hello"
}
