//! What the table knows of each setting, and the macro that builds the table.

use std::collections::{BTreeMap, BTreeSet};

use super::syntax::{Parsed, Syntax};
use super::table::ROWS;
use super::{Rename, Settings, Word};
use crate::acl::Users;
use crate::rt;

/// One of the three daemons.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Daemon {
    /// The data server.
    Node,
    /// The watcher that fails masters over.
    Sentinel,
    /// The data server in cluster mode.
    Cluster,
}

impl Daemon {
    /// All three.
    pub const ALL: [Self; 3] = [Self::Node, Self::Sentinel, Self::Cluster];

    /// The name and the purpose of each of its settings.
    pub fn settings(self) -> impl Iterator<Item = (&'static str, &'static str)> {
        ROWS.iter().filter(move |row| row.scope.covers(self)).map(|row| (&*row.name, row.help))
    }

    /// The name of its binary.
    pub fn name(self) -> &'static str {
        match self {
            Self::Node => "standfast-node",
            Self::Sentinel => "standfast-sentinel",
            Self::Cluster => "standfast-cluster",
        }
    }
}

/// The daemons that a setting applies to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    All,
    /// Those that hold data.
    Data,
    /// Those that decide on failovers.
    Voters,
    Cluster,
}

impl Scope {
    pub(super) fn covers(self, daemon: Daemon) -> bool {
        match self {
            Self::All => true,
            Self::Data => daemon != Daemon::Sentinel,
            Self::Voters => daemon != Daemon::Node,
            Self::Cluster => daemon == Daemon::Cluster,
        }
    }
}

/// Whether `CONFIG SET` can change a setting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    Live,
    /// Only for clients that `enable-protected-configs` allows.
    Protected,
    Fixed,
}

/// One setting.
pub(super) struct Row {
    pub name: String,
    pub aliases: &'static [&'static str],
    pub section: &'static str,
    pub help: &'static str,
    pub form: String,
    pub scope: Scope,
    pub change: Change,
    pub is_list: bool,
    pub read: fn(&mut Settings, &[Word]) -> Parsed<()>,
    pub write: fn(&Settings) -> Vec<Vec<Word>>,
}

impl Row {
    /// The row with this name or alias, which must be in lower case.
    pub(super) fn named(name: &str) -> Option<&'static Self> {
        ROWS.iter().find(|row| row.names().any(|known| known == name))
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        [&*self.name].into_iter().chain(self.aliases.iter().copied())
    }

    pub(super) fn is_secret(&self) -> bool {
        self.form == "secret"
    }

    /// The value as `CONFIG GET` gives it.
    pub(super) fn value(&self, settings: &Settings) -> Word {
        (self.write)(settings).concat().join(&b' ')
    }

    /// Sets the value from one argument, as `CONFIG SET` takes it.
    pub(super) fn set(&self, settings: &mut Settings, value: &[u8]) -> Parsed<()> {
        (self.read)(settings, &words_of(value, self.is_list))
    }
}

/// The words in a value that was given as one argument.
pub(super) fn words_of(value: &[u8], is_list: bool) -> Vec<Word> {
    if !is_list || value.trim_ascii().is_empty() {
        return vec![value.to_vec()];
    }
    value.split(u8::is_ascii_whitespace).filter(|w| !w.is_empty()).map(Word::from).collect()
}

pub(super) fn default_of<T, S: Syntax<T>>(syntax: S, text: &str) -> T {
    let value = syntax.read(&words_of(text.as_bytes(), S::LIST), None);
    value.unwrap_or_else(|cause| panic!("the table's default {text:?} is invalid: {cause}"))
}

pub(super) fn is_list<T, S: Syntax<T>>(_: &S) -> bool {
    S::LIST
}

/// What configuration says besides the table's rows.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Extras {
    pub(super) users: Users,
    /// The secrets that came from a file or the environment. They are never written out.
    pub(super) external: BTreeSet<&'static str>,
    /// The values given to directives that have no effect here.
    pub(super) inert: BTreeMap<&'static str, Word>,
    pub(super) renames: Vec<Rename>,
}

impl Settings {
    /// The defaults of one daemon.
    pub fn for_daemon(daemon: Daemon) -> Self {
        let defaults = Self::default();
        match daemon {
            Daemon::Node => defaults,
            // A sentinel is of no use unless others can reach it.
            Daemon::Sentinel => Self { port: 26379, protected_mode: false, ..defaults },
            Daemon::Cluster => Self { cluster_enabled: true, ..defaults },
        }
    }

    pub(crate) fn users(&self) -> &Users {
        &self.extras.users
    }

    /// Whether a secret came from a file or the environment.
    pub(crate) fn is_external(&self, name: &str) -> bool {
        self.extras.external.contains(name)
    }

    /// The `rename-command` directives, in order.
    pub fn renames(&self) -> &[Rename] {
        &self.extras.renames
    }

    /// The most output that one request may make for an ordinary client.
    pub fn longest_reply(&self) -> usize {
        match self.client_output_buffer_limit.normal.hard {
            0 => self.proto_max_bulk_len.saturating_mul(4).max(2 << 30),
            // A batch of requests makes some output before any of it is sent.
            hard => (hard as usize).max(1 << 20),
        }
    }

    /// How many worker threads to run: `threads`, or the cores available.
    pub fn worker_threads(&self) -> usize {
        match self.threads {
            0 => rt::available_parallelism().map_or(1, usize::from),
            threads => threads,
        }
    }
}

/// Builds [`Settings`] and `ROWS`. A row is its help, then
/// `field: Type = "default", Syntax, Change` and any `, "alias"`. Its name is the field's.
macro_rules! settings {
    ($($section:literal for $scope:ident {$(
        $(#[doc = $help:literal])+
        $field:ident: $type:ty = $default:literal, $syntax:expr, $change:ident $(, $alias:literal)*;
    )+})+) => {
        /// The value of every setting. `Default` gives those of a node.
        #[derive(Clone, Debug, PartialEq)]
        pub struct Settings {
            $($($(#[doc = $help])+ pub $field: $type,)+)+
            /// Public only so that `Settings { port, ..Settings::default() }` can be written.
            #[doc(hidden)]
            pub extras: row::Extras,
        }

        impl Default for Settings {
            fn default() -> Self {
                Self {
                    $($($field: row::default_of::<$type, _>($syntax, $default),)+)+
                    extras: row::Extras::default(),
                }
            }
        }

        pub(super) static ROWS: LazyLock<Vec<row::Row>> = LazyLock::new(|| vec![$($(row::Row {
            name: stringify!($field).replace('_', "-"),
            aliases: &[$($alias),*],
            section: $section,
            help: concat!($($help),+).trim_ascii(),
            form: Syntax::<$type>::describe(&$syntax),
            scope: row::Scope::$scope,
            change: row::Change::$change,
            is_list: row::is_list::<$type, _>(&$syntax),
            read: |settings, words| {
                settings.$field = $syntax.read(words, Some(&settings.$field))?;
                Ok(())
            },
            write: |settings| $syntax.write(&settings.$field),
        },)+)+]);
    };
}

pub(super) use settings;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_value_reads_back_as_it_is_shown() {
        let mut settings = Settings::default();
        for row in ROWS.iter() {
            let value = row.value(&settings);
            assert_eq!(row.set(&mut settings, &value), Ok(()), "{}", row.name);
        }
        assert_eq!(settings, Settings::default());
    }
}
