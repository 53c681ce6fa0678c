//! A run of stream entries, packed in one buffer.
//!
//! It starts with a block of field names, which nearly all entries share. Then each record is a
//! flag byte, then as varints the milliseconds since the chunk's first ID, the sequence number and
//! the size of the body. A body is a block of names, unless it shares them, and then the values.
//! Deleting an entry only flags its record.

use standfast_core::number::parse_integer;
use standfast_core::settings::Settings;

use super::StreamId;

const DELETED: u8 = 1;
const SHARES_NAMES: u8 = 2;

/// When a chunk is full. Zero is no limit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ChunkLimits {
    pub(crate) bytes: usize,
    pub(crate) entries: usize,
}

impl ChunkLimits {
    pub(crate) fn of(settings: &Settings) -> Self {
        Self { bytes: settings.stream_node_max_bytes, entries: settings.stream_node_max_entries }
    }
}

impl Default for ChunkLimits {
    fn default() -> Self {
        Self { bytes: 4096, entries: 100 }
    }
}

/// An entry of a stream.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StreamEntry<'a> {
    pub(crate) id: StreamId,
    /// Whether its names are [`Chunk::names`].
    pub(crate) shares_names: bool,
    names: &'a [u8],
    values: &'a [u8],
}

impl<'a> StreamEntry<'a> {
    /// Its fields, each with its value.
    pub(crate) fn fields(self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone {
        let mut values = self.values;
        names_in(self.names).map(move |name| (name, take_block(&mut values)))
    }
}

/// The names of an entry's fields, or their values.
pub(crate) trait Words<'a>: ExactSizeIterator<Item = &'a [u8]> + Clone {}

impl<'a, I: ExactSizeIterator<Item = &'a [u8]> + Clone> Words<'a> for I {}

#[derive(Clone, Debug)]
pub(crate) struct Chunk {
    bytes: Vec<u8>,
    /// The IDs of the first and last records, deleted or not.
    first: StreamId,
    last: StreamId,
    /// Where the first live record starts.
    head: usize,
    live: usize,
    records: usize,
    /// What these records would take in Redis. Limits apply to this, so that a chunk ends, and
    /// approximate trimming cuts, where it does there.
    nominal_size: usize,
}

/// An entry, live or not, and where it lies.
struct Record<'a> {
    entry: StreamEntry<'a>,
    offset: usize,
    deleted: bool,
}

impl Chunk {
    /// A chunk that has yet to get its `first` entry, and whose entries may share these names.
    pub(crate) fn new<'a>(first: StreamId, names: impl Words<'a>, capacity: usize) -> Self {
        let mut bytes = Vec::with_capacity(capacity);
        put_names(&mut bytes, names.clone());
        let nominal_size = 15 + names.map(nominal_string).sum::<usize>();
        Self { head: bytes.len(), bytes, first, last: first, live: 0, records: 0, nominal_size }
    }

    /// The names that its entries may share.
    pub(crate) fn names(&self) -> impl Words<'_> {
        names_in(take_block(&mut &self.bytes[..]))
    }

    /// How many entries are live.
    pub(crate) fn len(&self) -> usize {
        self.live
    }

    /// The live entries.
    pub(crate) fn entries(&self) -> impl Iterator<Item = StreamEntry<'_>> {
        self.records().filter(|record| !record.deleted).map(|record| record.entry)
    }

    /// No entry here has a lower ID.
    pub(super) fn first(&self) -> StreamId {
        self.first
    }

    /// No entry here has a higher ID.
    pub(crate) fn last(&self) -> StreamId {
        self.last
    }

    pub(super) fn heap_size(&self) -> usize {
        self.bytes.capacity()
    }

    pub(super) fn has_room(&self, fields: &[impl AsRef<[u8]>], limits: ChunkLimits) -> bool {
        const CEILING: usize = 1 << 30;
        let size: usize = fields.iter().map(|field| field.as_ref().len()).sum();
        let max_size = if limits.bytes == 0 { CEILING } else { limits.bytes.min(CEILING) };
        self.nominal_size + size < max_size
            && (limits.entries == 0 || self.records < limits.entries)
    }

    /// Gives back spare room, and says how much is in use.
    pub(super) fn close(&mut self) -> usize {
        self.bytes.shrink_to_fit();
        self.bytes.len()
    }

    /// Adds an entry with an ID above the last. `fields` are names and values in turn.
    pub(crate) fn push(&mut self, id: StreamId, fields: &[impl AsRef<[u8]>]) {
        let names = fields.iter().step_by(2).map(AsRef::as_ref);
        let values = fields.iter().skip(1).step_by(2).map(AsRef::as_ref);
        let is_shared = self.names().eq(names.clone());
        self.push_record(id, (!is_shared).then_some(names), values);
    }

    /// The same for an entry that has one value for each of the shared names.
    pub(crate) fn push_values<'a>(&mut self, id: StreamId, values: impl Words<'a>) {
        self.push_record(id, None::<std::iter::Empty<_>>, values);
    }

    fn push_record<'a>(
        &mut self,
        id: StreamId,
        own_names: Option<impl Words<'a>>,
        values: impl Words<'a>,
    ) {
        let names_size = own_names.clone().map_or(0, |names| block_size(names_size(names)));
        let values_size: usize = values.clone().map(|value| block_size(value.len())).sum();

        let out = &mut self.bytes;
        out.push(if own_names.is_none() { SHARES_NAMES } else { 0 });
        put_varint(out, id.ms - self.first.ms);
        put_varint(out, id.seq);
        put_varint(out, (names_size + values_size) as u64);
        own_names.clone().into_iter().for_each(|names| put_names(out, names));
        values.clone().for_each(|value| put_block(out, value));

        self.nominal_size += 4
            + nominal_integer((id.ms - self.first.ms) as i64)
            + nominal_integer(id.seq.wrapping_sub(self.first.seq) as i64)
            + values.map(nominal_string).sum::<usize>()
            + own_names.map_or(0, |names| 2 + names.map(nominal_string).sum::<usize>());
        (self.last, self.live, self.records) = (id, self.live + 1, self.records + 1);
    }

    /// Deletes an entry, and says whether it was there.
    pub(super) fn delete(&mut self, id: StreamId) -> bool {
        let found = self.records().find(|record| record.entry.id >= id);
        let Some(Record { offset, .. }) = found.filter(|r| r.entry.id == id && !r.deleted) else {
            return false;
        };
        self.bytes[offset] |= DELETED;
        self.live -= 1;
        let head = self.records().find(|record| !record.deleted).map(|record| record.offset);
        self.head = head.unwrap_or(self.bytes.len());
        true
    }

    /// Forgets the records after the last live one.
    pub(super) fn drop_deleted_tail(&mut self) {
        let Some(last) = self.entries().last().map(|entry| entry.id) else { return };
        let tail = self.records().find(|record| record.entry.id > last).map(|record| record.offset);
        self.bytes.truncate(tail.unwrap_or(usize::MAX));
        self.last = last;
    }

    fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let (shared, mut rest) = (take_block(&mut &self.bytes[..]), &self.bytes[self.head..]);
        std::iter::from_fn(move || {
            let offset = self.bytes.len() - rest.len();
            let flags = *rest.split_off_first()?;
            let ms = self.first.ms + take_varint(&mut rest);
            let id = StreamId { ms, seq: take_varint(&mut rest) };
            let mut body = take_block(&mut rest);
            let shares_names = flags & SHARES_NAMES != 0;
            let names = if shares_names { shared } else { take_block(&mut body) };
            let entry = StreamEntry { id, shares_names, names, values: body };
            Some(Record { entry, offset, deleted: flags & DELETED != 0 })
        })
    }
}

/// The size of the content of a block of names, which is their number and then each as a block.
fn names_size<'a>(names: impl Words<'a>) -> usize {
    varint_size(names.len()) + names.map(|name| block_size(name.len())).sum::<usize>()
}

fn put_names<'a>(out: &mut Vec<u8>, names: impl Words<'a>) {
    put_varint(out, names_size(names.clone()) as u64);
    put_varint(out, names.len() as u64);
    names.for_each(|name| put_block(out, name));
}

fn names_in(mut content: &[u8]) -> impl Words<'_> {
    (0..take_varint(&mut content) as usize).map(move |_| take_block(&mut content))
}

fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_varint(bytes: &mut &[u8]) -> u64 {
    let (mut number, mut shift) = (0, 0);
    while let Some(&byte) = bytes.split_off_first() {
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            break;
        }
        shift += 7;
    }
    number
}

fn varint_size(number: usize) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

fn put_block(out: &mut Vec<u8>, block: &[u8]) {
    put_varint(out, block.len() as u64);
    out.extend_from_slice(block);
}

fn take_block<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let len = take_varint(bytes) as usize;
    bytes.split_off(..len).expect("a chunk holds whole blocks")
}

fn block_size(len: usize) -> usize {
    varint_size(len) + len
}

/// The size of an integer in a listpack.
fn nominal_integer(number: i64) -> usize {
    match number {
        0..128 => 2,
        -4096..4096 => 3,
        -0x8000..0x8000 => 4,
        -0x80_0000..0x80_0000 => 5,
        -0x8000_0000..0x8000_0000 => 6,
        _ => 10,
    }
}

/// The size of a string in a listpack.
fn nominal_string(string: impl AsRef<[u8]>) -> usize {
    let string = string.as_ref();
    match (parse_integer(string), string.len()) {
        (Some(number), _) => nominal_integer(number),
        (None, len @ ..64) => block_size(len + 1),
        (None, len @ ..4096) => block_size(len + 2),
        (None, len) => block_size(len + 5),
    }
}
