//! `deploy/prometheus` and `deploy/grafana`, with a real Prometheus. Grafana itself is not run:
//! this asks Prometheus what Grafana would.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Group, MARKUP, cluster, completed_failovers, hold_migration, in_repository, list};
use crate::harness::{Ports, Process, Server, http_get, wait_for, wait_for_some};

struct Prometheus {
    _process: Process,
    port: Ports,
    _dir: TempDir,
}

impl Prometheus {
    /// With our configuration, but at a quicker pace.
    fn start(deployments: [(&str, Vec<&Server>); 2]) -> Self {
        let (dir, port) = (TempDir::new().unwrap(), Ports::reserve(1));
        for file in ["prometheus.yml", "alerts.yml"] {
            let text = fs::read_to_string(in_repository("deploy/prometheus").join(file)).unwrap();
            fs::write(dir.path().join(file), text.replace("interval: 15s", "interval: 1s"))
                .unwrap();
        }
        let targets = deployments.map(|(job, servers)| {
            let targets = servers.iter().map(|it| format!("127.0.0.1:{}", it.port() + 1000));
            json!({ "targets": targets.collect::<Vec<_>>(), "labels": { "job": job } })
        });
        fs::create_dir(dir.path().join("targets")).unwrap();
        fs::write(dir.path().join("targets/test.yml"), json!(targets).to_string()).unwrap();
        let mut command = Command::new("prometheus");
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
        command.arg(format!("--web.listen-address=127.0.0.1:{}", port.first())).current_dir(&dir);
        let process = Process::spawn("Prometheus", command);
        wait_for("Prometheus", || {
            http_get(port.first(), "/-/ready").is_ok_and(|it| it.status == 200)
        });
        Self { _process: process, port, _dir: dir }
    }

    #[track_caller]
    fn ask(&self, path: &str, argument: &str) -> Value {
        let encoded: String = argument.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let mut reply =
            http_get(self.port.first(), &format!("/api/v1/{path}{encoded}")).unwrap().json();
        assert_eq!(reply["status"], "success", "{argument}: {reply}");
        reply["data"].take()
    }

    /// Whether a query gives any number.
    #[track_caller]
    fn has_data(&self, query: &str) -> bool {
        let result = &self.ask("query?query=", query)["result"];
        list(result).iter().any(|sample| sample["value"][1] != "NaN")
    }

    /// A dashboard's queries, with each of its variables set to all of its values.
    fn queries_of(&self, dashboard: &Value) -> Vec<String> {
        let mut variables = vec![("$__rate_interval".to_owned(), "1m".to_owned())];
        variables.push(("$__range".into(), "5m".into()));
        for variable in
            list(&dashboard["templating"]["list"]).iter().filter(|it| it["type"] == "query")
        {
            let query = fill(variable["query"].as_str().unwrap(), &variables);
            let arguments = query.strip_prefix("label_values(").and_then(|it| it.strip_suffix(')'));
            let (selector, label) = arguments.and_then(|it| it.rsplit_once(", ")).unwrap();
            let values = self.ask(&format!("label/{label}/values?match[]="), selector);
            assert!(!list(&values).is_empty(), "{query} has no values");
            let choices = list(&values).iter().map(|it| format!("\\Q{}\\E", it.as_str().unwrap()));
            let quoted = format!("{:?}", choices.collect::<Vec<_>>().join("|"));
            let name = format!("${}", variable["name"].as_str().unwrap());
            variables.push((name, quoted[1..quoted.len() - 1].to_owned()));
        }
        expressions(dashboard).into_iter().map(|query| fill(query, &variables)).collect()
    }
}

fn fill(query: &str, variables: &[(String, String)]) -> String {
    variables.iter().fold(query.to_owned(), |query, (name, value)| query.replace(name, value))
}

fn expressions(value: &Value) -> Vec<&str> {
    match value {
        Value::Array(items) => items.iter().flat_map(expressions).collect(),
        Value::Object(fields) => value["expr"]
            .as_str()
            .into_iter()
            .chain(fields.values().flat_map(expressions))
            .collect(),
        _ => Vec::new(),
    }
}

/// The metrics that a file of the repository names.
fn metrics_in(file: &str) -> BTreeSet<String> {
    let text = fs::read_to_string(in_repository(file)).unwrap();
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let is_metric = |word: &&str| word.starts_with("redis_") || word.starts_with("standfast_");
    let is_whole = |word: &&str| !word.ends_with('_') && *word != "redis_exporter";
    words.filter(is_metric).filter(is_whole).map(str::to_owned).collect()
}

#[test]
#[ignore = "needs prometheus"]
fn every_dashboard_query_has_data_and_every_alert_has_its_metrics() {
    let lines = ["sync-replication yes", "appendonly yes", "maxmemory 1gb"];
    let (mut group, mut cluster) = (Group::start(MARKUP, &lines), cluster(&[]));
    let prometheus = Prometheus::start([
        ("standfast", group.nodes.iter().chain(&group.sentinels).collect()),
        ("standfast-cluster", cluster.iter().collect()),
    ]);
    let work = |master: &Server| {
        master.client().pipeline(["SET {b}1 x EX 1000", "GET {b}1", "GET {b}2", "INCR {b}1"]);
    };
    work(&cluster[0]);
    wait_for("every daemon to be scraped", || prometheus.has_data("count(redis_up) == 12"));
    group.nodes[0].kill();
    cluster[2].kill();
    completed_failovers(&cluster[5], 1);
    hold_migration(&cluster[0], "0 99", &cluster[1]);
    let master = group.wait_for_failovers(1);

    let mut dashboards = 0;
    for file in fs::read_dir(in_repository("deploy/grafana/dashboards")).unwrap() {
        let dashboard = serde_json::from_slice(&fs::read(file.unwrap().path()).unwrap()).unwrap();
        let queries = prometheus.queries_of(&dashboard);
        assert!(queries.len() >= 10, "{} has {} queries", dashboard["title"], queries.len());
        for query in queries {
            wait_for(&format!("data for {query}"), || {
                [master, &cluster[0]].into_iter().for_each(work);
                prometheus.has_data(&query)
            });
        }
        dashboards += 1;
    }
    assert_eq!(dashboards, 3);

    for name in
        &metrics_in("deploy/prometheus/alerts.yml") | &metrics_in("docs/reference/metrics.md")
    {
        let query = format!("count({{__name__=~\"{name}(_count)?\"}})");
        wait_for(&format!("data for {name}"), || prometheus.has_data(&query));
    }
    let rules = wait_for_some("the alerts to notice the dead nodes and the failovers", || {
        let groups = prometheus.ask("rules", "")["groups"].take();
        let rules: Vec<_> =
            list(&groups).iter().flat_map(|it| list(&it["rules"])).cloned().collect();
        let alerts =
            |name| list(&rules.iter().find(|it| it["name"] == name).unwrap()["alerts"]).len();
        (alerts("StandfastDown") == 2 && alerts("StandfastFailover") == 2).then_some(rules)
    });
    rules.iter().for_each(|rule| assert_eq!(rule["health"], "ok", "{rule}"));
}

#[test]
#[ignore = "needs prometheus"]
fn promtool_accepts_the_configuration_and_every_alert_has_a_case() {
    for arguments in [["check", "config", "prometheus.yml"], ["test", "rules", "alerts.test.yml"]] {
        let mut command = Command::new("promtool");
        command.args(arguments).current_dir(in_repository("deploy/prometheus"));
        assert!(Process::spawn("promtool", command).wait_exit().success(), "{arguments:?}");
    }
    let names = |file: &str, key: &str| {
        let text = fs::read_to_string(in_repository("deploy/prometheus").join(file)).unwrap();
        let name = |line: &str| Some(line.split_once(key)?.1.split(',').next()?.to_owned());
        text.lines().filter_map(name).collect::<BTreeSet<_>>()
    };
    assert_eq!(names("alerts.yml", "- alert: "), names("alerts.test.yml", "alertname: "));
}
