//! What a source and a target say to each other.
//!
//! Each exchange starts with `CLUSTER IMPORTSLOTS` on the client port. After a `BEGIN` that has
//! been accepted, the source sends messages, so that no limit on requests applies to a large value:
//!
//! ```text
//! | kind: 1 | length: 4 | content |
//! ```

use std::io;
use std::time::Duration;

use standfast_core::command::{Error, Result};
use standfast_core::link::{Link, LinkError, within};
use standfast_core::resp::Frame;
use standfast_core::stream::Stream;
use tokio::io::AsyncReadExt;

use super::jobs::reason;
use super::machine::NOT_STANDFAST;

/// The version of these exchanges.
pub(crate) const VERSION: &str = "1";

/// How much is read at a time, so that a length takes memory only as its bytes arrive.
const PIECE: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Kind {
    /// Entries in the RDB format.
    Records = b'R',
    /// Commands from the source's log. Without any, it shows that the source is there.
    Writes = b'W',
    /// Answered once the target's shard has all that came before.
    Barrier = b'B',
    /// Answered once the target has recorded it. Nothing follows.
    Commit = b'C',
}

pub(super) async fn send(link: &mut Link, kind: Kind, content: &[u8]) -> Result {
    let len = u32::try_from(content.len()).or(Err(Error::err("A value is larger than 4 GB")))?;
    let header = [&[kind as u8][..], &len.to_be_bytes()].concat();
    link.send_encoded(&header).await.map_err(broken)?;
    link.send_encoded(content).await.map_err(broken)
}

/// Sends a message that is answered.
pub(super) async fn exchange(link: &mut Link, kind: Kind) -> Result {
    send(link, kind, &[]).await?;
    match link.reply().await.map_err(broken)? {
        Frame::Error(text) => Err(refused(&text)),
        _ => Ok(()),
    }
}

/// Reads a message, if `admit` accepts its length.
pub(super) async fn receive(
    stream: &mut Stream,
    step_timeout: Duration,
    admit: impl FnOnce(u64) -> Result,
) -> Result<(Kind, Vec<u8>)> {
    let mut header = [0; 5];
    within(step_timeout, stream.read_exact(&mut header)).await.map_err(broken)?;
    let [kind, len @ ..] = header;
    let kinds = [Kind::Records, Kind::Writes, Kind::Barrier, Kind::Commit];
    let kind = kinds.into_iter().find(|&it| it as u8 == kind).ok_or(Error::SYNTAX)?;
    let (mut left, mut content) = (u64::from(u32::from_be_bytes(len)), Vec::new());
    admit(left)?;
    while left > 0 {
        let mut piece = (&mut *stream).take(left.min(PIECE));
        content.reserve(piece.limit() as usize);
        match within(step_timeout, piece.read_to_end(&mut content)).await.map_err(broken)? {
            0 => return Err(broken(io::Error::from(io::ErrorKind::UnexpectedEof))),
            read => left -= read as u64,
        }
    }
    Ok((kind, content))
}

pub(super) fn broken(cause: impl std::fmt::Display) -> Error {
    Error::err(format_args!("The connection to the other node was lost: {cause}"))
}

pub(super) fn failure(error: LinkError) -> Error {
    match error {
        LinkError::Refused(text) => refused(&text),
        other => broken(other),
    }
}

fn refused(text: &str) -> Error {
    if text.to_lowercase().contains("unknown subcommand") {
        NOT_STANDFAST
    } else if ["NOAUTH", "WRONGPASS", "NOPERM"].iter().any(|code| text.starts_with(code)) {
        Error::err(format_args!(
            "The target refused access; check masteruser and masterauth: {text}"
        ))
    } else {
        Error::err(format_args!("The target refused: {}", reason(text)))
    }
}
