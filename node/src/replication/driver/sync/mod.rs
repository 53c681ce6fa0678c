//! Synchronous replication: connects the node to its [`Member`], which makes every decision.
//!
//! `docs/design/synchronous-replication.md` has the protocol. Here `voters` carries requests, and
//! `links` adds rounds to replication. `durability` and `identity_file` let a restart rate its data.

pub(super) mod commands;
mod durability;
mod identity_file;
mod links;
mod report;
mod rewind;
mod upkeep;
mod voters;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use durability::Promise;
pub(crate) use identity_file::FoundData;
use identity_file::IdentityFile;
pub(super) use links::{Awaited, CAPABILITIES, Marker, Rounds, Support};
use standfast_core::command::{Error, Result};
use standfast_core::id::Id;
use standfast_core::quorum::{
    CopyId, Electorate, Member, Policy, Record, Round, Slots, Standing, Ticket, Verdict,
};
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::server::Closed;
use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;
use tokio::sync::{Notify, watch};

use super::Replication;
use super::replicas::Replicas;
use crate::engine::{Engine, Exclusive};
use crate::exec::{Executor, TOO_FEW, Unconfirmed};

/// The failure timeout until the sentinels or the cluster have said what it is.
const UNKNOWN_TIMEOUT: Duration = Duration::from_secs(30);

const PROMOTED: Error =
    Error::fixed("UNBLOCKED force unblock from blocking operation, instance state changed");

/// What the latest record that a node knows says of its shard's slots.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlotRecord {
    /// Ranges, each with its first and its last slot. `None` until a master has recorded them.
    pub slots: Option<Slots>,
    /// Whether this process is the recorded master.
    pub is_master: bool,
    /// Whether it became that by accepting the loss of data.
    pub was_forced: bool,
}

/// Who votes on this node's group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Voters {
    pub(crate) electorate: Electorate,
    /// The failure timeout that they go by.
    pub(crate) timeout: Duration,
    /// The names under which they watch the node, if they are sentinels.
    pub(crate) names: Vec<String>,
}

/// The node's part in a group that replicates synchronously.
pub(crate) struct Membership {
    engine: Arc<Engine>,
    executor: Arc<Executor>,
    replicas: Arc<Replicas>,
    member: Mutex<Member>,
    promise: Promise,
    /// The latest tenure for which the node has got ready. It changes under the member's lock.
    open_tenure: AtomicU64,
    slot_record: watch::Sender<Option<SlotRecord>>,
    /// The member has something to send to the voters, or an earlier deadline.
    wake_voters: Notify,
    /// The replicas' links have a round or a record to send.
    wake_links: Notify,
    /// Replies that wait may have their verdict.
    wake_replies: Notify,
    /// A tenure or a stall has begun.
    wake_upkeep: Notify,
    /// The identity file may be out of date.
    wake_identity: Notify,
}

impl Replication {
    /// `None` without `sync-replication`, and until the data has been loaded.
    #[inline]
    pub(crate) fn membership(&self) -> Option<&Membership> {
        self.membership.get()
    }

    /// Starts synchronous replication, if it is on, with the data that has been loaded.
    pub(crate) async fn join_group(self: &Arc<Self>, data: FoundData) -> io::Result<()> {
        let (engine, settings) = (&self.engine, self.engine.settings());
        let file = IdentityFile::new(&settings);
        if data.mark.is_none() || !settings.sync_replication {
            engine.log.set_epoch(Default::default());
        }
        if !settings.sync_replication {
            return file.remove();
        }
        let (inherited, policy) = (file.read(data)?, policy(&settings, None));
        // From the system's entropy, because a copy's ID comes of it.
        let seed = u64::from_str_radix(&Id::random().as_str()[..16], 16).expect("IDs are in hex");
        let member = Member::new(rt::now(), UnixMillis::now(), seed, policy, None)
            .inheriting(inherited.former, inherited.record);
        let (copy, position) = (member.persistent_state().copy, engine.log.position());
        tracing::info!("replicating synchronously, as copy {copy} from position {position}");
        let membership = Membership {
            engine: Arc::clone(engine),
            executor: Arc::clone(&self.executor),
            replicas: Arc::clone(&self.replicas),
            member: member.into(),
            promise: Promise::new(file, &settings),
            open_tenure: 0.into(),
            slot_record: self.slot_record.clone(),
            wake_voters: Notify::new(),
            wake_links: Notify::new(),
            wake_replies: Notify::new(),
            wake_upkeep: Notify::new(),
            wake_identity: Notify::new(),
        };
        membership.adopt_identity_file(inherited.durability, data.is_short)?;
        membership.operate(|member, _| membership.describe_data(member));
        membership.publish_slots(&membership.member.lock());
        let joined = engine.exclusively(|exclusive| {
            self.membership.get_or_init(|| membership);
            self.configure_member();
            engine.log.mute();
            engine.modes.update(|mode| mode.standing = Some(Standing::Following));
            // No event, but a node that is the master already must now claim the group.
            self.change_role(exclusive, |_, _| {});
        });
        joined.await;
        engine.spawn("sync-replication", voters::drive(Arc::clone(self)));
        engine.spawn("tenures", upkeep::follow_member(Arc::clone(self)));
        engine.spawn("identity file", upkeep::keep_identity_file(Arc::clone(self)));
        engine.spawn("held messages", upkeep::release_messages(Arc::clone(self)));
        engine.spawn("peer probes", upkeep::probe_peers(Arc::clone(self)));
        Ok(())
    }

    pub(crate) fn set_voters(&self, voters: Voters) {
        if self.voters.lock().replace(voters.clone()) != Some(voters) {
            self.configure_member();
        }
    }

    /// Gives the member the current settings and voters.
    pub(crate) fn configure_member(&self) {
        let Some(membership) = self.membership() else { return };
        membership.operate(|member, now| {
            let (voters, settings) = (self.voters.lock(), self.engine.settings());
            member.set_auto_recovery(settings.sync_auto_recover);
            member.configure(now, policy(&settings, voters.as_ref()));
            if let Some(Voters { electorate, names, .. }) = voters.clone() {
                member.set_names(names);
                member.set_electorate(now, electorate);
            }
        });
    }

    /// Has a master claim the group, unless it has done so. Its link to a master has been stopped.
    /// One that has not been promoted, but has started as a master, deposes no other.
    pub(super) fn claim_group(&self, exclusive: &Exclusive, is_promotion: bool) {
        let Some(membership) = self.membership() else { return };
        let is_new = membership.operate(|member, now| {
            let is_new = member.standing() == Standing::Following;
            if is_new {
                // Without a stream, a restart could not tell whether the saved data is the latest.
                self.engine.log.activate(exclusive);
                membership.describe_data(member);
                if is_promotion { member.promote(now) } else { member.resume(now) }
            }
            is_new
        });
        if is_new {
            // Clients that blocked on a replica hold no ticket, and would get unconfirmed data.
            self.executor.release_blocked(|_, _, _| Some(PROMOTED));
        }
    }
}

impl Membership {
    /// Says that the data is about to be dropped, so this node no longer counts as a copy of it.
    pub(crate) fn leave_group(&self) -> io::Result<()> {
        self.operate(Member::spoil);
        self.forget_other_copies(true)
    }

    /// Says that the data may differ from the master's, so that only a snapshot can mend it.
    pub(crate) fn discredit(&self) -> io::Result<()> {
        self.engine.log.disown();
        self.leave_group()
    }

    /// Tells the member how far the data reaches.
    fn describe_data(&self, member: &mut Member) {
        let position = self.engine.log.position();
        let keys = if position.epoch.0 == 0 { self.engine.key_count() } else { 0 };
        member.set_position(position, keys as u64);
    }

    /// Waits until replies may be sent. If they never may, the connection must close instead.
    pub(crate) async fn confirm(
        &self,
        replies: Unconfirmed,
        has_written: bool,
    ) -> std::result::Result<(), Closed> {
        let (writes, messages) = (replies.may_write && has_written, self.engine.held.latest());
        let ticket = self.operate(|member, now| member.ticket(now, replies.tenure, writes));
        self.make_durable().await?;
        loop {
            let woken = self.wake_replies.notified();
            let (verdict, has_round) = self.verdict(ticket, replies);
            match verdict {
                Verdict::Pending => woken.await,
                Verdict::Confirmed if !self.promise.is_exiting() => {
                    let confirmed = messages.into_iter().filter(|_| has_round);
                    confirmed.for_each(|last| self.executor.release_messages(last));
                    return Ok(());
                }
                Verdict::Confirmed | Verdict::Failed => return Err(Closed),
            }
        }
    }

    /// Also says whether the verdict is the members', and not only the voters' (rule 8).
    fn verdict(&self, ticket: Ticket, replies: Unconfirmed) -> (Verdict, bool) {
        let member = self.member.lock();
        match member.verdict(ticket) {
            Verdict::Pending if member.is_vouched_for(ticket) => {
                let verdict = match &*self.executor.unconfirmed.lock() {
                    None => Verdict::Pending,
                    Some(it) if it.is_empty() || it.stall == replies.checked_in => {
                        Verdict::Confirmed
                    }
                    Some(_) => Verdict::Failed,
                };
                (verdict, false)
            }
            verdict => (verdict, true),
        }
    }

    /// Waits until the in-sync replicas have all of the log, as if a client had just written.
    pub(crate) async fn confirm_all(&self) -> Result {
        // Too few replicas is no reason to fail yet: one that has only just connected will count.
        let is_early = |standing| {
            matches!(standing, Standing::Settling | Standing::Serving { writable: false, .. })
        };
        self.engine.modes.until(|mode| !mode.standing.is_some_and(is_early)).await;
        match self.engine.modes.get().standing {
            Some(Standing::Serving { tenure, .. }) => {
                let replies = Unconfirmed { tenure, may_write: true, checked_in: 0 };
                self.confirm(replies, true).await.map_err(|Closed| TOO_FEW)
            }
            Some(Standing::Refusing(obstacle)) => Err(Error::new(format!("NOREPLICAS {obstacle}"))),
            _ => Err(TOO_FEW),
        }
    }

    /// The member's offer, once the node is ready for its tenure.
    fn offer<'a>(&self, member: &'a Member) -> Option<(&'a Record, u64)> {
        member.offer().filter(|(_, tenure)| *tenure == self.open_tenure.load(SeqCst))
    }

    /// The member's standing, but a recorded master settles until the node is ready.
    fn standing(&self, member: &Member) -> Standing {
        match member.standing() {
            Standing::Serving { .. } if self.offer(member).is_none() => Standing::Settling,
            standing => standing,
        }
    }

    /// Gives the member an input, and wakes whoever the outcome concerns.
    pub(crate) fn operate<T>(&self, input: impl FnOnce(&mut Member, Instant) -> T) -> T {
        let member = &mut *self.member.lock();
        let before = self.summarise(member);
        let outcome = input(member, rt::now());
        let after = self.summarise(member);
        if after.copy != before.copy {
            // The data is no longer what any master of the group has logged.
            self.engine.log.set_epoch(Default::default());
            self.describe_data(member);
        }
        let has_new_tenure = after.tenure != before.tenure;
        if has_new_tenure {
            // A link must not outlive the offer that it was made under.
            self.replicas.disconnect();
            self.engine.log.mute();
        }
        let has_new_standing =
            (after.standing, after.is_stalled) != (before.standing, before.is_stalled);
        if after.is_stalled != before.is_stalled {
            *self.executor.unconfirmed.lock() = None;
        }
        if has_new_tenure || after.record != before.record {
            self.publish_slots(member);
            self.wake_identity.notify_one();
        }
        if has_new_standing {
            self.publish(&after);
        }
        if has_new_tenure || has_new_standing {
            self.wake_upkeep.notify_one();
        }
        if has_new_standing || after.deadline < before.deadline || after.fitness != before.fitness {
            self.wake_voters.notify_one();
        }
        if after.wanted != before.wanted || after.record != before.record {
            self.wake_links.notify_waiters();
        }
        let has_new_offer = has_new_tenure || after.is_open != before.is_open;
        if has_new_standing || has_new_offer || after.confirmed != before.confirmed {
            self.wake_replies.notify_waiters();
        }
        outcome
    }

    fn summarise(&self, member: &Member) -> MemberSummary {
        let ((wanted, confirmed), record) = (member.rounds(), &member.persistent_state().record);
        MemberSummary {
            copy: member.persistent_state().copy,
            standing: self.standing(member),
            is_stalled: member.stalled_at().is_some(),
            fitness: voters::fitness(member),
            tenure: member.offer().map(|(_, tenure)| tenure),
            is_open: self.offer(member).is_some(),
            record: record.as_ref().map(|record| (record.epoch().0, record.version())),
            wanted,
            confirmed: (confirmed, member.vouched()),
            deadline: member.poll_timeout(),
        }
    }

    fn publish(&self, &MemberSummary { standing, is_stalled, .. }: &MemberSummary) {
        match standing {
            Standing::Refusing(obstacle) => tracing::warn!("refusing commands: {obstacle}"),
            Standing::Serving { writable: false, .. } => {
                tracing::warn!("refusing writes: {}", report::TOO_FEW_IN_SYNC);
            }
            Standing::Serving { .. } => tracing::info!("serving as the recorded master"),
            Standing::Following | Standing::Settling => {}
        }
        self.engine
            .modes
            .update(|mode| (mode.standing, mode.is_stalled) = (Some(standing), is_stalled));
    }

    fn publish_slots(&self, member: &Member) {
        let record = member.persistent_state().record.as_ref();
        let new = record.filter(|record| record.group_id().is_some()).map(|record| SlotRecord {
            slots: record.slots().cloned(),
            is_master: member.offer().is_some(),
            was_forced: member.was_forced(),
        });
        self.slot_record.send_if_modified(|old| std::mem::replace(old, new.clone()) != new);
    }
}

/// What the rest of the node depends on in the member.
struct MemberSummary {
    copy: CopyId,
    standing: Standing,
    is_stalled: bool,
    fitness: voters::Fitness,
    tenure: Option<u64>,
    /// Whether the node is ready for that tenure.
    is_open: bool,
    /// The epoch and the version.
    record: Option<(u64, u64)>,
    wanted: Round,
    /// The latest round that the members have confirmed, and that the voters have vouched for.
    confirmed: (Round, Round),
    deadline: Instant,
}

fn policy(settings: &Settings, voters: Option<&Voters>) -> Policy {
    let timeout = voters.map_or(UNKNOWN_TIMEOUT, |voters| voters.timeout);
    let timeout = timeout.clamp(Duration::from_millis(10), Duration::from_secs(86_400));
    Policy { timeout, min_replicas: settings.min_sync_replicas }
}
