//! Synchronous replication: connects the node to its [`Member`], which makes every decision.
//!
//! `docs/design/synchronous-replication.md` has the protocol. Here `hold` keeps replies back, `voters`
//! carries requests, `links` adds rounds to replication, and `keepsake` takes the node's identity
//! over a restart.

mod commands;
mod hold;
mod keepsake;
mod links;
mod report;
mod voters;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use crate::exec::Enlistment;
pub(crate) use commands::commands;
use keepsake::Keepsake;
pub(crate) use links::{CAPABILITY, Marker};
use standfast_core::command::Error;
use standfast_core::quorum::{
    BallotBox, CopyId, Electorate, Member, Policy, Record, Round, Standing,
};
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;
use standfast_store::rdb::ReplicationMark;
use tokio::sync::{Notify, watch};

use crate::{Node, StartError};

/// The failure timeout until the sentinels or the cluster have said what it is.
const UNKNOWN_TIMEOUT: Duration = Duration::from_secs(30);

const PROMOTED: Error =
    Error::fixed("UNBLOCKED force unblock from blocking operation, instance state changed");

/// Who votes on this node's group, and the failure timeout that they go by.
type Surroundings = Option<(Electorate, Duration)>;

/// The node's two parts in synchronous replication. Either may be absent.
#[derive(Default)]
pub(crate) struct Synchrony {
    /// With `sync-replication`, once the data has been loaded.
    seat: std::sync::OnceLock<Seat>,
    /// In a cluster.
    ballot_box: std::sync::OnceLock<Arc<BallotBox>>,
    surroundings: watch::Sender<Surroundings>,
}

pub(crate) struct Seat {
    member: Mutex<Member>,
    keepsake: Keepsake,
    /// The copy that this replica's master takes it for, unless that master takes no part.
    enlisted: Mutex<Option<CopyId>>,
    /// The member has something to send to the voters, or an earlier deadline.
    due: Notify,
    /// The replicas' links have a round or a record to send.
    news: Notify,
    /// Replies that wait may have their verdict.
    verdicts: Notify,
}

impl Node {
    /// The node's seat in its group, if it replicates synchronously.
    #[inline]
    pub(crate) fn seat(&self) -> Option<&Seat> {
        self.synchrony.seat.get()
    }

    /// Makes this node a voter.
    pub(crate) fn open_ballot_box(&self) -> Result<(), StartError> {
        let ballot_box = BallotBox::open(&self.settings())?;
        self.synchrony.ballot_box.get_or_init(|| ballot_box);
        Ok(())
    }

    /// Starts synchronous replication, if it is on, with data that has been loaded up to `mark`.
    pub(crate) async fn take_seat(
        self: &Arc<Self>,
        mark: Option<ReplicationMark>,
        from_aof: bool,
    ) -> Result<(), StartError> {
        let settings = self.settings();
        let (keepsake, memory) = Keepsake::open(&settings, mark, from_aof)?;
        if !settings.sync_replication {
            return Ok(());
        }
        let policy = policy(&settings, &self.synchrony.surroundings.borrow());
        let member = Member::new(rt::now(), UnixMillis::now(), seed(), policy, memory);
        tracing::info!("replicating synchronously, as copy {}", member.memory().copy);
        let (due, news, verdicts) = Default::default();
        self.exclusively(|_| {
            self.synchrony.seat.get_or_init(|| Seat {
                member: member.into(),
                keepsake,
                enlisted: None.into(),
                due,
                news,
                verdicts,
            });
            self.apply_surroundings();
            self.modes.update(|mode| mode.standing = Some(Standing::Following));
            self.claim_group();
        })
        .await;
        self.runtime.spawn(voters::drive(Arc::clone(self)));
        if self.cluster.is_none() {
            self.runtime.spawn(voters::follow_sentinels(Arc::clone(self)));
        }
        Ok(())
    }

    /// Says who votes on this node's group, and after how long a silent member is dropped.
    pub fn set_electorate(&self, electorate: Electorate, timeout: Duration) {
        self.synchrony.surroundings.send_replace(Some((electorate, timeout)));
        self.apply_surroundings();
    }

    /// Gives the member the current settings and electorate.
    pub(crate) fn apply_surroundings(&self) {
        self.operate(|member, now| {
            let surroundings = self.synchrony.surroundings.borrow();
            member.configure(now, policy(&self.settings(), &surroundings));
            surroundings
                .iter()
                .for_each(|(electorate, _)| member.set_electorate(now, electorate.clone()));
        });
    }

    /// Tells the member that the node has been given a master.
    pub(crate) fn note_demotion(&self) {
        self.operate(|member, now| member.follow(now, false));
    }

    /// Has the member claim the group, if the node is a master and has not done so yet. The link
    /// to the old master has been stopped.
    pub(crate) fn claim_group(&self) {
        let claim = |member: &mut Member, now| {
            // Without `replicaof`, every node starts as a master. It would depose the real one.
            let mode = self.modes.get();
            let is_undecided = mode.awaits_role && self.cluster.is_none();
            (mode.is_master() && !is_undecided && member.standing() == Standing::Following).then(
                || {
                    // Without a stream, a restart could not tell whether the saved data is the latest.
                    self.log.activate(&crate::log::Exclusive::FOR_THE_GATE);
                    member.promote(now);
                },
            )
        };
        if self.operate(claim).flatten().is_some() {
            // Those who began to wait on a replica hold no ticket, and would get unconfirmed data.
            self.release_blocked(|_, _, _| Some(PROMOTED));
        }
    }

    /// Says that the data is about to be dropped, so this node no longer counts as a copy of it.
    pub fn leave_group(&self) -> std::io::Result<()> {
        self.operate(Member::spoil);
        self.seat().map_or(Ok(()), |seat| seat.keepsake.disown(seat.member.lock().memory()))
    }

    /// Gives the member an input, and wakes whoever the outcome concerns.
    fn operate<T>(&self, input: impl FnOnce(&mut Member, Instant) -> T) -> Option<T> {
        let seat = self.seat()?;
        let member = &mut *seat.member.lock();
        let before = Outlook::of(member);
        let outcome = input(member, rt::now());
        let after = Outlook::of(member);
        if after.tenure != before.tenure {
            // A link must not outlive the offer that it was made under.
            self.replication.replicas.disconnect();
        }
        if after.standing != before.standing {
            self.note_standing(after.standing);
            seat.due.notify_one();
        }
        if after.deadline < before.deadline || after.testimony != before.testimony {
            seat.due.notify_one();
        }
        if after.rounds.0 != before.rounds.0 || after.version != before.version {
            seat.news.notify_waiters();
        }
        if (after.rounds.1, after.standing, after.tenure)
            != (before.rounds.1, before.standing, before.tenure)
        {
            seat.verdicts.notify_waiters();
        }
        Some(outcome)
    }

    fn note_standing(&self, standing: Standing) {
        match standing {
            Standing::Refusing(obstacle) => tracing::warn!("refusing commands: {obstacle}"),
            Standing::Serving { writable: false, .. } => {
                tracing::warn!(
                    "refusing writes: fewer replicas than min-sync-replicas are in sync"
                );
            }
            Standing::Serving { .. } => tracing::info!("serving as the recorded master"),
            Standing::Following | Standing::Settling => {}
        }
        self.modes.update(|mode| mode.standing = Some(standing));
    }
}

/// What the sentinels or the cluster must know, to promote a node that can serve.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Testimony {
    must_be_replaced: bool,
    must_not_be_promoted: bool,
    /// The voters have recorded this node, so it has all the data, whatever else suggests otherwise.
    is_in_sync: bool,
}

impl Testimony {
    fn of(member: &Member) -> Self {
        Self {
            must_be_replaced: member.standing().is_hopeless(),
            must_not_be_promoted: !member.is_promotable(),
            is_in_sync: member.is_in_sync(),
        }
    }
}

/// What the rest of the node depends on.
struct Outlook {
    standing: Standing,
    testimony: Testimony,
    tenure: Option<u64>,
    version: Option<u64>,
    rounds: (Round, Round),
    deadline: Instant,
}

impl Outlook {
    fn of(member: &Member) -> Self {
        Self {
            standing: member.standing(),
            testimony: Testimony::of(member),
            tenure: member.offer().map(|(_, tenure)| tenure),
            version: member.memory().record.as_ref().map(Record::version),
            rounds: member.rounds(),
            deadline: member.poll_timeout(),
        }
    }
}

fn policy(settings: &Settings, surroundings: &Surroundings) -> Policy {
    let timeout = surroundings.as_ref().map_or(UNKNOWN_TIMEOUT, |&(_, timeout)| timeout);
    let timeout = timeout.clamp(Duration::from_millis(10), Duration::from_secs(86_400));
    Policy { timeout, min_replicas: settings.min_sync_replicas }
}

/// From the system's entropy, because a copy's ID comes of it.
fn seed() -> u64 {
    u64::from_str_radix(&standfast_core::id::Id::random().as_str()[..16], 16)
        .expect("a random ID is hexadecimal")
}
