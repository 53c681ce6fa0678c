//! Who is a master, and who owns each slot. The claim with the higher config epoch wins.

use standfast_core::id::{Epoch, Id};

use super::slot_record::{Contest, Intents};
use super::{Bus, Event, LinkId};
use crate::{Body, Header, Message, Node, Role, SlotSet, Transfer};

impl Bus {
    /// Takes in the role that a heartbeat gives its sender.
    pub(super) fn learn_role(&mut self, header: &Header) {
        let (sender, node) = (header.sender, &self.members[header.sender]);
        let Some(master) = header.master else {
            if !node.is_master() {
                self.promote(sender, header.config_epoch);
            }
            return;
        };
        // A node has two links to this one, so a heartbeat from before its promotion can arrive
        // after the news of it.
        let just_promoted =
            node.promoted_at.is_some_and(|at| self.now < at + self.settings.timeout());
        if node.is_voter() && just_promoted && header.config_epoch < node.config_epoch {
            return;
        }
        let known = master != sender && self.node(master).is_some_and(|node| !node.in_handshake());
        let role = Role::Replica(known.then_some(master));
        if node.role != role {
            // A master that has stepped down may be heard before its successor. Its header carries
            // the successor's claim, so the slots need not be without an owner in between.
            if known && node.is_voter() {
                self.on_update(master, header.config_epoch, &header.slots);
            }
            self.members.set_role(sender, role);
            self.topology_changed();
        }
        // Even if its role is no news: this node may have been led to it after it had stepped down.
        if known && master != self.me && self.myself().master() == Some(sender) {
            self.follow(master);
        }
    }

    fn promote(&mut self, id: Id, config_epoch: Epoch) {
        let had_master = self.members[id].master().is_some();
        self.members.set_role(id, Role::Master);
        let node = &mut self.members[id];
        node.config_epoch = config_epoch;
        node.promoted_at = Some(self.now);
        node.wants_replicas |= had_master;
        self.topology_changed();
    }

    /// Takes in the slots that a heartbeat claims, and corrects a sender that is out of date.
    pub(super) fn learn_claim(&mut self, link: LinkId, header: &Header) {
        let sender = header.sender;
        if header.master.is_none() {
            let node = &mut self.members[sender];
            let is_current = header.config_epoch >= node.config_epoch;
            if header.config_epoch > node.config_epoch {
                node.config_epoch = header.config_epoch;
                self.durability.save_soon();
            }
            if node.slots == header.slots {
                node.disowned = SlotSet::default();
            } else {
                if is_current {
                    node.disowned = node.slots.without(&header.slots);
                }
                self.grant(sender, header.config_epoch, &header.slots);
            }
        }
        if self.members.head_of(&self.members[sender]).slots != header.slots {
            self.correct(link, header);
        }
        if header.master.is_none() {
            self.resolve_epoch_collision(header);
        }
    }

    /// A master learns that it has been replaced from the loss of its slots, and so do its
    /// replicas. If it has none, they learn it from a later master in the same shard.
    ///
    /// `shard` is what the heartbeat itself says. It may be older than what is known of its sender,
    /// which may have been a master elsewhere before it joined this shard.
    pub(super) fn follow_successor(&mut self, header: &Header, shard: Id) {
        let (head, sender) = (self.my_head(), &self.members[header.sender]);
        let is_rival = header.standfast && shard == head.shard && sender.id != head.id;
        let is_later = sender.is_voter() || sender.config_epoch > head.config_epoch;
        // With a record, a successor may have claimed none of the slots that the head still has.
        let has_succeeded =
            self.record.is_some() && sender.is_voter() && header.config_epoch > head.config_epoch;
        if is_rival && ((is_later && !head.is_voter()) || has_succeeded) {
            self.follow(header.sender);
        }
    }

    /// Tells a sender who has a better claim to any of its slots, and says whether someone has.
    pub(super) fn correct(&mut self, link: LinkId, header: &Header) -> bool {
        let owner = self.better_claimant(header).map(|owner| owner.id);
        owner.inspect(|&owner| self.send_update(link, owner)).is_some()
    }

    pub(super) fn send_update(&mut self, link: LinkId, owner: Id) {
        let Node { config_epoch, ref slots, ref disowned, .. } = self.members[owner];
        let body = Body::Update { owner, config_epoch, slots: slots.without(disowned) };
        self.send(vec![link], Message { header: self.header(), body });
    }

    fn better_claimant(&self, header: &Header) -> Option<&Node> {
        let mut runs = header.slots.ranges().flat_map(|range| self.owners().within(range));
        runs.find_map(|(range, id)| {
            let owner = &self.members[id];
            let disowned: usize = owner.disowned.within(range).map(|(part, ())| part.count()).sum();
            (owner.config_epoch > header.config_epoch && disowned < range.count()).then_some(owner)
        })
    }

    /// Handles a third party's word on what a node owns.
    pub(super) fn on_update(&mut self, owner: Id, config_epoch: Epoch, slots: &SlotSet) {
        if !self.trusts(owner) || config_epoch > self.current_epoch.limit() {
            return;
        }
        if self.members[owner].config_epoch >= config_epoch {
            // The claim is no news, but it is news that others believe it.
            return self.withhold_recorded(owner, config_epoch, &mut slots.clone());
        }
        if !self.members[owner].is_master() {
            self.promote(owner, config_epoch);
        }
        self.members[owner].config_epoch = config_epoch;
        self.current_epoch = self.current_epoch.max(config_epoch);
        self.durability.save_soon();
        self.grant(owner, config_epoch, slots);
    }

    /// Gives another master those of the slots it claims that nobody has a better claim to.
    fn grant(&mut self, claimant: Id, epoch: Epoch, claimed: &SlotSet) {
        let mut won = claimed.without(&self.members[claimant].slots);
        self.withhold_recorded(claimant, epoch, &mut won);
        self.withhold_pinned(claimant, &mut won);
        let mut losers = Vec::new();
        for range in won.clone().ranges() {
            for (part, owner) in self.owners().within(range) {
                let owner = &self.members[owner];
                if owner.config_epoch >= epoch {
                    won.set(part, None);
                    owner.disowned.within(part).for_each(|(free, ())| won.insert(free));
                } else if !losers.contains(&owner.id) {
                    losers.push(owner.id);
                }
            }
        }
        if won.is_empty() {
            return;
        }
        debug_assert_ne!(claimant, self.me, "gossip gives this node slots");
        let head = self.my_head().id;
        let before = self.members[head].slots.clone();
        won.ranges().for_each(|range| self.members.assign(range, Some(claimant)));
        self.topology_changed();
        losers.retain(|&loser| !self.members[loser].is_voter());
        losers.iter().for_each(|&loser| self.mark_succession(loser, claimant));
        self.redirect_transfers(&losers, claimant);
        let lost = before.without(&self.members[head].slots);
        if head != claimant && !lost.is_empty() {
            self.on_slots_lost(claimant, lost);
        }
    }

    /// Handles the loss of slots by this node's shard.
    fn on_slots_lost(&mut self, winner: Id, lost: SlotSet) {
        self.note_given_away();
        if self.record.is_some() {
            return self.on_recorded_slots_lost(winner, lost);
        }
        self.note_lost(&lost);
        let (head, successor) = (self.my_head(), &self.members[winner]);
        let replaced = successor.shard == head.shard || successor.slots == lost;
        let has_data =
            successor.shard == head.shard || (replaced && successor.promoted_at.is_some());
        if self.myself().is_master() && (head.is_voter() || !has_data) {
            self.transfers.retain(|&slot, _| !lost.contains(slot));
            self.events.push_back(Event::SlotsLost(lost));
        }
        let (head, successor) = (self.my_head(), &self.members[winner]);
        // A master that was replaced in the middle of a migration loses its slots to two others.
        let heir = self.nodes().iter().find(|node| node.shard == head.shard && node.is_voter());
        if let Some(heir) = heir.filter(|_| !head.is_voter() && !replaced) {
            self.follow(heir.id);
        } else if !head.is_voter() && (replaced || self.settings.allow_replica_migration) {
            // A node's ID stands in for a shard that is not known yet. Taking that for ours would
            // move this node to another group of synchronous replication.
            if replaced && self.node(successor.shard).is_some() {
                self.set_shard(winner, head.shard);
            }
            self.follow(winner);
        }
    }

    /// The same for a shard with a record, which never has two masters and is never left in haste.
    fn on_recorded_slots_lost(&mut self, winner: Id, lost: SlotSet) {
        if self.members[winner].shard == self.my_head().shard {
            // The successor claims the other slots once it has been recorded.
            return self.follow(winner);
        }
        self.note_lost(&lost);
        if !self.my_head().is_voter() && self.settings.allow_replica_migration {
            self.destination = Some(winner);
        }
        if self.myself().is_master() {
            self.transfers.retain(|&slot, _| !lost.contains(slot));
            self.events.push_back(Event::SlotsLost(lost));
        }
    }

    /// Keeps slots on the move pointed at a shard whose master has been replaced.
    fn redirect_transfers(&mut self, replaced: &[Id], successor: Id) {
        let shard = self.members[successor].shard;
        for Transfer::MigratingTo(id) | Transfer::ImportingFrom(id) in self.transfers.values_mut() {
            if replaced.contains(id) && self.members[*id].shard == shard {
                *id = successor;
            }
        }
    }

    /// Two masters with one config epoch could not settle a dispute, so the smaller ID moves on.
    /// A master that may have been replaced must not, or it would win its old slots back.
    fn resolve_epoch_collision(&mut self, header: &Header) {
        let myself = self.myself();
        let collides = myself.is_master() && myself.config_epoch == header.config_epoch;
        if collides && self.me < header.sender && !self.is_isolated() {
            self.take_new_epoch();
        }
    }

    /// Takes a config epoch above all known ones, without asking anyone.
    pub(super) fn take_new_epoch(&mut self) {
        self.current_epoch = self.current_epoch.next();
        self.myself_mut().config_epoch = self.current_epoch;
        self.claim_changed();
    }

    /// Becomes a replica of `master`.
    pub(super) fn follow(&mut self, master: Id) {
        debug_assert_ne!(master, self.me, "a node follows itself");
        let (myself, new) = (self.myself(), &self.members[master]);
        tracing::info!("Becoming a replica of {new}");
        // Data stays good enough to take over with when the master changes within the shard. A
        // former master only knows that of its data if it stopped writes to hand over.
        self.in_sync_at = match myself.role {
            _ if new.shard != myself.shard => None,
            Role::Replica(_) => self.in_sync_at,
            Role::Master => self.is_paused_for(master).then_some(self.now),
        };
        self.destination =
            self.destination.filter(|_| self.members[master].shard == self.myself().shard);
        self.members.set_role(self.me, Role::Replica(Some(master)));
        self.transfers.clear();
        self.role_changed();
        self.tend(master);
    }

    /// Replaces this replica's master, under `epoch`.
    pub(super) fn take_over(&mut self, epoch: Epoch) {
        let Node { id: master, ref slots, ref disowned, .. } = *self.my_head();
        assert_ne!(master, self.me, "only a replica that knows its master takes over");
        // What the master has stopped claiming belongs to someone else already.
        let mut slots = slots.without(disowned);
        if let Some(allowed) = self.allowed_slots() {
            slots = slots.shared_with(&allowed);
        }
        self.promote(self.me, epoch);
        slots.ranges().for_each(|range| self.members.assign(range, Some(self.me)));
        self.mark_succession(master, self.me);
        self.role_changed();
    }

    pub(super) fn role_changed(&mut self) {
        self.election = None;
        self.manual = None;
        (self.intents, self.contest) = (Intents::default(), Contest::default());
        self.end_handover();
        // A replica is not told of the slots that its master is importing key by key.
        self.given_away = SlotSet::default();
        self.claim_changed();
        self.announcement.request_at(self.now);
    }
}
