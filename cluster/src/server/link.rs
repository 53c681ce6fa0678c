//! One TCP connection of the bus.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::{Bytes, BytesMut};
use standfast_bus::Message;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

/// Room for a heartbeat or two. A large cluster has thousands of links, nearly all idle.
const READ_SIZE: usize = 4096;
const MAX_IDLE_BUFFER: usize = 64 * 1024;

/// The driver's end of a link. Dropping it closes the connection.
#[derive(Debug)]
pub(super) struct Link {
    frames: mpsc::UnboundedSender<Bytes>,
    backlog: Arc<AtomicUsize>,
    task: AbortHandle,
}

/// The frames that wait to be written to a link.
pub(super) struct Outgoing {
    frames: mpsc::UnboundedReceiver<Bytes>,
    backlog: Arc<AtomicUsize>,
}

impl Link {
    /// `spawn` starts the task that serves the connection.
    pub(super) fn new(spawn: impl FnOnce(Outgoing) -> AbortHandle) -> Self {
        let (backlog, (sender, frames)) = (Arc::default(), mpsc::unbounded_channel());
        let task = spawn(Outgoing { frames, backlog: Arc::clone(&backlog) });
        Self { frames: sender, backlog, task }
    }

    /// How many bytes wait to be written.
    pub(super) fn backlog(&self) -> usize {
        self.backlog.load(Relaxed)
    }

    pub(super) fn send(&self, frame: Bytes) {
        self.backlog.fetch_add(frame.len(), Relaxed);
        // If the task has ended, it is about to report that.
        _ = self.frames.send(frame);
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Carries frames both ways until the connection ends. Bad frames give `InvalidData`.
pub(super) async fn exchange(
    (reader, writer): (impl AsyncRead + Unpin, impl AsyncWrite + Unpin),
    outgoing: Outgoing,
    deliver: impl FnMut(Message),
) -> io::Result<()> {
    tokio::select! {
        outcome = read(reader, deliver) => outcome,
        outcome = write(writer, outgoing) => outcome,
    }
}

async fn read(
    mut reader: impl AsyncRead + Unpin,
    mut deliver: impl FnMut(Message),
) -> io::Result<()> {
    let invalid = |error| io::Error::new(io::ErrorKind::InvalidData, error);
    let (mut input, mut grown) = (BytesMut::new(), false);
    loop {
        input.reserve(READ_SIZE);
        if reader.read_buf(&mut input).await? == 0 {
            return Ok(());
        }
        grown |= input.len() > MAX_IDLE_BUFFER;
        while let Some(message) = Message::decode(&mut input).map_err(invalid)? {
            deliver(message);
        }
        if grown && input.is_empty() {
            (input, grown) = (BytesMut::new(), false);
        }
    }
}

async fn write(mut writer: impl AsyncWrite + Unpin, mut outgoing: Outgoing) -> io::Result<()> {
    while let Some(mut frame) = outgoing.frames.recv().await {
        // A burst of small frames goes out in one system call.
        if frame.len() < MAX_IDLE_BUFFER && !outgoing.frames.is_empty() {
            let mut batch = BytesMut::from(frame);
            while batch.len() < MAX_IDLE_BUFFER
                && let Ok(next) = outgoing.frames.try_recv()
            {
                batch.extend_from_slice(&next);
            }
            frame = batch.freeze();
        }
        writer.write_all(&frame).await?;
        outgoing.backlog.fetch_sub(frame.len(), Relaxed);
    }
    Ok(())
}
