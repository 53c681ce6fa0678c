//! The bytes that have arrived on a connection and have yet to be run.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::AsyncRead;

use super::thread_buffer::{self, ThreadBuffer};
use crate::resp::{Pipeline, ProtocolError, RequestLimits, RequestParser};

/// The least size of the buffer that is read into.
const READ_SIZE: usize = thread_buffer::SIZE;
/// Fewer bytes than this wait in an allocation of their own size, and the buffer is given back.
const FEW: usize = READ_SIZE / 4;

/// A buffer of requests, with its parser.
#[derive(Debug, Default)]
pub struct Input {
    bytes: Vec<u8>,
    /// Where the requests that have not run begin.
    start: usize,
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
        self.bytes.capacity()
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
        let read = tokio_util::io::poll_read_buf(Pin::new(from), cx, &mut self.bytes)?;
        match read {
            Poll::Pending => self.release_buffer(),
            Poll::Ready(0) => {
                let closed = io::Error::new(io::ErrorKind::UnexpectedEof, "the connection closed");
                return Poll::Ready(Err(closed));
            }
            Poll::Ready(_) => self.fresh = true,
        }
        read.map(Ok)
    }

    /// The buffer grows with the bytes that arrive, never with a length that they announce.
    #[inline]
    fn make_room(&mut self) {
        if self.bytes.capacity() < READ_SIZE {
            let mut buffer = thread_buffer::INPUT.with(ThreadBuffer::lend);
            buffer.reserve(READ_SIZE);
            self.move_to(buffer);
        } else if self.start >= self.pending() {
            self.bytes.drain(..std::mem::take(&mut self.start));
        }
        self.bytes.reserve(FEW);
    }

    /// Gives the buffer back, unless much waits in it.
    #[inline]
    fn release_buffer(&mut self) {
        let pending = self.pending();
        if pending == 0 || pending < FEW && self.bytes.capacity() >= READ_SIZE {
            let buffer = self.move_to(Vec::new());
            thread_buffer::INPUT.with(|pooled| pooled.keep(buffer));
        }
    }

    /// Copies the bytes that wait to an empty buffer, and returns the one that had them.
    #[inline]
    fn move_to(&mut self, mut buffer: Vec<u8>) -> Vec<u8> {
        if self.pending() > 0 {
            buffer.extend_from_slice(&self.bytes[self.start..]);
        }
        self.start = 0;
        std::mem::replace(&mut self.bytes, buffer)
    }

    /// Calls `run` with the complete requests, of which there may be none, and with the bytes that
    /// they start. It returns how many it has dealt with; it is given the others again next time.
    #[inline]
    pub fn run<T>(
        &mut self,
        limits: RequestLimits,
        run: impl FnOnce(&Pipeline<'_>, &[u8]) -> (usize, T),
    ) -> Result<T, ProtocolError> {
        let (bytes, mut goes_on) = (&self.bytes[self.start..], false);
        let outcome = self.parser.parse(bytes, limits, |pipeline| {
            let (done, outcome) = run(pipeline, bytes);
            let used = pipeline.bytes_of(done);
            self.start += used;
            self.fresh = !pipeline.is_empty() && used < bytes.len();
            goes_on = self.fresh && done == RequestParser::MAX_PIPELINE;
            outcome
        });
        if !goes_on {
            self.release_buffer();
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use tokio::io::AsyncWrite;

    use super::*;
    use crate::resp::encode_request;

    const LIMITS: RequestLimits = RequestLimits { bulk_len: 1 << 20, authenticated: true };

    #[test]
    fn connections_that_share_a_buffer_get_their_own_bytes_and_keep_little_else() {
        let (mut random, mut cx) =
            (fastrand::Rng::with_seed(1), Context::from_waker(Waker::noop()));
        let sizes = [0, 5, 300, FEW - 20, FEW, READ_SIZE, 5 * READ_SIZE];
        let mut peers = [b'a', b'b', b'c'].map(|letter| {
            let sent: Vec<_> =
                (0..40).map(|_| vec![letter; random.choice(sizes).unwrap()]).collect();
            let mut unsent = Vec::new();
            sent.iter().for_each(|word| encode_request(&mut unsent, &[word]));
            (sent, unsent, tokio::io::duplex(1 << 20), Input::default(), Vec::new())
        });
        while peers.iter().any(|(_, unsent, ..)| !unsent.is_empty()) {
            let (_, unsent, (near, far), input, received) = random.choice(&mut peers).unwrap();
            let piece = random.choice(sizes).unwrap().min(unsent.len());
            let written = Pin::new(near).poll_write(&mut cx, unsent.drain(..piece).as_slice());
            assert!(matches!(written, Poll::Ready(Ok(len)) if len == piece));
            while input.poll_read(&mut cx, far).is_ready() {
                while input.has_requests() {
                    let first = |pipeline: &Pipeline<'_>, _: &[u8]| {
                        received.extend(pipeline.iter().take(1).map(|words| words[0].to_vec()));
                        (pipeline.len().min(1), ())
                    };
                    input.run(LIMITS, first).unwrap();
                }
            }
            assert!(input.pending() >= FEW || input.capacity() <= 2 * input.pending().max(4));
        }
        for (sent, _, _, input, received) in peers {
            assert!(sent == received && input.capacity() == 0);
        }
    }
}
