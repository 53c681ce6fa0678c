//! Parses pipelines of requests in place.

use std::cell::Cell;
use std::ops::Range;

use super::encode_request;
use crate::command::Args;
use crate::number::parse_integer;
use crate::words;

/// The longest inline command, and the longest line that may announce a length.
const MAX_LINE: usize = 64 * 1024;

/// How large a request may be.
#[derive(Clone, Copy, Debug)]
pub struct RequestLimits {
    /// The longest argument, in bytes.
    pub bulk_len: usize,
    /// Whether the client has authenticated. Until then it gets 10 arguments of 16 kB.
    pub authenticated: bool,
}

/// Input that is not RESP. The connection cannot be resynchronised, and must be closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message says it all")]
pub enum ProtocolError {
    #[error("Protocol error: invalid multibulk length")]
    ArgumentCount,
    #[error("Protocol error: invalid bulk length")]
    BulkLength,
    #[error("Protocol error: unauthenticated multibulk length")]
    UnauthenticatedArgumentCount,
    #[error("Protocol error: unauthenticated bulk length")]
    UnauthenticatedBulkLength,
    #[error("Protocol error: too big mbulk count string")]
    LongCountLine,
    #[error("Protocol error: too big bulk count string")]
    LongLengthLine,
    #[error("Protocol error: too big inline request")]
    LongInline,
    #[error("Protocol error: unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("Protocol error: expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("Protocol error: invalid CRLF in request")]
    Terminator,
}

/// The complete requests at the front of an input buffer, whose arguments borrow from it.
#[derive(Debug, Default)]
pub struct Pipeline<'a> {
    words: Vec<&'a [u8]>,
    requests: Vec<Request>,
}

#[derive(Debug)]
struct Request {
    words: Range<usize>,
    /// Where the request ends in the input.
    end: usize,
}

impl Pipeline<'_> {
    /// How many requests there are.
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    /// Whether no request is complete yet.
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// The words of each request. A blank line, or an empty array, is a request of no words.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Args<'_>> + Clone {
        self.requests.iter().map(|request| &self.words[request.words.clone()])
    }

    /// How many bytes of input the first `count` requests take.
    pub fn bytes_of(&self, count: usize) -> usize {
        self.requests[..count].last().map_or(0, |request| request.end)
    }
}

/// Finds the requests in a connection's input.
///
/// The caller removes from the front of the input the requests that it has run, and appends
/// whatever arrives. Requests that it has not run are found again by the next call.
#[derive(Debug, Default)]
pub struct RequestParser {
    /// How far the incomplete request at the front has been checked, so that one which arrives in
    /// many pieces is not read from its start each time.
    partial: Option<Partial>,
}

thread_local! {
    /// Spares each call two allocations.
    static SPARE: Cell<Pipeline<'static>> =
        const { Cell::new(Pipeline { words: Vec::new(), requests: Vec::new() }) };
}

#[derive(Clone, Copy, Debug)]
struct Partial {
    position: usize,
    words_left: usize,
}

enum Parsed {
    Complete { end: usize },
    Incomplete(Option<Partial>),
}

impl RequestParser {
    /// The most requests in one [`Pipeline`].
    pub const MAX_PIPELINE: usize = 64;

    /// Calls `run` with the complete requests at the front of `input`, which may be none.
    ///
    /// An error is reported only once the requests before it have been removed.
    pub fn parse<T>(
        &mut self,
        input: &[u8],
        limits: RequestLimits,
        run: impl FnOnce(&Pipeline<'_>) -> T,
    ) -> Result<T, ProtocolError> {
        let mut inline = Vec::new();
        let mut pipeline: Pipeline<'_> = SPARE.take();
        match input.first() {
            None => {}
            Some(b'*') => self.partial = parse_arrays(input, limits, self.partial, &mut pipeline)?,
            Some(_) => parse_inline(input, &mut inline, &mut pipeline)?,
        }
        let outcome = run(&pipeline);
        SPARE.set(recycle(pipeline));
        Ok(outcome)
    }
}

/// Empties a pipeline and frees it from its input, keeping allocations of a moderate size.
fn recycle<'b>(Pipeline { mut words, mut requests }: Pipeline<'_>) -> Pipeline<'b> {
    words.clear();
    words.shrink_to(1024);
    requests.clear();
    // Collecting a vector's own iterator reuses its allocation.
    Pipeline { words: words.into_iter().map(|_| &[][..]).collect(), requests }
}

#[inline(never)]
fn parse_arrays<'a>(
    input: &'a [u8],
    limits: RequestLimits,
    partial: Option<Partial>,
    pipeline: &mut Pipeline<'a>,
) -> Result<Option<Partial>, ProtocolError> {
    if let Some(partial) = partial
        && let Parsed::Incomplete(partial) = parse_words(input, partial, limits, |_| {})?
    {
        return Ok(partial);
    }
    // The next request may be `AUTH`, after which other limits hold.
    let most = if limits.authenticated { RequestParser::MAX_PIPELINE } else { 1 };
    let mut start = 0;
    while input.get(start) == Some(&b'*') && pipeline.len() < most {
        let first = pipeline.words.len();
        match parse_array(input, start, limits, &mut pipeline.words) {
            Ok(Parsed::Complete { end }) => {
                pipeline.requests.push(Request { words: first..pipeline.words.len(), end });
                start = end;
            }
            Ok(Parsed::Incomplete(partial)) if start == 0 => return Ok(partial),
            Err(error) if start == 0 => return Err(error),
            _ => break,
        }
    }
    Ok(None)
}

#[inline(always)]
fn parse_array<'a>(
    input: &'a [u8],
    start: usize,
    limits: RequestLimits,
    words: &mut Vec<&'a [u8]>,
) -> Result<Parsed, ProtocolError> {
    use ProtocolError::{ArgumentCount, LongCountLine, UnauthenticatedArgumentCount};
    let Some((count, rest)) = parse_length(&input[start + 1..], ArgumentCount, LongCountLine)?
    else {
        return Ok(Parsed::Incomplete(None));
    };
    if count > i32::MAX.into() {
        return Err(ArgumentCount);
    }
    if count > 10 && !limits.authenticated {
        return Err(UnauthenticatedArgumentCount);
    }
    let from = Partial { position: input.len() - rest.len(), words_left: count.max(0) as usize };
    parse_words(input, from, limits, |word| words.push(word))
}

#[inline(always)]
fn parse_words<'a>(
    input: &'a [u8],
    mut at: Partial,
    limits: RequestLimits,
    mut found: impl FnMut(&'a [u8]),
) -> Result<Parsed, ProtocolError> {
    use ProtocolError::{BulkLength, LongLengthLine};
    let longest =
        if limits.authenticated { limits.bulk_len } else { limits.bulk_len.min(16 * 1024) };
    let mut rest = &input[at.position..];
    while at.words_left > 0 {
        let header = match rest.split_first() {
            Some((b'$', line)) => parse_length(line, BulkLength, LongLengthLine)?,
            Some((&other, _)) => return Err(ProtocolError::ExpectedBulk(other)),
            None => None,
        };
        let Some((len, body)) = header else { break };
        let Some(len) = usize::try_from(len).ok().filter(|&len| len <= longest) else {
            let is_possible = usize::try_from(len).is_ok_and(|len| len <= limits.bulk_len);
            return Err(if is_possible {
                ProtocolError::UnauthenticatedBulkLength
            } else {
                BulkLength
            });
        };
        let Some((word, end)) = body.split_at_checked(len) else { break };
        rest = match end.split_first_chunk() {
            Some((b"\r\n", after)) => after,
            Some(_) => return Err(ProtocolError::Terminator),
            None => break,
        };
        found(word);
        at.words_left -= 1;
    }
    at.position = input.len() - rest.len();
    Ok(match at.words_left {
        0 => Parsed::Complete { end: at.position },
        _ => Parsed::Incomplete(Some(at)),
    })
}

/// The number that `line` starts with and what follows its end, once that has arrived.
#[inline(always)]
fn parse_length(
    line: &[u8],
    invalid: ProtocolError,
    too_long: ProtocolError,
) -> Result<Option<(i64, &[u8])>, ProtocolError> {
    let digit = |byte: u8| i64::from(byte - b'0');
    match *line {
        [a @ b'0'..=b'9', b'\r', b'\n', ref rest @ ..] => Ok(Some((digit(a), rest))),
        [a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ref rest @ ..] => {
            Ok(Some((digit(a) * 10 + digit(b), rest)))
        }
        _ => parse_any_length(line, invalid, too_long),
    }
}

#[cold]
fn parse_any_length(
    line: &[u8],
    invalid: ProtocolError,
    too_long: ProtocolError,
) -> Result<Option<(i64, &[u8])>, ProtocolError> {
    match memchr::memchr(b'\r', line).filter(|end| end + 1 < line.len()) {
        Some(end) => Ok(Some((parse_integer(&line[..end]).ok_or(invalid)?, &line[end + 2..]))),
        None if line.len() > MAX_LINE => Err(too_long),
        None => Ok(None),
    }
}

fn parse_inline<'a>(
    input: &[u8],
    rewritten: &'a mut Vec<u8>,
    pipeline: &mut Pipeline<'a>,
) -> Result<(), ProtocolError> {
    let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE + 1)]) else {
        return if input.len() > MAX_LINE { Err(ProtocolError::LongInline) } else { Ok(()) };
    };
    let words = words::split(&input[..end]).map_err(|_| ProtocolError::UnbalancedQuotes)?;
    encode_request(rewritten, &words);
    let limits = RequestLimits { bulk_len: MAX_LINE, authenticated: true };
    parse_array(rewritten, 0, limits, &mut pipeline.words)?;
    pipeline.requests.push(Request { words: 0..pipeline.words.len(), end: end + 1 });
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: RequestLimits = RequestLimits { bulk_len: 1 << 20, authenticated: true };

    /// Feeds `stream` to a parser in pieces, as a connection would.
    fn requests(stream: &[u8], piece: usize) -> Result<Vec<Vec<Vec<u8>>>, ProtocolError> {
        let (mut parser, mut input, mut found) = (RequestParser::default(), vec![], vec![]);
        for piece in stream.chunks(piece) {
            input.extend_from_slice(piece);
            while let used @ 1.. = parser.parse(&input, LIMITS, |pipeline| {
                found.extend(pipeline.iter().map(|r| r.iter().map(|w| w.to_vec()).collect()));
                pipeline.bytes_of(pipeline.len())
            })? {
                input.drain(..used);
            }
        }
        Ok(found)
    }

    #[test]
    fn inline_and_array_requests_mix() {
        let found = requests(b"ping\r\n*1\r\n$1\r\na\r\n\n*-1\r\nset \"a b\"\n", 100).unwrap();
        let expected: [&[&[u8]]; 5] = [&[b"ping"], &[b"a"], &[], &[], &[b"set", b"a b"]];
        assert_eq!(found, expected);
    }

    #[test]
    fn malformed_input_is_named() {
        for (stream, error) in [
            (&b"*x\r\n"[..], ProtocolError::ArgumentCount),
            (b"*3000000000\r\n", ProtocolError::ArgumentCount),
            (b"*1\r\n$-1\r\n", ProtocolError::BulkLength),
            (b"*1\r\n$99999999\r\n", ProtocolError::BulkLength),
            (b"*1\r\n:1\r\n", ProtocolError::ExpectedBulk(b':')),
            (b"*1\r\n$1\r\nabc", ProtocolError::Terminator),
            (b"get \"a\r\n", ProtocolError::UnbalancedQuotes),
            (&[b'a'; MAX_LINE + 1], ProtocolError::LongInline),
        ] {
            assert_eq!(requests(stream, 4096), Err(error));
        }
    }

    #[test]
    fn requests_before_an_error_still_run() {
        let count = RequestParser::default().parse(b"*1\r\n$1\r\na\r\n*x\r\n", LIMITS, |p| p.len());
        assert_eq!(count, Ok(1));
    }

    #[test]
    fn strangers_get_small_limits() {
        let limits = RequestLimits { authenticated: false, ..LIMITS };
        let parse = |input| RequestParser::default().parse(input, limits, |_| ());
        assert_eq!(parse(b"*11\r\n"), Err(ProtocolError::UnauthenticatedArgumentCount));
        assert_eq!(parse(b"*1\r\n$20000\r\n"), Err(ProtocolError::UnauthenticatedBulkLength));
    }

    proptest::proptest! {
        #[test]
        fn requests_are_the_same_however_they_arrive(
            sent in proptest::collection::vec(proptest::collection::vec(".{0,120}", 0..5), 0..8),
            piece in 1usize..200,
        ) {
            let mut stream = Vec::new();
            sent.iter().for_each(|request| encode_request(&mut stream, request));
            let sent: Vec<Vec<_>> =
                sent.into_iter().map(|r| r.into_iter().map(String::into_bytes).collect()).collect();
            assert_eq!(requests(&stream, piece), Ok(sent));
        }

        #[test]
        fn noise_gives_one_result_however_it_arrives(noise in "[*$0-9a\r\n-]{0,40}") {
            assert_eq!(requests(noise.as_bytes(), 1), requests(noise.as_bytes(), 64));
        }
    }
}
