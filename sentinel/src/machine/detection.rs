//! Finds that a member is down, and whether enough peers agree about the master.

use std::time::{Duration, Instant};

use standfast_core::id::{Epoch, Id};
use standfast_core::resp::Frame;

use super::context::Context;
use super::election::Vote;
use super::group::{Group, INFO_PERIOD};
use super::io::Severity::Warning;
use super::link::{Life, LinkId, Request};

/// How long a peer's word that the master is down counts.
const OPINION_LIFETIME: Duration = Duration::from_secs(5);
const MIN_ASK_PERIOD: Duration = Duration::from_millis(5);
const MAX_ASK_PERIOD: Duration = Duration::from_secs(1);

impl Group {
    pub(super) fn detect_failures(&mut self, ctx: &mut Context) {
        let (down_after, master) = (self.policy.down_after, self.master.link);
        let unfit = self.master_is_unfit(ctx);
        let foreign: Vec<_> = self.nodes().filter(|it| it.is_foreign()).map(|it| it.link).collect();
        let mut changes = Vec::new();
        let nodes = [&mut self.master].into_iter().chain(&mut self.replicas);
        let peers = self.peers.iter_mut().map(|peer| (peer.link, &mut peer.down_since));
        for (link, down_since) in nodes.map(|n| (n.link, &mut n.down_since)).chain(peers) {
            let down = ctx.is_unresponsive(link, down_after)
                || (unfit && link == master)
                || foreign.contains(&link);
            if down != down_since.is_some() {
                *down_since = down.then_some(ctx.now());
                changes.push((link, down));
            }
        }
        for (link, down) in changes {
            self.event(ctx, Warning, if down { "+sdown" } else { "-sdown" }, link);
            if link == master {
                self.forget_opinions();
            }
        }
        self.kill_stuck_scripts(ctx);
        self.count_opinions(ctx);
    }

    /// Whether the master answers, and yet does not do a master's work.
    fn master_is_unfit(&mut self, ctx: &mut Context) -> bool {
        let health = ctx.link(self.master.link).health;
        self.rebooted.take_if(|&mut at| health.life == Life::Serving && health.last_reply >= at);
        let limit = self.policy.reboot_down_after;
        let slow_to_load =
            !limit.is_zero() && self.rebooted.is_some_and(|at| ctx.clock.reached(at + limit));
        // The wait lets the news of a failover that demoted it arrive first.
        let demoted_for_good = self.master.upstream().is_some()
            && ctx.clock.reached(self.master.role_since + self.policy.down_after + 2 * INFO_PERIOD);
        let report = self.master.report_since(self.configured);
        slow_to_load
            || demoted_for_good
            || report.is_some_and(|report| report.unfit || report.restarted)
            || self.master_is_outrun(ctx)
            || self.master_has_swapped(ctx)
            || self.master_is_superseded(ctx)
            || self.master_is_stranded(ctx)
    }

    /// A node that a script has held up for the whole timeout may yet be saved.
    fn kill_stuck_scripts(&mut self, ctx: &mut Context) {
        for node in self.nodes_mut().filter(|node| !node.is_foreign()) {
            let stuck = node.down_since.is_some() && ctx.link(node.link).health.life == Life::Busy;
            node.script_kill_sent = stuck
                && (node.script_kill_sent
                    || ctx.send(node.link, Request::Notice, &["SCRIPT", "KILL"]));
        }
    }

    pub(super) fn forget_opinions(&mut self) {
        self.peers.iter_mut().for_each(|peer| (peer.asked, peer.agreed) = (None, None));
    }

    fn count_opinions(&mut self, ctx: &mut Context) {
        for peer in &mut self.peers {
            peer.agreed.take_if(|&mut at| ctx.clock.reached(at + OPINION_LIFETIME));
        }
        let agreeing = 1 + self.peers.iter().filter(|peer| peer.agreed.is_some()).count();
        let quorum = self.policy.quorum;
        let down = self.master.down_since.is_some() && agreeing >= quorum;
        if down != self.agreed_down_since.is_some() {
            self.agreed_down_since = down.then_some(ctx.now());
            self.splits = 0;
            match down {
                true => self.warn(ctx, "+odown", &format!("#quorum {agreeing}/{quorum}")),
                false => self.warn(ctx, "-odown", ""),
            }
        }
    }

    /// Asks the peers whether the master is down, and for their votes if this sentinel stands.
    ///
    /// They all notice a failure within a heartbeat of each other, so one that disagrees is asked
    /// again almost at once, and then less and less often.
    pub(super) fn ask_peers(&mut self, ctx: &mut Context) {
        let (ballot, heartbeat) = (self.open_ballot(ctx), self.heartbeat());
        let planned = self.plan.filter(|_| ballot.is_some()).map(|plan| plan.since);
        let Some(down_since) = self.master.down_since.or(planned) else { return };
        let master = ctx.public_address(self.master.link);
        for peer in &mut self.peers {
            let ballot = ballot.filter(|&epoch| peer.canvassed < epoch);
            if ballot.is_none() && self.master.down_since.is_none() {
                continue;
            }
            let link = ctx.link(peer.link);
            let about_us =
                |r: &Request| matches!(r, Request::Opinion(name, _) if *name == self.name);
            let due = link.is_open()
                && match peer.asked {
                    None => true,
                    Some((_, asked_for)) if ballot.is_some() && ballot != asked_for => true,
                    Some(_) if link.pending().any(about_us) => false,
                    Some((at, _)) if peer.agreed.is_some() => {
                        ctx.clock.reached(at + MAX_ASK_PERIOD)
                    }
                    Some((at, _)) => {
                        let period = ((at - down_since) / 8).clamp(MIN_ASK_PERIOD, heartbeat);
                        ctx.clock.reached(at + period)
                    }
                };
            if due {
                if ballot.is_some() {
                    peer.ask_for_roster(ctx, &self.name);
                }
                let me = ctx.id;
                let candidate = if ballot.is_some() { me.as_str() } else { "*" };
                let (port, epoch) = (master.port, ballot.unwrap_or(ctx.disk.epoch));
                let (port, epoch) = (port.to_string(), epoch.to_string());
                let words =
                    ["SENTINEL", "is-master-down-by-addr", &master.host, &port, &epoch, candidate];
                ctx.send(peer.link, Request::Opinion(self.name.clone(), ballot), &words);
                peer.asked = Some((ctx.now(), ballot));
            }
        }
    }

    pub(super) fn handle_opinion(
        &mut self,
        ctx: &mut Context,
        link: LinkId,
        asked: Instant,
        ballot: Option<Epoch>,
        reply: &Frame,
    ) {
        let about_this_failure = self.master.down_since.is_some_and(|since| since <= asked);
        let counts = about_this_failure || self.plan.is_some_and(|plan| plan.since <= asked);
        let Some(peer) = self.peer_mut(link).filter(|_| counts) else { return };
        let Some([Frame::Integer(down), leader, Frame::Integer(epoch)]) = reply.as_array() else {
            return;
        };
        peer.agreed = (*down == 1 && about_this_failure).then_some(ctx.now());
        if let (Some(ballot), Ok(epoch)) = (ballot, u64::try_from(*epoch)) {
            peer.canvassed = ballot;
            peer.vote = Vote { epoch: Epoch(epoch), leader: leader.as_bytes().and_then(Id::parse) };
            ctx.observe_epoch(Epoch(epoch));
        }
    }
}
