//! A member as a replica: whose data it takes, and for whom it confirms (rule 5).

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::{Member, Role};
use crate::address::Address;
use crate::id::Id;
use crate::quorum::report::Activity;
use crate::quorum::{CopyId, Offer, Record};

/// How long after its link has ended a replica may still be admitted by that master.
const ADMISSION_TIME: Duration = Duration::from_millis(300);
/// Rounds come at least once a second.
const MAX_SILENCE: Duration = Duration::from_millis(2500);

impl Member {
    /// Makes this node a replica, or says whether a replica has its master's stream.
    pub fn follow(&mut self, now: Instant, linked: bool) {
        self.step(now, |member| {
            if !matches!(member.role, Role::Replica { linked: before } if before == linked) {
                (member.role, member.poll_at) = (Role::Replica { linked }, now);
                (member.proposal, member.settling_until) = (None, None);
                (member.link_news, member.vacant_since) = (now, now);
            }
        });
    }

    /// Decides whether this replica may take data from a node that has made this offer.
    pub fn consider(&mut self, now: Instant, offer: Offer) -> bool {
        self.step(now, |member| {
            let term = if let Offer::Record(offer) = &offer { Some(offer.term()) } else { None };
            let is_taken = member.takes(offer);
            if is_taken {
                member.enlisted = term;
            }
            is_taken
        })
    }

    fn takes(&mut self, offer: Offer) -> bool {
        let Some(known) = self.record() else {
            if let Offer::Record(offer) = offer {
                self.learn_record(*offer);
            }
            return true;
        };
        match offer {
            Offer::Record(offer) if offer.is_of_same_group(known) => {
                let (is_current, epoch) = (offer.term() >= known.term(), offer.epoch);
                self.learn_record(*offer);
                // After a crash, the data may be of a later epoch than the record that was saved.
                is_current && (epoch >= self.position.epoch || self.listing().is_none())
            }
            // The sentinels of two groups with one name would meet on this node, and merge.
            Offer::Record(offer) if offer.group == known.group && self.has_group_data() => false,
            // Even another group's master may turn up at the address of ours.
            _ if self.may_be_member(known) => false,
            // This copy keeps its data until a recorded master can say what it is worth.
            Offer::Unrecorded => false,
            // The sync will replace this copy's data. It takes a new ID first, in case a record
            // should yet list the old one.
            Offer::Record(offer) => {
                self.become_new_copy(Some(*offer));
                true
            }
            Offer::Outsider => {
                self.become_new_copy(Some(known.clone()));
                true
            }
        }
    }

    /// A replica can be admitted without hearing of it, so only the voters can say that it is not.
    fn may_be_member(&self, known: &Record) -> bool {
        let is_known_to_master = self.enlisted.is_some() || !self.former.is_empty();
        let has_word = self.known_voters.have_answered(known, self.link_news + ADMISSION_TIME)
            && self.proposal.is_none();
        self.listing().is_some() || is_known_to_master && !has_word
    }

    /// Whether this node has the data of another group than the one with this ID.
    pub fn is_stranger_to(&self, group: Id) -> bool {
        self.has_group_data()
            && self.record().and_then(Record::group_id).is_some_and(|own| own != group)
    }

    /// Whether this copy has taken a recorded master's offer.
    pub fn is_enlisted(&self) -> bool {
        self.enlisted.is_some()
    }

    /// Whether this copy may confirm a round that has come now, and take its master's data. It may
    /// not once it knows of a later master, or of a fence.
    pub fn may_confirm(&mut self, now: Instant) -> bool {
        (self.link_news, self.vacant_since) = (now, now);
        self.enlisted.is_some() && self.enlisted == self.record().map(Record::term)
    }

    /// Takes note of a record that the master has sent.
    pub fn learn(&mut self, now: Instant, record: Record) {
        self.step(now, |member| member.learn_record(record));
    }

    /// Says that this replica's data may differ from its master's. It goes on under a new ID.
    pub fn spoil(&mut self, now: Instant) {
        self.step(now, |member| {
            let known = member.persistent.record.take();
            member.become_new_copy(known);
        });
    }

    /// After this silence, a replica asks the voters what has become of its master.
    pub(super) fn tolerated_silence(&self) -> Duration {
        (self.policy.timeout / 2).min(MAX_SILENCE)
    }

    /// Whether this node neither leads nor hears a master.
    pub fn is_adrift(&self) -> bool {
        match self.role {
            Role::Replica { linked: true } => {
                self.is_enlisted() && self.now > self.link_news + self.tolerated_silence()
            }
            Role::Leading(..) => false,
            Role::Replica { linked: false } | Role::Claiming(_) | Role::Replaced => true,
        }
    }

    /// The nodes that a member should try to connect to, because its master is stalled (rule 7).
    pub fn peers_to_probe(&self) -> Vec<(CopyId, Address)> {
        let is_wanted = self.peers.iter().any(|peer| peer.activity == Activity::Stalled)
            && self.is_adrift()
            && self.is_in_sync();
        let peers = self.peers.iter().filter(|_| is_wanted);
        peers.filter_map(|peer| Some((peer.copy, peer.address.clone()?))).collect()
    }

    /// Says which of them have answered.
    pub fn set_reach(&mut self, reaches: Option<BTreeSet<CopyId>>) {
        self.reaches = reaches;
    }
}
