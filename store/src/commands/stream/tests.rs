use standfast_core::resp::{Frame, Protocol};

use crate::Expired;
use crate::commands::testing::Store;

fn stream_of(entries: u64) -> Store {
    let mut store = Store::default();
    (1..=entries).for_each(|n| _ = store.run(&format!("xadd s {n} n {n}")));
    store
}

#[test]
fn ids_only_rise() {
    Store::default().check(
        "xadd s 0-0 a b => ERR The ID specified in XADD must be greater than 0-0
         xadd s nomkstream * a b => nil
         xadd s 0-* a b => 0-1
         xadd s * a b => 1000000-0
         xadd s * a b => 1000000-1
         xadd s 5-* a b => ERR The ID specified in XADD is equal or smaller than the target stream top item
         xadd s 1000000-18446744073709551615 a b => 1000000-18446744073709551615
         xadd s * a b => 1000001-0
         xadd s 1-x a b => ERR Invalid stream ID specified as stream command argument
         xadd s * a b c => ERR wrong number of arguments for 'xadd' command
         xsetid s 18446744073709551615-18446744073709551615 => OK
         xadd s * a b => ERR The stream has exhausted the last possible ID, unable to add more items",
    );
}

#[test]
fn ranges_cross_chunks_and_skip_deleted_entries() {
    stream_of(250).check(
        "xadd s 251 other x n y => 251-0
         xdel s 100 101 101 999 => 2
         xrange s 99 102 => [[99-0 [n 99]] [102-0 [n 102]]]
         xrevrange s (103-0 - count 2 => [[102-0 [n 102]] [99-0 [n 99]]]
         xrange s (250 + => [[251-0 [other x n y]]]
         xrange s 5 4 => []
         xrange s - + count 0 => nil
         xlen s => 249",
    );
}

#[test]
fn approximate_trimming_drops_whole_chunks_and_replicates_exactly() {
    let mut store = stream_of(350);
    store.effects();
    store.check(
        "xtrim s maxlen ~ 251 => 0
         xtrim s maxlen ~ 0 limit 150 => 100
         xadd s minid ~ 260 * a b => 1000000-0
         xtrim s minid 260 => 59
         xtrim s maxlen 1 limit 1 => ERR syntax error, LIMIT cannot be used without the special ~ option
         xtrim s maxlen 0 => 92
         exists s => 1",
    );
    assert_eq!(
        store.effects(),
        "[XTRIM s MAXLEN 250] [XADD s MAXLEN 151 1000000-0 a b] [XTRIM s MAXLEN 92] [XTRIM s MAXLEN 0]"
    );
}

#[test]
fn the_trimming_that_redis_masters_send_is_applied() {
    let mut store = stream_of(6);
    store.run("xgroup create s g 1");
    store.run("xreadgroup group g c count 3 streams s >");
    store.expired = Expired::Keep;
    store.check(
        "xack s g 3 => 1
         xtrim s maxlen = 0 limit 1 acked => 2
         xtrim s delref minid = 3 => 1
         xpending s g => [1 4-0 4-0 [[c 1]]]
         xackdel s g acked ids 2 4 5 => [1 -1]
         xdelex s acked ids 1 5 => [2]
         xdelex s ids 2 5 5 => [1 -1]
         xrange s - + => [[6-0 [n 6]]]",
    );
}

#[test]
fn ids_can_be_reused_after_the_last_id_is_set_back() {
    stream_of(3).check(
        "xdel s 3 => 1
         xsetid s 1 => ERR The ID specified in XSETID is smaller than current max_deleted_entry_id
         xsetid s 3 maxdeletedid 1 => OK
         xsetid s 1 => ERR The ID specified in XSETID is smaller than the target stream top item
         xsetid s 2 => OK
         xadd s 2-1 n x => 2-1
         xdel s 2-1 => 1",
    );
}

#[test]
fn a_blocked_read_pins_down_the_last_id() {
    let mut store = stream_of(2);
    store.journal.may_block = true;
    store.check("xread block 0 streams s t $ $ => nil");
    let retry = store.journal.block.take().unwrap().retry.unwrap();
    assert_eq!(retry.join(&b' '), b"xread block 0 streams s t 2-0 0-0");
    store.protocol = Protocol::Resp3;
    store.check("xread block 0 streams s t 1 0 => [s:[[2-0 [n 2]]]]");
    assert_eq!(store.journal.block, None);
}

#[test]
fn a_group_tracks_what_is_pending() {
    let mut store = stream_of(3);
    store.check(
        "xgroup create s streams 0 => OK
         xreadgroup group streams a count 2 streams s > => [[s [[1-0 [n 1]] [2-0 [n 2]]]]]
         xinfo groups s => [[name streams consumers 1 pending 2 last-delivered-id 2-0 entries-read 2 lag 1]]
         xdel s 1 => 1
         xreadgroup group streams a streams s 0 => [[s [[1-0 nil] [2-0 [n 2]]]]]
         xclaim s streams b 50 2 => []",
    );
    store.now.0 += 50;
    store.check(
        "xpending s streams idle 50 - + 9 a => [[1-0 a 50 1] [2-0 a 50 2]]
         xautoclaim s streams b 50 - count 1 => [2-0 [] [1-0]]
         xautoclaim s streams b 50 2 => [0-0 [[2-0 [n 2]]] []]
         xinfo consumers s streams => [[name a pending 0 idle 50 inactive 50] [name b pending 1 idle 0 inactive 0]]
         xgroup delconsumer s streams b => 1
         xpending s streams => [0 nil nil nil]",
    );
}

#[test]
fn a_read_that_fails_on_one_stream_changes_no_other() {
    let mut store = stream_of(1);
    store.run("xgroup create s g 0");
    let before = store.run("xinfo stream s full");
    store.effects();
    store.check(
        "xreadgroup group g c streams s t > > => NOGROUP No such key 't' or consumer group 'g' in XREADGROUP with GROUP option",
    );
    assert_eq!(store.run("xinfo stream s full"), before);
    assert_eq!(store.effects(), "");
}

#[test]
fn a_replica_of_a_group_ends_up_the_same() {
    let (mut master, mut replica) = (stream_of(5), Store::default());
    for line in [
        "xgroup create s g 0",
        "xreadgroup group g a count 3 streams s >",
        "xreadgroup group g b count 1 noack streams s >",
        "xreadgroup group g a count 1 streams s 0",
        "xdel s 2",
        "xautoclaim s g c 0 2",
        "xclaim s g b 0 5 force idle 7 lastid 5",
    ] {
        master.run(line);
    }
    let mut log = Vec::new();
    master.journal.effects.drain_into(&mut log, &mut Some(master.index));
    let mut rest = &log[..];
    while let Some((Frame::Array(words), len)) = Frame::parse(rest).unwrap() {
        let words: Vec<_> = words.iter().map(crate::commands::testing::render).collect();
        replica.run(&words.join(" "));
        rest = &rest[len..];
    }
    assert_eq!(replica.run("xinfo stream s full"), master.run("xinfo stream s full"));
    replica.check("xpending s g - + 9 => [[1-0 a 0 2] [3-0 c 0 2] [5-0 b 7 2]]");
}

#[test]
fn long_names_that_entries_share_are_dumped_and_restored_once() {
    let (mut store, name) = (Store::default(), "n".repeat(30_000));
    (store.settings.stream_node_max_bytes, store.settings.rdbcompression) = (0, false);
    for (id, name) in (1..=50).zip([&name, "other"].into_iter().chain([&*name; 48])) {
        store.run(&format!("xadd s {id} {name} v"));
    }
    store.check("xdel s 1 => 1");
    let dump = store.call(&[b"dump", b"s"]);
    let payload = dump.as_bytes().unwrap();
    store.call(&[b"restore", b"copy", b"0", payload]);
    assert!(store.run("xrange copy - +") == store.run("xrange s - +"));
    assert!(payload.len() < 32_000 && store.call(&[b"dump", b"copy"]) == dump);
}

#[test]
fn entries_that_are_trimmed_unread_leave_a_groups_lag() {
    let groups = |last, read, lag| {
        format!(
            "xinfo groups s => \
             [[name g consumers 1 pending 0 last-delivered-id {last} entries-read {read} lag {lag}]]"
        )
    };
    let mut store = Store::default();
    store.check(
        "xgroup create s g 0 mkstream => OK
         xadd s 1 n 1 => 1-0
         xreadgroup group g a noack streams s > => [[s [[1-0 [n 1]]]]]
         xadd s 2 n 2 => 2-0
         xadd s maxlen 1 3 n 3 => 3-0",
    );
    store.check(&groups("1-0", 1, 1));
    store.check("xreadgroup group g a noack streams s > => [[s [[3-0 [n 3]]]]]");
    store.check(&groups("3-0", 3, 0));
    store.check("xadd s maxlen 0 4 n 4 => 4-0");
    store.check(&groups("3-0", 3, 0));
}
