//! The recent failovers, step by step: the body of `/v1/events`.
//!
//! Recording reads no clock, so a state machine may do it. Nothing here outlives the process.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use serde::Serialize;
use serde_json::{Value, json};
use standfast_core::rt;

/// How many failovers that have ended are remembered.
const HISTORY: usize = 100;
/// How many steps of one failover are. Those in the middle make way.
const MAX_STEPS: usize = 40;
/// When a failover without news is taken to be over, if the master has nothing wrong with it.
const ABANDONED_AFTER: Duration = Duration::from_secs(10);
/// For how long after a failover the replicas' progress counts as a part of it.
const REPOINTING_WINDOW: Duration = Duration::from_secs(600);

/// Why a master is replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Its host refuses connections.
    Crash,
    /// It has been silent for the whole timeout.
    Timeout,
    /// It answers, but cannot do a master's work.
    Unfit,
    /// An operator has asked, or it is shutting down.
    Planned,
    /// Others have decided, and this process has not seen why.
    Unknown,
}

impl Cause {
    pub(crate) const ALL: [Self; 5] =
        [Self::Crash, Self::Timeout, Self::Unfit, Self::Planned, Self::Unknown];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Crash => "crash",
            Self::Timeout => "timeout",
            Self::Unfit => "unfit",
            Self::Planned => "planned",
            Self::Unknown => "unknown",
        }
    }
}

/// A kind of step in a failover.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// The master stopped answering.
    Silent,
    /// This process found it down.
    Suspected,
    /// Enough others did too.
    Agreed,
    /// Someone asked for a master that works to be replaced.
    Requested,
    /// This process stood for election.
    Stood,
    /// It voted for another.
    Voted,
    /// It won.
    Elected,
    /// It chose the replica to promote.
    Selected,
    /// An attempt came to nothing. Another may follow.
    Aborted,
    /// The new master is in place.
    Switched,
    /// A replica follows the new master.
    Repointed,
    /// The old master stays.
    CalledOff,
}

/// One attempt, or series of attempts, to replace a master.
#[derive(Clone, Debug)]
pub struct Failover {
    id: u64,
    group: String,
    pub(crate) cause: Cause,
    from: String,
    outcome: Outcome,
    /// In order of time.
    steps: Vec<(Instant, Step, String)>,
    steps_left_out: u64,
}

#[derive(Clone, Debug)]
enum Outcome {
    InProgress,
    Completed { at: Instant, to: String, epoch: Option<u64> },
    CalledOff { at: Instant },
}

/// The failovers that a daemon has seen. A group has at most one in progress.
#[derive(Debug, Default)]
pub struct Timeline {
    // Shared, so that a reader holds the daemon's lock only to copy pointers.
    open: BTreeMap<String, Arc<Failover>>,
    /// The latest first.
    ended: VecDeque<Arc<Failover>>,
    count: u64,
}

/// A [`Timeline`] at one moment.
#[derive(Debug, Default)]
pub struct Events(Vec<Arc<Failover>>);

impl Timeline {
    /// Begins a failover of `master`, unless its group has one in progress. The first cause that
    /// is known stands. Follow it with a step.
    pub fn begin(&mut self, group: &str, master: impl ToString, cause: Cause) {
        let failover = self.open.entry(group.to_owned()).or_insert_with(|| {
            self.count += 1;
            Arc::new(Failover {
                id: self.count,
                group: group.to_owned(),
                cause,
                from: master.to_string(),
                outcome: Outcome::InProgress,
                steps: Vec::new(),
                steps_left_out: 0,
            })
        });
        if failover.cause == Cause::Unknown {
            Arc::make_mut(failover).cause = cause;
        }
    }

    /// Adds a step to a group's failover, if it has one in progress.
    pub fn note(&mut self, at: Instant, group: &str, step: Step, detail: impl Into<String>) {
        if let Some(failover) = self.open.get_mut(group) {
            Arc::make_mut(failover).add(at, step, detail.into());
        }
    }

    /// Ends a group's failover with a new master, and returns it.
    pub fn complete(
        &mut self,
        at: Instant,
        group: &str,
        successor: impl ToString,
        epoch: Option<u64>,
        detail: impl Into<String>,
    ) -> Option<&Failover> {
        self.note(at, group, Step::Switched, detail);
        self.end(group, Outcome::Completed { at, to: successor.to_string(), epoch })
    }

    /// Adds to a group's latest failover, if that has just completed, that a replica has followed.
    pub fn note_repointed(&mut self, at: Instant, group: &str, detail: impl Into<String>) {
        if let Some(failover) = self.ended.iter_mut().find(|failover| failover.group == group)
            && matches!(failover.outcome, Outcome::Completed { at: end, .. } if at < end + REPOINTING_WINDOW)
        {
            Arc::make_mut(failover).add(at, Step::Repointed, detail.into());
        }
    }

    /// Ends a group's failover, if it has one in progress, with the master still in place.
    pub fn call_off(&mut self, at: Instant, group: &str, why: impl Into<String>) {
        self.note(at, group, Step::CalledOff, why);
        self.end(group, Outcome::CalledOff { at });
    }

    /// Notes that nothing is wrong with a group's master. Whoever gives up on replacing one tells
    /// nobody, so this calls off a failover of which nothing more has been heard.
    pub fn note_calm(&mut self, now: Instant, group: &str) {
        let Some(failover) = self.open.get(group) else { return };
        if failover.steps.last().is_none_or(|&(at, ..)| now >= at + ABANDONED_AFTER) {
            self.call_off(now, group, "Nothing more has come of it");
        }
    }

    /// The groups that have a failover in progress.
    pub fn troubled(&self) -> impl Iterator<Item = &str> {
        self.open.keys().map(String::as_str)
    }

    /// The failovers in progress and the recent ones, to describe after the daemon's lock is let go.
    pub fn events(&self) -> Events {
        Events(self.open.values().chain(&self.ended).cloned().collect())
    }

    fn end(&mut self, group: &str, outcome: Outcome) -> Option<&Failover> {
        let mut failover = self.open.remove(group)?;
        Arc::make_mut(&mut failover).outcome = outcome;
        if self.ended.len() >= HISTORY {
            // A master that flaps must not push the real failovers out.
            let is_false_alarm =
                |it: &Arc<Failover>| matches!(it.outcome, Outcome::CalledOff { .. });
            self.ended.remove(self.ended.iter().rposition(is_false_alarm).unwrap_or(HISTORY - 1));
        }
        self.ended.push_front(failover);
        self.ended.front().map(Arc::as_ref)
    }
}

impl Failover {
    fn add(&mut self, at: Instant, step: Step, detail: String) {
        let place = self.steps.partition_point(|&(other, ..)| other <= at);
        self.steps.insert(place, (at, step, detail));
        if self.steps.len() > MAX_STEPS {
            self.steps.remove(MAX_STEPS / 2);
            self.steps_left_out += 1;
        }
    }

    /// From the first step to the end. `None` before the end, or if only that was seen.
    pub(crate) fn duration(&self) -> Option<Duration> {
        let (Outcome::Completed { at, .. } | Outcome::CalledOff { at }) = self.outcome else {
            return None;
        };
        let &(began, ..) = self.steps.first().filter(|(_, step, _)| *step != Step::Switched)?;
        Some(at.saturating_duration_since(began))
    }

    fn describe(&self) -> Option<Value> {
        let &(began, ..) = self.steps.first()?;
        let started_at = rt::wall_clock().checked_sub(rt::since(began))?.duration_since(UNIX_EPOCH);
        let (outcome, to, epoch) = match &self.outcome {
            Outcome::InProgress => ("in_progress", None, None),
            Outcome::Completed { to, epoch, .. } => ("completed", Some(to), *epoch),
            Outcome::CalledOff { .. } => ("called_off", None, None),
        };
        let steps = self.steps.iter().map(|(at, step, detail)| {
            json!({ "after_seconds": seconds(*at - began), "step": step, "detail": detail })
        });
        Some(json!({
            "id": self.id,
            "group": (!self.group.is_empty()).then_some(&self.group),
            "cause": self.cause.name(),
            "outcome": outcome,
            "started_at_ms": started_at.unwrap_or_default().as_millis() as u64,
            "duration_seconds": self.duration().map(seconds),
            "from": self.from,
            "to": to,
            "epoch": epoch,
            "steps": steps.collect::<Vec<_>>(),
            "steps_left_out": self.steps_left_out,
        }))
    }
}

/// To the microsecond.
fn seconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1e6
}

impl Events {
    /// The latest to begin comes first.
    pub(crate) fn describe(mut self) -> Value {
        self.0.sort_by_key(|failover| std::cmp::Reverse(failover.id));
        json!({ "failovers": self.0.iter().filter_map(|it| it.describe()).collect::<Vec<_>>() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    fn failovers(timeline: &Timeline) -> Vec<Value> {
        timeline.events().describe()["failovers"].as_array().unwrap().clone()
    }

    #[test]
    fn a_failover_runs_from_its_earliest_step_to_the_switch() {
        let (mut timeline, start) = (Timeline::default(), Instant::now());
        timeline.begin("g", "a:1", Cause::Unknown);
        timeline.note(start + 20 * MS, "g", Step::Voted, "");
        timeline.begin("g", "a:1", Cause::Crash);
        timeline.note(start, "g", Step::Silent, "");
        timeline.begin("g", "a:1", Cause::Timeout);
        timeline.complete(start + 30 * MS, "g", "b:1", Some(2), "");
        timeline.note(start + 40 * MS, "g", Step::Agreed, "too late");
        timeline.note_repointed(start + 50 * MS, "g", "");
        let [failover] = &failovers(&timeline)[..] else { panic!("there is not just one") };
        let steps = failover["steps"].as_array().unwrap().iter().map(|step| &step["step"]);
        assert!(steps.eq(["silent", "voted", "switched", "repointed"]), "{failover}");
        assert_eq!([&failover["cause"], &failover["to"]], ["crash", "b:1"]);
        assert_eq!(failover["duration_seconds"], 0.03);
    }

    #[test]
    fn a_switch_that_was_only_heard_of_has_no_duration() {
        let mut timeline = Timeline::default();
        timeline.begin("g", "a:1", Cause::Unknown);
        let failover = timeline.complete(Instant::now(), "g", "b:1", None, "").unwrap();
        assert_eq!(failover.duration(), None);
    }

    #[test]
    fn a_failover_without_news_lapses() {
        let (mut timeline, start) = (Timeline::default(), Instant::now());
        timeline.begin("g", "a:1", Cause::Planned);
        timeline.note(start, "g", Step::Voted, "");
        for (after, outcome) in
            [(ABANDONED_AFTER / 2, "in_progress"), (ABANDONED_AFTER, "called_off")]
        {
            timeline.note_calm(start + after, "g");
            assert_eq!(failovers(&timeline)[0]["outcome"], outcome);
        }
    }

    #[test]
    fn false_alarms_and_retries_take_bounded_room() {
        let (mut timeline, now) = (Timeline::default(), Instant::now());
        timeline.begin("g", "a:1", Cause::Crash);
        (0..100).for_each(|_| timeline.note(now, "g", Step::Aborted, ""));
        timeline.complete(now, "g", "b:1", None, "");
        for _ in 0..2 * HISTORY {
            timeline.begin("g", "b:1", Cause::Timeout);
            timeline.call_off(now, "g", "");
        }
        let failovers = failovers(&timeline);
        let real = &failovers[HISTORY - 1];
        assert_eq!(failovers.len(), HISTORY);
        assert_eq!(real["steps"][MAX_STEPS - 1]["step"], "switched");
        assert_eq!(real["steps_left_out"], 101 - MAX_STEPS);
    }
}
