//! The bytes that have arrived on a connection and have yet to be run.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::AsyncRead;

use crate::resp::{Pipeline, ProtocolError, RequestLimits, RequestParser};

/// A connection starts with the first size; reads that fill the buffer double it up to the second.
const READ_SIZES: (usize, usize) = (1024, 64 * 1024);

/// A buffer of requests, with its parser.
#[derive(Debug, Default)]
pub struct Input {
    bytes: Vec<u8>,
    /// Where the requests that have not run begin.
    start: usize,
    read_size: usize,
    parser: RequestParser,
    /// Whether a complete request may be waiting.
    fresh: bool,
}

impl Input {
    /// Starts with bytes that have been read already.
    pub fn starting_with(bytes: Vec<u8>) -> Self {
        Self { fresh: !bytes.is_empty(), bytes, ..Self::default() }
    }

    /// How many bytes wait.
    pub fn pending(&self) -> usize {
        self.bytes.len() - self.start
    }

    pub(super) fn capacity(&self) -> usize {
        self.bytes.capacity() + self.parser.capacity()
    }

    /// Gives back all memory but that of the bytes that wait.
    pub(super) fn release(&mut self) {
        *self = Self { fresh: self.fresh, ..Self::starting_with(self.bytes[self.start..].into()) };
    }

    /// Whether [`Input::run`] may find a request without another read.
    pub fn has_requests(&self) -> bool {
        self.fresh
    }

    /// Reads more, and says how much. The end of the stream is an error. Safe to cancel.
    pub async fn read(&mut self, from: &mut (impl AsyncRead + Unpin)) -> io::Result<usize> {
        std::future::poll_fn(|cx| self.poll_read(cx, from)).await
    }

    #[inline]
    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut (impl AsyncRead + Unpin),
    ) -> Poll<io::Result<usize>> {
        self.make_room();
        let len = ready!(tokio_util::io::poll_read_buf(Pin::new(from), cx, &mut self.bytes))?;
        if len == 0 {
            return Poll::Ready(Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the connection closed",
            )));
        }
        if self.bytes.len() == self.bytes.capacity() {
            self.read_size = self.read_size.max(READ_SIZES.0) * 2;
        }
        self.fresh = true;
        Poll::Ready(Ok(len))
    }

    /// The buffer grows with the bytes that arrive, never with a length that they announce.
    #[inline]
    fn make_room(&mut self) {
        self.read_size = self.read_size.clamp(READ_SIZES.0, READ_SIZES.1);
        if self.start >= self.pending() {
            self.bytes.drain(..std::mem::take(&mut self.start));
            if self.bytes.is_empty() {
                self.bytes.shrink_to(2 * self.read_size);
            }
        }
        self.bytes.reserve(self.read_size);
    }

    /// Calls `run` with the complete requests, of which there may be none, and with the bytes that
    /// they start. It returns how many it has dealt with; it is given the others again next time.
    #[inline]
    pub fn run<T>(
        &mut self,
        limits: RequestLimits,
        run: impl FnOnce(&Pipeline<'_>, &[u8]) -> (usize, T),
    ) -> Result<T, ProtocolError> {
        let bytes = &self.bytes[self.start..];
        self.parser.parse(bytes, limits, |pipeline| {
            let (done, outcome) = run(pipeline, bytes);
            let used = pipeline.bytes_of(done);
            self.start += used;
            self.fresh = !pipeline.is_empty() && used < bytes.len();
            outcome
        })
    }
}
