//! `reshard`, `rebalance` and `import`.

use serde_json::json;

use super::{Nodes, answering, command, tool};
use crate::harness::{Process, Product, Router, Server, Writer, contents, show, wait_for};

on_each_product! {
    slots_move_under_writes_with_no_key_lost_or_doubled,
    an_interrupted_reshard_leaves_no_slot_open,
    import_moves_or_copies_and_overwrites_only_when_told,
    passwords_come_from_options_or_the_environment,
}

#[test]
#[ignore = "needs Redis 8 and Valkey 9"]
fn slots_move_on_redis_8_and_valkey_9() {
    slots_move_under_writes_with_no_key_lost_or_doubled(Product::Redis8);
    slots_move_under_writes_with_no_key_lost_or_doubled(Product::Valkey9);
}

fn slots_move_under_writes_with_no_key_lost_or_doubled(product: Product) {
    let mut nodes = Nodes::formed(product, 0);
    nodes.fill(600);
    let before = nodes.contents();
    let writer = Writer::start(nodes.route());
    let counts = |nodes: &Nodes| {
        json!(
            nodes.0.iter().map(|node| nodes.checked(node)["slot_count"].take()).collect::<Vec<_>>()
        )
    };

    nodes.run("reshard", &format!("--to {} --slots 600 --pipeline 2 -y", nodes.id(2))).succeeds();
    assert_eq!(counts(&nodes), json!([5161, 5162, 6061]));
    assert_eq!(nodes.run("rebalance", "--threshold 20 --json").json()["steps"], json!([]));
    nodes.run("rebalance", "--simulate").succeeds();
    assert_eq!(counts(&nodes), json!([5161, 5162, 6061]));

    nodes.0.push(Server::cluster(product, &[]));
    let new = nodes.0[3].address();
    tool(&format!("cluster add-node {new} {} -y", nodes.0[0].address())).succeeds();
    nodes.run("rebalance", &format!("--use-empty-masters --weight {new}=0.2 -y")).succeeds();
    assert_eq!(counts(&nodes), json!([5120, 5120, 5120, 1024]));
    nodes.run("rebalance", &format!("--weight {new}=0 -y")).succeeds();
    nodes.run("del-node", &format!("{new} -y")).succeeds();
    nodes.0.pop();

    writer.stop().assert_none_lost(nodes.route());
    assert_eq!(nodes.contents(), before);
}

fn an_interrupted_reshard_leaves_no_slot_open(product: Product) {
    let nodes = Nodes::formed(product, 0);
    nodes.fill(300);
    let before = nodes.contents();
    // The pause holds the first move, so that the signal arrives in the middle of it.
    let mut source = nodes.0[0].client();
    source.ok("CLIENT PAUSE 60000 WRITE");
    let (from, to) = (nodes.0[0].address(), nodes.id(1));
    let reshard = format!("cluster reshard {from} --from {from} --to {to} --slots 5000 -y");
    let mut reshard = Process::spawn("reshard", command(&reshard));
    wait_for("slots to be moving", || {
        source.text("CLUSTER NODES").contains("->-")
            || show(&source.call("CLUSTER GETSLOTMIGRATIONS")).contains("EXPORT")
    });
    reshard.signal(libc::SIGINT);
    wait_for("the tool to take notice", || reshard.output().contains("next safe point"));
    source.ok("CLIENT UNPAUSE");
    assert_eq!(reshard.wait_exit().code(), Some(1));
    assert!((462..=5461).contains(&nodes.checked(&nodes.0[0])["slot_count"].as_u64().unwrap()));
    assert_eq!(nodes.contents(), before);
}

fn import_moves_or_copies_and_overwrites_only_when_told(product: Product) {
    let (nodes, source) = (Nodes::formed(product, 0), Server::node(product, &[]));
    let mut client = source.client();
    client.pipeline((0..1500).map(|n| format!(r#"SET "key\xff{n}" {n}"#)));
    client.pipeline(["SADD set a b", "SET both theirs"]);
    client.pipeline((0..600).flat_map(|n| [format!("SADD set m{n}"), format!("HSET hash f{n} v")]));
    let original = contents(&source);
    let import =
        |options: &str| nodes.run("import", &format!("--from {} -y {options}", source.address()));

    import("--copy").succeeds();
    assert_eq!((nodes.contents(), contents(&source)), (original.clone(), original.clone()));
    let mut cluster = Router::new(nodes.route());
    cluster.ok("SET both ours");
    import("").fails_with("\"both\" is on both");
    assert_eq!(cluster.ok("GET both").as_str(), Some("ours"));

    client.pipeline(["SELECT 1", "SET elsewhere 1"]);
    assert!(import("--replace").succeeds().contains("1 keys of database 1 stay behind"));
    assert_eq!((nodes.contents(), contents(&source).len()), (original, 1));
}

fn passwords_come_from_options_or_the_environment(product: Product) {
    let nodes = Nodes::start(product, 3, &["requirepass sesame"]);
    let create = format!("cluster create {} -y", nodes.addresses());
    tool(&create).fails_with("--password");
    tool(&format!("{create} -a wrong")).fails_with("WRONGPASS");
    tool(&format!("{create} --user default -a sesame")).succeeds();

    let source = Server::node(product, &["requirepass other"]);
    let mut client = source.client();
    client.ok("AUTH other");
    client.ok("SET {06S}key value");
    let import = format!("--from {} -a sesame -y", source.address());
    nodes.run("import", &import).fails_with("--from-password");
    nodes.run("import", &format!("{import} --from-password other")).succeeds();

    let (from, to) = (nodes.0[0].address(), nodes.0[1].address());
    let mut reshard =
        command(&format!("cluster reshard {from} --from {from} --to {to} --slots 1 -y"));
    reshard.env("REDISCLI_AUTH", "sesame");
    answering("", reshard).succeeds();
    let mut target = nodes.0[1].client();
    target.ok("AUTH sesame");
    target.expect("GET {06S}key", "value");
}
