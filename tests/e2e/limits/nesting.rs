//! Input that would have a parser call itself without end.

use super::*;
use crate::harness::show;

#[test]
fn nesting_in_scripts_is_refused_on_a_workers_own_stack() {
    let parentheses = format!("return {}1", "(".repeat(50_000));
    let looped = "local t = {} t[1] = t";
    withstands(&DATA, &[], |server| {
        let mut client = server.client();
        for (script, refusal) in [
            (&*parentheses, "too many syntax levels"),
            ("local function f() return 1 + f() end f()", "stack overflow"),
            ("local function f() string.gsub('x', '.', f) end f()", "C stack overflow"),
            ("string.find(('a'):rep(1e5), ('a?'):rep(1e5))", "pattern too complex"),
            (&format!("{looped} return t"), "reached lua stack limit"),
            ("cjson.decode(('['):rep(1e6))", "too many nested data structures"),
            ("cjson.decode(('{\"a\":'):rep(1e5))", "too many nested data structures"),
            ("cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e6))", "too many nested"),
            (&format!("{looped} cjson.encode(t)"), "excessive nesting"),
            (&format!("{looped} cjson.encode_max_depth(1e9) cjson.encode(t)"), "excessive nesting"),
            ("cmsgpack.unpack(('\\145'):rep(1e6))", "nested too deeply"),
            ("cmsgpack.unpack(('\\129\\1'):rep(1e5))", "nested too deeply"),
            ("cmsgpack.unpack('\\221\\255\\255\\255\\255')", "Missing bytes"),
        ] {
            let reply = show(&client.call_args(&[b"EVAL", script.as_bytes(), b"0"]));
            assert!(reply.starts_with("-ERR") && reply.contains(refusal), "{script:.80}: {reply}");
        }
        client.expect(&format!("EVAL \"{looped} return #cmsgpack.pack(t)\" 0"), ":17");
    });
}

#[test]
fn a_sentinel_hangs_up_on_a_node_whose_reply_nests_without_end() {
    let node = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let monitor = format!("sentinel monitor m 127.0.0.1 {} 1", node.local_addr().unwrap().port());
    let patience = "sentinel down-after-milliseconds m 1000000";
    withstands(&[Daemon::Sentinel], &[&monitor, patience], |_| {
        flood_until_closed(&mut node.accept().unwrap().0.into(), &b"*1\r\n".repeat(1000));
    });
}

#[test]
fn yaml_that_nests_or_repeats_without_end_stops_the_start() {
    let laughs = (1..30).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}, *a{0}]\n", n - 1));
    let laughs = format!("a0: &a0 x\n{}", laughs.collect::<String>());
    let [flow, block] = ["[", "- "].map(|open| format!("bind:\n {}", open.repeat(100_000)));
    for (daemon, text) in ALL.into_iter().zip([flow, block, laughs]) {
        let mut server = Server::prepare(daemon, Product::Standfast, &[]);
        server.use_config("server.yaml", text);
        server.spawn();
        assert_eq!(server.wait_exit().code(), Some(1));
        let log = server.log();
        assert!(log.contains("nested too deeply") || log.contains("repetition limit"), "{log}");
    }
}
