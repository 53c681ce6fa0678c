//! Decides what to do, and does none of it.
//!
//! Each function here takes what a survey found and returns a [`Plan`], or a refusal that says
//! what the operator should do instead. Asked for what is already so, it returns no steps.

mod create;
mod drain;
mod ensure;
mod fix;
mod import;
mod membership;
mod moves;
mod placement;

use std::fmt;

use serde::Serialize;
use standfast_core::address::Address;

pub use create::create;
pub(super) use create::require_distinct;
pub use drain::drain_node;
pub use ensure::{Shape, Stage, ensure};
pub use fix::{Fix, fix};
pub use import::{Import, import};
pub use membership::{Role, add_node, del_node, failover, set_timeout};
pub use moves::{Rebalance, rebalance, reshard};

use super::error::refuse;
use super::{KeyCounts, Peer, Problem, Result, Slots, Topology, as_text, list, problems};

/// What an operation will do.
#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Plan {
    /// In order. Each is complete, and known to all nodes, before the next begins.
    pub steps: Vec<Step>,
    /// What the operator should know before agreeing.
    pub warnings: Vec<String>,
    /// The nodes that must learn of each step.
    #[serde(skip)]
    pub(super) members: Vec<Peer>,
    /// The nodes that must be taking commands before the work counts as done.
    #[serde(skip)]
    pub(super) serving: Vec<Peer>,
}

/// One change to a cluster.
#[derive(Debug, PartialEq, Serialize)]
#[serde(tag = "step", rename_all = "snake_case")]
#[allow(missing_docs, reason = "the fields are those of the sentence that describes the step")]
pub enum Step {
    /// Gives a node that is still alone its slots, and an epoch that no other will have.
    Assign { node: Peer, slots: Slots, epoch: u64 },
    /// Introduces these nodes to all members.
    Join { nodes: Vec<Peer> },
    /// Gives a new master the cluster's function libraries.
    CopyFunctions { from: Peer, to: Peer },
    /// Makes a node without slots a replica.
    Replicate { node: Peer, master: Peer },
    /// Moves slots with their keys, while both nodes serve.
    Move { from: Peer, to: Peer, slots: Slots, duplicates: Duplicates, atomic: bool },
    /// Makes a master the owner of slots that nobody serves.
    Cover { node: Peer, slots: Slots },
    /// Ends the migrating or importing state of slots, and moves nothing.
    Close { node: Peer, slots: Slots },
    /// Sends keys that no client can reach to the owner of their slots.
    Gather { from: Peer, to: Peer, slots: Slots, duplicates: Duplicates },
    /// Has all members forget a node.
    Forget { node: Peer },
    /// Makes a forgotten node empty and alone, under a new ID.
    Reset { node: Peer },
    /// Promotes a replica.
    Failover { node: Peer, master: Peer, mode: FailoverMode },
    /// Sets `cluster-node-timeout` on all members, and saves it.
    SetTimeout { milliseconds: u64 },
    /// Brings in the keys of a standalone server.
    Import {
        #[serde(serialize_with = "as_text")]
        from: Address,
        copy: bool,
        duplicates: Duplicates,
    },
}

/// What to do about a key that is on both nodes with different values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Duplicates {
    /// Stop, and keep both.
    Refuse,
    /// Keep the value that clients are being served, and drop the other.
    Replace,
}

/// How much agreement a failover needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum FailoverMode {
    /// The master pauses until the replica has all of its writes.
    Coordinated,
    /// Without the master, but with the votes of the other masters.
    Force,
    /// Without anyone's agreement.
    Takeover,
}

impl Plan {
    fn new(topology: &Topology, steps: Vec<Step>) -> Self {
        let members = topology.reachable().map(|node| node.peer.clone()).collect();
        Self { steps, members, ..Self::default() }
    }

    fn until_all_serve(self) -> Self {
        Self { serving: self.members.clone(), ..self }
    }

    fn warn(mut self, warnings: impl IntoIterator<Item = String>) -> Self {
        self.warnings.extend(warnings);
        self
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&match self {
            Self::Assign { node, slots, .. } => format!("Assign {} to {node}", slots.describe()),
            Self::Join { nodes } => format!("Join {} to the cluster", list(nodes)),
            Self::CopyFunctions { from, to } => format!("Copy any functions from {from} to {to}"),
            Self::Replicate { node, master } => format!("Make {node} a replica of {master}"),
            Self::Move { from, to, slots, atomic, .. } => {
                let manner = if *atomic { ", atomically" } else { "" };
                format!("Move {} from {from} to {to}{manner}", slots.describe())
            }
            Self::Cover { node, slots } => format!("Make {node} the owner of {}", slots.describe()),
            Self::Close { node, slots } => format!("Mark {} as stable on {node}", slots.describe()),
            Self::Gather { from, to, slots, .. } => {
                format!("Send the stray keys of {} from {from} to {to}", slots.describe())
            }
            Self::Forget { node } => format!("Remove {node} ({}) from the cluster", node.id),
            Self::Reset { node } => format!("Reset {node}, which goes on running, empty and alone"),
            Self::Failover { node, master, .. } => format!("Promote {node} in place of {master}"),
            Self::SetTimeout { milliseconds } => {
                format!("Set cluster-node-timeout to {milliseconds} ms on every node, and save it")
            }
            Self::Import { from, copy, .. } => {
                format!(
                    "{} the keys of {from} into the cluster",
                    if *copy { "Copy" } else { "Move" }
                )
            }
        })
    }
}

/// Refuses unless every slot is served and stable. A silent node without slots is no obstacle.
fn require_sound(topology: &Topology) -> Result<()> {
    match problems(topology, &KeyCounts::new()).into_iter().find(Problem::affects_slots) {
        Some(problem) => refuse!("{problem}; {}, then try again", problem.remedy()),
        None => Ok(()),
    }
}

/// The steps of a plan as sentences, or its refusal, for the tests of planning.
#[cfg(test)]
fn outline(plan: Result<Plan>) -> Vec<String> {
    match plan {
        Ok(plan) => plan.steps.iter().map(Step::to_string).collect(),
        Err(refusal) => vec![refusal.to_string()],
    }
}

#[cfg(test)]
#[track_caller]
fn assert_refused(plan: Result<Plan>, reason: &str) {
    let refusal = plan.unwrap_err().to_string();
    assert!(refusal.contains(reason), "{refusal}");
}
