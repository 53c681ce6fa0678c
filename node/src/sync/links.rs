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

use std::convert::Infallible;
use std::io;

use standfast_core::command::{Args, Argument};
use standfast_core::link::{Link, LinkError};
use standfast_core::quorum::{Member, Offer, Record, Round, Standing};
use standfast_core::resp::{Frame, encode_request};
use standfast_core::server::Client;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::Node;
use crate::exec::Enlistment;
use crate::exec::Handshake;
use crate::log::Reader;

pub(crate) const CAPABILITY: &str = "standfast-sync";
pub(super) const UNRECORDED: &str = "UNRECORDED";
/// So much of the stream is gathered for one write.
const BURST: usize = 64 * 1024;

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

/// A replica's place among a master's followers, which it loses with its link.
struct Attached<'a>(&'a Node, Enlistment);

impl Drop for Attached<'_> {
    fn drop(&mut self) {
        self.0.operate(|member, now| member.detach(now, self.1.tenure, self.1.copy));
    }
}

/// The master's end.
impl Node {
    /// Refuses to go on with a replica whose offer has lapsed. So has the lack of one, if the node
    /// could make one now: that replica would never count.
    pub(crate) fn check_enlistment(&self, handshake: &Handshake) -> io::Result<()> {
        let tenure = || self.seat()?.member.lock().offer().map(|(_, tenure)| tenure);
        let offered = handshake.enlistment.map(|enlistment| enlistment.tenure);
        let has_lapsed = (handshake.wants_offer || offered.is_some()) && tenure() != offered;
        if has_lapsed { Err(lapsed()) } else { Ok(()) }
    }

    /// Sends the stream, and each round's marker after all that was written before the round.
    pub(crate) async fn stream_with_rounds(
        &self,
        enlistment: Enlistment,
        reader: &Reader,
        out: &mut (impl AsyncWrite + Unpin),
    ) -> io::Result<Infallible> {
        let (Enlistment { tenure, copy }, seat) = (enlistment, self.seat().ok_or_else(lapsed)?);
        self.operate(|member, now| member.attach(now, tenure, copy));
        let _attached = Attached(self, enlistment);
        let (mut sent_round, mut sent_version, mut burst) = (Round(0), None, Vec::new());
        loop {
            let news = seat.news.notified();
            let (round, record) = {
                let mut member = seat.member.lock();
                let record = member.offer().map(|(record, _)| record);
                let record =
                    record.filter(|record| Some(record.version()) != sent_version).cloned();
                (member.start_round(tenure).ok_or_else(lapsed)?, record)
            };
            let end = self.log.end();
            while reader.offset() < end {
                let bytes = reader.try_read().map_err(io::Error::other)?;
                if burst.len() + bytes.len() <= BURST {
                    burst.extend_from_slice(&bytes);
                } else {
                    out.write_all(&burst).await?;
                    out.write_all(&bytes).await?;
                    self.server.counters.to_replicas.add((burst.len() + bytes.len()) as u64);
                    burst.clear();
                }
            }
            if let Some(record) = record {
                sent_version = Some(record.version());
                Marker::Record(record.into()).encode(&mut burst);
            }
            if std::mem::replace(&mut sent_round, round) < round {
                Marker::Round(round).encode(&mut burst);
            }
            out.write_all(&burst).await?;
            out.flush().await?;
            self.server.counters.to_replicas.add(burst.len() as u64);
            burst.clear();
            tokio::select! {
                () = news => {}
                () = reader.readable() => {}
            }
            // Other connections that are ready go first, so that one round serves them all.
            tokio::task::yield_now().await;
        }
    }

    pub(crate) fn note_confirmation(&self, enlistment: Enlistment, round: Round) {
        self.operate(|member, now| member.confirm(now, enlistment.tenure, enlistment.copy, round));
    }
}

fn lapsed() -> io::Error {
    io::Error::other("this node's standing has changed since the replica asked")
}

/// The replica's end.
impl Node {
    /// Decides whether to take data from a master, which may or may not have announced the
    /// capability, and says whether it is the recorded one.
    pub(crate) async fn enlist(
        &self,
        master: &mut Link,
        is_capable: bool,
    ) -> Result<bool, LinkError> {
        let Some(seat) = self.seat() else { return Ok(false) };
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
            (is_replica && member.consider(now, offer)).then(|| member.memory().clone())
        };
        let memory = self.operate(accept).flatten().ok_or_else(|| {
            io::Error::other(
                "it is not the group's recorded master, so this replica keeps its data",
            )
        })?;
        seat.keepsake.disown(&memory)?;
        *seat.enlisted.lock() = tenure.map(|_| memory.copy);
        if let Some(tenure) = tenure {
            master
                .call(&["STANDFAST", "ENLIST", &tenure.to_string(), &memory.copy.to_string()])
                .await?;
        }
        Ok(tenure.is_some())
    }

    /// Says whether the link to the master carries its stream, unless the node is no replica now.
    pub(crate) fn note_link(&self, is_up: bool) {
        self.operate(|member, now| {
            if member.standing() == Standing::Following {
                member.follow(now, is_up);
            }
        });
    }

    /// Starts over as a new copy, from a snapshot, because a command of the stream has failed here.
    pub(crate) fn note_divergence(&self, link: &Client) {
        if self.seat().is_some() {
            link.kill();
            self.log.disown();
            if let Err(error) = self.leave_group() {
                tracing::error!("cannot remove the file that names the old copy: {error}");
            }
        }
    }

    pub(crate) fn note_record(&self, record: Record) {
        self.operate(|member, now| member.learn(now, record));
    }

    /// The confirmation of a round that has been applied, once it is as safe as this copy promises.
    /// The caller must then check that it still follows that master.
    pub(crate) async fn confirmation(&self, round: Round) -> io::Result<Vec<u8>> {
        let seat = self.seat().ok_or_else(|| io::Error::other("it sent a round unasked"))?;
        self.secure_copy(seat).await?;
        if seat.keepsake.is_sealed() {
            return Err(io::Error::other("this node is shutting down"));
        }
        let copy = seat.member.lock().memory().copy;
        if *seat.enlisted.lock() != Some(copy) {
            return Err(io::Error::other("this node has become another copy"));
        }
        let mut request = Vec::new();
        Marker::Confirm(round).encode(&mut request);
        Ok(request)
    }
}
