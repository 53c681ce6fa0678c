//! `call`: one command on many nodes.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::bail;
use serde_json::{Value, json};
use standfast_cluster::admin::{self, Node, Session};
use standfast_core::resp::Frame;

use super::console::Console;
use super::options::{Call, Conduct};
use crate::output::{exit_code, print_json, say};

/// Commands and subcommands that only report, though the server does not flag them `readonly`.
const REPORTS: &[&str] = &[
    "ping",
    "echo",
    "info",
    "time",
    "role",
    "lastsave",
    "command",
    "pubsub",
    "memory usage",
    "memory stats",
    "config get",
    "client list",
    "slowlog get",
    "slowlog len",
    "latency latest",
    "function list",
    "acl list",
    "acl whoami",
    "cluster info",
    "cluster nodes",
    "cluster slots",
    "cluster shards",
    "cluster links",
    "cluster myid",
    "cluster keyslot",
    "cluster countkeysinslot",
    "cluster getkeysinslot",
];

pub(super) async fn run(
    session: &Session,
    call: &Call,
    conduct: &Conduct,
) -> anyhow::Result<ExitCode> {
    let topology = session.survey(&call.seed.address).await?;
    let left_out =
        |node: &Node| if node.is_master() { call.only_replicas } else { call.only_masters };
    let nodes: Vec<_> = topology.nodes.iter().filter(|node| !left_out(node)).collect();
    if nodes.is_empty() {
        bail!("the cluster has no such nodes");
    }
    let console = Console::new(conduct);
    if conduct.dry_run || !only_reads(session, call).await {
        let addresses: Vec<_> = nodes.iter().map(ToString::to_string).collect();
        // Only the name, as the arguments may hold a password.
        console.say(&format!("Plan: run {} on {}", call.command[0], addresses.join(", ")));
        if conduct.dry_run {
            if conduct.json {
                print_json(&json!({"ok": true, "changed": false, "nodes": addresses}));
            }
            return Ok(ExitCode::SUCCESS);
        }
        console.confirm()?;
    }
    let replies = call_each(session, &nodes, &call.command, conduct.tuning().timeout).await;
    let ok = replies.iter().all(Result::is_ok);
    let replies = nodes.iter().zip(replies);
    if conduct.json {
        let replies = replies.map(|(node, reply)| match reply {
            Ok(reply) => json!({"address": node.to_string(), "reply": reply}),
            Err(error) => json!({"address": node.to_string(), "error": error}),
        });
        print_json(&json!({"ok": ok, "replies": replies.collect::<Vec<_>>()}));
    } else {
        replies.for_each(|(node, reply)| match reply {
            Ok(Value::String(text)) => say!("{node}: {}", text.trim_end()),
            Ok(other) => say!("{node}: {other}"),
            Err(error) => say!("{node}: (error) {error}"),
        });
    }
    Ok(exit_code(ok))
}

/// One node at a time, so that a slow command does not stall the whole cluster at once.
async fn call_each(
    session: &Session,
    nodes: &[&Node],
    command: &[String],
    timeout: Duration,
) -> Vec<Result<Value, String>> {
    let (session, mut replies) = (session.with_more_time(timeout), Vec::new());
    for node in nodes {
        replies.push(match &node.info {
            Err(why) => Err(why.clone()),
            Ok(_) => match session.call(&node.peer.address, command).await {
                Ok(reply) => Ok(to_json(&reply)),
                Err(admin::Error::Rejected { reply, .. }) => Err(reply),
                Err(error) => Err(error.to_string()),
            },
        });
    }
    replies
}

/// Whether the command is known to change nothing, and so needs no question.
async fn only_reads(session: &Session, call: &Call) -> bool {
    let name =
        |words: usize| call.command[..words.min(call.command.len())].join(" ").to_lowercase();
    if [name(1), name(2)].iter().any(|name| REPORTS.contains(&name.as_str())) {
        return true;
    }
    let description = session.call(&call.seed.address, &["COMMAND", "INFO", &name(1)]).await;
    let flags = description.map(|reply| to_json(&reply)[0][2].clone()).unwrap_or_default();
    flags.as_array().is_some_and(|flags| flags.contains(&json!("readonly")))
}

fn to_json(frame: &Frame) -> Value {
    match (frame, frame.as_bytes(), frame.as_array()) {
        (Frame::Integer(number), ..) => json!(number),
        (Frame::Error(error), ..) => json!({"error": error}),
        (Frame::Map(pairs), ..) => pairs.iter().flat_map(|(k, v)| [k, v]).map(to_json).collect(),
        (_, Some(bytes), _) => match str::from_utf8(bytes) {
            Ok(text) => json!(text),
            Err(_) => json!(bytes.escape_ascii().to_string()),
        },
        (_, _, Some(items)) => items.iter().map(to_json).collect(),
        _ => Value::Null,
    }
}
