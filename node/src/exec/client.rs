//! What a node knows about a client, beyond the session that every daemon keeps.

use std::pin::Pin;
use std::sync::Arc;

use standfast_core::command::{Error, Result};
use standfast_core::id::ReplicationOffset;
use standfast_core::resp::Reply;
use standfast_core::stream::Stream;
use standfast_store::{DbIndex, Keyspace};

use super::tracking::Subscription;
use super::transaction::{Transaction, Watched};
use super::{Handshake, SyncRequest};
use crate::engine::held_messages::Message;

pub(crate) type Task<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// Where commands come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Client,
    /// A master's stream or a file: writes that have happened already. They are never refused or
    /// paused, and get no replies.
    Stream,
    /// Another master's writes to slots that this one imports. They are logged as our own.
    Import,
}

/// What `CLIENT REPLY` asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Replies {
    On,
    Off,
    /// None for this many commands, `CLIENT REPLY SKIP` itself included.
    Skip(u8),
}

/// The end of a command that had to wait.
pub(crate) struct Completion {
    pub(crate) reply: Reply,
    /// The offset after its effects, if it had any.
    pub(crate) offset: Option<ReplicationOffset>,
}

/// Replies that a connection has yet to send, to commands that looked at the data.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Unconfirmed {
    /// The tenure in which the first of them ran.
    pub(crate) tenure: u64,
    pub(crate) may_write: bool,
    /// The stall in which all of them were found to read no unconfirmed write, or 0.
    pub(crate) checked_in: u64,
}

/// What a connection must do before it runs its next request.
pub(crate) enum Interruption {
    /// Wait, because that request cannot run yet.
    Stall(Task<()>),
    /// Wait for the last command to finish.
    Finish(Task<Result<Completion>>),
    /// Become a replica's feed.
    Replicate(SyncRequest),
    /// Hand its socket to this function, which speaks another protocol on it.
    Divert(Box<dyn FnOnce(Stream) -> Task<()> + Send>),
}

pub(crate) struct ClientState {
    pub(crate) origin: Origin,
    pub(crate) db: DbIndex,
    pub(crate) transaction: Option<Transaction>,
    pub(crate) watched: Watched,
    pub(crate) replies: Replies,
    /// The offset after its last write.
    pub(crate) written: ReplicationOffset,
    /// `ASKING` was its last command, or came before its transaction.
    pub(crate) asking: bool,
    /// Whether it has sent `READONLY`.
    pub(crate) readonly: bool,
    /// Whether it has found this node to be a master, and so may still take it for one.
    pub(crate) has_met_master: bool,
    pub(crate) no_touch: bool,
    pub(crate) tracking: Option<Box<Subscription>>,
    pub(crate) unconfirmed: Option<Unconfirmed>,
    /// What the present request has published, until its writes are logged.
    pub(crate) messages: Vec<Message>,
    /// What its unsent replies wait for.
    pub(crate) reply_waits: Vec<Task<()>>,
    pub(crate) handshake: Handshake,
    pub(crate) interruption: Option<Interruption>,
    /// The first error that a command from a stream met, which has no one to be sent to.
    pub(crate) failure: Option<Error>,
}

impl ClientState {
    pub(super) fn new(keyspace: &Arc<Keyspace>, origin: Origin) -> Self {
        Self {
            origin,
            db: DbIndex(0),
            transaction: None,
            watched: Watched::new(Arc::clone(keyspace)),
            replies: if origin == Origin::Client { Replies::On } else { Replies::Off },
            written: ReplicationOffset(0),
            asking: false,
            readonly: false,
            has_met_master: false,
            no_touch: false,
            tracking: None,
            unconfirmed: None,
            messages: Vec::new(),
            reply_waits: Vec::new(),
            handshake: Handshake::default(),
            interruption: None,
            failure: None,
        }
    }

    /// Keeps the next request from running until something has happened.
    pub(super) fn stall(&mut self, until: impl Future<Output = ()> + Send + 'static) {
        self.interruption = Some(Interruption::Stall(Box::pin(until)));
    }

    /// Whether the command that has just ended gets its reply.
    #[inline]
    pub(crate) fn take_reply(&mut self) -> bool {
        match self.replies {
            Replies::On => return true,
            Replies::Off => {}
            Replies::Skip(..=1) => self.replies = Replies::On,
            Replies::Skip(more) => self.replies = Replies::Skip(more - 1),
        }
        false
    }
}
