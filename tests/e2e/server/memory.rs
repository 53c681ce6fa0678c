//! `maxmemory`, and the figures about memory.

use super::*;

const OOM: &str = "-OOM command not allowed when used memory > 'maxmemory'.";

/// Writes values of 10 kB.
fn fill(client: &mut Client, count: usize, options: &str) {
    let value = "v".repeat(10_000);
    let replies = client.pipeline((0..count).map(|i| format!("SET key:{i} {value} {options}")));
    assert!(replies.iter().all(|reply| show(reply) == "OK"));
}

fn leave_room(client: &mut Client, bytes: u64) -> u64 {
    let limit = figure(client, "used_memory") + bytes;
    client.ok(&format!("CONFIG SET maxmemory {limit}"));
    limit
}

#[test]
fn a_full_node_refuses_growth_in_transactions_too_but_reads_and_deletes() {
    let server = node(&["maxmemory-policy volatile-lru"]);
    let (mut client, mut queued) = (server.client(), server.client());
    check(&mut queued, "SET k v \n MULTI \n SET other v");
    check(&mut client, &format!("CONFIG SET maxmemory 1 \n SET k w => {OOM} \n GET k => v"));
    check(&mut client, &format!("DEL k => :1 \n MULTI \n GET k => {OOM} \n DISCARD"));
    client.expect_error("EVAL \"redis.call('set', 'k', 'w')\" 0", "OOM");
    queued.expect_error("EXEC", "EXECABORT Transaction discarded because of: OOM");
    check(&mut client, "CONFIG SET maxmemory 0 \n SET k w => OK");
}

#[test]
fn every_evicting_policy_keeps_the_node_within_its_limit() {
    let server = node(&[]);
    let mut client = server.client();
    let limit = leave_room(&mut client, 3 << 20);
    for scope in ["allkeys", "volatile"] {
        for order in
            ["lru", "lfu", "random", "ttl"].iter().take(3 + usize::from(scope != "allkeys"))
        {
            check(&mut client, &format!("FLUSHALL \n CONFIG SET maxmemory-policy {scope}-{order}"));
            client.ok("CONFIG RESETSTAT");
            fill(&mut client, 400, "EX 1000");
            wait_for("room", || figure(&mut client, "used_memory") <= limit + 100_000);
            let (kept, evicted) = (client.integer("DBSIZE"), figure(&mut client, "evicted_keys"));
            assert!(kept > 100 && evicted > 50, "{scope}-{order}: {kept} kept, {evicted} evicted");
        }
    }
}

#[test]
fn evictions_wait_for_a_pause_and_reach_replicas_and_subscribers() {
    let master = node(&["maxmemory-policy allkeys-lru", "notify-keyspace-events Ee"]);
    let (replica, mut client, mut subscriber) =
        (replica_of(&master), master.client(), master.client());
    replica.client().ok("CONFIG SET maxmemory 1 maxmemory-policy allkeys-lru");
    subscriber.ok("SUBSCRIBE __keyevent@0__:evicted");
    check(&mut client, "SET k v \n CLIENT PAUSE 600000 WRITE \n CONFIG SET maxmemory 1");
    // Time for the housekeeping to do what it must not.
    check(&mut client, "WAIT 2 300 \n GET k => v");
    wait_until_identical(&master, &replica);
    client.ok("CLIENT UNPAUSE");
    subscriber.expect_next("[message, __keyevent@0__:evicted, k]");
    wait_until_identical(&master, &replica);
    assert_eq!(figure(&mut replica.client(), "evicted_keys"), 0);
    assert!(master.http_get("/metrics").body.contains("redis_evicted_keys_total 1\n"));
}

#[test]
fn what_a_stalled_replica_has_not_taken_costs_no_keys() {
    let master = node(&["maxmemory-policy allkeys-lru"]);
    let (mut replica, mut client) = (replica_of(&master), master.client());
    leave_room(&mut client, 8 << 20);
    replica.freeze();
    (0..30).for_each(|_| fill(&mut client, 100, ""));
    assert!(figure(&mut client, "mem_not_counted_for_evict") > 8 << 20);
    assert_eq!(figure(&mut client, "evicted_keys"), 0);
}

#[test]
#[cfg(target_os = "linux")]
fn memory_is_counted_and_returns_to_the_system_after_a_flush() {
    let server = node(&[]);
    let mut client = server.client();
    let [used, resident] = ["used_memory", "used_memory_rss"].map(|f| figure(&mut client, f));
    client.ok("DEBUG POPULATE 10000 key 10000");
    let grown = figure(&mut client, "used_memory") - used;
    assert!((100_000_000..110_000_000).contains(&grown), "{grown}");
    assert!(figure(&mut client, "used_memory_rss") > grown);
    assert!((10_000..10_100).contains(&client.integer("MEMORY USAGE key:1")));
    assert_eq!(client.map("MEMORY STATS")["keys.count"], ":10000");
    client.ok("FLUSHALL");
    wait_for("the memory", || figure(&mut client, "used_memory_rss") < resident + grown / 2);
    expect_within(&mut client, "MEMORY DOCTOR", "at the peak");
    expect_within(&mut client, "MEMORY MALLOC-STATS", "mimalloc");
    client.expect("MEMORY PURGE", "OK");
}

#[test]
fn the_client_with_large_buffers_is_closed_unless_it_is_exempt() {
    let server = node(&["maxmemory-clients 1mb"]);
    let (mut exempt, mut greedy) = (server.client(), server.client());
    let unfinished = format!("*2\r\n$4\r\nECHO\r\n$2000000\r\n{}", "x".repeat(2_000_000));
    exempt.ok("CLIENT NO-EVICT ON");
    _ = std::io::Write::write_all(greedy.stream(), unfinished.as_bytes());
    greedy.expect_closed();
    let mut bystander = server.client();
    assert_eq!(figure(&mut bystander, "evicted_clients"), 1);
    exempt.send_raw(unfinished);
    bystander.expect_closed();
    exempt.send_raw("\r\n");
    assert_eq!(show(&exempt.read()).len(), 2_000_000);
}

#[test]
fn a_cluster_node_counts_its_memory_too() {
    let server = Server::cluster(Product::Standfast, &[]);
    assert!(figure(&mut server.client(), "used_memory") > 100_000);
}

#[test]
fn restore_sets_the_idle_time_or_the_frequency() {
    let server = node(&["lfu-decay-time 0"]);
    let mut client = server.client();
    client.ok("SET k v");
    let payload = standfast_core::words::quote(client.ok("DUMP k").as_bytes().unwrap());
    client.ok(&format!("RESTORE a 0 {payload} IDLETIME 5000"));
    assert!((5000..5100).contains(&client.integer("OBJECT IDLETIME a")));
    client.ok("CONFIG SET maxmemory-policy allkeys-lfu");
    check(&mut client, &format!("RESTORE b 0 {payload} FREQ 200 \n OBJECT FREQ b => :200"));
}
