//! Configuration text in the forms that editors save it, reduced to lines of bytes.
//!
//! Bytes that are not UTF-8 pass through untouched: the code page of a comment need not be known,
//! and a password stays the bytes that Redis would have read.

use std::io::{self, Read};
use std::path::Path;

use crate::rt::fs::File;

/// Far beyond a sentinel's file with thousands of masters.
const MAX_BYTES: u64 = 16 << 20;

const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

/// The lines of a file.
#[derive(Clone, Debug, Default)]
pub(crate) struct Text {
    pub lines: Vec<Vec<u8>>,
    crlf: bool,
}

impl Text {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Self::read(File::open(path)?)
    }

    pub(super) fn read(source: impl Read) -> io::Result<Self> {
        let mut bytes = Vec::new();
        if source.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES {
            return Err(io::Error::other("it is over 16 MB, too large to be configuration"));
        }
        let bytes = narrow(bytes).ok_or_else(|| {
            io::Error::other("it is damaged UTF-16 or UTF-32, or not text; save it as UTF-8")
        })?;
        // DOS tools end a file with Ctrl-Z.
        let bytes = bytes.strip_suffix(b"\x1a").unwrap_or(&bytes);
        let newline = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
        let lines = bytes.split_inclusive(|byte| *byte == newline).map(|line| {
            // Joining files with `cat` leaves marks in the middle.
            let line = line.strip_prefix(UTF8_MARK).unwrap_or(line);
            let ending = line.iter().rev().take_while(|byte| b"\r\n".contains(byte)).count();
            line[..line.len() - ending].to_vec()
        });
        Ok(Self { lines: lines.collect(), crlf: bytes.windows(2).any(|pair| pair == b"\r\n") })
    }

    /// What a word processor or a legacy code page may have done to a line, counted from 1.
    pub(super) fn oddity(&self, line: usize) -> Option<&'static str> {
        let line = self.lines.get(line.checked_sub(1)?)?;
        let before_comment = line.windows(2).position(|pair| pair == b" #").unwrap_or(line.len());
        match str::from_utf8(&line[..before_comment]) {
            Err(_) => Some("bytes that are not UTF-8"),
            Ok(line) if line.contains(['\u{a0}', '\u{200b}', '\u{202f}', '\u{3000}']) => {
                Some("a no-break or invisible space")
            }
            Ok(line) if line.contains(['\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}']) => {
                Some("typographic quotes")
            }
            Ok(_) => None,
        }
    }

    /// The file's next contents. Never UTF-16 and never marked, since Redis reads neither.
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let ending: &[u8] = if self.crlf { b"\r\n" } else { b"\n" };
        self.lines.iter().flat_map(|line| [line, ending]).flatten().copied().collect()
    }
}

/// Turns UTF-16 and UTF-32 into UTF-8. Without a mark, they show by the zeros in their first
/// character, which in configuration is ASCII.
fn narrow(bytes: Vec<u8>) -> Option<Vec<u8>> {
    let text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => utf32(&bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => utf32(&bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(&bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(&bytes, u16::from_be_bytes),
        _ => return (!bytes.contains(&0)).then_some(bytes),
    };
    text.filter(|text| !text.contains('\0')).map(String::into_bytes)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok).collect()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    units.iter().copied().map(unit).map(char::from_u32).collect()
}
