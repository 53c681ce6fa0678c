//! What the nodes of a group tell each other through the voters.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::record::{Record, Term};
use super::{CopyId, Former, Position};
use crate::address::Address;
use crate::id::Id;

/// How long a report counts. A master that serves makes one each second, and others ten.
pub(super) const LIFETIME: Duration = Duration::from_secs(2);
const SHORT_LIFETIME: Duration = Duration::from_millis(700);
/// The most reports that are kept of one group, and of all groups on one voter.
const MAX_REPORTS: usize = 64;
const MAX_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Activity {
    /// It is loading its files, so it cannot say yet what it has.
    Loading,
    Following,
    /// It is a master, and no record says so yet.
    Claiming,
    /// It is a master, and the record names another.
    Replaced,
    Serving,
    Stalled,
}

/// What a node says of itself with a request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Report {
    pub(super) copy: CopyId,
    pub(super) former: Vec<Former>,
    /// That of the latest record which it knew when it read its position.
    pub(super) term: Option<Term>,
    pub(super) position: Position,
    /// How many keys it has, if its position says nothing.
    pub(super) keys: u64,
    pub(super) activity: Activity,
    pub(super) address: Option<Address>,
    /// The other nodes that it can connect to. It finds out only while the master is stalled.
    pub(super) reaches: Option<BTreeSet<CopyId>>,
}

impl Report {
    /// No record lists its ID, so that it counts in no comparison.
    pub(super) fn of_loading_node() -> Self {
        Self {
            copy: CopyId(Id::random()),
            former: Vec::new(),
            term: None,
            position: Position::default(),
            keys: 0,
            activity: Activity::Loading,
            address: None,
            reaches: None,
        }
    }

    pub(super) fn is_leading(&self) -> bool {
        matches!(self.activity, Activity::Serving | Activity::Stalled)
    }

    pub(super) fn listing(&self, record: &Record) -> Option<Former> {
        record.listing(self.copy, &self.former)
    }

    /// Orders copies by how much they have.
    pub(super) fn length(&self) -> (Position, u64) {
        match self.position.epoch.0 {
            0 => (Position::default(), self.keys),
            _ => (self.position, 0),
        }
    }

    fn lifetime(&self) -> Duration {
        if self.activity == Activity::Serving { LIFETIME } else { SHORT_LIFETIME }
    }

    fn size(&self) -> usize {
        let ids = self.former.len() + self.reaches.as_ref().map_or(0, BTreeSet::len);
        size_of::<Self>()
            + ids * size_of::<Former>()
            + self.address.as_ref().map_or(0, |it| it.host.len())
    }
}

/// A report, and how many milliseconds ago a voter got it.
pub(super) type Aged = (Report, u32);

/// The recent reports of one group's nodes, each with the time when it was made.
#[derive(Debug, Default)]
pub(super) struct Reports(BTreeMap<CopyId, (Report, Instant)>);

impl Reports {
    pub(super) fn add(&mut self, report: Report, made: Instant) {
        let known = self.0.get(&report.copy);
        if known.map_or(self.0.len() < MAX_REPORTS, |(_, earlier)| *earlier <= made) {
            self.0.insert(report.copy, (report, made));
        }
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.0.retain(|_, (report, made)| now < *made + report.lifetime());
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Report> + Clone {
        self.0.values().map(|(report, _)| report)
    }
}

/// The reports that a voter passes on, for each of its seats. A restart loses them.
#[derive(Debug, Default)]
pub(super) struct Board {
    groups: BTreeMap<String, Reports>,
    /// When the old reports were last dropped, and how much has been posted since.
    swept: Option<(Instant, usize)>,
}

impl Board {
    /// Takes a node's report, and returns those of the others.
    pub(super) fn exchange(&mut self, now: Instant, seat: String, report: Report) -> Vec<Aged> {
        if self.swept.take_if(|(at, _)| *at + LIFETIME <= now).is_some() {
            self.groups.values_mut().for_each(|reports| reports.expire(now));
            self.groups.retain(|_, reports| !reports.0.is_empty());
        }
        let (_, posted) = self.swept.get_or_insert((now, 0));
        *posted += seat.len() + report.size();
        if *posted > MAX_BYTES {
            return Vec::new();
        }
        let (reports, sender) = (self.groups.entry(seat).or_default(), report.copy);
        reports.expire(now);
        reports.add(report, now);
        let others = reports.0.values().filter(|(report, _)| report.copy != sender);
        others.map(|(report, at)| (report.clone(), (now - *at).as_millis() as u32)).collect()
    }
}
