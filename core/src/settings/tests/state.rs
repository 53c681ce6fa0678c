use super::*;

#[test]
fn a_role_outlives_a_read_only_file_until_the_operator_changes_it() {
    let site = Site::conf("");
    site.mount("replicaof a 1\n");
    let config = site.start();
    config.update(|settings| settings.replicaof = None);
    config.rewrite().unwrap();
    assert_eq!(site.text(), "replicaof a 1\n");
    assert_eq!(get(&site.start(), "replicaof"), "");

    site.mount("replicaof b 2\n");
    assert_eq!(get(&site.start(), "replicaof"), "b 2");
}

#[test]
fn settings_that_cannot_be_kept_are_reported() {
    let site = Site::conf("");
    site.mount("");
    let config = site.start();
    set(&config, &[("timeout", "1")]).unwrap();
    assert_mentions(config.rewrite().unwrap_err().message(), "read-only");
}

#[test]
fn the_state_file_goes_once_the_file_is_writable() {
    let site = Site::conf("");
    site.mount("replicaof a 1\n");
    site.start().rewrite().unwrap();
    let state = site.dir.path().join("standfast-6379.state");
    assert_eq!(fs::metadata(&state).unwrap().permissions().mode() & 0o777, 0o600);
    fs::set_permissions(&site.file, fs::Permissions::from_mode(0o644)).unwrap();
    site.start().rewrite().unwrap();
    assert!(!state.exists());
}

#[test]
fn a_state_file_of_another_version_stops_the_start() {
    let site = Site::conf("");
    site.add("standfast-6379.state", "version 2\n");
    assert_mentions(&site.refusal(), "newer Standfast");
}

const FAILED_OVER: &[&str] = &[
    "monitor m b 2 2",
    "config-epoch m 7",
    "leader-epoch m 7",
    "auth-pass m x",
    "current-epoch 7",
];

#[test]
fn a_sentinel_started_from_flags_remembers_a_failover() {
    let site = Site::new(Daemon::Sentinel, "s.conf", "");
    let flags = ["--dir", site.dir.path().to_str().unwrap(), "--sentinel", "monitor m a 1 2"];
    let without_file = || Config::from_arguments(site.daemon, &Arguments::parse(flags).unwrap());
    without_file().unwrap().rewrite_sentinel(&lines(FAILED_OVER)).unwrap();
    assert_sentinel(&without_file().unwrap(), FAILED_OVER);

    site.start_with(&flags).unwrap().rewrite_sentinel(&lines(&FAILED_OVER[..2])).unwrap();
    assert_sentinel(&site.start_with(&flags).unwrap(), &FAILED_OVER[..2]);
}

#[test]
fn an_operators_edits_win_over_a_sentinels_saved_state() {
    let site = Site::new(Daemon::Sentinel, "s.conf", "");
    let mount = |lines: &[&str]| {
        site.mount(&lines.iter().map(|line| format!("sentinel {line}\n")).collect::<String>());
        site.start()
    };
    let original = ["monitor m a 1 2", "auth-pass m x", "monitor removed c 3 2"];
    mount(&original).rewrite_sentinel(&lines(FAILED_OVER)).unwrap();
    assert_sentinel(&mount(&original), FAILED_OVER);

    let epochs = ["config-epoch m 7", "leader-epoch m 7", "current-epoch 7"];
    let retuned = mount(&["monitor m a 1 3", "auth-pass m y", "monitor new d 4 2"]);
    let expected = ["monitor m b 2 3", "auth-pass m y", "monitor new d 4 2"];
    assert_sentinel(&retuned, &[expected, epochs].concat());

    let moved = mount(&["monitor m z 9 2"]);
    assert_sentinel(&moved, &["monitor m z 9 2", "leader-epoch m 7", "current-epoch 7"]);
    assert_sentinel(&mount(&[]), &["current-epoch 7"]);
}

#[test]
fn a_vote_is_kept_while_the_file_holds_a_mistake() {
    let site = Site::new(Daemon::Sentinel, "s.conf", "sentinel monitor m a 1 2\n");
    let config = site.start();
    config.rewrite_sentinel(&lines(&["monitor m c 3 2", "current-epoch 6"])).unwrap();
    let sound = site.text();
    site.add("s.conf", format!("{sound}prot 1\n"));
    config.rewrite_sentinel(&lines(FAILED_OVER)).unwrap();
    site.add("s.conf", sound);
    assert_sentinel(&site.start(), FAILED_OVER);
}
