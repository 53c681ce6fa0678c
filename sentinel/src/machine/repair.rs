//! Corrects replicas that do not follow the master, such as an old master that has come back.
//!
//! A sentinel whose configuration is out of date would undo a failover this way. Redis guards
//! against that by waiting for news. Here the peers are asked, and the wait is only the fallback.

use std::time::{Duration, Instant};

use standfast_core::resp::Frame;

use super::context::Context;
use super::election::Hold;
use super::group::{Group, INFO_PERIOD};
use super::io::Severity::Notice;
use super::link::{LinkId, Request};
use super::node::Node;
use super::peer::Peer;
use super::report::{Report, described};
use crate::config::is_ip;

/// How long a second master is left alone, without the peers' word: four rounds of hellos.
const DEMOTION_WAIT: Duration = Duration::from_secs(8);
/// How long the peers' answers count.
const CONSULTATION_TIME: Duration = Duration::from_millis(500);

impl Group {
    pub(super) fn repair(&mut self, ctx: &mut Context) {
        let is_sane =
            |report: &Report| report.is_master() && ctx.clock.since(report.asked) < 2 * INFO_PERIOD;
        if self.failover.is_under_way()
            || !self.master.is_reachable(ctx)
            || !self.master.report.as_ref().is_some_and(is_sane)
            || self.serving_replica(ctx).is_some()
        {
            return;
        }
        for index in 0..self.replicas.len() {
            let node = &self.replicas[index];
            if !self.is_astray(ctx, node) || !node.may_be_ordered(ctx) {
                continue;
            }
            let (channel, wait) = match node.upstream() {
                None => ("+convert-to-slave", DEMOTION_WAIT),
                Some(_) => ("+fix-slave-config", self.policy.failover_timeout),
            };
            // A node that changed under our eyes did so on somebody's order, so it gets the wait.
            let (link, turned, since) = (node.link, node.turned, node.role_since);
            if ctx.clock.reached(since + wait) || (!turned && self.peers_confirm(ctx, since)) {
                let master = ctx.public_address(self.master.link);
                if self.replicas[index].order(ctx, Some(&master)) {
                    self.event(ctx, Notice, channel, link);
                }
            }
        }
    }

    fn is_astray(&self, ctx: &Context, node: &Node) -> bool {
        node.is_reachable(ctx)
            && node.report_after_order().is_some()
            && !self.follows_master(ctx, node)
    }

    pub(super) fn follows_master(&self, ctx: &Context, node: &Node) -> bool {
        let Some(upstream) = node.upstream() else { return false };
        let history = |node: &Node| node.report.as_ref().and_then(|report| report.replication_id);
        // It may know the master by a name that this sentinel has never had to resolve.
        let by_another_name = || {
            !is_ip(&upstream.master.host)
                && upstream.connected
                && upstream.master.port == ctx.link(self.master.link).address.port
                && history(node).is_some_and(|id| history(&self.master) == Some(id))
                && !self.replicas.iter().any(|other| other.is_at(ctx, &upstream.master))
        };
        self.master.is_at(ctx, &upstream.master) || by_another_name()
    }

    /// Whether the master, a majority, and every peer in reach have said, since `moment`, that
    /// this configuration stands. Asks them if need be.
    fn peers_confirm(&mut self, ctx: &mut Context, moment: Instant) -> bool {
        if matches!(self.hold, Hold::ForLeader { .. }) && self.is_held(ctx) {
            return false;
        }
        let current = |&at: &Instant| at >= moment && !ctx.clock.reached(at + CONSULTATION_TIME);
        let Some(asked) = self.consulted.filter(current) else {
            self.consult(ctx);
            return false;
        };
        let confirms = |peer: &&Peer| peer.calm >= Some(asked);
        self.master.report_since(asked).is_some()
            && 1 + self.peers.iter().filter(confirms).count() >= self.majority()
            && self.peers.iter().all(|peer| confirms(&peer) || !peer.is_reachable(ctx))
    }

    fn consult(&mut self, ctx: &mut Context) {
        self.consulted = Some(ctx.now());
        self.master.ask_for_info(ctx);
        for peer in &self.peers {
            let words = ["SENTINEL", "MASTER", &self.name];
            ctx.send(peer.link, Request::View(self.name.clone()), &words);
        }
    }

    pub(super) fn handle_view(&mut self, link: LinkId, asked: Instant, reply: &Frame) {
        let field = |name| described(reply, name);
        let troubled = |flag| matches!(flag, "s_down" | "o_down" | "failover_in_progress");
        let calm = field("config-epoch").and_then(|e| e.parse().ok()) == Some(self.config_epoch)
            && field("flags").is_some_and(|flags| !flags.split(',').any(troubled));
        if let Some(peer) = self.peer_mut(link) {
            peer.calm = calm.then_some(asked);
        }
    }
}
