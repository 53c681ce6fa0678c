//! With `sync-replication`, a shard's slots are in the record that its voters keep.
//!
//! Safety rests on the records. This file makes gossip agree with them, whatever epochs occur: a
//! shard claims what its record allows and no more, and yields none of that to another shard.

use std::time::Instant;

use standfast_core::id::{Epoch, Id};

use super::{Bus, Event};
use crate::{Node, SlotRange, SlotSet};

/// For how many node timeouts a slot stays on probation once it has been recorded.
const PROBATION: u32 = 3;

/// How many bids in a row show that the rival's record lists the slots too.
const DISPUTE: u32 = 5;

/// After how many node timeouts without a bid a contest is over.
const CALM: u32 = 3;

/// What the latest record that this node knows says about its shard.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlotRecord {
    /// The shard's slots, unless they have yet to be recorded.
    pub slots: Option<SlotSet>,
    /// Whether this process is the recorded master.
    pub is_master: bool,
    /// Whether that master's tenure began with accepted loss of data.
    pub was_forced: bool,
}

/// What this master has decided about its slots. The record follows.
#[derive(Debug, Default)]
pub(super) struct Intents {
    gained: SlotSet,
    dropped: SlotSet,
    /// Slots that may be another shard's by right, as after an operator's slip. Gossip may take them.
    probation: SlotSet,
    probation_until: Option<Instant>,
    /// What the data server was last asked to record.
    asked: Option<SlotSet>,
}

/// Another shard's claim to recorded slots, and this master's bids against it.
#[derive(Debug, Default)]
pub(super) struct Contest {
    slots: SlotSet,
    /// The highest epoch under which a rival has claimed them.
    epoch: Epoch,
    bids: u32,
    last_bid: Option<Instant>,
    /// When a bid that had to wait may be made.
    pub(super) bid_at: Option<Instant>,
}

impl Bus {
    /// Takes the latest record. Without one, gossip alone decides who owns a slot.
    pub fn set_slot_record(&mut self, now: Instant, record: Option<SlotRecord>) {
        if record == self.record {
            return;
        }
        self.step(now, |bus| {
            let former = std::mem::replace(&mut bus.record, record);
            let (was, is) = (former.clone().unwrap_or_default(), bus.record.clone());
            let has_left_group = former.is_some() && is.is_none();
            let is = is.unwrap_or_default();
            if has_left_group || (was.is_master && !is.is_master) {
                bus.intents = Intents::default();
            }
            if is.is_master && is.was_forced && !(was.is_master && was.was_forced) {
                bus.put_on_probation(&is.slots.unwrap_or_default());
            }
            (bus.reconfigured, bus.slots_need_review) = (true, true);
        });
    }

    /// The latest record that this node knows.
    pub fn slot_record(&self) -> Option<&SlotRecord> {
        self.record.as_ref()
    }

    /// The slots that this shard may serve, or `None` if no record restricts them.
    pub fn allowed_slots(&self) -> Option<SlotSet> {
        Some(self.wanted_from(self.recorded_slots()?).with(&self.pinned))
    }

    /// Whether the record has yet to show a change that this master has made to its slots.
    pub fn awaits_record(&self) -> bool {
        self.is_recorded_master()
            && self.recorded_slots().is_none_or(|slots| self.wanted_from(slots) != *slots)
    }

    /// The slots that another shard goes on claiming, however often this master outbids it.
    pub fn disputed_slots(&self) -> Option<&SlotSet> {
        (self.contest.bids >= DISPUTE).then_some(&self.contest.slots)
    }

    fn recorded_slots(&self) -> Option<&SlotSet> {
        self.record.as_ref()?.slots.as_ref()
    }

    pub(super) fn is_recorded_master(&self) -> bool {
        self.myself().is_master() && self.record.as_ref().is_some_and(|record| record.is_master)
    }

    /// Committed imports are left out. Until the commit is on every member, a successor could give
    /// the import up, and its record must not list the slots then.
    fn wanted_from(&self, recorded: &SlotSet) -> SlotSet {
        let Intents { gained, dropped, .. } = &self.intents;
        recorded.with(gained).without(dropped).without(&self.moves.released)
    }

    /// The slots that no claim of another shard can take from this one.
    fn defended_slots(&self) -> SlotSet {
        let Some(recorded) = self.recorded_slots() else { return SlotSet::default() };
        let given_up = self.intents.dropped.with(&self.offered).with(&self.my_head().disowned);
        recorded.without(&given_up).without(&self.intents.probation)
    }

    /// Notes that this master has imported slots, and has their keys on every member.
    pub(super) fn note_imported(&mut self, slots: &SlotSet) {
        let intents = &mut self.intents;
        intents.gained = intents.gained.with(slots);
        intents.dropped = intents.dropped.without(slots);
        intents.probation = intents.probation.without(slots);
        self.slots_need_review = true;
    }

    /// Notes an operator's word that `owner`, or nobody, has these slots. Call it before the change.
    pub(super) fn note_assigned(&mut self, slots: &SlotSet, owner: Option<Id>) {
        if owner != Some(self.me) {
            let recorded = self.recorded_slots().cloned().unwrap_or_default();
            return self.note_dropped(&slots.shared_with(&recorded.with(&self.myself().slots)));
        }
        let unproven = self.allowed_slots().map(|allowed| slots.without(&allowed));
        self.intents.gained = self.intents.gained.with(slots);
        self.intents.dropped = self.intents.dropped.without(slots);
        self.put_on_probation(&unproven.unwrap_or_default());
        self.slots_need_review = true;
    }

    pub(super) fn note_dropped(&mut self, slots: &SlotSet) {
        if self.myself().is_master() {
            self.intents.gained = self.intents.gained.without(slots);
            self.intents.dropped = self.intents.dropped.with(slots);
            self.slots_need_review = true;
        }
    }

    /// Notes that gossip has taken slots from this master.
    pub(super) fn note_lost(&mut self, slots: &SlotSet) {
        self.intents.gained = self.intents.gained.without(slots);
        // A master that is not recorded may not know its record yet. And a sealed slot leaves the
        // record only on the target's word, as the claim may be a third shard's stale one.
        if self.is_recorded_master() {
            self.note_dropped(&slots.without(&self.offered));
        }
    }

    fn put_on_probation(&mut self, slots: &SlotSet) {
        if !slots.is_empty() {
            self.intents.probation = self.intents.probation.with(slots);
            self.intents.probation_until = Some(self.now + self.settings.timeout() * PROBATION);
        }
    }

    /// Takes the recorded slots out of those that a node of another shard would win.
    pub(super) fn withhold_recorded(&mut self, claimant: Id, epoch: Epoch, won: &mut SlotSet) {
        let head = self.my_head();
        if self.record.is_none() || self.members[claimant].shard == head.shard {
            return;
        }
        let kept = won.shared_with(&self.defended_slots()).shared_with(&head.slots);
        if kept.is_empty() {
            return;
        }
        *won = won.without(&kept);
        if epoch >= head.config_epoch {
            self.contest.slots = self.contest.slots.with(&kept);
            self.contest.epoch = self.contest.epoch.max(epoch);
            self.slots_need_review = true;
        }
    }

    /// The slots of this shard that others have given to a rival, who has yet to be outbid.
    pub(super) fn contested_slots(&self) -> Option<&SlotSet> {
        let Contest { slots, epoch, .. } = &self.contest;
        (!slots.is_empty() && *epoch >= self.my_head().config_epoch).then_some(slots)
    }

    /// Brings this master's claim and its record in line with each other.
    pub(super) fn review_slots(&mut self) {
        let is_bid_due = self.contest.bid_at.take_if(|at| *at <= self.now).is_some();
        if !std::mem::take(&mut self.slots_need_review) && !is_bid_due {
            return;
        }
        if self.record.is_some() && self.myself().is_master() {
            self.review_probation();
            self.drop_unrecorded_claims();
            self.defend_recorded_slots();
            self.ask_for_record();
        }
        self.leave_empty_shard();
    }

    fn review_probation(&mut self) {
        let Some(until) = self.intents.probation_until else { return };
        // The rightful owner cannot object to a claim that it has not heard.
        if self.is_isolated() || self.awaits_record() || !self.is_recorded_master() {
            self.put_on_probation(&self.intents.probation.clone());
        } else if until <= self.now {
            (self.intents.probation, self.intents.probation_until) = Default::default();
        }
        let shard = self.myself().shard;
        let foreign = self.nodes().iter().filter(|node| node.shard != shard);
        let foreign = foreign.flat_map(|node| node.slots.ranges()).collect();
        self.note_lost(&self.intents.probation.shared_with(&foreign));
    }

    fn drop_unrecorded_claims(&mut self) {
        let Some(allowed) = self.allowed_slots() else { return };
        let excess = self.myself().slots.without(&allowed);
        // An isolated master without slots would no longer know that it is isolated.
        if !excess.is_empty() && (self.is_recorded_master() || !self.is_isolated()) {
            tracing::warn!("Giving up {} slots that the record does not list", excess.count());
            excess.ranges().for_each(|range| self.members.assign(range, None));
            self.claim_changed();
            self.announcement.request();
        }
    }

    /// Claims, under a new epoch, the recorded slots that this master lacks or that a rival claims.
    fn defend_recorded_slots(&mut self) {
        let timeout = self.settings.timeout();
        let Some(recorded) = self.recorded_slots() else { return };
        let myself = self.myself();
        let lacking = self.wanted_from(recorded).without(&self.offered).without(&myself.slots);
        if lacking.is_empty() && self.contested_slots().is_none() {
            if self.contest.last_bid.is_some_and(|at| at + timeout * CALM <= self.now) {
                self.contest = Contest::default();
                self.reconfigured = true;
            }
            return;
        }
        // Such a master may have been replaced, and its bid would take the shard back.
        let is_successor = |node: &Node| {
            let is_later = node.is_voter() && node.config_epoch > myself.config_epoch;
            node.shard == myself.shard && is_later && !node.has_failed()
        };
        if !self.is_recorded_master() || self.is_isolated() || self.nodes().iter().any(is_successor)
        {
            return;
        }
        let pause = (self.settings.patience() / 2 * (1 << self.contest.bids.min(10))).min(timeout);
        self.contest.bid_at =
            self.contest.last_bid.map(|at| at + pause).filter(|&at| at > self.now);
        if self.contest.bid_at.is_some() {
            return;
        }
        self.contest.last_bid = Some(self.now);
        self.contest.bids =
            self.contest.bids.saturating_add(self.contested_slots().is_some().into());
        lacking.ranges().for_each(|range| self.members.assign(range, Some(self.me)));
        self.transfers.retain(|&slot, _| !lacking.contains(slot));
        self.current_epoch = self.current_epoch.max(self.contest.epoch);
        self.take_new_epoch();
        self.announcement.request_at(self.now);
        match self.disputed_slots().and_then(|slots| slots.slots().next()) {
            Some(slot) => tracing::error!(
                "Two shards keep claiming slot {slot}, so clients may write it on either. Each \
                 keeps its keys; run CLUSTER DELSLOTS on the master that is not to have it"
            ),
            None => tracing::warn!("Claiming the recorded slots in epoch {}", self.current_epoch),
        }
    }

    fn ask_for_record(&mut self) {
        let wanted = match self.recorded_slots() {
            _ if !self.is_recorded_master() => return,
            Some(recorded) => self.wanted_from(recorded),
            None if self.is_isolated() => return,
            None => self.wanted_from(&self.myself().slots.with(&self.offered)),
        };
        if self.awaits_record() || self.intents.asked.as_ref() != Some(&wanted) {
            self.intents.asked = Some(wanted.clone());
            self.events.push_back(Event::SlotsWanted(wanted));
        }
    }

    /// Follows the shard that took this master's last slot, once nothing needs this shard any more.
    /// Until the move is settled, the master needs its replicas to confirm each step.
    fn leave_empty_shard(&mut self) {
        let Some(destination) = self.destination else { return };
        let Some(node) = self.node(destination).filter(|_| !self.my_head().is_voter()) else {
            self.destination = None;
            return;
        };
        let master = self.members.head_of(node);
        let is_emptied = self.is_recorded_master()
            && !self.moves.any
            && !self.awaits_record()
            && self.recorded_slots().is_some_and(SlotSet::is_empty);
        let may_leave = self.myself().is_master() && (self.record.is_none() || is_emptied);
        if may_leave && master.is_voter() {
            self.follow(master.id);
        }
    }

    /// Forgets the shard's slots, whatever a record that has yet to be withdrawn says.
    pub(super) fn disown_record(&mut self) {
        self.destination = None;
        self.note_dropped(&SlotSet::from_iter([SlotRange::ALL]));
    }
}
