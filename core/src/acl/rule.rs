//! The words in which rights are written, and what can be wrong with them.

use crate::command::{Argument, Table};
use crate::settings::{NewChannels, Word};

/// Why a rule cannot be followed. The texts are those of Redis.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Fault {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownCommand,
    #[error("Allowing first-arg of a subcommand is not supported")]
    FirstArgumentOfSubcommand,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
         have any effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does \
         not have any effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal \
         characters"
    )]
    BadHash,
    #[error("Unmatched parenthesis in selector definition")]
    OpenSelector,
}

/// A rule that cannot be followed. It may be a password, so it has no `Debug`.
pub(super) struct BadRule {
    pub rule: Word,
    pub fault: Fault,
}

impl BadRule {
    /// For a log. A rule is quoted only if it cannot be a password, even a mistyped one.
    pub(super) fn redacted(&self) -> String {
        match self.fault {
            Fault::UnknownCommand => {
                format!("Error in applying operation '{}': {}", self.rule.text(), self.fault)
            }
            fault => fault.to_string(),
        }
    }
}

/// What the meaning of a rule depends on.
#[derive(Clone, Copy)]
pub(super) struct RuleContext<'a> {
    pub new_channels: NewChannels,
    /// The commands that a rule may name. They are not known yet while settings are read.
    pub commands: Option<&'a Table<()>>,
}

/// Whether a name or a pattern stays one word in a file.
pub(super) fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0b))
}

pub(super) fn split(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// Makes one rule of each selector whose parentheses span several words.
pub(super) fn join_selectors(words: &[impl AsRef<[u8]>]) -> Result<Vec<Word>, BadRule> {
    let (mut words, mut rules) = (words.iter().map(AsRef::as_ref), Vec::new());
    while let Some(first) = words.next() {
        let mut rule = first.to_vec();
        while rule.starts_with(b"(") && !rule.ends_with(b")") {
            let open = || BadRule { rule: first.to_vec(), fault: Fault::OpenSelector };
            rule.extend([b" ", words.next().ok_or_else(open)?].concat());
        }
        rules.push(rule);
    }
    Ok(rules)
}
