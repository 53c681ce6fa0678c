//! The machine's outbound connections, each in a task of its own.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::link::{Dialer, Link, Purpose, within};
use standfast_core::rt;
use standfast_core::settings::Config;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::engine::Input;
use super::names::Names;
use crate::machine::{ConnectionEvent, ConnectionId};

/// Far more than the machine leaves unanswered.
const MAX_QUEUED_REQUESTS: usize = 64 * 1024;
const MAX_REPLY: usize = 4 << 20;
/// How long one of a name's addresses may keep the next waiting.
const NEXT_ADDRESS_AFTER: Duration = Duration::from_millis(500);

pub(super) struct Connections {
    open: HashMap<ConnectionId, (mpsc::Sender<Vec<u8>>, AbortHandle)>,
    names: Names,
    inputs: mpsc::Sender<Input>,
}

impl Connections {
    pub(super) fn new(inputs: mpsc::Sender<Input>) -> Self {
        Self { open: HashMap::new(), names: Names::system(), inputs }
    }

    pub(super) fn open(&mut self, id: ConnectionId, address: Address, config: Arc<Config>) {
        let (sender, requests) = mpsc::channel(MAX_QUEUED_REQUESTS);
        let (ips, inputs) = (self.names.resolve(&address.host), self.inputs.clone());
        let task = rt::spawn_supervised("link", async move {
            let end = match dial(&ips.await, address.port, &config).await {
                Ok(link) => converse(id, link, requests, &inputs).await,
                Err(end) => end,
            };
            tracing::trace!("connection to {address}: {end:?}");
            _ = inputs.send(Input::Connection(id, end)).await;
        });
        self.open.insert(id, (sender, task.abort_handle()));
    }

    pub(super) fn send(&mut self, id: ConnectionId, request: Vec<u8>) {
        // Skipping a request would pair later replies wrongly. Without its sender the task ends.
        if self.open.get(&id).is_some_and(|(sender, _)| sender.try_send(request).is_err()) {
            self.open.remove(&id);
        }
    }

    pub(super) fn close(&mut self, id: ConnectionId) {
        if let Some((_, task)) = self.open.remove(&id) {
            task.abort();
        }
    }
}

/// Tries each address in turn. Giving up on the last is left to the machine.
async fn dial(ips: &[IpAddr], port: u16, config: &Config) -> Result<Link, ConnectionEvent> {
    let dialer = Dialer::new(config, Purpose::Replication).map_err(|_| ConnectionEvent::Lost)?;
    let mut refusals = 0;
    for (index, ip) in ips.iter().enumerate() {
        let limit = if index + 1 < ips.len() { NEXT_ADDRESS_AFTER } else { Duration::MAX };
        let address = Address::new(ip.to_string(), port);
        match within(limit, Link::connect(&address, &dialer, Duration::from_secs(60))).await {
            Ok(link) => return Ok(link),
            Err(error) => {
                tracing::debug!("cannot connect to {address}: {error}");
                refusals += usize::from(error.kind() == ErrorKind::ConnectionRefused);
            }
        }
    }
    let all_refused = refusals > 0 && refusals == ips.len();
    Err(if all_refused { ConnectionEvent::Refused } else { ConnectionEvent::Lost })
}

/// Passes requests out and replies in, until the connection ends.
async fn converse(
    id: ConnectionId,
    mut link: Link,
    mut requests: mpsc::Receiver<Vec<u8>>,
    inputs: &mpsc::Sender<Input>,
) -> ConnectionEvent {
    let report = async |event| inputs.send(Input::Connection(id, event)).await.is_ok();
    link.set_max_reply(MAX_REPLY);
    let [local, remote] = [link.local_addr(), link.peer_addr()].map(|end| end.ip().to_canonical());
    let mut alive = report(ConnectionEvent::Opened { local, remote }).await;
    while alive {
        let mut batch = Vec::new();
        alive = tokio::select! {
            count = requests.recv_many(&mut batch, 256) => {
                count > 0 && link.send_encoded(&batch.concat()).await.is_ok()
            }
            reply = link.receive() => match reply {
                Ok(frame) => report(ConnectionEvent::Received(frame)).await,
                Err(_) => false,
            },
        };
    }
    ConnectionEvent::Lost
}
