//! `standfast-cluster`: a data node joined to the bus.
//!
//! The `bus_driver` runs the bus on a thread of its own, so no command can delay a heartbeat. It
//! reconciles the data node with the bus between commands, and commands read the resulting `routes`
//! without a lock.
//!
//! The modules are layers. From the top: this file, `status`, `commands`, `member`, `migration`,
//! `bus_driver`, and then the rest. None uses one above it.

mod bus_driver;
mod commands;
mod conf_file;
mod failover_history;
mod link;
mod member;
mod migration;
mod routes;
mod settings;
mod shards;
mod signing;
mod status;

use std::process::ExitCode;
use std::sync::Arc;

use standfast_bus::{Scope, SlotRange, SlotSet};
use standfast_core::command::{Command, Result, Spec};
use standfast_core::daemon;
use standfast_core::rt;
use standfast_core::server::Topic;
use standfast_core::settings::{Config, Daemon, Settings, Veto};
use standfast_core::slot::Slot;
use standfast_node::{Cluster, ClusterHandler, Node, Route, StartError, Succession};
use standfast_store::Db;

use self::member::Member;

/// All of `standfast-cluster`.
pub fn main() -> ExitCode {
    daemon::run_checked(Daemon::Cluster, check, |config| {
        let member = Member::new(Arc::clone(&config));
        standfast_node::run(config, Some(Arc::new(member)))
    })
}

fn check(config: &Config) -> std::result::Result<(), standfast_core::settings::Error> {
    settings::check_at_start(config)?;
    // Only their names matter here.
    let idle = |_| -> ClusterHandler { Box::new(|_, _| Ok(())) };
    let commands = commands::table().into_iter().map(|command| command.map(idle));
    standfast_node::check_commands(config, Some(commands.collect()))
}

/// The subcommands of `CLUSTER`.
pub fn command_specs() -> Vec<Spec> {
    commands::table().into_iter().map(|command| command.spec).collect()
}

impl Cluster for Member {
    fn commands(self: Arc<Self>) -> Vec<Command<ClusterHandler>> {
        let bind = |handler: commands::Handler| -> ClusterHandler {
            let member = Arc::clone(&self);
            Box::new(move |cx, args| handler(&member, cx, args))
        };
        commands::table().into_iter().map(|command| command.map(bind)).collect()
    }

    fn start(self: Arc<Self>, node: Arc<Node>) -> std::result::Result<(), StartError> {
        self.start_parts(node)
    }

    fn loaded(&self, db: &mut Db<'_>) {
        let driver = self.driver();
        let keyspace = driver.node.keyspace();
        let occupied = Slot::all().filter(|&slot| keyspace.count_in_slot(slot) > 0);
        let occupied = occupied.map(SlotRange::from).collect::<SlotSet>();
        let occupied = occupied.without(&self.migrations().slots());
        driver.follow_slot_record();
        let may_claim = !driver.node.server().config.load().sync_replication;
        driver.operate(|bus, now| {
            // The keys may be a copy of another shard's, whose record lists their slots.
            let is_unclaimed = |slot: &Slot| !may_claim && bus.owners().get(*slot).is_none();
            let unclaimed: SlotSet =
                occupied.slots().filter(is_unclaimed).map(SlotRange::from).collect();
            if !unclaimed.is_empty() {
                tracing::warn!("There are keys in {} slots that have no owner", unclaimed.count());
            }
            bus.account_for_keys(now, &occupied.without(&unclaimed));
        });
        driver.reconcile(db);
        let settling = Arc::clone(self.migrations()).settle_moves();
        driver.node.runtime().spawn(rt::supervised("migration upkeep", settling));
    }

    fn reconcile(&self, db: &mut Db<'_>) {
        self.driver().reconcile(db);
    }

    fn replicas(&self) -> usize {
        let state = self.driver().state();
        let myself = state.bus.myself();
        let is_mine = |node: &&standfast_bus::Node| node.master() == Some(myself.id);
        state.bus.nodes().iter().filter(is_mine).filter(|_| myself.is_voter()).count()
    }

    fn succession(&self) -> Succession {
        let state = self.driver().state();
        match state.bus.heir() {
            _ if !state.bus.can_be_replaced() => Succession::None,
            Some(_) => Succession::OnRequest,
            None => Succession::Forced,
        }
    }

    #[inline]
    fn route(&self, route: Route<'_>) -> Result {
        self.driver().router.route(route, &self.config)
    }

    fn is_rejoining(&self) -> bool {
        self.driver().state().bus.is_rejoining()
    }

    fn transit(&self) -> String {
        self.migrations().note()
    }

    fn restore_transit(&self, note: &[u8]) -> Result {
        self.migrations().restore(note)
    }

    fn publish(&self, topic: Topic, channel: &[u8], message: &[u8]) {
        let scope = if topic == Topic::Shard { Scope::Shard } else { Scope::Cluster };
        self.driver().operate(|bus, _| bus.publish(scope, channel, message));
    }

    fn check(&self, settings: &Settings) -> std::result::Result<(), Veto> {
        settings::for_bus(settings).map(drop)
    }
}
