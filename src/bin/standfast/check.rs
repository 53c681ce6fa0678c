//! `standfast check`: verifies a snapshot or an append-only file.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, bail};
use standfast_node::{Fault, Inventory, check};

use crate::output::say;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// An RDB file, an append-only file, a manifest, or the directory that holds one
    file: PathBuf,
    /// Cut off a damaged tail, after copying the file to FILE.bak. Stop the node first
    #[arg(long)]
    fix: bool,
}

pub(crate) fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let inventories = match check(&options.file) {
        Ok(inventories) => inventories,
        Err(fault) => {
            mend(&fault, options.fix)?;
            check(&options.file)?
        }
    };
    for inventory in &inventories {
        say!("{}: sound, {}", inventory.path.display(), describe(inventory));
    }
    Ok(ExitCode::SUCCESS)
}

fn mend(fault: &Fault, is_allowed: bool) -> anyhow::Result<()> {
    let Some(sound) = fault.sound_bytes() else {
        bail!("{fault}\nCutting off a tail cannot mend this.");
    };
    let size = std::fs::metadata(&fault.path)?.len();
    let loss = format!("the last {} of its {size} bytes", size.saturating_sub(sound));
    if !is_allowed {
        bail!("{fault}\n--fix would make a backup, and cut off {loss}.");
    }
    if let Some(backup) = fault.repair().with_context(|| format!("cannot mend {fault}"))? {
        say!("{fault}\nCut off {loss}. The original is in {}.", backup.display());
    }
    Ok(())
}

fn describe(inventory: &Inventory) -> String {
    let commands = format!("{} commands", inventory.commands);
    let Some(snapshot) = &inventory.snapshot else { return commands };
    let summary = &snapshot.summary;
    let facts = [
        Some(format!("RDB version {}", summary.version)),
        Some(format!("{} keys", summary.keys)),
        (!snapshot.functions.is_empty())
            .then(|| format!("{} function libraries", snapshot.functions.len())),
        Some(if summary.verified { "checksum verified" } else { "no checksum" }.to_owned()),
        (inventory.commands > 0).then(|| format!("then {commands}")),
    ];
    facts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
