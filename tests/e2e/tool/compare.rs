//! `standfast compare`, on so little data that only its working is tested, and no speed.

use super::tool;

/// The cells after the unit, in the row of a figure.
#[track_caller]
fn cells(table: &str, figure: &str) -> Vec<f64> {
    let row = table.lines().find(|line| line.starts_with(&format!("| {figure} |")));
    let cells = row.unwrap_or_else(|| panic!("no {figure} in {table}")).split('|').skip(3);
    cells.filter_map(|cell| cell.trim().parse().ok()).collect()
}

#[test]
fn a_program_that_is_no_server_is_refused() {
    tool("compare /no/such/server").fails_with("cannot run /no/such/server");
    tool("compare /bin/true").fails_with("does not answer --version as redis-server does");
}

#[test]
#[ignore = "needs redis-server"]
fn speed_and_memory_are_measured_on_both_and_drawn() {
    let dir = tempfile::tempdir().unwrap();
    let chart = dir.path().join("chart.svg");
    let options = "--keys 2000 --runs 1 --suites throughput,latency,threads";
    let table =
        tool(&format!("compare redis-server {options} --chart {}", chart.display())).succeeds();
    for figure in
        ["GET", "EVALSHA of a rate limiter", "Full sync of a replica", "A snapshot, worst"]
    {
        assert_eq!(cells(&table, figure).len(), 3, "{table}");
    }
    assert_eq!(cells(&table, "SET with a replica").len(), 4, "{table}");
    assert_eq!(cells(&table, "GET, 2 threads").len(), 1, "{table}");
    assert!(std::fs::read_to_string(chart).unwrap().contains(">PUBLISH to 50 subscribers<"));

    let table =
        tool("compare redis-server --keys 50000 --runs 1 --suites memory --only hash").succeeds();
    assert!(cells(&table, "A field of a hash of ten")[1] > 28.0, "{table}");
}

#[test]
#[ignore = "needs redis-server"]
fn writes_that_a_restart_loses_are_counted() {
    let table = tool("compare redis-server --runs 1 --suites failover --only restart").succeeds();
    for mode in ["Sentinel", "Cluster"] {
        let lost = cells(&table, &format!("{mode}, restart without data: lost"));
        assert!(matches!(lost[..], [_, 0.0, _]), "{table}");
    }
    assert!(cells(&table, "Sentinel, restart without data: lost")[2] >= 500.0, "{table}");
}
