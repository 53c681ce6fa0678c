//! Writes the keys of slots that another shard has won to a file, as they may be the only copies.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use standfast_core::durable::Replacement;
use standfast_core::slot::Slot;
use standfast_core::time::UnixMillis;
use standfast_store::rdb::{Dump, Metadata};
use tokio::sync::oneshot;

use super::SlotTransfer;

impl SlotTransfer {
    /// Returns the file and the number of keys in it, or `None` if the slots have no keys.
    pub(crate) async fn save_lost_keys(
        &self,
        is_lost: impl Fn(Slot) -> bool,
    ) -> io::Result<Option<(PathBuf, usize)>> {
        let (engine, keyspace) = (&self.engine, &self.engine.keyspace);
        let count = || -> usize {
            Slot::all().filter(|&slot| is_lost(slot)).map(|slot| keyspace.count_in_slot(slot)).sum()
        };
        if count() == 0 {
            return Ok(None);
        }
        let turn = engine.snapshots.turn().await;
        let (snapshot, keys) =
            engine.exclusively(|_| (keyspace.snapshot_slots(&is_lost), count())).await;
        let snapshot = snapshot.expect("the turn rules out another snapshot");
        let settings = engine.settings();
        let dump = Dump::new(snapshot, Metadata::default(), &settings);
        // The port keeps apart the files of nodes that share a directory.
        let name = format!("lost-slots-{}-{}.rdb", UnixMillis::now().0, settings.main_port());
        let (path, (done, outcome)) = (settings.dir.join(name), oneshot::channel());
        engine.spawn_blocking("a file of lost keys", move || {
            let outcome = write(dump, &path).map(|()| Some((path, keys)));
            drop(turn);
            _ = done.send(outcome);
        });
        outcome.await.map_err(io::Error::other)?
    }
}

fn write(mut dump: Dump, path: &Path) -> io::Result<()> {
    let mut file = Replacement::create(path)?;
    dump.try_for_each(|chunk| file.write_all(&chunk))?;
    file.commit()
}
