//! Lua's values as the words of a command.

use smallvec::SmallVec;
use standfast_core::command::{Args, Error, Result};
use standfast_core::number::FloatText;

const NONE: Error =
    Error::fixed("ERR Please specify at least one argument for this redis lib call");
const WRONG_TYPE: Error =
    Error::fixed("ERR Lua redis lib command arguments must be strings or integers");

pub(super) enum Word<S> {
    String(S),
    Number(FloatText),
}

impl<S> Word<S> {
    /// `-amount` must be an integer even if the amount is zero.
    pub(super) fn number(number: f64) -> Self {
        Self::Number(FloatText::new(number + 0.0))
    }
}

/// Calls `act` with a command's words. `None` stands for a value that cannot be one.
#[inline]
pub(super) fn with_words<S: AsRef<[u8]>, T>(
    values: impl Iterator<Item = Option<Word<S>>>,
    act: impl FnOnce(Args) -> Result<T>,
) -> Result<T> {
    let mut held = SmallVec::<[_; 8]>::new();
    for value in values {
        let Some(word) = value else { return Err(WRONG_TYPE) };
        held.push(word);
    }
    let words = held.iter().map(|word| match word {
        Word::String(bytes) => bytes.as_ref(),
        Word::Number(text) => text.as_bytes(),
    });
    if held.is_empty() { Err(NONE) } else { act(&words.collect::<SmallVec<[_; 8]>>()) }
}
