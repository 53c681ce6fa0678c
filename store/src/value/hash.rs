//! Hashes: fields with values, each of which may expire.

use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;

use super::packed::{Packed, Position};
use crate::table::{Entry, KeyHash, Table};

/// A hash. It returns fields whether they have expired or not.
#[derive(Clone, Debug)]
pub(crate) enum Hash {
    Small(Pairs),
    Large(Box<Table>),
}

/// One field of a hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Field<'a> {
    pub(crate) name: &'a [u8],
    pub(crate) value: &'a [u8],
    pub(crate) expiry: Option<UnixMillis>,
}

impl<'a> Field<'a> {
    #[inline]
    fn of(entry: &'a Entry) -> Self {
        let value = entry.value().as_string().expect("a hash holds only strings");
        Self { name: entry.key(), value, expiry: entry.expiry() }
    }

    /// Whether its time is not yet up at `now`.
    #[inline]
    pub(crate) fn is_alive(&self, now: UnixMillis) -> bool {
        self.expiry.is_none_or(|expiry| expiry >= now)
    }
}

/// Names and values in turn, in order of insertion.
#[derive(Clone, Debug, Default)]
pub(crate) struct Pairs {
    items: Packed,
    /// One for each pair, from the time that any has had an expiry.
    #[expect(clippy::box_collection, reason = "most hashes have none, and pay for one pointer")]
    expiries: Option<Box<Vec<Option<UnixMillis>>>>,
}

/// Where a pair is.
struct Spot {
    index: usize,
    name: Position,
    value: Position,
}

impl Pairs {
    #[inline]
    pub(super) fn prefetch(&self) {
        self.items.prefetch();
    }

    #[inline]
    fn find(&self, wanted: &[u8]) -> Option<Spot> {
        let (mut items, mut index) = (self.items.iter(), 0);
        loop {
            let name = items.position();
            if items.next()? == wanted {
                return Some(Spot { index, name, value: items.position() });
            }
            items.next();
            index += 1;
        }
    }

    fn expiry(&self, index: usize) -> Option<UnixMillis> {
        self.expiries.as_ref()?[index]
    }

    fn set_expiry(&mut self, index: usize, expiry: Option<UnixMillis>) {
        if expiry != self.expiry(index) {
            let len = self.items.len() / 2;
            self.expiries.get_or_insert_with(|| vec![None; len].into())[index] = expiry;
        }
    }

    fn iter(&self) -> impl Iterator<Item = Field<'_>> + Clone {
        let mut items = self.items.iter();
        (0..).map_while(move |index| {
            Some(Field { name: items.next()?, value: items.next()?, expiry: self.expiry(index) })
        })
    }

    fn insert(&mut self, name: &[u8], value: &[u8]) -> bool {
        if let Some(spot) = self.find(name) {
            self.items.splice(spot.value, 1, &[value]);
            self.set_expiry(spot.index, None);
            return false;
        }
        self.items.push(&[name, value]);
        self.expiries.iter_mut().for_each(|expiries| expiries.push(None));
        true
    }

    fn remove(&mut self, spot: &Spot) {
        self.items.splice(spot.name, 2, &[]);
        self.expiries.iter_mut().for_each(|expiries| _ = expiries.remove(spot.index));
    }

    fn to_table(&self) -> Box<Table> {
        let mut table = Box::<Table>::default();
        for Field { name, value, expiry } in self.iter() {
            table.insert_new(KeyHash::of(name), Entry::string(name, value, expiry));
        }
        table
    }
}

impl Default for Hash {
    fn default() -> Self {
        Self::Small(Pairs::default())
    }
}

impl Hash {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Small(pairs) => pairs.items.len() / 2,
            Self::Large(table) => table.len(),
        }
    }

    pub(crate) fn encoding(&self) -> &'static str {
        match self {
            Self::Small(Pairs { expiries: None, .. }) => "listpack",
            Self::Small(_) => "listpackex",
            Self::Large(_) => "hashtable",
        }
    }

    pub(crate) fn heap_size(&self) -> usize {
        match self {
            Self::Small(Pairs { items, expiries }) => {
                items.heap_size() + expiries.as_ref().map_or(0, |all| size_of_val(&all[..]))
            }
            Self::Large(table) => table.estimated_size(),
        }
    }

    #[inline]
    pub(crate) fn get<'a>(&'a self, name: &[u8]) -> Option<Field<'a>> {
        match self {
            Self::Small(pairs) => pairs.iter().find(|field| field.name == name),
            Self::Large(table) => table.get(name).map(Field::of),
        }
    }

    /// Sets a field, which loses any expiry, and says whether it is new.
    #[inline]
    pub(crate) fn insert(&mut self, name: &[u8], value: &[u8], settings: &Settings) -> bool {
        match self {
            Self::Small(pairs) => {
                let is_new = pairs.insert(name, value);
                if name.len().max(value.len()) > settings.hash_max_listpack_value
                    || pairs.items.len() / 2 > settings.hash_max_listpack_entries
                {
                    *self = Self::Large(pairs.to_table());
                }
                is_new
            }
            Self::Large(table) => {
                let hash = KeyHash::of(name);
                let Some(handle) = table.find(hash, name) else {
                    table.insert_new(hash, Entry::string(name, value, None));
                    return true;
                };
                table.set_expiry(handle, None);
                table[handle].set_string(value);
                false
            }
        }
    }

    /// Removes a field, and says whether it existed.
    pub(crate) fn remove(&mut self, name: &[u8]) -> bool {
        match self {
            Self::Small(pairs) => pairs.find(name).map(|spot| pairs.remove(&spot)).is_some(),
            Self::Large(table) => table.remove(name).is_some(),
        }
    }

    /// Sets or clears the expiry of a field, if it exists. If the hash is in the keyspace already,
    /// follow this with [`Db::note_deadline`](crate::Db::note_deadline).
    pub(crate) fn set_expiry(&mut self, name: &[u8], expiry: Option<UnixMillis>) {
        match self {
            Self::Small(pairs) => {
                if let Some(spot) = pairs.find(name) {
                    pairs.set_expiry(spot.index, expiry);
                }
            }
            Self::Large(table) => {
                if let Some(handle) = table.find(KeyHash::of(name), name) {
                    table.set_expiry(handle, expiry);
                }
            }
        }
    }

    /// No field expires before this. It is `NEVER` exactly when no field has an expiry.
    #[inline]
    pub(crate) fn deadline(&self) -> UnixMillis {
        let earliest = match self {
            Self::Small(pairs) => {
                pairs.expiries.as_ref().and_then(|all| all.iter().flatten().min().copied())
            }
            Self::Large(table) => (table.expiring() > 0).then(|| table.earliest_deadline()),
        };
        earliest.unwrap_or(UnixMillis::NEVER)
    }

    /// Removes the fields whose time is up, and returns their names.
    pub(crate) fn remove_expired(&mut self, now: UnixMillis) -> Vec<Box<[u8]>> {
        let mut due = Vec::new();
        match self {
            Self::Small(pairs) => {
                due.extend(pairs.iter().filter(|f| !f.is_alive(now)).map(|f| f.name.into()));
            }
            Self::Large(table) => {
                let mut from = 0;
                while let Some(swept) = table.sweep(now, from) {
                    due.extend(swept.due);
                    from = swept.next;
                }
            }
        }
        // Shrinking may rebuild a table, which notes the deadlines of fields yet to be removed.
        due.iter().for_each(|name| _ = self.remove(name));
        if let Self::Large(table) = self
            && table.earliest_deadline() < now
        {
            due.extend(self.remove_expired(now));
        }
        due
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Field<'_>> + Clone {
        let (small, large) = match self {
            Self::Small(pairs) => (Some(pairs.iter()), None),
            Self::Large(table) => (None, Some(table.iter().map(Field::of))),
        };
        small.into_iter().flatten().chain(large.into_iter().flatten())
    }

    /// Any one field.
    pub(crate) fn random(&self) -> Option<Field<'_>> {
        match self {
            Self::Small(pairs) => pairs.iter().nth(fastrand::usize(..self.len().max(1))),
            Self::Large(table) => table.random().map(|handle| Field::of(&table[handle])),
        }
    }

    /// As [`Table::scan`]. A small hash is visited whole.
    pub(crate) fn scan(&self, cursor: u64, count: usize, mut visit: impl FnMut(Field)) -> u64 {
        match self {
            Self::Small(pairs) => {
                pairs.iter().for_each(visit);
                0
            }
            Self::Large(table) => table.scan(cursor, count, |entry| visit(Field::of(entry))),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_map_in_either_form() {
        let (mut random, settings) = (fastrand::Rng::with_seed(1), Settings::default());
        for (names, encoding) in [(40, "listpackex"), (4_000, "hashtable")] {
            let (mut hash, mut model) = (Hash::default(), BTreeMap::new());
            for step in 1..=20_000 {
                let name = random.u32(..names).to_string().into_bytes();
                match random.u8(..6) {
                    0 => assert_eq!(hash.remove(&name), model.remove(&name).is_some()),
                    1 | 2 => {
                        let expiry = random.bool().then(|| UnixMillis(step + random.i64(0..5_000)));
                        hash.set_expiry(&name, expiry);
                        model.entry(name).and_modify(|(_, old)| *old = expiry);
                    }
                    _ => {
                        let value = vec![random.u8(..); random.usize(..4)];
                        let is_new = hash.insert(&name, &value, &settings);
                        assert_eq!(is_new, model.insert(name, (value, None)).is_none());
                    }
                }
                if step % 2_000 == 0 {
                    let (now, before) = (UnixMillis(step), model.len());
                    model.retain(|_, (_, expiry)| expiry.is_none_or(|expiry| expiry >= now));
                    assert_eq!(hash.remove_expired(now).len(), before - model.len());
                    assert!(hash.deadline() >= now);
                    assert_eq!((hash.len(), hash.iter().count()), (model.len(), model.len()));
                    for (name, (value, expiry)) in &model {
                        assert_eq!(hash.get(name), Some(Field { name, value, expiry: *expiry }));
                    }
                }
            }
            assert_eq!(hash.encoding(), encoding);
        }
    }

    #[test]
    fn a_small_field_costs_two_bytes_more_than_its_text() {
        let (mut hash, settings) = (Hash::default(), Settings::default());
        (0..10).for_each(|n| _ = hash.insert(format!("field{n}").as_bytes(), &[0; 16], &settings));
        assert_eq!(hash.heap_size(), 242);
    }
}
