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
use standfast_core::server::{ClientFlags, Closed, Connection, Input};
use standfast_core::stream::Stream;
use standfast_core::time::next_tick;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt, ReadHalf, WriteHalf};

use super::full_sync::{Chunks, Transfer};
use super::replicas::{Phase, Replica};
use super::spool::Spool;
use super::{Handshake, SyncRequest};
use crate::Node;
use crate::log::Reader;
use crate::sync::Marker;

const SECOND: Duration = Duration::from_secs(1);
/// A replica sends nothing but short acknowledgements.
const MAX_INPUT: usize = 64 * 1024;
/// The kind of error that ends the link to a replica that has passed its buffer limit.
const OVERFLOW: io::ErrorKind = io::ErrorKind::QuotaExceeded;

/// Serves a connection that has asked to synchronise, until it ends.
pub(crate) async fn feed(
    node: Arc<Node>,
    connection: Connection,
    handshake: Handshake,
    request: SyncRequest,
) -> Result<(), Closed> {
    let (session, stream, input) = connection.into_parts();
    let client = &session.client;
    client.details().flags.insert(ClientFlags::REPLICA);
    let address = handshake.address(client);
    let replica = node.replication.replicas.add(address, handshake.enlistment, Arc::clone(client));
    let (from_replica, out) = tokio::io::split(stream);
    let mut feed = Feed { node: &node, replica: &replica, handshake, request, out };
    let outcome = tokio::select! {
        biased;
        () = client.killed() => Ok(()),
        Err(error) = listen(&node, &replica, from_replica, input) => Err(error),
        outcome = feed.run() => outcome,
    };
    match outcome {
        Ok(()) => tracing::info!("closed the link to replica {}", replica.address),
        Err(error) => {
            tracing::warn!("lost replica {}: {error}", replica.address);
            // A replica's own replicas are also cut off when its data is replaced.
            let overflowed = error.kind() == OVERFLOW && node.modes.get().is_master();
            node.server.counters.output_overflows.add(overflowed.into());
        }
    }
    node.replication.replicas.remove(&replica);
    node.count_good_replicas();
    Err(Closed)
}

/// Takes note of the replica's acknowledgements.
async fn listen(
    node: &Node,
    replica: &Replica,
    mut from: ReadHalf<Stream>,
    mut input: Input,
) -> io::Result<Infallible> {
    let limits = RequestLimits { bulk_len: MAX_INPUT, authenticated: true };
    loop {
        while input.has_requests() {
            let latest = input.run(limits, |pipeline, _| {
                let confirmed = pipeline.iter().filter_map(Marker::parse).last();
                if let (Some(Marker::Confirm(round)), Some(enlistment)) =
                    (confirmed, replica.enlistment)
                {
                    node.note_confirmation(enlistment, round);
                }
                (pipeline.len(), pipeline.iter().filter_map(acknowledgement).last())
            });
            if let Some((offset, synced)) = latest.map_err(io::Error::other)?
                && replica.phase() != Phase::AwaitingSnapshot
            {
                let was_good = replica.acknowledged().is_some() && replica.silence() < SECOND;
                *replica.synced.lock() = synced;
                node.replication.replicas.advance(replica, Phase::Online(offset));
                if !was_good {
                    node.count_good_replicas();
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

/// How much the replica has applied, and how much it has on disk.
fn acknowledgement(request: Args<'_>) -> Option<(ReplicationOffset, Option<ReplicationOffset>)> {
    let [command, option, offset, rest @ ..] = request else { return None };
    let offset = offset.count().ok().filter(|_| command.is("replconf") && option.is("ack"))?;
    let synced = Options::new(rest).value("fack").and_then(|synced| synced.count().ok());
    Some((ReplicationOffset(offset as u64), synced.map(|synced| ReplicationOffset(synced as u64))))
}

struct Feed<'a> {
    node: &'a Arc<Node>,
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
        self.node.count_good_replicas();
        let (node, replica, acknowledges) =
            (self.node, self.replica, self.request != SyncRequest::Legacy);
        tokio::select! {
            Err(error) = self.stream(&reader) => Err(error),
            error = supervise(node, replica, &reader, acknowledges) => Err(error),
        }
    }

    fn advance(&self, phase: Phase) {
        self.node.replication.replicas.advance(self.replica, phase);
    }

    async fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        let timeout = self.node.settings().repl_timeout;
        for piece in bytes.chunks(1 << 20) {
            within(timeout, self.out.write_all(piece)).await?;
            self.node.server.counters.to_replicas.add(piece.len() as u64);
        }
        Ok(())
    }

    /// Continues where the replica is, if the log reaches back that far.
    async fn resume(&mut self) -> io::Result<Option<Reader>> {
        let SyncRequest::Continue(id, offset) = self.request else { return Ok(None) };
        let (node, syncs) = (self.node, &self.node.replication.syncs);
        let Some(reader) = node.log.reader(id, offset, node.replica_limit()) else {
            syncs.refused.add(1);
            return Ok(None);
        };
        node.check_enlistment(&self.handshake)?;
        syncs.partial.add(1);
        tracing::info!("replica {} continues from offset {offset}", self.replica.address);
        let id = if self.handshake.takes_new_id {
            format!(" {}", node.log.history().id)
        } else {
            String::new()
        };
        self.send(format!("+CONTINUE{id}\r\n").as_bytes()).await?;
        self.advance(Phase::Online(offset));
        Ok(Some(reader))
    }

    async fn send_snapshot(&mut self) -> io::Result<Reader> {
        self.node.replication.syncs.full.add(1);
        tracing::info!("replica {} needs a snapshot", self.replica.address);
        let transfer = self.keeping_alive(self.node.request_transfer()).await?;
        let mut transfer =
            transfer.map_err(|_| io::Error::other("there is no data to give it yet"))?;
        self.node.check_enlistment(&self.handshake)?;
        self.advance(Phase::ReceivingSnapshot);
        if self.request != SyncRequest::Legacy {
            self.send(
                format!("+FULLRESYNC {} {}\r\n", transfer.mark.id, transfer.mark.offset).as_bytes(),
            )
            .await?;
        }
        let Transfer { chunks, reader, .. } = &mut transfer;
        let mut spool = Spool::new(self.node, reader);
        let through_file = &self.node.replication.spools_snapshots;
        if self.handshake.takes_end_marker && !through_file.load(Relaxed) {
            spool.during(self.send_with_end_marker(chunks)).await?;
        } else {
            spool.during(self.send_with_length(chunks)).await?;
            through_file.store(false, Relaxed);
        }
        tracing::info!("replica {} has been sent the snapshot", self.replica.address);
        while let Some(piece) = spool.take()?.filter(|_| !self.handshake.snapshot_only) {
            spool.during(self.send(&piece)).await?;
        }
        Ok(transfer.reader)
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
        let loaded =
            || self.node.replication.replicas.until(|_| self.replica.acknowledged().is_some());
        while tokio::time::timeout(SECOND, loaded()).await.is_err() {
            if self.replica.silence() > self.node.settings().repl_timeout {
                return Err(io::Error::other("it fell silent while it loaded the snapshot"));
            }
        }
        Ok(())
    }

    /// The length comes first, so the snapshot goes through a file that has no name.
    async fn send_with_length(&mut self, chunks: &mut Chunks) -> io::Result<()> {
        let mut file =
            rt::fs::AsyncFile::from_std(rt::fs::unnamed_file_in(&self.node.settings().dir)?);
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

    async fn stream(&mut self, reader: &Reader) -> io::Result<Infallible> {
        if let Some(enlistment) = self.replica.enlistment {
            return self.node.stream_with_rounds(enlistment, reader, &mut self.out).await;
        }
        loop {
            let bytes = reader.read().await.map_err(|cut_off| io::Error::new(OVERFLOW, cut_off))?;
            self.out.write_all(&bytes).await?;
            self.node.server.counters.to_replicas.add(bytes.len() as u64);
        }
    }
}

async fn next_chunk(chunks: &mut Chunks) -> io::Result<Option<bytes::Bytes>> {
    let too_slow =
        || io::Error::new(OVERFLOW, "it took the snapshot too slowly for its buffer limit");
    chunks.recv().await.ok_or_else(too_slow)
}

/// Returns once the replica is too far behind, or has been silent for too long.
async fn supervise(
    node: &Node,
    replica: &Replica,
    reader: &Reader,
    acknowledges: bool,
) -> io::Error {
    let mut over_soft_limit_since = None;
    loop {
        next_tick(SECOND).await;
        let settings = node.settings();
        reader.set_limit(node.replica_limit());
        let limit = settings.client_output_buffer_limit.replica;
        match reader.lag() {
            Err(cut_off) => return io::Error::new(OVERFLOW, cut_off),
            Ok(lag)
                if limit.is_exceeded(lag, &mut over_soft_limit_since)
                    && lag > settings.repl_backlog_size =>
            {
                return io::Error::new(
                    OVERFLOW,
                    "it is further behind than its buffer limit allows",
                );
            }
            Ok(_) if acknowledges && replica.silence() > settings.repl_timeout => {
                return io::Error::other("it has been silent for longer than repl-timeout");
            }
            Ok(_) => {}
        }
    }
}
