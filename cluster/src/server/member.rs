//! The parts of a cluster node, as its commands and its status page reach them.

use std::sync::{Arc, OnceLock};

use standfast_core::settings::Config;
use standfast_node::{Node, StartError};

use super::bus_driver::BusDriver;
use super::migration::MigrationDriver;

/// This process's membership of a cluster. The data node is built with it, so its parts, which
/// need the data node, are started afterwards.
pub(super) struct Member {
    pub(super) config: Arc<Config>,
    parts: OnceLock<(Arc<BusDriver>, Arc<MigrationDriver>)>,
}

impl Member {
    pub(super) fn new(config: Arc<Config>) -> Self {
        Self { config, parts: OnceLock::new() }
    }

    pub(super) fn start_parts(&self, node: Arc<Node>) -> Result<(), StartError> {
        let driver = BusDriver::start(Arc::clone(&self.config), node)?;
        let migrations = Arc::new(MigrationDriver::new(Arc::clone(&driver)));
        self.parts.get_or_init(|| (driver, migrations));
        self.driver().start_reconciling();
        Ok(())
    }

    #[inline]
    pub(super) fn driver(&self) -> &Arc<BusDriver> {
        &self.parts().0
    }

    pub(super) fn migrations(&self) -> &Arc<MigrationDriver> {
        &self.parts().1
    }

    #[inline]
    fn parts(&self) -> &(Arc<BusDriver>, Arc<MigrationDriver>) {
        self.parts.get().expect("a node starts its cluster before it serves anyone")
    }
}
