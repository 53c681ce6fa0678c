//! All the users, and how they stand to `requirepass`.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::rule::{RuleContext, is_one_word};
use super::{User, UserName};
use crate::command::{Argument, Table};
use crate::settings::{NewChannels, Secret, Settings, Word};

/// The user that every connection starts as.
pub(crate) const DEFAULT: &[u8] = b"default";

pub(super) const BAD_NAME: &str = "Usernames can't contain spaces or null characters";

pub(super) fn is_name(name: &[u8]) -> bool {
    !name.is_empty() && is_one_word(name)
}

/// The users that rules have been given for. Without any, the default user follows `requirepass`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Users(Arc<BTreeMap<UserName, Arc<User>>>);

impl Users {
    /// Adds or replaces a user, from its name and its rules as a file has them.
    pub(crate) fn declare(
        &mut self,
        words: &[impl AsRef<[u8]>],
        new_channels: NewChannels,
        commands: Option<&Table<()>>,
    ) -> Result<(), String> {
        let (name, rules) = words.split_first().ok_or("the user's name is missing")?;
        if !is_name(name.as_ref()) {
            return Err(BAD_NAME.into());
        }
        let user = User::new(new_channels).after(rules, RuleContext { new_channels, commands });
        self.insert(name.as_ref(), user.map_err(|bad| bad.redacted())?);
        Ok(())
    }

    pub(super) fn insert(&mut self, name: &[u8], user: User) {
        Arc::make_mut(&mut self.0).insert(name.into(), Arc::new(user));
    }

    pub(super) fn remove(&mut self, name: &[u8]) -> bool {
        Arc::make_mut(&mut self.0).remove(name).is_some()
    }

    pub(crate) fn contains(&self, name: &[u8]) -> bool {
        self.0.contains_key(name)
    }

    /// Gives the default user this password and no other.
    pub(crate) fn require(&mut self, password: Option<&Secret>) {
        if let Some(user) = self.0.get(DEFAULT) {
            self.insert(DEFAULT, User::clone(user).with_password(password));
        }
    }

    /// The name and the rules of each, which [`Self::declare`] reads back.
    pub(crate) fn lines(&self) -> Vec<Vec<Word>> {
        self.0.iter().map(|(name, user)| [vec![name.to_vec()], user.rules()].concat()).collect()
    }

    pub(super) fn names(&self) -> impl ExactSizeIterator<Item = &UserName> {
        self.0.keys()
    }
}

impl Settings {
    pub(crate) fn user(&self, name: &[u8]) -> Option<Arc<User>> {
        let implied = || Arc::new(User::unrestricted(self.requirepass.as_ref()));
        self.users().0.get(name).cloned().or_else(|| (name == DEFAULT).then(implied))
    }

    /// Every user, the default one included.
    pub(super) fn all_users(&self) -> Users {
        let mut users = self.users().clone();
        Arc::make_mut(&mut users.0).extend(self.user(DEFAULT).map(|user| (DEFAULT.into(), user)));
        users
    }

    /// Whether clients must authenticate, because the default user has a password or is off.
    pub fn requires_password(&self) -> bool {
        self.users().0.get(DEFAULT).map_or(self.requirepass.is_some(), |user| !user.is_open())
    }

    /// Whether `password` lets the default user in. Any does, if none is required.
    pub fn accepts_password(&self, password: &[u8]) -> bool {
        self.user(DEFAULT).is_some_and(|user| user.accepts(password))
    }
}

/// Makes sure that the users' rules name only commands that the daemon has: a mistyped
/// `-flushall` would leave the command allowed.
pub fn check<H>(settings: &Settings, commands: &Table<H>) -> Result<(), String> {
    let catalog = commands.catalog();
    settings.users().lines().iter().try_for_each(|words| {
        let checked = Users::default().declare(words, settings.acl_pubsub_default, Some(&catalog));
        checked.map_err(|cause| format!("user {}: {cause}", words[0].text()))
    })
}
