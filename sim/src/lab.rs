//! Everything that a schedule works with.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use standfast_core::id::Id;

use crate::deployment::Deployment;
use crate::records;
use crate::report::{Circumstance, Violation};
use crate::server::Server;
use crate::setup::{Setup, any_of, one_of, up_to};
use crate::timeline::note;

pub(crate) struct Lab {
    pub(crate) setup: &'static Setup,
    /// The one that the acts are aimed at.
    pub(crate) deployment: &'static Deployment,
    /// Another whose group has the same name.
    pub(crate) namesake: Option<&'static Deployment>,
    /// The shards that acts favour, so that they meet. The first is favoured most.
    pub(crate) focus: [usize; 2],
    /// The node of the first that acts favour.
    pub(crate) scapegoat: &'static Server,
    /// Which variant of each act the schedule favours.
    habit: u64,
    pub(crate) circumstances: RefCell<BTreeSet<Circumstance>>,
    /// The first violation that was found while the acts went on.
    pub(crate) violation: RefCell<Option<Violation>>,
    /// Whether a master has been cut off to see that it is replaced.
    pub(crate) is_stranded: Cell<bool>,
    /// How many acts have begun and not ended.
    pub(crate) acts_under_way: Cell<usize>,
}

impl Lab {
    pub(crate) fn new(
        deployment: &'static Deployment,
        namesake: Option<&'static Deployment>,
    ) -> Self {
        let setup = deployment.setup;
        let first = fastrand::usize(..setup.shards);
        let others = (0..setup.shards + setup.empty_shards).filter(|shard| *shard != first);
        let empty = (setup.empty_shards > 0 && fastrand::u8(..4) > 0).then_some(setup.shards);
        // Its first node is the master, which the acts find anyway.
        let shard = deployment.nodes().into_iter().filter(|node| node.shard == first);
        Self {
            setup,
            deployment,
            namesake,
            focus: [first, empty.or_else(|| any_of(others)).unwrap_or(first)],
            scapegoat: one_of(shard.skip(usize::from(fastrand::bool()))),
            habit: fastrand::u64(..),
            circumstances: RefCell::default(),
            violation: RefCell::default(),
            is_stranded: Cell::default(),
            acts_under_way: Cell::default(),
        }
    }

    pub(crate) fn deployments(&self) -> impl Iterator<Item = &'static Deployment> {
        [self.deployment].into_iter().chain(self.namesake)
    }

    pub(crate) fn record(&self, circumstance: Circumstance) {
        if self.circumstances.borrow_mut().insert(circumstance) {
            note!("from here on: {circumstance:?}");
        }
    }

    pub(crate) fn has(&self, circumstance: Circumstance) -> bool {
        self.circumstances.borrow().contains(&circumstance)
    }

    pub(crate) fn report(&self, violation: Violation) {
        note!("VIOLATION {violation}");
        self.violation.borrow_mut().get_or_insert(violation);
    }

    /// Picks a server, and most often one in focus.
    pub(crate) fn pick(&self, among: Vec<&'static Server>) -> &'static Server {
        let is_favoured: fn(&Self, &Server) -> bool = match fastrand::u8(..8) {
            0..2 => |lab, server| server == lab.scapegoat,
            2..5 => |lab, server| server.shard == lab.focus[0],
            5 => |lab, server| server.shard == lab.focus[1],
            _ => |_, _| true,
        };
        let favoured = among.iter().copied().filter(|server| is_favoured(self, server));
        any_of(favoured).unwrap_or_else(|| one_of(among))
    }

    pub(crate) fn pick_server(&self) -> &'static Server {
        self.pick(self.deployment.servers())
    }

    pub(crate) fn pick_node(&self) -> &'static Server {
        self.pick(self.deployment.nodes())
    }

    /// One of an act's variants, and mostly the same. Faults that pile up at random leave nothing
    /// running, while one that lasts has time to meet other acts.
    pub(crate) fn variant(&self, count: u64) -> u64 {
        if fastrand::u8(..4) > 0 { self.habit % count } else { fastrand::u64(..count) }
    }

    /// A random time on the scale of failure detection: far below it, around it, or well above.
    pub(crate) fn some_time(&self) -> Duration {
        let timeout = self.setup.failure_timeout;
        up_to(one_of([timeout / 50, timeout, 2 * timeout, 4 * timeout]))
    }

    /// Whether an act may go beyond the bounds of the promise. If so, the schedule has left them.
    pub(crate) fn leave_bounds(&self) -> bool {
        if self.setup.is_reckless {
            self.record(Circumstance::OutOfBounds);
        }
        self.setup.is_reckless
    }

    /// Whether a node's data may be harmed, which has these IDs. Within the bounds of the promise,
    /// each record that lists one of them must list another copy that is whole.
    pub(crate) async fn may_harm(&self, victim: &Server, copies: &BTreeSet<Id>) -> bool {
        let is_allowed = self.has_whole_member(copies, Some(victim)).await || self.leave_bounds();
        if is_allowed {
            self.record(Circumstance::DataAtRisk);
            victim.tainted.borrow_mut().extend(copies);
        }
        is_allowed
    }

    /// A crash can take the last whole member after another has been harmed. The harmed one may not
    /// know that it is, and take over.
    pub(crate) async fn review_bounds(&self) {
        let nodes = self.deployment.nodes();
        let tainted: BTreeSet<_> =
            nodes.iter().flat_map(|it| it.tainted.borrow().clone()).collect();
        if !tainted.is_empty() && !self.has_whole_member(&tainted, None).await {
            self.record(Circumstance::OutOfBounds);
        }
    }

    async fn has_whole_member(&self, beside: &BTreeSet<Id>, victim: Option<&Server>) -> bool {
        let mut whole = BTreeSet::new();
        for node in self.deployment.nodes().into_iter().filter(|node| Some(*node) != victim) {
            whole.extend(node.whole_copies().await);
        }
        let mut records = records::latest(self.deployment).into_values().flatten();
        records.all(|it| it.members.is_disjoint(beside) || !it.members.is_disjoint(&whole))
    }
}
