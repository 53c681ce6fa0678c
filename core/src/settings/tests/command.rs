use super::*;

fn defaults() -> Config {
    Config::new(Daemon::Node, Settings::default())
}

#[test]
fn every_name_means_one_thing() {
    let mut names: Vec<_> = defaults().get([&b"*"[..]]).into_iter().map(|(name, _)| name).collect();
    names.sort();
    assert_eq!(names.windows(2).find(|pair| pair[0] == pair[1]), None);
}

#[test]
fn get_matches_patterns_aliases_and_any_case() {
    let found = defaults().get([&b"*-PRIORITY"[..], b"replica-priority", b"hz"]);
    let names: Vec<_> = found.iter().map(|(name, _)| name).collect();
    assert_eq!(names, ["replica-priority", "slave-priority", "hz"]);
}

#[test]
fn values_are_shown_as_redis_shows_them() {
    let config = defaults();
    for (name, given, shown) in [
        ("maxmemory", "2GB", "2147483648"),
        ("maxmemory-clients", "5%", "5%"),
        ("notify-keyspace-events", "KEg$lshzxetd", "AKE"),
        ("save", "", ""),
        ("shutdown-on-sigterm", "failover save", "save"),
        ("shutdown-on-sigterm", "NOW nosave", "nosave now"),
        ("hz", "50", "50"),
        (
            "client-output-buffer-limit",
            "replica 1k 1kb 3",
            "normal 0 0 0 slave 1000 1024 3 pubsub 33554432 8388608 60",
        ),
    ] {
        set(&config, &[(name, given)]).unwrap();
        assert_eq!(get(&config, name), shown);
    }
}

#[test]
fn one_bad_pair_changes_nothing() {
    let config = defaults();
    for (name, value, cause) in [
        ("daemonize", "yes", "can't set immutable config"),
        ("dir", "/", "can't set protected config"),
        ("slave-priority", "1", "duplicate parameter"),
        ("timeout", "soon", "argument couldn't be parsed into an integer"),
        ("timeout", "-1", "argument must be between 0 and 2147483647 inclusive"),
        ("maxmemory", "99999999999999gb", "argument must be a memory value"),
        ("appendfsync", "x", "argument(s) must be one of the following: everysec, always, no"),
        ("dynamic-hz", "x", "argument must be 'yes' or 'no'"),
    ] {
        assert_eq!(
            set(&config, &[("replica-priority", "5"), (name, value)]),
            Err(format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {cause}"))
        );
    }
    assert_mentions(&set(&config, &[("nope", "1")]).unwrap_err(), "Unknown option");
    assert_mentions(&set(&config, &[("rdma-port", "1")]).unwrap_err(), "RDMA is not supported");
    assert_eq!(**config.load(), Settings::default());
}

#[test]
fn a_veto_is_seen_by_the_client_and_nobody_else() {
    let config = defaults();
    let changes = config.subscribe();
    let veto = |old: &Settings, new: &Settings| {
        assert!(!old.appendonly && new.appendonly);
        Err(Veto { setting: "appendonly", reason: "disk full".into() })
    };
    let error = config.set([(&b"appendonly"[..], &b"yes"[..])], true, veto).unwrap_err();
    assert!(error.message().ends_with("'appendonly') - disk full"));
    assert!(!config.load().appendonly && !changes.has_changed().unwrap());
}

#[test]
fn passwords_stay_out_of_debug_output() {
    for (daemon, text) in [
        (Daemon::Sentinel, "sentinel sentinel-pass hunter2"),
        (Daemon::Node, "requirepass hunter2\nrename-command a hunter2"),
    ] {
        let shown = format!("{:?}", Site::new(daemon, "s.conf", text).start());
        assert!(!shown.contains("hunter2") && !shown.contains("104, 117"), "{shown}");
    }
}
