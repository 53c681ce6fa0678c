//! Runs a script or a function for a client, and the commands that it calls.

use standfast_core::acl::Stage;
use standfast_core::command::{Access, Args, Error, Flags, Result, Spec};
use standfast_core::resp::Reply;
use standfast_core::slot::Slot;

use super::Scripting;
use super::busy::Timer;
use super::header::ScriptFlags;
use super::lua::{Host, Interpreter, Invocation};
use crate::exec::{Context, Nesting};

/// Splits the words after the count of keys into keys and arguments.
pub(super) fn split_keys(count: i64, words: Args<'_>) -> Result<(Args<'_>, Args<'_>)> {
    let count =
        count.try_into().map_err(|_| Error::fixed("ERR Number of keys can't be negative"))?;
    words
        .split_at_checked(count)
        .ok_or(Error::fixed("ERR Number of keys can't be greater than number of args"))
}

/// What code is allowed to do.
#[derive(Clone, Copy)]
pub(super) struct Permissions {
    /// What it declared. A script that declares nothing is checked command by command instead.
    pub(super) declared: Option<ScriptFlags>,
    /// Whether it was called by one of the `_RO` commands.
    pub(super) read_only: bool,
}

impl Permissions {
    fn declares(self, flag: ScriptFlags) -> bool {
        self.declared.is_some_and(|flags| flags.contains(flag))
    }

    /// Refuses code beforehand that could otherwise be refused halfway.
    fn admit(self, cx: &mut Context, keys: Args) -> Result {
        let Some(declared) = self.declared else { return cx.check_state(Flags::empty()) };
        let flags = declared.as_command();
        cx.check_state(flags)?;
        cx.route(flags, &mut keys.iter().map(|&key| (key, Access::ReadUpdate)), None)?;
        if self.declares(ScriptFlags::NO_CLUSTER) && cx.executor.cluster.is_some() {
            return Err(Error::fixed(
                "ERR Can not run script on cluster, 'no-cluster' flag is set.",
            ));
        }
        if self.read_only && flags.contains(Flags::WRITE) {
            return Err(Error::fixed(
                "ERR Can not execute a script with write flag using *_ro command.",
            ));
        }
        Ok(())
    }
}

/// Runs code, with every other command excluded. Its effects are logged when `request` ends.
pub(super) fn execute(
    scripting: &Scripting,
    cx: &mut Context,
    lua: &mut Interpreter,
    call: &Invocation,
    permissions: Permissions,
    request: Args,
) -> Result {
    permissions.admit(cx, call.keys)?;
    let (index, wants_effects) = (cx.db.index(), cx.db.journal.wants_effects);
    let nesting = std::mem::replace(&mut cx.nesting, Nesting::Script);
    let mut reply = std::mem::take(cx.reply());
    let timer = Timer::start(scripting, cx, call, request);
    let slot = call.keys.first().filter(|_| cx.executor.cluster.is_some()).map(|key| Slot::of(key));
    let mut execution = Execution { cx, permissions, timer, slot, wants_effects };
    let outcome = lua.run(call, &mut execution, &mut reply);

    drop(execution);
    (*cx.reply(), cx.nesting, cx.db.journal.wants_effects) = (reply, nesting, wants_effects);
    cx.db.select(index);
    outcome
}

struct Execution<'a, 'cx> {
    cx: &'a mut Context<'cx>,
    permissions: Permissions,
    timer: Timer<'a>,
    /// In a cluster, the slot of the keys so far.
    slot: Option<Slot>,
    /// Whether anyone would read the effects, had the script not turned them off.
    wants_effects: bool,
}

impl Execution<'_, '_> {
    fn admit(&mut self, spec: &Spec, args: Args) -> Result {
        let mut flags = spec.flags;
        if !spec.accepts(args.len()) {
            return Err(Error::fixed("ERR Wrong number of args calling Redis command from script"));
        }
        if flags.contains(Flags::NOSCRIPT) {
            return Err(Error::fixed("ERR This Redis command is not allowed from script"));
        }
        self.cx.session.authorize(spec, args, Stage::Script)?;
        let read_only =
            self.permissions.read_only || self.permissions.declares(ScriptFlags::NO_WRITES);
        if read_only && flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            return Err(Error::fixed("ERR Write commands are not allowed from read-only scripts."));
        }
        // A lack of memory stops a script before its first write, or not at all.
        if self.permissions.declared.is_some() || self.timer.has_written() {
            flags -= Flags::DENYOOM;
        }
        self.cx.check_state(flags)?;
        if self.cx.executor.cluster.is_some() { self.route(spec, args) } else { Ok(()) }
    }

    /// A script cannot be sent elsewhere halfway, so a redirection is a plain error.
    fn route(&mut self, spec: &Spec, args: Args) -> Result {
        self.cx.refuse_flush_if_sealed(spec)?;
        self.cx.route_request(spec, args, None).map_err(|error| match error.code() {
            "CLUSTERDOWN" => {
                Error::fixed("ERR Script attempted to access a key while the cluster is down")
            }
            "READONLY" | "ERR" => error,
            _ => Error::fixed("ERR Script attempted to access a non local key in a cluster node"),
        })?;
        let Some(slot) = spec.keys_of(args).next().map(|(key, _)| Slot::of(key)) else {
            return Ok(());
        };
        let may_cross = self.permissions.declared.is_none()
            || self.permissions.declares(ScriptFlags::ALLOW_CROSS_SLOT_KEYS);
        if *self.slot.get_or_insert(slot) != slot && !may_cross {
            return Err(Error::fixed(
                "ERR Script attempted to access keys that do not hash to the same slot",
            ));
        }
        Ok(())
    }
}

impl Host for Execution<'_, '_> {
    fn call(&mut self, args: Args, reply: &mut Reply) -> Result {
        let command = self.cx.executor.commands.find(args);
        let command =
            command.map_err(|_| Error::fixed("ERR Unknown Redis command called from script"))?;
        self.admit(&command.spec, args)?;
        self.timer.before_command(command.spec.flags)?;
        std::mem::swap(self.cx.reply(), reply);
        let outcome = self.cx.try_invoke(command, args);
        std::mem::swap(self.cx.reply(), reply);
        // A client that leaves needs the lock of a key that it watched, and must not block its
        // worker for as long as the script runs.
        self.cx.db.unlock();
        outcome
    }

    fn permits(&mut self, args: Args) -> Result<bool> {
        let command = self.cx.executor.commands.find(args);
        let command = command
            .map_err(|_| Error::fixed("ERR Invalid command passed to redis.acl_check_cmd()"))?;
        Ok(self.cx.session.may_run(&command.spec, args))
    }

    fn set_replicating(&mut self, replicating: bool) -> Result {
        if !replicating && self.cx.mode.standing.is_some() {
            return Err(Error::fixed("ERR REPL_NONE is not allowed with sync-replication"));
        }
        self.cx.db.journal.wants_effects = self.wants_effects && replicating;
        Ok(())
    }

    fn poll(&mut self) -> Result {
        self.timer.poll()
    }
}
