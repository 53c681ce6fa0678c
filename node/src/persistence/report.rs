//! `INFO persistence`.

use std::time::Duration;

use standfast_core::rt;
use standfast_core::server::Report;

use super::Persistence;
use super::aof::Rewriting;

fn seconds(duration: Option<Duration>) -> i64 {
    duration.map_or(-1, |duration| duration.as_secs() as i64)
}

fn verdict(has_failed: bool) -> &'static str {
    if has_failed { "err" } else { "ok" }
}

impl Persistence {
    pub(crate) fn report(&self, report: &mut Report) {
        let is_loading = self.engine.modes.get().loading;
        report.flag("loading", is_loading).flag("async_loading", false);
        // Nothing forks. The nearest thing to copied pages is the old values that a snapshot keeps.
        report.field("current_cow_size", self.engine.keyspace.snapshot_backlog());
        report.field("rdb_last_cow_size", 0).field("aof_last_cow_size", 0);
        self.report_saves(report);
        self.report_aof(report);
        if is_loading {
            self.report_loading(report);
        }
    }

    fn report_saves(&self, report: &mut Report) {
        let (changes, loading) = (self.unsaved_changes(), *self.loading.lock());
        let saves = self.saves.lock();
        report
            .field("rdb_changes_since_last_save", changes)
            .flag("rdb_bgsave_in_progress", saves.running.is_some())
            .field("rdb_last_save_time", saves.last_success.0.seconds())
            .field("rdb_last_bgsave_status", verdict(self.engine.modes.get().save_failed))
            .field("rdb_last_bgsave_time_sec", seconds(saves.last_duration))
            .field("rdb_current_bgsave_time_sec", seconds(saves.running.map(rt::since)))
            .field("rdb_saves", saves.count)
            .field("rdb_last_load_keys_expired", loading.expired_keys)
            .field("rdb_last_load_keys_loaded", loading.keys);
    }

    fn report_aof(&self, report: &mut Report) {
        let (aof, is_on) = (&self.aof, self.engine.settings().appendonly);
        let (status, progress) = (aof.status.lock().clone(), *self.engine.aof.offsets.borrow());
        let running = match status.rewriting {
            Rewriting::Since(start) => Some(rt::since(start)),
            Rewriting::No | Rewriting::Scheduled => None,
        };
        // Tools wait for "in progress" to end, so it covers the moments before the snapshot too.
        let is_pending = status.rewriting != Rewriting::No || (is_on && progress.synced.is_none());
        let is_resting = status.rewriting == Rewriting::No && status.failed_rewrites > 0;
        report
            .flag("aof_enabled", is_on)
            .flag("aof_rewrite_in_progress", is_pending && !is_resting)
            .flag("aof_rewrite_scheduled", is_pending && running.is_none())
            .field("aof_last_rewrite_time_sec", seconds(status.last_duration))
            .field("aof_current_rewrite_time_sec", seconds(running))
            .field("aof_last_bgrewrite_status", verdict(status.failed_rewrites > 0))
            .field("aof_rewrites", status.rewrites)
            .field("aof_rewrites_consecutive_failures", status.failed_rewrites)
            .field("aof_last_write_status", verdict(progress.is_failing));
        if is_on {
            let unwritten =
                progress.written.map_or(0, |written| self.engine.log.end().since(written));
            report
                .field("aof_current_size", status.size)
                .field("aof_base_size", status.base_size)
                .flag("aof_pending_rewrite", status.rewriting == Rewriting::Scheduled)
                .field("aof_buffer_length", unwritten)
                .flag("aof_pending_bio_fsync", status.is_syncing);
        }
    }

    fn report_loading(&self, report: &mut Report) {
        let loading = *self.loading.lock();
        let left = loading.total_bytes.saturating_sub(loading.loaded_bytes) as f64;
        let pace = rt::since(loading.started.1).as_secs_f64() / loading.loaded_bytes.max(1) as f64;
        report
            .field("loading_start_time", loading.started.0.seconds())
            .field("loading_total_bytes", loading.total_bytes)
            .field("loading_loaded_bytes", loading.loaded_bytes)
            .field("loading_loaded_perc", format_args!("{:.2}", loading.percent()))
            .field("loading_eta_seconds", (left * pace) as u64);
    }
}
