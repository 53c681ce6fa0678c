//! Tells the story of each failover, for `/v1/events`. Nothing is decided here.

use standfast_core::address::Address;
use standfast_core::id::{Epoch, Id};
use standfast_metrics::{Cause, Events, Step};

use super::Sentinel;
use super::context::Context;
use super::group::Group;
use super::link::{Life, LinkId};

impl Sentinel {
    /// The recent failovers of all groups.
    pub(crate) fn events(&self) -> Events {
        self.ctx.timeline.events()
    }
}

impl Group {
    /// Takes note of an event that is published about the member at the end of `link`.
    pub(super) fn record_event(&self, ctx: &mut Context, channel: &str, link: LinkId) {
        let (now, name, member) = (ctx.now(), &*self.name, ctx.public_address(link));
        let of_master = link == self.master.link;
        let (step, detail) = match channel {
            "+sdown" if of_master => {
                let (cause, why) = self.open_story(ctx);
                let silent_since = ctx.link(link).health.silent_since;
                if let (Some(since), Cause::Crash | Cause::Timeout) = (silent_since, cause) {
                    ctx.timeline.note(since, name, Step::Silent, "The master stopped answering");
                }
                (Step::Suspected, format!("This sentinel finds the master down: {why}"))
            }
            "+odown" => {
                let agreeing = 1 + self.peers.iter().filter(|peer| peer.agreed.is_some()).count();
                let all = 1 + self.peers.len();
                (Step::Agreed, format!("{agreeing} of {all} sentinels agree, which is a quorum"))
            }
            "+try-failover" => {
                if let (Cause::Planned, why) = self.open_story(ctx) {
                    ctx.timeline.note(now, name, Step::Requested, format!("A handover: {why}"));
                }
                (Step::Stood, format!("This sentinel stands in epoch {}", ctx.current_epoch))
            }
            "+elected-leader" => (Step::Elected, "This sentinel leads the failover".into()),
            "+selected-slave" if of_master => (Step::Selected, "No replica has more data".into()),
            "+selected-slave" => (Step::Selected, format!("{member} is to be promoted")),
            "-failover-abort-not-elected" => (Step::Aborted, "It was not elected".into()),
            "-failover-abort-no-good-slave" => (Step::Aborted, "No replica can take over".into()),
            "-failover-abort-slave-timeout" => {
                (Step::Aborted, "The replica did not take over in time".into())
            }
            "+slave-reconf-done" => {
                let detail = format!("{member} follows the new master");
                return ctx.timeline.note_repointed(now, name, detail);
            }
            "-sdown" if of_master && !self.failover.is_promoting() => {
                return ctx.timeline.call_off(now, name, "The master serves again");
            }
            "+master-confirmed" => return ctx.timeline.call_off(now, name, "The master stays"),
            "-monitor" | "+reset-master" => {
                return ctx.timeline.call_off(now, name, "The group was removed or reset");
            }
            _ => return,
        };
        ctx.timeline.note(now, name, step, detail);
    }

    pub(super) fn record_vote(&self, ctx: &mut Context, candidate: Id, epoch: Epoch) {
        self.open_story(ctx);
        let peer = self.peers.iter().find(|peer| peer.id == candidate);
        let who = peer.map_or(candidate.to_string(), |it| ctx.public_address(it.link).to_string());
        let detail = format!("This sentinel votes for {who} in epoch {epoch}");
        ctx.timeline.note(ctx.now(), &self.name, Step::Voted, detail);
    }

    /// Called while the old master is still in place.
    pub(super) fn record_switch(
        &mut self,
        ctx: &mut Context,
        new: &Address,
        epoch: Epoch,
        is_leader: bool,
    ) {
        self.open_story(ctx);
        let detail = match is_leader {
            true => format!("{new} serves as the master"),
            false => format!("Another sentinel says that {new} is the master"),
        };
        let failover = ctx.timeline.complete(ctx.now(), &self.name, new, Some(epoch.0), detail);
        failover.into_iter().for_each(|failover| self.failovers.add(failover));
    }

    pub(super) fn record_calm(&self, ctx: &mut Context) {
        if self.master.down_since.is_none() && !self.failover.is_under_way() {
            ctx.timeline.note_calm(ctx.now(), &self.name);
        }
    }

    /// Makes sure that a failover is on the timeline, and says what speaks for one just now.
    fn open_story(&self, ctx: &mut Context) -> (Cause, &'static str) {
        let (cause, why) = self.diagnose(ctx);
        ctx.timeline.begin(&self.name, ctx.public_address(self.master.link), cause);
        (cause, why)
    }

    fn diagnose(&self, ctx: &Context) -> (Cause, &'static str) {
        let (health, report) = (ctx.link(self.master.link).health, self.master.report.as_ref());
        let silence = health.silent_since.map(|since| ctx.clock.since(since));
        let is_down = self.master.down_since.is_some();
        if health.life == Life::Crashed {
            (Cause::Crash, "it refuses connections")
        } else if silence.is_some_and(|silence| silence >= self.policy.down_after) {
            (Cause::Timeout, "it has not answered within down-after-milliseconds")
        } else if is_down && (self.master_restarted || report.is_some_and(|it| it.restarted)) {
            (Cause::Unfit, "it has restarted, and may lack data")
        } else if is_down {
            (Cause::Unfit, "it answers, but does not do a master's work")
        } else if self.is_ordered_by_operator() {
            (Cause::Planned, "an operator has asked for it")
        } else if report.is_some_and(|it| it.leaving) {
            (Cause::Planned, "the master is shutting down")
        } else if report.is_some_and(|it| it.swapping || !it.is_master()) {
            (Cause::Planned, "the master has stepped down")
        } else {
            (Cause::Unknown, "another sentinel has found a reason")
        }
    }
}
