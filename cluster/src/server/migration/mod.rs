//! Atomic slot migration. `docs/design/slot-migration.md` has the protocol, and why it is safe.
//!
//! The `machine` decides, from the `ledger` and the bus, and does no I/O. The `driver` streams the
//! slots up to the commit, and carries out the machine's decisions. All that follows the commit, or
//! a failure, is decided from the ledger alone, so it is the same after a restart or a failover.

mod driver;
mod jobs;
mod ledger;
mod machine;
mod wire;

pub(super) use self::driver::MigrationDriver;
pub(super) use self::jobs::Operation;
pub(super) use self::ledger::{Move, Stage, parse_slots};
pub(super) use self::machine::{NOT_STANDFAST, Request, check_shard};
pub(super) use self::wire::VERSION;
