//! The harness's checks must be able to fail, or the tests that rest on them prove nothing.

use crate::harness::{Product, Route, Server, Writer, contents, wait_for};

#[test]
#[ignore = "needs redis-server"]
fn a_lost_write_is_noticed() {
    let mut server = Server::node(Product::Redis7, &["save \"\""]);
    let writer = Writer::start(Route::nodes([&server]));
    writer.wait_for_more(5);
    let writes = writer.stop();
    writes.assert_none_lost(Route::nodes([&server]));
    server.restart();
    assert_eq!(writes.lost(Route::nodes([&server])), writes.keys);
}

#[test]
#[ignore = "needs Redis 7, Redis 8 and Valkey 9"]
fn contents_are_equal_across_products_until_a_value_differs() {
    let master = Server::node(Product::Redis7, &[]);
    let mut client = master.client();
    client.pipeline([r#"SET "\xff" v EX 999"#, "SADD s c a b", "SELECT 3", "ZADD z 0.1 m"]);
    for product in [Product::Redis8, Product::Valkey9] {
        let replica = Server::node(product, &[&master.replicaof()]);
        replica.wait_for_info("master_link_status", "up");
        wait_for("the replica to catch up", || contents(&replica) == contents(&master));
        replica.client().ok("REPLICAOF NO ONE");
        client.ok("ZINCRBY z 1 m");
        assert_ne!(contents(&replica), contents(&master));
    }
    assert_eq!(contents(&master).len(), 3);
}
