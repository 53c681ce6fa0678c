//! Synchronous replication: connects the node to its [`Member`], which makes every decision.
//!
//! `docs/design/synchronous-replication.md` has the protocol. Here `voters` carries requests,
//! `links` adds rounds to replication, and `identity_file` keeps a copy's ID over a restart.

pub(super) mod commands;
mod identity_file;
mod links;
mod report;
mod voters;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use identity_file::IdentityFile;
pub(super) use links::{CAPABILITY, Marker, Rounds};
use standfast_core::command::{Error, Result};
use standfast_core::id::Id;
use standfast_core::quorum::{
    CopyId, Electorate, Member, Policy, Record, Round, Standing, Verdict,
};
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::server::Closed;
use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;
use standfast_store::rdb::ReplicationMark;
use tokio::sync::Notify;

use super::Replication;
use super::replicas::Replicas;
use crate::engine::{Engine, Exclusive};
use crate::exec::{TOO_FEW, Unconfirmed};

/// The failure timeout until the sentinels or the cluster have said what it is.
const UNKNOWN_TIMEOUT: Duration = Duration::from_secs(30);

const PROMOTED: Error =
    Error::fixed("UNBLOCKED force unblock from blocking operation, instance state changed");

/// The node's part in a group that replicates synchronously.
pub(crate) struct Membership {
    engine: Arc<Engine>,
    replicas: Arc<Replicas>,
    member: Mutex<Member>,
    identity: IdentityFile,
    /// The copy that this replica's master takes it for, unless that master takes no part.
    enlisted_as: Mutex<Option<CopyId>>,
    /// The member has something to send to the voters, or an earlier deadline.
    wake_voters: Notify,
    /// The replicas' links have a round or a record to send.
    wake_links: Notify,
    /// Replies that wait may have their verdict.
    wake_replies: Notify,
}

impl Replication {
    /// `None` without `sync-replication`, and until the data has been loaded.
    #[inline]
    pub(crate) fn membership(&self) -> Option<&Membership> {
        self.membership.get()
    }

    /// Starts synchronous replication, if it is on, with data that has been loaded up to `mark`.
    pub(crate) async fn join_group(
        self: &Arc<Self>,
        mark: Option<ReplicationMark>,
        from_aof: bool,
    ) -> io::Result<()> {
        let (engine, settings) = (&self.engine, self.engine.settings());
        let (identity, saved) = IdentityFile::open(&settings, mark, from_aof)?;
        if !settings.sync_replication {
            return Ok(());
        }
        let policy = policy(&settings, &self.electorate.lock());
        // From the system's entropy, because a copy's ID comes of it.
        let seed = u64::from_str_radix(&Id::random().as_str()[..16], 16).expect("IDs are in hex");
        let member = Member::new(rt::now(), UnixMillis::now(), seed, policy, saved);
        tracing::info!("replicating synchronously, as copy {}", member.persistent_state().copy);
        let joined = engine.exclusively(|exclusive| {
            self.membership.get_or_init(|| Membership {
                engine: Arc::clone(engine),
                replicas: Arc::clone(&self.replicas),
                member: member.into(),
                identity,
                enlisted_as: None.into(),
                wake_voters: Notify::new(),
                wake_links: Notify::new(),
                wake_replies: Notify::new(),
            });
            self.configure_member();
            engine.modes.update(|mode| mode.standing = Some(Standing::Following));
            // No event, but a node that is the master already must now claim the group.
            self.change_role(exclusive, |_, _| {});
        });
        joined.await;
        engine.spawn("sync-replication", voters::drive(Arc::clone(self)));
        Ok(())
    }

    /// Says who votes on this node's group, and after how long a silent member is dropped.
    pub(crate) fn set_electorate(&self, electorate: Electorate, timeout: Duration) {
        *self.electorate.lock() = Some((electorate, timeout));
        self.configure_member();
    }

    /// Gives the member the current settings and electorate.
    pub(crate) fn configure_member(&self) {
        let Some(membership) = self.membership() else { return };
        membership.operate(|member, now| {
            let electorate = self.electorate.lock();
            member.configure(now, policy(&self.engine.settings(), &electorate));
            electorate.iter().for_each(|(voters, _)| member.set_electorate(now, voters.clone()));
        });
    }

    /// Has a master claim the group, unless it has done so. Its link to a master has been stopped.
    pub(super) fn claim_group(&self, exclusive: &Exclusive) {
        let claim = |member: &mut Member, now| {
            let is_new = member.standing() == Standing::Following;
            if is_new {
                // Without a stream, a restart could not tell whether the saved data is the latest.
                self.engine.log.activate(exclusive);
                member.promote(now);
            }
            is_new
        };
        if self.membership().is_some_and(|membership| membership.operate(claim)) {
            // Clients that blocked on a replica hold no ticket, and would get unconfirmed data.
            self.executor.release_blocked(|_, _, _| Some(PROMOTED));
        }
    }
}

impl Membership {
    /// Says that the data is about to be dropped, so this node no longer counts as a copy of it.
    pub(crate) fn leave_group(&self) -> io::Result<()> {
        self.operate(Member::spoil);
        self.identity.remove_unless(self.member.lock().persistent_state().copy)
    }

    /// Waits until replies may be sent. If they never may, the connection must close instead.
    pub(crate) async fn confirm(
        &self,
        replies: Unconfirmed,
        has_written: bool,
    ) -> std::result::Result<(), Closed> {
        let writes = replies.may_write && has_written;
        let ticket = self.operate(|member, now| member.ticket(now, replies.tenure, writes));
        self.make_durable().await?;
        loop {
            let woken = self.wake_replies.notified();
            let verdict = self.member.lock().verdict(ticket);
            match verdict {
                Verdict::Pending => woken.await,
                Verdict::Confirmed if !self.identity.is_exiting() => return Ok(()),
                Verdict::Confirmed | Verdict::Failed => return Err(Closed),
            }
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
                let confirmed = self.confirm(Unconfirmed { tenure, may_write: true }, true).await;
                confirmed.map_err(|Closed| TOO_FEW)
            }
            Some(Standing::Refusing(obstacle)) => Err(Error::new(format!("NOREPLICAS {obstacle}"))),
            _ => Err(TOO_FEW),
        }
    }

    /// Gives the member an input, and wakes whoever the outcome concerns.
    pub(crate) fn operate<T>(&self, input: impl FnOnce(&mut Member, Instant) -> T) -> T {
        let member = &mut *self.member.lock();
        let before = MemberSummary::of(member);
        let outcome = input(member, rt::now());
        let after = MemberSummary::of(member);
        if after.tenure != before.tenure {
            // A link must not outlive the offer that it was made under.
            self.replicas.disconnect();
        }
        let has_new_standing = after.standing != before.standing;
        if has_new_standing {
            self.publish(after.standing);
        }
        if has_new_standing || after.deadline < before.deadline || after.fitness != before.fitness {
            self.wake_voters.notify_one();
        }
        if after.rounds.0 != before.rounds.0 || after.version != before.version {
            self.wake_links.notify_waiters();
        }
        if has_new_standing || after.rounds.1 != before.rounds.1 || after.tenure != before.tenure {
            self.wake_replies.notify_waiters();
        }
        outcome
    }

    fn publish(&self, standing: Standing) {
        match standing {
            Standing::Refusing(obstacle) => tracing::warn!("refusing commands: {obstacle}"),
            Standing::Serving { writable: false, .. } => {
                tracing::warn!("refusing writes: {}", report::TOO_FEW_IN_SYNC);
            }
            Standing::Serving { .. } => tracing::info!("serving as the recorded master"),
            Standing::Following | Standing::Settling => {}
        }
        self.engine.modes.update(|mode| mode.standing = Some(standing));
    }
}

/// What the rest of the node depends on in the member.
struct MemberSummary {
    standing: Standing,
    fitness: [bool; 3],
    tenure: Option<u64>,
    version: Option<u64>,
    /// The latest round that is wanted, and the latest that is confirmed.
    rounds: (Round, Round),
    deadline: Instant,
}

impl MemberSummary {
    fn of(member: &Member) -> Self {
        Self {
            standing: member.standing(),
            fitness: voters::fitness(member),
            tenure: member.offer().map(|(_, tenure)| tenure),
            version: member.persistent_state().record.as_ref().map(Record::version),
            rounds: member.rounds(),
            deadline: member.poll_timeout(),
        }
    }
}

fn policy(settings: &Settings, electorate: &Option<(Electorate, Duration)>) -> Policy {
    let timeout = electorate.as_ref().map_or(UNKNOWN_TIMEOUT, |&(_, timeout)| timeout);
    let timeout = timeout.clamp(Duration::from_millis(10), Duration::from_secs(86_400));
    Policy { timeout, min_replicas: settings.min_sync_replicas }
}
