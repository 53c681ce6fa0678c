//! `check` and `info`, which only look.

use std::process::ExitCode;

use serde_json::{Value, json};
use standfast_cluster::admin::{self, KeyCounts, Node, Session, Topology};
use standfast_core::address::Address;
use standfast_core::slot::Slot;

use crate::output::{exit_code, or_dash, print_json, print_table, say};

pub(super) async fn check(
    session: &Session,
    seed: &Address,
    count_keys: bool,
    json: bool,
) -> anyhow::Result<ExitCode> {
    let topology = session.survey_settled(seed).await?;
    let counts = if count_keys { session.count_keys(&topology).await? } else { KeyCounts::new() };
    let (problems, warnings) = (admin::problems(&topology, &counts), admin::warnings(&topology));
    let ok = problems.is_empty();
    if json {
        let nodes: Vec<_> = topology.by_shard().into_iter().map(describe).collect();
        let problems = problems.iter().map(|problem| {
            let mut described = json!(problem);
            described["message"] = json!(problem.to_string());
            described["remedy"] = json!(problem.remedy());
            described
        });
        let problems: Vec<_> = problems.collect();
        print_json(&json!({"ok": ok, "nodes": nodes, "problems": problems, "warnings": warnings}));
        return Ok(exit_code(ok));
    }
    let rows = topology.by_shard().into_iter().map(|node| row(&topology, node));
    print_table(["ADDRESS", "ID", "ROLE", "KEYS", "SERVES"], rows);
    say!("");
    warnings.iter().for_each(|warning| say!("Warning: {warning}"));
    problems.iter().for_each(|problem| say!("Problem: {problem}; {}", problem.remedy()));
    if ok {
        say!("OK: all {} slots are served, and all nodes agree on their owners.", Slot::COUNT);
    }
    Ok(exit_code(ok))
}

pub(super) async fn info(
    session: &Session,
    seed: &Address,
    json: bool,
) -> anyhow::Result<ExitCode> {
    let topology = session.survey(seed).await?;
    let replicas = |master| topology.replicas(master).filter(|node| node.is_reachable()).count();
    let keys = topology.masters().filter_map(Node::keys).fold(0, u64::saturating_add);
    let slots: usize = topology.masters().map(|master| master.slots.len()).sum();
    let silent = topology.masters().filter(|master| !master.slots.is_empty());
    let silent: Vec<_> = silent.filter_map(|master| master.info.as_ref().err()).collect();
    if json {
        let masters = topology.masters().map(|master| {
            let mut described = describe(master);
            described["replicas"] = json!(replicas(master));
            described
        });
        let masters: Vec<_> = masters.collect();
        let ok = silent.is_empty();
        print_json(&json!({"ok": ok, "masters": masters, "keys": keys, "slot_count": slots}));
    } else {
        let rows = topology.masters().map(|master| {
            let (id, slots) = (master.peer.id.to_string(), master.slots.len().to_string());
            [master.to_string(), id, or_dash(master.keys()), slots, replicas(master).to_string()]
        });
        print_table(["MASTER", "ID", "KEYS", "SLOTS", "REPLICAS"], rows);
        say!("\n{keys} keys in {slots} slots on {} masters.", topology.masters().count());
        silent.iter().for_each(|why| say!("Problem: {why}, so its keys are not counted"));
    }
    Ok(exit_code(silent.is_empty()))
}

fn describe(node: &Node) -> Value {
    json!({
        "id": node.peer.id.as_str(),
        "address": node.to_string(),
        "role": node.role(),
        "master": node.master.map(|id| id.to_string()),
        "reachable": node.is_reachable(),
        "keys": node.keys(),
        "slots": node.slots,
        "slot_count": node.slots.len(),
    })
}

fn row(topology: &Topology, node: &Node) -> [String; 5] {
    let serves = match node.master {
        Some(id) => format!("copy of {}", topology.get(id).map_or(id.to_string(), Node::to_string)),
        None if node.slots.is_empty() => "no slots".into(),
        None => node.slots.describe(),
    };
    [node.to_string(), node.peer.id.to_string(), node.role().into(), or_dash(node.keys()), serves]
}
