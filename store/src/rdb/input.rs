//! Reads the format's lengths and strings, and keeps the checksum of what was read.

use std::io::{BufRead, ErrorKind};

use super::error::{Cause, Result};
use super::format::{CRC, Digest, prefix};
use super::lzf;

const WINDOW: usize = 64 * 1024;

/// A source of bytes. Memory is only ever reserved for bytes that have arrived.
pub(super) struct Input<'a> {
    source: &'a mut dyn BufRead,
    /// A copy of the start of the source's buffer. The source is told to consume it only once it
    /// has been read, so whatever follows the file stays there.
    window: Vec<u8>,
    position: usize,
    /// How many bytes came before the window.
    consumed: u64,
    digest: Option<Digest>,
    compressed: Vec<u8>,
}

impl<'a> Input<'a> {
    pub(super) fn new(source: &'a mut dyn BufRead, checksummed: bool) -> Self {
        let (window, compressed) = Default::default();
        let digest = checksummed.then(|| CRC.digest());
        Self { source, window, position: 0, consumed: 0, digest, compressed }
    }

    /// How many bytes have been read.
    pub(super) fn offset(&self) -> u64 {
        self.consumed + self.position as u64
    }

    /// Consumes from the source exactly what has been read.
    pub(super) fn settle(&mut self) {
        if let Some(digest) = &mut self.digest {
            digest.update(&self.window[..self.position]);
        }
        self.source.consume(self.position);
        self.consumed += std::mem::take(&mut self.position) as u64;
        self.window.clear();
    }

    /// The checksum of all that has been read, if one was kept. This ends it.
    pub(super) fn take_checksum(&mut self) -> Option<u64> {
        self.settle();
        self.digest.take().map(Digest::finalize)
    }

    #[cold]
    fn refill(&mut self) -> Result {
        self.settle();
        while self.window.is_empty() {
            match self.source.fill_buf() {
                Ok([]) => return Err(Cause::Truncated),
                Ok(bytes) => self.window.extend_from_slice(&bytes[..bytes.len().min(WINDOW)]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    #[inline]
    pub(super) fn byte(&mut self) -> Result<u8> {
        if self.position == self.window.len() {
            self.refill()?;
        }
        self.position += 1;
        Ok(self.window[self.position - 1])
    }

    #[inline]
    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        if let Some(&bytes) = self.window[self.position..].first_chunk() {
            self.position += N;
            return Ok(bytes);
        }
        let mut bytes = [0; N];
        for byte in &mut bytes {
            *byte = self.byte()?;
        }
        Ok(bytes)
    }

    /// Appends the next `len` bytes to `out`.
    #[inline]
    pub(super) fn append(&mut self, mut len: u64, out: &mut Vec<u8>) -> Result {
        loop {
            let ready = &self.window[self.position..];
            let piece = &ready[..len.min(ready.len() as u64) as usize];
            out.extend_from_slice(piece);
            self.position += piece.len();
            len -= piece.len() as u64;
            if len == 0 {
                return Ok(());
            }
            self.refill()?;
        }
    }

    /// A time in milliseconds.
    pub(super) fn millis(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    /// A length, or any other unsigned number.
    #[inline]
    pub(super) fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    #[inline]
    fn length_from(&mut self, first: u8) -> Result<u64> {
        Ok(match first {
            ..0x40 => first.into(),
            0x40..0x80 => u16::from_be_bytes([first & 0x3f, self.byte()?]).into(),
            prefix::LENGTH_32 => u32::from_be_bytes(self.array()?).into(),
            prefix::LENGTH_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(Cause::Damaged("a length has an unknown form")),
        })
    }

    /// Reads a string into `buffer`, in place of what that held.
    #[inline]
    pub(super) fn string<'b>(&mut self, buffer: &'b mut Vec<u8>) -> Result<&'b [u8]> {
        buffer.clear();
        let mut put_integer = |n: i32| buffer.extend(itoa::Buffer::new().format(n).as_bytes());
        match self.byte()? {
            prefix::INT_8 => put_integer(i8::from_le_bytes(self.array()?).into()),
            prefix::INT_16 => put_integer(i16::from_le_bytes(self.array()?).into()),
            prefix::INT_32 => put_integer(i32::from_le_bytes(self.array()?)),
            prefix::LZF => self.decompress(buffer)?,
            first => {
                let len = self.length_from(first)?;
                self.append(len, buffer)?;
            }
        }
        Ok(buffer)
    }

    pub(super) fn owned_string(&mut self) -> Result<Vec<u8>> {
        let mut string = Vec::new();
        self.string(&mut string)?;
        Ok(string)
    }

    fn decompress(&mut self, out: &mut Vec<u8>) -> Result {
        let (compressed_len, len) = (self.length()?, self.length()?);
        let mut compressed = std::mem::take(&mut self.compressed);
        compressed.clear();
        self.append(compressed_len, &mut compressed)?;
        let outcome = lzf::decompress(&compressed, len as usize, out);
        self.compressed = compressed;
        outcome.ok_or(Cause::Damaged("a compressed string does not expand to its length"))
    }
}
