//! The error replies of commands.

use std::borrow::Cow;
use std::fmt::Display;

use super::{Args, Argument};

/// What a command's handler returns. On an error, whatever it wrote to the reply is taken back.
pub type Result<T = ()> = std::result::Result<T, Error>;

/// An error reply: a code in capitals, then a message. Clients match on both, so the texts are
/// those of Redis.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(Cow<'static, str>);

#[allow(missing_docs, reason = "each message says it all")]
impl Error {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const NOT_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_POSITIVE: Self = Self::fixed("ERR value is out of range, must be positive");
    pub const NOT_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const NO_AUTH: Self = Self::fixed("NOAUTH Authentication required.");
    pub const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
}

impl Error {
    /// An error with a constant text, which starts with its code.
    pub const fn fixed(text: &'static str) -> Self {
        Self(Cow::Borrowed(text))
    }

    /// An error whose text starts with its code.
    pub fn new(text: impl Into<String>) -> Self {
        Self(Cow::Owned(text.into()))
    }

    /// An error with the general code `ERR`.
    pub fn err(message: impl Display) -> Self {
        Self::new(format!("ERR {message}"))
    }

    /// A request has too few or too many arguments.
    pub fn arity(command: &str) -> Self {
        Self::err(format_args!("wrong number of arguments for '{command}' command"))
    }

    /// A subcommand's arguments fit none of its forms.
    pub fn subcommand_syntax(request: Args<'_>) -> Self {
        let [container, name] = [0, 1].map(|at| request[at][..request[at].len().min(128)].text());
        let container = container.to_uppercase();
        Self::err(format_args!(
            "unknown subcommand or wrong number of arguments for '{name}'. Try {container} HELP."
        ))
    }

    /// The whole text, code included.
    pub fn message(&self) -> &str {
        &self.0
    }

    /// The first word.
    pub fn code(&self) -> &str {
        self.0.split(' ').next().unwrap_or_default()
    }
}
