//! `CLUSTER FAILOVER`: the master stops writes, and its replica takes over once it has them all.

use std::time::{Duration, Instant};

use standfast_core::command::{Error, Result};
use standfast_core::id::{Id, ReplicationOffset};

use super::{Bus, Event, Milestone};
use crate::{Body, Header};

/// How long a replica tries.
const TIME_LIMIT: Duration = Duration::from_secs(5);

/// How much longer its master stays paused, to hear of a victory at the last moment.
const MARGIN: Duration = Duration::from_secs(1);

/// How often a replica that is catching up looks at its offset.
const CATCH_UP_POLL: Duration = Duration::from_millis(1);

/// How much a manual failover may skip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverMode {
    /// Nothing: the master hands over, and no write is lost.
    Coordinated,
    /// The master, which may be unreachable.
    Force,
    /// The master and the election, for when most masters are gone.
    Takeover,
}

/// The replica's side.
#[derive(Debug)]
pub(super) struct ManualFailover {
    until: Instant,
    stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    AwaitingPause,
    CatchingUp(ReplicationOffset),
    Standing,
}

/// The master's side.
#[derive(Debug)]
pub(super) struct Handover {
    replica: Id,
    until: Instant,
    paused: bool,
}

impl Bus {
    /// Starts to replace this replica's master.
    pub fn failover(&mut self, now: Instant, mode: FailoverMode) -> Result {
        self.step(now, |bus| {
            if bus.myself().is_master() {
                return Err(Error::err("You should send CLUSTER FAILOVER to a replica"));
            }
            let Some(master) = bus.myself().master().map(|id| &bus.members[id]) else {
                return Err(Error::err("I'm a replica but my master is unknown to me"));
            };
            let (master, down) = (master.id, master.has_failed() || master.link().is_none());
            let stage = match mode {
                FailoverMode::Coordinated if down => {
                    let advice = "Master is down or failed, please use CLUSTER FAILOVER FORCE";
                    return Err(Error::err(advice));
                }
                FailoverMode::Coordinated => {
                    bus.send_to(&[master], Body::StartHandover);
                    Stage::AwaitingPause
                }
                FailoverMode::Force => Stage::Standing,
                FailoverMode::Takeover => {
                    bus.mark(master, Milestone::Requested(mode));
                    tracing::warn!("Taking over from {} without an election", bus.my_head());
                    bus.current_epoch = bus.current_epoch.next();
                    bus.take_over(bus.current_epoch);
                    return Ok(());
                }
            };
            bus.mark(master, Milestone::Requested(mode));
            bus.manual = Some(ManualFailover { until: bus.now + TIME_LIMIT, stage });
            Ok(())
        })
    }

    /// Reports that [`Event::PauseWrites`] has taken effect, at this final offset.
    pub fn writes_paused(&mut self, now: Instant, offset: ReplicationOffset) {
        self.step(now, |bus| {
            let Some(handover) = &mut bus.handover else { return };
            handover.paused = true;
            let replica = handover.replica;
            bus.replication.offset = offset;
            if bus.trusts(replica) {
                bus.ping(replica);
            }
        });
    }

    pub(super) fn on_handover_request(&mut self, replica: Id) {
        // Of two requests at once, the first is served and the second runs out of time.
        let busy = self.handover.as_ref().is_some_and(|handover| handover.replica != replica);
        if busy || !self.myself().is_master() || self.members[replica].master() != Some(self.me) {
            return;
        }
        tracing::warn!("Pausing writes to hand over to {}", self.members[replica]);
        let until = self.now + TIME_LIMIT + MARGIN;
        self.handover = Some(Handover { replica, until, paused: false });
        self.events.push_back(Event::PauseWrites);
        self.mark(self.me, Milestone::Paused { heir: replica });
    }

    pub(super) fn is_paused_for(&self, replica: Id) -> bool {
        self.handover.as_ref().is_some_and(|it| it.paused && it.replica == replica)
    }

    pub(super) fn on_master_paused(&mut self, header: &Header) {
        if self.myself().master() == Some(header.sender)
            && let Some(manual) = &mut self.manual
            && manual.stage == Stage::AwaitingPause
        {
            manual.stage = Stage::CatchingUp(header.offset);
        }
    }

    pub(super) fn manual_failover_is_ready(&self) -> bool {
        self.manual.as_ref().is_some_and(|manual| manual.stage == Stage::Standing)
    }

    pub(super) fn advance_handover(&mut self) {
        if self.handover.as_ref().is_some_and(|handover| handover.until <= self.now) {
            tracing::warn!("The replica did not take over in time; writes go on here");
            self.end_handover();
        }
        let Some(manual) = &mut self.manual else { return };
        if manual.until <= self.now {
            tracing::warn!("The manual failover timed out");
            self.manual = None;
            // Votes that came later would find the master taking writes again.
            self.election = None;
        } else if let Stage::CatchingUp(goal) = manual.stage
            && self.replication.linked
            && self.replication.offset >= goal
        {
            manual.stage = Stage::Standing;
        }
    }

    pub(super) fn end_handover(&mut self) {
        if self.handover.take().is_some() {
            self.events.push_back(Event::ResumeWrites);
        }
    }

    pub(super) fn handover_deadline(&self) -> Option<Instant> {
        let as_replica = self.manual.as_ref().map(|manual| match manual.stage {
            Stage::CatchingUp(_) => self.now + CATCH_UP_POLL,
            Stage::AwaitingPause | Stage::Standing => manual.until,
        });
        as_replica.or(self.handover.as_ref().map(|handover| handover.until))
    }
}
