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
use super::follow::{Phase, Upstream};
use crate::exec::Origin;
use crate::sync::Marker;
use crate::{Node, exec};

pub(super) async fn apply_stream(
    node: &Arc<Node>,
    upstream: &Upstream,
    session: Session,
    Incoming { mut stream, buffer, .. }: Incoming,
    selected: DbIndex,
    acknowledges: bool,
) -> io::Result<Infallible> {
    let handle = Arc::clone(&session.client);
    let mut inner = exec::Applier::new(&node.executor, session, Origin::Stream);
    inner.client().db = selected;
    let mut applier = Applier { node, inner, unfinished: Vec::new(), round: None };
    let mut input = Input::starting_with(buffer.to_vec());
    // Counted in ticks, so that a stall of our own is not taken for the master's silence.
    let mut silent_ticks = 0;
    // An offset that has been acknowledged as applied, and has yet to be as on disk.
    let (aof, mut unsynced) = (&node.aof, None);
    let mut every_second = tokio::time::interval(Duration::from_secs(1));
    every_second.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        while input.has_requests() && !handle.is_killed() {
            input
                .run(exec::STREAM_LIMITS, |pipeline, bytes| (applier.apply(pipeline, bytes), ()))
                .map_err(io::Error::other)?;
            applier.inner.yield_turn().await;
        }
        node.log.wake_readers();
        aof.keep_up_with(node.log.end()).await;
        let timeout = node.server.config.load().repl_timeout;
        if let Some(round) = applier.round.take() {
            let confirmation = node.confirmation(round).await?;
            // A promotion kills the link before it does anything else.
            if !handle.is_killed() {
                within(timeout, stream.write_all(&confirmation)).await?;
                stream.flush().await?;
            }
        }
        if std::mem::take(&mut applier.inner.client().handshake.wants_acknowledgement)
            && acknowledges
        {
            let (end, synced) = (node.log.end(), aof.synced());
            unsynced = Some(end).filter(|&end| synced.is_some_and(|synced| synced < end));
            let request = acknowledgement(end, synced);
            within(timeout, stream.write_all(&request)).await?;
        }
        tokio::select! {
            biased;
            () = handle.killed() => return Err(io::Error::other("the connection was killed")),
            _ = every_second.tick() => {
                applier.inner.client().handshake.wants_acknowledgement = true;
                silent_ticks += 1;
                if Duration::from_secs(silent_ticks) > timeout + Duration::from_secs(1) {
                    return Err(io::Error::other("it has been silent for longer than repl-timeout"));
                }
            }
            () = aof.until_synced(unsynced.unwrap_or_default()), if unsynced.is_some() => {
                applier.inner.client().handshake.wants_acknowledgement = true;
            }
            read = input.read(&mut stream) => {
                node.server.counters.from_master.add(read? as u64);
                silent_ticks = 0;
                upstream.heard(Phase::Streaming);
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

struct Applier<'a> {
    node: &'a Arc<Node>,
    inner: exec::Applier,
    /// The start of a transaction. It enters the log only with its `EXEC`, so that a link that
    /// breaks in between asks for the whole of it again.
    unfinished: Vec<u8>,
    /// The latest round whose marker has been reached, until it is confirmed.
    round: Option<Round>,
}

impl Applier<'_> {
    fn apply(&mut self, pipeline: &Pipeline<'_>, bytes: &[u8]) -> usize {
        match pipeline
            .iter()
            .enumerate()
            .find_map(|(at, request)| Some((at, Marker::parse(request)?)))
        {
            None => return self.run(pipeline, pipeline.len(), bytes),
            Some((commands @ 1.., _)) => return self.run(pipeline, commands, bytes),
            Some((_, Marker::Round(round))) => self.round = Some(round),
            Some((_, Marker::Record(record))) => self.node.note_record(*record),
            Some((_, Marker::Confirm(_))) => {}
        }
        1
    }

    /// Runs up to `count` commands, and relays them to the log.
    fn run(&mut self, pipeline: &Pipeline<'_>, count: usize, bytes: &[u8]) -> usize {
        let Self { node, inner, unfinished, .. } = self;
        let (done, failure) = inner.apply(pipeline.iter().take(count), |client, done| {
            let applied = &bytes[..pipeline.bytes_of(done)];
            // A transaction that is open now started with the last `MULTI`, here or before.
            let opening =
                || pipeline.iter().take(done).enumerate().filter(|(_, args)| is_multi(args)).last();
            let finished = match client.transaction {
                None => applied.len(),
                Some(_) => opening().map_or(0, |(index, _)| pipeline.bytes_of(index)),
            };
            if finished > 0 {
                node.log.relay(&[&std::mem::take(unfinished), &applied[..finished]], client.db);
            }
            unfinished.extend_from_slice(&applied[finished..]);
        });
        if let Some(error) = failure {
            node.replication.failed_commands.add(1);
            tracing::error!(
                "a command from the master failed here, so the data may differ: {error}"
            );
            node.note_divergence(&inner.session.client);
        }
        done
    }
}

fn is_multi(args: &[&[u8]]) -> bool {
    matches!(args, [name] if name.eq_ignore_ascii_case(b"multi"))
}
