//! One TCP connection of the bus.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use standfast_bus::Message;
use standfast_core::link::within;
use standfast_core::settings::Config;
use standfast_core::stream::Stream;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::signing::{self, End, Signer, Signers};

/// How long a peer may take over its proof of the secret, and over its first frame.
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);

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
        // Sending fails only if the link's task has ended, and that task tells the bus itself.
        _ = self.frames.send(frame);
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// A connection whose other end has proved that it knows the `cluster-secret`, if there is one.
pub(super) struct Connection {
    pub(super) stream: Stream,
    signers: Option<Signers>,
}

impl Connection {
    /// With a `cluster-secret`, waits until the other end has proved that it knows it.
    pub(super) async fn open(mut stream: Stream, config: &Config, end: End) -> io::Result<Self> {
        let Some(secret) = config.snapshot().cluster_secret.clone() else {
            return Ok(Self { stream, signers: None });
        };
        let signers =
            within(GREETING_TIMEOUT, signing::handshake(&mut stream, &secret, end)).await?;
        Ok(Self { stream, signers: Some(signers) })
    }

    /// Carries frames both ways until the connection ends, and delivers each message with its
    /// length. Bad frames give `InvalidData`.
    pub(super) async fn exchange(
        &mut self,
        end: End,
        outgoing: Outgoing,
        deliver: impl FnMut(Message, usize),
    ) -> io::Result<()> {
        let (reader, writer) = tokio::io::split(&mut self.stream);
        let (theirs, ours) = self
            .signers
            .as_mut()
            .map(|signers| (&mut signers.incoming, &mut signers.outgoing))
            .unzip();
        let reader = Reader { stream: reader, signer: theirs, input: Default::default() };
        tokio::select! {
            outcome = reader.run(end, deliver) => outcome,
            outcome = write(writer, ours, outgoing) => outcome,
        }
    }
}

struct Reader<'a, R> {
    stream: R,
    signer: Option<&'a mut Signer>,
    input: Input,
}

#[derive(Default)]
struct Input {
    /// Records whose signature has yet to arrive.
    records: BytesMut,
    frames: BytesMut,
    has_grown: bool,
}

impl<R: AsyncRead + Unpin> Reader<'_, R> {
    async fn run(mut self, end: End, mut deliver: impl FnMut(Message, usize)) -> io::Result<()> {
        // The bus times out only the links that it dials, so a silent inbound one is closed here.
        let timeout = if end == End::Listener { GREETING_TIMEOUT } else { Duration::MAX };
        let mut next = within(timeout, self.next()).await?;
        while let Some((message, len)) = next {
            deliver(message, len);
            next = self.next().await?;
        }
        Ok(())
    }

    async fn next(&mut self) -> io::Result<Option<(Message, usize)>> {
        let input = &mut self.input;
        loop {
            let buffered = input.frames.len();
            match Message::decode(&mut input.frames) {
                Ok(Some(message)) => return Ok(Some((message, buffered - input.frames.len()))),
                Ok(None) => {}
                Err(_) if input.frames.starts_with(signing::SIGNATURE) => {
                    return Err(invalid("it has a cluster-secret, and this node has none"));
                }
                Err(error) => return Err(invalid(error)),
            }
            if input.has_grown && input.frames.is_empty() && input.records.is_empty() {
                *input = Input::default();
            }
            let buffer = if self.signer.is_some() { &mut input.records } else { &mut input.frames };
            buffer.reserve(READ_SIZE);
            if self.stream.read_buf(buffer).await? == 0 {
                return Ok(None);
            }
            if let Some(signer) = &mut self.signer {
                signer.verify(&mut input.records, &mut input.frames)?;
            }
            input.has_grown |= input.frames.len() > MAX_IDLE_BUFFER;
        }
    }
}

fn invalid(error: impl Into<Box<dyn Error + Send + Sync>>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error)
}

async fn write(
    mut writer: impl AsyncWrite + Unpin,
    mut signer: Option<&mut Signer>,
    mut outgoing: Outgoing,
) -> io::Result<()> {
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
        if let Some(signer) = &mut signer {
            for piece in frame.chunks(signing::MAX_RECORD) {
                writer.write_all(&signer.sign(piece)).await?;
            }
        } else {
            writer.write_all(&frame).await?;
        }
        outgoing.backlog.fetch_sub(frame.len(), Relaxed);
    }
    Ok(())
}
