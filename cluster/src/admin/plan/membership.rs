//! Adds and removes nodes, and changes their roles and settings.

use standfast_core::id::Id;

use super::create::{belongs_elsewhere, require_empty};
use super::{FailoverMode, Plan, Step, require_sound};
use crate::admin::error::refuse;
use crate::admin::{Node, Result, Topology, list};

/// What a new node is to be.
#[derive(Debug)]
pub enum Role {
    /// A master, as yet without slots.
    Master,
    /// A replica of the master that is covered least.
    Replica,
    /// A replica of the master of this name.
    ReplicaOf(String),
}

/// Joins an empty node to the cluster.
pub fn add_node(topology: &Topology, new: &Node, role: &Role) -> Result<Plan> {
    let master = match role {
        Role::Master => None,
        Role::ReplicaOf(name) => Some(topology.find_master(name)?),
        Role::Replica => match new.master.and_then(|id| topology.get(id)) {
            Some(current) => Some(current),
            None => Some(least_covered(topology, new, &[])?),
        },
    };
    let member = topology.get(new.id());
    if let Some(twin) = member.filter(|_| new.knows.is_empty()) {
        refuse!(
            "{new} is alone, but has the node ID of the member {twin}; if it is another node, send \
             it CLUSTER RESET HARD for an ID of its own"
        );
    }
    if member.is_some() && new.master == master.map(Node::id) {
        return Ok(Plan::default());
    }
    if member.is_none() && new.knows.iter().any(|&id| topology.get(id).is_none()) {
        return Err(belongs_elsewhere(new));
    }
    require_empty(new)?;

    let mut plan = Plan::new(topology, Vec::new());
    let node = new.peer.clone();
    let donor = topology.reachable_masters().find(|master| !master.slots.is_empty());
    if let (None, Some(donor)) = (master, donor) {
        plan.steps.push(Step::CopyFunctions { from: donor.peer.clone(), to: node.clone() });
    }
    if member.is_none() {
        plan.members.push(node.clone());
        plan.steps.push(Step::Join { nodes: vec![node.clone()] });
    }
    plan.steps.extend(master.map(|master| Step::Replicate { node, master: master.peer.clone() }));
    Ok(if require_sound(topology).is_ok() { plan.until_all_serve() } else { plan })
}

/// The master with slots that has the fewest working replicas, counting those in `planned`.
/// Among equals, one on another host than `replica`.
fn least_covered<'a>(topology: &'a Topology, replica: &Node, planned: &[Id]) -> Result<&'a Node> {
    let candidates = topology.reachable_masters().filter(|master| !master.slots.is_empty());
    let best = candidates.min_by_key(|master| {
        let present = topology.replicas(master).filter(|node| node.is_reachable()).count();
        let coming = planned.iter().filter(|&&id| id == master.id()).count();
        (present + coming, master.host() == replica.host())
    });
    match best {
        Some(master) => Ok(master),
        None => refuse!("no master with slots is there for {replica} to replicate"),
    }
}

/// Removes a node that has no slots, whether or not it still answers.
pub fn del_node(topology: &Topology, name: &str) -> Result<Plan> {
    let node = topology.find(name)?;
    if !node.slots.is_empty() {
        let remedy = match node.is_reachable() {
            true => format!(
                "move them with --drain, or `standfast cluster rebalance --weight {node}=0`"
            ),
            false => "promote its replica with `standfast cluster failover --force`".into(),
        };
        refuse!("{node} still owns {}; first {remedy}", node.slots.describe());
    }
    if node.is_master() && (node.open_slots().next().is_some() || node.keys() > Some(0)) {
        refuse!("{node} is importing slots or still holds keys; first run `standfast cluster fix`");
    }
    let (mut steps, mut adopters) = (Vec::new(), Vec::new());
    for orphan in topology.replicas(node).filter(|replica| replica.is_reachable()) {
        let master = least_covered(topology, orphan, &adopters)?;
        adopters.push(master.id());
        steps.push(Step::Replicate { node: orphan.peer.clone(), master: master.peer.clone() });
    }
    steps.push(Step::Forget { node: node.peer.clone() });
    steps.extend(node.is_reachable().then(|| Step::Reset { node: node.peer.clone() }));
    let mut plan = Plan::new(topology, steps);
    plan.members.retain(|member| member.id != node.id());
    let silent = topology.nodes.iter().filter(|n| !n.is_reachable() && n.id() != node.id());
    Ok(plan.warn(silent.map(|silent| {
        format!("{silent} does not answer, and may remind the others of {node} when it returns")
    })))
}

/// Promotes a replica in place of its master.
pub fn failover(topology: &Topology, name: &str, mode: FailoverMode) -> Result<Plan> {
    let node = topology.find(name)?;
    let Some(master) = node.master.and_then(|id| topology.get(id)) else {
        match list(topology.replicas(node)) {
            none if none.is_empty() => refuse!("{node} is a master, and has no replica to promote"),
            replicas => refuse!("{node} is a master; name the replica to promote: {replicas}"),
        }
    };
    if master.slots.is_empty() {
        refuse!("{master} owns no slots, so there is nothing for {node} to take over");
    }
    if mode == FailoverMode::Coordinated && !master.is_reachable() {
        refuse!(
            "the master {master} does not answer; add --force to promote {node} without it, or \
             --takeover if most masters are down"
        );
    }
    let step = Step::Failover { node: node.peer.clone(), master: master.peer.clone(), mode };
    let risk = format!("any write that {node} has not yet received from {master} will be lost");
    Ok(Plan::new(topology, vec![step]).warn((mode != FailoverMode::Coordinated).then_some(risk)))
}

/// Sets the time after which a silent node is suspected.
pub fn set_timeout(topology: &Topology, milliseconds: u64) -> Result<Plan> {
    if let Some(why) = topology.nodes.iter().find_map(|node| node.info.as_ref().err()) {
        refuse!("{why}; all nodes need the same timeout, so start it again or remove it first");
    }
    Ok(Plan::new(topology, vec![Step::SetTimeout { milliseconds }]))
}

#[cfg(test)]
mod tests {
    use super::super::{assert_refused, outline};
    use super::*;
    use crate::admin::Info;
    use crate::admin::topology::fixture::*;

    #[test]
    fn a_new_replica_goes_to_the_least_covered_master_on_another_host() {
        let mut topology = cluster(&THIRDS, &[0]);
        topology.nodes[2].peer.announced.host = "elsewhere".into();
        let expected = ["Join h:7009 to the cluster", "Make h:7009 a replica of h:7002"];
        assert_eq!(outline(add_node(&topology, &lone(9, "h"), &Role::Replica)), expected);
    }

    #[test]
    fn adding_a_member_again_changes_nothing() {
        let topology = cluster(&THIRDS, &[0]);
        assert_eq!(add_node(&topology, &topology.nodes[3], &Role::Replica).unwrap().steps, []);
        assert_eq!(add_node(&topology, &topology.nodes[1], &Role::Master).unwrap().steps, []);
        assert_refused(add_node(&topology, &topology.nodes[1], &Role::Replica), "is not empty");
    }

    #[test]
    fn a_node_of_another_cluster_or_with_a_copied_identity_is_not_added() {
        let topology = cluster(&THIRDS, &[]);
        let foreign = Node { knows: [id(8)].into(), ..lone(9, "h") };
        assert_refused(add_node(&topology, &foreign, &Role::Master), "belongs to a cluster");
        assert_refused(add_node(&topology, &lone(1, "copy"), &Role::Master), "has the node ID");
    }

    #[test]
    fn the_replicas_of_a_removed_master_are_shared_out() {
        let steps = outline(del_node(&cluster(&[8192, 8192, 0], &[2, 2]), "h:7002"));
        assert_eq!(
            steps[..2],
            ["Make h:7003 a replica of h:7000", "Make h:7004 a replica of h:7001"]
        );
        assert!(steps[2].starts_with("Remove h:7002") && steps[3].starts_with("Reset h:7002"));
    }

    #[test]
    fn a_master_with_slots_or_keys_is_not_removed() {
        let mut topology = cluster(&[16384, 0], &[]);
        assert_refused(del_node(&topology, "h:7000"), "rebalance --weight h:7000=0");
        topology.nodes[1].info = Ok(Info::parse("db0:keys=1"));
        assert_refused(del_node(&topology, "h:7001"), "still holds keys");
    }

    #[test]
    fn a_failover_needs_a_replica_and_unless_forced_its_master() {
        let mut topology = cluster(&THIRDS, &[0]);
        assert_refused(failover(&topology, "00", FailoverMode::Coordinated), "promote: h:7003");
        topology.nodes[0].info = Err("down".into());
        assert_refused(failover(&topology, "03", FailoverMode::Coordinated), "--force");
        assert_eq!(failover(&topology, "03", FailoverMode::Force).unwrap().warnings.len(), 1);
    }
}
