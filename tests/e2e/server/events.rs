//! Keyspace notifications, and active expiry.

use super::*;

#[test]
fn only_the_chosen_classes_of_event_are_published() {
    let server = node(&["notify-keyspace-events KElg"]);
    let (mut subscriber, mut client) = (server.client(), server.client());
    subscriber.ok("PSUBSCRIBE __key*");
    check(&mut client, "SELECT 3 \n SET s v \n RPUSH l a \n LPOP l");
    for event in ["rpush", "lpop", "del"] {
        subscriber.expect_next(&format!("[pmessage, __key*, __keyspace@3__:l, {event}]"));
        subscriber.expect_next(&format!("[pmessage, __key*, __keyevent@3__:{event}, l]"));
    }
}

#[test]
fn keys_expire_unasked_on_a_master_and_through_it_on_a_replica() {
    let master = node(&["notify-keyspace-events Ex"]);
    let (replica, mut client, mut subscriber) =
        (replica_of(&master), master.client(), master.client());
    subscriber.ok("SUBSCRIBE __keyevent@0__:expired");
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    client.pipeline((0..500).map(|i| format!("SET {i} v PX 1")));
    check(&mut client, "SET kept v EX 1000 \n WAIT 2 300 \n DBSIZE => :501");
    client.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    (0..500).for_each(|_| assert!(show(&subscriber.read()).starts_with("[message, ")));
    master.wait_for_info("expired_keys", "500");
    wait_for("the deletions", || replica.client().integer("DBSIZE") == 1);
}
