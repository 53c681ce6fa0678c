//! Applies a master's stream, and acknowledges it.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use standfast_core::id::ReplicationOffset;
use standfast_core::link::within;
use standfast_core::quorum::Round;
use standfast_core::resp::{Pipeline, encode_request};
use standfast_core::server::{Input, Session};
use standfast_store::DbIndex;
use tokio::io::AsyncWriteExt;

use super::download::Incoming;
use super::follow::MasterLink;
use super::sync::Marker;
use super::{Replication, SILENT};
use crate::exec::{Applier, Origin, STREAM_LIMITS};
use crate::replication::machine::LinkPhase;

impl MasterLink {
    pub(super) async fn apply_stream(
        &self,
        session: Session,
        Incoming { mut stream, buffer, .. }: Incoming,
        selected: DbIndex,
        acknowledges: bool,
        awaits: bool,
    ) -> io::Result<Infallible> {
        let (replication, handle) = (&*self.replication, Arc::clone(&session.client));
        let (engine, aof) = (&replication.engine, &replication.engine.aof);
        let mut applier = Applier::new(&replication.executor, session, Origin::Stream);
        applier.client().db = selected;
        let mut relay =
            Relay { replication, applier, unfinished: Vec::new(), round: None, awaited: None };
        let mut input = Input::starting_with(buffer.to_vec());
        // Counted in ticks, so that a stall of our own is not taken for the master's silence.
        let mut silent_ticks = 0;
        // An offset that has been acknowledged as applied, and has yet to be as on disk.
        let (mut unsynced, mut is_due) = (None, false);
        let mut every_second = tokio::time::interval(Duration::from_secs(1));
        every_second.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            while input.has_requests() && !handle.is_killed() {
                input
                    .run(STREAM_LIMITS, |pipeline, bytes| (relay.apply(pipeline, bytes), ()))
                    .map_err(io::Error::other)?;
                relay.applier.yield_turn().await;
            }
            engine.log.wake_readers();
            aof.keep_up_with(engine.log.end()).await;
            let timeout = engine.server.config.load().repl_timeout;
            if let Some(round) = relay.round.take() {
                let unasked = || io::Error::other("it sent a round unasked");
                let membership = replication.membership().ok_or_else(unasked)?;
                let confirmation = membership.confirmation(round).await?;
                // A promoted node must confirm nothing, and a promotion first kills this link.
                if !handle.is_killed() {
                    within(timeout, stream.write_all(&confirmation)).await?;
                    stream.flush().await?;
                }
            }
            // The master says when the writes that held messages tell of are safe, if it can.
            match engine.held.latest().filter(|_| relay.awaited.is_none()) {
                Some(last) if awaits => {
                    let mut request = Vec::new();
                    Marker::Await(*relay.awaited.insert(last)).encode(&mut request);
                    within(timeout, stream.write_all(&request)).await?;
                    stream.flush().await?;
                }
                Some(last) => replication.executor.release_messages(last),
                None => {}
            }
            is_due |= std::mem::take(&mut relay.applier.client().handshake.wants_acknowledgement);
            if std::mem::take(&mut is_due) && acknowledges {
                let (end, synced) = (engine.log.end(), aof.synced());
                unsynced = Some(end).filter(|&end| synced.is_some_and(|synced| synced < end));
                within(timeout, stream.write_all(&acknowledgement(end, synced))).await?;
            }
            tokio::select! {
                biased;
                () = handle.killed() => return Err(io::Error::other("the connection was killed")),
                _ = every_second.tick() => {
                    (is_due, silent_ticks) = (true, silent_ticks + 1);
                    if Duration::from_secs(silent_ticks) > timeout + Duration::from_secs(1) {
                        return Err(io::Error::other(SILENT));
                    }
                }
                () = aof.until_synced(unsynced.unwrap_or_default()), if unsynced.is_some() => {
                    is_due = true;
                }
                read = input.read(&mut stream) => {
                    engine.server.counters.from_master.add(read? as u64);
                    silent_ticks = 0;
                    self.heard(LinkPhase::Streaming);
                }
            }
        }
    }
}

fn acknowledgement(applied: ReplicationOffset, synced: Option<ReplicationOffset>) -> Vec<u8> {
    let (applied, on_disk) = (applied.to_string(), synced.unwrap_or_default().to_string());
    let words = ["REPLCONF", "ACK", &applied, "FACK", &on_disk];
    let mut request = Vec::new();
    encode_request(&mut request, if synced.is_some() { &words } else { &words[..3] });
    request
}

/// Passes the stream's commands to the applier, and from there to the log.
struct Relay<'a> {
    replication: &'a Replication,
    applier: Applier,
    /// The start of a transaction. It enters the log only with its `EXEC`, so that a link that
    /// breaks in between asks for the whole of it again.
    unfinished: Vec<u8>,
    /// The latest round whose marker has been reached, until it is confirmed.
    round: Option<Round>,
    /// The number of the held message that the master has been asked about.
    awaited: Option<u64>,
}

impl Relay<'_> {
    /// Takes the next marker, or the commands before it. Returns how many requests that was.
    fn apply(&mut self, pipeline: &Pipeline<'_>, bytes: &[u8]) -> usize {
        let mut requests = pipeline.iter().enumerate();
        match requests.find_map(|(at, request)| Some((at, Marker::parse(request)?))) {
            None => return self.run(pipeline, pipeline.len(), bytes),
            Some((commands @ 1.., _)) => return self.run(pipeline, commands, bytes),
            Some((_, Marker::Round(round))) => self.round = Some(round),
            Some((_, Marker::Record(record))) => {
                let membership = self.replication.membership();
                membership.inspect(|it| it.operate(|member, now| member.learn(now, *record)));
            }
            Some((_, Marker::Safe(last))) => {
                let safe = self.awaited.take_if(|awaited| *awaited == last);
                safe.into_iter().for_each(|it| self.replication.executor.release_messages(it));
            }
            Some((_, Marker::Confirm(_) | Marker::Await(_))) => {}
        }
        1
    }

    fn run(&mut self, pipeline: &Pipeline<'_>, count: usize, bytes: &[u8]) -> usize {
        let Self { replication, applier, unfinished, .. } = self;
        let log = &replication.engine.log;
        let (done, failure) = applier.apply(pipeline.iter().take(count), |client, done| {
            let applied = &bytes[..pipeline.bytes_of(done)];
            // A transaction that is open now started with the last `MULTI`, here or before.
            let opening =
                || pipeline.iter().take(done).enumerate().filter(|(_, args)| is_multi(args)).last();
            let finished = match client.transaction {
                None => applied.len(),
                Some(_) => opening().map_or(0, |(index, _)| pipeline.bytes_of(index)),
            };
            if finished > 0 {
                log.relay(&[&std::mem::take(unfinished), &applied[..finished]], client.db);
            }
            unfinished.extend_from_slice(&applied[finished..]);
        });
        if let Some(error) = failure {
            replication.counters.failed_commands.add(1);
            tracing::error!(
                "a command from the master failed here, so the data may differ: {error}"
            );
            // With `sync-replication`, the node starts over as a new copy, from a snapshot.
            if let Some(membership) = replication.membership() {
                applier.session.client.kill();
                if let Err(error) = membership.discredit() {
                    tracing::error!("cannot remove the file that names the old copy: {error}");
                }
            }
        }
        done
    }
}

fn is_multi(args: &[&[u8]]) -> bool {
    matches!(args, [name] if name.eq_ignore_ascii_case(b"multi"))
}
