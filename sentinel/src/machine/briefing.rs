//! Tells Standfast's nodes who watches them. In return they say when they have changed.

use std::time::Instant;

use super::context::Context;
use super::group::Group;
use super::hello::HELLO_PERIOD;
use super::link::Request;

/// What a node was last told, and when.
#[derive(Debug)]
pub(super) struct Briefing {
    words: Vec<String>,
    sent: Instant,
}

impl Group {
    pub(super) fn brief_nodes(&mut self, ctx: &mut Context) {
        if !self.nodes().any(|node| node.is_standfast()) {
            return;
        }
        let mut words = vec![
            self.name.to_string(),
            self.config_epoch.to_string(),
            self.policy.quorum.to_string(),
            self.policy.down_after.as_millis().to_string(),
            u8::from(self.can_elect(ctx)).to_string(),
            u8::from(self.best_replica(ctx).is_some()).to_string(),
        ];
        words.extend(self.peers.iter().map(|peer| ctx.link(peer.link).address.to_string()));
        for node in self.nodes_mut().filter(|node| node.is_standfast()) {
            let Some(me) = ctx.own_address(node.link) else { continue };
            let current = node.briefing.as_ref().filter(|briefing| briefing.words == words);
            if !ctx.clock.is_due(current.map(|briefing| briefing.sent), HELLO_PERIOD) {
                continue;
            }
            let me = me.to_string();
            let mut request = vec!["STANDFAST", "WATCH"];
            request.extend(words.iter().chain([&me]).map(String::as_str));
            ctx.send(node.link, Request::Notice, &request);
            let briefing = Briefing { words: words.clone(), sent: ctx.now() };
            if node.briefing.replace(briefing).is_none() {
                // It may have changed since its report, when it could not yet say so.
                node.ask_for_info(ctx);
            }
        }
    }
}
