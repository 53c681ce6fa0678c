//! With several threads at work, nothing is ever seen half done, on a master or on its replica.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::*;

const ACCOUNTS: &str = "a b c d e f";
/// It declares no keys, so only excluding everything else makes it atomic.
const TRANSFER: &str =
    "redis.call('decrby', ARGV[1], ARGV[3]) redis.call('incrby', ARGV[2], ARGV[3])";

/// Requests that change two keys, and keep the sum of all accounts at zero and the twins equal.
fn change(random: &mut fastrand::Rng) -> Vec<String> {
    let mut account = || random.choice(ACCOUNTS.split(' ').collect::<Vec<_>>()).unwrap();
    let (from, to, n) = (account(), account(), random.u8(..));
    match random.u8(..4) {
        0 => vec![format!("MSET twin1 {n} twin2 {n}")],
        1 => vec![format!("SMOVE set{} set{} token", n % 2, 1 - n % 2)],
        2 => vec![format!("EVAL \"{TRANSFER}\" 0 {from} {to} {n}")],
        _ => ["MULTI", &format!("DECRBY {from} {n}"), &format!("INCRBY {to} {n}"), "EXEC"]
            .map(str::to_owned)
            .into(),
    }
}

fn audit(client: &mut Client) {
    let balances = client.list(&format!("MGET {ACCOUNTS}"));
    let sum: i64 = balances.iter().filter_map(|balance| balance.parse::<i64>().ok()).sum();
    assert_eq!(sum, 0, "{balances:?}");
    let twins = client.list("MGET twin1 twin2");
    assert_eq!(twins[0], twins[1]);
    client.expect("EXISTS set0 set1", ":1");
}

#[test]
fn concurrent_changes_are_atomic_and_the_replica_ends_identical() {
    let master = node(&[]);
    master.client().ok("SADD set0 token");
    let (replica, done) = (replica_of(&master), AtomicBool::new(false));
    std::thread::scope(|scope| {
        for mut auditor in [master.client(), replica.client()] {
            let done = &done;
            scope.spawn(move || {
                while !done.load(Relaxed) {
                    audit(&mut auditor);
                }
            });
        }
        let writers = [1, 2, 3, 4].map(|seed| {
            let (mut client, mut random) = (master.client(), fastrand::Rng::with_seed(seed));
            scope.spawn(move || client.pipeline((0..2000).flat_map(|_| change(&mut random))))
        });
        let outcomes = writers.map(|writer| writer.join());
        done.store(true, Relaxed);
        let mut replies = outcomes.into_iter().flat_map(Result::unwrap);
        assert_eq!(replies.find(|reply| show(reply).starts_with('-')), None);
    });
    audit(&mut master.client());
    wait_until_identical(&master, &replica);
}
