//! The part of a connection that other threads can see, write to and close.

use std::fmt::{self, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Instant;

use atomic_waker::AtomicWaker;

use super::{Connection, Topic};
use crate::acl::UserName;
use crate::resp::{Protocol, Reply};
use crate::rt;
use crate::rt::sync::{Mutex, MutexGuard};

/// The most bytes of messages that may await a client whose class has no hard limit.
pub(super) const MAX_MESSAGES: u64 = 1 << 30;

/// The number that `CLIENT ID` gives. It is never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

impl fmt::Display for ClientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The classes of client that `CLIENT KILL TYPE` and output limits tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientKind {
    /// None of the others.
    Normal,
    /// It has a subscription.
    PubSub,
    /// One of our replicas.
    Replica,
    /// Our master.
    Master,
}

bitflags::bitflags! {
    /// The states that `CLIENT LIST` shows as letters.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ClientFlags: u16 {
        /// `O`: it runs `MONITOR`.
        const MONITOR = 1;
        /// `S`: it is our replica.
        const REPLICA = 1 << 1;
        /// `M`: it is our master.
        const MASTER = 1 << 2;
        /// `b`: it waits in a blocking command.
        const BLOCKED = 1 << 3;
        /// `t`: it has client-side caching on.
        const TRACKING = 1 << 4;
        /// `R`: the client that gets its invalidations is gone.
        const BROKEN_REDIRECT = 1 << 5;
        /// `B`: its client-side caching is by prefix.
        const BROADCAST = 1 << 6;
        /// `r`: it may read from a cluster replica.
        const READONLY = 1 << 7;
        /// `e`: it is never dropped to free memory.
        const NO_EVICT = 1 << 8;
        /// `T`: its commands do not count as uses of keys.
        const NO_TOUCH = 1 << 9;
    }
}

/// What `CLIENT LIST` shows of a client. Its connection updates this after each batch.
#[derive(Clone, Debug)]
pub struct Details {
    /// From `CLIENT SETNAME`.
    pub name: String,
    /// From `CLIENT SETINFO`: the library's name and version.
    pub library: (String, String),
    /// Who it is. `None` for a master or a file, whose commands are never checked.
    pub user: Option<UserName>,
    /// Its states.
    pub flags: ClientFlags,
    /// The selected database.
    pub db: usize,
    /// How many commands its transaction has queued, if it is in one.
    pub queued: Option<usize>,
    /// The bytes of those commands.
    pub queued_bytes: usize,
    /// The bytes that the keys it watches take.
    pub watched_bytes: usize,
    /// Who gets its invalidations, if not itself.
    pub redirect: Option<ClientId>,
    /// The last command that it ran.
    pub command: &'static str,
    /// When it last sent anything.
    pub active: Instant,
    /// Bytes of input that wait to be run, and the size of that buffer.
    pub input: (usize, usize),
    /// Bytes of output that wait to be sent, and the size of that buffer.
    pub output: (usize, usize),
    /// Bytes received and sent so far.
    pub traffic: (u64, u64),
}

#[derive(Debug)]
struct Mailbox {
    messages: Reply,
    limit: usize,
}

/// A connected client.
#[derive(Debug)]
pub struct Client {
    /// Its number.
    pub id: ClientId,
    /// Its address and ours; `None` on the Unix socket.
    pub addresses: Option<(SocketAddr, SocketAddr)>,
    /// Whether it came over TLS.
    pub encrypted: bool,
    /// The path of the Unix socket, if it came that way.
    socket: Option<Box<Path>>,
    pub(super) descriptor: i32,
    pub(super) connected: Instant,
    details: Mutex<Details>,
    /// How many subscriptions it has to each [`Topic`].
    pub(super) subscriptions: [AtomicUsize; 3],
    /// The bytes that they take.
    pub(super) subscribed_bytes: AtomicUsize,
    mailbox: Mutex<Mailbox>,
    has_mail: AtomicBool,
    killed: AtomicBool,
    overflowed: AtomicBool,
    pub(super) waker: AtomicWaker,
}

impl Client {
    pub(super) fn new(
        id: ClientId,
        addresses: Option<(SocketAddr, SocketAddr)>,
        socket: Option<Box<Path>>,
        descriptor: i32,
        encrypted: bool,
    ) -> Self {
        let connected = rt::now();
        let details = Details {
            name: String::new(),
            library: Default::default(),
            user: None,
            flags: ClientFlags::empty(),
            db: 0,
            queued: None,
            queued_bytes: 0,
            watched_bytes: 0,
            redirect: None,
            command: "NULL",
            active: connected,
            input: (0, 0),
            output: (0, 0),
            traffic: (0, 0),
        };
        Self {
            id,
            addresses,
            encrypted,
            socket,
            descriptor,
            connected,
            details: Mutex::new(details),
            subscriptions: Default::default(),
            subscribed_bytes: AtomicUsize::new(0),
            mailbox: Mutex::new(Mailbox {
                messages: Reply::default(),
                limit: MAX_MESSAGES as usize,
            }),
            has_mail: AtomicBool::new(false),
            killed: AtomicBool::new(false),
            overflowed: AtomicBool::new(false),
            waker: AtomicWaker::new(),
        }
    }

    /// What `CLIENT LIST` shows. Hold it briefly.
    pub fn details(&self) -> MutexGuard<'_, Details> {
        self.details.lock()
    }

    /// The bytes in its state, buffers, transaction and subscriptions, and in its messages.
    pub fn memory(&self) -> usize {
        let Details { input, output, queued_bytes, watched_bytes, .. } = *self.details();
        let kept = queued_bytes + watched_bytes + self.subscribed_bytes.load(Ordering::Relaxed);
        size_of::<(Self, Connection)>()
            + input.1
            + output.1
            + kept
            + self.mailbox.lock().messages.mark()
    }

    /// Whether it came over loopback or the Unix socket.
    pub fn is_local(&self) -> bool {
        self.addresses.is_none_or(|(peer, _)| peer.ip().to_canonical().is_loopback())
    }

    /// Its address and ours, as `CLIENT LIST` shows them.
    pub fn endpoints(&self) -> [String; 2] {
        match self.addresses {
            Some((peer, local)) => [peer, local].map(|address| address.to_string()),
            None => [(); 2].map(|()| format!("{}:0", self.socket().display())),
        }
    }

    /// The path of the Unix socket, which is empty unless it came that way.
    pub fn socket(&self) -> &Path {
        self.socket.as_deref().unwrap_or(Path::new(""))
    }

    /// Whether it has any subscription.
    #[inline]
    pub fn is_subscribed(&self) -> bool {
        self.subscriptions.iter().any(|count| count.load(Ordering::Relaxed) > 0)
    }

    pub(super) fn receives_messages(&self) -> bool {
        let listening = ClientFlags::MONITOR | ClientFlags::TRACKING;
        self.is_subscribed() || self.details().flags.intersects(listening)
    }

    /// Its class.
    pub fn kind(&self) -> ClientKind {
        let flags = self.details().flags;
        if flags.contains(ClientFlags::MASTER) {
            ClientKind::Master
        } else if flags.contains(ClientFlags::REPLICA) {
            ClientKind::Replica
        } else if self.is_subscribed() {
            ClientKind::PubSub
        } else {
            ClientKind::Normal
        }
    }

    /// Sends the client a message, from any thread. `write` is given its protocol version.
    pub fn send(&self, write: impl FnOnce(&mut Reply)) {
        if self.is_killed() {
            return;
        }
        let mut mailbox = self.mailbox.lock();
        let Mailbox { messages, limit } = &mut *mailbox;
        let mark = messages.mark();
        // A message that is too large is not copied for each client that it then closes.
        messages.allow(limit.saturating_sub(mark));
        write(messages);
        if messages.has_overflowed() || messages.mark() > *limit {
            messages.truncate(mark);
            self.overflowed.store(true, Ordering::Relaxed);
            self.kill();
        } else if !self.has_mail.swap(true, Ordering::Release) {
            self.waker.wake();
        }
    }

    /// Moves the messages that have come to the end of `output`.
    #[inline]
    pub(super) fn collect_mail(&self, output: &mut Reply) {
        if self.has_mail.load(Ordering::Acquire) {
            let mut mailbox = self.mailbox.lock();
            self.has_mail.store(false, Ordering::Relaxed);
            match (output.buffer(), std::mem::take(mailbox.messages.buffer())) {
                (output, mail) if output.capacity() == 0 => *output = mail,
                (output, mail) => output.extend_from_slice(&mail),
            }
        }
    }

    pub(super) fn set_protocol(&self, protocol: Protocol) {
        self.mailbox.lock().messages.set_protocol(protocol);
    }

    /// Sets how many bytes of messages may await the connection's task before it is closed.
    pub(super) fn limit_mailbox(&self, bytes: u64) {
        self.mailbox.lock().limit = if bytes == 0 { MAX_MESSAGES } else { bytes } as usize;
    }

    pub(super) fn has_overflowed(&self) -> bool {
        self.overflowed.load(Ordering::Relaxed)
    }

    /// Closes the connection, from any thread. It runs no further command.
    pub fn kill(&self) {
        self.killed.store(true, Ordering::Release);
        self.waker.wake();
    }

    /// Whether the connection is closing.
    #[inline]
    pub fn is_killed(&self) -> bool {
        self.killed.load(Ordering::Acquire)
    }

    /// Completes once the connection is to close. Only its own task may wait on this.
    pub async fn killed(&self) {
        std::future::poll_fn(|cx| {
            self.waker.register(cx.waker());
            if self.is_killed() { std::task::Poll::Ready(()) } else { std::task::Poll::Pending }
        })
        .await;
    }

    /// Its line in `CLIENT LIST`, without the line end.
    pub fn describe(&self) -> String {
        let details = self.details().clone();
        let [address, local] = self.endpoints();
        let count = |topic: Topic| self.subscriptions[topic as usize].load(Ordering::Relaxed);
        let ((input, input_size), (output, output_size)) = (details.input, details.output);
        let resp3 = self.mailbox.lock().messages.is_resp3();
        let user = details.user.as_deref().map_or("(superuser)".into(), String::from_utf8_lossy);
        let fields: [(&str, &dyn fmt::Display); 30] = [
            ("id", &self.id),
            ("addr", &address),
            ("laddr", &local),
            ("fd", &self.descriptor),
            ("name", &details.name),
            ("age", &rt::since(self.connected).as_secs()),
            ("idle", &rt::since(details.active).as_secs()),
            ("flags", &self.letters(&details)),
            ("db", &details.db),
            ("sub", &count(Topic::Channel)),
            ("psub", &count(Topic::Pattern)),
            ("ssub", &count(Topic::Shard)),
            ("multi", &details.queued.map_or(-1, |queued| queued as i64)),
            ("qbuf", &input),
            ("qbuf-free", &input_size.saturating_sub(input)),
            // Arguments stay in the input buffer, and output is one buffer, never a list.
            ("argv-mem", &0),
            ("multi-mem", &details.queued_bytes),
            ("rbs", &output_size),
            ("rbp", &output_size),
            ("obl", &output),
            ("oll", &0),
            ("omem", &output),
            ("tot-mem", &self.memory()),
            ("events", if output > 0 { &"rw" } else { &"r" }),
            ("cmd", &details.command),
            ("user", &user),
            ("redir", &details.redirect.map_or(-1, |id| id.0 as i64)),
            ("resp", if resp3 { &3 } else { &2 }),
            ("lib-name", &details.library.0),
            ("lib-ver", &details.library.1),
        ];
        let mut line = String::new();
        fields.iter().for_each(|(name, value)| _ = write!(line, "{name}={value} "));
        line.pop();
        line
    }

    fn letters(&self, details: &Details) -> String {
        let named = "OSMbtRBreT".chars().zip(ClientFlags::all());
        let derived = [
            ('P', self.is_subscribed()),
            ('x', details.queued.is_some()),
            ('U', self.addresses.is_none()),
        ];
        let set = named.map(|(letter, flag)| (letter, details.flags.contains(flag)));
        let letters: String =
            derived.into_iter().chain(set).filter(|(_, on)| *on).map(|(l, _)| l).collect();
        if letters.is_empty() { "N".to_owned() } else { letters }
    }
}
