//! `ACL`, and its rules at work.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::login;
use crate::harness::{Daemon, Product, Server, show};

fn node(rules: &str) -> Server {
    Server::node(Product::Standfast, &[&format!("user u on >pw {rules}")])
}

#[test]
fn a_change_of_rules_reaches_open_connections_and_the_log() {
    let server = node("+@all ~* &*");
    let (mut admin, mut user) = (server.client(), login(&server, "u"));
    user.expect("GET b", "nil");
    admin.ok("ACL SETUSER u resetkeys ~a");
    user.expect_error("GET b", "NOPERM");
    user.expect_error("GET b", "NOPERM");
    let log = admin.list("ACL LOG");
    let entry = "[count, :2, reason, key, context, toplevel, object, b, username, u, ";
    assert!(log.len() == 1 && log[0].starts_with(entry), "{log:?}");
    assert_eq!(admin.info("acl_access_denied_key"), "2");
    let replies = user.pipeline(["ACL SETUSER u -get", "GET a", "RESET", "GET a"]);
    assert!(show(&replies[1]).starts_with("-NOPERM") && show(&replies[3]) == "nil");
}

#[test]
fn a_transaction_is_checked_again_at_exec() {
    let server = node("+@all ~*");
    let mut user = login(&server, "u");
    user.pipeline(["MULTI", "SET a 1", "SET b 1"]);
    server.client().ok("ACL SETUSER u resetkeys ~a");
    let replies = user.list("EXEC");
    assert!(replies[0] == "OK" && replies[1].ends_with("touch the specified keys"), "{replies:?}");
    server.client().expect("EXISTS b", ":0");
    user.pipeline(["MULTI", "SET b 1"]);
    user.expect_error("EXEC", "EXECABORT");
}

#[test]
fn each_call_in_a_script_is_checked() {
    let server = node("+@all -del ~a");
    let mut user = login(&server, "u");
    for call in ["'get', 'b'", "'del', 'a'", "'publish', 'c', 'm'"] {
        user.expect_error(&format!("EVAL \"redis.call({call})\" 0"), "ERR ACL failure in script");
    }
    assert!(user.list("ACL LOG")[0].contains("context, lua"));
}

#[test]
fn a_blocked_client_is_not_served_a_key_that_it_has_lost() {
    let server = node("+@all ~*");
    let (mut admin, mut user) = (server.client(), login(&server, "u"));
    user.send("BLPOP list 0");
    server.wait_for_info("blocked_clients", "1");
    admin.pipeline(["ACL SETUSER u resetkeys", "RPUSH list x"]);
    user.expect_next("-NOPERM No permissions to access a key");
    admin.expect("LLEN list", ":1");
}

#[test]
fn sort_reads_other_keys_only_for_who_may_read_all() {
    let server = node("+@all ~list (+sort_ro %R~*)");
    let mut user = login(&server, "u");
    user.ok("RPUSH list 1");
    user.expect_error("SORT list GET s*", "ERR GET option of SORT denied due to insufficient ACL");
    user.expect_error("SORT list BY s*", "ERR BY option of SORT denied due to insufficient ACL");
    user.expect("SORT list BY nosort", "[1]");
    user.expect("SORT_RO list GET s*", "[nil]");
}

#[test]
fn writing_and_reading_are_told_apart_by_a_commands_options() {
    let server = node("+@all %W~w %R~r");
    let mut user = login(&server, "u");
    user.expect("SET w 1", "OK");
    user.expect_error("SET w 2 GET", "NOPERM");
    user.expect("BITFIELD r GET u8 0", "[:0]");
    user.expect_error("BITFIELD r GET u8 0 SET u8 0 1", "NOPERM");
}

#[test]
fn clients_are_closed_with_their_user_or_their_channel() {
    let server = node("+@all &a &b*");
    let mut admin = server.client();
    let [mut on_a, mut on_b, mut killed] = [(); 3].map(|()| login(&server, "u"));
    on_a.ok("SUBSCRIBE a");
    on_b.ok("PSUBSCRIBE b*");
    assert_eq!(admin.text("CLIENT LIST").matches(" user=u ").count(), 3);
    admin.expect("CLIENT KILL USER u TYPE normal", ":1");
    killed.expect_closed();
    admin.ok("ACL SETUSER u resetchannels &a");
    on_b.expect_closed();
    on_a.expect("PING", "[pong, ]");
    login(&server, "u").expect("ACL DELUSER u", ":1");
    on_a.expect_closed();
    server.client().expect_error("AUTH u pw", "WRONGPASS");
}

#[test]
fn an_aclfile_is_loaded_whole_or_not_at_all() {
    for daemon in [Daemon::Node, Daemon::Sentinel] {
        let mut server = Server::prepare(daemon, Product::Standfast, &["aclfile users.acl"]);
        let file = server.dir().join("users.acl");
        fs::write(&file, "user old on >pw +ping\n").unwrap();
        server.start();
        let (mut admin, mut old) = (server.client(), login(&server, "old"));
        fs::write(&file, "user new on >pw\nuser bad -nope\n").unwrap();
        assert!(show(&admin.call("ACL LOAD")).contains("users.acl:2: Error in applying"));
        admin.expect("ACL USERS", "[default, old]");
        fs::write(&file, "user new on >pw\n").unwrap();
        admin.pipeline(["ACL LOAD", "ACL SETUSER new +acl|whoami (~a +ping)", "ACL SAVE"]);
        old.expect_closed();
        server.restart();
        login(&server, "new").expect("ACL WHOAMI", "new");
    }
}

#[test]
fn a_sentinel_keeps_its_users_in_its_file() {
    let mut server = Server::sentinel(Product::Standfast, &[]);
    server.client().pipeline(["ACL SETUSER u on >pw +sentinel|masters", "SENTINEL FLUSHCONFIG"]);
    server.restart();
    login(&server, "u").expect("SENTINEL MASTERS", "[]");
    login(&server, "u").expect_error("SENTINEL RESET *", "NOPERM");
}

#[test]
fn a_mistyped_command_in_a_rule_stops_the_start() {
    let mut server = Server::prepare(Daemon::Node, Product::Standfast, &["user u +@all -flushal"]);
    server.spawn();
    assert!(!server.wait_exit().success() && server.log().contains("'-flushal'"));
}

#[test]
#[ignore = "needs Redis 7.2"]
fn replies_are_those_of_redis() {
    let servers = [Product::Standfast, Product::Redis72].map(|product| Server::node(product, &[]));
    let [mut ours, mut theirs] = servers.each_ref().map(Server::client);
    let script = "SETUSER a on >p ~a* %R~r* %W~w* %R~w* &c* +@read -get +config|get +select|0 \
        +get (+set ~s*) (~z);SETUSER b +@all -config +config|get -@dangerous +config;LIST;USERS;\
        GETUSER a;GETUSER default;GETUSER z;SETUSER b nope;SETUSER b +nope;SETUSER b ~* ~a;\
        SETUSER b &* &a;SETUSER b <x;SETUSER b #x;SETUSER b +config|get|x;SETUSER b (+get;\
        SETUSER 'b c';SETUSER b reset;LIST;DELUSER default;DELUSER b z;CAT;CAT z;CAT a b;GENPASS 0;\
        LOG x;LOG;DRYRUN z get;DRYRUN a z;DRYRUN a get;DRYRUN a del a;DRYRUN a get q;\
        DRYRUN a set s1 v;DRYRUN a config set a b;WHOAMI;SAVE;LOAD";
    for hello in ["HELLO 2", "HELLO 3"] {
        _ = [&mut ours, &mut theirs].map(|client| client.pipeline([hello, "ACL DELUSER a"]));
        for request in script.split(';').map(|request| format!("ACL {request}")) {
            ours.expect(&request, &show(&theirs.call(&request)));
        }
    }
}

#[test]
fn a_rule_on_a_subcommand_of_cluster_is_taken_outside_a_cluster_too() {
    let server = node("+@all -cluster|reset");
    login(&server, "u").expect_error("CLUSTER RESET", "NOPERM");
}

#[test]
fn a_rewrite_under_another_default_gives_nobody_more_channels() {
    let mut server = node("+@all");
    server.client().ok("CONFIG SET acl-pubsub-default allchannels");
    server.client().ok("CONFIG REWRITE");
    server.restart();
    login(&server, "u").expect_error("PUBLISH c m", "NOPERM");
}

#[test]
fn a_sentinel_that_cannot_keep_its_users_says_so() {
    let mut server = Server::prepare(Daemon::Sentinel, Product::Standfast, &[]);
    fs::set_permissions(server.config(), PermissionsExt::from_mode(0o444)).unwrap();
    server.start();
    server.client().ok("SENTINEL FLUSHCONFIG");
    server.client().ok("ACL SETUSER new");
    server.client().expect_error("SENTINEL FLUSHCONFIG", "ERR The state is saved, but");
    fs::set_permissions(server.config(), PermissionsExt::from_mode(0o644)).unwrap();
    server.client().ok("SENTINEL FLUSHCONFIG");
    assert!(fs::read_to_string(server.config()).unwrap().contains("user new"));
}

#[test]
fn a_password_that_a_master_quotes_back_stays_out_of_the_log() {
    let master = Server::node(Product::Standfast, &["rename-command AUTH \"\""]);
    let replica = Server::node(Product::Standfast, &["masterauth hunter2", &master.replicaof()]);
    replica.wait_for_log("unknown command 'AUTH'");
    assert!(!replica.log().contains("hunter2"));
}
