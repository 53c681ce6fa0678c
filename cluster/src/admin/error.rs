//! Why an operation did not happen.

use standfast_core::address::Address;

/// The result of an administrative operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation did not happen, or stopped half way.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("cannot reach {address}: {cause}")]
    Unreachable { address: Address, cause: String },
    #[error("{address} refused access ({reply}); check --user and --password")]
    Denied { address: Address, reply: String },
    #[error("{address} answered {command} with: {reply}")]
    Rejected { address: Address, command: String, reply: String },
    #[error("{address} gave a reply to {command} that cannot be understood")]
    Unintelligible { address: Address, command: String },
    /// Going on would be unsafe or makes no sense. The text says what to do instead.
    #[error("{0}")]
    Refused(String),
    /// More of the named nodes may yet start.
    #[error("{0}")]
    TooFewAnswer(String),
    #[error("gave up waiting for {0}")]
    TimedOut(String),
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// Whether a server answered with an error that contains `text`.
    pub fn says(&self, text: &str) -> bool {
        matches!(self, Self::Rejected { reply, .. } if reply.contains(text))
    }
}

/// Returns [`Error::Refused`] with a formatted reason.
macro_rules! refuse {
    ($($reason:tt)+) => {
        return Err($crate::admin::Error::Refused(format!($($reason)+)))
    };
}
pub(super) use refuse;
