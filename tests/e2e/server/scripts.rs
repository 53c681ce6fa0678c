//! Scripts under a pause and a memory limit, and what they see of the data.

use super::*;

const READER: &str = r##""#!lua flags=no-writes\n return redis.call('get', 'k')""##;

#[test]
fn a_write_pause_lets_through_code_that_declares_no_writes() {
    let server = node(&[]);
    let mut client = server.client();
    let sha = client.text(&format!("SCRIPT LOAD {READER}"));
    client.ok(concat!(
        r##"FUNCTION LOAD "#!lua name=l\n redis.register_function{function_name = 'f', "##,
        r##"callback = function() return 7 end, flags = {'no-writes'}}""##,
    ));
    check(&mut client, "SET k v \n CLIENT PAUSE 600000 WRITE \n FCALL f 0 => :7");
    check(&mut client, &format!("EVAL {READER} 0 => v \n EVALSHA {sha} 0 => v"));
    let (mut undeclared, _) = blocked(&server, "EVAL 'return 1' 0");
    client.ok("CLIENT UNPAUSE");
    undeclared.expect_next(":1");
}

#[test]
fn a_full_node_judges_a_script_by_its_flags_or_by_its_first_write() {
    let server = node(&[]);
    let mut client = server.client();
    check(&mut client, "SET k v \n CONFIG SET maxmemory 1");
    client.expect(&format!("EVAL {READER} 0"), "v");
    client.expect_error(r##"EVAL "#!lua\n return 1" 0"##, "OOM");
    client.ok(r##"EVAL "#!lua flags=allow-oom\n redis.call('set', 'a', 1)" 0"##);
    client.ok(r#"EVAL "redis.call('del', 'k') redis.call('set', 'b', 2)" 0"#);
    client.expect("MGET a b", "[1, 2]");
}

#[test]
fn a_script_gets_an_unsorted_set_in_a_fixed_order() {
    let server = node(&[]);
    let mut client = server.client();
    check(&mut client, "SADD s c a b");
    client.expect(r#"EVAL "return redis.call('sort', 's', 'by', 'nosort')" 0"#, "[a, b, c]");
    client.expect("SORT s BY nosort", "[c, a, b]");
}

#[test]
fn repeating_the_empty_string_takes_no_time() {
    let script = "for _ = 1, 1000 do string.rep('', 2^31 - 1) end return ('ab'):rep(2)";
    node(&[]).client().expect(&format!("EVAL \"{script}\" 0"), "abab");
}
