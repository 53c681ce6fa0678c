//! The state of a connection that commands work on.

use std::net::SocketAddr;
use std::sync::Arc;

use super::{Client, Server};
use crate::acl::{Login, Stage};
use crate::command::{Args, Error, Flags, Result, Spec};
use crate::resp::{Protocol, Reply};

/// A client's state in every kind of daemon. It stays listed for as long as this lives.
#[derive(Debug)]
pub struct Session {
    /// The server that it is connected to.
    pub server: Arc<Server>,
    /// What other threads can see of it.
    pub client: Arc<Client>,
    /// Replies that have yet to be sent.
    pub reply: Reply,
    pub(crate) login: Login,
    pub(super) closing: bool,
    pub(super) command: &'static str,
}

impl Session {
    pub(super) fn accepted(
        server: Arc<Server>,
        addresses: Option<(SocketAddr, SocketAddr)>,
        descriptor: i32,
        encrypted: bool,
    ) -> Self {
        let is_unix = addresses.is_none() && descriptor >= 0;
        let socket = server.config.load().unixsocket.as_deref().filter(|_| is_unix).map(Box::from);
        let client = server.clients.register(addresses, socket, descriptor, encrypted);
        let (reply, login) = (Reply::default(), Login::pending());
        let mut session = Self { server, client, reply, login, closing: false, command: "NULL" };
        session.log_out();
        session
    }

    /// A session for commands that need no password: a master's stream, or a file's.
    pub fn trusted(server: Arc<Server>, addresses: Option<(SocketAddr, SocketAddr)>) -> Self {
        let mut session = Self::accepted(server, addresses, -1, false);
        session.trust();
        session
    }

    /// The checks that every daemon makes before a command whose arity is right.
    #[inline]
    pub fn admit(&mut self, spec: &Spec, args: Args<'_>) -> Result {
        self.command = spec.name;
        self.authorize(spec, args, Stage::Request)?;
        if self.is_in_subscribed_mode() && !spec.flags.contains(Flags::SUBSCRIBED) {
            return Err(refused_while_subscribed(spec));
        }
        Ok(())
    }

    /// In RESP2 a reply cannot be told from a message, so a subscriber gets few commands.
    #[inline]
    pub(super) fn is_in_subscribed_mode(&self) -> bool {
        self.client.is_subscribed() && !self.reply.is_resp3()
    }

    /// Closes the connection once the replies so far have been sent.
    pub fn close_after_reply(&mut self) {
        self.closing = true;
    }

    /// Whether further requests must be left alone.
    #[inline]
    pub fn is_closing(&self) -> bool {
        self.closing || self.client.is_killed()
    }

    /// Moves messages from other threads into the output, ahead of whatever is written next.
    pub fn collect_messages(&mut self) {
        self.client.collect_mail(&mut self.reply);
    }

    pub(super) fn set_protocol(&mut self, protocol: Protocol) {
        self.reply.set_protocol(protocol);
        self.client.set_protocol(protocol);
    }

    /// This layer's share of `RESET`.
    pub fn reset(&mut self) {
        self.server.pubsub.forget(&self.client);
        self.collect_messages();
        self.set_protocol(Protocol::Resp2);
        self.log_out();
        self.client.details().name.clear();
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.client.kill();
        self.server.pubsub.forget(&self.client);
        self.server.clients.remove(&self.client);
    }
}

#[cold]
fn refused_while_subscribed(spec: &Spec) -> Error {
    Error::err(format_args!(
        "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are \
         allowed in this context",
        spec.name
    ))
}
