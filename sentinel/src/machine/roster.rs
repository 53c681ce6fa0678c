//! Forgets dead sentinels, so that those that were replaced do not come to outnumber the living.
//!
//! A shorter list has a smaller majority, and a sentinel that is only cut off keeps the longer one.
//! Three rules keep both sides of a partition from electing:
//!
//! - A list loses one entry at a time, and only when a majority of it has lost the earlier ones too.
//!   Majorities of lists that differ by one entry overlap.
//! - A vote counts only if the candidate has a majority of the voter's list as well. So a candidate
//!   with an old list is held to the newer one of any voter that it needs.
//! - A sentinel that joins a full list may be a forgotten one. It gets no vote and makes no majority
//!   until those who would count without it have met it too.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::id::Id;
use standfast_core::resp::Frame;

use super::GroupName;
use super::context::Context;
use super::failover::Failover;
use super::group::Group;
use super::io::Severity::Warning;
use super::link::{LinkId, Request};
use super::peer::Peer;
use super::report::described;

/// The first and the longest time between two surveys.
const SURVEY_PERIOD: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(1));

/// A round of asking the peers which sentinels they know.
#[derive(Clone, Copy, Debug)]
pub(super) struct Survey {
    asked: Instant,
    period: Duration,
}

/// The peers' latest answers.
type Rosters = BTreeMap<Id, Roster>;

/// The other sentinels that a peer knows.
#[derive(Clone, Debug)]
pub(super) struct Roster {
    asked: Instant,
    members: Vec<Member>,
    /// Whether it refused to say, as its access rules may have it do.
    refused: bool,
}

#[derive(Clone, Debug)]
struct Member {
    id: Id,
    address: Address,
    down: bool,
}

impl Member {
    fn parse(description: &Frame) -> Option<Self> {
        let field = |name| described(description, name);
        Some(Self {
            id: Id::parse(field("runid")?.as_bytes())?,
            address: Address::new(field("ip")?, field("port")?.parse().ok()?),
            down: field("flags")?.split(',').any(|flag| flag == "s_down"),
        })
    }
}

impl Roster {
    /// Whether its owner and those of `supporters` that it knows are a majority of it.
    pub(super) fn is_carried_by(&self, supporters: &[Id]) -> bool {
        let known = self.members.iter().filter(|member| supporters.contains(&member.id));
        2 * (1 + known.count()) > 1 + self.members.len()
    }

    fn get(&self, id: Id) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }
}

impl Peer {
    pub(super) fn ask_for_roster(&self, ctx: &mut Context, group: &GroupName) {
        ctx.send(self.link, Request::Roster(group.clone()), &["SENTINEL", "SENTINELS", group]);
    }
}

impl Group {
    pub(super) fn handle_roster(&mut self, link: LinkId, asked: Instant, reply: &Frame) {
        if let Some(peer) = self.peer_mut(link) {
            let members =
                reply.as_array().unwrap_or_default().iter().filter_map(Member::parse).collect();
            peer.roster = Some(Roster { asked, members, refused: reply.as_array().is_none() });
        }
    }

    /// The peers that are not on probation.
    pub(super) fn established(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().filter(|peer| !peer.on_probation)
    }

    /// Whether this sentinel and `supporters` are a majority of the established.
    pub(super) fn is_carried_by(&self, supporters: &[Id]) -> bool {
        let supporting = self.established().filter(|peer| supporters.contains(&peer.id));
        2 * (1 + supporting.count()) > 1 + self.established().count()
    }

    /// Whether there are more established sentinels than the quorum was chosen for.
    fn has_surplus(&self) -> bool {
        self.established().count() >= (self.policy.quorum.saturating_mul(2) - 1).max(3)
    }

    pub(super) fn put_on_probation(&mut self, link: LinkId) {
        let has_surplus = self.has_surplus();
        self.peer_mut(link).into_iter().for_each(|peer| peer.on_probation = has_surplus);
        self.surveyed = None;
    }

    pub(super) fn review_peers(&mut self, ctx: &mut Context) {
        let dead = self.dispensable_peer(ctx);
        if dead.is_none() && self.peers.iter().all(|peer| !peer.on_probation) {
            return;
        }
        let current = |survey: &Survey| !ctx.clock.reached(survey.asked + survey.period);
        let Some(Survey { asked, .. }) = self.surveyed.filter(current) else {
            let period =
                self.surveyed.map_or(SURVEY_PERIOD.0, |last| SURVEY_PERIOD.1.min(2 * last.period));
            self.surveyed = Some(Survey { asked: ctx.now(), period });
            return self.peers.iter().for_each(|peer| peer.ask_for_roster(ctx, &self.name));
        };
        let answer =
            |peer: &Peer| Some((peer.id, peer.roster.clone().filter(|it| it.asked >= asked)?));
        let rosters: Rosters = self.peers.iter().filter_map(answer).collect();
        for index in 0..self.peers.len() {
            if self.peers[index].on_probation && self.is_accepted(self.peers[index].id, &rosters) {
                self.peers[index].on_probation = false;
                ctx.save();
            }
        }
        dead.into_iter().for_each(|dead| self.forget(ctx, dead, &rosters));
    }

    /// Whether a majority has met a sentinel, or all have that it knows, as a new one knows only the living.
    fn is_accepted(&self, id: Id, rosters: &Rosters) -> bool {
        let met: Vec<_> = rosters
            .iter()
            .filter(|(_, it)| it.get(id).is_some())
            .map(|(&owner, _)| owner)
            .collect();
        let is_mutual = |own: &Roster| {
            self.established().all(|peer| own.get(peer.id).is_none() || met.contains(&peer.id))
        };
        self.is_carried_by(&met) || rosters.get(&id).is_some_and(is_mutual)
    }

    fn forget(&mut self, ctx: &mut Context, dead: Id, rosters: &Rosters) {
        rosters.iter().for_each(|(&owner, roster)| self.reconcile(ctx, owner, roster));
        let is_known = |member: &Member| self.knows(ctx, member.id);
        let in_step =
            rosters.iter().filter(|(_, it)| !it.refused && it.members.iter().all(is_known)).count();
        let seen_alive = rosters.iter().any(|(_, it)| it.get(dead).is_some_and(|it| !it.down));
        if in_step + 1 >= self.majority()
            && !seen_alive
            && let Some(index) = self.peers.iter().position(|peer| peer.id == dead)
        {
            self.event(ctx, Warning, "-sentinel", self.peers[index].link);
            ctx.release(self.peers.remove(index).link, &self.name);
            self.surveyed = None;
            self.tune(ctx);
            ctx.save();
        }
    }

    fn knows(&self, ctx: &Context, id: Id) -> bool {
        id == ctx.id || self.peers.iter().any(|peer| peer.id == id)
    }

    /// The next to forget. The list never gets shorter than the quorum was chosen for.
    fn dispensable_peer(&self, ctx: &mut Context) -> Option<Id> {
        if matches!(self.failover, Failover::Standing { .. }) {
            return None;
        }
        let has_surplus = self.has_surplus();
        // All go by the same order, so that their lists stay in step.
        let down = self.peers.iter().filter(|peer| peer.down_since.is_some());
        let peer =
            down.filter(|peer| has_surplus || peer.on_probation).min_by_key(|peer| peer.id)?;
        let since = peer.down_since.filter(|&since| peer.hello_heard <= since)?;
        ctx.clock.reached(since + self.policy.down_after).then_some(peer.id)
    }

    /// If each of two lists has an entry that the other lacks, neither may shrink. So the one whose
    /// owner has the smaller ID grows.
    fn reconcile(&mut self, ctx: &mut Context, owner: Id, roster: &Roster) {
        let is_covered = self.peers.iter().all(|it| it.id == owner || roster.get(it.id).is_some());
        if is_covered || owner < ctx.id || self.established().all(|peer| peer.id != owner) {
            return;
        }
        for member in &roster.members {
            if ctx.options.admits(&member.address)
                && self.add_peer(ctx, member.address.clone(), member.id).is_some()
            {
                self.tune(ctx);
                ctx.save();
            }
        }
    }
}
