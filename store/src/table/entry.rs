//! A key, its value and its expiry in one allocation.
//!
//! ```text
//! | header: 8 | expiry: 8, optional | Value, unless inline | key | inline string |
//! ```
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::NonNull;
use std::{fmt, slice};

use standfast_core::time::UnixMillis;

use super::prefetch;
use crate::value::{Value, ValueRef};

const _: () = assert!(usize::BITS == 64, "an entry keeps its tag in the top of a 64-bit pointer");
const _: () = assert!(align_of::<Value>() <= ALIGN && size_of::<Header>() == ALIGN);

const ALIGN: usize = 8;
const TAG_SHIFT: u32 = 48;
const ADDRESS: usize = (1 << TAG_SHIFT) - 1;

const INLINE: u32 = 1;
const EXPIRES: u32 = 1 << 1;
const MARK: u32 = 1 << 2;
const USAGE_SHIFT: u32 = 8;

#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    /// The flags above, and 24 bits of usage for eviction.
    meta: u32,
    /// The key's length. If `INLINE`, that is the low half, and the string's is the high half.
    lengths: u32,
}

impl Header {
    fn has(self, flag: u32) -> bool {
        self.meta & flag != 0
    }

    fn key_len(self) -> usize {
        (if self.has(INLINE) { self.lengths & 0xffff } else { self.lengths }) as usize
    }

    fn inline_len(self) -> usize {
        (if self.has(INLINE) { self.lengths >> 16 } else { 0 }) as usize
    }

    fn value_offset(self) -> usize {
        size_of::<Self>() + if self.has(EXPIRES) { size_of::<UnixMillis>() } else { 0 }
    }

    fn key_offset(self) -> usize {
        self.value_offset() + if self.has(INLINE) { 0 } else { size_of::<Value>() }
    }

    fn layout(self) -> Layout {
        let size = self.key_offset() + self.key_len() + self.inline_len();
        Layout::from_size_align(size, ALIGN).expect("32-bit lengths cannot overflow a layout")
    }
}

/// An owning pointer to a key with its value, and an optional expiry.
///
/// The pointer's top 16 bits carry a tag for the table that holds the entry, so a lookup can pass
/// over other keys without touching their memory. Like a `Cell`, an entry is not `Sync`: its usage
/// changes through shared references.
pub(crate) struct Entry(NonNull<u8>);

// SAFETY: an entry owns its allocation as a `Box` does, and holds only bytes and a `Value`.
unsafe impl Send for Entry {}

impl Entry {
    /// A key with a string value.
    #[inline]
    pub(crate) fn string(key: &[u8], string: &[u8], expiry: Option<UnixMillis>) -> Self {
        let (Ok(key_len), Ok(len)) = (u16::try_from(key.len()), u16::try_from(string.len())) else {
            return Self::object(key, Value::String(string.to_vec()), expiry);
        };
        let header = Header { meta: INLINE, lengths: u32::from(key_len) | u32::from(len) << 16 };
        // SAFETY: the header gives the key's length, and reserves `len` bytes after the key.
        unsafe {
            let entry = Self::allocate(header, key, expiry);
            entry.inline_start().copy_from_nonoverlapping(string.as_ptr(), string.len());
            entry
        }
    }

    /// A key with a value of any type.
    pub(crate) fn object(key: &[u8], value: Value, expiry: Option<UnixMillis>) -> Self {
        let lengths = u32::try_from(key.len()).expect("keys are limited to 4 GB");
        // SAFETY: the header gives the key's length, and reserves room for a `Value`.
        unsafe {
            let entry = Self::allocate(Header { meta: 0, lengths }, key, expiry);
            entry.value_start().write(value);
            entry
        }
    }

    /// # Safety
    ///
    /// `header` must give the length of `key`, and the caller must initialise the value.
    #[inline]
    unsafe fn allocate(mut header: Header, key: &[u8], expiry: Option<UnixMillis>) -> Self {
        header.meta |= if expiry.is_some() { EXPIRES } else { 0 };
        // SAFETY: the layout is never empty, and has aligned room for each part that is written.
        unsafe {
            let Some(base) = NonNull::new(alloc::alloc(header.layout())) else {
                alloc::handle_alloc_error(header.layout())
            };
            assert!(base.addr().get() <= ADDRESS, "the heap lies beyond 48-bit addresses");
            base.cast().write(header);
            if let Some(expiry) = expiry {
                base.add(size_of::<Header>()).cast().write(expiry);
            }
            let key_start = base.add(header.key_offset()).as_ptr();
            key_start.copy_from_nonoverlapping(key.as_ptr(), key.len());
            Self(base)
        }
    }

    #[inline]
    fn at(&self, offset: usize) -> *mut u8 {
        self.0.as_ptr().map_addr(|tagged| tagged & ADDRESS).wrapping_add(offset)
    }

    #[inline]
    fn header(&self) -> Header {
        // SAFETY: the allocation starts with an initialised header.
        unsafe { self.at(0).cast::<Header>().read() }
    }

    /// Replaces the bits of `mask`, which must leave out the flags that decide the layout.
    #[inline]
    fn set_meta(&self, mask: u32, bits: u32) {
        let old = self.header();
        let meta = old.meta & !mask | bits & mask;
        // Writing an unchanged value would still take the cache line from other cores.
        if meta != old.meta {
            // SAFETY: no other thread has the entry, nothing refers to the header, and it
            // describes the same layout as before.
            unsafe { self.at(0).cast::<Header>().write(Header { meta, ..old }) }
        }
    }

    #[inline]
    fn value_start(&self) -> *mut Value {
        self.at(self.header().value_offset()).cast()
    }

    #[inline]
    fn inline_start(&self) -> *mut u8 {
        self.at(self.header().key_offset() + self.header().key_len())
    }

    /// The key.
    #[inline]
    pub(crate) fn key(&self) -> &[u8] {
        let header = self.header();
        // SAFETY: `allocate` put this many bytes there.
        unsafe { slice::from_raw_parts(self.at(header.key_offset()), header.key_len()) }
    }

    /// The value.
    #[inline]
    pub(crate) fn value(&self) -> ValueRef<'_> {
        let header = self.header();
        // SAFETY: the flag says which of the two the constructor initialised.
        unsafe {
            if header.has(INLINE) {
                ValueRef::String(slice::from_raw_parts(self.inline_start(), header.inline_len()))
            } else {
                (*self.value_start()).view()
            }
        }
    }

    /// Whether the value is a string that shares the key's allocation.
    #[inline]
    pub(crate) fn is_inline(&self) -> bool {
        self.header().has(INLINE)
    }

    /// The value, to change. An inline string first moves to a buffer of its own, which can grow.
    #[inline]
    pub(crate) fn value_mut(&mut self) -> &mut Value {
        if self.is_inline() {
            self.move_string_out();
        }
        // SAFETY: the entry is not inline, so it holds a `Value`, and we have it exclusively.
        unsafe { &mut *self.value_start() }
    }

    #[cold]
    fn move_string_out(&mut self) {
        self.replace(Self::object(self.key(), self.value().to_value(), self.expiry()));
    }

    /// Replaces the value with a string, and keeps the expiry. An inline string of the same length
    /// is overwritten where it is.
    #[inline]
    pub(crate) fn set_string(&mut self, string: &[u8]) {
        if self.is_inline() && self.header().inline_len() == string.len() {
            // SAFETY: the lengths match, and `string` cannot borrow from an exclusive `self`.
            unsafe { self.inline_start().copy_from_nonoverlapping(string.as_ptr(), string.len()) }
        } else {
            self.replace(Self::string(self.key(), string, self.expiry()));
        }
    }

    /// The same value and expiry under another key.
    pub(crate) fn renamed(mut self, key: &[u8]) -> Self {
        self.remake(Some(key), self.expiry());
        self
    }

    fn remake(&mut self, key: Option<&[u8]>, expiry: Option<UnixMillis>) {
        let remade = match self.value() {
            ValueRef::String(string) if self.is_inline() => {
                Self::string(key.unwrap_or(self.key()), string, expiry)
            }
            _ => {
                let value = std::mem::replace(self.value_mut(), Value::String(Vec::new()));
                Self::object(key.unwrap_or(self.key()), value, expiry)
            }
        };
        self.replace(remade);
    }

    /// Becomes `new`, but keeps the tag, the mark and the usage.
    fn replace(&mut self, mut new: Self) {
        new.set_tag(self.tag());
        new.set_meta(!(INLINE | EXPIRES), self.header().meta);
        *self = new;
    }

    /// When the key expires.
    #[inline]
    pub(crate) fn expiry(&self) -> Option<UnixMillis> {
        // SAFETY: with the flag set, an expiry follows the header.
        let read = || unsafe { self.at(size_of::<Header>()).cast::<UnixMillis>().read() };
        self.header().has(EXPIRES).then(read)
    }

    /// Only the table may do this, because it keeps track of its entries' expiry.
    pub(super) fn set_expiry(&mut self, expiry: Option<UnixMillis>) {
        match (self.expiry(), expiry) {
            (None, None) => {}
            // SAFETY: the entry has an expiry, so there is room for one.
            (Some(_), Some(expiry)) => unsafe {
                self.at(size_of::<Header>()).cast::<UnixMillis>().write(expiry);
            },
            _ => self.remake(None, expiry),
        }
    }

    /// The next time at which the key, or a part of its value, expires.
    #[inline]
    pub(crate) fn deadline(&self) -> UnixMillis {
        self.expiry().unwrap_or(UnixMillis::NEVER).min(self.value().deadline())
    }

    /// The bit by which a snapshot tells whether it has this entry already.
    #[inline]
    pub(crate) fn mark(&self) -> bool {
        self.header().has(MARK)
    }

    #[inline]
    pub(crate) fn set_mark(&mut self, mark: bool) {
        self.set_meta(MARK, if mark { MARK } else { 0 });
    }

    /// 24 bits that say how recently or how often the key was used.
    #[inline]
    pub(crate) fn usage(&self) -> u32 {
        self.header().meta >> USAGE_SHIFT
    }

    #[inline]
    pub(crate) fn set_usage(&self, usage: u32) {
        self.set_meta(u32::MAX << USAGE_SHIFT, usage << USAGE_SHIFT);
    }

    /// The size of the entry's own allocation.
    pub(crate) fn size(&self) -> usize {
        self.header().layout().size()
    }

    /// About how many bytes the entry takes, with its value and its share of a table's slots.
    pub(crate) fn footprint(&self) -> usize {
        let apart = if self.is_inline() { 0 } else { self.value().heap_size() };
        self.size() + apart + size_of::<Self>() * 10 / 7
    }

    #[inline]
    pub(crate) fn tag(&self) -> u16 {
        (self.0.addr().get() >> TAG_SHIFT) as u16
    }

    /// Whether a slot holds an entry with a smaller tag, found without a branch.
    #[inline(always)]
    pub(super) fn precedes(slot: Option<&Self>, tag: u16) -> bool {
        let bits = slot.map_or(0, |entry| entry.0.addr().get());
        bits.wrapping_sub(1) < (usize::from(tag) << TAG_SHIFT).saturating_sub(1)
    }

    /// An entry that is in a table must keep the tag that the table gave it.
    #[inline]
    pub(crate) fn set_tag(&mut self, tag: u16) {
        let tagged = self.at(0).map_addr(|address| address | usize::from(tag) << TAG_SHIFT);
        self.0 = NonNull::new(tagged).expect("an allocation is never at address zero");
    }

    /// Starts loading the entry into the cache. A small one may straddle two lines.
    #[inline]
    pub(crate) fn prefetch(&self) {
        prefetch(self.at(0));
        prefetch(self.at(63));
    }
}

impl Clone for Entry {
    fn clone(&self) -> Self {
        let mut copy = match self.value() {
            ValueRef::String(string) => Self::string(self.key(), string, self.expiry()),
            other => Self::object(self.key(), other.to_value(), self.expiry()),
        };
        copy.set_tag(self.tag());
        copy
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let header = self.header();
        // SAFETY: the value is initialised unless inline, and the header gives the same layout as
        // when it was allocated.
        unsafe {
            if !header.has(INLINE) {
                self.value_start().drop_in_place();
            }
            alloc::dealloc(self.at(0), header.layout());
        }
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} => {:?}", self.key().escape_ascii(), self.value())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_survives_every_change_of_shape() {
        let lengths = [0, 5, 65_535, 65_536];
        for (key_len, len) in lengths.into_iter().flat_map(|a| lengths.map(|b| (a, b))) {
            let (key, string) = (vec![b'k'; key_len], vec![b'v'; len]);
            let mut entry = Entry::string(&key, b"first", None);
            entry.set_tag(0xbeef);
            entry.set_mark(true);
            entry.set_usage(0xab_cdef);
            let check = |entry: &Entry, expiry| {
                assert_eq!(entry.key(), key);
                assert_eq!(entry.value().as_string(), Ok(&string[..]));
                assert_eq!(entry.expiry(), expiry);
                assert_eq!((entry.tag(), entry.mark(), entry.usage()), (0xbeef, true, 0xab_cdef));
            };
            entry.set_string(&string);
            for expiry in
                [None, Some(UnixMillis(1)), Some(UnixMillis(2)), None, Some(UnixMillis(3))]
            {
                entry.set_expiry(expiry);
                check(&entry, expiry);
            }
            entry.value_mut();
            check(&entry, Some(UnixMillis(3)));
            assert_eq!(entry.clone().renamed(b"new").key(), b"new");
        }
    }

    #[test]
    fn a_short_string_costs_eight_bytes_more_than_its_text() {
        assert_eq!(Entry::string(b"key", b"value", None).size(), 16);
    }
}
