//! HyperLogLog sketches, in the strings that Redis keeps them in.
//!
//! A 16-byte header holds `HYLL`, the encoding, and a cached count whose top bit marks it stale.
//! The 16,384 registers follow: dense, at six bits each, or sparse, as [`Run`]s.

use smallvec::SmallVec;
use standfast_core::command::{Error, Result};

const INDEX_BITS: u32 = 14;
pub(crate) const REGISTERS: usize = 1 << INDEX_BITS;
const HEADER: usize = 16;
const DENSE_SIZE: usize = HEADER + REGISTERS * 6 / 8;
const ENCODING: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const STALE: u64 = 1 << 63;

/// A sketch that has seen nothing.
pub(crate) const EMPTY: &[u8] = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x7f\xff";

/// Every register of a sketch, unpacked.
pub(crate) type Registers = [u8; REGISTERS];

/// Adjacent registers of one value, in the sparse encoding: `00llllll` or `01llllll llllllll` for
/// zeros, `1vvvvvll` for others. Lengths and values are stored less one.
#[derive(Clone, Copy)]
struct Run {
    value: u8,
    len: usize,
}

impl Run {
    const MAX_VALUE: u8 = 32;
    const MAX_NONZERO_LEN: usize = 4;

    /// The run at the start of `bytes`, and its size.
    fn read(bytes: &[u8]) -> Option<(Self, usize)> {
        let (value, len, size) = match *bytes {
            [op @ 0x80..=0xff, ..] => ((op >> 2 & 31) + 1, usize::from(op & 3), 1),
            [op @ 0..0x40, ..] => (0, usize::from(op), 1),
            [high, low, ..] => (0, usize::from(u16::from_be_bytes([high & 63, low])), 2),
            _ => return None,
        };
        Some((Self { value, len: len + 1 }, size))
    }

    fn encode(self) -> SmallVec<[u8; 2]> {
        match (self.value, self.len) {
            (_, 0) => SmallVec::new(),
            (0, len @ ..=64) => SmallVec::from_slice(&[len as u8 - 1]),
            (0, len) => SmallVec::from_buf((0x4000 | (len as u16 - 1)).to_be_bytes()),
            (value, len) => SmallVec::from_slice(&[0x80 | (value - 1) << 2 | (len as u8 - 1)]),
        }
    }
}

/// The runs of a sparse sketch, each with the bytes that it takes.
fn runs(sketch: &[u8]) -> impl Iterator<Item = (Run, std::ops::Range<usize>)> {
    let mut at = HEADER;
    std::iter::from_fn(move || {
        let (run, size) = Run::read(&sketch[at..])?;
        at += size;
        Some((run, at - size..at))
    })
}

/// A string whose header is that of a sketch.
#[derive(Clone, Copy)]
pub(crate) struct Header<'a>(&'a [u8]);

impl<'a> Header<'a> {
    pub(crate) fn parse(string: &'a [u8]) -> Result<Self> {
        match (string, string.len()) {
            ([b'H', b'Y', b'L', b'L', DENSE, ..], DENSE_SIZE)
            | ([b'H', b'Y', b'L', b'L', SPARSE, ..], HEADER..) => Ok(Self(string)),
            _ => Err(Error::fixed("WRONGTYPE Key is not a valid HyperLogLog string value.")),
        }
    }

    pub(crate) fn is_dense(self) -> bool {
        self.0[ENCODING] == DENSE
    }

    pub(crate) fn cached_count(self) -> Option<u64> {
        self.0[8..].first_chunk().map(|&bytes| u64::from_le_bytes(bytes)).filter(|&n| n < STALE)
    }

    /// Checks that the runs cover each register once.
    fn check(self) -> Result {
        let add = |(len, _), (run, bytes): (Run, std::ops::Range<_>)| (len + run.len, bytes.end);
        let is_whole =
            self.is_dense() || runs(self.0).fold((0, 0), add) == (REGISTERS, self.0.len());
        is_whole.then_some(()).ok_or(Error::fixed("INVALIDOBJ Corrupted HLL object detected"))
    }

    /// Raises each of `registers` to this sketch's value.
    pub(crate) fn merge_into(self, registers: &mut Registers) -> Result {
        self.check()?;
        self.for_each(|index, value| registers[index] = registers[index].max(value));
        Ok(())
    }

    /// Visits at least the registers that are not zero.
    fn for_each(self, mut visit: impl FnMut(usize, u8)) {
        if self.is_dense() {
            return (0..REGISTERS).for_each(|index| visit(index, dense_get(self.0, index)));
        }
        let mut index = 0;
        for (run, _) in runs(self.0) {
            if run.value > 0 {
                (index..index + run.len).for_each(|index| visit(index, run.value));
            }
            index += run.len;
        }
    }

    /// The runs of a sparse sketch, as `PFDEBUG DECODE` shows them.
    pub(crate) fn describe_runs(self) -> String {
        let describe = |(Run { value, len }, bytes): (Run, std::ops::Range<_>)| match value {
            0 if bytes.len() == 1 => format!("z:{len}"),
            0 => format!("Z:{len}"),
            _ => format!("v:{value},{len}"),
        };
        runs(self.0).map(describe).collect::<Vec<_>>().join(" ")
    }
}

/// The byte in which a dense register starts, and the bit.
fn dense_position(index: usize) -> (usize, usize) {
    (HEADER + index * 6 / 8, index * 6 % 8)
}

fn dense_get(sketch: &[u8], index: usize) -> u8 {
    let (at, shift) = dense_position(index);
    let pair = [sketch[at], sketch.get(at + 1).copied().unwrap_or(0)];
    (u16::from_le_bytes(pair) >> shift) as u8 & 63
}

fn dense_set(sketch: &mut [u8], index: usize, value: u8) {
    let (at, shift) = dense_position(index);
    let flips = (u16::from(dense_get(sketch, index) ^ value) << shift).to_le_bytes();
    sketch[at..].iter_mut().zip(flips).for_each(|(byte, flip)| *byte ^= flip);
}

/// A sound sketch, to change.
pub(crate) struct Sketch<'a> {
    bytes: &'a mut Vec<u8>,
    /// The size beyond which a sparse sketch turns dense.
    sparse_limit: usize,
}

impl<'a> Sketch<'a> {
    pub(crate) fn open(bytes: &'a mut Vec<u8>, sparse_limit: usize) -> Result<Self> {
        Header::parse(bytes)?.check()?;
        Ok(Self { bytes, sparse_limit })
    }

    pub(crate) fn cache_count(&mut self, count: u64) {
        self.bytes[8..HEADER].copy_from_slice(&count.to_le_bytes());
    }

    pub(crate) fn forget_count(&mut self) {
        self.bytes[HEADER - 1] |= 0x80;
    }

    /// Notes an element, and says whether a register changed.
    pub(crate) fn add(&mut self, element: &[u8]) -> bool {
        let hash = murmur64a(element);
        let zeros = (hash >> INDEX_BITS).trailing_zeros().min(64 - INDEX_BITS);
        self.raise(hash as usize % REGISTERS, zeros as u8 + 1)
    }

    /// Raises a register to `value`, and says whether it was lower.
    pub(crate) fn raise(&mut self, index: usize, value: u8) -> bool {
        if !Header(self.bytes).is_dense() {
            match self.raise_sparse(index, value) {
                Some(raised) => return raised,
                None => _ = self.make_dense(),
            }
        }
        let lower = dense_get(self.bytes, index) < value;
        if lower {
            dense_set(self.bytes, index, value);
        }
        lower
    }

    /// Says whether the sketch was sparse.
    pub(crate) fn make_dense(&mut self) -> bool {
        let old = Header(self.bytes);
        if old.is_dense() {
            return false;
        }
        let mut dense = vec![0; DENSE_SIZE];
        dense[..HEADER].copy_from_slice(&old.0[..HEADER]);
        dense[ENCODING] = DENSE;
        old.for_each(|index, value| dense_set(&mut dense, index, value));
        *self.bytes = dense;
        true
    }

    /// Splits the run that holds a register. `None` if the sparse encoding cannot take that.
    fn raise_sparse(&mut self, index: usize, value: u8) -> Option<bool> {
        if value > Run::MAX_VALUE {
            return None;
        }
        let (mut before, mut previous) = (index, HEADER);
        let (run, bytes) = runs(self.bytes).find(|(run, bytes)| {
            let is_later = before >= run.len;
            if is_later {
                (before, previous) = (before - run.len, bytes.start);
            }
            !is_later
        })?;
        if run.value >= value {
            return Some(false);
        }
        let after = run.len - before - 1;
        let parts = [Run { len: before, ..run }, Run { value, len: 1 }, Run { len: after, ..run }];
        let parts: SmallVec<[u8; 5]> = parts.into_iter().flat_map(Run::encode).collect();
        let growth = parts.len().saturating_sub(bytes.len());
        if growth > 0 && self.bytes.len() + growth > self.sparse_limit {
            return None;
        }
        self.bytes.splice(bytes, parts);
        self.join_runs(previous);
        Some(true)
    }

    /// Joins equal neighbours near a change. It looks as far as Redis does, so the bytes agree.
    fn join_runs(&mut self, mut at: usize) {
        for _ in 0..5 {
            let Some((run, size)) = Run::read(&self.bytes[at..]) else { return };
            match Run::read(&self.bytes[at + size..])
                .map(|(next, _)| (next.value, run.len + next.len))
            {
                Some((value @ 1.., len @ ..=Run::MAX_NONZERO_LEN)) if value == run.value => {
                    self.bytes.splice(at..at + 2, Run { value, len }.encode());
                }
                _ => at += size,
            }
        }
    }
}

/// Estimates how many distinct elements were seen, by the improved estimator in Otmar Ertl's "New
/// cardinality estimation algorithms for HyperLogLog sketches".
pub(crate) fn estimate(registers: &Registers) -> u64 {
    const Q: usize = 64 - INDEX_BITS as usize;
    const M: f64 = REGISTERS as f64;
    const ALPHA: f64 = 0.5 / std::f64::consts::LN_2;
    let mut histogram = [0u32; 64];
    registers.iter().for_each(|&value| histogram[usize::from(value & 63)] += 1);
    let histogram = histogram.map(f64::from);
    let saturated = M * tau((M - histogram[Q + 1]) / M);
    let sum = histogram[1..=Q].iter().rev().fold(saturated, |sum, count| (sum + count) * 0.5);
    (ALPHA * M * M / (sum + M * sigma(histogram[0] / M))).round() as i64 as u64
}

/// Adds terms to `sum` until they are too small to matter.
fn converge(mut sum: f64, mut term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

/// The correction for registers that are still zero: `x + Σ x^(2^k) 2^(k-1)`.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (x, 0.5);
    converge(x, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// The correction for saturated registers: `(1 - x - Σ (1 - x^(2^-k))² 2^-k) / 3`.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (x, 1.0);
    converge(1.0 - x, || {
        (root, weight) = (root.sqrt(), weight * 0.5);
        -(1.0 - root).powi(2) * weight
    }) / 3.0
}

/// MurmurHash64A, with the seed that the format prescribes.
fn murmur64a(bytes: &[u8]) -> u64 {
    const M: u64 = 0xc6a4_a793_5bd1_e995;
    let mix = |n: u64| n ^ n >> 47;
    let (words, tail) = bytes.as_chunks();
    let start = 0xadc8_3b19 ^ (bytes.len() as u64).wrapping_mul(M);
    let mut hash = words.iter().fold(start, |hash, &word| {
        (hash ^ mix(u64::from_le_bytes(word).wrapping_mul(M)).wrapping_mul(M)).wrapping_mul(M)
    });
    if !tail.is_empty() {
        let word = tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
        hash = (hash ^ word).wrapping_mul(M);
    }
    mix(mix(hash).wrapping_mul(M))
}
