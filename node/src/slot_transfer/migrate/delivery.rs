//! Hands keys to another server, over connections that are kept for a while.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use standfast_core::command::{Error, Result};
use standfast_core::link::{Dialer, Link, LinkError, Purpose};
use standfast_core::resp::{Frame, encode_request};
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::time::UnixMillis;
use standfast_store::Db;

use super::request::{Request, Target};
use crate::engine::Engine;
use crate::exec::Executor;
use crate::slot_transfer::SlotTransfer;

const MAX_IDLE_LINKS: usize = 64;
const IDLE_FOR: Duration = Duration::from_secs(10);

const CANNOT_CONNECT: Error = Error::fixed("IOERR error or timeout connecting to the client");
const CANNOT_WRITE: Error = Error::fixed("IOERR error or timeout writing to target instance");
const CANNOT_READ: Error = Error::fixed("IOERR error or timeout reading to target instance");

/// Some keys, and the requests that restore them elsewhere.
#[derive(Default)]
pub(super) struct Parcel {
    pub(super) keys: Vec<Box<[u8]>>,
    requests: Vec<u8>,
}

impl Parcel {
    /// Packs those of some keys that exist.
    pub(super) fn pack<'k>(
        executor: &Executor,
        db: &mut Db<'_>,
        keys: impl IntoIterator<Item = &'k [u8]>,
        replace: bool,
    ) -> Self {
        let restore: &[u8] =
            if executor.cluster.is_some() { b"RESTORE-ASKING" } else { b"RESTORE" };
        let mut parcel = Self::default();
        for key in keys {
            let Some((payload, expiry)) = db.dump(key) else { continue };
            let ttl = expiry.map_or(0, |at: UnixMillis| at.since(db.now()).max(1)).to_string();
            let words = [restore, key, ttl.as_bytes(), &payload, b"REPLACE"];
            encode_request(&mut parcel.requests, &words[..4 + usize::from(replace)]);
            parcel.keys.push(key.into());
        }
        parcel
    }
}

/// What became of a parcel.
pub(super) struct Receipt {
    /// The keys that the target has taken.
    pub(super) accepted: Vec<Box<[u8]>>,
    /// The first thing that went wrong.
    pub(super) outcome: Result,
}

#[derive(Default)]
pub(crate) struct IdleLinks(Mutex<Vec<(Target, Link, Instant)>>);

impl IdleLinks {
    pub(super) fn len(&self) -> usize {
        self.0.lock().len()
    }

    fn take(&self, target: &Target) -> Option<Link> {
        let mut links = self.0.lock();
        let index = links.iter().position(|(other, ..)| other == target)?;
        Some(links.remove(index).1)
    }

    fn keep(&self, target: Target, link: Link) {
        let mut links = self.0.lock();
        if links.len() == MAX_IDLE_LINKS {
            drop(links.remove(0));
        }
        links.push((target, link, rt::now()));
    }

    pub(crate) fn close_old(&self) {
        self.0.lock().retain(|(.., since)| rt::since(*since) < IDLE_FOR);
    }
}

/// A link that broke, and the error to give.
struct Broken {
    error: Error,
    /// Whether the target had closed it before it answered anything, as it may an idle one.
    was_closed: bool,
}

pub(super) async fn deliver(
    transfer: &SlotTransfer,
    request: &Request,
    parcel: &Parcel,
) -> Receipt {
    let links = &transfer.links;
    let (mut idle, mut receipt) =
        (links.take(&request.target), Receipt { accepted: Vec::new(), outcome: Ok(()) });
    loop {
        let is_reused = idle.is_some();
        let mut link = match idle.take() {
            Some(link) => link,
            None => match connect(&transfer.engine, request).await {
                Ok(link) => link,
                Err(error) => return Receipt { outcome: Err(error), ..receipt },
            },
        };
        link.set_timeout(request.timeout);
        match exchange(&mut link, parcel, &mut receipt).await {
            Ok(()) => links.keep(request.target.clone(), link),
            Err(broken) if broken.was_closed && is_reused => continue,
            Err(broken) => receipt.outcome = receipt.outcome.and(Err(broken.error)),
        }
        return receipt;
    }
}

fn refusal(text: &str) -> Error {
    Error::err(format_args!("Target instance replied with error: {text}"))
}

/// No key is sent until the database has been selected, or it might land in another.
async fn connect(engine: &Engine, Request { target, timeout, .. }: &Request) -> Result<Link> {
    let dialer = Dialer::new(&engine.server.config, Purpose::Cluster).or(Err(CANNOT_CONNECT))?;
    let mut link =
        Link::connect(&target.address, &dialer, *timeout).await.or(Err(CANNOT_CONNECT))?;
    link.set_max_reply(64 * 1024);
    let failure = |error| match error {
        LinkError::Refused(text) => refusal(&text),
        _ => CANNOT_READ,
    };
    if !target.credentials.is_empty() {
        link.call(&[&[b"AUTH".to_vec()], &target.credentials[..]].concat())
            .await
            .map_err(failure)?;
    }
    link.call(&["SELECT", &target.db.to_string()]).await.map_err(failure)?;
    Ok(link)
}

async fn exchange(
    link: &mut Link,
    parcel: &Parcel,
    receipt: &mut Receipt,
) -> std::result::Result<(), Broken> {
    let is_closed = |error: &std::io::Error| error.kind() != ErrorKind::TimedOut;
    if let Err(error) = link.send_encoded(&parcel.requests).await {
        return Err(Broken { error: CANNOT_WRITE, was_closed: is_closed(&error) });
    }
    for (index, key) in parcel.keys.iter().enumerate() {
        match link.reply().await {
            Ok(Frame::Simple(text)) if text == "OK" => receipt.accepted.push(key.clone()),
            Ok(Frame::Error(text)) if receipt.outcome.is_ok() => {
                receipt.outcome = Err(refusal(&text))
            }
            Ok(Frame::Error(_)) => {}
            other => {
                let was_closed =
                    index == 0 && matches!(other, Err(LinkError::Io(e)) if is_closed(&e));
                return Err(Broken { error: CANNOT_READ, was_closed });
            }
        }
    }
    Ok(())
}
