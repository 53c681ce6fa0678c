//! Real applications, unchanged. RQ's test is with the sentinels'.

use crate::harness::{Product, Server, contents, python};

#[test]
#[ignore = "needs BullMQ and redis-server"]
fn bullmq_runs_its_jobs_and_a_redis_replica_follows() {
    let master = Server::node(Product::Standfast, &[]);
    let replica = Server::node(Product::Redis7, &[&master.replicaof()]);
    replica.wait_for_info("master_link_status", "up");
    python("bullmq_jobs.py", &[&master.port().to_string()]);

    let mut client = master.client();
    client.ok("SET mark 1");
    client.expect("WAIT 1 0", ":1");
    assert_eq!(contents(&replica), contents(&master));
}
