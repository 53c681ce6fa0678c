use super::*;

#[test]
fn quoting_units_case_and_old_names_are_understood() {
    let site = Site::conf(
        "  # it's a comment\nMAXMEMORY 1Mb\nSlaveOf 10.0.0.1 6380\nrequirepass \"a b\\x21\"\n\
         save 900 1\nsave 60 5\nAppendOnly YES\nrename-command FLUSHALL ''\nbio_cpulist 1,3",
    );
    let config = site.start();
    for (name, value) in [
        ("maxmemory", "1048576"),
        ("replicaof", "10.0.0.1 6380"),
        ("requirepass", "a b!"),
        ("save", "900 1 60 5"),
        ("appendonly", "yes"),
    ] {
        assert_eq!(get(&config, name), value);
    }
    assert_eq!(config.load().renames()[0].old, b"FLUSHALL");
}

#[test]
fn flags_apply_on_top_in_each_of_their_spellings() {
    let flags = ["--port", "1", "--timeout=2", "--databases 3", "--save", "--requirepass", "--x"];
    let flags = [&flags[..], &["--bind", "::1", "-::2", "--replicaof", "host 4"]].concat();
    let config = Site::conf("port 9\nsave 1 1").start_with(&flags).unwrap();
    let names = ["port", "timeout", "databases", "save", "requirepass", "bind", "replicaof"];
    assert_eq!(
        names.map(|name| get(&config, name)),
        ["1", "2", "3", "", "--x", "::1 -::2", "host 4"]
    );
}

#[test]
fn both_syntaxes_are_read_as_any_editor_saves_them() {
    for (name, text) in [("a.conf", "# é\nrequirepass é\n"), ("a.YML", "# é\nrequirepass: é\n")]
    {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let legacy = [b"# \xe9\x85\n", text.as_bytes(), b"\x1a"].concat();
        for bytes in [
            marked.clone().into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            text.replace('\n', "\r").into_bytes(),
            legacy,
        ] {
            assert_eq!(get(&Site::new(Daemon::Node, name, bytes).start(), "requirepass"), "é");
        }
    }
}

#[test]
fn a_refusal_names_the_line_and_the_cause() {
    for (line, cause) in [
        ("maxmemroy 1", "maxmemroy: unknown directive; the nearest is `maxmemory`"),
        ("port 70000", "port: argument must be between 0 and 65535"),
        ("port 1 # mine", "a comment needs a line of its own"),
        ("port: 1", "must end in .yaml"),
        ("requirepass \"open", "unbalanced quotes"),
        ("dbfilename ../x", "just a filename"),
        ("include absent.conf", "absent.conf: No such file"),
        ("include redis.conf", "includes itself"),
        ("loadmodule x.so", "modules are not supported"),
        ("rdma-port 6380", "RDMA is not supported"),
        ("user alice on s3cret", "Syntax error"),
        ("requirepass-file missing", "missing: No such file"),
        ("masterauth-env STANDFAST_UNSET", "is not set"),
        ("cluster-enabled yes", "standfast-cluster"),
        ("sentinel monitor m h 1 1", "standfast-sentinel"),
    ] {
        let refusal = Site::conf(format!("# first\n{line}\n")).refusal();
        assert_mentions(&refusal, "redis.conf, line 2: ");
        assert_mentions(&refusal, cause);
    }
}

#[test]
fn inert_directives_share_one_notice() {
    let config = Site::conf("hz 10\nio-threads 4\nhz 20\nrdma-port 0\ncluster-port 1").start();
    let notice = "These have no effect in standfast-node: cluster-port, hz, io-threads";
    assert_eq!(config.notices(), [notice]);
    assert_eq!(get(&config, "hz"), "20");
}

#[test]
fn included_files_apply_in_place_and_in_name_order() {
    let site = Site::conf("port 1\ninclude part-*\ninclude none-*\ndatabases 4");
    site.add("part-2.yaml", "timeout: 2\ndatabases: 2");
    site.add("part-1.conf", "timeout 1\nport 3");
    let config = site.start();
    assert_eq!(["port", "timeout", "databases"].map(|name| get(&config, name)), ["3", "2", "4"]);
}

#[test]
fn the_default_users_password_hash_is_enforced() {
    let sha256_of_x = "2d711642b726b04401627ca9fbac32f5c8530fb1903cc4db02258717921a4881";
    let site = Site::conf(format!("user default on sanitize-payload #{sha256_of_x} ~* &* +@all"));
    let settings = site.start().snapshot();
    assert!(settings.requires_password() && settings.accepts_password(b"x"));
    assert!(!settings.accepts_password(b"") && !settings.accepts_password(sha256_of_x.as_bytes()));
}

#[test]
fn a_password_that_nopass_overrides_is_reported() {
    let site = Site::conf("requirepass x\nuser default on nopass ~* +@all");
    assert_mentions(&site.start().notices()[0], "NO PASSWORD IS REQUIRED");
    assert!(site.start_with(&["--requirepass", "y"]).unwrap().load().requires_password());
}

#[test]
fn yaml_values_mean_what_was_written() {
    let config = Site::yaml(
        "requirepass: 0x10\nmasterauth: true\nunixsocketperm: 0770\nappendonly: true\n\
         maxmemory_policy: allkeys-lru\nbind: [127.0.0.1, '-::1']\nsave: []\n\
         replicaof: {port: 1, host: h}\nclient-output-buffer-limit:\n  normal: 1 2 3\n",
    )
    .start();
    for (name, value) in [
        ("requirepass", "0x10"),
        ("masterauth", "true"),
        ("unixsocketperm", "770"),
        ("appendonly", "yes"),
        ("maxmemory-policy", "allkeys-lru"),
        ("bind", "127.0.0.1 -::1"),
        ("save", ""),
        ("replicaof", "h 1"),
    ] {
        assert_eq!(get(&config, name), value);
    }
    assert_eq!(config.load().client_output_buffer_limit.normal.soft, 2);
}

#[test]
fn a_yaml_refusal_names_the_line_and_the_cause() {
    for (line, cause) in [
        (b"prot: 1".to_vec(), "the nearest is `port`"),
        (b"\"port\": x".to_vec(), "couldn't be parsed"),
        (b"timeout: 2".to_vec(), "given twice"),
        (b"requirepass: #secret".to_vec(), "has no value"),
        (b"requirepass: !secret".to_vec(), "quote text that starts with !"),
        (b"requirepass: caf\xe9".to_vec(), "save the file as UTF-8"),
        (b"port: a: b".to_vec(), "not allowed"),
        (format!("bind: {}", "[".repeat(100_000)).into(), "nested too deeply"),
        (format!("bind: {}{}", "[".repeat(20), "]".repeat(20)).into(), "nested too deeply"),
    ] {
        let refusal = Site::yaml([&b"timeout: 1\n# second\n"[..], &line].concat()).refusal();
        assert_mentions(&refusal, "node.yaml, line 3: ");
        assert_mentions(&refusal, cause);
    }
}

#[test]
fn sentinel_directives_are_the_same_in_every_syntax() {
    let expected = ["resolve-hostnames yes", "monitor m h 1 2", "auth-pass m 'a b'"];
    let conf = expected.map(|line| format!("SENTINEL {line}\n")).concat();
    let yaml = "sentinel:\n  resolve-hostnames: true\n  masters:\n    m:\n      auth-pass: a b\n      \
                host: h\n      port: 1\n      quorum: 2\n";
    assert_sentinel(&Site::new(Daemon::Sentinel, "s.conf", conf).start(), &expected);

    let config = Site::new(Daemon::Sentinel, "s.yaml", yaml).start();
    assert_sentinel(&config, &expected);
    assert!(matches!(config.sentinel_directives()[2].origin, Origin::Line(_, 5)));
    assert_eq!(config.load().port, 26379);

    let flags = ["--sentinel", "--sentinel", "resolve-hostnames", "yes", "--sentinel"];
    let flags = [&flags[..], &["monitor m h 1 2", "--sentinel", "auth-pass", "m", "a b"]].concat();
    let config = Site::new(Daemon::Sentinel, "s.conf", "").start_with(&flags).unwrap();
    assert_sentinel(&config, &expected);
}

proptest::proptest! {
    #[test]
    fn no_text_panics_loading_or_rewriting(
        text in "((save|bind|port|sentinel|masters|m|user|1|x)|[ \n:#'\"{}\\[\\],&*?|-]|: |\n  ){0,16}",
        name in "s\\.(conf|yaml)",
    ) {
        if let Ok(config) = Site::new(Daemon::Sentinel, &name, text).start_with(&["--port", "7"]) {
            _ = config.rewrite_sentinel(&lines(&["monitor m h 1 2"]));
        }
    }
}

/// A rewrite would put it in a UTF-8 file, which would then not load.
#[test]
fn a_zero_is_refused_in_wide_text_too() {
    let text: Vec<_> = "# a\0".encode_utf16().flat_map(u16::to_be_bytes).collect();
    assert_mentions(&Site::conf(text).refusal(), "or not text");
}

#[test]
fn characters_that_editors_slip_in_are_pointed_out() {
    let config = Site::conf(b"# caf\xe9\nrequirepass caf\xe9").start();
    assert!(config.load().accepts_password(b"caf\xe9"));
    assert_mentions(&config.notices()[0], "line 2: requirepass: its value is used with bytes");
    assert_mentions(&Site::conf("requirepass \u{201c}a\u{201d}").start().notices()[0], "quotes");
    assert_mentions(&Site::yaml("port: 1\ntimeout:\u{a0}1\nhz: 1").refusal(), "no-break");
}
