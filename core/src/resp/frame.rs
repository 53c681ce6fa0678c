//! Reads replies, for the side of a connection that sends the requests.

use crate::number::parse_integer;

const MAX_DEPTH: usize = 128;
const MAX_LINE: usize = 64 * 1024;

/// One reply in RESP2 or RESP3.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs, reason = "the variants are RESP's own types")]
pub enum Frame {
    Simple(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Array(Vec<Frame>),
    Null,
    Boolean(bool),
    Double(f64),
    BigNumber(String),
    Verbatim { format: String, text: Vec<u8> },
    Map(Vec<(Frame, Frame)>),
    Set(Vec<Frame>),
    Push(Vec<Frame>),
}

/// A peer sent something that is not RESP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the reply is not valid RESP: {0}")]
pub struct FrameError(&'static str);

enum Stop {
    Incomplete,
    Invalid(&'static str),
}

impl Frame {
    /// The frame at the front of `input` and its length in bytes, once all of it has arrived.
    pub fn parse(input: &[u8]) -> Result<Option<(Self, usize)>, FrameError> {
        let mut reader = Reader(input);
        match reader.frame(0) {
            Ok(frame) => Ok(Some((frame, input.len() - reader.0.len()))),
            Err(Stop::Incomplete) => Ok(None),
            Err(Stop::Invalid(why)) => Err(FrameError(why)),
        }
    }

    /// The bytes of any kind of string.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Simple(text) => Some(text.as_bytes()),
            Self::Bulk(bytes) | Self::Verbatim { text: bytes, .. } => Some(bytes),
            _ => None,
        }
    }

    /// The text of any kind of string, if it is UTF-8.
    pub fn as_str(&self) -> Option<&str> {
        str::from_utf8(self.as_bytes()?).ok()
    }

    /// An integer, or a string that spells one.
    pub fn as_integer(&self) -> Option<i64> {
        match self {
            Self::Integer(value) => Some(*value),
            other => parse_integer(other.as_bytes()?),
        }
    }

    /// The elements of an array, a set or a push.
    pub fn as_array(&self) -> Option<&[Self]> {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Push(items) => Some(items),
            _ => None,
        }
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn frame(&mut self, depth: usize) -> Result<Frame, Stop> {
        if depth > MAX_DEPTH {
            return Err(Stop::Invalid("it is nested too deeply"));
        }
        let (&kind, line) = self.line()?.split_first().ok_or(Stop::Invalid("an empty line"))?;
        let text = || String::from_utf8_lossy(line).into_owned();
        let integer = || parse_integer(line).ok_or(Stop::Invalid("a malformed integer"));
        let len = || usize::try_from(integer()?).map_err(|_| Stop::Invalid("a negative length"));
        Ok(match kind {
            b'+' => Frame::Simple(text()),
            b'-' => Frame::Error(text()),
            b':' => Frame::Integer(integer()?),
            b'_' => Frame::Null,
            b'$' | b'*' if line == b"-1" => Frame::Null,
            b'#' => Frame::Boolean(line == b"t"),
            b',' => Frame::Double(text().parse().map_err(|_| Stop::Invalid("a malformed float"))?),
            b'(' => Frame::BigNumber(text()),
            b'$' => Frame::Bulk(self.bulk(len()?)?.to_vec()),
            b'=' => match self.bulk(len()?)?.split_at_checked(3) {
                Some((format, [b':', text @ ..])) => Frame::Verbatim {
                    format: String::from_utf8_lossy(format).into_owned(),
                    text: text.to_vec(),
                },
                _ => return Err(Stop::Invalid("a verbatim string without a format")),
            },
            b'*' => Frame::Array(self.frames(len()?, depth)?),
            b'~' => Frame::Set(self.frames(len()?, depth)?),
            b'>' => Frame::Push(self.frames(len()?, depth)?),
            b'%' => Frame::Map(
                (0..len()?)
                    .map(|_| Ok((self.frame(depth + 1)?, self.frame(depth + 1)?)))
                    .collect::<Result<_, _>>()?,
            ),
            _ => return Err(Stop::Invalid("an unknown type")),
        })
    }

    fn frames(&mut self, len: usize, depth: usize) -> Result<Vec<Frame>, Stop> {
        (0..len).map(|_| self.frame(depth + 1)).collect()
    }

    fn line(&mut self) -> Result<&'a [u8], Stop> {
        match memchr::memchr(b'\r', self.0) {
            Some(len) => self.bulk(len),
            None if self.0.len() > MAX_LINE => Err(Stop::Invalid("an endless line")),
            None => Err(Stop::Incomplete),
        }
    }

    fn bulk(&mut self, len: usize) -> Result<&'a [u8], Stop> {
        let (bulk, rest) = self.0.split_at_checked(len + 2).ok_or(Stop::Incomplete)?;
        self.0 = rest;
        bulk.strip_suffix(b"\r\n").ok_or(Stop::Invalid("a missing line end"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_returned_only_when_whole() {
        let input = b"*3\r\n$2\r\nhi\r\n%1\r\n:1\r\n,1.5\r\n$-1\r\n";
        for len in 0..input.len() {
            assert_eq!(Frame::parse(&input[..len]), Ok(None));
        }
        let map = Frame::Map(vec![(Frame::Integer(1), Frame::Double(1.5))]);
        let frame = Frame::Array(vec![Frame::Bulk(b"hi".to_vec()), map, Frame::Null]);
        assert_eq!(Frame::parse(input), Ok(Some((frame, input.len()))));
    }

    #[test]
    fn declared_sizes_cost_nothing_and_nesting_is_bounded() {
        assert_eq!(Frame::parse(b"*9223372036854775807\r\n"), Ok(None));
        assert_eq!(Frame::parse(b"$9223372036854775807\r\n"), Ok(None));
        assert!(Frame::parse(&b"*1\r\n".repeat(10_000)).is_err());
    }
}
