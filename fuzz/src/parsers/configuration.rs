//! Configuration files, in both syntaxes.

use std::ffi::OsStr;
use std::fs;

use standfast_core::settings::{Arguments, Config, Daemon, Directive};
use standfast_core::words;
use tempfile::TempDir;

use super::{Parser, texts};

/// A file that loads can be rewritten, and then says what the daemon believed.
pub const CONF: Parser = Parser {
    samples: || {
        let mut samples = texts(&[
            "# comment\nport 7000\nbind 127.0.0.1 -::1\nmaxmemory 1gb\nsave 60 1\nsave 5 9\n\
             slaveof db 6379\nrename-command FLUSHALL \"\"\nhz 10\nnotify-keyspace-events KEA\n\
             client-output-buffer-limit pubsub 32mb 8mb 60\nmaxmemory-clients 10%\n",
            "requirepass 'a b'\r\nuser shop on >pw ~cart:* %R~p* &c +@all -@admin (+get ~f)\r\n\
             user x +select|0 +config|get nopass\r\nappendonly yes\r\nunixsocketperm 700\r\n\
             latency-tracking-info-percentiles 50 99.9\r\nshutdown-on-sigterm nosave now\r\n",
            "cluster-enabled yes\ncluster-node-timeout 5000\ncluster-announce-hostname a.test\n",
            "sentinel monitor m 10.0.0.1 6379 2\nsentinel auth-pass m \"p\\x41\"\n\
             sentinel down-after-milliseconds m 500\nsentinel known-replica m ::1 6380\n\
             sentinel resolve-hostnames yes\nsentinel rename-command m CONFIG c\n",
        ]);
        samples.push("\u{feff}timeout 5\n".encode_utf16().flat_map(u16::to_le_bytes).collect());
        samples
    },
    check: |input| check("server.conf", input),
};

/// The same as [`CONF`].
pub const YAML: Parser = Parser {
    samples: || {
        texts(&[
            "# comment\nport: 7000\nbind: [127.0.0.1, \"-::1\"]\nappendonly: true\n\
             replicaof: {host: db, port: 6379}\nsave: [3600 1, 300 100] # often\n\
             client-output-buffer-limit:\n  replica: 256mb 64mb 60\n\
             rename-command:\n  FLUSHALL: \"\"\n",
            "---\ntimeout: &t 5\ntcp_keepalive: *t\nmasterauth: >-\n  two\n  lines\n\
             user:\n- shop on >pw ~* +@all\n- [x, 'off']\n...\n",
            "{maxmemory: 1gb, 'hz': 10}",
            "sentinel:\n  resolve-hostnames: true\n  masters:\n    m:\n      host: db\n      \
             port: 6379\n      quorum: 2\n      known-replica: [10.0.0.2 6379, 10.0.0.3 6379]\n",
        ])
    },
    check: |input| check("server.yaml", input),
};

const CHANGES: [(&str, &str); 3] = [("timeout", "7"), ("save", "9 9"), ("masterauth", "#a \"b")];

fn check(name: &str, input: &[u8]) -> bool {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join(name);
    fs::write(&path, input).unwrap();
    let Ok(directives) = Directive::all_in(&path) else { return false };
    if directives.iter().any(reaches_outside) {
        return false;
    }
    let has = |name| directives.iter().any(|directive| directive.name == name);
    let daemon = match (has("sentinel"), has("cluster-enabled")) {
        (true, _) => Daemon::Sentinel,
        (_, true) => Daemon::Cluster,
        _ => Daemon::Node,
    };
    let flags = [path.as_os_str(), OsStr::new("--dir"), directory.path().as_os_str()];
    let start = || Config::from_arguments(daemon, &Arguments::parse(flags).unwrap());
    let Ok(config) = start() else { return false };
    let changes = CHANGES.map(|(name, value)| (name.as_bytes(), value.as_bytes()));
    config.set(changes, true, |_, _| Ok(())).unwrap();
    let watched = sentinel_state(&config);
    let is_rewritten = match &watched {
        Some(state) => {
            let line = |words: Vec<String>| words.into_iter().map(String::into_bytes).collect();
            let lines: Vec<_> = state.to_directives().into_iter().map(line).collect();
            config.rewrite_sentinel(&lines).is_ok()
        }
        None => config.rewrite().is_ok(),
    };
    let restarted = start().expect("the file still loads");
    assert_eq!(sentinel_state(&restarted), watched);
    // A rewrite may decline YAML that it cannot edit, and then leaves the file as it is.
    if is_rewritten && fs::read(&path).unwrap() != input {
        let all = |config: &Config| config.get([&b"*"[..]]).into_iter();
        all(&restarted).zip(all(&config)).for_each(|(now, before)| assert_eq!(now, before));
        assert_eq!(restarted.load().requires_password(), config.load().requires_password());
    }
    true
}

fn sentinel_state(config: &Config) -> Option<standfast_sentinel::config::Config> {
    let text =
        |it: &Directive| it.words.iter().map(|w| String::from_utf8(w.clone()).ok()).collect();
    let lines: Vec<_> = config.sentinel_directives().iter().map(text).collect::<Option<_>>()?;
    let state = standfast_sentinel::config::Config::from_directives(&lines, |_| true);
    state.ok().filter(|_| !lines.is_empty())
}

/// Whether a directive could have another file or the environment read, which noise must not do.
fn reaches_outside(directive: &Directive) -> bool {
    let option = directive.words.first().filter(|_| directive.name == "sentinel");
    let inner = option.and_then(|word| words::split(word).ok()).unwrap_or_default();
    let options = option.into_iter().chain(inner.first()).map(Vec::as_slice);
    options.chain([directive.name.as_bytes()]).any(|name| {
        let name = name.to_ascii_lowercase();
        ["include", "file", "dir", "env"].iter().any(|end| name.ends_with(end.as_bytes()))
    })
}
