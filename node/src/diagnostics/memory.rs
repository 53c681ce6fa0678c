//! The figures about memory, as `MEMORY` and `INFO` give them.

use std::sync::atomic::Ordering::Relaxed;

use standfast_core::command::{Args, Flags, Result};
use standfast_core::rt;
use standfast_core::server::{ClientKind, Report};

use crate::engine::Engine;
use crate::engine::memory::allocator;
use crate::exec::{Context, Plain};

pub(crate) fn commands() -> Vec<Plain> {
    vec![
        Plain::new("memory|doctor", 2, doctor).doc("", "Points out any waste of memory."),
        Plain::new("memory|malloc-stats", 2, malloc_stats).doc("", "Describes the allocator."),
        Plain::new("memory|purge", 2, purge).doc("", "Returns free memory to the system."),
        Plain::new("memory|stats", 2, stats)
            .flags(Flags::EXCLUSIVE)
            .doc("", "Says what the memory is used for."),
    ]
}

/// Bytes, at one moment.
struct Usage {
    used: u64,
    peak: u64,
    /// `None` where the system does not tell.
    resident: Option<u64>,
    at_start: u64,
    log: u64,
    clients: u64,
    replicas: u64,
}

impl Usage {
    fn of(engine: &Engine) -> Self {
        let (used, all) = (allocator::allocated(), engine.server.clients.all());
        let buffers = |replicas: bool| {
            let chosen = all.iter().filter(|c| (c.kind() == ClientKind::Replica) == replicas);
            chosen.map(|client| client.memory() as u64).sum()
        };
        Self {
            used,
            peak: allocator::peak().max(used),
            resident: system_figure("/proc/self/status", "VmRSS:"),
            at_start: engine.memory.at_start.load(Relaxed),
            log: engine.log.memory(),
            clients: buffers(false),
            replicas: buffers(true),
        }
    }

    fn overhead(&self) -> u64 {
        (self.at_start + self.log + self.clients + self.replicas).min(self.used)
    }

    fn dataset(&self) -> u64 {
        self.used - self.overhead()
    }

    fn dataset_percent(&self) -> f64 {
        100.0 * ratio(self.dataset(), self.used.saturating_sub(self.at_start))
    }

    /// How the resident size compares with the bytes in use: as a ratio, and as a difference.
    fn fragmentation(&self) -> Option<(f64, i64)> {
        self.resident.map(|size| (ratio(size, self.used), size as i64 - self.used as i64))
    }
}

fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

/// A size that Linux gives in kilobytes, on a labelled line.
fn system_figure(file: &str, label: &str) -> Option<u64> {
    let text = rt::fs::read_to_string(file).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix(label))?;
    line.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
}

fn human(bytes: u64) -> String {
    match bytes.max(1).ilog(1024) as usize {
        0 => format!("{bytes}B"),
        power => format!("{:.2}{}", ratio(bytes, 1 << (10 * power)), &"BKMGTPE"[power..=power]),
    }
}

/// `INFO memory`, but for what Lua takes.
pub(crate) fn report(engine: &Engine, report: &mut Report) {
    let (usage, settings) = (Usage::of(engine), engine.settings());
    for (name, bytes) in [
        ("used_memory", Some(usage.used)),
        ("used_memory_rss", usage.resident),
        ("used_memory_peak", Some(usage.peak)),
        ("total_system_memory", system_figure("/proc/meminfo", "MemTotal:")),
        ("maxmemory", Some(settings.maxmemory)),
    ] {
        if let Some(bytes) = bytes {
            report.field(name, bytes).field(format_args!("{name}_human"), human(bytes));
        }
    }
    if let Some((ratio, bytes)) = usage.fragmentation() {
        report
            .field("mem_fragmentation_ratio", format_args!("{ratio:.2}"))
            .field("mem_fragmentation_bytes", bytes);
    }
    let (peak_percent, (pending, freed)) =
        (100.0 * ratio(usage.used, usage.peak), engine.keyspace.reclaimed());
    report
        .field("maxmemory_policy", settings.maxmemory_policy.name())
        .field("used_memory_peak_perc", format_args!("{peak_percent:.2}%"))
        .field("used_memory_overhead", usage.overhead())
        .field("used_memory_startup", usage.at_start)
        .field("used_memory_dataset", usage.dataset())
        .field("used_memory_dataset_perc", format_args!("{:.2}%", usage.dataset_percent()))
        .field("allocator_allocated", usage.used)
        .field("mem_not_counted_for_evict", engine.uncounted_memory(&settings))
        .field("mem_replication_backlog", usage.log.min(settings.repl_backlog_size))
        .field("mem_total_replication_buffers", usage.log)
        .field("mem_clients_slaves", usage.replicas)
        .field("mem_clients_normal", usage.clients)
        .field("mem_allocator", allocator::name())
        .field("lazyfree_pending_objects", pending)
        .field("lazyfreed_objects", freed);
}

fn stats(cx: &mut Context, _: Args) -> Result {
    let (usage, keys) = (Usage::of(cx.engine), cx.engine.key_count() as u64);
    let (fragmentation, waste) = usage.fragmentation().unwrap_or_default();
    let counts = [
        ("peak.allocated", usage.peak as i64),
        ("total.allocated", usage.used as i64),
        ("startup.allocated", usage.at_start as i64),
        ("replication.backlog", usage.log as i64),
        ("clients.slaves", usage.replicas as i64),
        ("clients.normal", usage.clients as i64),
        ("overhead.total", usage.overhead() as i64),
        ("keys.count", keys as i64),
        ("keys.bytes-per-key", usage.dataset().checked_div(keys).unwrap_or(0) as i64),
        ("dataset.bytes", usage.dataset() as i64),
        ("fragmentation.bytes", waste),
    ];
    let ratios = [
        ("dataset.percentage", usage.dataset_percent()),
        ("peak.percentage", 100.0 * ratio(usage.used, usage.peak)),
        ("fragmentation", fragmentation),
    ];
    let reply = cx.reply();
    reply.map(counts.len() + ratios.len());
    for (name, count) in counts {
        reply.bulk(name);
        reply.integer(count);
    }
    for (name, ratio) in ratios {
        reply.bulk(name);
        reply.double(ratio);
    }
    Ok(())
}

fn doctor(cx: &mut Context, _: Args) -> Result {
    /// Less than this is not worth anyone's time.
    const NOTABLE: u64 = 32 << 20;
    let usage = Usage::of(cx.engine);
    let waste = usage.resident.unwrap_or(0).saturating_sub(usage.used);
    let suspects = [
        (usage.peak - usage.used, "more than now was in use at the peak. Leave room for that."),
        (waste, "is resident but not in use. MEMORY PURGE may return some of it."),
        (usage.clients, "is in clients' buffers. See CLIENT LIST, and set maxmemory-clients."),
        (usage.log, "is in the write log. Look for a slow replica or disk, or a large backlog."),
    ];
    let findings: Vec<_> = (suspects.into_iter())
        .filter(|(bytes, _)| *bytes > NOTABLE.max(usage.used / 3))
        .map(|(bytes, advice)| format!("{} {advice}\n", human(bytes)))
        .collect();
    let verdict = if findings.is_empty() { "Nothing stands out.\n" } else { &findings.concat() };
    cx.reply().verbatim(format!("{} is in use.\n{verdict}", human(usage.used)));
    Ok(())
}

fn malloc_stats(cx: &mut Context, _: Args) -> Result {
    let (Usage { used, peak, resident, .. }, mut report) =
        (Usage::of(cx.engine), Report::default());
    report.field("allocator", allocator::name()).field("allocated", used).field("peak", peak);
    resident.inspect(|resident| _ = report.field("resident", resident));
    cx.reply().verbatim(report.as_str());
    Ok(())
}

fn purge(cx: &mut Context, _: Args) -> Result {
    cx.engine.purge();
    cx.reply().ok();
    Ok(())
}
