//! What synchronous replication adds to a replication link, once both ends have announced it.
//!
//! ```text
//! replica: REPLCONF capa standfast-sync     master: +OK standfast-sync
//! replica: STANDFAST OFFER                  master: [tenure, record], +UNRECORDED, or null
//! replica: STANDFAST ENLIST tenure copy     master: +OK
//! replica: PSYNC ...                        master: the stream, and between its commands
//!                                                   STANDFAST RECORD record, STANDFAST ROUND n
//! replica: STANDFAST CONFIRM n
//! ```
//!
//! The markers are no part of the stream, and offsets do not count them.

use std::io;

use standfast_core::command::{Args, Argument};
use standfast_core::link::{Link, LinkError};
use standfast_core::quorum::{Member, Offer, Record, Round, Standing};
use standfast_core::resp::{Frame, encode_request};
use tokio::sync::futures::Notified;

use super::Membership;
use crate::exec::{Enlistment, Handshake};
use crate::replication::Replication;

pub(crate) const CAPABILITY: &str = "standfast-sync";
pub(super) const UNRECORDED: &str = "UNRECORDED";

/// A message on a replication link that is not a command.
pub(crate) enum Marker {
    Round(Round),
    Record(Box<Record>),
    Confirm(Round),
}

impl Marker {
    #[inline]
    pub(crate) fn parse(request: Args<'_>) -> Option<Self> {
        let [b"STANDFAST", kind, content] = *request else { return None };
        let round = || content.count().ok().map(|number| Round(number as u64));
        match kind {
            b"ROUND" => round().map(Self::Round),
            b"CONFIRM" => round().map(Self::Confirm),
            b"RECORD" => serde_json::from_slice(content).ok().map(Self::Record),
            _ => None,
        }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let (kind, content) = match self {
            Self::Round(round) => ("ROUND", round.0.to_string()),
            Self::Confirm(round) => ("CONFIRM", round.0.to_string()),
            Self::Record(record) => {
                ("RECORD", serde_json::to_string(record).expect("a record is plain data"))
            }
        };
        encode_request(out, &["STANDFAST", kind, &content]);
    }
}

/// The master's end of the link to an enlisted replica, which counts for as long as this lives.
pub(crate) struct Rounds<'a> {
    membership: &'a Membership,
    enlistment: Enlistment,
    sent_round: Round,
    sent_version: Option<u64>,
}

impl<'a> Rounds<'a> {
    pub(crate) fn attach(replication: &'a Replication, enlistment: Enlistment) -> io::Result<Self> {
        let membership = replication.membership().ok_or_else(lapsed)?;
        membership.operate(|member, now| member.attach(now, enlistment.tenure, enlistment.copy));
        Ok(Self { membership, enlistment, sent_round: Round(0), sent_version: None })
    }

    /// Starts the round that is wanted, and adds the markers that are due to `markers`. They must
    /// be sent after all that the log holds when this returns. The future ends when more are due.
    pub(crate) fn start(&mut self, markers: &mut Vec<u8>) -> io::Result<Notified<'a>> {
        let more = self.membership.wake_links.notified();
        let mut member = self.membership.member.lock();
        let record = member.offer().map(|(record, _)| record);
        let record = record.filter(|record| Some(record.version()) != self.sent_version).cloned();
        let round = member.start_round(self.enlistment.tenure).ok_or_else(lapsed)?;
        drop(member);
        if let Some(record) = record {
            self.sent_version = Some(record.version());
            Marker::Record(record.into()).encode(markers);
        }
        if std::mem::replace(&mut self.sent_round, round) < round {
            Marker::Round(round).encode(markers);
        }
        Ok(more)
    }
}

impl Drop for Rounds<'_> {
    fn drop(&mut self) {
        let Enlistment { tenure, copy } = self.enlistment;
        self.membership.operate(|member, now| member.detach(now, tenure, copy));
    }
}

impl Replication {
    /// Refuses to go on with a replica whose offer has lapsed. Also refuses one that was given no
    /// offer, if the node could make one now: that replica would never count.
    pub(crate) fn check_enlistment(&self, handshake: &Handshake) -> io::Result<()> {
        let tenure = || self.membership()?.member.lock().offer().map(|(_, tenure)| tenure);
        let offered = handshake.enlistment.map(|enlistment| enlistment.tenure);
        let has_lapsed = (handshake.wants_offer || offered.is_some()) && tenure() != offered;
        if has_lapsed { Err(lapsed()) } else { Ok(()) }
    }
}

fn lapsed() -> io::Error {
    io::Error::other("this node's standing has changed since the replica asked")
}

impl Membership {
    /// Decides whether to take data from a master, which may or may not have announced the
    /// capability, and says whether it is the recorded one.
    pub(crate) async fn enlist(
        &self,
        master: &mut Link,
        is_capable: bool,
    ) -> Result<bool, LinkError> {
        let offer =
            if is_capable { master.call(&["STANDFAST", "OFFER"]).await? } else { Frame::Null };
        let (tenure, offer) = match offer.as_array() {
            Some([Frame::Integer(tenure), Frame::Bulk(record)]) => {
                let record = serde_json::from_slice(record).map_err(io::Error::other)?;
                (Some(tenure), Offer::Record(record))
            }
            _ if offer.as_str() == Some(UNRECORDED) => (None, Offer::Unrecorded),
            _ => (None, Offer::Outsider),
        };
        let accept = |member: &mut Member, now| {
            // A promotion may have overtaken this link's task.
            let is_replica = member.standing() == Standing::Following;
            (is_replica && member.consider(now, offer)).then(|| member.persistent_state().copy)
        };
        let refusal = "it is not the group's recorded master, so this replica keeps its data";
        let copy = self.operate(accept).ok_or_else(|| io::Error::other(refusal))?;
        self.identity.remove_unless(copy)?;
        *self.enlisted_as.lock() = tenure.map(|_| copy);
        if let Some(tenure) = tenure {
            master.call(&["STANDFAST", "ENLIST", &tenure.to_string(), &copy.to_string()]).await?;
        }
        Ok(tenure.is_some())
    }

    /// The confirmation of a round that has been applied, once it is as safe as this copy promises.
    /// The caller must then check that it still follows that master.
    pub(crate) async fn confirmation(&self, round: Round) -> io::Result<Vec<u8>> {
        self.make_durable().await?;
        if self.identity.is_exiting() {
            return Err(io::Error::other("this node is shutting down"));
        }
        let copy = self.member.lock().persistent_state().copy;
        if *self.enlisted_as.lock() != Some(copy) {
            return Err(io::Error::other("this node has become another copy"));
        }
        let mut request = Vec::new();
        Marker::Confirm(round).encode(&mut request);
        Ok(request)
    }
}
