//! What a node keeps on disk: snapshots, and the append-only file.

mod aof;
mod check;
mod commands;
mod fault;
mod loading;
mod reading;
mod replay;
mod report;
mod saves;
mod writing;

use std::sync::Arc;

pub use check::{Inventory, check};
pub(crate) use commands::{commands, flushall};
pub use fault::Fault;
use standfast_core::rt::sync::Mutex;

use crate::engine::Engine;
use crate::exec::Executor;

pub(crate) struct Persistence {
    engine: Arc<Engine>,
    executor: Arc<Executor>,
    aof: aof::Aof,
    saves: Mutex<saves::Saves>,
    loading: Mutex<loading::Loading>,
}

impl Persistence {
    pub(crate) fn new(executor: &Arc<Executor>) -> Arc<Self> {
        let (engine, executor) = (Arc::clone(&executor.engine), Arc::clone(executor));
        let (aof, saves, loading) = Default::default();
        Arc::new(Self { engine, executor, aof, saves, loading })
    }
}
