//! What passes between the machine and whoever does its I/O.

use std::net::IpAddr;

use standfast_core::address::Address;
use standfast_core::resp::Frame;

use super::link::LinkId;

/// Names one attempt to connect, and the connection that comes of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    pub(super) link: LinkId,
    pub(super) attempt: u64,
}

/// Names a script in the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ScriptId(pub(super) u64);

/// Something that the machine wants done.
#[derive(Clone, Debug, PartialEq)]
pub enum Output {
    /// Resolve the address and dial it.
    Connect(ConnectionId, Address),
    /// Write an encoded request.
    Send(ConnectionId, Vec<u8>),
    /// Drop the connection, or give up dialling.
    Close(ConnectionId),
    /// Log an event, and publish it to subscribers.
    Publish(Event),
    /// Start a program. The first word is its path.
    RunScript(ScriptId, Vec<String>),
    /// Kill a program, and report its end as usual.
    KillScript(ScriptId),
}

/// What became of a connection.
#[derive(Clone, Debug, PartialEq)]
pub enum ConnectionEvent {
    /// The dial succeeded.
    Opened {
        /// This end's address.
        local: IpAddr,
        /// The address that the host name led to.
        remote: IpAddr,
    },
    /// A reply or a published message came.
    Received(Frame),
    /// The host answered that nothing listens on the port.
    Refused,
    /// The connection broke, or the dial failed in any other way.
    Lost,
}

/// What became of a script.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptEvent {
    /// It runs, with this process ID.
    Started(u32),
    /// It ended with this status.
    Exited(i32),
    /// This signal ended it.
    Killed(i32),
}

/// News for operators and clients, such as `+switch-master`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// How much it matters.
    pub severity: Severity,
    /// Its name, which is also the channel that it is published on.
    pub channel: &'static str,
    /// Whom it concerns.
    pub message: String,
}

/// How much an event matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// Routine.
    Notice,
    /// Worth a call to the notification script.
    Warning,
}
