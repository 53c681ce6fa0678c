use standfast_core::resp::Protocol;

use crate::commands::testing::Store;
use crate::{Expired, Sweeper};

#[test]
fn a_small_hash_keeps_its_order_and_goes_with_its_last_field() {
    let mut store = Store::default();
    store.check(
        "hset h b 1 a 2 => 2
         hset h b 33 c => ERR wrong number of arguments for 'hset' command
         hmset h b 33 => OK
         hsetnx h a 9 => 0
         hgetall h => [b 33 a 2]
         hscan h 0 match a novalues => [0 [a]]
         hmget h a x => [2 nil]
         hdel h a b x => 2
         exists h => 0",
    );
    assert_eq!(store.events(), "new hset hset hdel del keymiss");
}

#[test]
fn a_failed_increment_changes_nothing() {
    Store::default().check(
        "hincrbyfloat h f inf => ERR value is NaN or Infinity
         exists h => 0
         hincrby h n 9223372036854775807 => 9223372036854775807
         hincrby h n 1 => ERR increment or decrement would overflow
         hincrbyfloat h f 0.1 => 0.1
         hincrbyfloat h f 0.2 => 0.3
         hincrby h f 1 => ERR hash value is not an integer
         hvals h => [9223372036854775807 0.3]",
    );
}

#[test]
fn random_fields_come_in_pairs_in_resp3_and_are_bounded() {
    let mut store = Store::default();
    store.check("hset h a 1 => 1 \n hrandfield h -2 withvalues => [a 1 a 1]");
    store.protocol = Protocol::Resp3;
    store.check(
        "hrandfield h 5 withvalues => [[a 1]]
         hrandfield h -9223372036854775807 => ERR value is out of range",
    );
}

#[test]
fn only_setting_a_field_anew_clears_its_expiry() {
    Store::default().check(
        "hset h a 1 b 2 => 2
         hexpire h 10 xx fields 2 a x => [0 -2]
         hpexpire h 1500 fields 1 a => [1]
         hexpire h 1 gt fields 2 a b => [0 0]
         hincrby h a 1 => 2
         hsetex h keepttl fields 1 a 5 => 1
         httl h fields 2 a b => [2 -1]
         hset h a 1 => 0
         hpersist h fields 1 a => [-1]
         hsetex h fnx fields 2 a 1 c 1 => 0
         hgetex h ex 0 fields 1 a => [1]
         hgetdel h fields 2 b b => [2 nil]
         exists h => 0",
    );
}

#[test]
fn replicas_get_absolute_times_for_the_fields_that_changed() {
    let mut store = Store::default();
    store.check(
        "hsetex h ex 1 fields 1 a 1 => 1
         hincrbyfloat h a 0.5 => 1.5
         hexpire h 0 fields 2 a x => [2 -2]",
    );
    let expire = "[HPEXPIREAT h 1001000 FIELDS 1 a]";
    assert_eq!(
        store.effects(),
        format!("[HSET h a 1] {expire} [HSET h a 1.5] {expire} [HDEL h a]")
    );
}

/// A hash in each form, whose field `a` has expired and whose field `b` will in a second.
fn with_an_expired_field() -> [Store; 2] {
    [512, 0].map(|entries| {
        let mut store = Store::default();
        store.settings.hash_max_listpack_entries = entries;
        store.check("hsetex h px 10 fields 1 a 1 => 1 \n hsetex h ex 1 fields 1 b 2 => 1");
        store.now.0 += 11;
        _ = (store.effects(), store.events());
        store
    })
}

#[test]
fn a_master_deletes_expired_fields_when_read_and_when_sweeping() {
    for mut store in with_an_expired_field() {
        store.check("hlen h => 1");
        assert_eq!(store.effects(), "[HDEL h a]");
        store.now.0 += 1000;
        let mut sweeper = Sweeper::default();
        while sweeper.step(&mut store.db()).is_some() {}
        assert_eq!(store.effects(), "[HDEL h b]");
        assert_eq!(store.events(), "hexpired hexpired del");
        store.check("dbsize => 0");
    }
}

#[test]
fn a_replica_hides_expired_fields_but_keeps_them_for_its_master() {
    for mut store in with_an_expired_field() {
        store.expired = Expired::Hide;
        store.check(
            "hget h a => nil
             hgetall h => [b 2]
             hscan h 0 => [0 [b 2]]
             hrandfield h => b
             hrandfield h -3 => [b b b]",
        );
        assert_eq!(store.effects(), "");
        store.expired = Expired::Keep;
        store.check("hpersist h fields 1 a => [1] \n hget h a => 1");
    }
}

/// Later versions word these differently, so the differential test cannot hold them.
#[test]
fn a_bad_list_of_fields_is_refused_in_the_words_of_redis_8_2() {
    Store::default().check(
        "hset h a 1 => 1
         hexpire h 100 fields 1 a b => ERR The `numfields` parameter must match the number of arguments
         hexpireat h 4109000000 fields 3 a b => ERR The `numfields` parameter must match the number of arguments
         hpexpire h 100 lt fields a => ERR Parameter `numFields` should be greater than 0
         hgetex h 2 1 a => ERR Mandatory argument FIELDS is missing or not at the right position
         hsetex h fields 1 a 1 b => ERR wrong number of arguments for 'hsetex' command",
    );
}
