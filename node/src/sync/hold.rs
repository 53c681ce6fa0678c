//! Admits commands on the data only while the node may serve, and keeps their replies back until
//! the replicas have confirmed them.

use standfast_core::command::{Access, Error, Flags, Result, Spec};
use standfast_core::quorum::{Obstacle, Standing, Verdict};
use standfast_core::server::Closed;

use crate::engine::mode::Mode;
use crate::exec::client::{Origin, Task};
use crate::{Context, Node};

const TOO_FEW: Error = Error::fixed("NOREPLICAS Not enough in-sync replicas to write.");

/// Replies that a connection has yet to send, to commands that looked at the data.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Unconfirmed {
    /// The tenure in which the first of them ran.
    tenure: u64,
    may_write: bool,
}

/// Whether a command reads or changes the data. `PUBLISH` does not, and sentinels depend on that.
#[inline]
pub(crate) fn touches_data(spec: &Spec, flags: Flags) -> bool {
    flags.intersects(Flags::READONLY | Flags::WRITE)
        || spec.keys.iter().any(|keys| keys.access != Access::Channel)
}

impl Mode {
    /// Whether this is a master that is about to serve.
    #[inline]
    pub(crate) fn is_settling(&self) -> bool {
        match self.standing {
            Some(Standing::Settling) => true,
            // It has yet to claim the group.
            Some(Standing::Following) => self.is_master(),
            _ => false,
        }
    }
}

impl Context<'_> {
    /// What a command waits for on a master that is about to serve.
    #[inline]
    pub(crate) fn settling(&self, spec: &Spec, flags: Flags) -> Option<Task<()>> {
        (self.mode.is_settling()
            && touches_data(spec, flags)
            && self.client.origin == Origin::Client)
            .then(|| Box::pin(self.node.modes.until(|mode| !mode.is_settling())) as _)
    }

    /// Refuses a command for which the promise cannot be kept, or notes that its reply must wait.
    #[inline]
    pub(crate) fn check_standing(&mut self, spec: &Spec, flags: Flags) -> Result {
        match self.mode.standing {
            None => Ok(()),
            Some(Standing::Following) if !self.mode.is_master() => Ok(()),
            Some(_) if !touches_data(spec, flags) || self.client.origin == Origin::Stream => Ok(()),
            Some(Standing::Serving { tenure, .. }) => {
                self.check_writable(flags)?;
                let unconfirmed =
                    self.client.unconfirmed.get_or_insert(Unconfirmed { tenure, may_write: false });
                unconfirmed.may_write |= flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE)
                    || !flags.contains(Flags::READONLY);
                Ok(())
            }
            // The tools that form a cluster count and flush the keys of nodes that have no slots.
            Some(Standing::Refusing(Obstacle::NoVoters))
                if matches!(spec.name, "dbsize" | "flushall")
                    && self
                        .node
                        .cluster
                        .as_ref()
                        .is_some_and(|cluster| cluster.replicas() == 0)
                    && self.node.keyspace.sizes(self.db.now()).is_empty() =>
            {
                Ok(())
            }
            Some(Standing::Refusing(obstacle)) => Err(Error::new(format!("NOREPLICAS {obstacle}"))),
            Some(Standing::Following | Standing::Settling) => Err(TOO_FEW),
        }
    }

    /// Refuses a write while too few replicas are in sync.
    #[inline]
    pub(crate) fn check_writable(&self, flags: Flags) -> Result {
        let is_short =
            matches!(self.mode.standing, Some(Standing::Serving { writable: false, .. }));
        if is_short && flags.contains(Flags::WRITE) { Err(TOO_FEW) } else { Ok(()) }
    }
}

impl Node {
    /// Waits until the in-sync replicas have all of the log, as if a client had just written.
    pub(crate) async fn confirm_all(&self) -> Result {
        // A replica that has only just connected is about to count.
        let is_early = |standing| {
            matches!(standing, Standing::Settling | Standing::Serving { writable: false, .. })
        };
        self.modes.until(|mode| !mode.standing.is_some_and(is_early)).await;
        match self.modes.get().standing {
            Some(Standing::Serving { tenure, .. }) => {
                let confirmed = self.confirm(Unconfirmed { tenure, may_write: true }, true).await;
                confirmed.map_err(|Closed| TOO_FEW)
            }
            Some(Standing::Refusing(obstacle)) => Err(Error::new(format!("NOREPLICAS {obstacle}"))),
            _ => Err(TOO_FEW),
        }
    }

    /// Waits until replies may be sent. If they never may, the connection must close instead.
    pub(crate) async fn confirm(
        &self,
        replies: Unconfirmed,
        has_written: bool,
    ) -> std::result::Result<(), Closed> {
        let writes = replies.may_write && has_written;
        let ticket = self.operate(|member, now| member.ticket(now, replies.tenure, writes));
        let (ticket, seat) = ticket.zip(self.seat()).ok_or(Closed)?;
        self.secure_copy(seat).await?;
        loop {
            let verdicts = seat.verdicts.notified();
            let verdict = seat.member.lock().verdict(ticket);
            match verdict {
                Verdict::Pending => verdicts.await,
                Verdict::Confirmed if !seat.keepsake.is_sealed() => return Ok(()),
                Verdict::Confirmed | Verdict::Failed => return Err(Closed),
            }
        }
    }
}
