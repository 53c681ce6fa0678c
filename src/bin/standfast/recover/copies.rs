//! Compares the copies of a group's data, and says whether the group needs a recovery.

use std::collections::BTreeSet;

use anyhow::bail;
use standfast_cluster::admin::{Error, Session};
use standfast_core::address::Address;
use standfast_core::info::Info;

use super::groups::Group;
use crate::output::{or_dash, print_table, say};

/// What a node that answers says of its data.
pub(super) struct Copy {
    pub(super) address: Address,
    info: Info,
}

impl Copy {
    fn is(&self, field: &str, value: &str) -> bool {
        self.info.get(field) == Some(value)
    }

    fn group(&self) -> Option<&str> {
        self.info.get("sync_group").filter(|id| !id.is_empty())
    }

    /// An epoch and an offset. Data from before the first master has no position.
    fn position(&self) -> Option<(u64, u64)> {
        let (epoch, offset) = self.info.get("sync_position")?.split_once(':')?;
        Some((epoch.parse().ok()?, offset.parse().ok()?)).filter(|&(epoch, _)| epoch > 0)
    }

    fn is_synchronous(&self) -> bool {
        self.info.get("sync_state").is_some()
    }

    fn is_member(&self) -> bool {
        self.is("sync_member", "1")
    }

    fn is_master(&self) -> bool {
        self.is("role", "master")
    }

    pub(super) fn is_read_only(&self) -> bool {
        self.is("sync_state", "read-only")
    }

    fn serves(&self) -> bool {
        self.is("sync_state", "serving") || self.is_read_only()
    }

    /// Orders copies by how much they have. Among equals, the master need not be changed.
    fn length(&self) -> impl Ord + use<> {
        let keys = self.position().is_none().then(|| self.info.keys());
        (self.position(), keys, self.is_member(), self.is_master())
    }

    fn row(&self) -> [String; 4] {
        let position = self.position().map(|(epoch, offset)| format!("{epoch}:{offset}"));
        let rating = match self.info.get("sync_data") {
            _ if self.is("loading", "1") => "loading",
            _ if !self.is_synchronous() => "sync-replication is off",
            rating => rating.unwrap_or("-"),
        };
        [self.address.to_string(), or_dash(position), self.info.keys().to_string(), rating.into()]
    }
}

/// A group's nodes at one moment.
pub(super) struct Copies {
    reachable: Vec<Copy>,
    unreachable: Vec<Address>,
    /// The nodes that have another group's data.
    foreign: Vec<Copy>,
}

pub(super) enum Verdict<'a> {
    Serves(&'a Copy),
    ModeOff,
    Unreachable,
    Loading(&'a Copy),
    /// This member needs only an election.
    CanTakeOver(&'a Copy),
    /// The group needs a recovery, and this is its longest copy.
    Waits(&'a Copy),
}

impl Copies {
    pub(super) async fn survey(session: &Session, group: &Group) -> anyhow::Result<Self> {
        let (mut copies, mut unreachable) = (Vec::<Copy>::new(), Vec::new());
        for address in group.nodes.iter().cloned() {
            match session.info(&address, &["INFO"]).await {
                // One node may go by several addresses.
                Ok(info) if copies.iter().any(|it| it.info.get("run_id") == info.get("run_id")) => {
                }
                Ok(info) => copies.push(Copy { address, info }),
                Err(Error::Unreachable { .. }) => unreachable.push(address),
                Err(error) => return Err(error.into()),
            }
        }
        let master = copies.iter().find(|copy| Some(&copy.address) == group.nodes.first());
        let identity = group.identity.as_deref().or_else(|| master?.group()).map(str::to_owned);
        let (foreign, reachable): (Vec<_>, Vec<_>) = copies
            .into_iter()
            .partition(|copy| copy.group().zip(identity.as_deref()).is_some_and(|(a, b)| a != b));
        if BTreeSet::from_iter(reachable.iter().filter_map(Copy::group)).len() > 1 {
            bail!("its nodes have the data of different groups; stop those that do not belong");
        }
        Ok(Self { reachable, unreachable, foreign })
    }

    pub(super) fn has_member(&self) -> bool {
        self.reachable.iter().any(Copy::is_member)
    }

    /// Unless it `expects_election`, a member that has yet to be elected counts as waiting.
    pub(super) fn verdict(&self, expects_election: bool) -> Verdict<'_> {
        let copies = || self.reachable.iter();
        let members = || copies().filter(|copy| copy.is_member());
        // A member that has been promoted and does not serve has tried, and failed.
        let has_failed = members().any(Copy::is_master);
        // After a crash, a member must compare its position with that of another.
        let can_take_over = |copy: &&Copy| copy.is("sync_data", "whole") || members().count() > 1;
        if let Some(master) = copies().find(|copy| copy.serves()) {
            Verdict::Serves(master)
        } else if let Some(copy) = copies().find(|copy| copy.is("loading", "1")) {
            Verdict::Loading(copy)
        } else if let Some(member) =
            members().find(can_take_over).filter(|_| expects_election && !has_failed)
        {
            Verdict::CanTakeOver(member)
        } else {
            match copies().filter(|copy| copy.is_synchronous()).max_by_key(|copy| copy.length()) {
                Some(longest) => Verdict::Waits(longest),
                None if self.reachable.is_empty() => Verdict::Unreachable,
                None => Verdict::ModeOff,
            }
        }
    }

    pub(super) fn print(&self) {
        let blank = |address: &Address, why: &str| {
            [address.to_string(), "-".into(), "-".into(), why.to_owned()]
        };
        let rows = (self.reachable.iter().map(Copy::row))
            .chain(self.unreachable.iter().map(|address| blank(address, "unreachable")))
            .chain(self.foreign.iter().map(|copy| blank(&copy.address, "of another group")));
        print_table(["ADDRESS", "POSITION", "KEYS", "DATA"], rows);
    }

    /// Says what is given up if the group goes on with `chosen`.
    pub(super) fn explain_loss(&self, chosen: &Copy) {
        let address = &chosen.address;
        match (chosen.position(), chosen.info.keys()) {
            (Some(_), _) => say!("{address} has the longest copy."),
            (None, 0) => say!("No copy has a position, and {address} is EMPTY."),
            (None, _) => say!("No copy has a position, and {address} has the most keys."),
        }
        say!("It becomes the master, and every other node replaces its data with that copy.");
        let risk = match chosen.info.get("sync_data") {
            Some("whole") => {
                "It has every write that was acknowledged under the record that it knows."
            }
            Some("crashed" | "lossy") => {
                "Acknowledged writes that had not reached its disk may be lost."
            }
            _ => "It is not in sync, so writes that were acknowledged without it may be lost.",
        };
        say!("{risk}");
        for other in &self.unreachable {
            say!("{other} does not answer. It may have later writes, which would be lost.");
        }
        for other in self.reachable.iter().filter(|copy| copy.position().is_none()) {
            if other.info.keys() > chosen.info.keys() {
                say!("{} has more keys, which would be lost.", other.address);
            }
        }
    }
}
