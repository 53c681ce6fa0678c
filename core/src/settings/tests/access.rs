//! Users and secrets, from the configuration and back to it.

use super::*;

fn rules(config: &Config) -> Vec<Vec<Word>> {
    config.load().users().lines()
}

fn change(config: &Config, add: &str, delete: &str) {
    let changed = config.change_users(|settings, users| {
        let mut lines = users.lines();
        lines.retain(|words| words[0] != delete.as_bytes());
        lines.push(add.split(' ').map(Word::from).collect());
        *users = Default::default();
        lines.iter().for_each(|l| users.declare(l, settings.acl_pubsub_default, None).unwrap());
        Ok(())
    });
    changed.unwrap();
}

#[test]
fn users_survive_a_rewrite_without_their_passwords() {
    let yaml = Site::yaml("user:\n  - old on >s3cret\n  - kept on >s3cret ~k");
    for site in [Site::conf("user old on >s3cret\nuser kept on >s3cret ~k"), yaml] {
        let config = site.start();
        change(&config, r#"new on >s3cret ~it's"\ (+get %R~a* &c)"#, "old");
        config.rewrite().unwrap();
        assert!(!site.text().contains("s3cret"), "{}", site.text());
        assert_eq!(rules(&site.start()), rules(&config));
    }
}

#[test]
fn a_deleted_user_of_an_included_file_stays_out() {
    let site = Site::conf("include users.conf");
    site.add("users.conf", "user old on nopass +@all");
    let config = site.start();
    change(&config, "new", "old");
    config.rewrite().unwrap();
    assert_eq!(rules(&site.start())[1][..2], lines(&["old off"])[0]);
}

#[test]
fn the_channel_default_applies_wherever_it_stands() {
    let config = Site::conf("user a\nacl-pubsub-default allchannels").start();
    assert_eq!(rules(&config), lines(&["a off sanitize-payload &* -@all"]));
}

#[test]
fn an_aclfile_excludes_user_lines_and_names_its_faults() {
    let site = Site::conf("aclfile users.acl\nrequirepass p");
    site.add("users.acl", "# a comment\r\nuser a on\r\n");
    assert!(site.start().load().requires_password());
    assert_mentions(&site.start_with(&["--user", "b"]).unwrap_err().to_string(), "not in both");
    site.add("users.acl", "user a on s3cret\nuser b\nuser b\n");
    let refusal = site.refusal();
    assert_mentions(&refusal, "users.acl:1: Syntax error. Duplicate user 'b' found on line 3");
    assert!(!refusal.contains("s3cret"));
}

#[test]
fn secrets_from_outside_are_used_and_never_written() {
    let site = Site::conf("requirepass-file pass\nmasterauth-env PATH\nuser default on nopass");
    site.add("pass", "s3cret\r\n");
    let config = site.start();
    assert!(config.load().accepts_password(b"s3cret") && config.load().requires_password());
    assert_eq!(get(&config, "masterauth"), std::env::var("PATH").unwrap());
    set(&config, &[("requirepass", "s3cret-2")]).unwrap();
    config.rewrite().unwrap();
    assert!(!site.text().contains("s3cret") && !site.text().contains("masterauth "));
    site.add("pass", "rotated");
    assert!(site.start().load().accepts_password(b"rotated"));
    site.add("pass", "\n");
    assert_mentions(&site.refusal(), "it is empty");
}

#[test]
fn a_sentinels_secrets_stay_in_their_files() {
    let text =
        "sentinel monitor m h 1 1\nsentinel auth-pass-file m p\nsentinel sentinel-pass-file p";
    let plain = ["monitor m h 2 1", "auth-pass m s3cret", "sentinel-pass s3cret"];
    for read_only in [false, true] {
        let site = Site::new(Daemon::Sentinel, "sentinel.conf", text);
        site.add("p", "s3cret\n");
        if read_only {
            site.mount(text);
        }
        site.start().rewrite_sentinel(&lines(&plain)).unwrap();
        assert_sentinel(&site.start(), &plain);
        let state = fs::read_to_string(site.dir.path().join("standfast-26379.state"));
        assert!(!(site.text() + &state.unwrap_or_default()).contains("s3cret"));
    }
}
