//! The watched groups, as `/v1/topology` gives them.

use standfast_metrics::topology::{self, Condition, Health, Member, Role, Topology};

use super::Sentinel;
use super::context::Context;
use super::group::Group;
use super::node::Node;

impl Sentinel {
    pub(crate) fn topology(&self) -> Topology {
        let groups = self.groups.values().map(|group| group.topology(&self.ctx));
        Topology { groups: groups.collect(), moves: Vec::new() }
    }
}

impl Group {
    fn topology(&self, ctx: &Context) -> topology::Group {
        let peers = self.peers.iter().map(|peer| {
            let health = health(peer.down_since.is_some(), peer.is_reachable(ctx));
            let member = Member::new(ctx.public_address(peer.link), Role::Sentinel, health);
            Member { id: Some(peer.id.to_string()), ..member }
        });
        let nodes = self.nodes().map(|node| self.describe_node(ctx, node));
        let mut members: Vec<_> = nodes.chain([self.myself(ctx)]).chain(peers).collect();
        members.sort_by(|a, b| (a.role as u8, &a.address).cmp(&(b.role as u8, &b.address)));
        let mut group = topology::Group::new(Some(self.name.to_string()), members);
        (group.epoch, group.quorum) = (Some(self.config_epoch.0), Some(self.policy.quorum));
        let (usable, needed) = (self.usable_sentinels(), self.votes_needed());
        if usable < needed {
            let problem = format!("a failover needs {needed} sentinels, and has {usable}");
            group.complain(Condition::Degraded, problem);
        }
        if self.replicas.is_empty() {
            group.complain(Condition::Degraded, "the master has no replica to take over");
        }
        group
    }

    fn describe_node(&self, ctx: &Context, node: &Node) -> Member {
        let is_master = node.link == self.master.link;
        let is_fed = node.upstream().is_some_and(|upstream| upstream.connected);
        let (role, is_down) = match is_master {
            true => (Role::Master, self.agreed_down_since.is_some()),
            false => (Role::Replica, node.down_since.is_some()),
        };
        let health = match health(is_down, node.is_reachable(ctx)) {
            Health::Up if !is_master && !is_fed => Health::Syncing,
            health => health,
        };
        let current = node.report.as_ref().filter(|_| node.is_reachable(ctx));
        Member {
            offset: node.report.as_ref().map(|report| report.offset.0),
            lag_bytes: self.lag_of(ctx, node),
            in_sync: current.and_then(|report| report.in_sync),
            commands_per_second: current.and_then(|report| report.commands_per_second),
            ..Member::new(ctx.public_address(node.link), role, health)
        }
    }

    fn myself(&self, ctx: &Context) -> Member {
        let nodes = self.nodes().map(|node| node.link);
        let mut links = nodes.chain(self.peers.iter().map(|peer| peer.link));
        // Only a connection can tell a process its own address.
        let address = match links.find_map(|link| ctx.own_address(link)) {
            Some(address) => address.to_string(),
            None => format!(":{}", ctx.environment.port),
        };
        let member = Member::new(address, Role::Sentinel, Health::Up);
        Member { id: Some(ctx.id.to_string()), myself: true, ..member }
    }
}

fn health(is_down: bool, is_reachable: bool) -> Health {
    match (is_down, is_reachable) {
        (true, _) => Health::Down,
        (false, true) => Health::Up,
        (false, false) => Health::Suspected,
    }
}
