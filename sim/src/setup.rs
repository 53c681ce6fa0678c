//! What a schedule runs on, and which acts it draws from.

use std::time::Duration;

use clap::ValueEnum;

use crate::acts::Act;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Shape {
    /// A master, its replicas and three sentinels
    Group,
    /// Three or five shards, and perhaps one without slots
    Cluster,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Replication {
    Sync,
    Async,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Persistence {
    /// `appendfsync always`
    Always,
    /// `appendfsync everysec`
    Everysec,
    /// No append-only file
    Snapshots,
}

/// The parts of a setup that the command line has fixed. The seed decides the rest.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Constraints {
    /// Only deployments of this shape
    #[arg(long)]
    shape: Option<Shape>,
    /// Only clusters of 3, 4 or 5 shards. The fourth of four has no slots at first
    #[arg(long, value_parser = clap::value_parser!(u8).range(3..=5))]
    shards: Option<u8>,
    /// Only with `sync-replication` on, or off
    #[arg(long)]
    replication: Option<Replication>,
    /// Only with this persistence
    #[arg(long)]
    persistence: Option<Persistence>,
    /// Only these acts
    #[arg(long, value_delimiter = ',')]
    acts: Vec<Act>,
    /// These acts in every schedule, and more often than those that the seed adds
    #[arg(long, value_delimiter = ',')]
    with: Vec<Act>,
}

#[derive(Debug)]
pub(crate) struct Setup {
    pub(crate) shape: Shape,
    pub(crate) replication: Replication,
    pub(crate) persistence: Persistence,
    /// How many masters have data at the start.
    pub(crate) shards: usize,
    /// How many more have no slots.
    pub(crate) empty_shards: usize,
    pub(crate) replicas: usize,
    pub(crate) min_sync_replicas: usize,
    pub(crate) failure_timeout: Duration,
    pub(crate) threads: usize,
    /// A few kinds for each schedule, so that each comes often enough to meet the others.
    pub(crate) acts: Vec<Act>,
    /// Whether acts may go beyond the bounds of the promise.
    pub(crate) is_reckless: bool,
}

impl Setup {
    pub(crate) fn draw(fixed: &Constraints) -> Self {
        use {Persistence::*, Replication::*};

        let shape = fixed.shape.unwrap_or(one_of([Shape::Group, Shape::Cluster]));
        let (shards, empty_shards) = match shape {
            Shape::Group => (1, 0),
            Shape::Cluster => match fixed.shards.unwrap_or(one_of([3, 4, 4, 5])) {
                4 => (3, 1),
                all => (all.into(), 0),
            },
        };
        let (replicas, min_sync_replicas) = one_of([(1, 0), (1, 1), (2, 0), (2, 1), (2, 1)]);
        let mut acts = fixed.acts.clone();
        if acts.is_empty() {
            let possible = Act::value_variants().iter().filter(|act| act.suits(shape));
            acts = fastrand::choose_multiple(possible.copied(), fastrand::usize(2..=8));
        }
        acts.extend(fixed.with.repeat(2));
        Self {
            shape,
            replication: fixed.replication.unwrap_or(one_of([Sync, Sync, Sync, Async])),
            persistence: fixed.persistence.unwrap_or(one_of([Always, Always, Everysec, Snapshots])),
            shards,
            empty_shards,
            replicas,
            min_sync_replicas,
            failure_timeout: Duration::from_millis(one_of([500, 1000, 2000])),
            threads: fastrand::usize(1..=2),
            acts,
            is_reckless: fastrand::u8(..10) == 0,
        }
    }

    pub(crate) fn is_synchronous(&self) -> bool {
        self.replication == Replication::Sync
    }

    /// The configuration that all data nodes share.
    pub(crate) fn node_configuration(&self) -> String {
        let Self { min_sync_replicas, threads, .. } = self;
        let sync = if self.is_synchronous() { "yes" } else { "no" };
        let persistence = match self.persistence {
            Persistence::Always => "appendonly yes\nappendfsync always",
            Persistence::Everysec => "appendonly yes\nappendfsync everysec",
            Persistence::Snapshots => "save 5 1",
        };
        let mut text = format!(
            "threads {threads}\nenable-debug-command yes\nsync-replication {sync}\n\
             min-sync-replicas {min_sync_replicas}\n{persistence}\n\
             auto-aof-rewrite-min-size 64kb\nrepl-backlog-size 32kb\n"
        );
        if self.shape == Shape::Cluster {
            let timeout = self.failure_timeout.as_millis();
            text += &format!("cluster-node-timeout {timeout}\ncluster-require-full-coverage no\n");
        }
        text
    }
}

/// A random one of some choices.
pub(crate) fn one_of<T>(choices: impl IntoIterator<Item = T>) -> T {
    any_of(choices).expect("there is a choice")
}

/// A random one of the choices, if there are any.
pub(crate) fn any_of<T>(choices: impl IntoIterator<Item = T>) -> Option<T> {
    fastrand::choice(choices.into_iter().collect::<Vec<_>>())
}

/// A random time of at most `limit`.
pub(crate) fn up_to(limit: Duration) -> Duration {
    Duration::from_millis(fastrand::u64(..=limit.as_millis() as u64))
}
