//! The faults that the product is known to have, and how the simulator tells each.
//!
//! A violation that fits none of them fails the run. `sim/tests` fails once one of the first
//! five can no longer be found, which is the time to delete it here.

use clap::ValueEnum;

use crate::report::{Circumstance, Report, Symptom};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(crate) enum KnownFault {
    /// A group is known only by its name, so two of one name take each other's records and data
    SameNameGroups,
    /// A copy of a directory has the same copy ID, so either twin confirms for both
    ClonedCopy,
    /// The identity file does not say how long the append-only file was, so a short one passes for
    /// the whole, and overwrites those that are
    ShortAof,
    /// A target takes its epoch without a vote, so the claim of a replica that missed the move can
    /// win, and the loser deletes its keys
    PartitionDuringMigration,
    /// A master drops its last replicas from the record, although it then takes no writes. If it
    /// loses its data next, they may not take over
    LastMemberStanding,
    /// The append-only file has no checksum, so a wrong byte in a key or a value is loaded
    UncheckedAof,
    /// A power cut can leave zeroes after the last flushed command, which stop the start
    ZeroFilledAof,
    /// A first base file is written before its manifest, and a base without one stops the start
    UnlistedBase,
    /// Sentinels find replicas only through a master that feeds them. So after `SENTINEL RESET` or
    /// `MONITOR` without such a master, they never find the members that could take over
    ForgottenMembers,
    /// A replica that missed an import is elected with its shard's old slots, and the old master
    /// keeps the imported ones. The shard then has two masters, of which one may never serve
    SplitShard,
    /// A node that is watched under a second name can found a new group under it, and serves its
    /// old data as a second master
    SecondName,
}

impl KnownFault {
    /// The fault that explains a schedule's violation, if one does.
    pub(crate) fn behind(report: &Report) -> Option<Self> {
        use {Circumstance as C, Symptom as S};

        let has = |circumstance| report.circumstances.contains(&circumstance);
        let symptom = report.violation.as_ref()?.symptom;
        let is_loss = matches!(symptom, S::LostWrite | S::NotLinearizable);
        Some(match symptom {
            S::Crash | S::Exit | S::ForgottenVote => return None,
            S::NeedsRepair if has(C::UnlistedBase) => Self::UnlistedBase,
            S::NeedsRepair => Self::ZeroFilledAof,
            S::DataPassedOver => Self::LastMemberStanding,
            _ if has(C::CrossedDeployments) => Self::SameNameGroups,
            _ if has(C::TwoRecords) => Self::SecondName,
            _ if has(C::ClonedCopy) => Self::ClonedCopy,
            S::StaysDown if has(C::SplitShard) && has(C::SlotMove) => Self::SplitShard,
            S::StaysDown if has(C::UnknownMember) => Self::ForgottenMembers,
            S::ReplicaDiffers if has(C::WrongByte) => Self::UncheckedAof,
            _ if is_loss && has(C::ShortenedData) => Self::ShortAof,
            _ if is_loss && has(C::SlotMove) && has(C::Disruption) => {
                Self::PartitionDuringMigration
            }
            _ => return None,
        })
    }

    /// Whether a violation is this fault at its worst, and not only a side effect of it.
    pub(crate) fn is_plain(self, report: &Report) -> bool {
        let loses_writes = matches!(
            self,
            Self::SameNameGroups
                | Self::ClonedCopy
                | Self::ShortAof
                | Self::PartitionDuringMigration
        );
        !loses_writes
            || report.violation.as_ref().is_some_and(|it| it.symptom == Symptom::LostWrite)
    }
}
