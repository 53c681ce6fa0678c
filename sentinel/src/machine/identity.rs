//! Keeps two groups of one name apart, by the random ID that `sync-replication` gives each.
//!
//! A stray `REPLICAOF` or a reused address can show a sentinel a node of another deployment. Hellos
//! on that node would join both sets of sentinels, which would then demote one of the two masters.

use standfast_core::address::Address;
use standfast_core::id::Id;

use super::Sentinel;
use super::context::Context;
use super::group::Group;
use super::link::LinkId;
use super::node::Node;
use super::report::Report;

/// Whether a node belongs to the group that lists it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Affiliation {
    /// It has the group's data or that of no group, or the group has no identity.
    Accepted,
    /// It has not reported since a connection to it was opened, so it may be any process.
    Unchecked,
    /// It has another group's data. It counts as down, and its reports are dropped.
    Foreign,
}

impl Sentinel {
    /// Gives each group that has no identity the one that `lookup` knows for its name.
    pub fn restore_identities(&mut self, lookup: impl Fn(&str) -> Option<Id>) {
        for group in self.groups.values_mut().filter(|group| group.identity.is_none()) {
            if let Some(identity) = lookup(&group.name) {
                group.take_identity(&mut self.ctx, identity);
            }
        }
    }
}

impl Group {
    /// Fixes the group's identity, and has every node checked against it.
    pub(super) fn take_identity(&mut self, ctx: &mut Context, identity: Id) {
        self.identity = Some(identity);
        for node in self.nodes_mut() {
            node.affiliation = Affiliation::Unchecked;
            node.stir(ctx);
        }
    }

    /// Has a node checked again, because one of its two connections is new.
    pub(super) fn doubt_node(&mut self, ctx: &mut Context, link: LinkId) {
        let has_identity = self.identity.is_some();
        let node = self.nodes_mut().find(|node| node.link == link || node.hello_link == link);
        if let Some(node) = node.filter(|node| has_identity && !node.is_foreign()) {
            node.affiliation = Affiliation::Unchecked;
            if link == node.hello_link {
                node.ask_for_info(ctx);
            }
        }
    }

    /// Sets a node's affiliation by its new report, and says whether that report is to be used.
    pub(super) fn check_node(&mut self, ctx: &mut Context, link: LinkId, report: &Report) -> bool {
        if let (None, Some(identity)) = (self.identity, report.group())
            && link == self.master.link
        {
            self.take_identity(ctx, identity);
        }
        let (name, identity) = (self.name.clone(), self.identity);
        let Some(node) = self.node_mut(link) else { return false };
        match identity.zip(report.group()) {
            Some((ours, theirs)) if ours != theirs => {
                if !node.is_foreign() {
                    tracing::warn!(
                        "{} has the data of the group {theirs}, but {name} is the group {ours}, so \
                         it counts as down and is left alone. To watch the other group instead, \
                         use SENTINEL REMOVE and SENTINEL MONITOR",
                        ctx.link(link).address
                    );
                }
                (node.affiliation, node.report) = (Affiliation::Foreign, None);
                node.newcomer = false;
            }
            // A foreign node that has restarted names its group only once it has loaded its data.
            None if node.is_foreign() && report.loading => {}
            _ => node.affiliation = Affiliation::Accepted,
        }
        !node.is_foreign()
    }

    /// Whether hellos may be sent to a node, and taken from it.
    ///
    /// Two deployments can both list a node that has no group's data. So such a node carries hellos
    /// only if no node with this group's data is in reach, as when the mode has been turned off.
    pub(super) fn carries_hellos(&self, ctx: &Context, node: &Node) -> bool {
        let is_checked = |node: &Node| node.is_accepted() && ctx.link(node.link).is_open();
        let has_our_data = |node: &Node| {
            is_checked(node) && node.current_report().is_some_and(|it| it.group() == self.identity)
        };
        self.identity.is_none()
            || has_our_data(node)
            || is_checked(node) && !self.nodes().any(has_our_data)
    }

    /// Whether to take a hello that `sender` has published on the link `via`, or sent directly.
    pub(super) fn trusts_hello(
        &self,
        ctx: &Context,
        via: Option<LinkId>,
        sender: Id,
        master: &Address,
    ) -> bool {
        let is_ours = |node: &Node| !node.is_foreign() && node.is_at(ctx, master);
        match via {
            _ if self.identity.is_none() => true,
            Some(link) => {
                self.nodes().any(|it| it.hello_link == link && self.carries_hellos(ctx, it))
            }
            // Another deployment's sentinel may have had a peer at this sentinel's address.
            None => self.peers.iter().any(|peer| peer.id == sender) || self.nodes().any(is_ours),
        }
    }
}
