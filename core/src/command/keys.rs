//! Where a command's keys are among its arguments.

use std::ops::Range;

use super::Args;
use crate::number::parse_integer;

/// What a command does with a key, in the terms of Redis's key specifications.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Looks only at its type, length or existence, like `STRLEN`.
    Inspect,
    /// Returns or copies its data, like `GET`.
    Read,
    /// Adds data without returning any, like `LPUSH`.
    Insert,
    /// Changes data without returning any, like `HSET`.
    Update,
    /// Changes data and returns some, like `INCR`.
    ReadUpdate,
    /// Removes data without returning any, like `HDEL`.
    Delete,
    /// Removes data and returns it, like `LPOP`.
    ReadDelete,
    /// Replaces the whole value, like `MSET`.
    Overwrite,
    /// Deletes the key, like `DEL`.
    Remove,
    /// Is no key, but is routed like one: a shard channel.
    Channel,
}

impl Access {
    /// The flags that `COMMAND` shows.
    pub fn flags(self) -> &'static [&'static str] {
        match self {
            Self::Inspect => &["RO"],
            Self::Read => &["RO", "access"],
            Self::Insert => &["RW", "insert"],
            Self::Update => &["RW", "update"],
            Self::ReadUpdate => &["RW", "access", "update"],
            Self::Delete => &["RW", "delete"],
            Self::ReadDelete => &["RW", "access", "delete"],
            Self::Overwrite => &["OW", "update"],
            Self::Remove => &["RM", "delete"],
            Self::Channel => &["not_key"],
        }
    }
}

/// A rule that finds keys in a request. The command's name is at index 0.
#[derive(Clone, Copy, Debug)]
pub enum KeyPosition {
    /// One key.
    At(usize),
    /// Every argument from this one on.
    From(usize),
    /// Every argument from this one on but the last, which is a timeout.
    FromUntilLast(usize),
    /// Every other argument from this one on.
    Pairs(usize),
    /// This argument counts the keys that follow it.
    CountedBy(usize),
    /// The keys move with the options, and a function finds them.
    Found(fn(Args<'_>) -> Range<usize>),
}

/// A keyword that keys follow, and the index at which a client starts to look for it.
#[derive(Clone, Copy, Debug)]
pub enum Keyword {
    /// One key follows.
    One(&'static str, usize),
    /// Half of the remaining arguments are keys.
    Half(&'static str, usize),
    /// All the remaining arguments are keys. The search goes backwards, from the last but one.
    Rest(&'static str),
    /// Without any keyword, the key is at this index.
    Absent(usize),
}

/// Some keys of a command, and what it does with them.
#[derive(Clone, Copy, Debug)]
pub struct Keys {
    /// Where they are.
    pub position: KeyPosition,
    /// What happens to them.
    pub access: Access,
}

impl Keys {
    /// The keys in a request. A malformed request has none; its handler says what is wrong.
    #[inline]
    pub fn find<'a>(&self, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let (range, step) = match self.position {
            KeyPosition::At(index) => (index..index + 1, 1),
            KeyPosition::From(first) => (first..args.len(), 1),
            KeyPosition::FromUntilLast(first) => (first..args.len().saturating_sub(1), 1),
            KeyPosition::Pairs(first) => (first..args.len(), 2),
            KeyPosition::CountedBy(index) => {
                let count = args.get(index).and_then(|count| parse_integer(count)).unwrap_or(0);
                (index + 1..index + 1 + count.max(0) as usize, 1)
            }
            KeyPosition::Found(find) => (find(args), 1),
        };
        args.get(range).unwrap_or_default().iter().step_by(step).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(position: KeyPosition, request: &str) -> String {
        let args: Vec<_> = request.split(' ').map(str::as_bytes).collect();
        let keys = Keys { position, access: Access::Read };
        keys.find(&args).map(String::from_utf8_lossy).collect()
    }

    #[test]
    fn each_rule_finds_its_keys() {
        assert_eq!(found(KeyPosition::Pairs(1), "mset a 1 b 2"), "ab");
        assert_eq!(found(KeyPosition::FromUntilLast(1), "blpop a b 0"), "ab");
        assert_eq!(found(KeyPosition::CountedBy(1), "zunion 2 a b withscores"), "ab");
    }

    #[test]
    fn a_count_beyond_the_request_finds_none() {
        for count in ["3", "-1", "x", "9223372036854775807"] {
            assert_eq!(found(KeyPosition::CountedBy(1), &format!("zunion {count} a b")), "");
        }
    }
}
