//! What a connection has said on its way to becoming a replica's link.

use standfast_core::address::Address;
use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::quorum::CopyId;
use standfast_core::server::Client;

/// What the other end of a replication link has said with `REPLCONF`.
#[derive(Clone, Debug, Default)]
pub(crate) struct Handshake {
    pub(crate) host: Option<String>,
    pub(crate) port: u16,
    /// The replica takes a snapshot whose length is not known beforehand.
    pub(crate) takes_end_marker: bool,
    /// The replica takes a new replication ID with `+CONTINUE`.
    pub(crate) takes_new_id: bool,
    /// The replica wants a snapshot, and no stream.
    pub(crate) snapshot_only: bool,
    /// The replica can read records of the second format.
    pub(crate) reads_second_format: bool,
    /// The replica has asked whether this node is the recorded master.
    pub(crate) wants_offer: bool,
    /// The replica has accepted our offer of synchronous replication.
    pub(crate) enlistment: Option<Enlistment>,
    /// The other end is our master, and waits to hear our offset.
    pub(crate) wants_acknowledgement: bool,
}

impl Handshake {
    /// Where the replica takes clients, as far as it has told us.
    pub(crate) fn address(&self, client: &Client) -> Address {
        let peer = client.addresses.map(|(peer, _)| Address::from(peer).host);
        Address::new(self.host.clone().or(peer).unwrap_or_else(|| "localhost".into()), self.port)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SyncRequest {
    /// `SYNC`: the replica knows nothing of offsets.
    Legacy,
    Full,
    /// The replica has this stream up to this offset.
    Continue(Id, ReplicationOffset),
}

/// A replica's acceptance of an offer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Enlistment {
    pub(crate) tenure: u64,
    pub(crate) copy: CopyId,
    /// Whether it knows only the first format of records.
    pub(crate) is_legacy: bool,
}
