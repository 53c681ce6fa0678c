//! Masters without `sync-replication` that are cut off from their group, or have lost their disk.

use std::fs;

use super::{Deployment, Extras, OURS};
use crate::harness::{Server, show, wait_for};

#[test]
fn a_master_is_not_offered_once_its_replicas_are_as_silent_as_its_sentinels() {
    let sentinel_lines = &["sentinel down-after-milliseconds main 1000"];
    let mut deployment =
        Deployment::with(&OURS, &OURS, Extras { sentinel_lines, ..Extras::default() });
    deployment.wait_until_watched();
    let (master, replicas) = deployment.nodes.split_first_mut().unwrap();
    let role = || master.http_get("/v1/role/master");
    deployment.sentinels.iter_mut().for_each(Server::kill);
    let uptime = || master.client().info("uptime_in_seconds").parse::<u64>().unwrap();
    let later = uptime() + 3;
    wait_for("the sentinels to be missed", || {
        assert_eq!(role().status, 200);
        uptime() >= later
    });
    replicas.iter_mut().for_each(Server::freeze);
    wait_for("the master to step back", || role().status == 503);
    assert!(role().body.starts_with("cut off"));
    assert_eq!(master.http_get("/readyz").status, 200);
    replicas.iter_mut().for_each(Server::thaw);
    wait_for("the master to be offered again", || role().status == 200);
}

#[test]
fn a_master_that_has_lost_its_disk_acknowledges_no_write_that_is_then_lost() {
    for is_replaced in [false, true] {
        let mut deployment = Deployment::forgetful(&OURS, &OURS, &["protected-mode no"]);
        let config = fs::read(deployment.nodes[0].config()).unwrap();
        deployment.nodes[0].kill();
        if is_replaced {
            for sentinel in &deployment.sentinels {
                sentinel.client().ok("SENTINEL SET main down-after-milliseconds 500");
            }
            let successor = deployment.wait_for_successor(0);
            deployment.wait_until_followed(successor);
        }
        let old = &mut deployment.nodes[0];
        fs::remove_dir_all(old.dir()).unwrap();
        fs::create_dir(old.dir()).unwrap();
        fs::write(old.config(), config).unwrap();
        old.start();
        // A sentinel's order closes the connections of clients.
        let reply = old.try_call("SET key lost").map(|reply| show(&reply));
        assert_ne!(reply.as_deref(), Some("OK"), "replaced: {is_replaced}");
        let successor = deployment.wait_for_successor(0);
        deployment.assert_everywhere(successor, "old");
    }
}
