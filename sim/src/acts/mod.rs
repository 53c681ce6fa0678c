//! What a schedule does to a deployment: faults, and an operator's acts, wrong ones too.

pub(crate) mod files;
mod membership;
mod network;
pub(crate) mod operator;
mod processes;

use clap::ValueEnum;

use crate::lab::Lab;
use crate::report::Circumstance;
use crate::setup::Shape;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Act {
    /// Some hosts reach only each other
    Partition,
    /// Packets stop between two hosts, or from one, in one direction or both
    Cut,
    /// A master loses its replicas, and keeps its voters
    Strand,
    /// The connections between two hosts break
    Reset,
    /// A host's packets are late or lost
    Degrade,
    /// SIGKILL, and a later start
    Crash,
    /// SIGTERM, and a later start
    Restart,
    /// SIGSTOP, and a later SIGCONT
    Freeze,
    /// A host's wall clock jumps
    ClockJump,
    /// One host, some, or all lose their power, and what was not flushed
    PowerCut,
    /// A disk is full, failing or slow for a while
    DiskFault,
    /// A file gets a wrong byte or loses its end, and the operator runs `check --fix`
    Damage,
    /// A host comes back with an empty disk
    LoseDisk,
    /// A node's directory is replaced with a copy of another's
    Clone,
    /// A directory is replaced with an earlier copy of itself
    Rollback,
    /// A planned failover of any kind
    Failover,
    /// A failover that waits for nobody
    ForceFailover,
    /// `STANDFAST ACCEPT-DATA-LOSS` or `sync-auto-recover`, which are beyond the promise
    AcceptDataLoss,
    /// `REPLICAOF` or `CLUSTER REPLICATE`, to any node
    Replicate,
    /// `REPLICAOF` to a node of another deployment with the same group name, or a reused address
    Stray,
    /// `SENTINEL MONITOR`, `REMOVE` or `RESET`
    Monitor,
    /// Slots move, atomically or key by key
    MoveSlots,
    /// `CONFIG SET`
    Configure,
    /// A snapshot, a rewrite, a pause, or the killing of connections
    Maintain,
    /// A node or a sentinel is added, and perhaps another removed
    Resize,
}

impl Act {
    pub(crate) fn suits(self, shape: Shape) -> bool {
        match self {
            Self::Stray | Self::Monitor => shape == Shape::Group,
            Self::MoveSlots => shape == Shape::Cluster,
            _ => true,
        }
    }

    /// Whether it must lose nothing even without `sync-replication`.
    fn is_gentle(self) -> bool {
        matches!(self, Self::Failover | Self::MoveSlots | Self::ClockJump)
    }

    /// Begins at once. The act may take a while, and others overlap with it.
    pub(crate) async fn perform(self, lab: &'static Lab) {
        if !self.is_gentle() {
            lab.record(Circumstance::Disruption);
        }
        match self {
            Self::Partition => network::partition(lab),
            Self::Cut => network::cut(lab),
            Self::Strand => network::strand(lab).await,
            Self::Reset => network::reset(lab),
            Self::Degrade => network::degrade(lab),
            Self::Crash => processes::crash(lab).await,
            Self::Restart => processes::restart(lab).await,
            Self::Freeze => processes::freeze(lab),
            Self::ClockJump => processes::set_clock(lab),
            Self::PowerCut => processes::cut_power(lab).await,
            Self::DiskFault => files::disk_fault(lab).await,
            Self::Damage => files::damage(lab).await,
            Self::LoseDisk => files::lose_disk(lab).await,
            Self::Clone => files::clone(lab).await,
            Self::Rollback => files::roll_back(lab).await,
            Self::Failover => operator::fail_over(lab).await,
            Self::ForceFailover => operator::force_failover(lab).await,
            Self::AcceptDataLoss => operator::accept_data_loss(lab).await,
            Self::Replicate => operator::replicate(lab).await,
            Self::Stray => operator::stray(lab).await,
            Self::Monitor => operator::monitor(lab).await,
            Self::MoveSlots => operator::move_slots(lab).await,
            Self::Configure => operator::configure(lab).await,
            Self::Maintain => operator::maintain(lab).await,
            Self::Resize => membership::resize(lab).await,
        }
    }
}
