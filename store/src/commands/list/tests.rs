use std::time::Duration;

use crate::commands::testing::Store;

#[test]
fn indexes_count_from_either_end_in_either_form() {
    for size in [-2, 2] {
        let mut store = Store::default();
        store.settings.list_max_listpack_size = size;
        store.check(
            "rpush l a b a c a => 5
             lpos l a rank -2 count 0 => [2 0]
             lpos l c maxlen 3 => nil
             linsert l after c d => 6
             lset l -1 z => OK
             lset l 6 z => ERR index out of range
             lrem l -1 a => 1
             lrange l -100 100 => [a b c d z]
             ltrim l 1 -2 => OK
             lindex l -3 => b
             rpop l 2 => [d c]
             ltrim l 1 0 => OK
             lpushx l a => 0",
        );
    }
}

#[test]
fn a_move_to_another_type_loses_nothing() {
    let mut store = Store::default();
    store.check(
        "rpush l a b => 2
         set text x => OK
         lmove l text left left => WRONGTYPE Operation against a key holding the wrong kind of value
         lmove l l left right => a
         lmove l l left left => b
         lpop l => b",
    );
    store.events();
    store.check("rpoplpush l m => a");
    assert_eq!(store.events(), "new lpush rpop del");
}

#[test]
fn a_blocking_command_waits_only_when_there_is_nothing() {
    let mut store = Store::default();
    store.journal.may_block = true;
    store.check("blpop a b 0.5 => nil");
    let block = store.journal.block.take().unwrap();
    assert_eq!((block.keys.len(), block.timeout), (2, Some(Duration::from_millis(500))));
    store.check(
        "rpush b 1 2 3 4 => 4
         blpop a b 0 => [b 1]
         blmove b c right left 0 => 4
         blmpop 0 2 a b right count 9 => [b [3 2]]",
    );
    assert_eq!(store.journal.block, None);
    assert_eq!(store.effects(), "[rpush b 1 2 3 4] [lpop b] [LMOVE b c right left] [rpop b 2]");
}
