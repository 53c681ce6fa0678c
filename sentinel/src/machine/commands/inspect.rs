//! The subcommands that only read.

use std::time::{Duration, Instant};

use standfast_core::command::{Args, Argument, Command, Error, Result};
use standfast_core::id::Id;
use standfast_core::resp::Reply;

use super::{Handler, command};
use crate::machine::Sentinel;
use crate::machine::context::Context;
use crate::machine::group::Group;
use crate::machine::link::LinkId;
use crate::machine::node::Node;
use crate::machine::peer::Peer;
use crate::machine::scripts::JobState;

pub(super) fn commands() -> Vec<Command<Handler>> {
    vec![
        command("sentinel|masters", 2, masters).doc("", "Describes every watched master."),
        command("sentinel|master", 3, master).doc("name", "Describes one master."),
        command("sentinel|replicas", 3, replicas).doc("name", "Describes a master's replicas."),
        command("sentinel|slaves", 3, replicas).doc("name", "The older name of REPLICAS."),
        command("sentinel|sentinels", 3, sentinels)
            .doc("name", "Describes the other sentinels that watch a master."),
        command("sentinel|get-master-addr-by-name", 3, master_address)
            .doc("name", "Gives a master's host and port."),
        command("sentinel|ckquorum", 3, check_quorum)
            .doc("name", "Checks that enough sentinels are up to fail a master over."),
        command("sentinel|myid", 2, my_id).doc("", "Gives this sentinel's ID."),
        command("sentinel|info-cache", -2, info_cache)
            .doc("[name ...]", "Gives each node's latest INFO, with its age."),
        command("sentinel|pending-scripts", 2, pending_scripts)
            .doc("", "Lists the scripts that run or wait."),
        command("sentinel|debug", -2, testing_aid)
            .doc("[parameter value ...]", "Has no effect: timing follows the settings alone."),
        command("sentinel|simulate-failure", -3, testing_aid)
            .doc("mode [mode ...]", "Has no effect: stop the process instead."),
    ]
}

fn testing_aid(_: &mut Sentinel, args: Args<'_>, _: &mut Reply) -> Result {
    Err(Error::err(format_args!("SENTINEL {} has no effect here", args[1].text().to_uppercase())))
}

/// The description of a member. Clients expect every value to be a string.
struct Fields<'a> {
    ctx: &'a Context,
    group: &'a Group,
    pairs: Vec<(&'static str, String)>,
}

impl<'a> Fields<'a> {
    fn new(ctx: &'a Context, group: &'a Group) -> Self {
        Self { ctx, group, pairs: Vec::new() }
    }

    fn add(&mut self, name: &'static str, value: impl ToString) {
        self.pairs.push((name, value.to_string()));
    }

    fn age(&mut self, name: &'static str, moment: Option<Instant>) {
        self.add(name, age(self.ctx, moment));
    }

    fn member(&mut self, name: &str, id: Option<Id>, link: LinkId, down_since: Option<Instant>) {
        let (ctx, group) = (self.ctx, self.group);
        let (address, health) = (ctx.public_address(link), ctx.link(link).health);
        let is_master = link == group.master.link;
        self.add("name", name);
        self.add("ip", address.host);
        self.add("port", address.port);
        self.add("runid", id.as_ref().map_or("", Id::as_str));
        self.add("flags", group.flags(ctx, link).join(","));
        self.add("link-pending-commands", ctx.link(link).pending().len());
        self.add("link-refcount", ctx.link(link).users.len());
        if is_master && group.failover.is_under_way() {
            self.add("failover-state", group.failover.stage());
        }
        self.age("last-ping-sent", health.silent_since);
        self.age("last-ok-ping-reply", Some(health.last_valid_reply));
        self.age("last-ping-reply", Some(health.last_reply));
        if down_since.is_some() {
            self.age("s-down-time", down_since);
        }
        if is_master && group.agreed_down_since.is_some() {
            self.age("o-down-time", group.agreed_down_since);
        }
        self.add("down-after-milliseconds", group.policy.down_after.as_millis());
    }

    fn node(&mut self, name: &str, node: &Node) {
        self.member(name, node.run_id(), node.link, node.down_since);
        let presumed_master = node.link == self.group.master.link;
        let says_master = node.report.as_ref().map_or(presumed_master, |r| r.is_master());
        self.age("info-refresh", node.report.as_ref().map(|report| report.asked));
        self.add("role-reported", if says_master { "master" } else { "slave" });
        self.age("role-reported-time", Some(node.role_since));
    }

    fn master(mut self, reply: &mut Reply) {
        let Group { name, master, policy, config_epoch, replicas, peers, .. } = self.group;
        self.node(name, master);
        self.add("config-epoch", config_epoch);
        if let Some(identity) = self.group.identity {
            self.add("sync-group", identity);
        }
        self.add("num-slaves", replicas.len());
        self.add("num-other-sentinels", peers.len());
        self.add("quorum", policy.quorum);
        self.add("failover-timeout", policy.failover_timeout.as_millis());
        self.add("parallel-syncs", policy.parallel_syncs);
        if !policy.notification_script.is_empty() {
            self.add("notification-script", &policy.notification_script);
        }
        if !policy.reconfig_script.is_empty() {
            self.add("client-reconfig-script", &policy.reconfig_script);
        }
        self.write(reply);
    }

    fn replica(mut self, node: &Node, reply: &mut Reply) {
        self.node(&self.ctx.public_address(node.link).to_string(), node);
        let upstream = node.upstream();
        let connected = upstream.is_some_and(|upstream| upstream.connected);
        self.add("master-link-down-time", upstream.map_or(0, |u| u.down_for.as_millis()));
        self.add("master-link-status", if connected { "ok" } else { "err" });
        self.add("master-host", upstream.map_or("?", |upstream| &upstream.master.host));
        self.add("master-port", upstream.map_or(0, |upstream| upstream.master.port));
        self.add("slave-priority", node.priority);
        self.add("slave-repl-offset", node.report.as_ref().map_or(0, |report| report.offset.0));
        self.add("replica-announced", 1);
        self.write(reply);
    }

    fn peer(mut self, peer: &Peer, reply: &mut Reply) {
        self.member(peer.id.as_str(), Some(peer.id), peer.link, peer.down_since);
        self.age("last-hello-message", Some(peer.hello_heard));
        self.add("voted-leader", peer.vote.leader.as_ref().map_or("?", Id::as_str));
        self.add("voted-leader-epoch", peer.vote.epoch);
        self.write(reply);
    }

    fn write(self, reply: &mut Reply) {
        reply.map(self.pairs.len());
        for (name, value) in self.pairs {
            reply.bulk(name);
            reply.bulk(value);
        }
    }
}

/// Milliseconds since `moment`, or 0 if there was none.
fn age(ctx: &Context, moment: Option<Instant>) -> i64 {
    moment.map_or(Duration::ZERO, |moment| ctx.clock.since(moment)).as_millis() as i64
}

fn masters(sentinel: &mut Sentinel, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.array(sentinel.groups.len());
    sentinel.groups.values().for_each(|group| Fields::new(&sentinel.ctx, group).master(reply));
    Ok(())
}

fn master(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut Reply) -> Result {
    Fields::new(&sentinel.ctx, sentinel.group(args[2])?).master(reply);
    Ok(())
}

fn replicas(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut Reply) -> Result {
    let group = sentinel.group(args[2])?;
    let announced = || group.replicas.iter().filter(|n| n.upstream().is_none_or(|u| u.announced));
    reply.array(announced().count());
    announced().for_each(|node| Fields::new(&sentinel.ctx, group).replica(node, reply));
    Ok(())
}

fn sentinels(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut Reply) -> Result {
    let group = sentinel.group(args[2])?;
    reply.array(group.peers.len());
    group.peers.iter().for_each(|peer| Fields::new(&sentinel.ctx, group).peer(peer, reply));
    Ok(())
}

fn master_address(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut Reply) -> Result {
    match sentinel.group(args[2]).map(|group| sentinel.ctx.public_address(group.master.link)) {
        Ok(address) => reply.bulks([address.host, address.port.to_string()]),
        Err(_) => reply.null_array(),
    }
    Ok(())
}

fn check_quorum(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.simple(sentinel.group(args[2])?.check_quorum().map_err(Error::new)?);
    Ok(())
}

fn my_id(sentinel: &mut Sentinel, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.bulk(sentinel.ctx.id.as_str());
    Ok(())
}

fn info_cache(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut Reply) -> Result {
    let wanted = |group: &&Group| args.len() == 2 || args[2..].contains(&group.name.as_bytes());
    let groups: Vec<_> = sentinel.groups.values().filter(wanted).collect();
    reply.array(2 * groups.len());
    for group in groups {
        reply.bulk(&*group.name);
        reply.array(group.nodes().count());
        for report in group.nodes().map(|node| node.report.as_ref()) {
            reply.array(2);
            reply.integer(age(&sentinel.ctx, report.map(|report| report.asked)));
            reply.bulk_or_null(report.map(|report| &report.text));
        }
    }
    Ok(())
}

fn pending_scripts(sentinel: &mut Sentinel, _: Args<'_>, reply: &mut Reply) -> Result {
    let Context { scripts, clock, .. } = &sentinel.ctx;
    reply.array(scripts.jobs.len());
    for job in &scripts.jobs {
        let (state, label, time) = match job.state {
            JobState::Running { since, .. } => ("running", "run-time", clock.since(since)),
            JobState::Scheduled { at } => {
                ("scheduled", "run-delay", at.saturating_duration_since(clock.now))
            }
        };
        reply.map(5);
        reply.bulk("argv");
        reply.bulks(&job.words);
        let (pid, time, runs) =
            (job.pid.to_string(), time.as_millis().to_string(), job.runs.to_string());
        for word in ["flags", state, "pid", &pid, label, &time, "retry-num", &runs] {
            reply.bulk(word);
        }
    }
    Ok(())
}
