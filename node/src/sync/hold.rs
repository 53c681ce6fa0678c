//! Admits commands on the data only while the node may serve, and keeps their replies back until
//! the replicas have confirmed them.

use standfast_core::command::{Error, Result};
use standfast_core::quorum::{Standing, Verdict};
use standfast_core::server::Closed;

use crate::Node;
use crate::exec::{TOO_FEW, Unconfirmed};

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
