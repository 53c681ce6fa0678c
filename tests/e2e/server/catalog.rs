//! What clients learn from `COMMAND`.

use std::process::Command;

use super::*;

#[test]
fn cluster_clients_get_tips_and_the_keywords_that_keys_follow() {
    let server = node(&[]);
    let mut client = server.client();
    expect_within(&mut client, "COMMAND INFO dbsize", "[request_policy:all_shards, response_p");
    expect_within(&mut client, "COMMAND INFO xread", "[keyword, STREAMS, startfrom, :1]");
    expect_within(&mut client, "COMMAND INFO migrate", "movablekeys], :3, :3, :1, ");
    expect_within(&mut client, "COMMAND INFO migrate", "[keyword, KEYS, startfrom, :-2]");
    expect_within(&mut client, "COMMAND DOCS set", "[name, seconds, type, string, token, EX]");
    expect_within(&mut client, "LOLWUT", "Standfast");
    check(&mut client, "MODULE LIST => [] \n MODULE LOAD x => -ERR Standfast has no modules");
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_builds_its_help_from_our_documentation() {
    let server = node(&[]);
    let port = server.port().to_string();
    let output = Command::new("redis-cli").args(["-p", &port, "help", "zadd"]).output().unwrap();
    let help = String::from_utf8_lossy(&output.stdout);
    assert!(
        help.contains("key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]"),
        "{help}"
    );
    assert!(output.status.success() && !help.contains("Add one or more members"), "{help}");
}
