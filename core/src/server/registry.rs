//! Everyone who is connected.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::{Client, ClientFlags, ClientId, ClientKind, Details};
use crate::rt;
use crate::rt::sync::Mutex;
use crate::settings::Settings;

/// The connected clients, in order of arrival.
#[derive(Debug, Default)]
pub struct Clients(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    connected: BTreeMap<ClientId, Arc<Client>>,
    last_id: u64,
    /// What to add to the connected clients' traffic to get the total. It wraps after a reset.
    traffic_offset: (u64, u64),
}

fn add((a, b): (u64, u64), (c, d): (u64, u64)) -> (u64, u64) {
    (a.wrapping_add(c), b.wrapping_add(d))
}

impl State {
    fn connected_traffic(&self) -> (u64, u64) {
        self.connected.values().map(|client| client.details().traffic).fold((0, 0), add)
    }
}

impl Clients {
    pub(super) fn register(
        &self,
        addresses: Option<(SocketAddr, SocketAddr)>,
        socket: Option<Box<Path>>,
        descriptor: i32,
        encrypted: bool,
    ) -> Arc<Client> {
        let mut state = self.0.lock();
        state.last_id += 1;
        let client = Arc::new(Client::new(
            ClientId(state.last_id),
            addresses,
            socket,
            descriptor,
            encrypted,
        ));
        state.connected.insert(client.id, Arc::clone(&client));
        client
    }

    pub(super) fn remove(&self, client: &Client) {
        let mut state = self.0.lock();
        state.connected.remove(&client.id);
        state.traffic_offset = add(state.traffic_offset, client.details().traffic);
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.0.lock().connected.len()
    }

    /// The client with this number, if it is still connected.
    pub fn get(&self, id: ClientId) -> Option<Arc<Client>> {
        self.0.lock().connected.get(&id).filter(|client| !client.is_killed()).cloned()
    }

    /// All that are not closing.
    pub fn all(&self) -> Vec<Arc<Client>> {
        self.0.lock().connected.values().filter(|client| !client.is_killed()).cloned().collect()
    }

    /// Bytes received from clients and sent to them. Each connection counts its own, so that
    /// threads share no counter.
    pub fn traffic(&self) -> (u64, u64) {
        let state = self.0.lock();
        add(state.traffic_offset, state.connected_traffic())
    }

    pub(super) fn reset_traffic(&self) {
        let mut state = self.0.lock();
        let (received, sent) = state.connected_traffic();
        state.traffic_offset = (received.wrapping_neg(), sent.wrapping_neg());
    }

    /// Gives those who have subscribed already the output limit of new settings.
    pub fn limit_subscribers(&self, settings: &Settings) {
        for client in self.all().iter().filter(|client| client.is_subscribed()) {
            client.limit_mailbox(settings.client_output_buffer_limit.pubsub.hard);
        }
    }

    /// Does what the passing of time calls for, so that no connection needs a timer of its own.
    /// Those that have been silent for `timeout`, and are not waiting for anything, are closed.
    pub(super) fn check_timeouts(&self, timeout: Duration) {
        let now = rt::now();
        for client in self.all() {
            let Details { flags, active, output, .. } = *client.details();
            let idle = now.saturating_duration_since(active);
            let waits = flags.intersects(ClientFlags::BLOCKED | ClientFlags::MONITOR);
            if !timeout.is_zero() && idle > timeout && !waits && client.kind() == ClientKind::Normal
            {
                client.kill();
            } else if output.0 > 0 {
                // Unsent output may have been over its soft limit for long enough.
                client.waker.wake();
            }
        }
    }
}
