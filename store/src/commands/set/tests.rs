use std::collections::HashSet;

use crate::commands::testing::Store;

#[test]
fn integers_are_in_order_until_another_member_comes() {
    Store::default().check(
        "sadd s 10 -1 2 2 => 3
         smembers s => [-1 2 10]
         sadd s 01 => 1
         smismember s 1 01 10 => [0 1 1]
         sscan s 0 match *0* => [0 [10 01]]",
    );
}

#[test]
fn a_missing_set_is_empty_but_another_type_is_an_error() {
    Store::default().check(
        "sadd a 1 2 3 => 3
         sadd b 2 3 4 => 3
         set text x => OK
         sunion a none b => [1 2 3 4]
         sdiff a none b => [1]
         sdiff a a => []
         sintercard 2 a b limit 1 => 1
         sinter none text => WRONGTYPE Operation against a key holding the wrong kind of value
         smove a text 1 => WRONGTYPE Operation against a key holding the wrong kind of value
         smove a b 1 => 1
         sinterstore text a b => 2
         sinterstore text a none => 0
         exists text => 0",
    );
}

#[test]
fn a_difference_takes_many_sets_into_account() {
    let mut store = Store::default();
    let keys: Vec<_> = (0..20).map(|n| n.to_string()).collect();
    keys.iter().for_each(|key| _ = store.run(&format!("sadd {key} {key}")));
    let keys = keys.join(" ");
    store.check(&format!("sadd all 99 {keys} => 21 \n sdiff all {keys} => [99]"));
}

#[test]
fn replicas_remove_the_members_that_were_popped() {
    let mut store = Store::default();
    store.check("sadd s a b c => 3 \n spop s 0 => []");
    store.effects();
    let popped = store.run("spop s");
    store.run("spop s 5");
    assert_eq!(store.effects(), format!("[SREM s {popped}] [DEL s]"));
}

#[test]
fn a_positive_count_never_repeats_a_member() {
    let mut store = Store::default();
    (0..900).for_each(|n| _ = store.run(&format!("sadd s {n}")));
    for count in [200, 800, 2_000] {
        let picks = store.run(&format!("srandmember s {count}"));
        let distinct: HashSet<_> = picks.trim_matches(['[', ']']).split(' ').collect();
        assert_eq!(distinct.len(), count.min(900));
    }
}

#[test]
fn repeats_are_limited_in_number_and_in_size() {
    let mut store = Store::default();
    store.settings.proto_max_bulk_len = 1_000;
    store.check(
        "srandmember s -9223372036854775807 => []
         sadd s a => 1
         srandmember s -2 => [a a]
         srandmember s -1000 => ERR value is out of range
         srandmember s -9223372036854775807 => ERR value is out of range",
    );
}
