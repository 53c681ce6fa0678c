//! Moves a client's bytes in and out, within its limits.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::io::AsyncWrite;

use super::client::MAX_MESSAGES;
use super::thread_buffer::{self, ThreadBuffer};
use super::{ClientKind, Input, Session};
use crate::command::{Argument, Error};
use crate::logging::Throttle;
use crate::resp::{Pipeline, RequestLimits};
use crate::rt;
use crate::settings::BufferLimit;
use crate::stream::Stream;

/// With this much output, it is sent before more requests are run.
const FLUSH_AT: usize = 64 * 1024;
/// With this much output that the client has not taken, its requests wait. They are still read,
/// because many clients send a whole pipeline before they read anything.
const BACKPRESSURE_AT: usize = 64 * 1024 * 1024;
/// The most input that a client may have waiting before it has authenticated. It is also the least
/// that `client-query-buffer-limit` can be.
const MAX_UNAUTHENTICATED_INPUT: usize = 1 << 20;
/// How long a closing connection tries to send its last replies.
const LINGER: Duration = Duration::from_secs(10);

/// The connection has ended, for whatever reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Closed;

impl From<std::io::Error> for Closed {
    fn from(_: std::io::Error) -> Self {
        Self
    }
}

/// A client's connection. Nothing is sent except inside its asynchronous methods, so a daemon can
/// hold replies back by awaiting something else first.
#[derive(Debug)]
pub struct Connection {
    // Declared first so that it is dropped first: a client that sees its connection close must
    // find itself gone from the list.
    /// The client's state, and its output.
    pub session: Session,
    stream: Stream,
    input: Input,
    /// How much of the output has been sent.
    sent: usize,
    /// Bytes received and sent that the client's details do not show yet.
    traffic: (u64, u64),
    over_soft_limit_since: Option<Instant>,
}

impl Connection {
    pub(super) fn new(stream: Stream, session: Session) -> Self {
        Self {
            session,
            stream,
            input: Input::default(),
            sent: 0,
            traffic: (0, 0),
            over_soft_limit_since: None,
        }
    }

    /// Sends replies and messages, until there may be requests to run.
    pub async fn ready(&mut self) -> Result<(), Closed> {
        if self.session.closing {
            _ = tokio::time::timeout(LINGER, Box::pin(self.flush())).await;
            return Err(Closed);
        }
        if self.is_mid_pipeline() {
            tokio::task::coop::consume_budget().await;
            return Ok(());
        }
        poll_fn(|cx| {
            self.send(cx)?;
            while !self.input.has_requests() || self.is_backed_up() {
                std::task::ready!(self.poll_receive(cx))?;
            }
            Poll::Ready(Ok(()))
        })
        .await
    }

    /// Whether [`Connection::ready`] would go on to more requests without sending anything.
    #[inline]
    pub fn is_mid_pipeline(&self) -> bool {
        self.input.has_requests() && self.unsent() < FLUSH_AT && !self.session.is_closing()
    }

    /// Calls `run` with the complete requests, of which there may be none. It returns how many it
    /// has dealt with, and is given the others again next time. It must stop early once
    /// [`Session::is_closing`]. Input that is not RESP is answered here, and gives `None`.
    #[inline]
    pub fn run<T>(
        &mut self,
        run: impl FnOnce(&Pipeline<'_>, &mut Session) -> (usize, T),
    ) -> Option<T> {
        let session = &mut self.session;
        if session.reply.buffer().capacity() == 0 {
            *session.reply.buffer() = thread_buffer::OUTPUT.with(ThreadBuffer::lend);
        }
        let settings = session.server.config.load();
        session.follow_rights(&settings);
        let bulk_len = settings.proto_max_bulk_len;
        // A subscriber's output has messages in it too, and the limit of its own class.
        let is_subscribed = session.client.is_subscribed();
        session.reply.allow(if is_subscribed {
            MAX_MESSAGES as _
        } else {
            settings.longest_reply()
        });
        drop(settings);
        let limits = RequestLimits { bulk_len, authenticated: session.is_authenticated() };
        let outcome = self.input.run(limits, |pipeline, _| {
            if pipeline.iter().next().is_some_and(is_http) {
                static WARNING: Throttle = Throttle::new();
                if WARNING.permits() {
                    tracing::warn!("closed a connection that sent HTTP to the data port");
                }
                session.client.kill();
            }
            run(pipeline, session)
        });
        outcome
            .inspect_err(|error| {
                self.session.reply.error(&Error::err(error));
                self.session.close_after_reply();
            })
            .ok()
    }

    /// Waits for something on the client's behalf. Meanwhile output is sent and input is read, so
    /// the wait ends early if the client leaves or is killed.
    pub async fn wait<T>(&mut self, event: impl Future<Output = T>) -> Result<T, Closed> {
        let mut event = pin!(event);
        poll_fn(|cx| {
            if let Poll::Ready(outcome) = event.as_mut().poll(cx) {
                return Poll::Ready(Ok(outcome));
            }
            self.send(cx)?;
            // Stop reading short of the limit for unauthenticated clients: the unread input may be
            // an `AUTH`, and a long pipeline that relies on it.
            while self.input.pending() < MAX_UNAUTHENTICATED_INPUT / 4
                || self.session.is_authenticated()
            {
                std::task::ready!(self.poll_receive(cx))?;
            }
            Poll::Pending
        })
        .await
    }

    /// Sends all output.
    pub async fn flush(&mut self) -> Result<(), Closed> {
        poll_fn(|cx| {
            self.send(cx)?;
            if self.unsent() == 0 { Poll::Ready(Ok(())) } else { Poll::Pending }
        })
        .await
    }

    /// Takes the connection apart for another protocol, after a [`Connection::flush`].
    pub fn into_parts(self) -> (Session, Stream, Input) {
        (self.session, self.stream, self.input)
    }

    fn unsent(&self) -> usize {
        self.session.reply.mark() - self.sent
    }

    /// Whether requests must wait until the client has taken some of its replies.
    fn is_backed_up(&self) -> bool {
        let unsent = self.unsent();
        unsent >= FLUSH_AT && (unsent >= BACKPRESSURE_AT || !self.session.is_authenticated())
    }

    /// Sends as much as the socket takes now, and asks to be woken for the rest and for messages.
    fn send(&mut self, cx: &mut Context<'_>) -> Result<(), Closed> {
        self.session.client.waker.register(cx.waker());
        if self.session.client.is_killed() {
            return Err(if self.session.client.has_overflowed() {
                self.overflow()
            } else {
                Closed
            });
        }
        if self.session.reply.has_overflowed() {
            return Err(self.overflow());
        }
        self.session.collect_messages();
        let output = self.session.reply.buffer();
        while self.sent < output.len() {
            match Pin::new(&mut self.stream).poll_write(cx, &output[self.sent..])? {
                Poll::Ready(0) => return Err(Closed),
                Poll::Ready(len) => {
                    self.sent += len;
                    self.traffic.1 += len as u64;
                }
                Poll::Pending => break,
            }
        }
        if self.sent == output.len() {
            self.sent = 0;
            thread_buffer::OUTPUT.with(|pooled| pooled.keep(std::mem::take(output)));
        } else if self.sent * 2 >= output.len() {
            output.drain(..std::mem::take(&mut self.sent));
            output.shrink_to(2 * output.len().max(FLUSH_AT));
        }
        self.publish_details();
        self.check_output_limit()
    }

    fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Closed>> {
        self.traffic.0 += std::task::ready!(self.input.poll_read(cx, &mut self.stream))? as u64;
        let server = &self.session.server;
        if self.input.pending() > MAX_UNAUTHENTICATED_INPUT
            && (!self.session.is_authenticated()
                || self.input.pending() > server.config.load().client_query_buffer_limit)
        {
            server.counters.input_overflows.add(1);
            tracing::warn!(
                "closed a client at client-query-buffer-limit: {}",
                self.session.client.describe()
            );
            return Poll::Ready(Err(Closed));
        }
        Poll::Ready(Ok(()))
    }

    fn publish_details(&mut self) {
        let (received, sent) = std::mem::take(&mut self.traffic);
        let output = (self.unsent(), self.session.reply.buffer().capacity());
        let mut details = self.session.client.details();
        if received + sent > 0 {
            details.active = rt::now();
            details.traffic = (details.traffic.0 + received, details.traffic.1 + sent);
        }
        details.command = self.session.command;
        details.input = (self.input.pending(), self.input.capacity());
        details.output = output;
    }

    fn check_output_limit(&mut self) -> Result<(), Closed> {
        let unsent = self.unsent() as u64;
        if unsent == 0 {
            self.over_soft_limit_since = None;
            return Ok(());
        }
        let limits = self.session.server.config.load().client_output_buffer_limit;
        let limit = if self.session.client.kind() == ClientKind::PubSub {
            limits.pubsub
        } else {
            limits.normal
        };
        // Backpressure stops a client's requests but not the messages published to it. So a
        // subscriber gets a limit even if none is configured.
        let unbounded = limit.hard == 0 && self.session.client.receives_messages();
        let limit = if unbounded { BufferLimit { hard: MAX_MESSAGES, ..limit } } else { limit };
        if limit.is_exceeded(unsent, &mut self.over_soft_limit_since) {
            Err(self.overflow())
        } else {
            Ok(())
        }
    }

    fn overflow(&self) -> Closed {
        self.session.server.counters.output_overflows.add(1);
        tracing::warn!(
            "closed a client at client-output-buffer-limit: {}",
            self.session.client.describe()
        );
        Closed
    }
}

impl BufferLimit {
    /// Whether `pending` bytes are too many. `since` remembers when the soft limit was passed.
    pub fn is_exceeded(&self, pending: u64, since: &mut Option<Instant>) -> bool {
        let over = |limit| limit > 0 && pending >= limit;
        *since = over(self.soft).then(|| since.unwrap_or_else(rt::now));
        over(self.hard) || since.is_some_and(|since| rt::since(since) > self.soft_for)
    }
}

/// A web page can make a browser post to any port, with commands in the body.
fn is_http(request: &[&[u8]]) -> bool {
    request.first().is_some_and(|word| word.is("post") || word.is("host:"))
}
