//! What a process takes of the machine, as Linux tells it.

use std::fs;
use std::time::Duration;

use super::Server;

/// Measures one run of a server.
#[derive(Clone, Copy)]
pub(crate) struct Usage(u32);

impl Usage {
    pub(crate) fn of(server: &Server) -> Self {
        Self(server.process_id())
    }

    /// The bytes that are resident.
    pub(crate) fn resident(self) -> u64 {
        self.status("VmRSS:") * 1024
    }

    /// The most that have been.
    pub(crate) fn peak_resident(self) -> u64 {
        self.status("VmHWM:") * 1024
    }

    pub(crate) fn descriptors(self) -> u64 {
        fs::read_dir(format!("/proc/{}/fd", self.0)).unwrap().count() as u64
    }

    /// The CPU time so far. Unlike the time of day, it does not depend on what else runs.
    pub(crate) fn cpu(self) -> Duration {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0)).unwrap();
        let fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
        let ticks: u64 = fields.skip(11).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum();
        Duration::from_millis(10 * ticks)
    }

    fn status(self, label: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0)).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(label)).unwrap();
        line.split_whitespace().next().unwrap().parse().unwrap()
    }
}
