//! A blocking RESP client that hides nothing.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use standfast_core::resp::{Frame, encode_request};
use standfast_core::words;

use super::DEADLINE;

/// One connection. A command is a line of words, quoted as in `redis-cli`: `SET k "a b\x00"`.
///
/// The methods named `try_` return a failure; the others fail the test.
pub(crate) struct Client {
    stream: TcpStream,
    input: Vec<u8>,
}

impl From<TcpStream> for Client {
    fn from(stream: TcpStream) -> Self {
        Self { stream, input: Vec::new() }.with_timeout(DEADLINE)
    }
}

impl Client {
    pub(crate) fn connect(port: u16) -> io::Result<Self> {
        Self::connect_at(Ipv4Addr::LOCALHOST, port)
    }

    pub(crate) fn connect_at(ip: Ipv4Addr, port: u16) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&(ip, port).into(), DEADLINE)?;
        stream.set_nodelay(true)?;
        Ok(stream.into())
    }

    /// Gives up on each read and write after `timeout`, instead of at the usual deadline.
    pub(crate) fn with_timeout(self, timeout: Duration) -> Self {
        // This fails only on a connection that is already broken, which its next use reports.
        _ = self.stream.set_read_timeout(Some(timeout));
        _ = self.stream.set_write_timeout(Some(timeout));
        self
    }

    /// The socket, to shut down half of it or to read what is not RESP.
    pub(crate) fn stream(&mut self) -> &mut TcpStream {
        &mut self.stream
    }

    /// Sends bytes as they are.
    #[track_caller]
    pub(crate) fn send_raw(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream.write_all(bytes.as_ref()).expect("the server takes the request");
    }

    /// Sends a command without waiting for its reply.
    #[track_caller]
    pub(crate) fn send(&mut self, line: &str) {
        self.send_raw(request(line));
    }

    /// The next reply or push.
    #[track_caller]
    pub(crate) fn read(&mut self) -> Frame {
        self.try_read().expect("the server replies")
    }

    pub(crate) fn try_read(&mut self) -> io::Result<Frame> {
        loop {
            if let Some((frame, len)) = Frame::parse(&self.input).map_err(io::Error::other)? {
                self.input.drain(..len);
                return Ok(frame);
            }
            let mut chunk = vec![0; self.input.len().max(16 * 1024)];
            match self.stream.read(&mut chunk) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(len) => self.input.extend_from_slice(&chunk[..len]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }

    pub(crate) fn try_call(&mut self, line: &str) -> io::Result<Frame> {
        self.stream.write_all(&request(line))?;
        self.try_read()
    }

    /// Any reply, an error too.
    #[track_caller]
    pub(crate) fn call(&mut self, line: &str) -> Frame {
        match self.try_call(line) {
            Ok(reply) => reply,
            Err(error) => panic!("no reply to {line}: {error}"),
        }
    }

    /// Like [`Self::call`], with binary arguments.
    #[track_caller]
    pub(crate) fn call_args(&mut self, args: &[&[u8]]) -> Frame {
        let mut bytes = Vec::new();
        encode_request(&mut bytes, args);
        self.send_raw(bytes);
        self.read()
    }

    /// Sends the commands in batches, and returns all of their replies.
    #[track_caller]
    pub(crate) fn pipeline(&mut self, lines: impl IntoIterator<Item: AsRef<str>>) -> Vec<Frame> {
        let requests: Vec<_> = lines.into_iter().map(|line| request(line.as_ref())).collect();
        let mut replies = Vec::new();
        for batch in requests.chunks(256) {
            self.send_raw(batch.concat());
            replies.extend(batch.iter().map(|_| self.read()));
        }
        replies
    }

    /// Any reply but an error.
    #[track_caller]
    pub(crate) fn ok(&mut self, line: &str) -> Frame {
        let reply = self.call(line);
        assert!(!matches!(reply, Frame::Error(_)), "{line}: {}", show(&reply));
        reply
    }

    /// Asserts that the reply, as [`show`] writes it, is `expected`.
    #[track_caller]
    pub(crate) fn expect(&mut self, line: &str, expected: &str) {
        assert_eq!(show(&self.call(line)), expected, "{line}");
    }

    /// Asserts that the next reply or push, as [`show`] writes it, is `expected`.
    #[track_caller]
    pub(crate) fn expect_next(&mut self, expected: &str) {
        assert_eq!(show(&self.read()), expected);
    }

    /// Asserts that the reply is an error that starts with `prefix`.
    #[track_caller]
    pub(crate) fn expect_error(&mut self, line: &str, prefix: &str) {
        let reply = self.call(line);
        let matches = matches!(&reply, Frame::Error(error) if error.starts_with(prefix));
        assert!(matches, "{line}: expected -{prefix}..., got {}", show(&reply));
    }

    /// Asserts that the server closes the connection with nothing more to say.
    #[track_caller]
    pub(crate) fn expect_closed(&mut self) {
        use io::ErrorKind::{ConnectionReset, UnexpectedEof};
        let next = self.try_read().map_err(|error| error.kind());
        assert!(matches!(next, Err(UnexpectedEof | ConnectionReset)), "still open: {next:?}");
    }

    #[track_caller]
    pub(crate) fn text(&mut self, line: &str) -> String {
        self.ok(line).as_str().expect("the reply is text").to_owned()
    }

    #[track_caller]
    pub(crate) fn integer(&mut self, line: &str) -> i64 {
        self.ok(line).as_integer().expect("the reply is an integer")
    }

    /// The elements of an array, each as [`show`] writes it.
    #[track_caller]
    pub(crate) fn list(&mut self, line: &str) -> Vec<String> {
        self.ok(line).as_array().expect("the reply is an array").iter().map(show).collect()
    }

    /// A map, or an array of alternating names and values, each as [`show`] writes it.
    #[track_caller]
    pub(crate) fn map(&mut self, line: &str) -> BTreeMap<String, String> {
        match self.ok(line) {
            Frame::Map(pairs) => pairs.iter().map(|(k, v)| (show(k), show(v))).collect(),
            Frame::Array(items) => items.chunks(2).map(|p| (show(&p[0]), show(&p[1]))).collect(),
            other => panic!("{line}: expected a map, got {}", show(&other)),
        }
    }

    /// A field of `INFO`.
    #[track_caller]
    pub(crate) fn info(&mut self, field: &str) -> String {
        match self.try_info(field) {
            Some(value) => value,
            None => panic!("INFO has no field {field}"),
        }
    }

    pub(crate) fn try_info(&mut self, field: &str) -> Option<String> {
        self.try_field("INFO all", field)
    }

    /// A field of any reply made of `field:value` lines, such as that of `CLUSTER INFO`.
    pub(crate) fn try_field(&mut self, line: &str, field: &str) -> Option<String> {
        let reply = self.try_call(line).ok()?;
        let mut lines = reply.as_str()?.lines();
        lines.find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).map(str::to_owned)
    }
}

fn request(line: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_request(&mut bytes, &words::split(line.as_bytes()).expect("balanced quotes"));
    bytes
}

/// A reply in brief: `OK`, `text`, `:1`, `-ERR why`, `nil`, `[a, b]`, and from RESP3 `{k: v}`,
/// `~[member]`, `>[push]`, `,1.5`, `#true` and `(123`. Bytes that are not UTF-8 are escaped.
pub(crate) fn show(frame: &Frame) -> String {
    let list = |items: &[Frame]| items.iter().map(show).collect::<Vec<_>>().join(", ");
    match frame {
        Frame::Simple(text) => text.clone(),
        Frame::Bulk(bytes) | Frame::Verbatim { text: bytes, .. } => {
            str::from_utf8(bytes).map_or_else(|_| bytes.escape_ascii().to_string(), str::to_owned)
        }
        Frame::Error(error) => format!("-{error}"),
        Frame::Integer(value) => format!(":{value}"),
        Frame::Null => "nil".into(),
        Frame::Boolean(value) => format!("#{value}"),
        Frame::Double(value) => format!(",{value}"),
        Frame::BigNumber(digits) => format!("({digits}"),
        Frame::Array(items) => format!("[{}]", list(items)),
        Frame::Set(items) => format!("~[{}]", list(items)),
        Frame::Push(items) => format!(">[{}]", list(items)),
        Frame::Map(pairs) => {
            let pairs = pairs.iter().map(|(k, v)| format!("{}: {}", show(k), show(v)));
            format!("{{{}}}", pairs.collect::<Vec<_>>().join(", "))
        }
    }
}
