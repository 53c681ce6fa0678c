//! `INFO` and `CLUSTER INFO`, under the names, labels and types that redis_exporter gives them.
//!
//! Going through the text keeps the two from ever disagreeing. Where a name is odd, or a total is
//! typed as a gauge, that is how the dashboards in use know it.

use standfast_core::info::Info;
use standfast_core::server::Report;
use standfast_core::time::UnixMillis;

use crate::Samples;

/// The fields that are gauges, each with its name if that differs.
const GAUGES: &[(&str, &str)] = &[
    ("aof_base_size", "aof_base_size_bytes"),
    ("aof_buffer_length", ""),
    ("aof_current_rewrite_time_sec", "aof_current_rewrite_duration_sec"),
    ("aof_current_size", "aof_current_size_bytes"),
    ("aof_enabled", ""),
    ("aof_last_bgrewrite_status", ""),
    ("aof_last_cow_size", "aof_last_cow_size_bytes"),
    ("aof_last_rewrite_time_sec", "aof_last_rewrite_duration_sec"),
    ("aof_last_write_status", ""),
    ("aof_pending_bio_fsync", ""),
    ("aof_pending_rewrite", ""),
    ("aof_rewrite_in_progress", ""),
    ("aof_rewrite_scheduled", ""),
    ("allocator_allocated", "allocator_allocated_bytes"),
    ("async_loading", ""),
    ("blocked_clients", ""),
    ("client_recent_max_input_buffer", "client_recent_max_input_buffer_bytes"),
    ("client_recent_max_output_buffer", "client_recent_max_output_buffer_bytes"),
    ("cluster_stats_messages_received", "cluster_messages_received_total"),
    ("cluster_stats_messages_sent", "cluster_messages_sent_total"),
    ("connected_clients", ""),
    ("connected_slaves", ""),
    ("lazyfree_pending_objects", ""),
    ("loading", "loading_dump_file"),
    ("master_repl_offset", ""),
    ("maxclients", "max_clients"),
    ("maxmemory", "memory_max_bytes"),
    ("mem_clients_normal", ""),
    ("mem_clients_slaves", ""),
    ("mem_fragmentation_bytes", ""),
    ("mem_fragmentation_ratio", ""),
    ("mem_not_counted_for_evict", "mem_not_counted_for_eviction_bytes"),
    ("mem_total_replication_buffers", "mem_total_replication_buffers_bytes"),
    ("migrate_cached_sockets", "migrate_cached_sockets_total"),
    ("number_of_cached_scripts", ""),
    ("number_of_functions", ""),
    ("number_of_libraries", ""),
    ("process_id", ""),
    ("pubsub_channels", ""),
    ("pubsub_clients", ""),
    ("pubsub_patterns", ""),
    ("pubsubshard_channels", ""),
    ("rdb_bgsave_in_progress", ""),
    ("rdb_changes_since_last_save", ""),
    ("rdb_current_bgsave_time_sec", "rdb_current_bgsave_duration_sec"),
    ("rdb_last_bgsave_status", ""),
    ("rdb_last_bgsave_time_sec", "rdb_last_bgsave_duration_sec"),
    ("rdb_last_cow_size", "rdb_last_cow_size_bytes"),
    ("rdb_last_load_keys_expired", "rdb_last_load_expired_keys"),
    ("rdb_last_load_keys_loaded", "rdb_last_load_loaded_keys"),
    ("rdb_last_save_time", "rdb_last_save_timestamp_seconds"),
    ("rdb_saves", "rdb_saves_total"),
    ("repl_backlog_active", "repl_backlog_is_active"),
    ("repl_backlog_first_byte_offset", ""),
    ("repl_backlog_histlen", "repl_backlog_history_bytes"),
    ("repl_backlog_size", "replication_backlog_bytes"),
    ("second_repl_offset", ""),
    ("sentinel_masters", ""),
    ("sentinel_running_scripts", ""),
    ("sentinel_scripts_queue_length", ""),
    ("sentinel_simulate_failure_flags", ""),
    ("sentinel_tilt", ""),
    ("slave_expires_tracked_keys", ""),
    ("slave_priority", ""),
    ("sync_full", "replica_resyncs_full"),
    ("sync_partial_err", "replica_partial_resync_denied"),
    ("sync_partial_ok", "replica_partial_resync_accepted"),
    ("total_system_memory", "total_system_memory_bytes"),
    ("tracking_clients", ""),
    ("tracking_total_items", ""),
    ("tracking_total_keys", ""),
    ("tracking_total_prefixes", ""),
    ("uptime_in_seconds", ""),
    ("used_memory", "memory_used_bytes"),
    ("used_memory_dataset", "memory_used_dataset_bytes"),
    ("used_memory_lua", "memory_used_lua_bytes"),
    ("used_memory_overhead", "memory_used_overhead_bytes"),
    ("used_memory_peak", "memory_used_peak_bytes"),
    ("used_memory_rss", "memory_used_rss_bytes"),
    ("used_memory_startup", "memory_used_startup_bytes"),
    ("used_memory_vm_total", "memory_used_vm_total"),
];

/// The fields that are counters, likewise.
const COUNTERS: &[(&str, &str)] = &[
    ("acl_access_denied_auth", "acl_access_denied_auth_total"),
    ("acl_access_denied_channel", "acl_access_denied_channel_total"),
    ("acl_access_denied_cmd", "acl_access_denied_cmd_total"),
    ("acl_access_denied_key", "acl_access_denied_key_total"),
    (
        "client_output_buffer_limit_disconnections",
        "client_output_buffer_limit_disconnections_total",
    ),
    ("client_query_buffer_limit_disconnections", "client_query_buffer_limit_disconnections_total"),
    ("evicted_clients", "evicted_clients_total"),
    ("evicted_keys", "evicted_keys_total"),
    ("expired_keys", "expired_keys_total"),
    ("keyspace_hits", "keyspace_hits_total"),
    ("keyspace_misses", "keyspace_misses_total"),
    ("rejected_connections", "rejected_connections_total"),
    ("total_commands_processed", "commands_processed_total"),
    ("total_connections_received", "connections_received_total"),
    ("total_error_replies", ""),
    ("total_net_input_bytes", "net_input_bytes_total"),
    ("total_net_output_bytes", "net_output_bytes_total"),
    ("total_net_repl_input_bytes", "net_repl_input_bytes_total"),
    ("total_net_repl_output_bytes", "net_repl_output_bytes_total"),
    ("unexpected_error_replies", ""),
    ("used_cpu_sys", "cpu_sys_seconds_total"),
    ("used_cpu_sys_children", "cpu_sys_children_seconds_total"),
    ("used_cpu_user", "cpu_user_seconds_total"),
    ("used_cpu_user_children", "cpu_user_children_seconds_total"),
];

/// The fields that label `redis_instance_info`.
const IDENTITY: [&str; 8] = [
    "maxmemory_policy",
    "os",
    "process_id",
    "redis_mode",
    "redis_version",
    "role",
    "run_id",
    "tcp_port",
];

/// A field as a label, which is empty if the field is missing.
fn label<'a>(info: &'a Info, field: &str) -> &'a str {
    info.get(field).unwrap_or_default()
}

fn figure(info: &Info, field: &str) -> Option<f64> {
    number(info.get(field)?)
}

fn number(text: &str) -> Option<f64> {
    match text {
        "ok" | "up" => Some(1.0),
        "err" | "fail" | "down" => Some(0.0),
        _ => text.parse().ok(),
    }
}

impl Samples {
    /// Adds the figures of a daemon's `INFO`.
    pub fn add_info(&mut self, report: &Report) {
        let info = Info::parse(report.as_str());
        self.gauge("redis_up", "Always 1. Prometheus's own `up` is 0 for a daemon that is down.")
            .set(true);
        self.gauge("redis_instance_info", "Always 1; the labels describe the daemon.")
            .with(&IDENTITY.map(|field| (field, label(&info, field))), true);
        if let Some(uptime) = figure(&info, "uptime_in_seconds") {
            self.gauge("redis_start_time_seconds", "When the daemon started.")
                .set(UnixMillis::now().seconds() as f64 - uptime);
        }
        if let Some(micros) = figure(&info, "latest_fork_usec") {
            self.gauge("redis_latest_fork_seconds", "Always 0: nothing forks.").set(micros / 1e6);
        }
        self.add_plain_fields(&info);
        self.add_commands(&info);
        self.add_databases(&info);
        self.add_replicas(&info);
        self.add_master(&info);
    }

    /// Adds the figures of `CLUSTER INFO`.
    pub fn add_cluster_info(&mut self, report: &Report) {
        self.add_plain_fields(&Info::parse(report.as_str()));
    }

    fn add_plain_fields(&mut self, info: &Info) {
        for (field, value) in info.prefixed("") {
            let Some(value) = number(value) else { continue };
            let name_in = |table: &[(&str, &str)]| {
                let (_, name) = table.iter().find(|(known, _)| *known == field)?;
                Some(format!("redis_{}", if name.is_empty() { field } else { name }))
            };
            let is_of_cluster = field.starts_with("cluster_");
            let as_it_is = || is_of_cluster.then(|| format!("redis_{}", field.replace('-', "_")));
            let help = || format!("The field {field} of INFO or CLUSTER INFO.");
            if let Some(name) = name_in(COUNTERS) {
                self.counter(&name, &help()).set(value);
            } else if let Some(name) = name_in(GAUGES).or_else(as_it_is) {
                self.gauge(&name, &help()).set(value);
            }
        }
    }

    fn add_commands(&mut self, info: &Info) {
        for (command, stats) in info.lists("cmdstat_") {
            let (labels, stat) = ([("cmd", command)], |part| figure(&stats, part).unwrap_or(0.0));
            let (calls, micros) = (stat("calls"), stat("usec"));
            let (rejected, failed) = (stat("rejected_calls"), stat("failed_calls"));
            for (name, help, value) in [
                ("redis_commands_total", "Calls of each command.", calls),
                ("redis_commands_duration_seconds_total", "Time spent in it.", micros / 1e6),
                ("redis_commands_rejected_calls_total", "Calls refused before they ran.", rejected),
                ("redis_commands_failed_calls_total", "Calls that ran, and failed.", failed),
            ] {
                self.counter(name, help).with(&labels, value);
            }
            if let Some(list) = info.get(&format!("latency_percentiles_usec_{command}")) {
                let percentiles = list.split(',').filter_map(|part| {
                    let (percent, micros) = part.strip_prefix('p')?.split_once('=')?;
                    number(percent).zip(number(micros))
                });
                let help = "Percentiles of each command's duration, since the start.";
                let totals = (calls as u64, micros);
                self.summary("redis_latency_percentiles_usec", help, &labels, percentiles, totals);
            }
        }
        for (code, stats) in info.lists("errorstat_") {
            self.counter("redis_errors_total", "Error replies, by code.")
                .with(&[("err", code)], figure(&stats, "count").unwrap_or(0.0));
        }
    }

    fn add_databases(&mut self, info: &Info) {
        for (number, size) in info.lists("db") {
            let stat = |part| figure(&size, part).unwrap_or(0.0);
            let db = format!("db{number}");
            self.add_database(&db, stat("keys"), stat("expires"));
            self.gauge("redis_db_avg_ttl_seconds", "The mean time left to a sample of those.")
                .with(&[("db", &db)], stat("avg_ttl") / 1e3);
        }
    }

    /// Adds zeros for those of the first `count` databases that `INFO` has left out.
    pub fn add_empty_databases(&mut self, count: usize) {
        (0..count).for_each(|number| self.add_database(&format!("db{number}"), 0.0, 0.0));
    }

    fn add_database(&mut self, db: &str, keys: f64, expiring: f64) {
        self.gauge("redis_db_keys", "Keys in each database.").with(&[("db", db)], keys);
        self.gauge("redis_db_keys_expiring", "Keys with an expiry.").with(&[("db", db)], expiring);
    }

    fn add_replicas(&mut self, info: &Info) {
        for (_, replica) in info.numbered("slave") {
            let labels = [("slave_ip", "ip"), ("slave_port", "port"), ("slave_state", "state")];
            let labels = labels.map(|(name, part)| (name, label(&replica, part)));
            for (name, help, part) in [
                ("redis_connected_slave_offset_bytes", "What a replica has applied.", "offset"),
                ("redis_connected_slave_lag_seconds", "Time since it last said so.", "lag"),
            ] {
                self.gauge(name, help).with(&labels, figure(&replica, part).unwrap_or(0.0));
            }
        }
    }

    fn add_master(&mut self, info: &Info) {
        if label(info, "role") != "slave" {
            return;
        }
        let [host, port] = ["master_host", "master_port"].map(|field| (field, label(info, field)));
        self.gauge("redis_slave_info", "Always 1; the labels say whom this replica follows.")
            .with(&[host, port, ("read_only", label(info, "slave_read_only"))], true);
        for (name, field) in [
            ("redis_master_link_up", "master_link_status"),
            ("redis_master_last_io_seconds_ago", "master_last_io_seconds_ago"),
            ("redis_master_sync_in_progress", "master_sync_in_progress"),
            ("redis_slave_repl_offset", "slave_repl_offset"),
        ] {
            self.gauge(name, &format!("The field {field} of INFO."))
                .with(&[host, port], figure(info, field).unwrap_or(0.0));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_get_the_exporters_names_labels_and_units() {
        let (mut report, mut samples) = (Report::default(), Samples::default());
        report
            .section("Any")
            .field("used_memory", 7)
            .field("aof_last_write_status", "err")
            .field("cluster_stats_messages_auth-req_sent", 2)
            .field("cmdstat_config|get", "calls=3,usec=1500,rejected_calls=0,failed_calls=1")
            .field("latency_percentiles_usec_config|get", "p50=1.5,p99.9=9")
            .field("slave0", "ip=::1,port=7,state=online,offset=40,lag=1")
            .field("slave_priority", 100)
            .field("db1", "keys=4,expires=1,avg_ttl=2500");
        samples.add_info(&report);
        samples.add_empty_databases(2);
        let text = samples.into_text();
        for line in [
            "redis_memory_used_bytes 7",
            "redis_aof_last_write_status 0",
            "redis_cluster_stats_messages_auth_req_sent 2",
            r#"redis_commands_duration_seconds_total{cmd="config|get"} 0.0015"#,
            r#"redis_latency_percentiles_usec{cmd="config|get",quantile="99.9"} 9"#,
            r#"redis_connected_slave_offset_bytes{slave_ip="::1",slave_port="7",slave_state="online"} 40"#,
            r#"redis_db_keys{db="db0"} 0"#,
            r#"redis_db_keys{db="db1"} 4"#,
            r#"redis_db_avg_ttl_seconds{db="db1"} 2.5"#,
        ] {
            assert!(text.lines().any(|found| found == line), "no {line} in {text}");
        }
        assert_eq!(text.matches("redis_connected_slave_lag_seconds{").count(), 1);
    }
}
