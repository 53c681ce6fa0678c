//! Receives a master's snapshot. It is loaded on the side as it arrives, so the old data is served
//! until the new is whole, and is kept if the transfer fails.

use std::io::{self, BufRead, Read};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use standfast_core::link::{Link, within};
use standfast_core::resp::encode_request;
use standfast_core::rt;
use standfast_core::stream::Stream;
use standfast_store::rdb::{self, Metadata};
use standfast_store::{Expired, Keyspace};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;

use super::follow::MasterLink;
use crate::replication::machine::LinkPhase;

const PIECE: usize = 256 * 1024;
const MARKER: usize = 40;

/// The link to a master during synchronisation, when it speaks in lines and raw bytes.
pub(super) struct Incoming {
    pub(super) stream: Stream,
    pub(super) buffer: BytesMut,
    timeout: Duration,
}

impl Incoming {
    pub(super) fn new(link: Link, timeout: Duration) -> Self {
        let (stream, buffer) = link.into_parts();
        Self { stream, buffer: buffer[..].into(), timeout }
    }

    pub(super) async fn send(&mut self, words: &[&str]) -> io::Result<()> {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        within(self.timeout, self.stream.write_all(&request)).await
    }

    async fn fill(&mut self) -> io::Result<()> {
        self.buffer.reserve(PIECE);
        match within(self.timeout, self.stream.read_buf(&mut self.buffer)).await? {
            0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection closed")),
            _ => Ok(()),
        }
    }

    /// The next line that is not empty. Empty ones only show that the master is at work.
    pub(super) async fn line(&mut self) -> io::Result<String> {
        loop {
            match self.buffer.iter().position(|&byte| byte == b'\n') {
                Some(end) => match self.buffer.split_to(end + 1).trim_ascii() {
                    [] => {}
                    line => return Ok(String::from_utf8_lossy(line).into_owned()),
                },
                None if self.buffer.len() > PIECE => {
                    return Err(io::Error::other("it sent an endless line"));
                }
                None => self.fill().await?,
            }
        }
    }

    /// The next piece of a snapshot, or `None` after the last.
    async fn piece(&mut self, framing: &mut Framing) -> io::Result<Option<Bytes>> {
        loop {
            let available = match framing {
                Framing::Length(0) => return Ok(None),
                Framing::Length(left) => {
                    let len = self.buffer.len().min(*left);
                    *left -= len;
                    len
                }
                Framing::EndMarker(marker) if self.buffer[..] == marker[..] => {
                    self.buffer.clear();
                    return Ok(None);
                }
                Framing::EndMarker(_) => self.buffer.len().saturating_sub(MARKER),
            };
            if available > 0 {
                return Ok(Some(self.buffer.split_to(available).freeze()));
            }
            self.fill().await?;
        }
    }
}

/// How the end of a snapshot is known.
enum Framing {
    /// This many bytes are left.
    Length(usize),
    /// These bytes follow it, and then nothing until we acknowledge.
    EndMarker([u8; MARKER]),
}

impl Framing {
    fn parse(line: &str) -> Option<Self> {
        match line.strip_prefix("$EOF:") {
            Some(marker) => marker.as_bytes().try_into().ok().map(Self::EndMarker),
            None => line.strip_prefix('$')?.parse().ok().map(Self::Length),
        }
    }
}

impl MasterLink {
    /// Receives a snapshot, and returns it loaded and ready to replace the node's data.
    pub(super) async fn download(&self, master: &mut Incoming) -> io::Result<(Keyspace, Metadata)> {
        self.heard(LinkPhase::Downloading { bytes: 0 });
        let line = master.line().await?;
        let mut framing = Framing::parse(&line)
            .ok_or_else(|| io::Error::other(format!("it sent {line} instead of a snapshot")))?;
        let (engine, (sink, pieces)) = (&self.replication.engine, mpsc::channel(8));
        let (settings, keyspace) = (engine.settings(), engine.keyspace.empty_twin());
        // Not supervised: after a panic here, the old data is whole and the link shows as down.
        let loader = rt::spawn_blocking(move || {
            let mut input = Pieces { pieces, current: Bytes::new() };
            let metadata = rdb::load(&mut input, &keyspace, &settings, Expired::Keep)
                .map_err(io::Error::other)?;
            io::copy(&mut input, &mut io::sink())?;
            Ok((keyspace, metadata))
        });
        let mut bytes = 0;
        while let Some(piece) = master.piece(&mut framing).await? {
            bytes += piece.len() as u64;
            engine.server.counters.from_master.add(piece.len() as u64);
            self.heard(LinkPhase::Downloading { bytes });
            if sink.send(piece).await.is_err() {
                break;
            }
        }
        drop(sink);
        loader.await?
    }
}

/// The pieces of a snapshot, for a thread that may block.
struct Pieces {
    pieces: mpsc::Receiver<Bytes>,
    current: Bytes,
}

impl BufRead for Pieces {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.current.is_empty() {
            self.current = rt::block_on(self.pieces.recv()).unwrap_or_default();
        }
        Ok(&self.current)
    }

    fn consume(&mut self, len: usize) {
        self.current.advance(len);
    }
}

impl Read for Pieces {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = Read::read(&mut self.fill_buf()?, out)?;
        self.consume(len);
        Ok(len)
    }
}
