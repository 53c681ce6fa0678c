//! Whether a node may become the master, and the steps that it takes to (rules 2 and 6).

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::{Member, Role, random_id};
use crate::id::Id;
use crate::quorum::report::{self, Activity, Report};
use crate::quorum::{CopyId, Former, Position, Rating, Record, Standing};

/// How long a new master keeps clients waiting, rather than refusing them, while it gets ready.
const SETTLING_TIME: Duration = Duration::from_secs(1);
/// How long a comparison waits for every member, before it makes do with one.
const COMPARISON_TIME: Duration = Duration::from_secs(2);
/// How long automatic recovery waits, at least, for members that have not reported.
const RECOVERY_TIME: Duration = Duration::from_secs(10);
/// For how long after a voter's answer the reports that came with it have yet to expire.
const NEWS_TIME: Duration = Duration::from_millis(400);

/// One attempt to become the recorded master.
#[derive(Debug)]
pub(super) struct Claim {
    /// What the record that names this node master carries.
    pub(super) id: Id,
    /// What its fence carries.
    fence: Id,
    /// False if the node has merely started as a master. It then deposes no other.
    is_promotion: bool,
    pub(super) is_forced: bool,
    comparison: Option<Comparison>,
}

/// Begins when the fence has been chosen.
#[derive(Debug)]
struct Comparison {
    since: Instant,
    /// The members that other nodes have reported for.
    witnesses: BTreeMap<CopyId, Rating>,
}

impl Claim {
    /// Whether another node has replaced this claim's fence. To fence again would start a duel.
    pub(super) fn has_lost_fence(&self, record: &Record) -> bool {
        self.comparison.is_some() && record.claim != self.fence
    }
}

/// What a claim asks the voters for next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Fence,
    Takeover,
    /// A takeover as the only member.
    Recovery,
}

impl Member {
    /// Makes this node a master. It must have stopped confirming rounds already.
    pub fn promote(&mut self, now: Instant) {
        self.step(now, |member| member.begin_claim(true));
    }

    /// Has a node that starts as a master go on as one, unless the record names another.
    pub fn resume(&mut self, now: Instant) {
        self.step(now, |member| member.begin_claim(false));
    }

    /// Takes the word of a sentinel or an operator that this master is to be the group's.
    pub fn confirm_promotion(&mut self, now: Instant) {
        self.step(now, |member| match &mut member.role {
            Role::Claiming(claim) => claim.is_promotion = true,
            Role::Replaced => _ = member.begin_claim(true),
            Role::Replica { .. } | Role::Leading(..) => {}
        });
    }

    pub(super) fn begin_claim(&mut self, is_promotion: bool) -> Id {
        let [id, fence] = [(); 2].map(|()| random_id(&mut self.rng));
        let claim = Claim { id, fence, is_promotion, is_forced: false, comparison: None };
        (self.role, self.proposal, self.poll_at) = (Role::Claiming(claim), None, self.now);
        (self.settling_until, self.enlisted) = (Some(self.now + SETTLING_TIME), None);
        id
    }

    /// Whether the latest record that this node knows lists it, and lets it take over.
    pub fn is_in_sync(&self) -> bool {
        self.may_take_over() || self.is_last_resort()
    }

    /// Whether promoting this node could give the group a master that serves.
    pub fn is_promotable(&self) -> bool {
        let falls_short = self.reaches.as_ref().is_some_and(|it| !self.is_enough(it));
        self.is_eligible() && !(falls_short && self.has_better_placed_member())
    }

    /// Whether this master is stalled, and a member that it cannot reach would not be (rule 7).
    pub fn should_resign(&self) -> bool {
        self.leader().is_some_and(|leader| leader.is_stalled()) && self.has_better_placed_member()
    }

    fn has_better_placed_member(&self) -> bool {
        self.peers.iter().filter_map(|peer| peer.reaches.as_ref()).any(|it| self.is_enough(it))
    }

    /// A member that reaches the master is only catching up, so that is no reason to replace it.
    fn is_enough(&self, reached: &BTreeSet<CopyId>) -> bool {
        let has_master = self.record().is_some_and(|record| reached.contains(&record.master));
        !has_master && reached.len() >= self.policy.min_replicas
    }

    pub(super) fn is_eligible(&self) -> bool {
        self.record().is_none() || self.is_in_sync()
    }

    pub(super) fn sees_master(&self) -> bool {
        self.peers.iter().any(Report::is_leading)
    }

    fn may_take_over(&self) -> bool {
        let Some((record, Former { rating, .. })) = self.record().zip(self.listing()) else {
            return false;
        };
        if self.leader().is_some() || record.is_legacy {
            return rating > Rating::Lossy;
        }
        let others = self.peers.iter().filter_map(|it| Some((it.listing(record)?.rating, it)));
        let furthest = others.clone().filter_map(|(_, it)| reach(record, it)).max();
        let is_furthest = furthest.max(self.furthest) <= Some(self.position);
        record.admits(self.position)
            && match rating {
                Rating::Whole => true,
                Rating::Crashed => is_furthest,
                Rating::Copied => is_furthest && record.members.len() > 1,
                // A member that is behind defers to this one, so then this one must take over.
                Rating::Lossy => {
                    let is_outrun = |(rating, peer): (Rating, &Report)| {
                        rating > Rating::Lossy && peer.position < self.position
                    };
                    is_furthest && !self.sees_master() && others.clone().any(is_outrun)
                }
            }
    }

    /// With `sync-auto-recover`: whether no member is going to take over, and this copy is the
    /// longest that can be found.
    fn is_last_resort(&self) -> bool {
        let Some(record) = self.record().filter(|it| self.recovers_by_itself && !it.is_legacy)
        else {
            return false;
        };
        let own = self.report();
        let all = self.peers.iter().chain([&own]);
        let listed = all.clone().filter_map(|it| Some((it.listing(record)?, it.position)));
        let is_whole =
            |(listing, at): (Former, _)| listing.rating == Rating::Whole && record.admits(at);
        let lossy = listed.clone().filter(|(listing, _)| listing.rating == Rating::Lossy);
        let lossy: BTreeSet<_> = lossy.map(|(listing, _)| listing.copy).collect();
        let patience = match lossy == record.members {
            true => report::LIFETIME,
            false => RECOVERY_TIME.max(self.policy.timeout),
        };
        self.now >= self.vacant_since + patience
            && !listed.clone().any(is_whole)
            && all.map(|it| (it.length(), it.copy)).max() == Some((own.length(), own.copy))
    }

    /// Takes the steps that need no record of a node that does not lead.
    pub(super) fn review_claim(&mut self) {
        let Some(record) = &self.persistent.record else { return };
        let is_master = |id: &CopyId| *id == record.master;
        let is_at_work = |peer: &Report| {
            let is_claiming =
                peer.activity == Activity::Claiming && peer.term == Some(record.term());
            let is_awaited = self.recovers_by_itself && peer.activity == Activity::Loading;
            peer.is_leading() || is_claiming && peer.copy == record.master || is_awaited
        };
        let recently = self.now.checked_sub(report::LIFETIME).unwrap_or(self.started.0);
        if self.peers.iter().any(is_at_work)
            || !self.is_adrift()
            || !self.known_voters.have_answered(record, recently)
        {
            self.vacant_since = self.now;
        }
        let was_master = is_master(&self.persistent.copy)
            || self.former.iter().any(|former| is_master(&former.copy));
        let is_vacant = self.now >= self.vacant_since + report::LIFETIME;
        let is_listed = self.listing().is_some();
        let may_return = is_vacant && matches!(self.role, Role::Replaced) && self.is_in_sync();
        match &mut self.role {
            Role::Claiming(claim) if !claim.is_promotion && is_listed && !was_master => {
                (self.role, self.proposal) = (Role::Replaced, None);
            }
            Role::Claiming(claim) if claim.fence == record.claim => {
                let (since, witnesses) = (self.now, BTreeMap::new());
                let comparison = claim.comparison.get_or_insert(Comparison { since, witnesses });
                for peer in self.peers.iter().filter(|peer| peer.term == Some(record.term())) {
                    // Another heir of this node's own data is no witness. The original is.
                    let is_own = |theirs: &&Former| {
                        let is_as_good = |it: &Former| it.rating >= theirs.rating;
                        self.former.iter().any(|it| it.copy == theirs.copy && is_as_good(it))
                    };
                    let ids = peer.former.iter().filter(|former| !is_own(former)).copied();
                    let ids = ids.chain([Former { copy: peer.copy, rating: Rating::Whole }]);
                    for Former { copy, rating } in
                        ids.filter(|it| record.members.contains(&it.copy))
                    {
                        comparison.witnesses.insert(copy, rating);
                        self.furthest = self.furthest.max(reach(record, peer));
                    }
                }
            }
            Role::Replaced if may_return => _ = self.begin_claim(true),
            _ => {}
        }
    }

    /// What a claim must have recorded next, if it can go on.
    pub(super) fn next_stage(&self, claim: &Claim, record: &Record) -> Option<Stage> {
        if !self.known_voters.keep(record) {
            return None;
        }
        let listing = self.listing().filter(|_| self.may_take_over());
        let stage = listing.and_then(|Former { rating, .. }| match &claim.comparison {
            _ if rating == Rating::Whole || record.is_legacy => Some(Stage::Takeover),
            _ if record.members.len() == 1 => Some(Stage::Takeover),
            None => Some(Stage::Fence),
            Some(it) => self.has_compared(it, rating, record).then_some(Stage::Takeover),
        });
        stage.or_else(|| self.is_last_resort().then_some(Stage::Recovery))
    }

    fn has_compared(&self, comparison: &Comparison, own: Rating, record: &Record) -> bool {
        let Some(&best) = comparison.witnesses.values().max() else { return false };
        let has_reported = |id: &CopyId| {
            comparison.witnesses.contains_key(id) || self.former.iter().any(|it| it.copy == *id)
        };
        let is_complete = record.members.iter().all(has_reported);
        match best.max(own) {
            Rating::Whole => true,
            Rating::Crashed => is_complete || self.now >= comparison.since + COMPARISON_TIME,
            // Copies may all be old ones, while an original that has more is away.
            Rating::Copied | Rating::Lossy => false,
        }
    }

    pub(super) fn awaits_comparison(&self, claim: &Claim) -> bool {
        let is_stuck = |record| self.next_stage(claim, record).is_none();
        claim.comparison.is_some() && self.record().is_some_and(is_stuck)
    }

    /// Turns `next`, which is a copy of the latest record, into what a claim proposes.
    pub(super) fn stake_claim(&self, claim: &Claim, stage: Stage, next: &mut Record) {
        let me = self.persistent.copy;
        next.epoch = next.epoch.next();
        match stage {
            Stage::Fence => {
                (next.claim, next.master) = (claim.fence, self.listing().map_or(me, |it| it.copy));
                return;
            }
            Stage::Takeover => {
                next.members.retain(|id| self.former.iter().all(|former| former.copy != *id));
                next.members.insert(me);
                // The other members stay, so that they can take over if this node fails at once.
                let copies = next.members.iter().filter(|id| !self.retired.contains(id)).count();
                let is_spare = next.is_legacy || copies > self.policy.min_replicas + 1;
                next.members.retain(|id| *id == me || *id != next.master || !is_spare);
            }
            Stage::Recovery => (next.members, next.barrier) = ([me].into(), None),
        }
        (next.claim, next.master) = (claim.id, me);
    }

    /// Why to serve with this node's data might overwrite more of it on a node that is reachable.
    pub fn objection_to_loss(&self) -> Option<String> {
        let own = self.report();
        let longer = self.peers.iter().filter(|it| it.is_leading() || it.length() > own.length());
        if let Some(longest) = longer.max_by_key(|peer| (peer.is_leading(), peer.length())) {
            let place = longest.address.as_ref();
            Some(format!(
                "the node at {} serves, or has more data than this one (position {} against {})",
                place.map_or(longest.copy.to_string(), ToString::to_string),
                longest.position,
                own.position
            ))
        } else if self.peers.iter().any(|peer| peer.activity == Activity::Loading) {
            Some("another node is loading its data, and may have more than this one".into())
        } else if self.known_voters.answers.values().all(|it| it.at + NEWS_TIME < self.now) {
            Some("no voter answers, so it is not known whether another node has more data".into())
        } else {
            None
        }
    }

    /// The operator's word that this node, a master, is to serve with whatever data it has.
    pub fn accept_data_loss(&mut self, now: Instant) -> Result<(), &'static str> {
        self.step(now, |member| {
            match member.standing() {
                Standing::Following => return Err("this node is a replica; promote it first"),
                Standing::Serving { .. } => return Err("this node is serving already"),
                Standing::Settling | Standing::Refusing(_) => {}
            }
            let known = member.record().cloned().ok_or("this group has no record to replace")?;
            let voters =
                Some(member.known_voters.answering_voters()).filter(|voters| !voters.is_empty());
            let voters = voters.ok_or("no voter has answered yet")?;
            let claim = member.begin_claim(true);
            if let Role::Claiming(claim) = &mut member.role {
                claim.is_forced = true;
            }
            // A new lineage needs no majority of the old voters, who may be gone.
            let mut record = member.first_record(known.group, claim, voters);
            (record.line.forced, record.line.founder) =
                (known.line.forced.saturating_add(1), known.line.founder);
            record.epoch = known.epoch.max(member.position.epoch).next();
            (record.is_legacy, record.slots) = (known.is_legacy, known.slots);
            member.learn_record(record);
            Ok(())
        })
    }
}

/// A member's position, unless it lacks what a successor must have. Nobody defers to such a one.
fn reach(record: &Record, member: &Report) -> Option<Position> {
    Some(member.position).filter(|&position| record.admits(position))
}
