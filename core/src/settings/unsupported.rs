//! Directives of Redis and Valkey that are not settings here.
//!
//! Most only tune those servers' internals, and are accepted. A few ask for something whose
//! absence would weaken safety or lose data, and are accepted only while they are switched off.

use super::directive::Word;
use super::syntax::{I64, Int, Parsed, Scalar, Size, U64, YesNo};
use super::table::Settings;

/// Each name, and the default that `CONFIG GET` shows.
const INERT: &[(&str, &str)] = &[
    ("active-defrag-cycle-max", "25"),
    ("active-defrag-cycle-min", "1"),
    ("active-defrag-cycle-us", "500"),
    ("active-defrag-ignore-bytes", "104857600"),
    ("active-defrag-max-scan-fields", "1000"),
    ("active-defrag-threshold-lower", "10"),
    ("active-defrag-threshold-upper", "100"),
    ("activedefrag", "no"),
    ("activerehashing", "yes"),
    ("always-show-logo", "no"),
    ("aof-disable-auto-gc", "no"),
    ("aof-load-corrupt-tail-max-size", "0"),
    ("aof-rewrite-cpulist", ""),
    ("aof-rewrite-incremental-fsync", "yes"),
    ("aof-timestamp-enabled", "no"),
    ("aof-use-rdb-preamble", "yes"),
    ("availability-zone", ""),
    ("bgsave-cpulist", ""),
    ("bio-cpulist", ""),
    ("cluster-announce-client-ipv4", ""),
    ("cluster-announce-client-ipv6", ""),
    ("cluster-announce-client-port", "0"),
    ("cluster-announce-client-tls-port", "0"),
    ("cluster-blacklist-ttl", "60"),
    ("cluster-compatibility-sample-ratio", "0"),
    ("cluster-config-save-behavior", "sync"),
    ("cluster-manual-failover-timeout", "5000"),
    ("cluster-message-gossip-perc", "10"),
    ("cluster-ping-interval", "0"),
    ("cluster-slot-migration-handoff-max-lag-bytes", "1048576"),
    ("cluster-slot-migration-log-max-len", "1000"),
    ("cluster-slot-migration-write-pause-timeout", "10000"),
    ("cluster-slot-stats-enabled", "no"),
    ("commandlog-large-reply-max-len", "128"),
    ("commandlog-large-request-max-len", "128"),
    ("commandlog-reply-larger-than", "1048576"),
    ("commandlog-request-larger-than", "1048576"),
    ("crash-log-enabled", "yes"),
    ("crash-memcheck-enabled", "yes"),
    ("debug-context", ""),
    ("dict-resizing", "yes"),
    ("disable-thp", "yes"),
    ("dual-channel-replication-enabled", "no"),
    ("dynamic-hz", "yes"),
    ("enable-debug-assert", "no"),
    ("enable-module-command", "no"),
    ("events-per-io-thread", "2"),
    ("extended-redis-compatibility", "no"),
    ("gopher-enabled", "no"),
    ("hash-seed", ""),
    ("hide-user-data-from-log", "no"),
    ("hz", "10"),
    ("ignore-warnings", ""),
    ("io-threads", "1"),
    ("io-threads-always-active", "no"),
    ("io-threads-do-reads", "no"),
    ("jemalloc-bg-thread", "yes"),
    ("key-load-delay", "0"),
    ("key-memory-histograms", "no"),
    ("lazyexpire-nested-arbitrary-keys", "yes"),
    ("lazyfree-lazy-eviction", "no"),
    ("lazyfree-lazy-expire", "no"),
    ("lazyfree-lazy-server-del", "no"),
    ("lazyfree-lazy-user-del", "no"),
    ("lazyfree-lazy-user-flush", "no"),
    ("list-compress-depth", "0"),
    ("list-max-ziplist-entries", "512"),
    ("list-max-ziplist-value", "64"),
    ("loading-process-events-interval-bytes", "2097152"),
    ("locale-collate", ""),
    ("log-format", "legacy"),
    ("log-timestamp-format", "legacy"),
    ("lookahead", "16"),
    ("lua-enable-deprecated-api", "no"),
    ("lua-enable-insecure-api", "no"),
    ("lua-replicate-commands", "yes"),
    ("max-new-connections-per-cycle", "10"),
    ("max-new-tls-connections-per-cycle", "1"),
    ("maxmemory-eviction-tenacity", "10"),
    ("min-io-threads-avoid-copy-reply", "7"),
    ("min-string-size-avoid-copy-reply", "16384"),
    ("min-string-size-avoid-copy-reply-threaded", "65536"),
    ("mptcp", "no"),
    ("oom-score-adj", "no"),
    ("oom-score-adj-values", "0 200 800"),
    ("prefetch-batch-max-size", "16"),
    ("proc-title-template", "{title} {listen-addr} {server-mode}"),
    ("propagation-error-behavior", "ignore"),
    ("rdb-del-sync-files", "no"),
    ("rdb-key-save-delay", "0"),
    ("rdb-save-incremental-fsync", "yes"),
    ("rdb-version-check", "strict"),
    ("rdma-bind", ""),
    ("rdma-completion-vector", "-1"),
    ("rdma-rx-size", "1048576"),
    ("repl-disable-tcp-nodelay", "no"),
    ("repl-diskless-load", "disabled"),
    ("repl-diskless-sync", "yes"),
    ("repl-diskless-sync-delay", "5"),
    ("repl-diskless-sync-max-replicas", "0"),
    ("repl-mptcp", "no"),
    ("repl-rdb-channel", "yes"),
    ("replica-full-sync-buffer-limit", "0"),
    ("replica-ignore-disk-write-errors", "no"),
    ("replica-lazy-flush", "no"),
    ("sanitize-dump-payload", "no"),
    ("server-cpulist", ""),
    ("set-proc-title", "yes"),
    ("slave-lazy-flush", "no"),
    ("slot-migration-max-failover-repl-bytes", "0"),
    ("socket-mark-id", "0"),
    ("stream-idmp-duration", "100"),
    ("stream-idmp-maxsize", "100"),
    ("syslog-enabled", "no"),
    ("syslog-facility", "local0"),
    ("syslog-ident", "redis"),
    ("tls-auth-clients-user", "off"),
    ("tls-auto-reload-interval", "0"),
    ("tls-ciphers", ""),
    ("tls-client-key-file-pass", ""),
    ("tls-dh-params-file", ""),
    ("tls-key-file-pass", ""),
    ("tls-session-cache-timeout", "300"),
    ("use-exit-on-panic", "no"),
    ("vset-force-single-threaded-execution", "no"),
    ("watchdog-period", "0"),
];

/// Those that default to `yes` or `no` but have further choices.
const NOT_SWITCHES: &[&str] = &[
    "cluster-slot-stats-enabled",
    "enable-module-command",
    "oom-score-adj",
    "sanitize-dump-payload",
];

/// Each name, the one value that is accepted, and why no other is.
const REFUSED: &[(&str, &str, &str)] = &[
    ("cluster-databases", "1", "a cluster has one database, so keys in the others would be lost"),
    ("import-mode", "no", "it is not supported, so keys would expire during the import"),
    ("rdma-port", "0", "RDMA is not supported, so its clients could not connect"),
    ("unixsocketgroup", "", "it is not supported, so another group would get the socket's rights"),
];

/// One such directive.
#[derive(Clone, Copy)]
pub(super) struct Unsupported {
    pub name: &'static str,
    pub default: &'static str,
    pub refusal: Option<&'static str>,
}

impl Unsupported {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        let inert = INERT.iter().map(|&(name, default)| Self { name, default, refusal: None });
        let refused = REFUSED.iter();
        inert.chain(refused.map(|&(name, default, why)| Self { name, default, refusal: Some(why) }))
    }

    /// The directive with this name, in lower case. A few were once spelt with underscores.
    pub(super) fn named(name: &str) -> Option<Self> {
        let name = name.replace('_', "-");
        Self::all().find(|unsupported| unsupported.name == name)
    }

    pub(super) fn value(self, settings: &Settings) -> Word {
        settings.extras.inert.get(self.name).cloned().unwrap_or_else(|| self.default.into())
    }

    pub(super) fn is_switch(self) -> bool {
        matches!(self.default, "yes" | "no")
    }

    /// Remembers a value. It is checked a little, since it may be rewritten for Redis to read.
    pub(super) fn set(self, settings: &mut Settings, value: &[u8]) -> Parsed<()> {
        if let Some(why) = self.refusal
            && !value.eq_ignore_ascii_case(self.default.as_bytes())
        {
            return Err(why.into());
        }
        if self.is_switch() && !NOT_SWITCHES.contains(&self.name) {
            YesNo.parse(value)?;
        } else if self.default.parse::<i64>().is_ok() {
            let size: Parsed<i128> = Size(0, U64).parse(value);
            size.or_else(|_| Int(-I64, I64).parse(value))?;
        }
        settings.extras.inert.insert(self.name, value.to_vec());
        Ok(())
    }
}
