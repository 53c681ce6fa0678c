//! Why a file or a payload cannot be loaded.

use std::io;

pub(super) type Result<T = ()> = std::result::Result<T, Cause>;

/// A file that cannot be loaded.
#[derive(Debug, thiserror::Error)]
#[error("at offset {offset}: {cause}")]
pub struct LoadError {
    /// How many bytes had been read when the fault showed.
    pub offset: u64,
    /// Where the last whole record ends, if the fault is known to lie beyond it.
    pub intact: Option<u64>,
    /// The fault.
    pub cause: Cause,
}

/// What is wrong with a file.
#[derive(Debug, thiserror::Error)]
pub enum Cause {
    /// It cannot be read.
    #[error("{0}")]
    Io(#[from] io::Error),
    /// It ends too soon.
    #[error("the data is cut short")]
    Truncated,
    /// It breaks the format's rules.
    #[error("damaged data: {0}")]
    Damaged(&'static str),
    /// It may be sound, but holds something that this node cannot keep.
    #[error("{0}")]
    Unsupported(Box<str>),
}

impl Cause {
    pub(super) fn unsupported(message: impl Into<Box<str>>) -> Self {
        Self::Unsupported(message.into())
    }

    pub(super) fn module_data() -> Self {
        Self::unsupported(
            "this is data of a Redis module, which Standfast cannot run; \
             delete the module's keys in Redis, unload it, and save again",
        )
    }
}

/// Reports `damage` unless a rule `holds`.
pub(super) fn ensure(holds: bool, damage: &'static str) -> Result {
    if holds { Ok(()) } else { Err(Cause::Damaged(damage)) }
}
