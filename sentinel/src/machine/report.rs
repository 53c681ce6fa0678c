//! What a node says of itself in `INFO`.

use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::id::{Epoch, Id, ReplicationOffset};
use standfast_core::info::Info;
use standfast_core::resp::Frame;

pub(super) const DEFAULT_PRIORITY: u32 = 100;

#[derive(Clone, Debug)]
pub(super) struct Report {
    /// When the request was sent. All that the report says was true at some later moment.
    pub(super) asked: Instant,
    pub(super) text: String,
    pub(super) run_id: Option<Id>,
    pub(super) replication_id: Option<Id>,
    pub(super) offset: ReplicationOffset,
    /// `None` on a master.
    pub(super) upstream: Option<Upstream>,
    pub(super) replicas: Vec<Address>,
    /// How many bytes each of those that get the stream has yet to acknowledge.
    pub(super) lags: Vec<(Address, u64)>,
    pub(super) commands_per_second: Option<u64>,
    /// Whether it knows the `STANDFAST` command.
    pub(super) standfast: bool,
    /// Whether it is a master that asks to be replaced.
    pub(super) unfit: bool,
    /// Whether it is shutting down, and wants to hand over.
    pub(super) leaving: bool,
    /// Whether it has only what it found on its disk, and serves no writes.
    pub(super) restarted: bool,
    /// With `sync-replication`, whether it has every acknowledged write.
    pub(super) in_sync: Option<bool>,
    /// `None` without `sync-replication`.
    pub(super) sync: Option<SyncReport>,
    pub(super) loading: bool,
    /// Whether it is in the middle of a `FAILOVER`.
    pub(super) swapping: bool,
    pub(super) has_keys: bool,
    pub(super) append_only: bool,
}

/// A node's part in synchronous replication.
#[derive(Clone, Copy, Debug)]
pub(super) struct SyncReport {
    /// The group whose data it has.
    group: Option<Id>,
    pub(super) state: SyncState,
    /// The epoch of the record that it knows.
    pub(super) epoch: Epoch,
    pub(super) record_version: u32,
    /// How many copies that record lists.
    pub(super) members: usize,
    /// How far its data reaches. Unlike the offset, this is known after a crash.
    pub(super) position: Option<(Epoch, ReplicationOffset)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SyncState {
    /// It is the master that its record names, even if it has too few replicas to take writes.
    Serving,
    /// It has been promoted, and is asking the voters.
    Settling,
    /// It is a replica, or a master that may not serve.
    NotServing,
}

impl SyncReport {
    fn parse(info: &Info) -> Option<Self> {
        let position = |text: &str| {
            let (epoch, offset) = text.split_once(':')?;
            Some((epoch.parse().ok()?, offset.parse().ok()?))
        };
        Some(Self {
            state: match info.get("sync_state")? {
                "serving" | "read-only" => SyncState::Serving,
                "settling" => SyncState::Settling,
                _ => SyncState::NotServing,
            },
            group: info.get("sync_group").and_then(|text| Id::parse(text.as_bytes())),
            epoch: info.parsed("sync_epoch").unwrap_or_default(),
            record_version: info.parsed("sync_record_version").unwrap_or(0),
            members: info.get("sync_members").map_or(0, |it| it.split_terminator(',').count()),
            position: info.get("sync_position").and_then(position),
        })
    }
}

/// A replica's relation to its master.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Upstream {
    pub(super) master: Address,
    pub(super) connected: bool,
    /// Zero while connected, and if it never was.
    pub(super) down_for: Duration,
    pub(super) priority: u32,
    /// Whether clients may be told of this replica.
    pub(super) announced: bool,
    /// Whether it keeps away from its master, which has restarted with less data.
    pub(super) refuses: bool,
}

impl Report {
    /// Reads `INFO`, unless it names no role.
    pub(super) fn parse(text: String, asked: Instant) -> Option<Self> {
        let info = Info::parse(&text);
        let has = |field| info.get(field).is_some();
        let id = |field| Id::parse(info.get(field)?.as_bytes());
        let upstream = match info.get("role")? {
            "master" => None,
            _ => Some(Upstream {
                master: info.master()?,
                connected: info.is_linked(),
                down_for: Duration::from_secs(
                    info.parsed("master_link_down_since_seconds").unwrap_or(0),
                ),
                priority: (info.parsed::<u64>("slave_priority"))
                    .map_or(DEFAULT_PRIORITY, |n| n.try_into().unwrap_or(u32::MAX)),
                announced: info.get("replica_announced") != Some("0"),
                refuses: has("master_lacks_data"),
            }),
        };
        let lag = |(address, replica): (_, Info)| {
            replica.get("state").filter(|&state| state == "online")?;
            Some((address, info.offset()?.saturating_sub(replica.parsed("offset")?)))
        };
        Some(Self {
            asked,
            run_id: id("run_id"),
            replication_id: id("master_replid"),
            offset: ReplicationOffset(info.offset().unwrap_or(0)),
            upstream,
            standfast: info.is_standfast(),
            unfit: has("master_unfit"),
            leaving: has("shutting_down"),
            restarted: has("restarted"),
            in_sync: info.get("sync_member").map(|member| member == "1"),
            sync: SyncReport::parse(&info),
            loading: info.get("loading") == Some("1"),
            swapping: info.get("master_failover_state").is_some_and(|it| it != "no-failover"),
            has_keys: info.databases().next().is_some(),
            append_only: info.get("aof_enabled") == Some("1"),
            replicas: info.replicas().map(|(address, _)| address).collect(),
            lags: info.replicas().filter_map(lag).collect(),
            commands_per_second: info.parsed("instantaneous_ops_per_sec"),
            text,
        })
    }

    pub(super) fn is_master(&self) -> bool {
        self.upstream.is_none()
    }

    /// The ID of the group whose data it has, if it knows one.
    pub(super) fn group(&self) -> Option<Id> {
        self.sync?.group
    }

    /// Whether it serves as the master that the voters have recorded.
    pub(super) fn serves(&self) -> bool {
        self.is_master() && self.sync.is_some_and(|sync| sync.state == SyncState::Serving)
    }

    pub(super) fn position(&self) -> Option<(Epoch, ReplicationOffset)> {
        self.sync?.position
    }

    pub(super) fn follows(&self) -> Option<&Address> {
        self.upstream.as_ref().map(|upstream| &upstream.master)
    }
}

/// A field of a member's description, as another sentinel gives it.
pub(super) fn described<'a>(member: &'a Frame, name: &str) -> Option<&'a str> {
    let mut pairs = member.as_array()?.chunks_exact(2);
    pairs.find(|pair| pair[0].as_str() == Some(name))?[1].as_str()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Option<Report> {
        Report::parse(text.replace(' ', "\r\n"), Instant::now())
    }

    #[test]
    fn a_master_lists_its_replicas() {
        let text = "role:master slave0:ip=::1,port=7,lag=0 slave1:ip=x,port=no slave_x:ip=a,port=1";
        assert_eq!(parse(text).unwrap().replicas, [Address::new("::1", 7)]);
    }

    #[test]
    fn a_replica_that_never_synced_has_no_time_without_its_master() {
        let text = "role:slave master_host:db master_port:1 master_link_down_since_seconds:-1";
        assert_eq!(parse(text).unwrap().upstream.unwrap().down_for, Duration::ZERO);
    }

    #[test]
    fn text_without_a_whole_role_is_no_report() {
        assert!(parse("run_id:x").is_none() && parse("role:slave master_host:db").is_none());
    }
}
