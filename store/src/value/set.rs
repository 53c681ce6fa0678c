//! Sets of byte strings.

use std::ops::Deref;

use standfast_core::number::parse_integer;
use standfast_core::settings::Settings;

use super::packed::{Packed, Position};
use crate::table::{Entry, KeyHash, Table};

/// A set. It only ever moves on to a later form.
#[derive(Clone, Debug)]
pub(crate) enum Set {
    /// In numeric order.
    Integers(Box<[i64]>),
    /// In order of insertion.
    Small(Packed),
    Large(Box<Table>),
}

/// The text of a member, which a set of integers has to spell out.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Member<'a> {
    Stored(&'a [u8]),
    Spelled { digits: [u8; 20], len: u8 },
}

impl Member<'_> {
    pub(crate) fn spell(integer: i64) -> Self {
        let (mut buffer, mut digits) = (itoa::Buffer::new(), [0; 20]);
        let text = buffer.format(integer).as_bytes();
        digits[..text.len()].copy_from_slice(text);
        Self::Spelled { digits, len: text.len() as u8 }
    }
}

impl Deref for Member<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Stored(text) => text,
            Self::Spelled { digits, len } => &digits[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for Member<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Default for Set {
    fn default() -> Self {
        Self::Integers(Box::default())
    }
}

impl Set {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Integers(integers) => integers.len(),
            Self::Small(members) => members.len(),
            Self::Large(table) => table.len(),
        }
    }

    pub(crate) fn encoding(&self) -> &'static str {
        match self {
            Self::Integers(_) => "intset",
            Self::Small(_) => "listpack",
            Self::Large(_) => "hashtable",
        }
    }

    pub(crate) fn heap_size(&self) -> usize {
        match self {
            Self::Integers(integers) => size_of_val(&integers[..]),
            Self::Small(members) => members.heap_size(),
            Self::Large(table) => table.estimated_size(),
        }
    }

    pub(crate) fn contains(&self, member: &[u8]) -> bool {
        match self {
            Self::Integers(integers) => index_of(integers, member).is_some(),
            Self::Small(members) => position_of(members, member).is_some(),
            Self::Large(table) => table.get(member).is_some(),
        }
    }

    /// Adds a member, and says whether it is new.
    pub(crate) fn insert(&mut self, member: &[u8], settings: &Settings) -> bool {
        let stays_small = |len| {
            len < settings.set_max_listpack_entries
                && member.len() <= settings.set_max_listpack_value
        };
        match self {
            Self::Integers(integers) => match parse_integer(member) {
                Some(integer) => {
                    let Err(at) = integers.binary_search(&integer) else { return false };
                    *integers = [&integers[..at], &[integer], &integers[at..]].concat().into();
                    if integers.len() > settings.set_max_intset_entries {
                        self.enlarge();
                    }
                    return true;
                }
                None if stays_small(integers.len()) => {
                    let mut members = Packed::default();
                    self.iter().for_each(|member| members.push(&[&member]));
                    *self = Self::Small(members);
                }
                None => self.enlarge(),
            },
            Self::Small(members) if position_of(members, member).is_some() => return false,
            Self::Small(members) if stays_small(members.len()) => {
                members.push(&[member]);
                return true;
            }
            Self::Small(_) => self.enlarge(),
            Self::Large(table) => {
                let hash = KeyHash::of(member);
                let is_new = table.find(hash, member).is_none();
                if is_new {
                    table.insert_new(hash, Entry::string(member, b"", None));
                }
                return is_new;
            }
        }
        self.insert(member, settings)
    }

    fn enlarge(&mut self) {
        let mut table = Box::<Table>::default();
        for member in self.iter() {
            table.insert_new(KeyHash::of(&member), Entry::string(&member, b"", None));
        }
        *self = Self::Large(table);
    }

    /// Removes a member, and says whether it existed.
    pub(crate) fn remove(&mut self, member: &[u8]) -> bool {
        match self {
            Self::Integers(integers) => index_of(integers, member)
                .map(|at| *integers = [&integers[..at], &integers[at + 1..]].concat().into())
                .is_some(),
            Self::Small(members) => {
                position_of(members, member).map(|at| members.splice(at, 1, &[])).is_some()
            }
            Self::Large(table) => table.remove(member).is_some(),
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Member<'_>> + Clone {
        let (integers, small, large): (&[i64], _, _) = match self {
            Self::Integers(integers) => (integers, None, None),
            Self::Small(members) => (&[], Some(members.iter()), None),
            Self::Large(table) => (&[], None, Some(table.iter().map(Entry::key))),
        };
        let stored = small.into_iter().flatten().chain(large.into_iter().flatten());
        integers.iter().copied().map(Member::spell).chain(stored.map(Member::Stored))
    }

    /// Any one member.
    pub(crate) fn random(&self) -> Option<Member<'_>> {
        let index = || fastrand::usize(..self.len().max(1));
        match self {
            Self::Integers(integers) => integers.get(index()).copied().map(Member::spell),
            Self::Small(members) => members.iter().nth(index()).map(Member::Stored),
            Self::Large(table) => table.random().map(|handle| Member::Stored(table[handle].key())),
        }
    }

    /// As [`Table::scan`]. A small set is visited whole.
    pub(crate) fn scan(&self, cursor: u64, count: usize, mut visit: impl FnMut(&[u8])) -> u64 {
        if let Self::Large(table) = self {
            return table.scan(cursor, count, |entry| visit(entry.key()));
        }
        self.iter().for_each(|member| visit(&member));
        0
    }
}

fn index_of(integers: &[i64], member: &[u8]) -> Option<usize> {
    integers.binary_search(&parse_integer(member)?).ok()
}

fn position_of(members: &Packed, member: &[u8]) -> Option<Position> {
    let mut rest = members.iter();
    loop {
        let position = rest.position();
        if rest.next()? == member {
            return Some(position);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_set_in_every_form() {
        let (mut random, settings) = (fastrand::Rng::with_seed(1), Settings::default());
        for (range, suffixes, encoding) in [
            (50, ["", ""], "intset"),
            (20, ["", "x"], "listpack"),
            (900, ["", ""], "hashtable"),
            (200, ["", "x"], "hashtable"),
        ] {
            let (mut set, mut model) = (Set::default(), BTreeSet::new());
            for _ in 0..4_000 {
                let suffix = random.choice(suffixes).unwrap();
                let member = format!("{}{suffix}", random.i32(-range..range)).into_bytes();
                assert_eq!(set.contains(&member), model.contains(&member));
                if random.u8(..3) == 0 {
                    assert_eq!(set.remove(&member), model.remove(&member));
                } else {
                    assert_eq!(set.insert(&member, &settings), model.insert(member));
                }
            }
            assert_eq!((set.encoding(), set.len()), (encoding, model.len()));
            assert_eq!(set.iter().map(|member| member.to_vec()).collect::<BTreeSet<_>>(), model);
            assert!(model.contains(&*set.random().unwrap()));
        }
    }
}
