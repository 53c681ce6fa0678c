//! The table of settings. Files, flags, `CONFIG`, `--help` and the reference page all read it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use super::choices::*;
use super::daemon::Daemon;
use super::directive::Word;
use super::row::{self, settings};
use super::secret::Secret;
use super::syntax::*;
use super::values::*;
use crate::acl::Users;
use crate::address::Address;
use crate::rt;

settings! {
    "Network" for All {
        /// The TCP port for clients; 0 for none. A sentinel's default is 26379.
        port: u16 = "6379", PORT, Fixed;
        /// The addresses to listen on. One that starts with `-` may be missing from the machine.
        bind: Vec<BindAddress> = "* -::*", List, Fixed;
        /// The local address of connections that the daemon opens.
        bind_source_addr: Option<IpAddr> = "", Text, Live;
        /// The port of the HTTP API: `auto` is `port` (or else `tls-port`) + 1000, and 0 turns it off.
        http_port: Option<u16> = "auto", Special, Fixed;
        /// A Unix socket to listen on as well.
        unixsocket: Option<PathBuf> = "", Text, Fixed;
        /// The Unix socket's permissions; 0 leaves them to the umask.
        unixsocketperm: u32 = "0", Octal, Fixed;
        /// How many connections may wait to be accepted.
        tcp_backlog: u32 = "511", Int(0, I32), Fixed;
        /// The silence after which TCP probes a client; 0 for never.
        tcp_keepalive: Duration = "300", Seconds(0), Live;
        /// The idle time after which a client is disconnected; 0 for never.
        timeout: Duration = "0", Seconds(0), Live;
        /// How many clients may be connected at once.
        maxclients: usize = "10000", Int(1, u32::MAX.into()), Live;
        /// How much unsent output a `normal`, `replica` or `pubsub` client may have.
        client_output_buffer_limit: BufferLimits =
            "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", List, Live;
        /// How much unprocessed input a client may have.
        client_query_buffer_limit: usize = "1gb", Size(1 << 20, I64), Live;
        /// The longest argument, and so the longest string.
        proto_max_bulk_len: usize = "512mb", Size(1 << 20, I64), Live;
    }

    "Security" for All {
        /// Serve only this machine while no password is set. A sentinel's default is `no`.
        protected_mode: bool = "yes", YesNo, Live;
        /// The default user's password.
        requirepass: Option<Secret> = "", Text, Live;
        /// A file of `user` lines, relative to `dir`, for `ACL LOAD` and `ACL SAVE`.
        aclfile: Option<PathBuf> = "", Text, Fixed;
        /// Which channels a new user may use.
        acl_pubsub_default: NewChannels = "resetchannels", OneOf, Live;
        /// How many refusals `ACL LOG` keeps.
        acllog_max_len: usize = "128", Int(0, I64), Live;
        /// The bearer token that HTTP requests must carry, except those of the probes.
        http_token: Option<Secret> = "", Text, Live;
        /// Who may run `DEBUG`.
        enable_debug_command: Access = "no", OneOf, Fixed;
        /// Who may change, at run time, the settings that decide where files are written.
        enable_protected_configs: Access = "no", OneOf, Fixed;
    }

    "TLS" for All {
        /// The port for clients that speak TLS; 0 for none.
        tls_port: u16 = "0", PORT, Fixed;
        /// The daemon's certificate, followed by any intermediate ones, in PEM form.
        tls_cert_file: Option<PathBuf> = "", Text, Live;
        /// Its private key, without a passphrase.
        tls_key_file: Option<PathBuf> = "", Text, Live;
        /// The certificate for connections that the daemon opens, if not the same.
        tls_client_cert_file: Option<PathBuf> = "", Text, Live;
        /// That certificate's private key.
        tls_client_key_file: Option<PathBuf> = "", Text, Live;
        /// The authorities that vouch for peers.
        tls_ca_cert_file: Option<PathBuf> = "", Text, Live;
        /// A directory of such authorities.
        tls_ca_cert_dir: Option<PathBuf> = "", Text, Live;
        /// Whether clients must show a certificate. With `optional`, one that is shown must be good.
        tls_auth_clients: ClientCertificates = "yes", OneOf, Live;
        /// Use TLS towards the master, and on all of a sentinel's links.
        tls_replication: bool = "no", YesNo, Live;
        /// Use TLS on the cluster bus and for `MIGRATE`.
        tls_cluster: bool = "no", YesNo, Fixed;
        /// Serve the HTTP API over TLS.
        http_tls: bool = "no", YesNo, Live;
        /// The versions to allow, in one word; empty for `"TLSv1.2 TLSv1.3"`.
        tls_protocols: Option<String> = "", Text, Live;
        /// The cipher suites of TLS 1.3 to allow, between colons; empty for all.
        tls_ciphersuites: Option<String> = "", Text, Live;
        /// Choose a cipher suite by the daemon's order, not the client's.
        tls_prefer_server_ciphers: bool = "no", YesNo, Live;
        /// Let clients resume sessions.
        tls_session_caching: bool = "yes", YesNo, Live;
        /// How many sessions are remembered; 0 for the most, which is 100,000.
        tls_session_cache_size: usize = "20480", Int(0, I32), Live;
    }

    "Process" for All {
        /// The working directory, which holds the data and the state.
        dir: PathBuf = ".", Text, Protected;
        /// Detach from the terminal and run in the background.
        daemonize: bool = "no", YesNo, Fixed;
        /// A file that holds the process id while the daemon runs.
        pidfile: Option<PathBuf> = "", Text, Fixed;
        /// The service manager to tell when the daemon is ready.
        supervised: Supervised = "no", OneOf, Fixed;
        /// How much to log.
        loglevel: LogLevel = "notice", OneOf, Live;
        /// The file to log to, instead of standard output.
        logfile: Option<PathBuf> = "", Text, Fixed;
    }

    "Server" for Data {
        /// How many threads run commands; 0 for one on each available core.
        threads: usize = "0", Int(0, 1024), Fixed;
        /// How many numbered databases there are. A cluster uses only the first.
        databases: usize = "16", Int(1, 65536), Fixed;
        /// How long a shutdown waits for replicas to catch up, and for one to take over.
        shutdown_timeout: Duration = "10", Seconds(0), Live;
        /// The `SHUTDOWN` options that SIGINT stands for.
        shutdown_on_sigint: ShutdownFlags = "default", List, Live;
        /// The `SHUTDOWN` options that SIGTERM stands for.
        shutdown_on_sigterm: ShutdownFlags = "default", List, Live;
        /// Which changes to keys are published.
        notify_keyspace_events: EventClasses = "", Special, Live;
        /// How many keys client-side caching remembers; 0 for no limit.
        tracking_table_max_keys: usize = "1000000", Int(0, I64), Live;
        /// How long a script runs before other clients are answered `-BUSY`; 0 for never.
        busy_reply_threshold: Duration = "5000", Millis(0), Live, "lua-time-limit";
        /// The most memory that scripts and functions may use, their code included.
        lua_memory_limit: usize = "2gb", Size(1 << 20, I64), Live;
    }

    "Replication" for Data {
        /// The master to copy. At run time, use the `REPLICAOF` command.
        replicaof: Option<Address> = "", List, Fixed, "slaveof";
        /// The password to give the master.
        masterauth: Option<Secret> = "", Text, Live, "primaryauth";
        /// The user name to give the master.
        masteruser: Option<String> = "", Text, Live, "primaryuser";
        /// Refuse clients' writes while a replica.
        replica_read_only: bool = "yes", YesNo, Live, "slave-read-only";
        /// Answer reads while the link to the master is down.
        replica_serve_stale_data: bool = "yes", YesNo, Live, "slave-serve-stale-data";
        /// Sentinels promote the replica with the lowest number, and never one with 0.
        replica_priority: u32 = "100", Int(0, I32), Live, "slave-priority";
        /// Let sentinels list this replica to clients.
        replica_announced: bool = "yes", YesNo, Live;
        /// The address at which others reach this replica, if not the one that it connects from.
        replica_announce_ip: Option<String> = "", Hostname, Live, "slave-announce-ip";
        /// The port at which others reach this replica; 0 for `port`.
        replica_announce_port: u16 = "0", PORT, Live, "slave-announce-port";
        /// Leave eviction to the master while a replica.
        replica_ignore_maxmemory: bool = "yes", YesNo, Live, "slave-ignore-maxmemory";
        /// How much of the write stream is kept, so that a replica can resume without a snapshot.
        repl_backlog_size: u64 = "1mb", Size(1, I64), Live;
        /// How long a master without replicas keeps the backlog; 0 for ever.
        repl_backlog_ttl: Duration = "3600", Seconds(0), Live;
        /// The silence after which a replication link is given up.
        repl_timeout: Duration = "60", Seconds(1), Live;
        /// How often a master pings its replicas.
        repl_ping_replica_period: Duration = "10", Seconds(1), Live, "repl-ping-slave-period";
        /// Refuse writes with fewer healthy replicas than this.
        min_replicas_to_write: usize = "0", Int(0, I32), Live, "min-slaves-to-write";
        /// How recently a replica must have answered to count as healthy.
        min_replicas_max_lag: Duration = "10", Seconds(0), Live, "min-slaves-max-lag";
        /// Answer only once every in-sync replica has what the answer tells of.
        sync_replication: bool = "no", YesNo, Fixed;
        /// With `sync-replication`, refuse writes while fewer replicas than this are in sync.
        min_sync_replicas: usize = "1", Int(0, I32), Live;
        /// For a cache: when no in-sync node can take over, let the node with the most data do so.
        sync_auto_recover: bool = "no", YesNo, Live;
    }

    "Snapshots" for Data {
        /// Take a snapshot after so many seconds with so many changes; `""` for never.
        save: Vec<SavePoint> = "3600 1 300 100 60 10000", List, Live;
        /// The snapshot's name in `dir`.
        dbfilename: String = "dump.rdb", FileName("dbfilename"), Protected;
        /// Refuse writes while snapshots are failing.
        stop_writes_on_bgsave_error: bool = "yes", YesNo, Live;
        /// Compress long strings in snapshots.
        rdbcompression: bool = "yes", YesNo, Live;
        /// Write and verify snapshots' checksums.
        rdbchecksum: bool = "yes", YesNo, Fixed;
    }

    "Append-only file" for Data {
        /// Record every write on disk.
        appendonly: bool = "no", YesNo, Live;
        /// Flush the record before each reply, once a second, or when the system chooses.
        appendfsync: AppendFsync = "everysec", OneOf, Live;
        /// What the names of the append-only files start with.
        appendfilename: String = "appendonly.aof", FileName("appendfilename"), Fixed;
        /// The directory in `dir` that holds them.
        appenddirname: String = "appendonlydir", FileName("appenddirname"), Fixed;
        /// Do not flush while a snapshot or a rewrite is being written.
        no_appendfsync_on_rewrite: bool = "no", YesNo, Live;
        /// Rewrite once the files have grown by this much since the last rewrite; 0 for never.
        auto_aof_rewrite_percentage: u64 = "100", Int(0, I32), Live;
        /// Never rewrite automatically below this size.
        auto_aof_rewrite_min_size: u64 = "64mb", Size(0, I64), Live;
        /// Drop a last record that is cut short, instead of refusing to start.
        aof_load_truncated: bool = "yes", YesNo, Live;
    }

    "Memory" for Data {
        /// The memory that data may take; 0 for no limit.
        maxmemory: u64 = "0", Size(0, U64), Live;
        /// Which keys are evicted at the limit.
        maxmemory_policy: MaxmemoryPolicy = "noeviction", OneOf, Live;
        /// How many keys are compared to choose one to evict.
        maxmemory_samples: usize = "5", Int(1, 64), Live;
        /// The memory that all clients' buffers may take together; 0 for no limit.
        maxmemory_clients: MemoryShare = "0", Special, Live;
        /// The higher, the more hits it takes to raise a key's frequency counter.
        lfu_log_factor: u32 = "10", Int(0, I32), Live;
        /// The idle minutes that lower a key's frequency counter by one; 0 for never.
        lfu_decay_time: u32 = "1", Int(0, I32), Live;
        /// How hard to look for expired keys that nobody asks for.
        active_expire_effort: u32 = "1", Int(1, 10), Live;
    }

    "Encodings" for Data {
        /// The most fields in a packed hash.
        hash_max_listpack_entries: usize = "512", Int(0, I64), Live, "hash-max-ziplist-entries";
        /// The longest field or value in a packed hash.
        hash_max_listpack_value: usize = "64", Size(0, I64), Live, "hash-max-ziplist-value";
        /// The most elements in one chunk of a list, or from -1 to -5 for 4 to 64 kB.
        list_max_listpack_size: i32 = "-2", Int(-I32 - 1, I32), Live, "list-max-ziplist-size";
        /// The most members in a packed set of integers.
        set_max_intset_entries: usize = "512", Int(0, I64), Live;
        /// The most members in any other packed set.
        set_max_listpack_entries: usize = "128", Int(0, I64), Live;
        /// The longest member of a packed set.
        set_max_listpack_value: usize = "64", Size(0, I64), Live;
        /// The most members in a packed sorted set.
        zset_max_listpack_entries: usize = "128", Int(0, I64), Live, "zset-max-ziplist-entries";
        /// The longest member of a packed sorted set.
        zset_max_listpack_value: usize = "64", Size(0, I64), Live, "zset-max-ziplist-value";
        /// The largest HyperLogLog that stays sparse.
        hll_sparse_max_bytes: usize = "3000", Size(0, I64), Live;
        /// The most bytes in one chunk of a stream; 0 for no limit.
        stream_node_max_bytes: usize = "4096", Size(0, I64), Live;
        /// The most entries in one chunk of a stream; 0 for no limit.
        stream_node_max_entries: usize = "100", Int(0, I64), Live;
    }

    "Slow commands" for Data {
        /// The microseconds from which a command enters the slow log; -1 for never.
        slowlog_log_slower_than: i64 = "10000", Int(-1, I64), Live,
            "commandlog-execution-slower-than";
        /// How many commands the slow log keeps.
        slowlog_max_len: usize = "128", Int(0, I64), Live, "commandlog-slow-execution-max-len";
        /// The delay from which `LATENCY` records an event; 0 for never.
        latency_monitor_threshold: Duration = "0", Millis(0), Live;
        /// Keep a latency histogram for each command.
        latency_tracking: bool = "yes", YesNo, Live;
        /// The percentiles that `INFO latencystats` shows.
        latency_tracking_info_percentiles: Vec<f64> = "50 99 99.9", List, Live;
    }

    "Finding sentinels" for All {
        /// Sentinels that a node asks for its role, or that a sentinel greets. A name may stand for many.
        sentinel_seeds: Vec<Address> = "", List, Fixed;
    }

    "Watched nodes" for Data {
        /// The name under which the `sentinel-seeds` watch this node's group, if they watch several.
        sentinel_group: Option<String> = "", Text, Fixed;
        /// The user name to give sentinels.
        sentinel_user: Option<String> = "", Text, Live;
        /// The password to give sentinels.
        sentinel_pass: Option<Secret> = "", Text, Live;
        /// How long a restarted master waits to hear from its sentinels or replicas.
        restart_grace: Duration = "10", Seconds(1), Live;
        /// Keep a master that restarts with less data from wiping its replicas, even if nothing watches it.
        restart_protection: bool = "no", YesNo, Live;
    }

    "Failover" for Voters {
        /// Suspect a node at once when its connection breaks and a new one is refused.
        failover_on_crash: bool = "yes", YesNo, Fixed;
    }

    "Cluster" for Cluster {
        /// Always `yes` in `standfast-cluster`, and `no` elsewhere.
        cluster_enabled: bool = "no", YesNo, Fixed;
        /// The file, relative to `dir`, in which the node keeps its view of the cluster.
        cluster_config_file: PathBuf = "nodes.conf", Text, Fixed;
        /// The port of the cluster bus; 0 for `port` + 10000.
        cluster_port: u16 = "0", PORT, Fixed;
        /// Where to look for members that have moved, by client port. A name may stand for many.
        cluster_seeds: Vec<Address> = "", List, Live;
        /// What both ends of each new bus link must prove that they know. Redis nodes cannot.
        cluster_secret: Option<Secret> = "", Text, Live;
        /// The silence after which a node is suspected.
        cluster_node_timeout: Duration = "15000", Millis(0), Live;
        /// A replica cut off for this many node timeouts does not stand for election; 0 for no limit.
        cluster_replica_validity_factor: u32 = "10", Int(0, I32), Live,
            "cluster-slave-validity-factor";
        /// Never stand for election unless asked to.
        cluster_replica_no_failover: bool = "no", YesNo, Live, "cluster-slave-no-failover";
        /// How many replicas a master keeps when one moves to a master that has none.
        cluster_migration_barrier: usize = "1", Int(0, I32), Live;
        /// Let replicas move to masters that have none, and emptied masters become replicas.
        cluster_allow_replica_migration: bool = "yes", YesNo, Live;
        /// Stop serving while any slot has no working master.
        cluster_require_full_coverage: bool = "yes", YesNo, Live;
        /// Answer reads while the cluster is down.
        cluster_allow_reads_when_down: bool = "no", YesNo, Live;
        /// Serve sharded pub/sub while the cluster is down.
        cluster_allow_pubsubshard_when_down: bool = "yes", YesNo, Live;
        /// How much may wait to be sent to one peer before its link is reset; 0 for no set limit.
        cluster_link_sendbuf_limit: u64 = "0", Size(0, U64), Live;
        /// The address at which others reach this node, if not the one that it connects from.
        cluster_announce_ip: Option<String> = "", Hostname, Live;
        /// The client port to tell others; 0 for `port`.
        cluster_announce_port: u16 = "0", PORT, Live;
        /// The TLS port to tell others; 0 for none.
        cluster_announce_tls_port: u16 = "0", PORT, Live;
        /// The bus port to tell others; 0 for the one listened on.
        cluster_announce_bus_port: u16 = "0", PORT, Live;
        /// The host name to tell clients.
        cluster_announce_hostname: Option<String> = "", Hostname, Live;
        /// A name for this node in other nodes' logs.
        cluster_announce_human_nodename: Option<String> = "", Hostname, Live;
        /// What redirections and `CLUSTER SLOTS` name nodes by.
        cluster_preferred_endpoint_type: EndpointType = "ip", OneOf, Live;
    }
}

pub(super) type Row = row::Row<Settings>;

/// The row with this name or alias, which must be in lower case.
pub(super) fn row_named(name: &str) -> Option<&'static Row> {
    ROWS.iter().find(|row| row.names().any(|known| known == name))
}

/// The name and the purpose of each of a daemon's settings.
pub fn descriptions(daemon: Daemon) -> impl Iterator<Item = (&'static str, &'static str)> {
    ROWS.iter().filter(move |row| row.scope.covers(daemon)).map(|row| (&*row.name, row.help))
}

/// What configuration says besides the table's rows.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Extras {
    pub(super) users: Users,
    /// The secrets that came from a file or the environment. They are never written out.
    pub(super) external: BTreeSet<&'static str>,
    /// The values given to directives that have no effect here.
    pub(super) inert: BTreeMap<&'static str, Word>,
    pub(super) renames: Vec<Rename>,
}

impl Settings {
    /// The defaults of one daemon.
    pub fn for_daemon(daemon: Daemon) -> Self {
        let defaults = Self::default();
        match daemon {
            Daemon::Node => defaults,
            // A sentinel is of no use unless others can reach it.
            Daemon::Sentinel => Self { port: 26379, protected_mode: false, ..defaults },
            Daemon::Cluster => Self { cluster_enabled: true, ..defaults },
        }
    }

    pub(crate) fn users(&self) -> &Users {
        &self.extras.users
    }

    /// Whether a secret came from a file or the environment.
    pub(crate) fn is_external(&self, name: &str) -> bool {
        self.extras.external.contains(name)
    }

    /// The `rename-command` directives, in order.
    pub fn renames(&self) -> &[Rename] {
        &self.extras.renames
    }

    /// The most output that one request may make for an ordinary client.
    pub fn longest_reply(&self) -> usize {
        match self.client_output_buffer_limit.normal.hard {
            0 => self.proto_max_bulk_len.saturating_mul(4).max(2 << 30),
            // A batch of requests makes some output before any of it is sent.
            hard => (hard as usize).max(1 << 20),
        }
    }

    /// How many worker threads to run: `threads`, or the cores available.
    pub fn worker_threads(&self) -> usize {
        match self.threads {
            0 => rt::available_parallelism().map_or(1, usize::from),
            threads => threads,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_value_reads_back_as_it_is_shown() {
        let mut settings = Settings::default();
        for row in ROWS.iter() {
            let value = row.value(&settings);
            assert_eq!(row.set(&mut settings, &value), Ok(()), "{}", row.name);
        }
        assert_eq!(settings, Settings::default());
    }
}
