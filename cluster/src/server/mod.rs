//! `standfast-cluster`: a data node joined to the bus.
//!
//! The `driver` runs the bus on a thread of its own, so no command can delay a heartbeat. What the
//! bus decides reaches the data through `reconciler`, between commands, and commands find their way
//! through `routes`, without a lock.

mod commands;
mod conf_file;
mod connections;
mod driver;
mod failover_history;
mod link;
mod migration;
mod reconcile;
mod routes;
mod search;
mod settings;
mod shards;
mod signing;
mod status;
mod topology;

use std::process::ExitCode;
use std::sync::{Arc, OnceLock};

use standfast_bus::{Scope, SlotRange, SlotSet};
use standfast_core::command::{Command, Result, Spec};
use standfast_core::daemon;
use standfast_core::server::Topic;
use standfast_core::settings::{Config, Daemon, Settings, Veto};
use standfast_core::slot::Slot;
use standfast_node::{Cluster, ClusterHandler, Node, Route, StartError, Succession};
use standfast_store::Db;

use self::driver::Driver;
use self::routes::Router;

/// All of `standfast-cluster`.
pub fn main() -> ExitCode {
    daemon::run_checked(Daemon::Cluster, check, |config| {
        let member = Member { config: Arc::clone(&config), driver: OnceLock::new() };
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

/// This process's membership of a cluster, as the data node sees it.
struct Member {
    config: Arc<Config>,
    driver: OnceLock<Arc<Driver>>,
}

impl Member {
    #[inline]
    fn driver(&self) -> &Arc<Driver> {
        self.driver.get().expect("a node starts its cluster before it serves anyone")
    }

    #[inline]
    fn router(&self) -> &Router {
        &self.driver().router
    }
}

/// The subcommands of `CLUSTER`.
pub fn command_specs() -> Vec<Spec> {
    commands::table().into_iter().map(|command| command.spec).collect()
}

impl Cluster for Member {
    fn commands(self: Arc<Self>) -> Vec<Command<ClusterHandler>> {
        let bind = |handler: commands::Handler| -> ClusterHandler {
            let member = Arc::clone(&self);
            Box::new(move |cx, args| handler(member.driver(), cx, args))
        };
        commands::table().into_iter().map(|command| command.map(bind)).collect()
    }

    fn start(self: Arc<Self>, node: Arc<Node>) -> std::result::Result<(), StartError> {
        let driver = Driver::start(Arc::clone(&self.config), node)?;
        self.driver.get_or_init(|| driver).start_reconciling();
        Ok(())
    }

    fn loaded(&self, db: &mut Db<'_>) {
        let driver = self.driver();
        let keyspace = driver.node.keyspace();
        let occupied = Slot::all().filter(|&slot| keyspace.count_in_slot(slot) > 0);
        let occupied = occupied.map(SlotRange::from).collect::<SlotSet>();
        let occupied = occupied.without(&driver.migrations.slots());
        driver.operate(|bus, now| bus.account_for_keys(now, &occupied));
        driver.reconcile(db);
        driver.node.runtime().spawn(Arc::clone(driver).settle_moves());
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
        self.router().route(route, &self.config)
    }

    fn is_rejoining(&self) -> bool {
        self.driver().state().bus.is_rejoining()
    }

    fn transit(&self) -> String {
        self.driver().migrations.note()
    }

    fn restore_transit(&self, note: &[u8]) -> Result {
        self.driver().restore_ledger(note)
    }

    fn publish(&self, topic: Topic, channel: &[u8], message: &[u8]) {
        let scope = if topic == Topic::Shard { Scope::Shard } else { Scope::Cluster };
        self.driver().operate(|bus, _| bus.publish(scope, channel, message));
    }

    fn check(&self, settings: &Settings) -> std::result::Result<(), Veto> {
        settings::for_bus(settings).map(drop)
    }
}
