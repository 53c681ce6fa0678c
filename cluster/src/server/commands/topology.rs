//! The `CLUSTER` subcommands that describe the cluster.

use std::collections::BTreeMap;
use std::fmt::Write;

use standfast_bus::{Bus, Kind, Node};
use standfast_core::command::{Args, Error, Result};
use standfast_core::id::Id;
use standfast_core::resp::Reply;
use standfast_core::server::Report;
use standfast_core::settings::{EndpointType, Settings};
use standfast_node::Context;

use super::common::unknown_node;
use crate::server::member::Member;
use crate::server::routes::preferred_host;

pub(super) fn info(member: &Member, cx: &mut Context, _: Args) -> Result {
    cx.reply().verbatim(report(member).as_str());
    Ok(())
}

/// The text of `CLUSTER INFO`.
pub(crate) fn report(member: &Member) -> Report {
    // Clients go by this, so it is the state that their commands meet.
    let up = member.driver().router.routes().up;
    let unsettled = member.migrations().slots().count();
    let refuses = member.driver().node.refuses_commands();
    let (state, mut report) = (member.driver().state(), Report::default());
    let (bus, coverage) = (&state.bus, state.bus.coverage());
    let up = up && !(refuses && bus.myself().is_voter());
    report
        .field("cluster_state", if up { "ok" } else { "fail" })
        .field("cluster_slots_assigned", coverage.assigned())
        .field("cluster_slots_ok", coverage.ok)
        .field("cluster_slots_pfail", coverage.suspected)
        .field("cluster_slots_fail", coverage.failed)
        .field("cluster_known_nodes", bus.nodes().len())
        .field("cluster_size", coverage.voters)
        .field("cluster_current_epoch", bus.current_epoch())
        .field("cluster_my_epoch", bus.my_head().config_epoch);
    let sent = Kind::ALL.map(|(kind, name)| (name, bus.traffic().sent(kind)));
    let received = Kind::ALL.map(|(kind, name)| (name, bus.traffic().received(kind)));
    for (direction, counts) in [("sent", sent), ("received", received)] {
        for (name, count) in counts.iter().filter(|(_, count)| *count > 0) {
            report.field(format_args!("cluster_stats_messages_{name}_{direction}"), count);
        }
        let total: u64 = counts.iter().map(|(_, count)| count).sum();
        report.field(format_args!("cluster_stats_messages_{direction}"), total);
    }
    report.field("total_cluster_links_buffer_limit_exceeded", state.overflows);
    if let Some(slots) = bus.disputed_slots() {
        report.field("cluster_slots_disputed", slots.count());
    }
    if unsettled > 0 && bus.myself().is_master() && !bus.myself().is_voter() {
        report.field("cluster_slots_unsettled", unsettled);
    }
    state.lost_keys.report(&mut report);
    report
}

/// Whether the client differs from the bus in its use of TLS.
fn tls_differs(member: &Member, cx: &mut Context) -> bool {
    cx.session().client.encrypted != member.config.load().tls_cluster
}

pub(super) fn nodes(member: &Member, cx: &mut Context, _: Args) -> Result {
    let tls_differs = tls_differs(member, cx);
    let lines: Vec<_> = {
        let bus = &member.driver().state().bus;
        bus.nodes().iter().map(|node| bus.describe(node).for_client(tls_differs)).collect()
    };
    let mut text = String::new();
    lines.iter().for_each(|line| _ = writeln!(text, "{line}"));
    cx.reply().verbatim(text);
    Ok(())
}

pub(super) fn replicas(member: &Member, cx: &mut Context, args: Args) -> Result {
    let bus = &member.driver().state().bus;
    let master = named(bus, args[2])?;
    if !master.is_master() {
        return Err(Error::err("The specified node is not a master"));
    }
    let tls_differs = tls_differs(member, cx);
    let describe = |node| bus.describe(node).for_client(tls_differs).to_string();
    let lines: Vec<_> = replicas_of(bus, master).map(describe).collect();
    cx.reply().bulks(lines);
    Ok(())
}

pub(super) fn count_failure_reports(member: &Member, cx: &mut Context, args: Args) -> Result {
    let bus = &member.driver().state().bus;
    cx.reply().count(bus.failure_reports(named(bus, args[2])?));
    Ok(())
}

pub(super) fn slots(member: &Member, cx: &mut Context, _: Args) -> Result {
    let preference = member.config.load().cluster_preferred_endpoint_type;
    let tls_differs = tls_differs(member, cx);
    let (bus, reply) = (&member.driver().state().bus, cx.reply());
    let runs: Vec<_> =
        bus.owners().runs().filter_map(|(run, id)| Some((run, bus.node(id)?))).collect();
    reply.array(runs.len());
    for (range, owner) in runs {
        let readable: Vec<_> =
            replicas_of(bus, owner).filter(|it| health(it) == "online").collect();
        reply.array(3 + readable.len());
        reply.count(range.first());
        reply.count(range.last());
        [owner]
            .into_iter()
            .chain(readable)
            .for_each(|node| put_server(reply, node, preference, tls_differs));
    }
    Ok(())
}

/// A node in `CLUSTER SLOTS`: its preferred name, and then the names that were not preferred.
fn put_server(reply: &mut Reply, node: &Node, preference: EndpointType, tls_differs: bool) {
    reply.array(4);
    reply.bulk_or_null(preferred_host(&node.endpoint, &node.hostname, preference));
    reply.count(node.endpoint.for_client(tls_differs).port);
    reply.bulk(node.id.as_str());
    let ip = (preference != EndpointType::Ip).then(|| ["ip", node.endpoint.host.as_str()]);
    let hostname = (preference != EndpointType::Hostname && !node.hostname.is_empty())
        .then(|| ["hostname", &node.hostname]);
    let others: Vec<_> = ip.into_iter().chain(hostname).collect();
    reply.map(others.len());
    others.iter().flatten().for_each(|word| reply.bulk(word));
}

pub(super) fn shards(member: &Member, cx: &mut Context, _: Args) -> Result {
    let settings = member.config.snapshot();
    let (bus, reply) = (&member.driver().state().bus, cx.reply());
    // A master that has been replaced stays with its shard. Sharing an ID is not enough otherwise,
    // because Redis 7.0 has no shard IDs and never says when a node has left one.
    let mut shards = BTreeMap::<Id, Vec<&Node>>::new();
    let owner_of_shard: BTreeMap<_, _> =
        bus.nodes().iter().filter(|node| node.is_voter()).map(|it| (it.shard, it.id)).collect();
    for node in bus.nodes().iter().filter(|node| !node.in_handshake()) {
        let replaced = node.has_failed() && !node.is_voter();
        let successor = owner_of_shard.get(&node.shard).copied().filter(|_| replaced);
        shards.entry(node.master().or(successor).unwrap_or(node.id)).or_default().push(node);
    }
    reply.array(shards.len());
    for mut members in shards.into_values() {
        members.sort_by_key(|node| (!node.is_voter(), !node.is_master()));
        reply.map(2);
        reply.bulk("slots");
        reply.array(2 * members[0].slots.ranges().len());
        let bounds = members[0].slots.ranges().flat_map(|range| [range.first(), range.last()]);
        bounds.for_each(|slot| reply.count(slot));
        reply.bulk("nodes");
        reply.array(members.len());
        members.iter().for_each(|node| put_member(reply, node, &settings));
    }
    Ok(())
}

fn put_member(reply: &mut Reply, node: &Node, settings: &Settings) {
    let Node { endpoint, hostname, .. } = node;
    let preference = settings.cluster_preferred_endpoint_type;
    let (plain, tls) = match settings.tls_cluster {
        true => (endpoint.other_port, endpoint.port),
        false => (endpoint.port, endpoint.other_port),
    };
    let fields = [
        Some(("id", Field::Text(node.id.as_str()))),
        (plain != 0).then(|| ("port", Field::Number(plain.into()))),
        (tls != 0).then(|| ("tls-port", Field::Number(tls.into()))),
        Some(("ip", Field::Text(endpoint.host.as_str()))),
        Some((
            "endpoint",
            Field::Text(preferred_host(endpoint, hostname, preference).unwrap_or("")),
        )),
        (!hostname.is_empty()).then(|| ("hostname", Field::Text(hostname))),
        Some(("role", Field::Text(if node.is_master() { "master" } else { "replica" }))),
        Some(("replication-offset", Field::Number(node.offset.0 as i64))),
        Some(("health", Field::Text(health(node)))),
    ];
    put_map(reply, &fields.into_iter().flatten().collect::<Vec<_>>());
}

pub(super) fn links(member: &Member, cx: &mut Context, _: Args) -> Result {
    let (state, reply) = (member.driver().state(), cx.reply());
    let links: Vec<_> = state.bus.links().collect();
    reply.array(links.len());
    for info in links {
        let backlog = state.links.get(&info.link).map_or(0, |link| link.backlog()) as i64;
        let fields = [
            ("direction", Field::Text(if info.outbound { "to" } else { "from" })),
            ("node", Field::Text(info.node.as_str())),
            ("create-time", Field::Number(info.created.0)),
            ("events", Field::Text(if backlog > 0 { "rw" } else { "r" })),
            ("send-buffer-allocated", Field::Number(backlog)),
            ("send-buffer-used", Field::Number(backlog)),
        ];
        put_map(reply, &fields);
    }
    Ok(())
}

enum Field<'a> {
    Text(&'a str),
    Number(i64),
}

fn put_map(reply: &mut Reply, fields: &[(&str, Field<'_>)]) {
    reply.map(fields.len());
    for (name, value) in fields {
        reply.bulk(name);
        match *value {
            Field::Text(text) => reply.bulk(text),
            Field::Number(number) => reply.integer(number),
        }
    }
}

/// A replica counts as loading until it has had any of the stream.
fn health(node: &Node) -> &'static str {
    match node {
        node if node.has_failed() => "fail",
        node if !node.is_master() && node.offset.0 == 0 => "loading",
        _ => "online",
    }
}

fn replicas_of<'a>(bus: &'a Bus, master: &'a Node) -> impl Iterator<Item = &'a Node> {
    master.replicas.iter().filter_map(|&id| bus.node(id))
}

fn named<'a>(bus: &'a Bus, word: &[u8]) -> Result<&'a Node> {
    Id::parse(word).and_then(|id| bus.node(id)).ok_or_else(|| unknown_node(word))
}
