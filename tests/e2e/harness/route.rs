//! Finds the server for a key, as a client library would.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::time::Duration;

use super::{Client, Frame, Server, show, wait_for_some};

/// A frozen server must not hold up a client for long.
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_REDIRECTIONS: usize = 5;

/// How a client reaches the data.
#[derive(Clone, Debug)]
pub(crate) enum Route {
    /// Any of these ports, following a cluster's redirections.
    Nodes(Vec<u16>),
    /// The master that any of these sentinels names for the group.
    Sentinels { ports: Vec<u16>, group: String },
}

impl Route {
    /// To one data server, or to a cluster.
    pub(crate) fn nodes<'a>(nodes: impl IntoIterator<Item = &'a Server>) -> Self {
        Self::Nodes(nodes.into_iter().map(Server::port).collect())
    }

    pub(crate) fn sentinels<'a>(all: impl IntoIterator<Item = &'a Server>, group: &str) -> Self {
        Self::Sentinels { ports: all.into_iter().map(Server::port).collect(), group: group.into() }
    }
}

/// A client that follows a [`Route`], and looks again after any failure.
pub(crate) struct Router {
    route: Route,
    current: Option<u16>,
    clients: HashMap<u16, Client>,
}

impl Router {
    pub(crate) fn new(route: Route) -> Self {
        Self { route, current: None, clients: HashMap::new() }
    }

    /// Repeats a command until its reply is not an error.
    #[track_caller]
    pub(crate) fn ok(&mut self, line: &str) -> Frame {
        wait_for_some(&format!("{line} to succeed"), || self.try_ok(line))
    }

    /// One attempt. After `None`, the command may or may not have run.
    pub(crate) fn try_ok(&mut self, line: &str) -> Option<Frame> {
        let mut port = self.current.take().or_else(|| self.discover())?;
        for _ in 0..MAX_REDIRECTIONS {
            match self.call(port, line)? {
                Frame::Error(error) if error.starts_with("MOVED ") => port = last_port(&error)?,
                Frame::Error(error) if error.starts_with("ASK ") => {
                    port = last_port(&error)?;
                    self.call(port, "ASKING")?;
                }
                Frame::Error(_) => break,
                reply => {
                    self.current = Some(port);
                    return Some(reply);
                }
            }
        }
        None
    }

    fn discover(&mut self) -> Option<u16> {
        match self.route.clone() {
            Route::Nodes(ports) => fastrand::choice(ports),
            Route::Sentinels { ports, group } => {
                let question = format!("SENTINEL GET-MASTER-ADDR-BY-NAME {group}");
                let master = self.call(fastrand::choice(ports)?, &question)?;
                show(master.as_array()?.last()?).parse().ok()
            }
        }
    }

    fn call(&mut self, port: u16, line: &str) -> Option<Frame> {
        let client = match self.clients.entry(port) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                entry.insert(Client::connect(port).ok()?.with_timeout(PATIENCE))
            }
        };
        client.try_call(line).inspect_err(|_| _ = self.clients.remove(&port)).ok()
    }
}

fn last_port(redirection: &str) -> Option<u16> {
    redirection.rsplit_once(':')?.1.parse().ok()
}
