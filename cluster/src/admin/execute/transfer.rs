//! Sends keys from one server to another, and decides about those that are on both.

use standfast_core::address::Address;
use standfast_core::resp::Frame;
use standfast_core::words::quote;

use super::Executor;
use crate::admin::error::refuse;
use crate::admin::plan::Duplicates;
use crate::admin::session::words;
use crate::admin::{Peer, Result};

/// A `DUMP` payload ends with a format version and a checksum, which differ between products.
const DUMP_TRAILER: usize = 10;

/// Which of two copies of a key is the one that clients see.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Served {
    AtSource,
    AtTarget,
}

pub(super) struct Transfer<'a> {
    pub(super) from: &'a Address,
    pub(super) to: &'a Peer,
    /// Whether the source keeps its keys.
    pub(super) copy: bool,
    pub(super) served: Served,
    pub(super) duplicates: Duplicates,
}

impl<'a> Transfer<'a> {
    pub(super) fn between(
        from: &'a Peer,
        to: &'a Peer,
        served: Served,
        duplicates: Duplicates,
    ) -> Self {
        Self { from: &from.address, to, copy: false, served, duplicates }
    }
}

impl Executor<'_> {
    pub(super) async fn transfer(&self, transfer: &Transfer<'_>, keys: &[&[u8]]) -> Result<()> {
        let overwrite =
            transfer.served == Served::AtSource && transfer.duplicates == Duplicates::Replace;
        match self.migrate(transfer, keys, overwrite).await {
            Err(error) if error.says("BUSYKEY") => {
                for key in keys {
                    self.transfer_duplicate(transfer, key).await?;
                }
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Sends one key that the target may have already.
    async fn transfer_duplicate(&self, transfer: &Transfer<'_>, key: &[u8]) -> Result<()> {
        let Transfer { from, to, .. } = transfer;
        let Some(ours) = self.dump(from, key).await? else { return Ok(()) };
        let Some(theirs) = self.dump(&to.address, key).await? else {
            return self.migrate(transfer, &[key], false).await;
        };
        if ours != theirs
            && transfer.duplicates == Duplicates::Refuse
            && !self.same_elements(transfer, key).await?
        {
            let kept = if transfer.served == Served::AtSource { from } else { &to.address };
            refuse!(
                "the key {} is on both {from} and {to}, with different values; add --replace to \
                 keep the one on {kept}",
                quote(key)
            );
        }
        match transfer.served {
            Served::AtSource => self.migrate(transfer, &[key], true).await,
            Served::AtTarget => {
                let commands = [words!["ASKING"], vec![b"DEL".to_vec(), key.to_vec()]];
                self.session.call_all(from, commands).await.map(drop)
            }
        }
    }

    /// Whether both have the same set or hash. Each server serialises those in an order of its own.
    async fn same_elements(&self, transfer: &Transfer<'_>, key: &[u8]) -> Result<bool> {
        let ours = self.elements(transfer.from, key).await?;
        Ok(ours.is_some() && ours == self.elements(&transfer.to.address, key).await?)
    }

    /// The members of a set, or the fields of a hash with their values, in order.
    async fn elements(&self, server: &Address, key: &[u8]) -> Result<Option<Vec<Vec<Vec<u8>>>>> {
        let (command, width) =
            match self.read(server, "TYPE", key).await?.as_ref().and_then(Frame::as_str) {
                Some("set") => ("SMEMBERS", 1),
                Some("hash") => ("HGETALL", 2),
                _ => return Ok(None),
            };
        let reply = self.read(server, command, key).await?;
        Ok(reply.as_ref().and_then(Frame::as_array).map(|words| {
            let element =
                |words: &[Frame]| words.iter().filter_map(Frame::as_bytes).map(Vec::from).collect();
            let mut elements: Vec<_> = words.chunks(width).map(element).collect();
            elements.sort_unstable();
            elements
        }))
    }

    /// Reads a key, even in a slot that the server is only importing.
    async fn read(&self, server: &Address, command: &str, key: &[u8]) -> Result<Option<Frame>> {
        // A standalone server refuses ASKING, and needs none.
        let commands = [words!["ASKING"], vec![command.into(), key.to_vec()]];
        match self.session.try_all(server, commands).await?.pop().transpose() {
            // This is how a migrating node says that it does not have the key.
            Err(error) if error.says("ASK ") => Ok(None),
            reply => reply,
        }
    }

    /// The serialised value of a key.
    async fn dump(&self, server: &Address, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let payload = self.read(server, "DUMP", key).await?;
        let bytes = payload.as_ref().and_then(|payload| payload.as_bytes());
        Ok(bytes.map(|bytes| bytes[..bytes.len().saturating_sub(DUMP_TRAILER)].to_vec()))
    }

    async fn migrate(&self, transfer: &Transfer<'_>, keys: &[&[u8]], replace: bool) -> Result<()> {
        let (target, timeout) = (&transfer.to.announced, self.tuning.timeout);
        let mut command = words!["MIGRATE", target.host, target.port, "", 0, timeout.as_millis()];
        command.extend(transfer.copy.then(|| b"COPY".to_vec()));
        command.extend(replace.then(|| b"REPLACE".to_vec()));
        command.extend(self.session.migrate_auth(&transfer.to.address).await?);
        command.push(b"KEYS".to_vec());
        command.extend(keys.iter().map(|key| key.to_vec()));
        self.session.with_more_time(timeout).call(transfer.from, &command).await.map(drop)
    }
}
