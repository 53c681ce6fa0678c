//! The text of `INFO`, and the parts of it that every daemon has.

use std::fmt::{Display, Write};
use std::time::{Duration, UNIX_EPOCH};

use super::{ClientFlags, ClientKind, Server, Topic};
use crate::command::{Args, Argument};
use crate::rt;

/// Which sections an `INFO` request asks for.
#[derive(Clone, Copy, Debug)]
pub struct Sections<'a>(pub Args<'a>);

impl Sections<'_> {
    /// Whether it asks for this one, which may or may not be part of a plain `INFO`.
    pub fn include(self, name: &str, by_default: bool) -> bool {
        let names = |arg: &&[u8]| {
            arg.is(name)
                || arg.is("all")
                || arg.is("everything")
                || (by_default && arg.is("default"))
        };
        (self.0.is_empty() && by_default) || self.0.iter().any(names)
    }
}

/// Lines of `name:value`, under headings.
#[derive(Debug, Default)]
pub struct Report(String);

impl Report {
    /// Starts a section.
    pub fn section(&mut self, title: &str) -> &mut Self {
        let gap = if self.0.is_empty() { "" } else { "\r\n" };
        _ = write!(self.0, "{gap}# {title}\r\n");
        self
    }

    /// Adds a line. Line breaks in it become spaces, so a user's text cannot forge another.
    pub fn field(&mut self, name: impl Display, value: impl Display) -> &mut Self {
        let start = self.0.len();
        _ = write!(self.0, "{name}:{value}");
        if self.0[start..].contains(['\r', '\n']) {
            let line = self.0.split_off(start).replace(['\r', '\n'], " ");
            self.0.push_str(&line);
        }
        self.0.push_str("\r\n");
        self
    }

    /// Adds a line whose value is 1 or 0.
    pub fn flag(&mut self, name: &str, value: bool) -> &mut Self {
        self.field(name, u8::from(value))
    }

    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Server {
    /// The fields of `INFO server`.
    pub fn report_server(&self, report: &mut Report) {
        let uptime = rt::since(self.started).as_secs();
        let now = rt::wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default();
        report
            .field("redis_version", crate::REDIS_VERSION)
            .field("standfast_version", crate::VERSION)
            .field("redis_mode", self.mode())
            .field("os", format_args!("{} {}", std::env::consts::OS, std::env::consts::ARCH))
            .field("arch_bits", usize::BITS)
            .field("process_id", rt::process::id())
            .field("run_id", self.run_id)
            .field("tcp_port", self.config.load().main_port())
            .field("server_time_usec", now.as_micros())
            .field("uptime_in_seconds", uptime)
            .field("uptime_in_days", uptime / 86_400)
            .field("executable", std::env::current_exe().unwrap_or_default().display());
        if let Ok(runtime) = rt::Handle::try_current() {
            report.field("async_tasks", runtime.metrics().num_alive_tasks());
        }
    }

    /// The fields of `INFO clients`.
    pub fn report_clients(&self, report: &mut Report) {
        let clients = self.clients.all();
        let of_kind = |kind| clients.iter().filter(|client| client.kind() == kind).count();
        let flagged = |flag| clients.iter().filter(|c| c.details().flags.contains(flag)).count();
        let largest_input = clients.iter().map(|client| client.details().input.1).max();
        let largest_output = clients.iter().map(|client| client.details().output.0).max();
        report
            .field("connected_clients", clients.len().saturating_sub(of_kind(ClientKind::Replica)))
            .field("maxclients", self.config.load().maxclients)
            .field("client_recent_max_input_buffer", largest_input.unwrap_or(0))
            .field("client_recent_max_output_buffer", largest_output.unwrap_or(0))
            .field("blocked_clients", flagged(ClientFlags::BLOCKED))
            .field("tracking_clients", flagged(ClientFlags::TRACKING))
            .field("pubsub_clients", of_kind(ClientKind::PubSub));
    }

    /// The fields of `INFO stats` that are about connections.
    pub fn report_stats(&self, report: &mut Report) {
        let (counters, (received, sent)) = (&self.counters, self.clients.traffic());
        report
            .field("total_connections_received", counters.accepted.get())
            .field("rejected_connections", counters.rejected.get())
            .field("total_net_input_bytes", received + counters.from_master.get())
            .field("total_net_output_bytes", sent + counters.to_replicas.get())
            .field("total_net_repl_input_bytes", counters.from_master.get())
            .field("total_net_repl_output_bytes", counters.to_replicas.get())
            .field("pubsub_channels", self.pubsub.count(Topic::Channel))
            .field("pubsub_patterns", self.pubsub.count(Topic::Pattern))
            .field("pubsubshard_channels", self.pubsub.count(Topic::Shard))
            .field("client_query_buffer_limit_disconnections", counters.input_overflows.get())
            .field("client_output_buffer_limit_disconnections", counters.output_overflows.get())
            .field("acl_access_denied_auth", counters.wrong_passwords.get())
            .field("acl_access_denied_cmd", counters.denied_commands.get())
            .field("acl_access_denied_key", counters.denied_keys.get())
            .field("acl_access_denied_channel", counters.denied_channels.get());
    }

    /// The fields of `INFO cpu`.
    pub fn report_cpu(&self, report: &mut Report) {
        for (who, suffix) in [(libc::RUSAGE_SELF, ""), (libc::RUSAGE_CHILDREN, "_children")] {
            for (mode, time) in ["sys", "user"].into_iter().zip(cpu_time(who)) {
                report.field(
                    format_args!("used_cpu_{mode}{suffix}"),
                    format_args!("{:.6}", time.as_secs_f64()),
                );
            }
        }
    }
}

/// System and user time.
#[allow(unsafe_code)]
fn cpu_time(who: libc::c_int) -> [Duration; 2] {
    // SAFETY: `rusage` is plain integers, so zeros are a value of it, and the call only writes one.
    let usage = unsafe {
        let mut usage = std::mem::zeroed::<libc::rusage>();
        libc::getrusage(who, &raw mut usage);
        usage
    };
    [usage.ru_stime, usage.ru_utime]
        .map(|time| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000))
}
