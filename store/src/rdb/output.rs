//! Writes the format's lengths and strings.

use standfast_core::number::parse_integer;

use super::format::prefix;
use super::lzf;

/// Shorter strings do not repay the attempt to compress them.
const COMPRESS_FROM: usize = 21;
/// The most bytes that a length takes.
const MAX_LENGTH_LEN: usize = 9;

#[derive(Debug, Default)]
pub(super) struct Output {
    pub(super) bytes: Vec<u8>,
    pub(super) compress: bool,
}

impl Output {
    #[inline]
    pub(super) fn byte(&mut self, byte: u8) {
        self.bytes.push(byte);
    }

    #[inline]
    pub(super) fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// A time in milliseconds.
    pub(super) fn millis(&mut self, millis: i64) {
        self.raw(&millis.to_le_bytes());
    }

    #[inline]
    pub(super) fn count(&mut self, count: usize) {
        self.length(count as u64);
    }

    /// A length, or any other unsigned number.
    #[inline]
    pub(super) fn length(&mut self, len: u64) {
        match len {
            ..0x40 => self.byte(len as u8),
            0x40..0x4000 => self.raw(&(0x4000 | len as u16).to_be_bytes()),
            0x4000..=0xffff_ffff => self.prefixed(prefix::LENGTH_32, &(len as u32).to_be_bytes()),
            _ => self.prefixed(prefix::LENGTH_64, &len.to_be_bytes()),
        }
    }

    fn prefixed(&mut self, prefix: u8, bytes: &[u8]) {
        self.byte(prefix);
        self.raw(bytes);
    }

    #[inline]
    pub(super) fn string(&mut self, string: &[u8]) {
        let is_written = match string.len() {
            ..=11 => self.try_integer(string),
            COMPRESS_FROM.. => self.compress && self.try_compressed(string),
            _ => false,
        };
        if !is_written {
            self.count(string.len());
            self.raw(string);
        }
    }

    fn try_integer(&mut self, string: &[u8]) -> bool {
        let Some(Ok(number)) = parse_integer(string).map(i32::try_from) else { return false };
        let (prefix, width) = match number {
            -0x80..0x80 => (prefix::INT_8, 1),
            -0x8000..0x8000 => (prefix::INT_16, 2),
            _ => (prefix::INT_32, 4),
        };
        self.prefixed(prefix, &number.to_le_bytes()[..width]);
        true
    }

    /// The header gives the compressed length, so it is written second, and the two change places.
    fn try_compressed(&mut self, string: &[u8]) -> bool {
        let start = self.bytes.len();
        if !lzf::compress(string, string.len() - 4, &mut self.bytes) {
            self.bytes.truncate(start);
            return false;
        }
        let end = self.bytes.len();
        self.byte(prefix::LZF);
        self.count(end - start);
        self.count(string.len());
        let header = &mut [0; 1 + 2 * MAX_LENGTH_LEN][..self.bytes.len() - end];
        header.copy_from_slice(&self.bytes[end..]);
        self.bytes.copy_within(start..end, start + header.len());
        self.bytes[start..][..header.len()].copy_from_slice(header);
        true
    }
}
