//! Writes replies in the protocol version that the client chose.

use super::{put_bulk, put_header, put_line};
use crate::command::Error;
use crate::number::FloatText;

/// Room for a type, any number and two line ends.
const HEADER: usize = 25;

/// A version of RESP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    /// What every connection starts in.
    #[default]
    Resp2,
    /// Chosen with `HELLO 3`.
    Resp3,
}

/// A buffer of encoded replies. Types that RESP2 lacks fall back as they do in Redis.
#[derive(Debug)]
pub struct Reply {
    bytes: Vec<u8>,
    /// The length beyond which the buffer does not grow.
    limit: usize,
    protocol: Protocol,
    overflowed: bool,
}

impl Default for Reply {
    fn default() -> Self {
        Self::new(Protocol::default())
    }
}

impl Reply {
    /// An empty buffer.
    pub fn new(protocol: Protocol) -> Self {
        Self { bytes: Vec::new(), limit: usize::MAX, protocol, overflowed: false }
    }

    /// Lets the buffer grow by only `bytes` more. A short request can ask for the same large value
    /// any number of times, so the limit cannot wait until the reply is whole.
    #[inline]
    pub fn allow(&mut self, bytes: usize) {
        self.limit = self.bytes.len().saturating_add(bytes);
    }

    /// Whether something was left out because of [`Reply::allow`]. The rest is then of no use.
    #[inline]
    pub fn has_overflowed(&self) -> bool {
        self.overflowed
    }

    /// Adds replies that were written elsewhere, under a limit of their own.
    pub fn append(&mut self, other: &Self) {
        self.bytes.extend_from_slice(&other.bytes);
        self.overflowed |= other.overflowed;
    }

    /// The version in which replies are written.
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Changes the version for the replies that follow.
    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// Whether replies are written in RESP3.
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    /// What has been written.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The buffer itself, for the code that sends it.
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    /// How many bytes have been written: a mark for [`Reply::truncate`] and [`Reply::array_at`].
    pub fn mark(&self) -> usize {
        self.bytes.len()
    }

    /// Takes back everything written since `mark`.
    pub fn truncate(&mut self, mark: usize) {
        self.bytes.truncate(mark);
    }

    /// Bytes that are RESP already.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        self.put(encoded.len(), |out| out.extend_from_slice(encoded));
    }

    /// `+OK`.
    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A status line. Line breaks become spaces, so the text cannot forge a reply.
    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// An error line. Line breaks become spaces, so the text cannot forge a reply.
    pub fn error(&mut self, error: &Error) {
        self.line(b'-', error.message().as_bytes());
    }

    /// A signed integer.
    #[inline]
    pub fn integer(&mut self, value: i64) {
        self.put(HEADER, |out| put_line(out, b':', itoa::Buffer::new().format(value).as_bytes()));
    }

    /// A length, a count or a truth value, as an integer.
    #[inline]
    pub fn count(&mut self, value: impl Into<usize>) {
        self.header(b':', value.into());
    }

    /// A binary string.
    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        self.put(HEADER + bytes.len(), |out| put_bulk(out, bytes));
    }

    /// A binary string, or null.
    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// An array of binary strings.
    pub fn bulks<I>(&mut self, items: I)
    where
        I: IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
    {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    /// Text meant for people, such as `INFO`.
    pub fn verbatim(&mut self, text: impl AsRef<[u8]>) {
        self.verbatim_as(*b"txt", text.as_ref());
    }

    /// Text in some format; a plain string in RESP2.
    pub fn verbatim_as(&mut self, format: [u8; 3], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        self.header(b'=', text.len() + 4);
        [&format[..], b":", text, b"\r\n"].into_iter().for_each(|part| self.raw(part));
    }

    /// An integer of any size; a string in RESP2. Line breaks become spaces.
    pub fn big_number(&mut self, digits: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(Vec::from_iter(on_one_line(digits))),
            Protocol::Resp3 => self.line(b'(', digits),
        }
    }

    /// The name of a field in a map. Its value must follow.
    pub fn field(&mut self, name: &str) -> &mut Self {
        self.bulk(name);
        self
    }

    /// A float; a string in RESP2.
    pub fn double(&mut self, value: f64) {
        let text = FloatText::new(value);
        match self.protocol {
            Protocol::Resp2 => self.bulk(text.as_bytes()),
            Protocol::Resp3 => self.line(b',', text.as_bytes()),
        }
    }

    /// A boolean; 1 or 0 in RESP2.
    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.count(value),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    /// The absence of a string.
    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    /// The absence of an array.
    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    /// Opens an array; `len` replies must follow.
    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    /// Makes an array of the `len` replies written since `mark`, when the length came last.
    pub fn array_at(&mut self, mark: usize, len: usize) {
        self.open_at(mark, |reply| reply.array(len));
    }

    /// Makes a map of the `pairs` written since `mark`.
    pub fn map_at(&mut self, mark: usize, pairs: usize) {
        self.open_at(mark, |reply| reply.map(pairs));
    }

    fn open_at(&mut self, mark: usize, open: impl FnOnce(&mut Self)) {
        let end = self.mark();
        open(self);
        let header = self.mark() - end;
        self.bytes[mark..].rotate_right(header);
    }

    /// Opens a map; `pairs` keys and values must follow. A flat array in RESP2.
    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(pairs * 2),
            Protocol::Resp3 => self.header(b'%', pairs),
        }
    }

    /// Opens a set; an array in RESP2.
    pub fn set(&mut self, len: usize) {
        self.aggregate(b'~', len);
    }

    /// Opens a message that no request asked for; an array in RESP2.
    pub fn push(&mut self, len: usize) {
        self.aggregate(b'>', len);
    }

    fn aggregate(&mut self, resp3_kind: u8, len: usize) {
        let kind = if self.is_resp3() { resp3_kind } else { b'*' };
        self.header(kind, len);
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        self.put(text.len() + 3, |out| {
            out.push(kind);
            out.extend(on_one_line(text));
            out.extend_from_slice(b"\r\n");
        });
    }

    #[inline]
    fn header(&mut self, kind: u8, len: usize) {
        self.put(HEADER, |out| put_header(out, kind, len));
    }

    /// Writes up to `len` bytes. The limit is looked at only when the buffer must grow.
    #[inline]
    fn put(&mut self, len: usize, write: impl FnOnce(&mut Vec<u8>)) {
        if self.bytes.capacity() - self.bytes.len() >= len || self.grow(len) {
            write(&mut self.bytes);
        }
    }

    #[cold]
    fn grow(&mut self, len: usize) -> bool {
        self.overflowed |= self.bytes.len() + len > self.limit;
        if !self.overflowed {
            self.bytes.reserve(len);
        }
        !self.overflowed
    }
}

fn on_one_line(text: &[u8]) -> impl Iterator<Item = u8> {
    text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(protocol: Protocol, write: impl Fn(&mut Reply)) -> String {
        let mut reply = Reply::new(protocol);
        write(&mut reply);
        String::from_utf8(reply.bytes).unwrap()
    }

    #[test]
    fn resp3_types_fall_back_in_resp2() {
        let write = |reply: &mut Reply| {
            reply.map(1);
            reply.double(1.5);
            reply.null();
        };
        assert_eq!(written(Protocol::Resp2, write), "*2\r\n$3\r\n1.5\r\n$-1\r\n");
        assert_eq!(written(Protocol::Resp3, write), "%1\r\n,1.5\r\n_\r\n");
    }

    #[test]
    fn text_in_an_error_cannot_forge_a_reply() {
        let text = written(Protocol::Resp2, |reply| reply.error(&Error::err("a\r\n+OK")));
        assert_eq!(text, "-ERR a  +OK\r\n");
    }

    #[test]
    fn no_kind_of_reply_grows_a_buffer_beyond_its_limit() {
        let writers: [fn(&mut Reply); 8] = [
            |reply| reply.bulk("text"),
            |reply| reply.simple("text"),
            |reply| reply.verbatim("text"),
            |reply| reply.integer(i64::MIN),
            |reply| reply.double(0.1),
            |reply| reply.array_at(reply.mark(), 0),
            |reply| reply.map(0),
            Reply::null,
        ];
        for write in writers {
            let mut reply = Reply::new(Protocol::Resp3);
            reply.allow(1000);
            (0..20).for_each(|_| write(&mut reply));
            assert!(!reply.has_overflowed());
            (0..1000).for_each(|_| write(&mut reply));
            assert!(reply.has_overflowed() && reply.bytes.capacity() <= 2000);
        }
    }

    #[test]
    fn an_array_can_be_sized_afterwards() {
        let text = written(Protocol::Resp2, |reply| {
            reply.ok();
            let mark = reply.mark();
            reply.integer(-1);
            reply.array_at(mark, 1);
        });
        assert_eq!(text, "+OK\r\n*1\r\n:-1\r\n");
    }
}
