//! A node without sockets, on which the data path can be measured alone.

use std::sync::Arc;

use standfast_core::resp::{RequestLimits, RequestParser};
use standfast_core::rt::Runtime;
use standfast_core::settings::{Config, Daemon, Settings};

use super::{Node, StartError, start, table};
use crate::engine::Access;
use crate::exec::{Origin, Runner};
use crate::log::Reader;

/// A standalone node with default settings, whose clients are threads of this process.
pub struct LocalNode {
    node: Arc<Node>,
    replica: Option<Reader>,
    runtime: Option<Runtime>,
}

impl LocalNode {
    /// With room for so many threads at once. If it is `replicated`, writes go to the log.
    pub fn new(threads: usize, replicated: bool) -> Result<Self, StartError> {
        let (settings, runtime) = (Settings::default(), start::runtime(threads)?);
        let commands = table::table(&settings, None)?;
        let config = Arc::new(Config::new(Daemon::Node, settings));
        let node = Node::new(config, commands, None, runtime.handle().clone());
        let engine = &node.engine;
        let pass = engine.gate.enter(Access::Exclusive);
        let replica = replicated.then(|| engine.log.read_from_here(engine.exclusive(), u64::MAX).1);
        drop(pass);
        Ok(Self { node, replica, runtime: Some(runtime) })
    }

    /// A connection, which runs whole requests and shows their replies to `check`.
    pub fn connect(&self, mut check: impl FnMut(&[u8])) -> impl FnMut(&[u8]) {
        let mut session = self.node.executor.own_session();
        let mut runner = Runner::new(&self.node.executor, Origin::Client);
        let mut parser = RequestParser::default();
        let limits = RequestLimits { bulk_len: usize::MAX / 2, authenticated: true };
        move |mut requests| {
            while let Ok(used @ 1..) = parser.parse(requests, limits, |pipeline| {
                pipeline.bytes_of(runner.run(&mut session, pipeline.iter(), |_, _| {}))
            }) {
                requests = &requests[used..];
            }
            check(session.reply.as_bytes());
            session.reply.truncate(0);
        }
    }

    /// Reads the log to its end, as a replica's feed would, and says how many bytes that was.
    pub fn feed_replica(&self) -> usize {
        let Some(reader) = &self.replica else { return 0 };
        let pieces = std::iter::from_fn(|| reader.try_read().ok().filter(|it| !it.is_empty()));
        pieces.map(|piece| piece.len()).sum()
    }
}

impl Drop for LocalNode {
    fn drop(&mut self) {
        // An ordinary drop waits for the workers, which a caller inside another runtime may not.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
