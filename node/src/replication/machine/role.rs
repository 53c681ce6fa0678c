//! The node's role, and every transition between roles.

use standfast_core::address::Address;

use super::restart::{MAY_LACK_DATA, RestartWait};
use super::upstream::Takeover;
use super::{Facts, LinkPhase, Machine, Upstream};

#[derive(Debug)]
pub(crate) enum Role {
    /// Serves, unless `sync-replication` has yet to let it.
    Master,
    /// A master that serves no data, because it may have been replaced while it was down.
    Restarted(RestartWait),
    /// A master that runs `FAILOVER`: writes are paused until a replica has them all. It may also
    /// be waiting as [`Role::Restarted`] does.
    HandingOver(Option<RestartWait>),
    Replica(Upstream),
}

impl Role {
    pub(crate) fn is_master(&self) -> bool {
        self.upstream().is_none()
    }

    pub(crate) fn upstream(&self) -> Option<&Upstream> {
        if let Self::Replica(upstream) = self { Some(upstream) } else { None }
    }

    /// The master that a replica follows.
    pub(crate) fn master(&self) -> Option<&Address> {
        self.upstream().map(|upstream| &upstream.address)
    }

    /// Whether this is a replica that gets its master's stream.
    pub(crate) fn is_linked(&self) -> bool {
        self.upstream().is_some_and(Upstream::is_up)
    }

    /// Whether this is a restarted master that waits to learn if it still is one.
    pub(crate) fn awaits_role(&self) -> bool {
        matches!(self, Self::Restarted(_) | Self::HandingOver(Some(_)))
    }

    /// Whether the node neither serves as a master nor is in touch with one.
    pub(crate) fn is_adrift(&self) -> bool {
        self.awaits_role() || !self.is_master() && !self.is_linked()
    }

    /// Whether `FAILOVER` is under way, before or after this node has stepped down.
    pub(crate) fn is_handing_over(&self) -> bool {
        matches!(self, Self::HandingOver(_) | Self::Replica(Upstream { takeover: Some(_), .. }))
    }

    pub(super) fn restart_wait(&mut self) -> Option<&mut RestartWait> {
        match self {
            Self::Restarted(wait) | Self::HandingOver(Some(wait)) => Some(wait),
            _ => None,
        }
    }
}

impl Machine {
    /// Follows a master, or with `None` becomes one, and says whether that is a change.
    pub(crate) fn set_master(&mut self, facts: &Facts, master: Option<Address>) -> bool {
        if self.role.master() == master.as_ref() {
            return false;
        }
        let takeover = self.role.upstream().and_then(|upstream| upstream.takeover);
        match master {
            Some(address) => self.become_replica(facts, address, takeover),
            None => self.become_master(facts),
        }
        true
    }

    /// `REPLICAOF`. Even if it changes nothing, it confirms a master, and has a replica take its
    /// master's data whatever it loses by that.
    pub(crate) fn obey_replicaof(&mut self, facts: &Facts, master: Option<Address>) -> bool {
        let changed = self.set_master(facts, master);
        match &mut self.role {
            Role::Replica(it) => (it.is_trusted, it.lacks_data) = (!it.is_up(), false),
            _ => self.confirm_master(),
        }
        changed
    }

    fn become_master(&mut self, facts: &Facts) {
        assert!(!self.role.is_master(), "only a replica is promoted");
        self.record_new_master(facts, None);
        tracing::info!("now a master");
        self.has_current_data = true;
        self.enter(Role::Master);
    }

    fn become_replica(&mut self, facts: &Facts, address: Address, takeover: Option<Takeover>) {
        assert_ne!(self.role.master(), Some(&address), "a link to the same master is kept");
        self.record_new_master(facts, Some(&address));
        tracing::info!("now a replica of {address}");
        self.latest_link.0 += 1;
        self.enter(Role::Replica(Upstream {
            address,
            link: self.latest_link,
            phase: LinkPhase::Connecting,
            last_heard: facts.now,
            down_since: None,
            // Before the data is loaded, the master comes from the configuration: nobody has
            // chosen it with this node's data in mind.
            is_trusted: !facts.is_loading,
            lacks_data: false,
            is_gone: false,
            takeover,
        }));
    }

    /// Stops serving data until it is known whether this node is the master.
    pub(super) fn become_restarted(&mut self, wait: RestartWait) {
        let role = match self.role {
            Role::Master => Role::Restarted(wait),
            Role::HandingOver(None) => Role::HandingOver(Some(wait)),
            _ => unreachable!("only a serving master begins to wait"),
        };
        tracing::info!("serving no data until it is known whether this node is the master");
        // Sentinels compare the nodes and may keep this one. A cluster would simply replace it.
        self.fitness.set(MAY_LACK_DATA, !self.in_cluster);
        self.enter(role);
    }

    /// Takes note that this node, if it is a master, is the group's.
    pub(crate) fn confirm_master(&mut self) {
        self.has_current_data |= self.role.is_master();
        let role = match self.role {
            Role::Restarted(_) => Role::Master,
            Role::HandingOver(Some(_)) => Role::HandingOver(None),
            _ => return,
        };
        tracing::info!("going on as the master");
        self.enter(role);
    }

    /// Begins `FAILOVER`.
    pub(crate) fn begin_handover(&mut self) {
        let wait = match std::mem::replace(&mut self.role, Role::Master) {
            Role::Master => None,
            Role::Restarted(wait) => Some(wait),
            _ => unreachable!("only a master hands over, and to one replica at a time"),
        };
        self.enter(Role::HandingOver(wait));
    }

    /// Follows the replica that has caught up. The link promotes it only after that, so there are
    /// never two masters.
    pub(crate) fn step_down(&mut self, facts: &Facts, successor: Address) {
        assert!(matches!(self.role, Role::HandingOver(_)), "writes are paused before this");
        self.has_current_data = true;
        self.become_replica(facts, successor, Some(Takeover::Connecting));
    }

    /// Gives `FAILOVER` up and is the master again. Says whether there was anything to give up.
    pub(crate) fn abort_handover(&mut self, facts: &Facts, why: &str) -> bool {
        if !self.role.is_handing_over() {
            return false;
        }
        tracing::warn!("FAILOVER was given up: {why}");
        match &mut self.role {
            Role::HandingOver(wait) => {
                let role = wait.take().map_or(Role::Master, Role::Restarted);
                self.enter(role);
            }
            _ => self.become_master(facts),
        }
        true
    }

    fn enter(&mut self, role: Role) {
        assert!(!(self.in_cluster && role.is_handing_over()), "a cluster hands over by its bus");
        assert!(!role.is_linked(), "a new master's stream starts only after a handshake");
        if !role.awaits_role() {
            self.fitness.set(MAY_LACK_DATA, false);
        }
        self.role = role;
    }
}
