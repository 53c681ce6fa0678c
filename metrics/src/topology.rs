//! The body of `/v1/topology`, which has one shape for all daemons.

use serde::Serialize;

/// What a daemon knows of its deployment.
#[derive(Debug, Default, Serialize)]
pub struct Topology {
    /// Each master with its replicas: a sentinel's groups, or a cluster's shards.
    pub groups: Vec<Group>,
    /// The slots that are moving to or from this node.
    pub moves: Vec<Move>,
}

/// A master, its replicas, and the sentinels that watch them.
#[derive(Debug, Serialize)]
pub struct Group {
    /// The name that sentinels know it by, or a shard's ID.
    pub name: Option<String>,
    /// The epoch in which the master was chosen.
    pub epoch: Option<u64>,
    /// How many sentinels must agree that the master is down.
    pub quorum: Option<usize>,
    /// The first and last of each run of slots that it owns.
    pub slots: Vec<[usize; 2]>,
    /// The master comes first.
    pub members: Vec<Member>,
    health: Condition,
    problems: Vec<String>,
}

/// How a group is doing, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    /// Nothing is known to be wrong.
    Ok,
    /// It serves, but is less able to survive a failure.
    Degraded,
    /// Its master does not serve.
    Down,
}

/// One process of a group.
#[derive(Clone, Debug, Serialize)]
pub struct Member {
    /// As `host:port`.
    pub address: String,
    /// A cluster node's or a sentinel's ID.
    pub id: Option<String>,
    /// A cluster node's name for people, or its hostname.
    pub name: Option<String>,
    /// Its part in the group.
    pub role: Role,
    /// How it is doing.
    pub health: Health,
    /// Whether it is the process that answers.
    pub myself: bool,
    /// How much of the replication stream it was last known to have.
    pub offset: Option<u64>,
    /// How far a replica is behind its master.
    pub lag_bytes: Option<u64>,
    /// Whether that compares offsets which were heard at different times.
    pub lag_is_estimate: bool,
    /// With `sync-replication`, whether it is in the in-sync set.
    pub in_sync: Option<bool>,
    /// How busy it is.
    pub commands_per_second: Option<u64>,
}

/// A process's part in its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs, reason = "each name says it all")]
pub enum Role {
    Master,
    Replica,
    Sentinel,
}

/// How a process is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    /// It answers, and a replica gets its master's stream.
    Up,
    /// A replica that answers, but does not get the stream.
    Syncing,
    /// The daemon that answers cannot reach it. Others may.
    Suspected,
    /// It does not serve, as far as anyone is asked.
    Down,
    /// The daemon that answers knows of it, but does not watch it.
    Unknown,
}

/// Slots on their way from one master to another.
#[derive(Debug, Serialize)]
pub struct Move {
    /// The first and last of each run.
    pub slots: Vec<[usize; 2]>,
    /// The ID of the node that they leave.
    pub source: String,
    /// The ID of the node that they go to.
    pub target: String,
    /// The stage of an atomic migration, or `key_by_key`.
    pub state: &'static str,
    /// On the source of an atomic migration, about how much of its snapshot has been sent.
    pub progress: Option<f64>,
}

impl Group {
    /// A group that has whatever problems its members' health shows.
    pub fn new(name: Option<String>, members: Vec<Member>) -> Self {
        let (slots, problems, health) = (Vec::new(), Vec::new(), Condition::Ok);
        let mut group =
            Self { name, epoch: None, quorum: None, slots, members: Vec::new(), health, problems };
        for member in &members {
            if let Some(complaint) = member.complaint() {
                let is_fatal = member.role == Role::Master && member.health == Health::Down;
                let condition = if is_fatal { Condition::Down } else { Condition::Degraded };
                let problem = format!("{} {} {complaint}", member.role.name(), member.address);
                group.complain(condition, problem);
            }
        }
        Self { members, ..group }
    }

    /// Adds a problem, which leaves the group no better off than `condition`.
    pub fn complain(&mut self, condition: Condition, problem: impl Into<String>) {
        self.health = self.health.max(condition);
        self.problems.push(problem.into());
    }
}

impl Member {
    /// A member of which nothing more is known.
    pub fn new(address: impl ToString, role: Role, health: Health) -> Self {
        Self {
            address: address.to_string(),
            id: None,
            name: None,
            role,
            health,
            myself: false,
            offset: None,
            lag_bytes: None,
            lag_is_estimate: false,
            in_sync: None,
            commands_per_second: None,
        }
    }

    fn complaint(&self) -> Option<&'static str> {
        match self.health {
            Health::Down => Some("is down"),
            Health::Suspected => Some("cannot be reached from here"),
            Health::Syncing => Some("is not getting the master's stream"),
            Health::Up if self.in_sync == Some(false) => Some("is not in the in-sync set"),
            Health::Up | Health::Unknown => None,
        }
    }
}

impl Role {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Master => "master",
            Self::Replica => "replica",
            Self::Sentinel => "sentinel",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_is_down_only_when_its_master_is() {
        for (master, replica, expected, problems) in [
            (Health::Up, Health::Unknown, Condition::Ok, 0),
            (Health::Up, Health::Down, Condition::Degraded, 1),
            (Health::Suspected, Health::Up, Condition::Degraded, 1),
            (Health::Down, Health::Syncing, Condition::Down, 2),
        ] {
            let members = [
                Member::new("a:1", Role::Master, master),
                Member::new("b:1", Role::Replica, replica),
            ];
            let group = Group::new(None, members.into());
            assert_eq!((group.health, group.problems.len()), (expected, problems));
        }
    }
}
