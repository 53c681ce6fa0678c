//! What synchronous replication adds to a replication link, once both ends have announced it.
//!
//! ```text
//! replica: REPLCONF capa standfast-sync ...  master: +OK standfast-sync-2 standfast-sync
//! replica: STANDFAST OFFER                   master: [tenure, record, stream, fork], +UNRECORDED,
//!                                                    +REPLICA group, or null
//! replica: STANDFAST ENLIST tenure copy      master: +OK
//! replica: PSYNC ...                         master: the stream, and between its commands
//!                                                    STANDFAST RECORD record, STANDFAST ROUND n
//! replica: STANDFAST CONFIRM n
//! replica: STANDFAST AWAIT m                 master: STANDFAST SAFE m, once every member has all
//!                                                    that was sent before
//! ```
//!
//! The markers are no part of the stream, and offsets do not count them. A peer that has announced
//! only `standfast-sync` gets neither the fork nor `+REPLICA`, and is not sent `AWAIT`.

use std::convert::Infallible;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use standfast_core::command::{Args, Argument};
use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::link::{Link, LinkError};
use standfast_core::quorum::{Member, Offer, Record, Round, Standing};
use standfast_core::resp::{Frame, encode_request};
use standfast_core::rt;
use tokio::sync::futures::Notified;
use tokio::sync::watch;

use super::Membership;
use crate::exec::{Enlistment, Handshake};
use crate::replication::Replication;

/// For records of the second format, and of the first.
pub(crate) const CAPABILITIES: [&str; 2] = ["standfast-sync-2", "standfast-sync"];
pub(super) const UNRECORDED: &str = "UNRECORDED";
pub(super) const REPLICA_OF: &str = "REPLICA ";

/// How much of this a master has announced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Support {
    None,
    Legacy,
    Full,
}

impl Support {
    /// Reads the answer to `REPLCONF`.
    pub(crate) fn of(answer: &str) -> Self {
        match CAPABILITIES.map(|name| answer.split(' ').any(|word| word == name)) {
            [true, _] => Self::Full,
            [false, true] => Self::Legacy,
            [false, false] => Self::None,
        }
    }
}

/// A recorded master whose offer a replica has taken.
pub(crate) struct Enlisted {
    /// The stream that it followed before, and how much it had of that.
    pub(crate) fork: Option<(Id, ReplicationOffset)>,
}

/// A message on a replication link that is not a command.
pub(crate) enum Marker {
    Round(Round),
    Record(Box<Record>),
    Confirm(Round),
    /// The replica holds messages back, up to the one of this number.
    Await(u64),
    Safe(u64),
}

impl Marker {
    #[inline]
    pub(crate) fn parse(request: Args<'_>) -> Option<Self> {
        let [b"STANDFAST", kind, content] = *request else { return None };
        let number = || content.count().ok().map(|number| number as u64);
        let round = || number().map(Round);
        match kind {
            b"ROUND" => round().map(Self::Round),
            b"CONFIRM" => round().map(Self::Confirm),
            b"AWAIT" => number().map(Self::Await),
            b"SAFE" => number().map(Self::Safe),
            b"RECORD" => serde_json::from_slice(content).ok().map(Self::Record),
            _ => None,
        }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let (kind, content) = match self {
            Self::Round(round) => ("ROUND", round.0.to_string()),
            Self::Confirm(round) => ("CONFIRM", round.0.to_string()),
            Self::Await(number) => ("AWAIT", number.to_string()),
            Self::Safe(number) => ("SAFE", number.to_string()),
            Self::Record(record) => {
                ("RECORD", serde_json::to_string(record).expect("a record is plain data"))
            }
        };
        encode_request(out, &["STANDFAST", kind, &content]);
    }
}

/// What a replica has asked about with `AWAIT`, and how much of that has been found safe.
#[derive(Default)]
pub(crate) struct Awaited {
    pub(crate) asked: watch::Sender<u64>,
    safe: AtomicU64,
}

impl Replication {
    /// Runs a round for each `AWAIT` of one replica.
    pub(crate) async fn answer_awaits(&self, awaited: &Awaited) -> Infallible {
        const RETRY: Duration = Duration::from_millis(100);
        let mut asked = awaited.asked.subscribe();
        loop {
            let number = *asked.borrow_and_update();
            match self.membership().filter(|_| number != awaited.safe.load(SeqCst)) {
                Some(membership) if membership.confirm_all().await.is_ok() => {
                    awaited.safe.store(number, SeqCst);
                    membership.wake_links.notify_waiters();
                }
                Some(_) => tokio::time::sleep(RETRY).await,
                None => _ = asked.changed().await,
            }
        }
    }
}

/// The master's end of the link to an enlisted replica, which counts for as long as this lives.
pub(crate) struct Rounds<'a> {
    membership: &'a Membership,
    enlistment: Enlistment,
    awaited: &'a Awaited,
    sent_round: Round,
    sent_version: Option<u64>,
    sent_safe: u64,
}

impl<'a> Rounds<'a> {
    pub(crate) fn attach(
        replication: &'a Replication,
        enlistment: Enlistment,
        awaited: &'a Awaited,
    ) -> io::Result<Self> {
        let membership = replication.membership().ok_or_else(lapsed)?;
        replication.engine.log.repeat_epoch();
        let attach = if enlistment.is_legacy { Member::attach_legacy } else { Member::attach };
        membership.operate(|member, now| attach(member, now, enlistment.tenure, enlistment.copy));
        let (sent_round, sent_version, sent_safe) = Default::default();
        Ok(Self { membership, enlistment, awaited, sent_round, sent_version, sent_safe })
    }

    /// Starts the round that is wanted, and adds the markers that are due to `markers`. They must
    /// be sent after all that the log holds when this returns. The future ends when more are due.
    pub(crate) fn start(&mut self, markers: &mut Vec<u8>) -> io::Result<Notified<'a>> {
        let more = self.membership.wake_links.notified();
        let mut member = self.membership.member.lock();
        let record = member.offer().map(|(record, _)| record);
        let record = record.filter(|record| Some(record.version()) != self.sent_version).cloned();
        let end = self.membership.engine.log.end();
        let round = member.start_round_at(self.enlistment.tenure, end).ok_or_else(lapsed)?;
        drop(member);
        if let Some(record) = record {
            if self.enlistment.is_legacy && record.group_id().is_some() {
                return Err(io::Error::other("it runs a release that cannot read the record"));
            }
            self.sent_version = Some(record.version());
            Marker::Record(record.into()).encode(markers);
        }
        if std::mem::replace(&mut self.sent_round, round) < round {
            Marker::Round(round).encode(markers);
        }
        let safe = self.awaited.safe.load(SeqCst);
        if std::mem::replace(&mut self.sent_safe, safe) != safe {
            Marker::Safe(safe).encode(markers);
        }
        Ok(more)
    }
}

impl Drop for Rounds<'_> {
    fn drop(&mut self) {
        let Enlistment { tenure, copy, .. } = self.enlistment;
        self.membership.operate(|member, now| member.detach(now, tenure, copy));
    }
}

impl Replication {
    /// Refuses to go on with a replica whose offer has lapsed. Also refuses one that was given no
    /// offer, if the node could make one now: that replica would never count.
    pub(crate) fn check_enlistment(&self, handshake: &Handshake) -> io::Result<()> {
        let tenure = || self.membership().and_then(|it| Some(it.offer(&it.member.lock())?.1));
        let offered = handshake.enlistment.map(|enlistment| enlistment.tenure);
        let has_lapsed = (handshake.wants_offer || offered.is_some()) && tenure() != offered;
        if has_lapsed { Err(lapsed()) } else { Ok(()) }
    }
}

fn lapsed() -> io::Error {
    io::Error::other("this node's standing has changed since the replica asked")
}

impl Membership {
    /// Decides whether to take data from a master, and says whether it is the recorded one.
    pub(crate) async fn enlist(
        &self,
        master: &mut Link,
        support: Support,
    ) -> Result<Option<Enlisted>, LinkError> {
        let answer = match support {
            Support::None => Frame::Null,
            _ => master.call(&["STANDFAST", "OFFER"]).await?,
        };
        let (enlisted, offer) = match answer.as_array() {
            Some([Frame::Integer(tenure), Frame::Bulk(record), fork @ ..]) => {
                let record = serde_json::from_slice(record).map_err(io::Error::other)?;
                (Some((tenure, Enlisted { fork: parse_fork(fork) })), Offer::Record(record))
            }
            _ if answer.as_str() == Some(UNRECORDED) => (None, Offer::Unrecorded),
            _ => (None, Offer::Outsider),
        };
        let group =
            answer.as_str().and_then(|it| Id::parse(it.strip_prefix(REPLICA_OF)?.as_bytes()));
        let accept = |member: &mut Member, now| {
            let before = member.persistent_state().copy;
            self.describe_data(member);
            // A promotion may have overtaken this link's task.
            let is_taken = member.standing() == Standing::Following
                && !group.is_some_and(|group| member.is_stranger_to(group))
                && member.consider(now, offer);
            is_taken.then(|| (before, member.persistent_state().copy))
        };
        let refusal = "it is not the recorded master of this replica's group, so the data is kept";
        let (before, copy) = self.operate(accept).ok_or_else(|| io::Error::other(refusal))?;
        rt::block_in_place(|| self.forget_other_copies(copy != before))?;
        let Some((tenure, enlisted)) = enlisted else { return Ok(None) };
        master.call(&["STANDFAST", "ENLIST", &tenure.to_string(), &copy.to_string()]).await?;
        Ok(Some(enlisted))
    }

    /// Fails once this replica knows of a later master than the one whose offer it has taken.
    pub(crate) fn check_offer(&self) -> io::Result<()> {
        let is_current = self.member.lock().may_confirm(rt::now());
        let stale = || io::Error::other("it has been replaced, or this node is another copy now");
        is_current.then_some(()).ok_or_else(stale)
    }

    /// The confirmation of a round that has been applied, once it is as safe as this copy promises.
    /// The caller must then check that it still follows that master.
    pub(crate) async fn confirmation(&self, round: Round) -> io::Result<Vec<u8>> {
        self.make_durable().await?;
        if self.promise.is_exiting() {
            return Err(io::Error::other("this node is shutting down"));
        }
        self.check_offer()?;
        let mut request = Vec::new();
        Marker::Confirm(round).encode(&mut request);
        Ok(request)
    }
}

fn parse_fork(words: &[Frame]) -> Option<(Id, ReplicationOffset)> {
    let [stream, offset] = words else { return None };
    Some((Id::parse(stream.as_bytes()?)?, ReplicationOffset(offset.as_integer()?.try_into().ok()?)))
}
