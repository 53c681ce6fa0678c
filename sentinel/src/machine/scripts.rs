//! The queue of notification and reconfiguration scripts.

use std::time::{Duration, Instant};

use super::clock::Clock;
use super::io::{Event, Output, ScriptEvent, ScriptId, Severity};
use super::link::Outbox;

const MAX_QUEUED: usize = 256;
const MAX_RUNNING: usize = 16;
const MAX_RUNS: u32 = 10;
const MAX_RUN_TIME: Duration = Duration::from_secs(60);
/// Doubles with each further failure.
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(30);
/// The exit status by which a script asks to be run again.
const TRY_AGAIN: i32 = 1;

#[derive(Debug, Default)]
pub(super) struct Scripts {
    pub(super) jobs: Vec<Job>,
    made: u64,
}

#[derive(Debug)]
pub(super) struct Job {
    id: ScriptId,
    pub(super) words: Vec<String>,
    pub(super) runs: u32,
    pub(super) pid: u32,
    pub(super) state: JobState,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum JobState {
    Scheduled { at: Instant },
    Running { since: Instant, killed: bool },
}

impl Job {
    fn is_running(&self) -> bool {
        matches!(self.state, JobState::Running { .. })
    }

    fn complain(&self, channel: &'static str, details: String, out: &mut Outbox) {
        let message = format!("{} {details}", self.words[0]);
        out.push_back(Output::Publish(Event { severity: Severity::Warning, channel, message }));
    }
}

impl Scripts {
    /// Adds a job. A full queue loses its oldest one that is not running.
    pub(super) fn enqueue(&mut self, words: Vec<String>, now: Instant) {
        if self.jobs.len() >= MAX_QUEUED
            && let Some(oldest) = self.jobs.iter().position(|job| !job.is_running())
        {
            self.jobs.remove(oldest);
        }
        self.made += 1;
        let state = JobState::Scheduled { at: now };
        self.jobs.push(Job { id: ScriptId(self.made), words, runs: 0, pid: 0, state });
    }

    pub(super) fn running(&self) -> usize {
        self.jobs.iter().filter(|job| job.is_running()).count()
    }

    pub(super) fn advance(&mut self, clock: &mut Clock, out: &mut Outbox) {
        let mut room = MAX_RUNNING - self.running();
        for job in &mut self.jobs {
            if matches!(job.state, JobState::Scheduled { at } if room > 0 && clock.reached(at)) {
                room -= 1;
                job.runs += 1;
                job.state = JobState::Running { since: clock.now, killed: false };
                out.push_back(Output::RunScript(job.id, job.words.clone()));
            }
            if let JobState::Running { since, killed: false } = job.state
                && clock.reached(since + MAX_RUN_TIME)
            {
                job.state = JobState::Running { since, killed: true };
                job.complain("-script-timeout", job.pid.to_string(), out);
                out.push_back(Output::KillScript(job.id));
            }
        }
    }

    pub(super) fn handle(
        &mut self,
        id: ScriptId,
        event: ScriptEvent,
        now: Instant,
        out: &mut Outbox,
    ) {
        let found = self.jobs.iter().position(|job| job.id == id && job.is_running());
        let Some(index) = found else { return };
        let job = &mut self.jobs[index];
        match event {
            ScriptEvent::Started(pid) => return job.pid = pid,
            ScriptEvent::Killed(_) | ScriptEvent::Exited(TRY_AGAIN) if job.runs < MAX_RUNS => {
                let at = now + FIRST_RETRY_DELAY * (1 << (job.runs - 1));
                return (job.pid, job.state) = (0, JobState::Scheduled { at });
            }
            ScriptEvent::Exited(0) => {}
            ScriptEvent::Exited(status) => {
                job.complain("-script-error", format!("0 {status}"), out)
            }
            ScriptEvent::Killed(signal) => {
                job.complain("-script-error", format!("{signal} 0"), out)
            }
        }
        self.jobs.remove(index);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn queue(jobs: usize) -> (Scripts, Clock, Outbox) {
        let (mut scripts, clock) = (Scripts::default(), Clock::new(Instant::now()));
        (0..jobs).for_each(|n| scripts.enqueue(vec![n.to_string()], clock.now));
        (scripts, clock, Outbox::new())
    }

    #[test]
    fn the_queue_and_the_running_scripts_are_bounded() {
        let (mut scripts, mut clock, mut out) = queue(300);
        scripts.advance(&mut clock, &mut out);
        assert_eq!((scripts.jobs.len(), out.len()), (MAX_QUEUED, MAX_RUNNING));
        assert_eq!(scripts.jobs[0].words, ["44"]);
    }

    #[test]
    fn a_failing_script_runs_ten_times_at_doubling_intervals() {
        let (mut scripts, mut clock, mut out) = queue(1);
        let mut delays = Vec::new();
        while let Some(JobState::Scheduled { at }) = scripts.jobs.first().map(|job| job.state) {
            delays.push((at - clock.now).as_secs());
            clock.now = at;
            scripts.advance(&mut clock, &mut out);
            scripts.handle(ScriptId(1), ScriptEvent::Exited(TRY_AGAIN), at, &mut out);
        }
        assert_eq!(delays, [0, 30, 60, 120, 240, 480, 960, 1920, 3840, 7680]);
        assert!(matches!(out.back(), Some(Output::Publish(e)) if e.channel == "-script-error"));
    }

    #[test]
    fn a_script_is_killed_after_a_minute() {
        let (mut scripts, mut clock, mut out) = queue(1);
        scripts.advance(&mut clock, &mut out);
        clock.now = clock.take_wake().unwrap();
        scripts.advance(&mut clock, &mut out);
        assert_eq!(out.back(), Some(&Output::KillScript(ScriptId(1))));
    }
}
