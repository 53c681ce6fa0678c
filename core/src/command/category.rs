//! The categories by which access rules name many commands at once.

#![allow(missing_docs, reason = "the names are Redis's own")]

use super::{Flags, Group, Spec};

bitflags::bitflags! {
    /// A set of Redis's ACL categories, in the order in which Redis lists them.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Categories {
    /// The category of this name, in any letter case and without its `@`.
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::from_name(&str::from_utf8(name).ok()?.to_ascii_uppercase())
    }

    /// Their names, without the `@`.
    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_lowercase())
    }

    /// Those that a command declares, or else its group's, and those that its flags imply.
    pub(super) fn of(spec: &Spec) -> Self {
        let mut all = spec.categories.unwrap_or_else(|| Self::of_group(spec.group));
        for (flags, category) in [
            (Flags::WRITE, Self::WRITE),
            (Flags::PUBSUB, Self::PUBSUB),
            (Flags::ADMIN, Self::ADMIN),
            (Flags::FAST, Self::FAST),
            (Flags::BLOCKING, Self::BLOCKING),
            (Flags::ADMIN | Flags::DANGEROUS, Self::DANGEROUS),
        ] {
            if spec.flags.intersects(flags) {
                all |= category;
            }
        }
        if spec.flags.contains(Flags::READONLY) && spec.group != Group::Scripting {
            all |= Self::READ;
        }
        if all.contains(Self::FAST) { all } else { all | Self::SLOW }
    }

    fn of_group(group: Group) -> Self {
        match group {
            Group::Generic => Self::KEYSPACE,
            Group::String => Self::STRING,
            Group::Bitmap => Self::BITMAP,
            Group::Hash => Self::HASH,
            Group::List => Self::LIST,
            Group::Set => Self::SET,
            Group::SortedSet => Self::SORTEDSET,
            Group::HyperLogLog => Self::HYPERLOGLOG,
            Group::Geo => Self::GEO,
            Group::Stream => Self::STREAM,
            Group::Transactions => Self::TRANSACTION,
            Group::Scripting => Self::SCRIPTING,
            Group::Connection => Self::CONNECTION,
            Group::PubSub | Group::Server | Group::Cluster | Group::Sentinel => Self::empty(),
        }
    }
}
