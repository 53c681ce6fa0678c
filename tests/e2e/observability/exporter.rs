//! Debian's redis_exporter works against our daemons, and finds what they say themselves.

use std::collections::BTreeSet;
use std::process::Command;

use super::metrics::{Scrape, Series};
use super::{Group, cluster};
use crate::harness::{Ports, Process, Server, http_get, wait_for};

/// What the exporter says of itself, and a setting that has no effect here.
const ONLY_THEIRS: [&str; 4] =
    ["redis_exporter_", "redis_last_key_groups_", "redis_target_", "redis_config_io_threads"];

/// The names that later releases than Debian's 1.45 give to fields of `INFO`.
const LATER: [&str; 18] = [
    "redis_acl_access_denied_",
    "redis_async_loading",
    "redis_client_output_buffer_limit_disconnections_total",
    "redis_client_query_buffer_limit_disconnections_total",
    "redis_evicted_clients_total",
    "redis_max_clients",
    "redis_mem_total_replication_buffers_bytes",
    "redis_memory_used_vm_total",
    "redis_net_repl_input_bytes_total",
    "redis_net_repl_output_bytes_total",
    "redis_number_of_functions",
    "redis_number_of_libraries",
    "redis_pubsub_clients",
    "redis_pubsubshard_channels",
    "redis_rdb_last_load_",
    "redis_rdb_saves_total",
    "redis_sentinel_master_config_epoch",
    "redis_sentinel_master_setting_",
];

/// How far the exporter's value may lie outside of ours from before and after it.
fn slack(name: &str) -> f64 {
    match name {
        // Its connection, and the buffers of each request.
        "redis_connected_clients" => 1.0,
        "redis_mem_fragmentation_ratio" => 0.5,
        "redis_memory_max_bytes" => 0.0,
        _ if ["redis_mem", "redis_alloc", "redis_client_recent"]
            .iter()
            .any(|it| name.starts_with(it)) =>
        {
            5e5
        }
        _ => 1e-6,
    }
}

/// The series on which the exporter and the daemon differ, if they are scraped now.
fn differences(server: &Server, exporter: u16) -> BTreeSet<(Series, &'static str)> {
    let before = Scrape::of(server);
    let theirs = http_get(exporter, &format!("/scrape?target={}", server.address())).unwrap();
    let (theirs, after) = (Scrape::parse(&theirs.body), Scrape::of(server));
    assert_eq!(theirs.sum("redis_up", &[]), 1.0);
    assert_eq!(theirs.sum("redis_exporter_last_scrape_error", &[]), 0.0);

    let is_sentinel = after.types.contains_key("redis_sentinel_masters");
    let is_among = |name: &str, prefixes: &[&str]| prefixes.iter().any(|it| name.starts_with(it));
    let mut differences = BTreeSet::new();
    for (series @ (name, _), &value) in &theirs.samples {
        let fault = match before.samples.get(series).zip(after.samples.get(series)) {
            // It lists empty databases even for a sentinel.
            _ if is_among(name, &ONLY_THEIRS) || (is_sentinel && name.starts_with("redis_db_")) => {
                continue;
            }
            None => "we lack it",
            _ if theirs.types.get(name) != after.types.get(name) => "its type differs",
            Some((&a, &b)) if value < a.min(b) - slack(name) || value > a.max(b) + slack(name) => {
                "its value differs"
            }
            Some(_) => continue,
        };
        differences.insert((series.clone(), fault));
    }
    let is_invented = |series @ (name, _): &&Series| {
        name.starts_with("redis_")
            && !theirs.samples.contains_key(series)
            && !is_among(name, &LATER)
    };
    differences
        .extend(before.samples.keys().filter(is_invented).map(|it| (it.clone(), "it lacks it")));
    differences
}

#[test]
#[ignore = "needs prometheus-redis-exporter"]
fn names_labels_types_and_values_agree() {
    let lines = ["appendonly yes", "enable-debug-command yes", "latency-monitor-threshold 10"];
    let (group, cluster) = (Group::start("main", &lines), cluster(&[]));
    for master in [&group.nodes[0], &cluster[0]] {
        let work =
            ["SET {b}1 x EX 1000", "GET {b}1", "GET {b}2", "INCR {b}1", "GET", "DEBUG SLEEP 0.03"];
        master.client().pipeline(work.into_iter().chain([
            "EVAL \"return 1\" 0",
            "SELECT 3",
            "SET {b}3 x",
        ]));
    }
    let port = Ports::reserve(1);
    let mut command = Command::new("prometheus-redis-exporter");
    command.args(["-redis.addr=", "-redis-only-metrics", "-include-system-metrics"]);
    command.arg(format!("-web.listen-address=127.0.0.1:{}", port.first()));
    let exporter = Process::spawn("the exporter", command);
    wait_for("the exporter to listen", || http_get(port.first(), "/health").is_ok());

    for server in [&group.nodes[0], &group.nodes[1], &group.sentinels[0], &cluster[0], &cluster[3]]
    {
        // A figure may go there and back between our two scrapes, but not each time.
        let rounds = (0..10).map(|_| differences(server, port.first()));
        let lasting = rounds.reduce(|lasting, now| &lasting & &now).unwrap();
        assert!(lasting.is_empty(), "on {}: {lasting:?}", server.address());
    }
    // It asks a sentinel for `LATENCY` too, which Redis's do not have either.
    let is_error = |line: &str| line.contains("level=error") && !line.contains("command 'LATENCY'");
    assert!(!exporter.output().lines().any(is_error), "{}", exporter.output());
}
