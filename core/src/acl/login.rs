//! Who a connection is, and the checking of its requests.

use std::sync::Arc;

use super::log::Refusal;
use super::selector::Denial;
use super::{DEFAULT, User, UserName};
use crate::command::{Args, Argument, Error, Flags, Result, Spec};
use crate::server::{Client, Server, Session, Topic};
use crate::settings::Settings;

const WRONG_PASSWORD: Error =
    Error::fixed("WRONGPASS invalid username-password pair or user is disabled.");

/// The point at which a request is checked, which decides the words of a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// As it arrives, or as its wait for a key ends.
    Request,
    /// As `EXEC` comes to it.
    Exec,
    /// As a script calls it.
    Script,
}

#[derive(Debug)]
enum Rights {
    /// The client must authenticate first.
    None,
    Of(Arc<User>),
    All,
}

/// A connection's rights, as of some settings.
#[derive(Debug)]
pub(crate) struct Login {
    rights: Rights,
    /// It gave a password, or came when none was needed. A later change does not undo that.
    proven: bool,
    /// The settings that the rights follow from. `None` while they have yet to be looked up.
    basis: Option<Arc<Settings>>,
}

impl Login {
    /// For [`Session::log_out`] or [`Session::trust`] to complete.
    pub(crate) fn pending() -> Self {
        Self { rights: Rights::None, proven: false, basis: None }
    }
}

impl Session {
    /// Goes back to being the default user, as a new connection is.
    pub(crate) fn log_out(&mut self) {
        let proven = !self.server.config.load().requires_password();
        self.become_user(Some(DEFAULT.into()), proven);
    }

    /// Lifts every check, for good.
    pub(crate) fn trust(&mut self) {
        self.become_user(None, true);
    }

    pub(crate) fn log_in(&mut self, name: &[u8], password: &[u8]) -> Result {
        let settings = self.server.config.snapshot();
        // An unknown name takes as long to refuse as a wrong password.
        let nobody = Arc::new(User::new(settings.acl_pubsub_default));
        if !settings.user(name).unwrap_or(nobody).accepts(password) {
            self.server.counters.wrong_passwords.add(1);
            let context = Stage::Request.context(&self.client);
            self.server.record(&self.client, Refusal::new("auth", context, b"AUTH", name));
            return Err(WRONG_PASSWORD);
        }
        self.become_user(Some(name.into()), true);
        Ok(())
    }

    fn become_user(&mut self, name: Option<UserName>, proven: bool) {
        self.client.details().user = name;
        self.login = Login { proven, ..Login::pending() };
        self.refresh_rights();
    }

    /// Whether `AUTH` with only a password would be pointless.
    pub(crate) fn default_user_has_no_password(&self) -> bool {
        self.server.config.load().user(DEFAULT).is_some_and(|user| user.has_no_password())
    }

    /// Catches up with the settings. Once a batch is enough: its requests have all arrived, so
    /// none of them can follow the reply to a change that is made meanwhile.
    #[inline]
    pub(crate) fn follow_rights(&mut self, settings: &Arc<Settings>) {
        if !self.login.basis.as_ref().is_some_and(|basis| Arc::ptr_eq(basis, settings)) {
            self.refresh_rights();
        }
    }

    #[cold]
    pub(super) fn refresh_rights(&mut self) {
        let (settings, name) = (self.server.config.snapshot(), self.client.details().user.clone());
        self.login.rights = match name.map(|name| settings.user(&name)) {
            None => Rights::All,
            Some(None) => {
                self.close_after_reply();
                Rights::None
            }
            Some(Some(user)) if !self.login.proven && !user.is_open() => Rights::None,
            Some(Some(user)) if user.is_unrestricted() => Rights::All,
            Some(Some(user)) => Rights::Of(user),
        };
        self.login.basis = Some(settings);
    }

    /// A change of rules that raced with a new subscription may have overlooked it.
    pub(crate) fn confirm_subscriptions(&mut self) {
        let settings = self.server.config.load();
        let changed = self.login.basis.as_ref().is_none_or(|old| old.users() != settings.users());
        if changed && !self.server.may_stay(&self.client, &settings) {
            self.client.kill();
        }
    }

    /// Closes the connections whose user is gone, or has lost a channel that they listen to.
    pub(super) fn enforce_change(&mut self) {
        let settings = self.server.config.snapshot();
        for client in self.server.clients.all() {
            match self.server.may_stay(&client, &settings) {
                true => {}
                false if client.id == self.client.id => self.close_after_reply(),
                false => client.kill(),
            }
        }
        self.refresh_rights();
    }

    /// Whether the client may run commands.
    #[inline]
    pub fn is_authenticated(&self) -> bool {
        !matches!(self.login.rights, Rights::None)
    }

    /// Refuses a request that the client's user may not make, and logs that.
    #[inline]
    pub fn authorize(&self, spec: &Spec, args: Args<'_>, stage: Stage) -> Result {
        match self.login.rights {
            Rights::All => Ok(()),
            _ => self.authorize_restricted(spec, args, stage),
        }
    }

    #[inline(never)]
    fn authorize_restricted(&self, spec: &Spec, args: Args<'_>, stage: Stage) -> Result {
        match &self.login.rights {
            Rights::Of(user) => user
                .check(spec, args)
                .map_err(|denial| self.server.refuse(&self.client, spec, denial, stage)),
            Rights::None if !spec.flags.contains(Flags::NO_AUTH) => Err(Error::NO_AUTH),
            Rights::None | Rights::All => Ok(()),
        }
    }

    /// Whether [`Session::authorize`] would allow a request. Nothing is logged.
    pub fn may_run(&self, spec: &Spec, args: Args<'_>) -> bool {
        match &self.login.rights {
            Rights::None => spec.flags.contains(Flags::NO_AUTH),
            Rights::Of(user) => user.check(spec, args).is_ok(),
            Rights::All => true,
        }
    }

    /// Whether a request may read keys that it does not name, as `SORT` does with a pattern.
    #[inline]
    pub fn may_read_any_key(&self, spec: &Spec, args: Args<'_>) -> bool {
        match &self.login.rights {
            Rights::None => false,
            Rights::Of(user) => user.reads_every_key_in(spec, args),
            Rights::All => true,
        }
    }
}

impl Server {
    /// [`Session::authorize`] from another thread, for a request that has been waiting.
    pub fn authorize_again(&self, client: &Client, spec: &Spec, args: Args<'_>) -> Result {
        let (settings, name) = (self.config.load(), client.details().user.clone());
        let Some(name) = name.filter(|name| **name != *DEFAULT || settings.users().contains(name))
        else {
            return Ok(());
        };
        let checked = settings.user(&name).map_or(Err(Denial::Command), |u| u.check(spec, args));
        checked.map_err(|denial| self.refuse(client, spec, denial, Stage::Request))
    }

    fn may_stay(&self, client: &Client, settings: &Settings) -> bool {
        let Some(name) = client.details().user.clone() else { return true };
        let Some(user) = settings.user(&name) else { return false };
        Topic::ALL.into_iter().all(|topic| {
            let channels = self.pubsub.subscriptions_of(topic, client);
            channels.iter().all(|channel| user.allows_channel(channel, topic == Topic::Pattern))
        })
    }

    #[cold]
    fn refuse(&self, client: &Client, spec: &Spec, denial: Denial<'_>, stage: Stage) -> Error {
        let (counter, reason, object) = match denial {
            Denial::Command => (&self.counters.denied_commands, "command", spec.name.as_bytes()),
            Denial::Key(_, key) => (&self.counters.denied_keys, "key", key),
            Denial::Channel(_, name) => (&self.counters.denied_channels, "channel", name),
        };
        counter.add(1);
        let user = client.details().user.clone().unwrap_or_default();
        self.record(client, Refusal::new(reason, stage.context(client), object, &user));
        let brief = match denial {
            Denial::Command => denial.explain(&user, spec),
            _ => format!("No permissions to access a {reason}"),
        };
        match stage {
            Stage::Request => Error::new(format!("NOPERM {brief}")),
            Stage::Script => Error::err(format_args!("ACL failure in script: {brief}")),
            Stage::Exec => denial.since_queued(),
        }
    }

    fn record(&self, client: &Client, refusal: Refusal) {
        self.acl_log.record(refusal, client.describe(), self.config.load().acllog_max_len);
    }
}

impl Stage {
    fn context(self, client: &Client) -> &'static str {
        match self {
            Self::Script => "lua",
            Self::Request if client.details().queued.is_none() => "toplevel",
            Self::Request | Self::Exec => "multi",
        }
    }
}

impl Denial<'_> {
    pub(super) fn explain(self, user: &[u8], spec: &Spec) -> String {
        let what = match self {
            Self::Command => format!("run the '{}' command", spec.name),
            Self::Key(_, key) => format!("access the '{}' key", key.text()),
            Self::Channel(_, channel) => format!("access the '{}' channel", channel.text()),
        };
        format!("User {} has no permissions to {what}", user.text())
    }

    fn since_queued(self) -> Error {
        let what = match self {
            Self::Command => "execute the command or subcommand",
            Self::Key(..) => "touch the specified keys",
            Self::Channel(..) => "access one of the channels used as arguments",
        };
        Error::new(format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
             EXEC call. This command is no longer allowed for the following reason: no permission \
             to {what}"
        ))
    }
}
