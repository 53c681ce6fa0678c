//! Brings the keys of a standalone server into the cluster.

use std::collections::BTreeMap;

use standfast_core::address::Address;
use standfast_core::slot::Slot;

use super::Executor;
use super::transfer::{Served, Transfer};
use crate::admin::error::refuse;
use crate::admin::plan::Duplicates;
use crate::admin::session::words;
use crate::admin::{Peer, Result, Session};

const SCAN_COUNT: usize = 1000;

impl Executor<'_> {
    pub(super) async fn import(
        &self,
        from: &Address,
        copy: bool,
        duplicates: Duplicates,
    ) -> Result<()> {
        let owners = self.owners().await?;
        let total = self.session.call(from, &["DBSIZE"]).await?.as_integer().unwrap_or(0);
        let (mut cursor, mut done) = ("0".to_owned(), 0);
        loop {
            self.check_interrupt()?;
            let page =
                self.session.call(from, &words!["SCAN", cursor, "COUNT", SCAN_COUNT]).await?;
            let parts = page.as_array().and_then(|p| Some((p.first()?.as_str()?, p.get(1)?)));
            let (next, keys) = Session::understood(from, "SCAN", parts)?;
            let mut shares = BTreeMap::<&Peer, Vec<&[u8]>>::new();
            for key in Session::strings(from, "SCAN", keys)? {
                let slot = Slot::of(key);
                let Some(owner) = owners[slot.index()] else {
                    refuse!("nobody serves slot {slot}")
                };
                shares.entry(owner).or_default().push(key);
                done += 1;
            }
            for (to, keys) in shares {
                let transfer = Transfer { from, to, copy, served: Served::AtSource, duplicates };
                for keys in keys.chunks(self.tuning.pipeline) {
                    self.transfer(&transfer, keys).await?;
                }
            }
            self.observer.progress(done, total.unsigned_abs().max(done));
            if next == "0" {
                return Ok(());
            }
            cursor = next.to_owned();
        }
    }

    /// The owner of each slot, by its index.
    async fn owners(&self) -> Result<Vec<Option<&Peer>>> {
        let mut owners = vec![None; Slot::COUNT];
        for member in self.members {
            let view = self.session.view(&member.address).await?;
            view.myself.slots.iter().for_each(|slot| owners[slot.index()] = Some(member));
        }
        Ok(owners)
    }
}
