//! `check` finds, and `fix` mends, each state in which a reshard can be left.

use super::Nodes;
use crate::harness::{Product, Route, Router, show};

on_each_product! {
    a_reshard_cut_short_at_any_step_loses_no_key,
    unserved_slots_and_stray_keys_find_an_owner,
    a_dead_masters_slots_are_given_away_only_when_asked,
}

#[test]
#[ignore = "needs Redis 8 and Valkey 9"]
fn redis_8_and_valkey_9_are_fixed_too() {
    for product in [Product::Redis8, Product::Valkey9] {
        a_reshard_cut_short_at_any_step_loses_no_key(product);
        a_dead_masters_slots_are_given_away_only_when_asked(product);
    }
}

/// A slot of the first master with the keys `{tag}a` and `{tag}b`, to move to the second by hand.
struct Move<'a> {
    nodes: &'a Nodes,
    tag: String,
    slot: i64,
}

impl<'a> Move<'a> {
    fn prepare(nodes: &'a Nodes, name: &str) -> Self {
        let mut source = nodes.0[0].client();
        let tags = (0..).map(|n| format!("{{{name}-{n}}}"));
        let mut slots = tags.map(|tag| (source.integer(&format!("CLUSTER KEYSLOT {tag}")), tag));
        let (slot, tag) = slots.find(|(slot, _)| *slot < 5461).unwrap();
        source.ok(&format!("MSET {tag}a 1 {tag}b 2"));
        Self { nodes, tag, slot }
    }

    fn perform(&self, actions: &str) {
        let (Self { nodes, tag, slot }, port) = (self, self.nodes.0[1].port());
        let migrate = |rest: String| (0, format!("MIGRATE 127.0.0.1 {port} \"\" 0 60000 {rest}"));
        let set_slot = |node, state: String| (node, format!("CLUSTER SETSLOT {slot} {state}"));
        for action in actions.split(' ') {
            let (node, line) = match action {
                "import" => set_slot(1, format!("IMPORTING {}", nodes.id(0))),
                "migrate" => set_slot(0, format!("MIGRATING {}", nodes.id(1))),
                "send-a" => migrate(format!("KEYS {tag}a")),
                "send-b" => migrate(format!("KEYS {tag}b")),
                "copy-b" => migrate(format!("COPY KEYS {tag}b")),
                "change-b" => (0, format!("INCR {tag}b")),
                "source-forgets" => set_slot(0, "STABLE".into()),
                "target-forgets" => set_slot(1, "STABLE".into()),
                "source-yields" => set_slot(0, format!("NODE {}", nodes.id(1))),
                "target-claims" => set_slot(1, format!("NODE {}", nodes.id(1))),
                _ => panic!("no action {action}"),
            };
            nodes.0[node].client().ok(&line);
        }
    }

    fn values(&self) -> String {
        let tag = &self.tag;
        show(&Router::new(self.nodes.route()).ok(&format!("MGET {tag}a {tag}b")))
    }
}

fn a_reshard_cut_short_at_any_step_loses_no_key(product: Product) {
    let nodes = Nodes::formed(product, 0);
    let mut cases = vec![
        ("import", "[1, 2]"),
        ("migrate", "[1, 2]"),
        ("import migrate", "[1, 2]"),
        ("import migrate send-a", "[1, 2]"),
        ("import migrate send-a copy-b change-b", "[1, 3]"),
        ("import migrate send-a copy-b source-forgets", "[1, 2]"),
        ("import migrate send-a target-forgets", "[1, 2]"),
        ("import migrate send-a send-b target-claims", "[1, 2]"),
        ("import migrate send-a send-b source-yields", "[1, 2]"),
    ];
    // Redis 8 then shows no trace of the key.
    if product != Product::Redis8 {
        cases.push(("import migrate send-a source-forgets target-forgets", "[1, 2]"));
    }
    let prepare = |(actions, _): &(&str, _)| Move::prepare(&nodes, &actions.replace(' ', "+"));
    let moves = Vec::from_iter(cases.iter().map(prepare));
    moves.iter().zip(&cases).for_each(|(slot, (actions, _))| slot.perform(actions));
    nodes.run("check", "").fails_with("is migrating");
    nodes.run("rebalance", "-y").fails_with("standfast cluster fix");
    nodes.run("fix", "-y").succeeds();
    nodes.run("check", "--search-multiple-owners").succeeds();
    for (slot, (actions, values)) in moves.iter().zip(cases) {
        assert_eq!(slot.values(), values, "{actions}");
    }
    assert_eq!(nodes.run("fix", "--json").json()["changed"], false);
}

fn unserved_slots_and_stray_keys_find_an_owner(product: Product) {
    let nodes = Nodes::formed(product, 0);
    let (unserved, doubled) = (Move::prepare(&nodes, "unserved"), Move::prepare(&nodes, "doubled"));
    doubled.perform("import migrate copy-b change-b source-forgets target-forgets");
    nodes.run("check", "").succeeds();
    nodes.run("check", "--search-multiple-owners").fails_with("holds 1 keys");
    nodes.run("fix", "-y").fails_with("with different values");

    unserved.perform("import migrate send-a source-forgets target-forgets");
    nodes.0[0].client().ok(&format!("CLUSTER DELSLOTS {} 0 1 2", unserved.slot));
    nodes.run("check", "").fails_with("no master serves 4 slots");
    nodes.run("fix", "--replace -y").succeeds();
    nodes.run("check", "--search-multiple-owners").succeeds();
    assert_eq!([unserved.values(), doubled.values()], ["[1, 2]", "[1, 3]"]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_slot_that_is_claimed_twice_keeps_the_keys_of_both() {
    let mut nodes = Nodes::formed(Product::Redis7, 0);
    let (slot, owner) = (nodes.0[0].client().integer("CLUSTER KEYSLOT foo"), nodes.id(2));
    Router::new(nodes.route()).ok("SET {foo}a 1");
    nodes.0[0].client().ok("CLUSTER SAVECONFIG");
    nodes.0[0].kill();
    // Gossip would settle the matter at once, but Redis ignores news of a slot that it imports.
    let path = nodes.0[0].dir().join("nodes.conf");
    let edited = (std::fs::read_to_string(&path).unwrap())
        .replace(" 10923-16383", &format!(" 10923-{} {}-16383", slot - 1, slot + 1))
        .replace(" 0-5460", &format!(" 0-5460 {slot} [{slot}-<-{owner}]"));
    std::fs::write(path, edited).unwrap();
    nodes.0[0].start();
    Router::new(Route::nodes(&nodes.0[..1])).ok("SET {foo}b 2");
    assert_eq!([0, 2].map(|node| nodes.0[node].client().integer("DBSIZE")), [1, 1]);
    nodes.run("check", "").fails_with("standfast cluster fix");
    nodes.run("fix", "-y").succeeds();
    nodes.run("check", "--search-multiple-owners").succeeds();
    assert_eq!(show(&Router::new(nodes.route()).ok("MGET {foo}a {foo}b")), "[1, 2]");
}

fn a_dead_masters_slots_are_given_away_only_when_asked(product: Product) {
    let mut nodes = Nodes::formed(product, 0);
    let dead = nodes.id(2);
    nodes.0[2].kill();
    nodes.run("fix", "-y").fails_with("--with-unreachable-masters");
    nodes.run("del-node", &format!("{dead} -y")).fails_with("still owns");
    nodes.run("fix", "--with-unreachable-masters -y").succeeds();
    nodes.run("del-node", &format!("{dead} -y")).succeeds();
    assert_eq!(nodes.checked(&nodes.0[0])["slot_count"], 8192);
    Router::new(nodes.route()).ok("SET foo bar");
}
