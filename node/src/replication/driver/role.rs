//! Gives the machine its events, and makes the node match it. Nothing else changes the role.

use std::sync::Arc;

use standfast_core::address::Address;
use standfast_core::id::Id;
use standfast_core::rt;
use standfast_core::server::Client;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::follow::MasterLink;
use super::{Replication, Voters};
use crate::engine::{Exclusive, Paused, mode};
use crate::exec::UNBLOCKED;
use crate::replication::machine::{Contact, Facts, LinkId, Machine, Role, Statement, Upstream};

/// The machine, and what lasts only as long as its role.
pub(super) struct State {
    pub(super) machine: Machine,
    /// A replica's link: its task, and the master's place among our clients while it is connected.
    pub(super) link: Option<(CancellationToken, Option<Arc<Client>>)>,
    /// The pause and the task of `FAILOVER`.
    pub(super) handover: Option<(Paused, DropGuard)>,
}

/// What the rest of the node, and the sentinels, depend on in a role.
#[derive(Clone, Copy, PartialEq, Eq)]
struct RoleSummary {
    link: Option<LinkId>,
    is_linked: bool,
    master_lacks_data: bool,
    awaits_role: bool,
    is_handing_over: bool,
}

impl RoleSummary {
    fn of(role: &Role) -> Self {
        Self {
            link: role.upstream().map(|upstream| upstream.link),
            is_linked: role.is_linked(),
            master_lacks_data: role.upstream().is_some_and(|upstream| upstream.lacks_data),
            awaits_role: role.awaits_role(),
            is_handing_over: role.is_handing_over(),
        }
    }
}

impl Replication {
    /// Gives the machine an event that may change the role.
    pub(super) fn change_role<T>(
        self: &Arc<Self>,
        exclusive: &Exclusive,
        event: impl FnOnce(&mut Machine, &Facts) -> T,
    ) -> T {
        let (engine, facts, state) = (&self.engine, self.facts(), &mut *self.state.lock());
        let before = RoleSummary::of(state.machine.role());
        let outcome = event(&mut state.machine, &facts);
        let after = RoleSummary::of(state.machine.role());
        if after.link != before.link {
            // First, so that the old link confirms nothing once this node has claimed the group.
            // The link applies commands inside the gate, so it applies none after this either.
            if let Some((task, client)) = state.link.take() {
                task.cancel();
                client.iter().for_each(|client| client.kill());
            }
            // With `sync-replication`, the stream is renamed when the node begins to serve.
            if after.link.is_none() && self.membership().is_none() {
                self.rename_stream(Id::random());
            }
            engine.log.set_following(exclusive, after.link.is_some());
            engine.server.set_replica(after.link.is_some());
        }
        self.publish(state, before);
        let role = state.machine.role();
        if after.link != before.link {
            if !self.in_cluster() {
                if before.link.is_none() {
                    self.executor.release_blocked(|_, _, _| Some(UNBLOCKED));
                }
                engine.server.config.update(|settings| settings.replicaof = role.master().cloned());
            }
            state.link = role.upstream().map(|it| (MasterLink::spawn(self, it), None));
        }
        if after.awaits_role && !before.awaits_role {
            engine.spawn("restart wait", Arc::clone(self).wait_for_role());
        }
        // Without `replicaof`, every node starts as a master. Its claim would depose the real one.
        if role.is_master() && (!after.awaits_role || self.in_cluster()) {
            self.claim_group(exclusive, before.link.is_some());
        }
        outcome
    }

    /// [`Self::change_role`], once no command is running.
    pub(super) async fn change_role_when_free<T>(
        self: &Arc<Self>,
        event: impl FnOnce(&mut Machine, &Facts) -> T,
    ) -> T {
        self.engine.exclusively(|exclusive| self.change_role(exclusive, event)).await
    }

    /// Gives the machine an event that leaves the role as it is. Commands may run meanwhile.
    pub(super) fn update<T>(&self, event: impl FnOnce(&mut Machine) -> T) -> T {
        let state = &mut *self.state.lock();
        let before = RoleSummary::of(state.machine.role());
        let outcome = event(&mut state.machine);
        let after = RoleSummary::of(state.machine.role());
        let is_same_role = (after.link, after.awaits_role) == (before.link, before.awaits_role);
        assert!(is_same_role, "the role changes only while commands are excluded");
        self.publish(state, before);
        outcome
    }

    fn publish(&self, State { machine, handover, .. }: &mut State, before: RoleSummary) {
        let (after, fitness) = (RoleSummary::of(machine.role()), &machine.fitness);
        self.engine.modes.update(|mode| {
            mode.role = match after.link {
                Some(_) => mode::Role::Replica { link_up: after.is_linked },
                None => mode::Role::Master,
            };
            (mode.awaits_role, mode.unfit) = (after.awaits_role, fitness.unfit());
        });
        let has_link_changed = (after.link, after.is_linked) != (before.link, before.is_linked);
        if let Some(sync) = self.membership().filter(|_| has_link_changed && after.link.is_some()) {
            sync.operate(|member, now| member.follow(now, after.is_linked));
        }
        handover.take_if(|_| !after.is_handing_over);
        let watchers = machine.sentinels.watchers.as_ref();
        if self.watchers.borrow().as_ref() != watchers {
            self.watchers.send_replace(watchers.cloned());
        }
        // Outside a cluster, the sentinels are the voters of synchronous replication.
        if let Some(watchers) = watchers.filter(|_| !self.in_cluster()) {
            let (electorate, names) = machine.sentinels.electorate(watchers);
            self.set_voters(Voters { electorate, timeout: watchers.down_after, names });
        }
        let has_new_fitness = self.fitness.borrow().0 != fitness.0;
        if has_new_fitness {
            self.fitness.send_replace(fitness.clone());
        }
        // Our sentinels then look at this node at once, instead of at their next turn.
        if has_new_fitness || after != before {
            let clients = &self.engine.server.clients;
            for sentinel in machine.sentinels.clients().filter_map(|id| clients.get(id)) {
                sentinel.send(|reply| reply.bulks(["standfast", "changed"]));
            }
        }
    }

    /// Asks the machine something.
    pub(super) fn read<T>(&self, question: impl FnOnce(&Machine) -> T) -> T {
        question(&self.state.lock().machine)
    }

    pub(super) fn facts(&self) -> Facts {
        Facts {
            now: rt::now(),
            settings: self.engine.settings(),
            own_address: self.own_address(),
            is_loading: self.engine.modes.get().loading,
            has_replicas: !self.replicas.all().is_empty(),
        }
    }

    /// Follows a master, or with `None` becomes one, and says whether that is a change.
    pub(crate) fn set_master(self: &Arc<Self>, gate: &Exclusive, master: Option<Address>) -> bool {
        self.change_role(gate, |machine, facts| machine.set_master(facts, master))
    }

    /// The master that this node follows, as it is now.
    pub(crate) fn upstream(&self) -> Option<Upstream> {
        self.read(|machine| machine.role().upstream().cloned())
    }

    pub(super) fn is_handing_over(&self) -> bool {
        self.read(|machine| machine.role().is_handing_over())
    }

    pub(super) fn sentinels(&self) -> Contact {
        let is_connected = |id| self.engine.server.clients.get(id).is_some();
        self.read(|machine| machine.sentinels.contact(rt::now(), is_connected))
    }

    pub(crate) fn note_hello(&self, message: &[u8]) {
        self.update(|machine| machine.sentinels.note_hello(rt::now(), message));
    }

    pub(crate) fn declare(self: &Arc<Self>, statement: Statement) -> Objection {
        self.update(|machine| machine.fitness.add(statement));
        Objection(Arc::clone(self), statement)
    }
}

/// Stands for as long as it lives.
#[must_use]
pub struct Objection(Arc<Replication>, Statement);

impl Drop for Objection {
    fn drop(&mut self) {
        self.0.update(|machine| machine.fitness.withdraw(self.1));
    }
}
