//! Resolves host names so that a slow or failed name server delays nothing that has once worked.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use standfast_core::rt;
use tokio::sync::watch;

/// How long a fresh answer is waited for, when there is an old one to use instead.
const GRACE: Duration = Duration::from_millis(20);
/// With this many names known, those not being looked up are forgotten.
const MAX_NAMES: usize = 16 * 1024;

#[derive(Debug, Default)]
struct Entry {
    /// The last answer that had any address.
    ips: Vec<IpAddr>,
    looking: bool,
}

pub(super) struct Names {
    entries: HashMap<String, watch::Sender<Entry>>,
    look_up: fn(&str) -> Vec<IpAddr>,
}

impl Names {
    pub(super) fn system() -> Self {
        let look_up = |host: &str| {
            rt::net::resolve_blocking(host, 0)
                .into_iter()
                .flatten()
                .map(|found| found.ip())
                .collect()
        };
        Self { entries: HashMap::new(), look_up }
    }

    /// Looks `host` up again, and gives the answer if it comes soon, or else the last one.
    pub(super) fn resolve(&mut self, host: &str) -> impl Future<Output = Vec<IpAddr>> + use<> {
        let source = host.parse::<IpAddr>().map_err(|_| self.refresh(host));
        async move {
            let mut entry = match source {
                Ok(ip) => return vec![ip],
                Err(entry) => entry,
            };
            let limit = if entry.borrow().ips.is_empty() { Duration::MAX } else { GRACE };
            _ = tokio::time::timeout(limit, entry.wait_for(|entry| !entry.looking)).await;
            entry.borrow().ips.clone()
        }
    }

    /// Starts a look-up, unless one of this name is still under way.
    fn refresh(&mut self, host: &str) -> watch::Receiver<Entry> {
        if self.entries.len() >= MAX_NAMES {
            self.entries.retain(|_, entry| entry.borrow().looking);
        }
        let entry = self.entries.entry(host.to_owned()).or_default();
        if entry.send_if_modified(|entry| !std::mem::replace(&mut entry.looking, true)) {
            let (host, look_up, answer) = (host.to_owned(), self.look_up, entry.clone());
            // Not on the runtime's pool, where hanging look-ups would hold up saves and the exit.
            let started = rt::thread("resolver", move || {
                let ips = look_up(&host);
                answer.send_modify(|entry| {
                    entry.looking = false;
                    if !ips.is_empty() {
                        entry.ips = ips;
                    }
                });
            });
            entry.send_modify(|entry| entry.looking &= started.is_ok());
        }
        entry.subscribe()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(127, 0, 0, 2));
    const NEW: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(127, 0, 0, 3));

    async fn after_one_answer(then: fn(&str) -> Vec<IpAddr>) -> Names {
        let mut names = Names { entries: HashMap::new(), look_up: |_| vec![OLD] };
        assert_eq!(names.resolve("db").await, [OLD]);
        Names { look_up: then, ..names }
    }

    #[tokio::test]
    async fn a_name_server_that_hangs_or_fails_leaves_the_last_answer() {
        let hang = |_: &str| loop {
            std::thread::park();
        };
        assert_eq!(after_one_answer(hang).await.resolve("db").await, [OLD]);
        assert_eq!(after_one_answer(|_| Vec::new()).await.resolve("db").await, [OLD]);
    }

    #[tokio::test]
    async fn a_name_is_followed_to_its_new_address() {
        let mut names = after_one_answer(|_| vec![NEW]).await;
        let moved = async { while names.resolve("db").await != [NEW] {} };
        tokio::time::timeout(Duration::from_secs(60), moved).await.unwrap();
    }
}
