//! A master whose process runs, and which answers no client.

use super::Cluster;
use crate::harness::Product::Standfast;
use crate::harness::{show, wait_for};

const LINES: [&str; 2] = ["enable-debug-command yes", "busy-reply-threshold 100"];

fn impatient_cluster() -> Cluster {
    let cluster = Cluster::start(&[Standfast; 4], &LINES);
    cluster[0].client().ok("CONFIG SET cluster-node-timeout 1000");
    cluster
}

#[test]
fn a_hung_master_is_replaced_and_acknowledges_no_write_on_waking() {
    let cluster = impatient_cluster();
    let (mut sleeper, mut writer) = (cluster[0].client(), cluster[0].client());
    sleeper.send("DEBUG SLEEP 6");
    cluster[3].wait_for_info("role", "master");
    writer.send("SET {b} late");
    assert_eq!(cluster[0].http_get("/readyz").status, 503);
    writer.expect_next(&format!("-MOVED 3300 {}", cluster[3].address()));
    cluster.wait_until_settled();
}

#[test]
fn a_busy_script_makes_a_master_unready_and_starts_no_failover() {
    let cluster = impatient_cluster();
    let mut client = cluster[0].client();
    let script = "local t = redis.call('time')[1] while redis.call('time')[1] - t < 5 do end";
    client.send(&format!("EVAL \"{script}\" 0"));
    wait_for("it to be unready", || cluster[0].http_get("/readyz").status == 503);
    client.read();
    assert_eq!(show(&client.call("SET {b} 1")), "OK");
    assert_eq!(cluster[3].client().info("role"), "slave");
}
