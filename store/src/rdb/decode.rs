//! Reads values, in every encoding.

use standfast_core::number::parse_float;
use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;

use super::error::{Cause, Result, ensure};
use super::format::{LATEST_FIELD_EXPIRY, Version, kind};
use super::input::Input;
use super::packed::{Element, Packing};
use super::stream;
use crate::table::Entry;
use crate::value::list::End;
use crate::value::{Hash, List, Set, SortedSet, Value, ValueRef};

/// A string of this size keeps the buffer that it was read into.
const LARGE: usize = 1 << 16;
const BAD_EXPIRY: Cause = Cause::Damaged("a hash field's expiry is not a time");

/// Makes values, in whichever form this node's settings prefer.
pub(super) struct Decoder<'a> {
    pub(super) version: Version,
    settings: &'a Settings,
    /// Room for an element and its value, kept from one to the next.
    first: Vec<u8>,
    second: Vec<u8>,
}

impl<'a> Decoder<'a> {
    pub(super) fn new(version: Version, settings: &'a Settings) -> Self {
        Self { version, settings, first: Vec::new(), second: Vec::new() }
    }

    #[inline]
    pub(super) fn entry(
        &mut self,
        input: &mut Input<'_>,
        kind: u8,
        key: &[u8],
        expiry: Option<UnixMillis>,
    ) -> Result<Entry> {
        let value = if kind != kind::STRING {
            self.collection(input, kind)?
        } else if input.string(&mut self.first)?.len() < LARGE {
            return Ok(Entry::string(key, &self.first, expiry));
        } else {
            self.first.shrink_to_fit();
            Value::String(std::mem::take(&mut self.first))
        };
        let is_empty = value.view().elements() == 0 && !matches!(value.view(), ValueRef::Stream(_));
        ensure(!is_empty, "a collection is empty").map(|()| Entry::object(key, value, expiry))
    }

    fn collection(&mut self, input: &mut Input<'_>, kind: u8) -> Result<Value> {
        use Packing::{Intset, Listpack, Ziplist, Zipmap};
        Ok(match kind {
            kind::LIST | kind::LIST_ZIPLIST | kind::LIST_QUICKLIST_1 | kind::LIST_QUICKLIST_2 => {
                self.list(input, kind)?.into()
            }
            kind::SET => self.set(input)?.into(),
            kind::SET_INTSET => self.packed_set(input, Intset)?.into(),
            kind::SET_LISTPACK => self.packed_set(input, Listpack)?.into(),
            kind::ZSET | kind::ZSET_TEXT_SCORES => self.sorted_set(input, kind)?.into(),
            kind::ZSET_ZIPLIST => self.packed_sorted_set(input, Ziplist)?.into(),
            kind::ZSET_LISTPACK => self.packed_sorted_set(input, Listpack)?.into(),
            kind::HASH | kind::HASH_EXPIRING_EARLY | kind::HASH_EXPIRING => {
                self.hash(input, kind)?.into()
            }
            kind::HASH_ZIPMAP => self.packed_hash::<2>(input, Zipmap)?.into(),
            kind::HASH_ZIPLIST => self.packed_hash::<2>(input, Ziplist)?.into(),
            kind::HASH_LISTPACK => self.packed_hash::<2>(input, Listpack)?.into(),
            kind::HASH_EXPIRING_LISTPACK_EARLY => self.packed_hash::<3>(input, Listpack)?.into(),
            kind::HASH_EXPIRING_LISTPACK => {
                let _earliest = input.millis()?;
                self.packed_hash::<3>(input, Listpack)?.into()
            }
            kind::STREAM_1 | kind::STREAM_2 | kind::STREAM_3 | kind::STREAM_4 | kind::STREAM_5 => {
                stream::read(input, kind)?.into()
            }
            kind::ARRAY => {
                return Err(Cause::unsupported(
                    "Standfast has no arrays; delete the keys of that type in Redis, and save again",
                ));
            }
            kind::MODULE | kind::MODULE_PRERELEASE => return Err(Cause::module_data()),
            _ => return Err(Cause::Damaged("a value is of an unknown type")),
        })
    }

    fn list(&mut self, input: &mut Input<'_>, kind: u8) -> Result<List> {
        let mut list = List::default();
        for _ in 0..if kind == kind::LIST_ZIPLIST { 1 } else { input.length()? } {
            let packing = match kind {
                kind::LIST => None,
                kind::LIST_QUICKLIST_2 => match input.length()? {
                    1 => None,
                    2 => Some(Packing::Listpack),
                    _ => return Err(Cause::Damaged("a part of a list has an unknown form")),
                },
                _ => Some(Packing::Ziplist),
            };
            let part = input.string(&mut self.first)?;
            let mut push = |element: &[u8]| list.push(End::Back, element, self.settings);
            match packing {
                Some(packing) => packing.unpack(part)?.iter().for_each(|e| push(&e.to_text())),
                None => push(part),
            }
        }
        Ok(list)
    }

    fn set(&mut self, input: &mut Input<'_>) -> Result<Set> {
        let mut set = Set::default();
        for _ in 0..input.length()? {
            is_new(set.insert(input.string(&mut self.first)?, self.settings))?;
        }
        Ok(set)
    }

    fn packed_set(&mut self, input: &mut Input<'_>, packing: Packing) -> Result<Set> {
        let mut set = Set::default();
        for member in packing.unpack(input.string(&mut self.first)?)? {
            is_new(set.insert(&member.to_text(), self.settings))?;
        }
        Ok(set)
    }

    fn sorted_set(&mut self, input: &mut Input<'_>, kind: u8) -> Result<SortedSet> {
        let mut set = SortedSet::default();
        for _ in 0..input.length()? {
            let member = input.string(&mut self.first)?;
            let score = match kind {
                kind::ZSET => Some(f64::from_le_bytes(input.array()?)),
                _ => text_score(input, &mut self.second)?,
            };
            add_scored(&mut set, member, score, self.settings)?;
        }
        Ok(set)
    }

    fn packed_sorted_set(&mut self, input: &mut Input<'_>, packing: Packing) -> Result<SortedSet> {
        let mut set = SortedSet::default();
        for [member, score] in tuples(&packing.unpack(input.string(&mut self.first)?)?)? {
            add_scored(&mut set, &member.to_text(), score.float(), self.settings)?;
        }
        Ok(set)
    }

    fn hash(&mut self, input: &mut Input<'_>, kind: u8) -> Result<Hash> {
        let is_valkey = kind == kind::HASH_EXPIRING_EARLY && self.version == Version::VALKEY_9;
        // Redis puts a field's expiry before it, as a distance from this time. Zero is none.
        let origin = match kind {
            kind::HASH_EXPIRING => Some(input.millis()?.saturating_sub(1)),
            kind::HASH_EXPIRING_EARLY if !is_valkey => Some(0),
            _ => None,
        };
        let mut hash = Hash::default();
        for _ in 0..input.length()? {
            let mut expiry = match origin {
                Some(origin) => Some(input.length()?)
                    .filter(|&distance| distance != 0)
                    .map(|distance| origin.saturating_add_unsigned(distance)),
                None => None,
            };
            let (name, value) = (input.string(&mut self.first)?, input.string(&mut self.second)?);
            if is_valkey {
                expiry = Some(input.millis()?).filter(|&millis| millis != -1);
            }
            add_field(&mut hash, name, value, expiry, self.settings)?;
        }
        Ok(hash)
    }

    /// Each field is a name, a value and, if `N` is three, an expiry or zero.
    fn packed_hash<const N: usize>(&mut self, input: &mut Input, packing: Packing) -> Result<Hash> {
        let mut hash = Hash::default();
        for field in tuples::<N>(&packing.unpack(input.string(&mut self.first)?)?)? {
            let expiry = field.get(2).map_or(Some(0), |e| e.integer()).ok_or(BAD_EXPIRY)?;
            let (name, value) = (field[0].to_text(), field[1].to_text());
            add_field(&mut hash, &name, &value, (expiry != 0).then_some(expiry), self.settings)?;
        }
        Ok(hash)
    }
}

fn tuples<'e, const N: usize>(elements: &'e [Element<'e>]) -> Result<&'e [[Element<'e>; N]]> {
    let (tuples, rest) = elements.as_chunks();
    ensure(rest.is_empty(), "an element lacks its value").map(|()| tuples)
}

fn is_new(inserted: bool) -> Result {
    ensure(inserted, "a member or field appears twice")
}

/// A score as a length and that many characters. The highest lengths stand for special values.
fn text_score(input: &mut Input<'_>, text: &mut Vec<u8>) -> Result<Option<f64>> {
    Ok(match input.byte()? {
        253 => None,
        254 => Some(f64::INFINITY),
        255 => Some(f64::NEG_INFINITY),
        len => {
            text.clear();
            input.append(len.into(), text)?;
            parse_float(text)
        }
    })
}

fn add_scored(set: &mut SortedSet, member: &[u8], score: Option<f64>, limits: &Settings) -> Result {
    let score = score.filter(|s| !s.is_nan()).ok_or(Cause::Damaged("a score is not a number"))?;
    is_new(set.insert(member, score, limits).is_none())
}

fn add_field(
    hash: &mut Hash,
    name: &[u8],
    value: &[u8],
    expiry: Option<i64>,
    settings: &Settings,
) -> Result {
    is_new(hash.insert(name, value, settings))?;
    match expiry {
        Some(..0) => return Err(BAD_EXPIRY),
        Some(millis) => {
            hash.set_expiry(name, Some(UnixMillis(millis.clamp(1, LATEST_FIELD_EXPIRY))))
        }
        None => {}
    }
    Ok(())
}
