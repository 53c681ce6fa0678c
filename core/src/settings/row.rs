//! What the table knows of each setting, and the macro that builds the table.

use super::daemon::Daemon;
use super::directive::Word;
use super::syntax::{Parsed, Syntax};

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

/// One setting: a field of the struct `S`.
pub(super) struct Row<S> {
    pub name: String,
    pub aliases: &'static [&'static str],
    pub section: &'static str,
    pub help: &'static str,
    pub form: String,
    pub scope: Scope,
    pub change: Change,
    pub is_list: bool,
    pub read: fn(&mut S, &[Word]) -> Parsed<()>,
    pub write: fn(&S) -> Vec<Vec<Word>>,
}

impl<S> Row<S> {
    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        [&*self.name].into_iter().chain(self.aliases.iter().copied())
    }

    pub(super) fn is_secret(&self) -> bool {
        self.form == "secret"
    }

    /// The value as `CONFIG GET` gives it.
    pub(super) fn value(&self, settings: &S) -> Word {
        (self.write)(settings).concat().join(&b' ')
    }

    /// Sets the value from one argument, as `CONFIG SET` takes it.
    pub(super) fn set(&self, settings: &mut S, value: &[u8]) -> Parsed<()> {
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

/// Builds `Settings` and `ROWS`. A row is its help, then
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
            pub extras: Extras,
        }

        impl Default for Settings {
            fn default() -> Self {
                Self {
                    $($($field: row::default_of::<$type, _>($syntax, $default),)+)+
                    extras: Extras::default(),
                }
            }
        }

        pub(super) static ROWS: LazyLock<Vec<Row>> = LazyLock::new(|| vec![$($(Row {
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
