//! `/metrics`.

use std::collections::BTreeMap;

use super::{Group, MARKUP, get, node_among};
use crate::harness::Product::Standfast;
use crate::harness::{Server, show, wait_for};

/// A sample's name and labels. As in Prometheus, an empty label is no label.
pub(super) type Series = (String, BTreeMap<String, String>);

/// Prometheus's text format, read strictly.
#[derive(Default)]
pub(super) struct Scrape {
    pub(super) samples: BTreeMap<Series, f64>,
    /// By the name of each family.
    pub(super) types: BTreeMap<String, String>,
}

impl Scrape {
    pub(super) fn of(server: &Server) -> Self {
        Self::parse(&server.http_get("/metrics").body)
    }

    pub(super) fn parse(text: &str) -> Self {
        let mut scrape = Self::default();
        for line in text.lines().filter(|line| !line.starts_with("# HELP ")) {
            let (subject, last) = line.rsplit_once(' ').unwrap();
            let is_new = match subject.strip_prefix("# TYPE ") {
                Some(family) => scrape.types.insert(family.into(), last.into()).is_none(),
                None => scrape.samples.insert(series(subject), last.parse().unwrap()).is_none(),
            };
            assert!(is_new, "{subject} comes twice");
        }
        scrape
    }

    /// Over the samples of a name that have these labels, of which there must be some.
    #[track_caller]
    pub(super) fn sum(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let is_wanted = |(found, all): &Series| {
            found == name
                && labels.iter().all(|&(key, value)| all.get(key).is_some_and(|it| it == value))
        };
        let values = self.samples.iter().filter(|(series, _)| is_wanted(series));
        values.map(|(_, value)| *value).reduce(|a, b| a + b).unwrap_or_else(|| panic!("no {name}"))
    }
}

fn series(text: &str) -> Series {
    let (name, mut rest) = text.split_once('{').unwrap_or((text, "}"));
    let mut labels = BTreeMap::new();
    while rest != "}" {
        let (key, quoted) = rest.trim_start_matches(',').split_once('=').unwrap();
        // A label's escapes are a few of JSON's.
        let mut values = serde_json::Deserializer::from_str(quoted).into_iter::<String>();
        labels.insert(key.to_owned(), values.next().unwrap().unwrap());
        rest = &quoted[values.byte_offset()..];
    }
    labels.retain(|_, value| !value.is_empty());
    (name.to_owned(), labels)
}

#[test]
fn a_commands_histogram_counts_each_call_in_its_bucket() {
    let node = Server::node(Standfast, &["enable-debug-command yes"]);
    let mut client = node.client();
    client.pipeline(["GET key"; 500]);
    client.ok("DEBUG SLEEP 0.1");
    let scrape = Scrape::of(&node);
    let figure = |part: &str, labels: &[_]| {
        scrape.sum(&format!("standfast_command_duration_seconds_{part}"), labels)
    };
    assert_eq!(figure("count", &[("cmd", "get")]), 500.0);
    assert_eq!(figure("bucket", &[("cmd", "get"), ("le", "+Inf")]), 500.0);
    assert_eq!(figure("bucket", &[("cmd", "debug"), ("le", "0.067108864")]), 0.0);
    assert_eq!(figure("bucket", &[("cmd", "debug"), ("le", "+Inf")]), 1.0);
    assert!(figure("sum", &[("cmd", "debug")]) >= 0.1);
}

#[test]
fn a_replicas_lag_and_syncs_are_measured() {
    let master = Server::node(Standfast, &[]);
    let mut replica = Server::node(Standfast, &[&master.replicaof()]);
    replica.wait_for_info("master_link_status", "up");
    master.client().ok("CLIENT KILL TYPE replica");
    let syncs = |kind| Scrape::of(&master).sum("standfast_replica_syncs_total", &[("kind", kind)]);
    wait_for("the replica to continue", || syncs("partial") == 1.0);
    assert_eq!(syncs("full"), 1.0);
    let replicas = || get(&master, "/v1/status")["replication"]["replicas"].take();
    wait_for("it to be online", || replicas()[0]["state"] == "online");

    let address = replica.address();
    let lag = |unit: &str| {
        Scrape::of(&master).sum(&format!("standfast_replica_lag_{unit}"), &[("replica", &address)])
    };
    replica.freeze();
    master.client().ok("SETRANGE key 0 written-meanwhile");
    wait_for("the lag to grow", || lag("seconds") > 1.0 && lag("bytes") > 17.0);
    replica.thaw();
    wait_for("the lag to go", || lag("seconds") == 0.0 && lag("bytes") == 0.0);
}

#[test]
fn clients_cannot_add_series_without_bound() {
    let node = Server::node(Standfast, &[]);
    let mut client = node.client();
    let mut series_after = |numbers: std::ops::Range<u32>| {
        let invent = |n| [format!("NO{n}"), format!("EVAL \"return {{err='E{n} x'}}\" 0")];
        client.pipeline(numbers.flat_map(invent));
        Scrape::of(&node).samples.len()
    };
    assert_eq!(series_after(0..200), series_after(200..400));
}

#[test]
fn a_large_cluster_has_no_more_series_than_a_small_one() {
    let [small, large] = [3, 500].map(|shards| Scrape::of(&node_among(shards)));
    assert_eq!(large.sum("standfast_cluster_nodes", &[]), 1000.0);
    // A command's series come with its first call, and `PING` may have been refused while loading.
    let count = |scrape: &Scrape| {
        let is_of_calls = |label: &String| label == "cmd" || label == "err";
        scrape.samples.keys().filter(|(_, labels)| !labels.keys().any(is_of_calls)).count()
    };
    assert_eq!(count(&small), count(&large));
}

#[test]
fn a_groups_name_stays_a_label() {
    let group = Group::start(MARKUP, &[]);
    let (scrape, name) = (Scrape::of(&group.sentinels[0]), [("master_name", MARKUP)]);
    assert_eq!(scrape.sum("redis_sentinel_master_ok_slaves", &name), 2.0);
    assert_eq!(scrape.sum("standfast_sentinel_can_fail_over", &name), 1.0);
}

/// A script excludes all commands. A reader that had to do the same would never get its turn.
#[test]
fn no_route_needs_commands_to_stand_still() {
    let node = Server::node(Standfast, &["busy-reply-threshold 10"]);
    let mut runner = node.client();
    runner.send("EVAL \"while true do end\" 0");
    wait_for("the script to run", || show(&node.client().call("PING")).starts_with("-BUSY"));
    for path in ["/metrics", "/v1/status", "/v1/topology", "/v1/events", "/v1/role/master"] {
        assert_eq!(node.http_get(path).status, 200, "{path}");
    }
    node.client().ok("SCRIPT KILL");
}

#[test]
fn time_without_latency_tracking_stays_out_of_the_histogram() {
    let server = Server::node(Standfast, &[]);
    let histogram = || {
        let body = server.http_get("/metrics").body;
        let is_wanted =
            |line: &&str| line.starts_with("standfast_command_") && line.contains("\"keys\"");
        body.lines().filter(is_wanted).map(str::to_owned).collect::<Vec<_>>()
    };
    server.client().pipeline(["KEYS *", "CONFIG SET latency-tracking no"]);
    let before = histogram();
    server.client().ok("KEYS *");
    assert!(!before.is_empty() && histogram() == before);
}
