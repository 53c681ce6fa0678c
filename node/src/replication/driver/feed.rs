//! The master's end of a replication link: a snapshot if one is needed, then the stream.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use standfast_core::command::{Args, Argument, Options};
use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::link::within;
use standfast_core::resp::RequestLimits;
use standfast_core::rt;
use standfast_core::server::{ClientFlags, Connection, Input};
use standfast_core::stream::Stream;
use standfast_core::time::next_tick;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt, ReadHalf, WriteHalf};

use super::full_sync::{Chunks, Transfer};
use super::replicas::{Phase, Replica};
use super::spool::Spool;
use super::sync::{Marker, Rounds};
use super::{Replication, SILENT};
use crate::engine::Engine;
use crate::exec::{Enlistment, Handshake, SyncRequest};
use crate::log::Reader;

const SECOND: Duration = Duration::from_secs(1);
/// A replica sends nothing but short acknowledgements.
const MAX_INPUT: usize = 64 * 1024;
/// A piece of the stream up to this size shares one write with the markers that follow it.
const BURST: usize = 64 * 1024;
/// The kind of error that ends the link to a replica that has passed its buffer limit.
const OVERFLOW: io::ErrorKind = io::ErrorKind::QuotaExceeded;

impl Replication {
    /// Serves a connection that has asked to synchronise, until it ends.
    pub(crate) async fn feed(
        self: &Arc<Self>,
        connection: Connection,
        handshake: Handshake,
        request: SyncRequest,
    ) {
        let (session, stream, input) = connection.into_parts();
        let (engine, client) = (&*self.engine, &session.client);
        client.details().flags.insert(ClientFlags::REPLICA);
        let replica = &self.replicas.add(&handshake, Arc::clone(client));
        let (from_replica, out) = tokio::io::split(stream);
        let mut feed = Feed { replication: self, engine, replica, handshake, request, out };
        let link = async {
            tokio::select! {
                biased;
                () = client.killed() => Ok(()),
                Err(error) = listen(self, replica, from_replica, input) => Err(error),
                outcome = feed.run() => outcome,
            }
        };
        // A panic would leave the replica listed as online, with nothing to feed it.
        match rt::supervised("replica feed", link).await {
            Ok(()) => tracing::info!("closed the link to replica {}", replica.address),
            Err(error) => {
                tracing::warn!("lost replica {}: {error}", replica.address);
                // A replica's own replicas are also cut off when its data is replaced.
                let overflowed = error.kind() == OVERFLOW && engine.modes.get().is_master();
                engine.server.counters.output_overflows.add(overflowed.into());
            }
        }
        self.replicas.remove(replica);
        self.count_good_replicas();
    }
}

/// Takes note of the replica's acknowledgements.
async fn listen(
    replication: &Replication,
    replica: &Replica,
    mut from: ReadHalf<Stream>,
    mut input: Input,
) -> io::Result<Infallible> {
    let limits = RequestLimits { bulk_len: MAX_INPUT, authenticated: true };
    loop {
        while input.has_requests() {
            let latest = input.run(limits, |pipeline, _| {
                pipeline
                    .iter()
                    .filter_map(Marker::parse)
                    .for_each(|it| take_marker(replication, replica, it));
                (pipeline.len(), pipeline.iter().filter_map(acknowledgement).last())
            });
            if let Some((offset, synced)) = latest.map_err(io::Error::other)?
                && replica.phase() != Phase::AwaitingSnapshot
            {
                let was_good = replica.acknowledged().is_some() && replica.silence() < SECOND;
                *replica.synced.lock() = synced;
                replication.replicas.advance(replica, Phase::Online(offset));
                if !was_good {
                    replication.count_good_replicas();
                }
            }
        }
        if input.pending() > MAX_INPUT {
            return Err(io::Error::other("it sent a request that is too long"));
        }
        input.read(&mut from).await?;
        // While it loads a snapshot, it sends only empty lines.
        if replica.acknowledged().is_none() {
            replica.excuse_silence();
        }
    }
}

fn take_marker(replication: &Replication, replica: &Replica, marker: Marker) {
    let Some((membership, Enlistment { tenure, copy, .. })) =
        replication.membership().zip(replica.enlistment)
    else {
        return;
    };
    match marker {
        Marker::Confirm(round) => {
            membership.operate(|it, now| it.confirm(now, tenure, copy, round))
        }
        Marker::Await(number) => _ = replica.awaited.asked.send_replace(number),
        Marker::Round(_) | Marker::Record(_) | Marker::Safe(_) => {}
    }
}

/// How much the replica has applied, and how much it has on disk.
fn acknowledgement(request: Args<'_>) -> Option<(ReplicationOffset, Option<ReplicationOffset>)> {
    let [command, option, offset, rest @ ..] = request else { return None };
    let offset = offset.count().ok().filter(|_| command.is("replconf") && option.is("ack"))?;
    let synced = Options::new(rest).value("fack").and_then(|synced| synced.count().ok());
    Some((ReplicationOffset(offset as u64), synced.map(|synced| ReplicationOffset(synced as u64))))
}

struct Feed<'a> {
    replication: &'a Arc<Replication>,
    engine: &'a Engine,
    replica: &'a Replica,
    handshake: Handshake,
    request: SyncRequest,
    out: WriteHalf<Stream>,
}

impl Feed<'_> {
    async fn run(&mut self) -> io::Result<()> {
        let reader = match self.resume().await? {
            Some(reader) => reader,
            None => self.send_snapshot().await?,
        };
        if self.handshake.snapshot_only {
            return Ok(());
        }
        self.replication.count_good_replicas();
        let acknowledges = self.request != SyncRequest::Legacy;
        let limits = enforce_limits(self.engine, self.replica, &reader, acknowledges);
        let awaits = self.replication.answer_awaits(&self.replica.awaited);
        tokio::select! {
            never = awaits => match never {},
            Err(error) = self.stream(&reader) => Err(error),
            Err(error) = limits => Err(error),
        }
    }

    fn advance(&self, phase: Phase) {
        self.replication.replicas.advance(self.replica, phase);
    }

    async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        if !bytes.is_empty() {
            self.out.write_all(bytes).await?;
            self.engine.server.counters.to_replicas.add(bytes.len() as u64);
        }
        Ok(())
    }

    /// Writes with a timeout, because no acknowledgements show yet that the replica is alive.
    async fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        let timeout = self.engine.settings().repl_timeout;
        for piece in bytes.chunks(1 << 20) {
            within(timeout, self.write(piece)).await?;
        }
        Ok(())
    }

    /// Continues where the replica is, if the log reaches back that far.
    async fn resume(&mut self) -> io::Result<Option<Reader>> {
        let SyncRequest::Continue(id, offset) = self.request else { return Ok(None) };
        let (engine, counters) = (self.engine, &self.replication.counters);
        let Some(reader) = engine.log.reader(id, offset, engine.replica_limit()) else {
            counters.refused_syncs.add(1);
            return Ok(None);
        };
        self.replication.check_enlistment(&self.handshake)?;
        counters.partial_syncs.add(1);
        tracing::info!("replica {} continues from offset {offset}", self.replica.address);
        let id = self.handshake.takes_new_id.then(|| format!(" {}", engine.log.history().id));
        self.send(format!("+CONTINUE{}\r\n", id.unwrap_or_default()).as_bytes()).await?;
        self.advance(Phase::Online(offset));
        Ok(Some(reader))
    }

    async fn send_snapshot(&mut self) -> io::Result<Reader> {
        self.replication.counters.full_syncs.add(1);
        tracing::info!("replica {} needs a snapshot", self.replica.address);
        let transfer = self.keeping_alive(self.replication.request_transfer()).await?;
        let Transfer { mark, mut chunks, reader } =
            transfer.map_err(|_| io::Error::other("there is no data to give it yet"))?;
        self.replication.check_enlistment(&self.handshake)?;
        self.advance(Phase::ReceivingSnapshot);
        if self.request != SyncRequest::Legacy {
            self.send(format!("+FULLRESYNC {} {}\r\n", mark.id, mark.offset).as_bytes()).await?;
        }
        let mut spool = Spool::new(self.engine, &reader);
        let through_file = &self.replication.full_syncs.through_file;
        if self.handshake.takes_end_marker && !through_file.load(Relaxed) {
            spool.during(self.send_with_end_marker(&mut chunks)).await?;
        } else {
            spool.during(self.send_with_length(&mut chunks)).await?;
            through_file.store(false, Relaxed);
        }
        tracing::info!("replica {} has been sent the snapshot", self.replica.address);
        while let Some(piece) = spool.take()?.filter(|_| !self.handshake.snapshot_only) {
            spool.during(self.send(&piece)).await?;
        }
        Ok(reader)
    }

    async fn send_with_end_marker(&mut self, chunks: &mut Chunks) -> io::Result<()> {
        let marker = Id::random();
        self.send(format!("$EOF:{marker}\r\n").as_bytes()).await?;
        while let Some(chunk) = next_chunk(chunks).await? {
            self.send(&chunk).await?;
        }
        self.send(marker.as_bytes()).await?;
        if self.handshake.snapshot_only {
            return Ok(());
        }
        // The replica looks for the marker only at the end of what has arrived, so nothing may
        // follow until it has answered.
        self.replica.excuse_silence();
        let loaded = || self.replication.replicas.until(|_| self.replica.acknowledged().is_some());
        while tokio::time::timeout(SECOND, loaded()).await.is_err() {
            if self.replica.silence() > self.engine.settings().repl_timeout {
                return Err(io::Error::other("it fell silent while it loaded the snapshot"));
            }
        }
        Ok(())
    }

    /// The length comes first, so the snapshot goes through a file that has no name.
    async fn send_with_length(&mut self, chunks: &mut Chunks) -> io::Result<()> {
        let mut file =
            rt::fs::AsyncFile::from_std(rt::fs::unnamed_file_in(&self.engine.settings().dir)?);
        let spool = async {
            while let Some(chunk) = next_chunk(chunks).await? {
                file.write_all(&chunk).await?;
            }
            file.flush().await?;
            file.stream_position().await
        };
        let len = self.keeping_alive(spool).await??;
        self.send(format!("${len}\r\n").as_bytes()).await?;
        file.rewind().await?;
        let mut piece = vec![0; 256 * 1024];
        while let len @ 1.. = file.read(&mut piece).await? {
            self.send(&piece[..len]).await?;
        }
        self.advance(Phase::Online(ReplicationOffset(0)));
        Ok(())
    }

    /// Sends empty lines while waiting, which tell the replica that we are still there.
    async fn keeping_alive<T>(&mut self, event: impl Future<Output = T>) -> io::Result<T> {
        let mut event = std::pin::pin!(event);
        loop {
            match tokio::time::timeout(SECOND, &mut event).await {
                Ok(outcome) => return Ok(outcome),
                Err(_) => self.send(b"\n").await?,
            }
        }
    }

    /// Sends the stream. To an enlisted replica it also sends each round's marker, after all that
    /// was written before the round.
    async fn stream(&mut self, reader: &Reader) -> io::Result<Infallible> {
        let (replication, awaited) = (self.replication, &self.replica.awaited);
        let attach = |enlistment| Rounds::attach(replication, enlistment, awaited);
        let mut rounds = self.replica.enlistment.map(attach).transpose()?;
        let (engine, mut markers, mut burst) = (self.engine, Vec::new(), Vec::new());
        loop {
            let next_round = rounds.as_mut().map(|it| it.start(&mut markers)).transpose()?;
            let (end, mut is_last) = (engine.log.end(), false);
            while !is_last {
                let bytes = reader.try_read().map_err(overflow)?;
                is_last = reader.offset() >= end;
                if is_last && !markers.is_empty() && bytes.len() <= BURST {
                    burst.extend_from_slice(&bytes);
                } else {
                    self.write(&bytes).await?;
                }
            }
            burst.append(&mut markers);
            self.write(&burst).await?;
            self.out.flush().await?;
            burst.clear();
            match next_round {
                Some(due) => tokio::select! { () = due => {} () = reader.readable() => {} },
                None => reader.readable().await,
            }
            // Other connections that are ready go first, so that one write and one round serve all.
            tokio::task::yield_now().await;
        }
    }
}

async fn next_chunk(chunks: &mut Chunks) -> io::Result<Option<bytes::Bytes>> {
    let too_slow = || overflow("it took the snapshot too slowly for its buffer limit");
    chunks.recv().await.ok_or_else(too_slow)
}

/// Fails once the replica is too far behind, or has been silent for too long.
async fn enforce_limits(
    engine: &Engine,
    replica: &Replica,
    reader: &Reader,
    acknowledges: bool,
) -> io::Result<Infallible> {
    let mut over_soft_limit_since = None;
    loop {
        next_tick(SECOND).await;
        reader.set_limit(engine.replica_limit());
        let (settings, lag) = (engine.settings(), reader.lag().map_err(overflow)?);
        let limit = settings.client_output_buffer_limit.replica;
        if limit.is_exceeded(lag, &mut over_soft_limit_since) && lag > settings.repl_backlog_size {
            return Err(overflow("it is further behind than its buffer limit allows"));
        } else if acknowledges && replica.silence() > settings.repl_timeout {
            return Err(io::Error::other(SILENT));
        }
    }
}

fn overflow(cause: impl ToString) -> io::Error {
    io::Error::new(OVERFLOW, cause.to_string())
}
