//! The command line of `standfast cluster`. Each option also has `redis-cli`'s spelling.

use std::time::Duration;

use clap::{Args, Subcommand, value_parser};
use standfast_cluster::admin::Tuning;
use standfast_cluster::admin::plan::Duplicates;
use standfast_core::address::Address;

use crate::access::Access;

#[derive(Args)]
#[command(after_help = "A NODE is an address, a node ID, or the start of one.")]
pub(crate) struct Options {
    #[command(subcommand)]
    pub(super) verb: Verb,
    #[command(flatten)]
    pub(crate) conduct: Conduct,
    #[command(flatten)]
    pub(super) access: Access,
}

#[derive(Args)]
#[command(next_help_heading = "Conduct")]
pub(crate) struct Conduct {
    /// Do not ask before changing anything
    #[arg(short, long, alias = "cluster-yes", global = true)]
    pub(super) yes: bool,
    /// Show the plan, and change nothing
    #[arg(long, aliases = ["simulate", "cluster-simulate"], global = true)]
    pub(super) dry_run: bool,
    /// Print one JSON document
    #[arg(long, global = true)]
    pub(crate) json: bool,
    /// How long a transfer of keys may stall, and the nodes may take to agree on a step
    #[arg(long, alias = "cluster-timeout", global = true, value_name = "MS")]
    #[arg(default_value_t = 60_000, value_parser = value_parser!(u32).range(1..))]
    timeout: u32,
    /// How many keys to move at a time
    #[arg(long, alias = "cluster-pipeline", global = true, value_name = "KEYS")]
    #[arg(default_value_t = 100, value_parser = value_parser!(u32).range(1..=100_000))]
    pipeline: u32,
}

impl Conduct {
    pub(super) fn tuning(&self) -> Tuning {
        let timeout = Duration::from_millis(self.timeout.into());
        Tuning { pipeline: self.pipeline as usize, timeout }
    }
}

#[derive(Subcommand)]
pub(super) enum Verb {
    /// Show the nodes, and everything that is wrong
    Check {
        #[command(flatten)]
        seed: Seed,
        /// Also look for keys on masters that do not own their slots
        #[arg(long, alias = "cluster-search-multiple-owners")]
        search_multiple_owners: bool,
    },
    /// Show each master's keys, slots and replicas
    Info {
        #[command(flatten)]
        seed: Seed,
    },
    /// Run a command on every node
    Call(Call),
    /// Bring nodes to a shape: create, grow, shrink or mend a cluster, whichever it takes
    Ensure(Ensure),
    #[command(flatten)]
    Change(Change),
}

/// The verbs that go through a plan.
#[derive(Subcommand)]
pub(super) enum Change {
    /// Form empty nodes into a cluster
    Create {
        /// Every node, as HOST:PORT
        #[arg(required = true, value_name = "ADDRESS")]
        addresses: Vec<Address>,
        /// How many replicas each master gets
        #[arg(long, alias = "cluster-replicas", default_value_t = 0, value_name = "N")]
        replicas: usize,
    },
    /// Finish or roll back interrupted moves, and give every slot and key one owner
    Fix {
        #[command(flatten)]
        seed: Seed,
        /// Give up the keys of masters that do not answer, and reassign their slots
        #[arg(long, aliases = ["fix-with-unreachable-masters", "cluster-fix-with-unreachable-masters"])]
        with_unreachable_masters: bool,
        /// Has no effect, as fix always searches
        #[arg(long, alias = "cluster-search-multiple-owners", hide = true)]
        search_multiple_owners: bool,
        #[command(flatten)]
        replace: Replace,
    },
    /// Move a number of slots to one master
    Reshard {
        #[command(flatten)]
        seed: Seed,
        /// The masters that give slots, with commas between them
        #[arg(long, alias = "cluster-from", value_name = "NODE")]
        #[arg(value_delimiter = ',', default_value = "all")]
        from: Vec<String>,
        /// The master that gets them
        #[arg(long, alias = "cluster-to", value_name = "NODE")]
        to: String,
        /// How many slots to move
        #[arg(long, alias = "cluster-slots", value_name = "N")]
        #[arg(value_parser = value_parser!(u16).range(1..=16384))]
        slots: u16,
        #[command(flatten)]
        replace: Replace,
    },
    /// Even out the slots among the masters
    Rebalance {
        #[command(flatten)]
        seed: Seed,
        /// A master's share, where the others have 1. With 0 it gives up all of its slots
        #[arg(long = "weight", alias = "cluster-weight", value_name = "NODE=WEIGHT")]
        #[arg(num_args = 1.., value_delimiter = ',', value_parser = weight)]
        weights: Vec<(String, f64)>,
        /// Also give slots to masters that have none
        #[arg(long, alias = "cluster-use-empty-masters")]
        use_empty_masters: bool,
        /// Move nothing unless some master is further than this from its share
        #[arg(long, alias = "cluster-threshold", value_name = "PERCENT")]
        #[arg(default_value_t = 2.0, value_parser = not_negative)]
        threshold: f64,
        #[command(flatten)]
        replace: Replace,
    },
    /// Join an empty node, as a master without slots or as a replica
    AddNode {
        /// The new node, as HOST:PORT
        new: Address,
        #[command(flatten)]
        seed: Seed,
        /// Make it a replica of the master that has the fewest
        #[arg(long, aliases = ["slave", "cluster-slave", "cluster-replica"])]
        replica: bool,
        /// Make it a replica of this master
        #[arg(long, aliases = ["master-id", "cluster-master-id", "cluster-primary-id"])]
        #[arg(value_name = "NODE")]
        master: Option<String>,
    },
    /// Remove a replica, or a master without slots
    DelNode {
        #[command(flatten)]
        seed: Seed,
        /// The node to remove: its address, its ID, or the start of its ID
        node: String,
        /// First move its slots to the other masters
        #[arg(long)]
        drain: bool,
    },
    /// Promote a replica, and wait until every node knows
    Failover {
        /// The replica, as HOST:PORT
        replica: Address,
        /// Do not wait for the master. Its last writes may be lost
        #[arg(long)]
        force: bool,
        /// Do not ask the other masters either, for when most of them are down
        #[arg(long, conflicts_with = "force")]
        takeover: bool,
    },
    /// Set and save cluster-node-timeout on every node
    SetTimeout {
        #[command(flatten)]
        seed: Seed,
        /// How long a node may be silent before it is suspected
        #[arg(value_parser = value_parser!(u64).range(100..=i64::MAX as u64))]
        milliseconds: u64,
    },
    /// Move the keys of a standalone server into the cluster
    Import {
        #[command(flatten)]
        seed: Seed,
        /// The standalone server, as HOST:PORT
        #[arg(long, alias = "cluster-from", value_name = "ADDRESS")]
        from: Address,
        /// The ACL user on that server
        #[arg(long, alias = "cluster-from-user", value_name = "USER")]
        from_user: Option<String>,
        /// The password of that server, or $STANDFAST_FROM_PASSWORD
        #[arg(long, aliases = ["from-pass", "cluster-from-pass"], value_name = "PASSWORD")]
        from_password: Option<String>,
        /// Leave the keys on that server too
        #[arg(long, alias = "cluster-copy")]
        copy: bool,
        #[command(flatten)]
        replace: Replace,
    },
}

#[derive(Args)]
pub(super) struct Call {
    #[command(flatten)]
    pub(super) seed: Seed,
    /// The command and its arguments. Put -- before them if one starts with a hyphen
    #[arg(required = true, allow_negative_numbers = true)]
    pub(super) command: Vec<String>,
    /// Leave out the replicas
    #[arg(long, aliases = ["cluster-only-masters", "cluster-only-primaries"])]
    pub(super) only_masters: bool,
    /// Leave out the masters
    #[arg(long, alias = "cluster-only-replicas", conflicts_with = "only_masters")]
    pub(super) only_replicas: bool,
}

#[derive(Args)]
pub(super) struct Ensure {
    /// Every node that is to be in the cluster, as HOST:PORT. All others are drained and removed
    #[arg(required = true, value_name = "ADDRESS")]
    pub(super) addresses: Vec<Address>,
    /// How many masters share the slots
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=16384))]
    pub(super) shards: u16,
    /// How many replicas each master has. Nodes that are left over become further ones
    #[arg(long, default_value_t = 0, value_name = "N")]
    pub(super) replicas: usize,
    /// Wait for nodes that are still starting, for as long as --timeout
    #[arg(long)]
    pub(super) wait: bool,
}

#[derive(Args)]
pub(super) struct Seed {
    /// Any node of the cluster, as HOST:PORT
    pub(super) address: Address,
}

#[derive(Args)]
pub(super) struct Replace {
    /// Where a key is on two servers with different values, keep the one in use, and go on
    #[arg(long, alias = "cluster-replace")]
    replace: bool,
}

impl Replace {
    pub(super) fn duplicates(&self) -> Duplicates {
        if self.replace { Duplicates::Replace } else { Duplicates::Refuse }
    }
}

fn weight(text: &str) -> Result<(String, f64), &'static str> {
    let (node, weight) = text.rsplit_once('=').ok_or("write it as NODE=WEIGHT")?;
    Ok((node.to_owned(), not_negative(weight)?))
}

fn not_negative(text: &str) -> Result<f64, &'static str> {
    let number = text.parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0);
    number.ok_or("it must be a number, and not negative")
}
